//! What a client is told when its request is refused. The inline responder prints it, and the proxy gives it to hyper.

use std::io::{self, Write};

use http::StatusCode;
use ratewall_shared::policy::{Action, Rate, Redirect};

use crate::decide::RequestRefusal;
use crate::meter::LimitReason;
use crate::request::{Request, split_authority};

/// It borrows all that it says, so making one allocates nothing.
#[doc(hidden)]
pub struct RejectResponse<'a> {
    pub status: u16,
    pub body: ResponseBody<'a>,
    refusal: Option<&'a RequestRefusal>,
    /// Its type and length, which the answer to a HEAD also has.
    content: Option<(&'a str, usize)>,
}

#[doc(hidden)]
#[derive(Clone, Copy)]
pub enum ResponseBody<'a> {
    Empty,
    /// What [`RejectResponse::write_stock_page`] writes.
    Stock,
    /// The operator's, which may be large.
    Page(&'a [u8]),
}

/// The value of a response's header.
#[doc(hidden)]
#[derive(Clone, Copy)]
pub enum FieldValue<'a> {
    Text(&'a str),
    Number(u64),
    Location(&'a Redirect),
    /// The two fields of draft-ietf-httpapi-ratelimit-headers-10.
    RateLimitPolicy(&'a RequestRefusal),
    RateLimit(&'a RequestRefusal),
}

impl<'a> RejectResponse<'a> {
    /// For a request that no limit has refused.
    pub fn for_status(status: u16, is_head: bool) -> Self {
        Self::new(status, None, None, None, is_head)
    }

    /// `None` if the limit's action is not to answer.
    pub fn for_refusal(refusal: &'a RequestRefusal, is_head: bool) -> Option<Self> {
        let (status, page, content_type) = match &refusal.limit.action {
            Action::Respond(response) => (response.status, response.body.as_deref(), response.content_type.as_deref()),
            Action::Redirect(redirect) => (redirect.status, None, None),
            _ => return None,
        };
        Some(Self::new(status, Some(refusal), page, content_type, is_head))
    }

    fn new(
        status: u16,
        refusal: Option<&'a RequestRefusal>,
        page: Option<&'a [u8]>,
        content_type: Option<&'a str>,
        is_head: bool,
    ) -> Self {
        let mut response = Self { status, body: ResponseBody::Empty, refusal, content: None };
        // RFC 9110 section 6.4.1: these have no content.
        if matches!(status, ..200 | 204 | 304) {
            return response;
        }
        let length = page.map_or_else(|| response.stock_page_len(), <[u8]>::len);
        response.content = Some((content_type.unwrap_or("text/html; charset=utf-8"), length));
        if !is_head {
            response.body = page.map_or(ResponseBody::Stock, ResponseBody::Page);
        }
        response
    }

    pub fn reason(&self) -> &'static str {
        StatusCode::from_u16(self.status).ok().and_then(|code| code.canonical_reason()).unwrap_or("Refused")
    }

    pub fn headers(&self) -> impl Iterator<Item = (&'static str, FieldValue<'a>)> + use<'a> {
        let redirect = match self.refusal.map(|refusal| &refusal.limit.action) {
            Some(Action::Redirect(redirect)) => Some(redirect),
            _ => None,
        };
        let limited = self.refusal.filter(|refusal| redirect.is_none() && refusal.excess != LimitReason::Blocked);
        // A script may refuse with no limiter exceeded.
        let metered = limited.filter(|refusal| refusal.rate.is_some() || refusal.cap.is_some());
        let headers = [
            ("Location", redirect.map(FieldValue::Location)),
            ("Retry-After", limited.map(|refusal| FieldValue::Number(refusal.retry_after_seconds))),
            ("RateLimit-Policy", metered.map(FieldValue::RateLimitPolicy)),
            ("RateLimit", metered.map(FieldValue::RateLimit)),
            ("Cache-Control", Some(FieldValue::Text("no-store"))),
            ("Connection", Some(FieldValue::Text("close"))),
            ("Content-Type", self.content.map(|(content_type, _)| FieldValue::Text(content_type))),
            ("Content-Length", self.content.map(|(_, length)| FieldValue::Number(length as u64))),
        ];
        headers.into_iter().filter_map(|(name, value)| Some((name, value?)))
    }

    pub fn write_stock_page(&self, out: &mut impl Write) -> io::Result<()> {
        let (status, reason) = (self.status, self.reason());
        writeln!(out, "<!DOCTYPE html><title>{status} {reason}</title><h1>{status} {reason}</h1>")
    }

    fn stock_page_len(&self) -> usize {
        let mut page = io::Cursor::new([0; 256]);
        self.write_stock_page(&mut page).map_or(0, |()| page.position() as usize)
    }
}

impl FieldValue<'_> {
    /// If a redirect keeps the path, `add_path` adds what [`write_redirect_path`] gives for the request.
    pub fn write(self, add_path: impl FnOnce(&mut Vec<u8>), out: &mut Vec<u8>) -> io::Result<()> {
        match self {
            Self::Text(text) => out.extend(text.as_bytes()),
            Self::Number(number) => write!(out, "{number}")?,
            Self::Location(redirect) if redirect.keep_path => {
                out.extend(redirect.location.trim_end_matches('/').as_bytes());
                add_path(out);
            }
            Self::Location(redirect) => out.extend(redirect.location.as_bytes()),
            Self::RateLimitPolicy(refusal) => write_policy(refusal, out)?,
            Self::RateLimit(refusal) => {
                write_string(&refusal.limit.name, out);
                write!(out, ";r=0;t={}", refusal.retry_after_seconds)?;
            }
        }
        Ok(())
    }
}

