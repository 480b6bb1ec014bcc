//! Charging packets: the one decision that is made for every packet.

use std::sync::atomic::Ordering::Relaxed;

use ratewall_base::Time;
use ratewall_shared::policy::{Action, BandwidthMode, Count, QuotaKind};

use super::claims::Price;
use super::holds::Role;
use super::{FlowLimiter, FlowLimits, Limiter, scopes};
use crate::compile::{BLOCK_CELL, BoundId, Tally, client_cell};
use crate::events::Sighting;
use crate::keys::Slot;
use crate::meter::{Ticks, nanoseconds, ticks};
use crate::{Address, Origin, prefetch};

const CLIENT_CELL: usize = client_cell(QuotaKind::BandwidthKbps) as usize;

/// Names a bucket that packets can queue for, or one client's part of that queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, bytemuck::Zeroable)]
pub struct MeterId(pub(super) Slot);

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

impl FlowLimiter<'_> {
    /// Charges an IP packet of `bytes` to every limit that meters it, or to none.
    #[inline(always)]
    pub fn charge(&mut self, bytes: u32, origin: impl FnOnce() -> Origin, now: impl Into<Time>) -> TrafficVerdict {
        let now = now.into().as_nanos();
        if !self.ticket.has(FlowLimits::TRAFFIC_RULES)
            && let Some(passes) = self.limiter.charge_leases_and_client(self.ticket, bytes, ticks(now))
        {
            return if passes { TrafficVerdict::Pass } else { TrafficVerdict::Drop };
        }
        self.limiter.charge_claims(self.ticket, bytes, origin(), ticks(now), true)
    }

    /// Tries again for a packet that was told to wait, and has been tallied.
    pub fn charge_waiting(&mut self, bytes: u32, origin: Origin, now: impl Into<Time>) -> TrafficVerdict {
        let now = now.into().as_nanos();
        self.limiter.charge_claims(self.ticket, bytes, origin, ticks(now), false)
    }

    /// Tallies a packet that joins the queue for `meter` without asking.
    pub fn tally_waiting(&mut self, meter: MeterId) {
        let Limiter { local, holds, .. } = self.limiter;
        for (bound, slot) in traffic_bounds(&local.policy, holds, self.ticket) {
            let tallies = &mut local.tallies[local.policy.bound(bound).limit as usize];
            tallies[Tally::Matched as usize] += 1;
            tallies[Tally::Exceeded as usize] += u64::from(slot == meter.0);
        }
    }

    /// Whether a packet may join the queue for `meter`. An unproven one may not once its share is spent.
    pub fn may_wait(&self, meter: MeterId, bytes: u32, origin: Origin, now: impl Into<Time>) -> bool {
        let now = now.into().as_nanos();
        let (Limiter { local, holds, keys, .. }, now) = (&*self.limiter, ticks(now));
        let found = traffic_bounds(&local.policy, holds, self.ticket).find(|&(_, slot)| slot == meter.0);
        let Some(bound) = found.map(|(id, _)| local.policy.bound(id)) else { return true };
        let Some((contention, meter)) = bound.contention(keys.entry(meter.0)).zip(bound.meter) else { return true };
        if origin == Origin::Proven {
            contention.renew(now);
        }
        origin == Origin::Proven
            || contention.share_covers(&meter, if bound.count == Count::Bytes { bytes } else { 1 }, now)
    }

    /// Tells the control thread which limits hold up its packets.
    #[inline(never)]
    pub fn report_traffic(&mut self, client: Address, now: impl Into<Time>) {
        let now = now.into().as_nanos();
        let Self { limiter, ticket } = self;
        let (policy, now) = (&*limiter.local.policy, ticks(now));
        for (id, slot) in traffic_bounds(policy, &limiter.holds, ticket) {
            let (bound, cells) = (policy.bound(id), &limiter.keys.entry(slot).cells);
            let meter = bound.meter.unwrap_or_default();
            let cost = meter.cost(if bound.count == Count::Bytes { FULL_PACKET } else { 1 });
            let blocked_until = if bound.block_for > 0 { cells[BLOCK_CELL].load(Relaxed) } else { 0 };
            let wait = meter
                .wait(cells[usize::from(bound.cell)].load(Relaxed), cost, now)
                .max(blocked_until.saturating_sub(now));
            if wait > 0 {
                let (client, space) = (policy.clients.identify(client), policy.limit(id).named.space);
                limiter.reporter.sight(Sighting { client, space, at: now, wait });
            }
        }
    }

    /// The buckets that meter its packets.
    pub fn meters(&self) -> impl Iterator<Item = MeterId> {
        self.limiter.meters_of(self.ticket)
    }

    /// How long `meter` takes to earn a packet of `bytes`; 0 if it no longer meters this flow.
    pub fn earning_ns(&self, meter: MeterId, bytes: u32) -> u64 {
        self.limiter.time_to_earn(self.ticket, meter, bytes)
    }
}

