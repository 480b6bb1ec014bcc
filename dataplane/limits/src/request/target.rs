//! Request targets, resolved as RFC 3986 section 6.2.2 and common servers do it.

use memchr::{memchr, memchr3, memrchr};
use wide::{CmpEq, i8x16};

use super::BYTES_A_UNIT;
use crate::work::Work;

/// The work for each byte of a target that is not in its plain form.
const REWRITE: usize = 4;

/// Splits the authority off an absolute-form target (RFC 9112 section 3.2.2).
#[inline(always)]
pub(crate) fn split_authority(target: &[u8]) -> (Option<&[u8]>, &[u8]) {
    if target.first() == Some(&b'/') { (None, target) } else { split_absolute(target) }
}

fn split_absolute(target: &[u8]) -> (Option<&[u8]>, &[u8]) {
    let Some(rest) = memchr(b':', target).and_then(|colon| target[colon..].strip_prefix(b"://")) else {
        return (None, target);
    };
    let (authority, origin_form) = rest.split_at(memchr3(b'/', b'?', b'#', rest).unwrap_or(rest.len()));
    (Some(authority), origin_form)
}

/// A resolved path and query.
#[derive(Clone, Copy)]
pub(super) struct Url<'a> {
    pub(super) text: &'a [u8],
    pub(super) path_len: usize,
}

/// A target with path parameters, as it reads to a server that takes `;` for text.
#[derive(Clone, Copy)]
pub(super) struct WithParameters<'a> {
    pub(super) url: Url<'a>,
    /// A parameter holds an escaped `/..`, with which a client can choose the two readings apart from each other.
    pub(super) is_ambiguous: bool,
}

/// The target without path parameters, which is how servlet containers read it, and with them if it has any.
#[inline(always)]
pub(super) fn resolve<'a>(
    target: &'a [u8],
    scratch: &'a mut Vec<u8>,
    work: &Work,
) -> (Url<'a>, Option<WithParameters<'a>>) {
    let Some(path_len) = plain_path_len(target) else { return rewrite(target, scratch, work) };
    work.record(target.len() / BYTES_A_UNIT);
    (Url { text: target, path_len }, None)
}

/// The length of the path, if nothing in the target needs resolving.
#[inline(always)]
fn plain_path_len(target: &[u8]) -> Option<usize> {
    if target.first() != Some(&b'/') {
        return (target == b"*").then_some(1);
    }
    let (mut path_len, mut after_slash, mut at) = (target.len(), 0, 0);
    while at < target.len() {
        let (block, seen) = block_at(target, at);
        let is = |byte: u8| block.cmp_eq(i8x16::splat(byte as i8));
        let bits = |bytes: i8x16| bytes.move_mask() as u32 >> seen;
        if (is(b'%') | is(b'#') | is(b';')).any() {
            return None;
        }
        if at < path_len {
            let (slashes, marks) = (bits(is(b'/')), bits(is(b'?')));
            let in_path = marks.wrapping_sub(1) & !marks;
            if (slashes << 1 | after_slash) & (slashes | bits(is(b'.'))) & in_path != 0 {
                return None;
            }
            if marks != 0 {
                path_len = at + marks.trailing_zeros() as usize;
            }
            after_slash = slashes >> 15;
        }
        at += 16;
    }
    Some(path_len)
}

/// Sixteen bytes that hold those from `at` on, and how many of them come before `at`.
#[inline(always)]
fn block_at(text: &[u8], at: usize) -> (i8x16, usize) {
    let start = at.min(text.len().saturating_sub(16));
    let block = text[start..].first_chunk().copied().unwrap_or_else(|| {
        let mut padded = [0; 16];
        padded[..text.len()].copy_from_slice(text);
        padded
    });
    (bytemuck::cast::<[u8; 16], _>(block), at - start)
}

/// The path, and the query with its `?`.
pub(super) fn split_query(target: &[u8]) -> (&[u8], &[u8]) {
    let target = &target[..memchr(b'#', target).unwrap_or(target.len())];
    target.split_at(memchr(b'?', target).unwrap_or(target.len()))
}

#[inline(never)]
fn rewrite<'a>(target: &[u8], out: &'a mut Vec<u8>, work: &Work) -> (Url<'a>, Option<WithParameters<'a>>) {
    work.record(REWRITE * target.len());
    let (path, query) = split_query(target);
    out.clear();
    let path_len = push_path(decoded(path).map(|(byte, _)| byte), out);
    push_query(query, out);
    if memchr(b';', path).is_none() {
        return (Url { text: out, path_len }, None);
    }
    work.record(REWRITE * path.len());
    // A parameter is cut out before anything is decoded, so an escape neither starts nor ends one.
    let (end, mut is_parameter, mut latest, mut is_ambiguous) = (out.len(), false, [0; 3], false);
    let bare = decoded(path).filter_map(|(byte, escaped)| {
        if !escaped && matches!(byte, b';' | b'/') {
            is_parameter = byte == b';';
        }
        latest = if is_parameter { [latest[1], latest[2], byte] } else { [0; 3] };
        is_ambiguous |= latest == *b"/..";
        (!is_parameter).then_some(byte)
    });
    let bare_len = push_path(bare, out);
    out.extend_from_within(path_len..end);
    let (text, bare) = out.split_at(end);
    (Url { text: bare, path_len: bare_len }, Some(WithParameters { url: Url { text, path_len }, is_ambiguous }))
}

/// Returns the length of what it adds.
fn push_path(path: impl Iterator<Item = u8>, out: &mut Vec<u8>) -> usize {
    let start = out.len();
    out.push(b'/');
    for byte in path {
        if byte == b'/' {
            drop_dot_segment(out, start);
        }
        if byte != b'/' || out.last() != Some(&b'/') {
            out.push(byte);
        }
    }
    drop_dot_segment(out, start);
    out.len() - start
}

fn push_query(query: &[u8], url: &mut Vec<u8>) {
    // In a query an escape can differ in meaning from its character, so only unreserved ones go.
    for (byte, escaped) in decoded(query) {
        if escaped && !byte.is_ascii_alphanumeric() && !b"-._~".contains(&byte) {
            let hex = |digit: u8| b"0123456789ABCDEF"[usize::from(digit)];
            url.extend([b'%', hex(byte >> 4), hex(byte & 15)]);
        } else {
            url.push(byte);
        }
    }
}

/// The path is what `out` holds from `start` on.
fn drop_dot_segment(out: &mut Vec<u8>, start: usize) {
    if out[start..].ends_with(b"/.") {
        out.pop();
    } else if let Some(parent) = out[start..].strip_suffix(b"/..") {
        out.truncate(start + memrchr(b'/', parent).unwrap_or(0) + 1);
    }
}

/// Each byte, and whether it was written as an escape.
pub(super) fn decoded(mut text: &[u8]) -> impl Iterator<Item = (u8, bool)> {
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

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(Config {
            cases: 4_000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default()
        })]

        #[test]
        fn a_target_is_plain_unless_it_has_an_escape_or_an_odd_segment(target in "/(a{0,18}(/|/|\\?|/\\.|//|[.%#;])){0,4}a?") {
            let path = target.split('?').next().unwrap();
            let is_plain = !(target.contains(['%', '#', ';']) || path.contains("//") || path.contains("/."));
            prop_assert_eq!(plain_path_len(target.as_bytes()), is_plain.then_some(path.len()));
        }
    }
}
