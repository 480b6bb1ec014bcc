//! A connection with a client or a server: its TCP, the task that waits on it, and its timer.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll, Waker};

use hashbrown::HashMap;
use ratewall_limits::Address;
use ratewall_shared::stats::Traffic;
use slab::Slab;
use smoltcp::socket::tcp::State;

use crate::deadlines::Activity;
use crate::desk::{Alarm, AlarmId, Desk};
use crate::eviction::evict;
use crate::executor::TaskList;
use crate::memory::{self, Usage};
use crate::panics::{self, Panicked};
use crate::stream::Pace;
use crate::tcp::{FAR_BUFFERS, NEAR_BUFFERS, SMALL_BUFFERS, Tcp};
use crate::{AddrPair, EngineHandle, Peer, ProxyEvent};

/// Before the next link, or the next client, has its turn.
pub(crate) const SEGMENTS_PER_TURN: usize = 16;
/// How soon a link that the shaper has no room for asks again.
const SHAPED_RETRY_NS: u64 = 1_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    Broken,
    ServerTimeout,
    BodyTimeout,
    /// To make room for another client, or after a panic.
    Evicted,
}

#[derive(Default)]
pub(crate) struct Links {
    by_number: Slab<Rc<Link>>,
    by_addrs: HashMap<AddrPair, usize>,
    counts: [usize; 2],
}

impl Links {
    pub(crate) fn find(&self, addrs: AddrPair) -> Option<Rc<Link>> {
        self.get(*self.by_addrs.get(&addrs)?)
    }

    pub(crate) fn get(&self, number: usize) -> Option<Rc<Link>> {
        self.by_number.get(number).cloned()
    }

    /// Every number is below this.
    pub(crate) fn span(&self) -> usize {
        self.by_number.capacity()
    }

    pub(crate) fn count(&self, peer: Peer) -> usize {
        self.counts[peer as usize]
    }

    pub(crate) fn all(&self) -> Vec<Rc<Link>> {
        self.by_number.iter().map(|(_, link)| Rc::clone(link)).collect()
    }
}

pub(crate) struct Link {
    pub(crate) desk: Rc<Desk>,
    pub(crate) peer: Peer,
    pub(crate) addrs: AddrPair,
    pub(crate) serial: u64,
    /// Whom it counts for, as the limits know clients. A server's counts for whoever has borrowed it, or for nobody.
    pub(crate) client: Cell<Address>,
    /// A server's: the client's connection that has borrowed it, and its place among that one's `borrowed`.
    loan: RefCell<Option<(Rc<Link>, usize)>>,
    borrowed: RefCell<Slab<Weak<Link>>>,
    pub(crate) usage: Usage,
    pub(crate) tasks: TaskList,
    pub(crate) tcp: RefCell<Tcp>,
    pub(crate) activity: Activity,
    pub(crate) pace: Pace,
    /// Since it was last taken. What we send is "in", as it is for a server.
    pub(crate) traffic: Cell<Traffic>,
    /// A client's, while it has one.
    flow: Cell<Option<u32>>,
    /// Once set, its task ends.
    pub(crate) fault: Cell<Option<Fault>>,
    /// Its task is done with it, and what still arrives is discarded.
    pub(crate) is_released: Cell<bool>,
    pub(crate) wants_room: Cell<bool>,
    is_removed: Cell<bool>,
    is_cut: Cell<bool>,
    is_stirred: Cell<bool>,
    alarm: Cell<Option<AlarmId>>,
    waker: Cell<Option<Waker>>,
}

impl Link {
    pub(crate) fn listen(
        desk: &Rc<Desk>,
        client: Address,
        flow: u32,
        addrs: AddrPair,
        header: &[u8],
    ) -> Option<Rc<Self>> {
        let link = Self::new(desk, client, addrs, Some(flow), header)?;
        link.tcp.borrow_mut().socket().listen(addrs.local).ok()?;
        Some(link.list())
    }

    pub(crate) fn connect(desk: &Rc<Desk>, client: Address, addrs: AddrPair, header: &[u8]) -> Option<Rc<Self>> {
        let link = Self::new(desk, client, addrs, None, header)?;
        link.tcp.borrow_mut().connect(&mut desk.stack.borrow_mut(), addrs)?;
        desk.slots.on_connect(addrs.remote);
        link.stir();
        Some(link.list())
    }

    fn new(desk: &Rc<Desk>, client: Address, addrs: AddrPair, flow: Option<u32>, header: &[u8]) -> Option<Rc<Self>> {
        let (peer, buffers) = if flow.is_some() { (Peer::Client, FAR_BUFFERS) } else { (Peer::Server, NEAR_BUFFERS) };
        let buffers = if memory::is_low_for(desk, client) { SMALL_BUFFERS } else { buffers };
        let usage = desk.memory.new_usage();
        let tcp = usage.account.charge(|| Tcp::new(&desk.arena, buffers, header))?;
        Some(Rc::new(Self {
            desk: Rc::clone(desk),
            peer,
            addrs,
            serial: desk.next_serial(),
            client: client.into(),
            loan: None.into(),
            borrowed: RefCell::default(),
            usage,
            tasks: TaskList::default(),
            tcp: tcp.into(),
            activity: Activity::new(desk.now.get()),
            pace: Pace::default(),
            traffic: Cell::default(),
            flow: flow.into(),
            fault: None.into(),
            is_released: false.into(),
            wants_room: false.into(),
            is_removed: false.into(),
            is_cut: false.into(),
            is_stirred: false.into(),
            alarm: None.into(),
            waker: None.into(),
        }))
    }

