//! Adding, moving and removing the entries of a list, written as `[[tables]]` or inline.
//!
//! The comment directly above an entry is its own and goes where it goes. Comments that a blank line sets apart
//! belong to the file, and stay.

use toml_edit::{Array, DocumentMut, InlineTable, Item, RawString, Table, Value};

use super::rows::{self, Row, split_above};

/// Returns the new entry's index.
pub(super) fn push(list: &mut Item, mut entry: Table) -> usize {
    match list {
        Item::ArrayOfTables(tables) => {
            if let Some(last) = tables.iter_mut().last().and_then(|last| positions(last).into_iter().max()) {
                entry.set_position(Some(last));
            }
            tables.push(entry);
            tables.len() - 1
        }
        Item::Value(Value::Array(values)) if rows::is_multiline(values) => {
            let new = Row::New(entry.into_inline_table().into());
            rows::rewrite(values, (0..values.len()).map(Row::Old).chain([new]).collect());
            values.len() - 1
        }
        Item::Value(Value::Array(values)) => {
            values.push(entry.into_inline_table());
            values.len() - 1
        }
        _ => 0,
    }
}

/// Returns the file's comments that stood above the entry, and its position in the file.
pub(super) fn remove(list: &mut Item, index: usize) -> Option<(isize, String)> {
    match list {
        Item::ArrayOfTables(tables) => {
            let mut removed = tables.remove(index);
            Some((removed.position()?, detach_comments(&mut removed))).filter(|(_, text)| text.contains('#'))
        }
        Item::Value(Value::Array(values)) if rows::is_multiline(values) => {
            rows::rewrite(values, (0..values.len()).filter(|&other| other != index).map(Row::Old).collect());
            None
        }
        Item::Value(Value::Array(values)) => {
            values.remove(index);
            None
        }
        _ => None,
    }
}

/// Puts `comments` above whatever follows `position`.
pub(super) fn keep_comments(document: &mut DocumentMut, position: isize, comments: &str) {
    let next = positions(document.as_table_mut()).into_iter().filter(|&other| other > position).min();
    let mut placed = false;
    visit(document.as_table_mut(), &mut |table| {
        if !placed && next.is_some() && table.position() == next {
            let below = prefix(table);
            table.decor_mut().set_prefix(format!("{comments}{}", below.trim_start_matches('\n')));
            placed = true;
        }
    });
    if !placed {
        document.set_trailing(format!("{comments}{}", document.trailing().as_str().unwrap_or_default()));
    }
}

pub(super) fn shift(list: &mut Item, from: usize, to: usize) {
    match list {
        Item::ArrayOfTables(tables) => {
            let mut entries: Vec<Table> = std::mem::take(tables).into_iter().collect();
            // Tables print by their position in the file, so the places stay and the entries take turns in them.
            let mut places: Vec<isize> = entries.iter_mut().flat_map(positions).collect();
            places.sort_unstable();
            let comments: Vec<String> = entries.iter_mut().map(detach_comments).collect();
            let moved = entries.remove(from);
            entries.insert(to.min(entries.len()), moved);
            let mut places = places.into_iter();
            for (mut entry, comments) in entries.into_iter().zip(comments) {
                let own = prefix(&entry);
                entry.decor_mut().set_prefix(comments + &own);
                visit(&mut entry, &mut |table| table.set_position(table.position().and_then(|_| places.next())));
                tables.push(entry);
            }
        }
        Item::Value(Value::Array(values)) => shift_inline(values, from, to),
        _ => {}
    }
}

fn shift_inline(values: &mut Array, from: usize, to: usize) {
    if rows::is_multiline(values) {
        let mut order: Vec<Row> = (0..values.len()).filter(|&other| other != from).map(Row::Old).collect();
        order.insert(to.min(order.len()), Row::Old(from));
        return rows::rewrite(values, order);
    }
    let moved = values.remove(from);
    values.insert_formatted(to.min(values.len()), moved);
}

/// After a key is added, takes the space that stood before the closing brace off the value that was last.
pub(super) fn tidy_inline(table: &mut InlineTable) {
    let earlier = table.len().saturating_sub(1);
    for (_, value) in table.iter_mut().take(earlier) {
        if value.decor().suffix().and_then(RawString::as_str) == Some(" ") {
            value.decor_mut().set_suffix("");
        }
    }
}

fn prefix(table: &Table) -> String {
    table.decor().prefix().and_then(RawString::as_str).unwrap_or("\n").to_owned()
}

/// Takes away all above the table up to the last blank line.
fn detach_comments(table: &mut Table) -> String {
    let above = prefix(table);
    let (apart, own) = split_above(&above);
    table.decor_mut().set_prefix(own);
    apart.to_owned()
}

fn positions(table: &mut Table) -> Vec<isize> {
    let mut found = Vec::new();
    visit(table, &mut |table| found.extend(table.position()));
    found
}

/// Calls `each` on `table` and on every table inside it.
fn visit(table: &mut Table, each: &mut dyn FnMut(&mut Table)) {
    each(table);
    for (_, item) in table.iter_mut() {
        match item {
            Item::Table(inner) => visit(inner, each),
            Item::ArrayOfTables(tables) => tables.iter_mut().for_each(|inner| visit(inner, each)),
            _ => {}
        }
    }
}
