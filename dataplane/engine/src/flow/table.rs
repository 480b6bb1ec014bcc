//! A worker's private flow table: flows in a slab, found through an index of tags.
//!
//! A look-up reads two cache lines, a bucket and a flow, and each can be fetched a stage ahead.

use std::net::SocketAddr;

use bytemuck::Zeroable;
use ratewall_base::{Address, Error, Frame, MacAddr, Seed, Slab, Table, Time};
use ratewall_limits::{BackendChoice, BackendId, Connection};
use wide::{CmpEq, i8x16, i16x8, i16x16};

use super::{ByFlow, CoarseTime, Cursor, Flow, FlowId, FlowKey, State};
use crate::wire::{Headers, Side};

const SLOTS: usize = 10;
/// The average in a full table. A pooled flow takes two slots.
const FLOWS_PER_BUCKET: usize = 4;
/// Marks the slot by which a pooled flow's replies find it.
const BY_SERVER: u32 = 1 << 31;

/// What a pooled flow has beside the rest.
#[derive(Clone, Copy, Zeroable)]
#[repr(C, align(32))]
struct Translation {
    /// With the server in place of the service, and under source NAT with us in place of the client.
    key: FlowKey,
    members: [u32; 2],
    mac: MacAddr,
    /// For UDP to a server that has left the policy, the second of its last reply. 0 is not set.
    heard_at: u8,
    has_source_nat: bool,
}

const _: () = assert!(size_of::<Translation>() == 32);

#[derive(Clone, Copy, Zeroable, bytemuck::Pod)]
#[repr(C, align(64))]
struct Bucket {
    /// Part of each flow's hash; 0 where the slot is empty.
    tags: [u16; SLOTS],
    /// How many flows found it full and went on to a later bucket.
    spilled: u32,
    flows: [u32; SLOTS],
}

impl Bucket {
    /// One bit for each slot that has `tag`.
    #[inline(always)]
    fn slots_with(&self, tag: u16) -> u32 {
        let (lanes, wanted): (&[i16x8; 4], _) = (bytemuck::cast_ref(self), i16x8::splat(tag as i16));
        let found: i16x16 = bytemuck::cast([lanes[0].cmp_eq(wanted), lanes[1].cmp_eq(wanted)]);
        i8x16::from_i16x16_saturate(found).move_mask() as u32 & ((1 << SLOTS) - 1)
    }
}

/// Where a key belongs in the index.
#[derive(Clone, Copy, Default)]
struct HashSlot {
    bucket: u32,
    tag: u16,
}

/// A search for one flow, which is made in steps.
#[derive(Clone, Copy, Default)]
pub(crate) struct Lookup {
    pub(super) key: FlowKey,
    slot: HashSlot,
    /// What the index suggested when it was asked. It may be wrong, or out of date.
    pub(crate) candidate: FlowId,
}

impl Lookup {
    /// It finds nothing, since tags are odd.
    pub(crate) const NONE: Self =
        Self { key: FlowKey { addresses: 0, rest: 0 }, slot: HashSlot { bucket: 0, tag: 2 }, candidate: FlowId::NONE };
}

pub(crate) struct FlowTable {
    pub(crate) seed: Seed,
    buckets: Table<Bucket>,
    flows: Slab<Flow>,
    ipv6: ByFlow<[u128; 2]>,
    translations: ByFlow<Translation>,
    /// The addresses of a translation's key.
    translated_ipv6: ByFlow<[u128; 2]>,
    /// Under source NAT, where replies go on the link.
    client_macs: ByFlow<MacAddr>,
    eviction: Cursor,
}

impl FlowTable {
    pub(crate) fn new(capacity: usize) -> Result<Self, Error> {
        Ok(Self {
            seed: Seed::random()?,
            buckets: Table::new(capacity / FLOWS_PER_BUCKET + 1)?,
            flows: Slab::new(capacity)?,
            ipv6: ByFlow::new(capacity)?,
            translations: ByFlow::new(capacity)?,
            translated_ipv6: ByFlow::new(capacity)?,
            client_macs: ByFlow::new(capacity)?,
            eviction: Cursor::default(),
        })
    }

    pub(crate) fn len(&self) -> usize {
        self.flows.used()
    }

    pub(crate) fn is_full(&self) -> bool {
        self.flows.available() == 0
    }

    pub(crate) fn highest_number(&self) -> u32 {
        self.flows.reached()
    }

    /// Each flow in turn.
    pub(crate) fn next_to_evict(&mut self) -> FlowId {
        FlowId(self.eviction.next(self.flows.reached()))
    }

