//! A lock-free allocator for one range of key-table slots.
//!
//! Each thread frees to a stack of its own, and takes from that first, so that no cache line is written for every key.

use std::ops::Range;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, SeqCst};

use super::entry::Entry;
use super::{AtomicU32, AtomicU64, LANES, Slot, lane};

/// One step of the version in the head of a list.
pub(super) const VERSION: u64 = 1 << 33;
/// The shared count may be out by one in this many slots.
const COUNT_ERROR: u32 = 64;
const LARGEST_STEP: u32 = 256;

/// On a cache line of its own, and off the one that the CPU fetches with that.
#[repr(align(128))]
pub(super) struct Apart<T>(pub(super) T);

#[repr(align(128))]
struct Lane {
    /// The top of a free stack, and a version that defeats ABA.
    free: AtomicU64,
    /// Slots taken less slots given back, with a sign, that are not yet in the shared count.
    uncounted: AtomicU32,
}

pub(super) struct FreeList {
    lanes: [Lane; LANES],
    /// A bit for each lane that may have free slots.
    stocked: Apart<AtomicU64>,
    untouched: Apart<AtomicU32>,
    /// With a sign.
    used: Apart<AtomicU32>,
    /// What a lane may leave uncounted is less than this.
    step: u32,
    slots: Range<Slot>,
}

impl FreeList {
    pub(super) fn new(slots: Range<Slot>) -> Self {
        Self {
            lanes: std::array::from_fn(|_| Lane { free: 0.into(), uncounted: 0.into() }),
            stocked: Apart(0.into()),
            untouched: Apart(slots.start.0.into()),
            used: Apart(0.into()),
            step: ((slots.end.0 - slots.start.0) / COUNT_ERROR / LANES as u32).clamp(1, LARGEST_STEP),
            slots,
        }
    }

    pub(super) fn take(&self, entries: &[Entry]) -> Option<Slot> {
        let own = lane();
        self.take_sparingly(entries).or_else(|| self.steal(own, entries).inspect(|_| self.count(own, 1)))
    }

    /// Leaves other lanes their last few slots, or all threads would steal those from each other for ever.
    pub(super) fn take_sparingly(&self, entries: &[Entry]) -> Option<Slot> {
        let own = lane();
        let next_fresh = |slot| (slot < self.slots.end.0).then_some(slot + 1);
        let fresh = || self.untouched.0.fetch_update(Relaxed, Relaxed, next_fresh).ok().map(Slot);
        // Before an untouched one, so that the table's memory grows only with its keys.
        let spare = || {
            let free = (self.untouched().0 - self.slots.start.0).saturating_sub(self.roughly_used());
            (free >= 2 * self.step * LANES as u32).then(|| self.steal(own, entries))?
        };
        self.pop(own, entries).or_else(spare).or_else(fresh).inspect(|_| self.count(own, 1))
    }

    #[inline]
    fn pop(&self, lane: usize, entries: &[Entry]) -> Option<Slot> {
        let pop = |top| (first(top) != Slot::NONE).then(|| with_slot(top, entries[first(top).index()].next()));
        self.lanes[lane].free.fetch_update(AcqRel, Acquire, pop).ok().map(first)
    }

    /// Each thread starts with its neighbour's lane, so that they do not all meet on one.
    fn steal(&self, own: usize, entries: &[Entry]) -> Option<Slot> {
        let mut others = (self.stocked.0.load(Relaxed) & !(1 << own)).rotate_right(own as u32);
        while others != 0 {
            let lane = (own + others.trailing_zeros() as usize) % u64::BITS as usize;
            if let Some(slot) = self.pop(lane, entries) {
                return Some(slot);
            }
            // Of this and a `give_back` that races with it, one sees what the other has written.
            self.stocked.0.fetch_and(!(1 << lane), SeqCst);
            if first(self.lanes[lane].free.fetch_add(0, SeqCst)) != Slot::NONE {
                self.stocked.0.fetch_or(1 << lane, SeqCst);
            }
            others &= others - 1;
        }
        None
    }

    pub(super) fn give_back(&self, entries: &[Entry], slot: Slot) {
        let own = lane();
        self.count(own, -1);
        let _ = self.lanes[own].free.fetch_update(SeqCst, Acquire, |top| {
            entries[slot.index()].set_next(first(top));
            Some(with_slot(top, slot))
        });
        if self.stocked.0.load(SeqCst) & 1 << own == 0 {
            self.stocked.0.fetch_or(1 << own, SeqCst);
        }
    }

    #[inline]
    fn count(&self, lane: usize, change: i32) {
        let uncounted = &self.lanes[lane].uncounted;
        let sum = uncounted.fetch_add(change as u32, Relaxed).wrapping_add_signed(change);
        if (sum as i32).unsigned_abs() >= self.step {
            self.used.0.fetch_add(uncounted.swap(0, Relaxed), Relaxed);
        }
    }

    pub(super) fn used(&self) -> u32 {
        let uncounted = self.lanes.iter().map(|lane| lane.uncounted.load(Relaxed));
        (uncounted.fold(self.used.0.load(Relaxed), u32::wrapping_add) as i32).max(0) as u32
    }

    /// Reads one cache line.
    #[inline]
    pub(super) fn roughly_used(&self) -> u32 {
        (self.used.0.load(Relaxed) as i32).max(0) as u32
    }

    /// No slot from here on has ever been in use.
    pub(super) fn untouched(&self) -> Slot {
        Slot(self.untouched.0.load(Relaxed))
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
