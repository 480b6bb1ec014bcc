//! What becomes of a segment on an HTTP connection, once it has been read.

use bytemuck::Zeroable;
use smoltcp::storage::Assembler;

use super::Engine;
use super::reading::Reading;
use crate::counters::Notice;
use crate::flow::{Flow, FlowId, State};
use crate::held::Held;
use crate::http::{Http, Phase, Stream};
use crate::wire::{Draft, FIN, Options, Packet, Route, Segment, after, cut_payload};
use crate::{DropReason, Frame, FramePool, Side, Source};

/// The most segments that one connection may have waiting to be read.
const MAX_EARLY: usize = 512;
/// After this long they are given up; their sender has resent by then.
const EARLY_TIMEOUT_NS: u64 = 3_000_000_000;
/// A server resends only its gap, perhaps after its longest timeout. With what follows given up, we could no longer
/// tell where its responses end, and so when a refusal is due.
const EARLY_RESPONSE_TIMEOUT_NS: u64 = 120_000_000_000;

impl<P: FramePool> Engine<P> {
    /// Does nothing for a flow that the policy does not take for HTTP, and whose hello no rule waits for.
    pub(super) fn start_inspection(&mut self, id: FlowId, from_the_start: bool) {
        if self.flows[id].ticket.reads_hello() {
            self.start_naming(id);
        } else if !self.flows[id].is_read_as_http() {
            return;
        }
        let flow = &mut self.flows[id];
        flow.set(Flow::INSPECTED, true);
        let mut streams = Side::BOTH.map(|side| Stream::starting_at(flow.tcp.ack(side.other())));
        if !from_the_start {
            streams.iter_mut().for_each(|stream| stream.phase = Phase::Seeking);
        }
        self.http[id as usize] = Http { streams, ..Http::zeroed() };
    }

    /// The connection goes on unread, and what was waiting goes on with it.
    pub(super) fn stop_inspection(&mut self, id: FlowId) {
        let mut queue = std::mem::take(&mut self.http[id as usize].held);
        self.end_inspection(id, DropReason::ConnectionEnded);
        while let Some(held) = self.early.pop(&mut queue) {
            self.let_go(id, held);
        }
    }

    #[inline]
    pub(super) fn end_inspection(&mut self, id: FlowId, reason: DropReason) {
        if !self.flows[id].has(Flow::INSPECTED) {
            return;
        }
        self.flows[id].set(Flow::INSPECTED | Flow::WAITING, false);
        self.drop_early(id, reason);
        let http = &mut self.http[id as usize];
        self.limiter.end_all_requests(&mut http.in_progress, self.now);
        http.streams.iter().for_each(|stream| self.saved.forget(stream.saved));
        if let Some(number) = http.answer.checked_sub(1) {
            self.saved.forget(self.answers.remove(number as usize).target.0);
        }
        *http = Http::zeroed();
    }

    /// Gives up the client's waiting segments. Responses must still be read, to find their end.
    pub(super) fn drop_early_requests(&mut self, id: FlowId, reason: DropReason) {
        for _ in 0..self.early.len(self.http[id as usize].held) {
            let queue = &mut self.http[id as usize].held;
            if self.early.front(*queue).is_some_and(|held| held.packet.from() == Side::Inside) {
                self.early.rotate(queue);
            } else if let Some(held) = self.early.pop(queue) {
                self.give_up(held, reason);
            }
        }
    }

    pub(super) fn drop_early(&mut self, id: FlowId, reason: DropReason) {
        while let Some(held) = self.early.pop(&mut self.http[id as usize].held) {
            self.give_up(held, reason);
        }
    }

    #[inline(always)]
    pub(super) fn let_go(&mut self, id: FlowId, held: Held<P::Frame>) {
        match held.is_copy {
            true => self.output.discarded.push(held.frame),
            false => self.forward(id, held.frame, &held.packet),
        }
    }

    pub(super) fn give_up(&mut self, held: Held<P::Frame>, reason: DropReason) {
        match held.is_copy {
            true => self.output.discarded.push(held.frame),
            false => self.discard(held.frame, reason),
        }
    }

    /// A segment that the receiver's TCP will take.
    #[inline(never)]
    pub(super) fn inspect(&mut self, id: FlowId, frame: P::Frame, packet: &Packet, segment: &Segment) {
        match self.flows[id].ticket.reads_hello() {
            true => self.inspect_hello(id, frame, packet, segment),
            false => self.inspect_http(id, frame, packet, segment),
        }
    }

