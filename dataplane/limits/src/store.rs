//! The state that all workers share. It has a fixed size, and nobody waits in it.

mod changed;
#[cfg(test)]
pub(crate) mod counted;
mod entry;
mod freelist;
mod id;
mod lane;
mod queued;
mod sweeper;
mod table;
mod usage;

// `table`, `entry` and `freelist` import all that they need from here, so that the crate in `loom/` can replace it.
use std::sync::atomic::fence;
#[cfg(not(test))]
pub(crate) use std::sync::atomic::{AtomicU32, AtomicU64};

use bytemuck::Zeroable;
pub(crate) use changed::Changed;
#[cfg(test)]
pub(crate) use counted::{AtomicU32, AtomicU64};
pub(crate) use entry::{Entry, RefCount, Scale, TimeCell, TurnCell};
pub(crate) use id::KeyId;
use lane::{LANES, lane};
pub(crate) use queued::Queued;
use ratewall_base::{Error, Seed, Table, prefetch};
use ratewall_shared::policy::MAX_NAMED_LIMITS;
pub(crate) use sweeper::Sweeper;
pub(crate) use table::{KeyLookup, KeyTable, Owner};
pub(crate) use usage::KeyUsage;

use crate::ids::{MeterIndex, Slot};
use crate::ticks::Ticks;

/// Below it is room for the limits without a key: four to a service, in an old policy and a new one.
const FIRST_KEYED: Slot = Slot((2 * 4 * MAX_NAMED_LIMITS + 64) as u32);

#[cfg(test)]
mod tests {
    use std::sync::atomic::Ordering::{AcqRel, Relaxed};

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
        let (limited, idle) = (table.pin(id(1), Ticks(0)).unwrap(), table.pin(id(2), Ticks(0)).unwrap());
        table.entry(limited).bucket(MeterIndex(1)).set(Ticks(100));
        assert_eq!(table.pin(id(3), Ticks(10)), None);
        table.release(limited, RefCount::PIN, Ticks(10));
        table.release(idle, RefCount::PIN, Ticks(10));
        assert_eq!(table.pin(id(3), Ticks(20)), Some(idle));
        assert_eq!(table.pin(id(4), Ticks(20)), None);
        assert_eq!(table.pin(id(1), Ticks(20)), Some(limited));
    }

    #[test]
    fn what_one_thread_frees_another_takes_before_the_table_grows_and_the_count_is_exact() {
        let table = KeyTable::new(100_000, 0).unwrap();
        for worker in [3, 63, 0] {
            counted::act_as(worker);
            (0..20_001).for_each(|key| table.release(table.pin(id(key), Ticks(0)).unwrap(), RefCount::PIN, Ticks(0)));
            assert!(table.len() == 20_001 && table.sweep_length() < 24_000, "{}", table.sweep_length());
            counted::act_as(worker / 2 + 1);
            table.sweep(24_000, Ticks(0));
            assert_eq!(table.len(), 0);
        }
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
                        let Some(slot) = table.pin(id(key), Ticks(0)) else { continue };
                        if table.entry(slot).open_under(1) {
                            assert_eq!(inside[key as usize].fetch_add(1, AcqRel), 0);
                            table.sweep(2, Ticks(0));
                            assert_eq!(table.entry(slot).id(), id(key));
                            inside[key as usize].fetch_sub(1, AcqRel);
                            entered.fetch_add(1, Relaxed);
                            table.release(slot, RefCount::OPEN, Ticks(0));
                        }
                        table.release(slot, RefCount::PIN, Ticks(0));
                    }
                });
            }
        });
        assert!(entered.load(Relaxed) > 100_000);
        table.sweep(6, Ticks(0));
        assert_eq!(table.len(), 0);
    }
}
