//! Under a SYN flood, a client is put to the limits only once it has returned a cookie.

use std::ops::ControlFlow::{Break, Continue};

use ratewall_limits::Connection;

use super::{Opening, reject};
use crate::context::Cx;
use crate::counters::Total;
use crate::flow::{FlowId, Lookup};
use crate::packet::{Packet, Step, Verdict};
use crate::stages::Stages;
use crate::synproxy::PendingSyn;
use crate::wire::{Checksum, Headers, Kind, Segment, Side, SynAck, check_tcp, is_verified};
use crate::{DropReason, Frame, FramePool, proxy_workers};

const CONSUMED: Verdict = Verdict::Drop(DropReason::SynCookie);

/// The short way for a flood of SYNs: one that has no flow is refused, or goes back as its own answer.
///
/// For a frame of this worker's whose `lookup` is set. It is given back, with nothing changed, if that does not settle it.
#[inline(always)]
pub(crate) fn answer_syn<P: FramePool>(
    cx: &mut Cx<P>,
    stages: &mut Stages<P>,
    frame: P::Frame,
    headers: &Headers,
    lookup: &Lookup,
) -> Option<P::Frame> {
    let is_segment = headers.is_tcp && headers.kind == Kind::Unfragmented;
    let is_one_way = || cx.paths.is_one_way(|| headers.connection(frame.bytes()).server, cx.now);
    match (is_segment && stages.flood.wants_cookies(cx) && !is_one_way(), headers.is_ipv6) {
        (false, _) => Some(frame),
        (true, false) => turn_round::<P, false>(cx, stages, frame, headers, lookup),
        (true, true) => turn_round::<P, true>(cx, stages, frame, headers, lookup),
    }
}

/// Compiled for each version of IP, so that IPv4 pays for no 128-bit addresses.
#[inline(never)]
fn turn_round<P: FramePool, const IS_IPV6: bool>(
    cx: &mut Cx<P>,
    stages: &mut Stages<P>,
    mut frame: P::Frame,
    headers: &Headers,
    lookup: &Lookup,
) -> Option<P::Frame> {
    let bytes = frame.bytes();
    let is_ours = headers.is_ipv6 == IS_IPV6 && headers.from() == Side::Outside;
    let Some(syn) = Segment::parse(bytes, headers).filter(|syn| is_ours && syn.opens()) else { return Some(frame) };
    // An earlier packet of this burst may have opened its flow.
    if cx.flows.candidate(lookup) != FlowId::NONE
        || headers.is_wrapped(bytes)
        || !(is_verified(&frame, headers) || check_tcp(bytes, headers) == Checksum::Good)
        || proxy_workers::steers_syn(cx, bytes, headers)
    {
        return Some(frame);
    }
    let connection = headers.connection(bytes);
    if cx.limiter.may_refuse_outright(connection.client)
        && let Some(reason) = refuse_outright(cx, stages, bytes, headers)
    {
        cx.egress.drop(frame, reason);
        return None;
    }
    let answer = issue(cx, stages, &connection, bytes, headers, &syn);
    let len = answer.frame_len(headers);
    if let Some(room) = frame.bytes_mut().get_mut(..len) {
        answer.write_over(room, headers);
        frame.truncate(len);
        cx.egress.send_back(frame, Side::Outside, DropReason::SynCookie);
    } else {
        send_in_new_frame(cx, answer, frame.bytes(), headers);
        cx.egress.drop(frame, DropReason::SynCookie);
    }
    None
}

#[inline(never)]
fn refuse_outright<P: FramePool>(
    cx: &mut Cx<P>,
    stages: &mut Stages<P>,
    syn: &[u8],
    headers: &Headers,
) -> Option<DropReason> {
    let refusal = cx.limiter.refuse_outright(&headers.connection(syn), cx.now)?;
    Some(reject::count(cx, &mut stages.flood, syn, headers, refusal))
}

