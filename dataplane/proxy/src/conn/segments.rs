//! Passes segments between the engine and a connection's TCP, and keeps its timer.

use std::rc::Rc;

use ratewall_base::Time;
use ratewall_shared::stats::Traffic;
use ratewall_tcp::{Socket, State};

use super::Conn;
use super::eviction::evict;
use crate::engine::{EngineHandle, ProxyEvent};
use crate::runtime::Timer;
use crate::runtime::panics::{self, Panicked};
use crate::tcp;

/// Before the next connection, or the next client, has its turn.
pub(super) const SEGMENTS_PER_TURN: usize = 16;
/// How soon a connection that the shaper has no room for asks again.
const SHAPED_RETRY_NS: u64 = 1_000_000;
/// A writer is woken for a whole TLS record, or when nothing else would wake it.
const ROOM_TO_WAKE: usize = 16 << 10;

impl Conn {
    pub(crate) fn reduce_pmtu(self: &Rc<Self>, mtu: usize, seq: Option<u32>) {
        self.usage.account.charge(|| self.tcp.borrow_mut().handle_too_big(mtu, seq));
        self.mark_dirty();
    }

    pub(crate) fn receive(self: &Rc<Self>, engine: &mut dyn EngineHandle, packet: &[u8], transport: usize) {
        let was_opening = self.is_opening();
        let outcome = panics::catch(|| self.process_packet(engine, packet, transport));
        self.after_work(engine, outcome);
        if was_opening && self.flow().is_some() && self.tcp.borrow().may_send() {
            self.manager.quotas.establish(self, engine);
        }
    }

    fn process_packet(self: &Rc<Self>, engine: &mut dyn EngineHandle, packet: &[u8], transport: usize) {
        self.count(0, packet.len());
        self.mark_dirty();
        let Some(segment) = packet.get(transport..).and_then(|segment| tcp::parse(self.addrs, segment)) else { return };
        let (mut tcp, now) = (self.tcp.borrow_mut(), self.runtime.now.get());
        let for_reader = |tcp: &Socket| (tcp.state(), tcp.unread(), tcp.has_received_all());
        let (before, queued) = (for_reader(&tcp), tcp.queued());
        self.usage.account.charge(|| tcp.handle_segment(&segment, now));
        // A SYN-ACK goes at once too, so that a flood of SYNs queues nothing.
        if tcp.has_urgent_ack() || (before.0 == State::Listen && tcp.state() == State::SynReceived) {
            self.send_one(engine, &mut tcp, false);
        }
        let has_changed = for_reader(&tcp) != before;
        if has_changed {
            self.wake();
        }
        if has_changed || tcp.queued() != queued {
            self.activity.moved_at.set(now);
        }
    }

    /// Says whether there was a segment to send.
    fn send_one(&self, engine: &mut dyn EngineHandle, tcp: &mut Socket, may_send_data: bool) -> bool {
        let now = self.runtime.now.get();
        let Some(segment) = self.usage.account.charge(|| tcp.poll_transmit(may_send_data, now)) else { return false };
        let mut stack = self.manager.stack.borrow_mut();
        let frame = stack.frame(&self.link_header, self.addrs, &segment);
        self.count(frame.len() - self.link_header.len(), 0);
        engine.send(self.peer, frame);
        true
    }

    fn count(&self, sent: usize, received: usize) {
        let Traffic { packets, bytes_in, bytes_out } = self.traffic.get();
        let (bytes_in, bytes_out) = (bytes_in + sent as u64, bytes_out + received as u64);
        self.traffic.set(Traffic { packets: packets + 1, bytes_in, bytes_out });
    }

    /// Has it flushed in this round.
    pub(super) fn mark_dirty(self: &Rc<Self>) {
        if !self.is_dirty.replace(true) {
            self.manager.mark_dirty(self);
        }
    }

    pub(crate) fn on_timer(self: &Rc<Self>) {
        self.timer.set(None);
        self.mark_dirty();
    }

    /// Sends what is due, and says how many segments that was.
    pub(super) fn flush(self: &Rc<Self>, engine: &mut dyn EngineHandle) -> usize {
        self.is_dirty.set(false);
        let sent = panics::catch(|| self.send_due(engine));
        sent.inspect_err(|Panicked| evict(self, engine, ProxyEvent::Panic)).unwrap_or(0)
    }

    pub(super) fn send_due(self: &Rc<Self>, engine: &mut dyn EngineHandle) -> usize {
        if self.is_removed.get() {
            return 0;
        }
        let (mut tcp, now) = (self.tcp.borrow_mut(), self.runtime.now.get());
        if self.is_released.get() {
            // Resetting a client that is still uploading could keep it from reading our answer.
            tcp.consume(usize::MAX, now);
        }
        let flow = self.flow().filter(|_| tcp.queued() > 0);
        let room = flow.map_or(SEGMENTS_PER_TURN, |flow| engine.send_room(flow).min(SEGMENTS_PER_TURN));
        let sent = (0..room.max(1)).take_while(|_| self.send_one(engine, &mut tcp, room > 0)).count();
        if self.wants_room.get() && (tcp.room() >= ROOM_TO_WAKE || tcp.room() >= tcp.queued()) {
            self.wants_room.set(false);
            self.wake();
        }
        match tcp.deadline(room > 0) {
            // What a server said before it closed can still be read.
            Time::NEVER if matches!(tcp.state(), State::Closed | State::Listen) => self.finish(engine),
            deadline if room == 0 && tcp.has_data_due() => self.arm(deadline.min(now + SHAPED_RETRY_NS)),
            // The shaper sees these segments only after the round, so one that it holds back waits for the next.
            deadline if deadline <= now && room == SEGMENTS_PER_TURN => self.mark_dirty(),
            Time::NEVER => {}
            deadline => self.arm(deadline),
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
}
