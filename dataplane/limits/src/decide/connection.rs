//! Opening, renewing and closing connections.

use ratewall_shared::policy::{Action, Count, Protocol, QuotaKind};

use super::key::{self, MatchInput};
use super::refs::{RefList, Role, ServerName};
use super::retransmits::Fingerprint;
use super::{Cx, Decider, FlowLimits};
use crate::ids::{LimitIndex, ServiceId, Slot};
use crate::meter::{Contention, Cost, LimitReason, Origin};
use crate::policy::{BackendId, CompiledPolicy, Connection, Counter, Keying};
use crate::store::{KeyTable, RefCount};
use crate::ticks::Ticks;

/// The key table's last sixteenth is kept for proven traffic.
const NEARLY_FULL: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ConnectionRefusal {
    pub excess: LimitReason,
    /// Tell a TCP client, instead of dropping in silence.
    pub reset: bool,
}

impl ConnectionRefusal {
    pub(crate) fn silent(excess: LimitReason) -> Self {
        Self { excess, reset: false }
    }
}

pub(crate) struct Refused {
    pub(crate) refusal: ConnectionRefusal,
    /// A limit of its server or sub-service, if only such refused it.
    pub(crate) by_pool: Option<LimitIndex>,
    pub(crate) is_http: bool,
}

impl Decider {
    #[inline]
    pub(crate) fn admit(
        &mut self,
        cx: &mut Cx<'_>,
        connection: &Connection,
        of_syn: Origin,
    ) -> Result<FlowLimits, ConnectionRefusal> {
        self.claim_connection(cx, connection, of_syn).map_err(|Refused { refusal, .. }| {
            if refusal.excess != LimitReason::TableFull {
                cx.count_service(cx.policy.service_of(connection), Counter::blocked_by(refusal.excess));
            }
            refusal
        })
    }

    /// SYNs can be forged too, so `of_syn` is proven only where cookies see to those.
    pub(crate) fn claim_connection(
        &mut self,
        cx: &mut Cx<'_>,
        connection: &Connection,
        of_syn: Origin,
    ) -> Result<FlowLimits, Refused> {
        let (policy, overflows) = (cx.policy, cx.telemetry.faults.key_overflows);
        let mut kept_places = [false; 2];
        let mut flow = self.gather_with(cx, connection, RefList::EMPTY, Some(&mut kept_places));
        let origin = if connection.protocol == Protocol::Tcp { of_syn } else { Origin::Unproven };
        if origin == Origin::Proven && cx.keys.has_left_under(NEARLY_FULL) {
            Contention(&policy.shortage).renew(cx.now);
        }
        let (refusal, by_pool) = if cx.telemetry.faults.key_overflows != overflows && policy.drops_overflow() {
            (ConnectionRefusal::silent(LimitReason::TableFull), None)
        } else {
            let fingerprint =
                policy.counts_refused_connections.then(|| Fingerprint::of(connection, &cx.keys.seed, cx.now));
            let is_repeat = fingerprint.is_some_and(|fingerprint| self.retransmits.contains(fingerprint));
            let granted = self.settle(cx, Cost { is_repeat, origin, ..Cost::ONE });
            if self.claims.count(cx) {
                self.claims.report(cx, connection.client);
            }
            if granted {
                self.count_as_open(cx, &mut flow);
                flow.expect_hello(policy, connection);
                cx.count_service(flow.service, Counter::Connections);
                return Ok(flow);
            }
            fingerprint.into_iter().for_each(|fingerprint| self.retransmits.insert(fingerprint));
            self.connection_refusal(policy)
        };
        let is_http = flow.is_http();
        for (scope, _) in flow.service.scopes().zip(kept_places).filter(|&(_, is_kept)| is_kept) {
            self.leave_place(cx, scope);
        }
        self.claims.release(cx);
        self.release(cx, &mut flow);
        Err(Refused { refusal, by_pool, is_http })
    }

