//! What a node tells a store that may know nothing.

use ratewall_shared::cluster::{Report, Usage};

use super::budgets::Budgets;
use super::recorder::UsageTable;
use super::{name, rate};
use crate::ids::{LimitId, MeterIndex};
use crate::policy::CompiledPolicy;
use crate::store::KeyTable;
use crate::ticks::Ticks;

/// Every lasting debt and block. No bucket is left more than spent: a node that was alone
/// may have let one token pass for the price of several bursts.
pub(super) fn all(policy: &CompiledPolicy, table: &UsageTable, now: Ticks) -> Vec<Report> {
    let (keys, mut reports) = (&*table.keys, Vec::new());
    clamp_clients(policy, keys, now);
    Budgets { policy, keys, now }.each_entry(now, |limit, key, entry| {
        let Some(spending) = limit.is_shared().then(|| rate::resync(limit, entry, now)).flatten() else { return };
        // The floor includes what was too little to report, which must not be told twice.
        let slot =
            if limit.is_keyed() { keys.peek(entry.id(), |_| ()).map(|(slot, ())| slot) } else { Some(limit.slot) };
        slot.into_iter().for_each(|slot| table.state(slot).usage.empty_slower_bucket(limit.meter_index()));
        let key = name::write(&policy.info_of(limit).name, limit, limit.meter_index(), key);
        reports.push(Report { key, usage: Usage::Bucket(spending) });
    });
    reports
}

/// A client's class is not known here, so each bucket is taken to be as deep as the deepest class has it.
fn clamp_clients(policy: &CompiledPolicy, keys: &KeyTable, now: Ticks) {
    let mut latest = [None; 3];
    let shared = policy.limits.iter().filter(|limit| limit.is_of_clients() && limit.is_shared());
    for bucket in shared.filter_map(|limit| limit.meter.bucket()) {
        let latest = &mut latest[bucket.index.index()];
        *latest = Some(now + bucket.gcra.capacity + bucket.max_delay).max(*latest);
    }
    let Some(&earliest) = latest.iter().flatten().min() else { return };
    keys.walk(earliest, |entry| {
        for (meter, latest) in (0..).zip(latest).filter(|_| entry.id().split().0 == LimitId::CLIENT) {
            latest.into_iter().for_each(|latest| entry.bucket(MeterIndex(meter)).lower_to(latest));
        }
    });
}
