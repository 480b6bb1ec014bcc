//! Moves a flow from state to state. A segment that its receiver would not take moves nothing.

use super::{Engine, Staged};
use crate::counters::Notice;
use crate::flow::{Flow, FlowId, Stamp, State, Tcp};
use crate::wire::{ACK, Checksum, Draft, FIN, Kind, Packet, RST, Route, SYN, Segment, after, check_tcp, cut_payload};
use crate::{DropReason, Frame, FramePool, Side, Source};

/// A SYN or SYN-ACK this far behind its sender's data is a late copy, not a new connection.
const LATE_COPY: u32 = 1 << 20;

pub(super) enum Fate {
    Forward,
    Inspect(Segment),
    /// Opens or closes something, or is not what it should be.
    Unusual,
}

/// Deals with what nearly all packets are: the middle of a flow.
#[inline(always)]
pub(super) fn track(flow: &mut Flow, frame: &[u8], packet: &Packet, now: u64) -> Fate {
    let from = packet.from();
    if matches!(flow.state, State::UdpUnanswered | State::UdpAnswered | State::UdpAssured) {
        match (flow.state, from == flow.opener()) {
            (State::UdpUnanswered, false) => flow.state = State::UdpAnswered,
            (State::UdpAnswered, true) => flow.state = State::UdpAssured,
            _ => {}
        }
        flow.seen = Stamp::at(now);
        return Fate::Forward;
    }
    if ((flow.state == State::Established && !flow.has(Flow::SPLICED))
        || (flow.state == State::Unconfirmed && from == flow.opener()))
        && packet.kind == Kind::Whole
        && let Some(segment) = Segment::parse(frame, packet)
        && segment.is_ordinary()
        && flow.tcp.observe(from, &segment)
    {
        flow.seen = Stamp::at(now);
        return if flow.has(Flow::INSPECTED) { Fate::Inspect(segment) } else { Fate::Forward };
    }
    Fate::Unusual
}

impl<P: FramePool> Engine<P> {
    #[inline(never)]
    pub(super) fn on_unusual(&mut self, id: FlowId, frame: P::Frame, staged: &Staged) {
        let packet = &staged.packet;
        let is_spliced = self.flows[id].has(Flow::SPLICED) && packet.kind != Kind::LaterFragment;
        let Some(frame) = (if is_spliced { self.on_spliced(id, frame, packet) } else { Some(frame) }) else { return };

        let segment =
            (packet.is_tcp && packet.kind == Kind::Whole).then(|| Segment::parse(frame.bytes(), packet)).flatten();
        let Some(segment) = segment else { return self.on_unreadable(id, frame, packet) };
        if !self.is_intact(Some(id), &frame, packet) {
            return self.on_stray(id, frame, packet, &segment, DropReason::BadChecksum);
        }
        if segment.opens() && self.is_superseded(id, packet.from(), &segment) {
            self.remove(id);
            return self.open(frame, staged);
        }
        if self.flows[id].state == State::Dormant {
            self.wake(id);
        }
        match self.flows[id].state {
            State::Silenced | State::Reset => self.on_straggler(id, frame, packet, &segment),
            State::Greeting => self.while_greeting(id, frame, packet, &segment),
            State::Answering => self.while_answering(id, frame, packet, &segment),
            State::Closed => self.forward(id, frame, packet),
            _ if segment.has(RST) => self.on_reset(id, frame, packet, &segment),
            State::SynSent | State::SynAnswered => self.in_handshake(id, frame, packet, &segment),
            _ if segment.answers_syn() => self.on_unexpected_answer(id, frame, packet, &segment),
            _ => self.in_stream(id, frame, packet, &segment),
        }
    }

    /// Whether the checksums are right, as far as they can be judged.
    #[inline]
    pub(super) fn is_intact(&mut self, id: Option<FlowId>, frame: &P::Frame, packet: &Packet) -> bool {
        if frame.checksum_verified() {
            return true;
        }
        // Hosts capture what they send before it has checksums, and anonymisers leave them wrong.
        let is_capture = self.source == Source::Capture;
        if is_capture
            && !(packet.from() == Side::Outside && id.is_some_and(|id| self.flows[id].tcp.has_real_checksums()))
        {
            return true;
        }
        self.counters.notice(match check_tcp(frame.bytes(), packet) {
            Checksum::Good => return true,
            Checksum::Unfinished if is_capture => return true,
            Checksum::Unfinished => Notice::UnfinishedChecksum,
            Checksum::Bad => Notice::BadChecksum,
        });
        false
    }

