//! Reads a segment's bytes as HTTP, and puts each request to the limits.

use ratewall_limits::{ProxyHeader, Request};

use super::messages::InspectResult;
use super::{Http, RequestTimer};
use crate::context::Cx;
use crate::counters::Notice;
use crate::delay::Delays;
use crate::flow::FlowId;
use crate::holdings::Holder;
use crate::http::{
    Body, Flaw, Parsed, Phase, RequestHead, ResponseHead, Stream, Unfinished, is_http2_preface, is_switch_to_http2,
    parse_request, parse_response,
};
use crate::packet::Packet;
use crate::responder::{RejectReason, Responder};
use crate::wire::{Segment, Side, URG, after};
use crate::{DropReason, FramePool, Source};

/// A segment being read. Methods that return `None` want the reading to go on.
pub(super) struct Reader<'a, P: FramePool> {
    pub(super) cx: &'a mut Cx<P>,
    pub(super) id: FlowId,
    pub(super) http: &'a mut Http,
    pub(super) timer: &'a mut RequestTimer,
    pub(super) responder: &'a mut Responder,
    pub(super) delays: &'a mut Delays<P::Frame>,
    pub(super) packet: &'a Packet<P::Frame>,
    pub(super) segment: &'a Segment,
    pub(super) from: Side,
    /// Its bytes may only go on once they have been read.
    pub(super) is_strict: bool,
}

