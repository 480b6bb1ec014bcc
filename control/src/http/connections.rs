//! The connections of one listener, and which to close when there are too many or they hold too much.
//!
//! A newcomer is never turned away, since it may be the operator. Whoever holds most loses instead, and a connection
//! that has shown no credential loses before one that has.

use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, Mutex};

use ratewall_shared::notices::LISTENER_FULL;
use ratewall_shared::policy::EmbeddedIpv4;
use ratewall_shared::sync::lock;
use tokio::sync::oneshot;

pub(super) const MAX_CONNECTIONS: usize = 256;
/// Of bodies and responses, beside the largest one, so that a response of any size can be sent.
pub(super) const MAX_HELD: usize = 32 << 20;

/// What one peer is taken to hold: an IPv4 address in any form, or an IPv6 /64.
pub(crate) fn peer_key(peer: SocketAddr) -> IpAddr {
    match peer.ip().to_canonical() {
        IpAddr::V6(address) if !EmbeddedIpv4::is_local_use(address) => match EmbeddedIpv4::of(address, &[]) {
            Some(embedded) => embedded.address.into(),
            None => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        },
        address => address,
    }
}

#[derive(Default)]
pub(super) struct Connections {
    /// By order of arrival.
    open: BTreeMap<u64, Connection>,
    arrivals: u64,
}

struct Connection {
    peer_key: IpAddr,
    is_authenticated: bool,
    held: usize,
    /// Dropping it closes the connection.
    _keep_open: oneshot::Sender<()>,
}

impl Connections {
    /// Closes the oldest connection of the peer that weighs most.
    fn close_heaviest(&mut self, weight: impl Fn(&Connection) -> usize) {
        let mut weights = HashMap::<_, usize>::new();
        for connection in self.open.values() {
            *weights.entry((connection.peer_key, connection.is_authenticated)).or_default() += weight(connection);
        }
        // The latest is spared, or a listener full of authenticated connections would admit nobody.
        let candidates = self.open.iter().filter(|(id, connection)| **id != self.arrivals && weight(connection) > 0);
        let first_to_go = candidates.min_by_key(|(_, Connection { peer_key, is_authenticated, .. })| {
            (*is_authenticated, std::cmp::Reverse(weights[&(*peer_key, *is_authenticated)]))
        });
        if let Some((&id, _)) = first_to_go {
            self.open.remove(&id);
            LISTENER_FULL.add();
        }
    }

    fn holds_too_much(&self) -> bool {
        let held = self.open.values().map(|connection| connection.held);
        held.clone().sum::<usize>() - held.max().unwrap_or(0) > MAX_HELD
    }
}

/// One connection's entry, until it is dropped.
pub(super) struct ConnectionGuard {
    connections: Arc<Mutex<Connections>>,
    id: u64,
    pub(super) peer: SocketAddr,
}

impl ConnectionGuard {
    /// The receiver is woken when the connection must close.
    pub(super) fn take(connections: &Arc<Mutex<Connections>>, peer: SocketAddr) -> (Self, oneshot::Receiver<()>) {
        let (mut all, (_keep_open, closed)) = (lock(connections), oneshot::channel());
        all.arrivals += 1;
        let id = all.arrivals;
        all.open.insert(id, Connection { peer_key: peer_key(peer), is_authenticated: false, held: 0, _keep_open });
        if all.open.len() > MAX_CONNECTIONS {
            all.close_heaviest(|_| 1);
        }
        (Self { connections: Arc::clone(connections), id, peer }, closed)
    }

    /// Notes the size of the body or response that the connection now holds.
    pub(super) fn hold(&self, bytes: usize) {
        let mut all = lock(&self.connections);
        all.open.entry(self.id).and_modify(|connection| connection.held = bytes);
        while all.holds_too_much() {
            all.close_heaviest(|connection| connection.held);
        }
    }

    pub(super) fn set_authenticated(&self, is_authenticated: bool) {
        lock(&self.connections).open.entry(self.id).and_modify(|open| open.is_authenticated = is_authenticated);
    }
}

impl Drop for ConnectionGuard {
    fn drop(&mut self) {
        lock(&self.connections).open.remove(&self.id);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn take(connections: &Arc<Mutex<Connections>>, peer: &str) -> ConnectionGuard {
        ConnectionGuard::take(connections, peer.parse().unwrap()).0
    }

    fn is_open(slot: &&ConnectionGuard) -> bool {
        lock(&slot.connections).open.contains_key(&slot.id)
    }

    #[test]
    fn a_peer_that_takes_every_slot_loses_its_own() {
        let connections = Arc::default();
        let modest = take(&connections, "192.0.2.1:1");
        let greedy: Vec<_> = (0..1_000).map(|n| take(&connections, &format!("[2001:db8::{n}]:1"))).collect();
        let newcomer = take(&connections, "192.0.2.2:1");
        assert!(is_open(&&modest) && is_open(&&newcomer));
        assert_eq!(greedy.iter().filter(is_open).count(), MAX_CONNECTIONS - 2);
        drop((modest, greedy, newcomer));
        assert!(lock(&connections).open.is_empty());
    }

    #[test]
    fn no_number_of_strangers_closes_an_authenticated_connection() {
        let connections = Arc::default();
        let operator: Vec<_> = (0..6).map(|_| take(&connections, "192.0.2.1:1")).collect();
        operator.iter().for_each(|slot| slot.set_authenticated(true));
        let strangers: Vec<_> = (0..1_000).map(|n| take(&connections, &format!("[2001:db8:{n}::1]:1"))).collect();
        assert_eq!(operator.iter().filter(is_open).count(), 6);
        assert!(strangers.iter().rev().take(MAX_CONNECTIONS - 6).all(|slot| is_open(&slot)));
    }

    #[test]
    fn whoever_holds_most_memory_loses_it_and_one_response_may_be_of_any_size() {
        let connections = Arc::default();
        let modest = take(&connections, "192.0.2.1:1");
        modest.hold(10 * MAX_HELD);
        assert!(is_open(&&modest));
        modest.hold(2 << 20);
        let greedy: Vec<_> = (0..100).map(|_| take(&connections, "192.0.2.2:1")).collect();
        greedy.iter().for_each(|slot| slot.hold(1 << 20));
        assert!(is_open(&&modest));
        assert_eq!(greedy.iter().filter(is_open).count(), MAX_HELD >> 20);
    }
}
