//! An HTTP request, and its fields as the server will read them.

pub(crate) mod arguments;
mod forwarded;
mod proxy_header;
mod target;

pub use self::proxy_header::{ProxyHeader, ProxySource};
use base64::Engine as _;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use either::Either::{Left, Right};
use http::HeaderMap;
use memchr::{memchr, memchr_iter, memrchr};
use ratewall_shared::policy::Field;
pub(crate) use target::split_authority;
use target::{Url, WithParameters};

use crate::work::Work;

/// The work to pass a header line or a cookie; one more unit pays for this many of its bytes.
const ENTRY: usize = 20;
const BYTES_A_UNIT: usize = 16;

/// As lenient as servers are.
const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new()
        .with_decode_padding_mode(DecodePaddingMode::Indifferent)
        .with_decode_allow_trailing_bits(true),
);

/// A request head, as it was sent.
#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    pub method: &'a [u8],
    pub target: &'a [u8],
    pub version: &'a [u8],
    /// The value of the Host header; empty if there is none.
    pub host: &'a [u8],
    /// All header lines, each ending in a line feed.
    pub headers: &'a [u8],
}

impl<'a> Request<'a> {
    /// The largest head that a limiter has room to work on.
    pub const MAX_HEAD: usize = 128 << 10;

    /// The path and query as sent, without the scheme and host of an absolute target.
    pub fn origin_form(&self) -> &'a [u8] {
        split_authority(self.target).1
    }
}

/// A request as the limits read it, from either path.
#[doc(hidden)]
#[derive(Clone, Copy, Debug)]
pub struct ParsedRequest<'a> {
    pub method: &'a [u8],
    pub target: &'a [u8],
    pub version: &'a [u8],
    pub host: &'a [u8],
    pub headers: RequestHeaders<'a>,
}

#[doc(hidden)]
#[derive(Clone, Copy, Debug)]
pub enum RequestHeaders<'a> {
    /// From the inline path, as in [`Request`].
    Lines(&'a [u8]),
    /// From the proxy.
    Map(&'a HeaderMap),
}

impl<'a> From<&Request<'a>> for ParsedRequest<'a> {
    #[inline]
    fn from(&Request { method, target, version, host, headers }: &Request<'a>) -> Self {
        Self { method, target, version, host, headers: RequestHeaders::Lines(headers) }
    }
}

/// As `split`, but quick over long pieces, each of which is paid for. It ends early at an overrun.
#[inline]
fn entries<'a>(text: &'a [u8], separator: u8, work: &'a Work) -> impl Iterator<Item = &'a [u8]> {
    let mut start = 0;
    memchr_iter(separator, text).chain([text.len()]).map_while(move |end| {
        let entry = &text[std::mem::replace(&mut start, end + 1)..end];
        work.spend(ENTRY + entry.len() / BYTES_A_UNIT).ok().map(|()| entry)
    })
}

/// Each name and value, at the price of its line in `entries`.
fn fields<'a>(map: &'a HeaderMap, work: &'a Work) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
    let fields = map.iter().map(|(name, value)| (name.as_str().as_bytes(), value.as_bytes()));
    fields.take_while(|(name, value)| work.spend(ENTRY + (name.len() + 1 + value.len()) / BYTES_A_UNIT).is_ok())
}

#[inline]
fn name_and_value(entry: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    memchr(separator, entry).map(|at| (&entry[..at], &entry[at + 1..]))
}

/// Space is passed a byte at a time, and a client can send a head full of it.
#[inline]
fn trim<'a>(text: &'a [u8], work: &Work) -> &'a [u8] {
    let trimmed = text.trim_ascii();
    work.record(text.len() - trimmed.len());
    trimmed
}

fn header_value<'a>(line: &'a [u8], name: &[u8]) -> Option<&'a [u8]> {
    let named = line.get(name.len()) == Some(&b':') && line[..name.len()].eq_ignore_ascii_case(name);
    named.then(|| &line[name.len() + 1..])
}

