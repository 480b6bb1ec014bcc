//! The config file as a document: keys are found, read and edited with the comments left in place.

mod entries;
mod lines;
mod location;
mod rows;
mod server;
mod value;
mod view;

use ratewall_shared::config::parse_network;
use ratewall_shared::config::schema::Kind;
use ratewall_shared::message::{Edit, KeyPath, Reason, Refusal};
use ratewall_shared::policy::Policy;
use serde_json::{Map, Value};
use toml_edit::{DocumentMut, Item, Table};

use location::{Location, Step};

pub(crate) struct Document {
    toml: DocumentMut,
    /// The comments of a file that has nothing else, which would otherwise sink below what is added.
    heading: String,
}

impl Document {
    pub(crate) fn parse(text: &str) -> Result<Self, Refusal> {
        let toml: DocumentMut = text.parse().map_err(|error| Reason::Failed.because(error))?;
        if toml.is_empty() && !text.trim().is_empty() {
            return Ok(Self { toml: DocumentMut::new(), heading: format!("{}\n\n", text.trim_end()) });
        }
        Ok(Self { toml, heading: String::new() })
    }

    pub(crate) fn text(&self) -> String {
        format!("{}{}", self.heading, self.toml)
    }

    /// `policy` is what this document compiles to; it supplies the defaults that depend on other keys.
    pub(crate) fn get(&self, key: &[String], policy: &Policy) -> Result<Value, Refusal> {
        let location = self.find(key)?;
        Ok(view::without_passwords(&location, view::at(self.toml.as_item(), &location, policy)))
    }

    pub(crate) fn written(&self, key: &[String]) -> Result<Value, Refusal> {
        let location = self.find(key)?;
        Ok(view::without_passwords(
            &location,
            location.item(self.toml.as_item()).map(value::to_json).unwrap_or_default(),
        ))
    }

    pub(crate) fn edit(&mut self, edit: &Edit) -> Result<(), Refusal> {
        match edit {
            Edit::Set { key, value } => self.set(&self.find(key)?, value),
            Edit::Add { list, name, values, position } => self.add(list, name, values, *position),
            Edit::Remove { key } => self.remove(&self.find(key)?),
            Edit::Move { key, position } => match self.find(key)?.steps.split_last() {
                Some((Step::Entry(index), list)) => self.shift(list, *index, *position),
                _ => Err(Reason::Invalid.because("only an entry of a list can move; name a rule, service or override")),
            },
        }
    }

    fn find(&self, key: &[String]) -> Result<Location, Refusal> {
        Location::root().descend(self.toml.as_item(), key)
    }

    fn set(&mut self, location: &Location, value: &Value) -> Result<(), Refusal> {
        let not_a_value = || Reason::Invalid.because("this is a table or list; name one key in it, or use add");
        let (name, parent) = match (location.steps.split_last(), value) {
            (Some((Step::Key(name), parent)), _) => (name, parent),
            (Some((Step::Entry(_), _)), Value::Object(pairs)) => return self.set_keys(location, pairs),
            _ => return Err(not_a_value()),
        };
        if matches!(location.kind, Kind::Entries(_)) || parent.is_empty() {
            return Err(not_a_value());
        }
        let value = value::from_json(value, location.kind)?;
        let parent = self.make(parent)?;
        if let Item::Table(table) = parent {
            table.set_implicit(false);
        }
        let table = parent.as_table_like_mut().ok_or_else(not_a_value)?;
        match (table.get_mut(name), value) {
            (Some(Item::Value(toml_edit::Value::Array(old))), toml_edit::Value::Array(new))
                if rows::is_multiline(old) =>
            {
                rows::replace(old, new)
            }
            (Some(Item::Value(old)), mut value) => {
                *value.decor_mut() = old.decor().clone();
                *old = value;
            }
            (_, value) => {
                table.insert(name, Item::Value(value));
                if let Some(inline) = parent.as_inline_table_mut() {
                    entries::tidy_inline(inline);
                }
            }
        }
        Ok(())
    }

    /// The entry is found once, so the keys that it goes by can change together. Null removes a key.
    fn set_keys(&mut self, entry: &Location, pairs: &Map<String, Value>) -> Result<(), Refusal> {
        let (removals, values): (Vec<_>, Vec<_>) = pairs.iter().partition(|(_, value)| value.is_null());
        for (key, value) in removals.into_iter().chain(values) {
            let key: KeyPath = key.split('.').map(str::to_owned).collect();
            let location = entry.clone().descend(self.toml.as_item(), &key)?;
            if value.is_null() { self.remove(&location)? } else { self.set(&location, value)? }
        }
        Ok(())
    }

    fn add(
        &mut self,
        list: &[String],
        name: &str,
        values: &[(KeyPath, Value)],
        position: Option<usize>,
    ) -> Result<(), Refusal> {
        let location = self.find(list)?;
        let (Kind::Entries(keys), Some((Step::Key(list_name), parent))) = (location.kind, location.steps.split_last())
        else {
            return Err(Reason::Invalid.because(format!("{} is not a list; use set", list.join("."))));
        };
        let mut table = Table::new();
        let network = parse_network(name).filter(|network| keys[0].name == "network" && network.trunc() == *network);
        table[keys[0].name] = toml_edit::value(network.map_or(name.to_owned(), |network| network.to_string()));
        if let Some((address, port)) = server::parse(name).filter(|_| list_name == "server") {
            table["address"] = toml_edit::value(address.to_string());
            table.extend(port.map(|port| ("port", i64::from(port))));
        }
        let parent = self.make(parent)?.as_table_like_mut().ok_or_else(malformed)?;
        if !parent.contains_key(list_name) {
            parent.insert(list_name, toml_edit::array());
        }
        let index = entries::push(parent.get_mut(list_name).ok_or_else(malformed)?, table);
        let entry = location.clone().entry(index, keys);
        for (key, value) in values {
            self.set(&entry.clone().descend(self.toml.as_item(), key)?, value)?;
        }
        position.map_or(Ok(()), |position| self.shift(&location.steps, index, position))
    }

