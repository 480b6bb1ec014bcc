//! Matches all of a policy's patterns on a field in one pass over its text.

use hashbrown::HashMap;
use ratewall_shared::policy::{Field, Pattern};
use regex_automata::hybrid::LazyStateID;
use regex_automata::hybrid::dfa::{Cache, DFA};
use regex_automata::nfa::thompson::{self, WhichCaptures};
use regex_automata::util::start;
use regex_automata::{Anchored, MatchKind};

use crate::Error;
use crate::request::View;

/// The most that one field's patterns may compile to, and that a worker may cache for them.
const MAX_AUTOMATON: usize = 64 << 20;

pub(crate) type PatternId = u32;

#[derive(Default)]
pub(crate) struct PatternsBuilder {
    ids: HashMap<(Field, Pattern), PatternId>,
}

impl PatternsBuilder {
    pub(crate) fn add(&mut self, field: &Field, pattern: &Pattern) -> PatternId {
        let next = self.ids.len() as PatternId;
        *self.ids.entry((field.clone(), pattern.clone())).or_insert(next)
    }

    pub(crate) fn build(self) -> Result<Patterns, Error> {
        let count = self.ids.len();
        let mut by_field: HashMap<Field, Vec<(Pattern, PatternId)>> = HashMap::new();
        for ((field, pattern), id) in self.ids {
            by_field.entry(field).or_default().push((pattern, id));
        }
        let fields = by_field.into_iter().map(|(field, patterns)| match automaton(&field, &patterns) {
            Ok(dfa) => Ok(FieldPatterns { field, dfa, ids: patterns.iter().map(|(_, id)| *id).collect() }),
            Err(cause) => Err(Error::Patterns { field: format!("{field:?}"), cause: cause.to_string() }),
        });
        Ok(Patterns { fields: fields.collect::<Result<_, _>>()?, count })
    }
}

fn automaton(field: &Field, patterns: &[(Pattern, PatternId)]) -> Result<DFA, Box<dyn std::error::Error>> {
    let parsed = patterns.iter().map(|(pattern, _)| pattern.to_hir(field)).collect::<Result<Vec<_>, _>>()?;
    let config = thompson::Config::new().utf8(false).which_captures(WhichCaptures::None);
    let nfa =
        thompson::Compiler::new().configure(config.nfa_size_limit(Some(MAX_AUTOMATON))).build_many_from_hir(&parsed)?;
    let config = DFA::config().match_kind(MatchKind::All).cache_capacity(MAX_AUTOMATON);
    Ok(DFA::builder().configure(config).build_from_nfa(nfa)?)
}

struct FieldPatterns {
    field: Field,
    dfa: DFA,
    ids: Vec<PatternId>,
}

#[derive(Default)]
pub(crate) struct Patterns {
    fields: Vec<FieldPatterns>,
    count: usize,
}

/// One worker's automaton states, and the patterns that the last request matched.
pub(crate) struct Matches {
    caches: Vec<Cache>,
    found: Found,
}

struct Found {
    list: Vec<PatternId>,
    flags: Vec<bool>,
}

impl Found {
    #[inline]
    fn clear(&mut self) {
        for pattern in self.list.drain(..) {
            self.flags[pattern as usize] = false;
        }
    }
}

impl Matches {
    pub(crate) fn contains(&self, pattern: PatternId) -> bool {
        self.found.flags[pattern as usize]
    }

    pub(crate) fn all(&self) -> &[PatternId] {
        &self.found.list
    }
}

impl Patterns {
    pub(crate) fn len(&self) -> usize {
        self.count
    }

    pub(crate) fn new_matches(&self) -> Matches {
        Matches {
            caches: self.fields.iter().map(|field| field.dfa.create_cache()).collect(),
            found: Found { list: Vec::with_capacity(self.count), flags: vec![false; self.count] },
        }
    }

    /// For patterns that are all on one text.
    pub(crate) fn scan_text(&self, text: &[u8], Matches { caches, found }: &mut Matches) {
        found.clear();
        for (patterns, cache) in self.fields.iter().zip(caches) {
            let _ = patterns.scan(text, cache, found);
        }
    }

    pub(crate) fn scan(&self, request: &View<'_>, matches: &mut Matches) {
        let Matches { caches, found } = matches;
        found.clear();
        for (patterns, cache) in self.fields.iter().zip(caches) {
            request.each_value(&patterns.field, |text| {
                // The automaton is not set to give up, so this always runs to its end.
                let _ = patterns.scan(text, cache, found);
            });
        }
    }
}

impl FieldPatterns {
    fn scan(&self, text: &[u8], cache: &mut Cache, found: &mut Found) -> Option<()> {
        let mut state = self.dfa.start_state(cache, &start::Config::new().anchored(Anchored::No)).ok()?;
        for &byte in text {
            state = self.dfa.next_state(cache, state, byte).ok()?;
            if state.is_tagged() {
                if state.is_dead() {
                    return Some(());
                }
                self.collect(state, cache, found);
            }
        }
        state = self.dfa.next_eoi_state(cache, state).ok()?;
        self.collect(state, cache, found);
        Some(())
    }

    fn collect(&self, state: LazyStateID, cache: &Cache, found: &mut Found) {
        if !state.is_match() {
            return;
        }
        for index in 0..self.dfa.match_len(cache, state) {
            let id = self.ids[self.dfa.match_pattern(cache, state, index).as_usize()];
            if !std::mem::replace(&mut found.flags[id as usize], true) {
                found.list.push(id);
            }
        }
    }
}
