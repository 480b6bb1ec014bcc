//! The arithmetic of a token bucket, as GCRA: its whole state is one word, the time when it will be full again.

use ratewall_shared::policy::{Count, Rate};

use crate::ids::MeterIndex;
use crate::store::{Entry, Scale, TimeCell};
use crate::ticks::Ticks;

const MAX_COST: u64 = Ticks::MAX_REFILL.0;
/// A token may come this early, or by a thousandth of its cost if that is less. It never adds up.
const MAX_LEEWAY: Ticks = Ticks::from_nanos(1_000);
const SCALE_STEPS: f64 = 16_384.0;

/// A rate, divided out so that the packet path only multiplies.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Gcra {
    /// The cost of a token, in ticks and in 2^-32 of a tick.
    whole: u64,
    fraction: u32,
    /// Stored beside a bucket, to tell the rate at which it was charged.
    pub(super) scale: Scale,
    pub(crate) capacity: Ticks,
}

/// The most that a bucket may owe and still have one token.
#[derive(Clone, Copy, bytemuck::Zeroable)]
#[repr(C, packed(4))]
pub(crate) struct Threshold {
    debt: Ticks,
    scale: Scale,
}

impl Threshold {
    /// Whether the bucket is known to lack a token. Writes nothing.
    #[inline]
    pub(crate) fn is_passed(self, entry: &Entry, meter: MeterIndex, now: Ticks) -> bool {
        entry.scale(meter) == self.scale && entry.bucket(meter).get() > now + self.debt
    }
}

impl Gcra {
    pub(crate) fn new(rate: &Rate, count: Count) -> Self {
        let exact = (u128::from(Ticks::from(rate.period).0) << 32).div_ceil(u128::from(rate.count.max(1))).max(2);
        // Tokens that are spent one at a time cost whole ticks, so that exactly `burst` of them fit.
        let cost = if count == Count::Bytes { exact } else { exact.next_multiple_of(1 << 32) };
        // Leeway for that rounding, or 3/s would refill a hair short of 3 in a second.
        let leeway = if cost == exact { 0 } else { (cost >> 42).min(MAX_LEEWAY.0.into()) };
        let capacity = cost.saturating_mul(u128::from(rate.burst)).div_ceil(1 << 32) + leeway;
        Self {
            whole: (cost >> 32) as u64,
            fraction: cost as u32,
            scale: ((cost as f64).log2() * SCALE_STEPS) as Scale,
            capacity: Ticks(capacity.min(u128::from(MAX_COST)) as u64),
        }
    }

    #[inline]
    pub(crate) fn cost(&self, tokens: u32) -> Ticks {
        let tokens = u64::from(tokens);
        let fraction = (tokens * u64::from(self.fraction) + 0xffff_ffff) >> 32;
        Ticks(tokens.saturating_mul(self.whole).min(MAX_COST) + fraction)
    }

    /// One of `parts` equal shares. A bucket's debt is a time, so it stands for the same part of the budget as before.
    /// Where the share is less than a token, that token leaves a debt beyond the capacity.
    pub(crate) fn divided(self, parts: u32) -> Self {
        let cost = ((u128::from(self.whole) << 32 | u128::from(self.fraction)) * u128::from(parts))
            .min(u128::from(MAX_COST) << 32);
        Self { whole: (cost >> 32) as u64, fraction: cost as u32, ..self }
    }

    /// Of one token.
    pub(super) fn exact_cost(&self) -> f64 {
        self.whole as f64 + f64::from(self.fraction) / (1_u64 << 32) as f64
    }

    /// How many tokens `span` pays for, with their fraction.
    pub(crate) fn exact_tokens_in(&self, span: Ticks) -> f64 {
        span.0 as f64 / self.exact_cost()
    }

    /// As `cost`, rounded down.
    pub(crate) fn least_cost(&self, tokens: u32) -> Ticks {
        self.cost(tokens).saturating_sub(Ticks((self.fraction != 0).into()))
    }

    /// How many whole tokens `span` pays for.
    pub(crate) fn tokens_in(&self, span: Ticks) -> u64 {
        let cost = u128::from(self.whole) << 32 | u128::from(self.fraction);
        ((u128::from(span.0) << 32) / cost.max(1)).try_into().unwrap_or(u64::MAX)
    }

    /// How long until `cost` fits. More than the whole burst fits a full bucket, or it never would.
    #[inline]
    pub(crate) fn wait(&self, full_at: Ticks, cost: Ticks, now: Ticks) -> Ticks {
        full_at.saturating_sub(now + self.capacity.saturating_sub(cost))
    }

    /// When the bucket would be full after a packet's `tokens`, if they fit within its capacity. For the packet path.
    #[inline(always)]
    pub(crate) fn after(&self, full_at: Ticks, tokens: u16, now: Ticks) -> Option<Ticks> {
        let tokens = u64::from(tokens);
        // Nothing overflows, since no bucket that is charged here takes long to refill.
        let cost = tokens * self.whole + ((tokens * u64::from(self.fraction) + 0xffff_ffff) >> 32);
        Some(full_at.max(now) + Ticks(cost)).filter(|&after| after <= now + self.capacity)
    }

    /// Whether the bucket was last charged at this rate.
    #[inline(always)]
    pub(crate) fn is_scale_of(&self, entry: &Entry, meter: MeterIndex) -> bool {
        entry.scale(meter) == self.scale
    }

    pub(crate) fn threshold(&self) -> Threshold {
        Threshold { debt: self.capacity.saturating_sub(self.cost(1)), scale: self.scale }
    }

    /// Spends `cost`, or says how long to wait.
    #[inline]
    pub(crate) fn charge(&self, bucket: &TimeCell, cost: Ticks, now: Ticks) -> Result<(), Ticks> {
        self.reserve(bucket, cost, now, Ticks::ZERO).map(drop)
    }

    /// Spends `cost` if it fits within `max_delay`. Either way it says how long to wait.
    #[inline]
    pub(super) fn reserve(&self, bucket: &TimeCell, cost: Ticks, now: Ticks, max_delay: Ticks) -> Result<Ticks, Ticks> {
        let wait = |full_at| self.wait(full_at, cost, now);
        bucket.update(|full_at| (wait(full_at) <= max_delay).then(|| full_at.max(now) + cost)).map(wait).map_err(wait)
    }

    /// Restates what was spent at the rate `from` as the same number of tokens at this one.
    #[cold]
    pub(super) fn convert(&self, bucket: &TimeCell, from: Scale, now: Ticks) {
        // One step is taken off, so that rounding never costs a client a token.
        let factor = ((f64::from(self.scale) - f64::from(from) - 1.0) / SCALE_STEPS).exp2();
        let convert = |debt: Ticks| Ticks((debt.0 as f64 * factor) as u64).min(self.capacity);
        let _ = bucket.update(|full_at| Some(now + convert(full_at.checked_sub(now)?)));
    }
}

pub(crate) fn refund(bucket: &TimeCell, cost: Ticks) {
    let _ = bucket.update(|full_at| Some(full_at.saturating_sub(cost)));
}