    #[inline(always)]
    pub(super) fn inspect_http(&mut self, id: FlowId, frame: P::Frame, packet: &Packet, segment: &Segment) {
        self.take_acknowledgement(id, &frame, packet, segment);
        let before = (!self.http[id as usize].held.is_empty()).then(|| self.reading_position(id));
        if segment.len == 0 && self.http[id as usize].answer == 0 {
            self.forward(id, frame, packet);
        } else {
            self.read_and_act(id, Held { frame, packet: *packet, since: self.now, is_copy: false }, segment, true);
        }
        if packet.from() == Side::Inside && segment.has(FIN) {
            self.limiter.end_all_requests(&mut self.http[id as usize].in_progress, self.now);
        }
        let http = &self.http[id as usize];
        if !http.held.is_empty() && (Some(self.reading_position(id)) != before || self.flows[id].tcp.is_loose()) {
            self.read_early(id);
        }
        if self.http[id as usize].answer != 0 {
            self.answer_if_due(id);
        }
    }

    /// Whatever changes when a waiting segment may have become readable.
    fn reading_position(&self, id: FlowId) -> [(u32, Phase); 2] {
        self.http[id as usize].streams.map(|stream| (stream.next, stream.phase))
    }

    #[inline]
    fn take_acknowledgement(&mut self, id: FlowId, frame: &P::Frame, packet: &Packet, segment: &Segment) {
        let (http, tcp, peer) = (&mut self.http[id as usize], &self.flows[id].tcp, packet.from().other());
        if packet.from() == Side::Inside {
            if let Some((clock, _)) = segment.options(frame.bytes(), packet).timestamps {
                http.server_clock = clock;
            }
            let requests = &mut http.streams[Side::Outside as usize];
            if requests.saved != 0 {
                let (acknowledged, head) = (tcp.ack(Side::Inside), requests.head_start());
                requests.saved = self
                    .saved
                    .forget_before(requests.saved, if after(acknowledged, head) { head } else { acknowledged });
            }
        }
        if tcp.is_loose() {
            let acknowledged = segment.ack.wrapping_sub(tcp.has_finished(peer).into());
            self.catch_up(id, peer, acknowledged);
        }
    }

    #[inline(always)]
    fn read_and_act(&mut self, id: FlowId, held: Held<P::Frame>, segment: &Segment, is_new: bool) {
        match self.read(id, &held.frame, &held.packet, segment) {
            Reading::Done => self.let_go(id, held),
            Reading::Opaque => {
                self.flows[id].set(Flow::OPAQUE, true);
                self.let_go(id, held);
                // Bytes that a server sends first must not end the wait for a hello.
                if !self.flows[id].ticket.reads_hello() {
                    self.stop_inspection(id);
                }
            }
            Reading::Early { unread } => self.hold(id, held, segment, unread, is_new),
            Reading::Drop(reason) => self.give_up(held, reason),
            Reading::Ambiguous(notice) => {
                self.counters.notice(notice);
                self.break_off(id, &Route::of(held.frame.bytes(), &held.packet), segment.seq);
                self.give_up(held, DropReason::AmbiguousHttp);
            }
            Reading::Scanning => {
                self.break_off(
                    id,
                    &Route::of(held.frame.bytes(), &held.packet),
                    self.flows[id].tcp.next(Side::Outside),
                );
                self.give_up(held, DropReason::Scanning);
            }
            Reading::Http2 => {
                let client_seq = self.http[id as usize].streams[Side::Outside as usize].next;
                self.break_off(id, &Route::of(held.frame.bytes(), &held.packet), client_seq);
                self.give_up(held, DropReason::CleartextHttp2);
            }
            Reading::Refused if held.is_copy => self.give_up(held, DropReason::RequestRefused),
            Reading::Refused => self.withhold_refused(id, held.frame, held.packet, segment),
        }
    }

    /// Resets both ends.
    pub(super) fn break_off(&mut self, id: FlowId, route: &Route, client_seq: u32) {
        let tcp = self.flows[id].tcp;
        self.reset(route, Side::Inside, [client_seq, tcp.ack(Side::Inside)]);
        self.reset(route, Side::Outside, [tcp.next(Side::Inside), tcp.ack(Side::Outside)]);
        self.cut_off(id, State::Reset);
    }

    /// A RST only counts at the exact number that its receiver expects, which is likely one of two.
    pub(super) fn reset(&mut self, route: &Route, to: Side, [likely, other]: [u32; 2]) {
        self.generate(route, to, &Draft::reset(likely, None));
        if other != likely {
            self.generate(route, to, &Draft::reset(other, None));
        }
    }

