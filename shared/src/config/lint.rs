//! Checks for limits that cannot see their traffic.

mod excluded;

use std::collections::{BTreeSet, HashMap};
use std::ops::RangeInclusive;

use super::node::{Fault, Section, Warnings};
use super::schema;
use crate::policy::{Options, Policy, Protocol, Quota, Rule, Service};

pub(super) const ONLY_TCP: &str = "HTTP is only read on TCP; remove this, or set protocol = \"tcp\"";
const HTTPS_PORT: u16 = 443;

/// Whether it is all but sure to carry TLS that we do not end.
fn passes_tls(service: &Service) -> bool {
    service.protocol == Protocol::Tcp && service.port == HTTPS_PORT && !service.is_proxied
}

/// What would make the service's requests visible, if it is neither inspected nor proxied.
fn cure(service: &Service, options: &Options) -> Option<&'static str> {
    match service.protocol {
        _ if service.is_proxied => None,
        Protocol::Udp | Protocol::Other(_) => Some("count connections, packets or bytes"),
        Protocol::Tcp if service.http.unwrap_or(options.http_ports.contains(&service.port)) => None,
        Protocol::Tcp if passes_tls(service) => Some("give it `tls`, or set http = true if it speaks plain HTTP"),
        Protocol::Tcp => Some("set http = true, or give it `tls` if it speaks HTTPS"),
    }
}

/// `table` and `quota` are those of `service`, or of one of its sub-services.
pub(super) fn check_request_limit(
    table: &Section<'_>,
    quota: &Quota,
    service: &Service,
    options: &Options,
    warnings: &mut Warnings,
) -> Result<(), Fault> {
    if quota.requests_per_second == 0 {
        return Ok(());
    }
    if service.protocol == Protocol::Udp {
        return Err(table.fault_at("requests_per_second", ONLY_TCP));
    }
    if let Some(cure) = cure(service, options) {
        let message = format!("this never applies, since the service is not inspected as HTTP; {cure}");
        warnings.add("not HTTP", table.fault_at("requests_per_second", message));
    }
    Ok(())
}

/// `root` is the table that the policy was read from.
pub(super) fn warn(policy: &Policy, root: &Section<'_>, warnings: &mut Warnings) -> Result<(), Fault> {
    let (services, rules) = (&root.entries("service", schema::SERVICE)?, &root.entries("rule", schema::RULE)?);
    excluded::warn(policy, root, rules, warnings)?;
    let cures = policy.services.iter().filter_map(|service| Some((&service.name, cure(service, &policy.options)?)));
    let cures: HashMap<_, _> = cures.collect();
    let seen = policy.services.iter().filter(|service| !cures.contains_key(&service.name)).map(|service| service.port);
    let seen: BTreeSet<u16> = seen.chain(policy.options.http_ports.iter().copied()).collect();
    for (rule, table) in policy.rules.iter().zip(rules).filter(|(rule, _)| rule.limit.count.is_of_requests()) {
        for (name, cure) in rule.when.services.iter().filter_map(|name| cures.get_key_value(name)) {
            let message = format!("this never applies to service {name}, which is not inspected as HTTP; {cure}");
            warnings.add("rule not HTTP", table.fault_at("when", message));
        }
        for ports in rule.when.ports.iter().filter(|&ports| seen.range(ports.clone()).next().is_none()) {
            warnings.add("port not HTTP", table.fault_at("when", unseen_ports(ports)));
        }
    }
    let encrypted = || policy.services.iter().zip(services).filter(|(service, _)| passes_tls(service));
    for (_, table) in encrypted().filter(|(service, _)| service.http == Some(true)) {
        let message = "port 443 usually carries TLS, in which no request can be seen; give the service `tls`";
        warnings.add("HTTP on 443", table.fault_at("http", message));
    }
    let Some(limits) = listed(wide_request_limits(policy)) else { return Ok(()) };
    if let Some((_, table)) = encrypted().next() {
        let message = format!("{limits} cannot see the requests inside this service's TLS; give it `tls`");
        warnings.add("unseen requests", table.fault_at("port", message));
    }
    if seen.is_empty() {
        let message = format!(
            "nothing is inspected as HTTP, so {limits} can never apply; list the servers' ports here, such as [80, 8080]"
        );
        warnings.add("nothing inspected", root.section("options", schema::OPTIONS)?.fault_at("http_ports", message));
    }
    Ok(())
}

