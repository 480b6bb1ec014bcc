//! The quick way to charge packets. It gives the verdicts and counts that a list of claims would, or leaves them to that.

use arrayvec::ArrayVec;
use ratewall_shared::policy::{Action, BandwidthMode, QuotaKind};

use super::leases::{CLIENT_BANDWIDTH, Leases};
use super::refs::{EntryRef, RefLists, Role};
use super::{Cx, Decider, FlowLimits, MeterId};
use crate::ids::{InfoIndex, LimitIndex, MeterIndex, ServiceId, Slot};
use crate::meter::{Contention, Gcra, Lease, Origin, refund};
use crate::policy::{Class, CompiledLimit};
use crate::store::{Entry, TimeCell};
use crate::ticks::Ticks;

/// A flow under more buckets than this, beside its client's, is charged through a list of claims.
pub(super) const MOST_BUCKETS: usize = 6;

/// Charges packets at one moment. It has at hand all that does not change from one to the next.
#[doc(hidden)]
pub struct Charger<'a> {
    cx: Cx<'a>,
    generation: u8,
    is_shared: bool,
    classes: &'a [Class],
    limits: &'a [CompiledLimit],
    entries: &'a [Entry],
    refs: &'a RefLists,
    leases: &'a mut [Lease],
    lease_slots: &'a [Slot],
    client_packets: &'a mut [u64; 2],
}

/// What a packet would take from a bucket.
struct Debit<'a> {
    full_at: &'a TimeCell,
    before: Ticks,
    /// Zero where there is no room.
    after: Ticks,
    info: InfoIndex,
}

#[derive(Default)]
struct Debits<'a> {
    of_buckets: ArrayVec<Debit<'a>, MOST_BUCKETS>,
    /// A lease's number, and tokens.
    of_leases: ArrayVec<(u32, u32), MOST_BUCKETS>,
    is_refused: bool,
}

impl Decider {
    #[inline(always)]
    pub(crate) fn charger<'a>(&'a mut self, cx: Cx<'a>) -> Charger<'a> {
        let (Leases { leases, slots, client_packets }, policy) = (&mut self.state.leases, cx.policy);
        Charger {
            generation: policy.generation,
            is_shared: policy.is_shared,
            classes: &policy.clients.classes,
            limits: &policy.limits,
            entries: cx.keys.entries(),
            refs: &self.refs,
            leases,
            lease_slots: slots,
            client_packets,
            cx,
        }
    }
}

impl<'a> Charger<'a> {
    #[inline(always)]
    pub fn is_stale(&self, flow: &FlowLimits) -> bool {
        flow.generation != self.generation
    }

    /// Whether `test` holds for any bucket that meters the flow.
    #[inline(always)]
    pub fn any_meter(&self, flow: &FlowLimits, test: impl Fn(MeterId) -> bool) -> bool {
        let is_meter = |item: &&EntryRef| matches!(item.role, Role::Traffic(_));
        test(MeterId(self.lease_slots[0].0))
            || (test(MeterId(flow.client.0)) && flow.has(FlowLimits::CLIENT_BANDWIDTH))
            || self.lease_slots.get(flow.service.index()).is_some_and(|slot| test(MeterId(slot.0)))
            || (flow.has(FlowLimits::TRAFFIC_RULES)
                && self.refs.iter(flow.refs).filter(is_meter).any(|item| test(MeterId(item.slot.0))))
    }

    /// Charges an IP packet of `bytes` that meets only the three levels' bandwidth, and has room. False charges nothing.
    #[inline(always)]
    pub fn pass(&mut self, flow: &FlowLimits, bytes: u16) -> bool {
        !self.is_stale(flow) && !flow.has(FlowLimits::TRAFFIC_RULES) && self.take_from_levels(flow, bytes)
    }

    /// The common case: the leases of the box and the service cover the packet, and its client has room.
    #[inline(always)]
    fn take_from_levels(&mut self, flow: &FlowLimits, bytes: u16) -> bool {
        let service = flow.service;
        if !self.is_leased(service, bytes) {
            return false;
        }
        if let Some((gcra, full_at)) = self.client_bucket(flow) {
            let before = full_at.get();
            if !gcra.after(before, bytes, self.cx.now).is_some_and(|after| full_at.replace(before, after)) {
                return false;
            }
            self.client_packets[1] += 1;
        }
        self.spend_leases(service, bytes);
        true
    }

    #[inline(always)]
    fn is_leased(&self, service: ServiceId, bytes: u16) -> bool {
        self.leases[service.index()].left >= bytes.into() && self.leases[0].left >= bytes.into()
    }

    #[inline(always)]
    fn spend_leases(&mut self, service: ServiceId, bytes: u16) {
        if service != ServiceId::NONE {
            self.leases[service.index()].count_packet(bytes.into());
        }
        self.leases[0].count_packet(bytes.into());
    }

    #[inline(always)]
    fn client_bucket(&self, flow: &FlowLimits) -> Option<(&'a Gcra, &'a TimeCell)> {
        flow.has(FlowLimits::CLIENT_BANDWIDTH).then(|| {
            (&self.classes[flow.class.index()].bandwidth, self.entries[flow.client.index()].bucket(CLIENT_BANDWIDTH))
        })
    }