impl<P: FramePool> Reader<'_, P> {
    #[inline(always)]
    fn stream(&mut self) -> &mut Stream {
        &mut self.http.streams[self.from as usize]
    }

    /// `scratch` is for a head that came in pieces.
    #[inline]
    pub(super) fn read(&mut self, scratch: &mut Vec<u8>) -> InspectResult {
        let (segment, data, stream) = (self.segment, self.segment.data(self.packet.bytes()), *self.stream());
        if self.is_strict {
            // What the server has acknowledged it will not read again. A keep-alive may repeat that with any byte.
            let is_changed = after(stream.next, segment.seq)
                && after(segment.data_end(), self.cx.flows[self.id].tcp.ack(Side::Inside))
                && self.cx.buffers.contradicts(stream.saved, segment.seq, data)
                && !self.cx.flows[self.id].tcp.may_be_damaged();
            // Some servers take the urgent byte out of the stream (RFC 6093).
            if is_changed || segment.has(URG) {
                let notice = if is_changed { Notice::ChangedRetransmission } else { Notice::UrgentData };
                return match self.cx.is_intact(self.packet) {
                    true => InspectResult::Ambiguous(notice),
                    false => InspectResult::Drop(DropReason::BadChecksum),
                };
            }
        }
        if self.from == Side::Outside && self.http.is_rejecting {
            return InspectResult::Rejected;
        }
        if !self.has_unread_bytes() {
            return InspectResult::Done;
        }
        if !self.cx.is_intact(self.packet) {
            return if self.is_strict { InspectResult::Drop(DropReason::BadChecksum) } else { InspectResult::Done };
        }
        let holder = self.cx.holder(self.id);
        if self.is_strict && !self.make_room_to_save(holder, data.len()) {
            return InspectResult::Drop(DropReason::InspectionFull);
        }
        self.read_on(holder, scratch)
    }

    /// For an intact segment that has unread bytes, with room to save them.
    pub(super) fn read_on(&mut self, holder: Holder, scratch: &mut Vec<u8>) -> InspectResult {
        let (segment, data, first) = (self.segment, self.segment.data(self.packet.bytes()), self.stream().next);
        let mut last = first;
        let result = loop {
            let next = self.stream().next;
            if after(segment.seq, next) || self.http.awaits_response(self.from, self.cx.source) {
                break InspectResult::Early { unread: next };
            }
            let stop = match data.get(next.wrapping_sub(segment.seq) as usize..) {
                Some(rest @ [_, ..]) => self.read_some(holder, rest, scratch),
                // The capture cut off what we need.
                _ => self.lose_place(Notice::LostFraming),
            };
            last = self.stream().next;
            match stop {
                Some(result) => break result,
                None if self.has_unread_bytes() => {}
                None => break InspectResult::Done,
            }
        };
        self.save(holder, first, last);
        let requests = &mut self.http.streams[Side::Outside as usize];
        if self.from == Side::Outside && requests.is_unfinished() && !requests.is_timed {
            *self.timer = RequestTimer::start(requests, &self.cx.flows[self.id], self.packet, self.cx.now);
        }
        result
    }

    /// Skips what is body. In a stream whose place is lost, looks for a head.
    #[inline(always)]
    fn has_unread_bytes(&mut self) -> bool {
        let Self { segment, from, packet, .. } = *self;
        self.http.skip_body(self.cx, from, segment.data_end());
        let stream = self.stream();
        if stream.phase == Phase::Seeking && !after(stream.next, segment.seq) && segment.len > 0 {
            seek(stream, from, segment, packet.bytes());
        }
        stream.is_framed() && after(segment.data_end(), stream.next) && segment.len > 0
    }

    /// Reads one head or one run of chunk framing, or as much of it as there is.
    #[inline]
    fn read_some(&mut self, holder: Holder, data: &[u8], scratch: &mut Vec<u8>) -> Option<InspectResult> {
        let stream = self.http.streams[self.from as usize];
        let is_start = self.from == Side::Outside && !stream.is_http && !stream.is_guess;
        if stream.phase == Phase::ProxyHeader
            || (is_start && stream.phase == Phase::Between && ProxyHeader::parse(data) != ProxyHeader::Absent)
        {
            return self.read_proxy_header(holder, data, scratch);
        }
        let stream = &mut self.http.streams[self.from as usize];
        if stream.phase == Phase::Between {
            // RFC 9112 section 2.2: empty lines before a request are ignored.
            let blanks = data.iter().take_while(|byte| byte.is_ascii_whitespace()).count();
            stream.advance(blanks);
            return if blanks == 0 { self.read_head(holder, data, data) } else { None };
        }
        if !stream.is_in_head() {
            return stream.read_chunk_framing(data).err().and_then(|flaw| self.on_flaw(flaw.into()));
        }
        if !stream.may_end_head(data) {
            return self.extend_head(holder, data);
        }
        scratch.clear();
        self.cx.buffers.copy_to(stream.saved, stream.head_start(), stream.head_len(), scratch);
        scratch.extend_from_slice(data);
        self.read_head(holder, scratch, data)
    }

    /// Whoever sends it, the server may pass over it, so we do too.
    #[cold]
    fn read_proxy_header(&mut self, holder: Holder, data: &[u8], scratch: &mut Vec<u8>) -> Option<InspectResult> {
        let stream = *self.stream();
        let (earlier, mut text) = (stream.head_len(), data);
        if earlier > 0 {
            scratch.clear();
            self.cx.buffers.copy_to(stream.saved, stream.head_start(), earlier, scratch);
            scratch.extend_from_slice(data);
            text = scratch;
        }
        match ProxyHeader::parse(text) {
            ProxyHeader::Whole(source, len) => {
                self.cx.take_proxy_header(self.id, source);
                self.stream().end_body(len - earlier);
            }
            ProxyHeader::Partial(_) => match self.extend_head(holder, data) {
                None => self.stream().phase = Phase::ProxyHeader,
                stop => return stop,
            },
            // What came before was empty lines, or the start of a method.
            ProxyHeader::Absent if text[..earlier].trim_ascii().is_empty() => self.stream().end_body(0),
            ProxyHeader::Absent => self.stream().phase = Phase::FirstLine,
            ProxyHeader::Malformed => return self.on_flaw(Notice::MalformedProxyHeader),
        }
        None
    }

    /// `text` is the head from its start, and ends in this segment's `data`.
    #[inline]
    fn read_head(&mut self, holder: Holder, text: &[u8], data: &[u8]) -> Option<InspectResult> {
        let earlier = text.len() - data.len();
        let text = &text[..text.len().min(Request::MAX_HEAD)];
        let unfinished = match self.from {
            Side::Outside => match parse_request(text) {
                Parsed::Whole(head, len) => return self.on_request(holder, &head, len - earlier),
                Parsed::Unfinished(unfinished) => unfinished,
            },
            Side::Inside => match parse_response(text) {
                Parsed::Whole(head, len) if head.status == 101 && is_switch_to_http2(&text[..len]) => {
                    return Some(self.on_http2());
                }
                Parsed::Whole(head, len) if len == text.len() && self.may_answer_unread_head(&head) => {
                    self.stream().advance(len - earlier);
                    self.http.seek_again(self.cx, Side::Inside);
                    return Some(InspectResult::Done);
                }
                Parsed::Whole(head, len) => return self.http.on_response(self.cx, self.id, &head, len - earlier),
                Parsed::Unfinished(unfinished) => unfinished,
            },
        };
        let requests = &self.http.streams[Side::Outside as usize];
        let is_unknown = !requests.is_http && !requests.is_guess;
        // The server's answer may tell what the client's first bytes are. But a server of HTTP/2 speaks without being asked.
        let is_foreign_answer =
            requests.phase == Phase::FirstLine && !self.cx.limiter.options().refuses_cleartext_http2();
        match unfinished {
            Unfinished::FirstLine | Unfinished::Headers => self.extend_head(holder, data),
            Unfinished::NotHttp if is_unknown && self.from == Side::Outside && is_http2_preface(text) => {
                Some(self.on_http2())
            }
            Unfinished::NotHttp if is_unknown && (self.from == Side::Outside || is_foreign_answer) => {
                self.cx.counters.notice(Notice::NotHttp);
                Some(InspectResult::NotHttp)
            }
            Unfinished::NotHttp => self.on_flaw(Notice::MalformedHead),
            Unfinished::Flawed(flaw) => self.on_flaw(flaw.into()),
        }
    }

    /// If a response's request went unread, it may have been HEAD, and the body that the response announces never comes.
    #[inline]
    fn may_answer_unread_head(&self, head: &ResponseHead) -> bool {
        self.http.unanswered.is_empty() && head.status >= 200 && head.body != Body::Length(0)
    }

    #[cold]
    fn on_http2(&mut self) -> InspectResult {
        self.cx.counters.notice(Notice::CleartextHttp2);
        if self.cx.limiter.options().refuses_cleartext_http2() { InspectResult::Http2 } else { InspectResult::NotHttp }
    }

    fn extend_head(&mut self, holder: Holder, data: &[u8]) -> Option<InspectResult> {
        let stream = &mut self.http.streams[self.from as usize];
        let is_too_large = stream.head_len() + data.len() >= Request::MAX_HEAD;
        if !is_too_large && self.cx.buffers.has_room(stream.saved, holder, data.len(), true) {
            stream.extend_head(data);
            return None;
        }
        match (self.is_strict, is_too_large) {
            (true, true) => {
                self.cx.counters.notice(Notice::HeadTooLarge);
                self.reject(RejectReason::Status(431), None)
            }
            (true, false) => Some(InspectResult::Drop(DropReason::InspectionFull)),
            (false, _) => self.lose_place(Notice::LostFraming),
        }
    }

    /// `len` is how much of the head lies in this segment.
    #[inline]
    fn on_request(&mut self, holder: Holder, head: &RequestHead<'_>, len: usize) -> Option<InspectResult> {
        let (connection, Self { cx, http, delays, id, .. }) = (self.cx.flows.connection(self.id), &mut *self);
        let refusal = http.on_request(cx, delays, (*id, &connection, holder), head, len)?;
        self.reject(RejectReason::Limit(refusal), Some(&head.request))
    }

    fn reject(&mut self, reason: RejectReason, request: Option<&Request<'_>>) -> Option<InspectResult> {
        let rejection = self.http.rejection(self.packet.template(), reason);
        self.http.is_rejecting = self.responder.prepare(self.cx, self.id, rejection, request);
        Some(InspectResult::Rejected)
    }

    fn on_flaw(&mut self, notice: Notice) -> Option<InspectResult> {
        if self.is_strict && !self.stream().is_guess {
            return Some(InspectResult::Ambiguous(notice));
        }
        self.lose_place(notice)
    }

    fn lose_place(&mut self, notice: Notice) -> Option<InspectResult> {
        self.http.lose_place(self.cx, self.from, notice);
        Some(InspectResult::Done)
    }

    #[inline]
    fn make_room_to_save(&mut self, holder: Holder, len: usize) -> bool {
        let (stream, buffers) = (&mut self.http.streams[Side::Outside as usize], &mut self.cx.buffers);
        // A capture may lack the acknowledgements that would have freed these.
        if self.cx.source == Source::Capture && !buffers.has_room(stream.saved, holder, len, true) {
            stream.saved = buffers.forget_before(stream.saved, stream.head_start());
        }
        buffers.has_room(stream.saved, holder, len, false)
    }

    /// Of the bytes just read, from `first` to `last`, keeps an unfinished head. If the stream is
    /// strict it keeps them all until the server has them, to catch a retransmission that differs.
    #[inline]
    fn save(&mut self, holder: Holder, mut first: u32, last: u32) {
        let stream = &mut self.http.streams[self.from as usize];
        if !self.is_strict {
            stream.saved = self.cx.buffers.forget_before(stream.saved, stream.head_start());
            first = if after(first, stream.head_start()) { first } else { stream.head_start() };
        }
        let offset = |seq: u32| seq.wrapping_sub(self.segment.seq) as usize;
        if let Some(bytes) = self.segment.data(self.packet.bytes()).get(offset(first)..offset(last))
            && stream.phase != Phase::Seeking
        {
            stream.saved = self.cx.buffers.append(stream.saved, holder, first, bytes);
        }
    }
}

/// Takes up a stream again if `segment` starts with a head.
#[inline(never)]
fn seek(stream: &mut Stream, from: Side, segment: &Segment, frame: &[u8]) {
    let starts_head = match from {
        Side::Outside => parse_request(segment.data(frame)).is_head(),
        Side::Inside => parse_response(segment.data(frame)).is_head(),
    };
    match starts_head {
        true => *stream = Stream::guessed_at(segment.seq),
        false => stream.next = segment.data_end(),
    }
}

impl From<Flaw> for Notice {
    fn from(flaw: Flaw) -> Self {
        match flaw {
            Flaw::ConflictingLength => Self::ConflictingLength,
            Flaw::MalformedHead => Self::MalformedHead,
            Flaw::MalformedChunk => Self::MalformedChunk,
        }
    }
}
