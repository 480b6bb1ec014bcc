//! The table of meter state that all workers share. It has a fixed size, and nobody waits in it.
//!
//! Keys hang in hash chains. A chain's head carries a version that every change bumps, and new keys
//! go in at the head by compare-and-swap, so two workers can never both add the same key.

mod changed;
mod entry;
mod id;
mod pool;
mod queued;
mod tabs;

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, fence};

use changed::Changed;
use entry::{ALIVE, DOOMED};
pub(crate) use entry::{Entry, OPEN, PIN, Uses};
pub(crate) use id::KeyId;
use pool::{Pool, with_slot};
use queued::Queued;
use ratewall_shared::budgets::BudgetKey;
use ratewall_shared::policy::MAX_NAMED_LIMITS;

pub(crate) use tabs::{CAP, Lane, Notice, Tab, Tabs};

use crate::compile::Bound;
use crate::meter::Ticks;
use crate::{Error, Seed, Table, prefetch};

pub(crate) type Slot = u32;
pub(crate) const NO_SLOT: Slot = 0;

/// A chain's head is its first slot, then this flag, then a version. A sweeper that finds the flag
/// taken moves on to another key.
const UNLINKING: u64 = 1 << 32;
const VERSION: u64 = 1 << 33;

/// Room for the limits without a key: four to a service, in an old policy and a new one.
const FIRST_KEYED: Slot = (2 * 4 * MAX_NAMED_LIMITS + 64) as Slot;

/// How many keys a full table looks at, in search of one that it can forget without loss.
const EVICTION_SCAN: usize = 32;

/// Entries that are found through their owner instead of by key. They go with their last user.
#[derive(Clone, Copy)]
pub(crate) enum Owner {
    Limit,
    Flow,
}

pub(crate) struct KeyTable {
    heads: Table<AtomicU64>,
    entries: Table<Entry>,
    pub(crate) queued: Queued,
    changed: Changed,
    /// Only in a cluster.
    pub(crate) tabs: Option<Tabs>,
    first_of_flows: Slot,
    pub(crate) seed: Seed,
    of_limits: Pool,
    keyed: Pool,
    of_flows: Pool,
    sweep_position: AtomicU64,
}

impl KeyTable {
    pub(crate) fn new(max_keys: usize, max_flows: usize) -> Result<Self, Error> {
        let first_of_flows = FIRST_KEYED + max_keys as Slot;
        let end = first_of_flows.saturating_add(2 * max_flows as Slot);
        Ok(Self {
            heads: Table::new(max_keys.max(1))?,
            entries: Table::new(end as usize)?,
            queued: Queued::new()?,
            changed: Changed::new(first_of_flows as usize)?,
            tabs: None,
            first_of_flows,
            seed: Seed::random()?,
            of_limits: Pool::new(1..FIRST_KEYED),
            keyed: Pool::new(FIRST_KEYED..first_of_flows),
            of_flows: Pool::new(first_of_flows..end),
            sweep_position: 0.into(),
        })
    }

    pub(crate) fn keep_tabs(&mut self) -> Result<(), Error> {
        self.tabs = Some(Tabs::new(self.first_of_flows as usize)?);
        Ok(())
    }

    #[inline]
    pub(crate) fn entry(&self, slot: Slot) -> &Entry {
        &self.entries[slot as usize]
    }

    pub(crate) fn len(&self) -> usize {
        self.keyed.used() as usize
    }

    pub(crate) fn capacity(&self) -> usize {
        (self.first_of_flows - FIRST_KEYED) as usize
    }

    #[inline]
    fn head(&self, id: KeyId) -> &AtomicU64 {
        let hash = self.seed.mix(id.low, u64::from(id.high));
        &self.heads[(((hash >> 32) * self.heads.len() as u64) >> 32) as usize]
    }

    #[inline]
    pub(crate) fn prefetch_head(&self, id: KeyId) {
        prefetch(self.head(id));
    }

    #[inline]
    pub(crate) fn prefetch_chain(&self, id: KeyId) {
        self.entry(self.head(id).load(Relaxed) as Slot).prefetch();
    }

