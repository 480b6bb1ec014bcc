//! The table of entries.
//!
//! Keys hang in hash chains. A chain's head carries a version that every change bumps, and new keys
//! go in at the head by compare-and-swap, so two workers can never both add the same key.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

use super::entry::{Entry, RefCount};
use super::freelist::{Apart, FreeList, VERSION, first, with_slot};
use super::{AtomicU64, Error, FIRST_KEYED, KeyId, MeterIndex, Seed, Slot, Table, Ticks, fence, prefetch};

/// A chain's head is its first slot, then this flag, then a version. A sweeper that finds the flag
/// taken moves on to another key.
const UNLINKING: u64 = 1 << 32;

/// How many keys a full table looks at, in search of one that it can forget without loss.
const EVICTION_SCAN: usize = 32;

/// Entries that are found through their owner instead of by key. They go with their last user.
#[derive(Clone, Copy)]
pub(crate) enum Owner {
    Limit,
    Flow,
}

/// A key and its chain. Many are best taken through each step together, so that their cache misses overlap.
#[derive(Clone, Copy)]
pub(crate) struct KeyLookup {
    pub(crate) id: KeyId,
    chain: u32,
}

pub(crate) struct KeyTable {
    heads: Table<AtomicU64>,
    entries: Table<Entry>,
    first_of_flows: Slot,
    pub(crate) seed: Seed,
    of_limits: FreeList,
    keyed: FreeList,
    of_flows: FreeList,
    sweep_position: Apart<AtomicU64>,
}

impl KeyTable {
    pub(crate) fn new(max_keys: usize, max_flows: usize) -> Result<Self, Error> {
        let first_of_flows = Slot(FIRST_KEYED.0 + max_keys as u32);
        let end = Self::end(max_keys, max_flows);
        Ok(Self {
            heads: Table::new(max_keys.max(1))?,
            entries: Table::new(end.index())?,
            first_of_flows,
            seed: Seed::random()?,
            of_limits: FreeList::new(Slot(1)..FIRST_KEYED),
            keyed: FreeList::new(FIRST_KEYED..first_of_flows),
            of_flows: FreeList::new(first_of_flows..end),
            sweep_position: Apart(0.into()),
        })
    }

    #[inline]
    pub(crate) fn entry(&self, slot: Slot) -> &Entry {
        &self.entries[slot.index()]
    }

    /// After the last slot of a table of these sizes.
    pub(crate) fn end(max_keys: usize, max_flows: usize) -> Slot {
        Slot((FIRST_KEYED.0 + max_keys as u32).saturating_add(2 * max_flows as u32))
    }

    /// By slot.
    #[inline(always)]
    pub(crate) fn entries(&self) -> &[Entry] {
        &self.entries
    }

    #[inline(always)]
    pub(crate) fn prefetch_bucket(&self, slot: Slot, meter: MeterIndex) {
        self.prefetch_word(slot, Entry::CELLS + meter.index() * size_of::<Ticks>());
    }

    /// Fetches the words of an entry that a meter reads. They may lie across two cache lines.
    #[inline(always)]
    pub(crate) fn prefetch_meter(&self, slot: Slot) {
        self.prefetch_word(slot, Entry::CELLS);
        self.prefetch_word(slot, size_of::<Entry>() - 1);
    }

    #[inline(always)]
    fn prefetch_word(&self, slot: Slot, offset: usize) {
        prefetch(self.entries.as_ptr().wrapping_add(slot.index()).wrapping_byte_add(offset));
    }

    pub(crate) fn len(&self) -> usize {
        self.keyed.used() as usize
    }

    pub(crate) fn capacity(&self) -> usize {
        self.first_of_flows.index() - FIRST_KEYED.index()
    }

    /// Whether less than one in `parts` of the keys is free.
    #[inline]
    pub(crate) fn has_left_under(&self, parts: usize) -> bool {
        self.keyed.roughly_used() as usize > self.capacity() - self.capacity() / parts
    }

    /// The entries below it are those of limits and keys, which outlive any flow.
    pub(crate) fn first_of_flows(&self) -> Slot {
        self.first_of_flows
    }

    #[inline]
    pub(crate) fn is_keyed(&self, slot: Slot) -> bool {
        (FIRST_KEYED..self.first_of_flows).contains(&slot)
    }