    pub(super) fn connection_refusal(&self, policy: &CompiledPolicy) -> (ConnectionRefusal, Option<LimitIndex>) {
        let in_pool = |limit| policy.limit(limit).keying == Keying::PoolMember;
        let mut refusal = ConnectionRefusal { excess: LimitReason::Rate, reset: true };
        for (claim, reason) in self.claims.refusals(policy) {
            // One limit that asks for silence gets it.
            refusal.reset &= policy.info(claim.limit).action == Action::Reset || in_pool(claim.limit);
            if reason != LimitReason::Rate && refusal.excess != LimitReason::Blocked {
                refusal.excess = reason;
            }
        }
        let limits = || self.claims.refusals(policy).map(|(claim, _)| claim.limit);
        (refusal, limits().next().filter(|_| limits().all(in_pool)))
    }

    #[inline]
    pub(crate) fn reserves_keys(policy: &CompiledPolicy, keys: &KeyTable, now: Ticks) -> bool {
        Contention(&policy.shortage).is_on(now) && keys.has_left_under(NEARLY_FULL)
    }

    pub(crate) fn must_yield(&mut self, cx: &mut Cx<'_>, flow: &FlowLimits, connection: &Connection) -> bool {
        let Cx { policy, keys, now, .. } = *cx;
        let has_keys = flow.client != Slot::NONE || flow.refs != RefList::EMPTY;
        let mut must_yield = has_keys && Self::reserves_keys(policy, keys, now);
        if flow.is_counted() && !must_yield {
            let mut trial = self.gather(cx, connection, flow.refs);
            for claim in self.claims.iter() {
                let (limit, entry) = (policy.limit(claim.limit), keys.entry(claim.slot));
                if let Some((cap, contention)) = limit.cap.zip(limit.contention(entry))
                    && contention.reserves_place(cap, entry.open().saturating_sub(1), now)
                {
                    contention.renew(now);
                    must_yield = true;
                }
            }
            self.claims.release(cx);
            self.release(cx, &mut trial);
        }
        if must_yield {
            Contention(&policy.shortage).renew(now);
        }
        must_yield
    }

    pub(crate) fn readmit(&mut self, cx: &mut Cx<'_>, flow: &mut FlowLimits, connection: &Connection) -> bool {
        let mut renewed = self.gather(cx, connection, flow.refs);
        let granted = self.settle(cx, Cost::PAID);
        if granted {
            self.count_as_open(cx, &mut renewed);
        }
        self.replace(cx, flow, renewed, connection);
        granted
    }

    pub(crate) fn renew(&mut self, cx: &mut Cx<'_>, flow: &mut FlowLimits, connection: &Connection, counted: bool) {
        let mut renewed = self.gather(cx, connection, flow.refs);
        if counted {
            self.claims.force_open(cx);
            self.count_as_open(cx, &mut renewed);
        }
        self.replace(cx, flow, renewed, connection);
    }

    /// The old limits are released last, so that no other worker sees room that is not there.
    fn replace(&mut self, cx: &Cx<'_>, flow: &mut FlowLimits, mut renewed: FlowLimits, connection: &Connection) {
        if flow.reads_hello() {
            renewed.expect_hello(cx.policy, connection);
        }
        self.claims.release(cx);
        renewed.refs = self.refs.release(cx, flow.refs, renewed.refs, |item| !item.role.outlasts_policy());
        flow.refs = RefList::EMPTY;
        self.release(cx, flow);
        *flow = renewed;
    }

    pub(crate) fn release(&mut self, cx: &Cx<'_>, flow: &mut FlowLimits) {
        if flow.is_counted() && flow.is_stale(cx.policy) {
            let counts = flow.service.scopes().map(|scope| self.previous_open_counts[scope.index()]);
            counts.filter(|&slot| slot != Slot::NONE).for_each(|slot| cx.release(slot, RefCount::OPEN));
        } else if flow.is_counted() {
            flow.service.scopes().for_each(|scope| self.leave_place(cx, scope));
        }
        if flow.client != Slot::NONE {
            cx.release(flow.client, RefCount::PIN.plus_open(flow.has(FlowLimits::CLIENT_COUNTED).into()));
        }
        self.release_all(cx, &mut flow.refs);
        *flow = FlowLimits::default();
    }

