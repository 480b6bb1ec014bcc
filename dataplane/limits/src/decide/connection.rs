//! Opening, renewing and closing connections.

use ratewall_base::Time;
use ratewall_shared::policy::{Action, Count, Overflow, Protocol, QuotaKind};

use super::claims::Price;
use super::holds::{Chain, Role, ServerName};
use super::key::{self, Subject};
use super::repeats::Fingerprint;
use super::{Connection, FlowLimiter, FlowLimits, LimitReason, Limiter, NEARLY_FULL, scopes};
use crate::compile::{BoundId, Bounds, Compiled, ServiceId, Tally, client_cell};
use crate::contention::Contention;
use crate::{Address, Origin};

use crate::keys::{KeyId, NO_SLOT, OPEN, PIN};
use crate::meter::{Ticks, ticks};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ConnectionRefusal {
    pub excess: LimitReason,
    /// Tell a TCP client, instead of dropping in silence.
    pub reset: bool,
}

pub(super) struct Refused {
    pub(super) refusal: ConnectionRefusal,
    /// A limit of its server or sub-service, if only such refused it.
    pub(super) by_pool: Option<BoundId>,
    pub(super) is_http: bool,
}

pub(super) const CONNECTION_KINDS: [QuotaKind; 2] = [QuotaKind::MaxConnections, QuotaKind::ConnectionsPerSecond];

impl Limiter {
    /// The first step in fetching what [`Self::admit`] will need for this client.
    #[inline]
    pub fn prefetch_client_index(&self, client: Address) {
        if let Some(id) = self.usual_client_id(client) {
            self.keys.prefetch_head(id);
        }
    }

    /// The second step, once the first has had time to finish.
    #[inline]
    pub fn prefetch_client(&self, client: Address) {
        if let Some(id) = self.usual_client_id(client) {
            self.keys.prefetch_chain(id);
        }
    }

    #[inline]
    fn usual_client_id(&self, client: Address) -> Option<KeyId> {
        let policy = &*self.local.policy;
        let default = &policy.clients.classes[0];
        let limited = default.has_limits() || policy.clients.classes.len() > 1;
        limited.then(|| key::of_client(client, default, policy, &self.keys.seed))
    }

    /// Decides on a new connection. The ticket must be released when it ends.
    #[inline]
    pub fn admit(&mut self, connection: &Connection, now: impl Into<Time>) -> Result<FlowLimits, ConnectionRefusal> {
        let now = now.into().as_nanos();
        match self.refuse_spent_client(connection, ticks(now)) {
            Some(excess) => Err(ConnectionRefusal { excess, reset: false }),
            None => self.claim_connection(connection, ticks(now)).map_err(|Refused { refusal, .. }| {
                if refusal.excess != LimitReason::TableFull {
                    self.tally_refusal(service_of(&self.local.policy, connection), refusal.excess);
                }
                refusal
            }),
        }
    }

    #[inline]
    pub(super) fn tally_refusal(&mut self, service: ServiceId, excess: LimitReason) {
        self.tally_service(service, Tally::blocked_by(excess));
    }

    pub(super) fn claim_connection(&mut self, connection: &Connection, now: Ticks) -> Result<FlowLimits, Refused> {
        let overflows = self.key_overflows;
        let mut ticket = self.gather(connection, 0, now);
        // SYNs can be forged too, but cookies see to those.
        let origin = if connection.protocol == Protocol::Tcp { Origin::Proven } else { Origin::Unproven };
        if origin == Origin::Proven && self.has_keys_left_under(NEARLY_FULL) {
            Contention(&self.local.policy.shortage).renew(now);
        }
        let no_room = self.key_overflows != overflows && drops_overflow(&self.local.policy);
        let (refusal, by_pool) = if no_room {
            (ConnectionRefusal { excess: LimitReason::TableFull, reset: false }, None)
        } else {
            let fingerprint =
                self.local.policy.averages_connections.then(|| Fingerprint::of(connection, &self.keys.seed, now));
            let is_repeat = fingerprint.is_some_and(|fingerprint| self.repeats.contains(fingerprint));
            let granted =
                self.claims.settle(&mut self.local, &self.keys, Price { is_repeat, origin, ..Price::ONE }, now);
            if self.claims.tally(&mut self.local) {
                self.sight_claims(connection.client, now);
            }
            if granted {
                self.keep_claims(&mut ticket, now);
                self.expect_hello(connection, &mut ticket);
                self.tally_service(ticket.service, Tally::Connections);
                return Ok(ticket);
            }
            fingerprint.into_iter().for_each(|fingerprint| self.repeats.insert(fingerprint));
            self.connection_refusal()
        };
        let is_http = ticket.is_http();
        self.claims.release(&self.keys, now);
        self.release_at(&mut ticket, now);
        Err(Refused { refusal, by_pool, is_http })
    }

