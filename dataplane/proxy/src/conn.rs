//! A connection with a client or a server: its TCP, the task that waits on it, and its timer.

mod drain;
mod eviction;
mod manager;
pub(crate) mod memory;
mod quotas;
mod segments;
mod splice;
mod stream;
mod timeouts;

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll, Waker};

use eviction::evict;
pub(crate) use manager::{ConnManager, ConnTable};
use memory::Usage;
pub(crate) use quotas::{IdleConns, SERVERS_PER_CLIENT};
use ratewall_limits::Address;
use ratewall_shared::stats::Traffic;
use ratewall_tcp::Socket;
pub(crate) use ratewall_tcp::State;
use slab::Slab;
use splice::Splice;
pub(crate) use splice::Spliced;
use stream::Pacer;
pub(crate) use stream::Stream;
use timeouts::Activity;
pub(crate) use timeouts::{InFlight, STALL, StreamTimer, begin_drain, sweep};

use crate::engine::{AddrPair, EngineHandle, Peer, ProxyEvent};
use crate::runtime::panics::{self, Panicked};
use crate::runtime::{Runtime, TaskList, TaskOwner, TimerId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    Broken,
    ServerTimeout,
    BodyTimeout,
    /// To make room for another client, or after a panic.
    Evicted,
}

pub(crate) struct Conn {
    pub(crate) runtime: Rc<Runtime<Conn>>,
    pub(crate) manager: Rc<ConnManager>,
    pub(crate) peer: Peer,
    pub(crate) addrs: AddrPair,
    serial: u64,
    /// Whom it counts for, as the limits know clients. A server's counts for whoever has borrowed it, or for nobody.
    client: Cell<Address>,
    /// A server's: the client's connection that has borrowed it, and its place among that one's `borrowed`.
    /// The borrower pays for it, and so has to outlast the loan.
    loan: RefCell<Option<(Rc<Conn>, usize)>>,
    borrowed: RefCell<Slab<Weak<Conn>>>,
    usage: Usage,
    tasks: TaskList,
    tcp: RefCell<Socket>,
    link_header: Box<[u8]>,
    pub(crate) activity: Activity,
    pub(crate) pacer: Pacer,
    pub(crate) splice: Splice,
    /// Since it was last taken. What we send is "in", as it is for a server.
    pub(crate) traffic: Cell<Traffic>,
    /// A client's, while it has one.
    flow: Cell<Option<u32>>,
    /// Once set, its task ends.
    pub(crate) fault: Cell<Option<Fault>>,
    /// Its task is done with it, and what still arrives is discarded.
    is_released: Cell<bool>,
    wants_room: Cell<bool>,
    is_removed: Cell<bool>,
    is_killed: Cell<bool>,
    is_dirty: Cell<bool>,
    timer: Cell<Option<TimerId>>,
    waker: Cell<Option<Waker>>,
}

impl Conn {
    pub(crate) fn listen(
        manager: &Rc<ConnManager>,
        client: Address,
        flow: u32,
        addrs: AddrPair,
        header: &[u8],
    ) -> Rc<Self> {
        Self::register(manager, client, addrs, Some(flow), header)
    }

    pub(crate) fn connect(manager: &Rc<ConnManager>, client: Address, addrs: AddrPair, header: &[u8]) -> Rc<Self> {
        let conn = Self::register(manager, client, addrs, None, header);
        manager.quotas.on_connect(addrs.remote);
        conn.mark_dirty();
        conn
    }

    fn register(
        manager: &Rc<ConnManager>,
        client: Address,
        addrs: AddrPair,
        flow: Option<u32>,
        header: &[u8],
    ) -> Rc<Self> {
        let config = manager.stack.borrow().config(addrs, manager.runtime.now.get());
        let (peer, mut tcp) = match flow {
            Some(_) => (Peer::Client, Socket::listen(config)),
            None => (Peer::Server, Socket::connect(config)),
        };
        tcp.set_buffer_limit(memory::buffer_limit(manager, client));
        let conn = Rc::new(Self {
            runtime: Rc::clone(&manager.runtime),
            manager: Rc::clone(manager),
            peer,
            addrs,
            serial: manager.runtime.next_serial(),
            client: client.into(),
            loan: None.into(),
            borrowed: RefCell::default(),
            usage: manager.memory.new_usage(),
            tasks: TaskList::default(),
            tcp: tcp.into(),
            link_header: header.into(),
            activity: Activity::new(manager.runtime.now.get()),
            pacer: Pacer::default(),
            splice: Splice::default(),
            traffic: Cell::default(),
            flow: flow.into(),
            fault: None.into(),
            is_released: false.into(),
            wants_room: false.into(),
            is_removed: false.into(),
            is_killed: false.into(),
            is_dirty: false.into(),
            timer: None.into(),
            waker: None.into(),
        });
        manager.conns.upgrade().inspect(|conns| conns.borrow_mut().insert(&conn));
        conn
    }