    #[inline(always)]
    fn leave_place(&self, cx: &Cx<'_>, scope: ServiceId) {
        let slot = self.state.open_counts[scope.index()];
        if slot != Slot::NONE && !cx.policy.places.keep(cx.keys, scope, self.worker) {
            cx.release(slot, RefCount::OPEN);
        }
    }

    /// Lists the connection's claims. What it returns is not yet counted as open.
    pub(super) fn gather(&mut self, cx: &mut Cx<'_>, connection: &Connection, old_refs: RefList) -> FlowLimits {
        self.gather_with(cx, connection, old_refs, None)
    }

    /// With `kept_places`, a place that this worker has kept stands in for the claim on the box's or the service's cap.
    fn gather_with(
        &mut self,
        cx: &mut Cx<'_>,
        connection: &Connection,
        old_refs: RefList,
        mut kept_places: Option<&mut [bool; 2]>,
    ) -> FlowLimits {
        let policy = cx.policy;
        let mut flow =
            FlowLimits::new(policy, policy.clients.class_of(connection.client), policy.service_of(connection));
        let class = flow.class(policy);
        if let Some(block) = class.block {
            self.claims.add_unkeyed(policy, block);
            flow.set(FlowLimits::BLOCKED | FlowLimits::TRAFFIC_RULES, policy.limit(block).enforced);
        }
        if class.has_limits()
            && let Some(slot) = cx.pin(key::of_client(connection.client, class, policy, &cx.keys.seed))
        {
            flow.client = slot;
            class.limits.on_connections().into_iter().flatten().for_each(|limit| self.claims.add(limit, slot));
            if let Some(limit) = class.limits.get(QuotaKind::BandwidthKbps).map(|limit| policy.limit(limit)) {
                // Restated here, so that the packet path need not check for a changed rate.
                limit.meter.bucket().map(|bucket| bucket.full_at(cx.keys.entry(slot), cx.now));
                flow.set(FlowLimits::CLIENT_BANDWIDTH, true);
                // The cluster must hear of each packet.
                flow.set(FlowLimits::TRAFFIC_RULES, limit.is_shared());
            }
        }
        for scope in flow.service.scopes() {
            let [cap, rate] = policy.scope(scope).limits.on_connections();
            if let Some(cap) = cap {
                let is_kept = policy.places.take(cx.keys, scope, kept_places.is_some().then_some(self.worker));
                match kept_places.as_deref_mut().filter(|_| is_kept) {
                    Some(kept_places) => {
                        kept_places[usize::from(scope != ServiceId::NONE)] = true;
                        cx.count_match(cap, false);
                    }
                    None => self.claims.add_unkeyed(policy, cap),
                }
            }
            if let Some(rate) = rate {
                self.claims.add_unkeyed(policy, rate);
            }
        }
        if connection.protocol == Protocol::Tcp
            && policy.scope(flow.service).http.unwrap_or_else(|| policy.options.http_ports.contains(&connection.port))
        {
            flow.set(FlowLimits::HTTP, true);
            flow.set(FlowLimits::ENFORCING, flow.limits_requests(policy));
        }
        if !class.exempt && !policy.rules.on_connections.is_empty() {
            self.gather_rules(cx, connection, None, old_refs, &mut flow);
        }
        if !policy.rules.on_names.is_empty()
            && let Some(name) = self.refs.name(old_refs)
            && let Some(connection) = &self.as_named(policy, &flow, old_refs, connection)
        {
            // An open connection is not refused, so after an overrun it meets every rule that may apply.
            self.scan_name(cx, connection, &name, &flow);
            self.gather_rules(cx, connection, Some(&name), old_refs, &mut flow);
        }
        if !connection.placement.is_none() {
            self.gather_members(cx, connection.placement, &mut flow);
        }
        flow
    }

