//! The longest matching prefix, found by a binary search of ranges that do not overlap.

use std::collections::BTreeMap;

use ratewall_base::Address;

pub(crate) struct RouteTable<T> {
    /// The first is 0.
    starts: Vec<u128>,
    targets: Vec<T>,
}

/// A range of addresses that all have the same target. The next packet is likely to be in it too.
#[derive(Clone, Copy)]
pub(crate) struct Route<T> {
    first: u128,
    span: u128,
    pub(crate) target: T,
}

impl<T> Route<T> {
    pub(crate) fn only(address: Address, target: T) -> Self {
        Self { first: address.0, span: 0, target }
    }

    #[inline(always)]
    pub(crate) fn covers(&self, address: Address) -> bool {
        address.0.wrapping_sub(self.first) <= self.span
    }

    pub(crate) fn with<U>(&self, target: U) -> Route<U> {
        Route { first: self.first, span: self.span, target }
    }
}

impl<T: Copy> RouteTable<T> {
    /// A network is its first address and its prefix length out of 128. Of two that are the same, the earlier holds.
    pub(crate) fn new(default: T, entries: impl Iterator<Item = ((Address, u8), T)>) -> Self {
        let mut entries: Vec<_> = entries.collect();
        entries.reverse();
        entries.sort_by_key(|&((_, length), _)| length);
        let mut ranges = BTreeMap::from([(0, default)]);
        for ((Address(first), length), target) in entries {
            // No longer prefix has been entered yet, so one target covers this network and goes on behind it.
            if let Some(next) = (first | u128::MAX.unbounded_shr(length.into())).checked_add(1) {
                let behind = ranges.range(..=next).next_back().map_or(default, |(_, &behind)| behind);
                ranges.insert(next, behind);
            }
            ranges.insert(first, target);
        }
        let (starts, targets) = ranges.into_iter().unzip();
        Self { starts, targets }
    }

    #[inline]
    pub(crate) fn find(&self, address: Address) -> Route<T> {
        let next = self.starts.partition_point(|&start| start <= address.0);
        let (first, last) = (self.starts[next - 1], self.starts.get(next).map_or(u128::MAX, |next| next - 1));
        Route { first, span: last - first, target: self.targets[next - 1] }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn it_agrees_with_a_search_of_every_network(networks in prop::collection::vec((any::<u8>(), 0..=8u8), 0..12)) {
            let networks: Vec<_> =
                networks.into_iter().map(|(bits, length)| (Address(u128::from(bits) << 120).masked(length), length)).collect();
            let table = RouteTable::new(None, networks.iter().copied().zip((0..).map(Some)));
            let expected = |address: Address| {
                let matching = networks.iter().zip(0..).filter(|&(&(first, length), _)| address.masked(length) == first);
                matching.min_by_key(|((_, length), _)| 8 - length).map(|(_, place)| place)
            };
            let addresses = || (0..=255u128).flat_map(|bits| [bits << 120, (bits << 120).wrapping_sub(1)]).map(Address);
            let mut route = table.find(Address(0));
            for address in addresses() {
                route = if route.covers(address) { route } else { table.find(address) };
                prop_assert!(route.covers(address) && route.target == expected(address));
            }
        }
    }
}
