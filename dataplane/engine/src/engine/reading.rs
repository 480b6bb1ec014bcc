//! Reads a segment's bytes as HTTP, and puts each request to the limits.

use ratewall_limits::{Request, Turn};

use super::Engine;
use crate::counters::Notice;
use crate::flow::FlowId;
use crate::holdings::Holder;
use crate::http::{
    Body, Cause, Flaw, Http, Parsed, Phase, RequestHead, ResponseHead, Stream, Switch, Unfinished, is_http2_preface,
    is_switch_to_http2, parse_request, parse_response,
};
use crate::wire::{Packet, Route, Segment, URG, after};
use crate::{DropReason, Frame, FramePool, Side, Source};

/// The requests that a connection may have waiting for responses. More wait unread, as they would at the server.
/// That bounds the work that one segment can set off, and the state that a connection keeps for its requests.
const MAX_PIPELINED: u16 = 128;

pub(super) enum Reading {
    /// All of it may go on.
    Done,
    /// The connection is not HTTP, or no longer.
    Opaque,
    /// It cannot be read from `unread` on, until a gap is filled or a response has come.
    Early {
        unread: u32,
    },
    /// It holds bytes of a refused request.
    Refused,
    Drop(DropReason),
    /// It holds a failing response that a scan rule resets the connection for.
    Scanning,
    /// It starts HTTP/2, which the options refuse.
    Http2,
    /// We and the server could read the stream differently.
    Ambiguous(Notice),
}

/// A segment being read.
struct Reader<'a> {
    id: FlowId,
    holder: Holder,
    from: Side,
    frame: &'a [u8],
    packet: &'a Packet,
    segment: &'a Segment,
    /// Its bytes may only go on once they have been read.
    is_strict: bool,
}

impl<P: FramePool> Engine<P> {
    #[inline]
    pub(super) fn is_strict(&self, id: FlowId, from: Side) -> bool {
        from == Side::Outside && self.flows[id].is_guarded()
    }

    #[inline]
    fn stream(&mut self, id: FlowId, from: Side) -> &mut Stream {
        &mut self.http[id as usize].streams[from as usize]
    }

    /// Whether the client's next bytes must wait for a response: too many are due, or it may switch the protocol.
    #[inline]
    fn awaits_response(&self, id: FlowId, from: Side) -> bool {
        let Http { streams: [requests, responses], unanswered, .. } = &self.http[id as usize];
        // Only where every response is sure to be seen.
        let is_full = || {
            unanswered.len() >= MAX_PIPELINED
                && !responses.is_guess
                && !matches!(responses.phase, Phase::Seeking | Phase::Endless)
                && self.source == Source::Wire
        };
        from == Side::Outside && requests.phase == Phase::Between && (unanswered.switch != Switch::None || is_full())
    }

    pub(super) fn can_read(&self, id: FlowId, from: Side, segment: &Segment) -> bool {
        let stream = &self.http[id as usize].streams[from as usize];
        matches!(stream.phase, Phase::Seeking | Phase::Endless)
            || !(after(segment.seq, stream.next) || self.awaits_response(id, from))
    }

