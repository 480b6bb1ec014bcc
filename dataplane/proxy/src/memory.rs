//! One budget for a worker's proxy: the TCP buffers, and all the heap that its connections hold.
//!
//! A client's connection answers for its own memory, and for that of the servers' connections that it has borrowed.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};

use ratewall_limits::Address;

use crate::desk::Desk;
use crate::eviction::evict;
use crate::heap::{self, Account, Total};
use crate::link::Link;
use crate::shares::Shares;
use crate::{EngineHandle, Peer, ProxyEvent};

/// The budget has room for this many of the allowed connections to be in a transfer, and for the rest to be idle.
const BUSY_CONNECTIONS: usize = 1_024;
const PER_BUSY_CONNECTION: usize = 1 << 20;
const PER_IDLE_CONNECTION: usize = 64 << 10;
const LEAST_BUDGET: usize = 64 << 20;

/// A connection is ranked anew when it has changed by this, and by a quarter.
const LEAST_CHANGE: usize = 4 << 10;
/// Each poll is followed by at most so many steps back to the budget.
const STEPS: usize = 8;
const TEND_NS: u64 = 500_000_000;
const LEAST_TRIM: usize = 4 << 20;

pub(crate) struct Memory {
    heap: Total,
    /// In the TCP buffers of open connections.
    buffers: Cell<usize>,
    budget: Cell<usize>,
    physical: usize,
    /// What clients answer for. The rest is in idle connections to servers, or was left in them by clients that have gone.
    owned: Cell<usize>,
    /// Clients' connections, by size.
    shares: RefCell<Shares<(usize, u64), Weak<Link>>>,
    /// Of the heap, since it was last trimmed.
    peak: Cell<usize>,
    tended_at: Cell<u64>,
}

/// A link's memory, as of its last `Memory::update`.
pub(crate) struct Usage {
    pub(crate) account: Account,
    buffers: Cell<usize>,
    /// Its own heap and buffers, as they are counted in a client's connection's `sum`.
    billed: Cell<usize>,
    /// A client's: all that it answers for, and what it is ranked by.
    sum: Cell<usize>,
    ranked: Cell<usize>,
    is_written_off: Cell<bool>,
}

impl Default for Memory {
    fn default() -> Self {
        let (heap, buffers, owned, shares, peak, tended_at) = Default::default();
        let physical = heap::physical_memory();
        Self { heap, buffers, budget: LEAST_BUDGET.into(), physical, owned, shares, peak, tended_at }
    }
}

impl Memory {
    pub(crate) fn new_usage(&self) -> Usage {
        let (buffers, billed, sum, ranked, is_written_off) = Default::default();
        Usage { account: Account::new(&self.heap), buffers, billed, sum, ranked, is_written_off }
    }

    pub(crate) fn set_budget(&self, max_connections: usize, workers: usize) {
        let busy = max_connections.min(BUSY_CONNECTIONS);
        let wanted = busy * PER_BUSY_CONNECTION + (max_connections - busy) * PER_IDLE_CONNECTION;
        self.budget.set((wanted.min(self.physical / 2) / workers).max(LEAST_BUDGET));
    }

    /// Call it after anything that may have changed the link's memory.
    pub(crate) fn update(&self, link: &Rc<Link>) {
        let usage = &link.usage;
        if usage.is_written_off.get() {
            return;
        }
        let buffers = link.tcp.borrow_mut().memory();
        self.buffers.set(self.buffers.get() + buffers - usage.buffers.replace(buffers));
        let own = usage.account.bytes() + buffers;
        if link.peer == Peer::Client {
            self.bill(link, usage.billed.replace(own), own);
        } else if let Some(borrower) = link.borrower() {
            self.bill(&borrower, usage.billed.replace(own), own);
            self.update(&borrower);
        }
    }

    /// A server's connection is no longer its borrower's concern.
    pub(crate) fn unbill(&self, server: &Link, borrower: &Rc<Link>) {
        self.bill(borrower, server.usage.billed.take(), 0);
    }

