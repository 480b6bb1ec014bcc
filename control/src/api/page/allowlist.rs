//! What the page may ask, change and see. These are lists of what is allowed, so a new table or option starts closed.

use ratewall_shared::message::{Edit, Reply, Request};
use serde_json::Value;

/// But for `CLOSED_KEYS`, no key in these names a local file.
const OPEN_TABLES: [&str; 4] = ["global", "client", "service", "url_rule"];

/// They name files, and a sub-service's `when` may match an API key.
const CLOSED_KEYS: [&str; 5] = ["tls", "server_tls", "when", "exempt_file", "trusted_proxies_file"];

const OPEN_OPTIONS: [&str; 25] = [
    "http_ports",
    "cleartext_http2",
    "error_response",
    "bandwidth",
    "dry_run",
    "overflow",
    "script_failure",
    "fail_on_rate_limit",
    "key_idle_timeout",
    "tcp_idle_timeout",
    "udp_idle_timeout",
    "half_open_timeout",
    "syn_cookies",
    "one_way_paths",
    "request_head_timeout",
    "request_body_timeout",
    "request_body_min_bytes",
    "max_proxied_connections",
    "proxy_idle_timeout",
    "proxy_drain_timeout",
    "server_timeout",
    "top_clients",
    "log_statistics",
    "log_interval",
    "client_repeat_delay",
];

/// Enough to say why a rule limits. Its other keys may name files, or match an API key.
const SHOWN_OF_RULE: [&str; 6] = ["name", "count", "key", "rate", "concurrent", "action"];

pub(super) fn check(request: &Request) -> Result<(), String> {
    match request {
        Request::Stats | Request::Limited | Request::Block { .. } | Request::Unblock { .. } => Ok(()),
        Request::Get { key } if key.is_empty() => Ok(()),
        Request::Get { key } => check_key(key),
        Request::Change { edits, .. } => edits.iter().try_for_each(check_edit),
        _ => Err("this command is for the control socket only; use the command line".to_owned()),
    }
}

fn check_edit(edit: &Edit) -> Result<(), String> {
    match edit {
        Edit::Set { key, value } => check_key(key).and_then(|()| check_value(value)),
        Edit::Add { list, values, .. } => {
            check_key(list)?;
            values.iter().try_for_each(|(key, value)| check_parts(key).and_then(|()| check_value(value)))
        }
        Edit::Remove { key } | Edit::Move { key, .. } => check_key(key),
    }
}

/// An object sets several keys of an entry, and they may be dotted.
fn check_value(value: &Value) -> Result<(), String> {
    let mut pairs = value.as_object().into_iter().flatten();
    pairs.try_for_each(|(key, value)| check_parts(key.split('.')).and_then(|()| check_value(value)))
}

fn check_parts(parts: impl IntoIterator<Item: AsRef<str>>) -> Result<(), String> {
    let closed = parts.into_iter().find(|part| CLOSED_KEYS.contains(&part.as_ref()));
    closed.map_or(Ok(()), |part| Err(not_open(part.as_ref())))
}

fn not_open(key: &str) -> String {
    format!("`{key}` is not open to the web page; use the command line")
}

fn check_key(key: &[String]) -> Result<(), String> {
    match key {
        [table, _name, inner @ ..] if table == "service" => check_parts(inner),
        [table, inner @ ..] if table == "client" => check_parts(inner),
        [table, ..] if OPEN_TABLES.contains(&table.as_str()) => Ok(()),
        [table, name] if table == "options" && OPEN_OPTIONS.contains(&name.as_str()) => Ok(()),
        _ => Err(not_open(&key.join("."))),
    }
}

/// Cuts the config down to what the page may see.
pub(super) fn redact(request: &Request, mut reply: Reply) -> Reply {
    if let (Request::Get { key }, Reply::Value(Value::Object(tables))) = (request, &mut reply)
        && key.is_empty()
    {
        tables.retain(|name, table| {
            match name.as_str() {
                "options" => keep(table, &OPEN_OPTIONS),
                "rule" => table.as_array_mut().into_iter().flatten().for_each(|rule| keep(rule, &SHOWN_OF_RULE)),
                name => return OPEN_TABLES.contains(&name),
            }
            true
        });
    }
    if let Reply::Value(value) = &mut reply {
        remove_closed(value);
    }
    reply
}