    #[inline]
    pub(super) fn read(&mut self, id: FlowId, frame: &P::Frame, packet: &Packet, segment: &Segment) -> Reading {
        let from = packet.from();
        let (data, stream, is_strict) = (segment.data(frame.bytes()), *self.stream(id, from), self.is_strict(id, from));
        if is_strict {
            // What the server has acknowledged it will not read again. A keep-alive may repeat that with any byte.
            let is_changed = after(stream.next, segment.seq)
                && after(segment.data_end(), self.flows[id].tcp.ack(Side::Inside))
                && self.saved.contradicts(stream.saved, segment.seq, data);
            // Some servers take the urgent byte out of the stream (RFC 6093).
            if is_changed || segment.has(URG) {
                let notice = if is_changed { Notice::ChangedRetransmission } else { Notice::UrgentData };
                let is_intact = self.is_intact(Some(id), frame, packet);
                return if is_intact { Reading::Ambiguous(notice) } else { Reading::Drop(DropReason::BadChecksum) };
            }
        }
        if from == Side::Outside && self.http[id as usize].answer != 0 {
            return Reading::Refused;
        }
        if !self.has_unread_bytes(id, from, frame.bytes(), segment) {
            return Reading::Done;
        }
        if !self.is_intact(Some(id), frame, packet) {
            return if is_strict { Reading::Drop(DropReason::BadChecksum) } else { Reading::Done };
        }
        let reader = Reader { id, holder: self.holder(id), from, frame: frame.bytes(), packet, segment, is_strict };
        if is_strict && !self.make_room_to_save(&reader, data.len()) {
            return Reading::Drop(DropReason::InspectionFull);
        }

        let first = self.stream(id, from).next;
        let mut last = first;
        let reading = loop {
            let next = self.stream(id, from).next;
            if after(segment.seq, next) || self.awaits_response(id, from) {
                break Reading::Early { unread: next };
            }
            let stop = match data.get(next.wrapping_sub(segment.seq) as usize..) {
                Some(rest @ [_, ..]) => self.read_some(&reader, rest),
                // The capture cut off what we need.
                _ => self.on_flaw(&Reader { is_strict: false, ..reader }, Notice::LostFraming),
            };
            last = self.stream(id, from).next;
            match stop {
                Some(reading) => break reading,
                None if self.has_unread_bytes(id, from, reader.frame, segment) => {}
                None => break Reading::Done,
            }
        };
        self.save(&reader, first, last);
        let stream = self.stream(id, from);
        if from == Side::Outside && stream.is_unfinished() && !stream.is_watched {
            self.start_watching(id, reader.frame, packet);
        }
        reading
    }

    /// Skips what is body. In a stream whose place is lost, looks for a head.
    #[inline(always)]
    fn has_unread_bytes(&mut self, id: FlowId, from: Side, frame: &[u8], segment: &Segment) -> bool {
        self.skip_body(id, from, segment.data_end());
        let stream = self.stream(id, from);
        if stream.phase == Phase::Seeking && !after(stream.next, segment.seq) && segment.len > 0 {
            seek(stream, from, segment, frame);
        }
        !matches!(stream.phase, Phase::Seeking | Phase::Endless)
            && after(segment.data_end(), stream.next)
            && segment.len > 0
    }

    #[inline(always)]
    fn skip_body(&mut self, id: FlowId, from: Side, end: u32) {
        let http = &mut self.http[id as usize];
        if http.streams[from as usize].skip_to(end)
            && from == Side::Inside
            && let Some(number) = http.unanswered.pop()
        {
            self.limiter.end_request(&mut http.in_progress, number, self.now);
        }
    }

    /// The peer of `from` has acknowledged up to `end`. If we have not read that far, we never will.
    pub(super) fn catch_up(&mut self, id: FlowId, from: Side, end: u32) {
        self.skip_body(id, from, end);
        let stream = self.stream(id, from);
        if !matches!(stream.phase, Phase::Seeking | Phase::Endless) && after(end, stream.next) {
            self.lose_place(id, from, Notice::LostFraming);
        }
    }

    /// Reads one head or one run of chunk framing, or as much of it as there is.
    #[inline]
    fn read_some(&mut self, reader: &Reader<'_>, data: &[u8]) -> Option<Reading> {
        let stream = &mut self.http[reader.id as usize].streams[reader.from as usize];
        if stream.phase == Phase::Between {
            // RFC 9112 section 2.2: empty lines before a request are ignored.
            let blanks = data.iter().take_while(|byte| byte.is_ascii_whitespace()).count();
            stream.advance(blanks);
            return if blanks == 0 { self.read_head(reader, data, data) } else { None };
        }
        if !stream.is_in_head() {
            return stream.read_chunk_framing(data).err().and_then(|flaw| self.on_flaw(reader, flaw.into()));
        }
        if !stream.may_end_head(data) {
            return self.extend_head(reader, data);
        }
        let mut text = std::mem::take(&mut self.text);
        text.clear();
        self.saved.copy_to(stream.saved, stream.head_start(), stream.head_len(), &mut text);
        text.extend_from_slice(data);
        let reading = self.read_head(reader, &text, data);
        self.text = text;
        reading
    }

