//! One direction of a connection: where in a message it is. Bodies are skipped by arithmetic.

use bytemuck::Zeroable;

use super::{Body, Flaw};
use crate::buffers::Chain;
use crate::wire::after;

/// How far `next` runs ahead into a long body: well beyond a window's reach, well short of wrapping.
const STRIDE: u64 = 1 << 29;
/// A start this long has shown whether it begins with a method.
const TELLING_START: u64 = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Zeroable)]
#[repr(u8)]
pub(crate) enum Phase {
    /// We do not know where we are, and wait for a segment that starts with a head.
    Seeking = 0,
    Between,
    /// In what may be a PROXY header, which is kept as a head is.
    ProxyHeader,
    /// In a head: its first line, a later line, after a line feed, and after that and a CR.
    FirstLine,
    Line,
    LineStart,
    LineStartCr,
    Body,
    /// The rest of the connection is one body.
    Endless,
    ChunkStart,
    ChunkSize,
    ChunkExtension,
    ChunkSizeCr,
    ChunkData,
    ChunkEnd,
    ChunkEndCr,
    TrailerStart,
    TrailerStartCr,
    Trailer,
}

#[derive(Clone, Copy, Zeroable)]
#[repr(C, packed(4))]
pub(crate) struct Stream {
    /// In a head, its bytes so far. In a chunk's size, that so far. In a body, what lies beyond `next`.
    count: u64,
    /// The first byte that has been neither read nor skipped.
    pub(crate) next: u32,
    pub(crate) saved: Chain,
    pub(crate) phase: Phase,
    /// A whole head has been read, so this is HTTP.
    pub(crate) is_http: bool,
    /// Our place was found by seeking and could be wrong, so a flaw may be our own mistake.
    pub(crate) is_guess: bool,
    /// It has left a request unfinished at some time, so deadlines are kept for it.
    pub(crate) is_timed: bool,
}

impl Stream {
    pub(crate) fn starting_at(next: u32, phase: Phase) -> Self {
        Self { next, phase, ..Self::zeroed() }
    }

    pub(crate) fn guessed_at(next: u32) -> Self {
        Self { is_guess: true, ..Self::starting_at(next, Phase::Between) }
    }

    #[inline]
    pub(crate) fn is_in_head(&self) -> bool {
        matches!(
            self.phase,
            Phase::ProxyHeader | Phase::FirstLine | Phase::Line | Phase::LineStart | Phase::LineStartCr
        )
    }

    /// Whether we know where we are in it, and more messages can follow.
    #[inline]
    pub(crate) fn is_framed(&self) -> bool {
        !matches!(self.phase, Phase::Seeking | Phase::Endless)
    }

    #[inline]
    pub(crate) fn has_saved(&self) -> bool {
        let saved = self.saved;
        saved != Chain::NONE
    }

    /// Whether it is known to be in the middle of a message.
    #[inline]
    pub(crate) fn is_unfinished(&self) -> bool {
        self.is_framed() && self.phase != Phase::Between
    }

    /// The bytes of an unfinished head that have been read.
    #[inline]
    pub(crate) fn head_len(&self) -> usize {
        if self.is_in_head() { self.count as usize } else { 0 }
    }

    #[inline]
    pub(crate) fn head_start(&self) -> u32 {
        self.next.wrapping_sub(self.head_len() as u32)
    }

    #[inline]
    pub(crate) fn advance(&mut self, len: usize) {
        self.next = self.next.wrapping_add(len as u32);
    }

    /// Whether, with `data` added, an unfinished head is worth parsing again. Asking keeps a head
    /// that comes a byte at a time from costing quadratic work.
    pub(crate) fn may_end_head(&self, data: &[u8]) -> bool {
        if self.phase == Phase::FirstLine {
            return self.count < TELLING_START || data.contains(&b'\n');
        }
        data.iter().try_fold(self.phase, |phase, &byte| line_phase(phase, byte)).is_none()
    }

