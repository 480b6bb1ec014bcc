//! The state of one key.

use std::mem::offset_of;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use super::{AtomicU32, AtomicU64, KeyId, MeterIndex, Slot, Ticks, Zeroable, prefetch};

const PIN: u64 = 1;
/// Set by a sweeper before it looks at the buckets. A new pin clears it, which calls the eviction off.
const EVICTING: u64 = 1 << 30;
const ALIVE: u64 = 1 << 31;
const OPEN: u64 = 1 << 32;

/// What a user holds of an entry. An entry in use is never freed.
#[derive(Clone, Copy, PartialEq, Eq, Zeroable)]
pub(crate) struct RefCount(u64);

impl RefCount {
    pub(crate) const NONE: Self = Self(0);
    pub(crate) const PIN: Self = Self(PIN);
    /// One open connection or request in progress, counted against a cap.
    pub(crate) const OPEN: Self = Self(OPEN);

    #[inline]
    pub(crate) fn plus_open(self, count: u32) -> Self {
        Self(self.0 + u64::from(count) * OPEN)
    }

    #[inline]
    pub(crate) fn has_open(self) -> bool {
        self.0 >= OPEN
    }
}

/// The logarithm of a token's cost, in 21 bits. 0 is "never charged".
pub(crate) type Scale = u32;
const SCALE_BITS: usize = 21;
const SCALE_MASK: u64 = (1 << SCALE_BITS) - 1;

/// A time until which its key must be remembered.
#[derive(Zeroable)]
pub(crate) struct TimeCell(AtomicU64);

impl TimeCell {
    #[inline(always)]
    pub(crate) fn get(&self) -> Ticks {
        Ticks(self.0.load(Relaxed))
    }

    pub(crate) fn set(&self, time: Ticks) {
        self.0.store(time.0, Release);
    }

    #[inline]
    pub(crate) fn raise_to(&self, time: Ticks) {
        self.0.fetch_max(time.0, Relaxed);
    }

    pub(crate) fn lower_to(&self, time: Ticks) {
        self.0.fetch_min(time.0, Relaxed);
    }

    /// False if it was no longer `old`.
    #[inline(always)]
    pub(crate) fn replace(&self, old: Ticks, new: Ticks) -> bool {
        self.0.compare_exchange(old.0, new.0, Relaxed, Relaxed).is_ok()
    }

    /// Gives the time before, whether or not `change` changed it.
    #[inline(always)]
    pub(crate) fn update(&self, mut change: impl FnMut(Ticks) -> Option<Ticks>) -> Result<Ticks, Ticks> {
        self.0.fetch_update(Relaxed, Relaxed, |time| Some(change(Ticks(time))?.0)).map(Ticks).map_err(Ticks)
    }
}

/// Which place in a rotation an open count's entry keeps: of its owner's pool, or of the route that it leads.
#[derive(Clone, Copy)]
pub(crate) enum TurnCell {
    Route = 1,
    Pool = 2,
}

/// What the last four words hold depends on whose entry it is:
///
/// | of | cell 0 | cell 1 | cell 2 | `scales` |
/// |---|---|---|---|---|
/// | a client | bucket | bucket | bucket | their scales |
/// | a limit with a bucket | bucket | penalty | contention, or scan history | its scale |
/// | a limit with another meter | last use | penalty | the meter's time | the meter's word |
/// | a service's or server's open count | | route's turn | pool's turn | |
#[derive(Zeroable)]
#[repr(C)]
pub(crate) struct Entry {
    id_low: AtomicU64,
    id_high: AtomicU32,
    /// The next in a hash chain, or on the free stack.
    next: AtomicU32,
    refs: AtomicU64,
    cells: [TimeCell; 3],
    scales: AtomicU64,
}

/// The meters' state.
impl Entry {
    /// Where it starts.
    pub(super) const CELLS: usize = offset_of!(Self, cells);

    /// When the bucket is full again.
    #[inline(always)]
    pub(crate) fn bucket(&self, meter: MeterIndex) -> &TimeCell {
        &self.cells[meter.index()]
    }

    /// The rate at which the bucket was last charged.
    #[inline(always)]
    pub(crate) fn scale(&self, meter: MeterIndex) -> Scale {
        (self.scales.load(Relaxed) >> (meter.index() * SCALE_BITS) & SCALE_MASK) as Scale
    }

