//! Reading and advancing budgets by limit name and key, from the control thread, while the workers run.
//!
//! Left out are the `[client]` limits, which refill in a second, buckets that belong to a flow, and scan histories.

use std::cell::LazyCell;
use std::cmp::Reverse;
use std::time::Duration;

use hashbrown::HashMap;
use ratewall_shared::budgets::{Budget, BudgetKey, LimitBudgets};

use super::recorder::Recorder;
use crate::ids::LimitId;
use crate::meter::Penalty;
use crate::policy::{CompiledLimit, CompiledPolicy};
use crate::store::{Entry, KeyId, KeyTable, RefCount};
use crate::ticks::Ticks;

/// The limits whose figures a reload has changed, each with its penalty as it was.
#[derive(Default)]
pub(crate) struct Retuned(HashMap<LimitId, Penalty>);

impl Retuned {
    pub(crate) fn between(before: &CompiledPolicy, after: &CompiledPolicy) -> Self {
        let figures = |limit: &CompiledLimit| (limit.rate, limit.penalty, limit.max_delay());
        let after = after.limits_by_id();
        let changed = before
            .limits_by_id()
            .into_iter()
            .filter(|(id, old)| !old.is_of_clients() && after.get(id).is_some_and(|new| figures(new) != figures(old)));
        Self(changed.map(|(id, old)| (id, old.penalty)).collect())
    }
}

/// All keys' budgets under one policy, at one moment.
pub(crate) struct Budgets<'a> {
    pub(crate) policy: &'a CompiledPolicy,
    pub(crate) keys: &'a KeyTable,
    pub(crate) now: Ticks,
}

impl Budgets<'_> {
    /// Visits each limit's own entry, and those of its keys that must be remembered beyond `beyond`.
    pub(super) fn each_entry(&self, beyond: Ticks, mut visit: impl FnMut(&CompiledLimit, BudgetKey, &Entry)) {
        let by_id = self.policy.limits_by_id();
        by_id.values().for_each(|limit| visit(limit, BudgetKey::All, self.keys.entry(limit.slot)));
        self.keys.walk(beyond, |entry| {
            let (id, key) = entry.id().split();
            by_id.get(&id).into_iter().for_each(|limit| visit(limit, key, entry));
        });
    }

    pub(crate) fn retune(&self, Retuned(retuned): Retuned) {
        if retuned.is_empty() {
            return;
        }
        self.each_entry(self.now, |limit, _, entry| {
            let Some(&old) = retuned.get(&self.policy.info_of(limit).state.limit_id) else { return };
            limit.meter.retune(entry, self.now);
            if limit.penalty < old {
                entry.blocked_until().lower_to(self.now + limit.penalty.0);
            }
        });
    }

    pub(crate) fn export(&self, lasting: Duration) -> Vec<LimitBudgets> {
        let (beyond, mut found) = (self.now + lasting.into(), vec![Vec::new(); self.policy.infos.len()]);
        self.each_entry(beyond, |limit, key, entry| {
            found[limit.info.index()].extend(self.read(limit, key, entry, beyond))
        });
        self.with_names(found)
    }

    pub(crate) fn export_changed(&self, recorder: &Recorder, lasting: Duration) -> Vec<LimitBudgets> {
        let (beyond, mut found) = (self.now + lasting.into(), vec![Vec::new(); self.policy.infos.len()]);
        let by_id = LazyCell::new(|| self.policy.limits_by_id());
        for slot in recorder.changed.take() {
            let is_keyed = self.keys.is_keyed(slot);
            let mut read = |entry: &Entry| {
                let (id, key) = entry.id().split();
                let Some(limit) = by_id.get(&id) else { return };
                let key = if is_keyed { key } else { BudgetKey::All };
                found[limit.info.index()].extend(self.read(limit, key, entry, beyond));
            };
            // Only the control thread gives out the limits' own entries, so those need no pin.
            if is_keyed { self.keys.visit(slot, read) } else { read(self.keys.entry(slot)) }
        }
        self.with_names(found)
    }

    fn read(&self, limit: &CompiledLimit, key: BudgetKey, entry: &Entry, beyond: Ticks) -> Option<Budget> {
        let nothing = Budget { key, spent: 0.0, blocked: Duration::ZERO, interval: None };
        let mut budget = nothing;
        limit.meter.export(entry, &mut budget, beyond, self.now);
        if let end = limit.penalty.end(entry)
            && end > beyond
        {
            budget.blocked = (end - self.now).as_duration();
        }
        (budget != nothing).then_some(budget)
    }

    /// `found` is by [`crate::ids::InfoIndex`].
    fn with_names(&self, mut found: Vec<Vec<Budget>>) -> Vec<LimitBudgets> {
        let named = self.policy.limits.iter().filter_map(|limit| {
            let budgets = Some(std::mem::take(&mut found[limit.info.index()])).filter(|budgets| !budgets.is_empty())?;
            Some(LimitBudgets { name: self.policy.info_of(limit).name.clone(), count: limit.count, budgets })
        });
        named.collect()
    }

    /// Returns how many keys found no room.
    pub(crate) fn import(&self, saved: &[LimitBudgets], age: Ticks) -> usize {
        let Self { policy, keys, now } = *self;
        let by_name: HashMap<_, _> = policy.limits.iter().map(|limit| (&policy.info_of(limit).name, limit)).collect();
        let mut debts = Vec::new();
        for saved in saved {
            let Some(&limit) = by_name.get(&saved.name).filter(|limit| limit.count == saved.count) else { continue };
            let owed = saved.budgets.iter().map(|budget| Debt::after(age, limit, budget));
            debts.extend(owed.filter(|debt| !debt.lasts().is_zero()));
        }
        debts.sort_unstable_by_key(|debt| Reverse(debt.lasts()));
        let mut left_out = 0;
        for debt in debts {
            match KeyId::join(policy.info_of(debt.limit).state.limit_id, debt.budget.key).map(|id| keys.pin(id, now)) {
                None => debt.impose(keys.entry(debt.limit.slot), now),
                Some(None) => left_out += 1,
                Some(Some(slot)) => {
                    debt.impose(keys.entry(slot), now);
                    keys.release(slot, RefCount::PIN, now);
                }
            }
        }
        left_out
    }
}

/// How long each part of a budget still has to run, under the limit as it is now.
struct Debt<'a> {
    limit: &'a CompiledLimit,
    budget: &'a Budget,
    meter: Ticks,
    penalty: Ticks,
}

impl<'a> Debt<'a> {
    fn after(age: Ticks, limit: &'a CompiledLimit, budget: &'a Budget) -> Self {
        let penalty = Ticks::from(budget.blocked).saturating_sub(age).min(limit.penalty.0);
        Self { limit, budget, meter: limit.meter.time_left(budget).saturating_sub(age), penalty }
    }

    fn lasts(&self) -> Ticks {
        self.meter.max(self.penalty)
    }

    fn impose(&self, entry: &Entry, now: Ticks) {
        if !self.meter.is_zero() {
            self.limit.meter.import(entry, self.budget, self.meter, now);
        }
        if !self.penalty.is_zero() {
            self.limit.penalty.import(entry, self.penalty, now);
        }
    }
}
