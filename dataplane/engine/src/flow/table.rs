//! A worker's private flow table: flows in a slab, found through an index of tags.
//!
//! A look-up reads two cache lines, a bucket and a flow, and each can be fetched a stage ahead.

use std::net::SocketAddr;

use bytemuck::Zeroable;
use ratewall_limits::{Address, Assignment, Connection, LinkAddress, Placement, Seed, Slab, Table};
use wide::{CmpEq, i16x8};

use super::{Flow, FlowId, FlowKey};
use crate::wire::Packet;
use crate::{Error, Side};

const SLOTS: usize = 10;
/// The average in a full table. A pooled flow takes two slots.
const FLOWS_PER_BUCKET: usize = 4;
/// Marks the slot by which a pooled flow's replies find it.
const BY_SERVER: u32 = 1 << 31;

/// What a pooled flow has beside the rest.
#[derive(Clone, Copy, Zeroable)]
#[repr(C, align(32))]
struct Translation {
    /// With the server in place of the service.
    key: FlowKey,
    placement: Placement,
    link: LinkAddress,
    /// For UDP to a server that has left the policy, the second of its last reply. 0 is not set.
    heard_at: u16,
}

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
    /// Likewise, for pooled flows and for their IPv6 servers.
    translations: Table<Translation>,
    ipv6_servers: Table<u128>,
}

impl Flows {
    pub(crate) fn new(capacity: usize) -> Result<Self, Error> {
        let buckets = Table::new(capacity / FLOWS_PER_BUCKET + 1)?;
        Ok(Self {
            seed: Seed::random()?,
            buckets,
            flows: Slab::new(capacity)?,
            ipv6: Table::new(capacity + 1)?,
            translations: Table::new(capacity + 1)?,
            ipv6_servers: Table::new(capacity + 1)?,
        })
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
        self.search(place, |_| true).map_or(0, |(bucket, slot)| self.buckets[bucket].flows[slot] & !BY_SERVER)
    }

    /// The quick form of `find`. An IPv6 key has only a hash of the addresses, so it proves nothing.
    #[inline(always)]
    pub(crate) fn is_ipv4_flow_of(&self, id: FlowId, key: &FlowKey, packet: &Packet) -> bool {
        let flow = &self.flows[id];
        let is_reply =
            || flow.has(Flow::POOLED) && packet.from() == Side::Inside && self.translations[id as usize].key == *key;
        (flow.key == *key || is_reply()) && !key.is_ipv6()
    }

    /// The flow with this key, at its service or at its server. `guess` may be out of date.
    #[inline(always)]
    pub(crate) fn find(
        &self,
        key: &FlowKey,
        place: Place,
        guess: FlowId,
        addresses: impl Fn() -> [Address; 2],
    ) -> Option<FlowId> {
        let is_it = |id: FlowId| {
            let (flow, index) = (&self.flows[id], id as usize);
            let by_server = flow.key != *key;
            (!by_server || (flow.has(Flow::POOLED) && self.translations[index].key == *key))
                && (!key.is_ipv6() || {
                    let [outside, inside] = self.ipv6[index];
                    addresses() == [outside, if by_server { self.ipv6_servers[index] } else { inside }].map(Address)
                })
        };
        if guess != 0 && is_it(guess) {
            return Some(guess);
        }
        self.search(place, |id| is_it(id & !BY_SERVER))
            .map(|(bucket, slot)| self.buckets[bucket].flows[slot] & !BY_SERVER)
    }

    /// The flow that the client of `key` has from the same port with another endpoint.
    pub(crate) fn find_with(&self, key: &FlowKey, outside: Address, inside: SocketAddr) -> Option<FlowId> {
        let key = key.with_inside(outside, inside, &self.seed);
        self.find(&key, self.place(&key), 0, || [outside, inside.ip().into()])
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
        self.index(place, id);
        Some(id)
    }

    /// Gives a flow a server, with which its client's port has no other flow.
    pub(crate) fn assign(&mut self, id: FlowId, &Assignment { placement, server, link }: &Assignment) {
        let key = self.flows[id].key.with_inside(self.connection(id).client, server, &self.seed);
        self.translations[id as usize] = Translation { key, placement, link, heard_at: 0 };
        if key.is_ipv6() {
            self.ipv6_servers[id as usize] = Address::from(server.ip()).0;
        }
        self.flows[id].set(Flow::POOLED, true);
        self.index(self.place(&key), id | BY_SERVER);
    }

    #[inline]
    fn index(&mut self, place: Place, id: u32) {
        // There are more slots than can be in use, so this ends.
        let mut at = place.bucket as usize;
        loop {
            let bucket = &mut self.buckets[at];
            let slot = bucket.slots_with(0).trailing_zeros() as usize;
            if slot < SLOTS {
                (bucket.tags[slot], bucket.flows[slot]) = (place.tag, id);
                return;
            }
            bucket.spilled += 1;
            at = self.next_bucket(at);
        }
    }

    #[inline]
    pub(crate) fn remove(&mut self, id: FlowId) {
        self.unindex(self.place(&self.flows[id].key), id);
        if self.flows[id].has(Flow::POOLED) {
            self.unindex(self.place(&self.translations[id as usize].key), id | BY_SERVER);
        }
        self.flows[id] = Flow::zeroed();
        self.flows.give_back(id);
    }

    #[inline]
    fn unindex(&mut self, place: Place, id: u32) {
        let Some((found, slot)) = self.search(place, |other| other == id) else { return };
        self.buckets[found].tags[slot] = 0;
        let mut at = place.bucket as usize;
        while at != found {
            self.buckets[at].spilled -= 1;
            at = self.next_bucket(at);
        }
    }

    #[inline(always)]
    pub(crate) fn prefetch_translation(&self, id: FlowId) {
        self.translations.prefetch(id as usize);
    }

    #[inline]
    pub(crate) fn placement(&self, id: FlowId) -> Placement {
        if self.flows[id].has(Flow::POOLED) { self.translations[id as usize].placement } else { Placement::default() }
    }

    /// Of a pooled flow.
    #[inline(always)]
    pub(crate) fn server(&self, id: FlowId) -> (Address, u16) {
        self.translations[id as usize].key.inside(|| self.ipv6_servers[id as usize])
    }

    #[inline(always)]
    pub(crate) fn server_link(&self, id: FlowId) -> LinkAddress {
        self.translations[id as usize].link
    }

    pub(crate) fn set_server_link(&mut self, id: FlowId, link: LinkAddress) {
        self.translations[id as usize].link = link;
    }

    pub(crate) fn server_heard_at(&mut self, id: FlowId) -> &mut u16 {
        &mut self.translations[id as usize].heard_at
    }

    /// As the client knows it.
    #[inline(always)]
    pub(crate) fn inside_endpoint(&self, id: FlowId) -> (Address, u16) {
        self.flows[id].key.inside(|| self.ipv6[id as usize][1])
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
        Connection { client, client_port, server, port, protocol: key.protocol(), placement: self.placement(id) }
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
            let found = flows.find(&key, place, flows.guess(place), Default::default);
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
