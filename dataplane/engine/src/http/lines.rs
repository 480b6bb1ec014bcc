//! Splits a head into lines that end in CRLF or LF, 64 bytes at a time.

use std::ops::Range;

use crate::wire::vector::Vectors;

pub(super) struct Lines<'a, V> {
    vectors: V,
    text: &'a [u8],
    /// Where the next line starts.
    pub(super) at: usize,
    /// Not 0 if the lines so far hold a CR that no LF follows.
    lone_returns: u64,
}

impl<'a, V: Vectors> Lines<'a, V> {
    #[inline(always)]
    pub(super) fn new(text: &'a [u8], vectors: V) -> Self {
        Self { vectors, text, at: 0, lone_returns: 0 }
    }

    #[inline(always)]
    pub(super) fn next(&mut self) -> Option<&'a [u8]> {
        self.until(|_, _| false, |_, _| true)
    }

    /// Reads up to a line that `is_last`, and returns it. That is given each line with the span that it takes in the
    /// text, but for those that `is_dull` passes over by the text and the line's start in it.
    #[inline(always)]
    pub(super) fn until(
        &mut self,
        is_dull: impl Fn(&[u8], usize) -> bool,
        mut is_last: impl FnMut(&'a [u8], Range<usize>) -> bool,
    ) -> Option<&'a [u8]> {
        let (text, mut start, mut block, mut ended_in_cr) = (self.text, self.at, self.at, 0);
        loop {
            let [mut feeds, returns] = self.feeds_and_returns(block)?;
            let lone = (returns << 1 | ended_in_cr) & !feeds;
            while feeds != 0 {
                let end = block + feeds.trailing_zeros() as usize;
                if !is_dull(text, start) {
                    let line = text.get(start..end)?;
                    let line = if let [line @ .., b'\r'] = line { line } else { line };
                    if is_last(line, start..end + 1) {
                        (self.at, self.lone_returns) = (end + 1, self.lone_returns | lone & (feeds ^ (feeds - 1)));
                        return Some(line);
                    }
                }
                (start, feeds) = (end + 1, feeds & (feeds - 1));
            }
            (block, ended_in_cr, self.lone_returns) = (block + 64, returns >> 63, self.lone_returns | lone);
        }
    }

    /// Some servers end a line at a lone CR, and some do not.
    #[inline(always)]
    pub(super) fn saw_lone_cr(&self) -> bool {
        self.lone_returns != 0
    }

    /// One bit for each of the 64 bytes from `start`.
    #[inline(always)]
    fn feeds_and_returns(&self, start: usize) -> Option<[u64; 2]> {
        let Self { vectors, text, .. } = *self;
        if let Some(block) = text.get(start..start + 64).and_then(<[u8]>::first_chunk) {
            return Some([vectors.find(block, b'\n'), vectors.find(block, b'\r')]);
        }
        let rest = text.get(start..).filter(|rest| !rest.is_empty())?;
        let mut padded;
        let (block, seen) = match text.last_chunk() {
            Some(last) => (last, 64 - rest.len()),
            None => {
                padded = [0; 64];
                padded[..rest.len()].copy_from_slice(rest);
                (&padded, 0)
            }
        };
        Some([vectors.find(block, b'\n') >> seen, vectors.find(block, b'\r') >> seen])
    }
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
            let next = |lines: &mut Lines<'a, _>| lines.until(|_, _| false, |line, _| line.len() % 3 == 0);
            std::iter::from_fn(|| Some((next(&mut lines)?, lines.saw_lone_cr()))).collect()
        }
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn lines_are_those_of_a_plain_split(text in "(x{0,40}(\r\n|\r\n|\r\n|\r\n|\r\n|\n|\r)){0,12}x?") {
            let mut saw_lone_cr = false;
            let lines = text.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n')).map(|line| {
                let line = line.strip_suffix('\r').unwrap_or(line);
                saw_lone_cr |= line.contains('\r');
                (line.as_bytes(), saw_lone_cr)
            });
            let lines = lines.filter(|(line, _)| line.len() % 3 == 0);
            prop_assert_eq!(with_widest(Split(text.as_bytes())), lines.collect::<Vec<_>>());
        }
    }
}
