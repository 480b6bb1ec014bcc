//! A cap on what is open across the cluster. Other nodes' connections are added to the entry's open count.

use std::sync::atomic::Ordering::Relaxed;

use ratewall_shared::cluster::{GlobalUsage, Usage};

use super::recorder::{KeyState, UsageTable};
use crate::ids::Slot;
use crate::store::RefCount;
use crate::ticks::Ticks;

/// The store forgets a cap that nobody has spoken of for an hour.
const REFRESH: Ticks = Ticks::from_secs(600);
/// A node stays busy or starved for this long, so that the others see it steadily.
const MARK_LASTS: Ticks = Ticks::from_nanos(500_000_000);

pub(super) struct SharedCap {
    cap: u32,
    /// What was last reported: the open count, and the two marks.
    told: Option<(u32, [bool; 2])>,
    told_at: Ticks,
    marked_until: [Ticks; 2],
}

impl SharedCap {
    pub(super) fn new(cap: u32) -> Self {
        Self { cap, told: None, told_at: Ticks::ZERO, marked_until: [Ticks::ZERO; 2] }
    }

    /// Its remote count was worked out for the old figure, and a report brings a new one.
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

    pub(super) fn report(&mut self, key: KeyState<'_>, now: Ticks) -> Option<Usage> {
        let open = key.open_here();
        for (until, _) in self.marked_until.iter_mut().zip(key.usage.take_marks()).filter(|(_, is_marked)| *is_marked) {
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
    pub(super) fn remote_open(&self, others: &GlobalUsage) -> u32 {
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

/// The caller has a pin, or the entry has a remote count: either keeps it alive.
pub(super) fn set_remote_open(table: &UsageTable, slot: Slot, remote_open: u32) {
    let before = table.state(slot).usage.remote_open.swap(remote_open, Relaxed);
    if remote_open > before {
        table.keys.entry(slot).add_open(remote_open - before);
    } else if remote_open < before {
        table.keys.release(slot, RefCount::NONE.plus_open(before - remote_open), Ticks::ZERO);
    }
}
