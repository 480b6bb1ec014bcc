//! Our response, as HTTP/1.1.

use std::io::{self, Write};

use ratewall_limits::{RejectResponse, RequestRefusal, ResponseBody};
use ratewall_shared::policy::Action;

pub(crate) enum RejectReason {
    Limit(RequestRefusal),
    /// No limit refused it; we answer with this status for reasons of our own.
    Status(u16),
}

impl RejectReason {
    /// `None` is a stock response.
    pub(super) fn action(&self) -> Option<&Action> {
        match self {
            Self::Limit(refusal) => Some(&refusal.limit.action),
            Self::Status(_) => None,
        }
    }

    /// Writes the start of the response to `text`, and returns the rest, which may be a large page.
    pub(crate) fn render(&self, is_head: bool, add_path: impl Fn(&mut Vec<u8>), text: &mut Vec<u8>) -> &[u8] {
        text.clear();
        let response = match self {
            Self::Limit(refusal) => RejectResponse::for_refusal(refusal, is_head),
            Self::Status(status) => Some(RejectResponse::for_status(*status, is_head)),
        };
        // Writing to a vector cannot fail.
        response.and_then(|response| write_http1(&response, add_path, text).ok()).unwrap_or_default()
    }
}

/// Writes all but the operator's page, and returns that.
fn write_http1<'a>(
    response: &RejectResponse<'a>,
    add_path: impl Fn(&mut Vec<u8>),
    text: &mut Vec<u8>,
) -> io::Result<&'a [u8]> {
    write!(text, "HTTP/1.1 {} {}\r\n", response.status, response.reason())?;
    for (name, value) in response.headers() {
        text.extend(name.as_bytes());
        text.extend(b": ");
        value.write(&add_path, text)?;
        text.extend(b"\r\n");
    }
    text.extend(b"\r\n");
    match response.body {
        ResponseBody::Empty => {}
        ResponseBody::Stock => response.write_stock_page(text)?,
        ResponseBody::Page(page) => return Ok(page),
    }
    Ok(&[])
}
