//! From a dotted key to a place in the document.

use ratewall_shared::config::parse_network;
use ratewall_shared::config::schema::{self, Key, Kind};
use ratewall_shared::message::{Reason, Refusal};
use toml_edit::Item;

use super::server;

#[derive(Clone, Debug)]
pub(super) enum Step {
    Key(String),
    Entry(usize),
}

/// Somewhere that the schema allows, whether or not the file has anything there.
#[derive(Clone, Debug)]
pub(super) struct Location {
    pub(super) steps: Vec<Step>,
    pub(super) kind: Kind,
    pub(super) default: Option<&'static str>,
}

impl Location {
    pub(super) fn root() -> Self {
        Self { steps: Vec::new(), kind: Kind::Table(schema::ROOT), default: None }
    }

    pub(super) fn item<'a>(&self, root: &'a Item) -> Option<&'a Item> {
        self.steps.iter().try_fold(root, |item, step| match step {
            Step::Key(name) => item.get(name),
            Step::Entry(index) => item.get(index),
        })
    }

    /// Whether there is a list where one table would do, as `tls` allows.
    pub(super) fn is_list_of_tables(&self, root: &Item) -> bool {
        self.item(root).is_some_and(|item| item.is_array() || item.is_array_of_tables())
    }

    pub(super) fn key(self, key: &Key) -> Self {
        Self { default: key.default, ..self.step(Step::Key(key.name.to_owned()), key.kind) }
    }

    pub(super) fn entry(self, index: usize, keys: &'static [Key]) -> Self {
        self.step(Step::Entry(index), Kind::Table(keys))
    }

    fn step(mut self, step: Step, kind: Kind) -> Self {
        self.steps.push(step);
        Self { steps: self.steps, kind, default: None }
    }

    /// The name of the key that this place is, or is an entry of.
    pub(super) fn name(&self) -> &str {
        let name = self.steps.iter().rev().find_map(|step| if let Step::Key(name) = step { Some(name) } else { None });
        name.map_or("", String::as_str)
    }

    pub(super) fn descend(self, root: &Item, key: &[String]) -> Result<Self, Refusal> {
        let Some((first, rest)) = key.split_first() else { return Ok(self) };
        match self.kind {
            Kind::Table(_) if self.is_list_of_tables(root) => Err(Reason::Invalid.because(format!(
                "`{}` is a list here; leave out `.{first}`, and get or set all of it, as [{{ … }}, {{ … }}]",
                self.name()
            ))),
            Kind::Table(keys) => {
                let key = schema::find(keys, first).map_err(|why| Reason::NotFound.because(why))?;
                self.key(key).descend(root, rest)
            }
            Kind::Entries(keys) if self.name() == "server" => {
                let service = Self { steps: self.steps.iter().take(2).cloned().collect(), ..self.clone() };
                let (index, rest) = server::find(self.item(root), service.item(root), key)?;
                self.entry(index, keys).descend(root, rest)
            }
            Kind::Entries(keys) => {
                let (index, rest) = self.find_entry(root, keys, key)?;
                self.entry(index, keys).descend(root, rest)
            }
            Kind::Patterns => Ok(self.step(Step::Key(key.join(".")), Kind::Pattern)),
            _ => {
                Err(Reason::NotFound.because(format!("`{}` has no keys inside it; leave out `.{first}`", self.name())))
            }
        }
    }

    /// Names and networks may hold dots, so a name runs up to wherever one of the entry's keys could follow.
    fn find_entry<'k>(&self, root: &Item, keys: &[Key], key: &'k [String]) -> Result<(usize, &'k [String]), Refusal> {
        let names = entry_names(self.item(root), self.name(), keys[0].name);
        let position = |end: usize| {
            let wanted = key[..end].join(".");
            if keys[0].name != "network" {
                return names.iter().position(|name| *name == wanted);
            }
            let wanted = parse_network(&wanted)?.trunc();
            names.iter().position(|name| parse_network(name).is_some_and(|network| network.trunc() == wanted))
        };
        let key_follows = |end: &usize| key.get(*end).is_none_or(|next| keys.iter().any(|key| key.name == next));
        let ends = 1..=key.len().min(MAX_NAME_PARTS);
        // The second pass finds the entry of a misspelt key, so that the error is about the key.
        let mut candidates = ends.clone().filter(key_follows).chain(ends.clone().rev());
        candidates.find_map(|end| Some((position(end)?, &key[end..]))).ok_or_else(|| {
            let wanted = key[..ends.clone().find(key_follows).unwrap_or(key.len())].join(".");
            // Rules and URL rules share their names and their command, so either may have been meant.
            let other = if self.name() == "rule" { "url_rule" } else { "rule" };
            let others =
                if self.name().ends_with("rule") { entry_names(root.get(other), other, "name") } else { Vec::new() };
            let cure = match schema::nearest(&wanted, names.iter().chain(&others).map(String::as_str)) {
                Some(nearest) if others.iter().any(|name| name == nearest) => {
                    format!("the nearest is {other} `{nearest}`")
                }
                Some(nearest) => format!("the nearest is `{nearest}`"),
                None => "add it first".to_owned(),
            };
            Reason::NotFound.because(format!("there is no {} `{wanted}`; {cure}", self.name()))
        })
    }
}

/// What each entry of a list goes by; `key` is the one that tells them apart.
fn entry_names(list: Option<&Item>, list_name: &str, key: &str) -> Vec<String> {
    let name = |index: usize| {
        let given = list?.get(index)?.get(key).and_then(Item::as_str);
        Some(given.map_or_else(|| schema::default_name(list_name, index), str::to_owned))
    };
    (0..).map_while(name).collect()
}

/// No valid name has more.
const MAX_NAME_PARTS: usize = 256;
