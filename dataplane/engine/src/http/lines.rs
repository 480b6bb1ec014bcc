//! Splits a head into lines that end in CRLF or LF, 64 bytes at a time.

use crate::wire::vector::Vectors;

/// How far into a line `skip_while` may look at no cost in bounds checks.
pub(super) const LOOKAHEAD: usize = 32;

pub(super) struct Lines<'a, V> {
    vectors: V,
    text: &'a [u8],
    /// Where the next line starts.
    pub(super) at: usize,
}

impl<'a, V: Vectors> Lines<'a, V> {
    #[inline(always)]
    pub(super) fn new(text: &'a [u8], vectors: V) -> Self {
        Self { vectors, text, at: 0 }
    }

    #[inline(always)]
    pub(super) fn next(&mut self) -> Option<&'a [u8]> {
        let mut block = self.at;
        let end = loop {
            match self.feeds(block)? {
                0 => block += 64,
                feeds => break block + feeds.trailing_zeros() as usize,
            }
        };
        let line = self.text.get(std::mem::replace(&mut self.at, end + 1)..end)?;
        Some(if let [line @ .., b'\r'] = line { line } else { line })
    }

    /// Passes over the next line if it is just a CRLF.
    #[inline(always)]
    pub(super) fn skip_empty(&mut self) -> bool {
        let is_empty = self.text.get(self.at..).is_some_and(|rest| rest.starts_with(b"\r\n"));
        self.at += if is_empty { 2 } else { 0 };
        is_empty
    }

    /// Passes over lines for as long as `is_dull` holds of some text and the line's start in it.
    #[inline(always)]
    pub(super) fn skip_while(&mut self, is_dull: impl Fn(&[u8], usize) -> bool) -> Option<()> {
        if !is_dull(self.text, self.at) {
            return Some(());
        }
        let mut rest = self.text.get(self.at..)?;
        let start = loop {
            let found = match rest.first_chunk::<{ 64 + LOOKAHEAD }>() {
                Some(ahead) => first_line_unless(&is_dull, ahead, self.vectors.find(ahead.first_chunk()?, b'\n')),
                None => first_line_unless(&is_dull, rest, self.feeds(self.text.len() - rest.len())?),
            };
            match found {
                Some(start) => break start,
                None => rest = rest.get(64..)?,
            }
        };
        self.at = self.text.len() - rest.len() + start;
        Some(())
    }

    /// Whether the lines so far hold a CR that no LF follows. Some servers end a line there, and some do not.
    #[inline(always)]
    pub(super) fn saw_lone_cr(&self) -> bool {
        let mut rest = &self.text[..self.at];
        let Some(last) = rest.last_chunk() else {
            return rest.windows(2).any(|pair| pair[0] == b'\r' && pair[1] != b'\n');
        };
        while let Some(block) = rest.first_chunk() {
            if self.has_lone_cr(block) {
                return true;
            }
            rest = &rest[64..];
        }
        self.has_lone_cr(last)
    }

    #[inline(always)]
    fn has_lone_cr(&self, block: &[u8; 65]) -> bool {
        let ([bytes @ .., _], [_, following @ ..]) = (block, block);
        self.vectors.has_unpaired(bytes, b'\r', following, b'\n')
    }

    /// One bit for each line feed in the 64 bytes from `start`. `None` at the end of the text.
    #[inline(always)]
    fn feeds(&self, start: usize) -> Option<u64> {
        let rest = self.text.get(start..)?;
        Some(match (rest.first_chunk(), self.text.last_chunk()) {
            (Some(block), _) => self.vectors.find(block, b'\n'),
            _ if rest.is_empty() => return None,
            (None, Some(last)) => self.vectors.find(last, b'\n') >> (64 - rest.len()),
            (None, None) => self.vectors.find(&padded(rest), b'\n'),
        })
    }
}

/// Of the lines of `text` that start after `feeds`, the start of the first that is not dull.
#[inline(always)]
fn first_line_unless(is_dull: &impl Fn(&[u8], usize) -> bool, text: &[u8], mut feeds: u64) -> Option<usize> {
    while feeds != 0 {
        let start = feeds.trailing_zeros() as usize + 1;
        if !is_dull(text, start) {
            return Some(start);
        }
        feeds &= feeds - 1;
    }
    None
}

#[cold]
#[inline(never)]
fn padded(text: &[u8]) -> [u8; 64] {
    let mut block = [0; 64];
    block[..text.len()].copy_from_slice(text);
    block
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;
    use crate::wire::vector::{Work, with_widest};

    struct Split<'a>(&'a [u8]);

    impl<'a> Work for Split<'a> {
        type Output = Vec<(&'a [u8], bool)>;

        fn run(self, vectors: impl Vectors) -> Self::Output {
            let mut lines = Lines::new(self.0, vectors);
            let next = || {
                lines.skip_while(|text, start| text.get(start + 2) == Some(&b'y') && text[start] == b'y')?;
                Some((if lines.skip_empty() { &b""[..] } else { lines.next()? }, lines.saw_lone_cr()))
            };
            std::iter::from_fn(next).collect()
        }
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn lines_are_those_of_a_plain_split(text in "((yyy|xxx)?(xxx{0,90})?(\r\n|\r\n|\r\n|\r\n|\r\n|\n|\r)){0,12}x?") {
            let mut saw_lone_cr = false;
            let lines = text.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n')).map(|line| {
                let line = line.strip_suffix('\r').unwrap_or(line);
                saw_lone_cr |= line.contains('\r');
                (line.as_bytes(), saw_lone_cr)
            });
            let lines = lines.filter(|(line, _)| !line.starts_with(b"y"));
            prop_assert_eq!(with_widest(Split(text.as_bytes())), lines.collect::<Vec<_>>());
        }
    }
}
