//! A lazy DFA for each group of branches, all in one cache of a fixed size.
//!
//! regex-automata has one too, but that allocates for each state, and cannot be stopped by the work it has done.

use std::hash::BuildHasher;

use hashbrown::{DefaultHashBuilder, HashTable};
use regex_automata::util::alphabet::ByteClasses;
use regex_automata::util::look::LookMatcher;

use super::PatternId;
use super::literals::shared_len;
use super::nfa::{Nfa, State};
use super::set::Set;
use crate::work::{Overrun, Work};

/// The work to start a run, and to follow a known transition.
const RUN: usize = 20;
const STEP: usize = 3;
/// The work to find a new transition: once, and for each state and edge of the NFA that it looks at.
const MISS: usize = 120;
const NFA_STATE: usize = 12;
const NFA_EDGE: usize = 3;
/// The work to keep one more word, whose page may be new.
const WORD: usize = 4;

const MAX_WORDS: usize = 2 << 20;
/// What a table of 2^17 buckets holds.
const MAX_STATES: usize = 7 << 14;

/// A transition is where the next state's row starts, with this bit if patterns match on the way; or one of the two below.
const MATCHED: u32 = 1 << 31;
const DEAD: u32 = u32::MAX - 1;
const UNKNOWN: u32 = u32::MAX;

/// A state's key starts with its length, its group, the byte that led to it, and the number of patterns that matched
/// just before that byte. Those patterns follow, and then its NFA states.
const LENGTH: usize = 0;
const LAST_BYTE: usize = 2;
const MATCHES: usize = 3;
const HEADER: usize = 4;
const NO_BYTE: u32 = u32::MAX;

/// Branches that are matched together, in one pass.
pub(super) struct Group {
    id: u32,
    /// The pattern that all of them belong to, if there is one. A match then ends the pass.
    only: Option<PatternId>,
    /// The columns of a row: one for each class of bytes that the branches treat alike, and one for the text's end.
    columns: usize,
    starts: Box<[u32]>,
    /// What all of them need the text to start with. It is compared in one go.
    prefix: Box<[u8]>,
    classes: [u8; 256],
}

pub(super) struct Branch {
    pub(super) pattern: PatternId,
    pub(super) start: u32,
    pub(super) prefix: Box<[u8]>,
    pub(super) classes: ByteClasses,
}

impl Group {
    pub(super) fn new(id: u32, branches: &[&Branch]) -> Self {
        let mut classes = [0; 256];
        for byte in 1..=u8::MAX {
            let differs = branches.iter().any(|branch| branch.classes.get(byte) != branch.classes.get(byte - 1));
            classes[usize::from(byte)] = classes[usize::from(byte - 1)] + u8::from(differs);
        }
        let first = branches.first().map(|branch| branch.pattern);
        let prefix = branches.iter().map(|branch| &*branch.prefix).reduce(|a, b| &a[..shared_len(a, b)]);
        Self {
            id,
            prefix: prefix.unwrap_or_default().into(),
            only: first.filter(|&first| branches.iter().all(|branch| branch.pattern == first)),
            columns: usize::from(classes[255]) + 2,
            starts: branches.iter().map(|branch| branch.start).collect(),
            classes,
        }
    }
}

pub(super) struct Cache {
    /// For each state: its key, where that starts, and its row of transitions.
    words: Vec<u32>,
    /// Where each key starts.
    index: HashTable<u32>,
    hasher: DefaultHashBuilder,
    /// By group: the row after its prefix.
    starts: Vec<u32>,
    /// Room to work out a state: its key, the NFA states seen before the byte, and those after it.
    key: Vec<u32>,
    before: Set,
    after: Set,
}

impl Cache {
    pub(super) fn new(nfa: &Nfa, groups: usize) -> Self {
        let (words, states) = if groups == 0 { (0, 0) } else { (MAX_WORDS, MAX_STATES) };
        Self {
            words: Vec::with_capacity(words),
            index: HashTable::with_capacity(states),
            hasher: DefaultHashBuilder::default(),
            starts: vec![UNKNOWN; groups],
            key: Vec::with_capacity(HEADER + 2 * nfa.states.len()),
            before: Set::new(nfa.states.len()),
            after: Set::new(nfa.states.len()),
        }
    }

    /// Adds the patterns of `group` that match `text` to `found`.
    #[inline(always)]
    pub(super) fn run(
        &mut self,
        nfa: &Nfa,
        group: &Group,
        text: &[u8],
        found: &mut Set,
        work: &Work,
    ) -> Result<(), Overrun> {
        work.spend(RUN)?;
        if group.only.is_some_and(|only| found.contains(only)) {
            return Ok(());
        }
        let Some(text) = text.strip_prefix(&*group.prefix) else { return Ok(()) };
        self.make_room(work);
        let mut row = match self.starts[group.id as usize] {
            UNKNOWN => self.start(nfa, group, work)?,
            row => row,
        };
        if row == DEAD {
            return Ok(());
        }
        let mut reported = UNKNOWN;
        for chunk in text.chunks(64) {
            work.spend(STEP * chunk.len())?;
            for &byte in chunk {
                let column = usize::from(group.classes[usize::from(byte)]);
                let mut next = self.words[row as usize + column];
                if next >= MATCHED {
                    if next == UNKNOWN {
                        next = self.learn(nfa, group, row, Some(byte), work)?;
                    }
                    if next == DEAD {
                        return Ok(());
                    }
                    if next >= MATCHED && std::mem::replace(&mut reported, next) != next {
                        if let Some(only) = group.only {
                            found.insert(only);
                            return Ok(());
                        }
                        self.report(next, found, work)?;
                    }
                    next &= !MATCHED;
                }
                row = next;
            }
        }
        let last = match self.words[row as usize + group.columns - 1] {
            UNKNOWN => self.learn(nfa, group, row, None, work)?,
            known => known,
        };
        if last == DEAD { Ok(()) } else { self.report(last, found, work) }
    }