impl Limiter {
    #[inline]
    pub fn prefetch_traffic(&self, ticket: &FlowLimits) {
        prefetch(&self.keys.entry(ticket.client).cells[CLIENT_CELL]);
    }

    /// Whether it is time to [`FlowLimiter::report_traffic`] again for the flow with this number.
    #[inline(always)]
    pub fn is_due_for_report(&mut self, flow: u32, now: impl Into<Time>) -> bool {
        let now = now.into().as_nanos();
        self.reporter.is_new_flow(flow, ticks(now))
    }

    /// Tells all workers that a flow has begun to queue for `meter`. If true, `leave_queue` must follow.
    pub fn join_queue(&self, meter: MeterId) -> bool {
        self.keys.queued.flows.replace(meter.0, 0, 1)
    }

    pub fn leave_queue(&self, meter: MeterId) {
        self.keys.queued.flows.replace(meter.0, 1, 0);
    }

    /// The flows that queue for `meter`, on all workers.
    pub fn queued_flows(&self, meter: MeterId) -> u32 {
        self.keys.queued.flows.get(meter.0)
    }

    /// A client's part of the queue for `meter`. All workers give it the same name.
    #[doc(hidden)]
    pub fn client_queue(&self, meter: MeterId, client: Address) -> MeterId {
        let client = self.keys.seed.mix(client.0 as u64, (client.0 >> 64) as u64);
        MeterId(self.keys.seed.mix(client, meter.0.into()) as Slot)
    }

    /// Changes this worker's part of the weight that queues for `meter`. False if that could not be told.
    #[doc(hidden)]
    pub fn reweigh_queue(&self, meter: MeterId, old: u32, new: u32) -> bool {
        self.keys.queued.weights.replace(meter.0, old, new)
    }

    /// On all workers.
    #[doc(hidden)]
    pub fn queue_weight(&self, meter: MeterId) -> u32 {
        self.keys.queued.weights.get(meter.0)
    }

    pub(crate) fn meters_of(&self, ticket: &FlowLimits) -> impl Iterator<Item = MeterId> {
        traffic_bounds(&self.local.policy, &self.holds, ticket).map(|(_, slot)| MeterId(slot))
    }

    pub(crate) fn time_to_earn(&self, ticket: &FlowLimits, meter: MeterId, bytes: u32) -> u64 {
        let policy = &*self.local.policy;
        traffic_bounds(policy, &self.holds, ticket).find(|&(_, slot)| slot == meter.0).map_or(0, |(id, _)| {
            let bound = policy.bound(id);
            let tokens = if bound.count == Count::Bytes { bytes } else { bytes.min(1) };
            nanoseconds(bound.meter.unwrap_or_default().cost(tokens))
        })
    }

    /// The common case: the leases cover it, and the client has room or is policed. Says whether it passes.
    #[inline(always)]
    fn charge_leases_and_client(&mut self, ticket: &FlowLimits, bytes: u32, now: Ticks) -> Option<bool> {
        let (policy, leases) = (&*self.local.policy, &mut self.local.leases[..]);
        let service = usize::from(ticket.service);
        if leases[service].left.min(leases[0].left) < u64::from(bytes) {
            return None;
        }
        let mut passes = true;
        if ticket.has(FlowLimits::CLIENT_BANDWIDTH) {
            let meter = &policy.clients.classes[ticket.class as usize].bandwidth;
            passes = meter.charge(&self.keys.entry(ticket.client).cells[CLIENT_CELL], meter.cost(bytes), now).is_ok();
            if !passes && (policy.options.dry_run || policy.options.bandwidth == BandwidthMode::Shape) {
                return None;
            }
            self.client_packets[usize::from(passes)] += 1;
        }
        let mut spend = |scope: usize| {
            leases[scope].left -= if passes { u64::from(bytes) } else { 0 };
            leases[scope].packets += 1;
        };
        spend(0);
        if service != 0 {
            spend(service);
        }
        Some(passes)
    }

