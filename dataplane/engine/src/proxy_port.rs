//! The proxy, and the frames on their way to it and from it.
//!
//! It stands where a server would, behind our own MAC address: what the engine sends there is punted to it, and what it
//! sends to clients comes in as from the inside. So its connections are tracked, limited, shaped and spliced by the code
//! that does so for any other.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::rc::Rc;

use hashbrown::HashSet;
use ratewall_base::{Address, Seed};
use ratewall_limits::{Connection, Limiter, Topology};
use ratewall_proxy::{AddrPair, Peer, Proxy, TlsConfigs};
use ratewall_shared::dataplane::Drain;

use crate::context::Cx;
use crate::flow::FlowId;
use crate::nat_ports::port_range;
use crate::steering::Worker;
use crate::{FramePool, Handoff, Source};

/// Of a worker's source ports, the proxy leaves an eighth free, so this many tries find one.
const PORT_TRIES: u32 = 256;
/// From a port that is taken, since its neighbours are likely taken too. It shares no factor with the number of ports.
const PORT_LEAP: u32 = 28_141;
/// Two bursts from each of as many workers as there can be.
const RETURNED_AT_ONCE: usize = 4_096;

pub(crate) struct ProxyPort<F> {
    /// From the first policy that has work for it. Shared, since it calls back into the engine.
    proxy: Option<Rc<Proxy>>,
    /// A port has given a full burst since the last poll.
    is_behind: bool,
    last_port: u16,
    drain: Option<Drain>,
    pub(crate) punted: VecDeque<F>,
    pub(crate) to_clients: VecDeque<F>,
    /// The connections that it has finished with.
    pub(crate) finished: Vec<(FlowId, AddrPair)>,
    /// Where there are proxy workers: the services that any policy has proxied, since connections outlive a policy.
    pub(crate) ever_proxied: HashSet<(Address, u16)>,
    /// What proxy workers have sent back, and whether that is being handled now.
    pub(crate) returned: Vec<Handoff<F>>,
    pub(crate) is_handling_returned: bool,
}

/// We are the inside end of a client's connection, and the outside end of a server's.
pub(crate) fn addresses_of(connection: &Connection, peer: Peer) -> AddrPair {
    let outside = SocketAddr::new(connection.client.into(), connection.client_port);
    let inside = SocketAddr::new(connection.server.into(), connection.port);
    match peer {
        Peer::Client => AddrPair { local: inside, remote: outside },
        Peer::Server => AddrPair { local: outside, remote: inside },
    }
}

impl<F> ProxyPort<F> {
    /// Servers may remember the ports of our last run, so `seed` chooses the first.
    pub(crate) fn new(seed: Seed) -> Self {
        Self {
            proxy: None,
            is_behind: false,
            last_port: seed.mix(0, 0) as u16,
            drain: None,
            punted: VecDeque::new(),
            to_clients: VecDeque::new(),
            finished: Vec::new(),
            ever_proxied: HashSet::new(),
            returned: Vec::new(),
            is_handling_returned: false,
        }
    }

    pub(crate) fn adopt<P: FramePool>(&mut self, cx: &Cx<P>, tls_configs: &TlsConfigs) {
        let (topology, is_checker) = (cx.limiter.topology(), cx.worker.runs_first_proxy());
        let has_checks = || topology.targets.values().flatten().any(|backend| !backend.transport.is_plain());
        let has_work = !topology.proxied_addresses.is_empty() || (is_checker && has_checks());
        if cx.source == Source::Wire && cx.worker.runs_proxy() && has_work {
            self.proxy.get_or_insert_with(|| Rc::new(Proxy::new(cx.worker.count()).with_mtu(cx.mtu)));
        }
        if cx.worker.has_proxy_workers() {
            self.ever_proxied.extend(cx.limiter.proxied_services());
            self.returned.reserve(RETURNED_AT_ONCE);
        }
        if let Some(proxy) = self.get() {
            proxy.set_tls_configs(tls_configs.clone());
            proxy.set_servers(topology, is_checker, cx.now);
        }
    }

    #[inline]
    pub(crate) fn get(&self) -> Option<&Rc<Proxy>> {
        self.proxy.as_ref()
    }

    #[inline]
    pub(crate) fn note_load(&mut self, is_full_burst: bool) {
        self.is_behind |= is_full_burst;
    }

    pub(crate) fn take_is_behind(&mut self) -> bool {
        std::mem::take(&mut self.is_behind)
    }

    pub(crate) fn drain(&mut self, step: Drain) {
        self.drain = Some(step);
        self.get().inspect(|proxy| proxy.drain(step));
    }

    pub(crate) fn drain_step(&self) -> Option<Drain> {
        self.drain
    }

    pub(crate) fn has_room(&self, limiter: &Limiter, addresses: AddrPair) -> bool {
        self.get().is_some_and(|proxy| proxy.has_room(limiter, addresses))
    }

    pub(crate) fn reduce_pmtu(&self, connection: &Connection, peer: Peer, mtu: usize, seq: u32) {
        self.get().inspect(|proxy| proxy.reduce_pmtu(addresses_of(connection, peer), mtu, Some(seq)));
    }

    /// Our end of a new connection from `own` to `server`, whose replies reach this worker.
    pub(crate) fn pick_port(
        &mut self,
        worker: &Worker,
        topology: &Topology,
        own: Address,
        server: SocketAddr,
        is_free: &dyn Fn(AddrPair) -> bool,
    ) -> Option<AddrPair> {
        let (range, last) = (port_range(!topology.is_nat_first(server)), u32::from(self.last_port));
        let port_at = |step| (range.start + (last.saturating_sub(range.start) + step) % range.len() as u32) as u16;
        let is_ours = |port: &u16| worker.owns(own, *port);
        let ports =
            (0..PORT_TRIES).filter_map(|n| (1..1 << 16).map(|step| port_at(n * PORT_LEAP + step)).find(is_ours));
        let mut candidates = ports.map(|port| AddrPair { local: SocketAddr::new(own.into(), port), remote: server });
        candidates.find(|&addresses| is_free(addresses)).inspect(|addresses| self.last_port = addresses.local.port())
    }

    #[inline]
    pub(crate) fn release<P: FramePool>(&self, cx: &Cx<P>, id: FlowId) {
        if let Some(proxy) = self.get().filter(|_| cx.flows.is_proxied(id)) {
            proxy.forget(id.into(), addresses_of(&cx.flows.connection(id), Peer::Client));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::local::PROBE_PORTS;
    use crate::testing::*;

    #[test]
    fn source_ports_are_free_and_their_replies_reach_this_worker() {
        let (mut port, worker, server) = (stages().proxy, Worker::new(2, 3, 0), SocketAddr::new(SERVER.into(), 80));
        for _ in 0..100 {
            let source = port
                .pick_port(&worker, &Topology::default(), CLIENT, server, &|each| each.local.port() % 4 != 0)
                .unwrap()
                .local
                .port();
            assert!(source >= PROBE_PORTS.end && source % 4 != 0 && worker.other_owner(|| CLIENT, source).is_none());
        }
        assert_eq!(port.pick_port(&worker, &Topology::default(), CLIENT, server, &|_| false), None);
    }
}
