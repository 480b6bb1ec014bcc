//! Frames on the wire (RFC 9113 sections 4 and 6).

use h2::Reason;

pub(super) const DATA: u8 = 0;
pub(super) const HEADERS: u8 = 1;
pub(super) const PRIORITY: u8 = 2;
pub(super) const RST_STREAM: u8 = 3;
pub(super) const SETTINGS: u8 = 4;
pub(super) const PUSH_PROMISE: u8 = 5;
pub(super) const PING: u8 = 6;
pub(super) const GOAWAY: u8 = 7;
pub(super) const WINDOW_UPDATE: u8 = 8;
pub(super) const CONTINUATION: u8 = 9;

pub(super) const ACK: u8 = 1;
pub(super) const END_STREAM: u8 = 1;
pub(super) const END_HEADERS: u8 = 4;
const PADDED: u8 = 8;
pub(super) const HAS_PRIORITY: u8 = 0x20;

pub(super) const HEADER_TABLE_SIZE: u16 = 1;
pub(super) const ENABLE_PUSH: u16 = 2;
pub(super) const MAX_CONCURRENT_STREAMS: u16 = 3;
pub(super) const INITIAL_WINDOW_SIZE: u16 = 4;
pub(super) const MAX_FRAME_SIZE: u16 = 5;
pub(super) const MAX_HEADER_LIST_SIZE: u16 = 6;

const HEADER_LEN: usize = 9;
/// What every peer takes. We send and take no more.
pub(super) const MAX_PAYLOAD: usize = 16 << 10;
/// The largest stream number, and the largest window.
pub(super) const MAX_31_BITS: u32 = u32::MAX >> 1;

pub(super) struct Frame<'a> {
    pub(super) kind: u8,
    flags: u8,
    pub(super) id: u32,
    pub(super) payload: &'a [u8],
}

impl<'a> Frame<'a> {
    /// `None` if it has not all come.
    pub(super) fn parse(input: &'a [u8]) -> Result<Option<Self>, Reason> {
        let Some((&[a, b, c, kind, flags, ref id @ ..], rest)) = input.split_first_chunk::<HEADER_LEN>() else {
            return Ok(None);
        };
        let len = u32::from_be_bytes([0, a, b, c]) as usize;
        if len > MAX_PAYLOAD {
            return Err(Reason::FRAME_SIZE_ERROR);
        }
        Ok(rest.get(..len).map(|payload| Self { kind, flags, id: number(*id), payload }))
    }

    pub(super) fn len(&self) -> usize {
        HEADER_LEN + self.payload.len()
    }

    pub(super) fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    /// The payload of a kind of frame that has just one size.
    pub(super) fn fixed<const N: usize>(&self) -> Result<[u8; N], Reason> {
        self.payload.try_into().map_err(|_| Reason::FRAME_SIZE_ERROR)
    }

    pub(super) fn unpadded(&self) -> Result<&'a [u8], Reason> {
        if !self.has(PADDED) {
            return Ok(self.payload);
        }
        let (&padding, rest) = self.payload.split_first().ok_or(Reason::FRAME_SIZE_ERROR)?;
        Ok(&rest[..rest.len().checked_sub(padding.into()).ok_or(Reason::PROTOCOL_ERROR)?])
    }
}

/// Without its reserved bit.
pub(super) fn number(bytes: [u8; 4]) -> u32 {
    u32::from_be_bytes(bytes) & MAX_31_BITS
}

fn header(kind: u8, flags: u8, id: u32, len: usize) -> [u8; HEADER_LEN] {
    let ([_, a, b, c], [d, e, f, g]) = ((len as u32).to_be_bytes(), id.to_be_bytes());
    [a, b, c, kind, flags, d, e, f, g]
}

pub(super) fn write(out: &mut Vec<u8>, kind: u8, flags: u8, id: u32, payload: &[u8]) {
    out.reserve(HEADER_LEN + payload.len());
    out.extend_from_slice(&header(kind, flags, id, payload.len()));
    out.extend_from_slice(payload);
}

/// Frames the block that `encode` appends: in place, unless it needs several frames.
pub(super) fn write_block(out: &mut Vec<u8>, flags: u8, id: u32, encode: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.extend_from_slice(&[0; HEADER_LEN]);
    encode(out);
    let len = out.len() - start - HEADER_LEN;
    let rest = if len > MAX_PAYLOAD { out.split_off(start + HEADER_LEN + MAX_PAYLOAD) } else { Vec::new() };
    let mut parts = rest.chunks(MAX_PAYLOAD);
    let end = |parts_left| if parts_left == 0 { END_HEADERS } else { 0 };
    out[start..][..HEADER_LEN].copy_from_slice(&header(HEADERS, flags | end(parts.len()), id, len - rest.len()));
    while let Some(part) = parts.next() {
        write(out, CONTINUATION, end(parts.len()), id, part);
    }
}
