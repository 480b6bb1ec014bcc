//! Charging packets through a list of claims, and what a shaper needs to know of their limits.

use ratewall_base::Address;
use ratewall_shared::policy::{Action, QuotaKind};

use super::charger::MOST_BUCKETS;
use super::refs::{RefLists, Role};
use super::{Context, Cx, Decider, FlowLimits};
use crate::ids::{LimitIndex, Slot};
use crate::meter::{Contention, Cost, Origin};
use crate::policy::{CompiledLimit, CompiledPolicy};
use crate::store::KeyTable;
use crate::ticks::Ticks;

/// Names a bucket that packets can queue for, or one client's part of that queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, bytemuck::Zeroable)]
pub struct MeterId(pub(crate) u32);

impl MeterId {
    /// Small, and different for each.
    #[doc(hidden)]
    #[inline(always)]
    pub fn number(self) -> usize {
        self.0 as usize
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TrafficVerdict {
    Pass,
    Drop,
    /// An operator has blocked the client.
    Blocked,
    Wait(Wait),
}

/// A packet is to be shaped: `meter` has room in `wait_ns`, and earns a full-sized packet in `packet_ns`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Wait {
    pub meter: MeterId,
    pub wait_ns: u64,
    pub packet_ns: u64,
}

/// A full-sized packet. Shapers wait for room for one whatever they hold, so that one worker's
/// small packets cannot starve another's large ones.
pub(super) const FULL_PACKET: u32 = 1_500;

impl Decider {
    #[inline(always)]
    pub(crate) fn prefetch_rule_list(&self, flow: &FlowLimits) {
        self.refs.prefetch(flow.refs);
    }

    #[inline(always)]
    pub(crate) fn prefetch_rule_meters(&self, flow: &FlowLimits, keys: &KeyTable) {
        self.refs.iter(flow.refs).take(MOST_BUCKETS).for_each(|item| keys.prefetch_meter(item.slot));
    }

    /// With `is_new`, the packet is counted too.
    #[inline(always)]
    pub(crate) fn charge_claims(
        &mut self,
        cx: &mut Cx<'_>,
        flow: &FlowLimits,
        cost: Cost,
        is_new: bool,
    ) -> TrafficVerdict {
        if flow.is_blocked() {
            return TrafficVerdict::Blocked;
        }
        traffic_limits(cx.policy, &self.refs, flow).for_each(|(limit, slot)| self.claims.add(limit, slot));
        let granted = self.claims.settle(cx, self.state.leases.all(), cost);
        if is_new {
            self.claims.count(cx);
        }
        let verdict = if granted { TrafficVerdict::Pass } else { self.traffic_refusal(cx.policy, cost.bytes) };
        self.claims.forget();
        verdict
    }

    fn traffic_refusal(&self, policy: &CompiledPolicy, bytes: u32) -> TrafficVerdict {
        let refusals = || self.claims.refusals(policy).map(|(claim, _)| claim);
        // A block outlasts any queue, and so does contention.
        if refusals().any(|claim| {
            claim.charge.has_yielded
                || policy.info(claim.limit).action != Action::Delay
                || policy.limit(claim.limit).penalty.is_on()
        }) {
            return TrafficVerdict::Drop;
        }
        let Some(claim) = refusals().max_by_key(|claim| claim.charge.wait) else { return TrafficVerdict::Drop };
        let limit = policy.limit(claim.limit);
        let gcra = limit.gcra();
        let [this, full] = [bytes, bytes.max(FULL_PACKET)].map(|bytes| gcra.cost(limit.tokens(bytes, 1)));
        let wait_ns = (claim.charge.wait + full.min(gcra.capacity / 2).saturating_sub(this)).as_nanos();
        TrafficVerdict::Wait(Wait { meter: MeterId(claim.slot.0), wait_ns, packet_ns: full.as_nanos() })
    }

    /// Charges bytes to one limit that has no key, or says how long to wait.
    pub(crate) fn charge_one(&mut self, cx: &mut Cx<'_>, limit: LimitIndex, bytes: u32) -> Result<(), Ticks> {
        self.claims.add_unkeyed(cx.policy, limit);
        let granted = self.settle(cx, Cost { bytes, ..Cost::ONE });
        self.claims.count(cx);
        let wait = self.claims.iter().last().map_or(Ticks::ZERO, |claim| claim.charge.wait);
        self.claims.forget();
        if granted { Ok(()) } else { Err(wait) }
    }

