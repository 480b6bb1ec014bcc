//! The second path: a reverse proxy that takes and gives IP packets, one to a worker. No I/O, and no clock.
//!
//! To the engine it is a server like any other, so its connections are tracked, limited and shaped
//! before it sees them. `client.rs` has a connection's way through it, and `exchange.rs` a request's.

mod body;
mod certificates;
mod client;
mod compat;
mod deadlines;
mod desk;
mod engine;
mod eviction;
mod exchange;
mod executor;
mod handshakes;
mod headers;
mod heap;
mod link;
mod logins;
mod memory;
mod panics;
mod replies;
mod servers;
mod sessions;
mod shares;
mod slots;
mod stream;
mod tcp;
mod turns;

use std::rc::Rc;

pub use certificates::{Certificates, Expiry, TlsConfigs};
#[allow(deprecated)]
pub use compat::*;
use desk::Desk;
pub use engine::{AddrPair, Admission, EngineHandle, Peer, ProxyEvent};
use executor::Polled;
pub use heap::{CountingAllocator, trim_heap};
use link::{Fault, Link};
use ratewall_base::Time;
use ratewall_limits::Limiter;

/// What one round may do, so that inline traffic is not kept waiting.
const WORK_PER_ROUND: usize = 128 * executor::POLL;
const SEGMENTS_PER_ROUND: usize = 128;

pub struct Proxy {
    desk: Rc<Desk>,
}

impl Proxy {
    pub fn new(workers: usize) -> Self {
        Self { desk: Rc::new(Desk::new(workers)) }
    }

    /// Connections that are open keep the certificate that they began with.
    pub fn set_tls_configs(&self, configs: TlsConfigs) {
        self.desk.sites.replace(configs);
    }

    /// The open connections with that kind of peer.
    pub fn open(&self, peer: Peer) -> usize {
        self.desk.links.borrow().count(peer)
    }

    /// The bytes that count against the memory budget.
    #[doc(hidden)]
    pub fn memory(&self) -> usize {
        memory::in_use(&self.desk)
    }

    /// Whether `listen` would take a client with these addresses.
    pub fn has_room(&self, limiter: &Limiter, addrs: AddrPair) -> bool {
        self.desk.slots.may_listen(&self.desk, limiter, addrs.remote) && self.desk.link(addrs).is_none()
    }

    /// Gets ready for a client's SYN, if it can. `header` is the Ethernet header of the frames that go to it.
    pub fn listen(&self, engine: &mut dyn EngineHandle, flow: u32, addrs: AddrPair, header: &[u8], now: Time) -> bool {
        self.desk.now.set(now.as_nanos());
        if !self.has_room(engine.limiter(), addrs) {
            return false;
        }
        let client = engine.limiter().client_of(addrs.remote.ip().into());
        let Some(link) = Link::listen(&self.desk, client, flow, addrs, header) else { return false };
        let tls = self.desk.sites.borrow().get(addrs.local);
        self.desk.tasks.spawn(&link, client::serve(Rc::clone(&link), tls));
        true
    }

    /// A client's flow is over. Nothing more is sent on it.
    pub fn forget(&self, flow: u32, addrs: AddrPair) {
        if let Some(link) = self.desk.link(addrs).filter(|link| link.flow() == Some(flow)) {
            link.remove(Fault::Broken);
        }
    }

    /// If there is such a connection: what takes its next IP packet, with good checksums, the offset of the
    /// TCP header in that, and the time.
    pub fn input(
        &self,
        from: Peer,
        addrs: AddrPair,
    ) -> Option<impl FnOnce(&mut dyn EngineHandle, &[u8], usize, Time) + use<>> {
        let link = self.desk.link(addrs).filter(|link| link.peer == from)?;
        Some(move |engine: &mut dyn EngineHandle, packet: &[u8], transport, now: Time| {
            link.desk.now.set(now.as_nanos());
            link.receive(engine, packet, transport);
        })
    }

    /// A router has found a packet to this client too big.
    pub fn reduce_pmtu(&self, addrs: AddrPair) {
        self.desk.link(addrs).inspect(|link| link.reduce_pmtu());
    }

    /// Does a bounded part of what is due. `is_behind` says that packets are waiting at the ports.
    pub fn poll(&self, engine: &mut dyn EngineHandle, now: Time, is_behind: bool) {
        let (desk, now) = (&self.desk, now.as_nanos());
        desk.now.set(now);
        desk.memory.set_budget(engine.limiter().options().max_proxied_connections, desk.workers);
        desk.ring_alarms();
        desk.handshakes.grant(now, is_behind);
        let mut done = 0;
        loop {
            while done < WORK_PER_ROUND
                && let Some(Polled { link, work, outcome }) = desk.tasks.poll_next()
            {
                done += work;
                link.after_work(engine, outcome);
                memory::keep_to_budget(desk, engine);
            }
            if !desk.answer(engine) || done >= WORK_PER_ROUND {
                break;
            }
        }
        memory::keep_to_budget(desk, engine);
        desk.flush(engine, SEGMENTS_PER_ROUND);
        deadlines::sweep(desk, engine);
        memory::tend(desk);
    }

    /// When `poll` next has work, apart from the sweep, which makes up for any wait.
    pub fn next_deadline(&self) -> u64 {
        self.desk.next_deadline()
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.desk.clear();
    }
}
