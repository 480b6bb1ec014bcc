//! Reading, showing and editing the keys and lists of a running box.

use std::net::SocketAddr;

use ratewall_shared::config::schema::{self, Key, Kind};
use ratewall_shared::message::{Edit, KeyPath, Reason, Refusal, Reply, Request};
use ratewall_shared::text::printable;
use serde_json::{Value, json};

use super::Output;
use super::args::{Socket, Verb};
use crate::socket::{call, unexpected};

pub(super) fn path(key: &str) -> KeyPath {
    if key.is_empty() { Vec::new() } else { key.split('.').map(str::to_owned).collect() }
}

pub(super) fn get(socket: &Socket, key: KeyPath) -> Result<Value, Refusal> {
    if let Reply::Value(value) = call(&socket.socket, &Request::Get { key })? { Ok(value) } else { Err(unexpected()) }
}

pub(super) fn order(socket: &Socket, request: &Request, done: &str) -> Result<Output, Refusal> {
    let Reply::Done { warnings } = call(&socket.socket, request)? else { return Err(unexpected()) };
    Ok(Output { text: printable(done) + "\n", json: json!({ "ok": true, "warnings": warnings }), warnings })
}

/// `lists` are the config's lists that the command covers.
pub(super) fn on_list(verb: &Verb, confirmed: bool, socket: &Socket, lists: &[&str]) -> Result<Output, Refusal> {
    let entry = |name: &String| {
        let key = |list| [path(list), vec![name.clone()]].concat();
        let others = &lists[..lists.len() - 1];
        others
            .iter()
            .map(|list| key(list))
            .find(|key| get(socket, key.clone()).is_ok())
            .unwrap_or(key(lists[others.len()]))
    };
    let (edits, done, name) = match verb {
        Verb::List => return list(socket, lists),
        Verb::Add { name, values, position } => {
            let is_url_rule =
                values.iter().any(|(key, _)| ["pattern", "match", "negate", "limit"].contains(&key.as_str()));
            let list = path(lists[if is_url_rule { 0 } else { lists.len() - 1 }]);
            let values = values.iter().map(|(key, value)| (path(key), value.as_str().into())).collect();
            (vec![Edit::Add { list, name: name.clone(), values, position: *position }], "added", name)
        }
        Verb::Set { name, values, unset } => (changes(&entry(name), values, unset)?, "changed", name),
        Verb::Remove { name } => (vec![Edit::Remove { key: entry(name) }], "removed", name),
        Verb::Move { name, position } => (vec![Edit::Move { key: entry(name), position: *position }], "moved", name),
    };
    order(socket, &Request::Change { edits, confirmed }, &format!("{done} {name}"))
}

/// One edit, so that a new name or address does not hide the entry from the rest.
pub(super) fn changes(entry: &[String], values: &[(String, String)], unset: &[String]) -> Result<Vec<Edit>, Refusal> {
    if unset.iter().any(String::is_empty) {
        return Err(Reason::Invalid.because("--unset was given no key; name one"));
    }
    let removals = unset.iter().map(|key| (key.as_str(), Value::Null));
    let value = removals.chain(values.iter().map(|(key, value)| (key.as_str(), value.as_str().into()))).collect();
    Ok(vec![Edit::Set { key: entry.to_vec(), value }])
}

pub(super) fn list(socket: &Socket, lists: &[&str]) -> Result<Output, Refusal> {
    let (mut text, mut all) = (String::new(), Vec::new());
    for list in lists {
        let Value::Array(entries) = get(socket, path(list))? else { return Err(unexpected()) };
        for (index, mut entry) in entries.into_iter().enumerate() {
            describe(&format!("{list} {}", index + 1), 0, &entry, keys_of(list), &mut text);
            let Some(fields) = entry.as_object_mut() else { return Err(unexpected()) };
            fields.extend([("list".to_owned(), json!(list)), ("position".to_owned(), json!(index + 1))]);
            all.push(entry);
        }
    }
    if all.is_empty() {
        text = "none\n".to_owned();
    }
    Ok(Output { text, json: all.into(), warnings: Vec::new() })
}

/// A line for the entry, and below it one for each entry of its own lists.
fn describe(title: &str, depth: usize, entry: &Value, keys: &[Key], text: &mut String) {
    let given = || keys.iter().skip(1).filter_map(|key| Some((key, entry.get(key.name)?)));
    let settings = given().filter(|(key, value)| **value != 0 && !matches!(key.kind, Kind::Entries(_)));
    let settings: Vec<String> = settings.map(|(key, value)| format!("{}={}", key.name, toml(value))).collect();
    let name = keys.first().and_then(|key| entry.get(key.name)).map(plain).unwrap_or_default();
    *text += &format!("{}{title}  {name}  {}\n", "  ".repeat(depth), settings.join(" "));
    for (key, value) in given() {
        if let (Kind::Entries(keys), Value::Array(entries)) = (key.kind, value) {
            entries.iter().for_each(|entry| describe(key.name, depth + 1, entry, keys, text));
        }
    }
}

fn keys_of(list: &str) -> &'static [Key] {
    list.split('.').fold(schema::ROOT, |keys, name| match schema::find(keys, name).map(|key| key.kind) {
        Ok(Kind::Table(inner) | Kind::Entries(inner)) => inner,
        _ => &[],
    })
}

/// One value bare, for scripts; a table as a line for each key.
pub(super) fn show(name: &str, value: &Value) -> String {
    if children(value).is_none() {
        return plain(value) + "\n";
    }
    let mut text = String::new();
    flatten(name, value, &mut text);
    text
}

fn flatten(name: &str, value: &Value, text: &mut String) {
    let Some(children) = children(value) else {
        return *text += &format!("{} = {}\n", printable(name), toml(value));
    };
    for (child, value) in children {
        flatten(&if name.is_empty() { child } else { format!("{name}.{child}") }, value, text);
    }
}

/// The keys of a table, or the entries of a list by their names.
fn children(value: &Value) -> Option<Vec<(String, &Value)>> {
    match value {
        Value::Object(fields) => Some(fields.iter().map(|(key, value)| (key.clone(), value)).collect()),
        Value::Array(entries) if !entries.is_empty() => {
            entries.iter().map(|entry| Some((entry_name(entry)?, entry))).collect()
        }
        _ => None,
    }
}

fn entry_name(entry: &Value) -> Option<String> {
    if let Some(name) = entry.get("name").or(entry.get("network")) {
        return name.as_str().map(str::to_owned);
    }
    let (address, port) = (entry.get("address")?.as_str()?.trim().parse().ok()?, entry.get("port")?.as_u64()?);
    Some(SocketAddr::new(address, port.try_into().ok()?).to_string())
}

fn plain(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => printable(text),
        _ => toml(value),
    }
}

/// As it would stand in the file, on one line.
fn toml(value: &Value) -> String {
    match value {
        Value::Array(items) => {
            format!("[{}]", items.iter().map(toml).collect::<Vec<_>>().join(", "))
        }
        Value::Object(fields) => {
            let field = |(key, value): (&String, _)| {
                format!("{} = {}", printable(&toml_edit::Key::new(key).to_string()), toml(value))
            };
            format!("{{ {} }}", fields.iter().map(field).collect::<Vec<_>>().join(", "))
        }
        _ => printable(&value.to_string()),
    }
}
