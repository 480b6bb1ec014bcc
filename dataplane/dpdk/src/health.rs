//! Noticing that a NIC was reset, removed or has hung. Its link often still reads as up.
//!
//! Some drivers raise an event. Those of physical functions mostly do not, so what the NIC sends is watched too.

use std::ffi::{c_int, c_void};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::{Duration, Instant};

use ratewall_dpdk_sys as sys;

use crate::Port;
use crate::error::{Error, check};

/// Reading the counters of a virtual function is a message to its host.
const LOOK_INTERVAL: Duration = Duration::from_secs(1);
/// Counted in looks, so that a pause of the whole process is no hang. Some NICs' counters lag by a second.
const LOOKS_TO_HANG: u32 = 5;
/// Of those looks, this many must have found new frames: a NIC may lose a few as its link flaps.
const LOOKS_WITH_FRAMES: u32 = 3;

/// After these a driver waits for the application to start afresh.
const FATAL_EVENTS: [(sys::rte_eth_event_type, &str); 3] = [
    (sys::RTE_ETH_EVENT_INTR_RESET, "the NIC was reset, or its driver asks for a reset"),
    (sys::RTE_ETH_EVENT_INTR_RMV, "the NIC was removed"),
    (sys::RTE_ETH_EVENT_RECOVERY_FAILED, "the NIC's firmware failed and did not recover"),
];

/// The last fatal event of a port.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Events(&'static AtomicU32);

impl Events {
    pub(crate) fn watch(port: u16) -> Result<Self, Error> {
        // Leaked, since a driver's thread may call at any time.
        let last: &AtomicU32 = Box::leak(Box::new(sys::RTE_ETH_EVENT_UNKNOWN.into()));
        let argument = std::ptr::from_ref(last).cast_mut().cast();
        for (event, _) in FATAL_EVENTS {
            // SAFETY: the argument is what `note` takes, and is never freed.
            check("watch the port", unsafe { sys::rte_eth_dev_callback_register(port, event, Some(note), argument) })?;
        }
        Ok(Self(last))
    }

    fn fault(self) -> Option<&'static str> {
        FATAL_EVENTS.into_iter().find(|(event, _)| *event == self.0.load(Relaxed)).map(|(_, fault)| fault)
    }
}

/// # Safety
/// `last` points to an `AtomicU32`.
unsafe extern "C" fn note(_: u16, event: sys::rte_eth_event_type, last: *mut c_void, _: *mut c_void) -> c_int {
    // SAFETY: as the caller promises.
    unsafe { &*last.cast::<AtomicU32>() }.store(event, Relaxed);
    0
}

/// The frames of one transmit queue. Only its owner writes them, on a cache line of their own.
#[derive(Debug, Default)]
#[repr(align(128))]
pub(crate) struct QueueCounters {
    offered: AtomicU64,
    taken: AtomicU64,
}

impl QueueCounters {
    #[inline]
    pub(crate) fn add(&self, offered: usize, taken: usize) {
        self.offered.store(self.offered.load(Relaxed) + offered as u64, Relaxed);
        self.taken.store(self.taken.load(Relaxed) + taken as u64, Relaxed);
    }

    fn read(&self) -> Progress {
        Progress { given: self.offered.load(Relaxed), done: self.taken.load(Relaxed) }
    }
}

/// Running totals of the frames that a queue or a NIC was given, and of those that it has dealt with.
#[derive(Clone, Copy, Default)]
struct Progress {
    given: u64,
    done: u64,
}

#[derive(Clone, Default)]
struct Stall {
    last: Progress,
    /// Since the first frame that is still waiting.
    looks: u32,
    looks_with_frames: u32,
}

impl Stall {
    fn is_hung(&mut self, now: Progress, has_link: bool) -> bool {
        if now.done != self.last.done || !has_link {
            (self.looks, self.looks_with_frames) = (0, 0);
        } else {
            self.looks_with_frames += u32::from(now.given != self.last.given);
            self.looks += u32::from(self.looks_with_frames > 0);
        }
        self.last = now;
        self.looks > LOOKS_TO_HANG && self.looks_with_frames >= LOOKS_WITH_FRAMES
    }
}

/// Follows one port.
#[derive(Default)]
pub struct HealthCheck {
    looked_at: Option<Instant>,
    lost_link: bool,
    had_rss: bool,
    queues: Vec<Stall>,
    nic: Stall,
}

