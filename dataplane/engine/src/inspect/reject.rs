//! Keeps a rejected request from the server, and lets earlier responses finish before the responder takes over.

use std::ops::ControlFlow::{Break, Continue};

use super::{Http, Inspection};
use crate::flow::State;
use crate::http::Phase;
use crate::packet::{FlowChange, Packet, Step, Verdict};
use crate::responder::{RejectReason, Rejection};
use crate::wire::{FIN, HeaderTemplate, Segment, Side, after};
use crate::{DropReason, FramePool, Source};

impl Http {
    /// Of the request that is being read.
    pub(super) fn rejection(&self, template: HeaderTemplate, reason: RejectReason) -> Rejection {
        let requests = &self.streams[Side::Outside as usize];
        Rejection { template, reason, cut: requests.head_start(), forwarded: requests.next }
    }
}

impl<P: FramePool> Inspection<'_, P> {
    /// A client's segment from the rejection on, while the server is still there. What lies before
    /// the rejected request goes on, and so does the acknowledgement, which earlier responses need.
    pub(super) fn withhold(&mut self, packet: &mut Packet<P::Frame>, segment: &Segment) -> Step {
        if packet.is_copy {
            return Break(Verdict::Drop(DropReason::RequestRefused));
        } else if !self.http.is_rejecting || self.is_reset_due(segment) {
            // The responder had no room, or cannot tell when to speak.
            let change = self.reset_both(&packet.template(), segment.seq);
            return Break(Verdict::DropAnd(DropReason::RequestRefused, change));
        }
        self.drop_held_requests(DropReason::RequestRefused);
        self.responder.note_timestamps(self.id, &packet.options(segment));
        let cut = self.responder.cut(self.id);
        let keep = if after(cut, segment.seq) { cut.wrapping_sub(segment.seq).min(segment.len) } else { 0 };
        if keep == 0 && (self.cx.source == Source::Capture || self.is_response_due()) {
            return Break(Verdict::Drop(DropReason::RequestRefused));
        }
        if keep < segment.len || segment.has(FIN) {
            packet.cut_payload(segment, keep);
        }
        Continue(())
    }

    /// Whether the server has nothing more to hear or say, and the client has all that it said.
    fn is_response_due(&mut self) -> bool {
        let (cut, tcp) = (self.responder.cut(self.id), &self.flow().tcp);
        let is_between = matches!(self.http.streams[Side::Inside as usize].phase, Phase::Between | Phase::Seeking);
        let is_done = self.http.unanswered.is_empty() && is_between && !after(cut, tcp.ack(Side::Inside));
        (is_done || tcp.has_finished(Side::Inside)) && tcp.is_acknowledged(Side::Inside)
    }

    /// For a flow that has a request rejected.
    pub(crate) fn respond_if_due(&mut self) -> Option<FlowChange> {
        if self.cx.source == Source::Capture {
            return Some(FlowChange::Blackhole);
        } else if self.flow().state() == State::Responding || !self.is_response_due() {
            return None;
        }
        // Reading a held segment later could end the inspection, and the response with it.
        self.drop_held(DropReason::RefusedConnection);
        self.http.end_requests(self.cx);
        Some(self.responder.take_over(self.cx, self.id, self.http.server_clock))
    }

    /// The server has the client's bytes up to `client_seq`.
    pub(super) fn reset_both(&mut self, template: &HeaderTemplate, client_seq: u32) -> FlowChange {
        let tcp = self.flow().tcp;
        self.cx.reset(template, Side::Inside, [client_seq, tcp.ack(Side::Inside)]);
        self.cx.reset(template, Side::Outside, [tcp.next(Side::Inside), tcp.ack(Side::Outside)]);
        FlowChange::Reset
    }
}