    /// Whether a SYN starts a new connection in this flow's place.
    fn is_superseded(&self, id: FlowId, from: Side, syn: &Segment) -> bool {
        let flow = &self.flows[id];
        let is_late_copy = flow.tcp.next(from).wrapping_sub(syn.seq) < LATE_COPY;
        match flow.state {
            _ if from == Side::Outside && self.has_lost_its_server(id) && !flow.is_half_open() => true,
            State::SynSent if flow.has(Flow::POOLED) && self.is_server_down(id) => from == Side::Outside,
            // Resending must not keep a forged SYN in its slot.
            _ if from == Side::Outside && flow.is_unproven_handshake() && self.issues_cookies() => true,
            State::SynSent | State::SynAnswered | State::Greeting => {
                from == flow.opener() && !flow.tcp.is_resent_syn(from, syn)
            }
            State::Silenced => !flow.tcp.is_resent_syn(from, syn),
            State::Unconfirmed | State::Dormant | State::Closed | State::Reset => true,
            State::Answering => from == Side::Outside && !is_late_copy,
            // The server knows better than we do whether the old one lives; its answer will tell.
            _ => flow.tcp.both_finished() && !is_late_copy,
        }
    }

    /// A fragment of a segment, a broken header, or UDP that was refused in a capture.
    fn on_unreadable(&mut self, id: FlowId, frame: P::Frame, packet: &Packet) {
        let flow = &mut self.flows[id];
        if flow.is_refused() {
            flow.seen = Stamp::at(self.now);
            return self.discard(frame, DropReason::RefusedConnection);
        }
        if packet.kind != Kind::Whole {
            flow.tcp.loosen();
            flow.seen = Stamp::at(self.now);
        }
        self.forward(id, frame, packet);
    }

    /// A segment that its receiver will not take, if we are right. In case we are not, it must
    /// not carry unread bytes to a server whose requests are limited.
    pub(super) fn on_stray(
        &mut self,
        id: FlowId,
        frame: P::Frame,
        packet: &Packet,
        segment: &Segment,
        reason: DropReason,
    ) {
        let flow = &self.flows[id];
        match flow.state {
            _ if flow.is_refused() => self.discard(frame, DropReason::RefusedConnection),
            _ if segment.len > 0 && packet.from() == Side::Outside && flow.is_guarded() => self.discard(frame, reason),
            _ => self.forward(id, frame, packet),
        }
    }

    fn on_straggler(&mut self, id: FlowId, frame: P::Frame, packet: &Packet, segment: &Segment) {
        let flow = &mut self.flows[id];
        flow.seen = Stamp::at(self.now);
        if !segment.has(RST) && (flow.state == State::Reset || packet.from() == Side::Inside) {
            self.generate(&Route::of(frame.bytes(), packet), packet.from(), &Draft::reset_for(segment));
        } else if flow.tcp.set_owes_reset(false) {
            let numbers = [flow.tcp.ack(Side::Inside), flow.tcp.next(Side::Outside)];
            self.reset(&Route::of(frame.bytes(), packet), Side::Inside, numbers);
        }
        self.discard(frame, DropReason::RefusedConnection);
    }

