//! What we say to a client whose request is refused.

use std::io::{self, Write};

use ratewall_limits::{RejectResponse, Request, RequestRefusal, ResponseBody, write_redirect_path};
use ratewall_shared::policy::Action;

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
        text.clear();
        let response = match &self.cause {
            Cause::Limit(refusal) => RejectResponse::for_refusal(refusal, self.is_head),
            Cause::Status(status) => Some(RejectResponse::for_status(*status, self.is_head)),
        };
        let add_path = |text: &mut Vec<u8>| saved.copy_to(self.target.0, 0, self.target.1, text);
        // Writing to a vector cannot fail.
        response.and_then(|response| write_http1(&response, add_path, text).ok()).unwrap_or_default()
    }
}

pub(crate) fn redirect_target(request: &Request<'_>, text: &mut Vec<u8>) {
    write_redirect_path(request.target, text);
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
