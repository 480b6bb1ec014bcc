//! A cap on what is open across the cluster. Other nodes' connections are counted in the entry as phantoms.

use std::sync::atomic::Ordering::Relaxed;

use ratewall_shared::cluster::{Standing, Usage};

use crate::keys::{KeyTable, OPEN, Slot, Tab};
use crate::meter::{Ticks, ticks};

/// The store forgets a cap that nobody has spoken of for an hour.
const REFRESH: Ticks = ticks(600_000_000_000);
/// A node stays busy or starved for this long, so that the others see it steadily.
const MARK_LASTS: Ticks = ticks(500_000_000);

pub(super) struct Cap {
    cap: u32,
    /// What was last reported: the open count, and the two marks.
    told: Option<(u32, [bool; 2])>,
    told_at: Ticks,
    marked_until: [Ticks; 2],
}

impl Cap {
    pub(super) fn new(cap: u32) -> Self {
        Self { cap, told: None, told_at: 0, marked_until: [0; 2] }
    }

    /// Its phantoms were worked out for the old figure, and a report brings new ones.
    pub(super) fn resize(&mut self, cap: u32) {
        if std::mem::replace(&mut self.cap, cap) != cap {
            self.repeat();
        }
    }

    pub(super) fn repeat(&mut self) {
        self.told = None;
    }

    pub(super) fn is_idle(&self) -> bool {
        self.told == Some((0, [false; 2]))
    }

    pub(super) fn report(&mut self, tab: &Tab, open: u32, now: Ticks) -> Option<Usage> {
        for (until, _) in self.marked_until.iter_mut().zip(tab.take_marks()).filter(|(_, is_marked)| *is_marked) {
            *until = now + MARK_LASTS;
        }
        let marks @ [busy, starved] = self.marked_until.map(|until| now < until);
        if self.told.replace((open, marks)) == Some((open, marks)) && now < self.told_at + REFRESH {
            return None;
        }
        self.told_at = now;
        Some(Usage::Cap { cap: self.cap, open, busy, starved })
    }

    /// Nodes that are busy at once share out what is left, or what is too much: if each took it all,
    /// they would swing further and further past the cap.
    pub(super) fn phantoms(&self, others: &Standing) -> u32 {
        let (cap, here, busy) =
            (i64::from(self.cap), i64::from(self.told.map_or(0, |(open, _)| open)), others.busy + 1);
        let left = cap - here - i64::from(others.open);
        let mut allowed = here + left.signum() * left.unsigned_abs().div_ceil(busy.into()) as i64;
        // Or this node would take back each place that it frees, and a starved one would never get any.
        let even = (self.cap.div_ceil(busy)).into();
        if others.starved > 0 && allowed > even {
            allowed = (allowed.min(here) - (cap / 20).max(1)).max(even);
        }
        (cap - allowed).clamp(0, cap) as u32
    }
}

/// The caller has a pin, or the entry has phantoms: either keeps it alive.
pub(super) fn haunt(keys: &KeyTable, slot: Slot, phantoms: u32) {
    let before = super::tabs(keys).of(slot).phantoms.swap(phantoms, Relaxed);
    if phantoms > before {
        keys.entry(slot).add_open(phantoms - before);
    } else if phantoms < before {
        keys.release(slot, u64::from(before - phantoms) * OPEN, 0);
    }
}