    #[inline(always)]
    fn lookup(&self, key: FlowKey) -> Lookup {
        let hash = self.seed.mix(key.addresses, key.rest);
        let slot =
            HashSlot { bucket: ((u128::from(hash) * self.buckets.len() as u128) >> 64) as u32, tag: hash as u16 | 1 };
        Lookup { key, slot, candidate: FlowId::NONE }
    }

    #[inline(always)]
    pub(crate) fn lookup_of(&self, frame: &[u8], headers: &Headers) -> Lookup {
        self.lookup(FlowKey::of(frame, headers, &self.seed))
    }

    /// For the flow that the same client has from the same port with another endpoint.
    pub(crate) fn lookup_with(&self, lookup: &Lookup, outside: Address, inside: SocketAddr) -> Lookup {
        self.lookup(lookup.key.with_inside(outside, inside, &self.seed))
    }

    #[inline(always)]
    pub(crate) fn prefetch_bucket(&self, lookup: &Lookup) {
        self.buckets.prefetch(lookup.slot.bucket as usize);
    }

    #[inline(always)]
    pub(crate) fn prefetch_candidate(&self, lookup: &Lookup) {
        self.flows.prefetch(lookup.candidate.0);
        if lookup.key.is_ipv6() {
            self.ipv6.prefetch(lookup.candidate);
        }
    }

    /// The flow that the index suggests, by its tag alone.
    #[inline(always)]
    pub(crate) fn candidate(&self, lookup: &Lookup) -> FlowId {
        let bucket = &self.buckets[lookup.slot.bucket as usize];
        match bucket.flows.get(bucket.slots_with(lookup.slot.tag).trailing_zeros() as usize) {
            Some(number) => FlowId(number & !BY_SERVER),
            None if bucket.spilled == 0 => FlowId::NONE,
            None => self.spilled_candidate(lookup.slot),
        }
    }

    #[cold]
    #[inline(never)]
    fn spilled_candidate(&self, slot: HashSlot) -> FlowId {
        self.search(slot, |_| true).map_or(FlowId::NONE, |at| self.flow_at(at))
    }

    #[inline(always)]
    fn flow_at(&self, (bucket, slot): (usize, usize)) -> FlowId {
        FlowId(self.buckets[bucket].flows[slot] & !BY_SERVER)
    }

    /// The quick form of `find`: whether the candidate is the packet's flow.
    #[inline(always)]
    pub(crate) fn confirms(&self, lookup: &Lookup, frame: &impl Frame, headers: &Headers) -> bool {
        let (id, addresses) = (lookup.candidate, || headers.ipv6_addresses(frame.bytes()));
        // With no candidate this is the free flow, which is in no steady state.
        match self[id].is_found_by_server(lookup) {
            false => !headers.is_ipv6 || addresses() == self.ipv6[id].map(Address),
            true => headers.from() == Side::Inside && self.has_key(id, &lookup.key, addresses),
        }
    }

    /// The flow with this key, at its service or at its server.
    #[inline(always)]
    pub(crate) fn find(&self, lookup: &Lookup, addresses: impl Fn() -> [Address; 2]) -> Option<FlowId> {
        if lookup.candidate != FlowId::NONE && self.has_key(lookup.candidate, &lookup.key, &addresses) {
            return Some(lookup.candidate);
        }
        let is_it = |number| self.has_key(FlowId(number & !BY_SERVER), &lookup.key, &addresses);
        self.search(lookup.slot, is_it).map(|at| self.flow_at(at))
    }

    #[inline(always)]
    fn has_key(&self, id: FlowId, key: &FlowKey, addresses: impl Fn() -> [Address; 2]) -> bool {
        let by_server = self[id].key != *key;
        (!by_server || (self[id].has(Flow::POOLED) && self.translations[id].key == *key))
            // An IPv6 key has only a hash of the addresses.
            && (!key.is_ipv6()
                || addresses() == if by_server { self.translated_ipv6[id] } else { self.ipv6[id] }.map(Address))
    }

    pub(crate) fn flow_of(&self, frame: &[u8], headers: &Headers) -> Option<FlowId> {
        self.find(&self.lookup_of(frame, headers), || headers.addresses(frame))
    }

    pub(crate) fn find_with(&self, lookup: &Lookup, outside: Address, inside: SocketAddr) -> Option<FlowId> {
        self.find(&self.lookup_with(lookup, outside, inside), || [outside, inside.ip().into()])
    }

