//! What we say to a client whose request is refused.

use std::io::{self, Write};

use http::StatusCode;
use ratewall_limits::{Excess, Request, RequestRefusal};
use ratewall_shared::policy::{Action, Response};

use super::{Chain, Saved};
use crate::flow::FlowId;
use crate::wire::Route;

pub(crate) enum Cause {
    Limit(RequestRefusal),
    /// No limit refused it; we answer with this status for reasons of our own.
    Status(u16),
}

impl Cause {
    /// `None` is a stock response.
    pub(crate) fn action(&self) -> Option<&Action> {
        match self {
            Self::Limit(refusal) => Some(&refusal.limit.action),
            Self::Status(_) => None,
        }
    }
}

pub(crate) struct Answer {
    pub(crate) flow: FlowId,
    pub(crate) route: Route,
    pub(crate) cause: Cause,
    pub(crate) is_head: bool,
    /// The request's path and query and their length, for a redirect that keeps them.
    pub(crate) target: (Chain, usize),
    /// Where the refused request starts. Nothing from here on goes to the server.
    pub(crate) cut: u32,
    /// The end of what the server was sent before the refusal.
    pub(crate) forwarded: u32,
    /// The client's last TCP timestamp, if it sends them.
    pub(crate) client_clock: Option<u32>,
    /// The number of our first byte, once we have taken the server's place.
    pub(crate) start: u32,
    /// After the last byte that we have sent in this round.
    pub(crate) sent: u32,
    pub(crate) started_at: u64,
    /// When the client last acknowledged something new, and how often we have resent since.
    pub(crate) progress_at: u64,
    pub(crate) resends: u8,
}

impl Answer {
    /// Writes the start of the answer to `text`, and returns the rest, which may be a large page.
    /// It comes out the same each time, so nothing need be kept for resending.
    pub(crate) fn render<'a>(&'a self, saved: &Saved, text: &mut Vec<u8>) -> &'a [u8] {
        self.cause.render(self.is_head, |text| saved.copy_to(self.target.0, 0, self.target.1, text), text)
    }
}

/// Adds the path and query, made safe to put in a header after a host name.
pub(crate) fn redirect_target(request: &Request<'_>, text: &mut Vec<u8>) {
    let target = request.origin_form();
    // One slash, always: `@host` or `//host` after a location would lead somewhere else.
    let target = &target[target.iter().take_while(|byte| b"/\\".contains(byte)).count()..];
    text.push(b'/');
    for &byte in target.iter().take(Request::MAX_HEAD / 4) {
        let hex = |digit: u8| b"0123456789ABCDEF"[usize::from(digit)];
        match byte.is_ascii_graphic() {
            true => text.push(byte),
            false => text.extend([b'%', hex(byte >> 4), hex(byte & 15)]),
        }
    }
}

impl Cause {
    /// As [`Answer::render`]. `target` adds the path that a redirect keeps.
    pub(crate) fn render(&self, is_head: bool, target: impl FnOnce(&mut Vec<u8>), text: &mut Vec<u8>) -> &[u8] {
        text.clear();
        // Writing to a vector cannot fail.
        self.write(is_head, target, text).unwrap_or_default()
    }

    fn write(&self, is_head: bool, target: impl FnOnce(&mut Vec<u8>), text: &mut Vec<u8>) -> io::Result<&[u8]> {
        let (status, response) = match (self, self.action()) {
            (Cause::Status(status), _) => (*status, None),
            (_, Some(Action::Respond(response))) => (response.status, Some(response)),
            (_, Some(Action::Redirect(redirect))) => (redirect.status, None),
            _ => return Ok(&[]),
        };
        let reason = StatusCode::from_u16(status).ok().and_then(|code| code.canonical_reason()).unwrap_or("Refused");
        write!(text, "HTTP/1.1 {status} {reason}\r\n")?;
        match (self, self.action()) {
            (_, Some(Action::Redirect(redirect))) => {
                let location =
                    if redirect.keep_path { redirect.location.trim_end_matches('/') } else { &redirect.location };
                write!(text, "Location: {location}")?;
                if redirect.keep_path {
                    target(text);
                }
                text.extend(b"\r\n");
            }
            (Cause::Limit(refusal), _) if refusal.excess != Excess::Blocked => write_limit_headers(refusal, text)?,
            _ => {}
        }
        text.extend(b"Cache-Control: no-store\r\nConnection: close\r\n");
        // RFC 9110 section 6.4.1: these have no content.
        if matches!(status, ..200 | 204 | 304) {
            text.extend(b"\r\n");
            return Ok(&[]);
        }

        let mut stock = io::Cursor::new([0; 256]);
        let page = response.and_then(|response| response.body.as_deref());
        if page.is_none() {
            writeln!(stock, "<!DOCTYPE html><title>{status} {reason}</title><h1>{status} {reason}</h1>")?;
        }
        let stock = &stock.get_ref()[..stock.position() as usize];
        let content_type = response.and_then(|Response { content_type, .. }| content_type.as_deref());
        let (content_type, length) = (content_type.unwrap_or("text/html; charset=utf-8"), page.unwrap_or(stock).len());
        write!(text, "Content-Type: {content_type}\r\nContent-Length: {length}\r\n\r\n")?;
        if is_head {
            return Ok(&[]);
        }
        text.extend(stock);
        Ok(page.unwrap_or_default())
    }
}

/// Retry-After, and the fields of draft-ietf-httpapi-ratelimit-headers-10.
fn write_limit_headers(refusal: &RequestRefusal, text: &mut Vec<u8>) -> io::Result<()> {
    let wait = refusal.retry_after_seconds;
    write!(text, "Retry-After: {wait}\r\n")?;
    // A script may refuse with no limiter exceeded.
    if refusal.rate.is_none() && refusal.cap.is_none() {
        return Ok(());
    }
    text.extend(b"RateLimit-Policy: ");
    write_string(&refusal.limit.name, text);
    match refusal.rate.filter(|_| refusal.excess != Excess::Concurrency) {
        Some(rate) => {
            // The window is in whole seconds, so the quota is scaled to match.
            let window = rate.period.as_secs().max(1);
            let quota = u128::from(rate.count) * u128::from(window) * 1_000_000_000 / rate.period.as_nanos().max(1);
            write!(text, ";q={quota};w={window}")?;
        }
        None => write!(text, ";q={};qu=\"concurrent-requests\"", refusal.cap.unwrap_or(0))?,
    }
    text.extend(b"\r\nRateLimit: ");
    write_string(&refusal.limit.name, text);
    write!(text, ";r=0;t={wait}\r\n")
}

/// A Structured Fields string (RFC 9651 section 3.3.3), which can hold printable ASCII only.
fn write_string(string: &str, text: &mut Vec<u8>) {
    text.push(b'"');
    text.extend(string.bytes().map(|byte| if matches!(byte, b'"' | b'\\' | ..b' ' | 127..) { b'_' } else { byte }));
    text.push(b'"');
}
