//! Connection tracking: the one owner of a flow's state. A segment that its receiver would not take moves nothing.

mod expiry;
mod handshake;
mod lifecycle;
mod one_way;

use std::ops::ControlFlow::{Break, Continue};

pub(crate) use lifecycle::TrackedFlow;
use ratewall_base::Time;

use crate::context::Cx;
use crate::flow::{Event, Flow, FlowId, Lookup, State};
use crate::packet::{Packet, Step, Verdict};
use crate::stages::Stages;
use crate::wire::{ACK, FIN, Headers, Kind, RST, SYN, Segment, SegmentSpec, Side, after};
use crate::{DropReason, Frame, FramePool};

/// A SYN or SYN-ACK this far behind its sender's data is a late copy, not a new connection.
const LATE_COPY: u32 = 1 << 20;

/// Takes in what nearly all packets are: a whole one in the middle of its flow, which stays in its state. Gives a TCP
/// packet's segment. `None` changes nothing.
#[inline(always)]
pub(crate) fn advance(flow: &mut Flow, frame: &impl Frame, headers: &Headers, now: Time) -> Option<Option<Segment>> {
    let (from, mut taken) = (headers.from(), None);
    if !flow.state().is_steady(from == flow.opener()) {
        return None;
    }
    if headers.is_tcp {
        taken = Some(
            Segment::parse(frame.bytes(), headers).filter(|each| each.is_ordinary() && flow.tcp.observe(from, each))?,
        );
    }
    flow.touch(now);
    Some(taken)
}

/// Gives a packet its flow, and moves that on. False if it has none.
#[inline(always)]
pub(crate) fn track<P: FramePool>(
    cx: &mut Cx<P>,
    stages: &mut Stages<P>,
    packet: &mut Packet<P::Frame>,
    lookup: &Lookup,
) -> Step<bool> {
    let Some(id) = cx.flows.find(lookup, || packet.headers.addresses(packet.bytes())) else {
        return Continue(false);
    };
    if packet.from() == Side::Outside && cx.flows[id].is_found_by_server(lookup) {
        return Break(Verdict::Drop(DropReason::PoolConflict));
    }
    packet.flow = id;
    TrackedFlow::new(cx, stages, id).renew_if_stale();
    let flow = &mut cx.flows[id];
    if flow.state().is_udp() {
        if flow.can_be_proven() {
            flow.on(if packet.from() == flow.opener() { Event::FromOpener } else { Event::Reply });
        }
        flow.touch(cx.now);
        return Continue(true);
    }
    if !(flow.has(Flow::SPLICED) && flow.state() == State::Established)
        && packet.headers.kind == Kind::Unfragmented
        && let Some(segment) = advance(flow, &packet.frame, &packet.headers, cx.now)
    {
        packet.segment = segment.filter(|_| flow.has(Flow::INSPECTED));
        return Continue(true);
    }
    TrackedFlow::new(cx, stages, packet.flow).on_unusual(packet)?;
    Continue(packet.flow != FlowId::NONE)
}

