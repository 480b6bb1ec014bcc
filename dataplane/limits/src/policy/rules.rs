//! Rules and URL rules, indexed so that a request only meets those whose patterns it matched.

use std::ops::RangeInclusive;
use std::sync::Arc;

use hashbrown::HashMap;
use ratewall_shared::policy::{Conditions, Count, Country, Field, KeyPart, KeyTemplate, Policy, Protocol, Script};

use super::{BoundId, Builder, LimitInfo, ServiceId};
use crate::networks::Networks;
use crate::patterns::{Matches, PatternId, Patterns, PatternsBuilder};
use crate::{Connection, Error};

/// Stands for a limit's name where a request or a server name takes too much work.
const OVERRUN: &str = "work_overrun";

pub(crate) struct Rules {
    pub(crate) patterns: Patterns,
    /// Those that are decided when a connection opens.
    pub(crate) on_connections: Vec<Rule>,
    /// Those that are decided at its ClientHello, and their patterns.
    pub(crate) on_names: Vec<Rule>,
    pub(crate) name_patterns: Patterns,
    on_requests: Vec<Rule>,
    /// Indexes into `on_requests`: by the first pattern they need, and those that need none.
    by_pattern: Vec<Vec<u32>>,
    without_pattern: Vec<u32>,
    /// URL rules, whose bounds are numbered in their order: the first on each pattern, and the negated.
    url_by_pattern: Vec<Option<BoundId>>,
    url_negated: Vec<(PatternId, BoundId)>,
    pub(crate) enforce_on_requests: bool,
    /// Indexes into `on_requests` of those that judge responses, by key space.
    judging: HashMap<u32, u32>,
    pub(crate) scripts: Vec<Script>,
    pub(crate) limiters: HashMap<String, BoundId>,
    /// What refuses a request that takes too much work. `None` if the policy has no limit.
    pub(crate) overrun: Option<Arc<LimitInfo>>,
}

pub(crate) struct Rule {
    pub(crate) bound: BoundId,
    pub(crate) key: Key,
    /// The key as it was written.
    pub(crate) template: Option<KeyTemplate>,
    pub(crate) statuses: Vec<RangeInclusive<u16>>,
    pub(crate) scans: Option<Scans>,
    /// Index into `Rules::scripts`.
    pub(crate) script: Option<usize>,
    when: Test,
    unless: Option<Test>,
}

#[derive(Clone, Copy)]
pub(crate) struct Scans {
    /// One bucket counts everybody's scanning; only the histories are kept by client.
    pub(crate) all_as_one: bool,
    pub(crate) bad_cost: u32,
}

pub(crate) enum Key {
    None,
    Client,
    /// The bucket belongs to the flow, and goes with it.
    Flow,
    /// With a number that it shares with the keys that have the same variables, and so the same digest.
    Text(KeyTemplate, u32),
}

