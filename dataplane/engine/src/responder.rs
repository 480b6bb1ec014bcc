//! Our small TCP, which speaks in a server's place to say why a request is rejected.

mod text;

use std::ops::ControlFlow::{Break, Continue};

use ratewall_base::Time;
use ratewall_limits::{Request, RequestRefusal, write_redirect_path};
use ratewall_shared::policy::{Action, Redirect};
pub(crate) use text::RejectReason;

use crate::buffers::Chain;
use crate::context::Cx;
use crate::flow::{ByFlow, FlowId, State};
use crate::holdings::{FairSlab, Holder};
use crate::packet::{FlowChange, Packet, Step, Verdict};
use crate::wire::{ACK, FIN, HeaderTemplate, Options, RST, SAFE_SEGMENT, SYN, Segment, SegmentSpec, Side, after};
use crate::{DropReason, Error, FramePool};

/// With its options, this fits the segment size that every host must take (RFC 9293 section 3.7.1).
const SEGMENT: usize = 524;
/// The most that we have unacknowledged. There is no congestion control, so it is a first window.
const IN_FLIGHT: u32 = 14_600;
/// Doubled each time, so we give up after 25 s.
const RESEND_NS: u64 = 200_000_000;
const MAX_RESENDS: u8 = 6;
/// Where replies go round the box, a forged request could aim our response at anyone.
const MAX_UNPROVEN_RESENDS: u8 = 2;
/// Once it has the response, a client may be silent this long before it is reset.
const LINGER_NS: u64 = 10_000_000_000;
/// The longest that we go on discarding a rejected upload.
const LONGEST_RESPONSE_NS: u64 = 300_000_000_000;

/// What a client is to be told, and where in its stream.
pub(crate) struct Rejection {
    pub(crate) template: HeaderTemplate,
    pub(crate) reason: RejectReason,
    /// Where the rejected request starts. Nothing from here on goes to the server.
    pub(crate) cut: u32,
    /// The end of what the server was sent before the rejection.
    pub(crate) forwarded: u32,
}

/// Its text comes out the same each time, so none is kept for resending.
struct LocalResponse {
    flow: FlowId,
    rejection: Rejection,
    is_head: bool,
    /// The request's path and query and their length, for a redirect that keeps them.
    target: (Chain, usize),
    /// TCP timestamps: the client's last, if it sends them, and the server's, from which ours follow on.
    client_clock: Option<u32>,
    server_clock: u32,
    /// The number of our first byte, once we have taken the server's place.
    start: u32,
    /// After the last byte that we have sent in this round.
    sent: u32,
    started_at: Time,
    /// When the client last acknowledged something new, and how often we have resent since.
    progress_at: Time,
    resends: u8,
    most_resends: u8,
}

pub(crate) struct Responder {
    responses: FairSlab<LocalResponse>,
    /// A response's number, plus one.
    numbers: ByFlow<u32>,
    scratch: Vec<u8>,
}

impl Responder {
    pub(crate) fn new(flows: usize, responses: usize) -> Result<Self, Error> {
        let scratch = Vec::with_capacity(2 * Request::MAX_HEAD);
        Ok(Self { responses: FairSlab::new(responses), numbers: ByFlow::new(flows)?, scratch })
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.responses.len() == 0
    }

    pub(crate) fn capacity(&self) -> usize {
        self.responses.capacity()
    }

    pub(crate) fn has_room(&self, holder: Holder) -> bool {
        self.responses.has_room(holder)
    }

    fn response(&mut self, id: FlowId) -> &mut LocalResponse {
        &mut self.responses[self.numbers[id] as usize - 1]
    }

    /// For a flow that has a response prepared, as are the next few.
    pub(crate) fn cut(&mut self, id: FlowId) -> u32 {
        self.response(id).rejection.cut
    }

    pub(crate) fn has_saved_target(&mut self, id: FlowId) -> bool {
        self.response(id).target.0 != Chain::NONE
    }

    pub(crate) fn note_timestamps(&mut self, id: FlowId, client: &Options) {
        if let Some((clock, echo)) = client.timestamps {
            let response = self.response(id);
            response.client_clock = Some(clock);
            if response.server_clock == 0 {
                response.server_clock = echo;
            }
        }
    }

