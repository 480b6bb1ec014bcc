//! Reads HTTP requests and TLS server names as they pass, and puts them to the limits.

mod fast;
mod fast_open;
mod framing;
mod messages;
mod one_way;
mod reader;
mod reject;
mod reorder;
mod sni;
mod timeouts;

use std::ops::ControlFlow::{Break, Continue};

use bytemuck::Zeroable;
use framing::{Http, Reread};
use messages::InspectResult;
use ratewall_limits::Request;
use reader::Reader;
pub(crate) use reorder::Passes;
use sni::HelloReassembly;
use timeouts::RequestTimer;

use crate::context::Cx;
use crate::delay::Delays;
use crate::flow::{ByFlow, Flow, FlowId, State};
use crate::http::{Phase, Stream};
use crate::packet::{Packet, Step, Verdict};
use crate::responder::Responder;
use crate::wire::{FIN, Options, Segment, Side, after};
use crate::{DropReason, Error, FramePool, Source};

pub(crate) struct Inspector {
    http: ByFlow<Http>,
    timers: ByFlow<RequestTimer>,
    hellos: ByFlow<HelloReassembly>,
    scratch: Scratch,
}

struct Scratch {
    /// A head or a hello that came in pieces.
    text: Vec<u8>,
    /// A hello without its record headers.
    message: Vec<u8>,
}

/// The inspector at work on one flow, with the two stages to which it gives requests that may not pass at once.
pub(crate) struct Inspection<'a, P: FramePool> {
    cx: &'a mut Cx<P>,
    id: FlowId,
    http: &'a mut Http,
    timer: &'a mut RequestTimer,
    hello: &'a mut HelloReassembly,
    scratch: &'a mut Scratch,
    responder: &'a mut Responder,
    delays: &'a mut Delays<P::Frame>,
}

impl Inspector {
    pub(crate) fn new(flows: usize) -> Result<Self, Error> {
        let [text, message] = [(); 2].map(|()| Vec::with_capacity(2 * Request::MAX_HEAD));
        let (http, timers, hellos) = (ByFlow::new(flows)?, ByFlow::new(flows)?, ByFlow::new(flows)?);
        Ok(Self { http, timers, hellos, scratch: Scratch { text, message } })
    }

    #[inline(always)]
    pub(crate) fn of<'a, P: FramePool>(
        &'a mut self,
        cx: &'a mut Cx<P>,
        responder: &'a mut Responder,
        delays: &'a mut Delays<P::Frame>,
        id: FlowId,
    ) -> Inspection<'a, P> {
        let (http, timer, hello) = (&mut self.http[id], &mut self.timers[id], &mut self.hellos[id]);
        Inspection { cx, id, http, timer, hello, scratch: &mut self.scratch, responder, delays }
    }

    #[inline(always)]
    pub(crate) fn prefetch(&self, id: FlowId) {
        self.http.prefetch(id);
    }

    /// Whether the flow may have segments held, or has a request rejected.
    #[inline(always)]
    pub(crate) fn has_unfinished_work(&self, flow: &Flow, id: FlowId) -> bool {
        flow.has(Flow::REORDERING) || (flow.has(Flow::INSPECTED) && self.is_rejecting(id))
    }

    #[inline(always)]
    pub(crate) fn is_rejecting(&self, id: FlowId) -> bool {
        self.http[id].is_rejecting
    }

    #[inline]
    pub(crate) fn release<P: FramePool>(
        &mut self,
        cx: &mut Cx<P>,
        responder: &mut Responder,
        delays: &mut Delays<P::Frame>,
        id: FlowId,
        reason: DropReason,
    ) {
        let awaits_hello = cx.flows[id].limits.reads_hello();
        if awaits_hello || cx.flows[id].has(Flow::INSPECTED | Flow::REORDERING) {
            let mut inspection = self.of(cx, responder, delays, id);
            inspection.end(reason);
            if awaits_hello {
                inspection.end_hello();
            }
        }
    }
}