    #[inline(always)]
    fn chain(&self, id: KeyId) -> u32 {
        let hash = self.seed.mix(id.low, u64::from(id.high));
        (((hash >> 32) * self.heads.len() as u64) >> 32) as u32
    }

    #[inline]
    fn head(&self, id: KeyId) -> &AtomicU64 {
        &self.heads[self.chain(id) as usize]
    }

    #[inline]
    pub(crate) fn prefetch_head(&self, id: KeyId) {
        prefetch(self.head(id));
    }

    #[inline]
    pub(crate) fn prefetch_chain(&self, id: KeyId) {
        self.entry(first(self.head(id).load(Relaxed))).prefetch();
    }

    /// Prefetches the chain's head.
    #[inline(always)]
    pub(crate) fn start_lookup(&self, id: KeyId) -> KeyLookup {
        let chain = self.chain(id);
        prefetch(&self.heads[chain as usize]);
        KeyLookup { id, chain }
    }

    #[inline(always)]
    pub(crate) fn prefetch_first(&self, lookup: &KeyLookup) {
        self.entry(first(self.heads[lookup.chain as usize].load(Relaxed))).prefetch();
    }

    /// Pins the key if it is the first of its chain, as most are. If not, prefetches the second.
    #[inline(always)]
    pub(crate) fn pin_if_first(&self, lookup: &KeyLookup) -> Option<Slot> {
        let head = &self.heads[lookup.chain as usize];
        let seen = head.load(Acquire);
        let (slot, entry) = (first(seen), self.entry(first(seen)));
        if entry.id() != lookup.id || !entry.pin() {
            self.entries.get(entry.next().index()).into_iter().for_each(Entry::prefetch);
            return None;
        }
        // As in `search`.
        if head.load(Acquire) != seen {
            entry.release(RefCount::PIN);
            return None;
        }
        Some(slot)
    }

    /// Finds or adds a key, and pins it. `None` if the table is full of keys that still matter.
    pub(crate) fn pin(&self, id: KeyId, now: Ticks) -> Option<Slot> {
        let head = self.head(id);
        loop {
            let seen = match self.search(head, id) {
                Ok(slot) => return Some(slot),
                Err(seen) => seen,
            };
            let slot = self.keyed.take_sparingly(&self.entries).or_else(|| {
                self.sweep(EVICTION_SCAN, now);
                self.keyed.take(&self.entries)
            })?;
            let entry = self.entry(slot);
            entry.init(id);
            entry.set_next(first(seen));
            if head.compare_exchange(seen, with_slot(seen, slot), AcqRel, Relaxed).is_ok() {
                return Some(slot);
            }
            entry.undo_init();
            self.keyed.give_back(&self.entries, slot);
        }
    }

    /// Reads a key's entry without writing to any shared cache line. `None` if it is absent or its chain is changing.
    #[inline(always)]
    pub(crate) fn peek<T>(&self, id: KeyId, read: impl FnOnce(&Entry) -> T) -> Option<(Slot, T)> {
        let head = self.head(id);
        let seen = head.load(Acquire);
        let mut slot = first(seen);
        while slot != Slot::NONE {
            let entry = self.entry(slot);
            if entry.id() == id {
                let value = read(entry);
                // Pairs with `Entry::init`: if that has reused the entry, the chain is seen to have changed.
                fence(Acquire);
                return (head.load(Relaxed) == seen).then_some((slot, value));
            }
            slot = entry.next();
            if head.load(Acquire) != seen {
                break;
            }
        }
        None
    }

    /// As `peek`, where the key was last found. An entry that has been freed reads as unused.
    #[inline(always)]
    pub(crate) fn peek_at<T>(&self, slot: Slot, id: KeyId, read: impl FnOnce(&Entry) -> T) -> Option<T> {
        let entry = self.entry(slot);
        let value = read(entry);
        // Pairs with `Entry::init`: whoever sees what a new key has spent sees its name too.
        fence(Acquire);
        (entry.id() == id).then_some(value)
    }

