//! The patterns on one field: a search for their literals, and the groups of branches that each literal calls for.

use std::collections::BTreeMap;

use aho_corasick::{AhoCorasick, AhoCorasickKind, BuildError};

use super::dfa::{Branch, Group};
use super::literals::{self, Filter};
use crate::work::{Overrun, Work};

/// The work for a text, for each literal found in it, and for each group that this calls for.
const TEXT: usize = 30;
const HIT: usize = 20;
const GROUP: usize = 3;
/// The work for a byte, by the kind of search.
const FAST_STEP: usize = 3;
const SMALL_STEP: usize = 10;
/// The fast kind takes up to a kilobyte for each byte of its literals.
const MAX_FAST_BYTES: usize = 32 << 10;

pub(super) struct FieldPatterns {
    search: AhoCorasick,
    step: usize,
    /// No literal is needed beyond this many bytes, as is so where all patterns start with `^` and fixed text.
    reach: usize,
    /// By literal.
    groups: Vec<Vec<u32>>,
    /// The group of the branches that need no literal.
    unfiltered: Option<u32>,
}

impl FieldPatterns {
    /// Branches that need the same literals become one of `groups`.
    pub(super) fn new(branches: &[(Branch, Vec<Filter>)], groups: &mut Vec<Group>) -> Result<Self, BuildError> {
        let filters = literals::choose(branches.iter().map(|(_, filters)| &filters[..]));
        let mut by_filter: BTreeMap<_, Vec<&Branch>> = BTreeMap::new();
        for ((branch, _), filter) in branches.iter().zip(&filters) {
            by_filter.entry(filter.map(|filter| &filter.literals)).or_default().push(branch);
        }
        let (mut by_literal, mut unfiltered) = (BTreeMap::<&[u8], Vec<u32>>::new(), None);
        for (literals, branches) in by_filter {
            let id = groups.len() as u32;
            groups.push(Group::new(id, &branches));
            match literals {
                Some(literals) => literals.iter().for_each(|literal| by_literal.entry(literal).or_default().push(id)),
                None => unfiltered = Some(id),
            }
        }
        // A literal only adds what it does not share with the one before it.
        let shared = |(a, b): (&&[u8], &&[u8])| a.iter().zip(*b).take_while(|(a, b)| a == b).count();
        let bytes = by_literal.keys().map(|literal| literal.len()).sum::<usize>()
            - by_literal.keys().zip(by_literal.keys().skip(1)).map(shared).sum::<usize>();
        let (kind, step) = match bytes {
            ..=MAX_FAST_BYTES => (AhoCorasickKind::DFA, FAST_STEP),
            _ => (AhoCorasickKind::ContiguousNFA, SMALL_STEP),
        };
        // The library's own shortcuts are slower than its automaton on text that is chosen to be.
        let mut search = AhoCorasick::builder();
        search.kind(Some(kind)).dense_depth(2).prefilter(false).ascii_case_insensitive(true);
        Ok(Self {
            search: search.build(by_literal.keys())?,
            step,
            reach: filters.iter().flatten().map(|filter| filter.reach).max().unwrap_or(0),
            groups: by_literal.into_values().collect(),
            unfiltered,
        })
    }

    pub(super) fn memory(&self) -> usize {
        self.search.memory_usage()
    }

    pub(super) fn may_match_empty(&self) -> bool {
        self.unfiltered.is_some()
    }

    /// Visits each group that may match `text`, some more than once.
    #[inline]
    pub(super) fn candidates(
        &self,
        text: &[u8],
        work: &Work,
        mut visit: impl FnMut(u32) -> Result<(), Overrun>,
    ) -> Result<(), Overrun> {
        let text = &text[..text.len().min(self.reach)];
        work.spend(TEXT + self.step * text.len())?;
        for hit in self.search.find_overlapping_iter(text) {
            let groups = &self.groups[hit.pattern()];
            work.spend(HIT + GROUP * groups.len())?;
            groups.iter().try_for_each(|&group| visit(group))?;
        }
        self.unfiltered.map_or(Ok(()), visit)
    }
}
