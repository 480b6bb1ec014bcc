//! Under a SYN flood we shake hands with the client first, then with the server, and join the two.
//!
//! Our SYN-ACK has a closed window, so that nothing need be held meanwhile. From then on the server's
//! numbers are translated as its segments arrive, and the client's as they leave.

use bytemuck::Zeroable;
use ratewall_limits::Table;
use ratewall_shared::policy::SynCookies;

use super::flows::connection_of;
use super::{Engine, Staged};
use crate::counters::Total;
use crate::flow::{Flow, FlowId, Stamp, State};
use crate::holdings::{FairSlab, Holder};
use crate::wire::{ACK, Draft, Options, Packet, RST, Route, SAFE_SEGMENT, SYN, Segment, shift_numbers};
use crate::{DropReason, Error, Frame, FramePool, Side, Source, cookies};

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
    /// Its number among the calls, plus one, until the server has answered.
    call: u32,
}

/// Our SYN to a server.
#[derive(Clone, Copy)]
struct Call {
    flow: FlowId,
    route: Route,
    syn: Draft<'static>,
    cookie: u32,
    /// As the client wrote it.
    window: u16,
    sent_at: u64,
    resends: u8,
}

pub(super) struct Splices {
    /// By flow. Only spliced flows write here.
    flows: Table<Splice>,
    calls: FairSlab<Call>,
    /// Set while a client that has returned this cookie is being admitted.
    pub(super) redeeming: Option<u32>,
}

impl Splices {
    pub(super) fn new(flows: usize, calls: usize) -> Result<Self, Error> {
        Ok(Self { flows: Table::new(flows + 1)?, calls: FairSlab::new(calls), redeeming: None })
    }

    pub(super) fn has_calls(&self) -> bool {
        self.calls.len() > 0
    }

    pub(super) fn offset(&self, id: FlowId) -> u32 {
        self.flows[id as usize].offset
    }

    pub(super) fn end_call(&mut self, id: FlowId) -> bool {
        std::mem::take(&mut self.flows[id as usize].call)
            .checked_sub(1)
            .map(|number| self.calls.remove(number as usize))
            .is_some()
    }
}

impl<P: FramePool> Engine<P> {
    pub(super) fn may_splice(&self) -> bool {
        self.cookies.were_ever_issued()
            || self.limiter.is_enforcing()
            || self.limiter.options().syn_cookies == SynCookies::Always
    }

    #[inline]
    pub(super) fn issues_cookies(&self) -> bool {
        let options = self.limiter.options();
        let is_wanted = match options.syn_cookies {
            SynCookies::Auto => self.syn_flood.is_flooded(self.now) && self.limiter.is_enforcing(),
            mode => mode == SynCookies::Always,
        };
        is_wanted && self.source == Source::Wire && !options.dry_run
    }

