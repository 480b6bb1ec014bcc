//! Request targets. Servers take bytes in them that the `http` crate does not, such as `"` in a query.

use bytes::Bytes;
use http::request::Parts;
use http::{StatusCode, Uri};

use crate::conn::Conn;

/// What a `Uri` can hold.
const MAX_TARGET: usize = u16::MAX as usize - 1;

/// The path and query as they came, for a request whose `Uri` has them escaped.
#[derive(Clone)]
struct Unescaped(Bytes);

/// Gives a request its target.
pub(super) fn set(head: &mut Parts, target: &Bytes) -> Result<(), StatusCode> {
    if target.len() > MAX_TARGET {
        return Err(StatusCode::URI_TOO_LONG);
    }
    head.uri = Uri::from_maybe_shared(target.clone()).or_else(|_| escape(head, target))?;
    Ok(())
}

#[cold]
fn escape(head: &mut Parts, target: &Bytes) -> Result<Uri, StatusCode> {
    // A fragment is dropped, as it is from any other target.
    let end = target.iter().position(|&byte| byte == b'#').unwrap_or(target.len());
    // In the absolute form, the path begins at the third slash.
    let mut slashes = (0..end).filter(|&at| target[at] == b'/');
    let start = slashes.nth(if target.starts_with(b"/") { 0 } else { 2 }).ok_or(StatusCode::BAD_REQUEST)?;
    let mut escaped = target[..start].to_vec();
    for &byte in &target[start..end] {
        match byte {
            b'"' | b'<' | b'>' | b'`' | 0x80.. => {
                let digit = |nibble: u8| b"0123456789ABCDEF"[usize::from(nibble)];
                escaped.extend([b'%', digit(byte >> 4), digit(byte & 15)]);
            }
            _ => escaped.push(byte),
        }
    }
    if escaped.len() > MAX_TARGET {
        return Err(StatusCode::URI_TOO_LONG);
    }
    let path_len = escaped.len() - start;
    let uri = Uri::try_from(escaped).ok();
    let uri = uri.filter(|uri| uri.path_and_query().is_some_and(|path| path.as_str().len() == path_len));
    head.extensions.insert(Unescaped(target.slice(start..end)));
    uri.ok_or(StatusCode::BAD_REQUEST)
}

/// The path and query, as the client sent them.
pub(super) fn get(head: &Parts) -> &[u8] {
    unescaped(head).unwrap_or_else(|| head.uri.path_and_query().map_or("/", |target| target.as_str()).as_bytes())
}

/// Has an HTTP/1 server get the target as it came. Call it just before hyper is given the request.
pub(super) fn restore(head: &Parts, server: &Conn) {
    if let Some((target, escaped)) = unescaped(head).zip(head.uri.path_and_query()) {
        let method = head.method.as_str().as_bytes();
        server.splice.replace(method.len() + 1 + escaped.as_str().len(), &[method, b" ", target].concat().into());
    }
}

fn unescaped(head: &Parts) -> Option<&[u8]> {
    head.extensions.get::<Unescaped>().map(|target| &target.0[..])
}
