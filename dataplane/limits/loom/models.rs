//! The key table's own source under loom, which tries interleavings, and the stale reads that the orderings allow.
#![cfg(test)]
#![allow(dead_code)]

#[path = "../src/store/entry.rs"]
mod entry;
#[path = "../src/store/freelist.rs"]
mod freelist;
#[path = "../src/store/table.rs"]
mod table;

// In place of what `store.rs` gives those three.
use std::convert::Infallible as Error;
use std::default::Default as Zeroable;
use std::hint::black_box as prefetch;
use std::sync::Arc;

use entry::{Entry, RefCount};
use loom::sync::atomic::{AtomicU32, AtomicU64, fence};
use table::{KeyTable, Owner};

const FIRST_KEYED: Slot = Slot(2);
const LANES: usize = 2;

loom::thread_local! {
    static LANE: std::cell::Cell<usize> = 0.into();
}

fn lane() -> usize {
    LANE.with(std::cell::Cell::get)
}

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
struct Slot(u32);
type MeterIndex = Slot;

impl Slot {
    const NONE: Self = Self(0);

    fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Ticks(u64);

#[derive(Clone, Copy, PartialEq)]
struct KeyId {
    low: u64,
    high: u32,
}

/// Puts all keys in one chain.
struct Seed;

impl Seed {
    fn random() -> Result<Self, Error> {
        Ok(Self)
    }

    fn mix(&self, _: u64, _: u64) -> u64 {
        0
    }
}

struct Table<T>(Vec<T>);

impl<T: Default> Table<T> {
    fn new(len: usize) -> Result<Self, Error> {
        Ok(Self((0..len).map(|_| T::default()).collect()))
    }
}

impl<T> std::ops::Deref for Table<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

const A: KeyId = KeyId { low: 1, high: 0 };
const B: KeyId = KeyId { low: 2, high: 0 };
const BUCKET: MeterIndex = Slot(0);
const REFILLED: Ticks = Ticks(5);
const NOW: Ticks = Ticks(10);
const IN_DEBT: Ticks = Ticks(100);

/// Runs `one` and `other` side by side on a table with room for `keys`, between `before` and `after`.
fn race<T: 'static>(
    keys: usize,
    before: fn(&KeyTable),
    [one, other]: [fn(&KeyTable) -> T; 2],
    after: fn(&KeyTable, [T; 2]),
) {
    let mut model = loom::model::Builder::new();
    // Each more costs four times as much.
    model.preemption_bound = model.preemption_bound.or(Some(2));
    model.check(move || {
        let table = Arc::new(KeyTable::new(keys, 0).unwrap());
        before(&table);
        let threads = [(0, one), (1, other)].map(|(lane, run)| {
            let table = Arc::clone(&table);
            loom::thread::spawn(move || {
                LANE.with(|own| own.set(lane));
                run(&table)
            })
        });
        after(&table, threads.map(|thread| thread.join().unwrap()));
    });
}

/// Leaves `id` unpinned, with its bucket full at `full_at`. False if there was no room.
fn spend(table: &KeyTable, id: KeyId, full_at: Ticks) -> bool {
    let Some(slot) = table.pin(id, NOW) else { return false };
    table.entry(slot).bucket(BUCKET).raise_to(full_at);
    table.release(slot, RefCount::PIN, Ticks(0));
    true
}

fn full_at(entry: &Entry) -> Ticks {
    entry.bucket(BUCKET).get()
}

fn add_idle_a(table: &KeyTable) {
    spend(table, A, REFILLED);
}

#[test]
fn two_inserts_of_one_key_get_one_entry() {
    let insert = |table: &KeyTable| table.pin(A, NOW).unwrap();
    race(2, |_| {}, [insert, insert], |table, [one, other]| assert_eq!((one, table.len()), (other, 1)));
}

#[test]
fn a_reader_without_a_pin_never_sees_the_next_key_in_its_entry() {
    let by_chain: fn(&KeyTable) -> _ = |table| table.peek(A, full_at).map(|(_, full_at)| full_at);
    let by_slot: fn(&KeyTable) -> _ = |table| table.peek_at(FIRST_KEYED, A, full_at);
    for read in [by_chain, by_slot] {
        let evict = |table: &KeyTable| spend(table, B, IN_DEBT).then_some(IN_DEBT);
        race(1, add_idle_a, [read, evict], |_, [read, _]| assert!(matches!(read, None | Some(REFILLED)), "{read:?}"));
    }
}

#[test]
fn the_first_of_a_chain_is_pinned_only_for_its_own_key() {
    let pin = |table: &KeyTable| table.pin_if_first(&table.start_lookup(A)).is_some();
    race(1, add_idle_a, [pin, |table| spend(table, B, IN_DEBT)], |table, [is_pinned, is_evicted]| {
        assert!(!(is_pinned && is_evicted));
        assert_eq!(table.entry(FIRST_KEYED).id().low, if is_evicted { B.low } else { A.low });
    });
}

#[test]
fn eviction_loses_no_debt() {
    let sweep = |table: &KeyTable| {
        table.sweep(1, NOW);
        true
    };
    race(2, add_idle_a, [|table| spend(table, A, IN_DEBT), sweep], |table, _| {
        assert_eq!((table.peek(A, full_at).map(|(_, full_at)| full_at), table.len()), (Some(IN_DEBT), 1));
    });
}

#[test]
fn the_last_release_frees_no_entry_that_has_just_been_pinned() {
    const OWNED: Slot = Slot(1);
    let release = |table: &KeyTable| {
        table.release(OWNED, RefCount::PIN, NOW);
        false
    };
    let add = |table: &KeyTable| assert_eq!(table.add_owned(Owner::Limit, A), Some(OWNED));
    race(1, add, [release, |table| table.entry(OWNED).pin()], |table, [_, is_pinned]| {
        if is_pinned {
            assert_eq!(table.add_owned(Owner::Limit, B), None);
            table.release(OWNED, RefCount::PIN, NOW);
        }
        assert_eq!([B, B].map(|id| table.add_owned(Owner::Limit, id)), [Some(OWNED), None]);
    });
}

#[test]
fn a_slot_that_is_freed_while_its_lane_is_searched_can_be_found() {
    const OWNED: Slot = Slot(1);
    // The lane is marked as stocked, and is empty.
    let add_again = |table: &KeyTable| {
        table.release(table.add_owned(Owner::Limit, A).unwrap(), RefCount::PIN, NOW);
        table.add_owned(Owner::Limit, A).unwrap();
    };
    let release = |table: &KeyTable| {
        table.release(OWNED, RefCount::PIN, NOW);
        None
    };
    race(1, add_again, [release, |table| table.add_owned(Owner::Limit, B)], |table, [_, taken]| {
        LANE.with(|own| own.set(1));
        assert_eq!(taken.or_else(|| table.add_owned(Owner::Limit, B)), Some(OWNED));
    });
}