    fn list(self: &Rc<Self>) -> Rc<Self> {
        let links = &mut *self.desk.links.borrow_mut();
        links.by_addrs.insert(self.addrs, links.by_number.insert(Rc::clone(self)));
        links.counts[self.peer as usize] += 1;
        Rc::clone(self)
    }

    /// Makes a server's connection count for `client`, whose request came on `borrower`.
    pub(crate) fn lend(self: &Rc<Self>, borrower: &Rc<Self>, client: Address) {
        self.take_back();
        let place = borrower.charge(|| borrower.borrowed.borrow_mut().insert(Rc::downgrade(self)));
        self.loan.replace(Some((Rc::clone(borrower), place)));
        self.client.set(client);
        self.desk.slots.lend(self);
        self.desk.memory.update(self);
    }

    pub(crate) fn take_back(&self) {
        let Some((borrower, place)) = self.loan.take() else { return };
        borrower.borrowed.borrow_mut().remove(place);
        self.desk.memory.unbill(self, &borrower);
        self.desk.slots.take_back(self);
        self.client.take();
    }

    pub(crate) fn borrower(&self) -> Option<Rc<Self>> {
        self.loan.borrow().as_ref().map(|(borrower, _)| Rc::clone(borrower))
    }

    pub(crate) fn borrowed(&self) -> Vec<Rc<Self>> {
        self.borrowed.borrow().iter().filter_map(|(_, link)| link.upgrade()).collect()
    }

    /// What is read from a server may wait for its client long after, so a borrower pays.
    pub(crate) fn charge<T>(&self, act: impl FnOnce() -> T) -> T {
        self.borrower().as_deref().unwrap_or(self).usage.account.charge(act)
    }

    /// Follows each call into a library.
    pub(crate) fn after_work(self: &Rc<Self>, engine: &mut dyn EngineHandle, outcome: Result<(), Panicked>) {
        match outcome {
            Ok(()) => self.desk.memory.update(self),
            Err(Panicked) => evict(self, engine, ProxyEvent::Panic),
        }
    }

    /// Frees the buffers' memory, if they hold nothing.
    pub(crate) fn shrink(self: &Rc<Self>) {
        self.tcp.borrow_mut().shrink();
        self.desk.memory.update(self);
    }

    pub(crate) fn flow(&self) -> Option<u32> {
        self.flow.get()
    }

    pub(crate) fn state(&self) -> State {
        self.tcp.borrow_mut().socket().state()
    }

    pub(crate) fn has_unsent(&self) -> bool {
        self.tcp.borrow_mut().socket().send_queue() > 0
    }

    pub(crate) fn is_opening(&self) -> bool {
        matches!(self.state(), State::Listen | State::SynSent | State::SynReceived)
    }

    /// False if the handshake failed.
    pub(crate) async fn opened(&self) -> bool {
        poll_fn(|context| {
            self.watch(context);
            match self.fault.get().is_none() && self.is_opening() {
                true => Poll::Pending,
                false => Poll::Ready(self.fault.get().is_none() && self.tcp.borrow_mut().socket().may_send()),
            }
        })
        .await
    }

    /// Has this task woken by whatever next happens. Only one task ever waits on a link.
    pub(crate) fn watch(&self, context: &Context<'_>) {
        let known = self.waker.take().filter(|waker| waker.will_wake(context.waker()));
        self.waker.set(known.or_else(|| Some(context.waker().clone())));
    }

    pub(crate) fn wake(&self) {
        let waker = self.waker.take();
        waker.iter().for_each(Waker::wake_by_ref);
        self.waker.set(waker);
    }

    pub(crate) fn reduce_pmtu(&self) {
        self.tcp.borrow_mut().reduce_pmtu();
    }

    pub(crate) fn receive(self: &Rc<Self>, engine: &mut dyn EngineHandle, packet: &[u8], transport: usize) {
        let was_opening = self.is_opening();
        let outcome = panics::catch(|| self.take_in(engine, packet, transport));
        self.after_work(engine, outcome);
        if was_opening && self.flow().is_some() && self.tcp.borrow_mut().socket().may_send() {
            self.desk.slots.establish(self, engine);
        }
    }