    /// Whether proven traffic has lately found a cap full, or the key table nearly so.
    #[doc(hidden)]
    #[inline]
    pub fn has_shortage(&self, now: impl Into<Time>) -> bool {
        let now = now.into().as_nanos();
        Contention(&self.local.policy.shortage).is_on(ticks(now))
    }

    /// Whether the keys that are left are kept for proven traffic.
    #[doc(hidden)]
    #[inline]
    pub fn reserves_keys(&self, now: impl Into<Time>) -> bool {
        let now = now.into().as_nanos();
        self.has_shortage(now) && self.has_keys_left_under(NEARLY_FULL)
    }

    /// Whether an open but unproven connection has a key or a place that is kept for proven ones.
    #[doc(hidden)]
    pub fn must_yield(&mut self, ticket: &FlowLimits, connection: &Connection, now: impl Into<Time>) -> bool {
        let now = now.into().as_nanos();
        let mut must_yield = self.reserves_keys(now) && (ticket.client != NO_SLOT || ticket.holds != 0);
        let now = ticks(now);
        if ticket.is_counted() && !must_yield {
            let mut trial = self.gather(connection, ticket.holds, now);
            for claim in &self.claims.list {
                let (bound, entry) = (self.local.policy.bound(claim.bound), self.keys.entry(claim.slot));
                if let Some((cap, contention)) = bound.cap.zip(bound.contention(entry))
                    && contention.reserves_place(cap, entry.open().saturating_sub(1), now)
                {
                    contention.renew(now);
                    must_yield = true;
                }
            }
            self.claims.release(&self.keys, now);
            self.release_at(&mut trial, now);
        }
        if must_yield {
            Contention(&self.local.policy.shortage).renew(now);
        }
        must_yield
    }

    /// Counts a connection as open again if the caps have room. It has paid its rates already.
    pub fn readmit(&mut self, ticket: &mut FlowLimits, connection: &Connection, now: impl Into<Time>) -> bool {
        let now = now.into().as_nanos();
        let now = ticks(now);
        let mut renewed = self.gather(connection, ticket.holds, now);
        let granted = self.claims.settle(&mut self.local, &self.keys, Price::PAID, now);
        if granted {
            self.keep_claims(&mut renewed, now);
        }
        self.replace(ticket, renewed, connection, now);
        granted
    }

    pub(super) fn connection_refusal(&self) -> (ConnectionRefusal, Option<BoundId>) {
        let policy = &*self.local.policy;
        let mut refusal = ConnectionRefusal { excess: LimitReason::Rate, reset: true };
        for (claim, excess) in self.claims.refusals(policy) {
            // One limit that asks for silence gets it.
            refusal.reset &= policy.limit(claim.bound).action == Action::Reset || policy.bound(claim.bound).in_pool;
            if excess != LimitReason::Rate && refusal.excess != LimitReason::Blocked {
                refusal.excess = excess;
            }
        }
        let bounds = || self.claims.refusals(policy).map(|(claim, _)| claim.bound);
        (refusal, bounds().next().filter(|_| bounds().all(|id| policy.bound(id).in_pool)))
    }

    /// Puts a connection that is open already under the current policy, without refusing it. One
    /// that is not `counted` only meets the limits on traffic and requests.
    pub fn renew(&mut self, ticket: &mut FlowLimits, connection: &Connection, counted: bool, now: impl Into<Time>) {
        let now = now.into().as_nanos();
        let now = ticks(now);
        let mut renewed = self.gather(connection, ticket.holds, now);
        if counted {
            let policy = &*self.local.policy;
            self.claims.list.iter_mut().for_each(|claim| claim.force_open(policy.bound(claim.bound), &self.keys));
            if policy.is_shared {
                self.claims.keep_tabs(policy, &self.keys, Price::PAID, true, now);
            }
            self.keep_claims(&mut renewed, now);
        }
        self.replace(ticket, renewed, connection, now);
    }

