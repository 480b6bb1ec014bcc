//! How much of a worker's pool each client holds, so that none can take what the others need.
//!
//! A client may take more only while it holds less than is free (Choudhury and Hahne's dynamic threshold).
//! Alone it gets half of a pool, and among k like it a share of 1/(k + 1).

use std::ops::{Index, IndexMut};

use bytemuck::Zeroable;
use ratewall_base::{Address, Seed};
use slab::Slab;

/// In each row. Beside h clients that hold much, another is taken for one of them with odds of (h / 4,096)².
const COUNTERS: usize = 4_096;

/// A client, as its counter in each row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Zeroable)]
pub(crate) struct Holder([u16; 2]);

impl Holder {
    /// All sources that have not proved their addresses count as one client, since one sender can make them all up.
    pub(crate) const UNPROVEN: Self = Self([0; 2]);

    #[inline]
    pub(crate) fn of(client: Address, seed: &Seed) -> Self {
        let hash = seed.mix(client.0 as u64, (client.0 >> 64) as u64);
        Self([hash as u16, (hash >> 32) as u16])
    }

    #[inline]
    fn counters(self) -> [usize; 2] {
        [usize::from(self.0[0]) % COUNTERS, COUNTERS + usize::from(self.0[1]) % COUNTERS]
    }
}

/// A count-min sketch: it has a fixed size, and never says that a client holds less than it does.
pub(crate) struct Holdings(Box<[u32; 2 * COUNTERS]>);

impl Holdings {
    pub(crate) fn new() -> Self {
        Self(Box::new([0; 2 * COUNTERS]))
    }

    #[inline]
    pub(crate) fn of(&self, holder: Holder) -> usize {
        let [first, second] = holder.counters();
        self.0[first].min(self.0[second]) as usize
    }

    /// Whether `holder` may take `wanted` of the `free` items.
    #[inline]
    pub(crate) fn may_take(&self, holder: Holder, wanted: usize, free: usize) -> bool {
        self.of(holder) + wanted <= free
    }

    #[inline]
    pub(crate) fn add(&mut self, holder: Holder) {
        let [first, second] = holder.counters();
        self.0[first] += 1;
        self.0[second] += 1;
    }

    #[inline]
    pub(crate) fn remove(&mut self, holder: Holder) {
        let [first, second] = holder.counters();
        self.0[first] -= 1;
        self.0[second] -= 1;
    }

    /// About the most that any client holds.
    pub(crate) fn largest(&self) -> usize {
        self.0.chunks(COUNTERS).filter_map(|row| row.iter().copied().max()).min().unwrap_or(0) as usize
    }
}

/// A slab of a fixed size whose items belong to clients.
pub(crate) struct FairSlab<T> {
    items: Slab<(Holder, T)>,
    holdings: Holdings,
}

impl<T> FairSlab<T> {
    pub(crate) fn new(capacity: usize) -> Self {
        Self { items: Slab::with_capacity(capacity), holdings: Holdings::new() }
    }

    pub(crate) fn len(&self) -> usize {
        self.items.len()
    }

    pub(crate) fn capacity(&self) -> usize {
        self.items.capacity()
    }

    #[inline]
    pub(crate) fn has_room(&self, holder: Holder) -> bool {
        self.holdings.may_take(holder, 1, self.capacity() - self.len())
    }

    /// The number that the next item will get.
    pub(crate) fn vacant_key(&self) -> usize {
        self.items.vacant_key()
    }

    /// The caller has checked `has_room`.
    pub(crate) fn insert(&mut self, holder: Holder, item: T) -> usize {
        self.holdings.add(holder);
        self.items.insert((holder, item))
    }

    pub(crate) fn remove(&mut self, number: usize) -> T {
        let (holder, item) = self.items.remove(number);
        self.holdings.remove(holder);
        item
    }

    pub(crate) fn get_mut(&mut self, number: usize) -> Option<&mut T> {
        self.items.get_mut(number).map(|(_, item)| item)
    }
}

impl<T> Index<usize> for FairSlab<T> {
    type Output = T;

    fn index(&self, number: usize) -> &T {
        &self.items[number].1
    }
}

impl<T> IndexMut<usize> for FairSlab<T> {
    fn index_mut(&mut self, number: usize) -> &mut T {
        &mut self.items[number].1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn greedy_clients_get_even_shares_and_leave_one_free() {
        for greedy in [1, 3, 9] {
            let mut slab = FairSlab::new(1_000);
            let holders: Vec<_> = (1..=greedy).map(|number| Holder([number; 2])).collect();
            for &holder in holders.iter().cycle().take(10_000) {
                if slab.has_room(holder) {
                    slab.insert(holder, ());
                }
            }
            let share = 1_000 / usize::from(greedy + 1);
            assert!(holders.iter().all(|&holder| slab.holdings.of(holder) == share));
            assert_eq!(slab.holdings.largest(), share);
            assert!(slab.has_room(Holder([1, 99])), "one shared counter makes no two clients one");
            (0..slab.len()).for_each(|number| slab.remove(number));
            assert_eq!(slab.holdings.largest(), 0);
        }
    }
}
