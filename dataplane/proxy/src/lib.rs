//! The second path: a reverse proxy that takes and gives IP packets, one to a worker. No I/O, and no clock.
//!
//! To the engine it is a server like any other, so its connections are tracked, limited and shaped
//! before it sees them. `client.rs` has a connection's way through it, and `exchange.rs` a request's.

mod body;
mod certificates;
mod client;
mod deadlines;
mod desk;
mod eviction;
mod exchange;
mod executor;
mod gate;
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

pub use certificates::{Certificates, Expiry, Sites};
use desk::Desk;
use executor::Polled;
pub use gate::{Ends, Event, Gate, Loss, Peer, Refusal, Verdict};
pub use heap::{CountingAllocator, trim_heap};
use link::{Fault, Link};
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
    pub fn adopt(&self, sites: Sites) {
        self.desk.sites.replace(sites);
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

    /// Whether `expect` would take a client with these ends.
    pub fn has_room(&self, limiter: &Limiter, ends: Ends) -> bool {
        self.desk.slots.may_listen(&self.desk, limiter, ends.remote) && self.desk.link(ends).is_none()
    }

    /// Gets ready for a client's SYN, if it can. `header` is the link header of the frames that go to it.
    pub fn expect(&self, gate: &mut dyn Gate, flow: u32, ends: Ends, header: &[u8], now: u64) -> bool {
        self.desk.now.set(now);
        if !self.has_room(gate.limiter(), ends) {
            return false;
        }
        let client = gate.limiter().client_of(ends.remote.ip().into());
        let Some(link) = Link::listen(&self.desk, client, flow, ends, header) else { return false };
        let tls = self.desk.sites.borrow().tls_of(ends.local);
        self.desk.tasks.spawn(&link, client::serve(Rc::clone(&link), tls));
        true
    }

    /// A client's flow is over. Nothing more is sent on it.
    pub fn forget(&self, flow: u32, ends: Ends) {
        if let Some(link) = self.desk.link(ends).filter(|link| link.flow() == Some(flow)) {
            link.remove(Fault::Broken);
        }
    }

    /// If there is such a connection: what takes its next IP packet, with good checksums, the offset of the
    /// TCP header in that, and the time.
    pub fn receiver(&self, from: Peer, ends: Ends) -> Option<impl FnOnce(&mut dyn Gate, &[u8], usize, u64) + use<>> {
        let link = self.desk.link(ends).filter(|link| link.peer == from)?;
        Some(move |gate: &mut dyn Gate, packet: &[u8], transport, now| {
            link.desk.now.set(now);
            link.receive(gate, packet, transport);
        })
    }

    /// A router has found a packet to this client too big.
    pub fn narrow(&self, ends: Ends) {
        self.desk.link(ends).inspect(|link| link.narrow());
    }

    /// Does a bounded part of what is due. `is_behind` says that packets are waiting at the ports.
    pub fn run(&self, gate: &mut dyn Gate, now: u64, is_behind: bool) {
        let desk = &self.desk;
        desk.now.set(now);
        desk.memory.set_budget(gate.limiter().options().max_proxied_connections, desk.workers);
        desk.ring_alarms();
        desk.handshakes.grant(now, is_behind);
        let mut done = 0;
        loop {
            while done < WORK_PER_ROUND
                && let Some(Polled { link, work, outcome }) = desk.tasks.poll_next()
            {
                done += work;
                link.after_work(gate, outcome);
                memory::keep_to_budget(desk, gate);
            }
            if !desk.answer(gate) || done >= WORK_PER_ROUND {
                break;
            }
        }
        memory::keep_to_budget(desk, gate);
        desk.flush(gate, SEGMENTS_PER_ROUND);
        deadlines::sweep(desk, gate);
        memory::tend(desk);
    }

    /// When `run` next has work, apart from the sweep, which makes up for any wait.
    pub fn next_deadline(&self) -> u64 {
        self.desk.next_deadline()
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.desk.clear();
    }
}
