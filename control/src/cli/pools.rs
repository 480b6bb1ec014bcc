//! Pools in plain words, for `check`.

use ratewall_shared::config::units::time_text;
use ratewall_shared::policy::{Check, Health, Policy, Pool, Quota};
use serde_json::{Value, json};

/// Each pool and the name that its limits go by; a sub-service's follows its parent's.
fn pools(policy: &Policy) -> Vec<(String, &Pool)> {
    let mut pools = Vec::new();
    for service in policy.services.iter().filter(|service| !service.pool.is_empty()) {
        pools.push((service.name.clone(), &service.pool));
        pools.extend(service.pool.subs.iter().map(|sub| (format!("{}.sub.{}", service.name, sub.name), &sub.pool)));
    }
    pools
}

/// The name and the limits of each server and sub-service.
pub(super) fn quotas(policy: &Policy) -> Vec<(String, &Quota)> {
    let mut quotas = Vec::new();
    for (name, pool) in pools(policy) {
        quotas.extend(pool.servers.iter().map(|server| (format!("{name}.server.{}", server.endpoint), &server.quota)));
        quotas.extend(pool.subs.iter().map(|sub| (format!("{name}.sub.{}", sub.name), &sub.quota)));
    }
    quotas
}

/// A line and an object for each pool.
pub(super) fn describe(policy: &Policy) -> (Vec<String>, Vec<Value>) {
    let describe = |(name, pool): (String, &Pool)| {
        let share = |weight, enabled| if enabled { format!("weight {weight}") } else { "disabled".to_owned() };
        let servers =
            pool.servers.iter().map(|each| format!("{} ({})", each.endpoint, share(each.weight, each.enabled)));
        let subs =
            pool.subs.iter().map(|each| format!("sub-service {} ({})", each.name, share(each.weight, each.enabled)));
        let members = servers.chain(subs).collect::<Vec<_>>().join(", ");
        let schedule = pool.schedule.word();
        let mut meaning = if pool.is_empty() { "no servers".to_owned() } else { format!("{schedule} among {members}") };
        meaning.extend((!pool.servers.is_empty()).then(|| format!("; {}", health(&pool.health))));
        let object = json!({
            "name": format!("service.{name}"),
            "schedule": schedule,
            "check": pool.health.check.word(),
            "servers": pool.servers.iter().map(|server| server.endpoint.to_string()).collect::<Vec<_>>(),
            "subs": pool.subs.iter().map(|sub| &sub.name).collect::<Vec<_>>(),
            "meaning": meaning,
        });
        (format!("service.{name}: {meaning}"), object)
    };
    pools(policy).into_iter().map(describe).unzip()
}

fn health(health: &Health) -> String {
    let port = health.port.map(|port| format!(" on port {port}")).unwrap_or_default();
    let check = match &health.check {
        Check::Link => "ARP or neighbour discovery".to_owned(),
        Check::Tcp => format!("a TCP connection{port}"),
        Check::Http { path, host } => format!("GET {}{path}{port}", host.as_deref().unwrap_or_default()),
    };
    let (interval, Health { fall, rise, .. }) = (time_text(health.interval), health);
    format!("checked by {check} every {interval}, down after {fall} and up after {rise} in a row")
}