    fn on_reset(&mut self, id: FlowId, frame: P::Frame, packet: &Packet, reset: &Segment) {
        let (flow, from) = (&self.flows[id], packet.from());
        let is_taken = match flow.state {
            // RFC 9293 section 3.10.7.3: it must acknowledge the SYN.
            State::SynSent if from != flow.opener() => {
                reset.has(ACK) && reset.ack.wrapping_sub(flow.tcp.next(flow.opener())) <= u16::MAX.into()
            }
            _ => flow.tcp.is_reset_by(from, reset),
        };
        if !is_taken {
            return self.on_stray(id, frame, packet, reset, DropReason::OutOfWindow);
        }
        // If the server ignored this RST, the client would have a connection that we no longer read.
        if from == Side::Outside && flow.is_guarded() && flow.has(Flow::INSPECTED) {
            let [sent, acknowledged] = [flow.tcp.next(Side::Outside), flow.tcp.ack(Side::Inside)];
            let other = if reset.seq == sent { acknowledged } else { sent };
            if other != reset.seq {
                self.generate(&Route::of(frame.bytes(), packet), Side::Inside, &Draft::reset(other, None));
            }
        }
        self.forward(id, frame, packet);
        self.close(id);
    }

    fn in_handshake(&mut self, id: FlowId, mut frame: P::Frame, packet: &Packet, segment: &Segment) {
        let (from, mut packet) = (packet.from(), *packet);
        let is_opener = from == self.flows[id].opener();
        if is_opener && !self.take_opener_segment(id, segment) {
            return self.discard(frame, DropReason::ConnectionConcurrency);
        }
        let flow = &mut self.flows[id];
        match (flow.state, is_opener) {
            (_, false) if segment.answers_syn() => self.take_answer(id, &frame, &packet, segment),
            (_, true) if segment.opens() && segment.len > 0 && flow.is_guarded() => {
                cut_payload(&mut frame, &mut packet, segment, 0)
            }
            _ if segment.has(SYN) || !segment.has(ACK) => {
                return self.on_stray(id, frame, &packet, segment, DropReason::OutOfWindow);
            }
            (State::SynAnswered, true) if flow.tcp.is_answer_in_doubt() => {
                flow.tcp.settle_answer(from, segment);
                self.end_inspection(id, DropReason::ConnectionEnded);
                self.start_inspection(id, true);
                return self.in_stream(id, frame, &packet, segment);
            }
            (State::SynAnswered, _) => return self.in_stream(id, frame, &packet, segment),
            // The capture missed the SYN-ACK, or has one direction only.
            (_, true) if self.source == Source::Capture => {
                let first = flow.tcp.next(from);
                flow.tcp = Tcp::pick_up(from, &Segment { seq: first, len: 0, flags: ACK, ..*segment });
                flow.state = State::SynAnswered;
                self.start_inspection(id, true);
                return self.in_stream(id, frame, &packet, segment);
            }
            _ => {}
        }
        self.forward(id, frame, &packet);
    }

    fn take_answer(&mut self, id: FlowId, frame: &P::Frame, packet: &Packet, answer: &Segment) {
        let (flow, from) = (&mut self.flows[id], packet.from());
        let options = answer.options(frame.bytes(), packet);
        let is_resent = flow.state == State::SynAnswered && answer.seq.wrapping_add(1) == flow.tcp.ack(from.other());
        if is_resent || !flow.tcp.answer(from, answer, &options) {
            return;
        }
        // A server under SYN cookies can answer a resent SYN with another number. We cannot know
        // which one the client will take up, so we learn that from its acknowledgement.
        if std::mem::replace(&mut flow.state, State::SynAnswered) == State::SynAnswered {
            flow.tcp.doubt_answer();
        }
        self.end_inspection(id, DropReason::ConnectionEnded);
        self.start_inspection(id, true);
        if self.flows[id].has(Flow::INSPECTED) {
            self.http[id as usize].server_clock = options.timestamps.map_or(0, |(clock, _)| clock);
        }
    }

