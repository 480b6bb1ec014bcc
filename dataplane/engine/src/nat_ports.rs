//! The ports from which source NAT reaches servers.
//!
//! Each worker has, for each server, the ports whose replies come back to it. They are used in the order in which they
//! became free, so that a server's TIME-WAIT has as long as there can be.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::ops::Range;

use bytemuck::Zeroable;
use hashbrown::HashMap;
use ratewall_base::{Address, Time};
use ratewall_shared::policy::Protocol;
use slab::Slab;

use crate::context::Cx;
use crate::flow::{ByFlow, Flow, FlowId, FlowTable, State};
use crate::holdings::{Holder, Holdings};
use crate::local::PROBE_PORTS;
use crate::{Error, FramePool};

/// With under this part of its ports free, a pool takes them back from stale flows, so that each rests before its next use.
const LOW: usize = 16;
/// An unproven flow that has been silent for longer than any round trip is stale.
const STALE_NS: u64 = 1_000_000_000;
/// How many flows an offer looks at, in search of one that must give way.
const SCAN: usize = 16;

/// Our ports towards one server, below and above those of the health checks. Where source NAT and the proxy both reach a
/// server, whichever was first has the larger range. They may run on different cores, and so cannot share one.
pub(crate) fn port_range(is_larger: bool) -> Range<u32> {
    if is_larger { PROBE_PORTS.end.into()..65_536 } else { 1_024..PROBE_PORTS.start.into() }
}

type Server = (Address, u16, Protocol);

/// This worker's ports from one of our addresses to one server.
struct PortPool {
    own: Address,
    server: Server,
    /// Its list in `NatPorts::orders`, and where in that it begins.
    order: usize,
    start: usize,
    total: usize,
    /// How many have ever been used. They are handed out before any that have come back.
    used: usize,
    returned: VecDeque<u16>,
    /// A ring of the flows that may have to give way, from the oldest.
    oldest: FlowId,
    listed: usize,
}

impl PortPool {
    fn free(&self) -> usize {
        self.total - self.used + self.returned.len()
    }
}

#[derive(Clone, Copy, Zeroable)]
struct Lease {
    pool: u32,
    holder: Holder,
    /// Its neighbours in its pool's ring. `NONE` if it is not listed.
    older: FlowId,
    newer: FlowId,
}

/// A port that a new flow can have, if no other has been taken since.
#[derive(Clone, Copy)]
pub(crate) struct Offer {
    pool: usize,
    holder: Holder,
    /// To be removed first.
    pub(crate) displaces: Option<FlowId>,
}

pub(crate) struct NatPorts {
    pools: Slab<PortPool>,
    /// The pools of the policy in force. The others stay for as long as flows have their ports.
    by_server: HashMap<Server, usize>,
    /// For each own address and range, this worker's ports in an order that nobody can guess (RFC 6056).
    orders: Vec<((Address, bool), Vec<u16>)>,
    leases: ByFlow<Lease>,
    /// By client and pool.
    holdings: Holdings,
}

/// Whether anyone could have forged it, or it carries nothing.
fn gives_way(flow: &Flow) -> bool {
    flow.is_unproven_handshake() || flow.state().is_unproven_udp() || (flow.is_dead() && !flow.is_shaped())
}

impl NatPorts {
    pub(crate) fn new(flows: usize) -> Result<Self, Error> {
        let (leases, holdings) = (ByFlow::new(flows)?, Holdings::new());
        Ok(Self { pools: Slab::new(), by_server: HashMap::new(), orders: Vec::new(), leases, holdings })
    }

    /// The only place that allocates.
    pub(crate) fn adopt<P: FramePool>(&mut self, cx: &Cx<P>) {
        if !cx.nat.has_source_nat() || cx.worker.is_proxy_worker() {
            return;
        }
        let topology = cx.limiter.topology();
        let known: HashMap<_, _> = self.pools.iter().map(|(number, pool)| ((pool.own, pool.server), number)).collect();
        self.by_server.clear();
        for &server @ (address, port, protocol) in &topology.source_nat_servers {
            let Some(own) = cx.network.own_towards(address) else { continue };
            let number = known.get(&(own, server)).copied().unwrap_or_else(|| {
                let is_larger =
                    protocol != Protocol::Tcp || topology.is_nat_first(SocketAddr::new(address.into(), port));
                self.add_pool(cx, own, server, is_larger)
            });
            self.by_server.insert(server, number);
        }
        let by_server = &self.by_server;
        self.pools.retain(|number, pool| pool.free() < pool.total || by_server.get(&pool.server) == Some(&number));
    }

