//! One direction of a simulated path: a bottleneck with a queue, and then delay and mishaps.

use std::collections::BTreeMap;

use ratewall_base::Time;

use crate::dice::Dice;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Conditions {
    pub(crate) megabits: u64,
    /// The queue holds this much too.
    pub(crate) rtt_ms: u64,
    /// Each in packets of ten thousand.
    pub(crate) loss: u64,
    pub(crate) reordering: u64,
    pub(crate) duplicates: u64,
    /// Longer segments vanish.
    pub(crate) longest: Option<usize>,
}

pub(crate) struct Path {
    conditions: Conditions,
    dice: Dice,
    busy_until: Time,
    on_the_way: BTreeMap<(Time, u64), Vec<u8>>,
    pub(crate) offered: u64,
    pub(crate) lost: u64,
}

impl Path {
    pub(crate) fn new(conditions: Conditions, dice: Dice) -> Self {
        Self { conditions, dice, busy_until: Time::ZERO, on_the_way: BTreeMap::new(), offered: 0, lost: 0 }
    }

    fn happens(&mut self, chance: u64) -> bool {
        self.dice.within(0..10_000) < chance
    }

    pub(crate) fn send(&mut self, segment: Vec<u8>, now: Time) {
        let Conditions { megabits, rtt_ms, loss, reordering, duplicates, longest } = self.conditions;
        let (rtt_ns, byte_ns) = (rtt_ms * 1_000_000, |len: usize| len as u64 * 8_000 / megabits);
        self.offered += 1;
        let is_full = self.busy_until - now > rtt_ns.max(byte_ns(8 * 1_500));
        if is_full || longest.is_some_and(|longest| segment.len() > longest) || self.happens(loss) {
            self.lost += 1;
            return;
        }
        self.busy_until = self.busy_until.max(now) + byte_ns(20 + segment.len());
        let detour_ns = if self.happens(reordering) { self.dice.within(0..rtt_ns) } else { 0 };
        let at = self.busy_until + rtt_ns / 2 + detour_ns;
        if self.happens(duplicates) {
            self.on_the_way.insert((at + 1_000, !self.offered), segment.clone());
        }
        self.on_the_way.insert((at, self.offered), segment);
    }

    pub(crate) fn next_arrival(&self) -> Time {
        self.on_the_way.first_key_value().map_or(Time::NEVER, |(&(at, _), _)| at)
    }

    pub(crate) fn take(&mut self, now: Time) -> Option<Vec<u8>> {
        Some(self.on_the_way.first_entry().filter(|first| first.key().0 <= now)?.remove())
    }
}