impl<P: FramePool> TrackedFlow<'_, P> {
    /// Leaves the packet with no flow if it starts a new connection in this one's place.
    #[inline(always)]
    fn on_unusual(&mut self, packet: &mut Packet<P::Frame>) -> Step {
        self.stages.synproxy.intercept(self.cx, packet)?;
        let Some(segment) = packet.tcp() else { return self.on_unreadable(&packet.headers) };
        if !self.cx.is_intact(packet) {
            return self.on_invalid(packet, &segment, DropReason::BadChecksum);
        }
        if segment.opens() && self.is_superseded(packet.from(), &segment) {
            self.remove();
            packet.flow = FlowId::NONE;
            return Continue(());
        }
        if self.cx.paths.has_suspects() && packet.from() == Side::Inside {
            self.note_reply();
        }
        if self.flow().state() == State::Dormant {
            self.wake();
        }
        match self.flow().state() {
            State::Blackholed | State::Reset => self.on_after_abort(packet, &segment),
            State::LocalSynReceived | State::Responding => {
                packet.segment = Some(segment);
                Continue(())
            }
            State::Closed => Continue(()),
            State::OneWay => self.on_one_way(packet, &segment),
            _ if segment.has(RST) => self.on_reset(packet, &segment),
            State::SynSent | State::SynReceived => self.in_handshake(packet, &segment),
            _ if segment.answers_syn() => self.on_unexpected_syn_ack(packet, &segment),
            _ => self.in_stream(packet, &segment),
        }
    }

    /// Whether a SYN starts a new connection in this flow's place.
    fn is_superseded(&self, from: Side, syn: &Segment) -> bool {
        let flow = self.flow();
        let is_late_copy = flow.tcp.next(from).wrapping_sub(syn.seq) < LATE_COPY;
        match flow.state() {
            _ if from == Side::Outside && self.has_lost_its_server() && !flow.is_half_open() => true,
            State::SynSent if flow.has(Flow::POOLED) && self.is_server_down() => from == Side::Outside,
            // Resending must not keep a forged SYN in its slot.
            _ if from == Side::Outside && flow.is_unproven_handshake() && self.would_get_cookie() => true,
            State::SynSent | State::SynReceived | State::LocalSynReceived => {
                from == flow.opener() && !flow.tcp.is_resent_syn(from, syn)
            }
            State::Blackholed => !flow.tcp.is_resent_syn(from, syn),
            State::Unconfirmed | State::Dormant | State::Closed | State::Reset => true,
            State::Responding => from == Side::Outside && !is_late_copy,
            State::OneWay => from == Side::Outside && !(is_late_copy && flow.limits.is_counted()),
            // The server knows better than we do whether the old one lives; its answer will tell.
            _ => flow.tcp.both_finished() && !is_late_copy,
        }
    }

    fn would_get_cookie(&self) -> bool {
        self.stages.flood.wants_cookies(self.cx) && !self.cx.has_one_way_server(self.id)
    }

    /// A fragment of a segment, a broken header, or UDP that was rejected in a capture.
    fn on_unreadable(&mut self, headers: &Headers) -> Step {
        let flow = &mut self.cx.flows[self.id];
        if flow.is_rejected() {
            flow.touch(self.cx.now);
            return Break(Verdict::Drop(DropReason::RefusedConnection));
        }
        if headers.kind != Kind::Unfragmented {
            flow.tcp.loosen();
            flow.touch(self.cx.now);
        }
        Continue(())
    }

    /// A segment that its receiver will not take, if we are right. In case we are not, it must
    /// not carry unread bytes to a server whose requests are limited.
    fn on_invalid(&self, packet: &Packet<P::Frame>, segment: &Segment, reason: DropReason) -> Step {
        if self.flow().is_rejected() {
            Break(Verdict::Drop(DropReason::RefusedConnection))
        } else if segment.len > 0 && packet.from() == Side::Outside && self.flow().is_enforcing() {
            Break(Verdict::Drop(reason))
        } else {
            Continue(())
        }
    }

    fn on_after_abort(&mut self, packet: &Packet<P::Frame>, segment: &Segment) -> Step {
        let flow = &mut self.cx.flows[self.id];
        flow.touch(self.cx.now);
        if !segment.has(RST) && (flow.state() == State::Reset || packet.from() == Side::Inside) {
            self.cx.inject(&packet.template(), packet.from(), &SegmentSpec::reset_for(segment));
        } else if flow.tcp.set_owes_reset(false) {
            let numbers = [flow.tcp.ack(Side::Inside), flow.tcp.next(Side::Outside)];
            self.cx.reset(&packet.template(), Side::Inside, numbers);
        }
        Break(Verdict::Drop(DropReason::RefusedConnection))
    }

    fn on_reset(&mut self, packet: &mut Packet<P::Frame>, reset: &Segment) -> Step {
        let (flow, from) = (self.flow(), packet.from());
        let is_taken = match flow.state() {
            // RFC 9293 section 3.10.7.3: it must acknowledge the SYN.
            State::SynSent if from != flow.opener() => {
                reset.has(ACK) && reset.ack.wrapping_sub(flow.tcp.next(flow.opener())) <= u16::MAX.into()
            }
            _ => flow.tcp.is_reset_by(from, reset),
        };
        if !is_taken {
            if from == Side::Outside && flow.state() == State::SynSent && flow.tcp.is_answer_in_doubt() {
                self.note_client_finished();
            }
            return self.on_invalid(packet, reset, DropReason::OutOfWindow);
        }
        // If the server ignored this RST, the client would have a connection that we no longer read.
        if from == Side::Outside && flow.is_enforcing() && flow.has(Flow::INSPECTED) {
            let [sent, acknowledged] = [flow.tcp.next(Side::Outside), flow.tcp.ack(Side::Inside)];
            let other = if reset.seq == sent { acknowledged } else { sent };
            if other != reset.seq {
                self.cx.inject(&packet.template(), Side::Inside, &SegmentSpec::reset(other, None));
            }
        }
        packet.ends_flow = true;
        Continue(())
    }

    /// A connection may have taken another path for a while, as over a bypass. Only its server is believed about that.
    fn rejoin(&mut self, server: &Segment) {
        let flow = &mut self.cx.flows[self.id];
        if flow.is_open() && flow.tcp.rejoin(server) && flow.has(Flow::INSPECTED) {
            self.inspection().rejoin(server);
        }
    }

    /// A keep-alive makes the server state its numbers (RFC 9293 section 3.8.4).
    fn probe_server(&mut self, packet: &Packet<P::Frame>) {
        let tcp = self.flow().tcp;
        let seq = tcp.ack(Side::Inside).wrapping_sub(1);
        let probe = SegmentSpec::ack(seq, tcp.ack(Side::Outside), tcp.window_field(Side::Outside));
        self.cx.inject(&packet.template(), Side::Inside, &probe);
    }

    /// Its sender may be lying, or the two ends may have talked round the box.
    #[cold]
    fn on_out_of_window(&mut self, packet: &mut Packet<P::Frame>, segment: &Segment) -> Step {
        if packet.from() == Side::Outside {
            let is_doubted = segment.flags & (SYN | ACK) == ACK && self.doubt_replies();
            let flow = self.flow();
            if flow.state() == State::OneWay {
                return self.on_one_way(packet, segment);
            }
            if is_doubted || (segment.len > 0 && flow.is_enforcing() && flow.is_open() && !flow.has(Flow::SPLICED)) {
                self.probe_server(packet);
            }
        }
        self.on_invalid(packet, segment, DropReason::OutOfWindow)
    }

    /// A segment after the handshake that is not in the steady middle of its connection.
    fn in_stream(&mut self, packet: &mut Packet<P::Frame>, segment: &Segment) -> Step {
        let from = packet.from();
        // A FIN that is out of place must move nothing, so it counts only by what it acknowledges.
        let is_believed = segment.is_ordinary() || after(segment.ack, self.flow().tcp.next(Side::Outside));
        if from == Side::Inside && segment.flags & (SYN | ACK) == ACK && is_believed {
            self.rejoin(segment);
        }
        let flow = &mut self.cx.flows[self.id];
        let (state, is_opener) = (flow.state(), from == flow.opener());
        // Only who has seen the SYN-ACK can acknowledge it.
        let is_blind = state == State::SynReceived && is_opener && after(flow.tcp.ack(from), segment.ack);
        if segment.has(SYN) || is_blind || !flow.tcp.observe_closing(from, segment) {
            return self.on_out_of_window(packet, segment);
        }
        if is_opener {
            flow.on(Event::FromOpener);
            if state == State::SynReceived && from == Side::Outside {
                self.stages.flood.note_finished();
            }
        } else if !segment.has(FIN) {
            flow.on(Event::Reply);
            if state == State::Unconfirmed && flow.has(Flow::LIMITED) {
                self.cx.note_reply(self.id);
                self.count_as_adopted();
            }
        }
        let flow = &mut self.cx.flows[self.id];
        if flow.state() != State::SynReceived {
            flow.touch(self.cx.now);
        }
        if flow.tcp.is_finishing() {
            flow.on(Event::Fin);
        }
        packet.segment = flow.has(Flow::INSPECTED).then_some(*segment);
        packet.ends_flow = flow.tcp.is_closed() && matches!(flow.state(), State::Closing | State::Unconfirmed);
        Continue(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::*;

    #[test]
    fn a_connection_goes_through_its_states_and_a_segment_out_of_window_moves_nothing() {
        let (mut cx, mut stages) = (context(""), stages());
        let id = add_flow(&mut cx, State::SynReceived);
        for (from, flag, seq, ack, state, ends_flow) in [
            (Side::Outside, 0, 100, 499, State::SynReceived, false),
            (Side::Outside, 0, 100, 500, State::Established, false),
            (Side::Outside, RST, 900_000, 500, State::Established, false),
            (Side::Outside, FIN, 100, 500, State::Closing, false),
            (Side::Inside, FIN, 500, 101, State::Closing, false),
            (Side::Outside, 0, 101, 501, State::Closing, true),
        ] {
            let mut packet = packet(from, &SegmentSpec { flag, ..SegmentSpec::ack(seq, ack, 1_000) });
            let lookup = cx.flows.lookup_of(packet.bytes(), &packet.headers);
            assert_eq!(track(&mut cx, &mut stages, &mut packet, &lookup), Continue(true));
            assert_eq!((cx.flows[id].state(), packet.ends_flow), (state, ends_flow), "{from:?} {seq}");
        }
    }
}
