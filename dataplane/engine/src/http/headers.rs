//! Finds the four headers that decide framing and host, and passes over the rest.

use super::lines::Lines;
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

/// Whether `text` surely starts with a line that is neither empty, nor folded, nor a header that matters.
#[inline(always)]
fn is_dull(text: &[u8]) -> bool {
    let after_name = text.first().and_then(|&first| text.get(usize::from(NAME_LENGTHS[usize::from(first)])));
    after_name.is_some_and(|&next| next != b':' && next > b' ')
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
            let line = lines.next()?;
            let matters = match line.first().map(|first| first | 0x20) {
                None => return Some(headers),
                Some(first @ (b'c' | b't' | b'h' | b'u')) => headers.add(first, line),
                // A folded line is joined to the last by some, and stands alone for others.
                Some(_) if is_blank(&line[0]) => {
                    if last_mattered || line.trim_ascii().is_empty() || Self::matters(line.trim_ascii()) {
                        headers.flaw = Some(Flaw::MalformedHead);
                    }
                    false
                }
                Some(_) => false,
            };
            mattered_until = if matters { lines.at } else { 0 };
        }
    }

    #[cold]
    #[inline(never)]
    fn matters(line: &'a [u8]) -> bool {
        Self::default().add(line[0] | 0x20, line)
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
            for length in value.split(|&byte| byte == b',').map(|digits| decimal(digits.trim_ascii())) {
                if length.is_none() || self.length.is_some_and(|other| Some(other) != length) {
                    self.flaw = Some(Flaw::ConflictingLength);
                }
                self.length = length;
            }
        } else if first == b't'
            && let Some(value) = self.value(line, b"transfer-encoding")
        {
            let last = value.rsplit(|&byte| byte == b',').next().unwrap_or_default();
            if self.chunked.replace(last.trim_ascii().eq_ignore_ascii_case(b"chunked")) == Some(true) {
                self.flaw = Some(Flaw::ConflictingLength);
            }
        } else {
            self.upgrade |= first == b'u' && self.value(line, b"upgrade").is_some();
            return false;
        }
        true
    }

    #[inline(always)]
    pub(super) fn value<const N: usize>(&mut self, line: &'a [u8], name: &[u8; N]) -> Option<&'a [u8]> {
        let (start, rest) = line.split_first_chunk::<N>()?;
        if rest.first().is_none_or(|&next| next != b':' && next > b' ') || !is_named(start, name) {
            return None;
        }
        // RFC 9112 section 5.1: space before the colon has been read both ways.
        if rest[0] != b':' {
            self.flaw = Some(Flaw::MalformedHead);
            return None;
        }
        Some(rest[1..].trim_ascii())
    }
}

/// Ignores letter case, given a `name` of small letters and punctuation. With no early exit it is one compare.
#[inline(always)]
pub(super) fn is_named<const N: usize>(text: &[u8; N], name: &[u8; N]) -> bool {
    let case_bit = |letter: u8| if letter.is_ascii_lowercase() { 0x20 } else { 0 };
    (0..N).fold(0, |differs, at| differs | (text[at] | case_bit(name[at])) ^ name[at]) == 0
}

#[inline(always)]
pub(super) fn decimal(digits: &[u8]) -> Option<u64> {
    digits.first()?;
    digits
        .iter()
        .try_fold(0_u64, |number, &digit| number.checked_mul(10)?.checked_add(char::from(digit).to_digit(10)?.into()))
}
