//! What a whole head does: a request is put to the limits, and a response is paired with its request.

use ratewall_limits::{Connection, RequestRefusal, RequestSlot};

use super::framing::Http;
use crate::context::Cx;
use crate::counters::Notice;
use crate::delay::Delays;
use crate::flow::FlowId;
use crate::holdings::Holder;
use crate::http::{Body, Phase, RequestHead, ResponseHead};
use crate::wire::Side;
use crate::{DropReason, FramePool, Source};

pub(super) enum InspectResult {
    /// All of it may go on.
    Done,
    /// The connection is not HTTP, or no longer.
    NotHttp,
    /// It cannot be read from `unread` on, until a gap is filled or a response has come.
    Early {
        unread: u32,
    },
    /// It holds bytes of a rejected request.
    Rejected,
    Drop(DropReason),
    /// It holds a failing response that a scan rule resets the connection for.
    Scanning,
    /// It starts HTTP/2, which the options refuse.
    Http2,
    /// We and the server could read the stream differently.
    Ambiguous(Notice),
}

impl Http {
    /// Moves past the last `len` bytes of the head, unless the request is refused.
    #[inline(always)]
    pub(super) fn on_request<P: FramePool>(
        &mut self,
        cx: &mut Cx<P>,
        delays: &mut Delays<P::Frame>,
        (id, connection, holder): (FlowId, &Connection, Holder),
        head: &RequestHead<'_>,
        len: usize,
    ) -> Option<RequestRefusal> {
        if self.unanswered.len() >= u8::MAX.into() {
            // Their responses are going unseen, and their numbers would repeat.
            self.end_requests(cx);
        }
        let flow = &mut cx.flows[id];
        let can_wait = delays.has_room(id, holder, flow);
        let slot = RequestSlot { number: self.unanswered.next_number(), in_progress: &mut self.in_progress, can_wait };
        let mut limits = cx.limiter.renewed(&mut flow.limits, connection, cx.now);
        let verdict = limits.admit_request(connection, &head.request, slot, cx.now);
        cx.counters.count_request(&verdict);
        if verdict.refusal.is_some() {
            return verdict.refusal;
        }
        self.unanswered.push(head);
        self.streams[Side::Outside as usize].end_head(len, head.body);
        // A capture goes on with the response, whenever the request would have gone.
        if verdict.delay_ns > 0 && cx.source == Source::Wire {
            delays.delay(flow, id, holder, cx.now + verdict.delay_ns);
        }
        None
    }

    /// The same for a response, unless it ends the reading. RFC 9112 section 6.3 says which have a body.
    #[inline(always)]
    pub(super) fn on_response<P: FramePool>(
        &mut self,
        cx: &mut Cx<P>,
        id: FlowId,
        &ResponseHead { status, body }: &ResponseHead,
        len: usize,
    ) -> Option<InspectResult> {
        if status == 101 || (self.unanswered.oldest_is_connect() && (200..300).contains(&status)) {
            cx.limiter.keep_for_tunnel(&mut self.in_progress, &mut cx.flows[id].limits, cx.now);
            return Some(InspectResult::NotHttp);
        }
        if status >= 200 && !self.in_progress.is_empty() {
            let (number, client) = (self.unanswered.oldest_number(), cx.flows.connection(id).client);
            if cx.limiter.judge_response(self.in_progress, number, status, client, cx.now) {
                return Some(InspectResult::Scanning);
            }
        }
        let [requests, responses] = &mut self.streams;
        requests.is_guess &= self.unanswered.is_empty();
        let is_empty = self.unanswered.oldest_is_head() || matches!(status, ..200 | 204 | 304);
        responses.end_head(len, if is_empty { Body::Length(0) } else { body });
        if status < 200 {
            responses.phase = Phase::Between;
        }
        None
    }
}
