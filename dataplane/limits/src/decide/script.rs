//! Runs a rule's script on a request, and keeps account of what it spends.

use std::sync::Arc;

use ratewall_script::{Host, Spent};
use ratewall_shared::policy::{Action, KeyPart};

use super::{Cx, MatchInput, RequestRefusal, key};
use crate::ids::{LimitIndex, Slot};
use crate::policy::{CompiledPolicy, LimitInfo};
use crate::store::RefCount;
use crate::ticks::Ticks;

/// What scripts have spent on the request that is being decided, and how they have refused it.
#[derive(Default)]
pub(super) struct ScriptCharges {
    /// A pinned entry, its limiter, and the tokens that it granted and refused.
    spent: Vec<(Slot, LimitIndex, [u32; 2])>,
    refusals: Vec<ScriptRefusal>,
}

pub(super) struct ScriptRefusal {
    pub(super) rule: LimitIndex,
    pub(super) action: Option<Action>,
    /// The exceeded limiter with the longest wait.
    pub(super) limiter: Option<LimitIndex>,
}

impl ScriptCharges {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.spent.len()
    }

    pub(super) fn refuse(&mut self, refusal: ScriptRefusal) {
        self.refusals.push(refusal);
    }

    /// Gives `refusal` the action and the rate that the script of `rule` chose, if it has one.
    pub(super) fn amend(&mut self, policy: &CompiledPolicy, rule: LimitIndex, refusal: &mut RequestRefusal) {
        let Some(chosen) = self.refusals.drain(..).find(|each| each.rule == rule) else { return };
        refusal.rate = chosen.limiter.and_then(|limiter| policy.limit(limiter).rate);
        if let Some(action) = chosen.action {
            refusal.limit = Arc::new(LimitInfo { action, ..LimitInfo::clone(&refusal.limit) });
        }
    }

    pub(super) fn end_request(&mut self, cx: &Cx<'_>, admitted: bool) {
        self.end(cx, 0, admitted);
        self.refusals.clear();
    }

    /// Ends all spending from the `first` on. Unless it is `kept`, the tokens go back.
    pub(super) fn end(&mut self, cx: &Cx<'_>, first: usize, kept: bool) {
        for (slot, limiter, [granted, refused]) in self.spent.drain(first..) {
            let limit = cx.policy.limit(limiter);
            if let Some(bucket) = limit.meter.bucket().filter(|_| !kept) {
                bucket.unspend(cx.keys.entry(slot), granted);
            }
            if (kept && granted > 0) || refused > 0 {
                cx.record_tokens(limiter, slot, [if kept { granted } else { 0 }, refused]);
            }
            if granted > 0 {
                cx.recorder.record_change(limit, slot);
            }
            cx.release(slot, RefCount::PIN);
        }
    }
}

/// What one run of a script can reach.
pub(super) struct Run<'a, 'b> {
    pub(super) cx: &'a mut Cx<'b>,
    pub(super) input: &'a MatchInput<'a>,
    pub(super) charges: &'a mut ScriptCharges,
    pub(super) longest: Option<(Ticks, LimitIndex)>,
}

impl Host for Run<'_, '_> {
    fn value(&mut self, part: &KeyPart, out: &mut Vec<u8>) {
        self.input.write_value(part, out);
    }

    fn spend(&mut self, limiter: &str, key: &[u8], tokens: u32) -> Option<Spent> {
        let Cx { policy, keys, now, .. } = *self.cx;
        let limiter = *policy.rules.limiters.get(limiter)?;
        let bucket = policy.limit(limiter).meter.bucket()?;
        let wait = match self.cx.pin(key::of_text(policy.limit_id(limiter), key, &keys.seed)) {
            Some(slot) => {
                let charged = bucket.spend(keys.entry(slot), tokens, now);
                self.charges.spent.push((slot, limiter, if charged.is_ok() { [tokens, 0] } else { [0, tokens] }));
                charged.err()
            }
            None => policy.drops_overflow().then_some(Ticks::ZERO),
        };
        self.cx.count_match(limiter, wait.is_some());
        self.longest = self.longest.max(wait.map(|wait| (wait, limiter)));
        Some(Spent { exceeded: wait.is_some(), wait_seconds: wait.unwrap_or_default().as_secs_f64() })
    }
}
