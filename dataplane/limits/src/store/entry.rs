//! The state of one key.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicU32, AtomicU64};

use bytemuck::Zeroable;

use super::KeyId;
use crate::meter::{Meter, SCALE_BITS, Scale, Threshold, Ticks};
use crate::prefetch;

/// What a user of an entry adds to its `uses`. An entry in use is never freed.
pub(crate) type Uses = u64;
pub(crate) const PIN: Uses = 1;
/// One open connection or request in progress, counted against a cap.
pub(crate) const OPEN: Uses = 1 << 32;
pub(super) const ALIVE: Uses = 1 << 31;
/// Set by a sweeper before it looks at the buckets. A new pin clears it, which calls the sweep off.
pub(super) const DOOMED: Uses = 1 << 30;

const SCALE_MASK: u64 = (1 << SCALE_BITS) - 1;

#[derive(Zeroable)]
#[repr(C)]
pub(crate) struct Entry {
    id_low: AtomicU64,
    id_high: AtomicU32,
    /// The next in a hash chain, or on the free stack.
    pub(super) next: AtomicU32,
    pub(super) uses: AtomicU64,
    /// Each is a time until which the key must be remembered: for a bucket, when it is full again.
    pub(crate) cells: [AtomicU64; 3],
    /// For each bucket, the rate at which it was last charged.
    scales: AtomicU64,
}

impl Entry {
    /// Makes a free entry new, with one pin.
    pub(super) fn revive(&self, id: KeyId) {
        self.id_low.store(id.low, Relaxed);
        self.id_high.store(id.high, Relaxed);
        self.cells.iter().for_each(|cell| cell.store(0, Relaxed));
        self.scales.store(0, Relaxed);
        // Added, not stored: a reader on a stale link may hold a pin for a moment.
        self.uses.fetch_add(ALIVE + PIN, AcqRel);
    }

    /// It may lie across two cache lines.
    #[inline]
    pub(crate) fn prefetch(&self) {
        prefetch(&self.id_low);
        prefetch(&self.scales);
    }

    #[inline]
    pub(crate) fn id(&self) -> KeyId {
        KeyId { low: self.id_low.load(Relaxed), high: self.id_high.load(Relaxed) }
    }

    /// Fails if the entry has been freed.
    #[inline]
    pub(crate) fn pin(&self) -> bool {
        self.uses.fetch_update(AcqRel, Acquire, |uses| (uses & ALIVE != 0).then_some((uses + PIN) & !DOOMED)).is_ok()
    }

    #[inline]
    pub(crate) fn open(&self) -> u32 {
        (self.uses.load(Relaxed) / OPEN) as u32
    }

    /// Counts one more as open, unless `cap` are already.
    #[inline]
    pub(crate) fn open_under(&self, cap: u32) -> bool {
        self.uses.fetch_update(AcqRel, Relaxed, |uses| (uses / OPEN < u64::from(cap)).then_some(uses + OPEN)).is_ok()
    }

    pub(crate) fn add_open(&self, count: u32) {
        self.uses.fetch_add(u64::from(count) * OPEN, AcqRel);
    }

    /// The bucket in `cell`, restated at `meter`'s rate if a reload has changed that.
    #[inline]
    pub(crate) fn bucket(&self, cell: usize, meter: &Meter, now: Ticks) -> &AtomicU64 {
        let shift = cell as u32 * SCALE_BITS;
        let wanted = u64::from(meter.scale);
        let restate = |scales: u64| {
            (scales >> shift & SCALE_MASK != wanted).then_some(scales & !(SCALE_MASK << shift) | wanted << shift)
        };
        if let Ok(scales) = self.scales.fetch_update(Relaxed, Relaxed, restate) {
            let from = (scales >> shift & SCALE_MASK) as Scale;
            if from != 0 {
                meter.convert(&self.cells[cell], from, now);
            }
        }
        &self.cells[cell]
    }

    /// A word for a meter that has no bucket, and so no use for scales.
    pub(crate) fn spare(&self) -> &AtomicU64 {
        &self.scales
    }

    /// Whether the bucket in `cell` is known to lack a token. Writes nothing.
    #[inline]
    pub(crate) fn is_spent(&self, cell: usize, Threshold { debt, scale }: Threshold, now: Ticks) -> bool {
        self.scales.load(Relaxed) >> (cell as u32 * SCALE_BITS) & SCALE_MASK == u64::from(scale)
            && self.cells[cell].load(Relaxed) > now + debt
    }

    /// Notes that the key was in use at `now`. To a bucket, being full since then is no change.
    #[inline]
    pub(crate) fn touch(&self, now: Ticks) {
        if self.idle_since() < now {
            self.cells[0].fetch_max(now, Relaxed);
        }
    }

    /// Since when the key has been unused with all its buckets full.
    #[inline]
    pub(super) fn idle_since(&self) -> Ticks {
        self.cells.iter().map(|cell| cell.load(Relaxed)).fold(0, Ticks::max)
    }
}
