//! JSON and JSON lines of any layout. The text is read as a stream, since a tree of it would take many times its size.

use std::collections::HashMap;
use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};

use super::record::Cell;
use super::{CHOOSE, Labels, Reader, Remark, entry, not_an_entry, quoted};

/// The plain values of one object or row, and the different keys of a file that are watched for stray values.
const MAX_FIELDS: usize = 10_000;

/// Where the JSON begins, below any comments, if the text is JSON.
pub(super) fn start(text: &str) -> Option<usize> {
    let is_comment =
        |line: &&str| line.trim().is_empty() || ["#", "//"].iter().any(|sign| line.trim_start().starts_with(sign));
    let start = text.split_inclusive('\n').take_while(is_comment).map(str::len).sum();
    let rest = text[start..].trim_start();
    // Not `[2001:db8::1]:80`, nor a `[section]`.
    let is_array = rest.strip_prefix('[').is_some_and(|inner| inner.trim_start().starts_with(['"', '{', '[', ']']));
    (is_array || rest.starts_with('{')).then_some(start)
}

pub(super) fn read(reader: &mut Reader<'_>, text: &str, start: usize) -> Result<(), Remark> {
    let mut walk = Walk { reader, keys: HashMap::new(), has_empty_list: false };
    let json = text[start..].trim_end_matches(|c: char| c.is_whitespace() || c == '\x1A');
    let mut parser = serde_json::Deserializer::from_str(json);
    while parser.end().is_err() {
        Value { walk: &mut walk, key: "", is_in_list: false }.deserialize(&mut parser).map_err(|error| {
            let said = error.to_string();
            let cause = said.rsplit_once(" at line ").map_or(&*said, |(cause, _)| cause);
            let message = match error.is_data() {
                true => cause.to_owned(),
                false => {
                    format!("is not whole JSON ({cause}, at column {}); fetch it again, or correct it", error.column())
                }
            };
            Remark { line: Some(text[..start].lines().count() + error.line()), message }
        })?;
    }
    if walk.reader.entries.is_empty() && !walk.has_empty_list {
        return Err(Remark::whole("is JSON with no address in it, as a failed download may be; fetch it again"));
    }
    walk.reader.warn_if_empty();
    Ok(())
}

struct Walk<'a, 'r> {
    reader: &'a mut Reader<'r>,
    keys: HashMap<String, Seen>,
    has_empty_list: bool,
}

/// What a key has held so far. One that holds addresses may hold nothing else.
#[derive(Default)]
struct Seen {
    has_address: bool,
    other: Option<String>,
}

impl Walk<'_, '_> {
    fn note(&mut self, key: &str, text: &str, is_address: bool) -> Result<(), String> {
        if !self.keys.contains_key(key) && self.keys.len() < MAX_FIELDS {
            self.keys.insert(key.to_owned(), Seen::default());
        }
        let Some(seen) = self.keys.get_mut(key).filter(|_| !text.is_empty()) else { return Ok(()) };
        seen.has_address |= is_address;
        if !is_address && seen.other.is_none() {
            seen.other = Some(quoted(text));
        }
        match &seen.other {
            Some(other) if seen.has_address => {
                Err(format!("{other} stands among addresses, and is not one; correct it, or remove it"))
            }
            _ => Ok(()),
        }
    }

    /// One of a list of addresses, or the key of an object.
    fn item(&mut self, key: &str, text: &str) -> Result<(), String> {
        let networks = entry::parse(text);
        match &networks {
            Some(networks) => {
                self.reader.parts.add(key, &networks[0]);
                self.reader.add(networks, 0)?;
            }
            None if entry::is_misspelt(text) => return Err(not_an_entry(text)),
            None => {}
        }
        self.note(key, text, networks.is_some())
    }

    fn record(&mut self, fields: &[(String, String)]) -> Result<bool, String> {
        let cells: Vec<_> = fields.iter().map(|(name, text)| Cell { name, text }).collect();
        let has_address = self.reader.record(&cells)?;
        for cell in cells.iter().filter(|cell| !cell.name.is_empty()) {
            let is_address = entry::parse(cell.text).is_some();
            // A remark may happen to be an address, but only beside the one that counts.
            if is_address || !has_address {
                self.note(cell.name, cell.text, is_address)?;
            }
        }
        Ok(has_address)
    }

    fn label(&mut self, from: usize, labels: Labels) {
        if labels != 0 {
            self.reader.entries[from..].iter_mut().for_each(|entry| entry.labels |= labels);
        }
    }
}

struct Value<'w, 'a, 'r> {
    walk: &'w mut Walk<'a, 'r>,
    /// The nearest one above it.
    key: &'w str,
    is_in_list: bool,
}

