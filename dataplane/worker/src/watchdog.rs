//! Tells a worker that is stuck from one that was paused with the whole process, or is waiting for a core.
//!
//! The wall clock cannot: so a silent worker is only charged with time in which it ran or slept while we watched.

use std::fs;
use std::path::PathBuf;
use std::time::{Duration, Instant};

/// A round takes microseconds, and an idle worker sleeps for a millisecond.
pub(crate) const STALL: Duration = Duration::from_secs(5);
/// Looks are 100 ms apart. In a longer gap we were not running either, and every clock may have jumped.
const LONGEST_GAP: Duration = Duration::from_millis(500);
/// A wait in the kernel may be for swap, so it gets this many times as long: a minute.
const KERNEL_WAIT_FACTOR: u32 = 12;
/// The unit of CPU time in /proc.
const JIFFY: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Activity {
    /// With the CPU time that it has had in its life.
    Runnable(Duration),
    Asleep,
    /// In the kernel, or /proc does not say.
    Unclear,
}

pub(crate) struct Watchdog {
    stat: Option<PathBuf>,
    looked_at: Instant,
    cpu_time: Option<Duration>,
    silence: Duration,
}

impl Watchdog {
    pub(crate) fn of_this_thread() -> Self {
        let stat = fs::canonicalize("/proc/thread-self/stat").ok();
        Self { stat, looked_at: Instant::now(), cpu_time: None, silence: Duration::ZERO }
    }

    pub(crate) fn note_answer(&mut self) {
        (self.looked_at, self.cpu_time, self.silence) = (Instant::now(), None, Duration::ZERO);
    }

    /// Notes that the worker has still not answered, and says whether that makes a stall.
    pub(crate) fn note_silence(&mut self) -> bool {
        let gap = std::mem::replace(&mut self.looked_at, Instant::now()).elapsed();
        self.charge(gap, self.activity().unwrap_or(Activity::Unclear))
    }

    fn charge(&mut self, gap: Duration, activity: Activity) -> bool {
        let gap = gap.min(LONGEST_GAP);
        self.silence += match activity {
            Activity::Runnable(now) => now.saturating_sub(self.cpu_time.replace(now).unwrap_or(now)).min(LONGEST_GAP),
            Activity::Asleep => gap,
            Activity::Unclear => gap / KERNEL_WAIT_FACTOR,
        };
        self.silence >= STALL
    }

    /// See proc_pid_stat(5).
    fn activity(&self) -> Option<Activity> {
        let stat = fs::read_to_string(self.stat.as_ref()?).ok()?;
        let mut fields = stat.rsplit_once(')')?.1.split_whitespace();
        match fields.next()? {
            "R" => {
                let jiffies = fields.skip(10).take(2).map(|field| field.parse::<u64>().ok()).sum::<Option<u64>>()?;
                Some(Activity::Runnable(Duration::from_millis(jiffies * JIFFY.as_millis() as u64)))
            }
            "D" => Some(Activity::Unclear),
            _ => Some(Activity::Asleep),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LOOK: Duration = Duration::from_millis(100);
    const HOUR: Duration = Duration::from_secs(3_600);

    /// The look at which a silent worker is found stalled, within an hour.
    fn verdict(activity: impl Fn(u32) -> Activity) -> Option<u32> {
        let mut watchdog = Watchdog::of_this_thread();
        (1..36_000).find(|&look| watchdog.charge(LOOK, activity(look)))
    }

    #[test]
    fn a_worker_that_spins_or_sleeps_is_stalled_and_one_that_gets_no_core_is_not() {
        assert_eq!(verdict(|look| Activity::Runnable(HOUR + LOOK * look)), Some(51));
        assert_eq!(verdict(|look| Activity::Runnable(LOOK * look / 10)), Some(501));
        assert_eq!(verdict(|_| Activity::Asleep), Some(50));
        assert_eq!(verdict(|_| Activity::Unclear), Some(601));
        assert_eq!(verdict(|_| Activity::Runnable(HOUR)), None);
    }

    #[test]
    fn pauses_in_which_every_clock_jumps_are_no_stall() {
        let mut watchdog = Watchdog::of_this_thread();
        for pause in 1..100 {
            assert!(!watchdog.charge(LOOK, Activity::Runnable(HOUR * pause)));
            assert!(!watchdog.charge(HOUR, Activity::Runnable(HOUR * (pause + 1))));
            assert!(!watchdog.charge(HOUR, Activity::Asleep));
            watchdog.note_answer();
        }
    }

    #[test]
    fn the_kernel_tells_a_spinning_thread_by_its_cpu_time() {
        let (watchdog, started) = (Watchdog::of_this_thread(), Instant::now());
        while !matches!(watchdog.activity(), Some(Activity::Runnable(time)) if time >= 3 * JIFFY) {
            assert!(started.elapsed() < Duration::from_secs(60), "{:?}", watchdog.activity());
        }
    }
}