    /// Makes a server's connection count for `client`, whose request came on `borrower`.
    pub(crate) fn lend(self: &Rc<Self>, borrower: &Rc<Self>, client: Address) {
        self.take_back();
        let place = borrower.charge(|| borrower.borrowed.borrow_mut().insert(Rc::downgrade(self)));
        self.loan.replace(Some((Rc::clone(borrower), place)));
        self.client.set(client);
        self.manager.quotas.lend(self);
        self.manager.memory.update(self);
    }

    pub(crate) fn take_back(&self) {
        let Some((borrower, place)) = self.loan.take() else { return };
        borrower.borrowed.borrow_mut().remove(place);
        self.manager.memory.unbill(self, &borrower);
        self.manager.quotas.take_back(self);
        self.client.take();
    }

    fn borrower(&self) -> Option<Rc<Self>> {
        self.loan.borrow().as_ref().map(|(borrower, _)| Rc::clone(borrower))
    }

    fn borrowed(&self) -> Vec<Rc<Self>> {
        self.borrowed.borrow().iter().filter_map(|(_, conn)| conn.upgrade()).collect()
    }

    /// Follows each call into a library.
    pub(crate) fn after_work(self: &Rc<Self>, engine: &mut dyn EngineHandle, outcome: Result<(), Panicked>) {
        match outcome {
            Ok(()) => self.manager.memory.update(self),
            Err(Panicked) => evict(self, engine, ProxyEvent::Panic),
        }
    }

    pub(crate) fn flow(&self) -> Option<u32> {
        self.flow.get()
    }

    pub(crate) fn state(&self) -> State {
        self.tcp.borrow().state()
    }

    pub(crate) fn has_unsent(&self) -> bool {
        self.tcp.borrow().queued() > 0
    }

    fn is_opening(&self) -> bool {
        self.tcp.borrow().is_opening()
    }

    /// False if the handshake failed.
    pub(crate) async fn opened(&self) -> bool {
        poll_fn(|context| {
            self.watch(context);
            match self.fault.get().is_none() && self.is_opening() {
                true => Poll::Pending,
                false => Poll::Ready(self.fault.get().is_none() && self.tcp.borrow().may_send()),
            }
        })
        .await
    }

    /// Has this task woken by whatever next happens. Only one task ever waits on a connection.
    fn watch(&self, context: &Context<'_>) {
        let known = self.waker.take().filter(|waker| waker.will_wake(context.waker()));
        self.waker.set(known.or_else(|| Some(context.waker().clone())));
    }

    fn wake(&self) {
        let waker = self.waker.take();
        waker.iter().for_each(Waker::wake_by_ref);
        self.waker.set(waker);
    }

    /// Has a client's session say goodbye, and end once its requests have.
    fn begin_close(&self) {
        self.activity.close(self.runtime.now.get());
        self.wake();
    }

    /// Resets the peer.
    pub(crate) fn abort(self: &Rc<Self>, fault: Fault) {
        self.fail(fault);
        self.tcp.borrow_mut().abort();
        self.mark_dirty();
    }

    /// Resets the peer, and frees its place in the quota and its buffers, all at once. It gets no more tasks.
    fn kill(self: &Rc<Self>, engine: &mut dyn EngineHandle, fault: Fault) {
        self.is_killed.set(true);
        self.fail(fault);
        self.tcp.borrow_mut().abort();
        // A socket that has panicked may do so again. Then the peer gets its reset from the engine, when it next sends.
        let _ = panics::catch(|| self.send_due(engine));
        self.finish(engine);
    }

    fn finish(&self, engine: &mut dyn EngineHandle) {
        self.flow().inspect(|&flow| engine.close(flow, self.addrs));
        self.unregister();
    }

    /// Ends it without a word to the peer.
    pub(crate) fn remove(&self, fault: Fault) {
        self.fail(fault);
        self.unregister();
    }

    fn fail(&self, fault: Fault) {
        self.fault.set(self.fault.get().or(Some(fault)));
        self.wake();
    }

    fn unregister(&self) {
        if self.is_removed.replace(true) {
            return;
        }
        if self.flow.take().is_some() {
            self.fail(Fault::Broken);
        }
        self.wake();
        self.timer.take().inspect(|&id| self.runtime.cancel_timer(id));
        self.manager.quotas.on_close(self);
        self.manager.conns.upgrade().inspect(|conns| conns.borrow_mut().remove(self));
    }
}

impl TaskOwner for Conn {
    fn client(&self) -> Address {
        self.client.get()
    }

    fn tasks(&self) -> &TaskList {
        &self.tasks
    }

    fn is_killed(&self) -> bool {
        self.is_killed.get()
    }

    /// What is read from a server may wait for its client long after, so a borrower pays.
    fn charge<T>(&self, act: impl FnOnce() -> T) -> T {
        self.borrower().as_deref().unwrap_or(self).usage.account.charge(act)
    }
}

impl Drop for Conn {
    fn drop(&mut self) {
        self.take_back();
        self.manager.memory.stop_counting(self);
    }
}
