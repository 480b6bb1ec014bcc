//! The interval average: a key's rate is worked out once in each interval, and decides the next.

use std::sync::atomic::Ordering::Relaxed;

use ratewall_shared::budgets;
use ratewall_shared::policy::{Average, Rate, Until};

use crate::keys::Entry;
use crate::meter::{Ticks, duration, ticks_in};

/// Holds the end of the interval after this one, since the key matters until then.
const HORIZON: usize = 2;
/// In the entry's spare word, above this interval's count.
const REFUSING: u64 = 1 << 63;

#[derive(Clone, Copy)]
pub(crate) struct Averager {
    pub(crate) interval: Ticks,
    /// The most in one interval that is not above the rate.
    pub(crate) allowed: u64,
    until: Until,
}

#[derive(Clone, Copy)]
pub(crate) struct Interval {
    horizon: Ticks,
    word: u64,
}

impl Interval {
    pub(crate) fn count(self) -> u64 {
        self.word & !REFUSING
    }
}

impl Averager {
    pub(crate) fn new(average: Average, rate: &Rate) -> Self {
        let allowed = u128::from(rate.count) * average.interval.as_nanos() / rate.period.as_nanos().max(1);
        Self { interval: ticks_in(average.interval), allowed: allowed as u64, until: average.until }
    }

    /// The interval that `now` lies in. Writes nothing.
    pub(crate) fn current(&self, entry: &Entry, now: Ticks) -> Interval {
        self.at(stored(entry), now)
    }

    fn at(&self, last: Interval, now: Ticks) -> Interval {
        if now >= last.horizon {
            return Interval { horizon: now + 2 * self.interval, word: 0 };
        }
        if now + self.interval < last.horizon {
            return last;
        }
        let needs_silence = self.until == Until::Silence && last.word > REFUSING;
        let refusing = needs_silence || last.count() > self.allowed;
        Interval { horizon: last.horizon + self.interval, word: if refusing { REFUSING } else { 0 } }
    }

    /// How long a key that fell silent now would stay refused; `None` if it is not refused.
    pub(crate) fn wait(&self, interval: Interval, now: Ticks) -> Option<Ticks> {
        let lasts_longer = self.until == Until::Silence || interval.count() >= self.allowed;
        let end = interval.horizon - if lasts_longer { 0 } else { self.interval };
        (interval.word >= REFUSING).then(|| end.saturating_sub(now))
    }

    /// Starts the next interval if it is due. What it refuses, it counts; a repeat only breaks the silence.
    pub(crate) fn judge(&self, entry: &Entry, is_repeat: bool, now: Ticks) -> Option<Ticks> {
        let last = stored(entry);
        let current = self.at(last, now);
        if current.horizon != last.horizon
            && entry.cells[HORIZON].compare_exchange(last.horizon, current.horizon, Relaxed, Relaxed).is_ok()
        {
            // By difference, to keep what other workers have counted meanwhile.
            entry.spare().fetch_add(current.word.wrapping_sub(last.word), Relaxed);
        }
        self.wait(current, now).inspect(|_| Self::count_many(entry, (!is_repeat || current.count() == 0).into()))
    }

    /// `None` unless it matters beyond `beyond`.
    pub(crate) fn export(entry: &Entry, beyond: Ticks, now: Ticks) -> Option<budgets::Interval> {
        let last = Some(stored(entry)).filter(|last| last.horizon > beyond)?;
        let horizon = duration(last.horizon - now);
        Some(budgets::Interval { horizon, count: last.count(), refusing: last.word >= REFUSING })
    }

    /// The interval may have been shortened since the export.
    pub(crate) fn horizon_of(&self, exported: &budgets::Interval) -> Ticks {
        ticks_in(exported.horizon).min(2 * self.interval)
    }

    pub(crate) fn import(entry: &Entry, exported: &budgets::Interval, horizon: Ticks) {
        entry.cells[HORIZON].fetch_max(horizon, Relaxed);
        let count = exported.count.min(REFUSING / 2);
        entry.spare().fetch_max(count | if exported.refusing { REFUSING } else { 0 }, Relaxed);
    }

    pub(crate) fn count(entry: &Entry) {
        Self::count_many(entry, 1);
    }

    pub(crate) fn count_many(entry: &Entry, count: u64) {
        entry.spare().fetch_add(count.min(u32::MAX.into()), Relaxed);
    }

    pub(crate) fn uncount(entry: &Entry) {
        let _ = entry.spare().fetch_update(Relaxed, Relaxed, |word| (word & !REFUSING > 0).then(|| word - 1));
    }
}

fn stored(entry: &Entry) -> Interval {
    Interval { horizon: entry.cells[HORIZON].load(Relaxed), word: entry.spare().load(Relaxed) }
}
