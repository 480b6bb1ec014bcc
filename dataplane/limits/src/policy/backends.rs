//! What all workers know of each server: its MAC address, and whether it is up.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU64};

use hashbrown::{HashMap, HashSet};
use ratewall_base::{Address, MacAddr};
use ratewall_shared::policy::{Health, LocalAddrs, Protocol, Transport};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// New, and not yet checked.
    Pending,
    Up,
    Down,
}

/// A server under one health check. It outlives reloads.
pub struct Backend {
    pub endpoint: SocketAddr,
    pub health: Health,
    /// How the check speaks. Unless that is plain, the proxy makes it.
    #[doc(hidden)]
    pub transport: Transport,
    /// The address, a byte for whether it is known, and one for whether it has lately been heard.
    mac: AtomicU64,
    status: AtomicU8,
}

impl Backend {
    pub fn new(endpoint: SocketAddr, health: Health) -> Self {
        Self {
            endpoint,
            health,
            transport: Transport::default(),
            mac: 0.into(),
            status: (Status::Pending as u8).into(),
        }
    }

    pub fn mac(&self) -> Option<MacAddr> {
        let [mac @ .., is_known, _] = self.mac.load(Relaxed).to_le_bytes();
        (is_known == 1).then_some(mac)
    }

    pub fn set_mac(&self, [a, b, c, d, e, f]: MacAddr) {
        self.mac.store(u64::from_le_bytes([a, b, c, d, e, f, 1, 1]), Relaxed);
    }

    /// Whether any worker has heard from it since the last call.
    pub fn take_heard(&self) -> bool {
        self.mac.fetch_and(u64::MAX >> 8, Relaxed) >> 56 != 0
    }

    #[inline]
    pub fn status(&self) -> Status {
        [Status::Pending, Status::Up, Status::Down][usize::from(self.status.load(Relaxed))]
    }

    pub fn set_status(&self, status: Status) {
        self.status.store(status as u8, Relaxed);
    }

    /// Takes in a check's verdict. `streak` counts those in a row that disagree with the status.
    #[doc(hidden)]
    pub fn record_check(&self, is_healthy: bool, streak: &mut u32) {
        let (verdict, needed) =
            if is_healthy { (Status::Up, self.health.rise) } else { (Status::Down, self.health.fall) };
        let status = self.status();
        *streak = if status == verdict { 0 } else { *streak + 1 };
        if status == Status::Pending || *streak >= needed {
            self.set_status(verdict);
            *streak = 0;
        }
    }
}

/// The addresses that one policy makes the box answer for, and the servers that it must watch.
#[derive(Default)]
pub struct Topology {
    pub presence: LocalAddrs,
    /// Of the services that have a pool.
    pub virtual_addresses: HashSet<Address>,
    /// Those of them that have a proxied service.
    pub proxied_addresses: HashSet<Address>,
    /// By address. Each is listed once, however many services share it.
    pub targets: HashMap<Address, Vec<Arc<Backend>>>,
    /// The services that have source NAT, and their servers.
    #[doc(hidden)]
    pub source_nat_services: HashSet<Endpoint>,
    #[doc(hidden)]
    pub source_nat_servers: HashSet<Endpoint>,
    /// For each TCP server that any policy has reached from our own address, whether source NAT did so before the proxy.
    /// Connections outlive a policy, so this never changes.
    #[doc(hidden)]
    pub is_nat_first: HashMap<SocketAddr, bool>,
}

type Endpoint = (Address, u16, Protocol);

impl Topology {
    /// One for each health check of a server, whether or not that is enabled. None once it has left the policy.
    pub fn backends_at(&self, (address, port): (Address, u16)) -> impl Iterator<Item = &Arc<Backend>> {
        self.targets.get(&address).into_iter().flatten().filter(move |backend| backend.endpoint.port() == port)
    }

    /// Whether source NAT, rather than the proxy, has the larger share of our TCP ports towards this server.
    #[doc(hidden)]
    pub fn is_nat_first(&self, server: SocketAddr) -> bool {
        self.is_nat_first.get(&server) == Some(&true)
    }

    /// The backend for a server. One that the policy before knew keeps what was known of it.
    pub(crate) fn add_backend(
        &mut self,
        endpoint: SocketAddr,
        health: &Health,
        transport: &Transport,
        previous: &Self,
    ) -> Arc<Backend> {
        let address = Address::from(endpoint.ip());
        let is_it = |backend: &&Arc<Backend>| {
            backend.endpoint == endpoint && backend.health == *health && backend.transport == *transport
        };
        let listed = self.targets.entry(address).or_default();
        if let Some(backend) = listed.iter().find(is_it) {
            return Arc::clone(backend);
        }
        let before = previous.targets.get(&address).map_or(&[][..], Vec::as_slice);
        let backend = before.iter().find(is_it).cloned().unwrap_or_else(|| {
            let backend = Backend { transport: transport.clone(), ..Backend::new(endpoint, health.clone()) };
            if let Some(old) = before.iter().find(|old| old.endpoint == endpoint) {
                old.mac().into_iter().for_each(|mac| backend.set_mac(mac));
                backend.set_status(old.status());
            }
            Arc::new(backend)
        });
        listed.push(Arc::clone(&backend));
        backend
    }
}