/// A request with its target resolved.
pub(crate) struct View<'a> {
    pub(crate) request: &'a ParsedRequest<'a>,
    /// With its port, and in its own letter case.
    authority: &'a [u8],
    /// Without path parameters.
    url: Url<'a>,
    with_parameters: Option<WithParameters<'a>>,
    /// Pays for all that is read here. After an overrun headers and cookies go missing, so check it after reading.
    pub(crate) work: &'a Work,
}

impl<'a> View<'a> {
    /// What `scratch` needs, for both readings of the longest target.
    pub(crate) const SCRATCH: usize = 2 * (Request::MAX_HEAD + 1);

    /// `scratch` is only written for a target that is not in its plain form already.
    #[inline(always)]
    pub(crate) fn new(request: &'a ParsedRequest<'a>, scratch: &'a mut Vec<u8>, work: &'a Work) -> Self {
        let (authority, origin_form) = split_authority(request.target);
        let (url, with_parameters) = target::resolve(origin_form, scratch, work);
        Self { request, authority: authority.unwrap_or(request.host), url, with_parameters, work }
    }

    #[inline(always)]
    pub(crate) fn has_parameters(&self) -> bool {
        self.with_parameters.is_some()
    }

    /// The request with the parameters of its path left in.
    pub(crate) fn with_parameters(&self) -> Self {
        Self { url: self.with_parameters.map_or(self.url, |other| other.url), with_parameters: None, ..*self }
    }

    /// Whether it could name any two paths to two servers, so that neither can serve as a key.
    #[inline]
    pub(crate) fn has_ambiguous_path(&self) -> bool {
        self.with_parameters.is_some_and(|other| other.is_ambiguous)
    }

    #[inline]
    pub(crate) fn path_len(&self) -> usize {
        self.url.path_len
    }

    /// The first is number 1. A missing one is empty.
    pub(crate) fn segment(&self, number: usize) -> &'a [u8] {
        entries(self.value(&Field::Path), b'/', self.work).nth(number).unwrap_or_default()
    }

    /// Without port or final dot.
    fn host(&self) -> &'a [u8] {
        self.work.record(self.authority.len() / BYTES_A_UNIT);
        let host = &self.authority[memrchr(b'@', self.authority).map_or(0, |at| at + 1)..];
        let end = match host.first() {
            Some(b'[') => memchr(b']', host).map(|bracket| bracket + 1),
            _ => memchr(b':', host),
        };
        let host = &host[..end.unwrap_or(host.len())];
        host.strip_suffix(b".").unwrap_or(host)
    }

    /// The field's first value. A missing one is empty.
    #[inline(always)]
    pub(crate) fn value(&self, field: &Field) -> &'a [u8] {
        match field {
            Field::UserAgent => self.first_header(b"user-agent"),
            Field::Header(name) => self.first_header(name.as_bytes()),
            Field::Cookie(name) => self.first_cookie(name.as_bytes()),
            Field::Method => self.request.method,
            Field::Host => self.host(),
            Field::Path => &self.url.text[..self.url.path_len],
            Field::Query => self.url.text.get(self.url.path_len + 1..).unwrap_or_default(),
            Field::Url => self.url.text,
        }
    }

    #[inline(never)]
    pub(crate) fn first_header(&self, name: &[u8]) -> &'a [u8] {
        self.header(name).next().unwrap_or_default()
    }

    #[inline(never)]
    fn first_cookie(&self, name: &[u8]) -> &'a [u8] {
        self.cookies().find(|pair| pair.0 == name).unwrap_or_default().1
    }

    /// Each header's name and value.
    #[inline]
    pub(crate) fn headers(&self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> + use<'a> {
        let work = self.work;
        let pairs = match self.request.headers {
            RequestHeaders::Lines(text) => {
                Left(entries(text, b'\n', work).filter_map(|line| name_and_value(line, b':')))
            }
            RequestHeaders::Map(map) => Right(fields(map, work)),
        };
        pairs.map(move |(name, value)| (name, trim(value, work)))
    }

    /// The values of the header `name`, in order.
    #[inline]
    fn header<'n>(&self, name: &'n [u8]) -> impl Iterator<Item = &'a [u8]> + use<'a, 'n> {
        let work = self.work;
        let values = match self.request.headers {
            RequestHeaders::Lines(text) => Left(entries(text, b'\n', work).filter_map(|line| header_value(line, name))),
            RequestHeaders::Map(map) => {
                Right(fields(map, work).filter(|each| each.0.eq_ignore_ascii_case(name)).map(|each| each.1))
            }
        };
        values.map(move |value| trim(value, work))
    }

    /// Each cookie's name and value.
    pub(crate) fn cookies(&self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> + use<'a> {
        let work = self.work;
        let pairs = self.header(b"cookie").flat_map(move |line| entries(line, b';', work));
        pairs.filter_map(|pair| name_and_value(pair, b'=')).map(move |(name, value)| {
            let value = trim(value, work);
            (trim(name, work), value.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(value))
        })
    }

    /// The user name of Basic authentication, decoded into `buffer`.
    pub(crate) fn auth_user<'b>(&self, buffer: &'b mut [u8]) -> Option<&'b [u8]> {
        let (scheme, encoded) = self.header(b"authorization").next()?.split_at_checked(6)?;
        if !scheme.eq_ignore_ascii_case(b"basic ") {
            return None;
        }
        // Only the start is decoded, so that a long password cannot hide the name.
        let encoded = trim(encoded, self.work);
        let encoded = &encoded[..encoded.len().min(buffer.len() / 3 * 4)];
        self.work.record(encoded.len());
        let length = BASE64.decode_slice(encoded, buffer).ok()?;
        buffer[..length].split(|&byte| byte == b':').next()
    }
}

