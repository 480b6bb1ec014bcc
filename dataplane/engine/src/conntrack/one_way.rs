//! Connections of which only one direction crosses the box. The client's half is followed alone where its server's
//! replies go round, and the first reply on the connection ends that.

use std::ops::ControlFlow::Continue;

use super::{LATE_COPY, TrackedFlow};
use crate::counters::Notice;
use crate::flow::{Event, Flow, State, Tcp};
use crate::packet::{Packet, Step};
use crate::paths::Silence;
use crate::wire::{ACK, FIN, RST, SYN, Segment, Side, after};
use crate::{DropReason, FramePool, Source};

/// Linux answers one probe in 500 ms, and a client can use that up with a keep-alive of its own.
const BETWEEN_PROBES_NS: u64 = 600_000_000;
const PROBE_ANSWER_NS: u64 = 300_000_000;

impl<P: FramePool> TrackedFlow<'_, P> {
    /// Whether its two ends could talk without us. We translate a pooled or spliced flow, so its ends cannot.
    fn may_be_one_way(&self) -> bool {
        let flow = self.flow();
        flow.has(Flow::LIMITED) && !flow.has(Flow::POOLED | Flow::SPLICED) && self.cx.limiter.options().one_way_paths
    }

    /// For a client that acknowledges a SYN-ACK which has not crossed.
    #[cold]
    pub(super) fn on_unseen_answer(&mut self, packet: &mut Packet<P::Frame>, segment: &Segment) -> Step {
        if !self.flow().has(Flow::LIMITED) {
            return Continue(());
        }
        let was_known = self.cx.has_one_way_server(self.id);
        if self.may_be_one_way() {
            self.cx.note_silence(self.id, Silence::ToAnsweredClient);
        }
        // A capture may also have missed it.
        if self.cx.has_one_way_server(self.id) || self.cx.source == Source::Capture {
            self.finish_handshake_unseen(segment, was_known);
            return self.on_one_way(packet, segment);
        }
        // It may be forged, so it is not read. It may be good, so it passes, and its end frees its slot.
        self.cx.flows[self.id].tcp.doubt_answer();
        if segment.has(FIN) {
            self.note_client_finished();
        } else if !self.flow().tcp.is_finishing() && !self.stages.flood.wants_cookies(self.cx) {
            self.cx.regain_slot(self.id);
        }
        Continue(())
    }

    fn finish_handshake_unseen(&mut self, segment: &Segment, was_known: bool) {
        let flow = &mut self.cx.flows[self.id];
        match was_known {
            true => self.stages.flood.note_unseen(),
            // Or a flood could go from one unused address to the next, and never bring out cookies.
            false => self.stages.flood.note_failed_handshake(flow),
        }
        let (first, has_finished) = (flow.tcp.next(Side::Outside), flow.tcp.is_finishing());
        let is_at_start = !flow.tcp.is_answer_in_doubt() && segment.seq.wrapping_sub(first) <= u16::MAX.into();
        let seq = if is_at_start { first } else { segment.seq };
        flow.tcp = Tcp::pick_up(Side::Outside, &Segment { seq, len: 0, flags: ACK, ..*segment });
        flow.tcp.sent(Side::Outside, seq, has_finished);
        self.cx.counters.notice(Notice::OneWayConnection);
        if is_at_start {
            self.on(Event::OneWay);
            self.restart_inspection(segment.seq);
            self.inspection().stop_reading_responses();
        } else {
            self.follow_client();
        }
        if !has_finished && !self.flow().limits.is_counted() {
            self.renew(true);
        }
    }

    /// From wherever the connection has come to.
    fn follow_client(&mut self) {
        self.on(Event::OneWay);
        self.cx.flows[self.id].tcp.loosen();
        self.inspection().follow_client();
    }

    /// The flow stays, in case its server has not taken that for the end.
    pub(super) fn note_client_finished(&mut self) {
        let tcp = &mut self.cx.flows[self.id].tcp;
        tcp.sent(Side::Outside, tcp.next(Side::Outside), true);
        if self.flow().limits.is_counted() {
            self.renew(false);
        }
    }

    #[cold]
    pub(super) fn on_one_way(&mut self, packet: &mut Packet<P::Frame>, segment: &Segment) -> Step {
        if packet.from() == Side::Inside {
            return self.on_first_reply(packet, segment);
        }
        let flow = &mut self.cx.flows[self.id];
        let is_near = segment.seq.wrapping_sub(flow.tcp.next(Side::Outside)).wrapping_add(LATE_COPY) < 2 * LATE_COPY;
        if segment.has(SYN) || !segment.has(ACK | RST) || (segment.has(FIN | RST) && !is_near) {
            return self.on_invalid(packet, segment, DropReason::OutOfWindow);
        }
        flow.touch(self.cx.now);
        if !segment.has(RST) {
            flow.tcp.assume_replies(segment.seq);
            flow.tcp.observe_closing(Side::Outside, segment);
            packet.segment = flow.has(Flow::INSPECTED).then_some(*segment);
        } else {
            self.inspection().stop_reading_responses();
        }
        if segment.has(FIN | RST) {
            self.note_client_finished();
        }
        Continue(())
    }

    fn on_first_reply(&mut self, packet: &mut Packet<P::Frame>, segment: &Segment) -> Step {
        let flow = &mut self.cx.flows[self.id];
        if segment.answers_syn() {
            // So its client had seen none, and has yet to prove itself.
            flow.on(Event::Reopened);
            flow.tcp = Tcp::before_answer(segment);
            return self.take_syn_ack(packet, segment);
        } else if segment.has(RST) || !segment.has(ACK) {
            packet.ends_flow = segment.has(RST);
            return Continue(());
        }
        flow.tcp.assume_replies(segment.ack);
        self.resume_two_way();
        self.in_stream(packet, segment)
    }

    fn resume_two_way(&mut self) {
        self.on(Event::Reply);
        if !self.flow().limits.is_counted() && !self.flow().tcp.is_finishing() {
            self.count_as_adopted();
        }
    }

    /// For any segment from the inside, while some server is suspect.
    #[cold]
    pub(super) fn note_reply(&mut self) {
        self.cx.note_reply(self.id);
        if self.flow().state().is_watched() {
            self.resume_two_way();
        }
    }

    /// For a client's segment that makes sense only if replies have gone round. Says whether to probe its server, which
    /// would show that it is a lie. Once two probes have gone unanswered, the flow is one-way.
    #[cold]
    pub(super) fn doubt_replies(&mut self) -> bool {
        let (state, idle_ns) = (self.flow().state(), self.flow().idle_ns(self.cx.now));
        if !(state.is_established() && self.may_be_one_way() && self.cx.limiter.is_enforcing()) {
            return false;
        }
        self.cx.note_silence(self.id, Silence::ToAnsweredClient);
        if state == State::ProbedAgain && idle_ns >= PROBE_ANSWER_NS {
            self.cx.counters.notice(Notice::OneWayConnection);
            self.follow_client();
        }
        let is_due = state != State::ProbedAgain && (state != State::Probed || idle_ns >= BETWEEN_PROBES_NS);
        if is_due {
            self.watch(Event::Probe);
            self.cx.flows[self.id].touch(self.cx.now);
        }
        is_due
    }

    /// Takes its server's next segment off the fast path, which only the opener's stay on.
    fn watch(&mut self, how: Event) {
        self.cx.flows[self.id].set(Flow::FROM_INSIDE, false);
        self.on(how);
    }

    /// For a flow met in mid-stream. It takes no slot, since one forged packet can make it.
    #[inline]
    pub(crate) fn adopt_if_one_way(&mut self) {
        if self.cx.has_one_way_server(self.id) && self.flow().opener() == Side::Outside && self.may_be_one_way() {
            self.follow_client();
        }
    }

    /// For the sweep, while some server has just been silent.
    #[cold]
    pub(crate) fn check_path(&mut self) {
        if !self.may_be_one_way() {
            return;
        }
        let (flow, now) = (self.flow(), self.cx.now);
        match flow.state() {
            State::Established if self.cx.paths.is_suspect(self.cx.server(self.id), now) => self.watch(Event::Watch),
            State::Unconfirmed => self.adopt_if_one_way(),
            // Nothing that its client sends would look wrong.
            State::Watched if flow.tcp.is_loose() && self.cx.has_one_way_server(self.id) => self.follow_client(),
            // What looked wrong was its client's FIN, or it would have sent more.
            State::Probed | State::ProbedAgain
                if flow.limits.is_counted()
                    && flow.idle_ns(now) > 2 * BETWEEN_PROBES_NS
                    && self.cx.has_one_way_server(self.id) =>
            {
                self.renew(false);
            }
            _ => {}
        }
    }

    /// For the sweep. A server that acknowledges what has never crossed hears its client by another path.
    pub(super) fn check_for_replies_only(&mut self) {
        let flow = &mut self.cx.flows[self.id];
        let has_heard_more = after(flow.tcp.ack(Side::Inside), flow.tcp.next(Side::Outside));
        if flow.opener() == Side::Inside && flow.has(Flow::LIMITED) && has_heard_more {
            if flow.tcp.abandon() {
                self.cx.counters.notice(Notice::RepliesOnlyConnection);
            }
            self.cx.paths.note_replies_only(self.cx.server(self.id), self.cx.now);
        }
    }
}
