//! Deciding on HTTP requests.

use std::cmp::Reverse;

use bytemuck::Zeroable;
use ratewall_shared::policy::{QuotaKind, ScriptFailure};

use super::key::{self, Digests, MatchInput};
use super::refs::{RefList, Role};
use super::script::{Run, ScriptRefusal};
use super::{Cx, Decider, FlowLimits, RequestRefusal};
use crate::ids::{LimitIndex, Slot};
use crate::meter::scan::{self, Reputation};
use crate::meter::{Cost, LimitReason};
use crate::policy::{CompiledPolicy, Connection, Counter, Key};
use crate::request::{ParsedRequest, View};
use crate::store::RefCount;
use crate::ticks::Ticks;
use crate::work::Work;

/// The work to test a rule that a pattern has called for, and to charge its meter.
const TEST: usize = 5;
const CLAIM: usize = 300;
/// The most that one run of a script is charged, so that one which overruns its own budget leaves work for the other rules.
const MAX_SCRIPT: usize = Work::PER_REQUEST / 2;

/// What a connection's unanswered requests hold. All zeros is nothing.
#[derive(Clone, Copy, Debug, Default, Zeroable)]
pub struct InProgress(pub(super) RefList);

impl InProgress {
    #[inline]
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
    url_rule: Option<LimitIndex>,
    /// A limit whose key found no room.
    without_room: Option<LimitIndex>,
    /// An enforced rule that may apply, but that the request's work ran out before.
    pub(super) undecided: Option<LimitIndex>,
}

