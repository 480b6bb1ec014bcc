//! Decides which port each packet would have arrived on: whoever opens a flow is outside.

use std::hash::Hash;
use std::mem;
use std::net::IpAddr;

use hashbrown::{HashMap, HashSet};
use ratewall_engine::Side;
use ratewall_shared::policy::{Policy, Protocol};

use crate::headers::{Headers, Transport};

const SYN: u8 = 0x02;
const ACK: u8 = 0x10;

type Endpoint = (IpAddr, u16);

pub(crate) struct Sides {
    services: HashSet<(Protocol, Endpoint)>,
    http_ports: Vec<u16>,
    udp_idle: u64,
    /// Keyed with the lower endpoint first.
    flows: Recent<(Protocol, Endpoint, Endpoint), Flow>,
    /// The side of the first address when it last dealt with the second, for packets with no ports.
    hosts: Recent<(IpAddr, IpAddr), Side>,
}

#[derive(Clone, Copy)]
struct Flow {
    lower_side: Side,
    last_seen: u64,
}

impl Sides {
    pub(crate) fn new(policy: &Policy, max_flows: usize) -> Self {
        let services = policy.services.iter().map(|service| (service.protocol, (service.address, service.port)));
        // Refused flows are remembered here too, so a small flow table must not shrink these.
        let capacity = max_flows.max(1_000_000);
        Self {
            services: services.collect(),
            http_ports: policy.options.http_ports.clone(),
            udp_idle: policy.options.udp_idle_timeout.as_nanos() as u64,
            flows: Recent::new(capacity),
            hosts: Recent::new(capacity),
        }
    }

    pub(crate) fn of(&mut self, headers: Option<&Headers>, now: u64) -> Side {
        let Some(headers) = headers else { return Side::Outside };
        let Some(transport) = &headers.transport else { return self.of_hosts(headers) };
        let from = (headers.source, transport.source_port);
        let to = (headers.destination, transport.destination_port);
        let key = (transport.protocol, from.min(to), from.max(to));
        let flip = |side: Side| if from <= to { side } else { side.other() };

        let known = self.flows.get(&key).filter(|flow| match transport.protocol {
            Protocol::Tcp => transport.tcp_flags & SYN == 0,
            Protocol::Udp | Protocol::Other(_) => now - flow.last_seen <= self.udp_idle,
        });
        let side = known.map_or_else(|| self.of_first_packet(transport, from, to), |flow| flip(flow.lower_side));
        self.flows.insert(key, Flow { lower_side: flip(side), last_seen: now });
        if known.is_none() || headers.is_fragment {
            self.hosts.insert((to.0, from.0), side.other());
            self.hosts.insert((from.0, to.0), side);
        }
        side
    }

    fn of_hosts(&mut self, &Headers { source, destination, .. }: &Headers) -> Side {
        let side = self.hosts.get(&(source, destination)).unwrap_or(Side::Outside);
        self.hosts.insert((destination, source), side.other());
        self.hosts.insert((source, destination), side);
        side
    }

    fn of_first_packet(&self, transport: &Transport, from: Endpoint, to: Endpoint) -> Side {
        let is_service = |endpoint| self.services.contains(&(transport.protocol, endpoint));
        let from_server = match transport.protocol {
            Protocol::Udp | Protocol::Other(_) => is_service(from) && !is_service(to),
            Protocol::Tcp if transport.tcp_flags & SYN != 0 => transport.tcp_flags & ACK != 0,
            Protocol::Tcp => {
                let rank = |end: Endpoint| (is_service(end), self.http_ports.contains(&end.1), u16::MAX - end.1);
                rank(from) > rank(to)
            }
        };
        if from_server { Side::Inside } else { Side::Outside }
    }
}

/// A map that keeps at least the `capacity` keys last inserted, and at most twice that many.
struct Recent<K, V> {
    young: HashMap<K, V>,
    old: HashMap<K, V>,
    capacity: usize,
}

impl<K: Eq + Hash, V: Copy> Recent<K, V> {
    fn new(capacity: usize) -> Self {
        Self { young: HashMap::new(), old: HashMap::new(), capacity }
    }

    fn get(&self, key: &K) -> Option<V> {
        self.young.get(key).or_else(|| self.old.get(key)).copied()
    }

    fn insert(&mut self, key: K, value: V) {
        self.young.insert(key, value);
        if self.young.len() >= self.capacity {
            self.old = mem::take(&mut self.young);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Recent;

    #[test]
    fn a_busy_key_outlives_a_flood_in_bounded_memory() {
        let mut recent = Recent::new(10);
        recent.insert(0, 'x');
        for key in 1..1000 {
            recent.insert(key, 'y');
            if key % 5 == 0 {
                recent.insert(0, recent.get(&0).unwrap());
            }
            assert!(recent.young.len() + recent.old.len() <= 20);
        }
        assert_eq!((recent.get(&0), recent.get(&1)), (Some('x'), None));
    }
}
