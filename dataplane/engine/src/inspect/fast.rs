//! Short cuts for the usual segments: an acknowledgement, part of a body, a whole request, and a response's start.
//!
//! They leave out only steps of `inspect_any` that would do nothing, and give it whatever they cannot settle.

use std::ops::ControlFlow::Continue;

use ratewall_limits::{Request, RequestRefusal};

use super::Inspection;
use super::messages::InspectResult;
use crate::http::{Body, Parsed, Phase, parse_request, parse_response};
use crate::packet::{Packet, Step};
use crate::responder::RejectReason;
use crate::wire::{Checksum, FIN, Segment, Side, URG, after, check_tcp, is_verified};
use crate::{Frame, FramePool};

impl<P: FramePool> Inspection<'_, P> {
    /// For a segment that the receiver's TCP will take.
    #[inline(always)]
    pub(crate) fn inspect(&mut self, packet: &mut Packet<P::Frame>, segment: &Segment) -> Step {
        match self.read_usual(packet, segment) {
            Some(InspectResult::Done) => Continue(()),
            Some(result) => self.lend().act(result, packet, segment, true),
            None => self.lend().inspect_any(packet, segment),
        }
    }

    /// A copy for a call out of line, so that the short cuts need none in memory.
    #[inline(always)]
    fn lend(&mut self) -> Inspection<'_, P> {
        let Self { cx, id, http, timer, hello, scratch, responder, delays } = self;
        Inspection { cx, id: *id, http, timer, hello, scratch, responder, delays }
    }

    /// `None` has done nothing that may not be done twice.
    #[inline(always)]
    fn read_usual(&mut self, packet: &Packet<P::Frame>, segment: &Segment) -> Option<InspectResult> {
        let (flow, http) = (self.flow(), &*self.http);
        let is_busy = flow.limits.reads_hello() || flow.tcp.is_loose() || http.is_rejecting || !http.held.is_empty();
        if is_busy || segment.has(FIN | URG) {
            return None;
        }
        match packet.from() {
            Side::Outside => self.read_from(Side::Outside, packet, segment),
            Side::Inside => {
                self.take_server_acknowledgement(packet, segment);
                self.read_from(Side::Inside, packet, segment)
            }
        }
    }

    #[inline(always)]
    fn read_from(&mut self, from: Side, packet: &Packet<P::Frame>, segment: &Segment) -> Option<InspectResult> {
        let stream = &self.http.streams[from as usize];
        if segment.len == 0 {
            return Some(InspectResult::Done);
        }
        if stream.phase == Phase::Between && stream.next == segment.seq {
            let data = packet.bytes().get(segment.payload as usize..)?.get(..segment.len as usize)?;
            return match from {
                _ if data.len() > Request::MAX_HEAD => None,
                Side::Outside => self.read_request(packet, segment, data),
                Side::Inside => self.read_response(packet, segment, data),
            };
        }
        // What is saved may have to be compared.
        let is_body = stream.phase == Phase::Body && !after(segment.data_end(), stream.next) && !stream.has_saved();
        is_body.then(|| {
            self.http.skip_body(self.cx, from, segment.data_end());
            InspectResult::Done
        })
    }

    #[inline(always)]
    fn read_request(&mut self, packet: &Packet<P::Frame>, segment: &Segment, data: &[u8]) -> Option<InspectResult> {
        let parsed = parse_request(data);
        let &Parsed::Whole(ref head, len) = &parsed else { return None };
        let (is_strict, is_proven) = (self.flow().is_enforcing(), self.flow().state().is_proven());
        let Self { cx, id, http, delays, .. } = self;
        let connection = cx.flows.connection(*id);
        let (holder, requests) = (cx.holder_at(connection.client), &http.streams[Side::Outside as usize]);
        let can_save = match is_strict {
            true => cx.buffers.has_room(requests.saved, holder, data.len(), true),
            false => !requests.has_saved(),
        };
        let is_whole = head.body == Body::Length((data.len() - len) as u64);
        if !(is_whole && is_proven && can_save && !http.awaits_response(Side::Outside, cx.source) && is_intact(packet))
        {
            return None;
        }
        if let Some(refusal) = http.on_request(cx, delays, (*id, &connection, holder), head, len) {
            return Some(self.lend().refuse(packet, refusal, &head.request));
        }
        let requests = &mut http.streams[Side::Outside as usize];
        requests.end_body(data.len() - len);
        if is_strict {
            requests.saved = cx.buffers.append(requests.saved, holder, segment.seq, &data[..len]);
        }
        Some(InspectResult::Done)
    }

    #[inline(never)]
    fn refuse(&mut self, packet: &Packet<P::Frame>, refusal: RequestRefusal, request: &Request<'_>) -> InspectResult {
        let rejection = self.http.rejection(packet.template(), RejectReason::Limit(refusal));
        self.http.is_rejecting = self.responder.prepare(self.cx, self.id, rejection, Some(request));
        InspectResult::Rejected
    }

    #[inline(always)]
    fn read_response(&mut self, packet: &Packet<P::Frame>, segment: &Segment, data: &[u8]) -> Option<InspectResult> {
        let Self { cx, id, http, .. } = self;
        if http.unanswered.is_empty() || http.streams[Side::Inside as usize].has_saved() {
            return None;
        }
        let Parsed::Whole(head, len) = parse_response(data) else { return None };
        if head.status < 200 || !is_intact(packet) {
            return None;
        }
        if let Some(result) = http.on_response(cx, *id, &head, len) {
            return Some(result);
        }
        http.skip_body(cx, Side::Inside, segment.data_end());
        let responses = &http.streams[Side::Inside as usize];
        let has_more = after(segment.data_end(), responses.next) && responses.is_framed();
        Some(if has_more { self.lend().read_on(packet, segment) } else { InspectResult::Done })
    }
}

