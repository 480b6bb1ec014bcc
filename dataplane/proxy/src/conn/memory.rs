//! One budget for a worker's proxy: all the heap that its connections hold, for TCP, TLS and HTTP.
//!
//! A client's connection answers for its own memory, and for that of the servers' connections that it has borrowed.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};

use ratewall_base::Time;
use ratewall_limits::Address;

use super::eviction::evict;
use super::{Conn, ConnManager, IdleConns};
use crate::engine::{EngineHandle, Peer, ProxyEvent};
use crate::runtime::Shares;
use crate::runtime::heap::{self, Account, Total};

/// The budget has room for this many of the allowed connections to be in a transfer, and for the rest to be idle.
const BUSY_CONNECTIONS: usize = 1_024;
const PER_BUSY_CONNECTION: usize = 1 << 20;
const PER_IDLE_CONNECTION: usize = 64 << 10;
const LEAST_BUDGET: usize = 64 << 20;
/// So that a few fast transfers cannot outgrow a small budget between two checks.
const BUFFERS_PER_BUDGET: usize = 16;
const SMALL_BUFFER: usize = 16 << 10;

/// A connection is ranked anew when it has changed by this, and by a quarter.
const LEAST_CHANGE: usize = 4 << 10;
/// Each poll is followed by at most so many steps back to the budget.
const STEPS: usize = 8;
const RECLAIM_NS: u64 = 500_000_000;
const LEAST_TRIM: usize = 4 << 20;

pub(crate) struct Memory {
    heap: Total,
    budget: Cell<usize>,
    physical: usize,
    /// What clients answer for. The rest is in idle connections to servers, or was left there by past clients.
    owned: Cell<usize>,
    /// Clients' connections, by size.
    shares: RefCell<Shares<(usize, u64), Weak<Conn>>>,
    /// Of the heap, since it was last trimmed.
    peak: Cell<usize>,
    reclaimed_at: Cell<Time>,
}

/// A connection's memory, as of its last `Memory::update`.
pub(crate) struct Usage {
    pub(crate) account: Account,
    /// Its own heap, as that is counted in a client's connection's `sum`.
    billed: Cell<usize>,
    /// A client's: all that it answers for, and what it is ranked by.
    sum: Cell<usize>,
    ranked: Cell<usize>,
    is_uncounted: Cell<bool>,
}

impl Default for Memory {
    fn default() -> Self {
        let (heap, owned, shares, peak, reclaimed_at) = Default::default();
        let physical = heap::physical_memory();
        Self { heap, budget: LEAST_BUDGET.into(), physical, owned, shares, peak, reclaimed_at }
    }
}

impl Memory {
    pub(crate) fn new_usage(&self) -> Usage {
        let (billed, sum, ranked, is_uncounted) = Default::default();
        Usage { account: Account::new(&self.heap), billed, sum, ranked, is_uncounted }
    }

    pub(crate) fn set_budget(&self, max_connections: usize, workers: usize) {
        let busy = max_connections.min(BUSY_CONNECTIONS);
        let wanted = busy * PER_BUSY_CONNECTION + (max_connections - busy) * PER_IDLE_CONNECTION;
        self.budget.set((wanted.min(self.physical / 2) / workers).max(LEAST_BUDGET));
    }

    /// Call it after anything that may have changed the connection's memory.
    pub(crate) fn update(&self, conn: &Rc<Conn>) {
        let usage = &conn.usage;
        if usage.is_uncounted.get() {
            return;
        }
        let own = usage.account.bytes();
        if conn.peer == Peer::Client {
            self.bill(conn, usage.billed.replace(own), own);
        } else if let Some(borrower) = conn.borrower() {
            self.bill(&borrower, usage.billed.replace(own), own);
            self.update(&borrower);
        }
    }

    /// A server's connection is no longer its borrower's concern.
    pub(crate) fn unbill(&self, server: &Conn, borrower: &Rc<Conn>) {
        self.bill(borrower, server.usage.billed.take(), 0);
    }

