//! One worker's share of key expiry.

use ratewall_base::Time;

use super::{KeyTable, Ticks};

/// How long one round over the key table takes.
const ROUND_NS: u64 = 2_000_000_000;
/// With under an eighth of the key table free, idle keys go at once.
const CROWDED: usize = 8;

pub(crate) struct Sweeper {
    /// How long a round would take this worker alone.
    round_ns: u64,
    last_run: Time,
}

impl Sweeper {
    pub(crate) fn new(workers: usize) -> Self {
        Self { round_ns: ROUND_NS * workers as u64, last_run: Time::ZERO }
    }

    pub(crate) fn last_run(&self) -> Time {
        self.last_run
    }

    /// Sweeps in proportion to the time since the last call.
    pub(crate) fn run(&mut self, keys: &KeyTable, idle_timeout: Ticks, now: Time) {
        let elapsed_ns = (now - std::mem::replace(&mut self.last_run, now)).min(self.round_ns);
        let count = (keys.sweep_length() as u128 * u128::from(elapsed_ns)).div_ceil(self.round_ns.into());
        // A key with full buckets is as good as none, so a crowded table need not wait out its idle time.
        let idle = if keys.has_left_under(CROWDED) { Ticks::ZERO } else { idle_timeout };
        if let Some(idle_by) = Ticks::from(now).checked_sub(idle) {
            keys.sweep(count as usize, idle_by);
        }
    }
}