impl HealthCheck {
    /// Why the port will carry nothing more until it is opened afresh. Call it at least once a second.
    pub fn fault(&mut self, port: &Port, has_link: bool) -> Option<String> {
        if let Some(fault) = port.events.and_then(Events::fault) {
            return Some(fault.to_owned());
        }
        self.lost_link |= !has_link;
        // A virtual device takes nothing for as long as its peer is away.
        if !port.is_nic || self.looked_at.is_some_and(|at| at.elapsed() < LOOK_INTERVAL) {
            return None;
        }
        self.looked_at = Some(Instant::now());
        // A NIC that hears no client has nothing to send, so only its registers can show a reset.
        let has_rss = port.has_rss_in_registers();
        if std::mem::replace(&mut self.had_rss, has_rss == Some(true)) && has_rss == Some(false) {
            return Some("the NIC was reset: it has forgotten its RSS settings".to_owned());
        }
        let queues: Vec<_> = port.tx_counters.iter().map(|counters| counters.read()).collect();
        let kept_link = !std::mem::take(&mut self.lost_link);
        self.look(&queues, port.frames_sent(), kept_link)
    }

    /// `sent` is the NIC's own count, if it answers.
    fn look(&mut self, queues: &[Progress], sent: Option<u64>, has_link: bool) -> Option<String> {
        let how_long = format!("for {} s or more, with its link up", (LOOK_INTERVAL * LOOKS_TO_HANG).as_secs());
        self.queues.resize(queues.len(), Stall::default());
        if let Some(queue) = self.queues.iter_mut().zip(queues).position(|(stall, now)| stall.is_hung(*now, has_link)) {
            return Some(format!(
                "the NIC has hung or was reset: transmit queue {queue} has taken no frame {how_long}"
            ));
        }
        // Light traffic would take hours to fill a dead queue. A count that has never moved may just not be kept.
        let now =
            Progress { given: queues.iter().map(|queue| queue.done).sum(), done: sent.unwrap_or(self.nic.last.done) };
        (self.nic.is_hung(now, has_link) && now.done > 0)
            .then(|| format!("the NIC has hung or was reset: it has sent none of the frames that it took {how_long}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The look that finds a fault, and the fault. `at` gives each of two queues' offered and taken, and the NIC's count.
    fn verdict(at: impl Fn(u64) -> ([[u64; 2]; 2], Option<u64>), link: impl Fn(u64) -> bool) -> Option<(u64, String)> {
        let mut check = HealthCheck::default();
        (0..1_000).find_map(|look| {
            let (queues, sent) = at(look);
            Some((look, check.look(&queues.map(|[given, done]| Progress { given, done }), sent, link(look))?))
        })
    }

    #[test]
    fn one_queue_that_takes_nothing_is_found_while_the_others_send() {
        let hangs = |n: u64| ([[n, n], [n, n.min(10)]], Some(n + n.min(10)));
        assert!(matches!(verdict(hangs, |_| true), Some((16, fault)) if fault.contains("transmit queue 1")));
        assert_eq!(verdict(hangs, |n| n < 10), None);
        assert_eq!(verdict(hangs, |n| n >= 100).unwrap().0, 105);
    }

    #[test]
    fn a_dead_nic_is_found_under_light_traffic() {
        let every = |gap: u64| move |n: u64| ([[1 + n / gap; 2], [0; 2]], Some(1));
        assert!(matches!(verdict(every(1), |_| true), Some((6, fault)) if fault.contains("sent none")));
        assert_eq!(verdict(every(60), |_| true).unwrap().0, 180);
        let stops_answering = |n: u64| ([[n; 2], [0; 2]], (n <= 10).then_some(n));
        assert_eq!(verdict(stops_answering, |_| true).unwrap().0, 16);
    }

    #[test]
    fn a_sound_nic_is_left_alone() {
        let idle = |_| ([[7; 2]; 2], Some(14));
        let overloaded = |n: u64| ([[n * 1_000, n]; 2], Some(2 * n));
        let lags = |n: u64| ([[n; 2]; 2], Some(n / 4 * 8));
        let keeps_no_count = |n: u64| ([[n; 2]; 2], Some(0));
        let lost_two_frames = |n: u64| ([[5 + n.min(2); 2], [0; 2]], Some(5));
        let cases: [fn(u64) -> _; 5] = [idle, overloaded, lags, keeps_no_count, lost_two_frames];
        assert_eq!(cases.map(|case| verdict(case, |_| true)), [const { None }; 5]);
    }

    #[test]
    fn a_fatal_event_is_kept() {
        static LAST: AtomicU32 = AtomicU32::new(sys::RTE_ETH_EVENT_UNKNOWN);
        assert_eq!(Events(&LAST).fault(), None);
        // SAFETY: it points to an `AtomicU32`.
        unsafe { note(0, sys::RTE_ETH_EVENT_INTR_RMV, LAST.as_ptr().cast(), std::ptr::null_mut()) };
        assert_eq!(Events(&LAST).fault(), Some("the NIC was removed"));
    }
}
