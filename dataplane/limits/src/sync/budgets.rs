//! Reading and advancing budgets by limit name and key, from the control thread, while the workers run.
//!
//! Left out are the `[client]` limits, which refill in a second, buckets that belong to a flow, and scan histories.

use std::cell::LazyCell;
use std::cmp::Reverse;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use hashbrown::HashMap;
use ratewall_shared::budgets::{Budget, BudgetKey, LimitBudgets, Secret};

use super::{BLOCK_CELL, Bound, Compiled, LimitsControl};
use crate::average::Averager;
use crate::keys::{Entry, KeyId, KeyTable, PIN};
use crate::meter::{Ticks, duration, ticks, ticks_in};

impl Compiled {
    /// Visits each limit's own entry, and those of its keys that must be remembered beyond `beyond`.
    pub(crate) fn each_entry(&self, keys: &KeyTable, beyond: Ticks, mut visit: impl FnMut(&Bound, BudgetKey, &Entry)) {
        let by_space = self.bounds_by_space();
        by_space.values().for_each(|bound| visit(bound, BudgetKey::All, keys.entry(bound.slot)));
        keys.walk(beyond, |id, entry| {
            let (space, key) = id.split();
            by_space.get(&space).into_iter().for_each(|bound| visit(bound, key, entry));
        });
    }

    /// `found` is by limit.
    fn name_budgets(&self, mut found: Vec<Vec<Budget>>) -> Vec<LimitBudgets> {
        let named = self.bounds.iter().filter_map(|bound| {
            let budgets =
                Some(std::mem::take(&mut found[bound.limit as usize])).filter(|budgets| !budgets.is_empty())?;
            Some(LimitBudgets { name: self.limits[bound.limit as usize].name.clone(), count: bound.count, budgets })
        });
        named.collect()
    }

    /// The `[client]` limits refill in a second, so they need no help.
    pub(super) fn retuned_since(&self, before: &Self) -> HashMap<u32, Bound> {
        let figures = |bound: &Bound| (bound.rate, bound.block_for, bound.patience);
        let now = self.bounds_by_space();
        let before = before.bounds_by_space().into_iter().filter(|(space, old)| {
            !old.is_of_clients && now.get(space).is_some_and(|new| figures(new) != figures(old))
        });
        before.map(|(space, old)| (space, *old)).collect()
    }
}

impl LimitsControl {
    /// Brings debts and blocks under changed limits, once every worker has adopted them. Left to a key's next use, that
    /// would have it refill at the old rate meanwhile.
    pub fn finish_update(&mut self, now: u64) {
        let (policy, retuned, now) = (&self.current, std::mem::take(&mut self.retuned), ticks(now));
        if retuned.is_empty() {
            return;
        }
        policy.each_entry(&self.keys, now, |bound, _, entry| {
            let Some(old) = retuned.get(&policy.limits[bound.limit as usize].named.space) else { return };
            if let Some(meter) = &bound.meter {
                entry.bucket(bound.cell.into(), meter, now).fetch_min(now + meter.capacity + bound.patience, Relaxed);
            }
            if bound.block_for < old.block_for {
                entry.cells[BLOCK_CELL].fetch_min(now + bound.block_for, Relaxed);
            }
        });
    }

    pub fn secret(&self) -> Secret {
        self.keys.seed.secret()
    }

    /// The budgets that would take longer than `lasting` to be whole again.
    pub fn budgets(&self, lasting: Duration, now: u64) -> Vec<LimitBudgets> {
        let (policy, now) = (&self.current, ticks(now));
        let (whole_by, mut found) = (now + ticks_in(lasting), vec![Vec::new(); policy.limits.len()]);
        policy.each_entry(&self.keys, whole_by, |bound, key, entry| {
            found[bound.limit as usize].extend(read(bound, key, entry, whole_by, now));
        });
        policy.name_budgets(found)
    }

    /// The same, of the long budgets that have changed since the last call. It visits no others.
    #[doc(hidden)]
    pub fn changed_budgets(&self, lasting: Duration, now: u64) -> Vec<LimitBudgets> {
        let (policy, now) = (&self.current, ticks(now));
        let (whole_by, mut found) = (now + ticks_in(lasting), vec![Vec::new(); policy.limits.len()]);
        let by_space = LazyCell::new(|| policy.bounds_by_space());
        self.keys.walk_changed(|space, key, entry| {
            if let Some(bound) = by_space.get(&space) {
                found[bound.limit as usize].extend(read(bound, key, entry, whole_by, now));
            }
        });
        policy.name_budgets(found)
    }

