//! The workers' side: they record what they have spent, for the control side to pick up.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_queue::ArrayQueue;
use ratewall_base::{Error, Table, prefetch};

use crate::ids::{LimitIndex, MeterIndex, Slot};
use crate::policy::{CompiledLimit, CompiledPolicy, LimitInfo};
use crate::store::{Changed, Entry, KeyTable, KeyUsage, RefCount};
use crate::ticks::Ticks;

const MOST_DIRTY: usize = 1 << 16;

/// A key that wants tracking, and the limit that it is under. It comes with a pin.
pub(super) struct DirtyKey {
    pub(super) slot: Slot,
    pub(super) meter: MeterIndex,
    pub(super) limit: CompiledLimit,
    pub(super) info: Arc<LimitInfo>,
    pub(super) generation: u8,
}

/// Where a key's state lies.
#[derive(Clone, Copy)]
pub(super) struct KeyState<'a> {
    pub(super) entry: &'a Entry,
    pub(super) usage: &'a KeyUsage,
}

pub(super) struct UsageTable {
    pub(super) keys: Arc<KeyTable>,
    by_slot: Table<KeyUsage>,
    pub(super) dirty: ArrayQueue<DirtyKey>,
    /// Twice the number of nodes. A key is reported once it uses more than its limit divided by this.
    pub(super) report_divisor: AtomicU32,
}

impl UsageTable {
    pub(super) fn state(&self, slot: Slot) -> KeyState<'_> {
        KeyState { entry: self.keys.entry(slot), usage: &self.by_slot[slot.index()] }
    }

    pub(super) fn divisor(&self) -> u64 {
        self.report_divisor.load(Relaxed).into()
    }

    /// Once is enough until the control side has read it. If the queue is full, the next use tries again.
    #[cold]
    fn push_dirty(&self, policy: &CompiledPolicy, index: LimitIndex, slot: Slot, meter: MeterIndex) {
        let KeyState { entry, usage } = self.state(slot);
        if usage.set_dirty(meter) && entry.pin() {
            let (limit, info) = (*policy.limit(index), Arc::clone(policy.info(index)));
            if self.dirty.push(DirtyKey { slot, meter, limit, info, generation: policy.generation }).is_err() {
                usage.clear_dirty(meter);
                self.keys.release(slot, RefCount::PIN, Ticks::ZERO);
            }
        }
    }
}

impl KeyState<'_> {
    pub(super) fn open_here(self) -> u32 {
        self.entry.open().saturating_sub(self.usage.remote_open.load(Relaxed))
    }
}

pub(crate) struct Recorder {
    /// A flow's own entries are neither saved nor shared.
    first_of_flows: Slot,
    pub(super) changed: Changed,
    /// Only in a cluster.
    pub(super) usage: Option<Arc<UsageTable>>,
}

impl Recorder {
    pub(crate) fn new(keys: &Arc<KeyTable>, in_cluster: bool) -> Result<Self, Error> {
        let first_of_flows = keys.first_of_flows();
        let usage = in_cluster.then(|| Table::new(first_of_flows.index())).transpose()?.map(|by_slot| {
            let (keys, dirty) = (Arc::clone(keys), ArrayQueue::new(MOST_DIRTY));
            Arc::new(UsageTable { keys, by_slot, dirty, report_divisor: 2.into() })
        });
        Ok(Self { first_of_flows, changed: Changed::new(first_of_flows.index())?, usage })
    }

    /// What is open on this node.
    pub(crate) fn open_here(&self, keys: &KeyTable, slot: Slot) -> u32 {
        self.usage.as_ref().map_or_else(|| keys.entry(slot).open(), |table| table.state(slot).open_here())
    }

    /// Call it once `limit` has spent from the entry or blocked it, so that a long budget is saved.
    #[inline]
    pub(crate) fn record_change(&self, limit: &CompiledLimit, slot: Slot) {
        if limit.is_long && slot < self.first_of_flows {
            self.changed.mark(slot);
        }
    }

    #[inline(always)]
    pub(crate) fn prefetch_usage(&self, slot: Slot, meter: MeterIndex) {
        if let Some(table) = &self.usage {
            prefetch(table.by_slot[slot.index()].word(meter));
        }
    }

    #[inline(always)]
    fn table_for(&self, limit: &CompiledLimit, slot: Slot) -> Option<&UsageTable> {
        self.usage.as_deref().filter(|_| limit.is_shared() && slot < self.first_of_flows)
    }

    /// `tokens` are those that a meter counted, and those that it refused.
    #[inline(always)]
    pub(crate) fn record_tokens(
        &self,
        policy: &CompiledPolicy,
        index: LimitIndex,
        slot: Slot,
        tokens: [u32; 2],
        now: Ticks,
    ) {
        let (limit, [spent, refused]) = (policy.limit(index), tokens);
        let Some(table) = self.table_for(limit, slot) else { return };
        let (gcra, meter) = (limit.gcra(), limit.meter_index());
        let cost = Ticks(gcra.cost(spent).0.saturating_mul(table.divisor()));
        let over_threshold = |full_at| refused > 0 || limit.is_slow() || full_at > now + gcra.capacity;
        if table.by_slot[slot.index()].add_tokens(meter, tokens, cost, over_threshold, now) {
            table.push_dirty(policy, index, slot, meter);
        }
    }

    /// A cap was asked for a place.
    #[inline(never)]
    pub(crate) fn record_open(&self, policy: &CompiledPolicy, index: LimitIndex, slot: Slot, is_refused: bool) {
        let limit = policy.limit(index);
        let Some((table, cap)) = self.table_for(limit, slot).zip(limit.cap) else { return };
        let KeyState { entry, usage } = table.state(slot);
        if usage.mark_cap(is_refused, || u64::from(entry.open()) * table.divisor() >= cap.into()) {
            table.push_dirty(policy, index, slot, MeterIndex::CAP);
        }
    }
}
