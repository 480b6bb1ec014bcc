//! Finds the four headers that decide framing and host, and passes over the rest.

use super::lines::{LOOKAHEAD, Lines};
use crate::wire::vector::Vectors;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Flaw {
    ConflictingLength,
    MalformedHead,
    MalformedChunk,
}

/// By first letter, the length of the header name that matters; 0 where none does.
const NAME_LENGTHS: [u8; 256] = {
    let (mut lengths, mut names): (_, &[&[u8]]) =
        ([0; 256], &[b"host", b"content-length", b"transfer-encoding", b"upgrade"]);
    while let [name, rest @ ..] = names {
        lengths[name[0] as usize] = name.len() as u8;
        lengths[name[0].to_ascii_uppercase() as usize] = name.len() as u8;
        names = rest;
    }
    lengths
};

/// Whether the line at `start` is surely neither empty, nor folded, nor a header that matters.
#[inline(always)]
fn is_dull(text: &[u8], start: usize) -> bool {
    let name_len = |first: u8| usize::from(NAME_LENGTHS[usize::from(first)]) % LOOKAHEAD;
    let after_name = text.get(start).and_then(|&first| text.get(start + name_len(first)));
    after_name.is_some_and(|&next| !ends_name(next))
}

#[inline(always)]
fn ends_name(byte: u8) -> bool {
    // A table, since this is asked of every line.
    static ENDS: [bool; 256] = {
        let (mut ends, mut byte) = ([false; 256], 0);
        while byte < ends.len() {
            ends[byte] = byte <= b' ' as usize || byte == b':' as usize;
            byte += 1;
        }
        ends
    };
    ENDS[usize::from(byte)]
}

/// What lies after one space, if that is all there is to trim.
#[inline(always)]
pub(super) fn after_one_space(text: &[u8]) -> Option<&[u8]> {
    let [b' ', rest @ ..] = text else { return None };
    (*rest.first()? > b' ' && *rest.last()? > b' ').then_some(rest)
}

pub(super) fn is_blank(byte: &u8) -> bool {
    matches!(byte, b' ' | b'\t')
}

/// What the header lines say about framing.
#[derive(Default)]
pub(super) struct HeaderFields<'a> {
    pub(super) length: Option<u64>,
    /// Whether the last transfer coding is chunked, if there is one.
    pub(super) chunked: Option<bool>,
    pub(super) host: Option<&'a [u8]>,
    pub(super) upgrade: bool,
    pub(super) flaw: Option<Flaw>,
}

impl<'a> HeaderFields<'a> {
    /// Reads to the empty line, if there is one.
    #[inline(always)]
    pub(super) fn read(lines: &mut Lines<'a, impl Vectors>) -> Option<Self> {
        let mut headers = Self::default();
        // Where the last line that mattered ends.
        let mut mattered_until = 0;
        loop {
            lines.skip_while(is_dull)?;
            let last_mattered = lines.at == mattered_until;
            let line = if lines.skip_empty() { b"" } else { lines.next()? };
            if line.is_empty() {
                return Some(headers);
            }
            if headers.add_line(line, last_mattered) {
                mattered_until = lines.at;
            }
        }
    }

    /// Whether the line was one that matters. Out of line, so that the search for such lines keeps its registers.
    #[inline(never)]
    fn add_line(&mut self, line: &'a [u8], last_mattered: bool) -> bool {
        match line.first() {
            // A folded line is joined to the last by some, and stands alone for others.
            Some(first) if is_blank(first) => {
                self.add_folded(line, last_mattered);
                false
            }
            Some(first) => self.add(first | 0x20, line),
            None => false,
        }
    }

    #[cold]
    #[inline(never)]
    fn add_folded(&mut self, line: &'a [u8], last_mattered: bool) {
        let line = line.trim_ascii();
        if last_mattered || line.first().is_none_or(|first| Self::default().add(first | 0x20, line)) {
            self.flaw = Some(Flaw::MalformedHead);
        }
    }

    /// Whether the line, whose first letter is `first`, was one that matters.
    #[inline(always)]
    fn add(&mut self, first: u8, line: &'a [u8]) -> bool {
        if first == b'h'
            && let Some(value) = self.value(line, b"host")
        {
            if self.host.replace(value).is_some_and(|other| other != value) {
                self.flaw = Some(Flaw::MalformedHead);
            }
        } else if first == b'c'
            && let Some(value) = self.value(line, b"content-length")
        {
            match decimal(value) {
                length @ Some(_) if self.length.is_none() => self.length = length,
                _ => self.add_lengths(value),
            }
        } else if first == b't'
            && let Some(value) = self.value(line, b"transfer-encoding")
        {
            self.add_codings(value);
        } else {
            self.upgrade |= first == b'u' && self.value(line, b"upgrade").is_some();
            return false;
        }
        true
    }

    #[inline(never)]
    fn add_lengths(&mut self, list: &[u8]) {
        for length in list.split(|&byte| byte == b',').map(|digits| decimal(digits.trim_ascii())) {
            if length.is_none() || self.length.is_some_and(|other| Some(other) != length) {
                self.flaw = Some(Flaw::ConflictingLength);
            }
            self.length = length;
        }
    }

    #[inline(never)]
    fn add_codings(&mut self, list: &[u8]) {
        let last = list.rsplit(|&byte| byte == b',').next().unwrap_or_default();
        if self.chunked.replace(last.trim_ascii().eq_ignore_ascii_case(b"chunked")) == Some(true) {
            self.flaw = Some(Flaw::ConflictingLength);
        }
    }

    #[inline(always)]
    pub(super) fn value<const N: usize>(&mut self, line: &'a [u8], name: &[u8; N]) -> Option<&'a [u8]> {
        let (start, rest) = line.split_first_chunk::<N>()?;
        if rest.first().is_none_or(|&next| !ends_name(next)) || !is_named(start, name) {
            return None;
        }
        // RFC 9112 section 5.1: space before the colon has been read both ways.
        if rest[0] != b':' {
            self.flaw = Some(Flaw::MalformedHead);
            return None;
        }
        Some(after_one_space(&rest[1..]).unwrap_or_else(|| rest[1..].trim_ascii()))
    }
}

/// Ignores letter case, given a `name` of small letters and punctuation. It compares four bytes at a time.
#[inline(always)]
pub(super) fn is_named<const N: usize>(text: &[u8; N], name: &[u8; N]) -> bool {
    let word =
        |bytes: &[u8; N], at: usize| u32::from_ne_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]]);
    let (mut differs, mut next) = (0, 0);
    while next < N {
        let at = next.min(N - 4);
        // Only a letter has the bit above its case bit.
        let case_bits = (word(name, at) & 0x4040_4040) >> 1;
        differs |= (word(text, at) | case_bits) ^ word(name, at);
        next += 4;
    }
    differs == 0
}

#[inline(always)]
pub(super) fn decimal(digits: &[u8]) -> Option<u64> {
    let mut values = digits.iter().map(|&digit| char::from(digit).to_digit(10).map(u64::from));
    match digits.len() {
        0 => None,
        1..=19 => values.try_fold(0, |number, value| Some(number * 10 + value?)),
        _ => values.try_fold(0_u64, |number, value| number.checked_mul(10)?.checked_add(value?)),
    }
}
