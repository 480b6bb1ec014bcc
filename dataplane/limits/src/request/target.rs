//! Request targets, resolved as RFC 3986 section 6.2.2 and common servers do it.

use memchr::{memchr, memchr3, memrchr};

/// Splits the authority off an absolute-form target (RFC 9112 section 3.2.2).
#[inline]
pub(crate) fn split_authority(target: &[u8]) -> (Option<&[u8]>, &[u8]) {
    if target.first() == Some(&b'/') {
        return (None, target);
    }
    let Some(rest) = memchr(b':', target).and_then(|colon| target[colon..].strip_prefix(b"://")) else {
        return (None, target);
    };
    let (authority, origin_form) = rest.split_at(memchr3(b'/', b'?', b'#', rest).unwrap_or(rest.len()));
    (Some(authority), origin_form)
}

/// The resolved path and query, and the length of the path in that.
#[inline]
pub(super) fn resolve<'a>(target: &'a [u8], scratch: &'a mut Vec<u8>) -> (&'a [u8], usize) {
    match plain_path_len(target) {
        Some(path_len) => (target, path_len),
        None => rewrite(target, scratch),
    }
}

/// The length of the path, if nothing in the target needs resolving.
#[inline]
fn plain_path_len(target: &[u8]) -> Option<usize> {
    if target.first() != Some(&b'/') {
        return (target == b"*").then_some(1);
    }
    let path_len = match memchr3(b'?', b'%', b'#', target) {
        None => target.len(),
        Some(at) if target[at] == b'?' && memchr::memchr2(b'%', b'#', &target[at..]).is_none() => at,
        Some(_) => return None,
    };
    // No early exit, so that this compiles to vector compares. `.` and `/` differ in one bit.
    let pairs = target[..path_len].iter().zip(&target[1..path_len]);
    let odd = pairs.fold(false, |odd, (&first, &second)| odd | (first == b'/') & (second | 1 == b'/'));
    (!odd).then_some(path_len)
}

fn rewrite<'a>(target: &[u8], url: &'a mut Vec<u8>) -> (&'a [u8], usize) {
    let target = &target[..memchr(b'#', target).unwrap_or(target.len())];
    let (path, query) = target.split_at(memchr(b'?', target).unwrap_or(target.len()));
    url.clear();
    url.push(b'/');
    for (byte, _) in decoded(path) {
        if byte == b'/' {
            drop_dot_segment(url);
        }
        if byte != b'/' || url.last() != Some(&b'/') {
            url.push(byte);
        }
    }
    drop_dot_segment(url);
    let path_len = url.len();
    // In a query an escape can differ in meaning from its character, so only unreserved ones go.
    for (byte, escaped) in decoded(query) {
        if escaped && !byte.is_ascii_alphanumeric() && !b"-._~".contains(&byte) {
            let hex = |digit: u8| b"0123456789ABCDEF"[usize::from(digit)];
            url.extend([b'%', hex(byte >> 4), hex(byte & 15)]);
        } else {
            url.push(byte);
        }
    }
    (url, path_len)
}

fn drop_dot_segment(path: &mut Vec<u8>) {
    if path.ends_with(b"/.") {
        path.pop();
    } else if let Some(parent) = path.strip_suffix(b"/..") {
        path.truncate(memrchr(b'/', parent).unwrap_or(0) + 1);
    }
}

/// Each byte, and whether it was written as an escape.
fn decoded(mut text: &[u8]) -> impl Iterator<Item = (u8, bool)> {
    std::iter::from_fn(move || {
        let digit = |byte: u8| char::from(byte).to_digit(16);
        if let [b'%', high, low, rest @ ..] = text
            && let (Some(high), Some(low)) = (digit(*high), digit(*low))
        {
            text = rest;
            return Some(((high << 4 | low) as u8, true));
        }
        text.split_off_first().map(|&byte| (byte, false))
    })
}
