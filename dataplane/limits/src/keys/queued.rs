//! How many flows queue for each bucket, on all workers together.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::Slot;
use crate::{Error, Table};

/// Few buckets have a queue at any one time, so they share these instead of each key having its own.
const CELLS: usize = 1 << 16;

/// A cell is a slot, then a count. It is free at a count of 0.
pub(crate) struct Queued(Table<AtomicU64>);

impl Queued {
    pub(super) fn new() -> Result<Self, Error> {
        Table::new(CELLS).map(Self)
    }

    fn cell(&self, slot: Slot) -> &AtomicU64 {
        &self.0[slot as usize % CELLS]
    }

    /// False if another bucket has the cell. The flow then goes uncounted, and must not `leave`.
    pub(crate) fn join(&self, slot: Slot) -> bool {
        let add = |cell: u64| {
            let count = u64::from(cell as u32);
            (count == 0 || (cell >> 32) as Slot == slot).then(|| u64::from(slot) << 32 | (count + 1))
        };
        self.cell(slot).fetch_update(Relaxed, Relaxed, add).is_ok()
    }

    pub(crate) fn leave(&self, slot: Slot) {
        self.cell(slot).fetch_sub(1, Relaxed);
    }

    /// Never more than there are.
    pub(crate) fn count(&self, slot: Slot) -> u32 {
        let cell = self.cell(slot).load(Relaxed);
        if (cell >> 32) as Slot == slot { cell as u32 } else { 0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buckets_that_share_a_cell_never_count_each_others_flows() {
        let (queued, first, second) = (Queued::new().unwrap(), 5, 5 + CELLS as Slot);
        assert_eq!([first, first, second].map(|slot| queued.join(slot)), [true, true, false]);
        assert_eq!((queued.count(first), queued.count(second)), (2, 0));
        (0..2).for_each(|_| queued.leave(first));
        assert!(queued.join(second));
        assert_eq!((queued.count(first), queued.count(second)), (0, 1));
    }
}