pub(crate) struct Test {
    services: Vec<ServiceId>,
    clients: Option<Networks<()>>,
    countries: Vec<Country>,
    ports: Vec<RangeInclusive<u16>>,
    protocol: Option<Protocol>,
    patterns: Vec<PatternId>,
}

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
            let mut test = |conditions| Test::compile(conditions, &services, patterns);
            let key = Key::compile(rule.key.as_ref(), &mut key_ids);
            let is_unkeyed = matches!(key, Key::None);
            let bound = if is_unkeyed { builder.add_unkeyed(&rule.limit)? } else { builder.add(&rule.limit)? };
            if let judge = &builder.bounds[bound as usize]
                && judge.judges_responses()
            {
                judging.insert(builder.limits[judge.limit as usize].named.space, on_requests.len() as u32);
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
                bound,
                key: if is_unkeyed && scans.is_some() { Key::Client } else { key },
                template: rule.key.clone(),
                statuses: rule.limit.statuses.clone(),
                scans,
                script: rule.script.as_ref().map(|_| scripts.len() - 1),
                when: test(&rule.when),
                unless: rule.unless.as_ref().map(test),
            });
        }

        let limiters = policy.limiters.iter().map(|limit| Ok((limit.name.clone(), builder.add(limit)?)));
        let limiters = limiters.collect::<Result<_, Error>>()?;
        let patterns = patterns.build()?;
        let mut request_bounds = url_rules.iter().map(|rule| rule.1).chain(on_requests.iter().map(|rule| rule.bound));
        // Nothing is tallied under it, so any limit's state will do.
        let overrun = builder.limits.last().map(|limit| {
            let (action, named) = (policy.options.error_response.action(), Arc::clone(&limit.named));
            Arc::new(LimitInfo { name: OVERRUN.to_owned(), action, named, listed: false })
        });
        let mut rules = Self {
            overrun,
            enforce_on_requests: request_bounds.any(|bound| builder.bounds[bound as usize].enforced),
            by_pattern: vec![Vec::new(); patterns.len()],
            without_pattern: Vec::new(),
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
        for (pattern, bound, negate) in url_rules {
            if negate {
                rules.url_negated.push((pattern, bound));
            } else {
                rules.url_by_pattern[pattern as usize].get_or_insert(bound);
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

    pub(crate) fn look_at_requests(&self) -> bool {
        self.patterns.len() > 0 || !self.on_requests.is_empty()
    }

    pub(crate) fn judging(&self, space: u32) -> Option<&Rule> {
        self.judging.get(&space).map(|&index| &self.on_requests[index as usize])
    }

    pub(crate) fn with_bound(&self, bound: BoundId) -> Option<&Rule> {
        // Bounds are numbered in the order of their rules.
        let lists = [&self.on_connections, &self.on_names, &self.on_requests];
        lists.into_iter().find_map(|list| Some(&list[list.binary_search_by_key(&bound, |rule| rule.bound).ok()?]))
    }

    pub(crate) fn first_url_rule(&self, matches: &Matches) -> Option<BoundId> {
        let matched = matches.all().iter().filter_map(|&pattern| self.url_by_pattern[pattern as usize]);
        let negated = self.url_negated.iter().find(|(pattern, _)| !matches.contains(*pattern));
        matched.chain(negated.map(|(_, bound)| *bound)).min()
    }

    /// The bounds of all that may apply to a request whose patterns are not all known.
    pub(crate) fn undecided(&self, meets: impl Fn(&Rule) -> bool) -> impl Iterator<Item = BoundId> {
        // If any URL rule is enforced, all are.
        let url_rules = self.url_by_pattern.iter().flatten().chain(self.url_negated.iter().map(|(_, bound)| bound));
        let rules = self.on_requests.iter().filter(move |rule| meets(rule)).map(|rule| rule.bound);
        url_rules.min().copied().into_iter().chain(rules)
    }

    /// The request rules that may apply, given the patterns that matched.
    pub(crate) fn candidates<'a>(&'a self, matches: &'a Matches) -> impl Iterator<Item = &'a Rule> {
        let triggered = matches.all().iter().flat_map(|&pattern| &self.by_pattern[pattern as usize]);
        self.without_pattern.iter().chain(triggered).map(|&index| &self.on_requests[index as usize])
    }
}

pub(super) fn service_ids(policy: &Policy) -> HashMap<&str, ServiceId> {
    policy.services.iter().map(|service| service.name.as_str()).zip(1..).collect()
}

impl Rule {
    /// Whether it is the request that decides if this applies.
    #[inline]
    pub(crate) fn needs_pattern(&self) -> bool {
        !self.when.patterns.is_empty()
    }

    /// A pattern that is not known counts against the client. `country` is only asked once all else holds.
    #[inline]
    pub(crate) fn applies(
        &self,
        connection: &Connection,
        service: ServiceId,
        matches: &Matches,
        country: impl Fn() -> Option<Country>,
    ) -> bool {
        self.when.patterns.iter().all(|&pattern| matches.may_contain(pattern))
            && self.when.fits(connection, service, &country)
            && !self.unless.as_ref().is_some_and(|unless| unless.holds(connection, service, matches, &country))
    }

    /// Whether it applies for some outcome of its patterns.
    pub(crate) fn may_apply(
        &self,
        connection: &Connection,
        service: ServiceId,
        country: impl Fn() -> Option<Country>,
    ) -> bool {
        let fits = |test: &Test| test.fits(connection, service, &country);
        fits(&self.when) && !self.unless.as_ref().is_some_and(|unless| unless.patterns.is_empty() && fits(unless))
    }
}

impl Key {
    fn compile<'a>(template: Option<&'a KeyTemplate>, ids: &mut HashMap<Vec<&'a KeyPart>, u32>) -> Self {
        let Some(template) = template else { return Self::None };
        // Each rule has its own keys, so fixed text tells none apart.
        let variables: Vec<&KeyPart> =
            template.parts().iter().filter(|part| !matches!(part, KeyPart::Text(_))).collect();
        match variables[..] {
            [] => Self::None,
            [KeyPart::Ip] => Self::Client,
            [KeyPart::Flow] => Self::Flow,
            _ => {
                let next = ids.len() as u32;
                Self::Text(template.clone(), *ids.entry(variables).or_insert(next))
            }
        }
    }
}

impl Test {
    pub(super) fn compile(
        conditions: &Conditions,
        services: &HashMap<&str, ServiceId>,
        patterns: &mut PatternsBuilder,
    ) -> Self {
        let service = |name: &String| services.get(name.as_str()).copied().unwrap_or(ServiceId::MAX);
        let name = conditions.sni.as_ref().map(|pattern| patterns.add(&Field::Host, pattern));
        Self {
            services: conditions.services.iter().map(service).collect(),
            clients: conditions.clients.as_deref().map(Networks::of),
            countries: conditions.countries.clone(),
            ports: conditions.ports.clone(),
            protocol: conditions.protocol,
            patterns: conditions.text.iter().map(|(field, pattern)| patterns.add(field, pattern)).chain(name).collect(),
        }
    }

    #[inline]
    pub(crate) fn holds(
        &self,
        connection: &Connection,
        service: ServiceId,
        matches: &Matches,
        country: impl Fn() -> Option<Country>,
    ) -> bool {
        self.patterns.iter().all(|&pattern| matches.contains(pattern)) && self.fits(connection, service, country)
    }

    /// Whether all but its patterns hold.
    #[inline]
    fn fits(&self, connection: &Connection, service: ServiceId, country: impl Fn() -> Option<Country>) -> bool {
        (self.services.is_empty() || self.services.contains(&service))
            && (self.ports.is_empty() || self.ports.iter().any(|ports| ports.contains(&connection.port)))
            && self.protocol.is_none_or(|protocol| protocol == connection.protocol)
            && self.clients.as_ref().is_none_or(|clients| clients.get(connection.client).is_some())
            && (self.countries.is_empty() || country().is_some_and(|country| self.countries.contains(&country)))
    }
}