/// Unlike `Cx::is_intact`, it counts nothing.
#[inline(always)]
fn is_intact<F: Frame>(packet: &Packet<F>) -> bool {
    is_verified(&packet.frame, &packet.headers) || check_tcp(packet.bytes(), &packet.headers) == Checksum::Good
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;
    use crate::flow::{Flow, State};
    use crate::testing::*;
    use crate::wire::SegmentSpec;

    const POLICIES: [&str; 3] = [
        "[[rule]]\nrate = '1/day'\nburst = 6\nstatus = 429",
        "[[rule]]\nconcurrent = 2\nstatus = 429",
        "[options]\ndry_run = true\n[[rule]]\nrate = '1/day'",
    ];

    /// The last of each side leaves a body of two bytes to come.
    const REQUESTS: [&str; 8] = [
        "GET / HTTP/1.1\r\n\r\n",
        "HEAD / HTTP/1.1\r\n\r\n",
        "POST / HTTP/1.1\r\nContent-Length: 2\r\n\r\nab",
        "GET / HTTP/1.1\r\n\r\nGET / HTTP/1.1\r\n\r\n",
        "GET / HTTP/1.1\r\nUpgrade: x\r\n\r\n",
        "\r\n",
        "",
        "POST / HTTP/1.1\r\nContent-Length: 2\r\n\r\n",
    ];
    const RESPONSES: [&str; 9] = [
        "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nab",
        "HTTP/1.1 204 OK\r\n\r\nHTTP/1.1 304 OK\r\n\r\n",
        "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\n\r\n",
        "HTTP/1.1 100 Continue\r\n\r\n",
        "HTTP/1.1 200 OK\r\n\r\nab",
        "\n",
        "\r\n",
        "",
        "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n",
    ];

    /// What each segment comes to, and leaves behind.
    fn run(policy: &str, talk: &[(Side, &str)], takes_short_cuts: bool) -> Vec<String> {
        let (mut cx, mut stages) = (context(policy), stages());
        let (id, mut next, mut log) = (add_flow(&mut cx, State::Established), [100, 500], Vec::new());
        stages.inspection(&mut cx, id).restart();
        for &(from, text) in talk {
            let numbers = SegmentSpec::ack(next[from as usize], next[from.other() as usize], u16::MAX);
            next[from as usize] += text.len() as u32;
            let mut packet = Packet { flow: id, ..packet(from, &SegmentSpec { data: text.as_bytes(), ..numbers }) };
            let segment = packet.tcp().unwrap();
            assert!(cx.flows[id].tcp.observe(from, &segment));
            let mut inspection = stages.inspection(&mut cx, id);
            let step = match takes_short_cuts {
                true => inspection.inspect(&mut packet, &segment),
                false => inspection.inspect_any(&mut packet, &segment),
            };
            let http = *inspection.http;
            let streams = http.streams.map(|each| (each.is_http, each.is_timed, cx.buffers.reach(each.saved, 100)));
            let rest = (http.unanswered.len(), http.in_progress, http.is_rejecting, cx.buffers.holdings().largest());
            log.push(format!("{step:?} {:?} {streams:?} {rest:?}", http.position()));
            if !cx.flows[id].has(Flow::INSPECTED) {
                break;
            }
        }
        log
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn the_short_cuts_change_nothing(
            policy in prop::sample::select(&POLICIES[..]),
            turns in prop::collection::vec((any::<bool>(), 0..72_usize, 0..200_usize), 1..20),
        ) {
            let talk = turns.into_iter().flat_map(|(is_request, which, cut)| {
                let (from, texts) = if is_request { (Side::Outside, &REQUESTS[..]) } else { (Side::Inside, &RESPONSES[..]) };
                let text = texts[which % texts.len()];
                let (start, rest) = text.split_at(cut.min(text.len()));
                [Some((from, start)), (!rest.is_empty()).then_some((from, rest))]
            });
            let talk: Vec<_> = talk.flatten().collect();
            prop_assert_eq!(run(policy, &talk, true), run(policy, &talk, false));
        }
    }
}
