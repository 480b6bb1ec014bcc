//! The commands that go over the socket.

use ratewall_shared::config::schema::{self, Key, Kind};
use ratewall_shared::message::{Edit, KeyPath, Reason, Refusal, Reply, Request};
use ratewall_shared::text::printable;
use serde_json::{Value, json};

use super::args::{List, Remote, Socket, Verb};
use super::{Output, blocks, explain, report};
use crate::socket::call;

pub(super) fn run(command: &Remote) -> Result<Output, Refusal> {
    match command {
        Remote::Stats(socket) => match call(&socket.socket, &Request::Stats)? {
            Reply::Stats(stats) => Ok(Output { text: report::stats(&stats), json: json!(stats), warnings: Vec::new() }),
            _ => Err(unexpected()),
        },
        Remote::Get { key, socket } => {
            let name = key.as_deref().unwrap_or_default();
            let value = get(socket, path(name))?;
            Ok(Output { text: show(name, &value), json: json!({ "key": name, "value": value }), warnings: Vec::new() })
        }
        Remote::Set { key, value, yes, socket } => {
            let edits = vec![Edit::Set { key: path(key), value: value.as_str().into() }];
            order(socket, &Request::Change { edits, confirmed: *yes }, &format!("{key} = {value}"))
        }
        Remote::Reload(socket) => order(socket, &Request::Reload, "reloaded"),
        Remote::ResetStats(socket) => order(socket, &Request::ResetStats, "statistics reset"),
        Remote::Block { networks, duration, yes, socket } => blocks::block(socket, networks, duration, *yes),
        Remote::Unblock { networks, socket } => blocks::unblock(socket, networks),
        Remote::Limited(socket) => blocks::limited(socket),
        Remote::Explain(asked) => explain::run(asked),
        Remote::Client(list) => on_list(list, &["client.override"]),
        Remote::Service(list) => on_list(list, &["service"]),
        Remote::Rule(list) => on_list(list, &["url_rule", "rule"]),
    }
}

fn path(key: &str) -> KeyPath {
    if key.is_empty() { Vec::new() } else { key.split('.').map(str::to_owned).collect() }
}

pub(super) fn unexpected() -> Refusal {
    Reason::Failed.because("the answer does not fit the request; use the same ratewall at both ends")
}

fn get(socket: &Socket, key: KeyPath) -> Result<Value, Refusal> {
    if let Reply::Value(value) = call(&socket.socket, &Request::Get { key })? { Ok(value) } else { Err(unexpected()) }
}

fn order(socket: &Socket, request: &Request, done: &str) -> Result<Output, Refusal> {
    let Reply::Done { warnings } = call(&socket.socket, request)? else { return Err(unexpected()) };
    Ok(Output { text: printable(done) + "\n", json: json!({ "ok": true, "warnings": warnings }), warnings })
}

/// `lists` are the config's lists that the command covers.
fn on_list(command: &List, lists: &[&str]) -> Result<Output, Refusal> {
    let socket = &command.socket;
    let entry = |name: &String| {
        let key = |list| [path(list), vec![name.clone()]].concat();
        let others = &lists[..lists.len() - 1];
        others
            .iter()
            .map(|list| key(list))
            .find(|key| get(socket, key.clone()).is_ok())
            .unwrap_or(key(lists[others.len()]))
    };
    let (edits, done, name) = match &command.verb {
        Verb::List => return list(socket, lists),
        Verb::Add { name, values, position } => {
            let is_url_rule =
                values.iter().any(|(key, _)| ["pattern", "match", "negate", "limit"].contains(&key.as_str()));
            let list = path(lists[if is_url_rule { 0 } else { lists.len() - 1 }]);
            let values = values.iter().map(|(key, value)| (path(key), value.as_str().into())).collect();
            (vec![Edit::Add { list, name: name.clone(), values, position: *position }], "added", name)
        }
        Verb::Set { name, values, unset } => {
            let entry = entry(name);
            let key = |key| [entry.clone(), path(key)].concat();
            if unset.iter().any(String::is_empty) {
                return Err(Reason::Invalid.because("--unset was given no key; name one"));
            }
            // A new name comes last, since the other edits find the entry by its old one.
            let mut values: Vec<_> = values.iter().collect();
            values.sort_by_key(|(key, _)| key == "name" || key == "network");
            let sets = values.iter().map(|(name, value)| Edit::Set { key: key(name), value: value.as_str().into() });
            (unset.iter().map(|name| Edit::Remove { key: key(name) }).chain(sets).collect(), "changed", name)
        }
        Verb::Remove { name } => (vec![Edit::Remove { key: entry(name) }], "removed", name),
        Verb::Move { name, position } => (vec![Edit::Move { key: entry(name), position: *position }], "moved", name),
    };
    order(socket, &Request::Change { edits, confirmed: command.yes }, &format!("{done} {name}"))
}

fn list(socket: &Socket, lists: &[&str]) -> Result<Output, Refusal> {
    let (mut text, mut all) = (String::new(), Vec::new());
    for list in lists {
        let Value::Array(entries) = get(socket, path(list))? else { return Err(unexpected()) };
        for (index, mut entry) in entries.into_iter().enumerate() {
            let Some(fields) = entry.as_object_mut() else { return Err(unexpected()) };
            let keys = keys_of(list);
            let name = keys.first().and_then(|key| fields.get(key.name)).map(plain).unwrap_or_default();
            let given = keys.iter().skip(1).filter_map(|key| Some((key.name, fields.get(key.name)?)));
            let settings: Vec<String> =
                given.filter(|(_, value)| **value != 0).map(|(key, value)| format!("{key}={}", toml(value))).collect();
            text += &format!("{list} {}  {name}  {}\n", index + 1, settings.join(" "));
            fields.extend([("list".to_owned(), json!(list)), ("position".to_owned(), json!(index + 1))]);
            all.push(entry);
        }
    }
    if all.is_empty() {
        text = "none\n".to_owned();
    }
    Ok(Output { text, json: all.into(), warnings: Vec::new() })
}

fn keys_of(list: &str) -> &'static [Key] {
    list.split('.').fold(schema::ROOT, |keys, name| match schema::find(keys, name).map(|key| key.kind) {
        Ok(Kind::Table(inner) | Kind::Entries(inner)) => inner,
        _ => &[],
    })
}

/// One value bare, for scripts; a table as a line for each key.
fn show(name: &str, value: &Value) -> String {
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
        flatten(&if name.is_empty() { child.to_owned() } else { format!("{name}.{child}") }, value, text);
    }
}

/// The keys of a table, or the entries of a list by their names.
fn children(value: &Value) -> Option<Vec<(&str, &Value)>> {
    match value {
        Value::Object(fields) => Some(fields.iter().map(|(key, value)| (key.as_str(), value)).collect()),
        Value::Array(entries) if !entries.is_empty() => {
            entries.iter().map(|entry| Some((entry.get("name").or(entry.get("network"))?.as_str()?, entry))).collect()
        }
        _ => None,
    }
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
