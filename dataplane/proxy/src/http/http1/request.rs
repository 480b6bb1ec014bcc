//! Reads a request's head, and works out where its body ends (RFC 9112 sections 2 to 6).

use bytes::{Buf, Bytes, BytesMut};
use http::header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Version};
use httparse::{EMPTY_HEADER, Header, Status};
use ratewall_limits::Request;

use crate::http::{headers, target};
use crate::upstream::MAX_HEADER_LINES;

const MALFORMED: StatusCode = StatusCode::BAD_REQUEST;
const TOO_LARGE: StatusCode = StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE;
/// Most heads have no more, and are parsed on the stack.
const USUAL_LINES: usize = 32;

pub(super) struct RequestHead {
    pub(super) head: Parts,
    /// Of its body. `None` if that is chunked.
    pub(super) length: Option<u64>,
    /// The connection closes after it.
    pub(super) is_last: bool,
}

/// Gathers the lines of a head or of trailers. It looks at each byte once, however they trickle in.
#[derive(Default)]
pub(super) struct HeadReader {
    scanned: usize,
}

impl HeadReader {
    /// Takes a request's head from `input`, if it is all there.
    pub(super) fn take(&mut self, input: &mut BytesMut) -> Result<Option<RequestHead>, StatusCode> {
        if self.scanned == 0 {
            input.advance(input.iter().take_while(|byte| matches!(byte, b'\r' | b'\n')).count());
            // Another protocol, such as TLS, may never send an empty line.
            if input.first().is_some_and(|byte| !byte.is_ascii_graphic()) {
                return Err(MALFORMED);
            }
        }
        self.take_lines(input)?.map(|lines| parse(&lines)).transpose()
    }

    /// Takes all up to the first empty line, and that.
    pub(super) fn take_lines(&mut self, input: &mut BytesMut) -> Result<Option<Bytes>, StatusCode> {
        let seen = &input[..input.len().min(Request::MAX_HEAD)];
        let mut ends = memchr::memchr_iter(b'\n', &seen[self.scanned..]).map(|at| self.scanned + at);
        match ends.find(|&at| matches!(seen[..at], [] | [b'\r'] | [.., b'\n'] | [.., b'\n', b'\r'])) {
            Some(at) => Ok(Some(input.split_to(at + 1).freeze())),
            None if seen.len() == Request::MAX_HEAD => Err(TOO_LARGE),
            None => {
                self.scanned = seen.len();
                Ok(None)
            }
        }
    }
}

/// httparse would refuse a target that is not UTF-8, so it gets only the fields.
fn parse(lines: &Bytes) -> Result<RequestHead, StatusCode> {
    let end = memchr::memchr(b'\n', lines).ok_or(MALFORMED)?;
    let line = lines[..end].strip_suffix(b"\r").unwrap_or(&lines[..end]);
    let (mut head, ()) = http::Request::new(()).into_parts();
    let (line, version) = line.split_last_chunk().ok_or(MALFORMED)?;
    head.version = match version {
        b" HTTP/1.1" => Version::HTTP_11,
        b" HTTP/1.0" => Version::HTTP_10,
        _ => return Err(MALFORMED),
    };
    let space = line.iter().position(|&byte| byte == b' ').ok_or(MALFORMED)?;
    head.method = Method::from_bytes(&line[..space]).map_err(|_| MALFORMED)?;
    let path = lines.slice(space + 1..line.len());
    // A `Uri` does not look at a fragment.
    if path.iter().fold(false, |is_bad, &byte| is_bad | (byte <= b' ')) {
        return Err(MALFORMED);
    }
    target::set(&mut head, &path)?;
    head.headers = parse_fields(lines, end + 1)?;

    let has = |wanted: &[u8]| headers::has_token(&head.headers, CONNECTION, wanted);
    let mut is_last = has(b"close") || (head.version == Version::HTTP_10 && !has(b"keep-alive"));
    let length = if head.headers.contains_key(TRANSFER_ENCODING) {
        if head.version == Version::HTTP_10 || headers::settle_codings(&mut head.headers).is_none() {
            return Err(MALFORMED);
        }
        // Something before us may have gone by the length (section 6.1).
        is_last |= head.headers.remove(CONTENT_LENGTH).is_some();
        None
    } else {
        headers::settle_length(&mut head.headers).ok_or(MALFORMED)?.or(Some(0))
    };
    Ok(RequestHead { head, length, is_last })
}

/// The fields from `start` on, which end with an empty line.
pub(super) fn parse_fields(lines: &Bytes, start: usize) -> Result<HeaderMap, StatusCode> {
    let (mut usual, mut many) = ([EMPTY_HEADER; USUAL_LINES], Vec::new());
    let parsed = httparse::parse_headers(&lines[start..], &mut usual).or_else(|_| {
        many.resize(MAX_HEADER_LINES, EMPTY_HEADER);
        httparse::parse_headers(&lines[start..], &mut many)
    });
    let fields = match parsed {
        Ok(Status::Complete((len, fields))) if start + len == lines.len() => fields,
        Err(httparse::Error::TooManyHeaders) => return Err(TOO_LARGE),
        _ => return Err(MALFORMED),
    };
    let mut map = HeaderMap::with_capacity(fields.len() + headers::ADDED);
    for Header { name, value } in fields {
        let name = HeaderName::from_bytes(name.as_bytes()).map_err(|_| MALFORMED)?;
        map.append(name, HeaderValue::from_maybe_shared(lines.slice_ref(value)).map_err(|_| MALFORMED)?);
    }
    Ok(map)
}