    fn remove(&mut self, location: &Location) -> Result<(), Refusal> {
        match location.steps.split_last() {
            Some((Step::Entry(index), list)) => {
                if let Some((position, comments)) = entries::remove(self.make(list)?, *index) {
                    entries::keep_comments(&mut self.toml, position, &comments);
                }
            }
            Some((Step::Key(_), _)) if location.item(self.toml.as_item()).is_none() => {}
            Some((Step::Key(name), parent)) => {
                let table = Location { steps: parent.to_vec(), ..location.clone() };
                match lines::without(&self.toml, &table, name) {
                    Some(rest) => self.toml = rest,
                    None => drop(self.make(parent)?.as_table_like_mut().ok_or_else(malformed)?.remove(name)),
                }
                let is_empty =
                    table.item(self.toml.as_item()).and_then(Item::as_table_like).is_none_or(|t| t.is_empty());
                // An empty `unless` or `header` is an error, so it goes with its last key.
                // An empty `average` still averages, and an empty `server_tls` still encrypts.
                let goes_too =
                    matches!(parent.last(), Some(Step::Key(name)) if name != "average" && name != "server_tls");
                if is_empty && parent.len() > 2 && goes_too {
                    return self.remove(&table);
                }
            }
            None => return Err(Reason::Invalid.because("no key is given; name what to remove")),
        }
        Ok(())
    }

    fn shift(&mut self, list: &[Step], index: usize, position: usize) -> Result<(), Refusal> {
        let to =
            position.checked_sub(1).ok_or_else(|| Reason::Invalid.because("positions start at 1; use 1 for first"))?;
        entries::shift(self.make(list)?, index, to);
        Ok(())
    }

    /// The item at `steps`, made as an empty table if it is not there.
    fn make(&mut self, steps: &[Step]) -> Result<&mut Item, Refusal> {
        let mut item = self.toml.as_item_mut();
        for (depth, step) in steps.iter().enumerate() {
            item = match step {
                Step::Entry(index) => item.get_mut(*index),
                Step::Key(name) => item.as_table_like_mut().and_then(|table| {
                    if !table.contains_key(name) {
                        let mut section = Table::new();
                        section.set_implicit(true);
                        let inline = || toml_edit::value(toml_edit::InlineTable::new());
                        table.insert(name, if depth == 0 { Item::Table(section) } else { inline() });
                    }
                    table.get_mut(name)
                }),
            }
            .ok_or_else(malformed)?;
        }
        Ok(item)
    }
}

/// Only an earlier edit of the same change can have put a plain value where a table belongs.
fn malformed() -> Refusal {
    Reason::Invalid.because("a table was given a plain value; write it as { key = value }")
}

#[cfg(test)]
mod tests {
    use ratewall_shared::config::Config;
    use serde_json::json;

    use super::*;

    fn key(dotted: &str) -> KeyPath {
        dotted.split('.').map(str::to_owned).collect()
    }

    /// As `ratewall rule add r WORDS…` makes it.
    fn added(words: &str) -> Document {
        let pairs = words.split(' ').filter_map(|word| word.split_once('='));
        let values = pairs.map(|(name, value)| (key(name), value.into())).collect();
        let mut document = Document::parse("").unwrap();
        document.edit(&Edit::Add { list: key("rule"), name: "r".to_owned(), values, position: None }).unwrap();
        document
    }

    fn shown(document: &Document, name: &str) -> Value {
        let policy = Config::parse(&document.text(), "a.toml".as_ref()).unwrap().policy;
        document.get(&key(&format!("rule.r.{name}")), &policy).unwrap()
    }

    #[test]
    fn each_meter_can_be_typed_and_shows_its_defaults() {
        for (words, name, value) in [
            ("count=failures statuses=404,5xx,420-429", "statuses", json!([404, "5xx", "420-429"])),
            ("count=failures", "statuses", json!(["400-499", "500-599"])),
            ("count=failures", "block_for", json!("1min")),
            ("block_for=90", "block_for", json!(90)),
            ("count=scans key=$ip", "bad_cost", json!(10)),
            ("count=scans key=$ip bad_cost=3", "bad_cost", json!(3)),
            ("average.continue=silence", "average", json!({ "interval": "30s", "continue": "silence" })),
            ("average={}", "burst", Value::Null),
            ("", "average", Value::Null),
            ("action=delay", "max_delay", json!("5s")),
            ("max_delay=250ms", "action", json!("delay")),
            ("dry_run=true", "action", json!("report")),
        ] {
            assert_eq!(shown(&added(&format!("rate=5/min {words}")), name), value, "{words}");
        }
    }

    #[test]
    fn an_average_outlives_its_last_key() {
        let mut document = added("rate=5/min average.interval=1h");
        document.edit(&Edit::Remove { key: key("rule.r.average.interval") }).unwrap();
        assert_eq!(shown(&document, "average.interval"), "30s");
        document.edit(&Edit::Remove { key: key("rule.r.average") }).unwrap();
        assert_eq!(shown(&document, "average"), Value::Null);
    }
}