/// What a value leaves to the object or list that holds it.
enum Rest {
    Text(String),
    /// Those of a list of words, such as tags.
    Labels(Labels),
}

impl<'de> DeserializeSeed<'de> for Value<'_, '_, '_> {
    type Value = Rest;

    fn deserialize<D: Deserializer<'de>>(self, parser: D) -> Result<Rest, D::Error> {
        parser.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Value<'_, '_, '_> {
    type Value = Rest;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_str<E>(self, text: &str) -> Result<Rest, E> {
        Ok(Rest::Text(text.trim().to_owned()))
    }

    fn visit_u64<E>(self, number: u64) -> Result<Rest, E> {
        Ok(Rest::Text(number.to_string()))
    }

    fn visit_i64<E>(self, number: i64) -> Result<Rest, E> {
        Ok(Rest::Text(number.to_string()))
    }

    fn visit_f64<E>(self, number: f64) -> Result<Rest, E> {
        Ok(Rest::Text(number.to_string()))
    }

    fn visit_bool<E>(self, flag: bool) -> Result<Rest, E> {
        Ok(Rest::Text(flag.to_string()))
    }

    fn visit_unit<E>(self) -> Result<Rest, E> {
        Ok(Rest::Labels(0))
    }

    /// A list within a list is a row of a table.
    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Rest, A::Error> {
        let Self { walk, key, is_in_list: is_row } = self;
        let (mut labels, mut row, mut is_empty) = (0, Vec::new(), true);
        while let Some(rest) = items.next_element_seed(Value { walk, key, is_in_list: true })? {
            is_empty = false;
            let Rest::Text(text) = rest else { continue };
            labels |= walk.reader.labels(&text);
            if is_row { push(&mut row, String::new(), text) } else { walk.item(key, &text) }
                .map_err(de::Error::custom)?;
        }
        if let Some((_, first)) = row.first() {
            let before = walk.reader.entries.len();
            let has_address = walk.record(&row).map_err(de::Error::custom)?;
            // Rows above the first address are headers.
            if has_address || before > 0 {
                walk.note(key, first, has_address).map_err(de::Error::custom)?;
            }
        }
        walk.has_empty_list |= is_empty;
        Ok(Rest::Labels(labels))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut pairs: A) -> Result<Rest, A::Error> {
        let Self { walk, key: outer, is_in_list } = self;
        let (start, mut labels, mut fields, mut nested) = (walk.reader.entries.len(), 0, Vec::new(), None);
        while let Some(key) = pairs.next_key::<String>()? {
            let before = walk.reader.entries.len();
            if entry::parse(&key).is_some() || entry::is_misspelt(&key) {
                walk.item(outer, &key).map_err(de::Error::custom)?;
                if let Rest::Text(text) = pairs.next_value_seed(Value { walk, key: "", is_in_list: false })? {
                    walk.reader.note_verdict(&text);
                    walk.label(before, walk.reader.labels(&text));
                }
                continue;
            }
            match pairs.next_value_seed(Value { walk, key: &key, is_in_list: false })? {
                Rest::Text(text) if key == "error" && !is_in_list && !["", "false", "0"].contains(&text.as_str()) => {
                    return Err(de::Error::custom(format!("is an error message ({}); fetch it again", quoted(&text))));
                }
                Rest::Text(text) => {
                    labels |= walk.reader.labels(&text);
                    push(&mut fields, key, text).map_err(de::Error::custom)?;
                }
                Rest::Labels(tags) if walk.reader.entries.len() == before => labels |= tags,
                Rest::Labels(_) => {
                    walk.reader.note_verdict(&key);
                    walk.label(before, walk.reader.labels(&key));
                    nested = Some(key);
                }
            }
        }
        let has_own = walk.record(&fields).map_err(de::Error::custom)?;
        if let Some(nested) = nested.filter(|_| walk.reader.only.is_empty()) {
            if let Some((own, _)) = fields.iter().find(|(_, text)| has_own && entry::parse(text).is_some()) {
                let (own, nested) = (quoted(own), quoted(&nested));
                return Err(de::Error::custom(format!("both {own} and {nested} hold addresses; {CHOOSE}")));
            }
            for (name, text) in &fields {
                walk.reader.note_verdict(text);
                if is_in_list && name == "name" {
                    walk.reader.parts.add(text, &walk.reader.entries[start].network);
                }
            }
        }
        walk.label(start, labels);
        Ok(Rest::Labels(0))
    }
}

fn push(fields: &mut Vec<(String, String)>, name: String, text: String) -> Result<(), String> {
    if fields.len() == MAX_FIELDS {
        return Err(format!("an object or row has over {MAX_FIELDS} values; put the addresses in a plain list"));
    }
    fields.push((name, text));
    Ok(())
}
