//! Lists of networks, flattened into ranges of addresses, so that a look-up does not depend on the prefix lengths.

use std::hint::select_unpredictable;
use std::ops::{Range, Shr, Sub};

use ipnet::IpNet;
use ratewall_base::Address;

/// The index leads to a range that is less than this many before the right one.
const WINDOW: usize = 8;
/// The fewest parts that a node cuts its addresses into.
const MIN_SLOTS: usize = 16;
/// Marks a slot that holds the number of a node.
const NODE: u32 = 1 << 31;

/// A value for every address. IPv6 networks hold no IPv4 address, but for those written in the mapped form.
pub(crate) struct Networks<V> {
    ipv4: Ranges<u32, V>,
    ipv6: Ranges<u128, V>,
}

impl<V: Copy + Default + PartialEq> Networks<V> {
    /// `value` is given a network's place in `networks`, and the value of the narrowest one around it, which is the
    /// default if there is none. Of two that are the same, the first is around the second.
    pub(crate) fn new<'a>(networks: impl Iterator<Item = &'a IpNet>, mut value: impl FnMut(usize, V) -> V) -> Self {
        let (mut ipv4, mut ipv6) = (Vec::new(), Vec::new());
        for ((address, length), place) in networks.map(Address::of_network).zip(0..) {
            match address.is_v4() {
                true => ipv4.push((address.0 as u32, length, place)),
                false => ipv6.push((address.0, length, place)),
            }
        }
        Self { ipv4: Ranges::new(ipv4, &mut value), ipv6: Ranges::new(ipv6, &mut value) }
    }

    #[inline]
    pub(crate) fn get(&self, address: Address) -> V {
        if address.is_v4() { self.ipv4.get(address.0 as u32) } else { self.ipv6.get(address.0) }
    }
}

impl Networks<bool> {
    pub(crate) fn of(networks: &[IpNet]) -> Self {
        Self::new(networks.iter(), |_, _| true)
    }
}

/// An address of one IP version.
trait Bits: Copy + Ord + Into<u128> + Sub<Output = Self> + Shr<u8, Output = Self> {
    fn truncate(bits: u128) -> Self;
}

impl Bits for u32 {
    fn truncate(bits: u128) -> Self {
        bits as Self
    }
}

impl Bits for u128 {
    fn truncate(bits: u128) -> Self {
        bits
    }
}

struct Ranges<A, V> {
    /// Each range's first address, in order from 0. A window of the last address follows, so that none is cut short.
    starts: Vec<A>,
    values: Vec<V>,
    /// The index, root first. It is empty if there are no networks.
    nodes: Vec<Node<A>>,
    /// For each part of a node: the last range that starts before it, or a node if too many start in it.
    slots: Vec<u32>,
}

/// Cuts the addresses from one start to another into equal parts. Those before and after go with the outer parts.
struct Node<A> {
    first: A,
    last: A,
    shift: u8,
    first_slot: u32,
}

impl<A: Bits> Node<A> {
    #[inline(always)]
    fn slot(&self, address: A) -> usize {
        let part = (address.max(self.first).min(self.last) - self.first) >> self.shift;
        self.first_slot as usize + part.into() as usize
    }
}

impl<A: Bits, V: Copy + Default + PartialEq> Ranges<A, V> {
    /// Each network is its first address, its prefix length out of 128, and its place.
    fn new(mut networks: Vec<(A, u8, u32)>, value: &mut impl FnMut(usize, V) -> V) -> Self {
        let mut ranges = Self { starts: Vec::new(), values: Vec::new(), nodes: Vec::new(), slots: Vec::new() };
        if networks.is_empty() {
            return ranges;
        }
        networks.sort_unstable();
        ranges.starts.reserve_exact(2 * networks.len() + 1 + WINDOW);
        ranges.values.reserve_exact(2 * networks.len() + 1 + WINDOW);
        ranges.start(A::truncate(0), V::default());
        // The networks around the one at hand, widest first, with their last addresses.
        let mut open: Vec<(A, V)> = Vec::new();
        let around = |open: &[(A, V)]| open.last().map_or_else(V::default, |&(_, value)| value);
        let highest = A::truncate(u128::MAX);
        for network in networks.into_iter().map(Some).chain([None]) {
            let next = network.map_or(highest, |(first, ..)| first);
            while let Some((last, _)) = open.pop_if(|&mut (last, _)| last < next) {
                ranges.start(A::truncate(last.into() + 1), around(&open));
            }
            if let Some((first, length, place)) = network {
                let value = value(place as usize, around(&open));
                ranges.start(first, value);
                open.push((A::truncate(first.into() | u128::MAX.unbounded_shr(length.into())), value));
            }
        }
        let count = ranges.starts.len();
        ranges.starts.extend([highest; WINDOW]);
        ranges.values.extend([around(&open); WINDOW]);
        ranges.starts.shrink_to_fit();
        ranges.values.shrink_to_fit();
        ranges.add_node(1..count.max(2));
        ranges.slots.shrink_to_fit();
        ranges
    }

    /// Addresses have `value` from `first` on.
    fn start(&mut self, first: A, value: V) {
        if self.starts.pop_if(|start| *start == first).is_some() {
            self.values.pop();
        }
        if self.values.last() != Some(&value) {
            self.starts.push(first);
            self.values.push(value);
        }
    }

    /// A node spans only its own starts, and has more parts the more there are. So a crowd costs one more level.
    fn add_node(&mut self, ranges: Range<usize>) -> u32 {
        let (first, last) = (self.starts[ranges.start], self.starts[ranges.end - 1]);
        let parts = (ranges.len() / 2).max(MIN_SLOTS).next_power_of_two();
        let shift = (u128::BITS - (last - first).into().leading_zeros()).saturating_sub(parts.ilog2()) as u8;
        let (number, first_slot) = (self.nodes.len(), self.slots.len());
        self.nodes.push(Node { first, last, shift, first_slot: first_slot as u32 });
        self.slots.resize(self.nodes[number].slot(last) + 1, 0);
        let mut next = ranges.start;
        for slot in first_slot..self.slots.len() {
            let node = &self.nodes[number];
            let count = self.starts[next..ranges.end].iter().take_while(|&&start| node.slot(start) == slot).count();
            self.slots[slot] = if count < WINDOW { next as u32 - 1 } else { NODE | self.add_node(next..next + count) };
            next += count;
        }
        number as u32
    }

    #[inline]
    fn get(&self, address: A) -> V {
        if self.nodes.is_empty() { V::default() } else { self.search(address) }
    }

    #[inline(never)]
    fn search(&self, address: A) -> V {
        let mut slot = NODE;
        while slot & NODE != 0 {
            slot = self.slots[self.nodes[(slot & !NODE) as usize].slot(address)];
        }
        let (starts, values) = (&self.starts[slot as usize..][..WINDOW], &self.values[slot as usize..][..WINDOW]);
        let halve = |at: usize, step: usize| select_unpredictable(starts[at + step] <= address, at + step, at);
        values[[WINDOW / 2, WINDOW / 4, WINDOW / 8].into_iter().fold(0, halve)]
    }
}

#[cfg(test)]
mod tests;