    /// Notes what the client is to be told. False if there is no room for that.
    pub(crate) fn prepare<P: FramePool>(
        &mut self,
        cx: &mut Cx<P>,
        id: FlowId,
        rejection: Rejection,
        request: Option<&Request<'_>>,
    ) -> bool {
        let (holder, mut target) = (cx.holder(id), (Chain::NONE, 0));
        if !self.has_room(holder) {
            return false;
        }
        let keeps_path = matches!(rejection.reason.action(), Some(Action::Redirect(Redirect { keep_path: true, .. })));
        if let Some(request) = request.filter(|_| keeps_path) {
            self.scratch.clear();
            write_redirect_path(request.target, &mut self.scratch);
            if cx.buffers.has_room(Chain::NONE, holder, self.scratch.len(), true) {
                target = (cx.buffers.append(Chain::NONE, holder, 0, &self.scratch), self.scratch.len());
            }
        }
        let response = LocalResponse {
            flow: id,
            rejection,
            is_head: request.is_some_and(|request| request.method == b"HEAD"),
            target,
            client_clock: None,
            server_clock: 0,
            start: 0,
            sent: 0,
            started_at: cx.now,
            progress_at: cx.now,
            resends: 0,
            most_resends: if cx.flows[id].state() == State::OneWay { MAX_UNPROVEN_RESENDS } else { MAX_RESENDS },
        };
        self.numbers[id] = self.responses.insert(holder, response) as u32 + 1;
        true
    }

    /// Answers the SYN of a rejected connection, and waits for its request. The caller has checked `has_room`.
    pub(crate) fn accept<P: FramePool>(
        &mut self,
        cx: &mut Cx<P>,
        packet: &Packet<P::Frame>,
        syn: &Segment,
        refusal: RequestRefusal,
    ) {
        let seq = cx.flows.seed.mix(syn.seq.into(), cx.now.as_nanos()) as u32;
        let ours = Segment { seq, ack: syn.seq.wrapping_add(1), len: 0, flags: SYN | ACK, window: u16::MAX, ..*syn };
        cx.flows[packet.flow].tcp.answer(Side::Inside, &ours, &Options::default());
        let rejection =
            Rejection { template: packet.template(), reason: RejectReason::Limit(refusal), cut: 0, forwarded: 0 };
        self.prepare(cx, packet.flow, rejection, None);
        self.send_syn_ack(cx, packet.flow);
    }

    fn send_syn_ack<P: FramePool>(&mut self, cx: &mut Cx<P>, id: FlowId) {
        let tcp = cx.flows[id].tcp;
        let ack = SegmentSpec::ack(tcp.next(Side::Inside).wrapping_sub(1), tcp.ack(Side::Inside), u16::MAX);
        let options = Options { max_segment: Some(SAFE_SEGMENT), ..Options::default() };
        cx.inject(&self.response(id).rejection.template, Side::Outside, &SegmentSpec { flag: SYN, options, ..ack });
    }

    /// Resets a server that has nothing more to hear or say, and gives what the rejection's action makes of its flow.
    pub(crate) fn take_over<P: FramePool>(&mut self, cx: &mut Cx<P>, id: FlowId, server_clock: u32) -> FlowChange {
        let (tcp, response) = (cx.flows[id].tcp, self.response(id));
        if server_clock != 0 {
            response.server_clock = server_clock;
        }
        let Rejection { template, reason, forwarded, .. } = &response.rejection;
        cx.reset(template, Side::Inside, [*forwarded, tcp.ack(Side::Inside)]);
        match reason.action() {
            Some(Action::Drop) => FlowChange::Blackhole,
            Some(Action::Reset) => {
                let reset = SegmentSpec::reset(tcp.next(Side::Inside), Some(tcp.next(Side::Outside)));
                cx.inject(template, Side::Outside, &reset);
                FlowChange::Reset
            }
            _ => response.begin(tcp.next(Side::Inside), cx.now),
        }
    }

    /// Takes every segment of a flow on which we are the client's peer.
    #[inline(always)]
    pub(crate) fn intercept<P: FramePool>(
        &mut self,
        cx: &mut Cx<P>,
        packet: &Packet<P::Frame>,
        segment: &Segment,
    ) -> Step {
        let change = match cx.flows[packet.flow].state() {
            State::LocalSynReceived => self.await_request(cx, packet, segment),
            State::Responding => self.while_responding(cx, packet, segment),
            _ => return Continue(()),
        };
        let reason = DropReason::RefusedConnection;
        Break(change.map_or(Verdict::Drop(reason), |change| Verdict::DropAnd(reason, change)))
    }

