//! Compiles rules and URL rules, and indexes them by their patterns.

use std::sync::Arc;

use hashbrown::HashMap;
use ratewall_base::Error;
use ratewall_shared::policy::{ClientPolicy, Conditions, Count, Field, KeyPart, KeyTemplate, Piece, Policy};

use super::builder::Builder;
use crate::ids::ServiceId;
use crate::policy::networks::Networks;
use crate::policy::patterns::PatternsBuilder;
use crate::policy::{ClientList, Condition, Key, LimitInfo, Rule, Rules, Scans};

/// Stands for a limit's name where a request or a server name takes too much work.
const OVERRUN: &str = "work_overrun";

impl Rules {
    pub(super) fn compile(policy: &Policy, builder: &mut Builder<'_>) -> Result<Self, Error> {
        let mut patterns = PatternsBuilder::default();
        let mut url_rules = Vec::new();
        for rule in &policy.url_rules {
            if let Some(limit) = rule.to_limit(&policy.options) {
                url_rules.push((patterns.add(&rule.field, &rule.pattern), builder.add_unkeyed(&limit)?, rule.negate));
            }
        }
        let services = service_ids(policy);
        let (mut on_connections, mut on_requests) = (Vec::new(), Vec::new());
        let (mut judging, mut scripts) = (HashMap::new(), Vec::new());
        let (mut on_names, mut name_patterns) = (Vec::new(), PatternsBuilder::default());
        let mut key_ids = HashMap::new();
        for rule in &policy.rules {
            let patterns = if rule.needs_server_name() { &mut name_patterns } else { &mut patterns };
            let mut condition = |conditions| Condition::compile(conditions, &services, &policy.client, patterns);
            let key = Key::compile(rule.key.as_ref(), &mut key_ids);
            let is_unkeyed = matches!(key, Key::None);
            let limit = if is_unkeyed { builder.add_unkeyed(&rule.limit)? } else { builder.add(&rule.limit)? };
            let judges_responses = builder.limit(limit).judges_responses();
            if judges_responses {
                judging.insert(builder.limit_id(limit), on_requests.len() as u32);
            }
            let scans = (rule.limit.count == Count::Scans)
                .then_some(Scans { all_as_one: is_unkeyed, bad_cost: rule.limit.bad_cost });
            scripts.extend(rule.script.clone());
            let list = match rule.limit.count.is_of_requests() {
                true => &mut on_requests,
                false if rule.needs_server_name() => &mut on_names,
                false => &mut on_connections,
            };
            list.push(Rule {
                limit,
                limit_id: builder.limit_id(limit),
                judges_responses,
                key: if is_unkeyed && scans.is_some() { Key::Client } else { key },
                template: rule.key.clone(),
                statuses: rule.limit.statuses.clone(),
                scans,
                script: rule.script.as_ref().map(|_| scripts.len() - 1),
                when: condition(&rule.when),
                unless: rule.unless.as_ref().map(condition),
            });
        }

        let limiters = policy.limiters.iter().map(|limit| Ok((limit.name.clone(), builder.add(limit)?)));
        let limiters = limiters.collect::<Result<_, Error>>()?;
        let patterns = patterns.build()?;
        let mut request_limits = url_rules.iter().map(|rule| rule.1).chain(on_requests.iter().map(|rule| rule.limit));
        // Nothing is counted under it, so any limit's state will do.
        let overrun = builder.infos.last().map(|limit| {
            let (action, state) = (policy.options.error_response.action(), Arc::clone(&limit.state));
            Arc::new(LimitInfo { name: OVERRUN.to_owned(), action, state, listed: false })
        });
        let mut rules = Self {
            overrun,
            enforce_on_requests: request_limits.any(|limit| builder.limit(limit).enforced),
            by_pattern: vec![Vec::new(); patterns.len()],
            without_pattern: Vec::new(),
            url_rules: url_rules.iter().map(|rule| rule.1).collect(),
            url_by_pattern: vec![None; patterns.len()],
            url_negated: Vec::new(),
            patterns,
            on_connections,
            on_names,
            name_patterns: name_patterns.build()?,
            on_requests,
            judging,
            scripts,
            limiters,
        };
        for (pattern, limit, negate) in url_rules {
            if negate {
                rules.url_negated.push((pattern, limit));
            } else {
                rules.url_by_pattern[pattern as usize].get_or_insert(limit);
            }
        }
        for (rule, index) in rules.on_requests.iter().zip(0..) {
            match rule.when.patterns.first() {
                Some(&pattern) => rules.by_pattern[pattern as usize].push(index),
                None => rules.without_pattern.push(index),
            }
        }
        Ok(rules)
    }
}

pub(super) fn service_ids(policy: &Policy) -> HashMap<&str, ServiceId> {
    policy.services.iter().map(|service| service.name.as_str()).zip((1..).map(ServiceId)).collect()
}

type Variable<'a> = (&'a KeyPart, Option<&'a Piece>);

impl Key {
    fn compile<'a>(template: Option<&'a KeyTemplate>, ids: &mut HashMap<Vec<Variable<'a>>, u32>) -> Self {
        let Some(template) = template else { return Self::None };
        if template.pieces().any(|(part, piece)| matches!(part, KeyPart::Request(_)) && piece.is_some()) {
            return Self::Pieces(template.clone());
        }
        // Each rule has its own keys, so fixed text tells none apart.
        let variables: Vec<Variable<'_>> =
            template.pieces().filter(|(part, _)| !matches!(part, KeyPart::Text(_))).collect();
        match variables[..] {
            [] => Self::None,
            [(KeyPart::Ip, _)] => Self::Client,
            [(KeyPart::Flow, _)] => Self::Flow,
            _ => {
                let next = ids.len() as u32;
                Self::Text(template.clone(), *ids.entry(variables).or_insert(next))
            }
        }
    }
}

impl Condition {
    pub(super) fn compile(
        conditions: &Conditions,
        services: &HashMap<&str, ServiceId>,
        client: &ClientPolicy,
        patterns: &mut PatternsBuilder,
    ) -> Self {
        let list = |networks| ClientList { networks, nat64_prefixes: client.nat64_prefixes.clone() };
        let service = |name: &String| services.get(name.as_str()).copied().unwrap_or(ServiceId(u16::MAX));
        let name = conditions.sni.as_ref().map(|pattern| patterns.add(&Field::Host, pattern));
        Self {
            is_on_connection: !(conditions.services.is_empty()
                && conditions.clients.is_none()
                && conditions.countries.is_empty()
                && conditions.ports.is_empty()
                && conditions.vlans.is_empty()
                && conditions.protocol.is_none()),
            services: conditions.services.iter().map(service).collect(),
            clients: conditions.clients.as_deref().map(Networks::of).map(list),
            countries: conditions.countries.clone(),
            ports: conditions.ports.clone(),
            protocol: conditions.protocol,
            vlans: conditions.vlans.clone(),
            patterns: conditions.text.iter().map(|(field, pattern)| patterns.add(field, pattern)).chain(name).collect(),
        }
    }
}
