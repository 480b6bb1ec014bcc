//! Kemp's ranges for the four limits, which are narrower than our own.

use std::ops::RangeInclusive;

use ratewall_shared::policy::QuotaKind;

#[derive(Clone, Copy)]
pub(super) enum Level {
    Global,
    Client,
    /// Sub-services and servers too.
    Service,
}

impl Level {
    /// The config itself refuses a bandwidth from 1 to 15, and any limit above the global one.
    pub(super) fn range(self, kind: QuotaKind) -> RangeInclusive<u64> {
        0..=match (self, kind) {
            (_, QuotaKind::BandwidthKbps) => 99_999_999,
            (Self::Service, _) | (Self::Global, QuotaKind::MaxConnections) => 100_000_000,
            (Self::Global | Self::Client, _) => 1_000_000,
        }
    }
}
