//! HTTP/1.x as it crosses the wire: where each message starts and ends, and our own answers.

mod answer;
mod head;
mod headers;
mod lines;
mod saved;
mod stream;

pub(crate) use answer::{Answer, Cause, redirect_target};
use bytemuck::Zeroable;
pub(crate) use head::{
    Body, Flaw, Parsed, RequestHead, ResponseHead, Unfinished, is_http2_preface, is_switch_to_http2, parse_request,
    parse_response,
};
use ratewall_limits::InProgress;
pub(crate) use saved::{Chain, Saved};
pub(crate) use stream::{Phase, Stream};

use crate::held::Queue;

/// The inspection state of one flow: a second cache line.
#[derive(Clone, Copy, Zeroable)]
#[repr(C, align(64))]
pub(crate) struct Http {
    /// By side: requests, then responses.
    pub(crate) streams: [Stream; 2],
    pub(crate) unanswered: Unanswered,
    pub(crate) in_progress: InProgress,
    /// Segments that cannot be read yet.
    pub(crate) held: Queue,
    /// Our answer's number plus one, once a request has been refused.
    pub(crate) answer: u32,
    /// The server's last TCP timestamp, so that our segments can follow on from it.
    pub(crate) server_clock: u32,
}

const _: () = assert!(size_of::<Http>() == 64);

/// The requests whose responses have not ended, oldest first.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub(crate) struct Unanswered {
    /// Which of the first 32 are HEAD, whose responses have a length and no body.
    heads: u32,
    count: u16,
    /// Requests are numbered in order, wrapping.
    oldest: u8,
    /// What the newest asks for. Nothing after it can be read before its response.
    pub(crate) switch: Switch,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Zeroable)]
#[repr(u8)]
pub(crate) enum Switch {
    None = 0,
    Upgrade,
    Connect,
}

impl Unanswered {
    pub(crate) fn is_empty(&self) -> bool {
        self.count == 0
    }

    pub(crate) fn len(&self) -> u16 {
        self.count
    }

    pub(crate) fn oldest_number(&self) -> u8 {
        self.oldest
    }

    pub(crate) fn next_number(&self) -> u8 {
        self.oldest.wrapping_add(self.count as u8)
    }

    pub(crate) fn push(&mut self, request: &RequestHead<'_>) {
        self.heads |= u32::from(request.request.method == b"HEAD").unbounded_shl(self.count.into());
        self.count = self.count.saturating_add(1);
        self.switch = request.switch;
    }

    pub(crate) fn oldest_is_head(&self) -> bool {
        self.heads & 1 != 0
    }

    pub(crate) fn oldest_is_connect(&self) -> bool {
        self.count == 1 && self.switch == Switch::Connect
    }

    /// Ends the oldest, and returns its number.
    pub(crate) fn pop(&mut self) -> Option<u8> {
        self.count = self.count.checked_sub(1)?;
        self.heads >>= 1;
        if self.count == 0 {
            self.switch = Switch::None;
        }
        self.oldest = self.oldest.wrapping_add(1);
        Some(self.oldest.wrapping_sub(1))
    }
}