    fn bill(&self, link: &Rc<Link>, old: usize, new: usize) {
        let usage = &link.usage;
        if old == new || usage.is_written_off.get() {
            return;
        }
        let (sum, ranked) = (usage.sum.get() + new - old, usage.ranked.get());
        usage.sum.set(sum);
        self.owned.set(self.owned.get() + new - old);
        if sum.abs_diff(ranked) >= LEAST_CHANGE.max(ranked / 4) {
            let mut shares = self.shares.borrow_mut();
            shares.remove(link.client.get(), (usage.ranked.replace(sum), link.serial));
            if sum > 0 {
                shares.insert(link.client.get(), (sum, link.serial), sum, Rc::downgrade(link));
            }
        }
    }

    /// The link is over, and its buffers are freed or about to be.
    pub(crate) fn write_off(&self, link: &Link) {
        let usage = &link.usage;
        usage.is_written_off.set(true);
        link.borrower().inspect(|borrower| self.unbill(link, borrower));
        self.buffers.set(self.buffers.get() - usage.buffers.take());
        self.owned.set(self.owned.get() - usage.sum.take());
        self.shares.borrow_mut().remove(link.client.get(), (usage.ranked.take(), link.serial));
    }

    fn heaviest(&self) -> Option<(Address, usize)> {
        self.shares.borrow().heaviest().next()
    }
}

pub(crate) fn in_use(desk: &Desk) -> usize {
    desk.memory.heap.bytes() + desk.memory.buffers.get() + desk.arena.spare_bytes()
}

pub(crate) fn is_low(desk: &Desk) -> bool {
    in_use(desk) > desk.memory.budget.get() / 4 * 3
}

/// Whether `client` has to make do with less. Others do not, where it is the heaviest alone that makes memory low.
pub(crate) fn is_low_for(desk: &Desk, client: Address) -> bool {
    let excused = || desk.memory.heaviest().filter(|heaviest| heaviest.0 != client).map_or(0, |heaviest| heaviest.1);
    is_low(desk) && in_use(desk).saturating_sub(excused()) > desk.memory.budget.get() / 4 * 3
}

/// No task may be running.
pub(crate) fn keep_to_budget(desk: &Desk, engine: &mut dyn EngineHandle) {
    let memory = &desk.memory;
    memory.peak.set(memory.peak.get().max(memory.heap.bytes()));
    for _ in 0..STEPS {
        if in_use(desk) <= memory.budget.get() || free_some(desk, engine).is_none() {
            return;
        }
    }
}

/// `None` if there is nothing to take.
fn free_some(desk: &Desk, engine: &mut dyn EngineHandle) -> Option<()> {
    let memory = &desk.memory;
    if desk.arena.free_spare() {
        return Some(());
    }
    let heaviest = memory.heaviest();
    if in_use(desk).saturating_sub(memory.owned.get()) > heaviest.map_or(0, |(_, bytes)| bytes)
        && desk.slots.free_server(desk, engine, ProxyEvent::MemoryFull)
    {
        return Some(());
    }
    let largest = memory.shares.borrow().items_of(heaviest?.0).next_back()?.upgrade()?;
    // Its figure may be old, and it may have empty buffers, which cost nothing to give up.
    let ranked = largest.usage.ranked.get();
    largest.borrowed().iter().chain([&largest]).for_each(Link::shrink);
    if largest.usage.ranked.get() >= ranked && in_use(desk) > memory.budget.get() {
        evict(&largest, engine, ProxyEvent::MemoryFull);
    }
    Some(())
}

/// Gives back to the system what is no longer needed.
pub(crate) fn tend(desk: &Desk) {
    let (memory, now) = (&desk.memory, desk.now.get());
    if now - memory.tended_at.get() < TEND_NS {
        return;
    }
    memory.tended_at.set(now);
    desk.arena.tend();
    let heap = memory.heap.bytes();
    if memory.peak.get() > heap + heap.max(LEAST_TRIM) {
        memory.peak.set(heap);
        heap::ask_for_trim();
    }
}
