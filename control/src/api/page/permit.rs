//! What the page may ask, change and see. These are lists of what is allowed, so a new table or option starts closed.

use ratewall_shared::message::{Edit, Reply, Request};
use serde_json::Value;

/// No key in these names a local file.
const OPEN_TABLES: [&str; 4] = ["global", "client", "service", "url_rule"];

const OPEN_OPTIONS: [&str; 18] = [
    "http_ports",
    "error_response",
    "bandwidth",
    "dry_run",
    "overflow",
    "fail_on_rate_limit",
    "key_idle_timeout",
    "tcp_idle_timeout",
    "udp_idle_timeout",
    "half_open_timeout",
    "syn_cookies",
    "request_head_timeout",
    "request_body_timeout",
    "request_body_min_bytes",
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
        Request::Change { edits, .. } => edits.iter().try_for_each(|edit| {
            let (Edit::Set { key, .. } | Edit::Add { list: key, .. } | Edit::Remove { key } | Edit::Move { key, .. }) =
                edit;
            check_key(key)
        }),
        _ => Err("this command is for the control socket only; use the command line".to_owned()),
    }
}

fn check_key(key: &[String]) -> Result<(), String> {
    match key {
        [table, ..] if OPEN_TABLES.contains(&table.as_str()) => Ok(()),
        [table, name] if table == "options" && OPEN_OPTIONS.contains(&name.as_str()) => Ok(()),
        _ => Err(format!("`{}` is not open to the web page; use the command line", key.join("."))),
    }
}

/// Cuts the whole config down to what the page may see.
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
    reply
}

fn keep(table: &mut Value, keys: &[&str]) {
    if let Some(table) = table.as_object_mut() {
        table.retain(|key, _| keys.contains(&key.as_str()));
    }
}

#[cfg(test)]
mod tests {
    use ratewall_shared::config::schema::{self, Key, Kind};

    use super::*;

    fn names(key: &Key) -> Vec<&'static str> {
        match key.kind {
            Kind::Table(keys) | Kind::Entries(keys) => keys.iter().flat_map(names).collect(),
            _ => vec![key.name],
        }
    }

    #[test]
    fn nothing_open_names_a_file_or_a_secret() {
        let tables = OPEN_TABLES.iter().flat_map(|table| names(schema::find(schema::ROOT, table).unwrap()));
        for name in tables.chain(OPEN_OPTIONS).chain(SHOWN_OF_RULE) {
            let words = ["file", "script", "database", "certificate", "password", "secret"];
            assert!(!words.iter().any(|word| name.contains(word)), "close {name} to the page");
        }
    }
}