/// What the change from `old` to `new` hides from limits, where `new` by itself would draw no warning of it.
#[doc(hidden)]
pub fn hidden_by_change(old: &Policy, new: &Policy) -> Vec<String> {
    let mut warnings = Vec::new();
    let is_lost = |port: &&u16| !new.options.http_ports.contains(port);
    let lost: BTreeSet<u16> = old.options.http_ports.iter().filter(is_lost).copied().collect();
    // A rule on a range of ports draws no other warning while one of them is left.
    let on_lost = |rule: &&Rule| {
        let mut ranges = rule.when.ports.iter().filter(|ports| ports.start() != ports.end());
        rule.limit.count.is_of_requests() && ranges.any(|ports| lost.range(ports.clone()).next().is_some())
    };
    let limits = wide_request_limits(new).chain(new.rules.iter().filter(on_lost).map(name_of));
    if let Some((ports, limits)) = listed(lost.iter().map(|port| format!("port {port}"))).zip(listed(limits)) {
        warnings.push(format!(
            "options.http_ports: {limits} can no longer see the requests to {ports}; if HTTP is served there, put it back"
        ));
    }

    let Some(limits) = listed(wide_request_limits(new)) else { return warnings };
    let before: HashMap<_, _> = old.services.iter().map(|service| (&service.name, service)).collect();
    // The file's own warning names only the first, so it does not change with a second service.
    let is_known = old.services.iter().any(passes_tls) && wide_request_limits(old).next().is_some();
    let mut hidden = new.services.iter().filter_map(|service| {
        let before = before.get(&service.name);
        let is_hidden = match passes_tls(service) {
            true => is_known && !before.is_some_and(|before| passes_tls(before)),
            false => before.is_some_and(|before| cure(before, &old.options).is_none()),
        };
        Some((&service.name, cure(service, &new.options).filter(|_| is_hidden)?))
    });
    if let Some(first) = hidden.next() {
        let names = listed(std::iter::once(first).chain(hidden).map(|(name, _)| format!("service {name}")));
        warnings.extend(names.map(|names| format!("{limits} cannot see the requests to {names}; {}", first.1)));
    }
    warnings
}

/// The first few by name. `None` if there is none.
fn listed(mut names: impl Iterator<Item = String>) -> Option<String> {
    let mut shown: Vec<String> = names.by_ref().take(3).collect();
    let last = match names.count() {
        0 => shown.pop()?,
        more => format!("{more} more"),
    };
    Some(if shown.is_empty() { last } else { format!("{} and {last}", shown.join(", ")) })
}

fn name_of(rule: &Rule) -> String {
    format!("rule {}", rule.limit.name)
}

fn unseen_ports(ports: &RangeInclusive<u16>) -> String {
    let (first, last) = (*ports.start(), *ports.end());
    let which = if first == last { format!("port {first}") } else { format!("ports {first}-{last}") };
    let cure = match (first, last) {
        (HTTPS_PORT, HTTPS_PORT) => "give a [[service]] there `tls`",
        _ => "extend options.http_ports",
    };
    format!("this never applies to {which}, where nothing is inspected as HTTP; {cure}, or count connections")
}

/// The limits on requests that are meant for every service.
fn wide_request_limits(policy: &Policy) -> impl Iterator<Item = String> {
    let mut clients = policy.client.overrides.iter().map(|entry| &entry.quota).chain([&policy.client.default]);
    let url_rules = policy.url_rules.iter().filter(|rule| rule.limit > 0).count();
    let kinds = [
        (policy.global.requests_per_second > 0).then(|| "global.requests_per_second".to_owned()),
        clients.any(|quota| quota.requests_per_second > 0).then(|| "client.requests_per_second".to_owned()),
        (url_rules > 0).then(|| format!("the URL rules ({url_rules})")),
    ];
    let is_wide =
        |rule: &&Rule| rule.limit.count.is_of_requests() && rule.when.services.is_empty() && rule.when.ports.is_empty();
    kinds.into_iter().flatten().chain(policy.rules.iter().filter(is_wide).map(name_of))
}
