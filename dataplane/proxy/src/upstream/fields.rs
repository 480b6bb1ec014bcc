//! Header and trailer lines, as HTTP/1 has them.

use http::{HeaderMap, HeaderName, HeaderValue};

/// Its name goes out in `Title-Case`, which some old peers need.
pub(crate) fn write_field(out: &mut Vec<u8>, name: &HeaderName, value: &HeaderValue) {
    let mut before = b'-';
    out.extend(name.as_str().bytes().map(|byte| match std::mem::replace(&mut before, byte) {
        b'-' => byte.to_ascii_uppercase(),
        _ => byte,
    }));
    out.extend_from_slice(b": ");
    out.extend_from_slice(value.as_bytes());
    out.extend_from_slice(b"\r\n");
}

/// With the empty line that ends them.
pub(crate) fn write_fields(out: &mut Vec<u8>, fields: &HeaderMap) {
    fields.iter().for_each(|(name, value)| write_field(out, name, value));
    out.extend_from_slice(b"\r\n");
}

pub(crate) fn write_last_chunk(out: &mut Vec<u8>, trailers: &HeaderMap) {
    out.extend_from_slice(b"0\r\n");
    write_fields(out, trailers);
}
