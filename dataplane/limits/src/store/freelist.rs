//! A lock-free allocator for one range of key-table slots.

use std::ops::Range;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicU32, AtomicU64};

use super::{Entry, NO_SLOT, Slot, VERSION};

#[repr(align(64))]
pub(super) struct Pool {
    /// The top of the free stack, and a version that defeats ABA.
    free: AtomicU64,
    untouched: AtomicU32,
    used: AtomicU32,
    end: Slot,
}

impl Pool {
    pub(super) fn new(slots: Range<Slot>) -> Self {
        Self { free: 0.into(), untouched: slots.start.into(), used: 0.into(), end: slots.end }
    }

    pub(super) fn take(&self, entries: &[Entry]) -> Option<Slot> {
        let popped = self.free.fetch_update(AcqRel, Acquire, |top| {
            (top as Slot != NO_SLOT).then(|| with_slot(top, entries[top as Slot as usize].next.load(Relaxed)))
        });
        let fresh = || self.untouched.fetch_update(Relaxed, Relaxed, |slot| (slot < self.end).then_some(slot + 1));
        let slot = popped.map(|top| top as Slot).or_else(|_| fresh()).ok()?;
        self.used.fetch_add(1, Relaxed);
        Some(slot)
    }

    pub(super) fn give_back(&self, entries: &[Entry], slot: Slot) {
        self.used.fetch_sub(1, Relaxed);
        let _ = self.free.fetch_update(AcqRel, Acquire, |top| {
            entries[slot as usize].next.store(top as Slot, Relaxed);
            Some(with_slot(top, slot))
        });
    }

    pub(super) fn used(&self) -> u32 {
        self.used.load(Relaxed)
    }

    /// No slot from here on has ever been in use.
    pub(super) fn untouched(&self) -> Slot {
        self.untouched.load(Relaxed)
    }
}

/// The next version of a list head, pointing at `slot`.
pub(super) fn with_slot(head: u64, slot: Slot) -> u64 {
    (head >> 32 << 32).wrapping_add(VERSION) | u64::from(slot)
}
