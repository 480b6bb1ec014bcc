//! Header compression (RFC 7541). Responses use only its static table, so sending keeps no state and takes little time.

use std::collections::VecDeque;

use bytes::Bytes;
use http::header::CONTENT_LENGTH;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use ratewall_limits::Request;

use super::huffman;
use crate::http::headers;

/// What a field counts for beside its name and value (section 4.1).
pub(super) const FIELD_OVERHEAD: usize = 32;
/// The default, which we do not change.
const MAX_TABLE_SIZE: usize = 4_096;

/// Appendix A. The first has index 1.
#[rustfmt::skip]
static STATIC_TABLE: [(&str, &str); 61] = [
    (":authority", ""), (":method", "GET"), (":method", "POST"), (":path", "/"), (":path", "/index.html"),
    (":scheme", "http"), (":scheme", "https"), (":status", "200"), (":status", "204"), (":status", "206"),
    (":status", "304"), (":status", "400"), (":status", "404"), (":status", "500"), ("accept-charset", ""),
    ("accept-encoding", "gzip, deflate"), ("accept-language", ""), ("accept-ranges", ""), ("accept", ""),
    ("access-control-allow-origin", ""), ("age", ""), ("allow", ""), ("authorization", ""), ("cache-control", ""),
    ("content-disposition", ""), ("content-encoding", ""), ("content-language", ""), ("content-length", ""),
    ("content-location", ""), ("content-range", ""), ("content-type", ""), ("cookie", ""), ("date", ""), ("etag", ""),
    ("expect", ""), ("expires", ""), ("from", ""), ("host", ""), ("if-match", ""), ("if-modified-since", ""),
    ("if-none-match", ""), ("if-range", ""), ("if-unmodified-since", ""), ("last-modified", ""), ("link", ""),
    ("location", ""), ("max-forwards", ""), ("proxy-authenticate", ""), ("proxy-authorization", ""), ("range", ""),
    ("referer", ""), ("refresh", ""), ("retry-after", ""), ("server", ""), ("set-cookie", ""),
    ("strict-transport-security", ""), ("transfer-encoding", ""), ("user-agent", ""), ("vary", ""), ("via", ""),
    ("www-authenticate", ""),
];
const STATUS_200: usize = 8;

/// It is checked as it arrives, so that using it again from the table costs nothing for its length.
pub(super) enum Field {
    Valid(HeaderName, HeaderValue),
    /// A pseudo-header, or one with a byte that it may not have.
    Other(Bytes, Bytes),
}

impl Field {
    fn new(name: Bytes, value: Bytes) -> Self {
        if !name.starts_with(b":")
            && let Ok(name) = HeaderName::from_lowercase(&name)
            // An HTTP/1 server would not see the spaces around it, so neither do the limits.
            && let Ok(value) = HeaderValue::from_maybe_shared(value.slice_ref(trim(&value)))
        {
            return Self::Valid(name, value);
        }
        Self::Other(name, value)
    }

    pub(super) fn parts(&self) -> (&[u8], &[u8]) {
        match self {
            Self::Valid(name, value) => (name.as_ref(), value.as_bytes()),
            Self::Other(name, value) => (name, value),
        }
    }
}

fn trim(mut value: &[u8]) -> &[u8] {
    while let [b' ' | b'\t', rest @ ..] | [rest @ .., b' ' | b'\t'] = value {
        value = rest;
    }
    value
}

pub(super) struct Decoder {
    /// With their sizes. The newest is first.
    table: VecDeque<(Field, usize)>,
    size: usize,
    max_size: usize,
}

impl Default for Decoder {
    fn default() -> Self {
        Self { table: VecDeque::new(), size: 0, max_size: MAX_TABLE_SIZE }
    }
}