    pub(crate) fn count_waiting(&self, cx: &mut Cx<'_>, flow: &FlowLimits, meter: MeterId) {
        traffic_limits(cx.policy, &self.refs, flow).for_each(|(limit, slot)| cx.count_match(limit, slot.0 == meter.0));
    }

    #[inline(always)]
    pub(crate) fn count_overflow(
        &self,
        cx: &mut Cx<'_>,
        flow: &FlowLimits,
        has_queue: impl Fn(MeterId) -> bool,
        bytes: u32,
    ) -> bool {
        let mut may_wait = None;
        traffic_limits(cx.policy, &self.refs, flow).for_each(
            #[inline(always)]
            |(index, slot)| {
                let (limit, is_ahead) = (cx.policy.limit(index), may_wait.is_none() && has_queue(MeterId(slot.0)));
                cx.telemetry.counters.add_matches(limit.info, 1, is_ahead.into());
                if is_ahead {
                    let contention = limit.contention(cx.keys.entry(slot)).filter(|each| each.is_on(cx.now));
                    let covers =
                        |each: Contention<'_>| each.share_covers(&limit.gcra(), limit.tokens(bytes, 1), cx.now);
                    may_wait = Some(contention.is_none_or(covers));
                }
            },
        );
        may_wait.unwrap_or(true)
    }

    pub(crate) fn may_wait(
        &self,
        context: &Context,
        flow: &FlowLimits,
        meter: MeterId,
        cost: Cost,
        now: Ticks,
    ) -> bool {
        let Some(limit) = self.limit_behind(&context.policy, flow, meter) else { return true };
        let Some(contention) = limit.contention(context.keys.entry(Slot(meter.0))) else { return true };
        if cost.origin == Origin::Proven {
            contention.renew(now);
        }
        cost.origin == Origin::Proven || contention.share_covers(&limit.gcra(), limit.tokens(cost.bytes, 1), now)
    }

    #[inline(never)]
    pub(crate) fn report_traffic(&self, cx: &mut Cx<'_>, flow: &FlowLimits, client: Address) {
        for (index, slot) in traffic_limits(cx.policy, &self.refs, flow) {
            let (limit, entry) = (cx.policy.limit(index), cx.keys.entry(slot));
            let (gcra, full_at) = (limit.gcra(), entry.bucket(limit.meter_index()).get());
            let wait = gcra
                .wait(full_at, gcra.cost(limit.tokens(FULL_PACKET, 1)), cx.now)
                .max(limit.penalty.left(entry, cx.now));
            if !wait.is_zero() {
                cx.report(client, index, wait);
            }
        }
    }

    pub(crate) fn meters(&self, policy: &CompiledPolicy, flow: &FlowLimits) -> impl Iterator<Item = MeterId> {
        traffic_limits(policy, &self.refs, flow).map(|(_, slot)| MeterId(slot.0))
    }

    pub(crate) fn earning_ns(&self, policy: &CompiledPolicy, flow: &FlowLimits, meter: MeterId, bytes: u32) -> u64 {
        let limit = self.limit_behind(policy, flow, meter);
        limit.map_or(0, |limit| limit.gcra().cost(limit.tokens(bytes, bytes.min(1))).as_nanos())
    }

    fn limit_behind<'a>(
        &self,
        policy: &'a CompiledPolicy,
        flow: &FlowLimits,
        meter: MeterId,
    ) -> Option<&'a CompiledLimit> {
        traffic_limits(policy, &self.refs, flow)
            .find(|(_, slot)| slot.0 == meter.0)
            .map(|(limit, _)| policy.limit(limit))
    }
}

/// Every limit on a flow's packets, with the slot of its bucket.
#[inline]
pub(super) fn traffic_limits<'a, 'b>(
    policy: &'a CompiledPolicy,
    refs: &'b RefLists,
    flow: &FlowLimits,
) -> impl Iterator<Item = (LimitIndex, Slot)> + use<'a, 'b> {
    let client =
        flow.class(policy).limits.get(QuotaKind::BandwidthKbps).filter(|_| flow.has(FlowLimits::CLIENT_BANDWIDTH));
    let shared = flow.service.scopes().filter_map(|scope| policy.scope(scope).limits.get(QuotaKind::BandwidthKbps));
    let rules = refs.iter(flow.refs).filter_map(|item| match item.role {
        Role::Traffic(limit) => Some((limit, item.slot)),
        _ => None,
    });
    client.zip(Some(flow.client)).into_iter().chain(shared.map(|id| (id, policy.limit(id).slot))).chain(rules)
}
