//! Deciding on HTTP requests.

use std::sync::Arc;

use bytemuck::Zeroable;
use ratewall_base::Time;
use ratewall_shared::policy::{QuotaKind, Rate, ScriptFailure};

use super::claims::Price;
use super::connection::drops_overflow;
use super::holds::{Chain, Role};
use super::key::{self, Digests, Subject};
use super::script::{Choice, Run};
use super::{Connection, FlowLimiter, FlowLimits, LimitReason, Limiter, scopes};
use crate::compile::{BoundId, Key, SCAN_CELL, Tally};
use crate::keys::{NO_SLOT, OPEN, PIN};
use crate::meter::{Ticks, nanoseconds, ticks};
use crate::request::View;
use crate::scan::{self, Reputation};
use crate::work::Work;
use crate::{Address, LimitInfo, ParsedRequest, Request};

/// The work to test a rule that a pattern has called for, and to charge its meter.
const TEST: usize = 5;
const CLAIM: usize = 300;
/// The most that one run of a script is charged, so that one which overruns its own budget leaves work for the other rules.
const MAX_SCRIPT: usize = Work::PER_REQUEST / 2;

/// What a connection's unanswered requests hold. All zeros is nothing.
#[derive(Clone, Copy, Debug, Default, Zeroable)]
pub struct InProgress(pub(super) Chain);

