//! Splits a head into lines that end in CRLF or LF, 64 bytes at a time.

use crate::wire::vector::Vectors;

pub(super) struct Lines<'a, V> {
    vectors: V,
    text: &'a [u8],
    /// Where the next line starts.
    pub(super) at: usize,
    /// After the last block that was scanned, and the line feeds in it that are still to come.
    scanned: usize,
    feeds: u64,
    ended_in_cr: bool,
    /// After the first CR that no LF follows.
    lone_cr: usize,
}

impl<'a, V: Vectors> Lines<'a, V> {
    #[inline(always)]
    pub(super) fn new(text: &'a [u8], vectors: V) -> Self {
        Self { vectors, text, at: 0, scanned: 0, feeds: 0, ended_in_cr: false, lone_cr: usize::MAX }
    }

    #[inline(always)]
    pub(super) fn next(&mut self) -> Option<&'a [u8]> {
        let line = self.text.get(self.at..self.advance()?)?;
        Some(if let [line @ .., b'\r'] = line { line } else { line })
    }

    /// Passes over lines for as long as `is_dull` holds of the text from their start.
    #[inline(always)]
    pub(super) fn skip_while(&mut self, is_dull: impl Fn(&[u8]) -> bool) -> Option<()> {
        while is_dull(self.text.get(self.at..)?) {
            self.advance()?;
        }
        Some(())
    }

    /// Moves past the next line feed, and says where that is.
    #[inline(always)]
    fn advance(&mut self) -> Option<usize> {
        while self.feeds == 0 {
            self.scan_block()?;
        }
        let end = self.scanned - 64 + self.feeds.trailing_zeros() as usize;
        (self.feeds, self.at) = (self.feeds & (self.feeds - 1), end + 1);
        Some(end)
    }

    /// Some servers end a line at a lone CR, and some do not.
    #[inline(always)]
    pub(super) fn saw_lone_cr(&self) -> bool {
        self.lone_cr < self.at
    }

    #[inline(always)]
    fn scan_block(&mut self) -> Option<()> {
        let rest = self.text.get(self.scanned..).filter(|rest| !rest.is_empty())?;
        let mut padded;
        let (block, seen) = match (rest.first_chunk(), self.text.last_chunk()) {
            (Some(block), _) => (block, 0),
            (None, Some(last)) => (last, 64 - rest.len()),
            (None, None) => {
                padded = [0; 64];
                padded[..rest.len()].copy_from_slice(rest);
                (&padded, 0)
            }
        };
        let returns = self.vectors.find(block, b'\r') >> seen;
        self.feeds = self.vectors.find(block, b'\n') >> seen;
        let lone = (returns << 1 | u64::from(self.ended_in_cr)) & !self.feeds;
        if lone != 0 {
            self.lone_cr = self.lone_cr.min(self.scanned + lone.trailing_zeros() as usize);
        }
        (self.scanned, self.ended_in_cr) = (self.scanned + 64, returns >> 63 == 1);
        Some(())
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
            std::iter::from_fn(|| Some((lines.next()?, lines.saw_lone_cr()))).collect()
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
            prop_assert_eq!(with_widest(Split(text.as_bytes())), lines.collect::<Vec<_>>());
        }
    }
}
