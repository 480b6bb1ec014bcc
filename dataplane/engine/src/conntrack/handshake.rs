//! TCP's opening. Anyone can forge half of one, so under a flood unfinished ones give up what they hold.

use std::ops::ControlFlow::{Break, Continue};

use super::{LATE_COPY, TrackedFlow};
use crate::counters::Notice;
use crate::flow::{Event, Flow, State, Tcp};
use crate::packet::{FlowChange, Packet, Step, Verdict};
use crate::synproxy::BACKLOG;
use crate::wire::{ACK, SYN, Segment, SegmentSpec, Side};
use crate::{DropReason, FramePool, Source};

/// Longer than most round trips. A handshake that is only slow takes its slot back when it finishes.
const LATE_NS: u64 = 300_000_000;
/// Far longer than any round trip.
const ABANDONED_NS: u64 = 1_000_000_000;

impl<P: FramePool> TrackedFlow<'_, P> {
    /// For the SYN that has made this flow.
    #[inline]
    pub(crate) fn start_tcp(&mut self, packet: &Packet<P::Frame>, syn: &Segment) {
        let tcp = &mut self.cx.flows[self.id].tcp;
        *tcp = Tcp::open(packet.from(), syn, &packet.options(syn));
        if self.cx.source == Source::Capture {
            tcp.loosen();
        }
    }

    /// As `start_tcp`, for a SYN that goes on.
    #[inline(always)]
    pub(crate) fn pass_syn(&mut self, packet: &mut Packet<P::Frame>, syn: &Segment) {
        self.start_tcp(packet, syn);
        if packet.from() == Side::Outside {
            self.note_syn();
        }
        if syn.len > 0 {
            self.on_syn_data(packet, syn);
        }
    }

    /// A request in a SYN (RFC 7413) must not reach its server before it is judged, and the SYN may be forged. A live
    /// sender repeats what is not acknowledged, and a recorded one cannot.
    #[cold]
    fn on_syn_data(&mut self, packet: &mut Packet<P::Frame>, syn: &Segment) {
        if self.flow().is_enforcing() && self.cx.source == Source::Wire {
            packet.cut_payload(syn, 0);
        } else if self.flow().state() == State::SynSent {
            self.inspection().keep_syn_data(packet, syn);
        }
    }

    /// For a SYN from the outside that is passed on. Such SYNs may have half of the proxy's slots.
    #[inline]
    fn note_syn(&mut self) {
        let of_proxy = || (self.cx.limiter.options().max_proxied_connections / self.cx.worker.count() / 2) as u32;
        self.stages.flood.note_begun(if self.cx.flows.is_proxied(self.id) { of_proxy() } else { BACKLOG }, self.cx.now);
    }

    pub(super) fn in_handshake(&mut self, packet: &mut Packet<P::Frame>, segment: &Segment) -> Step {
        let (from, is_opener) = (packet.from(), packet.from() == self.flow().opener());
        if is_opener && self.flow().state() == State::SynSent && segment.flags & (SYN | ACK) == ACK {
            return self.on_unseen_answer(packet, segment);
        }
        if is_opener && !self.take_opener_segment(segment) {
            return Break(Verdict::Drop(DropReason::ConnectionConcurrency));
        }
        if is_opener && segment.opens() && segment.len > 0 {
            self.on_syn_data(packet, segment);
            return Continue(());
        }
        let flow = &mut self.cx.flows[self.id];
        match (flow.state(), is_opener) {
            (_, false) if segment.answers_syn() => return self.take_syn_ack(packet, segment),
            _ if segment.has(SYN) || !segment.has(ACK) => {
                return self.on_invalid(packet, segment, DropReason::OutOfWindow);
            }
            (State::SynReceived, true) if flow.tcp.is_answer_in_doubt() => {
                flow.tcp.settle_answer(from, segment);
                self.restart_inspection(segment.seq);
            }
            (State::SynReceived, _) => {}
            _ => return Continue(()),
        }
        self.in_stream(packet, segment)
    }

    /// Says whether the segment may go on, which it may not if it needs a slot and there is none.
    fn take_opener_segment(&mut self, segment: &Segment) -> bool {
        let flow = &mut self.cx.flows[self.id];
        let is_last_step = flow.state() == State::SynReceived
            && segment.has(ACK)
            && flow.tcp.acknowledges_answer(flow.opener(), segment);
        if flow.is_unproven_handshake() && self.cx.source == Source::Wire && !is_last_step {
            if segment.opens() {
                self.note_syn();
                return self.cx.regain_slot(self.id);
            }
            if self.stages.flood.wants_cookies(self.cx) {
                return true;
            }
        }
        self.cx.regain_slot(self.id)
    }

    pub(super) fn take_syn_ack(&mut self, packet: &Packet<P::Frame>, syn_ack: &Segment) -> Step {
        if packet.from() == Side::Inside {
            self.cx.note_reply(self.id);
        }
        let (flow, from, options) = (&mut self.cx.flows[self.id], packet.from(), packet.options(syn_ack));
        let is_second = flow.state() == State::SynReceived;
        let is_resent = is_second && syn_ack.seq.wrapping_add(1) == flow.tcp.ack(from.other());
        if is_resent || !flow.tcp.answer(from, syn_ack, &options) {
            return Continue(());
        }
        // A server under SYN cookies can answer a resent SYN with another number. We cannot know
        // which one the client will take up, so we learn that from its acknowledgement.
        if is_second {
            flow.tcp.doubt_answer();
        }
        flow.on(Event::SynAck);
        self.restart_inspection(syn_ack.ack);
        if self.flow().has(Flow::INSPECTED) {
            self.inspection().note_server_clock(&options);
        }
        Continue(())
    }

    /// The server has accepted a SYN on what we took for a live connection, so we missed its end.
    pub(super) fn on_unexpected_syn_ack(&mut self, packet: &Packet<P::Frame>, syn_ack: &Segment) -> Step {
        let (flow, from) = (self.flow(), packet.from());
        let is_late_copy = flow.tcp.next(from).wrapping_sub(syn_ack.end()) < LATE_COPY
            && flow.tcp.ack(from).wrapping_sub(syn_ack.ack) < LATE_COPY;
        if is_late_copy || from == Side::Outside || !flow.has(Flow::LIMITED) {
            return self.on_invalid(packet, syn_ack, DropReason::OutOfWindow);
        }
        self.release(DropReason::ConnectionEnded);
        match self.cx.limiter.admit(&self.cx.flows.connection(self.id), self.cx.now) {
            Ok(limits) => self.count_as_admitted(limits),
            Err(refusal) => {
                self.cx.count_refused_reopening(self.id);
                self.cx.inject(&packet.template(), Side::Inside, &SegmentSpec::reset_for(syn_ack));
                return Break(Verdict::DropAnd(self.cx.counters.count_refusal(refusal), FlowChange::Blackhole));
            }
        }
        let flow = &mut self.cx.flows[self.id];
        flow.on(Event::Reopened);
        flow.touch(self.cx.now);
        flow.tcp = Tcp::before_answer(syn_ack);
        flow.set(Flow::NOT_HTTP | Flow::FROM_INSIDE | Flow::SPLICED, false);
        self.take_syn_ack(packet, syn_ack)
    }

    /// For the expiry sweep.
    pub(super) fn check_handshake(&mut self) {
        let flow = &mut self.cx.flows[self.id];
        let age = flow.idle_ns(self.cx.now);
        if age < LATE_NS {
            return;
        }
        self.stages.flood.note_failed_handshake(flow);
        if age >= ABANDONED_NS && flow.state() == State::SynReceived && flow.limits.is_counted() && flow.tcp.abandon() {
            self.stages.flood.note_abandoned(self.cx.now);
        }
        if age >= ABANDONED_NS && flow.state() == State::SynSent && flow.tcp.is_answer_in_doubt() && flow.tcp.abandon()
        {
            self.cx.counters.notice(Notice::UnseenHandshake);
        }
        if !self.stages.flood.wants_cookies(self.cx) {
            return;
        }
        if age >= ABANDONED_NS && self.cx.flows.is_proxied(self.id) {
            self.remove();
        } else if self.flow().limits.is_counted() {
            self.renew(false);
        }
    }
}
