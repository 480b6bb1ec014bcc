//! Matches all of a policy's patterns against a request, for a bounded amount of work.
//!
//! One pass over a field finds the literals that its patterns need. Only the patterns whose literals are there go on
//! to an automaton, each by itself. One automaton for them all would have states as large as the policy.

mod branches;
mod builder;
mod dfa;
mod field;
mod literals;
mod nfa;
mod set;
#[cfg(test)]
mod tests;

pub(crate) use builder::PatternsBuilder;
use dfa::{Cache, Group};
use field::FieldPatterns;
use nfa::Nfa;
use ratewall_shared::policy::Field;
pub(crate) use set::Set;

use crate::request::View;
use crate::work::{Overrun, Work};

/// The work to look up a header or cookie by its name, and for each byte of a name that it is compared with.
const LOOK_UP: usize = 10;
const NAME_BYTE: usize = 2;

pub(crate) type PatternId = u32;

/// Indexes into `Patterns::fields`, in the order of the names' lengths and then of the names.
type Names = Vec<(Box<[u8]>, u32)>;

#[derive(Default)]
pub(crate) struct Patterns {
    nfa: Nfa,
    groups: Vec<Group>,
    fields: Vec<FieldPatterns>,
    /// The fields that a request has exactly one of.
    single: Vec<(Field, u32)>,
    headers: Names,
    cookies: Names,
    /// The headers and cookies whose absence, which reads as empty text, some pattern may match.
    if_absent: Vec<u32>,
    subjects: Vec<Subject>,
}

/// What a pattern looks at, as far as path parameters go.
#[derive(Clone, Copy, PartialEq)]
enum Subject {
    Path,
    /// It is on the path, and names `;`.
    Parameters,
    Other,
}

/// One worker's automaton states, and the patterns that the last request matched.
pub(crate) struct Matches {
    cache: Cache,
    /// In either reading of its path.
    found: Set,
    /// Those without the path's parameters, and with them. They only hold if it `has_parameters`.
    readings: [Set; 2],
    has_parameters: bool,
    /// The groups that have been run on the text at hand.
    tried: Set,
    /// The headers and cookies that the request has.
    present: Set,
    /// Unless the scan came to its end, a pattern that was not found may match too.
    is_complete: bool,
}

impl Matches {
    #[inline]
    pub(crate) fn found(&self) -> &Set {
        &self.found
    }

    #[inline]
    pub(crate) fn readings(&self) -> Option<&[Set; 2]> {
        self.has_parameters.then_some(&self.readings)
    }

    /// Whichever way its path is read.
    #[inline]
    pub(crate) fn contains(&self, pattern: PatternId) -> bool {
        self.found.contains(pattern) && self.readings().is_none_or(|both| both.iter().all(|set| set.contains(pattern)))
    }

    #[inline]
    pub(crate) fn may_contain(&self, pattern: PatternId) -> bool {
        self.found.contains(pattern) || !self.is_complete
    }

    #[inline]
    pub(crate) fn all(&self) -> &[PatternId] {
        self.found.as_slice()
    }
}

impl Patterns {
    pub(crate) fn len(&self) -> usize {
        self.subjects.len()
    }

    pub(crate) fn new_matches(&self) -> Matches {
        Matches {
            cache: Cache::new(&self.nfa, self.groups.len()),
            found: Set::new(self.len()),
            readings: [(); 2].map(|()| Set::new(self.len())),
            has_parameters: false,
            tried: Set::new(self.groups.len()),
            present: Set::new(self.fields.len()),
            is_complete: true,
        }
    }

    /// For patterns that are all on one text.
    pub(crate) fn scan_text(&self, text: &[u8], matches: &mut Matches, work: &Work) -> Result<(), Overrun> {
        matches.found.clear();
        let scanned = (0..self.fields.len() as u32).try_for_each(|field| self.scan_value(field, text, matches, work));
        matches.is_complete = scanned.is_ok();
        scanned
    }

