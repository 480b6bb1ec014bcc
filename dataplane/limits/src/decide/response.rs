//! Counting failures and scans, which only a response can show.

use std::sync::atomic::Ordering::Relaxed;

use super::holds::Role;
use super::{InProgress, Limiter};
use crate::compile::{BLOCK_CELL, SCAN_CELL, Tally};
use crate::events::Sighting;
use crate::meter::ticks;
use crate::{Address, scan};
use ratewall_base::Time;

impl Limiter {
    /// Takes in the final status of request `number`. True if the connection is to be reset for it.
    #[inline(never)]
    pub fn judge_response(
        &mut self,
        in_progress: InProgress,
        number: u8,
        status: u16,
        client: Address,
        now: impl Into<Time>,
    ) -> bool {
        let now = now.into().as_nanos();
        let (policy, now) = (&*self.local.policy, ticks(now));
        let mut resets = false;
        for hold in self.holds.iter(in_progress.0) {
            let Role::Response { number: awaited, space } = hold.role else { continue };
            // A reload may have removed the rule since the request.
            let Some(rule) = policy.rules.judging(space).filter(|_| awaited == number) else { continue };
            let (bound, entry) = (policy.bound(rule.bound), self.keys.entry(hold.slot));
            let Some(meter) = &bound.meter else { continue };
            let failed = rule.statuses.iter().any(|statuses| statuses.contains(&status));
            let is_over = |slot| {
                let wait = meter.charge(self.keys.entry(slot).bucket(0, meter, now), meter.cost(1), now).err();
                self.keys.note_tokens(policy, rule.bound, slot, [wait.is_none().into(), wait.is_some().into()], now);
                self.keys.note_change(bound, slot);
                wait
            };
            let Some(scans) = rule.scans else {
                if failed && entry.cells[BLOCK_CELL].load(Relaxed) <= now && is_over(hold.slot).is_some() {
                    entry.cells[BLOCK_CELL].store(now + bound.block_for, Relaxed);
                    self.keys.note_change(bound, hold.slot);
                }
                continue;
            };
            let site = self.keys.entry(bound.slot);
            let is_scanning = scan::record(&entry.cells[SCAN_CELL], &site.cells[SCAN_CELL], failed, now);
            if is_scanning
                && scans.all_as_one
                && let Some(wait) = is_over(bound.slot)
            {
                self.local.tallies[bound.limit as usize][Tally::Exceeded as usize] += 1;
                self.reporter.sight(Sighting { client: policy.clients.identify(client), space, at: now, wait });
                resets |= bound.enforced;
            }
        }
        resets
    }
}