    /// Gives the scale before, if that was another.
    #[inline]
    pub(crate) fn replace_scale(&self, meter: MeterIndex, scale: Scale) -> Option<Scale> {
        let (shift, scale) = (meter.index() * SCALE_BITS, u64::from(scale));
        let replace =
            |all: u64| (all >> shift & SCALE_MASK != scale).then_some(all & !(SCALE_MASK << shift) | scale << shift);
        self.scales.fetch_update(Relaxed, Relaxed, replace).ok().map(|all| (all >> shift & SCALE_MASK) as Scale)
    }

    #[inline]
    pub(crate) fn blocked_until(&self) -> &TimeCell {
        &self.cells[1]
    }

    #[inline]
    pub(crate) fn contended_until(&self) -> &TimeCell {
        &self.cells[2]
    }

    /// Its highest bits are a time.
    #[inline]
    pub(crate) fn scan_history(&self) -> &AtomicU64 {
        &self.cells[2].0
    }

    /// For a meter that is no bucket: until when the key matters to it, and a word to use as it likes.
    pub(crate) fn meter_state(&self) -> (&TimeCell, &AtomicU64) {
        (&self.cells[2], &self.scales)
    }

    pub(crate) fn turn(&self, cell: TurnCell) -> &AtomicU64 {
        &self.cells[cell as usize].0
    }

    #[inline]
    pub(crate) fn open(&self) -> u32 {
        (self.refs.load(Relaxed) / OPEN) as u32
    }

    /// Counts one more as open, unless `cap` are already.
    #[inline]
    pub(crate) fn open_under(&self, cap: u32) -> bool {
        self.refs.fetch_update(AcqRel, Relaxed, |refs| (refs / OPEN < u64::from(cap)).then_some(refs + OPEN)).is_ok()
    }

    pub(crate) fn add_open(&self, count: u32) {
        self.refs.fetch_add(u64::from(count) * OPEN, AcqRel);
    }
}

/// Its life in the table.
impl Entry {
    /// Makes a free entry new, with one pin. The stores release, for the readers that take no pin.
    pub(super) fn init(&self, id: KeyId) {
        self.id_low.store(id.low, Release);
        self.id_high.store(id.high, Release);
        self.cells.iter().for_each(|cell| cell.0.store(0, Release));
        self.scales.store(0, Release);
        // Added, not stored: a reader on a stale link may hold a pin for a moment.
        self.refs.fetch_add(ALIVE + PIN, AcqRel);
    }

    pub(super) fn undo_init(&self) {
        self.refs.fetch_sub(ALIVE + PIN, AcqRel);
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

    #[inline]
    pub(super) fn next(&self) -> Slot {
        Slot(self.next.load(Acquire))
    }

    /// Releases, so that a reader who follows a reused entry's link also sees that its chain has changed.
    #[inline]
    pub(super) fn set_next(&self, next: Slot) {
        self.next.store(next.0, Release);
    }

    /// Fails if the entry has been freed.
    #[inline]
    pub(crate) fn pin(&self) -> bool {
        self.refs.fetch_update(AcqRel, Acquire, |refs| (refs & ALIVE != 0).then_some((refs + PIN) & !EVICTING)).is_ok()
    }

    /// Says whether those were the last.
    #[inline]
    pub(super) fn release(&self, refs: RefCount) -> bool {
        self.refs.fetch_sub(refs.0, AcqRel) == ALIVE + refs.0
    }

    /// Fails if it has been pinned since its last release. Whoever did that frees it.
    #[inline]
    pub(super) fn free_if_unused(&self) -> bool {
        self.refs.compare_exchange(ALIVE, 0, AcqRel, Relaxed).is_ok()
    }

    pub(super) fn is_unused(&self) -> bool {
        self.refs.load(Relaxed) & !EVICTING == ALIVE
    }

    /// Frees it if it is still `id`, and has been idle since `idle_by`.
    pub(super) fn evict(&self, id: KeyId, idle_by: Ticks) -> bool {
        self.refs.fetch_update(AcqRel, Acquire, |refs| (refs & !EVICTING == ALIVE).then_some(ALIVE | EVICTING)).is_ok()
            && self.id() == id
            && self.idle_since() <= idle_by
            && self.refs.compare_exchange(ALIVE | EVICTING, 0, AcqRel, Relaxed).is_ok()
    }

    /// Notes that the key was in use at `now`. To a bucket, being full since then is no change.
    #[inline]
    pub(super) fn touch(&self, now: Ticks) {
        if self.idle_since() < now {
            self.cells[0].raise_to(now);
        }
    }

    /// Since when the key has been unused with all its buckets full.
    #[inline]
    pub(super) fn idle_since(&self) -> Ticks {
        self.cells.iter().map(TimeCell::get).fold(Ticks(0), Ticks::max)
    }
}
