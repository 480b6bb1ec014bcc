//! What queues for each bucket, on all workers together.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::{Error, Table};

/// Few buckets have a queue at any one time, so they share these instead of each key having its own.
const CELLS: usize = 1 << 16;

pub(crate) struct Queued {
    /// By a hash of bucket and client.
    pub(crate) flows: Counts,
    /// By the bucket's slot.
    pub(crate) weights: Counts,
}

impl Queued {
    pub(crate) fn new() -> Result<Self, Error> {
        Ok(Self { flows: Counts(Table::new(CELLS)?), weights: Counts(Table::new(CELLS)?) })
    }
}

/// A cell is a name, then a count. It is free at a count of 0.
pub(crate) struct Counts(Table<AtomicU64>);

impl Counts {
    fn cell(&self, name: u32) -> &AtomicU64 {
        &self.0[name as usize % CELLS]
    }

    /// Replaces the caller's part of a count. False if another name has the cell, and then nothing has changed.
    pub(crate) fn replace(&self, name: u32, old: u32, new: u32) -> bool {
        let replace = |cell: u64| {
            let count = (cell as u32).checked_sub(old)?.checked_add(new)?;
            (cell as u32 == 0 || (cell >> 32) as u32 == name).then(|| u64::from(name) << 32 | u64::from(count))
        };
        self.cell(name).fetch_update(Relaxed, Relaxed, replace).is_ok()
    }

    /// Never more than there are.
    pub(crate) fn get(&self, name: u32) -> u32 {
        let cell = self.cell(name).load(Relaxed);
        if (cell >> 32) as u32 == name { cell as u32 } else { 0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_that_share_a_cell_never_count_for_each_other() {
        let (counts, first, second) = (Queued::new().unwrap().flows, 5, 5 + CELLS as u32);
        assert_eq!([first, first, second].map(|name| counts.replace(name, 0, 3)), [true, true, false]);
        assert!(counts.replace(first, 3, 1));
        assert_eq!((counts.get(first), counts.get(second)), (4, 0));
        assert!(counts.replace(first, 4, 0) && counts.replace(second, 0, 1));
        assert_eq!((counts.get(first), counts.get(second)), (0, 1));
    }
}