    /// The key's slot, pinned; or else the head of a chain that lacks it.
    #[inline]
    fn search(&self, head: &AtomicU64, id: KeyId) -> Result<Slot, u64> {
        'chain: loop {
            let seen = head.load(Acquire);
            let mut slot = first(seen);
            while slot != Slot::NONE {
                let entry = self.entry(slot);
                let pinned = entry.id() == id && entry.pin();
                let next = entry.next();
                // An entry is reused only after its chain's version has moved on.
                if head.load(Acquire) != seen {
                    if pinned {
                        entry.release(RefCount::PIN);
                    }
                    continue 'chain;
                }
                if pinned {
                    return Ok(slot);
                }
                slot = next;
            }
            return Err(seen);
        }
    }

    /// A new entry outside the chains, with one pin.
    pub(crate) fn add_owned(&self, owner: Owner, id: KeyId) -> Option<Slot> {
        let slot = self.free_list(owner).take(&self.entries)?;
        self.entry(slot).init(id);
        Some(slot)
    }

    fn free_list(&self, owner: Owner) -> &FreeList {
        match owner {
            Owner::Limit => &self.of_limits,
            Owner::Flow => &self.of_flows,
        }
    }

    #[inline(always)]
    pub(crate) fn release(&self, slot: Slot, refs: RefCount, now: Ticks) {
        let entry = self.entry(slot);
        if self.is_keyed(slot) {
            entry.touch(now);
            entry.release(refs);
        } else if entry.release(refs) {
            self.free_owned(slot);
        }
    }

    #[inline(never)]
    fn free_owned(&self, slot: Slot) {
        if self.entry(slot).free_if_unused() {
            self.free_list(if slot < FIRST_KEYED { Owner::Limit } else { Owner::Flow }).give_back(&self.entries, slot);
        }
    }

    /// Pins a key's entry for a visit, which does not count as a use. Does nothing if the entry is free.
    pub(crate) fn visit(&self, slot: Slot, visit: impl FnOnce(&Entry)) {
        let entry = self.entry(slot);
        if entry.pin() {
            visit(entry);
            entry.release(RefCount::PIN);
        }
    }

    /// Visits each key that must be remembered beyond `beyond`. Workers may run meanwhile: a key that comes or goes
    /// during the walk may be missed or seen twice.
    pub(crate) fn walk(&self, beyond: Ticks, mut visit: impl FnMut(&Entry)) {
        let slots = (FIRST_KEYED.0..self.keyed.untouched().0).map(Slot);
        slots.filter(|&slot| self.entry(slot).idle_since() > beyond).for_each(|slot| self.visit(slot, &mut visit));
    }

    /// How many slots one round of sweeping has to visit.
    pub(crate) fn sweep_length(&self) -> usize {
        self.keyed.untouched().index() - FIRST_KEYED.index()
    }

    /// Visits the next `count` slots, and frees the keys that have been idle since `idle_by`.
    pub(crate) fn sweep(&self, count: usize, idle_by: Ticks) {
        let length = self.sweep_length();
        if length == 0 {
            return;
        }
        let start = (self.sweep_position.0.fetch_add(count as u64, Relaxed) % length as u64) as usize;
        for offset in (start..length).chain(0..start).take(count) {
            let slot = Slot(FIRST_KEYED.0 + offset as u32);
            let entry = self.entry(slot);
            if entry.is_unused() && entry.idle_since() <= idle_by {
                self.evict(slot, idle_by);
            }
        }
    }

    fn evict(&self, slot: Slot, idle_by: Ticks) {
        let entry = self.entry(slot);
        let id = entry.id();
        let head = self.head(id);
        if head.fetch_or(UNLINKING, AcqRel) & UNLINKING != 0 {
            return;
        }
        if !entry.evict(id, idle_by) {
            head.fetch_and(!UNLINKING, AcqRel);
            return;
        }
        let next = entry.next();
        let pop = |seen: u64| (first(seen) == slot).then(|| with_slot(seen, next) & !UNLINKING);
        if let Err(seen) = head.fetch_update(AcqRel, Acquire, pop) {
            // Others only add at the head, so the rest of the chain holds still.
            let mut before = self.entry(first(seen));
            while before.next() != slot {
                before = self.entry(before.next());
            }
            before.set_next(next);
            head.fetch_add(VERSION - UNLINKING, AcqRel);
        }
        self.keyed.give_back(&self.entries, slot);
    }
}
