//! A worker's private flow table: flows in a slab, found through an index of tags.
//!
//! A look-up reads two cache lines, a bucket and a flow, and each can be fetched a stage ahead.

use bytemuck::Zeroable;
use ratewall_limits::{Address, Connection, Seed, Slab, Table};
use wide::{CmpEq, i16x8};

use super::{Flow, FlowId, FlowKey};
use crate::Error;
use crate::wire::Packet;

const SLOTS: usize = 10;
/// The average in a full table. About one bucket in ten then spills into the next.
const FLOWS_PER_BUCKET: usize = 7;

#[derive(Clone, Copy, Zeroable, bytemuck::Pod)]
#[repr(C, align(64))]
struct Bucket {
    /// Part of each flow's hash; 0 where the slot is empty.
    tags: [u16; SLOTS],
    /// How many flows found it full and went on to a later bucket.
    spilled: u32,
    flows: [FlowId; SLOTS],
}

impl Bucket {
    /// One bit for each slot that has `tag`.
    #[inline(always)]
    fn slots_with(&self, tag: u16) -> u32 {
        let (lanes, wanted): (&[i16x8; 4], _) = (bytemuck::cast_ref(self), i16x8::splat(tag as i16));
        (lanes[0].cmp_eq(wanted).move_mask() | lanes[1].cmp_eq(wanted).move_mask() << 8) as u32 & ((1 << SLOTS) - 1)
    }
}

/// Where a key belongs in the index.
#[derive(Clone, Copy, Default)]
pub(crate) struct Place {
    bucket: u32,
    tag: u16,
}

pub(crate) struct Flows {
    pub(crate) seed: Seed,
    buckets: Table<Bucket>,
    flows: Slab<Flow>,
    /// By flow. Only IPv6 flows write here, so others take no memory for it.
    ipv6: Table<[u128; 2]>,
}

impl Flows {
    /// A flow, its addresses, its share of the index, and its place on the free list.
    pub(crate) const BYTES_PER_FLOW: usize = size_of::<Flow>()
        + size_of::<[u128; 2]>()
        + size_of::<Bucket>().div_ceil(FLOWS_PER_BUCKET)
        + size_of::<FlowId>();

    pub(crate) fn new(capacity: usize) -> Result<Self, Error> {
        let buckets = Table::new(capacity / FLOWS_PER_BUCKET + 1)?;
        Ok(Self { seed: Seed::random()?, buckets, flows: Slab::new(capacity)?, ipv6: Table::new(capacity + 1)? })
    }

    pub(crate) fn len(&self) -> usize {
        self.flows.used()
    }

    pub(crate) fn is_full(&self) -> bool {
        self.flows.available() == 0
    }

    /// No flow has a higher number.
    pub(crate) fn last_id(&self) -> FlowId {
        self.flows.reached()
    }

    #[inline(always)]
    pub(crate) fn place(&self, key: &FlowKey) -> Place {
        let hash = self.seed.mix(key.addresses, key.rest);
        Place { bucket: (((hash >> 32) * self.buckets.len() as u64) >> 32) as u32, tag: hash as u16 | 1 }
    }

    #[inline(always)]
    pub(crate) fn prefetch_bucket(&self, place: Place) {
        self.buckets.prefetch(place.bucket as usize);
    }

    #[inline(always)]
    pub(crate) fn prefetch(&self, id: FlowId) {
        self.flows.prefetch(id);
    }

    /// The flow that the index suggests, by its tag alone; 0 if there is none.
    #[inline(always)]
    pub(crate) fn guess(&self, place: Place) -> FlowId {
        self.search(place, |_| true).map_or(0, |(bucket, slot)| self.buckets[bucket].flows[slot])
    }

    /// The packet's flow. `guess` may be out of date.
    #[inline(always)]
    pub(crate) fn find(
        &self,
        key: &FlowKey,
        place: Place,
        guess: FlowId,
        frame: &[u8],
        packet: &Packet,
    ) -> Option<FlowId> {
        let is_it = |id: FlowId| {
            self.flows[id].key == *key
                && (!key.is_ipv6() || self.ipv6[id as usize] == packet.addresses(frame).map(|address| address.0))
        };
        if is_it(guess) {
            return Some(guess);
        }
        self.search(place, is_it).map(|(bucket, slot)| self.buckets[bucket].flows[slot])
    }

