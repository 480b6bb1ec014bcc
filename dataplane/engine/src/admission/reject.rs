//! Rejects the connections that a limit has refused.

use std::ops::ControlFlow::Break;

use ratewall_limits::{ConnectionRefusal, LimitReason, RequestRefusal};
use ratewall_shared::policy::Overflow;

use super::Opening;
use crate::conntrack::TrackedFlow;
use crate::context::Cx;
use crate::flow::{FlowId, Lookup, State};
use crate::holdings::Holder;
use crate::packet::{Step, Verdict};
use crate::synproxy::FloodDetector;
use crate::wire::{Checksum, Headers, Kind, RST, Segment, SegmentSpec, Side, check_tcp, is_verified};
use crate::{DropReason, Frame, FramePool, Source};

pub(super) const NO_ROOM: ConnectionRefusal = ConnectionRefusal { excess: LimitReason::TableFull, reset: false };

/// The short way for a flood from a client that has just been rejected. `None` if that does not settle it.
#[inline(always)]
pub(crate) fn reject_cached<P: FramePool>(
    cx: &mut Cx<P>,
    flood: &mut FloodDetector,
    frame: &P::Frame,
    headers: &Headers,
    lookup: &Lookup,
) -> Option<DropReason> {
    let is_syn = || Segment::parse(frame.bytes(), headers).is_some_and(|segment| segment.opens());
    let is_intact = || is_verified(frame, headers) || check_tcp(frame.bytes(), headers) == Checksum::Good;
    let opens = headers.kind == Kind::Unfragmented && (!headers.is_tcp || (is_syn() && is_intact()));
    // An earlier packet of this burst may have opened its flow.
    if !opens || cx.flows.candidate(lookup) != FlowId::NONE || cx.source == Source::Capture {
        return None;
    }
    let excess = cx.limiter.reject_cached(headers.reject_key(), cx.now)?;
    Some(count(cx, flood, frame.bytes(), headers, ConnectionRefusal { excess, reset: false }))
}

#[inline(always)]
pub(super) fn count<P: FramePool>(
    cx: &mut Cx<P>,
    flood: &mut FloodDetector,
    frame: &[u8],
    headers: &Headers,
    refusal: ConnectionRefusal,
) -> DropReason {
    if headers.is_tcp && !matches!(refusal.excess, LimitReason::Blocked | LimitReason::NoServer) {
        flood.note_refused(cx.now);
    }
    cx.count_attempt(frame, headers, false);
    cx.counters.count_refusal(refusal)
}

impl<P: FramePool> Opening<'_, P> {
    /// Whether the packet is rejected if the flow table has no room for it.
    pub(super) fn drops_overflow(&self) -> bool {
        let options = self.cx.limiter.options();
        self.packet.from() == Side::Outside && options.overflow == Overflow::Drop && !options.dry_run
    }

    #[inline(always)]
    pub(super) fn reject<T>(&mut self, refusal: ConnectionRefusal) -> Step<T> {
        let reason = count(self.cx, &mut self.stages.flood, self.packet.bytes(), &self.packet.headers, refusal);
        if self.cx.source == Source::Capture {
            self.blackhole_rest_of_capture();
        } else if refusal.reset {
            self.reset_client();
        }
        Break(Verdict::Drop(reason))
    }

    /// The capture goes on with packets that would never have been sent.
    #[cold]
    fn blackhole_rest_of_capture(&mut self) {
        if self.add_flow(State::Blackholed, None).is_continue()
            && let Some(syn) = self.packet.tcp()
        {
            TrackedFlow::new(self.cx, self.stages, self.packet.flow).start_tcp(self.packet, &syn);
        }
    }

    pub(super) fn reset_and_drop<T>(&mut self, reason: DropReason) -> Step<T> {
        self.reset_client();
        Break(Verdict::Drop(reason))
    }

    /// A client that has returned a cookie takes itself for connected, and expects another number.
    #[inline(never)]
    fn reset_client(&mut self) {
        if let Some(segment) = self.packet.tcp().filter(|segment| !segment.has(RST)) {
            let connected = self.cookie.map(|cookie| SegmentSpec::reset(cookie.wrapping_add(1), None));
            let reset = connected.unwrap_or_else(|| SegmentSpec::reset_for(&segment));
            self.cx.inject(&self.packet.template(), Side::Outside, &reset);
        }
    }

    /// Shakes hands in the server's place where it can, so that the client's request gets `response`.
    pub(super) fn reject_with(&mut self, refusal: ConnectionRefusal, syn: &Segment, response: RequestRefusal) -> Step {
        if self.cx.source == Source::Capture
            || self.cookie.is_some()
            || !self.stages.responder.has_room(Holder::UNPROVEN)
        {
            return self.reject(refusal);
        }
        self.cx.count_attempt(self.packet.bytes(), &self.packet.headers, false);
        self.stages.flood.note_refused(self.cx.now);
        if self.add_flow(State::LocalSynReceived, None).is_continue() {
            TrackedFlow::new(self.cx, self.stages, self.packet.flow).start_tcp(self.packet, syn);
            self.stages.responder.accept(self.cx, self.packet, syn, response);
        }
        Break(Verdict::Drop(self.cx.counters.count_refusal(refusal)))
    }
}
