//! Turns a capture's timestamps, which can step either way, into the engine's monotonic time.

use std::time::Duration;

use ratewall_shared::policy::Rate;

/// Up to this far back, a packet is only out of order, as between a NIC's queues.
const JITTER: u64 = 1_000_000_000;
/// No bucket takes longer to refill, so a longer silence changes nothing more.
const MAX_GAP: u64 = Rate::MAX_REFILL.as_nanos() as u64;
/// Keeps nonsense timestamps far from overflowing the engine's arithmetic.
const MAX_TIME: u64 = 50 * 365 * 86_400 * 1_000_000_000;

#[derive(Default)]
pub(crate) struct Clock {
    now: u64,
    /// The timestamp that `now` stands for.
    latest: Option<u64>,
    steps_back: u64,
    leaps: u64,
}

impl Clock {
    pub(crate) fn advance(&mut self, timestamp: u64) -> u64 {
        let latest = *self.latest.get_or_insert(timestamp);
        match timestamp.checked_sub(latest) {
            Some(gap) => {
                self.leaps += u64::from(gap > MAX_GAP);
                self.now = (self.now + gap.min(MAX_GAP)).min(MAX_TIME);
            }
            None if latest - timestamp <= JITTER => return self.now,
            // Standing still until the clock caught up would make the rest one huge burst.
            None => self.steps_back += 1,
        }
        self.latest = Some(timestamp);
        self.now
    }

    pub(crate) fn elapsed(&self) -> Duration {
        Duration::from_nanos(self.now)
    }

    pub(crate) fn warnings(&self) -> Vec<String> {
        let Self { steps_back, leaps, .. } = *self;
        let mut warnings = Vec::new();
        if steps_back > 0 {
            warnings.push(format!(
                "time steps backwards by over a second at {steps_back} of the packets, and was taken to run on \
                 from there; if captures were joined, sort the result with `reordercap`"
            ));
        }
        if leaps > 0 {
            let days = Rate::MAX_REFILL.as_secs() / 86_400;
            warnings
                .push(format!("time jumps by over {days} days at {leaps} of the packets, each taken as {days} days"));
        }
        if self.now == MAX_TIME {
            warnings.push("the timestamps add up to over 50 years, where time was stopped; check them".to_owned());
        }
        warnings
    }
}
