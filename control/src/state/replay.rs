//! Brings a snapshot up to date with the changes that were appended to it.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::Duration;

use ratewall_shared::budgets::{Budget, Budgets, Interval, LimitBudgets};
use ratewall_shared::policy::{Count, Limit, Policy, Rate};

use super::State;

/// Every limit whose budgets can be saved.
pub(crate) fn saved_limits(policy: &Policy) -> impl Iterator<Item = &Limit> {
    policy.rules.iter().map(|rule| &rule.limit).chain(&policy.limiters)
}

/// The last word on each block and key, as of the last change. Buckets refill at the rates of `policy`.
pub(super) fn replay(snapshot: State, changes: Vec<State>, policy: &Policy) -> State {
    let Some(taken_at) = changes.last().map(|last| last.budgets.taken_at) else { return snapshot };
    let rates: HashMap<_, _> = saved_limits(policy).map(|limit| (limit.name.as_str(), limit.rate)).collect();
    let (mut blocks, mut limits) = (BTreeMap::new(), HashMap::<(String, Count), (Vec<_>, HashSet<_>)>::new());
    let mut budgets = Budgets { taken_at, secret: snapshot.budgets.secret, limits: Vec::new() };
    for record in changes.into_iter().rev().chain([snapshot]) {
        let age = taken_at.duration_since(record.budgets.taken_at).unwrap_or_default();
        for (network, left) in record.blocks {
            blocks.entry(network).or_insert(left.saturating_sub(age));
        }
        for limit in record.budgets.limits {
            let rate = rates.get(limit.name.as_str()).copied().flatten();
            let (kept, seen) = limits.entry((limit.name, limit.count)).or_default();
            let latest = limit.budgets.into_iter().filter(|budget| seen.insert(budget.key));
            kept.extend(latest.map(|budget| aged(budget, age, rate)));
        }
    }
    budgets.limits =
        limits.into_iter().map(|((name, count), (budgets, _))| LimitBudgets { name, count, budgets }).collect();
    State { blocks: blocks.into_iter().filter(|(_, left)| !left.is_zero()).collect(), budgets }
}

fn aged(budget: Budget, age: Duration, rate: Option<Rate>) -> Budget {
    let refill = |rate: Rate| {
        (budget.spent.min(rate.burst as f64) - rate.count as f64 * age.div_duration_f64(rate.period)).max(0.0)
    };
    let shorten = |interval: Interval| Some(Interval { horizon: interval.horizon.checked_sub(age)?, ..interval });
    Budget {
        key: budget.key,
        spent: rate.map_or(0.0, refill),
        blocked: budget.blocked.saturating_sub(age),
        interval: budget.interval.and_then(shorten),
    }
}
