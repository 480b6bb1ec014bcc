//! The interval average: a key's rate is worked out once in each interval, and decides the next.

use std::sync::atomic::Ordering::Relaxed;

use ratewall_shared::budgets;
use ratewall_shared::policy::{Average, Rate, Until};

use super::{Charge, LimitReason, Reading};
use crate::store::Entry;
use crate::ticks::Ticks;

/// In the entry's meter word, above this interval's count.
const REFUSING: u64 = 1 << 63;

#[derive(Clone, Copy)]
pub(crate) struct Averager {
    pub(super) interval: Ticks,
    /// The most in one interval that is not above the rate.
    allowed: u64,
    until: Until,
}

#[derive(Clone, Copy)]
struct Interval {
    /// The end of the interval after this one, since the key matters until then.
    horizon: Ticks,
    word: u64,
}

impl Interval {
    fn count(self) -> u64 {
        self.word & !REFUSING
    }
}

impl Averager {
    pub(super) fn new(average: Average, rate: &Rate) -> Self {
        let allowed = u128::from(rate.count) * average.interval.as_nanos() / rate.period.as_nanos().max(1);
        Self { interval: Ticks::from(average.interval), allowed: allowed as u64, until: average.until }
    }

    pub(super) fn divided(self, parts: u32) -> Self {
        Self { allowed: self.allowed.div_ceil(parts.into()), ..self }
    }

    pub(super) fn read(&self, entry: &Entry, now: Ticks) -> Reading {
        let interval = self.at(stored(entry), now);
        let left = self.allowed.saturating_sub(interval.count());
        Reading { left: Some(left), burst: Some(self.allowed), wait: self.wait(interval, now) }
    }

    /// The interval that `now` lies in.
    fn at(&self, last: Interval, now: Ticks) -> Interval {
        if now >= last.horizon {
            return Interval { horizon: now + self.interval * 2, word: 0 };
        }
        if now + self.interval < last.horizon {
            return last;
        }
        let needs_silence = self.until == Until::Silence && last.word > REFUSING;
        let refusing = needs_silence || last.count() > self.allowed;
        Interval { horizon: last.horizon + self.interval, word: if refusing { REFUSING } else { 0 } }
    }

    /// How long a key that fell silent now would stay refused; `None` if it is not refused.
    fn wait(&self, interval: Interval, now: Ticks) -> Option<Ticks> {
        let lasts_longer = self.until == Until::Silence || interval.count() >= self.allowed;
        let end = interval.horizon - if lasts_longer { Ticks::ZERO } else { self.interval };
        (interval.word >= REFUSING).then(|| end.saturating_sub(now))
    }

    /// Starts the next interval if it is due. What it refuses, it counts; a repeat only breaks the silence.
    #[inline(never)]
    pub(super) fn check(&self, entry: &Entry, is_repeat: bool, charge: &mut Charge, now: Ticks) {
        let ((horizon, word), last) = (entry.meter_state(), stored(entry));
        let current = self.at(last, now);
        if current.horizon != last.horizon
            && horizon.update(|seen| (seen == last.horizon).then_some(current.horizon)).is_ok()
        {
            // By difference, to keep what other workers have counted meanwhile.
            word.fetch_add(current.word.wrapping_sub(last.word), Relaxed);
        }
        if let Some(wait) = self.wait(current, now) {
            Self::count(entry, (!is_repeat || current.count() == 0).into());
            (charge.reason, charge.wait) = (Some(LimitReason::Rate), wait);
        }
    }

    /// `None` unless it matters beyond `beyond`.
    pub(super) fn export(entry: &Entry, beyond: Ticks, now: Ticks) -> Option<budgets::Interval> {
        let last = Some(stored(entry)).filter(|last| last.horizon > beyond)?;
        let horizon = (last.horizon - now).as_duration();
        Some(budgets::Interval { horizon, count: last.count(), refusing: last.word >= REFUSING })
    }

    /// The interval may have been shortened since the export.
    pub(super) fn time_left(&self, exported: &budgets::Interval) -> Ticks {
        Ticks::from(exported.horizon).min(self.interval * 2)
    }

    pub(super) fn import(entry: &Entry, exported: &budgets::Interval, horizon: Ticks) {
        entry.meter_state().0.raise_to(horizon);
        let count = exported.count.min(REFUSING / 2);
        entry.meter_state().1.fetch_max(count | if exported.refusing { REFUSING } else { 0 }, Relaxed);
    }

    pub(super) fn count(entry: &Entry, count: u64) {
        entry.meter_state().1.fetch_add(count.min(u32::MAX.into()), Relaxed);
    }

    pub(super) fn uncount(entry: &Entry) {
        let _ = entry.meter_state().1.fetch_update(Relaxed, Relaxed, |word| (word & !REFUSING > 0).then(|| word - 1));
    }
}

fn stored(entry: &Entry) -> Interval {
    let (horizon, word) = entry.meter_state();
    Interval { horizon: horizon.get(), word: word.load(Relaxed) }
}
