//! Lists a request's claims on the rules that it meets.

use ratewall_script::Scripts;
use ratewall_shared::policy::ScriptFailure;

use super::Pending;
use crate::decide::claims::{CLAIM, Claims, WantedKeys};
use crate::decide::key::{Digests, MatchInput};
use crate::decide::refs::{RefLists, Role};
use crate::decide::script::{Run, ScriptCharges, ScriptRefusal};
use crate::decide::{Cx, FlowLimits};
use crate::ids::Slot;
use crate::meter::scan::{self, Reputation};
use crate::policy::patterns::Matches;
use crate::policy::{Key, Rule};
use crate::request::View;
use crate::store::{KeyId, RefCount};
use crate::ticks::Ticks;
use crate::work::Work;

/// The work to test a rule that a pattern has called for.
const TEST: usize = 5;
/// The most that one run of a script is charged, so that one which overruns its own budget leaves work for the other rules.
const MAX_SCRIPT: usize = Work::PER_REQUEST / 2;

/// The parts of the decider that rules write to.
pub(super) struct RuleClaims<'a> {
    pub(super) claims: &'a mut Claims,
    pub(super) wanted_keys: &'a mut WantedKeys,
    pub(super) refs: &'a mut RefLists,
    pub(super) scripts: Option<&'a mut Scripts>,
    pub(super) script_charges: &'a mut ScriptCharges,
}

impl RuleClaims<'_> {
    #[inline(never)]
    pub(super) fn gather(
        &mut self,
        cx: &mut Cx<'_>,
        flow: &mut FlowLimits,
        pending: &mut Pending<'_>,
        view: &View<'_>,
        matches: &Matches,
    ) {
        let (policy, keys, work) = (cx.policy, cx.keys, pending.work);
        let (connection, digests) = (pending.connection, Digests::default());
        let input =
            MatchInput::new(policy, &connection, flow.service).with(Some(view), flow.refs).remembering(&digests);
        for list in policy.rules.candidates(matches) {
            for rule in list.iter().map(|&index| &policy.rules.on_requests[index as usize]) {
                work.record(TEST);
                if !input.meets(rule, matches) {
                    continue;
                }
                // A plain rule that every request meets is the policy's cost, which no client can raise.
                if (rule.needs_pattern() || rule.script.is_some()) && work.spend(CLAIM).is_err() {
                    pending.undecided = pending.undecided.or(policy.limit(rule.limit).enforced.then_some(rule.limit));
                } else if let Some(script) = rule.script {
                    self.run_script(cx, pending, &input, rule, script);
                } else if rule.scans.is_none()
                    && let Some(id) = input.key(rule, &keys.seed)
                {
                    self.wanted_keys.add(self.claims, keys, rule.limit, id, (!rule.judges_responses).into());
                } else {
                    self.pin_now(cx, flow, pending, &input, rule);
                }
            }
        }
        pending.without_room = self.wanted_keys.pin(self.claims, cx).or(pending.without_room);
    }

    #[inline(never)]
    fn run_script(
        &mut self,
        cx: &mut Cx<'_>,
        pending: &mut Pending<'_>,
        input: &MatchInput<'_>,
        rule: &Rule,
        script: usize,
    ) {
        let (policy, limit, work) = (cx.policy, cx.policy.limit(rule.limit), pending.work);
        self.claims.add(rule.limit, limit.slot);
        let Some(scripts) = self.scripts.as_mut().filter(|_| pending.runs_scripts) else { return };
        let first = self.script_charges.len();
        let mut run = Run { cx, input, charges: self.script_charges, longest: None };
        let (outcome, (wait, limiter)) = (scripts.run(script, &mut run), run.longest.unzip());
        let has_read_all = work.check().is_ok();
        work.record(scripts.last_run_ns().min(MAX_SCRIPT));
        match outcome {
            _ if !has_read_all => pending.undecided = pending.undecided.or(limit.enforced.then_some(rule.limit)),
            Ok(outcome) if !outcome.refused => return,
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
                cx.telemetry.events.script_failed(message, cx.now);
            }
        }
        self.script_charges.end(cx, first, false);
    }

    /// For a rule whose entry is not found by one key, or decides the claim's weight.
    #[inline(never)]
    fn pin_now(
        &mut self,
        cx: &mut Cx<'_>,
        flow: &mut FlowLimits,
        pending: &mut Pending<'_>,
        input: &MatchInput<'_>,
        rule: &Rule,
    ) {
        let (keys, now) = (cx.keys, cx.now);
        let Key::Pieces(template) = &rule.key else {
            return self.claim(cx, flow, pending, rule, input.pin(rule, keys, self.refs, now));
        };
        let claimed = input.each_digest(template, &keys.seed, |_, digest| {
            self.claim(cx, flow, pending, rule, keys.pin(KeyId::digest(rule.limit_id, digest), now));
        });
        if claimed.is_err() {
            self.claim(cx, flow, pending, rule, None);
        }
    }

    /// There is no `pinned` entry if the table has no room, or the request's work has run out.
    #[inline(always)]
    fn claim(
        &mut self,
        cx: &mut Cx<'_>,
        flow: &mut FlowLimits,
        pending: &mut Pending<'_>,
        rule: &Rule,
        pinned: Option<Slot>,
    ) {
        let (limit, keys, now) = (cx.policy.limit(rule.limit), cx.keys, cx.now);
        let Some(slot) = pinned else {
            if pending.work.check().is_ok() {
                cx.count_overflow();
                pending.without_room = pending.without_room.or(limit.enforced.then_some(rule.limit));
            } else if limit.enforced {
                pending.undecided = Some(rule.limit);
            }
            return;
        };
        let history = |slot| keys.entry(slot).scan_history();
        let weight = match rule.scans {
            Some(scans) if !scans.all_as_one => match scan::reputation(history(slot), history(limit.slot), now) {
                Reputation::Good => 0,
                Reputation::Unknown => 1,
                Reputation::Bad => scans.bad_cost,
            },
            _ => (!rule.judges_responses).into(),
        };
        self.claims.add_pinned(rule.limit, slot, weight);
        let is_new_bucket = matches!(rule.key, Key::Flow) && self.refs.iter(flow.refs).all(|item| item.slot != slot);
        if is_new_bucket && self.refs.push(&mut flow.refs, slot, RefCount::PIN, Role::OwnBucket) {
            keys.entry(slot).pin();
        }
    }
}
