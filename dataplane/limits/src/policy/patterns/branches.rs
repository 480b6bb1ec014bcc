//! Splits a pattern into branches, any of which may match, so that a long list costs what as many rules would.

use regex_syntax::hir::{Class, Hir, HirKind};

/// Inside a sequence, a choice among fewer than this is left whole.
const MANY: usize = 16;

pub(super) fn each<E>(hir: &Hir, visit: &mut impl FnMut(&Hir) -> Result<(), E>) -> Result<(), E> {
    match bare(hir).kind() {
        HirKind::Alternation(choices) => choices.iter().try_for_each(|choice| each(choice, visit)),
        // The parser turns `^.*a|^.*b` into `^.*(?:a|b)`.
        HirKind::Concat(items) => match long_choice(items) {
            Some((at, choices)) => choices.iter().try_for_each(|choice| {
                let items = items[..at].iter().chain([choice]).chain(&items[at + 1..]);
                each(&Hir::concat(items.cloned().collect()), visit)
            }),
            None => visit(bare(hir)),
        },
        _ => visit(bare(hir)),
    }
}

/// Without the groups around it.
pub(super) fn bare(mut hir: &Hir) -> &Hir {
    while let HirKind::Capture(group) = hir.kind() {
        hir = &group.sub;
    }
    hir
}

/// The longest choice among `items`, if the rest is small enough to be repeated for each of its entries.
fn long_choice(items: &[Hir]) -> Option<(usize, &[Hir])> {
    let choices = items.iter().enumerate().filter_map(|(at, item)| match bare(item).kind() {
        HirKind::Alternation(choices) if choices.len() >= MANY => Some((at, &choices[..])),
        _ => None,
    });
    let (at, choices) = choices.max_by_key(|(_, choices)| choices.len())?;
    let rest = size_of_all(&items[..at]).saturating_add(size_of_all(&items[at + 1..]));
    let mean = size_of_all(choices) / choices.len();
    (rest <= mean.saturating_mul(MANY).max(choices.len().min(256))).then_some((at, choices))
}

/// Roughly the number of its automaton's states.
fn size(hir: &Hir) -> usize {
    match hir.kind() {
        HirKind::Literal(literal) => literal.0.len(),
        HirKind::Class(Class::Unicode(class)) => class.ranges().len(),
        HirKind::Empty | HirKind::Look(_) | HirKind::Class(_) => 1,
        HirKind::Repetition(repeat) => {
            size(&repeat.sub).saturating_mul(repeat.max.unwrap_or(repeat.min).max(1) as usize)
        }
        HirKind::Capture(group) => size(&group.sub),
        HirKind::Concat(items) | HirKind::Alternation(items) => size_of_all(items),
    }
}

fn size_of_all(items: &[Hir]) -> usize {
    items.iter().map(size).fold(0, usize::saturating_add)
}
