//! Where inspection is in both streams of one connection.

use bytemuck::Zeroable;
use ratewall_limits::InProgress;

use crate::buffers::Chain;
use crate::context::Cx;
use crate::counters::Notice;
use crate::held::Queue;
use crate::http::{Phase, RequestHead, Stream, Switch};
use crate::wire::{Segment, Side, after};
use crate::{FramePool, Source};

/// The requests that a connection may have waiting for responses. More wait unread, as they would at the server.
/// That bounds the work that one segment can set off, and the state that a connection keeps for its requests.
const MAX_PIPELINED: u16 = 128;

/// A flow's second cache line.
#[derive(Clone, Copy, Zeroable)]
#[repr(C, align(64))]
pub(super) struct Http {
    /// By side: requests, then responses.
    pub(super) streams: [Stream; 2],
    pub(super) unanswered: Unanswered,
    pub(super) in_progress: InProgress,
    /// Segments that cannot be read yet.
    pub(super) held: Queue,
    /// The server's last TCP timestamp, so that our segments can follow on from it.
    pub(super) server_clock: u32,
    pub(super) reread: Reread,
    /// The responder has a response prepared.
    pub(super) is_rejecting: bool,
}

const _: () = assert!(size_of::<Http>() == 64);

/// Whether a flow's held segments are worth another look.
#[derive(Clone, Copy, PartialEq, Eq, Zeroable)]
#[repr(u8)]
pub(super) enum Reread {
    No = 0,
    AsHttp,
    AsHello,
}

/// Whatever changes when a held segment may have become readable.
pub(super) type Position = [(u32, Phase); 2];

impl Http {
    pub(super) fn position(&self) -> Position {
        self.streams.map(|stream| (stream.next, stream.phase))
    }

    /// Whether the client's next bytes must wait for a response: too many are due, or it may switch the protocol.
    #[inline]
    pub(super) fn awaits_response(&self, from: Side, source: Source) -> bool {
        let Self { streams: [requests, responses], unanswered, .. } = self;
        // Only where every response is sure to be seen.
        let is_full = || {
            unanswered.len() >= MAX_PIPELINED && !responses.is_guess && responses.is_framed() && source == Source::Wire
        };
        from == Side::Outside && requests.phase == Phase::Between && (unanswered.switch != Switch::None || is_full())
    }

    /// Whether bytes that we have not read are here all the same, and wait for a response.
    pub(super) fn holds_for_response(&self, from: Side, source: Source) -> bool {
        !self.held.is_empty() && self.awaits_response(from, source)
    }

    pub(super) fn can_read(&self, from: Side, segment: &Segment, source: Source) -> bool {
        let stream = &self.streams[from as usize];
        !stream.is_framed() || !(after(segment.seq, stream.next) || self.awaits_response(from, source))
    }

    #[inline(always)]
    pub(super) fn skip_body<P: FramePool>(&mut self, cx: &mut Cx<P>, from: Side, end: u32) {
        if self.streams[from as usize].skip_to(end)
            && from == Side::Inside
            && let Some(number) = self.unanswered.pop()
            && !self.in_progress.is_empty()
        {
            cx.limiter.end_request(&mut self.in_progress, number, cx.now);
        }
    }

    /// The peer of `from` has acknowledged up to `end`. If we have not read that far, we never will.
    pub(super) fn catch_up<P: FramePool>(&mut self, cx: &mut Cx<P>, from: Side, end: u32) {
        self.skip_body(cx, from, end);
        let stream = &self.streams[from as usize];
        if stream.is_framed() && after(end, stream.next) {
            self.lose_place(cx, from, Notice::LostFraming);
        }
    }

    pub(super) fn lose_place<P: FramePool>(&mut self, cx: &mut Cx<P>, from: Side, notice: Notice) {
        cx.counters.notice(notice);
        self.seek_again(cx, from);
    }

    pub(super) fn seek_again<P: FramePool>(&mut self, cx: &mut Cx<P>, from: Side) {
        let stream = &mut self.streams[from as usize];
        cx.buffers.forget(stream.saved);
        (stream.phase, stream.saved) = (Phase::Seeking, Chain::NONE);
        // Responses can no longer be paired with requests, so none is waited for.
        self.unanswered = Unanswered::zeroed();
        self.end_requests(cx);
    }

    /// Gives back the slots of all requests in progress.
    #[inline]
    pub(super) fn end_requests<P: FramePool>(&mut self, cx: &mut Cx<P>) {
        cx.limiter.end_all_requests(&mut self.in_progress, cx.now);
    }
}

/// The requests whose responses have not ended, oldest first.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub(super) struct Unanswered {
    /// Which of the first 32 are HEAD, whose responses have a length and no body.
    heads: u32,
    count: u16,
    /// Requests are numbered in order, wrapping.
    oldest: u8,
    /// What the newest asks for. Nothing after it can be read before its response.
    pub(super) switch: Switch,
}

impl Unanswered {
    pub(super) fn is_empty(&self) -> bool {
        self.count == 0
    }

    pub(super) fn len(&self) -> u16 {
        self.count
    }

    pub(super) fn oldest_number(&self) -> u8 {
        self.oldest
    }

    pub(super) fn next_number(&self) -> u8 {
        self.oldest.wrapping_add(self.count as u8)
    }

    pub(super) fn push(&mut self, request: &RequestHead<'_>) {
        self.heads |= u32::from(request.request.method == b"HEAD").unbounded_shl(self.count.into());
        self.count = self.count.saturating_add(1);
        self.switch = request.switch;
    }

    pub(super) fn oldest_is_head(&self) -> bool {
        self.heads & 1 != 0
    }

    pub(super) fn oldest_is_connect(&self) -> bool {
        self.count == 1 && self.switch == Switch::Connect
    }

    /// Ends the oldest, and returns its number.
    #[inline(always)]
    pub(super) fn pop(&mut self) -> Option<u8> {
        self.count = self.count.checked_sub(1)?;
        self.heads >>= 1;
        if self.count == 0 {
            self.switch = Switch::None;
        }
        self.oldest = self.oldest.wrapping_add(1);
        Some(self.oldest.wrapping_sub(1))
    }
}
