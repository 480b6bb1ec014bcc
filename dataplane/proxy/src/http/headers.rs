//! What changes in a head on its way through (RFC 9110 section 7.6).

use http::header::{
    AUTHORIZATION, CONNECTION, CONTENT_LENGTH, COOKIE, EXPECT, Entry, HOST, TE, TRAILER, TRANSFER_ENCODING, UPGRADE,
};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Uri, Version};
use ratewall_limits::{ParsedRequest, RequestHeaders};

use super::{Client, target};

/// Of a request's `Connection` lines. Each name in them is a look-up.
const MAX_CONNECTION: usize = 4 << 10;

/// How many fields a request gains on its way.
pub(super) const ADDED: usize = 2;

const CONTINUE: &str = "100-continue";
const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
const KEEP_ALIVE: HeaderName = HeaderName::from_static("keep-alive");
const PROXY_CONNECTION: HeaderName = HeaderName::from_static("proxy-connection");

pub(super) fn tokens(value: &HeaderValue) -> impl Iterator<Item = &[u8]> {
    value.as_bytes().split(|&byte| byte == b',').map(<[u8]>::trim_ascii)
}

pub(super) fn has_token(headers: &HeaderMap, name: HeaderName, wanted: &[u8]) -> bool {
    headers.get_all(name).iter().flat_map(tokens).any(|token| token.eq_ignore_ascii_case(wanted))
}

/// Whether that is its last transfer coding.
pub(super) fn is_chunked(headers: &HeaderMap) -> bool {
    let last = headers.get_all(TRANSFER_ENCODING).iter().flat_map(tokens).last();
    last.is_some_and(|coding| coding.eq_ignore_ascii_case(b"chunked"))
}

/// Makes one line of a request's transfer codings, since some servers read only the first.
/// `None` unless `chunked` comes last and only there (RFC 9112 section 6.1).
pub(super) fn settle_codings(headers: &mut HeaderMap) -> Option<()> {
    join(headers, TRANSFER_ENCODING, b", ", None);
    // To a line that is not ASCII, hyper would add a second `chunked`.
    let mut codings = tokens(headers.get(TRANSFER_ENCODING).filter(|line| line.as_bytes().is_ascii())?);
    codings.find(|coding| coding.eq_ignore_ascii_case(b"chunked"))?;
    codings.next().is_none().then_some(())
}

/// RFC 9113 section 8.2.2.
pub(super) fn is_http1_only(name: &HeaderName) -> bool {
    matches!(name.as_str(), "connection" | "keep-alive" | "proxy-connection" | "te" | "transfer-encoding" | "upgrade")
}

/// Whether the client may wait for a 100 before it sends its body (RFC 9110 section 10.1.1).
pub(super) fn expects_continue(head: &Parts) -> bool {
    head.version != Version::HTTP_10 && has_token(&head.headers, EXPECT, CONTINUE.as_bytes())
}

/// Gives the `Content-Length`, if any, and leaves just one of a repeated one (RFC 9110 section 8.6).
/// `None` if they differ, or one is no number.
pub(super) fn settle_length(headers: &mut HeaderMap) -> Option<Option<u64>> {
    let (mut length, mut count) = (None, 0);
    for token in headers.get_all(CONTENT_LENGTH).iter().flat_map(tokens) {
        let add_digit = |sum: i64, &byte: &u8| sum.checked_mul(10)?.checked_add(char::from(byte).to_digit(10)?.into());
        let number = token.iter().try_fold(0, add_digit).filter(|_| !token.is_empty())? as u64;
        (*length.get_or_insert(number) == number).then_some(())?;
        count += 1;
    }
    if let Some(length) = length.filter(|_| count > 1) {
        headers.insert(CONTENT_LENGTH, length.into());
    }
    Some(length)
}

/// Removes what a peer that merges trailers into the head could be misled by. The limits never see trailers.
pub(super) fn strip_trailers(trailers: &mut HeaderMap) {
    let of_the_head = [CONTENT_LENGTH, HOST, TRAILER, EXPECT, AUTHORIZATION, COOKIE, FORWARDED_FOR, FORWARDED_PROTO];
    while let Some(name) = trailers.keys().find(|name| is_http1_only(name) || of_the_head.contains(name)).cloned() {
        trailers.remove(name);
    }
}

/// A head's size, as HTTP/2 counts it (RFC 9113 section 6.5.2).
pub(super) fn size(head: &Parts) -> usize {
    let fields = head.headers.iter().map(|(name, value)| name.as_str().len() + value.len() + 32);
    let authority = head.uri.authority().map_or(0, |authority| authority.as_str().len());
    let target = head.uri.path_and_query().map_or(0, |target| target.as_str().len());
    head.method.as_str().len() + authority + target + fields.sum::<usize>()
}

/// Removes what was meant for us alone.
pub(super) fn strip(headers: &mut HeaderMap) {
    if let Entry::Occupied(entry) = headers.entry(CONNECTION) {
        let is_usual =
            |token: &&[u8]| token.eq_ignore_ascii_case(b"keep-alive") || token.eq_ignore_ascii_case(b"close");
        let named = entry.iter().flat_map(tokens).filter(|token| !is_usual(token));
        let named: Vec<HeaderName> = named.filter_map(|token| HeaderName::from_bytes(token).ok()).collect();
        entry.remove();
        named.iter().for_each(|name| drop(headers.remove(name)));
    }
    // One pass is cheaper than a look-up for each, and nearly always finds none.
    let hop_by_hop = [KEEP_ALIVE, PROXY_CONNECTION, TE, UPGRADE, EXPECT];
    while let Some(name) = headers.keys().find(|name| hop_by_hop.contains(name)).cloned() {
        headers.remove(name);
    }
}

