//! Under a SYN flood we shake hands with the client first, then with the server, and join the two.
//!
//! Our SYN-ACK has a closed window, so that nothing need be held meanwhile. From then on the server's
//! numbers are translated as its segments arrive, and the client's as they leave.

mod cookies;
mod flood;

use std::ops::ControlFlow::{Break, Continue};

use bytemuck::Zeroable;
use cookies::Cookies;
pub(crate) use flood::{BACKLOG, FloodDetector};
use ratewall_base::{Seed, Time};
use ratewall_limits::Connection;
use ratewall_shared::policy::SynCookies;

use crate::context::Cx;
use crate::flow::{ByFlow, Flow, FlowId};
use crate::holdings::{FairSlab, Holder};
use crate::packet::{FlowChange, Packet, Step, Verdict};
use crate::paths::Silence;
use crate::wire::{ACK, HeaderTemplate, Kind, Options, RST, SYN, Segment, SegmentSpec, Side, SynAck, shift_numbers};
use crate::{DropReason, Error, Frame, FramePool};

/// What we offer a client that scales windows: enough for 8 MB.
const OUR_SCALE: u8 = 7;
/// Doubled each time. The client is reset when the last has run out, after 19 s.
const RESEND_NS: u64 = 300_000_000;
const MAX_RESENDS: u8 = 5;

#[derive(Clone, Copy, Zeroable)]
struct Splice {
    /// Added to the server's sequence numbers.
    offset: u32,
    /// The number of the server's SYN.
    first: u32,
    /// By the side that a window comes from: the bits to shift it left by, and then right by.
    scales: [[u8; 2]; 2],
    /// Its number among the pending SYNs, plus one, until the server has answered.
    pending: u32,
}

/// Our SYN to a server, in the name of a client that has returned a cookie.
#[derive(Clone, Copy)]
pub(crate) struct PendingSyn {
    flow: FlowId,
    template: HeaderTemplate,
    syn: SegmentSpec<'static>,
    cookie: u32,
    /// As the client wrote it.
    window: u16,
    sent_at: Time,
    resends: u8,
}

impl PendingSyn {
    pub(crate) fn cookie(&self) -> u32 {
        self.cookie
    }

    pub(crate) fn write(&self, frame: &mut Vec<u8>) {
        self.template.write(Side::Inside, &self.syn, frame);
    }

    /// Unlike a probe of our closed window, it is empty and at the exact number. So may an early copy of the cookie be.
    fn is_challenged_by(&self, segment: &Segment) -> bool {
        self.resends > 0 && segment.is_ordinary() && segment.len == 0 && segment.seq == self.syn.seq.wrapping_add(1)
    }

    fn give_up<P: FramePool>(&self, cx: &mut Cx<P>) -> FlowChange {
        cx.inject(&self.template, Side::Outside, &SegmentSpec::reset(self.cookie.wrapping_add(1), None));
        FlowChange::Remove
    }
}

pub(crate) struct SynProxy {
    cookies: Cookies,
    splices: ByFlow<Splice>,
    pending: FairSlab<PendingSyn>,
}

impl SynProxy {
    pub(crate) fn new(flows: usize, pending: usize) -> Result<Self, Error> {
        let cookies = Cookies::new(Seed::random()?);
        Ok(Self { cookies, splices: ByFlow::new(flows)?, pending: FairSlab::new(pending) })
    }

    /// Whether no SYN is waiting for its server.
    pub(crate) fn is_idle(&self) -> bool {
        self.pending.len() == 0
    }

    pub(crate) fn has_room(&self, holder: Holder) -> bool {
        self.pending.has_room(holder)
    }

    #[inline]
    pub(crate) fn expects_cookies(&self, now: Time) -> bool {
        self.cookies.may_be_returned(now)
    }

    /// Whether this worker or another could have a spliced flow.
    pub(crate) fn may_have_flows<P: FramePool>(&self, cx: &Cx<P>) -> bool {
        self.cookies.were_ever_issued()
            || cx.limiter.is_enforcing()
            || cx.limiter.options().syn_cookies == SynCookies::Always
    }

    /// What is added to the server's sequence numbers.
    pub(crate) fn offset(&self, id: FlowId) -> u32 {
        self.splices[id].offset
    }

