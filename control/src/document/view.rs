//! What `get` shows: the file's values, and the defaults of what it leaves out.

use ratewall_shared::config::RedisUrl;
use ratewall_shared::config::schema::{self, Kind};
use ratewall_shared::config::units::time_text;
use ratewall_shared::policy::{Action, Check, Count, Policy, Pool, Rule};
use serde_json::{Map, Value};
use toml_edit::Item;

use super::location::{Location, Step};
use super::value::{to_json, value_to_json};

/// `Null` for a key that is neither set nor has a default.
pub(super) fn at(root: &Item, location: &Location, policy: &Policy) -> Value {
    let item = location.item(root);
    let has_cluster = root.get("cluster").is_some();
    let is_off = |table: &str| ["api", "metrics", "cluster"].contains(&table) && root.get(table).is_none();
    match location.kind {
        // Its defaults would make it seem to be on.
        _ if matches!(location.steps.first(), Some(Step::Key(table)) if is_off(table)) => Value::Null,
        Kind::Entries(keys) => {
            let indexes = (0..).take_while(|index: &usize| item.is_some_and(|list| list.get(index).is_some()));
            indexes.map(|index| at(root, &location.clone().entry(index, keys), policy)).collect()
        }
        Kind::Table(keys) if !location.is_list_of_tables(root) => {
            let values = keys.iter().map(|key| (key.name.to_owned(), at(root, &location.clone().key(key), policy)));
            let values: Map<_, _> = values.filter(|(_, value)| !value.is_null()).collect();
            if values.is_empty() { Value::Null } else { values.into() }
        }
        _ => {
            let fixed = || Some(value_to_json(&location.default?.parse().ok()?));
            let is_scope = matches!(location.steps.last(), Some(Step::Key(key)) if key == "scope");
            let is_scope = is_scope && matches!(location.kind, Kind::Text);
            let scope = || (is_scope && has_cluster).then(|| "cluster".into());
            item.map(to_json)
                .or_else(fixed)
                .or_else(scope)
                .or_else(|| derived(&location.steps, policy))
                .unwrap_or_default()
        }
    }
}

/// `value` is what lies at `location`.
pub(super) fn without_passwords(location: &Location, mut value: Value) -> Value {
    let urls = match &location.steps[..] {
        [] => value.pointer_mut("/cluster/redis"),
        [Step::Key(table)] if table == "cluster" => value.get_mut("redis"),
        [Step::Key(table), Step::Key(key), ..] if table == "cluster" && key == "redis" => Some(&mut value),
        _ => None,
    };
    let urls = match urls {
        Some(Value::Array(urls)) => &mut urls[..],
        Some(url) => std::slice::from_mut(url),
        None => &mut [],
    };
    for url in urls {
        if let Value::String(text) = url {
            *text = RedisUrl(std::mem::take(text)).to_string();
        }
    }
    value
}

/// The defaults that follow from other keys.
fn derived(steps: &[Step], policy: &Policy) -> Option<Value> {
    let [Step::Key(list), Step::Entry(index), Step::Key(key), inner @ ..] = steps else { return None };
    Some(match (list.as_str(), key.as_str()) {
        (_, "name") => schema::default_name(list, *index).into(),
        ("service", "http") => {
            let service = policy.services.get(*index)?;
            let tcp = service.protocol == ratewall_shared::policy::Protocol::Tcp;
            (service.is_proxied || tcp && policy.options.http_ports.contains(&service.port)).into()
        }
        ("service", "proxy") => policy.services.get(*index)?.is_proxied.into(),
        ("service", "source_nat") => {
            let service = policy.services.get(*index).filter(|service| !service.is_proxied)?;
            Some(&service.pool).filter(|pool| !pool.is_empty())?.upstream.source_nat.into()
        }
        ("service", "server_protocol" | "server_timeout") => {
            let upstream = &policy.services.get(*index).filter(|service| service.is_proxied)?.pool.upstream;
            let timeout = time_text(policy.options.server_timeout);
            if key == "server_timeout" { timeout.into() } else { upstream.transport.protocol().into() }
        }
        ("service", "server_tls") if matches!(inner, [Step::Key(key)] if key == "verify") => {
            policy.services.get(*index)?.pool.upstream.transport.tls.as_ref()?.roots.is_some().into()
        }
        ("service", key) => {
            of_pool(Some(&policy.services.get(*index)?.pool).filter(|pool| !pool.is_empty())?, key, inner)?
        }
        ("limiter", "burst") => policy.limiters.get(*index)?.rate?.burst.into(),
        ("rule", key) => of_rule(policy.rules.get(*index).filter(|rule| rule.script.is_none())?, key, inner)?,
        _ => return None,
    })
}

/// `inner` leads on from `key`, where that is a table or a list.
fn of_pool(pool: &Pool, key: &str, inner: &[Step]) -> Option<Value> {
    let health = &pool.health;
    Some(match (key, inner) {
        ("schedule", []) => pool.schedule.word().into(),
        ("health", [Step::Key(key)]) => match (key.as_str(), &health.check) {
            ("check", _) => pool.check_word().into(),
            ("path", Check::Http { path, .. }) => path.as_str().into(),
            ("host", Check::Http { host, .. }) => host.as_deref()?.into(),
            ("port", _) => health.port?.into(),
            ("interval", _) => time_text(health.interval).into(),
            ("timeout", _) => time_text(health.timeout).into(),
            ("rise", _) => health.rise.into(),
            ("fall", _) => health.fall.into(),
            _ => return None,
        },
        ("server", [Step::Entry(index), Step::Key(key)]) if key == "port" => {
            pool.servers.get(*index)?.endpoint.port().into()
        }
        ("sub", [Step::Entry(index), Step::Key(key), inner @ ..]) => of_pool(&pool.subs.get(*index)?.pool, key, inner)?,
        _ => return None,
    })
}

/// `inner` leads on from `key`, where that is a table.
fn of_rule(rule: &Rule, key: &str, inner: &[Step]) -> Option<Value> {
    let limit = &rule.limit;
    Some(match (key, inner, &limit.action) {
        ("average", [Step::Key(key)], _) if key == "interval" => time_text(limit.average?.interval).into(),
        ("average", [Step::Key(key)], _) if key == "continue" => limit.average?.until.word().into(),
        ("burst", ..) if limit.average.is_none() => limit.rate?.burst.into(),
        ("statuses", ..) if !limit.statuses.is_empty() => {
            limit.statuses.iter().map(|range| format!("{}-{}", range.start(), range.end())).collect()
        }
        ("bad_cost", ..) if limit.count == Count::Scans && rule.key.is_some() => limit.bad_cost.into(),
        ("block_for", ..) => time_text(limit.block_for?).into(),
        ("max_delay", ..) => time_text(limit.max_delay?).into(),
        ("action", ..) => limit.action_word().into(),
        ("status", _, Action::Respond(response)) => response.status.into(),
        ("status", _, Action::Redirect(redirect)) => redirect.status.into(),
        ("keep_path", _, Action::Redirect(redirect)) => redirect.keep_path.into(),
        _ => return None,
    })
}