pub(super) fn strip_interim(mut fields: HeaderMap) -> HeaderMap {
    strip(&mut fields);
    [CONTENT_LENGTH, TRANSFER_ENCODING].into_iter().for_each(|name| drop(fields.remove(name)));
    fields
}

/// Makes a request what the server will read, so that the limits see the same. Says whether it asks for an upgrade.
pub(super) fn normalize(head: &mut Parts, has_body: bool, client: &Client) -> Result<bool, StatusCode> {
    if head.method == Method::CONNECT {
        return Err(StatusCode::NOT_IMPLEMENTED);
    }
    if head.headers.get_all(CONNECTION).iter().map(HeaderValue::len).sum::<usize>() > MAX_CONNECTION {
        return Err(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE);
    }
    let mut hosts = head.headers.get_all(HOST).iter();
    let host = match (head.uri.authority(), hosts.next(), hosts.next()) {
        (Some(authority), ..) => authority.as_str().rsplit('@').next().and_then(|host| host.try_into().ok()),
        (None, Some(host), None) => Some(host.clone()),
        (None, None, _) if head.version == Version::HTTP_10 => client.conn.addrs.local.to_string().try_into().ok(),
        (None, ..) => None,
    };
    // An upgrade to HTTP/2 would take later requests past the limits.
    let is_http2 = |token: &[u8]| token.get(..2).is_some_and(|start| start.eq_ignore_ascii_case(b"h2"));
    let upgrade = head.headers.get(UPGRADE).filter(|value| !tokens(value).any(is_http2)).cloned();
    let upgrade = upgrade.filter(|_| head.version == Version::HTTP_11);
    let expects_continue = has_body && expects_continue(head);
    // Some servers send trailers only to a client that says it takes them.
    let takes_trailers = has_token(&head.headers, TE, b"trailers");
    strip(&mut head.headers);
    if takes_trailers && upgrade.is_none() {
        head.headers.insert(TE, HeaderValue::from_static("trailers"));
        head.headers.insert(CONNECTION, HeaderValue::from_static("TE"));
    }
    if expects_continue {
        head.headers.insert(EXPECT, HeaderValue::from_static(CONTINUE));
    }
    head.headers.insert(HOST, host.ok_or(StatusCode::BAD_REQUEST)?);
    if head.uri.authority().is_some() {
        head.uri = head.uri.path_and_query().cloned().map_or_else(Uri::default, Uri::from);
    }
    if head.version == Version::HTTP_2 {
        join(&mut head.headers, COOKIE, b"; ", None);
    }
    // hyper would take a GET of unknown length to have no body.
    if has_body && !head.headers.contains_key(CONTENT_LENGTH) {
        head.headers.entry(TRANSFER_ENCODING).or_insert(HeaderValue::from_static("chunked"));
    }
    Ok(upgrade.map(|protocol| switch_to(&mut head.headers, protocol)).is_some())
}

/// Its `Upgrade` lines, as one.
pub(super) fn take_upgrade(headers: &mut HeaderMap) -> Option<HeaderValue> {
    join(headers, UPGRADE, b", ", None);
    headers.remove(UPGRADE)
}

pub(super) fn switch_to(headers: &mut HeaderMap, protocol: HeaderValue) {
    headers.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
    headers.insert(UPGRADE, protocol);
}

/// Makes one line of a header's values, and of `last`.
fn join(headers: &mut HeaderMap, name: HeaderName, separator: &[u8], last: Option<&HeaderValue>) {
    let values = || headers.get_all(&name).iter().chain(last);
    let joined = match values().nth(1) {
        None => last.cloned(),
        Some(_) => values().map(HeaderValue::as_bytes).collect::<Vec<_>>().join(separator).try_into().ok(),
    };
    joined.map(|joined| headers.insert(name, joined));
}

/// The request as the limits read it.
pub(super) fn view(head: &Parts) -> ParsedRequest<'_> {
    ParsedRequest {
        method: head.method.as_str().as_bytes(),
        target: target::get(head),
        version: match head.version {
            Version::HTTP_2 => b"HTTP/2.0",
            Version::HTTP_10 => b"HTTP/1.0",
            _ => b"HTTP/1.1",
        },
        host: head.headers.get(HOST).map_or(&[], HeaderValue::as_bytes),
        headers: RequestHeaders::Map(&head.headers),
    }
}

/// Readies an admitted request for the server.
pub(super) fn forward(head: &mut Parts, client: &Client, is_from_trusted_proxy: bool) {
    head.version = Version::HTTP_11;
    join(&mut head.headers, FORWARDED_FOR, b", ", client.address.as_ref());
    if !is_from_trusted_proxy || !head.headers.contains_key(FORWARDED_PROTO) {
        head.headers.insert(FORWARDED_PROTO, HeaderValue::from_static(if client.is_tls { "https" } else { "http" }));
    }
}