    /// Keeps a segment that cannot be read from `unread` on. Where a request could be refused it
    /// waits here; anywhere else it goes on, and a copy waits.
    #[inline(never)]
    fn hold(&mut self, id: FlowId, mut held: Held<P::Frame>, segment: &Segment, unread: u32, is_new: bool) {
        let (packet, queue, holder) = (held.packet, self.http[id as usize].held, self.holder(id));
        let has_room = !is_new || (self.early.has_room(holder) && self.early.len(queue) < MAX_EARLY);
        if !held.is_copy && !self.is_strict(id, packet.from()) {
            let copy = has_room.then(|| self.pool.frame(held.frame.bytes())).flatten();
            self.forward(id, held.frame, &packet);
            let Some(frame) = copy else { return self.lose_place(id, packet.from(), Notice::LostFraming) };
            held = Held { frame, packet, since: self.now, is_copy: true };
        } else if !held.is_copy && after(unread, segment.seq) {
            self.forward_start(id, &held, segment, unread.wrapping_sub(segment.seq));
        }
        if !has_room {
            return self.give_up(held, DropReason::InspectionFull);
        }
        let report = (is_new && !held.is_copy && after(segment.seq, unread))
            .then(|| (Route::of(held.frame.bytes(), &packet), segment.options(held.frame.bytes(), &packet)));
        self.early.push(&mut self.http[id as usize].held, holder, held);
        self.flows[id].set(Flow::WAITING, true);
        if let Some((route, options)) = report {
            self.report_gap(id, &route, &options, unread);
        }
    }

    /// Sends the part of a waiting segment that has been read, since the rest waits for its response.
    fn forward_start(&mut self, id: FlowId, held: &Held<P::Frame>, segment: &Segment, len: u32) {
        self.draft.clear();
        self.draft.extend_from_slice(held.frame.bytes());
        if let Some(mut frame) = self.frame_from_draft() {
            let mut packet = held.packet;
            cut_payload(&mut frame, &mut packet, segment, len);
            self.forward(id, frame, &packet);
        }
    }

    /// The server cannot tell the client of a gap behind segments that it never got, so we do.
    /// Without that, each loss would cost a retransmission timeout.
    fn report_gap(&mut self, id: FlowId, route: &Route, client: &Options, gap: u32) {
        let (tcp, http) = (&self.flows[id].tcp, &self.http[id as usize]);
        let mut ranges = Assembler::new();
        for held in self.early.iter(http.held).filter(|held| !held.is_copy) {
            if let Some(segment) =
                Segment::parse(held.frame.bytes(), &held.packet).filter(|segment| after(segment.seq, gap))
            {
                // Ranges beyond the assembler's room just go unreported.
                let _ = ranges.add(segment.seq.wrapping_sub(gap) as usize, segment.len as usize);
            }
        }
        let mut ranges =
            ranges.iter_data().map(|(start, end)| (gap.wrapping_add(start as u32), gap.wrapping_add(end as u32)));
        let draft = Draft {
            seq: tcp.next(Side::Inside),
            ack: Some(tcp.ack(Side::Inside)),
            window: tcp.window_field(Side::Inside),
            options: Options {
                timestamps: client.timestamps.map(|(clock, _)| (http.server_clock, clock)),
                ..Options::default()
            },
            sack: std::array::from_fn(|_| ranges.next().filter(|_| tcp.allows_sack())),
            ..Draft::default()
        };
        self.generate(route, Side::Outside, &draft);
    }

    /// Reads the waiting segments whose turn has come.
    pub(super) fn read_early(&mut self, id: FlowId) {
        let mut passes = 0;
        loop {
            let before = self.reading_position(id);
            for _ in 0..self.early.len(self.http[id as usize].held) {
                let Some(held) = self.early.front(self.http[id as usize].held) else { return };
                let segment = Segment::parse(held.frame.bytes(), &held.packet);
                match segment.filter(|segment| self.can_read(id, held.packet.from(), segment)) {
                    Some(segment) => {
                        let Some(held) = self.early.pop(&mut self.http[id as usize].held) else { return };
                        self.read_and_act(id, held, &segment, false);
                    }
                    None => self.early.rotate(&mut self.http[id as usize].held),
                }
            }
            if self.reading_position(id) == before {
                return;
            }
            passes += 1;
            // Segments that were sent backwards would take a pass each.
            if passes == 2 {
                let Http { held: queue, streams, .. } = &mut self.http[id as usize];
                self.early.sort_by_key::<MAX_EARLY>(queue, |held| {
                    let seq = Segment::parse(held.frame.bytes(), &held.packet).map_or(0, |segment| segment.seq);
                    seq.wrapping_sub(streams[held.packet.from() as usize].next) as i32
                });
            }
        }
    }

    pub(super) fn expire_early(&mut self, id: FlowId) {
        let waiting = self.early.iter(self.http[id as usize].held).map(|held| (held.since, held.packet.from()));
        let oldest = waiting.min_by_key(|&(since, _)| since);
        let sees_all = self.source == Source::Wire && !self.flows[id].tcp.is_loose();
        match oldest {
            None => self.flows[id].set(Flow::WAITING, false),
            Some((since, _)) if self.now - since < EARLY_TIMEOUT_NS => {}
            Some((since, Side::Inside)) if sees_all && self.now - since < EARLY_RESPONSE_TIMEOUT_NS => {}
            Some((_, from)) if self.is_strict(id, from) && self.source == Source::Wire => {
                self.drop_early_requests(id, DropReason::ReassemblyTimeout);
            }
            Some((_, from)) => {
                self.lose_place(id, from, Notice::LostFraming);
                self.read_early(id);
            }
        }
    }
}
