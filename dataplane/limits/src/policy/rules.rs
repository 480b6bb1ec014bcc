//! Rules and URL rules, indexed so that a request only meets those whose patterns it matched.

use std::ops::RangeInclusive;
use std::sync::Arc;

use hashbrown::HashMap;
use ratewall_shared::policy::{Country, KeyTemplate, Protocol, Script};

use super::patterns::{Matches, PatternId, Patterns, Set};
use super::{ClientList, Connection, LimitInfo};
use crate::ids::{LimitId, LimitIndex, ServiceId};

pub(crate) struct Rules {
    pub(crate) patterns: Patterns,
    /// Those that are decided when a connection opens.
    pub(crate) on_connections: Vec<Rule>,
    /// Those that are decided at its ClientHello, and their patterns.
    pub(crate) on_names: Vec<Rule>,
    pub(crate) name_patterns: Patterns,
    pub(crate) on_requests: Vec<Rule>,
    /// Indexes into `on_requests`: by the first pattern they need, and those that need none.
    pub(crate) by_pattern: Vec<Vec<u32>>,
    pub(crate) without_pattern: Vec<u32>,
    /// URL rules, whose limits are numbered in their order: all, the first on each pattern, and the negated.
    pub(crate) url_rules: Vec<LimitIndex>,
    pub(crate) url_by_pattern: Vec<Option<LimitIndex>>,
    pub(crate) url_negated: Vec<(PatternId, LimitIndex)>,
    pub(crate) enforce_on_requests: bool,
    /// Indexes into `on_requests` of those that judge responses, by limit id.
    pub(crate) judging: HashMap<LimitId, u32>,
    pub(crate) scripts: Vec<Script>,
    pub(crate) limiters: HashMap<String, LimitIndex>,
    /// What refuses a request that takes too much work. `None` if the policy has no limit.
    pub(crate) overrun: Option<Arc<LimitInfo>>,
}

pub(crate) struct Rule {
    pub(crate) limit: LimitIndex,
    pub(crate) limit_id: LimitId,
    pub(crate) judges_responses: bool,
    pub(crate) key: Key,
    /// The key as it was written.
    pub(crate) template: Option<KeyTemplate>,
    pub(crate) statuses: Vec<RangeInclusive<u16>>,
    pub(crate) scans: Option<Scans>,
    /// Index into `Rules::scripts`.
    pub(crate) script: Option<usize>,
    pub(crate) when: Condition,
    pub(crate) unless: Option<Condition>,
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
    /// It has a variable that is a piece of a field, such as `$arg{'name'}`, and so may have several values.
    Pieces(KeyTemplate),
}

pub(crate) struct Condition {
    pub(crate) services: Vec<ServiceId>,
    pub(crate) clients: Option<ClientList>,
    pub(crate) countries: Vec<Country>,
    pub(crate) ports: Vec<RangeInclusive<u16>>,
    pub(crate) protocol: Option<Protocol>,
    pub(crate) vlans: Vec<u16>,
    pub(crate) patterns: Vec<PatternId>,
    /// Whether it asks for anything beside its patterns.
    pub(crate) is_on_connection: bool,
}

impl Rules {
    pub(crate) fn look_at_requests(&self) -> bool {
        self.patterns.len() > 0 || !self.on_requests.is_empty()
    }

    pub(crate) fn judging(&self, limit_id: LimitId) -> Option<&Rule> {
        self.judging.get(&limit_id).map(|&index| &self.on_requests[index as usize])
    }

    pub(crate) fn with_limit(&self, limit: LimitIndex) -> Option<&Rule> {
        // Limits are numbered in the order of their rules.
        let lists = [&self.on_connections, &self.on_names, &self.on_requests];
        lists.into_iter().find_map(|list| Some(&list[list.binary_search_by_key(&limit, |rule| rule.limit).ok()?]))
    }