    /// Whether the packet passes. `None` charges nothing. Like a list of claims, it looks at every meter before it takes
    /// from any. It is marked cold to keep it from taking registers from [`Self::pass`].
    #[cold]
    #[inline(never)]
    pub fn charge(&mut self, flow: &FlowLimits, bytes: u16, origin: Origin) -> Option<bool> {
        if self.is_stale(flow) || flow.is_blocked() {
            return None;
        } else if self.is_shared {
            return self.charge_in_cluster(flow, bytes);
        }
        let (mut debits, is_leased) = (Debits::default(), self.is_leased(flow.service, bytes));
        if !is_leased {
            for scope in flow.service.scopes() {
                if let Some(index) = self.cx.policy.leased[scope.index()] {
                    self.look(&mut debits, index, self.lease_slots[scope.index()], bytes, origin)?;
                }
            }
        }
        for item in self.refs.iter(flow.refs) {
            if let Role::Traffic(index) = item.role {
                self.look(&mut debits, index, item.slot, bytes, origin)?;
            }
        }
        let passes = self.take(&debits, flow, bytes)?;
        for debit in &debits.of_buckets {
            self.cx.telemetry.counters.add_matches(debit.info, 1, debit.after.is_zero().into());
        }
        for &(lease, tokens) in &debits.of_leases {
            self.leases[lease as usize].count_packet(if passes { tokens.into() } else { 0 });
        }
        if is_leased {
            self.spend_leases(flow.service, if passes { bytes } else { 0 });
        }
        Some(passes)
    }

    /// Other nodes must hear what a key spends. What leases pay for is recorded when they end.
    #[inline(never)]
    fn charge_in_cluster(&mut self, flow: &FlowLimits, bytes: u16) -> Option<bool> {
        let has_rules = self.refs.iter(flow.refs).any(|item| matches!(item.role, Role::Traffic(_)));
        let index = self.classes[flow.class.index()].limits.get(QuotaKind::BandwidthKbps)?;
        if has_rules || !flow.has(FlowLimits::CLIENT_BANDWIDTH) || !self.take_from_levels(flow, bytes) {
            return None;
        }
        self.cx.recorder.record_tokens(self.cx.policy, index, flow.client, [bytes.into(), 0], self.cx.now);
        Some(true)
    }

    /// Notes what one limit would take.
    #[inline(always)]
    fn look(
        &mut self,
        debits: &mut Debits<'a>,
        index: LimitIndex,
        slot: Slot,
        bytes: u16,
        origin: Origin,
    ) -> Option<()> {
        let (limit, entry, now) = (&self.limits[index.index()], &self.entries[slot.index()], self.cx.now);
        let bucket = limit.meter.bucket().filter(|_| limit.is_plain)?;
        let tokens = limit.tokens(bytes.into(), 1);
        if tokens <= bucket.batch && bucket.lease_covers(entry, limit.contention(entry), self.leases, tokens, now) {
            return debits.of_leases.try_push((bucket.lease, tokens)).ok();
        }
        // Every plain bucket on packets prefers proven traffic.
        let contention = Contention(entry.contended_until());
        if (contention.is_on(now) && origin == Origin::Unproven) || !bucket.gcra.is_scale_of(entry, MeterIndex::FIRST) {
            return None;
        }
        let full_at = entry.bucket(MeterIndex::FIRST);
        let before = full_at.get();
        let after = match bucket.gcra.after(before, tokens as u16, now) {
            Some(after) => after,
            // A full bucket lets more than its burst through.
            None if before <= now || !limit.enforced || self.cx.policy.info_of(limit).action == Action::Delay => {
                return None;
            }
            None => {
                if origin == Origin::Proven {
                    contention.renew(now);
                }
                debits.is_refused = true;
                Ticks::ZERO
            }
        };
        debits.of_buckets.try_push(Debit { full_at, before, after, info: limit.info }).ok()
    }

    /// Charges the client and the buckets, or none of them.
    #[inline(always)]
    fn take(&mut self, debits: &Debits<'_>, flow: &FlowLimits, bytes: u16) -> Option<bool> {
        let (now, options, mut client) = (self.cx.now, &self.cx.policy.options, None);
        if let Some((gcra, full_at)) = self.client_bucket(flow) {
            let before = full_at.get();
            let Some(after) = gcra.after(before, bytes, now) else {
                let is_policed = before > now && !options.dry_run && options.bandwidth == BandwidthMode::Police;
                self.client_packets[0] += u64::from(is_policed);
                return is_policed.then_some(false);
            };
            client = Some((full_at, before, after));
        }
        if !debits.is_refused {
            let buckets = &debits.of_buckets[..];
            let taken = buckets.iter().take_while(|debit| debit.full_at.replace(debit.before, debit.after)).count();
            if taken < buckets.len() || client.is_some_and(|(full_at, before, after)| !full_at.replace(before, after)) {
                // Another worker has been there since we looked.
                buckets[..taken].iter().for_each(|debit| refund(debit.full_at, debit.after - debit.before.max(now)));
                return None;
            }
        }
        self.client_packets[1] += u64::from(client.is_some());
        Some(!debits.is_refused)
    }
}
