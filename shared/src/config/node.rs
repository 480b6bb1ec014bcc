//! TOML values that know their key and place, read as the types that the config needs.

use std::collections::{BTreeMap, HashSet};
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use toml::de::{DeTable, DeValue};

use super::schema::{self, Key};
use super::{RedisUrl, units};

pub(super) struct Fault {
    /// Turned into a line only when shown, since that takes a pass over the file.
    pub(super) offset: usize,
    pub(super) message: String,
}

/// Keeps the first few warnings of each kind, so that a generated file cannot flood the log.
#[derive(Default)]
pub(super) struct Warnings {
    kinds: BTreeMap<&'static str, (Vec<Fault>, usize)>,
    /// These are left out. While it `is_learning`, each joins them.
    known: HashSet<String>,
    is_learning: bool,
}

impl Warnings {
    const SHOWN: usize = 5;
    const MORE: &str = " more like this)";

    /// Gives none for its first file, and for its second only those that the first lacks.
    pub(super) fn learning() -> Self {
        Self { is_learning: true, ..Self::default() }
    }

    pub(super) fn stands_for_more(message: &str) -> bool {
        message.ends_with(Self::MORE)
    }

    pub(super) fn add(&mut self, kind: &'static str, fault: Fault) {
        if self.is_learning {
            self.known.insert(fault.message);
        } else if !self.known.contains(&fault.message) {
            let (shown, hidden) = self.kinds.entry(kind).or_default();
            if shown.len() < Self::SHOWN { shown.push(fault) } else { *hidden += 1 }
        }
    }

    /// Ends a file.
    pub(super) fn take_faults(&mut self) -> impl Iterator<Item = Fault> + use<> {
        self.is_learning = false;
        let mut faults = Vec::new();
        for (mut shown, hidden) in std::mem::take(&mut self.kinds).into_values() {
            if let Some(last) = shown.last_mut().filter(|_| hidden > 0) {
                last.message += &format!(" (and {hidden}{}", Self::MORE);
            }
            faults.append(&mut shown);
        }
        faults.sort_by_key(|fault| fault.offset);
        faults.into_iter()
    }
}

#[derive(Clone)]
pub(super) struct Node<'a> {
    value: &'a DeValue<'a>,
    offset: usize,
    /// The dotted key.
    key: String,
}

impl<'a> Node<'a> {
    pub(super) fn root(value: &'a DeValue<'a>) -> Self {
        Self { value, offset: 0, key: String::new() }
    }

    fn child(&self, name: &str, value: &'a DeValue<'a>, offset: usize) -> Self {
        let key = if self.key.is_empty() { name.to_owned() } else { format!("{}.{name}", self.key) };
        Self { value, offset, key }
    }

    pub(super) fn fault(&self, message: impl Display) -> Fault {
        let separator = if self.key.is_empty() { "" } else { ": " };
        Fault { offset: self.offset, message: format!("{}{separator}{message}", self.key) }
    }

    pub(super) fn expected(&self, what: impl Display) -> Fault {
        let found = match self.value {
            DeValue::String(text) if RedisUrl::new(text).is_some() => "a Redis URL".to_owned(),
            DeValue::String(text) => format!("\"{}\"", text.chars().take(80).collect::<String>()),
            DeValue::Integer(number) => number.to_string(),
            DeValue::Float(number) => number.to_string(),
            DeValue::Boolean(flag) => flag.to_string(),
            DeValue::Datetime(_) => "a date".to_owned(),
            DeValue::Array(_) => "a list".to_owned(),
            DeValue::Table(_) => "a table".to_owned(),
        };
        self.fault(format!("{found} is not allowed here; write {what}"))
    }