    #[inline(always)]
    pub(crate) fn first_url_rule(&self, found: &Set) -> Option<LimitIndex> {
        let negated = self.url_negated.iter().find(|(pattern, _)| !found.contains(*pattern));
        let matched = found.as_slice().iter().filter_map(|&pattern| self.url_by_pattern[pattern as usize]);
        matched.fold(negated.map(|&(_, limit)| limit), |first, limit| Some(first.unwrap_or(limit).min(limit)))
    }

    /// The limits of all that may apply to a request whose patterns are not all known.
    pub(crate) fn undecided(&self, meets: impl Fn(&Rule) -> bool) -> impl Iterator<Item = LimitIndex> {
        // If any URL rule is enforced, all are.
        let rules = self.on_requests.iter().filter(move |rule| meets(rule)).map(|rule| rule.limit);
        self.url_rules.first().copied().into_iter().chain(rules)
    }

    /// Lists of indexes into `on_requests`: the rules that may apply, given the patterns that matched.
    #[inline]
    pub(crate) fn candidates<'a>(&'a self, matches: &'a Matches) -> impl Iterator<Item = &'a Vec<u32>> {
        let triggered = matches.all().iter().map(|&pattern| &self.by_pattern[pattern as usize]);
        std::iter::once(&self.without_pattern).chain(triggered)
    }
}

impl Rule {
    /// Whether it is the request that decides if this applies.
    #[inline]
    pub(crate) fn needs_pattern(&self) -> bool {
        !self.when.patterns.is_empty()
    }

    /// A pattern that is not known, or that only one reading of the path matches, counts against the client.
    /// `country` is only asked once all else holds.
    #[inline(always)]
    pub(crate) fn applies(
        &self,
        connection: &Connection,
        service: ServiceId,
        matches: &Matches,
        country: impl Fn() -> Option<Country>,
    ) -> bool {
        self.when.patterns.iter().all(|&pattern| matches.may_contain(pattern))
            && self.when.fits(connection, service, &country)
            && !self
                .unless
                .as_ref()
                .is_some_and(|unless| unless.holds(connection, service, |id| matches.contains(id), &country))
    }

    /// Whether it applies for some outcome of its patterns.
    pub(crate) fn may_apply(
        &self,
        connection: &Connection,
        service: ServiceId,
        country: impl Fn() -> Option<Country>,
    ) -> bool {
        let fits = |condition: &Condition| condition.fits(connection, service, &country);
        fits(&self.when) && !self.unless.as_ref().is_some_and(|unless| unless.patterns.is_empty() && fits(unless))
    }
}

impl Condition {
    #[inline]
    pub(crate) fn holds(
        &self,
        connection: &Connection,
        service: ServiceId,
        is_matched: impl Fn(PatternId) -> bool,
        country: impl Fn() -> Option<Country>,
    ) -> bool {
        self.patterns.iter().all(|&pattern| is_matched(pattern)) && self.fits(connection, service, country)
    }

    /// Whether all but its patterns hold.
    #[inline(always)]
    fn fits(&self, connection: &Connection, service: ServiceId, country: impl Fn() -> Option<Country>) -> bool {
        !self.is_on_connection || self.fits_each(connection, service, country)
    }

    #[inline(never)]
    fn fits_each(&self, connection: &Connection, service: ServiceId, country: impl Fn() -> Option<Country>) -> bool {
        self.fits_server(connection, service)
            && self.clients.as_ref().is_none_or(|clients| clients.contains(connection.client))
            && (self.countries.is_empty() || country().is_some_and(|country| self.countries.contains(&country)))
    }

    /// Whether it holds for some client and some outcome of its patterns.
    #[inline(always)]
    pub(crate) fn fits_server(&self, connection: &Connection, service: ServiceId) -> bool {
        (self.services.is_empty() || self.services.contains(&service))
            && (self.ports.is_empty() || self.ports.iter().any(|ports| ports.contains(&connection.port)))
            && self.protocol.is_none_or(|protocol| protocol.covers(connection.protocol))
            && (self.vlans.is_empty() || self.vlans.contains(&connection.vlan()))
    }
}