    /// Reads `data` as more of a head that it does not end.
    pub(crate) fn extend_head(&mut self, data: &[u8]) {
        if !self.is_in_head() {
            (self.phase, self.count) = (Phase::FirstLine, 0);
        }
        self.phase = data.iter().fold(self.phase, |phase, &byte| line_phase(phase, byte).unwrap_or(Phase::LineStart));
        self.count += data.len() as u64;
        self.advance(data.len());
    }

    /// Moves past the last `len` bytes of a head, into its body.
    #[inline]
    pub(crate) fn end_head(&mut self, len: usize, body: Body) {
        self.advance(len);
        self.is_http = true;
        (self.phase, self.count) = match body {
            Body::Length(length) => (Phase::Body, length),
            Body::Chunked => (Phase::ChunkStart, 0),
            Body::UntilClose => (Phase::Endless, 0),
        };
    }

    /// Moves past a whole body of `len` bytes.
    #[inline]
    pub(crate) fn end_body(&mut self, len: usize) {
        self.advance(len);
        (self.phase, self.count) = (Phase::Between, 0);
    }

    /// Skips body bytes, now that the sender has got as far as `end`. True if that ends a message.
    #[inline(always)]
    pub(crate) fn skip_to(&mut self, end: u32) -> bool {
        if !matches!(self.phase, Phase::Body | Phase::ChunkData) {
            return false;
        }
        if self.count > 0 && !after(self.next, end.wrapping_add(STRIDE as u32)) {
            let stride = { self.count }.min(STRIDE);
            self.count -= stride;
            self.advance(stride as usize);
        }
        if self.count > 0 || after(self.next, end) {
            return false;
        }
        let ended = self.phase == Phase::Body;
        self.phase = if ended { Phase::Between } else { Phase::ChunkEnd };
        ended
    }

    /// Reads chunk framing (RFC 9112 section 7.1), up to a chunk's data or the message's end.
    pub(crate) fn read_chunk_framing(&mut self, data: &[u8]) -> Result<(), Flaw> {
        for &byte in data {
            let after_size = if self.count == 0 { Phase::TrailerStart } else { Phase::ChunkData };
            self.phase = match (self.phase, byte, char::from(byte).to_digit(16)) {
                (Phase::ChunkStart | Phase::ChunkSize, _, Some(digit)) if self.count >> 56 == 0 => {
                    self.count = self.count << 4 | u64::from(digit);
                    Phase::ChunkSize
                }
                (Phase::ChunkSize, b';' | b' ' | b'\t', _) => Phase::ChunkExtension,
                (Phase::ChunkSize | Phase::ChunkExtension, b'\r', _) => Phase::ChunkSizeCr,
                (Phase::ChunkSize | Phase::ChunkSizeCr, b'\n', _) => after_size,
                // Inside an extension, only some servers end the line at a lone line feed.
                (Phase::ChunkExtension, ..) if byte != b'\n' => Phase::ChunkExtension,
                (Phase::ChunkEnd, b'\r', _) => Phase::ChunkEndCr,
                (Phase::ChunkEnd | Phase::ChunkEndCr, b'\n', _) => Phase::ChunkStart,
                (Phase::TrailerStart, b'\r', _) => Phase::TrailerStartCr,
                // An empty body, which the next skip ends.
                (Phase::TrailerStart | Phase::TrailerStartCr, b'\n', _) => Phase::Body,
                (Phase::Trailer, b'\n', _) => Phase::TrailerStart,
                (Phase::TrailerStart | Phase::Trailer, ..) => Phase::Trailer,
                _ => return Err(Flaw::MalformedChunk),
            };
            self.advance(1);
            if matches!(self.phase, Phase::ChunkData | Phase::Body) {
                break;
            }
        }
        Ok(())
    }
}

/// The place in a head after `byte`; `None` if it ends the empty line.
#[inline]
fn line_phase(phase: Phase, byte: u8) -> Option<Phase> {
    match (phase, byte) {
        (Phase::LineStart | Phase::LineStartCr, b'\n') => None,
        (_, b'\n') => Some(Phase::LineStart),
        (Phase::LineStart, b'\r') => Some(Phase::LineStartCr),
        (Phase::FirstLine, _) => Some(Phase::FirstLine),
        _ => Some(Phase::Line),
    }
}
