//! Places in the box's and the services' counts of open connections, which a worker keeps from one connection for its next.
//!
//! Otherwise every connection would write twice to a cache line that all workers share. A kept place still counts as
//! open, so no cap is exceeded. As a cap gets near, any worker takes back the places of all, so none is refused early.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use bytemuck::Zeroable;

use super::CompiledLimit;
use crate::ids::{ServiceId, Slot};
use crate::store::{AtomicU32, AtomicU64, KeyTable, RefCount};
use crate::ticks::Ticks;

/// For one worker and one count: two bursts.
const MOST_KEPT: u32 = 64;
const PER_LINE: usize = 32;

#[derive(Zeroable)]
#[repr(align(128))]
struct Line([AtomicU32; PER_LINE]);

struct Count {
    slot: Slot,
    /// Places are kept only while fewer than this are open. At 0 they never are.
    roomy_below: u32,
    /// From here on it must be exact, since the rest of the cap may be reserved for proven traffic.
    crowded_from: u32,
    /// A bit for each worker that may be keeping some.
    keepers: AtomicU64,
}

pub(crate) struct Places {
    /// By scope.
    counts: Vec<Count>,
    /// By worker, and then by scope.
    kept: Vec<Line>,
    lines_per_worker: usize,
}

impl Places {
    /// `caps` has each scope's, if it has one.
    pub(crate) fn new<'a>(caps: impl Iterator<Item = Option<&'a CompiledLimit>>, workers: usize) -> Self {
        let count = |limit: Option<&CompiledLimit>| {
            // Other nodes cannot take places back.
            let cap =
                limit.filter(|limit| (2..=64).contains(&workers) && !limit.is_shared()).and_then(|limit| limit.cap);
            let crowded_from = cap.map_or(0, |cap| cap - cap.div_ceil(4));
            let roomy_below = crowded_from.saturating_sub(MOST_KEPT * workers as u32);
            Count { slot: limit.map_or(Slot::NONE, |limit| limit.slot), roomy_below, crowded_from, keepers: 0.into() }
        };
        let counts: Vec<_> = caps.map(count).collect();
        let lines_per_worker = counts.len().div_ceil(PER_LINE);
        Self { counts, kept: (0..workers * lines_per_worker).map(|_| Line::zeroed()).collect(), lines_per_worker }
    }

    #[inline]
    fn kept_by(&self, worker: usize, scope: usize) -> &AtomicU32 {
        &self.kept[worker * self.lines_per_worker + scope / PER_LINE].0[scope % PER_LINE]
    }

    /// Call it before the count is judged. With a `worker`, says whether that has had a place for one more connection.
    #[inline(always)]
    pub(crate) fn take(&self, keys: &KeyTable, scope: ServiceId, worker: Option<usize>) -> bool {
        let count = &self.counts[scope.index()];
        if count.roomy_below == 0 {
            return false;
        } else if keys.entry(count.slot).open() >= count.crowded_from {
            self.take_back(keys, scope.index());
            return false;
        }
        let take = |kept: &AtomicU32| kept.fetch_update(Relaxed, Relaxed, |kept| kept.checked_sub(1)).is_ok();
        worker.is_some_and(|worker| take(self.kept_by(worker, scope.index())))
    }

    /// For a connection that has ended. False if its place must be released.
    #[inline(always)]
    pub(crate) fn keep(&self, keys: &KeyTable, scope: ServiceId, worker: usize) -> bool {
        let count = &self.counts[scope.index()];
        if count.roomy_below == 0 || keys.entry(count.slot).open() >= count.roomy_below {
            return false;
        }
        let add = |kept| (kept < MOST_KEPT).then_some(kept + 1);
        let is_kept = self.kept_by(worker, scope.index()).fetch_update(SeqCst, Relaxed, add).is_ok();
        // Either `take_back` sees the place, or we see that it has cleared our bit.
        if count.keepers.load(SeqCst) & 1 << worker == 0 {
            count.keepers.fetch_or(1 << worker, SeqCst);
        }
        is_kept
    }

    /// For before the counts are read, or another policy's are used. Any thread may call it.
    pub(crate) fn take_all_back(&self, keys: &KeyTable) {
        (0..self.counts.len()).for_each(|scope| self.take_back(keys, scope));
    }

    #[inline(never)]
    fn take_back(&self, keys: &KeyTable, scope: usize) {
        let count = &self.counts[scope];
        // A flood at a full cap only reads.
        let mut keepers = if count.keepers.load(Relaxed) == 0 { 0 } else { count.keepers.swap(0, SeqCst) };
        while keepers != 0 {
            let kept = self.kept_by(keepers.trailing_zeros() as usize, scope).swap(0, SeqCst);
            if kept > 0 {
                keys.release(count.slot, RefCount::NONE.plus_open(kept), Ticks::ZERO);
            }
            keepers &= keepers - 1;
        }
    }
}
