//! `ratewall check`.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::SystemTime;

use ratewall_cluster::Address;
use ratewall_shared::cluster::Scope;
use ratewall_shared::config::Config;
use ratewall_shared::message::{Reason, Refusal};
use ratewall_shared::policy::{Action, Count, KeyPart, Level, Limit, Options, Policy, Quota, QuotaKind, Rule};
use ratewall_shared::stats::CertificateStats;
use ratewall_shared::text::printable;
use serde_json::{Value, json};

use super::{Backend, Output, describe, pools};
use crate::api;

pub(super) fn run(path: &Path, config: &Config, as_json: bool, backend: &dyn Backend) -> Result<Output, Refusal> {
    let policy = &config.policy;
    let invalid = |error| Reason::Invalid.because(format!("{}: {error}", path.display()));
    backend.check(policy).map_err(invalid)?;
    let store = config.cluster.as_ref().map(Address::new).transpose().map_err(invalid)?;
    // Adds to a limit's line and object whether it is one for the whole cluster.
    let with_scope = |line: String, mut object: Value, is_shared: bool| {
        object["shared"] = (config.cluster.is_some() && is_shared).into();
        let reach = config.cluster.as_ref().map(|_| if is_shared { " [shared]" } else { " [each node]" });
        (line + reach.unwrap_or_default(), object)
    };
    let (mut lines, mut limits) = (Vec::new(), Vec::new());
    for (mut limit, scope, rule) in scoped_limits(policy) {
        if policy.options.dry_run {
            limit.only_report();
        }
        let script = rule.and_then(|rule| rule.script.as_ref());
        let meaning = match script {
            Some(script) => {
                let trial = if limit.action == Action::Report { "; what it refuses is only counted" } else { "" };
                format!("the script {} decides {scope}{trial}", script.origin)
            }
            None => describe::meaning(&limit, rule.is_some_and(|rule| rule.key.is_some()), &scope),
        };
        let line = format!("{}: {meaning}", limit.name);
        let object = limit_json(&limit, script.map(|script| &*script.origin), &meaning);
        let is_of_flows = rule.and_then(|rule| rule.key.as_ref()).is_some_and(|key| key.parts() == [KeyPart::Flow]);
        // A script has no meter; its limiters have.
        let (line, object) = match script {
            Some(_) => (line, object),
            None => with_scope(line, object, limit.reach == Scope::Cluster && !is_of_flows),
        };
        lines.push(line);
        // An object takes many times what its line does, and overrides come by the hundred thousand.
        limits.extend(as_json.then_some(object));
    }
    for (name, quota, service) in pools::quotas(policy) {
        for limit in QuotaKind::ALL.map(|kind| quota.to_limit(kind, Level::Service(&name), &policy.options)) {
            let Some((line, object)) = limit.map(|limit| member_limit(limit, service.is_proxied, &policy.options))
            else {
                continue;
            };
            let (line, object) = with_scope(line, object, service.reach == Scope::Cluster);
            lines.push(line);
            limits.push(object);
        }
    }
    if policy.options.refuses_cleartext_http2() {
        lines.push("HTTP/2 in the clear is reset on inspected ports; to serve it, set proxy = true.".to_owned());
    } else if lines.is_empty() {
        lines.push("No limit is on: all traffic passes.".to_owned());
    }
    let (pool_lines, pools) = pools::describe(policy);
    let (proxy_lines, proxied) = pools::describe_proxied(policy);
    lines.extend(pool_lines.into_iter().chain(proxy_lines));
    let mut limiters = Vec::new();
    for (Limit { name, reach, .. }, rate) in policy.limiters.iter().filter_map(|each| Some((each, each.rate?))) {
        let meaning = format!("{} for each key that a script spends under", describe::bucket(&rate, "tokens"));
        let period = rate.period.as_secs_f64();
        let object = json!({
            "name": name, "rate": rate.count, "period_seconds": period, "burst": rate.burst, "meaning": meaning,
        });
        let (line, object) = with_scope(format!("{name}: {meaning}"), object, *reach == Scope::Cluster);
        lines.push(line);
        limiters.push(object);
    }
    let off = policy.url_rules.iter().filter(|rule| rule.limit == 0);
    lines.extend(off.map(|rule| format!("{}: off, since its limit is 0", rule.name)));
    if !policy.client.exempt.is_empty() {
        let exempt = describe::any_of(&policy.client.exempt, ToString::to_string);
        lines.push(format!("Clients in {exempt} are exempt from client limits and rules."));
    }
    lines.extend(policy.options.dry_run.then(|| "This is a dry run: nothing is refused or delayed.".to_owned()));
    lines.extend(config.cluster.iter().map(|cluster| {
        let redis = describe::any_of(&cluster.redis, ToString::to_string);
        format!("Shared limits and blocks are one for all nodes of the cluster {}, through {redis}.", cluster.name)
    }));
    lines.push("The config is valid.".to_owned());
    // Only a warning, since a config is often checked on another machine, or by a user who may not read secrets.
    let (of_api, api_certificate) = config.api.as_ref().map(api::examine).unwrap_or_default();
    let of_api = of_api.iter().map(|fault| format!("{}: `run` would stop at {fault}", path.display()));
    let mut warnings: Vec<String> = config.warnings.iter().map(ToString::to_string).chain(of_api).collect();
    let others = api_certificate.into_iter().chain(store.and_then(|store| store.certificate()));
    warnings.extend(expiry_warnings(policy, others));
    let text = lines.iter().map(|line| printable(line) + "\n").collect();
    let mut json = json!({
        "ok": true, "limits": [], "limiters": limiters, "pools": pools, "proxied": proxied, "warnings": warnings,
    });
    // The macro would copy them.
    json["limits"] = Value::Array(limits);
    Ok(Output { text, json, warnings })
}

