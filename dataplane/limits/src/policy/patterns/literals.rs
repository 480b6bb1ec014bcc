//! Finds text that a branch cannot match without.
//!
//! regex-syntax's extractor gives only prefixes and suffixes, which in `*/word/*.php` miss the word.

use hashbrown::HashMap;
use regex_syntax::hir::{Class, Hir, HirKind, Look};

use super::branches::bare;

/// More would tell few texts apart, and make the search's table larger.
const MAX_LEN: usize = 32;
const MAX_FILTERS: usize = 8;
const ANYWHERE: usize = usize::MAX;

/// Every text that a branch matches holds one of these literals, in some letter case.
#[derive(Clone)]
pub(super) struct Filter {
    /// In lower case, and sorted.
    pub(super) literals: Vec<Box<[u8]>>,
    /// It lies within this many bytes of the start.
    pub(super) reach: usize,
}

impl Filter {
    /// A guess at the share of texts that pass, with each literal counted `weight` times.
    fn odds(&self, weight: impl Fn(&[u8]) -> u32) -> f64 {
        self.literals.iter().map(|literal| f64::from(weight(literal)) / 8_f64.powi(literal.len().min(4) as i32)).sum()
    }
}

/// The best few filters for `hir`. Any one of them will do.
pub(super) fn filters(hir: &Hir) -> Vec<Filter> {
    let anywhere = |filter| Filter { reach: ANYWHERE, ..filter };
    let mut found = match bare(hir).kind() {
        HirKind::Concat(items) => of_sequence(items),
        HirKind::Literal(_) | HirKind::Class(_) => of_sequence(std::slice::from_ref(bare(hir))),
        HirKind::Repetition(repeat) if repeat.min > 0 => filters(&repeat.sub).into_iter().map(anywhere).collect(),
        HirKind::Alternation(choices) => of_choice(choices).into_iter().collect(),
        _ => Vec::new(),
    };
    found.sort_by(|a, b| a.odds(|_| 1).total_cmp(&b.odds(|_| 1)));
    found.truncate(MAX_FILTERS);
    found.shrink_to_fit();
    found
}

fn of_choice(choices: &[Hir]) -> Option<Filter> {
    let mut literals = Vec::new();
    for choice in choices {
        literals.extend(filters(choice).into_iter().next()?.literals);
    }
    literals.sort_unstable();
    literals.dedup();
    Some(Filter { literals, reach: ANYWHERE })
}

fn of_sequence(items: &[Hir]) -> Vec<Filter> {
    let is_anchored = items.first().is_some_and(|first| *first.kind() == HirKind::Look(Look::Start));
    let mut reach = if is_anchored { 0 } else { ANYWHERE };
    let (mut found, mut run) = (Vec::new(), Vec::new());
    for item in items.iter().map(bare) {
        let end = reach.saturating_add(item.properties().maximum_len().unwrap_or(ANYWHERE));
        match item.kind() {
            HirKind::Literal(literal) => run.extend(literal.0.to_ascii_lowercase()),
            HirKind::Class(class) => match letter(class) {
                Some(letter) => run.push(letter),
                None => end_run(&mut run, reach, &mut found),
            },
            _ => {
                end_run(&mut run, reach, &mut found);
                found.extend(filters(item).into_iter().map(|filter| Filter { reach: end, ..filter }));
            }
        }
        reach = end;
    }
    end_run(&mut run, reach, &mut found);
    found
}

/// Of a long run, either end may be what sets it apart from other branches' runs.
fn end_run(run: &mut Vec<u8>, reach: usize, found: &mut Vec<Filter>) {
    let head = run.chunks(MAX_LEN).next();
    let tail = run.rchunks(MAX_LEN).next().filter(|_| run.len() > MAX_LEN);
    found.extend(head.into_iter().chain(tail).map(|literal| Filter { literals: vec![literal.into()], reach }));
    run.clear();
}

/// The letter, if the class is just its two cases.
fn letter(class: &Class) -> Option<u8> {
    let class = match class {
        Class::Bytes(class) => class.clone(),
        Class::Unicode(class) => class.to_byte_class()?,
    };
    let [upper, lower] = class.ranges() else { return None };
    (upper.len() == 1 && lower.len() == 1 && upper.start().to_ascii_lowercase() == lower.start()).then(|| lower.start())
}

/// What a text must start with, in its exact case.
pub(super) fn prefix(hir: &Hir) -> &[u8] {
    let HirKind::Concat(items) = hir.kind() else { return &[] };
    match (items[0].kind(), items[1].kind()) {
        (HirKind::Look(Look::Start), HirKind::Literal(literal)) => &literal.0[..literal.0.len().min(MAX_LEN)],
        _ => &[],
    }
}

/// The length of the start that both have.
pub(super) fn shared_len(a: &[u8], b: &[u8]) -> usize {
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}

/// Chooses a filter for each branch: that with which a text is likely to bring in the fewest branches.
pub(super) fn choose<'a>(branches: impl Iterator<Item = &'a [Filter]> + Clone) -> Vec<Option<&'a Filter>> {
    let mut sharers: HashMap<&[u8], u32> = HashMap::new();
    for literal in branches.clone().flatten().flat_map(|filter| &filter.literals) {
        *sharers.entry(literal).or_default() += 1;
    }
    let odds = |filter: &Filter| filter.odds(|literal| sharers[literal]);
    branches.map(|filters| filters.iter().min_by(|a, b| odds(a).total_cmp(&odds(b)))).collect()
}