    /// A TCP packet from the outside that belongs to no flow. Gives it back if it has to do with no cookie.
    #[inline(never)]
    pub(super) fn open_by_cookie(&mut self, frame: P::Frame, staged: &Staged) -> Option<P::Frame> {
        let (packet, connection) = (&staged.packet, connection_of(frame.bytes(), &staged.packet));
        let Some(segment) = Segment::parse(frame.bytes(), packet) else { return Some(frame) };
        if segment.opens() && self.issues_cookies() && self.is_intact(None, &frame, packet) {
            if let Some(refusal) = self.limiter.refuse_outright(&connection, self.now) {
                self.refuse_connection(frame, staged, refusal);
                return None;
            }
            let theirs = cookies::rounded(&segment.options(frame.bytes(), packet));
            let seq = self.cookies.issue(&connection, segment.seq, &theirs, self.now);
            // We cannot know yet how large a segment the server takes.
            let max_segment = theirs.max_segment.min(Some(SAFE_SEGMENT));
            let options = Options { max_segment, window_scale: theirs.window_scale.and(Some(OUR_SCALE)), ..theirs };
            let answer = Draft { seq, ack: Some(segment.seq.wrapping_add(1)), flag: SYN, options, ..Draft::default() };
            self.generate(&Route::of(frame.bytes(), packet), Side::Outside, &answer);
            self.counters.add(Total::CookiesIssued, 1);
            self.syn_flood.note_cookie();
        } else {
            // A probe of our closed window may be one short.
            let (cookie, firsts) = (segment.ack.wrapping_sub(1), [segment.seq.wrapping_sub(1), segment.seq]);
            let redeem = |first| Some((first, self.cookies.redeem(&connection, first, cookie, self.now)?));
            let redeemed =
                (segment.flags & (SYN | RST | ACK) == ACK).then(|| firsts.into_iter().find_map(redeem)).flatten();
            let Some((seq, options)) = redeemed else { return Some(frame) };
            let window =
                (u32::from(segment.window) << options.window_scale.unwrap_or(0)).try_into().unwrap_or(u16::MAX);
            let syn = Draft { seq, flag: SYN, window, options, ..Draft::default() };
            let route = Route::of(frame.bytes(), packet);
            self.call_server(
                staged,
                self.holder_at(connection.client),
                Call { flow: 0, route, syn, cookie, window: segment.window, sent_at: self.now, resends: 0 },
            );
        }
        self.discard(frame, DropReason::SynCookie);
        None
    }

    /// Makes the client's SYN again, and admits that like any other.
    fn call_server(&mut self, staged: &Staged, holder: Holder, call: Call) {
        if !self.splices.calls.has_room(holder) || !self.make_room(true) {
            return;
        }
        call.route.write(Side::Inside, &call.syn, &mut self.draft);
        let Some(syn) = self.frame_from_draft() else { return };
        let packet = Packet::parse(syn.bytes(), Side::Outside);
        let addresses = packet.addresses(syn.bytes());
        self.splices.redeeming = Some(call.cookie);
        self.open_plainly(syn, &Staged { packet, ..*staged });
        self.splices.redeeming = None;
        self.syn_flood.note_finished();
        self.counters.add(Total::CookiesReturned, 1);
        if let Some(flow) = self.flows.find(&staged.key, staged.place, 0, || addresses) {
            let number = self.splices.calls.insert(holder, Call { flow, ..call });
            self.splices.flows[flow as usize] = Splice { call: number as u32 + 1, ..Splice::zeroed() };
            self.flows[flow].set(Flow::SPLICED, true);
        }
    }

    /// Gives back the frame, in the client's numbers, unless it belongs to the handshake with the server.
    pub(super) fn on_spliced(&mut self, id: FlowId, mut frame: P::Frame, packet: &Packet) -> Option<P::Frame> {
        let Some(segment) = Segment::parse(frame.bytes(), packet) else { return Some(frame) };
        let (splice, tcp) = (self.splices.flows[id as usize], self.flows[id].tcp);
        let call = splice.call.checked_sub(1).map(|number| self.splices.calls[number as usize]);
        match (packet.from(), call) {
            (Side::Outside, None) => return Some(frame),
            (Side::Outside, Some(_)) if segment.has(RST) => return Some(frame),
            (Side::Outside, Some(_)) => {}
            (Side::Inside, Some(call)) => {
                if segment.has(ACK) && segment.ack == tcp.next(Side::Outside) && self.is_intact(None, &frame, packet) {
                    if segment.answers_syn() && self.regain_slot(id) {
                        self.join(&call, &segment, &segment.options(frame.bytes(), packet));
                    } else if segment.has(RST) {
                        self.give_up_call(&call);
                    }
                } else if segment.flags & (RST | ACK) == ACK && self.is_intact(None, &frame, packet) {
                    // It still has an earlier connection on these ports (RFC 9293 section 3.10.7.3).
                    self.generate(&call.route, Side::Inside, &Draft::reset_for(&segment));
                }
            }
            // The server has missed the end of the handshake, or this is a late copy.
            (Side::Inside, None) if segment.answers_syn() && segment.seq == splice.first => {
                let window = scale(tcp.window_field(Side::Outside), splice.scales[Side::Outside as usize]);
                let ours = Draft { seq: segment.ack, ack: Some(segment.end()), window, ..Draft::default() };
                self.generate(&Route::of(frame.bytes(), packet), Side::Inside, &ours);
            }
            // It has taken a new SYN on the same ports, which we passed on as it was.
            (Side::Inside, None) if segment.answers_syn() => return Some(frame),
            (Side::Inside, None) => {
                let window = scale(segment.window, splice.scales[Side::Inside as usize]);
                shift_numbers(frame.bytes_mut(), packet, [splice.offset, 0], window);
                return Some(frame);
            }
        }
        self.discard(frame, DropReason::SynCookie);
        None
    }

