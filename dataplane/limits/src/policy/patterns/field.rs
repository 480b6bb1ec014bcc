//! The patterns on one field: a search for their literals, and the groups of branches that each literal calls for.

use std::collections::BTreeMap;

use aho_corasick::automaton::Automaton;
use aho_corasick::nfa::{contiguous, noncontiguous};
use aho_corasick::{Anchored, BuildError, dfa};

use super::dfa::{Branch, Group};
use super::literals::{self, Filter};
use crate::work::{Overrun, Work};

/// The work for a text, for each literal found in it, and for each group that this calls for.
const TEXT: usize = 30;
const HIT: usize = 20;
const GROUP: usize = 3;
/// The work for a byte. In a table too large for the processor's cache, text can be chosen to miss that at each one.
const SMALL_STEP: usize = 3;
const LARGE_STEP: usize = 14;
const MAX_SMALL: usize = 512 << 10;
/// The fast kind of search takes up to a kilobyte for each byte of its literals.
const MAX_FAST_BYTES: usize = 8 << 10;

enum Search {
    Fast(Box<dfa::DFA>),
    Compact(Box<contiguous::NFA>),
}

pub(super) struct FieldPatterns {
    search: Search,
    step: usize,
    /// No literal is needed beyond this many bytes, as is so where all patterns start with `^` and fixed text.
    reach: usize,
    /// The groups of each literal, and where each literal's start and end.
    groups: Vec<u32>,
    bounds: Vec<u32>,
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
        let shared = |(a, b): (&&[u8], &&[u8])| literals::shared_len(a, b);
        let bytes = by_literal.keys().map(|literal| literal.len()).sum::<usize>()
            - by_literal.keys().zip(by_literal.keys().skip(1)).map(shared).sum::<usize>();
        // The library's own shortcuts are slower than its automaton on text that is chosen to be.
        let mut trie = noncontiguous::Builder::new();
        let trie = trie.dense_depth(2).prefilter(false).ascii_case_insensitive(true).build(by_literal.keys())?;
        let search = match bytes {
            ..=MAX_FAST_BYTES => Search::Fast(dfa::Builder::new().build_from_noncontiguous(&trie)?.into()),
            _ => Search::Compact(contiguous::Builder::new().build_from_noncontiguous(&trie)?.into()),
        };
        let ends = by_literal.values().scan(0, |end, groups| {
            *end += groups.len() as u32;
            Some(*end)
        });
        Ok(Self {
            step: if matches!(&search, Search::Fast(dfa) if dfa.memory_usage() <= MAX_SMALL) {
                SMALL_STEP
            } else {
                LARGE_STEP
            },
            search,
            bounds: [0].into_iter().chain(ends).collect(),
            reach: filters.iter().flatten().map(|filter| filter.reach).max().unwrap_or(0),
            groups: by_literal.into_values().flatten().collect(),
            unfiltered,
        })
    }

    pub(super) fn memory(&self) -> usize {
        match &self.search {
            Search::Fast(search) => search.memory_usage(),
            Search::Compact(search) => search.memory_usage(),
        }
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
        match &self.search {
            Search::Fast(search) => self.find(&**search, text, work, &mut visit)?,
            Search::Compact(search) => self.find(&**search, text, work, &mut visit)?,
        }
        self.unfiltered.map_or(Ok(()), visit)
    }

    /// The library's iterator takes longer to set up than a short path takes to search.
    #[inline]
    fn find(
        &self,
        search: &impl Automaton,
        text: &[u8],
        work: &Work,
        visit: &mut impl FnMut(u32) -> Result<(), Overrun>,
    ) -> Result<(), Overrun> {
        // Both kinds are built for this start.
        let mut state = search.start_state(Anchored::No).map_err(|_| Overrun)?;
        for &byte in text {
            state = search.next_state(Anchored::No, state, byte);
            if !search.is_match(state) {
                continue;
            }
            for hit in 0..search.match_len(state) {
                let literal = search.match_pattern(state, hit).as_usize();
                let groups = &self.groups[self.bounds[literal] as usize..self.bounds[literal + 1] as usize];
                work.spend(HIT + GROUP * groups.len())?;
                groups.iter().try_for_each(|&group| visit(group))?;
            }
        }
        Ok(())
    }
}