    #[inline(always)]
    pub(crate) fn scan(&self, request: &View<'_>, matches: &mut Matches) -> Result<(), Overrun> {
        matches.found.clear();
        matches.has_parameters = request.has_parameters();
        let mut scanned = self.scan_fields(request, matches);
        if request.has_parameters() {
            scanned = scanned.and(self.scan_with_parameters(request, matches));
        }
        matches.is_complete = scanned.is_ok();
        scanned
    }

    /// Follows the scan without them.
    #[cold]
    #[inline(never)]
    fn scan_with_parameters(&self, request: &View<'_>, matches: &mut Matches) -> Result<(), Overrun> {
        matches.readings.iter_mut().for_each(Set::clear);
        std::mem::swap(&mut matches.found, &mut matches.readings[0]);
        let (request, work) = (request.with_parameters(), request.work);
        let mut on_path = self.single.iter().filter(|(field, _)| matches!(field, Field::Path | Field::Url));
        let scanned =
            on_path.try_for_each(|(field, index)| self.scan_value(*index, request.value(field), matches, work));
        let Matches { found, readings: [without, with], .. } = matches;
        for &pattern in found.as_slice() {
            with.insert(pattern);
            if self.subjects[pattern as usize] == Subject::Parameters {
                without.insert(pattern);
            }
        }
        for &pattern in without.as_slice() {
            found.insert(pattern);
            if self.subjects[pattern as usize] == Subject::Other {
                with.insert(pattern);
            }
        }
        scanned
    }

    #[inline(always)]
    fn scan_fields(&self, request: &View<'_>, matches: &mut Matches) -> Result<(), Overrun> {
        let work = request.work;
        for (field, index) in &self.single {
            self.scan_value(*index, request.value(field), matches, work)?;
        }
        if self.headers.is_empty() && self.cookies.is_empty() { Ok(()) } else { self.scan_headers(request, matches) }
    }

    #[inline(never)]
    fn scan_headers(&self, request: &View<'_>, matches: &mut Matches) -> Result<(), Overrun> {
        let work = request.work;
        matches.present.clear();
        if !self.headers.is_empty() {
            self.scan_named(&self.headers, request.headers(), |byte| byte.to_ascii_lowercase(), matches, work)?;
        }
        if !self.cookies.is_empty() {
            self.scan_named(&self.cookies, request.cookies(), |byte| byte, matches, work)?;
        }
        for &field in &self.if_absent {
            if !matches.present.contains(field) {
                self.scan_value(field, b"", matches, work)?;
            }
        }
        Ok(())
    }

    /// Takes one pass over `pairs`, however many `names` there are.
    #[inline]
    fn scan_named<'a>(
        &self,
        names: &Names,
        pairs: impl Iterator<Item = (&'a [u8], &'a [u8])>,
        fold: impl Fn(u8) -> u8,
        matches: &mut Matches,
        work: &Work,
    ) -> Result<(), Overrun> {
        for (name, value) in pairs {
            let place = names.binary_search_by(|(known, _)| {
                work.record(LOOK_UP);
                known.len().cmp(&name.len()).then_with(|| {
                    work.record(NAME_BYTE * name.len());
                    known.iter().copied().cmp(name.iter().map(|&byte| fold(byte)))
                })
            });
            if let Ok(place) = place {
                matches.present.insert(names[place].1);
                self.scan_value(names[place].1, value, matches, work)?;
            }
        }
        work.check()
    }

    #[inline(never)]
    fn scan_value(&self, field: u32, text: &[u8], matches: &mut Matches, work: &Work) -> Result<(), Overrun> {
        let Matches { cache, found, tried, .. } = matches;
        tried.clear();
        self.fields[field as usize].candidates(text, work, |group| match tried.insert(group) {
            true => cache.run(&self.nfa, &self.groups[group as usize], text, found, work),
            false => Ok(()),
        })
    }
}
