//! Changing a `[list]` that is written over several lines. The comments directly above and beside a value are its own.

use std::collections::HashMap;

use toml_edit::{Array, RawString, Value};

use super::value::value_to_json;

pub(super) enum Row {
    /// By its index before the change.
    Old(usize),
    New(Value),
}

pub(super) fn is_multiline(list: &Array) -> bool {
    gaps(list).iter().any(|gap| gap.contains('\n'))
}

/// Gives `list` the values of `new`. Those that it has already stay as they are written.
pub(super) fn replace(list: &mut Array, new: Array) {
    let text = |value: &Value| value_to_json(value).to_string();
    let mut old: HashMap<String, usize> = list.iter().map(text).zip(0..).collect();
    rewrite(list, new.into_iter().map(|value| old.remove(&text(&value)).map_or(Row::New(value), Row::Old)).collect());
}

/// Writes one row on each line.
pub(super) fn rewrite(list: &mut Array, rows: Vec<Row>) {
    let gaps = gaps(list);
    let gaps: Vec<Gap<'_>> = gaps.iter().map(|gap| Gap::of(gap)).collect();
    let (old, end): (Vec<Value>, _) = (list.iter().cloned().collect(), &gaps[list.len()]);
    let indent = gaps[..old.len()].iter().find_map(|gap| gap.indent).unwrap_or("    ");

    // A comment that is set apart keeps as many of the old rows above it as are left.
    let mut stays = vec![false; old.len()];
    for row in &rows {
        if let Row::Old(index) = row {
            stays[*index] = true;
        }
    }
    let (mut apart, mut pending) = (Vec::new(), String::new());
    for (gap, stays) in gaps.iter().zip(stays) {
        if stays || gap.apart.contains('#') {
            pending += gap.apart;
        }
        apart.extend(stays.then(|| std::mem::take(&mut pending)));
    }

    let (mut apart, mut beside) = (apart.into_iter(), gaps[0].beside);
    list.clear();
    for row in rows {
        let (value, above, next) = match row {
            Row::Old(at) => (old[at].clone(), apart.next().unwrap_or_default() + gaps[at].own, gaps[at + 1].beside),
            Row::New(value) => (value, String::new(), ""),
        };
        list.push_formatted(value.decorated(format!("{beside}\n{above}{indent}"), ""));
        beside = next;
    }
    list.set_trailing_comma(!list.is_empty());
    list.set_trailing(format!("{beside}\n{pending}{}{}{}", end.apart, end.own, end.indent.unwrap_or_default()));
}

/// What stands before each value and before the closing bracket, less the commas.
fn gaps(list: &Array) -> Vec<String> {
    let text = |raw: Option<&RawString>| raw.and_then(RawString::as_str).unwrap_or_default().to_owned();
    let after = [None].into_iter().chain(list.iter().map(|value| value.decor().suffix()));
    let before = list.iter().map(|value| value.decor().prefix()).chain([Some(list.trailing())]);
    after.zip(before).map(|(after, before)| text(after) + &text(before)).collect()
}

#[derive(Default)]
struct Gap<'a> {
    /// The rest of the line before.
    beside: &'a str,
    apart: &'a str,
    own: &'a str,
    /// `None` where no new line starts.
    indent: Option<&'a str>,
}

impl<'a> Gap<'a> {
    fn of(text: &'a str) -> Self {
        let Some((beside, below)) = text.split_once('\n') else { return Self::default() };
        let (lines, indent) = below.split_at(below.rfind('\n').map_or(0, |at| at + 1));
        let (apart, own) = split_above(lines);
        Self { beside: beside.trim_end(), apart, own, indent: Some(indent) }
    }
}

/// Splits the lines above an entry after the last blank one.
pub(super) fn split_above(above: &str) -> (&str, &str) {
    let own = above.split_inclusive('\n').rev().take_while(|line| !(line.ends_with('\n') && line.trim().is_empty()));
    above.split_at(above.len() - own.map(str::len).sum::<usize>())
}
