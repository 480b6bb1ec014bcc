//! Ends requests that take too long to arrive, or too much room. The expiry sweep does the watching, so packets pay nothing.

use std::time::Duration;

use bytemuck::Zeroable;

use super::Engine;
use crate::counters::Notice;
use crate::flow::{Flow, FlowId, Stamp, State};
use crate::http::Cause;
use crate::wire::{Packet, Route};
use crate::{FramePool, Side, Source};

/// With less room than this at the server, the wait is not the client's fault.
const OPEN_WINDOW: u32 = 2_048;
/// Ethernet with two tags.
const LINK_ROOM: usize = 22;

/// Kept for a connection from the first time that it leaves a request unfinished.
#[derive(Clone, Copy, Zeroable)]
#[repr(C, align(32))]
pub(super) struct Watch {
    /// A silent client gives us no packet to address an answer from. The length is 0 if it did not fit.
    link: [u8; LINK_ROOM],
    link_len: u8,
    is_in_head: bool,
    /// Where the head started, or how far the body had come, at `since`.
    mark: u32,
    since: Stamp,
}

/// A body may pause while its response streams, so both directions count.
fn progress(flow: &Flow) -> u32 {
    flow.tcp.next(Side::Outside).wrapping_add(flow.tcp.next(Side::Inside))
}

impl<P: FramePool> Engine<P> {
    #[inline(never)]
    pub(super) fn start_watching(&mut self, id: FlowId, frame: &[u8], packet: &Packet) {
        let (requests, header) =
            (&mut self.http[id as usize].streams[Side::Outside as usize], &frame[..packet.network.into()]);
        requests.is_watched = true;
        let is_in_head = requests.is_in_head();
        let mark = if is_in_head { requests.head_start() } else { progress(&self.flows[id]) };
        let mut watch = Watch { is_in_head, mark, since: Stamp::at(self.now), ..Watch::zeroed() };
        if let Some(link) = watch.link.get_mut(..header.len()) {
            link.copy_from_slice(header);
            watch.link_len = header.len() as u8;
        }
        self.watches[id as usize] = watch;
    }

    pub(super) fn check_deadline(&mut self, id: FlowId) {
        let (flow, http) = (&self.flows[id], &self.http[id as usize]);
        let (requests, options) = (&http.streams[Side::Outside as usize], self.limiter.options());
        if !requests.is_watched || http.answer != 0 || self.source == Source::Capture {
            return;
        }
        let (watch, is_in_head) = (&mut self.watches[id as usize], requests.is_in_head());
        let (mark, least) = match is_in_head {
            true => (requests.head_start(), 1),
            false => (progress(flow), options.request_body_min_bytes),
        };
        let is_held_up = flow.has(Flow::DELAYED) || flow.backlog != 0 || flow.tcp.window(Side::Inside) < OPEN_WINDOW;
        let has_moved = watch.is_in_head != is_in_head || mark.wrapping_sub(watch.mark) >= least;
        if !requests.is_unfinished() || requests.is_guess || is_held_up || has_moved {
            (watch.is_in_head, watch.mark, watch.since) = (is_in_head, mark, Stamp::at(self.now));
            return;
        }
        let timeout = self.limiter.request_timeouts()[usize::from(!is_in_head)];
        if timeout.is_some_and(|timeout| Duration::from_nanos(watch.since.age(self.now)) >= timeout) {
            watch.since = Stamp::at(self.now);
            let is_dry_run = options.dry_run;
            self.counters.notice(if is_in_head { Notice::HeadTimeout } else { Notice::BodyTimeout });
            if !is_dry_run {
                self.end_overdue(id, is_in_head);
            }
        }
    }

    /// While the room for copies is low, takes back a flow's if its client has over `most` blocks.
    pub(super) fn reclaim_saved(&mut self, id: FlowId, most: usize) {
        if !self.saved.is_low() || !self.flows[id].has(Flow::INSPECTED) {
            return;
        }
        let http = self.http[id as usize];
        let has_target = http.answer != 0 && self.answer_of(id).target.0 != 0;
        let has_copies = has_target || self.has_saved_hello(id) || http.streams.iter().any(|stream| stream.saved != 0);
        if !has_copies || self.saved.holdings().of(self.holder(id)) <= most {
            return;
        }
        self.counters.notice(Notice::InspectionEvicted);
        if http.answer != 0 || (self.flows[id].is_guarded() && self.source == Source::Wire) {
            match self.route_of_watched(id) {
                Some(route) => self.break_off(id, &route, self.flows[id].tcp.next(Side::Outside)),
                None => self.cut_off(id, State::Reset),
            }
        } else if self.has_saved_hello(id) {
            self.stop_naming(id);
        } else {
            Side::BOTH.into_iter().for_each(|side| self.seek_again(id, side));
        }
    }

    fn route_of_watched(&self, id: FlowId) -> Option<Route> {
        let (watch, connection) = (&self.watches[id as usize], self.flows.connection(id));
        let (addresses, ports) = ([connection.client, connection.server], [connection.client_port, connection.port]);
        (self.http[id as usize].streams[Side::Outside as usize].is_watched && watch.link_len > 0)
            .then(|| Route::new(&watch.link[..watch.link_len.into()], addresses, ports))
    }

    fn end_overdue(&mut self, id: FlowId, is_in_head: bool) {
        let Some(route) = self.route_of_watched(id) else { return self.cut_off(id, State::Reset) };
        let tcp = self.flows[id].tcp;
        // A client that has stopped reading too must not be able to put off its 408.
        if is_in_head && self.http[id as usize].unanswered.is_empty() && tcp.is_acknowledged(Side::Inside) {
            self.prepare_answer(id, route, Cause::Status(408), None);
        }
        match self.http[id as usize].answer {
            0 => self.break_off(id, &route, tcp.next(Side::Outside)),
            _ => self.answer_if_due(id),
        }
    }
}
