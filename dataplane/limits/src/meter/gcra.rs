//! The token bucket, as GCRA: its whole state is one word, the time when it will be full again.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use ratewall_shared::policy::{Count, Rate};

/// Meters keep time in 1/64 ns. That prices a 64-byte packet at 100 Gbit/s to 0.1%, and lasts for
/// over six years of uptime beside the longest refill.
pub(crate) type Ticks = u64;

const TICKS_PER_NS: u64 = 64;
const MAX_COST: Ticks = Rate::MAX_REFILL.as_secs() * 1_000_000_000 * TICKS_PER_NS;
/// A token may come this early, or by a thousandth of its cost if that is less. It never adds up.
const MAX_LEEWAY: Ticks = ticks(1_000);

#[inline]
pub(crate) const fn ticks(ns: u64) -> Ticks {
    // Captures can jump by decades; time then stands still instead of wrapping.
    const LAST: u64 = (u64::MAX - 2 * MAX_COST) / TICKS_PER_NS;
    (if ns < LAST { ns } else { LAST }) * TICKS_PER_NS
}

pub(crate) fn ticks_in(duration: Duration) -> Ticks {
    ticks(duration.min(Rate::MAX_REFILL).as_nanos() as u64)
}

pub(crate) fn nanoseconds(ticks: Ticks) -> u64 {
    ticks.div_ceil(TICKS_PER_NS)
}

pub(crate) fn duration(ticks: Ticks) -> Duration {
    Duration::from_nanos(nanoseconds(ticks))
}

pub(crate) fn seconds(ticks: Ticks) -> f64 {
    nanoseconds(ticks) as f64 / 1e9
}

/// A rate, divided out so that the packet path only multiplies.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Meter {
    /// The cost of a token, in ticks and in 2^-32 of a tick.
    whole: Ticks,
    fraction: u32,
    /// Stored beside a bucket, to tell the rate at which it was charged.
    pub(crate) scale: Scale,
    pub(crate) capacity: Ticks,
}

/// The most that a bucket may owe and still have one token.
#[derive(Clone, Copy, bytemuck::Zeroable)]
#[repr(C, packed(4))]
pub(crate) struct Threshold {
    pub(crate) debt: Ticks,
    pub(crate) scale: Scale,
}

/// The logarithm of a token's cost, in 21 bits. 0 is "never charged".
pub(crate) type Scale = u32;
pub(crate) const SCALE_BITS: u32 = 21;
const SCALE_STEPS: f64 = 16_384.0;

impl Meter {
    pub(crate) fn new(rate: &Rate, count: Count) -> Self {
        let exact = (u128::from(ticks_in(rate.period)) << 32).div_ceil(u128::from(rate.count.max(1))).max(2);
        // Tokens that are spent one at a time cost whole ticks, so that exactly `burst` of them fit.
        let cost = if count == Count::Bytes { exact } else { exact.next_multiple_of(1 << 32) };
        // Leeway for that rounding, or 3/s would refill a hair short of 3 in a second.
        let leeway = if cost == exact { 0 } else { (cost >> 42).min(MAX_LEEWAY.into()) };
        let capacity = cost.saturating_mul(u128::from(rate.burst)).div_ceil(1 << 32) + leeway;
        Self {
            whole: (cost >> 32) as u64,
            fraction: cost as u32,
            scale: ((cost as f64).log2() * SCALE_STEPS) as Scale,
            capacity: capacity.min(u128::from(MAX_COST)) as u64,
        }
    }

    #[inline]
    pub(crate) fn cost(&self, tokens: u32) -> Ticks {
        let tokens = u64::from(tokens);
        tokens.saturating_mul(self.whole).min(MAX_COST) + ((tokens * u64::from(self.fraction) + 0xffff_ffff) >> 32)
    }

    /// One of `parts` equal shares. A bucket's debt is a time, so it stands for the same part of the budget as before.
    /// Where the share is less than a token, that token leaves a debt beyond the capacity.
    pub(crate) fn divided(self, parts: u32) -> Self {
        let cost = ((u128::from(self.whole) << 32 | u128::from(self.fraction)) * u128::from(parts))
            .min(u128::from(MAX_COST) << 32);
        Self { whole: (cost >> 32) as u64, fraction: cost as u32, ..self }
    }

    /// Of one token.
    pub(crate) fn exact_cost(&self) -> f64 {
        self.whole as f64 + f64::from(self.fraction) / (1_u64 << 32) as f64
    }

    /// As `cost`, rounded down.
    pub(crate) fn least_cost(&self, tokens: u32) -> Ticks {
        self.cost(tokens).saturating_sub((self.fraction != 0).into())
    }

    /// How many whole tokens `span` pays for.
    pub(crate) fn tokens_in(&self, span: Ticks) -> u64 {
        let cost = u128::from(self.whole) << 32 | u128::from(self.fraction);
        ((u128::from(span) << 32) / cost.max(1)).try_into().unwrap_or(u64::MAX)
    }

    /// How long until `cost` fits. More than the whole burst fits a full bucket, or it never would.
    #[inline]
    pub(crate) fn wait(&self, full_at: Ticks, cost: Ticks, now: Ticks) -> Ticks {
        full_at.saturating_sub(now + self.capacity.saturating_sub(cost))
    }

    pub(crate) fn threshold(&self) -> Threshold {
        Threshold { debt: self.capacity.saturating_sub(self.cost(1)), scale: self.scale }
    }

    /// Spends `cost`, or says how long to wait.
    #[inline]
    pub(crate) fn charge(&self, bucket: &AtomicU64, cost: Ticks, now: Ticks) -> Result<(), Ticks> {
        self.reserve(bucket, cost, now, 0).map(drop)
    }

    /// Spends `cost` if it fits within `patience`. Either way it says how long to wait.
    #[inline]
    pub(crate) fn reserve(&self, bucket: &AtomicU64, cost: Ticks, now: Ticks, patience: Ticks) -> Result<Ticks, Ticks> {
        let wait = |full_at| self.wait(full_at, cost, now);
        let spend = |full_at: Ticks| (wait(full_at) <= patience).then(|| full_at.max(now) + cost);
        bucket.fetch_update(Relaxed, Relaxed, spend).map(wait).map_err(wait)
    }

    /// Restates what was spent at the rate `from` as the same number of tokens at this one.
    #[cold]
    pub(crate) fn convert(&self, bucket: &AtomicU64, from: Scale, now: Ticks) {
        // One step is taken off, so that rounding never costs a client a token.
        let factor = ((f64::from(self.scale) - f64::from(from) - 1.0) / SCALE_STEPS).exp2();
        let _ = bucket.fetch_update(Relaxed, Relaxed, |full_at| {
            let debt = full_at.checked_sub(now)?;
            Some(now + ((debt as f64 * factor) as Ticks).min(self.capacity))
        });
    }
}

pub(crate) fn refund(bucket: &AtomicU64, cost: Ticks) {
    let _ = bucket.fetch_update(Relaxed, Relaxed, |full_at| Some(full_at.saturating_sub(cost)));
}