    /// The server has accepted a SYN on what we took for a live connection, so we missed its end.
    fn on_unexpected_answer(&mut self, id: FlowId, frame: P::Frame, packet: &Packet, answer: &Segment) {
        let (flow, from) = (&self.flows[id], packet.from());
        let is_late_copy = flow.tcp.next(from).wrapping_sub(answer.end()) < LATE_COPY
            && flow.tcp.ack(from).wrapping_sub(answer.ack) < LATE_COPY;
        if is_late_copy || from == Side::Outside || !flow.has(Flow::LIMITED) {
            return self.on_stray(id, frame, packet, answer, DropReason::OutOfWindow);
        }
        self.release(id, DropReason::ConnectionEnded);
        match self.limiter.admit(&self.flows.connection(id), self.now) {
            Ok(ticket) => self.count_as_admitted(id, ticket),
            Err(refusal) => {
                let reason = self.count_refusal(refusal);
                self.count_attempt(frame.bytes(), packet, false);
                self.generate(&Route::of(frame.bytes(), packet), Side::Inside, &Draft::reset_for(answer));
                self.cut_off(id, State::Silenced);
                return self.discard(frame, reason);
            }
        }
        let flow = &mut self.flows[id];
        (flow.state, flow.seen, flow.tcp) = (State::SynSent, Stamp::at(self.now), Tcp::before_answer(answer));
        flow.set(Flow::OPAQUE | Flow::FROM_INSIDE | Flow::SPLICED, false);
        self.take_answer(id, &frame, packet, answer);
        self.forward(id, frame, packet);
    }

    /// A connection may have taken another path for a while, as over a bypass. Only its server is believed about that.
    fn rejoin(&mut self, id: FlowId, server: &Segment) {
        let flow = &mut self.flows[id];
        if flow.is_flowing() && flow.tcp.rejoin(server) && flow.has(Flow::INSPECTED) {
            self.catch_up(
                id,
                Side::Outside,
                server.ack.wrapping_sub(self.flows[id].tcp.has_finished(Side::Outside).into()),
            );
            self.catch_up(id, Side::Inside, server.seq);
        }
    }

    /// A keep-alive makes the server state its numbers (RFC 9293 section 3.8.4).
    fn probe_server(&mut self, id: FlowId, route: &Route) {
        let tcp = self.flows[id].tcp;
        let (seq, ack) = (tcp.ack(Side::Inside).wrapping_sub(1), Some(tcp.ack(Side::Outside)));
        self.generate(
            route,
            Side::Inside,
            &Draft { seq, ack, window: tcp.window_field(Side::Outside), ..Draft::default() },
        );
    }

    /// A segment after the handshake that is not in the steady middle of its connection.
    fn in_stream(&mut self, id: FlowId, frame: P::Frame, packet: &Packet, segment: &Segment) {
        // A FIN that is out of place must move nothing, so it counts only by what it acknowledges.
        let is_witness = segment.is_ordinary() || after(segment.ack, self.flows[id].tcp.next(Side::Outside));
        if packet.from() == Side::Inside && segment.flags & (SYN | ACK) == ACK && is_witness {
            self.rejoin(id, segment);
        }
        let (flow, from) = (&mut self.flows[id], packet.from());
        let is_opener = from == flow.opener();
        // Only who has seen the SYN-ACK can acknowledge it.
        let is_blind = flow.state == State::SynAnswered && is_opener && after(flow.tcp.ack(from), segment.ack);
        if segment.has(SYN) || is_blind || !flow.tcp.observe_closing(from, segment) {
            if from == Side::Outside
                && segment.len > 0
                && flow.is_guarded()
                && flow.is_flowing()
                && !flow.has(Flow::SPLICED)
            {
                self.probe_server(id, &Route::of(frame.bytes(), packet));
            }
            return self.on_stray(id, frame, packet, segment, DropReason::OutOfWindow);
        }
        match flow.state {
            State::SynAnswered if is_opener => {
                flow.state = State::Established;
                if from == Side::Outside {
                    self.syn_flood.note_finished();
                }
            }
            State::Unconfirmed if !is_opener && !segment.has(FIN) => {
                flow.state = State::Established;
                if flow.has(Flow::LIMITED) {
                    self.count_as_adopted(id);
                }
            }
            _ => {}
        }
        let flow = &mut self.flows[id];
        if flow.state != State::SynAnswered {
            flow.seen = Stamp::at(self.now);
        }
        if flow.state == State::Established && flow.tcp.is_finishing() {
            flow.state = State::Closing;
        }
        match flow.has(Flow::INSPECTED) {
            true => self.inspect(id, frame, packet, segment),
            false => self.forward(id, frame, packet),
        }
        let flow = &self.flows[id];
        if flow.tcp.is_closed() && matches!(flow.state, State::Closing | State::Unconfirmed) {
            self.close(id);
        }
    }
}