    #[inline(never)]
    fn await_request<P: FramePool>(
        &mut self,
        cx: &mut Cx<P>,
        packet: &Packet<P::Frame>,
        segment: &Segment,
    ) -> Option<FlowChange> {
        let tcp = &mut cx.flows[packet.flow].tcp;
        // Only who has seen our SYN-ACK can acknowledge it.
        let is_request =
            segment.ack == tcp.next(Side::Inside) && segment.seq == tcp.next(Side::Outside) && segment.len > 0;
        match packet.from() {
            Side::Outside if segment.opens() => self.send_syn_ack(cx, packet.flow),
            Side::Outside if segment.has(RST) && tcp.is_reset_by(Side::Outside, segment) => {
                return Some(FlowChange::Remove);
            }
            Side::Outside if is_request && !segment.has(SYN | RST) && tcp.observe_closing(Side::Outside, segment) => {
                let response = self.response(packet.flow);
                response.is_head = segment.data(packet.bytes()).starts_with(b"HEAD ");
                return Some(response.begin(tcp.next(Side::Inside), cx.now));
            }
            _ => {}
        }
        None
    }

    #[inline(never)]
    fn while_responding<P: FramePool>(
        &mut self,
        cx: &mut Cx<P>,
        packet: &Packet<P::Frame>,
        segment: &Segment,
    ) -> Option<FlowChange> {
        let (id, flow) = (packet.flow, &mut cx.flows[packet.flow]);
        let acknowledged = flow.tcp.ack(Side::Outside);
        if packet.from() == Side::Inside {
            if !segment.has(RST) {
                cx.inject(&packet.template(), Side::Inside, &SegmentSpec::reset_for(segment));
            }
            return None;
        } else if segment.has(RST) {
            return flow.tcp.is_reset_by(Side::Outside, segment).then_some(FlowChange::Reset);
        } else if segment.has(SYN) || !flow.tcp.observe_closing(Side::Outside, segment) {
            return None;
        }
        if flow.tcp.ack(Side::Outside) != acknowledged {
            let response = self.response(id);
            (response.progress_at, response.resends) = (cx.now, 0);
        }
        flow.touch(cx.now);
        self.note_timestamps(id, &packet.options(segment));
        self.transmit(cx, id, segment.len > 0 || segment.has(FIN))
    }

    /// Sends what the client has room for. All that it sent is acknowledged unseen, so that a client
    /// that writes its whole upload before it reads gets to read.
    pub(crate) fn transmit<P: FramePool>(&mut self, cx: &mut Cx<P>, id: FlowId, must_ack: bool) -> Option<FlowChange> {
        let (response, tcp) = (&mut self.responses[self.numbers[id] as usize - 1], &mut cx.flows[id].tcp);
        tcp.acknowledge_all(Side::Inside);
        if after(tcp.ack(Side::Outside), response.sent) {
            response.sent = tcp.ack(Side::Outside);
        }
        let timestamps = response.client_clock.map(|echo| (response.server_clock, echo));
        let ack = SegmentSpec::ack(tcp.next(Side::Inside), tcp.next(Side::Outside), u16::MAX);
        let (ack, before) =
            (SegmentSpec { options: Options { timestamps, ..Options::default() }, ..ack }, response.sent);
        if !(tcp.has_finished(Side::Inside) && before == tcp.next(Side::Inside)) {
            response.send_window(cx, &ack, &mut self.scratch);
        }
        if must_ack && response.sent == before {
            let seq = cx.flows[id].tcp.next(Side::Inside);
            cx.inject(&response.rejection.template, Side::Outside, &SegmentSpec { seq, ..ack });
        }
        // The flow stays for a while: if the server has missed our RST, it would take a late copy of the request.
        cx.flows[id].tcp.is_closed().then_some(FlowChange::Reset)
    }

