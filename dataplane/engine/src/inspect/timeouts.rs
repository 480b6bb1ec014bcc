//! Ends requests that take too long to arrive, or too much room. The expiry sweep does the watching, so packets pay nothing.

use std::time::Duration;

use bytemuck::Zeroable;
use ratewall_base::Time;

use super::Inspection;
use crate::counters::Notice;
use crate::flow::{CoarseTime, Flow, State};
use crate::http::Stream;
use crate::packet::{FlowChange, Packet};
use crate::responder::RejectReason;
use crate::wire::{HeaderTemplate, Side};
use crate::{Frame, FramePool, Source};

/// With less room than this at the server, the wait is not the client's fault.
const OPEN_WINDOW: u32 = 2_048;
/// Ethernet with two tags.
const LINK_HEADER_ROOM: usize = 22;

/// Kept for a connection from the first time that it leaves a request unfinished.
#[derive(Clone, Copy, Zeroable)]
#[repr(C, align(32))]
pub(super) struct RequestTimer {
    /// A silent client gives us no packet to address a response from. The length is 0 if it did not fit.
    link_header: [u8; LINK_HEADER_ROOM],
    link_header_len: u8,
    is_in_head: bool,
    /// Where the head started, or how far the body had come, at `since`.
    mark: u32,
    since: CoarseTime,
}

/// A body may pause while its response streams, so both directions count.
fn mark_of(requests: &Stream, flow: &Flow) -> u32 {
    match requests.is_in_head() {
        true => requests.head_start(),
        false => flow.tcp.next(Side::Outside).wrapping_add(flow.tcp.next(Side::Inside)),
    }
}

impl RequestTimer {
    #[inline(never)]
    pub(super) fn start<F: Frame>(requests: &mut Stream, flow: &Flow, packet: &Packet<F>, now: Time) -> Self {
        requests.is_timed = true;
        let (is_in_head, header) = (requests.is_in_head(), &packet.bytes()[..packet.headers.network.into()]);
        let mut timer =
            Self { is_in_head, mark: mark_of(requests, flow), since: CoarseTime::at(now), ..Self::zeroed() };
        if let Some(room) = timer.link_header.get_mut(..header.len()) {
            room.copy_from_slice(header);
            timer.link_header_len = header.len() as u8;
        }
        timer
    }
}

impl<P: FramePool> Inspection<'_, P> {
    pub(crate) fn check_timeouts(&mut self) -> Option<FlowChange> {
        self.check_request_timeout().or_else(|| self.check_hello_timeout())
    }

    fn check_request_timeout(&mut self) -> Option<FlowChange> {
        let Self { cx, http, timer, id, .. } = self;
        let (flow, requests, options) = (&cx.flows[*id], &http.streams[Side::Outside as usize], cx.limiter.options());
        if !requests.is_timed || http.is_rejecting || cx.source == Source::Capture {
            return None;
        }
        let (is_in_head, mark) = (requests.is_in_head(), mark_of(requests, flow));
        let least = if is_in_head { 1 } else { options.request_body_min_bytes };
        // A window that goes round the box may be closed for all we know, though hardly in the middle of a head.
        let is_closed = flow.tcp.window(Side::Inside) < OPEN_WINDOW || (flow.state() == State::OneWay && !is_in_head);
        let is_held_up = flow.has(Flow::DELAYED) || flow.is_shaped() || is_closed;
        let has_moved = timer.is_in_head != is_in_head || mark.wrapping_sub(timer.mark) >= least;
        if !requests.is_unfinished() || requests.is_guess || is_held_up || has_moved {
            (timer.is_in_head, timer.mark, timer.since) = (is_in_head, mark, CoarseTime::at(cx.now));
            return None;
        }
        if Duration::from_nanos(timer.since.age_ns(cx.now)) < cx.limiter.request_timeouts()[usize::from(!is_in_head)]? {
            return None;
        }
        timer.since = CoarseTime::at(cx.now);
        cx.counters.notice(if is_in_head { Notice::HeadTimeout } else { Notice::BodyTimeout });
        if options.dry_run {
            return None;
        }
        // A client that has stopped reading too must not be able to put off its 408.
        let can_respond = is_in_head && http.unanswered.is_empty() && flow.tcp.is_acknowledged(Side::Inside);
        if let Some(template) = self.template().filter(|_| can_respond) {
            let rejection = self.http.rejection(template, RejectReason::Status(408));
            self.http.is_rejecting = self.responder.prepare(self.cx, self.id, rejection, None);
        }
        Some(if self.http.is_rejecting { FlowChange::Reject } else { self.abort() })
    }

    /// Takes back the flow's copies if its client has over `most` blocks.
    pub(crate) fn reclaim_buffers(&mut self, most: usize) -> Option<FlowChange> {
        let has_target = self.http.is_rejecting && self.responder.has_saved_target(self.id);
        let has_copies = has_target || self.has_saved_hello() || self.http.streams.iter().any(Stream::has_saved);
        if !has_copies || self.cx.buffers.holdings().of(self.cx.holder(self.id)) <= most {
            return None;
        }
        self.cx.counters.notice(Notice::InspectionEvicted);
        if self.http.is_rejecting || (self.flow().is_enforcing() && self.cx.source == Source::Wire) {
            return Some(self.abort());
        } else if self.has_saved_hello() {
            self.stop_hello();
        } else {
            Side::BOTH.into_iter().for_each(|side| self.http.seek_again(self.cx, side));
        }
        None
    }

    /// Ends that we cannot address now are reset when they next send.
    fn abort(&mut self) -> FlowChange {
        let sent = self.flow().tcp.next(Side::Outside);
        self.template().map_or(FlowChange::Reset, |template| self.reset_both(&template, sent))
    }

    fn template(&self) -> Option<HeaderTemplate> {
        let (timer, connection) = (&self.timer, self.cx.flows.connection(self.id));
        let (addresses, ports) = ([connection.client, connection.server], [connection.client_port, connection.port]);
        (self.http.streams[Side::Outside as usize].is_timed && timer.link_header_len > 0)
            .then(|| HeaderTemplate::new(&timer.link_header[..timer.link_header_len.into()], addresses, ports))
    }
}