    /// Turns a client's segment into the server's numbers.
    pub(super) fn unsplice(&self, id: FlowId, frame: &mut [u8], packet: &Packet) {
        let splice = &self.splices.flows[id as usize];
        if let Some(segment) = Segment::parse(frame, packet).filter(|segment| segment.has(ACK)) {
            let window = scale(segment.window, splice.scales[Side::Outside as usize]);
            shift_numbers(frame, packet, [0, splice.offset.wrapping_neg()], window);
        }
    }

    fn join(&mut self, call: &Call, answer: &Segment, server: &Options) {
        let (id, client_scale) = (call.flow, call.syn.options.window_scale);
        let (server_scale, ours) = (client_scale.and(server.window_scale), client_scale.and(Some(OUR_SCALE)));
        let unscaled = if server_scale.is_none() { client_scale.unwrap_or(0) } else { 0 };
        let scales = [[unscaled, 0], [server_scale.unwrap_or(0), ours.unwrap_or(0)]];
        self.splices.end_call(id);
        self.splices.flows[id as usize] =
            Splice { offset: call.cookie.wrapping_sub(answer.seq), first: answer.seq, scales, call: 0 };
        let flow = &mut self.flows[id];
        flow.tcp.answer(
            Side::Inside,
            &Segment { seq: call.cookie, len: 0, ..*answer },
            &Options { window_scale: ours, ..call.syn.options },
        );
        (flow.state, flow.seen) = (State::Established, Stamp::at(self.now));
        self.start_inspection(id, true);

        let (seq, ack) = (answer.ack, Some(answer.seq.wrapping_add(1)));
        self.generate(
            &call.route,
            Side::Inside,
            &Draft { seq, ack, window: scale(call.window, scales[0]), ..Draft::default() },
        );
        let (seq, window) = (call.cookie.wrapping_add(1), scale(answer.window, [0, ours.unwrap_or(0)]));
        self.generate(&call.route, Side::Outside, &Draft { seq, ack: Some(answer.ack), window, ..Draft::default() });
    }

    fn give_up_call(&mut self, call: &Call) {
        self.generate(&call.route, Side::Outside, &Draft::reset(call.cookie.wrapping_add(1), None));
        self.remove(call.flow);
    }

    /// Resends a SYN that its server has not answered.
    #[inline]
    pub(super) fn tend_call(&mut self, number: usize) {
        let is_overdue = |call: &&mut Call| self.now - call.sent_at >= RESEND_NS << call.resends;
        let Some(call) = self.splices.calls.get_mut(number).filter(is_overdue) else { return };
        (call.sent_at, call.resends) = (self.now, call.resends + 1);
        match *call {
            call if call.resends > MAX_RESENDS => self.give_up_call(&call),
            call => self.generate(&call.route, Side::Inside, &call.syn),
        }
    }
}

fn scale(window: u16, [left, right]: [u8; 2]) -> u16 {
    (u32::from(window) << left >> right).try_into().unwrap_or(u16::MAX)
}
