//! One worker's leases.

use ratewall_shared::policy::QuotaKind;

use super::Cx;
use crate::ids::{MeterIndex, Slot};
use crate::meter::Lease;
use crate::policy::{CompiledPolicy, Counter, client_meter};

pub(crate) const CLIENT_BANDWIDTH: MeterIndex = client_meter(QuotaKind::BandwidthKbps);

pub(super) struct Leases {
    /// As [`CompiledPolicy::leased`].
    pub(super) leases: Vec<Lease>,
    /// Of their buckets.
    pub(super) slots: Vec<Slot>,
    /// Packets that the fast path charged to their client, not yet counted: policed, and passed.
    pub(super) client_packets: [u64; 2],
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
