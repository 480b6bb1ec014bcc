//! In a cluster, what each key has done on this node. Workers write it, and the control side reads it.
//!
//! A key is only tracked once it uses more than a node can keep to itself: half of its even share. Until
//! then its word is a second bucket at that slower rate, and after that a count of tokens to be reported.

use std::sync::atomic::Ordering::Relaxed;

use super::{AtomicU32, AtomicU64, MeterIndex, Ticks, Zeroable};

/// The low bits of a bucket's word, and of a cap's marks.
const TRACKED: u64 = 1;
/// Its next use makes it dirty.
const ARMED: u64 = 2;
/// It is in the queue to the control side.
const DIRTY: u64 = 4;
const FLAGS: u64 = TRACKED | ARMED | DIRTY;
const TOKEN: u64 = FLAGS + 1;
const BUSY: u64 = 8;
const STARVED: u64 = 16;

/// Counting every refusal of a flood would have all workers write to one cache line.
const MOST_REFUSALS: u32 = 1 << 16;

#[derive(Zeroable)]
pub(crate) struct KeyUsage {
    words: [AtomicU64; 4],
    refused: [AtomicU32; 3],
    /// The part of the entry's open count that stands for other nodes.
    pub(crate) remote_open: AtomicU32,
}

impl KeyUsage {
    #[inline(always)]
    pub(crate) fn word(&self, meter: MeterIndex) -> &AtomicU64 {
        &self.words[meter.index()]
    }

    /// Starts to count, and gives how far the slower bucket had been spent.
    pub(crate) fn track(&self, meter: MeterIndex, now: Ticks) -> Ticks {
        let word = &self.words[meter.index()];
        let track = |word: u64| Some(if word & TRACKED == 0 { TRACKED } else { word & !(ARMED | DIRTY) });
        let was = word.fetch_update(Relaxed, Relaxed, track).unwrap_or(TRACKED);
        if was & TRACKED == 0 { Ticks(was & !FLAGS).saturating_sub(now) } else { Ticks::ZERO }
    }

    /// Fails if it has done anything that is not yet taken.
    pub(crate) fn untrack(&self, meter: MeterIndex) -> bool {
        self.words[meter.index()].fetch_update(Relaxed, Relaxed, |word| (word & !FLAGS == 0).then_some(0)).is_ok()
    }

    pub(crate) fn empty_slower_bucket(&self, meter: MeterIndex) {
        let empty = |word: u64| (word & TRACKED == 0).then_some(word & FLAGS);
        let _ = self.words[meter.index()].fetch_update(Relaxed, Relaxed, empty);
    }

    pub(crate) fn arm(&self, meter: MeterIndex) {
        self.words[meter.index()].fetch_or(ARMED, Relaxed);
    }

    /// The tokens that a tracked bucket has spent and refused since they were last taken.
    pub(crate) fn tokens(&self, meter: MeterIndex) -> [u64; 2] {
        [self.words[meter.index()].load(Relaxed) / TOKEN, self.refused[meter.index()].load(Relaxed).into()]
    }

    pub(crate) fn take_tokens(&self, meter: MeterIndex) -> [u64; 2] {
        [
            self.words[meter.index()].fetch_and(FLAGS, Relaxed) / TOKEN,
            self.refused[meter.index()].swap(0, Relaxed).into(),
        ]
    }

    /// Whether a tracked cap has been asked for a place, and has had none, since the last call.
    pub(crate) fn take_marks(&self) -> [bool; 2] {
        let word = &self.words[MeterIndex::CAP.index()];
        let marks = if word.load(Relaxed) & !FLAGS == 0 { 0 } else { word.fetch_and(FLAGS, Relaxed) };
        [marks & BUSY != 0, marks & STARVED != 0]
    }

    /// Until the key is tracked, `spent` costs `cost` in the slower bucket, and `over_threshold` is asked with the
    /// time when that is full again. True if the control side must hear of the key.
    #[inline(always)]
    pub(crate) fn add_tokens(
        &self,
        meter: MeterIndex,
        [spent, refused]: [u32; 2],
        cost: Ticks,
        over_threshold: impl FnOnce(Ticks) -> bool,
        now: Ticks,
    ) -> bool {
        if refused > 0 && self.refused[meter.index()].load(Relaxed) < MOST_REFUSALS {
            self.refused[meter.index()].fetch_add(refused, Relaxed);
        }
        let add = |word: u64| match word & TRACKED {
            0 => (word & !FLAGS).max(now.0).saturating_add(cost.0) & !FLAGS | word & FLAGS,
            _ => word + u64::from(spent) * TOKEN,
        };
        let changed = self.words[meter.index()].fetch_update(Relaxed, Relaxed, |word| (spent > 0).then(|| add(word)));
        let word = changed.map_or_else(|word| word, add);
        word & ARMED != 0 || (word & TRACKED == 0 && over_threshold(Ticks(word)))
    }

    /// The cap was asked for a place. True if the control side must hear of the key.
    pub(crate) fn mark_cap(&self, is_refused: bool, over_threshold: impl FnOnce() -> bool) -> bool {
        let (word, marks) = (&self.words[MeterIndex::CAP.index()], if is_refused { BUSY | STARVED } else { BUSY });
        let seen = word.load(Relaxed);
        if seen & TRACKED != 0 && seen & marks != marks {
            word.fetch_or(marks, Relaxed);
        }
        seen & ARMED != 0 || (seen & TRACKED == 0 && over_threshold())
    }

    /// False if it is dirty already.
    pub(crate) fn set_dirty(&self, meter: MeterIndex) -> bool {
        let word = &self.words[meter.index()];
        word.load(Relaxed) & DIRTY == 0 && word.fetch_or(DIRTY, Relaxed) & DIRTY == 0
    }

    pub(crate) fn clear_dirty(&self, meter: MeterIndex) {
        self.words[meter.index()].fetch_and(!DIRTY, Relaxed);
    }
}
