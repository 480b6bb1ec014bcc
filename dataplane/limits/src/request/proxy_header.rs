//! The header of the PROXY protocol, versions 1 and 2, with which a load balancer starts a connection.

use std::net::IpAddr;

use memchr::memchr;
use proxy_header::ParseConfig;

const TEXT_START: &[u8] = b"PROXY ";
const SIGNATURE: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";
/// After the signature: version and command, family, and the length of the rest.
const FIXED_LEN: usize = SIGNATURE.len() + 4;
const LOCAL: u8 = 0x20;
/// The protocol allows 64 KiB. A header that comes a byte at a time is copied for each, and real ones fit a segment.
const MAX_LEN: usize = 16 << 10;

/// Whose connection a PROXY header says it is.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProxySource {
    Client(IpAddr),
    /// The proxy's own, such as a health check.
    Local,
    /// A client with no IP address.
    Unknown,
}

/// What a stream starts with.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProxyHeader {
    Absent,
    /// More is needed. With its whole length, once that is known.
    Partial(Option<usize>),
    /// With its length.
    Whole(ProxySource, usize),
    /// Servers differ in what they make of it, and so in where their request starts.
    Malformed,
}

impl ProxyHeader {
    /// The longest of version 1. So many bytes tell the length of any.
    pub const TELLING_LEN: usize = 107;

    /// "PROXY" could be a method, but no target starts with a capital.
    #[inline]
    pub fn starts_as_text(stream: &[u8]) -> bool {
        stream.strip_prefix(TEXT_START).and_then(<[u8]>::first).is_some_and(u8::is_ascii_uppercase)
    }

    pub fn parse(stream: &[u8]) -> Self {
        if Self::starts_as_text(stream) {
            Self::parse_text(&stream[..stream.len().min(Self::TELLING_LEN)])
        } else if stream.starts_with(SIGNATURE) {
            Self::parse_binary(stream)
        } else if TEXT_START.starts_with(stream) || SIGNATURE.starts_with(stream) {
            Self::Partial(None)
        } else {
            Self::Absent
        }
    }

    fn parse_text(start: &[u8]) -> Self {
        match memchr(b'\n', start).map(|end| &start[..=end]) {
            None if start.len() < Self::TELLING_LEN => Self::Partial(None),
            // Anything may follow UNKNOWN, so the line could be a request's first as well.
            Some(line) if !line.contains(&b'/') => Self::decode(line),
            _ => Self::Malformed,
        }
    }

    fn parse_binary(stream: &[u8]) -> Self {
        let Some(&[.., command, _, high, low]) = stream.first_chunk::<FIXED_LEN>() else { return Self::Partial(None) };
        let len = FIXED_LEN + usize::from(u16::from_be_bytes([high, low]));
        match stream.get(..len) {
            _ if len > MAX_LEN => Self::Malformed,
            None => Self::Partial(Some(len)),
            // Its family and addresses are to be ignored.
            Some(_) if command == LOCAL => Self::Whole(ProxySource::Local, len),
            Some(header) => Self::decode(header),
        }
    }

    fn decode(header: &[u8]) -> Self {
        match proxy_header::ProxyHeader::parse(header, ParseConfig { include_tlvs: false, ..ParseConfig::default() }) {
            Ok((parsed, len)) if len == header.len() => {
                let client = parsed.proxied_address().map(|addresses| addresses.source.ip().to_canonical());
                Self::Whole(client.map_or(ProxySource::Unknown, ProxySource::Client), len)
            }
            _ => Self::Malformed,
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    fn binary(command: u8, family: u8, rest: &[u8]) -> Vec<u8> {
        [SIGNATURE, &[command, family], &(rest.len() as u16).to_be_bytes(), rest].concat()
    }

    fn sound_headers() -> [(Vec<u8>, ProxySource); 10] {
        let client = |text: &str| ProxySource::Client(text.parse().unwrap());
        let ipv4 = [192, 0, 2, 7, 192, 0, 2, 1, 0, 1, 0, 80];
        [
            (b"PROXY TCP4 192.0.2.7 192.0.2.1 1 80\r\n".into(), client("192.0.2.7")),
            (b"PROXY TCP6 2001:db8::7 ::1 65535 80\r\n".into(), client("2001:db8::7")),
            (b"PROXY TCP6 ::ffff:192.0.2.7 ::1 1 80\r\n".into(), client("192.0.2.7")),
            (b"PROXY UNKNOWN\r\n".into(), ProxySource::Unknown),
            (b"PROXY UNKNOWN ::1 ::1 1 2\r\n".into(), ProxySource::Unknown),
            (binary(0x21, 0x11, &[&ipv4[..], b"\x04\0\x04\r\n\r\n"].concat()), client("192.0.2.7")),
            (binary(0x21, 0x21, &[1; 36]), client("101:101:101:101:101:101:101:101")),
            (binary(0x21, 0x31, &[0; 216]), ProxySource::Unknown),
            (binary(0x20, 0, &[]), ProxySource::Local),
            (binary(0x20, 0x77, &ipv4), ProxySource::Local),
        ]
    }

    #[test]
    fn a_header_is_partial_until_its_last_byte() {
        for (header, source) in sound_headers() {
            let stream = [&header[..], b"GET / HTTP/1.1\r\n\r\n"].concat();
            for len in 0..stream.len() {
                let expected = match len < header.len() {
                    true => ProxyHeader::Partial((header[0] != b'P' && len >= FIXED_LEN).then_some(header.len())),
                    false => ProxyHeader::Whole(source, header.len()),
                };
                assert_eq!(ProxyHeader::parse(&stream[..len]), expected, "{len} of {}", header.escape_ascii());
            }
        }
    }

    #[test]
    fn other_starts_are_absent_and_broken_ones_are_malformed() {
        for start in ["POST", "PROXY / HTTP/1.1\r\n", "\r\n\r\nG", "\x16"] {
            assert_eq!(ProxyHeader::parse(start.as_bytes()), ProxyHeader::Absent, "{start}");
        }
        for start in [
            b"PROXY TCP4 192.0.2.7\r\n".into(),
            b"PROXY UNKNOWN\n".into(),
            b"PROXY UNKNOWN HTTP/1.1\r\n".into(),
            format!("PROXY UNKNOWN{:94}", "").into(),
            binary(0x21, 0x11, &[0; 11]),
            binary(0x31, 0, &[]),
            binary(0x21, 0, &[0; MAX_LEN])[..FIXED_LEN].to_vec(),
        ] {
            assert_eq!(ProxyHeader::parse(&start), ProxyHeader::Malformed, "{}", start.escape_ascii());
        }
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn no_damage_leads_past_the_end(which in 0..10_usize, at in 0..240_usize, byte: u8) {
            let mut header = sound_headers()[which].0.clone();
            let at = at % header.len();
            header[at] = byte;
            for len in 0..=header.len() {
                prop_assert!(!matches!(ProxyHeader::parse(&header[..len]), ProxyHeader::Whole(_, whole) if whole > len));
            }
        }
    }
}
