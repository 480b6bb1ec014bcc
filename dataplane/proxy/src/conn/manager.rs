//! All of a worker's connections, and what they share.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use hashbrown::HashMap;
use slab::Slab;

use super::memory::Memory;
use super::quotas::Quotas;
use super::timeouts::Sweep;
use super::{Conn, Fault, SEGMENTS_PER_TURN};
use crate::engine::{AddrPair, EngineHandle, Peer};
use crate::runtime::{RoundRobin, Runtime};
use crate::tcp::{Arena, Stack};

#[derive(Default)]
pub(super) struct ConnTable {
    by_number: Slab<Rc<Conn>>,
    by_addrs: HashMap<AddrPair, usize>,
    counts: [usize; 2],
}

impl ConnTable {
    pub(super) fn get(&self, number: usize) -> Option<Rc<Conn>> {
        self.by_number.get(number).cloned()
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

#[derive(Default)]
pub(crate) struct ConnManager {
    pub(crate) runtime: Rc<Runtime<Conn>>,
    pub(crate) memory: Memory,
    pub(crate) quotas: Quotas,
    pub(crate) workers: usize,
    pub(super) stack: RefCell<Stack>,
    pub(super) conns: RefCell<ConnTable>,
    pub(super) arena: Rc<Arena>,
    pub(super) sweep: Cell<Sweep>,
    /// The connections that may have something to send.
    dirty: RefCell<RoundRobin<Rc<Conn>, SEGMENTS_PER_TURN>>,
}

impl ConnManager {
    pub(crate) fn new(workers: usize) -> Self {
        Self { workers, ..Self::default() }
    }

    pub(crate) fn find(&self, addrs: AddrPair) -> Option<Rc<Conn>> {
        let conns = self.conns.borrow();
        conns.get(*conns.by_addrs.get(&addrs)?)
    }

    pub(crate) fn count(&self, peer: Peer) -> usize {
        self.conns.borrow().counts[peer as usize]
    }

    pub(super) fn mark_dirty(&self, conn: Rc<Conn>) {
        self.dirty.borrow_mut().push(conn.client.get(), conn);
    }

    /// Flushes as many connections as are dirty, a client at a time, until about `segments` have been sent.
    pub(crate) fn flush(&self, engine: &mut dyn EngineHandle, mut segments: usize) {
        let mut turns = self.dirty.borrow().len();
        while turns > 0 && segments > 0 {
            let Some(conn) = self.dirty.borrow_mut().pop() else { return };
            let sent = conn.flush(engine).max(1);
            self.dirty.borrow_mut().spend(sent);
            segments = segments.saturating_sub(sent);
            turns -= 1;
        }
    }

    pub(crate) fn is_idle(&self) -> bool {
        !self.sweep.get().is_behind() && self.dirty.borrow().len() == 0
    }

    /// Ends and drops every connection here, and says whether there was any.
    pub(crate) fn clear(&self) -> bool {
        let conns: Vec<_> = self.conns.borrow().by_number.iter().map(|(_, conn)| Rc::clone(conn)).collect();
        conns.iter().for_each(|conn| conn.remove(Fault::Broken));
        !conns.is_empty() | (self.dirty.take().len() > 0)
    }
}
