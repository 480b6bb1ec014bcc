//! Deciding on HTTP requests.

mod rules;

use std::cmp::Reverse;

use bytemuck::Zeroable;
use ratewall_shared::policy::QuotaKind;
use rules::RuleClaims;

use super::claims::Claims;
use super::key::{self, MatchInput};
use super::refs::{RefList, Role};
use super::{Cx, Decider, FlowLimits, RequestRefusal};
use crate::ids::{LimitIndex, ServiceId, Slot};
use crate::meter::{Cost, LimitReason};
use crate::policy::patterns::{Matches, Set};
use crate::policy::{CompiledPolicy, Connection, Counter, QuotaLimits};
use crate::request::{ParsedRequest, View};
use crate::ticks::Ticks;
use crate::work::Work;

/// What a connection's unanswered requests hold. All zeros is nothing.
#[derive(Clone, Copy, Debug, Default, Zeroable)]
pub struct InProgress(pub(super) RefList);

impl InProgress {
    #[inline(always)]
    pub fn is_empty(self) -> bool {
        self.0 == RefList::EMPTY
    }
}

/// A request's place on its connection.
pub struct RequestSlot<'a> {
    pub in_progress: &'a mut InProgress,
    pub number: u8,
    /// Whether there is room to hold it back.
    pub can_wait: bool,
}

pub struct RequestVerdict {
    pub matched_url_rule: bool,
    /// How long an admitted request must be held back.
    pub delay_ns: u64,
    pub refusal: Option<RequestRefusal>,
}

/// A request, and what is known of it once its claims are listed.
pub(crate) struct Pending<'a> {
    /// With the forwarded client, behind a trusted proxy.
    pub(super) connection: Connection,
    request: &'a ParsedRequest<'a>,
    work: &'a Work,
    pub(super) runs_scripts: bool,
    matched_url_rule: bool,
    /// An enforced limit whose key found no room.
    without_room: Option<LimitIndex>,
    /// An enforced rule that may apply, but that the request's work ran out before.
    pub(super) undecided: Option<LimitIndex>,
}

impl<'a> Pending<'a> {
    #[inline]
    pub(crate) fn new(&connection: &Connection, request: &'a ParsedRequest<'a>, work: &'a Work) -> Self {
        let (without_room, undecided) = (None, None);
        Self { connection, request, work, runs_scripts: true, matched_url_rule: false, without_room, undecided }
    }
}

impl Decider {
    pub(crate) fn admit_request(
        &mut self,
        cx: &mut Cx<'_>,
        flow: &mut FlowLimits,
        pending: &mut Pending<'_>,
        slot: RequestSlot<'_>,
    ) -> RequestVerdict {
        self.gather_request(cx, flow, pending);
        let (policy, Pending { connection, without_room, undecided, work, .. }) = (cx.policy, &*pending);
        cx.telemetry.faults.work_overruns += u64::from(work.check().is_err());
        let mut verdict = RequestVerdict { matched_url_rule: pending.matched_url_rule, delay_ns: 0, refusal: None };
        if undecided.is_some() || without_room.is_some() || !self.claims.grant_request(cx, self.state.leases.all()) {
            self.settle_request(cx, pending, slot, &mut verdict);
        }
        if self.state.scripts.is_some() {
            self.script_charges.end_request(cx, verdict.refusal.is_none());
        }
        let counter = match verdict.refusal.as_ref().map(|refusal| refusal.excess) {
            None => Counter::Requests,
            Some(LimitReason::Concurrency) => Counter::BlockedConcurrency,
            Some(_) => Counter::BlockedRequestRate,
        };
        cx.count_service(flow.service, counter);
        cx.sample_request(connection.client, verdict.refusal.is_none());
        if let Some(sub) = policy.pools.sub(connection.placement) {
            cx.count(sub.open_count, counter, 1);
        }
        verdict
    }

    /// Decides on its claims, whatever they are, and releases them.
    #[inline(never)]
    fn settle_request(
        &mut self,
        cx: &mut Cx<'_>,
        pending: &Pending<'_>,
        slot: RequestSlot<'_>,
        verdict: &mut RequestVerdict,
    ) {
        let (policy, Pending { connection, without_room, undecided, .. }) = (cx.policy, pending);
        if let Some(rule) = *undecided {
            verdict.refusal = Some(RequestRefusal::for_overrun(policy, rule));
        } else if let Some(limit) = without_room.filter(|_| policy.drops_overflow()) {
            verdict.refusal = Some(RequestRefusal::new(policy, limit, LimitReason::TableFull, Ticks::ZERO));
        } else {
            let granted = self.settle(cx, Cost { can_wait: slot.can_wait, ..Cost::ONE });
            if self.claims.count(cx) {
                self.claims.report(cx, connection.client);
                match granted {
                    true => verdict.delay_ns = self.claims.delay().as_nanos(),
                    false => verdict.refusal = self.request_refusal(policy),
                }
            }
        }
        if verdict.refusal.is_none() {
            self.keep_for_response(cx, slot);
        }
        self.claims.release(cx);
    }

    /// Moves what the claims took into the request's list, where a cap or a response needs it.
    #[inline]
    fn keep_for_response(&mut self, cx: &mut Cx<'_>, RequestSlot { in_progress, number, .. }: RequestSlot<'_>) {
        self.claims.hand_over(|claim| {
            let role = match cx.policy.limit(claim.limit).judges_responses() {
                true => Role::Response { number, limit_id: cx.policy.limit_id(claim.limit) },
                false if claim.refs.has_open() => Role::Request(number),
                false => return false,
            };
            self.refs.keep(cx, &mut in_progress.0, claim.slot, claim.refs, role)
        });
    }