    fn add_pool<P: FramePool>(&mut self, cx: &Cx<P>, own: Address, server: Server, is_larger: bool) -> usize {
        let seed = &cx.flows.seed;
        let order = self.orders.iter().position(|(of, _)| *of == (own, is_larger)).unwrap_or_else(|| {
            let mut ports: Vec<u16> =
                port_range(is_larger).map(|port| port as u16).filter(|&port| cx.worker.owns(own, port)).collect();
            for at in 1..ports.len() {
                ports.swap(at, (seed.mix(at as u64, own.0 as u64) >> 32) as usize % (at + 1));
            }
            self.orders.push(((own, is_larger), ports));
            self.orders.len() - 1
        });
        let (total, start) = (self.orders[order].1.len(), seed.mix(server.0.0 as u64, cx.now.as_nanos()) as u16);
        let (start, returned) = (start.into(), VecDeque::with_capacity(total));
        self.pools.insert(PortPool {
            own,
            server,
            order,
            start,
            total,
            used: 0,
            returned,
            oldest: FlowId::NONE,
            listed: 0,
        })
    }

    /// A client may have another port while it holds fewer than are free. Beyond that, it can only take one over.
    pub(crate) fn offer(
        &mut self,
        flows: &FlowTable,
        server: SocketAddr,
        protocol: Protocol,
        client: Address,
        now: Time,
    ) -> Option<Offer> {
        let number = *self.by_server.get(&(server.ip().into(), server.port(), protocol))?;
        let holder = Holder::of(Address(client.0 ^ u128::from(flows.seed.mix(number as u64, 0))), &flows.seed);
        let (pool, held) = (&self.pools[number], self.holdings.of(holder));
        let (free, is_low) = (pool.free(), pool.free() <= pool.total / LOW);
        let has_share = held < free;
        // What forged flows hold is as good as free.
        let may_displace_others = is_low && 2 * held < free + pool.listed;
        let is_fit = |flow: &Flow, of: Holder| {
            let is_stale = flow.idle_ns(now) >= STALE_NS || flow.is_dead();
            flow.state() == State::Closed
                || if may_displace_others { is_stale || !has_share } else { is_stale && of == holder }
        };
        let displaces = if is_low || !has_share { self.find_to_displace(flows, number, is_fit) } else { None };
        (has_share || displaces.is_some()).then_some(Offer { pool: number, holder, displaces })
    }

    /// Goes round the ring from the oldest.
    fn find_to_displace(
        &mut self,
        flows: &FlowTable,
        pool: usize,
        is_fit: impl Fn(&Flow, Holder) -> bool,
    ) -> Option<FlowId> {
        for _ in 0..SCAN {
            let id = Some(self.pools[pool].oldest).filter(|&id| id != FlowId::NONE)?;
            if !gives_way(&flows[id]) {
                self.unlist(id);
            } else if is_fit(&flows[id], self.leases[id].holder) {
                return Some(id);
            } else {
                self.pools[pool].oldest = self.leases[id].newer;
            }
        }
        None
    }

    /// Our end of a new flow.
    pub(crate) fn take(&mut self, &Offer { pool: number, holder, .. }: &Offer, id: FlowId) -> Option<(Address, u16)> {
        let pool = &mut self.pools[number];
        let port = if pool.used < pool.total {
            pool.used += 1;
            self.orders[pool.order].1[(pool.start + pool.used) % pool.total]
        } else {
            pool.returned.pop_front()?
        };
        let own = pool.own;
        self.leases[id] = Lease { pool: number as u32, holder, older: FlowId::NONE, newer: FlowId::NONE };
        self.holdings.add(holder);
        self.list(id);
        Some((own, port))
    }

    /// For a flow with source NAT that is about to be removed.
    #[inline(never)]
    pub(crate) fn give_back(&mut self, flows: &FlowTable, id: FlowId) {
        self.unlist(id);
        let Lease { pool, holder, .. } = self.leases[id];
        self.pools[pool as usize].returned.push_back(flows.source(id).1);
        self.holdings.remove(holder);
    }

    /// For the expiry sweep: a flow may have been proven since its last visit, or have fallen idle.
    #[inline(never)]
    pub(crate) fn review(&mut self, flows: &FlowTable, id: FlowId) {
        if gives_way(&flows[id]) { self.list(id) } else { self.unlist(id) }
    }

    fn list(&mut self, id: FlowId) {
        if self.leases[id].newer != FlowId::NONE {
            return;
        }
        let pool = &mut self.pools[self.leases[id].pool as usize];
        if pool.listed == 0 {
            (pool.oldest, self.leases[id].older) = (id, id);
        }
        let (oldest, newest) = (pool.oldest, self.leases[pool.oldest].older);
        (self.leases[id].older, self.leases[id].newer) = (newest, oldest);
        (self.leases[newest].newer, self.leases[oldest].older) = (id, id);
        pool.listed += 1;
    }

    fn unlist(&mut self, id: FlowId) {
        let Lease { pool, older, newer, .. } = self.leases[id];
        if newer == FlowId::NONE {
            return;
        }
        (self.leases[older].newer, self.leases[newer].older) = (newer, older);
        self.leases[id].newer = FlowId::NONE;
        let pool = &mut self.pools[pool as usize];
        pool.listed -= 1;
        if pool.oldest == id {
            pool.oldest = if pool.listed == 0 { FlowId::NONE } else { newer };
        }
    }
}
