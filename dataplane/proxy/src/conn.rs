//! A connection with a client or a server: its TCP, the task that waits on it, and its timer.

mod drain;
mod eviction;
mod manager;
pub(crate) mod memory;
mod quotas;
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
use ratewall_base::Time;
use ratewall_limits::Address;
use ratewall_shared::stats::Traffic;
use slab::Slab;
use smoltcp::socket::tcp::State;
use stream::Pacer;
pub(crate) use stream::Stream;
use timeouts::Activity;
pub(crate) use timeouts::{InFlight, STALL, StreamTimer, begin_drain, sweep};

use crate::engine::{AddrPair, EngineHandle, Peer, ProxyEvent};
use crate::runtime::panics::{self, Panicked};
use crate::runtime::{Runtime, TaskList, TaskOwner, Timer, TimerId};
use crate::tcp::{CLIENT_BUFFERS, SERVER_BUFFERS, SMALL_BUFFERS, Tcp};

/// Before the next connection, or the next client, has its turn.
const SEGMENTS_PER_TURN: usize = 16;
/// How soon a connection that the shaper has no room for asks again.
const SHAPED_RETRY_NS: u64 = 1_000_000;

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
    tcp: RefCell<Tcp>,
    pub(crate) activity: Activity,
    pub(crate) pacer: Pacer,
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
    ) -> Option<Rc<Self>> {
        let conn = Self::new(manager, client, addrs, Some(flow), header)?;
        conn.tcp.borrow_mut().with_socket(|socket| socket.listen(addrs.local)).ok()?;
        Some(conn.register())
    }

    pub(crate) fn connect(
        manager: &Rc<ConnManager>,
        client: Address,
        addrs: AddrPair,
        header: &[u8],
    ) -> Option<Rc<Self>> {
        let conn = Self::new(manager, client, addrs, None, header)?;
        conn.tcp.borrow_mut().connect(&mut manager.stack.borrow_mut(), addrs)?;
        manager.quotas.on_connect(addrs.remote);
        conn.mark_dirty();
        Some(conn.register())
    }

    fn new(
        manager: &Rc<ConnManager>,
        client: Address,
        addrs: AddrPair,
        flow: Option<u32>,
        header: &[u8],
    ) -> Option<Rc<Self>> {
        let (peer, buffers) =
            if flow.is_some() { (Peer::Client, CLIENT_BUFFERS) } else { (Peer::Server, SERVER_BUFFERS) };
        let buffers = if memory::is_low_for(manager, client) { SMALL_BUFFERS } else { buffers };
        let usage = manager.memory.new_usage();
        let tcp = usage.account.charge(|| Tcp::new(&manager.arena, buffers, header))?;
        Some(Rc::new(Self {
            runtime: Rc::clone(&manager.runtime),
            manager: Rc::clone(manager),
            peer,
            addrs,
            serial: manager.runtime.next_serial(),
            client: client.into(),
            loan: None.into(),
            borrowed: RefCell::default(),
            usage,
            tasks: TaskList::default(),
            tcp: tcp.into(),
            activity: Activity::new(manager.runtime.now.get()),
            pacer: Pacer::default(),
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
        }))
    }

    fn register(self: &Rc<Self>) -> Rc<Self> {
        self.manager.conns.upgrade().inspect(|conns| conns.borrow_mut().insert(self));
        Rc::clone(self)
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

    /// Frees the buffers' memory, if they hold nothing.
    fn shrink(self: &Rc<Self>) {
        self.tcp.borrow_mut().shrink();
        self.manager.memory.update(self);
    }

    pub(crate) fn flow(&self) -> Option<u32> {
        self.flow.get()
    }

    pub(crate) fn state(&self) -> State {
        self.tcp.borrow().socket().state()
    }

    pub(crate) fn has_unsent(&self) -> bool {
        self.tcp.borrow().socket().send_queue() > 0
    }

    fn is_opening(&self) -> bool {
        matches!(self.state(), State::Listen | State::SynSent | State::SynReceived)
    }

    /// False if the handshake failed.
    pub(crate) async fn opened(&self) -> bool {
        poll_fn(|context| {
            self.watch(context);
            match self.fault.get().is_none() && self.is_opening() {
                true => Poll::Pending,
                false => Poll::Ready(self.fault.get().is_none() && self.tcp.borrow().socket().may_send()),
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

    pub(crate) fn reduce_pmtu(&self) {
        self.tcp.borrow_mut().reduce_pmtu();
    }

    pub(crate) fn receive(self: &Rc<Self>, engine: &mut dyn EngineHandle, packet: &[u8], transport: usize) {
        let was_opening = self.is_opening();
        let outcome = panics::catch(|| self.process_packet(engine, packet, transport));
        self.after_work(engine, outcome);
        if was_opening && self.flow().is_some() && self.tcp.borrow().socket().may_send() {
            self.manager.quotas.establish(self, engine);
        }
    }

    fn process_packet(self: &Rc<Self>, engine: &mut dyn EngineHandle, packet: &[u8], transport: usize) {
        let (mut tcp, now) = (self.tcp.borrow_mut(), self.runtime.now.get());
        let (state, readable, queued) = (tcp.socket().state(), tcp.socket().recv_queue(), tcp.socket().send_queue());
        self.count(0, packet.len());
        tcp.receive(&mut self.manager.stack.borrow_mut(), packet, transport, now.as_nanos(), &mut |frame, len| {
            self.send(engine, frame, len)
        });
        let has_changed = tcp.socket().state() != state || tcp.socket().recv_queue() != readable;
        if has_changed {
            self.wake();
        }
        if has_changed || tcp.socket().send_queue() != queued {
            self.activity.moved_at.set(now);
        }
        // A SYN-ACK is only resent by its timer.
        if state != State::SynReceived || has_changed {
            self.mark_dirty();
        }
    }

    fn send(&self, engine: &mut dyn EngineHandle, frame: &mut [u8], packet_len: usize) {
        self.count(packet_len, 0);
        engine.send(self.peer, frame);
    }

    fn count(&self, sent: usize, received: usize) {
        let Traffic { packets, bytes_in, bytes_out } = self.traffic.get();
        let (bytes_in, bytes_out) = (bytes_in + sent as u64, bytes_out + received as u64);
        self.traffic.set(Traffic { packets: packets + 1, bytes_in, bytes_out });
    }

    /// Has it flushed in this round.
    fn mark_dirty(self: &Rc<Self>) {
        if !self.is_dirty.replace(true) {
            self.manager.mark_dirty(self);
        }
    }

    pub(crate) fn on_timer(self: &Rc<Self>) {
        self.timer.set(None);
        self.mark_dirty();
    }

    /// Sends what is due, and says how many segments that was.
    fn flush(self: &Rc<Self>, engine: &mut dyn EngineHandle) -> usize {
        self.is_dirty.set(false);
        let sent = panics::catch(|| self.send_due(engine));
        sent.inspect_err(|Panicked| evict(self, engine, ProxyEvent::Panic)).unwrap_or(0)
    }

    fn send_due(self: &Rc<Self>, engine: &mut dyn EngineHandle) -> usize {
        if self.is_removed.get() {
            return 0;
        }
        let (mut tcp, mut stack, now) =
            (self.tcp.borrow_mut(), self.manager.stack.borrow_mut(), self.runtime.now.get());
        if self.is_released.get() {
            // Resetting a client that is still uploading could keep it from reading our answer.
            while tcp.with_socket(|socket| socket.recv(|data| (data.len(), data.len()))).is_ok_and(|len| len > 0) {}
        }
        let has_data = tcp.socket().send_queue() > 0 && tcp.socket().is_open();
        let room = self
            .flow()
            .filter(|_| has_data)
            .map_or(SEGMENTS_PER_TURN, |flow| engine.send_room(flow).min(SEGMENTS_PER_TURN));
        let sent = tcp.send(&mut stack, room, now.as_nanos(), &mut |frame, len| self.send(engine, frame, len));
        if self.wants_room.get() && tcp.room() > 0 {
            self.wants_room.set(false);
            self.wake();
        }
        match (tcp.socket().state(), tcp.deadline(&mut stack, now.as_nanos()).map(Time::from)) {
            // What a server said before it closed can still be read.
            (State::Closed | State::Listen | State::TimeWait, _) => self.finish(engine),
            (_, Some(deadline)) if room == 0 => self.arm(deadline.max(now + SHAPED_RETRY_NS)),
            // The shaper sees these segments only after the round, so one that it holds back waits for the next.
            (_, Some(deadline)) if deadline <= now && room == SEGMENTS_PER_TURN => self.mark_dirty(),
            (_, Some(deadline)) => self.arm(deadline),
            (_, None) => {}
        }
        sent
    }

    /// A timer that fires early only sets the next, which is cheaper than moving it for each segment.
    fn arm(self: &Rc<Self>, deadline: Time) {
        if self.timer.get().is_none_or(|(time, _)| deadline < time) {
            let earlier = self.timer.replace(Some(self.runtime.set_timer(deadline, Timer::Flush(Rc::downgrade(self)))));
            earlier.inspect(|&id| self.runtime.cancel_timer(id));
        }
    }

    /// Has a client's session say goodbye, and end once its requests have.
    fn begin_close(&self) {
        self.activity.close(self.runtime.now.get());
        self.wake();
    }

    /// Resets the peer.
    pub(crate) fn abort(self: &Rc<Self>, fault: Fault) {
        self.fail(fault);
        self.tcp.borrow_mut().with_socket(|socket| socket.abort());
        self.mark_dirty();
    }

    /// Resets the peer, and frees its place in the quota and its buffers, all at once. It gets no more tasks.
    fn kill(self: &Rc<Self>, engine: &mut dyn EngineHandle, fault: Fault) {
        self.is_killed.set(true);
        self.fail(fault);
        self.tcp.borrow_mut().with_socket(|socket| socket.abort());
        // A socket that has panicked may do so again. Then the peer gets its reset from the engine, when it next sends.
        let _ = panics::catch(|| self.send_due(engine));
        self.finish(engine);
        self.tcp.borrow_mut().discard();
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
