//! All of a worker's connections, and what they share.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};

use hashbrown::HashMap;
use ratewall_shared::dataplane::Drain;
use slab::Slab;

use super::Conn;
use super::memory::Memory;
use super::quotas::Quotas;
use super::segments::SEGMENTS_PER_TURN;
use super::timeouts::Sweep;
use crate::engine::{AddrPair, EngineHandle, Peer};
use crate::runtime::{RoundRobin, Runtime};
use crate::tcp::Stack;

/// Owns the open connections.
#[derive(Default)]
pub(crate) struct ConnTable {
    by_number: Slab<Rc<Conn>>,
    by_addrs: HashMap<AddrPair, usize>,
    counts: [usize; 2],
}

impl ConnTable {
    pub(super) fn get(&self, number: usize) -> Option<Rc<Conn>> {
        self.by_number.get(number).cloned()
    }

    pub(crate) fn find(&self, addrs: AddrPair) -> Option<Rc<Conn>> {
        self.get(*self.by_addrs.get(&addrs)?)
    }

    /// Every number is below this.
    pub(super) fn span(&self) -> usize {
        self.by_number.capacity()
    }

    pub(super) fn insert(&mut self, conn: &Rc<Conn>) {
        self.by_addrs.insert(conn.addrs, self.by_number.insert(Rc::clone(conn)));
        self.counts[conn.peer as usize] += 1;
    }

    pub(super) fn remove(&mut self, conn: &Conn) {
        self.by_addrs.remove(&conn.addrs).map(|number| self.by_number.remove(number));
        self.counts[conn.peer as usize] -= 1;
    }
}

/// Connections hold this, so it owns none of them.
pub(crate) struct ConnManager {
    pub(crate) runtime: Rc<Runtime<Conn>>,
    pub(crate) memory: Memory,
    pub(crate) quotas: Quotas,
    pub(crate) workers: usize,
    pub(crate) stack: RefCell<Stack>,
    pub(super) conns: Weak<RefCell<ConnTable>>,
    pub(super) sweep: Cell<Sweep>,
    pub(super) drain: Cell<Option<Drain>>,
    /// The connections that may have something to send.
    dirty: RefCell<RoundRobin<Weak<Conn>, SEGMENTS_PER_TURN>>,
}

impl ConnManager {
    pub(crate) fn new(workers: usize, runtime: Runtime<Conn>, conns: &Rc<RefCell<ConnTable>>) -> Self {
        let (memory, quotas, stack, sweep, drain, dirty) = Default::default();
        let (runtime, conns) = (Rc::new(runtime), Rc::downgrade(conns));
        Self { runtime, memory, quotas, workers, stack, conns, sweep, drain, dirty }
    }

    pub(crate) fn find(&self, addrs: AddrPair) -> Option<Rc<Conn>> {
        self.conns.upgrade()?.borrow().find(addrs)
    }

    pub(crate) fn count(&self, peer: Peer) -> usize {
        self.conns.upgrade().map_or(0, |conns| conns.borrow().counts[peer as usize])
    }

    pub(super) fn mark_dirty(&self, conn: &Rc<Conn>) {
        self.dirty.borrow_mut().push(conn.client.get(), Rc::downgrade(conn));
    }

    /// Flushes as many connections as are dirty, a client at a time, until about `segments` have been sent.
    pub(crate) fn flush(&self, engine: &mut dyn EngineHandle, mut segments: usize) {
        let mut turns = self.dirty.borrow().len();
        while turns > 0 && segments > 0 {
            let Some(conn) = self.dirty.borrow_mut().pop() else { return };
            let sent = conn.upgrade().map_or(0, |conn| conn.flush(engine)).max(1);
            self.dirty.borrow_mut().spend(sent);
            segments = segments.saturating_sub(sent);
            turns -= 1;
        }
    }

    pub(crate) fn is_idle(&self) -> bool {
        !self.sweep.get().is_behind() && self.dirty.borrow().len() == 0
    }
}