    #[inline(always)]
    fn search(&self, home: HashSlot, is_it: impl Fn(u32) -> bool) -> Option<(usize, usize)> {
        let mut at = home.bucket as usize;
        loop {
            let bucket = &self.buckets[at];
            let mut slots = bucket.slots_with(home.tag);
            while slots != 0 {
                let slot = slots.trailing_zeros() as usize;
                if is_it(bucket.flows[slot]) {
                    return Some((at, slot));
                }
                slots &= slots - 1;
            }
            at = self.next_bucket(at);
            if bucket.spilled == 0 || at == home.bucket as usize {
                return None;
            }
        }
    }

    #[inline(always)]
    fn next_bucket(&self, at: usize) -> usize {
        if at + 1 == self.buckets.len() { 0 } else { at + 1 }
    }

    /// Adds a flow that the table lacks, for a packet from `from`. `None` if the table is full.
    #[inline]
    pub(crate) fn insert(
        &mut self,
        lookup: &Lookup,
        addresses: [Address; 2],
        from: Side,
        state: State,
        now: Time,
    ) -> Option<FlowId> {
        let id = FlowId(self.flows.take()?);
        let flags = if from == Side::Inside { Flow::FROM_INSIDE } else { 0 };
        self[id] = Flow { key: lookup.key, state, seen: CoarseTime::at(now), flags, ..Flow::zeroed() };
        if lookup.key.is_ipv6() {
            self.ipv6[id] = addresses.map(|address| address.0);
        }
        self.add_to_index(lookup.slot, id.0);
        Some(id)
    }

    /// Gives a flow a server, with which its client's port has no other flow.
    pub(crate) fn assign(&mut self, id: FlowId, backend: &BackendChoice) {
        self.translate(id, backend, self[id].key, self.client(id).0, false);
    }

    /// Gives a flow a server that sees `source` in its client's place. No other flow with that server has it.
    ///
    /// The router takes the tag off what is sent to our own address. In the wire, replies have their client's.
    pub(crate) fn assign_with_source(
        &mut self,
        id: FlowId,
        backend: &BackendChoice,
        (source, port): (Address, u16),
        is_routed: bool,
    ) {
        let key = self[id].key.with_outside_port(port);
        self.translate(id, backend, if is_routed { key.untagged() } else { key }, source, true);
    }

    #[inline(always)]
    fn translate(&mut self, id: FlowId, backend: &BackendChoice, key: FlowKey, source: Address, has_source_nat: bool) {
        let key = key.with_inside(source, backend.server, &self.seed);
        let (members, mac) = (backend.placement.members(), backend.link);
        self.translations[id] = Translation { key, members, mac, heard_at: 0, has_source_nat };
        if key.is_ipv6() {
            self.translated_ipv6[id] = [source.0, Address::from(backend.server.ip()).0];
        }
        self[id].set(Flow::POOLED, true);
        self.add_to_index(self.lookup(key).slot, id.0 | BY_SERVER);
    }

    #[inline]
    fn add_to_index(&mut self, home: HashSlot, number: u32) {
        // There are more slots than can be in use, so this ends.
        let mut at = home.bucket as usize;
        loop {
            let bucket = &mut self.buckets[at];
            let slot = bucket.slots_with(0).trailing_zeros() as usize;
            if slot < SLOTS {
                (bucket.tags[slot], bucket.flows[slot]) = (home.tag, number);
                return;
            }
            bucket.spilled += 1;
            at = self.next_bucket(at);
        }
    }

    #[inline]
    pub(crate) fn remove(&mut self, id: FlowId) {
        self.remove_from_index(self[id].key, id.0);
        if self[id].has(Flow::POOLED) {
            self.remove_from_index(self.translations[id].key, id.0 | BY_SERVER);
        }
        self[id] = Flow::zeroed();
        self.flows.give_back(id.0);
    }

    #[inline]
    fn remove_from_index(&mut self, key: FlowKey, number: u32) {
        let home = self.lookup(key).slot;
        let Some((found, slot)) = self.search(home, |other| other == number) else { return };
        self.buckets[found].tags[slot] = 0;
        let mut at = home.bucket as usize;
        while at != found {
            self.buckets[at].spilled -= 1;
            at = self.next_bucket(at);
        }
    }

    #[inline(always)]
    pub(crate) fn prefetch_translation(&self, id: FlowId) {
        self.translations.prefetch(id);
    }

    #[inline(always)]
    pub(crate) fn prefetch_client_mac(&self, id: FlowId) {
        self.client_macs.prefetch(id);
    }