impl<P: FramePool> Inspection<'_, P> {
    #[inline(always)]
    fn flow(&self) -> &Flow {
        &self.cx.flows[self.id]
    }

    #[inline(always)]
    fn set(&mut self, flag: u8, on: bool) {
        self.cx.flows[self.id].set(flag, on);
    }

    /// Reads both streams from the numbers that the handshake has given them.
    pub(crate) fn restart(&mut self) {
        self.end(DropReason::ConnectionEnded);
        if self.flow().limits.reads_hello() {
            self.start_hello(self.flow().tcp.ack(Side::Inside));
        } else if !self.flow().is_read_as_http() {
            return;
        }
        self.start(Phase::Between);
    }

    fn start(&mut self, phase: Phase) {
        self.set(Flow::INSPECTED, true);
        let streams = Side::BOTH.map(|side| Stream::starting_at(self.flow().tcp.ack(side.other()), phase));
        *self.http = Http { streams, held: self.http.held, ..Http::zeroed() };
    }

    /// For a flow that has just been renewed: starts or stops as its policy now wants.
    #[inline]
    pub(crate) fn follow_policy(&mut self, awaited_hello: bool) {
        if self.flow().limits.reads_hello() {
            return;
        } else if awaited_hello {
            self.end_hello();
        }
        let (flow, state) = (self.flow(), self.flow().state());
        // Anyone can forge a request outside a connection, and would spend others' budgets with it.
        let is_real = state.is_established()
            || state == State::OneWay
            || (state, self.cx.source) == (State::Unconfirmed, Source::Capture);
        let wanted = flow.is_read_as_http() && !flow.limits.is_blocked();
        if wanted && is_real && !flow.has(Flow::INSPECTED) {
            self.start(Phase::Seeking);
        } else if !wanted && flow.has(Flow::INSPECTED) && !self.http.is_rejecting {
            self.stop();
        }
    }

    /// The connection goes on unread. What is held goes on with it, through `next_held`.
    fn stop(&mut self) {
        let held = std::mem::take(&mut self.http.held);
        self.end(DropReason::ConnectionEnded);
        if !held.is_empty() {
            self.http.held = held;
            self.set(Flow::REORDERING, true);
        }
    }

    /// What is held is dropped for `reason`.
    pub(crate) fn end(&mut self, reason: DropReason) {
        if !self.flow().has(Flow::INSPECTED | Flow::REORDERING) {
            return;
        }
        self.set(Flow::INSPECTED | Flow::REORDERING, false);
        self.drop_held(reason);
        self.http.end_requests(self.cx);
        self.http.streams.iter().for_each(|stream| self.cx.buffers.forget(stream.saved));
        if self.http.is_rejecting {
            self.responder.cancel(self.cx, self.id);
        }
        *self.http = Http::zeroed();
    }

    #[inline(always)]
    pub(crate) fn note_server_clock(&mut self, server: &Options) {
        if let Some((clock, _)) = server.timestamps {
            self.http.server_clock = clock;
        }
    }

    /// The two ends have gone on without us, as far as this segment of the server's shows.
    pub(crate) fn rejoin(&mut self, server: &Segment) {
        let client_fin = self.flow().tcp.has_finished(Side::Outside).into();
        self.http.catch_up(self.cx, Side::Outside, server.ack.wrapping_sub(client_fin));
        self.http.catch_up(self.cx, Side::Inside, server.seq);
    }

    /// A segment's whole way. `fast.rs` is only a short cut.
    #[inline(never)]
    fn inspect_any(&mut self, packet: &mut Packet<P::Frame>, segment: &Segment) -> Step {
        if self.flow().limits.reads_hello()
            && let Some(step) = self.inspect_hello(packet, segment)
        {
            return step;
        }
        self.take_acknowledgement(packet, segment);
        let before = (!self.http.held.is_empty()).then(|| self.http.position());
        let has_nothing_to_read = segment.len == 0 && !self.http.is_rejecting;
        let step = if has_nothing_to_read { Continue(()) } else { self.read(packet, segment, true) };
        if packet.from() == Side::Inside && segment.has(FIN) {
            self.http.end_requests(self.cx);
        }
        let has_moved = before.is_some_and(|before| before != self.http.position() || self.flow().tcp.is_loose());
        if has_moved && self.http.reread != Reread::AsHello {
            self.http.reread = Reread::AsHttp;
        }
        step
    }

    #[inline(always)]
    fn take_acknowledgement(&mut self, packet: &Packet<P::Frame>, segment: &Segment) {
        if packet.from() == Side::Inside {
            self.take_server_acknowledgement(packet, segment);
        }
        let (tcp, peer) = (&self.flow().tcp, packet.from().other());
        if self.is_one_way() {
            self.assume_responses(segment);
        } else if tcp.is_loose() && !self.http.holds_for_response(peer, self.cx.source) {
            let acknowledged = segment.ack.wrapping_sub(tcp.has_finished(peer).into());
            self.http.catch_up(self.cx, peer, acknowledged);
        }
    }

    #[inline(always)]
    fn take_server_acknowledgement(&mut self, packet: &Packet<P::Frame>, segment: &Segment) {
        self.note_server_clock(&packet.options(segment));
        let requests = &mut self.http.streams[Side::Outside as usize];
        if requests.has_saved() {
            let (acknowledged, head) = (self.cx.flows[self.id].tcp.ack(Side::Inside), requests.head_start());
            let needed_from = if after(acknowledged, head) { head } else { acknowledged };
            requests.saved = self.cx.buffers.forget_before(requests.saved, needed_from);
        }
    }

    /// `is_new` unless the segment has been held.
    #[inline(always)]
    fn read(&mut self, packet: &mut Packet<P::Frame>, segment: &Segment, is_new: bool) -> Step {
        let (mut reader, scratch) = self.reader(packet, segment);
        match reader.read(scratch) {
            InspectResult::Done => Continue(()),
            result => self.act(result, packet, segment, is_new),
        }
    }

    /// For what a short cut has left of a server's segment.
    #[inline(never)]
    fn read_on(&mut self, packet: &Packet<P::Frame>, segment: &Segment) -> InspectResult {
        let holder = self.cx.holder(self.id);
        let (mut reader, scratch) = self.reader(packet, segment);
        reader.read_on(holder, scratch)
    }

    #[inline(always)]
    fn reader<'a>(
        &'a mut self,
        packet: &'a Packet<P::Frame>,
        segment: &'a Segment,
    ) -> (Reader<'a, P>, &'a mut Vec<u8>) {
        let (from, is_strict) = (packet.from(), self.is_strict(packet.from()));
        let Self { cx, id, http, timer, scratch, responder, delays, .. } = self;
        (Reader { cx, id: *id, http, timer, responder, delays, packet, segment, from, is_strict }, &mut scratch.text)
    }

    #[inline(never)]
    fn act(&mut self, result: InspectResult, packet: &mut Packet<P::Frame>, segment: &Segment, is_new: bool) -> Step {
        let (client_seq, reason) = match result {
            InspectResult::Done => return Continue(()),
            InspectResult::NotHttp => {
                self.set(Flow::NOT_HTTP, true);
                // Bytes that a server sends first must not end the wait for a hello.
                if !self.flow().limits.reads_hello() {
                    self.stop();
                } else if packet.from() == Side::Outside {
                    return self.read_hello_instead(packet, segment);
                }
                return Continue(());
            }
            InspectResult::Early { unread } => return self.on_early(packet, segment, unread, is_new),
            InspectResult::Drop(reason) => return Break(Verdict::Drop(reason)),
            InspectResult::Rejected => return self.withhold(packet, segment),
            InspectResult::Ambiguous(notice) => {
                self.cx.counters.notice(notice);
                (segment.seq, DropReason::AmbiguousHttp)
            }
            InspectResult::Scanning => (self.flow().tcp.next(Side::Outside), DropReason::Scanning),
            InspectResult::Http2 => (self.http.streams[Side::Outside as usize].next, DropReason::CleartextHttp2),
        };
        Break(Verdict::DropAnd(reason, self.reset_both(&packet.template(), client_seq)))
    }

    /// Whether bytes from this side may only go on once they have been read. That takes the server's acknowledgements.
    #[inline(always)]
    fn is_strict(&self, from: Side) -> bool {
        from == Side::Outside && self.flow().is_enforcing() && !self.is_one_way()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::*;
    use crate::wire::ACK;

    #[test]
    fn a_segment_that_comes_early_is_held_and_read_in_its_turn() {
        let (mut cx, mut stages) = (context("[[rule]]\nrate = '1/day'\nburst = 1\nstatus = 429"), stages());
        let (id, request) = (add_flow(&mut cx, State::Established), b"GET / HTTP/1.1\r\n\r\n");
        let [mut second, mut first] = [118, 100].map(|seq| data(&mut cx, id, seq, request));
        let [second_segment, first_segment] = [&second, &first].map(|packet| packet.tcp().unwrap());
        let mut inspection = stages.inspection(&mut cx, id);
        inspection.restart();
        assert_eq!(inspection.inspect(&mut second, &second_segment), Break(Verdict::Reorder { gap: Some(100) }));
        inspection.hold(second, Some(100));
        assert_eq!(inspection.inspect(&mut first, &first_segment), Continue(()));
        // It is over the limit, so only its acknowledgement goes on.
        let (second, step) = inspection.next_held(&mut Passes::default()).unwrap();
        assert_eq!((second.tcp().unwrap().len, step), (0, Continue(())));
        assert_eq!(inspection.respond_if_due(), None, "the first has yet to be answered");
        assert!(stages.inspector.is_rejecting(id));
        assert_eq!(sent_numbers(&mut cx, Side::Outside), [(ACK, 500, 100)]);
    }
}