    fn bill(&self, conn: &Rc<Conn>, old: usize, new: usize) {
        let usage = &conn.usage;
        if old == new || usage.is_uncounted.get() {
            return;
        }
        let (sum, ranked) = (usage.sum.get() + new - old, usage.ranked.get());
        usage.sum.set(sum);
        self.owned.set(self.owned.get() + new - old);
        if sum.abs_diff(ranked) >= LEAST_CHANGE.max(ranked / 4) {
            let mut shares = self.shares.borrow_mut();
            shares.remove(conn.client.get(), (usage.ranked.replace(sum), conn.serial));
            if sum > 0 {
                shares.insert(conn.client.get(), (sum, conn.serial), sum, Rc::downgrade(conn));
            }
        }
    }

    /// The connection is over, and its memory is freed or about to be.
    pub(crate) fn stop_counting(&self, conn: &Conn) {
        let usage = &conn.usage;
        usage.is_uncounted.set(true);
        conn.borrower().inspect(|borrower| self.unbill(conn, borrower));
        self.owned.set(self.owned.get() - usage.sum.take());
        self.shares.borrow_mut().remove(conn.client.get(), (usage.ranked.take(), conn.serial));
    }

    fn heaviest(&self) -> Option<(Address, usize)> {
        self.shares.borrow().heaviest().next()
    }
}

pub(crate) fn in_use(manager: &ConnManager) -> usize {
    manager.memory.heap.bytes()
}

fn is_low(manager: &ConnManager) -> bool {
    in_use(manager) > manager.memory.budget.get() / 4 * 3
}

/// Whether `client` has to make do with less. Others do not, where it is the heaviest alone that makes memory low.
pub(crate) fn is_low_for(manager: &ConnManager, client: Address) -> bool {
    let of_heaviest =
        || manager.memory.heaviest().filter(|heaviest| heaviest.0 != client).map_or(0, |heaviest| heaviest.1);
    is_low(manager) && in_use(manager).saturating_sub(of_heaviest()) > manager.memory.budget.get() / 4 * 3
}

/// How far the TCP buffers of one of `client`'s connections may grow, each way.
pub(super) fn buffer_limit(manager: &ConnManager, client: Address) -> usize {
    if is_low_for(manager, client) { SMALL_BUFFER } else { manager.memory.budget.get() / BUFFERS_PER_BUDGET }
}

/// No task may be running.
pub(crate) fn keep_to_budget(manager: &ConnManager, idle: &impl IdleConns, engine: &mut dyn EngineHandle) {
    let memory = &manager.memory;
    memory.peak.set(memory.peak.get().max(memory.heap.bytes()));
    for _ in 0..STEPS {
        if in_use(manager) <= memory.budget.get() || free_some(manager, idle, engine).is_none() {
            return;
        }
    }
}

/// `None` if there is nothing to take.
fn free_some(manager: &ConnManager, idle: &impl IdleConns, engine: &mut dyn EngineHandle) -> Option<()> {
    let memory = &manager.memory;
    let heaviest = memory.heaviest();
    if in_use(manager).saturating_sub(memory.owned.get()) > heaviest.map_or(0, |(_, bytes)| bytes)
        && manager.quotas.free_server(idle, engine, ProxyEvent::MemoryFull)
    {
        return Some(());
    }
    let largest = memory.shares.borrow().items_of(heaviest?.0).next_back()?.upgrade()?;
    // Its figure may be old.
    let ranked = largest.usage.ranked.get();
    largest.borrowed().iter().chain([&largest]).for_each(|conn| memory.update(conn));
    if largest.usage.ranked.get() >= ranked && in_use(manager) > memory.budget.get() {
        evict(&largest, engine, ProxyEvent::MemoryFull);
    }
    Some(())
}

/// Gives back to the system what is no longer needed.
pub(crate) fn reclaim(manager: &ConnManager) {
    let (memory, now) = (&manager.memory, manager.runtime.now.get());
    if now - memory.reclaimed_at.get() < RECLAIM_NS {
        return;
    }
    memory.reclaimed_at.set(now);
    let heap = memory.heap.bytes();
    if memory.peak.get() > heap + heap.max(LEAST_TRIM) {
        memory.peak.set(heap);
        heap::ask_for_trim();
    }
}
