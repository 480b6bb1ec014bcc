//! A lock-free allocator for one range of key-table slots.

use std::ops::Range;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

use super::entry::Entry;
use super::{AtomicU32, AtomicU64, Slot};

/// One step of the version in the head of a list.
pub(super) const VERSION: u64 = 1 << 33;

#[repr(align(64))]
pub(super) struct FreeList {
    /// The top of the free stack, and a version that defeats ABA.
    free: AtomicU64,
    untouched: AtomicU32,
    used: AtomicU32,
    end: Slot,
}

impl FreeList {
    pub(super) fn new(slots: Range<Slot>) -> Self {
        Self { free: 0.into(), untouched: slots.start.0.into(), used: 0.into(), end: slots.end }
    }

    pub(super) fn take(&self, entries: &[Entry]) -> Option<Slot> {
        let popped = self.free.fetch_update(AcqRel, Acquire, |top| {
            (first(top) != Slot::NONE).then(|| with_slot(top, entries[first(top).index()].next()))
        });
        let fresh = || self.untouched.fetch_update(Relaxed, Relaxed, |slot| (slot < self.end.0).then_some(slot + 1));
        let slot = popped.map(first).or_else(|_| fresh().map(Slot)).ok()?;
        self.used.fetch_add(1, Relaxed);
        Some(slot)
    }

    pub(super) fn give_back(&self, entries: &[Entry], slot: Slot) {
        self.used.fetch_sub(1, Relaxed);
        let _ = self.free.fetch_update(AcqRel, Acquire, |top| {
            entries[slot.index()].set_next(first(top));
            Some(with_slot(top, slot))
        });
    }

    pub(super) fn used(&self) -> u32 {
        self.used.load(Relaxed)
    }

    /// No slot from here on has ever been in use.
    pub(super) fn untouched(&self) -> Slot {
        Slot(self.untouched.load(Relaxed))
    }
}

/// The slot that a list head points at.
#[inline(always)]
pub(super) fn first(head: u64) -> Slot {
    Slot(head as u32)
}

/// The next version of a list head, pointing at `slot`.
pub(super) fn with_slot(head: u64, slot: Slot) -> u64 {
    (head >> 32 << 32).wrapping_add(VERSION) | u64::from(slot.0)
}
