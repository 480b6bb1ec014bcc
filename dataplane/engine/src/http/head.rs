//! Parses message heads (RFC 9112). It takes whatever some server would take, so as to harm no
//! traffic and miss no request, and objects only where two servers could frame it differently.

use bytemuck::Zeroable;
use ratewall_limits::{ProxyHeader, Request};

use super::headers::{Flaw, HeaderFields, after_one_space, decimal, is_blank, is_named};
use super::lines::Lines;
use crate::wire::vector::{Vectors, Work, with_widest};

/// The change of protocol that a request asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Zeroable)]
#[repr(u8)]
pub(crate) enum Switch {
    None = 0,
    Upgrade,
    Connect,
}

#[derive(Debug)]
pub(crate) enum Parsed<H> {
    /// With the length of the head.
    Whole(H, usize),
    Unfinished(Unfinished),
}

/// Why text is not a whole head.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unfinished {
    /// More is needed of this part, or the next.
    FirstLine,
    Headers,
    NotHttp,
    Flawed(Flaw),
}

impl<H> Parsed<H> {
    /// Whether it has a whole first line, and nothing wrong after it.
    pub(crate) fn is_head(&self) -> bool {
        matches!(self, Self::Whole(..) | Self::Unfinished(Unfinished::Headers))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Body {
    Length(u64),
    Chunked,
    UntilClose,
}

#[derive(Debug)]
pub(crate) struct RequestHead<'a> {
    pub(crate) request: Request<'a>,
    pub(crate) body: Body,
    pub(crate) switch: Switch,
}

#[derive(Debug)]
pub(crate) struct ResponseHead {
    pub(crate) status: u16,
    /// As the headers have it; the status or the request may say that there is none.
    pub(crate) body: Body,
}

const LONGEST_METHOD: usize = 31;

const TOKEN: [bool; 256] = {
    let (mut table, mut byte) = ([false; 256], 0_u8);
    while byte < 128 {
        table[byte as usize] = byte.is_ascii_alphanumeric()
            || matches!(byte, b'!' | b'#'..=b'\'' | b'*' | b'+' | b'-' | b'.' | b'^'..=b'`' | b'|' | b'~');
        byte += 1;
    }
    table
};

#[inline]
pub(crate) fn parse_request(text: &[u8]) -> Parsed<RequestHead<'_>> {
    struct Text<'a>(&'a [u8]);
    impl<'a> Work for Text<'a> {
        type Output = Parsed<RequestHead<'a>>;

        #[inline(always)]
        fn run(self, vectors: impl Vectors) -> Self::Output {
            read_request(self.0, vectors)
        }
    }
    with_widest(Text(text))
}

#[inline]
pub(crate) fn parse_response(text: &[u8]) -> Parsed<ResponseHead> {
    struct Text<'a>(&'a [u8]);
    impl Work for Text<'_> {
        type Output = Parsed<ResponseHead>;

        #[inline(always)]
        fn run(self, vectors: impl Vectors) -> Self::Output {
            read_response(self.0, vectors)
        }
    }
    with_widest(Text(text))
}

#[inline(always)]
fn read_request(text: &[u8], vectors: impl Vectors) -> Parsed<RequestHead<'_>> {
    let method_len = match text.starts_with(b"GET ") {
        true => 3,
        false if ProxyHeader::starts_as_text(text) => return Parsed::Unfinished(Unfinished::NotHttp),
        false => text.iter().take(LONGEST_METHOD).take_while(|&&byte| TOKEN[usize::from(byte)]).count(),
    };
    if text.get(method_len).is_some_and(|next| method_len == 0 || !is_blank(next)) {
        return Parsed::Unfinished(Unfinished::NotHttp);
    }
    let mut lines = Lines::new(text, vectors);
    let Some(line) = lines.next() else { return Parsed::Unfinished(Unfinished::FirstLine) };
    let (method, rest) = line.split_at(method_len);
    let usual = rest.strip_suffix(b" HTTP/1.1").and_then(after_one_space).map(|target| (target, &b"HTTP/1.1"[..]));
    let Some((target, version)) = usual.or_else(|| target_and_version(method, rest.trim_ascii())) else {
        return Parsed::Unfinished(Unfinished::NotHttp);
    };
    if version.is_empty() {
        let request = Request { method, target, version: b"HTTP/0.9", host: b"", headers: b"" };
        return Parsed::Whole(RequestHead { request, body: Body::Length(0), switch: Switch::None }, lines.at);
    }

    let headers_start = lines.at;
    let Some(headers) = HeaderFields::read(&mut lines) else { return Parsed::Unfinished(Unfinished::Headers) };
    if let Some(flaw) = headers.flaw.or(lines.saw_lone_cr().then_some(Flaw::MalformedHead)) {
        return Parsed::Unfinished(Unfinished::Flawed(flaw));
    }
    // RFC 9112 sections 6.1 and 6.3.
    let body = match (headers.chunked, headers.length) {
        (None, length) => Body::Length(length.unwrap_or(0)),
        (Some(true), None) if version != b"HTTP/1.0" => Body::Chunked,
        _ => return Parsed::Unfinished(Unfinished::Flawed(Flaw::ConflictingLength)),
    };
    let switch = match method {
        b"CONNECT" => Switch::Connect,
        _ if headers.upgrade => Switch::Upgrade,
        _ => Switch::None,
    };
    let (host, headers) = (headers.host.unwrap_or_default(), &text[headers_start..lines.at]);
    Parsed::Whole(RequestHead { request: Request { method, target, version, host, headers }, body, switch }, lines.at)
}