impl<'a> Pending<'a> {
    #[inline]
    pub(crate) fn new(&connection: &Connection, request: &'a ParsedRequest<'a>, work: &'a Work) -> Self {
        Self { connection, request, work, runs_scripts: true, url_rule: None, without_room: None, undecided: None }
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
        let (policy, Pending { connection, url_rule, without_room, undecided, work, .. }) = (cx.policy, &*pending);
        cx.telemetry.faults.work_overruns += u64::from(work.check().is_err());
        let mut verdict = RequestVerdict { matched_url_rule: url_rule.is_some(), delay_ns: 0, refusal: None };
        if let Some(rule) = *undecided {
            verdict.refusal = Some(RequestRefusal::for_overrun(policy, rule));
        } else if let Some(limit) = without_room.filter(|&id| policy.limit(id).enforced && policy.drops_overflow()) {
            verdict.refusal = Some(RequestRefusal::new(policy, limit, LimitReason::TableFull, Ticks::ZERO));
        } else {
            let granted = self.settle(cx, Cost { can_wait: slot.can_wait, ..Cost::ONE });
            if self.claims.count(cx) {
                self.claims.report(cx, connection.client);
                match granted {
                    true => verdict.delay_ns = self.claims.delay().as_nanos(),
                    false => verdict.refusal = self.request_refusal(policy, *url_rule),
                }
            }
        }
        if verdict.refusal.is_none() {
            self.keep_for_response(cx, slot);
        }
        self.claims.release(cx);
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

    /// Lists the request's claims.
    #[inline(always)]
    pub(super) fn gather_request(&mut self, cx: &mut Cx<'_>, flow: &mut FlowLimits, pending: &mut Pending<'_>) {
        let (policy, connection) = (cx.policy, &mut pending.connection);
        let (mut class, mut client) = (flow.class(policy), flow.client);
        if class.trusted
            && let Some(forwarded) = pending.request.forwarded_client(|address| policy.clients.class(address).trusted)
        {
            (connection.client, class, client) = (forwarded, policy.clients.class(forwarded), Slot::NONE);
        }
        if let Some(block) = class.block {
            self.claims.add_unkeyed(policy, block);
        }
        if let Some(limit) = class.limits.get(QuotaKind::RequestsPerSecond) {
            if client != Slot::NONE {
                self.claims.add(limit, client);
            } else if let Some(slot) = cx.pin(key::of_client(connection.client, class, policy, &cx.keys.seed)) {
                self.claims.add_pinned(limit, slot, 1);
            } else {
                pending.without_room = Some(limit);
            }
        }
        let scopes = flow.service.scopes().map(|scope| &policy.scope(scope).limits);
        let levels = scopes.chain(policy.pools.sub(connection.placement).map(|sub| &sub.limits));
        let limits = levels.filter_map(|limits| limits.get(QuotaKind::RequestsPerSecond));
        limits.for_each(|limit| self.claims.add_unkeyed(policy, limit));
        if !class.exempt && policy.rules.look_at_requests() {
            self.gather_request_rules(cx, flow, pending);
        }
    }

    fn gather_request_rules(&mut self, cx: &mut Cx<'_>, flow: &mut FlowLimits, pending: &mut Pending<'_>) {
        let (policy, keys, now, work) = (cx.policy, cx.keys, cx.now, pending.work);
        let (view, digests) = (View::new(pending.request, &mut self.scratch, work), Digests::default());
        let input = MatchInput::new(policy, &pending.connection, flow.service);
        let input = input.with(Some(&view), flow.refs).remembering(&digests);
        let scanned = policy.rules.patterns.scan(&view, &mut self.state.matches);
        let matches = &self.state.matches;
        if scanned.is_err() {
            let mut undecided = policy.rules.undecided(|rule| input.meets(rule, matches));
            pending.undecided = undecided.find(|&limit| policy.limit(limit).enforced);
            return;
        }
        pending.url_rule = policy.rules.first_url_rule(matches);
        if let Some(limit) = pending.url_rule {
            self.claims.add_unkeyed(policy, limit);
        }
        for rule in policy.rules.candidates(matches) {
            work.record(TEST);
            if !input.meets(rule, matches) {
                continue;
            }
            let limit = policy.limit(rule.limit);
            // A plain rule that every request meets is the policy's cost, which no client can raise.
            if (rule.needs_pattern() || rule.script.is_some()) && work.spend(CLAIM).is_err() {
                pending.undecided = pending.undecided.or(limit.enforced.then_some(rule.limit));
                continue;
            }
            if let Some((script, scripts)) = rule.script.zip(self.state.scripts.as_mut()) {
                self.claims.add(rule.limit, limit.slot);
                if !pending.runs_scripts {
                    continue;
                }
                let first = self.script_charges.len();
                let mut run = Run { cx, input: &input, charges: &mut self.script_charges, longest: None };
                let (outcome, (wait, limiter)) = (scripts.run(script, &mut run), run.longest.unzip());
                let has_read_all = work.check().is_ok();
                work.record(scripts.last_run_ns().min(MAX_SCRIPT));
                match outcome {
                    _ if !has_read_all => {
                        pending.undecided = pending.undecided.or(limit.enforced.then_some(rule.limit))
                    }
                    Ok(outcome) if !outcome.refused => continue,
                    Ok(outcome) => {
                        self.claims.exceed_last(wait.unwrap_or_default());
                        self.script_charges.refuse(ScriptRefusal { rule: rule.limit, action: outcome.action, limiter });
                    }
                    Err(failure) => {
                        cx.telemetry.faults.script_failures += 1;
                        if policy.options.script_failure == ScriptFailure::Refuse {
                            self.claims.exceed_last(Ticks::ZERO);
                        }
                        let message = || format!("rule {}: {failure}", policy.info(rule.limit).name);
                        cx.telemetry.events.script_failed(message, now);
                    }
                }
                self.script_charges.end(cx, first, false);
                continue;
            }
            let Some(slot) = input.pin(rule, keys, &self.refs, now) else {
                if work.check().is_ok() {
                    cx.count_overflow();
                    pending.without_room = Some(rule.limit);
                } else if limit.enforced {
                    pending.undecided = Some(rule.limit);
                }
                continue;
            };
            let history = |slot| keys.entry(slot).scan_history();
            let weight = match rule.scans {
                Some(scans) if !scans.all_as_one => match scan::reputation(history(slot), history(limit.slot), now) {
                    Reputation::Good => 0,
                    Reputation::Unknown => 1,
                    Reputation::Bad => scans.bad_cost,
                },
                _ => (!limit.judges_responses()).into(),
            };
            self.claims.add_pinned(rule.limit, slot, weight);
            let is_new_bucket =
                matches!(rule.key, Key::Flow) && self.refs.iter(flow.refs).all(|item| item.slot != slot);
            if is_new_bucket && self.refs.push(&mut flow.refs, slot, RefCount::PIN, Role::OwnBucket) {
                keys.entry(slot).pin();
            }
        }
    }

    fn request_refusal(&mut self, policy: &CompiledPolicy, url_rule: Option<LimitIndex>) -> Option<RequestRefusal> {
        // A block answers first. Among equal waits, the limit that comes first in the policy does.
        let refusals = || self.claims.refusals(policy);
        let (claim, reason) = refusals()
            .max_by_key(|(claim, reason)| (*reason == LimitReason::Blocked, claim.charge.wait, Reverse(claim.limit)))?;
        let mut refusal = RequestRefusal::new(policy, claim.limit, reason, claim.charge.wait);
        refusal.by_url_rule_alone = refusals().all(|(claim, _)| Some(claim.limit) == url_rule);
        self.script_charges.amend(policy, claim.limit, &mut refusal);
        Some(refusal)
    }
}
