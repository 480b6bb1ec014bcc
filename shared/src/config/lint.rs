//! Checks for limits on requests that ratewall cannot see.

use std::collections::{BTreeSet, HashMap};
use std::ops::RangeInclusive;

use super::node::{Fault, Section, Warnings};
use crate::policy::{Options, Policy, Protocol, Quota, Service};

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

/// `services` and `rules` are the tables that the policy's were read from.
pub(super) fn warn(policy: &Policy, services: &[Section<'_>], rules: &[Section<'_>], warnings: &mut Warnings) {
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
    if let (Some((_, table)), Some(limits)) = (encrypted().next(), wide_request_limits(policy)) {
        let message = format!("{limits} cannot see the requests inside this service's TLS; give it `tls`");
        warnings.add("unseen requests", table.fault_at("port", message));
    }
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

/// The first kind of limit on requests that is meant for every service.
fn wide_request_limits(policy: &Policy) -> Option<&'static str> {
    let mut clients = policy.client.overrides.iter().map(|entry| &entry.quota).chain([&policy.client.default]);
    let kinds = [
        (policy.global.requests_per_second > 0, "global.requests_per_second"),
        (clients.any(|quota| quota.requests_per_second > 0), "client.requests_per_second"),
        (policy.url_rules.iter().any(|rule| rule.limit > 0), "URL rules"),
    ];
    kinds.into_iter().find_map(|(is_on, name)| is_on.then_some(name))
}
