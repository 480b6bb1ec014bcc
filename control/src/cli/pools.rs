//! Pools in plain words, for `check`.

use ratewall_shared::config::units::time_text;
use ratewall_shared::policy::{Check, Health, Policy, Pool, Quota, Service, Transport};
use serde_json::{Value, json};

use super::describe;

/// Each pool and the name that its limits go by; a sub-service's follows its parent's.
fn pools(policy: &Policy) -> Vec<(String, &Pool, &Service)> {
    let mut pools = Vec::new();
    for service in policy.services.iter().filter(|service| !service.pool.is_empty()) {
        pools.push((service.name.clone(), &service.pool, service));
        pools.extend(
            service.pool.subs.iter().map(|sub| (format!("{}.sub.{}", service.name, sub.name), &sub.pool, service)),
        );
    }
    pools
}

/// The name and the limits of each server and sub-service, and the service that it is of.
pub(super) fn quotas(policy: &Policy) -> Vec<(String, &Quota, &Service)> {
    let mut quotas = Vec::new();
    for (name, pool, service) in pools(policy) {
        quotas.extend(
            pool.servers.iter().map(|server| (format!("{name}.server.{}", server.endpoint), &server.quota, service)),
        );
        quotas.extend(pool.subs.iter().map(|sub| (format!("{name}.sub.{}", sub.name), &sub.quota, service)));
    }
    quotas
}

/// A line and an object for each pool.
pub(super) fn describe(policy: &Policy) -> (Vec<String>, Vec<Value>) {
    let describe = |(name, pool, _): (String, &Pool, &Service)| {
        let share = |weight, enabled| if enabled { format!("weight {weight}") } else { "disabled".to_owned() };
        let servers =
            pool.servers.iter().map(|each| format!("{} ({})", each.endpoint, share(each.weight, each.enabled)));
        let subs =
            pool.subs.iter().map(|each| format!("sub-service {} ({})", each.name, share(each.weight, each.enabled)));
        let members = servers.chain(subs).collect::<Vec<_>>().join(", ");
        let schedule = pool.schedule.word();
        let mut meaning = if pool.is_empty() { "no servers".to_owned() } else { format!("{schedule} among {members}") };
        meaning.extend((!pool.servers.is_empty()).then(|| format!("; {}", health(pool))));
        let object = json!({
            "name": format!("service.{name}"),
            "schedule": schedule,
            "check": pool.check_word(),
            "servers": pool.servers.iter().map(|server| server.endpoint.to_string()).collect::<Vec<_>>(),
            "subs": pool.subs.iter().map(|sub| &sub.name).collect::<Vec<_>>(),
            "meaning": meaning,
        });
        (format!("service.{name}: {meaning}"), object)
    };
    pools(policy).into_iter().map(describe).unzip()
}

/// Lines and an object for each proxied service.
pub(super) fn describe_proxied(policy: &Policy) -> (Vec<String>, Vec<Value>) {
    let (mut lines, mut objects) = (Vec::new(), Vec::new());
    for service in policy.services.iter().filter(|service| service.is_proxied) {
        let files = service.certificates.iter().map(|each| (&each.chain.origin, &each.key.origin));
        let named: Vec<_> = files.clone().map(|(chain, key)| format!("{chain} (key in {key})")).collect();
        let meaning = match &named[..] {
            [] => "proxied, without TLS".to_owned(),
            [only] => format!("proxied, ending TLS with {only}"),
            all => format!("proxied, ending TLS with {}, by the name asked for or else the first", all.join(", ")),
        };
        let (name, routes) = (format!("service.{}", service.name), routes(&service.pool));
        let upstream = &service.pool.upstream;
        let servers = (!upstream.transport.is_plain() || upstream.timeout.is_some()).then(|| {
            let timeout = upstream.timeout.map(|time| format!("; they have {} to answer", time_text(time)));
            format!("speaks {} to its servers{}", transport(&upstream.transport), timeout.unwrap_or_default())
        });
        lines.extend([&meaning].into_iter().chain(&servers).chain(&routes).map(|line| format!("{name}: {line}")));
        let tls: Vec<_> = files.map(|(chain, key)| json!({ "certificate": chain, "key": key })).collect();
        objects.push(json!({ "name": name, "tls": tls, "routes": routes, "to_servers": servers, "meaning": meaning }));
    }
    (lines, objects)
}

/// In the order in which they are tried.
fn routes(pool: &Pool) -> Vec<String> {
    let mut rest: Vec<_> = pool.servers.iter().map(|server| server.endpoint.to_string()).collect();
    let mut groups: Vec<(_, Vec<String>)> = Vec::new();
    for sub in &pool.subs {
        let name = format!("sub-service {}", sub.name);
        match (&sub.when, groups.iter().position(|(when, _)| Some(*when) == sub.when.as_ref())) {
            (None, _) => rest.push(name),
            (Some(_), Some(group)) => groups[group].1.push(name),
            (Some(when), None) => groups.push((when, vec![name])),
        }
    }
    let mut routes = Vec::new();
    for (when, members) in &groups {
        let (members, when) = (describe::any_of(members, Clone::clone), describe::conditions(when));
        let when = if when.is_empty() { "always".to_owned() } else { format!("when {when}") };
        routes.push(format!("{}{when}, a request goes to {members}", if routes.is_empty() { "" } else { "or else, " }));
    }
    routes.extend(match (groups.is_empty(), rest.is_empty()) {
        (true, _) => None,
        (false, true) => Some("any other request gets a 404".to_owned()),
        (false, false) => Some(format!("any other request goes to {}", describe::any_of(&rest, Clone::clone))),
    });
    routes
}

fn transport(transport: &Transport) -> String {
    let protocol = if transport.is_http2 { "HTTP/2" } else { "HTTP/1.1" };
    let Some(tls) = &transport.tls else { return format!("{protocol} in the clear") };
    let name = tls.name.as_ref().map_or("each one's address".into(), |name| name.to_str());
    match &tls.roots {
        Some(roots) => format!("{protocol} over TLS (verified for {name} by {})", roots.origin()),
        None => format!("{protocol} over TLS (not verified)"),
    }
}

fn health(pool: &Pool) -> String {
    let health = &pool.health;
    let has_tls = pool.servers.iter().any(|server| pool.check_transport(server).tls.is_some());
    let port =
        health.port.map(|port| format!(" on port {port}")).unwrap_or_default() + if has_tls { " with TLS" } else { "" };
    let check = match &health.check {
        Check::Link => "ARP or neighbour discovery".to_owned(),
        Check::Tcp => format!("a TCP connection{port}"),
        Check::Http { path, host } => format!("GET {}{path}{port}", host.as_deref().unwrap_or_default()),
    };
    let (interval, Health { fall, rise, .. }) = (time_text(health.interval), health);
    format!("checked by {check} every {interval}, down after {fall} and up after {rise} in a row")
}