    /// Resends what has not been acknowledged of the response of this number, and gives up on a client that lingers.
    #[inline]
    pub(crate) fn resend<P: FramePool>(&mut self, cx: &mut Cx<P>, number: usize) -> Option<(FlowId, FlowChange)> {
        let response =
            self.responses.get_mut(number).filter(|each| cx.flows[each.flow].state() == State::Responding)?;
        let (id, flow) = (response.flow, &cx.flows[response.flow]);
        let is_delivered = flow.tcp.has_finished(Side::Inside) && flow.tcp.is_acknowledged(Side::Inside);
        let is_overdue = !is_delivered && cx.now - response.progress_at >= RESEND_NS << response.resends;
        if cx.now - response.started_at > LONGEST_RESPONSE_NS
            || (is_delivered && flow.idle_ns(cx.now) > LINGER_NS)
            || (is_overdue && response.resends == response.most_resends)
        {
            let numbers = [flow.tcp.next(Side::Inside), flow.tcp.ack(Side::Outside)];
            cx.reset(&response.rejection.template, Side::Outside, numbers);
            return Some((id, FlowChange::Reset));
        } else if !is_overdue {
            return None;
        }
        (response.sent, response.progress_at) = (flow.tcp.ack(Side::Outside), cx.now);
        response.resends += 1;
        Some(id).zip(self.transmit(cx, id, false))
    }

    /// A response that is only prepared is inspection's to cancel.
    #[inline]
    pub(crate) fn release<P: FramePool>(&mut self, cx: &mut Cx<P>, id: FlowId) {
        if cx.flows[id].state().is_local() {
            self.cancel(cx, id);
        }
    }

    pub(crate) fn cancel<P: FramePool>(&mut self, cx: &mut Cx<P>, id: FlowId) {
        if let Some(number) = std::mem::take(&mut self.numbers[id]).checked_sub(1) {
            cx.buffers.forget(self.responses.remove(number as usize).target.0);
        }
    }
}

impl LocalResponse {
    /// Our bytes follow the last that the client has had.
    fn begin(&mut self, start: u32, now: Time) -> FlowChange {
        (self.start, self.sent, self.started_at, self.progress_at) = (start, start, now, now);
        FlowChange::TakeOver
    }

    fn send_window<P: FramePool>(&mut self, cx: &mut Cx<P>, ack: &SegmentSpec<'_>, text: &mut Vec<u8>) {
        let (tcp, (target, target_len)) = (cx.flows[self.flow].tcp, self.target);
        let page =
            self.rejection.reason.render(self.is_head, |text| cx.buffers.copy_to(target, 0, target_len, text), text);
        // A resend is also the probe of a closed window.
        let window = tcp.window(Side::Outside).clamp((self.resends > 0).into(), IN_FLIGHT);
        let window_end = tcp.ack(Side::Outside).wrapping_add(window).wrapping_sub(self.start) as usize;
        let (mut offset, total) = (self.sent.wrapping_sub(self.start) as usize, text.len() + page.len());
        while offset == total || offset < total.min(window_end) {
            let rest = if offset < text.len() { &text[offset..] } else { &page[offset - text.len()..] };
            let data = &rest[..rest.len().min(SEGMENT).min(window_end.saturating_sub(offset))];
            let (seq, is_last) = (self.start.wrapping_add(offset as u32), offset + data.len() == total);
            let flag = if is_last { FIN } else { 0 };
            cx.inject(&self.rejection.template, Side::Outside, &SegmentSpec { seq, flag, data, ..*ack });
            offset += data.len() + usize::from(is_last);
        }
        self.sent = self.start.wrapping_add(offset as u32);
        if after(self.sent, tcp.next(Side::Inside)) {
            cx.flows[self.flow].tcp.sent(Side::Inside, self.sent, offset > total);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::*;

    #[test]
    fn it_resets_the_server_and_resends_its_response_until_it_gives_up() {
        let (mut cx, mut responder) = (context(""), stages().responder);
        let id = add_flow(&mut cx, State::Responding);
        let rejection =
            Rejection { template: syn().template(), reason: RejectReason::Status(408), cut: 100, forwarded: 100 };
        assert!(responder.prepare(&mut cx, id, rejection, None));
        assert_eq!(responder.take_over(&mut cx, id, 0), FlowChange::TakeOver);
        assert_eq!(sent_numbers(&mut cx, Side::Inside), [(RST, 100, 0)]);
        responder.transmit(&mut cx, id, true);
        while responder.resend(&mut cx, 0).is_none() {
            cx.now = cx.now + 100 * MILLISECOND;
        }
        let segments = sent_numbers(&mut cx, Side::Outside);
        assert_eq!(segments[..7], [(FIN | ACK, 500, 100); 7]);
        assert_eq!(segments[7].0, RST);
        responder.release(&mut cx, id);
        assert!(responder.is_idle());
    }
}