    pub(super) fn as_text(&self) -> Option<&'a str> {
        self.value.as_str()
    }

    fn as_number(&self) -> Option<u64> {
        self.value.as_integer().and_then(|number| u64::from_str_radix(number.as_str(), number.radix()).ok())
    }

    pub(super) fn text(&self) -> Result<&'a str, Fault> {
        self.as_text().ok_or_else(|| self.expected("text in quotes"))
    }

    pub(super) fn flag(&self) -> Result<bool, Fault> {
        self.value.as_bool().ok_or_else(|| self.expected(format!("true or false{}", self.unquote::<bool>())))
    }

    /// The cure for a `T` in quotes. Other text may come from a command line, where nobody wrote any.
    fn unquote<T: FromStr>(&self) -> &'static str {
        if self.as_text().is_some_and(|text| text.trim().parse::<T>().is_ok()) { ", without quotes" } else { "" }
    }

    pub(super) fn number<T: TryFrom<u64> + PartialOrd + Display>(&self, range: RangeInclusive<T>) -> Result<T, Fault> {
        let number = self.as_number().and_then(|number| T::try_from(number).ok());
        number.filter(|number| range.contains(number)).ok_or_else(|| {
            let quotes = self.unquote::<u64>();
            self.expected(format!("a whole number from {} to {}{quotes}", range.start(), range.end()))
        })
    }

    /// A time with a unit, or a number of seconds.
    pub(super) fn duration(&self, seconds: RangeInclusive<u64>) -> Result<Duration, Fault> {
        let range = Duration::from_secs(*seconds.start())..=Duration::from_secs(*seconds.end());
        let duration = self.as_number().map(Duration::from_secs).or_else(|| units::duration(self.as_text()?));
        duration.filter(|duration| range.contains(duration)).ok_or_else(|| {
            let (least, most) = (seconds.start(), seconds.end());
            self.expected(format!("a time from {least} to {most} seconds, such as \"30s\", \"10min\" or \"1h\""))
        })
    }

    /// One of some words, in any letter case.
    pub(super) fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T, Fault> {
        let number = self.as_number().map(|number| number.to_string());
        let word = self.as_text().or(number.as_deref()).unwrap_or_default();
        let chosen = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(word.trim()));
        chosen.map(|(_, value)| *value).ok_or_else(|| {
            let names: Vec<String> = choices.iter().map(|(name, _)| format!("\"{name}\"")).collect();
            self.expected(format!("one of {}", names.join(", ")))
        })
    }

    /// Reads each item of a list. A single value is a list of one.
    pub(super) fn each<T>(&self, mut read: impl FnMut(&Self) -> Result<T, Fault>) -> Result<Vec<T>, Fault> {
        let Some(items) = self.value.as_array() else { return Ok(vec![read(self)?]) };
        let node = |value, offset| Self { value, offset, key: self.key.clone() };
        items.iter().map(|item| read(&node(item.get_ref(), item.span().start))).collect()
    }

    /// As `each`, for a list that may not be empty.
    pub(super) fn one_or_more<T>(&self, read: impl FnMut(&Self) -> Result<T, Fault>) -> Result<Vec<T>, Fault> {
        let items = self.each(read)?;
        if items.is_empty() { Err(self.fault("the list is empty; fill it, or remove it")) } else { Ok(items) }
    }

    /// The keys and values of a table whose keys are the user's own.
    pub(super) fn pairs(&self) -> Option<Vec<(&'a str, Self)>> {
        let pairs = self.value.as_table()?.iter();
        Some(pairs.map(|(k, v)| (&**k.get_ref(), self.child(k.get_ref(), v.get_ref(), k.span().start))).collect())
    }

    /// A table that may hold only `keys`.
    pub(super) fn section(&self, keys: &'static [Key]) -> Result<Section<'a>, Fault> {
        let table = self.value.as_table().ok_or_else(|| {
            self.expected(format!("a table: [{}] on a line of its own, or {{ key = value }}", self.key))
        })?;
        let unknown = table.keys().filter(|name| keys.iter().all(|key| key.name != *name.get_ref()));
        if let Some(name) = unknown.min_by_key(|name| name.span().start) {
            schema::find(keys, name.get_ref()).map_err(|why| Fault { offset: name.span().start, ..self.fault(why) })?;
        }
        Ok(Section { node: self.clone(), table: Some(table) })
    }
}

/// A table whose keys are all known. An absent table reads as an empty one.
pub(super) struct Section<'a> {
    node: Node<'a>,
    table: Option<&'a DeTable<'a>>,
}

impl<'a> Section<'a> {
    pub(super) fn fault(&self, message: impl Display) -> Fault {
        self.node.fault(message)
    }

    /// A fault on the line of `key`, or else on the table's.
    pub(super) fn fault_at(&self, key: &str, message: impl Display) -> Fault {
        self.get(key).as_ref().unwrap_or(&self.node).fault(message)
    }

    pub(super) fn get(&self, key: &str) -> Option<Node<'a>> {
        let (name, value) = self.table?.get_key_value(key)?;
        Some(self.node.child(key, value.get_ref(), name.span().start))
    }

    pub(super) fn has(&self, key: &str) -> bool {
        self.table.is_some_and(|table| table.contains_key(key))
    }

    pub(super) fn read<T>(
        &self,
        key: &str,
        read: impl FnOnce(&Node<'a>) -> Result<T, Fault>,
    ) -> Result<Option<T>, Fault> {
        self.get(key).as_ref().map(read).transpose()
    }

    pub(super) fn require(&self, key: &str, example: &str) -> Result<Node<'a>, Fault> {
        self.get(key).ok_or_else(|| self.fault(format!("`{key}` is missing; add it, as in {key} = {example}")))
    }

    pub(super) fn section(&self, key: &str, keys: &'static [Key]) -> Result<Self, Fault> {
        Ok(self.read(key, |node| node.section(keys))?.unwrap_or(Self { node: self.node.clone(), table: None }))
    }

    /// The tables of a `[[list]]`. Faults in one carry its name.
    pub(super) fn entries(&self, key: &str, keys: &'static [Key]) -> Result<Vec<Self>, Fault> {
        let Some(list) = self.get(key) else { return Ok(Vec::new()) };
        if !list.value.is_array() {
            return Err(list.expected(format!("[[{}]], with double brackets, above each entry", list.key)));
        }
        list.each(|entry| match entry.value.get(keys[0].name).and_then(|name| name.get_ref().as_str()) {
            Some(name) if (1..=MAX_NAME).contains(&name.len()) => {
                entry.child(name, entry.value, entry.offset).section(keys)
            }
            _ => entry.section(keys),
        })
    }

    /// The name of entry `index` of `list`.
    pub(super) fn name(&self, list: &str, index: usize, warnings: &mut Warnings) -> Result<String, Fault> {
        let Some(node) = self.get("name") else {
            let name = schema::default_name(list, index);
            let advice = format!("no name, so it goes by {name}; name it, so that its budget follows it if it moves");
            warnings.add("unnamed", self.fault(advice));
            return Ok(name);
        };
        let name = node.text()?;
        if name.trim().is_empty() || name.len() > MAX_NAME || name.contains(char::is_control) {
            return Err(node.expected(format!("a name of 1 to {MAX_NAME} bytes with no control characters")));
        }
        Ok(name.to_owned())
    }
}

const MAX_NAME: usize = 255;
