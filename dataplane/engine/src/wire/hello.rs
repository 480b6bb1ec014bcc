//! Finds the server name in a TLS ClientHello (RFC 8446 sections 4.1.2 and 5.1, RFC 6066 section 3).
//!
//! rustls would allocate, and would object to hellos that other servers take.

use ratewall_limits::MAX_SERVER_NAME;

/// The most of a stream that a hello may take, with the headers of its records.
pub(crate) const MAX_HELLO: usize = 128 << 10;

const CHANGE_CIPHER_SPEC: u8 = 20;
const ALERT: u8 = 21;
const HANDSHAKE: u8 = 22;
const CLIENT_HELLO: u8 = 1;
const RECORD_HEADER: usize = 5;
const MESSAGE_HEADER: usize = 4;
const LONGEST_RECORD: usize = (1 << 14) + 2_048;
/// Servers skip some records that add nothing to the hello, so we do, and more of them.
const MOST_IDLE_RECORDS: usize = 64;

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Hello<'a> {
    /// The name is empty if there is none. `len` is how much of the stream the hello takes.
    Whole {
        name: &'a [u8],
        len: usize,
    },
    /// There is nothing new to learn until the stream is this long.
    Needs(usize),
    NotTls,
    Malformed,
}

pub(crate) fn may_start_tls(first: u8) -> bool {
    matches!(first, CHANGE_CIPHER_SPEC | ALERT | HANDSHAKE)
}

/// `stream` is what the client has sent, from its start. `message` is room to join the records in.
pub(crate) fn parse<'a>(stream: &[u8], message: &'a mut Vec<u8>) -> Hello<'a> {
    message.clear();
    let stream = &stream[..stream.len().min(MAX_HELLO)];
    let (mut at, mut idle_records) = (0, 0);
    loop {
        let foreign = if message.is_empty() { Hello::NotTls } else { Hello::Malformed };
        let (kind, len, rest) = match stream[at..] {
            [kind, ..] if !may_start_tls(kind) => return foreign,
            [_, major, ..] if major != 3 => return foreign,
            [kind, _, _, high, low, ref rest @ ..] => (kind, usize::from(u16::from_be_bytes([high, low])), rest),
            _ => break,
        };
        let body = &rest[..len.min(rest.len())];
        match (kind, len) {
            (HANDSHAKE, 1..=LONGEST_RECORD) => message.extend_from_slice(body),
            (HANDSHAKE, 0) | (CHANGE_CIPHER_SPEC, 1) | (ALERT, 2) => idle_records += 1,
            _ => return foreign,
        }
        at += RECORD_HEADER + body.len();
        if message.first().is_some_and(|&kind| kind != CLIENT_HELLO) {
            return Hello::NotTls;
        }
        if idle_records > MOST_IDLE_RECORDS {
            return Hello::Malformed;
        }
        if let Some(whole) = message_len(message).filter(|&whole| whole <= message.len()) {
            let len = at - (message.len() - whole);
            let name = server_name(&message[MESSAGE_HEADER..whole]);
            return name.map_or(Hello::Malformed, |name| Hello::Whole { name, len });
        }
    }
    match stream.len() + message_len(message).map_or(1, |whole| whole - message.len()) {
        needed @ ..=MAX_HELLO => Hello::Needs(needed),
        _ => Hello::Malformed,
    }
}

fn message_len(message: &[u8]) -> Option<usize> {
    Some(MESSAGE_HEADER + number(message.get(1..MESSAGE_HEADER)?))
}

fn number(bytes: &[u8]) -> usize {
    bytes.iter().fold(0, |number, &byte| number << 8 | usize::from(byte))
}

/// Takes a field that starts with its length, in `width` bytes.
fn field<'a>(bytes: &mut &'a [u8], width: usize) -> Option<&'a [u8]> {
    let len = number(bytes.split_off(..width)?);
    bytes.split_off(..len)
}

/// `None` if the hello is broken, or has two names that servers could choose between.
fn server_name(body: &[u8]) -> Option<&[u8]> {
    // The version and the random bytes; then the session, the cipher suites and the compression methods.
    let mut rest = body.get(2 + 32..)?;
    for width in [1, 2, 1] {
        field(&mut rest, width)?;
    }
    let mut extensions = if rest.is_empty() { rest } else { field(&mut rest, 2)? };
    let mut found = None;
    while !extensions.is_empty() {
        let (kind, mut data) = (number(extensions.split_off(..2)?), field(&mut extensions, 2)?);
        let mut names = if kind == 0 && !data.is_empty() { field(&mut data, 2)? } else { &[] };
        while let Some(&kind) = names.split_off_first() {
            let name = field(&mut names, 2)?;
            if kind == 0 && (name.len() > MAX_SERVER_NAME || found.replace(name).is_some()) {
                return None;
            }
        }
    }
    Some(found.unwrap_or_default())
}
