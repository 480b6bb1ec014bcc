//! `ratewall check`.

use std::path::Path;

use ratewall_shared::config::Config;
use ratewall_shared::message::{Reason, Refusal};
use ratewall_shared::policy::{Action, Level, Limit, Policy, Quota, QuotaKind};
use ratewall_shared::text::printable;
use serde_json::{Value, json};

use super::{Backend, Output, words};

pub(super) fn run(path: &Path, config: &Config, backend: &dyn Backend) -> Result<Output, Refusal> {
    let policy = &config.policy;
    backend.check(policy).map_err(|error| Reason::Invalid.because(format!("{}: {error}", path.display())))?;
    let (mut lines, mut limits) = (Vec::new(), Vec::new());
    for (mut limit, scope) in scoped_limits(policy) {
        if policy.options.dry_run {
            limit.action = Action::Report;
        }
        let meaning = format!("{} {scope}; the excess is {}", words::meter(&limit), words::action(&limit.action));
        lines.push(format!("{}: {meaning}", limit.name));
        limits.push(limit_json(&limit, &meaning));
    }
    if limits.is_empty() {
        lines.push("No limit is on: all traffic passes.".to_owned());
    }
    let off = policy.url_rules.iter().filter(|rule| rule.limit == 0);
    lines.extend(off.map(|rule| format!("{}: off, since its limit is 0", rule.name)));
    if !policy.client.exempt.is_empty() {
        let exempt = words::any_of(&policy.client.exempt, ToString::to_string);
        lines.push(format!("Clients in {exempt} are exempt from client limits and rules."));
    }
    lines.extend(policy.options.dry_run.then(|| "This is a dry run: nothing is refused or delayed.".to_owned()));
    lines.push("The config is valid.".to_owned());
    let warnings: Vec<String> = config.warnings.iter().map(ToString::to_string).collect();
    let text = lines.iter().map(|line| printable(line) + "\n").collect();
    Ok(Output { text, json: json!({ "ok": true, "limits": limits, "warnings": warnings }), warnings })
}

/// Each limit that is on, and whom it binds.
fn scoped_limits(policy: &Policy) -> Vec<(Limit, String)> {
    let mut limits = Vec::new();
    let mut add = |quota: &Quota, level, scope: String| {
        let on = QuotaKind::ALL.into_iter().filter_map(|kind| quota.to_limit(kind, level, &policy.options));
        limits.extend(on.map(|limit| (limit, scope.clone())));
    };
    add(&policy.global, Level::Global, "for all traffic together".to_owned());
    add(&policy.client.default, Level::Client, "for each client".to_owned());
    for entry in &policy.client.overrides {
        add(&entry.quota, Level::Client, format!("for each client in {}", entry.network));
    }
    for service in &policy.services {
        let endpoint = std::net::SocketAddr::new(service.address, service.port);
        let scope = format!("for all clients of {} {endpoint}", words::protocol(service.protocol));
        add(&service.quota, Level::Service(&service.name), scope);
    }
    for rule in &policy.url_rules {
        let (field, verb) = (words::field(&rule.field), if rule.negate { "does not match" } else { "matches" });
        let scope = format!("for all together, when {field} {verb} {}", rule.pattern.as_regex());
        limits.extend(rule.to_limit(&policy.options).map(|limit| (limit, scope)));
    }
    for rule in &policy.rules {
        let mut scope = rule.key.as_ref().map_or("for all together".to_owned(), |key| format!("for each {key}"));
        for (word, conditions) in [("when", Some(&rule.when)), ("unless", rule.unless.as_ref())] {
            if let Some(conditions) = conditions.map(words::conditions).filter(|text| !text.is_empty()) {
                scope += &format!(", {word} {conditions}");
            }
        }
        limits.push((rule.limit.clone(), scope));
    }
    limits
}

fn limit_json(limit: &Limit, meaning: &str) -> Value {
    json!({
        "name": limit.name,
        "count": limit.count.word(),
        "rate": limit.rate.map(|rate| rate.count),
        "period_seconds": limit.rate.map(|rate| rate.period.as_secs_f64()),
        "burst": limit.rate.map(|rate| rate.burst),
        "concurrent": limit.concurrent,
        "action": limit.action.word(),
        "meaning": meaning,
    })
}