    /// Our answer to a SYN, with a cookie in it.
    #[inline(always)]
    pub(crate) fn issue_cookie(
        &mut self,
        connection: &Connection,
        syn: &Segment,
        options: &Options,
        now: Time,
    ) -> SynAck<'static> {
        self.cookies.issue(connection, syn.seq, options, now)
    }

    /// The SYN that we answered, if `segment` returns its cookie.
    pub(crate) fn redeem<F: Frame>(&self, packet: &Packet<F>, segment: &Segment, now: Time) -> Option<PendingSyn> {
        // A probe of our closed window may be one short.
        let (cookie, firsts) = (segment.ack.wrapping_sub(1), [segment.seq.wrapping_sub(1), segment.seq]);
        let redeem = |first| Some((first, self.cookies.redeem(&packet.connection(), first, cookie, now)?));
        let (seq, options) =
            (segment.flags & (SYN | RST | ACK) == ACK).then(|| firsts.into_iter().find_map(redeem))??;
        let window = scale(segment.window, [options.window_scale.unwrap_or(0), 0]);
        let (template, syn) =
            (packet.template(), SegmentSpec { seq, flag: SYN, window, options, ..Default::default() });
        Some(PendingSyn { flow: FlowId::NONE, template, syn, cookie, window: segment.window, sent_at: now, resends: 0 })
    }

    /// For a SYN that has been admitted as `flow`. The caller has checked `has_room`.
    pub(crate) fn start<P: FramePool>(&mut self, cx: &mut Cx<P>, flow: FlowId, holder: Holder, pending: PendingSyn) {
        let number = self.pending.insert(holder, PendingSyn { flow, ..pending });
        self.splices[flow] = Splice { pending: number as u32 + 1, ..Splice::zeroed() };
        cx.flows[flow].set(Flow::SPLICED, true);
    }

    #[inline]
    pub(crate) fn release<P: FramePool>(&mut self, cx: &Cx<P>, id: FlowId) {
        if cx.flows[id].has(Flow::SPLICED)
            && let Some(number) = std::mem::take(&mut self.splices[id].pending).checked_sub(1)
        {
            self.pending.remove(number as usize);
        }
    }

    /// Lets a segment go on, in the client's numbers, unless it belongs to the handshake with the server.
    #[inline(always)]
    pub(crate) fn intercept<P: FramePool>(&mut self, cx: &mut Cx<P>, packet: &mut Packet<P::Frame>) -> Step {
        match segment_of(cx, packet) {
            Some(segment) => self.on_segment(cx, packet, &segment),
            None => Continue(()),
        }
    }

    #[inline(never)]
    fn on_segment<P: FramePool>(&mut self, cx: &mut Cx<P>, packet: &mut Packet<P::Frame>, segment: &Segment) -> Step {
        let (splice, tcp) = (self.splices[packet.flow], cx.flows[packet.flow].tcp);
        let pending = splice.pending.checked_sub(1).map(|number| self.pending[number as usize]);
        match (packet.from(), pending) {
            (Side::Outside, None) => return Continue(()),
            (Side::Outside, Some(_)) if segment.has(RST) => return Continue(()),
            // The client objects to a SYN-ACK that has gone round the box (RFC 5961 section 4.2). We cannot join them.
            (Side::Outside, Some(pending))
                if pending.is_challenged_by(segment) && cx.has_one_way_server(packet.flow) =>
            {
                cx.note_silence(packet.flow, Silence::ToAnsweredClient);
                return Break(Verdict::DropAnd(DropReason::SynCookie, pending.give_up(cx)));
            }
            (Side::Outside, Some(_)) => {}
            (Side::Inside, Some(pending)) => {
                if segment.has(ACK) && segment.ack == tcp.next(Side::Outside) && cx.is_intact(packet) {
                    if segment.answers_syn() && cx.regain_slot(packet.flow) {
                        self.join(cx, &pending, segment, &packet.options(segment));
                        return Break(Verdict::DropAnd(DropReason::SynCookie, FlowChange::Establish));
                    } else if segment.has(RST) {
                        return Break(Verdict::DropAnd(DropReason::SynCookie, pending.give_up(cx)));
                    }
                } else if segment.flags & (RST | ACK) == ACK && cx.is_intact(packet) {
                    // It still has an earlier connection on these ports (RFC 9293 section 3.10.7.3).
                    cx.inject(&pending.template, Side::Inside, &SegmentSpec::reset_for(segment));
                }
            }
            // The server has missed the end of the handshake, or this is a late copy.
            (Side::Inside, None) if segment.answers_syn() && segment.seq == splice.first => {
                let window = scale(tcp.window_field(Side::Outside), splice.scales[Side::Outside as usize]);
                cx.inject(&packet.template(), Side::Inside, &SegmentSpec::ack(segment.ack, segment.end(), window));
            }
            // It has taken a new SYN on the same ports, which we passed on as it was.
            (Side::Inside, None) if segment.answers_syn() => return Continue(()),
            (Side::Inside, None) => {
                let window = scale(segment.window, splice.scales[Side::Inside as usize]);
                shift_numbers(packet.frame.bytes_mut(), &packet.headers, [splice.offset, 0], window);
                return Continue(());
            }
        }
        Break(Verdict::Drop(DropReason::SynCookie))
    }

    /// Turns a client's segment into the server's numbers.
    #[inline(always)]
    pub(crate) fn translate_to_server<P: FramePool>(&self, cx: &Cx<P>, packet: &mut Packet<P::Frame>) {
        if let Some(segment) = segment_of(cx, packet).filter(|each| packet.from() == Side::Outside && each.has(ACK)) {
            let splice = &self.splices[packet.flow];
            let window = scale(segment.window, splice.scales[Side::Outside as usize]);
            shift_numbers(packet.frame.bytes_mut(), &packet.headers, [0, splice.offset.wrapping_neg()], window);
        }
    }

    fn join<P: FramePool>(&mut self, cx: &mut Cx<P>, pending: &PendingSyn, syn_ack: &Segment, server: &Options) {
        let PendingSyn { flow: id, ref template, syn, cookie, window, .. } = *pending;
        let client_scale = syn.options.window_scale;
        let (server_scale, ours) = (client_scale.and(server.window_scale), client_scale.and(Some(OUR_SCALE)));
        let unscaled = if server_scale.is_none() { client_scale.unwrap_or(0) } else { 0 };
        let scales = [[unscaled, 0], [server_scale.unwrap_or(0), ours.unwrap_or(0)]];
        self.release(cx, id);
        self.splices[id] = Splice { offset: cookie.wrapping_sub(syn_ack.seq), first: syn_ack.seq, scales, pending: 0 };
        let (as_we_sent_it, options) =
            (Segment { seq: cookie, len: 0, ..*syn_ack }, Options { window_scale: ours, ..syn.options });
        cx.flows[id].tcp.answer(Side::Inside, &as_we_sent_it, &options);

        let to_server = SegmentSpec::ack(syn_ack.ack, syn_ack.seq.wrapping_add(1), scale(window, scales[0]));
        cx.inject(template, Side::Inside, &to_server);
        let window = scale(syn_ack.window, [0, ours.unwrap_or(0)]);
        cx.inject(template, Side::Outside, &SegmentSpec::ack(cookie.wrapping_add(1), syn_ack.ack, window));
    }

    /// Resends the SYN of this number if its server is late with the answer, or gives up on it.
    #[inline]
    pub(crate) fn resend<P: FramePool>(&mut self, cx: &mut Cx<P>, number: usize) -> Option<(FlowId, FlowChange)> {
        let pending = self.pending.get_mut(number).filter(|each| cx.now - each.sent_at >= RESEND_NS << each.resends)?;
        (pending.sent_at, pending.resends) = (cx.now, pending.resends + 1);
        cx.note_silence(pending.flow, Silence::ToSyn);
        if pending.resends > MAX_RESENDS {
            return Some((pending.flow, pending.give_up(cx)));
        }
        cx.inject(&pending.template, Side::Inside, &pending.syn);
        None
    }
}