#[inline(always)]
fn issue<P: FramePool>(
    cx: &mut Cx<P>,
    stages: &mut Stages<P>,
    connection: &Connection,
    frame: &[u8],
    headers: &Headers,
    syn: &Segment,
) -> SynAck<'static> {
    cx.counters.add(Total::CookiesIssued, 1);
    stages.flood.note_cookie();
    stages.synproxy.issue_cookie(connection, syn, &syn.options(frame, headers), cx.now)
}

#[inline(never)]
fn send_in_new_frame<P: FramePool>(cx: &mut Cx<P>, answer: SynAck<'_>, syn: &[u8], headers: &Headers) {
    let write = |frame: &mut Vec<u8>| {
        let len = answer.frame_len(headers);
        frame.clear();
        frame.extend_from_slice(&syn[..len.min(syn.len())]);
        frame.resize(len, 0);
        answer.write_over(frame, headers);
    };
    if let Some(frame) = cx.egress.build(write) {
        cx.egress.forward(frame, Side::Inside);
    }
}

impl<P: FramePool> Opening<'_, P> {
    /// Answers a SYN with a cookie, or gives the SYN that a returned cookie stands for.
    #[inline(always)]
    pub(super) fn check_cookie(&mut self) -> Step<Option<PendingSyn>> {
        let is_clients = self.packet.headers.is_tcp && self.packet.from() == Side::Outside;
        match is_clients && (self.stages.synproxy.expects_cookies(self.cx.now) || self.wants_cookies()) {
            true => self.exchange_cookie(),
            false => Continue(None),
        }
    }

    #[inline]
    /// A labelled SYN does not show how to address its answer.
    fn wants_cookies(&self) -> bool {
        self.stages.flood.wants_cookies(self.cx) && !self.packet.headers.is_wrapped(self.packet.bytes())
    }

    /// Its client can get no cookie, since the server's numbers would reach it untranslated.
    #[inline(always)]
    pub(super) fn has_one_way_server(&self) -> bool {
        self.cx.paths.is_one_way(|| self.packet.connection().server, self.cx.now)
    }

    #[inline(never)]
    fn exchange_cookie(&mut self) -> Step<Option<PendingSyn>> {
        let Some(segment) = self.packet.tcp() else { return Continue(None) };
        if !(segment.opens() && self.wants_cookies() && !self.has_one_way_server() && self.cx.is_intact(self.packet)) {
            return Continue(self.stages.synproxy.redeem(self.packet, &segment, self.cx.now));
        }
        let (connection, syn, headers) = (self.packet.connection(), self.packet.bytes(), &self.packet.headers);
        if let Some(refusal) = self.cx.limiter.refuse_outright(&connection, self.cx.now) {
            return self.reject(refusal);
        }
        let answer = issue(self.cx, self.stages, &connection, syn, headers, &segment);
        send_in_new_frame(self.cx, answer, syn, headers);
        Break(CONSUMED)
    }

    /// Puts the client's SYN in the place of its ACK, and admits that like any other.
    #[inline(never)]
    pub(super) fn open_by_cookie(&mut self, pending: PendingSyn) -> Step {
        let holder = self.cx.holder_at(self.packet.connection().client);
        if !self.stages.synproxy.has_room(holder) || !self.make_room(true) {
            return Break(CONSUMED);
        }
        let Some(syn) = self.cx.egress.build(|frame| pending.write(frame)) else { return Break(CONSUMED) };
        let headers = Headers::parse(syn.bytes(), Side::Outside);
        let ack = std::mem::replace(self.packet, Packet::new(syn, headers, self.cx.now));
        self.cx.egress.drop_packet(ack, DropReason::SynCookie);
        self.cookie = Some(pending.cookie());
        let step = self.open();
        self.stages.flood.note_finished();
        self.cx.counters.add(Total::CookiesReturned, 1);
        step?;
        self.stages.synproxy.start(self.cx, self.packet.flow, holder, pending);
        Continue(())
    }
}
