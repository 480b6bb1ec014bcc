//! Runs a rule's script on a request, and keeps account of what it spends.

use std::sync::Arc;

use ratewall_script::{Host, Spent};
use ratewall_shared::policy::{Action, KeyPart};

use super::connection::drops_overflow;
use super::key::{self, Subject};
use crate::compile::{BoundId, Compiled, LimitInfo, TALLIES, Tally};
use crate::keys::{KeyTable, PIN, Slot};
use crate::meter::{Ticks, refund, seconds};

/// What scripts have spent on the request that is being decided. Each entry is pinned.
#[derive(Default)]
pub(super) struct Spending {
    /// With the limiter, and the tokens that it granted and refused.
    spent: Vec<(Slot, BoundId, [u32; 2])>,
    /// The actions that scripts chose, by their rule.
    pub(super) choices: Vec<Choice>,
}

pub(super) struct Choice {
    pub(super) rule: BoundId,
    pub(super) action: Option<Action>,
    /// The exceeded limiter with the longest wait.
    pub(super) limiter: Option<BoundId>,
}

impl Choice {
    pub(super) fn limit(self, policy: &Compiled) -> Arc<LimitInfo> {
        let limit = policy.limit(self.rule);
        self.action
            .map_or_else(|| Arc::clone(limit), |action| Arc::new(LimitInfo { action, ..LimitInfo::clone(limit) }))
    }
}

impl Spending {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.spent.len()
    }

    /// Ends all spending from the `first` on. Unless it is `kept`, the tokens go back.
    pub(super) fn end(&mut self, first: usize, kept: bool, policy: &Compiled, keys: &KeyTable, now: Ticks) {
        for (slot, limiter, [granted, refused]) in self.spent.drain(first..) {
            if !kept {
                refund(&keys.entry(slot).cells[0], policy.bound(limiter).pace().cost(granted));
            }
            if (kept && granted > 0) || refused > 0 {
                keys.note_tokens(policy, limiter, slot, [if kept { granted } else { 0 }, refused], now);
            }
            if granted > 0 {
                keys.note_change(policy.bound(limiter), slot);
            }
            keys.release(slot, PIN, now);
        }
    }
}

/// What one run of a script can reach.
pub(super) struct Run<'a> {
    pub(super) subject: &'a Subject<'a>,
    pub(super) keys: &'a KeyTable,
    pub(super) tallies: &'a mut [[u64; TALLIES]],
    pub(super) spending: &'a mut Spending,
    pub(super) key_overflows: &'a mut u64,
    pub(super) now: Ticks,
    pub(super) longest: Option<(Ticks, BoundId)>,
}

impl Host for Run<'_> {
    fn value(&mut self, part: &KeyPart, out: &mut Vec<u8>) {
        self.subject.write_value(part, out);
    }

    fn spend(&mut self, limiter: &str, key: &[u8], tokens: u32) -> Option<Spent> {
        let (policy, now) = (self.subject.policy, self.now);
        let id = *policy.rules.limiters.get(limiter)?;
        let (bound, space) = (policy.bound(id), policy.limit(id).named.space);
        let meter = bound.meter.as_ref()?;
        let wait = match self.keys.pin(key::of_text(space, key, &self.keys.seed), now) {
            Some(slot) => {
                let charged = meter.charge(self.keys.entry(slot).bucket(0, meter, now), meter.cost(tokens), now);
                self.spending.spent.push((slot, id, if charged.is_ok() { [tokens, 0] } else { [0, tokens] }));
                charged.err()
            }
            None => {
                *self.key_overflows += 1;
                drops_overflow(policy).then_some(0)
            }
        };
        let tallies = &mut self.tallies[bound.limit as usize];
        tallies[Tally::Matched as usize] += 1;
        tallies[Tally::Exceeded as usize] += u64::from(wait.is_some());
        self.longest = self.longest.max(wait.map(|wait| (wait, id)));
        Some(Spent { exceeded: wait.is_some(), wait_seconds: seconds(wait.unwrap_or(0)) })
    }
}