impl Decoder {
    /// Gives `add` each field of a whole block. After `None`, the table is of no use.
    pub(super) fn decode(&mut self, mut block: &[u8], mut add: impl FnMut(&Field)) -> Option<()> {
        let (block, mut names_copied) = (&mut block, 0);
        while block.first().is_some_and(|first| first >> 5 == 1) {
            self.max_size = Some(read_integer(block, 5)?).filter(|&size| size <= MAX_TABLE_SIZE)?;
            self.evict();
        }
        while let Some(&first) = block.first() {
            let is_kept = match first {
                0x80.. => {
                    let index = read_integer(block, 7)?;
                    match STATIC_TABLE.get(index.checked_sub(1)?) {
                        Some(&(name, value)) => add(&Field::new(name.into(), value.into())),
                        None => add(self.entry(index)?),
                    }
                    continue;
                }
                0x40.. => true,
                // A change of size comes only at the start (section 4.2).
                0x20.. => return None,
                _ => false,
            };
            let name = match read_integer(block, if is_kept { 6 } else { 4 })? {
                0 => read_string(block)?,
                index => match STATIC_TABLE.get(index - 1) {
                    Some(&(name, _)) => name.into(),
                    None => Bytes::copy_from_slice(self.entry(index)?.parts().0),
                },
            };
            // Two bytes can have a name of kilobytes copied and checked.
            names_copied += name.len();
            (names_copied <= 4 * Request::MAX_HEAD).then_some(())?;
            let value = read_string(block)?;
            let size = name.len() + value.len() + FIELD_OVERHEAD;
            let field = Field::new(name, value);
            add(&field);
            if is_kept {
                self.size += size;
                self.table.push_front((field, size));
                self.evict();
            }
        }
        Some(())
    }

    /// For an index beyond the static table.
    fn entry(&self, index: usize) -> Option<&Field> {
        self.table.get(index - 1 - STATIC_TABLE.len()).map(|(field, _)| field)
    }

    fn evict(&mut self) {
        while self.size > self.max_size
            && let Some((_, size)) = self.table.pop_back()
        {
            self.size -= size;
        }
    }
}

/// Section 5.1. It begins in the low `bits` of a byte.
fn read_integer(block: &mut &[u8], bits: u32) -> Option<usize> {
    let full = (1 << bits) - 1;
    let mut value = usize::from(*block.split_off_first()?) & full;
    if value < full {
        return Some(value);
    }
    for shift in [0, 7, 14, 21] {
        let byte = *block.split_off_first()?;
        value += usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(value);
        }
    }
    None
}

/// A copy, so that the table keeps nothing else alive.
fn read_string(block: &mut &[u8]) -> Option<Bytes> {
    let is_coded = *block.first()? >= 0x80;
    let len = read_integer(block, 7)?;
    let bytes = block.split_off(..len)?;
    if is_coded { huffman::decode(bytes).map(Bytes::from) } else { Some(Bytes::copy_from_slice(bytes)) }
}

#[derive(Default)]
pub(super) struct Encoder {
    owes_table_size: bool,
}

impl Encoder {
    /// The client has set a limit for the table, and must be told that we keep to it (section 4.2).
    pub(super) fn on_table_size(&mut self) {
        self.owes_table_size = true;
    }

    /// It leaves out the fields that HTTP/2 does not allow.
    pub(super) fn encode(&mut self, status: Option<StatusCode>, fields: &HeaderMap, out: &mut Vec<u8>) {
        if std::mem::take(&mut self.owes_table_size) {
            write_integer(out, 0x20, 5, 0);
        }
        match status {
            None => {}
            Some(StatusCode::OK) => write_integer(out, 0x80, 7, STATUS_200),
            Some(status) => {
                write_integer(out, 0, 4, STATUS_200);
                write_string(out, status.as_str().as_bytes());
            }
        }
        for (name, value) in fields {
            if headers::is_http1_only(name) || (status == Some(StatusCode::NO_CONTENT) && name == CONTENT_LENGTH) {
                continue;
            }
            let name = name.as_str();
            let index = static_index(name);
            write_integer(out, 0, 4, index);
            if index == 0 {
                write_string(out, name.as_bytes());
            }
            write_string(out, value.as_bytes().trim_ascii());
        }
    }
}