/// Adds the path and query of a request's target, made safe to put in a header after a host name.
#[doc(hidden)]
pub fn write_redirect_path(target: &[u8], out: &mut Vec<u8>) {
    let target = split_authority(target).1;
    // One slash, always: `@host` or `//host` after a location would lead somewhere else.
    let target = &target[target.iter().take_while(|byte| b"/\\".contains(byte)).count()..];
    out.push(b'/');
    for &byte in target.iter().take(Request::MAX_HEAD / 4) {
        let hex = |digit: u8| b"0123456789ABCDEF"[usize::from(digit)];
        match byte.is_ascii_graphic() {
            true => out.push(byte),
            false => out.extend([b'%', hex(byte >> 4), hex(byte & 15)]),
        }
    }
}

fn write_policy(refusal: &RequestRefusal, out: &mut Vec<u8>) -> io::Result<()> {
    write_string(&refusal.limit.name, out);
    match refusal.rate.filter(|_| refusal.excess != LimitReason::Concurrency) {
        Some(rate) => {
            let (quota, window) = quota_and_window(rate);
            write!(out, ";q={quota};w={window}")
        }
        None => write!(out, ";q={};qu=\"concurrent-requests\"", refusal.cap.unwrap_or(0)),
    }
}

/// The rate as a whole number of requests in a whole number of seconds.
fn quota_and_window(rate: Rate) -> (u128, u128) {
    const SECOND: u128 = 1_000_000_000;
    /// RFC 9651 section 3.3.1.
    const MAX_INTEGER: u128 = 999_999_999_999_999;
    let (count, period) = (u128::from(rate.count.max(1)) * SECOND, rate.period.as_nanos().max(1));
    let divisor = if period.is_multiple_of(SECOND) { SECOND } else { greatest_common_divisor(count, period) };
    let (quota, window) = (count / divisor, period / divisor);
    if quota.max(window) <= MAX_INTEGER {
        return (quota, window);
    }
    // Rounded down, so that a client who keeps to it is still admitted.
    let window = period.div_ceil(count);
    (count * window / period, window)
}

fn greatest_common_divisor(a: u128, b: u128) -> u128 {
    if b == 0 { a } else { greatest_common_divisor(b, a % b) }
}

/// A Structured Fields string (RFC 9651 section 3.3.3), which can hold printable ASCII only.
fn write_string(string: &str, out: &mut Vec<u8>) {
    out.push(b'"');
    out.extend(string.bytes().map(|byte| if matches!(byte, b'"' | b'\\' | ..b' ' | 127..) { b'_' } else { byte }));
    out.push(b'"');
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn the_advertised_policy_is_the_rate() {
        for (count, millis, advertised) in [
            (6, 60_000, (6, 60)),
            (1, 1_500, (2, 3)),
            (3, 1_500, (2, 1)),
            (10, 100, (100, 1)),
            (1, 300, (10, 3)),
            (100, 90_500, (200, 181)),
            (2_000_000_000_000_001, 400 * 86_400_000, (57_870_370, 1)),
        ] {
            let rate = Rate { count, period: Duration::from_millis(millis), burst: count };
            assert_eq!(quota_and_window(rate), advertised, "{rate:?}");
        }
    }
}
