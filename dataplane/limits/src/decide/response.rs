//! Counting failures and scans, which only a response can show.

use ratewall_base::Address;

use super::refs::Role;
use super::{Cx, Decider, InProgress};
use crate::meter::scan;
use crate::policy::Counter;

impl Decider {
    #[inline(never)]
    pub(crate) fn judge_response(
        &self,
        cx: &mut Cx<'_>,
        in_progress: InProgress,
        number: u8,
        status: u16,
        client: Address,
    ) -> bool {
        let Cx { policy, keys, recorder, now, .. } = *cx;
        let mut resets = false;
        for item in self.refs.iter(in_progress.0) {
            let Role::Response { number: awaited, limit_id } = item.role else { continue };
            // A reload may have removed the rule since the request.
            let Some(rule) = policy.rules.judging(limit_id).filter(|_| awaited == number) else { continue };
            let (limit, entry) = (policy.limit(rule.limit), keys.entry(item.slot));
            let Some(bucket) = limit.meter.bucket() else { continue };
            let failed = rule.statuses.iter().any(|statuses| statuses.contains(&status));
            let spend = |slot| {
                let wait = bucket.spend(keys.entry(slot), 1, now).err();
                cx.record_tokens(rule.limit, slot, [wait.is_none().into(), wait.is_some().into()]);
                recorder.record_change(limit, slot);
                wait
            };
            let Some(scans) = rule.scans else {
                if failed && limit.penalty.left(entry, now).is_zero() && spend(item.slot).is_some() {
                    limit.penalty.start(entry, now);
                    recorder.record_change(limit, item.slot);
                }
                continue;
            };
            if scan::record(entry.scan_history(), keys.entry(limit.slot).scan_history(), failed, now)
                && scans.all_as_one
                && let Some(wait) = spend(limit.slot)
            {
                cx.count(rule.limit, Counter::Exceeded, 1);
                cx.report(client, rule.limit, wait);
                resets |= limit.enforced;
            }
        }
        resets
    }
}
