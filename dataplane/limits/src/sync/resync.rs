//! What a node tells a store that may know nothing.

use std::sync::atomic::Ordering::Relaxed;

use ratewall_shared::cluster::{Report, Usage};

use super::{bucket, name, tabs};
use crate::compile::{CLIENT_SPACE, Compiled};
use crate::keys::KeyTable;
use crate::meter::Ticks;

/// Every lasting debt and block. No bucket is left more than spent: a node that was alone
/// may have let one token pass for the price of several bursts.
pub(super) fn all(policy: &Compiled, keys: &KeyTable, now: Ticks) -> Vec<Report> {
    clamp_clients(policy, keys, now);
    let mut reports = Vec::new();
    policy.each_entry(keys, now, |bound, key, entry| {
        let Some(spending) = bound.is_shared.then(|| bucket::restate(bound, entry, now)).flatten() else { return };
        // The floor includes what was too little to report, which must not be told twice.
        let slot = if bound.is_keyed { keys.peek(entry.id(), |_| ()).map(|(slot, ())| slot) } else { Some(bound.slot) };
        slot.into_iter().for_each(|slot| tabs(keys).of(slot).empty_slower_bucket(bound.cell));
        let key = name::write(&policy.limits[bound.limit as usize].name, bound, bound.cell, key);
        reports.push(Report { key, usage: Usage::Bucket(spending) });
    });
    reports
}

/// A client's class is not known here, so each bucket is taken to be as deep as the deepest class has it.
fn clamp_clients(policy: &Compiled, keys: &KeyTable, now: Ticks) {
    let mut latest = [None; 3];
    for bound in policy.bounds.iter().filter(|bound| bound.is_of_clients && bound.is_shared) {
        let latest = &mut latest[usize::from(bound.cell)];
        *latest = bound.meter.map(|meter| now + meter.capacity + bound.patience).max(*latest);
    }
    let Some(&earliest) = latest.iter().flatten().min() else { return };
    keys.walk(earliest, |id, entry| {
        for (cell, latest) in entry.cells.iter().zip(latest).filter(|_| id.split().0 == CLIENT_SPACE) {
            cell.fetch_min(latest.unwrap_or(Ticks::MAX), Relaxed);
        }
    });
}
