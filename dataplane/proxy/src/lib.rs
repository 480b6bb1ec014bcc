//! The second path: a reverse proxy that takes and gives IP packets, one to a worker. No I/O, and no clock.
//!
//! To the engine it is a server like any other, so its connections are tracked, limited and shaped
//! before it sees them. `client.rs` has a connection's way through it, and `exchange.rs` a request's.

mod body;
mod certificates;
mod client;
mod deadlines;
mod desk;
mod exchange;
mod executor;
mod gate;
mod handshakes;
mod headers;
mod link;
mod logins;
mod replies;
mod servers;
mod stream;
mod tcp;

use std::rc::Rc;

pub use certificates::{Certificates, Expiry, Sites};
use desk::Desk;
pub use gate::{Ends, Event, Gate, Peer, Refusal, Verdict};
use link::{Fault, Link};
use ratewall_limits::Limiter;

/// What one round may do, so that inline traffic is not kept waiting.
const POLLS_PER_ROUND: usize = 128;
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

    /// Whether `expect` would take a client with these ends.
    pub fn has_room(&self, limiter: &Limiter, ends: Ends) -> bool {
        Link::has_room(&self.desk, limiter, Peer::Client, ends)
    }

    /// Gets ready for a client's SYN, if it can. `header` is the link header of the frames that go to it.
    pub fn expect(&self, gate: &mut dyn Gate, flow: u32, ends: Ends, header: &[u8], now: u64) -> bool {
        self.desk.now.set(now);
        let Some(link) = Link::listen(&self.desk, gate, flow, ends, header) else { return false };
        let tls = self.desk.sites.borrow().tls_of(ends.local);
        self.desk.tasks.spawn(client::serve(link, tls));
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
        desk.ring_alarms();
        desk.handshakes.grant(now, is_behind);
        let mut polls = POLLS_PER_ROUND;
        loop {
            polls -= desk.tasks.run(polls);
            if !desk.answer(gate) || polls == 0 {
                break;
            }
        }
        desk.flush(gate, SEGMENTS_PER_ROUND);
        deadlines::sweep(desk, gate);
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