    /// Leaves each key with at least as much spent as in `limits`, which were read `age` ago, less what has refilled since.
    /// Returns how many keys found no room: those that would have been whole soonest.
    pub fn advance(&self, limits: &[LimitBudgets], age: Duration, now: u64) -> usize {
        let (policy, now) = (&self.current, ticks(now));
        let named = policy.bounds.iter().map(|bound| (policy.limits[bound.limit as usize].name.as_str(), bound));
        let by_name: HashMap<_, _> = named.collect();
        let mut debts = Vec::new();
        for limit in limits {
            let Some(&bound) = by_name.get(limit.name.as_str()).filter(|bound| bound.count == limit.count) else {
                continue;
            };
            let owed = limit.budgets.iter().map(|budget| Debt::after(ticks_in(age), bound, budget));
            debts.extend(owed.filter(|debt| debt.lasts() > 0));
        }
        debts.sort_unstable_by_key(|debt| Reverse(debt.lasts()));
        let mut left_out = 0;
        for debt in debts {
            let space = policy.limits[debt.bound.limit as usize].named.space;
            match KeyId::join(space, debt.budget.key).map(|id| self.keys.pin(id, now)) {
                None => debt.impose(self.keys.entry(debt.bound.slot), now),
                Some(None) => left_out += 1,
                Some(Some(slot)) => {
                    debt.impose(self.keys.entry(slot), now);
                    self.keys.release(slot, PIN, now);
                }
            }
        }
        left_out
    }
}

fn read(bound: &Bound, key: BudgetKey, entry: &Entry, whole_by: Ticks, now: Ticks) -> Option<Budget> {
    let mut budget = Budget { key, spent: 0.0, blocked: Duration::ZERO, interval: None };
    let nothing = budget;
    if let Some(meter) = &bound.meter
        && let full_at = entry.bucket(bound.cell.into(), meter, now).load(Relaxed)
        && full_at > whole_by
    {
        budget.spent = (full_at - now) as f64 / meter.exact_cost();
    }
    if let end = entry.cells[BLOCK_CELL].load(Relaxed)
        && bound.block_for > 0
        && end > whole_by
    {
        budget.blocked = duration(end - now);
    }
    budget.interval = bound.average.and_then(|_| Averager::export(entry, whole_by, now));
    (budget != nothing).then_some(budget)
}

/// How long each part of a budget still has to run, under the limit as it is now.
struct Debt<'a> {
    bound: &'a Bound,
    budget: &'a Budget,
    refill: Ticks,
    block: Ticks,
    horizon: Ticks,
}

impl<'a> Debt<'a> {
    fn after(age: Ticks, bound: &'a Bound, budget: &'a Budget) -> Self {
        let refill = bound.meter.map(|meter| ((budget.spent * meter.exact_cost()) as Ticks).min(meter.capacity));
        let horizon = bound.average.zip(budget.interval).map(|(average, saved)| average.horizon_of(&saved));
        Self {
            bound,
            budget,
            refill: refill.unwrap_or(0).saturating_sub(age),
            block: ticks_in(budget.blocked).saturating_sub(age).min(bound.block_for),
            horizon: horizon.unwrap_or(0).saturating_sub(age),
        }
    }

    fn lasts(&self) -> Ticks {
        self.refill.max(self.block).max(self.horizon)
    }

    fn impose(&self, entry: &Entry, now: Ticks) {
        if let Some(meter) = self.bound.meter.as_ref().filter(|_| self.refill > 0) {
            entry.bucket(self.bound.cell.into(), meter, now).fetch_max(now + self.refill, Relaxed);
        }
        if self.block > 0 {
            entry.cells[BLOCK_CELL].fetch_max(now + self.block, Relaxed);
        }
        if let Some(interval) = self.budget.interval.filter(|_| self.horizon > 0) {
            Averager::import(entry, &interval, now + self.horizon);
        }
    }
}