/// One for each file, of the services' certificates and of `others`.
fn expiry_warnings(policy: &Policy, others: impl Iterator<Item = CertificateStats>) -> BTreeSet<String> {
    let chains = policy.services.iter().flat_map(|service| &service.certificates).map(|each| &each.chain);
    let all = chains.filter_map(|chain| CertificateStats::of(chain, "service", None)).chain(others);
    all.filter_map(|certificate| Some(printable(&certificate.warning(SystemTime::now())?))).collect()
}

/// A limit of a server or sub-service, as a line and as an object.
fn member_limit(mut limit: Limit, is_proxied: bool, options: &Options) -> (String, Value) {
    const SCOPE: &str = "for all that is sent there";
    if options.dry_run {
        limit.only_report();
    }
    let steers = limit.count == Count::Connections && !options.dry_run;
    let meter = match limit.concurrent.filter(|_| is_proxied) {
        Some(most) => format!("{} requests in progress", describe::number(most)),
        None => describe::meter(&limit),
    };
    let (meaning, action) = match (steers, options.fail_on_rate_limit) {
        (false, _) => (describe::meaning(&limit, false, SCOPE), limit.action_word()),
        (true, false) => (format!("{meter} {SCOPE}; the excess goes elsewhere in the pool"), "skip"),
        (true, true) => (format!("{meter} {SCOPE}; the excess fails"), "fail"),
    };
    let mut object = limit_json(&limit, None, &meaning);
    object["action"] = action.into();
    (format!("{}: {meaning}", limit.name), object)
}

/// Each limit that is on, whom it binds, and the rule that it is of.
fn scoped_limits(policy: &Policy) -> Vec<(Limit, String, Option<&Rule>)> {
    let mut limits = Vec::new();
    let mut add = |quota: &Quota, level, reach, scope: String| {
        let on = QuotaKind::ALL.into_iter().filter_map(|kind| quota.to_limit(kind, level, &policy.options));
        limits.extend(on.map(|limit| (Limit { reach, ..limit }, scope.clone(), None)));
    };
    add(&policy.global, Level::Global, policy.global_reach, "for all traffic together".to_owned());
    add(&policy.client.default, Level::Client, policy.client.reach, "for each client".to_owned());
    for entry in &policy.client.overrides {
        add(&entry.quota, Level::Client, policy.client.reach, format!("for each client in {}", entry.network));
    }
    for service in &policy.services {
        let endpoint = std::net::SocketAddr::new(service.address, service.port);
        let scope = format!("for all clients of {} {endpoint}", service.protocol);
        add(&service.quota, Level::Service(&service.name), service.reach, scope);
    }
    for rule in &policy.url_rules {
        let (field, verb) = (describe::field(&rule.field), if rule.negate { "does not match" } else { "matches" });
        let scope = format!("for all together, when {field} {verb} {}", rule.pattern.as_regex());
        limits.extend(rule.to_limit(&policy.options).map(|limit| (limit, scope, None)));
    }
    for rule in &policy.rules {
        let mut scope = match &rule.key {
            Some(key) => format!("for each {key}"),
            None if rule.script.is_some() => "for each request".to_owned(),
            None => "for all together".to_owned(),
        };
        if rule.needs_server_name() && rule.when.sni.is_none() {
            scope += ", on TLS only";
        }
        for (word, conditions) in [("when", Some(&rule.when)), ("unless", rule.unless.as_ref())] {
            if let Some(conditions) = conditions.map(describe::conditions).filter(|text| !text.is_empty()) {
                scope += &format!(", {word} {conditions}");
            }
        }
        limits.push((rule.limit.clone(), scope, Some(rule)));
    }
    limits
}

fn limit_json(limit: &Limit, script: Option<&str>, meaning: &str) -> Value {
    json!({
        "name": limit.name,
        "count": limit.count.word(),
        "rate": limit.rate.map(|rate| rate.count),
        "period_seconds": limit.rate.map(|rate| rate.period.as_secs_f64()),
        "burst": limit.rate.filter(|_| limit.average.is_none()).map(|rate| rate.burst),
        "concurrent": limit.concurrent,
        "average": limit.average.map(|average| {
            json!({ "interval_seconds": average.interval.as_secs_f64(), "continue": average.until.word() })
        }),
        "statuses": limit.statuses.iter().map(describe::range).collect::<Vec<_>>(),
        "bad_cost": (limit.count == Count::Scans).then_some(limit.bad_cost),
        "block_for_seconds": limit.block_for.map(|time| time.as_secs_f64()),
        "max_delay_seconds": limit.max_delay.map(|time| time.as_secs_f64()),
        "script": script,
        "shared": null,
        "action": limit.action_word(),
        "meaning": meaning,
    })
}