/// For the names that responses often have, and else 0. A match is quicker than a search of the table.
fn static_index(name: &str) -> usize {
    match name {
        "accept-ranges" => 18,
        "access-control-allow-origin" => 20,
        "age" => 21,
        "cache-control" => 24,
        "content-encoding" => 26,
        "content-length" => 28,
        "content-range" => 30,
        "content-type" => 31,
        "date" => 33,
        "etag" => 34,
        "expires" => 36,
        "last-modified" => 44,
        "link" => 45,
        "location" => 46,
        "server" => 54,
        "set-cookie" => 55,
        "strict-transport-security" => 56,
        "vary" => 59,
        _ => 0,
    }
}

fn write_integer(out: &mut Vec<u8>, high_bits: u8, bits: u32, value: usize) {
    let full = (1 << bits) - 1;
    out.push(high_bits | value.min(full) as u8);
    if let Some(mut rest) = value.checked_sub(full) {
        while rest >= 0x80 {
            out.push(rest as u8 | 0x80);
            rest >>= 7;
        }
        out.push(rest as u8);
    }
}

fn write_string(out: &mut Vec<u8>, bytes: &[u8]) {
    write_integer(out, 0, 7, bytes.len());
    out.extend_from_slice(bytes);
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn decode(decoder: &mut Decoder, block: &[u8]) -> Option<String> {
        let mut text = String::new();
        decoder.decode(block, |field| {
            let (name, value) = field.parts();
            text += &format!("{}={} ", name.escape_ascii(), value.escape_ascii());
        })?;
        Some(text)
    }

    #[test]
    fn the_requests_of_appendix_c4_decode() {
        let blocks: [&[u8]; 3] = [
            b"\x82\x86\x84\x41\x8c\xf1\xe3\xc2\xe5\xf2\x3a\x6b\xa0\xab\x90\xf4\xff",
            b"\x82\x86\x84\xbe\x58\x86\xa8\xeb\x10\x64\x9c\xbf",
            b"\x82\x87\x85\xbf\x40\x88\x25\xa8\x49\xe9\x5b\xa9\x7d\x7f\x89\x25\xa8\x49\xe9\x5b\xb8\xe8\xb4\xbf",
        ];
        let expected = [
            (":method=GET :scheme=http :path=/ :authority=www.example.com ", 57),
            (":method=GET :scheme=http :path=/ :authority=www.example.com cache-control=no-cache ", 110),
            (":method=GET :scheme=https :path=/index.html :authority=www.example.com custom-key=custom-value ", 164),
        ];
        let mut decoder = Decoder::default();
        for (block, (text, size)) in blocks.into_iter().zip(expected) {
            assert_eq!((decode(&mut decoder, block).as_deref(), decoder.size), (Some(text), size));
        }
        // A table of 60 bytes keeps only the newest.
        assert_eq!(decode(&mut decoder, b"\x3f\x1d\xbe").as_deref(), Some("custom-key=custom-value "));
        assert_eq!(decode(&mut decoder, b"\xbf"), None);
    }

    #[test]
    fn each_static_name_is_decoded_as_it_was_encoded() {
        for (name, _) in STATIC_TABLE.iter().filter(|(name, _)| !name.starts_with(':') && *name != "transfer-encoding")
        {
            let (value, mut block) = ("v".repeat(300), Vec::new());
            let fields = HeaderMap::from_iter([(name.parse().expect("a name"), value.parse().expect("a value"))]);
            Encoder::default().encode(Some(StatusCode::GONE), &fields, &mut block);
            assert_eq!(decode(&mut Decoder::default(), &block), Some(format!(":status=410 {name}={value} ")));
        }
    }

    #[test]
    fn spaces_around_a_value_go_but_count_in_the_table() {
        let mut decoder = Decoder::default();
        assert_eq!((decode(&mut decoder, b"\x40\x01a\x05 b c\t").as_deref(), decoder.size), (Some("a=b c "), 38));
    }

    proptest! {
        #[test]
        fn no_block_panics_or_overfills_the_table(block in prop::collection::vec(any::<u8>(), 0..60)) {
            let mut decoder = Decoder::default();
            decode(&mut decoder, &block);
            prop_assert!(decoder.size <= MAX_TABLE_SIZE);
        }
    }
}
