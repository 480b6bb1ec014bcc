//! In a cluster, what each key has done on this node. Workers write it, and the ledger reads it.
//!
//! A key is only followed once it uses more than a node can keep to itself: half of its even share. Until
//! then its word is a second bucket at that slower rate, and after that a count of tokens to be reported.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use bytemuck::Zeroable;
use crossbeam_queue::ArrayQueue;

use super::{KeyTable, PIN, Slot};
use crate::compile::{Bound, BoundId, Compiled};
use crate::meter::Ticks;
use crate::{Error, LimitInfo, Table};

/// The low bits of a bucket's word, and of a cap's marks.
const FOLLOWED: u64 = 1;
/// Its next use is to be noticed.
const ARMED: u64 = 2;
/// A notice is on its way.
const NOTICED: u64 = 4;
const FLAGS: u64 = FOLLOWED | ARMED | NOTICED;
const TOKEN: u64 = FLAGS + 1;
const BUSY: u64 = 8;
const STARVED: u64 = 16;

/// Counting every refusal of a flood would have all workers write to one cache line.
const MOST_REFUSALS: u32 = 1 << 16;
const NOTICES: usize = 1 << 16;

/// An entry's three buckets, and then its cap.
pub(crate) type Lane = u8;
pub(crate) const CAP: Lane = 3;

#[derive(Zeroable)]
pub(crate) struct Tab {
    words: [AtomicU64; 4],
    refused: [AtomicU32; 3],
    /// The part of the entry's open count that stands for other nodes.
    pub(crate) phantoms: AtomicU32,
}

/// A key that wants following, and the limit that it is under. It comes with a pin.
pub(crate) struct Notice {
    pub(crate) slot: Slot,
    pub(crate) lane: Lane,
    pub(crate) bound: Bound,
    pub(crate) limit: Arc<LimitInfo>,
    pub(crate) generation: u8,
}

pub(crate) struct Tabs {
    tabs: Table<Tab>,
    pub(crate) notices: ArrayQueue<Notice>,
    /// Twice the number of nodes.
    pub(crate) quiet: AtomicU32,
}

impl Tabs {
    pub(super) fn new(slots: usize) -> Result<Self, Error> {
        Ok(Self { tabs: Table::new(slots)?, notices: ArrayQueue::new(NOTICES), quiet: 2.into() })
    }

    pub(crate) fn of(&self, slot: Slot) -> &Tab {
        &self.tabs[slot as usize]
    }
}

impl Tab {
    /// Starts to count, and gives how far the slower bucket had been spent.
    pub(crate) fn follow(&self, lane: Lane, now: Ticks) -> Ticks {
        let word = &self.words[usize::from(lane)];
        let follow = |word: u64| Some(if word & FOLLOWED == 0 { FOLLOWED } else { word & !(ARMED | NOTICED) });
        let was = word.fetch_update(Relaxed, Relaxed, follow).unwrap_or(FOLLOWED);
        if was & FOLLOWED == 0 { (was & !FLAGS).saturating_sub(now) } else { 0 }
    }

    /// Fails if it has done anything that is not yet taken.
    pub(crate) fn unfollow(&self, lane: Lane) -> bool {
        self.words[usize::from(lane)].fetch_update(Relaxed, Relaxed, |word| (word & !FLAGS == 0).then_some(0)).is_ok()
    }

    pub(crate) fn empty_slower_bucket(&self, lane: Lane) {
        let empty = |word: u64| (word & FOLLOWED == 0).then_some(word & FLAGS);
        let _ = self.words[usize::from(lane)].fetch_update(Relaxed, Relaxed, empty);
    }

    pub(crate) fn arm(&self, lane: Lane) {
        self.words[usize::from(lane)].fetch_or(ARMED, Relaxed);
    }

    /// The tokens that a followed bucket has spent and refused since they were last taken.
    pub(crate) fn usage(&self, lane: Lane) -> [u64; 2] {
        let lane = usize::from(lane);
        [self.words[lane].load(Relaxed) / TOKEN, self.refused[lane].load(Relaxed).into()]
    }

    pub(crate) fn take_usage(&self, lane: Lane) -> [u64; 2] {
        let lane = usize::from(lane);
        [self.words[lane].fetch_and(FLAGS, Relaxed) / TOKEN, self.refused[lane].swap(0, Relaxed).into()]
    }