    /// Finds or adds a key, and pins it. `None` if the table is full of keys that still matter.
    pub(crate) fn pin(&self, id: KeyId, now: Ticks) -> Option<Slot> {
        let head = self.head(id);
        loop {
            let seen = match self.search(head, id) {
                Ok(slot) => return Some(slot),
                Err(seen) => seen,
            };
            let slot = self.keyed.take(&self.entries).or_else(|| {
                self.sweep(EVICTION_SCAN, now);
                self.keyed.take(&self.entries)
            })?;
            let entry = self.entry(slot);
            entry.revive(id);
            entry.next.store(seen as Slot, Relaxed);
            if head.compare_exchange(seen, with_slot(seen, slot), AcqRel, Relaxed).is_ok() {
                return Some(slot);
            }
            entry.uses.fetch_sub(ALIVE + PIN, AcqRel);
            self.keyed.give_back(&self.entries, slot);
        }
    }

    /// Reads a key's entry without writing to any shared cache line. `None` if it is absent or its chain is changing.
    #[inline(always)]
    pub(crate) fn peek<T>(&self, id: KeyId, read: impl FnOnce(&Entry) -> T) -> Option<(Slot, T)> {
        let head = self.head(id);
        let seen = head.load(Acquire);
        let mut slot = seen as Slot;
        while slot != NO_SLOT {
            let entry = self.entry(slot);
            if entry.id() == id {
                let value = read(entry);
                fence(Acquire);
                return (head.load(Relaxed) == seen).then_some((slot, value));
            }
            slot = entry.next.load(Acquire);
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
        // A new key writes its name before it spends anything.
        fence(Acquire);
        (entry.id() == id).then_some(value)
    }

    /// The key's slot, pinned; or else the head of a chain that lacks it.
    #[inline]
    fn search(&self, head: &AtomicU64, id: KeyId) -> Result<Slot, u64> {
        'chain: loop {
            let seen = head.load(Acquire);
            let mut slot = seen as Slot;
            while slot != NO_SLOT {
                let entry = self.entry(slot);
                let pinned = entry.id() == id && entry.pin();
                let next = entry.next.load(Acquire);
                // An entry is reused only after its chain's version has moved on.
                if head.load(Acquire) != seen {
                    if pinned {
                        entry.uses.fetch_sub(PIN, AcqRel);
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
        let slot = self.pool(owner).take(&self.entries)?;
        self.entry(slot).revive(id);
        Some(slot)
    }

    fn pool(&self, owner: Owner) -> &Pool {
        match owner {
            Owner::Limit => &self.of_limits,
            Owner::Flow => &self.of_flows,
        }
    }

    #[inline]
    pub(crate) fn release(&self, slot: Slot, uses: Uses, now: Ticks) {
        let entry = self.entry(slot);
        if (FIRST_KEYED..self.first_of_flows).contains(&slot) {
            entry.touch(now);
            entry.uses.fetch_sub(uses, AcqRel);
        } else if entry.uses.fetch_sub(uses, AcqRel) == ALIVE + uses {
            entry.uses.store(0, Release);
            self.pool(if slot < FIRST_KEYED { Owner::Limit } else { Owner::Flow }).give_back(&self.entries, slot);
        }
    }

    /// Visits each key that must be remembered beyond `beyond`. Workers may run meanwhile: a key is pinned for its visit,
    /// and one that comes or goes during the walk may be missed or seen twice.
    pub(crate) fn walk(&self, beyond: Ticks, mut visit: impl FnMut(KeyId, &Entry)) {
        for entry in &self.entries[FIRST_KEYED as usize..self.keyed.untouched() as usize] {
            if entry.idle_since() > beyond && entry.pin() {
                visit(entry.id(), entry);
                entry.uses.fetch_sub(PIN, AcqRel);
            }
        }
    }

    /// Call it once `bound` has spent from the entry or blocked it, so that a long budget is saved.
    #[inline]
    pub(crate) fn note_change(&self, bound: &Bound, slot: Slot) {
        if bound.is_long && slot < self.first_of_flows {
            self.changed.mark(slot);
        }
    }

    /// Visits what has been noted since the last call, with its limit's space and its key.
    pub(crate) fn walk_changed(&self, mut visit: impl FnMut(u32, BudgetKey, &Entry)) {
        for slot in self.changed.take() {
            let entry = self.entry(slot);
            if slot < FIRST_KEYED {
                // Only the control thread gives these out, so it needs no pin.
                visit(entry.id().high, BudgetKey::All, entry);
            } else if entry.pin() {
                let (space, key) = entry.id().split();
                visit(space, key, entry);
                entry.uses.fetch_sub(PIN, AcqRel);
            }
        }
    }

    /// How many slots one round of sweeping has to visit.
    pub(crate) fn sweep_length(&self) -> usize {
        (self.keyed.untouched() - FIRST_KEYED) as usize
    }

    /// Visits the next `count` slots, and frees the keys that have been idle since `idle_by`.
    pub(crate) fn sweep(&self, count: usize, idle_by: Ticks) {
        let length = self.sweep_length();
        if length == 0 {
            return;
        }
        let start = (self.sweep_position.fetch_add(count as u64, Relaxed) % length as u64) as usize;
        for offset in (start..length).chain(0..start).take(count) {
            let slot = FIRST_KEYED + offset as Slot;
            let entry = self.entry(slot);
            if entry.uses.load(Relaxed) & !DOOMED == ALIVE && entry.idle_since() <= idle_by {
                self.forget(slot, idle_by);
            }
        }
    }

    fn forget(&self, slot: Slot, idle_by: Ticks) {
        let entry = self.entry(slot);
        let id = entry.id();
        let head = self.head(id);
        if head.fetch_or(UNLINKING, AcqRel) & UNLINKING != 0 {
            return;
        }
        let doom = |uses: Uses| (uses & !DOOMED == ALIVE).then_some(ALIVE | DOOMED);
        let dead = entry.uses.fetch_update(AcqRel, Acquire, doom).is_ok()
            && entry.id() == id
            && entry.idle_since() <= idle_by
            && entry.uses.compare_exchange(ALIVE | DOOMED, 0, AcqRel, Relaxed).is_ok();
        if !dead {
            head.fetch_and(!UNLINKING, AcqRel);
            return;
        }
        let next = entry.next.load(Relaxed);
        let pop = |seen: u64| (seen as Slot == slot).then(|| with_slot(seen, next) & !UNLINKING);
        if let Err(seen) = head.fetch_update(AcqRel, Acquire, pop) {
            // Others only add at the head, so the rest of the chain holds still.
            let mut before = self.entry(seen as Slot);
            while before.next.load(Relaxed) != slot {
                before = self.entry(before.next.load(Relaxed));
            }
            before.next.store(next, Release);
            head.fetch_add(VERSION - UNLINKING, AcqRel);
        }
        self.keyed.give_back(&self.entries, slot);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicU32;

    use super::*;

    fn id(number: u64) -> KeyId {
        KeyId { low: number, high: 0 }
    }

    #[test]
    fn a_key_takes_64_bytes() {
        assert_eq!(size_of::<Entry>() + size_of::<AtomicU64>(), 64);
    }

    #[test]
    fn a_full_table_forgets_only_keys_that_have_refilled() {
        let table = KeyTable::new(2, 0).unwrap();
        let (limited, idle) = (table.pin(id(1), 0).unwrap(), table.pin(id(2), 0).unwrap());
        table.entry(limited).cells[1].store(100, Relaxed);
        assert_eq!(table.pin(id(3), 10), None);
        table.release(limited, PIN, 10);
        table.release(idle, PIN, 10);
        assert_eq!(table.pin(id(3), 20), Some(idle));
        assert_eq!(table.pin(id(4), 20), None);
        assert_eq!(table.pin(id(1), 20), Some(limited));
    }

    /// If a key ever had two entries, or a pinned one were freed, two threads would be inside at once.
    #[test]
    fn racing_threads_agree_on_each_key() {
        let table = KeyTable::new(6, 0).unwrap();
        let inside: [AtomicU32; 12] = Default::default();
        let entered = AtomicU32::new(0);
        std::thread::scope(|scope| {
            for thread in 0..4 {
                let (table, inside, entered) = (&table, &inside, &entered);
                scope.spawn(move || {
                    for round in 0..200_000 {
                        let key = table.seed.mix(thread, round) % 12;
                        let Some(slot) = table.pin(id(key), 0) else { continue };
                        if table.entry(slot).open_under(1) {
                            assert_eq!(inside[key as usize].fetch_add(1, AcqRel), 0);
                            table.sweep(2, 0);
                            assert_eq!(table.entry(slot).id(), id(key));
                            inside[key as usize].fetch_sub(1, AcqRel);
                            entered.fetch_add(1, Relaxed);
                            table.release(slot, OPEN, 0);
                        }
                        table.release(slot, PIN, 0);
                    }
                });
            }
        });
        assert!(entered.into_inner() > 100_000);
        table.sweep(6, 0);
        assert_eq!(table.len(), 0);
    }
}
