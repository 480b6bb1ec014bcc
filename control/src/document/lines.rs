//! Removing a key from the file's text. toml_edit would take the comments above it too.

use std::ops::Range;

use toml_edit::{Document, DocumentMut, Item, Key, RawString};

use super::location::Location;

/// `toml` less the lines of the key `name` in `table`. `None` where no comment is at stake.
pub(super) fn without(toml: &DocumentMut, table: &Location, name: &str) -> Option<DocumentMut> {
    let (key, item) = table.item(toml.as_item())?.as_table_like()?.get_key_value(name)?;
    let above = key.leaf_decor().prefix().and_then(RawString::as_str).unwrap_or_default();
    if !item.is_table() && !above.contains('#') {
        return None;
    }
    // Only a document that was never edited knows where its parts are.
    let mut text = toml.to_string();
    let parsed = Document::parse(text.clone()).ok()?;
    let (key, item) = table.item(parsed.as_item())?.as_table_like()?.get_key_value(name)?;
    let mut lines = Vec::new();
    find(&text, key, item, &mut lines)?;
    lines.sort_unstable_by_key(|range| range.start);
    lines.into_iter().rev().for_each(|range| text.replace_range(range, ""));
    text.parse().ok()
}

fn find(text: &str, key: &Key, item: &Item, lines: &mut Vec<Range<usize>>) -> Option<()> {
    let start = |at: usize| text[..at].rfind('\n').map_or(0, |at| at + 1);
    let end = |at: usize| text[at..].find('\n').map_or(text.len(), |length| at + length + 1);
    match item {
        Item::Value(value) => {
            // In an inline table, more may follow on the line.
            let rest = text[value.span()?.end..].trim_start_matches([' ', '\t', ',']);
            let after = text.len() - rest.len();
            lines.push(start(key.span()?.start)..if rest.starts_with(['#', '\n']) { end(after) } else { after });
        }
        Item::Table(table) => {
            if !table.is_implicit() && !table.is_dotted() {
                let header = table.span()?.start;
                lines.push(start(header)..end(header));
            }
            table.iter().try_for_each(|(name, item)| find(text, table.key(name)?, item, lines))?;
        }
        Item::ArrayOfTables(_) | Item::None => return None,
    }
    Some(())
}