    /// Makes sure of room for all that `work` can pay for. So the cache is never emptied under a request, and
    /// whatever other requests have left in it, none costs more than it does on an empty one.
    #[inline]
    fn make_room(&mut self, work: &Work) {
        if self.words.len() + work.left() / WORD > MAX_WORDS || self.index.len() + work.left() / MISS > MAX_STATES {
            self.words.clear();
            self.index.clear();
            self.starts.fill(UNKNOWN);
        }
    }

    #[inline]
    fn report(&self, transition: u32, found: &mut Set, work: &Work) -> Result<(), Overrun> {
        let key = key_of(&self.words, transition & !MATCHED);
        let patterns = &key[HEADER..][..key[MATCHES] as usize];
        work.spend(STEP * (2 + patterns.len()))?;
        patterns.iter().for_each(|&pattern| _ = found.insert(pattern));
        Ok(())
    }

    /// The state after the group's prefix.
    #[cold]
    fn start(&mut self, nfa: &Nfa, group: &Group, work: &Work) -> Result<u32, Overrun> {
        work.spend(MISS + NFA_EDGE * group.starts.len())?;
        self.key.clear();
        self.key.extend([0, group.id, NO_BYTE, 0]);
        self.key.extend(&group.starts);
        let mut row = self.keep(group, work)?;
        for &byte in &group.prefix {
            row = self.learn(nfa, group, row, Some(byte), work)?;
            if row == DEAD {
                break;
            }
        }
        self.starts[group.id as usize] = row;
        Ok(row)
    }

    /// Works out the transition from `row` on `byte`, or at the text's end.
    #[cold]
    fn learn(&mut self, nfa: &Nfa, group: &Group, row: u32, byte: Option<u8>, work: &Work) -> Result<u32, Overrun> {
        let Self { words, key, before, after, .. } = self;
        let from = key_of(words, row);
        work.spend(MISS + NFA_EDGE * from.len())?;
        // Assertions such as `\b` only look at the byte on either side.
        let last_byte = u8::try_from(from[LAST_BYTE]).ok();
        let around = [last_byte.unwrap_or(0), byte.unwrap_or(0)];
        let around = &around[usize::from(last_byte.is_none())..1 + usize::from(byte.is_some())];
        let holds = |look| LookMatcher::new().matches(look, around, usize::from(last_byte.is_some()));

        key.clear();
        key.extend([0, group.id, byte.map_or(NO_BYTE, |byte| stand_in(byte).into()), 0]);
        before.clear();
        after.clear();
        from[HEADER + from[MATCHES] as usize..].iter().for_each(|&state| _ = before.insert(state));
        let mut visited = 0;
        while let Some(&state) = before.as_slice().get(visited) {
            visited += 1;
            work.spend(NFA_STATE)?;
            match &nfa.states[state as usize] {
                State::Read(edges) => {
                    let Some(byte) = byte else { continue };
                    work.spend(edges.len())?;
                    let edge = nfa.edges(edges).iter().find(|edge| (edge.first..=edge.last).contains(&byte));
                    edge.into_iter().for_each(|edge| _ = after.insert(edge.next));
                }
                State::Fork(edges) => {
                    work.spend(NFA_EDGE * edges.len())?;
                    nfa.edges(edges).iter().for_each(|edge| _ = before.insert(edge.next));
                }
                State::Look(look, next) => _ = holds(*look) && before.insert(*next),
                State::Match(pattern) => key.push(*pattern),
            }
        }
        let matches = key.len() - HEADER;
        key[MATCHES] = matches as u32;
        key.extend(after.as_slice());
        work.spend(key.len() * key.len().ilog2() as usize)?;
        key[HEADER..][..matches].sort_unstable();
        key[HEADER + matches..].sort_unstable();

        let next = match key.len() {
            HEADER => DEAD,
            _ => self.keep(group, work)? | if matches > 0 { MATCHED } else { 0 },
        };
        let column = byte.map_or(group.columns - 1, |byte| group.classes[usize::from(byte)].into());
        self.words[row as usize + column] = next;
        Ok(next)
    }

    /// The row of the state that `self.key` describes, which is added if it is new.
    fn keep(&mut self, group: &Group, work: &Work) -> Result<u32, Overrun> {
        let Self { words, index, hasher, key, .. } = self;
        key[LENGTH] = key.len() as u32;
        let hash = hasher.hash_one(&key[..]);
        let start = match index.find(hash, |&start| key_at(words, start) == &key[..]) {
            Some(&start) => start,
            None => {
                work.spend(WORD * (key.len() + 1 + group.columns))?;
                let start = words.len() as u32;
                words.extend(&*key);
                words.push(start);
                words.resize(words.len() + group.columns, UNKNOWN);
                index.insert_unique(hash, start, |&start| hasher.hash_one(key_at(words, start)));
                start
            }
        };
        Ok(start + key[LENGTH] + 1)
    }
}

#[inline]
fn key_at(words: &[u32], start: u32) -> &[u32] {
    let rest = &words[start as usize..];
    &rest[..rest[LENGTH] as usize]
}

#[inline]
fn key_of(words: &[u32], row: u32) -> &[u32] {
    key_at(words, words[row as usize - 1])
}

/// One byte for all those that no assertion tells apart.
fn stand_in(byte: u8) -> u8 {
    match byte {
        b'\r' | b'\n' => byte,
        _ if regex_syntax::is_word_byte(byte) => b'a',
        _ => b' ',
    }
}
