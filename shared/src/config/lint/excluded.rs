//! Checks for limits whose traffic is all taken away, by an exemption, an earlier rule or their own conditions.

use std::collections::HashMap;

use ipnet::IpNet;

use crate::config::node::{Fault, Section, Warnings};
use crate::config::schema;
use crate::policy::{Field, Policy, Quota, Service};

pub(super) fn warn(
    policy: &Policy,
    root: &Section<'_>,
    rules: &[Section<'_>],
    warnings: &mut Warnings,
) -> Result<(), Fault> {
    let (client, exempt) = (root.section("client", schema::CLIENT)?, Exempt::new(&policy.client.exempt));
    let binds_clients =
        policy.client.default != Quota::default() || !policy.rules.is_empty() || !policy.url_rules.is_empty();
    for all in policy.client.exempt.iter().filter(|network| network.prefix_len() == 0 && binds_clients) {
        let message = format!("{all} frees every such client of all client limits and rules; narrow it");
        warnings.add("all exempt", client.fault_at("exempt", message));
    }
    for entry in &policy.client.overrides {
        if entry.quota != Quota::default() && exempt.holds(&entry.network) {
            let message = format!("the override for {} never applies, since it is exempt; remove one", entry.network);
            warnings.add("exempt override", client.fault_at("exempt", message));
        }
    }

    let services: HashMap<_, _> = policy.services.iter().map(|service| (&service.name, service)).collect();
    for (rule, table) in policy.rules.iter().zip(rules) {
        let when = &rule.when;
        let fits = |service: &&Service| {
            (when.ports.is_empty() || when.ports.iter().any(|ports| ports.contains(&service.port)))
                && when.protocol.is_none_or(|protocol| protocol == service.protocol)
        };
        let cause = match &when.clients {
            // An empty list file has its own warning.
            Some(clients) if clients.is_empty() && !table.section("when", schema::CONDITIONS)?.has("client_file") => {
                "its list of clients is empty; fill it, or remove it to match all"
            }
            Some(clients) if !clients.is_empty() && clients.iter().all(|network| exempt.holds(network)) => {
                "all of its clients are exempt; take them out of client.exempt"
            }
            _ if !when.services.is_empty() && !when.services.iter().filter_map(|name| services.get(name)).any(fits) => {
                "none of its services has its port and protocol; remove `port` and `protocol`"
            }
            _ if rule.unless.as_ref() == Some(when) => "its `unless` is the same as its `when`; change one",
            _ => continue,
        };
        warnings.add("rule without traffic", table.fault_at("when", format!("this never applies, since {cause}")));
    }

    let (mut earlier, mut takes_all) = (HashMap::new(), None);
    let url_rules = policy.url_rules.iter().zip(root.entries("url_rule", schema::URL_RULE)?);
    for (rule, table) in url_rules.filter(|(rule, _)| rule.limit > 0) {
        let first = *earlier.entry((&rule.field, &rule.pattern, rule.negate)).or_insert(&rule.name);
        if let Some(first) = takes_all.or(Some(first).filter(|first| **first != rule.name)) {
            let message = format!("this never applies, since {first} matches first; move it above that, or remove one");
            warnings.add("hidden URL rule", table.fault(message));
        }
        let regex = rule.pattern.as_regex();
        let matches_all = matches!(regex, "" | "^" | ".*" | "^.*" | "^.*$")
            || (rule.field == Field::Url && matches!(regex, "." | ".+" | "/" | "^/" | r"^\/" | "/.*" | "^/.*"));
        takes_all = takes_all.or((matches_all && !rule.negate).then_some(&rule.name));
    }
    Ok(())
}

/// Sorted, with none inside another.
struct Exempt(Vec<IpNet>);

impl Exempt {
    fn new(networks: &[IpNet]) -> Self {
        let mut networks: Vec<IpNet> = networks.iter().map(IpNet::trunc).collect();
        networks.sort_unstable();
        networks.dedup_by(|later, earlier| earlier.contains(&*later));
        Self(networks)
    }

    fn holds(&self, network: &IpNet) -> bool {
        let after = self.0.partition_point(|exempt| exempt.network() <= network.network());
        self.0[..after].last().is_some_and(|exempt| exempt.contains(network))
    }
}
