//! `block_for`: once a key is over its limit, it is refused for a fixed time.

use super::{Charge, LimitReason};
use crate::store::Entry;
use crate::ticks::Ticks;

/// How long a block lasts. At 0 there are none, and the entry's cell may be in other use.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Penalty(pub(crate) Ticks);

impl Penalty {
    #[inline]
    pub(crate) fn is_on(self) -> bool {
        !self.0.is_zero()
    }

    pub(crate) fn end(self, entry: &Entry) -> Ticks {
        if self.is_on() { entry.blocked_until().get() } else { Ticks::ZERO }
    }

    pub(crate) fn left(self, entry: &Entry, now: Ticks) -> Ticks {
        self.end(entry).saturating_sub(now)
    }

    pub(crate) fn start(self, entry: &Entry, now: Ticks) {
        entry.blocked_until().set(now + self.0);
    }

    /// Takes over a block that began elsewhere.
    pub(crate) fn import(self, entry: &Entry, left: Ticks, now: Ticks) {
        if self.is_on() {
            entry.blocked_until().raise_to(now + left.min(self.0));
        }
    }

    /// Refuses a key that is blocked, and blocks one that `charge` has found over its limit.
    #[inline(never)]
    pub(crate) fn check(self, entry: &Entry, charge: &mut Charge, now: Ticks) {
        let mut left = self.left(entry, now);
        // Trying again does not lengthen a block; a reload may have shortened it.
        if (left.is_zero() && charge.reason.is_some()) || left > self.0 {
            left = self.0;
            self.start(entry, now);
        }
        if !left.is_zero() {
            (charge.reason, charge.wait) = (charge.reason.or(Some(LimitReason::Rate)), charge.wait.max(left));
        }
    }
}