impl InProgress {
    #[inline]
    pub fn is_empty(self) -> bool {
        self.0 == 0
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

pub struct RequestRefusal {
    /// The limit with the longest wait; its action applies.
    pub limit: Arc<LimitInfo>,
    pub excess: LimitReason,
    pub rate: Option<Rate>,
    pub cap: Option<u32>,
    /// Rounded up, and at least 1.
    pub retry_after_seconds: u64,
    pub by_url_rule_alone: bool,
}

/// What is known of a request once its claims are listed.
pub(super) struct Gathered {
    pub(super) client: Address,
    url_rule: Option<BoundId>,
    /// A limit whose key found no room.
    without_room: Option<BoundId>,
    /// An enforced rule that may apply, but that the request's work ran out before.
    pub(super) undecided: Option<BoundId>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Scripting {
    Run,
    Skip,
}

impl FlowLimiter<'_> {
    /// Decides on a request. If it is admitted, [`Limiter::end_request`] must follow with its number.
    #[inline]
    pub fn admit_request(
        &mut self,
        connection: &Connection,
        request: &Request<'_>,
        turn: RequestSlot<'_>,
        now: impl Into<Time>,
    ) -> RequestVerdict {
        let now = now.into().as_nanos();
        self.limiter.decide_request(self.ticket, connection, &request.into(), turn, &Work::new(), now)
    }
}

impl Limiter {
    /// Fetches what [`FlowLimiter::admit_request`] will need of the client.
    #[inline]
    pub fn prefetch_requests(&self, ticket: &FlowLimits) {
        self.keys.entry(ticket.client).prefetch();
    }

    pub(super) fn decide_request(
        &mut self,
        ticket: &mut FlowLimits,
        connection: &Connection,
        request: &ParsedRequest<'_>,
        turn: RequestSlot<'_>,
        work: &Work,
        now_ns: u64,
    ) -> RequestVerdict {
        let now = ticks(now_ns);
        let Gathered { client, url_rule, without_room, undecided } =
            self.gather_request(ticket, connection, request, Scripting::Run, work, now);
        self.work_overruns += u64::from(work.check().is_err());
        let mut verdict = RequestVerdict { matched_url_rule: url_rule.is_some(), delay_ns: 0, refusal: None };
        let policy = &*self.local.policy;
        if let Some(bound) = undecided {
            verdict.refusal = Some(self.refusal_for_overrun(bound));
        } else if let Some(bound) = without_room.filter(|&bound| policy.bound(bound).enforced && drops_overflow(policy))
        {
            verdict.refusal = Some(self.refusal(bound, LimitReason::TableFull, 0));
        } else {
            let price = Price { can_wait: turn.can_wait, ..Price::ONE };
            let granted = self.claims.settle(&mut self.local, &self.keys, price, now);
            if self.claims.tally(&mut self.local) {
                self.sight_claims(client, now);
                match granted {
                    true => verdict.delay_ns = nanoseconds(self.claims.delay()),
                    false => verdict.refusal = self.request_refusal(url_rule),
                }
            }
        }
        if verdict.refusal.is_none() {
            self.keep_for_response(turn);
        }
        self.claims.release(&self.keys, now);
        if self.local.scripts.is_some() {
            self.spending.end(0, verdict.refusal.is_none(), &self.local.policy, &self.keys, now);
            self.spending.choices.clear();
        }
        let tally = match verdict.refusal.as_ref().map(|refusal| refusal.excess) {
            None => Tally::Requests,
            Some(LimitReason::Concurrency) => Tally::BlockedConcurrency,
            Some(_) => Tally::BlockedRequestRate,
        };
        self.tally_service(ticket.service, tally);
        self.count_request(client, verdict.refusal.is_none(), now_ns);
        if connection.placement.sub != 0 {
            let policy = &*self.local.policy;
            if let Some(sub) = policy.pools.members.get(&connection.placement.sub) {
                self.local.tallies[policy.bound(sub.gauge).limit as usize][tally as usize] += 1;
            }
        }
        verdict
    }

    /// Moves what the claims took into the request's holds, where a cap or a response needs it.
    #[inline]
    fn keep_for_response(&mut self, RequestSlot { in_progress, number, .. }: RequestSlot<'_>) {
        let policy = &*self.local.policy;
        for claim in self.claims.list.iter_mut().filter(|claim| claim.uses != 0) {
            let role = match policy.bound(claim.bound).judges_responses() {
                true => Role::Response { number, space: policy.limit(claim.bound).named.space },
                false if claim.uses >= OPEN => Role::Request(number),
                false => continue,
            };
            if self.holds.push(&mut in_progress.0, claim.slot, claim.uses, role) {
                claim.uses = 0;
            } else {
                self.key_overflows += 1;
            }
        }
    }

    /// The response to request `number` has ended.
    #[inline]
    pub fn end_request(&mut self, in_progress: &mut InProgress, number: u8, now: impl Into<Time>) {
        let now = now.into().as_nanos();
        let ends = |role| matches!(role, Role::Request(held) | Role::Response { number: held, .. } if held == number);
        in_progress.0 = self.holds.release(in_progress.0, 0, &self.keys, ticks(now), |hold| ends(hold.role));
    }

    /// No more responses will be seen on this connection.
    #[inline]
    pub fn end_all_requests(&mut self, in_progress: &mut InProgress, now: impl Into<Time>) {
        let now = now.into().as_nanos();
        in_progress.0 = self.holds.release(in_progress.0, 0, &self.keys, ticks(now), |_| true);
    }

    /// Lists the request's claims.
    #[inline(always)]
    pub(super) fn gather_request(
        &mut self,
        ticket: &mut FlowLimits,
        connection: &Connection,
        request: &ParsedRequest<'_>,
        scripting: Scripting,
        work: &Work,
        now: Ticks,
    ) -> Gathered {
        let policy = &*self.local.policy;
        let mut class = &policy.clients.classes[ticket.class as usize];
        let mut connection = *connection;
        let mut client = ticket.client;
        if class.trusted
            && let Some(forwarded) = request.forwarded_client(|address| policy.clients.class(address).trusted)
        {
            (connection.client, class, client) = (forwarded, policy.clients.class(forwarded), NO_SLOT);
        }

        let mut gathered = Gathered { client: connection.client, url_rule: None, without_room: None, undecided: None };
        if let Some(block) = class.block {
            self.claims.add(block, policy.bound(block).slot);
        }
        if let Some(bound) = class.bounds.get(QuotaKind::RequestsPerSecond) {
            if client != NO_SLOT {
                self.claims.add(bound, client);
            } else if let Some(slot) =
                self.keys.pin(key::of_client(connection.client, class, policy, &self.keys.seed), now)
            {
                self.claims.add_pinned(bound, slot, 1);
            } else {
                self.key_overflows += 1;
                gathered.without_room = Some(bound);
            }
        }
        for scope in scopes(ticket.service) {
            if let Some(bound) = policy.scopes[scope].bounds.get(QuotaKind::RequestsPerSecond) {
                self.claims.add(bound, policy.bound(bound).slot);
            }
        }
        if connection.placement.sub != 0
            && let Some(sub) = policy.pools.members.get(&connection.placement.sub)
            && let Some(bound) = sub.bounds.get(QuotaKind::RequestsPerSecond)
        {
            self.claims.add(bound, policy.bound(bound).slot);
        }
        if !class.exempt && policy.rules.look_at_requests() {
            self.gather_request_rules(ticket, &connection, request, scripting, work, &mut gathered, now);
        }
        gathered
    }

    #[allow(clippy::too_many_arguments)]
    fn gather_request_rules(
        &mut self,
        ticket: &mut FlowLimits,
        connection: &Connection,
        request: &ParsedRequest<'_>,
        scripting: Scripting,
        work: &Work,
        gathered: &mut Gathered,
        now: Ticks,
    ) {
        let policy = &*self.local.policy;
        let (view, digests) = (View::new(request, &mut self.scratch, work), Digests::default());
        let subject = Subject::new(policy, connection, ticket.service, Some(&view), ticket.holds).remembering(&digests);
        let scanned = policy.rules.patterns.scan(&view, &mut self.local.matches);
        let matches = &self.local.matches;
        if scanned.is_err() {
            let mut undecided = policy.rules.undecided(|rule| subject.meets(rule, matches));
            gathered.undecided = undecided.find(|&bound| policy.bound(bound).enforced);
            return;
        }
        gathered.url_rule = policy.rules.first_url_rule(matches);
        if let Some(bound) = gathered.url_rule {
            self.claims.add(bound, policy.bound(bound).slot);
        }
        for rule in policy.rules.candidates(matches) {
            work.record(TEST);
            if !subject.meets(rule, matches) {
                continue;
            }
            let bound = policy.bound(rule.bound);
            // A plain rule that every request meets is the policy's cost, which no client can raise.
            if (rule.needs_pattern() || rule.script.is_some()) && work.spend(CLAIM).is_err() {
                gathered.undecided = gathered.undecided.or(bound.enforced.then_some(rule.bound));
                continue;
            }
            if let Some((script, scripts)) = rule.script.zip(self.local.scripts.as_mut()) {
                self.claims.add(rule.bound, bound.slot);
                if scripting == Scripting::Skip {
                    continue;
                }
                let (first, keys, tallies) = (self.spending.len(), &*self.keys, &mut self.local.tallies[..]);
                let (spending, key_overflows) = (&mut self.spending, &mut self.key_overflows);
                let mut run = Run { subject: &subject, keys, tallies, spending, key_overflows, now, longest: None };
                let outcome = scripts.run(script, &mut run);
                let has_read_all = work.check().is_ok();
                work.record(scripts.last_run_ns().min(MAX_SCRIPT));
                match outcome {
                    _ if !has_read_all => {
                        gathered.undecided = gathered.undecided.or(bound.enforced.then_some(rule.bound))
                    }
                    Ok(outcome) if !outcome.refused => continue,
                    Ok(outcome) => {
                        let (wait, limiter) = run.longest.unzip();
                        self.claims.exceed_last(wait.unwrap_or(0));
                        self.spending.choices.push(Choice { rule: rule.bound, action: outcome.action, limiter });
                    }
                    Err(failure) => {
                        self.script_failures += 1;
                        if policy.options.script_failure == ScriptFailure::Refuse {
                            self.claims.exceed_last(0);
                        }
                        self.reporter
                            .script_failed(|| format!("rule {}: {failure}", policy.limit(rule.bound).name), now);
                    }
                }
                self.spending.end(first, false, policy, keys, now);
                continue;
            }
            let Some(slot) = subject.pin(rule, &self.keys, &self.holds, now) else {
                if work.check().is_ok() {
                    self.key_overflows += 1;
                    gathered.without_room = Some(rule.bound);
                } else if bound.enforced {
                    gathered.undecided = Some(rule.bound);
                }
                continue;
            };
            let history = |slot| &self.keys.entry(slot).cells[SCAN_CELL];
            let weight = match rule.scans {
                Some(scans) if !scans.all_as_one => match scan::reputation(history(slot), history(bound.slot), now) {
                    Reputation::Good => 0,
                    Reputation::Unknown => 1,
                    Reputation::Bad => scans.bad_cost,
                },
                _ => (!bound.judges_responses()).into(),
            };
            self.claims.add_pinned(rule.bound, slot, weight);
            let is_new_bucket =
                matches!(rule.key, Key::Flow) && self.holds.iter(ticket.holds).all(|hold| hold.slot != slot);
            if is_new_bucket && self.holds.push(&mut ticket.holds, slot, PIN, Role::OwnBucket) {
                self.keys.entry(slot).pin();
            }
        }
    }

    fn request_refusal(&mut self, url_rule: Option<BoundId>) -> Option<RequestRefusal> {
        let policy = &*self.local.policy;
        // A block answers first. Among equal waits, the limit that comes first in the policy does.
        let refusals = || self.claims.refusals(policy);
        let (claim, excess) = refusals().max_by_key(|(claim, excess)| {
            (*excess == LimitReason::Blocked, claim.wait, std::cmp::Reverse(claim.bound))
        })?;
        let by_url_rule_alone = refusals().all(|(claim, _)| Some(claim.bound) == url_rule);
        let mut refusal = RequestRefusal { by_url_rule_alone, ..self.refusal(claim.bound, excess, claim.wait) };
        if let Some(choice) = self.spending.choices.drain(..).find(|choice| choice.rule == claim.bound) {
            refusal.rate = choice.limiter.and_then(|limiter| policy.bound(limiter).rate);
            refusal.limit = choice.limit(policy);
        }
        Some(refusal)
    }

    /// The request may well be within the rule's limit, so the rule's own action and figures would mislead.
    #[cold]
    fn refusal_for_overrun(&self, rule: BoundId) -> RequestRefusal {
        let refusal = self.refusal(rule, LimitReason::Rate, 0);
        let limit = self.local.policy.rules.overrun.clone().unwrap_or(refusal.limit);
        RequestRefusal { limit, rate: None, cap: None, ..refusal }
    }

    pub(super) fn refusal(&self, id: BoundId, excess: LimitReason, wait: Ticks) -> RequestRefusal {
        let policy = &*self.local.policy;
        RequestRefusal {
            limit: Arc::clone(policy.limit(id)),
            excess,
            rate: policy.bound(id).rate,
            cap: policy.bound(id).cap,
            retry_after_seconds: nanoseconds(wait).div_ceil(1_000_000_000).max(1),
            by_url_rule_alone: false,
        }
    }
}