    /// Whether a followed cap has been asked for a place, and has had none, since the last call.
    pub(crate) fn take_marks(&self) -> [bool; 2] {
        let word = &self.words[usize::from(CAP)];
        let marks = if word.load(Relaxed) & !FLAGS == 0 { 0 } else { word.fetch_and(FLAGS, Relaxed) };
        [marks & BUSY != 0, marks & STARVED != 0]
    }
}

impl KeyTable {
    /// What is open on this node.
    pub(crate) fn open_here(&self, slot: Slot) -> u32 {
        let phantoms = self.tabs.as_ref().map_or(0, |tabs| tabs.of(slot).phantoms.load(Relaxed));
        self.entry(slot).open().saturating_sub(phantoms)
    }

    fn tabs_for(&self, bound: &Bound, slot: Slot) -> Option<&Tabs> {
        self.tabs.as_ref().filter(|_| bound.is_shared && slot < self.first_of_flows)
    }

    /// Notes tokens that were spent from a bucket or counted in an average, and tokens that were refused.
    #[inline(never)]
    pub(crate) fn note_tokens(
        &self,
        policy: &Compiled,
        id: BoundId,
        slot: Slot,
        [spent, refused]: [u32; 2],
        now: Ticks,
    ) {
        let bound = policy.bound(id);
        let Some(tabs) = self.tabs_for(bound, slot) else { return };
        let (tab, lane) = (tabs.of(slot), usize::from(bound.cell));
        if refused > 0 && tab.refused[lane].load(Relaxed) < MOST_REFUSALS {
            tab.refused[lane].fetch_add(refused, Relaxed);
        }
        let (meter, quiet) = (bound.pace(), u64::from(tabs.quiet.load(Relaxed)));
        let add = |word: u64| match word & FOLLOWED {
            0 => {
                (word & !FLAGS).max(now).saturating_add(meter.cost(spent).saturating_mul(quiet)) & !FLAGS | word & FLAGS
            }
            _ => word + u64::from(spent) * TOKEN,
        };
        let changed = tab.words[lane].fetch_update(Relaxed, Relaxed, |word| (spent > 0).then(|| add(word)));
        let word = changed.map_or_else(|word| word, add);
        let is_loud = || refused > 0 || bound.is_slow() || word > now + meter.capacity;
        if word & ARMED != 0 || (word & FOLLOWED == 0 && is_loud()) {
            self.notice(tabs, policy, id, slot, bound.cell);
        }
    }

    /// Notes that a cap was asked for a place.
    #[inline(never)]
    pub(crate) fn note_place(&self, policy: &Compiled, id: BoundId, slot: Slot, is_refused: bool) {
        let bound = policy.bound(id);
        let Some((tabs, cap)) = self.tabs_for(bound, slot).zip(bound.cap) else { return };
        let (word, marks) = (&tabs.of(slot).words[usize::from(CAP)], if is_refused { BUSY | STARVED } else { BUSY });
        let seen = word.load(Relaxed);
        if seen & FOLLOWED != 0 && seen & marks != marks {
            word.fetch_or(marks, Relaxed);
        }
        let is_loud = || u64::from(self.entry(slot).open()) * u64::from(tabs.quiet.load(Relaxed)) >= cap.into();
        if seen & ARMED != 0 || (seen & FOLLOWED == 0 && is_loud()) {
            self.notice(tabs, policy, id, slot, CAP);
        }
    }

    /// One notice is enough until the ledger has read it. If the queue is full, the next use tries again.
    #[cold]
    fn notice(&self, tabs: &Tabs, policy: &Compiled, id: BoundId, slot: Slot, lane: Lane) {
        let word = &tabs.of(slot).words[usize::from(lane)];
        if word.load(Relaxed) & NOTICED == 0 && word.fetch_or(NOTICED, Relaxed) & NOTICED == 0 && self.entry(slot).pin()
        {
            let (bound, limit) = (*policy.bound(id), Arc::clone(policy.limit(id)));
            let notice = Notice { slot, lane, bound, limit, generation: policy.generation };
            if tabs.notices.push(notice).is_err() {
                word.fetch_and(!NOTICED, Relaxed);
                self.release(slot, PIN, 0);
            }
        }
    }
}
