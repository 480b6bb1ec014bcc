//! Writes a response's head, and decides how the end of its body is marked (RFC 9112 section 6).

use std::io::Write;

use http::header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::response::Parts;
use http::{StatusCode, Version};
use hyper::ext::ReasonPhrase;

use crate::http::headers;
use crate::upstream::write_field;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Framing {
    NoBody,
    Length,
    Chunked,
    UntilClose,
}

/// What the request and the body ask of a head.
#[derive(Clone, Copy)]
pub(super) struct Terms {
    pub(super) version: Version,
    pub(super) is_head: bool,
    pub(super) is_last: bool,
    pub(super) length: Option<u64>,
}

pub(super) fn write_status(out: &mut Vec<u8>, version: Version, status: StatusCode, reason: Option<&ReasonPhrase>) {
    let start = if version == Version::HTTP_10 { b"HTTP/1.0 " } else { b"HTTP/1.1 " };
    let reason = reason.map_or_else(|| status.canonical_reason().unwrap_or("").as_bytes(), ReasonPhrase::as_bytes);
    for part in [start, status.as_str().as_bytes(), b" ", reason, b"\r\n"] {
        out.extend_from_slice(part);
    }
}

/// Also says whether the connection closes after this response.
pub(super) fn write_head(out: &mut Vec<u8>, head: &Parts, terms: Terms) -> (Framing, bool) {
    let Terms { version, is_head, mut is_last, length } = terms;
    let is_switching = head.status == StatusCode::SWITCHING_PROTOCOLS;
    let framing = match length {
        _ if is_head || matches!(head.status.as_u16(), 100..200 | 204 | 304) => Framing::NoBody,
        Some(_) => Framing::Length,
        None if version == Version::HTTP_10 => Framing::UntilClose,
        None => Framing::Chunked,
    };
    out.reserve(64 * (head.headers.len() + 2));
    write_status(out, version, head.status, head.extensions.get());
    let (mut has_length, mut has_codings, mut says_close) = (false, false, false);
    for (name, value) in &head.headers {
        match *name {
            CONTENT_LENGTH if framing == Framing::NoBody && !is_head => continue,
            CONTENT_LENGTH if matches!(framing, Framing::Chunked | Framing::UntilClose) => continue,
            CONTENT_LENGTH => has_length = true,
            TRANSFER_ENCODING if framing != Framing::Chunked => continue,
            TRANSFER_ENCODING => has_codings = true,
            CONNECTION => says_close |= headers::tokens(value).any(|token| token.eq_ignore_ascii_case(b"close")),
            _ => {}
        }
        write_field(out, name, value);
    }
    if let Some(length) = length.filter(|_| framing == Framing::Length && !has_length) {
        _ = write!(out, "Content-Length: {length}\r\n");
    } else if framing == Framing::Chunked && !(has_codings && headers::is_chunked(&head.headers)) {
        out.extend_from_slice(b"Transfer-Encoding: chunked\r\n");
    }
    is_last |= says_close || framing == Framing::UntilClose;
    if is_last && !says_close && !is_switching {
        out.extend_from_slice(b"Connection: close\r\n");
    } else if !is_last && version == Version::HTTP_10 {
        out.extend_from_slice(b"Connection: keep-alive\r\n");
    }
    out.extend_from_slice(b"\r\n");
    (framing, is_last)
}

pub(super) fn write_chunk_size(out: &mut Vec<u8>, len: usize) {
    _ = write!(out, "{len:X}\r\n");
}
