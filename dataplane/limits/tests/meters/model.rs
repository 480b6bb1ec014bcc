//! A token bucket without rounding. It shares no code with the meters.

use ratewall_shared::policy::Rate;

/// Amounts are in tokens × the period in nanoseconds, which makes every one a whole number.
#[derive(Clone, Debug)]
pub(crate) struct Bucket {
    per_ns: i128,
    token: i128,
    burst: i128,
    level: i128,
    at: u64,
    charges: i128,
}

impl Bucket {
    pub(crate) fn new(rate: Rate) -> Self {
        let token = rate.period.as_nanos() as i128;
        let burst = i128::from(rate.burst) * token;
        Self { per_ns: rate.count.into(), token, burst, level: burst, at: 0, charges: 0 }
    }

    /// What would be left after spending `tokens`.
    fn left_after(&self, tokens: u32, now: u64) -> i128 {
        (self.level + self.per_ns * i128::from(now - self.at)).min(self.burst) - i128::from(tokens) * self.token
    }

    /// Spends what a meter has admitted. A bucket that is never overdrawn has admitted at most
    /// burst + rate × T in every window T. A token may come 1 µs early, or by a thousandth of
    /// itself if that is less.
    #[track_caller]
    pub(crate) fn spend(&mut self, tokens: u32, now: u64) {
        (self.level, self.at, self.charges) = (self.left_after(tokens, now), now, self.charges + 1);
        let leeway = (1_000 * self.per_ns).min(self.token / 1_000);
        assert!(self.level >= -leeway, "overdrawn by {} tokens: {self:?}", -self.level as f64 / self.token as f64);
    }

    /// Whether a meter may refuse `tokens`. It rounds each charge up to 1/64 ns.
    pub(crate) fn may_refuse(&self, tokens: u32, now: u64) -> bool {
        self.left_after(tokens, now) * 64 < self.charges * self.per_ns
    }

    /// The nanoseconds until `tokens` fit.
    pub(crate) fn wait(&self, tokens: u32, now: u64) -> u64 {
        ((-self.left_after(tokens, now)).max(0) as u128).div_ceil(self.per_ns as u128) as u64
    }
}
