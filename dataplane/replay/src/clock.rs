//! Turns a capture's timestamps, which can step either way, into the engine's monotonic time.

use std::time::Duration;

use ratewall_shared::policy::{Limit, Policy, Rate};

/// Up to this far back, a packet is only out of order, as between a NIC's queues.
const JITTER: u64 = 1_000_000_000;
/// Longer than the engine's fixed timers, and than the four short-spelled limits take to refill.
const SETTLING: Duration = Duration::from_secs(3_600);
/// A gap this long suggests a wrong clock, or joined captures.
const LEAP: u64 = Rate::MAX_REFILL.as_nanos() as u64;
/// The meters' own time ends in the seventh year.
const MAX_YEARS: u64 = 6;
const MAX_TIME: u64 = MAX_YEARS * 365 * 86_400 * 1_000_000_000;

#[derive(Default)]
pub(crate) struct Clock {
    now: u64,
    /// After a silence this long every bucket is full and every flow gone, so the engine is spared the rest of it.
    max_gap: u64,
    /// With silences at their full length.
    elapsed: u64,
    /// The timestamp that `now` stands for.
    latest: Option<u64>,
    steps_back: u64,
    leaps: u64,
}

impl Clock {
    pub(crate) fn new(policy: &Policy) -> Self {
        let limits = || policy.rules.iter().map(|rule| &rule.limit).chain(&policy.limiters);
        let memories = limits().flat_map(|limit| [limit.block_for, limit.average.map(|average| 2 * average.interval)]);
        // A bad client's debt, or a delayed request's, can go beyond the burst.
        let rates = limits()
            .filter_map(|limit| limit.rate.map(|rate| Rate { burst: rate.burst.max(limit.bad_cost.into()), ..rate }));
        let refills = rates.map(|rate| rate.period.as_nanos() * u128::from(rate.burst) / u128::from(rate.count.max(1)));
        let options = &policy.options;
        let timeouts =
            [options.key_idle_timeout, options.tcp_idle_timeout, options.udp_idle_timeout, options.half_open_timeout];
        let waits: Duration = timeouts.into_iter().chain(memories.flatten().max()).chain([Limit::MAX_DELAY]).sum();
        let max_gap = refills.max().unwrap_or(0) + (waits + SETTLING).as_nanos();
        Self { max_gap: max_gap.min(LEAP.into()) as u64, ..Self::default() }
    }

    pub(crate) fn advance(&mut self, timestamp: u64) -> u64 {
        let latest = *self.latest.get_or_insert(timestamp);
        match timestamp.checked_sub(latest) {
            Some(gap) => {
                self.leaps += u64::from(gap > LEAP);
                self.elapsed = self.elapsed.saturating_add(gap);
                self.now = (self.now + gap.min(self.max_gap)).min(MAX_TIME);
            }
            None if latest - timestamp <= JITTER => return self.now,
            // Standing still until the clock caught up would make the rest one huge burst.
            None => self.steps_back += 1,
        }
        self.latest = Some(timestamp);
        self.now
    }

    pub(crate) fn elapsed(&self) -> Duration {
        Duration::from_nanos(self.elapsed)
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
                .push(format!("time jumps by over {days} days at {leaps} of the packets; check the recorder's clock"));
        }
        if self.now == MAX_TIME {
            warnings.push(format!(
                "time was stopped after {MAX_YEARS} years, so no bucket refilled from there; split the capture"
            ));
        }
        warnings
    }
}