    /// As [`Self::for_flow`], after renewing the ticket if it is stale.
    #[doc(hidden)]
    #[inline]
    pub fn renewed<'a>(
        &'a mut self,
        ticket: &'a mut FlowLimits,
        connection: &Connection,
        now: impl Into<Time>,
    ) -> FlowLimiter<'a> {
        let now = now.into().as_nanos();
        if self.is_stale(ticket) {
            self.renew(ticket, connection, ticket.is_counted(), now);
        }
        FlowLimiter { limiter: self, ticket }
    }

    /// The old ticket is released last, so that no other worker sees room that is not there.
    fn replace(&mut self, ticket: &mut FlowLimits, mut renewed: FlowLimits, connection: &Connection, now: Ticks) {
        if ticket.reads_hello() {
            self.expect_hello(connection, &mut renewed);
        }
        self.claims.release(&self.keys, now);
        let old_holds = std::mem::take(&mut ticket.holds);
        renewed.holds = self.holds.release(old_holds, renewed.holds, &self.keys, now, |hold| {
            !matches!(hold.role, Role::OwnBucket | Role::Name(_))
        });
        self.release_at(ticket, now);
        *ticket = renewed;
    }

    /// Frees all that a ticket holds, and leaves it empty; a second call does nothing.
    #[inline]
    pub fn release(&mut self, ticket: &mut FlowLimits, now: impl Into<Time>) {
        let now = now.into().as_nanos();
        self.release_at(ticket, ticks(now));
    }

    pub(super) fn release_at(&mut self, ticket: &mut FlowLimits, now: Ticks) {
        if ticket.is_counted() {
            let gauges = if self.is_stale(ticket) { &self.previous_gauges } else { &self.local.gauges };
            for slot in scopes(ticket.service).map(|scope| gauges[scope]).filter(|&slot| slot != NO_SLOT) {
                self.keys.release(slot, OPEN, now);
            }
        }
        if ticket.client != NO_SLOT {
            self.keys.release(
                ticket.client,
                if ticket.has(FlowLimits::CLIENT_COUNTED) { PIN + OPEN } else { PIN },
                now,
            );
        }
        self.holds.release(ticket.holds, 0, &self.keys, now, |_| true);
        *ticket = FlowLimits::default();
    }

    /// Whether the policy takes this for a port that servers listen on.
    pub fn is_served(&self, connection: &Connection) -> bool {
        service_of(&self.local.policy, connection) != 0 || self.options().http_ports.contains(&connection.port)
    }

    /// Lists the connection's claims, and makes a ticket that is not yet counted as open.
    pub(super) fn gather(&mut self, connection: &Connection, old_holds: Chain, now: Ticks) -> FlowLimits {
        let policy = &*self.local.policy;
        let service = service_of(policy, connection);
        let class_id = policy.clients.class_of(connection.client);
        let class = &policy.clients.classes[class_id as usize];
        let mut ticket =
            FlowLimits { class: class_id, service, generation: policy.generation, ..FlowLimits::default() };

        if let Some(block) = class.block {
            self.claims.add(block, policy.bound(block).slot);
            ticket.set(FlowLimits::BLOCKED | FlowLimits::TRAFFIC_RULES, policy.bound(block).enforced);
        }
        if class.has_limits() {
            let id = key::of_client(connection.client, class, policy, &self.keys.seed);
            ticket.client = self.keys.pin(id, now).unwrap_or(NO_SLOT);
            self.key_overflows += u64::from(ticket.client == NO_SLOT);
        }
        if ticket.client != NO_SLOT {
            for bound in CONNECTION_KINDS.into_iter().filter_map(|kind| class.bounds.get(kind)) {
                self.claims.add(bound, ticket.client);
            }
            if class.bounds.get(QuotaKind::BandwidthKbps).is_some() {
                // Restated here, so that the packet path need not check for a changed rate.
                self.keys.entry(ticket.client).bucket(
                    client_cell(QuotaKind::BandwidthKbps).into(),
                    &class.bandwidth,
                    now,
                );
                ticket.flags |= FlowLimits::CLIENT_BANDWIDTH;
                // The quick path keeps no tabs.
                let bandwidth = class.bounds.get(QuotaKind::BandwidthKbps);
                ticket.set(
                    FlowLimits::TRAFFIC_RULES,
                    policy.is_shared && bandwidth.is_some_and(|id| policy.bound(id).is_shared),
                );
            }
        }
        for scope in scopes(service) {
            for bound in CONNECTION_KINDS.into_iter().filter_map(|kind| policy.scopes[scope].bounds.get(kind)) {
                self.claims.add(bound, policy.bound(bound).slot);
            }
        }

        let http = policy.scopes[usize::from(service)].http;
        if connection.protocol == Protocol::Tcp
            && http.unwrap_or_else(|| policy.options.http_ports.contains(&connection.port))
        {
            ticket.flags |= FlowLimits::HTTP;
            ticket.set(FlowLimits::GUARDED, guards_requests(policy, &ticket));
        }
        let has_named_rules = !class.exempt && !policy.rules.on_names.is_empty();
        if !class.exempt && !policy.rules.on_connections.is_empty() {
            self.gather_rules(connection, None, old_holds, &mut ticket, now);
        }
        if has_named_rules && let Some(name) = self.holds.name(old_holds) {
            self.gather_named(connection, &name, old_holds, &mut ticket, now);
        }
        if connection.placement.server != 0 {
            self.gather_members(connection.placement, &mut ticket, now);
        }
        ticket
    }

    /// With a name, the rules that wait for one; without, the others.
    pub(super) fn gather_rules(
        &mut self,
        connection: &Connection,
        name: Option<&ServerName>,
        old_holds: Chain,
        ticket: &mut FlowLimits,
        now: Ticks,
    ) {
        let policy = &*self.local.policy;
        let subject = Subject::new(policy, connection, ticket.service, None, old_holds).named(name);
        let rules = if name.is_some() { &policy.rules.on_names } else { &policy.rules.on_connections };
        for rule in rules.iter().filter(|rule| subject.meets(rule, &self.local.name_matches)) {
            let Some(slot) = subject.pin(rule, &self.keys, &self.holds, now) else {
                self.key_overflows += 1;
                continue;
            };
            if policy.bound(rule.bound).count == Count::Connections {
                self.claims.add_pinned(rule.bound, slot, 1);
            } else if self.holds.push(&mut ticket.holds, slot, PIN, Role::Traffic(rule.bound)) {
                ticket.flags |= FlowLimits::TRAFFIC_RULES;
            } else {
                self.key_overflows += 1;
                self.keys.release(slot, PIN, now);
            }
        }
    }

    #[inline]
    fn keep_claims(&mut self, ticket: &mut FlowLimits, now: Ticks) {
        ticket.flags |= FlowLimits::COUNTED;
        self.keep_open_counts(ticket, now);
    }

    /// Moves the open counts that the claims took into the ticket.
    pub(super) fn keep_open_counts(&mut self, ticket: &mut FlowLimits, now: Ticks) {
        for claim in self.claims.list.iter_mut().filter(|claim| claim.uses >= OPEN) {
            // Only the claims of rules and of a pool's members bring a pin of their own.
            if claim.uses == OPEN {
                ticket.set(FlowLimits::CLIENT_COUNTED, claim.slot == ticket.client);
            } else if !self.holds.push(&mut ticket.holds, claim.slot, claim.uses, Role::Open) {
                self.key_overflows += 1;
                continue;
            }
            claim.uses = 0;
        }
        self.claims.release(&self.keys, now);
    }
}

/// Whether anything could refuse what is read as HTTP.
#[inline]
pub(super) fn guards_requests(policy: &Compiled, ticket: &FlowLimits) -> bool {
    let class = &policy.clients.classes[ticket.class as usize];
    let enforced =
        |bounds: &Bounds| bounds.get(QuotaKind::RequestsPerSecond).is_some_and(|id| policy.bound(id).enforced);
    scopes(ticket.service).any(|scope| enforced(&policy.scopes[scope].bounds))
        || enforced(&class.bounds)
        || (policy.rules.enforce_on_requests && !class.exempt)
        || (class.trusted && policy.guards_some_client)
        || policy.options.refuses_cleartext_http2()
}

pub(super) fn drops_overflow(policy: &Compiled) -> bool {
    policy.options.overflow == Overflow::Drop && !policy.options.dry_run
}

#[inline]
pub(super) fn service_of(policy: &Compiled, connection: &Connection) -> ServiceId {
    policy.service_ids.get(&(connection.server, connection.port, connection.protocol)).copied().unwrap_or(0)
}