    #[inline(always)]
    fn search(&self, place: Place, is_it: impl Fn(FlowId) -> bool) -> Option<(usize, usize)> {
        let mut at = place.bucket as usize;
        loop {
            let bucket = &self.buckets[at];
            let mut slots = bucket.slots_with(place.tag);
            while slots != 0 {
                let slot = slots.trailing_zeros() as usize;
                if is_it(bucket.flows[slot]) {
                    return Some((at, slot));
                }
                slots &= slots - 1;
            }
            at = self.next_bucket(at);
            if bucket.spilled == 0 || at == place.bucket as usize {
                return None;
            }
        }
    }

    #[inline(always)]
    fn next_bucket(&self, at: usize) -> usize {
        if at + 1 == self.buckets.len() { 0 } else { at + 1 }
    }

    /// Adds a flow that the table lacks, with all else about it zero. `None` if the table is full.
    #[inline]
    pub(crate) fn insert(&mut self, key: FlowKey, place: Place, addresses: [Address; 2]) -> Option<FlowId> {
        let id = self.flows.take()?;
        self.flows[id] = Flow { key, ..Flow::zeroed() };
        if key.is_ipv6() {
            self.ipv6[id as usize] = addresses.map(|address| address.0);
        }
        // There are more slots than flows, so this ends.
        let mut at = place.bucket as usize;
        loop {
            let bucket = &mut self.buckets[at];
            let slot = bucket.slots_with(0).trailing_zeros() as usize;
            if slot < SLOTS {
                (bucket.tags[slot], bucket.flows[slot]) = (place.tag, id);
                return Some(id);
            }
            bucket.spilled += 1;
            at = self.next_bucket(at);
        }
    }

    #[inline]
    pub(crate) fn remove(&mut self, id: FlowId) {
        let place = self.place(&self.flows[id].key);
        let Some((found, slot)) = self.search(place, |other| other == id) else { return };
        self.buckets[found].tags[slot] = 0;
        let mut at = place.bucket as usize;
        while at != found {
            self.buckets[at].spilled -= 1;
            at = self.next_bucket(at);
        }
        self.flows[id] = Flow::zeroed();
        self.flows.give_back(id);
    }

    /// The flow as the limits see it.
    #[inline]
    pub(crate) fn connection(&self, id: FlowId) -> Connection {
        let key = &self.flows[id].key;
        let [client, server] = match key.is_ipv6() {
            true => self.ipv6[id as usize].map(Address),
            false => [key.addresses as u32, (key.addresses >> 32) as u32].map(Address::v4),
        };
        let [client_port, port] = key.ports();
        Connection { client, client_port, server, port, protocol: key.protocol() }
    }
}

impl std::ops::Index<FlowId> for Flows {
    type Output = Flow;

    #[inline(always)]
    fn index(&self, id: FlowId) -> &Flow {
        &self.flows[id]
    }
}

impl std::ops::IndexMut<FlowId> for Flows {
    #[inline(always)]
    fn index_mut(&mut self, id: FlowId) -> &mut Flow {
        &mut self.flows[id]
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    #[test]
    fn a_table_kept_nearly_full_agrees_with_a_map() {
        let (mut flows, mut model) = (Flows::new(69).unwrap(), HashMap::new());
        for step in 0..50_000_u64 {
            let number = step.wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(step as u32) % 101;
            let key = FlowKey { addresses: number, rest: FlowKey::IN_USE };
            let place = flows.place(&key);
            let found = flows.find(&key, place, flows.guess(place), &[], &Packet::default());
            assert_eq!(found, model.get(&number).copied());
            if let Some(id) = found.filter(|_| step % 3 == 0) {
                flows.remove(id);
                model.remove(&number);
            } else if found.is_none() {
                let added = flows.insert(key, place, Default::default());
                assert_eq!(added.is_some(), model.len() < 69);
                model.extend(added.map(|id| (number, id)));
            }
        }
        model.into_values().for_each(|id| flows.remove(id));
        assert!(flows.buckets.iter().all(|bucket| bucket.spilled == 0 && bucket.tags == [0; SLOTS]));
    }
}