    /// `text` is the head from its start, and ends in this segment's `data`.
    #[inline]
    fn read_head(&mut self, reader: &Reader<'_>, text: &[u8], data: &[u8]) -> Option<Reading> {
        let earlier = text.len() - data.len();
        let text = &text[..text.len().min(Request::MAX_HEAD)];
        let unfinished = match reader.from {
            Side::Outside => match parse_request(text) {
                Parsed::Whole(head, len) => return self.on_request(reader, &head, len - earlier),
                Parsed::Unfinished(unfinished) => unfinished,
            },
            Side::Inside => match parse_response(text) {
                Parsed::Whole(head, len) if head.status == 101 && is_switch_to_http2(&text[..len]) => {
                    return Some(self.on_http2());
                }
                Parsed::Whole(head, len) if len == text.len() && self.may_answer_unread_head(reader.id, &head) => {
                    self.stream(reader.id, Side::Inside).advance(len - earlier);
                    self.seek_again(reader.id, Side::Inside);
                    return Some(Reading::Done);
                }
                Parsed::Whole(head, len) => return self.on_response(reader.id, head.status, head.body, len - earlier),
                Parsed::Unfinished(unfinished) => unfinished,
            },
        };
        let is_foreign = reader.from == Side::Inside && self.awaits_first_line(reader.id);
        let stream = self.stream(reader.id, reader.from);
        match unfinished {
            Unfinished::NotHttp if is_foreign => {
                self.counters.notice(Notice::NotHttp);
                Some(Reading::Opaque)
            }
            Unfinished::FirstLine | Unfinished::Headers => self.extend_head(reader, data),
            Unfinished::NotHttp if reader.from == Side::Outside && !stream.is_http && !stream.is_guess => {
                if is_http2_preface(text) {
                    return Some(self.on_http2());
                }
                self.counters.notice(Notice::NotHttp);
                Some(Reading::Opaque)
            }
            Unfinished::NotHttp => self.on_flaw(reader, Notice::MalformedHead),
            Unfinished::Flawed(flaw) => self.on_flaw(reader, flaw.into()),
        }
    }

    /// If a response's request went unread, it may have been HEAD, and the body that the response announces never comes.
    #[inline]
    fn may_answer_unread_head(&self, id: FlowId, head: &ResponseHead) -> bool {
        self.http[id as usize].unanswered.is_empty() && head.status >= 200 && head.body != Body::Length(0)
    }

    /// Whether the client's first bytes could still be a request, so that the server's answer may tell what they are.
    fn awaits_first_line(&self, id: FlowId) -> bool {
        let requests = &self.http[id as usize].streams[Side::Outside as usize];
        // A server of HTTP/2 speaks without being asked.
        let may_be_refused = self.limiter.options().refuses_cleartext_http2();
        requests.phase == Phase::FirstLine && !requests.is_http && !requests.is_guess && !may_be_refused
    }

    #[cold]
    fn on_http2(&mut self) -> Reading {
        self.counters.notice(Notice::CleartextHttp2);
        if self.limiter.options().refuses_cleartext_http2() { Reading::Http2 } else { Reading::Opaque }
    }

    fn extend_head(&mut self, reader: &Reader<'_>, data: &[u8]) -> Option<Reading> {
        let stream = &mut self.http[reader.id as usize].streams[reader.from as usize];
        let is_too_large = stream.head_len() + data.len() >= Request::MAX_HEAD;
        if !is_too_large && self.saved.has_room(stream.saved, reader.holder, data.len(), true) {
            stream.extend_head(data);
            return None;
        }
        match (reader.is_strict, is_too_large) {
            (true, true) => {
                self.counters.notice(Notice::HeadTooLarge);
                Some(self.refuse(reader, Cause::Status(431), None))
            }
            (true, false) => Some(Reading::Drop(DropReason::InspectionFull)),
            (false, _) => self.on_flaw(reader, Notice::LostFraming),
        }
    }

    /// `len` is how much of the head lies in this segment.
    #[inline]
    fn on_request(&mut self, reader: &Reader<'_>, head: &RequestHead<'_>, len: usize) -> Option<Reading> {
        if self.http[reader.id as usize].unanswered.len() >= u8::MAX.into() {
            // Their responses are going unseen, and their numbers would repeat.
            self.limiter.end_all_requests(&mut self.http[reader.id as usize].in_progress, self.now);
        }
        let connection = self.flows.connection(reader.id);
        let can_wait = self.delays.has_room(reader.id, reader.holder, &self.flows[reader.id]);
        let (ticket, http) = (&mut self.flows[reader.id].ticket, &mut self.http[reader.id as usize]);
        let turn = Turn { number: http.unanswered.next_number(), in_progress: &mut http.in_progress, can_wait };
        let verdict = self.limiter.renewed(ticket, &connection, self.now).admit_request(
            &connection,
            &head.request,
            turn,
            self.now,
        );
        self.counters.count_request(&verdict);
        if let Some(refusal) = verdict.refusal {
            return Some(self.refuse(reader, Cause::Limit(refusal), Some(&head.request)));
        }
        http.unanswered.push(head);
        http.streams[Side::Outside as usize].end_head(len, head.body);
        // A capture goes on with the response, whenever the request would have gone.
        if verdict.delay_ns > 0 && self.source == Source::Wire {
            self.delay(reader.id, reader.holder, self.now + verdict.delay_ns);
        }
        None
    }