    /// With no number, all of them.
    #[inline]
    pub(crate) fn end_request(&mut self, cx: &Cx<'_>, in_progress: &mut InProgress, number: Option<u8>) {
        let ends =
            |role, number| matches!(role, Role::Request(held) | Role::Response { number: held, .. } if held == number);
        in_progress.0 = self
            .refs
            .release(cx, in_progress.0, RefList::EMPTY, |item| number.is_none_or(|number| ends(item.role, number)));
    }

    /// Gives the flow the places that its requests hold under caps.
    pub(crate) fn keep_for_tunnel(&mut self, cx: &Cx<'_>, in_progress: &mut InProgress, flow: &mut FlowLimits) {
        let open = self.refs.release(cx, std::mem::take(in_progress).0, RefList::EMPTY, |item| !item.count.has_open());
        self.refs.join(open, &mut flow.refs, Role::Tunnel);
    }

    /// Lists the request's claims.
    #[inline(always)]
    pub(super) fn gather_request(&mut self, cx: &mut Cx<'_>, flow: &mut FlowLimits, pending: &mut Pending<'_>) {
        let (policy, connection) = (cx.policy, &mut pending.connection);
        let (mut class, mut client) = (flow.class(policy), flow.client);
        if class.trusted {
            connection.client = self.client_behind(cx, flow, connection.client, pending.request);
            (class, client) = (policy.clients.class(connection.client), Slot::NONE);
        }
        if let Some(block) = class.block {
            self.claims.add_unkeyed(policy, block);
        }
        if let Some(limit) = class.limits.get(QuotaKind::RequestsPerSecond) {
            if client != Slot::NONE {
                self.claims.add(limit, client);
            } else if let Some(slot) = cx.pin(key::of_client(connection.client, class, policy, &cx.keys.seed)) {
                self.claims.add_pinned(limit, slot, 1);
            } else if policy.limit(limit).enforced {
                pending.without_room = Some(limit);
            }
        }
        self.claim_level(policy, &policy.scope(ServiceId::NONE).limits);
        if flow.service != ServiceId::NONE {
            self.claim_level(policy, &policy.scope(flow.service).limits);
        }
        if let Some(sub) = policy.pools.sub(connection.placement) {
            self.claim_level(policy, &sub.limits);
        }
        if !class.exempt && policy.rules.look_at_requests() {
            self.gather_request_rules(cx, flow, pending);
        }
    }

    #[inline(always)]
    fn claim_level(&mut self, policy: &CompiledPolicy, limits: &QuotaLimits) {
        if let Some(limit) = limits.get(QuotaKind::RequestsPerSecond) {
            self.claims.add_unkeyed(policy, limit);
        }
    }

    #[inline(always)]
    fn gather_request_rules(&mut self, cx: &mut Cx<'_>, flow: &mut FlowLimits, pending: &mut Pending<'_>) {
        let (policy, Self { state, claims, wanted_keys, refs, script_charges, scratch, .. }) = (cx.policy, self);
        let view = View::new(pending.request, scratch, pending.work);
        if policy.rules.patterns.scan(&view, &mut state.matches).is_err() {
            pending.undecided = first_undecided(policy, &pending.connection, flow.service, &state.matches);
            return;
        }
        if let Some(readings) = state.matches.readings() {
            pending.matched_url_rule = claim_url_rules(policy, readings, claims);
        } else if let Some(limit) = policy.rules.first_url_rule(state.matches.found()) {
            pending.matched_url_rule = true;
            claims.add_unkeyed(policy, limit);
        }
        if !policy.rules.on_requests.is_empty() {
            let (matches, scripts) = (&state.matches, state.scripts.as_mut());
            RuleClaims { claims, wanted_keys, refs, scripts, script_charges }.gather(cx, flow, pending, &view, matches);
        }
    }

    fn request_refusal(&mut self, policy: &CompiledPolicy) -> Option<RequestRefusal> {
        // A block answers first. Among equal waits, the limit that comes first in the policy does.
        let refusals = || self.claims.refusals(policy);
        let (claim, reason) = refusals()
            .max_by_key(|(claim, reason)| (*reason == LimitReason::Blocked, claim.charge.wait, Reverse(claim.limit)))?;
        let mut refusal = RequestRefusal::new(policy, claim.limit, reason, claim.charge.wait);
        refusal.by_url_rule_alone =
            refusals().all(|(claim, _)| policy.rules.url_rules.binary_search(&claim.limit).is_ok());
        self.script_charges.amend(policy, claim.limit, &mut refusal);
        Some(refusal)
    }
}

/// Claims the first URL rule of each reading of a path, since one that is lax could hide the other. False if there is none.
#[cold]
fn claim_url_rules(policy: &CompiledPolicy, readings: &[Set; 2], claims: &mut Claims) -> bool {
    let [first, second] = readings.each_ref().map(|found| policy.rules.first_url_rule(found));
    first.into_iter().chain(second.filter(|_| second != first)).for_each(|limit| claims.add_unkeyed(policy, limit));
    first.or(second).is_some()
}

/// The first enforced rule that may apply to a request whose patterns are not all known.
#[cold]
fn first_undecided(
    policy: &CompiledPolicy,
    connection: &Connection,
    service: ServiceId,
    matches: &Matches,
) -> Option<LimitIndex> {
    let input = MatchInput::new(policy, connection, service);
    policy.rules.undecided(|rule| input.meets(rule, matches)).find(|&limit| policy.limit(limit).enforced)
}
