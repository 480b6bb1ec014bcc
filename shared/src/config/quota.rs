//! The four limits that the box, clients and services share.

use super::node::{Fault, Section};
use crate::policy::{Limit, Quota, QuotaKind, Rate};

const MIN_KBPS: u64 = 16;

/// No limit may be above the one of its kind in `global`, where that is set.
pub(super) fn read(table: &Section<'_>, global: &Quota) -> Result<Quota, Fault> {
    let mut quota = Quota::default();
    for kind in QuotaKind::ALL {
        let Some(node) = table.get(kind.key()) else { continue };
        let most = match kind {
            QuotaKind::MaxConnections => Limit::MAX_CONCURRENT,
            QuotaKind::ConnectionsPerSecond | QuotaKind::RequestsPerSecond => Rate::MAX_PER_SECOND,
            QuotaKind::BandwidthKbps => Rate::MAX_BYTES_PER_SECOND / 125,
        };
        let (value, ceiling) = (node.number(0..=most)?, global.get(kind));
        if kind == QuotaKind::BandwidthKbps && (1..MIN_KBPS).contains(&value) {
            return Err(node.expected(format!("at least {MIN_KBPS}, or 0 for no limit")));
        }
        if ceiling > 0 && value > ceiling {
            let key = kind.key();
            return Err(node.fault(format!("{value} is above global.{key} ({ceiling}); lower this, or raise that")));
        }
        *quota.get_mut(kind) = value;
    }
    Ok(quota)
}