/// Splits what follows the method. `None` if this is no request of HTTP/1.x or before.
#[inline(never)]
fn target_and_version<'a>(method: &[u8], rest: &'a [u8]) -> Option<(&'a [u8], &'a [u8])> {
    let (target, version) = rest.split_at(rest.iter().rposition(is_blank).map_or(0, |blank| blank + 1));
    if !version.first_chunk::<5>().is_some_and(|name| is_named(name, b"http/")) || target.is_empty() {
        // HTTP/0.9 has neither version nor headers, and servers still answer it.
        let is_target = rest.starts_with(b"/") || rest.windows(3).any(|three| three == b"://");
        return (method == b"GET" && is_target).then_some((rest, b""));
    }
    (method != b"PRI" || version != b"HTTP/2.0").then(|| (target.trim_ascii(), version))
}

#[inline(always)]
fn read_response(text: &[u8], vectors: impl Vectors) -> Parsed<ResponseHead> {
    if !text.starts_with(b"HTTP/1.") && !b"HTTP/1.".starts_with(text) {
        return Parsed::Unfinished(Unfinished::NotHttp);
    }
    let mut lines = Lines::new(text, vectors);
    let Some(line) = lines.next() else { return Parsed::Unfinished(Unfinished::FirstLine) };
    let digits = match line.get(8..) {
        Some([b' ', rest @ ..]) if rest.first().is_some_and(u8::is_ascii_digit) => rest,
        rest => rest.unwrap_or_default().trim_ascii_start(),
    };
    let Some(status) = digits.get(..3).and_then(decimal) else {
        return Parsed::Unfinished(Unfinished::NotHttp);
    };
    let Some(headers) = HeaderFields::read(&mut lines) else { return Parsed::Unfinished(Unfinished::Headers) };
    let body = match (headers.chunked, headers.length) {
        (Some(true), _) => Body::Chunked,
        (None, _) if headers.flaw == Some(Flaw::ConflictingLength) => {
            return Parsed::Unfinished(Unfinished::Flawed(Flaw::ConflictingLength));
        }
        (None, Some(length)) => Body::Length(length),
        _ => Body::UntilClose,
    };
    Parsed::Whole(ResponseHead { status: status as u16, body }, lines.at)
}

/// RFC 9113 section 3.4.
pub(crate) fn is_http2_preface(text: &[u8]) -> bool {
    text.starts_with(b"PRI * HTTP/2.0")
}

/// Whether the head of a 101 names HTTP/2 as what follows (RFC 7540 section 3.2).
#[cold]
pub(crate) fn is_switch_to_http2(head: &[u8]) -> bool {
    let values = head.split(|&byte| byte == b'\n').filter_map(|line| HeaderFields::default().value(line, b"upgrade"));
    values
        .flat_map(|value| value.split(|&byte| byte == b','))
        .any(|name| name.trim_ascii().eq_ignore_ascii_case(b"h2c"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn body_of(headers: &str) -> Result<Body, Flaw> {
        match parse_request(format!("POST / HTTP/1.1\r\n{headers}\r\n\r\n").as_bytes()) {
            Parsed::Whole(head, _) => Ok(head.body),
            Parsed::Unfinished(Unfinished::Flawed(flaw)) => Err(flaw),
            other => panic!("{other:?}"),
        }
    }

    #[test]
    fn lengths_that_every_server_reads_alike_are_taken() {
        assert_eq!(body_of("content-LENGTH:\t5 "), Ok(Body::Length(5)));
        assert_eq!(body_of("Content-Length: 5, 5\nContent-Length: 05"), Ok(Body::Length(5)));
        assert_eq!(body_of("Transfer-Encoding: gzip, Chunked"), Ok(Body::Chunked));
        assert_eq!(body_of("X-Long: a\r\n b\r\nContent-Length-Hint: 7"), Ok(Body::Length(0)));
    }

    #[test]
    fn lengths_that_servers_could_read_differently_are_flaws() {
        for headers in [
            "Content-Length: 5\r\nContent-Length: 6",
            "Content-Length: +5",
            "Content-Length: 99999999999999999999",
            "Content-Length: 5\r\nTransfer-Encoding: chunked",
            "Transfer-Encoding: chunked, gzip",
        ] {
            assert_eq!(body_of(headers), Err(Flaw::ConflictingLength), "{headers}");
        }
        for headers in [
            "Content-Length : 5",
            "X: a\r\n Content-Length: 5",
            "Transfer-Encoding: x\r\n chunked",
            "X: a\rContent-Length: 5",
            "Host: a\r\nHost: b",
        ] {
            assert_eq!(body_of(headers), Err(Flaw::MalformedHead), "{headers}");
        }
    }

    #[test]
    fn odd_request_lines_are_still_requests() {
        for line in ["GET  /a  HTTP/1.1\n\n", "get\t/a\tHTTP/1.0\r\n\r\n", "GET /a\r\n"] {
            let parsed = parse_request(line.as_bytes());
            assert!(
                matches!(parsed, Parsed::Whole(ref head, len) if head.request.target == b"/a" && len == line.len()),
                "{line}"
            );
        }
    }

    #[test]
    fn other_protocols_are_not_requests() {
        for text in ["\x16\x03\x01", "SSH-2.0-OpenSSH_9.2 Debian\r\n", "GET key\r\n", "PRI * HTTP/2.0\r\n\r\n"] {
            assert!(matches!(parse_request(text.as_bytes()), Parsed::Unfinished(Unfinished::NotHttp)), "{text}");
        }
    }
}
