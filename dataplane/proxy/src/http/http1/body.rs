//! Finds a request's body, and its end, in what the client sends (RFC 9112 sections 6 and 7).

use bytes::{Buf, BytesMut};

use super::request::{HeadReader, parse_fields};
use crate::http::headers;
use crate::upstream::Feed;

/// A chunk's size, with its extensions.
const MAX_SIZE_LINE: usize = 16 << 10;

/// What comes next.
pub(super) enum Decoder {
    Rest(u64),
    ChunkSize,
    Chunk(u64),
    ChunkEnd,
    Trailers(HeadReader),
}

impl Decoder {
    /// Without a length, the body is chunked.
    pub(super) fn new(length: Option<u64>) -> Self {
        length.map_or(Self::ChunkSize, Self::Rest)
    }

    /// Moves what `input` has of the body to `feed`. Says whether that was all of it, or `None` if it is malformed.
    pub(super) fn decode(&mut self, input: &mut BytesMut, feed: &Feed) -> Option<bool> {
        loop {
            match self {
                Self::Rest(0) => {
                    feed.finish(None);
                    return Some(true);
                }
                Self::Chunk(0) => *self = Self::ChunkEnd,
                _ if input.is_empty() => return Some(false),
                Self::Rest(left) | Self::Chunk(left) => {
                    let len = (*left).min(input.len() as u64) as usize;
                    feed.push(&input[..len]);
                    input.advance(len);
                    *left -= len as u64;
                }
                Self::ChunkSize => {
                    let Some(end) = memchr::memchr(b'\n', &input[..input.len().min(MAX_SIZE_LINE)]) else {
                        return (input.len() < MAX_SIZE_LINE).then_some(false);
                    };
                    let size = chunk_size(input[..end].strip_suffix(b"\r")?)?;
                    input.advance(end + 1);
                    *self = if size == 0 { Self::Trailers(HeadReader::default()) } else { Self::Chunk(size) };
                }
                Self::ChunkEnd if input.len() < 2 => return Some(false),
                Self::ChunkEnd => {
                    input.starts_with(b"\r\n").then(|| input.advance(2))?;
                    *self = Self::ChunkSize;
                }
                Self::Trailers(reader) => {
                    let Some(lines) = reader.take_lines(input).ok()? else { return Some(false) };
                    // A proxy before us may not take a bare line feed for the end.
                    (lines == b"\r\n"[..] || lines.ends_with(b"\r\n\r\n")).then_some(())?;
                    let mut trailers = parse_fields(&lines, 0).ok()?;
                    headers::strip_trailers(&mut trailers);
                    feed.finish(Some(trailers));
                    return Some(true);
                }
            }
        }
    }
}

fn chunk_size(line: &[u8]) -> Option<u64> {
    let (digits, rest) = line.split_at(line.iter().take_while(|byte| byte.is_ascii_hexdigit()).count());
    let is_well_formed = matches!(rest.trim_ascii_start(), [] | [b';', ..]) && !rest.contains(&b'\r');
    u64::from_str_radix(str::from_utf8(digits).ok()?, 16).ok().filter(|_| is_well_formed)
}