#[cfg(test)]
mod tests {
    use std::net::IpAddr;

    use ratewall_base::Address;
    use ratewall_shared::policy::ClientPolicy;

    use super::*;

    fn request<'a>(target: &'a str, host: &'a str, headers: &'a str) -> ParsedRequest<'a> {
        let (target, host, headers) = (target.as_bytes(), host.as_bytes(), headers.as_bytes());
        ParsedRequest { method: b"GET", target, version: b"HTTP/1.1", host, headers: RequestHeaders::Lines(headers) }
    }

    fn field(request: ParsedRequest<'_>, field: Field) -> String {
        String::from_utf8(View::new(&request, &mut Vec::new(), &Work::new()).value(&field).to_vec()).unwrap()
    }

    #[test]
    fn targets_resolve_as_a_server_reads_them() {
        for (target, url) in [
            ("/login", "/login"),
            ("//login", "/login"),
            ("/%6Cogin?x=%31%2f", "/login?x=1%2F"),
            ("/a/../login", "/login"),
            ("/a%2f%2e%2E/./login#x", "/login"),
            ("/../../login/.", "/login/"),
            ("/a/b/..", "/a/"),
            ("/.well-known/..x/", "/.well-known/..x/"),
            ("/100%/%zz/%2541", "/100%/%zz/%41"),
            ("HTTP://example.com:80/login?u=http://b//c", "/login?u=http://b//c"),
            ("http://example.com?x", "/?x"),
            ("http://example.com", "/"),
            ("*", "*"),
        ] {
            assert_eq!(field(request(target, "", ""), Field::Url), url, "{target}");
        }
    }

    #[test]
    fn a_path_with_parameters_has_two_readings() {
        for (target, without, with, is_ambiguous) in [
            ("/login;jsessionid=1?a;b=%31", "/login?a;b=1", "/login;jsessionid=1?a;b=1", false),
            ("/a;x;y=1/b;z/", "/a/b/", "/a;x;y=1/b;z/", false),
            ("/a/..;/..;x/login", "/login", "/a/..;/..;x/login", false),
            ("/;/a/%2e;/b/..;", "/a/", "/;/a/.;/b/..;", false),
            ("/a;u=b%2Fc/d", "/a/d", "/a;u=b/c/d", false),
            ("/a;%2F.%2e%2Fb", "/a", "/b", true),
            ("/a%3Bb?c;d", "/a;b?c;d", "/a;b?c;d", false),
        ] {
            let (request, mut scratch, work) = (request(target, "", ""), Vec::new(), Work::new());
            let view = View::new(&request, &mut scratch, &work);
            let urls = [view.value(&Field::Url), view.with_parameters().value(&Field::Url)];
            assert_eq!(
                (urls, view.has_ambiguous_path()),
                ([without, with].map(str::as_bytes), is_ambiguous),
                "{target}"
            );
        }
    }

    #[test]
    fn hosts_lose_port_and_final_dot() {
        for (target, host, expected) in [
            ("/", "example.com.:8080", "example.com"),
            ("/", "[2001:db8::1]:80", "[2001:db8::1]"),
            ("http://user:pw@real.example/", "decoy.example", "real.example"),
        ] {
            assert_eq!(field(request(target, host, ""), Field::Host), expected);
        }
    }

    #[test]
    fn cookies_headers_and_users_are_found() {
        let headers = "X-Keys: no\r\nx-KEY:  k \r\nCookie: sid2=b; sid=\"a\"\r\nAuthorization: basic YW5uOnB3\r\n";
        let request = request("/", "", headers);
        assert_eq!(field(request, Field::Header("x-key".into())), "k");
        assert_eq!(field(request, Field::Cookie("sid".into())), "a");
        assert_eq!(field(request, Field::Cookie("none".into())), "");
        assert_eq!(View::new(&request, &mut Vec::new(), &Work::new()).auth_user(&mut [0; 96]), Some(&b"ann"[..]));
    }

    #[test]
    fn a_header_map_reads_as_its_lines_do() {
        let text = "x-key: k \nx-key:l\ncookie:a=1; b=2\nx-forwarded-for:::1\nx-forwarded-for:::2, ::3\n";
        let pairs = text.lines().filter_map(|line| line.split_once(':'));
        let map: HeaderMap = pairs.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
        let [of_lines, of_map] = [RequestHeaders::Lines(text.as_bytes()), RequestHeaders::Map(&map)].map(|headers| {
            let request = ParsedRequest { headers, ..request("/", "", "") };
            let values = [Field::Header("X-Key".into()), Field::Cookie("b".into())].map(|name| field(request, name));
            let all = format!("{:?}", View::new(&request, &mut Vec::new(), &Work::new()).headers().collect::<Vec<_>>());
            (
                values,
                all,
                request.forwarded_client(&ClientPolicy::default().address_from, |address| address == Address(3)),
            )
        });
        assert_eq!(of_map, of_lines);
        assert_eq!((of_map.0, of_map.2), (["k", "2"].map(String::from), Some(Address(2))));
    }

    #[test]
    fn a_chain_of_trusted_proxies_is_followed_for_64_hops() {
        let client = Address::from(IpAddr::from([192, 0, 2, 1]));
        for (proxies, found, looked_up) in [(63, Some(client), 64), (20_000, None, 64)] {
            let headers = format!("X-Forwarded-For: 192.0.2.1{}\r\n", ",::1".repeat(proxies));
            let count = std::cell::Cell::new(0);
            let is_trusted = |address| {
                count.set(count.get() + 1);
                address != client
            };
            assert_eq!(
                (
                    request("/", "", &headers).forwarded_client(&ClientPolicy::default().address_from, is_trusted),
                    count.get()
                ),
                (found, looked_up)
            );
        }
    }
}