    fn take_in(self: &Rc<Self>, engine: &mut dyn EngineHandle, packet: &[u8], transport: usize) {
        let (mut tcp, now) = (self.tcp.borrow_mut(), self.desk.now.get());
        let (state, readable, queued) = (tcp.socket().state(), tcp.socket().recv_queue(), tcp.socket().send_queue());
        self.count(0, packet.len());
        tcp.receive(&mut self.desk.stack.borrow_mut(), packet, transport, now, &mut |frame, len| {
            self.send(engine, frame, len)
        });
        let has_news = tcp.socket().state() != state || tcp.socket().recv_queue() != readable;
        if has_news {
            self.wake();
        }
        if has_news || tcp.socket().send_queue() != queued {
            self.activity.moved_at.set(now);
        }
        // A SYN-ACK is only resent by its alarm.
        if state != State::SynReceived || has_news {
            self.stir();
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
    pub(crate) fn stir(self: &Rc<Self>) {
        if !self.is_stirred.replace(true) {
            self.desk.stir(Rc::clone(self));
        }
    }

    pub(crate) fn ring(self: &Rc<Self>) {
        self.alarm.set(None);
        self.stir();
    }

    /// Sends what is due, and says how many segments that was.
    pub(crate) fn flush(self: &Rc<Self>, engine: &mut dyn EngineHandle) -> usize {
        self.is_stirred.set(false);
        let sent = panics::catch(|| self.send_due(engine));
        sent.inspect_err(|Panicked| evict(self, engine, ProxyEvent::Panic)).unwrap_or(0)
    }

    fn send_due(self: &Rc<Self>, engine: &mut dyn EngineHandle) -> usize {
        if self.is_removed.get() {
            return 0;
        }
        let (mut tcp, mut stack, now) = (self.tcp.borrow_mut(), self.desk.stack.borrow_mut(), self.desk.now.get());
        if self.is_released.get() {
            // Resetting a client that is still uploading could keep it from reading our answer.
            while tcp.socket().recv(|data| (data.len(), data.len())).is_ok_and(|len| len > 0) {}
        }
        let has_data = tcp.socket().send_queue() > 0 && tcp.socket().is_open();
        let room = self
            .flow()
            .filter(|_| has_data)
            .map_or(SEGMENTS_PER_TURN, |flow| engine.send_room(flow).min(SEGMENTS_PER_TURN));
        let sent = tcp.send(&mut stack, room, now, &mut |frame, len| self.send(engine, frame, len));
        if self.wants_room.get() && tcp.room() > 0 {
            self.wants_room.set(false);
            self.wake();
        }
        match (tcp.socket().state(), tcp.deadline(&mut stack, now)) {
            // What a server said before it closed can still be read.
            (State::Closed | State::Listen | State::TimeWait, _) => self.finish(engine),
            (_, Some(deadline)) if room == 0 => self.arm(deadline.max(now + SHAPED_RETRY_NS)),
            // The shaper sees these segments only after the round, so a link that it holds back waits for the next.
            (_, Some(deadline)) if deadline <= now && room == SEGMENTS_PER_TURN => self.stir(),
            (_, Some(deadline)) => self.arm(deadline),
            (_, None) => {}
        }
        sent
    }

    /// An alarm that rings early only sets the next, which is cheaper than moving it for each segment.
    fn arm(self: &Rc<Self>, deadline: u64) {
        if self.alarm.get().is_none_or(|(time, _)| deadline < time) {
            let earlier = self.alarm.replace(Some(self.desk.set_alarm(deadline, Alarm::Flush(Rc::clone(self)))));
            earlier.inspect(|&id| self.desk.clear_alarm(id));
        }
    }

    /// Resets the peer.
    pub(crate) fn abort(self: &Rc<Self>, fault: Fault) {
        self.fail(fault);
        self.tcp.borrow_mut().socket().abort();
        self.stir();
    }

    /// Resets the peer, and frees the slot and the buffers, all at once. It gets no more tasks.
    pub(crate) fn cut(self: &Rc<Self>, engine: &mut dyn EngineHandle, fault: Fault) {
        self.is_cut.set(true);
        self.fail(fault);
        self.tcp.borrow_mut().socket().abort();
        // A socket that has panicked may do so again. Then the peer gets its reset from the engine, when it next sends.
        let _ = panics::catch(|| self.send_due(engine));
        self.finish(engine);
        self.tcp.borrow_mut().discard();
    }

    pub(crate) fn is_cut(&self) -> bool {
        self.is_cut.get()
    }

    fn finish(&self, engine: &mut dyn EngineHandle) {
        self.flow().inspect(|&flow| engine.close(flow, self.addrs));
        self.unlist();
    }

    /// Ends it without a word to the peer.
    pub(crate) fn remove(&self, fault: Fault) {
        self.fail(fault);
        self.unlist();
    }

    fn fail(&self, fault: Fault) {
        self.fault.set(self.fault.get().or(Some(fault)));
        self.wake();
    }

    fn unlist(&self) {
        if self.is_removed.replace(true) {
            return;
        }
        if self.flow.take().is_some() {
            self.fail(Fault::Broken);
        }
        self.wake();
        self.alarm.take().inspect(|&id| self.desk.clear_alarm(id));
        self.desk.slots.on_close(self);
        let links = &mut *self.desk.links.borrow_mut();
        links.by_addrs.remove(&self.addrs).map(|number| links.by_number.remove(number));
        links.counts[self.peer as usize] -= 1;
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.take_back();
        self.desk.memory.write_off(self);
    }
}