    fn refuse(&mut self, reader: &Reader<'_>, cause: Cause, request: Option<&Request<'_>>) -> Reading {
        self.prepare_answer(reader.id, Route::of(reader.frame, reader.packet), cause, request);
        Reading::Refused
    }

    /// RFC 9112 section 6.3 says which responses have a body.
    #[inline]
    fn on_response(&mut self, id: FlowId, status: u16, body: Body, len: usize) -> Option<Reading> {
        let http = &mut self.http[id as usize];
        if status == 101 || (http.unanswered.oldest_is_connect() && (200..300).contains(&status)) {
            return Some(Reading::Opaque);
        }
        if status >= 200 && !http.in_progress.is_empty() {
            let (number, client) = (http.unanswered.oldest_number(), self.flows.connection(id).client);
            if self.limiter.judge_response(http.in_progress, number, status, client, self.now) {
                return Some(Reading::Scanning);
            }
        }
        let [requests, responses] = &mut http.streams;
        requests.is_guess &= http.unanswered.is_empty();
        let is_empty = http.unanswered.oldest_is_head() || matches!(status, ..200 | 204 | 304);
        responses.end_head(len, if is_empty { Body::Length(0) } else { body });
        if status < 200 {
            responses.phase = Phase::Between;
        }
        None
    }

    fn on_flaw(&mut self, reader: &Reader<'_>, notice: Notice) -> Option<Reading> {
        if reader.is_strict && !self.stream(reader.id, reader.from).is_guess {
            return Some(Reading::Ambiguous(notice));
        }
        self.lose_place(reader.id, reader.from, notice);
        Some(Reading::Done)
    }

    pub(super) fn lose_place(&mut self, id: FlowId, from: Side, notice: Notice) {
        self.counters.notice(notice);
        self.seek_again(id, from);
    }

    pub(super) fn seek_again(&mut self, id: FlowId, from: Side) {
        let http = &mut self.http[id as usize];
        let stream = &mut http.streams[from as usize];
        self.saved.forget(stream.saved);
        (stream.phase, stream.saved) = (Phase::Seeking, 0);
        // Responses can no longer be paired with requests, so none is waited for.
        http.unanswered = bytemuck::Zeroable::zeroed();
        self.limiter.end_all_requests(&mut http.in_progress, self.now);
    }

    fn make_room_to_save(&mut self, &Reader { id, holder, .. }: &Reader<'_>, len: usize) -> bool {
        let stream = &mut self.http[id as usize].streams[Side::Outside as usize];
        // A capture may lack the acknowledgements that would have freed these.
        if self.source == Source::Capture && !self.saved.has_room(stream.saved, holder, len, true) {
            stream.saved = self.saved.forget_before(stream.saved, stream.head_start());
        }
        self.saved.has_room(stream.saved, holder, len, false)
    }

    /// Of the bytes just read, from `first` to `last`, keeps an unfinished head. If the stream is
    /// strict it keeps them all until the server has them, to catch a retransmission that differs.
    #[inline]
    fn save(&mut self, reader: &Reader<'_>, mut first: u32, last: u32) {
        let stream = &mut self.http[reader.id as usize].streams[reader.from as usize];
        if !reader.is_strict {
            stream.saved = self.saved.forget_before(stream.saved, stream.head_start());
            first = if after(first, stream.head_start()) { first } else { stream.head_start() };
        }
        let offset = |seq: u32| seq.wrapping_sub(reader.segment.seq) as usize;
        if let Some(bytes) = reader.segment.data(reader.frame).get(offset(first)..offset(last))
            && stream.phase != Phase::Seeking
        {
            stream.saved = self.saved.append(stream.saved, reader.holder, first, bytes);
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
