//! One worker's leases, and the fast path that charges a packet to them and to its client.

use ratewall_shared::policy::{BandwidthMode, QuotaKind};

use super::{Cx, FlowLimits};
use crate::ids::{MeterIndex, Slot};
use crate::meter::Lease;
use crate::policy::{CompiledPolicy, Counter, client_meter};

pub(crate) const CLIENT_BANDWIDTH: MeterIndex = client_meter(QuotaKind::BandwidthKbps);

pub(super) struct Leases {
    /// As [`CompiledPolicy::leased`].
    leases: Vec<Lease>,
    /// Of their buckets.
    pub(super) slots: Vec<Slot>,
    /// Packets that the fast path charged to their client, not yet counted: policed, and passed.
    client_packets: [u64; 2],
}

impl Leases {
    pub(super) fn new(policy: &CompiledPolicy) -> Self {
        let leases = policy.leased.iter().map(|limit| limit.map_or(Lease::ENDLESS, |_| Lease::default())).collect();
        let slots =
            policy.leased.iter().map(|limit| limit.map_or(Slot::NONE, |limit| policy.limit(limit).slot)).collect();
        Self { leases, slots, client_packets: [0; 2] }
    }

    #[inline(always)]
    pub(super) fn all(&mut self) -> &mut [Lease] {
        &mut self.leases
    }

    /// Whether `charge` would pass the packet. Takes nothing.
    #[inline(always)]
    pub(super) fn covers(&self, cx: &Cx<'_>, flow: &FlowLimits, bytes: u32) -> bool {
        let client_has_room = || {
            let (gcra, full_at) = (&flow.class(cx.policy).bandwidth, flow.client(cx.keys).bucket(CLIENT_BANDWIDTH));
            gcra.wait(full_at.get(), gcra.cost(bytes), cx.now).is_zero()
        };
        self.leases[flow.service.index()].left.min(self.leases[0].left) >= u64::from(bytes)
            && (!flow.has(FlowLimits::CLIENT_BANDWIDTH) || client_has_room())
    }

    /// The common case: the leases cover it, and the client has room or is policed. Says whether it passes.
    #[inline(always)]
    pub(super) fn charge(&mut self, cx: &Cx<'_>, flow: &FlowLimits, bytes: u32) -> Option<bool> {
        let (policy, leases, service) = (cx.policy, &mut self.leases[..], flow.service.index());
        if leases[service].left.min(leases[0].left) < u64::from(bytes) {
            return None;
        }
        let mut passes = true;
        if flow.has(FlowLimits::CLIENT_BANDWIDTH) {
            let gcra = &flow.class(policy).bandwidth;
            passes = gcra.charge(flow.client(cx.keys).bucket(CLIENT_BANDWIDTH), gcra.cost(bytes), cx.now).is_ok();
            if !passes && (policy.options.dry_run || policy.options.bandwidth == BandwidthMode::Shape) {
                return None;
            }
            self.client_packets[usize::from(passes)] += 1;
        }
        let spent = if passes { u64::from(bytes) } else { 0 };
        leases[0].count_packet(spent);
        if service != 0 {
            leases[service].count_packet(spent);
        }
        Some(passes)
    }

    /// Returns leased tokens to their buckets, and counts the packets that the fast path charged.
    pub(super) fn give_back(&mut self, cx: &mut Cx<'_>) {
        let policy = cx.policy;
        for (index, lease) in policy.leased.iter().zip(&mut self.leases) {
            let Some((index, limit)) = index.map(|index| (index, policy.limit(index))) else { continue };
            let spent = lease.give_back(&limit.gcra(), cx.keys.entry(limit.slot).bucket(MeterIndex::FIRST));
            if spent > 0 {
                cx.record_tokens(index, limit.slot, [spent.try_into().unwrap_or(u32::MAX), 0]);
            }
            cx.count(index, Counter::Matched, std::mem::take(&mut lease.packets));
        }
        if let [policed, passed] = std::mem::take(&mut self.client_packets)
            && policed + passed > 0
            && let Some(index) =
                policy.clients.classes.iter().find_map(|class| class.limits.get(QuotaKind::BandwidthKbps))
        {
            cx.telemetry.counters.add_matches(policy.limit(index).info, policed + passed, policed);
        }
    }
}
