//! Which entries have changed since the control thread last asked, so that saving them need not visit the idle ones.

use std::iter;
use std::sync::atomic::Ordering::{AcqRel, Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, fence};

use super::{Error, Slot, Table};

const BITS: usize = u64::BITS as usize;

/// It cannot overflow, and no worker waits on it.
pub(crate) struct Changed {
    /// A bit for each slot.
    slots: Table<AtomicU64>,
    /// A bit for each word of `slots` that is not zero.
    words: Table<AtomicU64>,
}

impl Changed {
    pub(crate) fn new(slots: usize) -> Result<Self, Error> {
        Ok(Self { slots: Table::new(slots.div_ceil(BITS))?, words: Table::new(slots.div_ceil(BITS * BITS))? })
    }

    /// Call it after the change. Only the first mark of a slot writes to shared memory.
    #[inline]
    pub(crate) fn mark(&self, slot: Slot) {
        let (index, bit) = (slot.index() / BITS, 1 << (slot.index() % BITS));
        // With the fence in `take`: either this sees the bit cleared, or the taker sees the change.
        fence(SeqCst);
        if self.slots[index].load(Relaxed) & bit == 0 && self.slots[index].fetch_or(bit, AcqRel) == 0 {
            self.words[index / BITS].fetch_or(1 << (index % BITS), AcqRel);
        }
    }

    pub(crate) fn take(&self) -> Vec<Slot> {
        let words = (0..self.words.len()).flat_map(|index| take_bits(&self.words, index));
        let slots = words.flat_map(|index| take_bits(&self.slots, index)).map(|slot| Slot(slot as u32)).collect();
        fence(SeqCst);
        slots
    }
}

/// Clears one word, and gives the places in `table` of the bits that it had.
fn take_bits(table: &[AtomicU64], index: usize) -> impl Iterator<Item = usize> {
    let mut word = if table[index].load(Relaxed) == 0 { 0 } else { table[index].swap(0, AcqRel) };
    iter::from_fn(move || {
        let bit = (word != 0).then(|| word.trailing_zeros())?;
        word &= word - 1;
        Some(index * BITS + bit as usize)
    })
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;

    #[test]
    fn a_taker_that_races_with_workers_ends_with_every_last_value() {
        const SLOTS: usize = 10_000;
        let changed = Changed::new(SLOTS).unwrap();
        let (values, mut copy): (Vec<_>, _) = ((0..SLOTS).map(|_| AtomicU64::new(0)).collect(), vec![0; SLOTS]);
        let mut catch_up = || changed.take().iter().for_each(|&at| copy[at.index()] = values[at.index()].load(Relaxed));
        thread::scope(|scope| {
            let work = || {
                for slot in (0..20 * SLOTS).map(|step| step * 37 % SLOTS) {
                    values[slot].fetch_add(1, Relaxed);
                    changed.mark(Slot(slot as u32));
                }
            };
            let workers = [scope.spawn(work), scope.spawn(work)];
            while !workers.iter().all(|worker| worker.is_finished()) {
                catch_up();
            }
        });
        catch_up();
        assert!(copy.iter().all(|&value| value == 40) && changed.take().is_empty());
    }
}