/// The TCP header of a spliced flow's packet. A first fragment has one too.
#[inline(always)]
fn segment_of<P: FramePool>(cx: &Cx<P>, packet: &Packet<P::Frame>) -> Option<Segment> {
    let is_spliced = cx.flows[packet.flow].has(Flow::SPLICED) && packet.headers.kind != Kind::LaterFragment;
    if is_spliced { Segment::parse(packet.bytes(), &packet.headers) } else { None }
}

fn scale(window: u16, [left, right]: [u8; 2]) -> u16 {
    (u32::from(window) << left >> right).try_into().unwrap_or(u16::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::flow::State;
    use crate::testing::*;

    #[test]
    fn only_the_cookie_that_was_sent_opens_a_connection_and_the_two_ends_are_joined() {
        let (mut cx, mut synproxy) = (context(""), stages().synproxy);
        let cookie = synproxy.issue_cookie(&syn().connection(), &syn().tcp().unwrap(), &Options::default(), cx.now).seq;
        let [right, wrong] =
            [1, 65].map(|step| packet(Side::Outside, &SegmentSpec::ack(100, cookie.wrapping_add(step), 9)));
        assert!(synproxy.redeem(&wrong, &wrong.tcp().unwrap(), cx.now).is_none());
        let pending = synproxy.redeem(&right, &right.tcp().unwrap(), cx.now).unwrap();

        let flow = add_flow(&mut cx, State::SynSent);
        synproxy.start(&mut cx, flow, Holder::UNPROVEN, pending);
        let mut syn_ack =
            Packet { flow, ..packet(Side::Inside, &SegmentSpec { flag: SYN, ..SegmentSpec::ack(7, 100, 9) }) };
        let joined = Break(Verdict::DropAnd(DropReason::SynCookie, FlowChange::Establish));
        assert_eq!(synproxy.intercept(&mut cx, &mut syn_ack), joined);
        let mut ack = Packet { flow, ..right };
        synproxy.translate_to_server(&cx, &mut ack);
        assert_eq!((ack.tcp().unwrap().ack, synproxy.is_idle()), (8, true));
    }
}