    /// With a name, the rules that wait for one; without, the others.
    pub(super) fn gather_rules(
        &mut self,
        cx: &mut Cx<'_>,
        connection: &Connection,
        name: Option<&ServerName>,
        old_refs: RefList,
        flow: &mut FlowLimits,
    ) {
        let policy = cx.policy;
        let input = MatchInput::new(policy, connection, flow.service).with(None, old_refs).named(name);
        for rule in if name.is_some() { &policy.rules.on_names } else { &policy.rules.on_connections } {
            if !input.meets(rule, &self.state.name_matches) {
                continue;
            }
            match input.pin(rule, cx.keys, &self.refs, cx.now) {
                Some(slot) if policy.limit(rule.limit).count == Count::Connections => {
                    self.claims.add_pinned(rule.limit, slot, 1)
                }
                Some(slot) => self.meter_traffic(cx, flow, rule.limit, slot),
                None => cx.count_overflow(),
            }
        }
    }

    /// Adds the claims of a connection's sub-service and server.
    #[inline(never)]
    fn gather_members(&mut self, cx: &mut Cx<'_>, placement: BackendId, flow: &mut FlowLimits) {
        let Cx { policy, keys, .. } = *cx;
        for member in policy.pools.of(placement) {
            self.claim_member(cx, member.limits.on_connections());
            if let Some(limit) = member.limits.get(QuotaKind::BandwidthKbps)
                && keys.entry(policy.limit(limit).slot).pin()
            {
                self.meter_traffic(cx, flow, limit, policy.limit(limit).slot);
            }
            let requests = member.limits.get(QuotaKind::RequestsPerSecond);
            flow.set(FlowLimits::ENFORCING, flow.is_http() && requests.is_some_and(|id| policy.limit(id).enforced));
        }
    }

    /// With pins, since a member can leave the policy while it is in use.
    fn claim_member(&mut self, cx: &Cx<'_>, limits: [Option<LimitIndex>; 2]) {
        for (limit, slot) in limits.into_iter().flatten().map(|limit| (limit, cx.policy.limit(limit).slot)) {
            if cx.keys.entry(slot).pin() {
                self.claims.add_pinned(limit, slot, 1);
            }
        }
    }

    /// Counts a proxied request as open on its server and sub-service. Only a new connection pays their rates.
    pub(crate) fn claim_server(
        &mut self,
        cx: &mut Cx<'_>,
        placement: BackendId,
        is_new: bool,
        list: &mut RefList,
    ) -> bool {
        for member in cx.policy.pools.of(placement) {
            let [cap, rate] = member.limits.on_connections();
            self.claim_member(cx, [cap, rate.filter(|_| is_new)]);
        }
        let granted = self.settle(cx, Cost::ONE);
        self.claims.count(cx);
        if granted {
            self.claims.hand_over(|claim| self.refs.keep(cx, list, claim.slot, claim.refs, Role::Open));
            cx.count_members(placement, Counter::Connections, is_new.into());
        }
        self.claims.release(cx);
        granted
    }

    /// Takes over a pin.
    fn meter_traffic(&mut self, cx: &mut Cx<'_>, flow: &mut FlowLimits, limit: LimitIndex, slot: Slot) {
        match self.refs.keep(cx, &mut flow.refs, slot, RefCount::PIN, Role::Traffic(limit)) {
            true => flow.set(FlowLimits::TRAFFIC_RULES, true),
            false => cx.release(slot, RefCount::PIN),
        }
    }

    #[inline]
    fn count_as_open(&mut self, cx: &mut Cx<'_>, flow: &mut FlowLimits) {
        flow.set(FlowLimits::COUNTED, true);
        self.keep_open_counts(cx, flow);
    }

    /// Moves the open counts that the claims took into the flow.
    pub(super) fn keep_open_counts(&mut self, cx: &mut Cx<'_>, flow: &mut FlowLimits) {
        self.claims.hand_over(|claim| {
            // Only the claims of rules and of a pool's members bring a pin of their own.
            if claim.refs == RefCount::OPEN {
                flow.set(FlowLimits::CLIENT_COUNTED, claim.slot == flow.client);
                return true;
            }
            claim.refs.has_open() && self.refs.keep(cx, &mut flow.refs, claim.slot, claim.refs, Role::Open)
        });
        self.claims.release(cx);
    }
}