fn remove_closed(value: &mut Value) {
    match value {
        Value::Array(entries) => entries.iter_mut().for_each(remove_closed),
        Value::Object(table) => {
            table.retain(|key, _| !CLOSED_KEYS.contains(&key.as_str()));
            table.values_mut().for_each(remove_closed);
        }
        _ => {}
    }
}

fn keep(table: &mut Value, keys: &[&str]) {
    if let Some(table) = table.as_object_mut() {
        table.retain(|key, _| keys.contains(&key.as_str()));
    }
}

#[cfg(test)]
mod tests {
    use ratewall_shared::config::schema::{self, Key, Kind};
    use serde_json::json;

    use super::*;

    fn names(key: &Key) -> Vec<&'static str> {
        match key.kind {
            _ if CLOSED_KEYS.contains(&key.name) => Vec::new(),
            Kind::Table(keys) | Kind::Entries(keys) => keys.iter().flat_map(names).collect(),
            _ => vec![key.name],
        }
    }

    fn key(dotted: &str) -> Vec<String> {
        dotted.split('.').map(str::to_owned).collect()
    }

    #[test]
    fn certificates_and_routes_are_closed_however_they_are_spelt() {
        let set = |dotted, value| Edit::Set { key: key(dotted), value };
        let add = |list, values| Edit::Add { list: key(list), name: "tls".to_owned(), values, position: None };
        let is_open = |edit: &Edit| check(&Request::Change { edits: vec![edit.clone()], confirmed: true }).is_ok();
        for edit in [
            set("service.web.tls", json!("{ certificate = 'a.pem' }")),
            set("service.www.example.com.tls.key", json!("a.pem")),
            set("service.web", json!({ "tls.key": "a.pem" })),
            set("service.web", json!({ "tls": null })),
            set("service.web", json!({ "sub.blue": { "when.client_file": "a.txt" } })),
            add("service", vec![(key("tls.certificate"), json!("a.pem"))]),
            add("service.web.sub", vec![(Vec::new(), json!({ "when": { "client_file": "a.txt" } }))]),
            Edit::Remove { key: key("service.web.sub.blue.when") },
            set("service.web.server_tls.verify", json!(false)),
            set("client.exempt_file", json!("a.txt")),
            set("client.trusted_proxies_file", json!(["a.txt"])),
        ] {
            assert!(!is_open(&edit), "{edit:?}");
        }
        for edit in [set("service.tls", json!({ "name": "when", "proxy": true })), add("service", Vec::new())] {
            assert!(is_open(&edit), "{edit:?}");
        }
        assert!(check(&Request::Get { key: key("service.web.tls") }).is_err());
        let shown = json!([{ "name": "tls", "sub": [{ "name": "blue" }] }]);
        let whole = json!([{ "name": "tls", "tls": { "key": "a.pem" }, "sub": [{ "name": "blue", "when": {} }] }]);
        let get = |key, value| redact(&Request::Get { key }, Reply::Value(value));
        assert_eq!(get(Vec::new(), json!({ "service": whole })), Reply::Value(json!({ "service": shown })));
        assert_eq!(get(key("service"), whole), Reply::Value(shown));
    }

    #[test]
    fn nothing_open_names_a_file_or_a_secret() {
        let tables = OPEN_TABLES.iter().flat_map(|table| names(schema::find(schema::ROOT, table).unwrap()));
        // That one is a choice of two words.
        for name in tables.chain(OPEN_OPTIONS).chain(SHOWN_OF_RULE).filter(|name| *name != "script_failure") {
            let words = ["file", "script", "database", "certificate", "password", "secret"];
            assert!(!words.iter().any(|word| name.contains(word)), "close {name} to the page");
        }
    }
}