    #[inline]
    pub(crate) fn backend(&self, id: FlowId) -> BackendId {
        let members = if self[id].has(Flow::POOLED) { self.translations[id].members } else { [0; 2] };
        BackendId::from_parts(members, self[id].key.vlans())
    }

    #[inline(always)]
    pub(crate) fn has_source_nat(&self, id: FlowId) -> bool {
        self[id].has(Flow::POOLED) && self.translations[id].has_source_nat
    }

    /// A pooled flow's outside endpoint as its server knows it.
    #[inline(always)]
    pub(crate) fn source(&self, id: FlowId) -> (Address, u16) {
        self.translations[id].key.outside(|| self.translated_ipv6[id][0])
    }

    #[inline(always)]
    pub(crate) fn client(&self, id: FlowId) -> (Address, u16) {
        self[id].key.outside(|| self.ipv6[id][0])
    }

    #[inline(always)]
    pub(crate) fn client_mac(&self, id: FlowId) -> MacAddr {
        self.client_macs[id]
    }

    #[inline(always)]
    pub(crate) fn set_client_mac(&mut self, id: FlowId, mac: MacAddr) {
        self.client_macs[id] = mac;
    }

    #[inline]
    pub(crate) fn is_proxied(&self, id: FlowId) -> bool {
        self[id].has(Flow::POOLED) && self.backend(id).is_none()
    }

    /// Of a pooled flow.
    #[inline(always)]
    pub(crate) fn server(&self, id: FlowId) -> (Address, u16) {
        self.translations[id].key.inside(|| self.translated_ipv6[id][1])
    }

    #[inline(always)]
    pub(crate) fn server_mac(&self, id: FlowId) -> MacAddr {
        self.translations[id].mac
    }

    pub(crate) fn set_server_mac(&mut self, id: FlowId, mac: MacAddr) {
        self.translations[id].mac = mac;
    }

    pub(crate) fn server_heard_at(&mut self, id: FlowId) -> &mut u8 {
        &mut self.translations[id].heard_at
    }

    /// Never 0, and all but sure to differ between flows.
    pub(crate) fn fingerprint(&self, id: FlowId) -> u64 {
        self.seed.mix(self[id].key.addresses, self[id].key.rest) | 1
    }

    /// The inside endpoint as the client knows it.
    #[inline(always)]
    pub(crate) fn service(&self, id: FlowId) -> (Address, u16) {
        self[id].key.inside(|| self.ipv6[id][1])
    }

    /// The flow as the limits see it.
    #[inline]
    pub(crate) fn connection(&self, id: FlowId) -> Connection {
        let key = &self[id].key;
        let [client, server] = match key.is_ipv6() {
            true => self.ipv6[id].map(Address),
            false => [key.addresses as u32, (key.addresses >> 32) as u32].map(Address::v4),
        };
        let [client_port, port] = key.ports();
        Connection { client, client_port, server, port, protocol: key.protocol(), placement: self.backend(id) }
    }
}

impl std::ops::Index<FlowId> for FlowTable {
    type Output = Flow;

    #[inline(always)]
    fn index(&self, id: FlowId) -> &Flow {
        &self.flows[id.0]
    }
}

impl std::ops::IndexMut<FlowId> for FlowTable {
    #[inline(always)]
    fn index_mut(&mut self, id: FlowId) -> &mut Flow {
        &mut self.flows[id.0]
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    #[test]
    fn a_table_kept_nearly_full_agrees_with_a_map() {
        let (mut flows, mut model) = (FlowTable::new(69).unwrap(), HashMap::new());
        for step in 0..50_000_u64 {
            let number = step.wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(step as u32) % 101;
            let mut lookup = flows.lookup(FlowKey { addresses: number, rest: FlowKey::IN_USE });
            lookup.candidate = flows.candidate(&lookup);
            let found = flows.find(&lookup, Default::default);
            assert_eq!(found, model.get(&number).copied());
            if let Some(id) = found.filter(|_| step % 3 == 0) {
                flows.remove(id);
                model.remove(&number);
            } else if found.is_none() {
                let added = flows.insert(&lookup, Default::default(), Side::Outside, State::SynSent, Time::ZERO);
                assert_eq!(added.is_some(), model.len() < 69);
                model.extend(added.map(|id| (number, id)));
            }
        }
        model.into_values().for_each(|id| flows.remove(id));
        assert!(flows.buckets.iter().all(|bucket| bucket.spilled == 0 && bucket.tags == [0; SLOTS]));
    }
}