    #[inline(never)]
    fn charge_claims(
        &mut self,
        ticket: &FlowLimits,
        bytes: u32,
        origin: Origin,
        now: Ticks,
        tally: bool,
    ) -> TrafficVerdict {
        if ticket.is_blocked() {
            return TrafficVerdict::Blocked;
        }
        traffic_bounds(&self.local.policy, &self.holds, ticket).for_each(|(bound, slot)| self.claims.add(bound, slot));
        let granted = self.claims.settle(&mut self.local, &self.keys, Price { bytes, origin, ..Price::ONE }, now);
        if tally {
            self.claims.tally(&mut self.local);
        }
        let verdict = if granted { TrafficVerdict::Pass } else { self.traffic_refusal(bytes) };
        self.claims.list.clear();
        verdict
    }

    fn traffic_refusal(&self, bytes: u32) -> TrafficVerdict {
        let policy = &*self.local.policy;
        let refusals = || self.claims.refusals(policy);
        // A block outlasts any queue, and so does contention.
        if refusals().any(|(claim, _)| {
            claim.has_yielded
                || policy.limit(claim.bound).action != Action::Delay
                || policy.bound(claim.bound).block_for > 0
        }) {
            return TrafficVerdict::Drop;
        }
        let Some((claim, _)) = refusals().max_by_key(|(claim, _)| claim.wait) else { return TrafficVerdict::Drop };
        let bound = policy.bound(claim.bound);
        let meter = bound.meter.unwrap_or_default();
        let (this, full) = if bound.count == Count::Bytes { (bytes, bytes.max(FULL_PACKET)) } else { (1, 1) };
        let rest = meter.cost(full).min(meter.capacity / 2).saturating_sub(meter.cost(this));
        let (wait_ns, packet_ns) = (nanoseconds(claim.wait + rest), nanoseconds(meter.cost(full)));
        TrafficVerdict::Wait(Wait { meter: MeterId(claim.slot), wait_ns, packet_ns })
    }

    /// Returns leased tokens to their buckets, and tallies the packets that the fast path charged.
    pub(super) fn end_leases(&mut self) {
        let policy = &*self.local.policy;
        for (id, lease) in policy.leased.iter().zip(&mut self.local.leases) {
            let Some((id, bound)) = id.map(|id| (id, policy.bound(id))) else { continue };
            let spent = lease.give_back(&bound.meter.unwrap_or_default(), &self.keys.entry(bound.slot).cells[0]);
            if spent > 0 {
                let spent = spent.try_into().unwrap_or(u32::MAX);
                self.keys.note_tokens(policy, id, bound.slot, [spent, 0], ticks(self.swept_at));
            }
            self.local.tallies[bound.limit as usize][Tally::Matched as usize] += std::mem::take(&mut lease.packets);
        }
        if let [policed, passed] = std::mem::take(&mut self.client_packets)
            && policed + passed > 0
            && let Some(id) = policy.clients.classes.iter().find_map(|class| class.bounds.get(QuotaKind::BandwidthKbps))
        {
            let tallies = &mut self.local.tallies[policy.bound(id).limit as usize];
            tallies[Tally::Matched as usize] += policed + passed;
            tallies[Tally::Exceeded as usize] += policed;
        }
    }
}

/// Every bound on a ticket's packets, with the slot of its bucket.
#[inline]
pub(super) fn traffic_bounds<'a>(
    policy: &'a crate::compile::Compiled,
    holds: &'a super::Holds,
    ticket: &FlowLimits,
) -> impl Iterator<Item = (BoundId, Slot)> + use<'a> {
    let class = &policy.clients.classes[ticket.class as usize];
    let client = class.bounds.get(QuotaKind::BandwidthKbps).filter(|_| ticket.has(FlowLimits::CLIENT_BANDWIDTH));
    let shared = scopes(ticket.service).filter_map(|scope| policy.scopes[scope].bounds.get(QuotaKind::BandwidthKbps));
    let rules = holds.iter(ticket.holds).filter_map(|hold| match hold.role {
        Role::Traffic(bound) => Some((bound, hold.slot)),
        _ => None,
    });
    client.zip(Some(ticket.client)).into_iter().chain(shared.map(|id| (id, policy.bound(id).slot))).chain(rules)
}
