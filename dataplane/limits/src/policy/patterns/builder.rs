//! Collects a policy's patterns, and compiles them within a bound on memory.

use hashbrown::HashMap;
use ratewall_base::Error;
use ratewall_shared::policy::{Field, Pattern};
use regex_automata::nfa::thompson::{Compiler, Config, WhichCaptures};

use super::dfa::Branch;
use super::field::FieldPatterns;
use super::{PatternId, Patterns, Subject, branches, literals};

/// The most that one branch may compile to, and all of them.
const MAX_BRANCH: usize = 64 << 20;
const MAX_MEMORY: usize = 256 << 20;
/// What a branch takes beside its automaton, in its filters and its group.
const BRANCH_MEMORY: usize = 512;

type Cause = Box<dyn std::error::Error>;

#[derive(Default)]
pub(crate) struct PatternsBuilder {
    ids: HashMap<(Field, Pattern), PatternId>,
}

impl PatternsBuilder {
    pub(crate) fn add(&mut self, field: &Field, pattern: &Pattern) -> PatternId {
        let next = self.ids.len() as PatternId;
        let field = if *field == Field::UserAgent { Field::Header("user-agent".to_owned()) } else { field.clone() };
        *self.ids.entry((field, pattern.clone())).or_insert(next)
    }

    pub(crate) fn build(self) -> Result<Patterns, Error> {
        let mut patterns = Patterns { subjects: vec![Subject::Other; self.ids.len()], ..Patterns::default() };
        let mut by_field: HashMap<Field, Vec<(PatternId, Pattern)>> = HashMap::new();
        for ((field, pattern), id) in self.ids {
            if matches!(field, Field::Path | Field::Url) {
                let names_parameters = [";", r"\x3b", r"\x3B"].iter().any(|sign| pattern.as_regex().contains(sign));
                patterns.subjects[id as usize] = if names_parameters { Subject::Parameters } else { Subject::Path };
            }
            by_field.entry(field).or_default().push((id, pattern));
        }
        // In the policy's order, so that a request's work is the same in every process.
        let mut by_field: Vec<_> = by_field.into_iter().collect();
        by_field.iter_mut().for_each(|(_, list)| list.sort_unstable_by_key(|(id, _)| *id));
        by_field.sort_unstable_by_key(|(_, list)| list[0].0);

        let mut compiler = Compiler::new();
        compiler
            .configure(Config::new().utf8(false).which_captures(WhichCaptures::None).nfa_size_limit(Some(MAX_BRANCH)));
        let mut memory = 0;
        for (field, list) in by_field {
            let compiled = compile(&field, &list, &compiler, &mut patterns, &mut memory)
                .map_err(|cause| Error::Patterns { field: format!("{field:?}"), cause: cause.to_string() })?;
            patterns.add_field(field, compiled);
        }
        for names in [&mut patterns.headers, &mut patterns.cookies] {
            names.sort_unstable_by(|(a, _), (b, _)| (a.len(), a).cmp(&(b.len(), b)));
        }
        Ok(patterns)
    }
}

impl Patterns {
    fn add_field(&mut self, field: Field, compiled: FieldPatterns) {
        let index = self.fields.len() as u32;
        if matches!(field, Field::Header(_) | Field::Cookie(_)) && compiled.may_match_empty() {
            self.if_absent.push(index);
        }
        self.fields.push(compiled);
        match field {
            Field::Header(name) => self.headers.push((name.to_ascii_lowercase().as_bytes().into(), index)),
            Field::Cookie(name) => self.cookies.push((name.as_bytes().into(), index)),
            _ => self.single.push((field, index)),
        }
    }
}

fn compile(
    field: &Field,
    list: &[(PatternId, Pattern)],
    compiler: &Compiler,
    patterns: &mut Patterns,
    memory: &mut usize,
) -> Result<FieldPatterns, Cause> {
    let mut take = |bytes: usize| -> Result<(), Cause> {
        *memory += bytes;
        if *memory > MAX_MEMORY {
            Err(format!("all patterns together take over {} MiB", MAX_MEMORY >> 20).into())
        } else {
            Ok(())
        }
    };
    let mut compiled = Vec::new();
    for (id, part) in list.iter().flat_map(|(id, pattern)| pattern.parts(field).map(|part| (*id, part))) {
        branches::each(&part?, &mut |hir| -> Result<(), Cause> {
            let nfa = compiler.build_from_hir(hir)?;
            let filters = literals::filters(hir);
            let literals = filters.iter().flat_map(|filter| &filter.literals);
            take(BRANCH_MEMORY + nfa.memory_usage() + literals.map(|literal| 32 + literal.len()).sum::<usize>())?;
            let start = patterns.nfa.add(&nfa, id);
            compiled.push((
                Branch { pattern: id, start, prefix: literals::prefix(hir).into(), classes: *nfa.byte_classes() },
                filters,
            ));
            Ok(())
        })?;
    }
    let compiled = FieldPatterns::new(&compiled, &mut patterns.groups)?;
    take(compiled.memory())?;
    Ok(compiled)
}
