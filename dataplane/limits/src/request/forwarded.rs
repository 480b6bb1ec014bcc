//! The client that proxies name in a request's headers.

use std::net::IpAddr;

use either::Either::{Left, Right};
use http::HeaderValue;
use ratewall_base::Address;
use ratewall_shared::policy::AddressFrom;

use super::{ParsedRequest, RequestHeaders, header_value};

/// No real request has passed more proxies.
const MAX_HOPS: usize = 64;

impl ParsedRequest<'_> {
    /// The rightmost address in the header that is not a trusted proxy. Anything left of an
    /// entry that is no address may be the client's own invention, so the search ends there.
    pub(crate) fn forwarded_client(&self, from: &AddressFrom, is_trusted: impl Fn(Address) -> bool) -> Option<Address> {
        let name = from.header()?;
        let values = match self.headers {
            RequestHeaders::Lines(text) => {
                Left(text.rsplit(|&byte| byte == b'\n').filter_map(|line| header_value(line, name.as_bytes())))
            }
            RequestHeaders::Map(map) => Right(map.get_all(name).into_iter().rev().map(HeaderValue::as_bytes)),
        };
        let hops = values.flat_map(|value| from_the_right(value, b',')).filter(|hop| !hop.is_empty()).take(MAX_HOPS);
        hops.map_while(|hop| parse_node(if matches!(from, AddressFrom::Forwarded) { node_of(hop)? } else { hop }))
            .find(|&address| !is_trusted(address))
    }
}

/// Splits outside quotes. From the left, a quote that the client has left open would swallow what its proxy added.
fn from_the_right(text: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    let mut rest = Some(text);
    std::iter::from_fn(move || {
        let (text, mut is_quoted) = (rest?, false);
        let at = (0..text.len()).rev().find(|&at| {
            is_quoted ^= text[at] == b'"' && !(is_quoted && text[..at].ends_with(b"\\"));
            text[at] == separator && !is_quoted
        });
        rest = at.map(|at| &text[..at]);
        Some(text[at.map_or(0, |at| at + 1)..].trim_ascii())
    })
}

/// The value of `for` in one element of Forwarded (RFC 7239 section 4).
fn node_of(element: &[u8]) -> Option<&[u8]> {
    let mut pairs = from_the_right(element, b';').filter_map(|pair| pair.split_at_checked(4));
    let (_, node) = pairs.find(|(name, _)| name.eq_ignore_ascii_case(b"for="))?;
    Some(node.strip_prefix(b"\"").and_then(|node| node.strip_suffix(b"\"")).unwrap_or(node))
}

/// An address, with or without brackets and a port. The port may be hidden, as in `_a1` (RFC 7239 section 6).
fn parse_node(node: &[u8]) -> Option<Address> {
    let text = str::from_utf8(node).ok()?;
    let parse = |text: &str| text.trim_matches(['[', ']']).parse::<IpAddr>().ok();
    parse(text).or_else(|| parse(text.rsplit_once(':')?.0)).map(Address::from)
}
