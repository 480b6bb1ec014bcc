//! How a key and its limit's id make up the name of an entry.

use std::net::{Ipv4Addr, Ipv6Addr};

use ratewall_base::Address;
use ratewall_shared::budgets::BudgetKey;

use crate::ids::LimitId;

/// Limit ids are even, and far below the second.
const IPV6: u32 = 1;
const DIGEST: u32 = 1 << 31;

/// Tells one key from all others: exactly for an address, by a keyed digest for text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, bytemuck::Zeroable)]
pub(crate) struct KeyId {
    pub(crate) low: u64,
    pub(crate) high: u32,
}

impl KeyId {
    #[inline]
    pub(crate) fn ipv4(limit: LimitId, network: Address) -> Self {
        Self { low: network.0 as u64, high: limit.0 }
    }

    /// For a /64 or wider.
    #[inline]
    pub(crate) fn ipv6(limit: LimitId, network: Address) -> Self {
        Self { low: (network.0 >> 64) as u64, high: limit.0 | IPV6 }
    }

    /// Among a million keys of one limit, the odds that any two share a digest are 1 in 37 million.
    #[inline]
    pub(crate) fn digest(limit: LimitId, digest: u64) -> Self {
        Self { low: digest, high: limit.0 | DIGEST }
    }

    /// The same key under `limit`, for one that was made under `LimitId::CLIENT`.
    #[inline]
    pub(crate) fn under(self, limit: LimitId) -> Self {
        Self { high: self.high | limit.0, ..self }
    }

    /// Of a limit's own entry.
    pub(crate) fn of_limit(limit: LimitId) -> Self {
        Self { low: 0, high: limit.0 }
    }

    /// Of any flow's own bucket under a limit.
    pub(crate) fn of_flow(limit: LimitId) -> Self {
        Self { low: u64::MAX, high: limit.0 }
    }

    /// `None` for the bucket of a limit that has no key, which is in no chain.
    pub(crate) fn join(limit: LimitId, key: BudgetKey) -> Option<Self> {
        match key {
            BudgetKey::All => None,
            BudgetKey::Ipv4(address) => Some(Self::ipv4(limit, Address::v4(address.into()))),
            BudgetKey::Ipv6(address) => Some(Self::ipv6(limit, Address(address.into()))),
            BudgetKey::Digest(digest) => Some(Self::digest(limit, digest)),
        }
    }

    /// The reverse of `join`.
    pub(crate) fn split(self) -> (LimitId, BudgetKey) {
        let key = match self.high & (IPV6 | DIGEST) {
            0 => BudgetKey::Ipv4(Ipv4Addr::from(self.low as u32)),
            IPV6 => BudgetKey::Ipv6(Ipv6Addr::from(u128::from(self.low) << 64)),
            _ => BudgetKey::Digest(self.low),
        };
        (LimitId(self.high & !(IPV6 | DIGEST)), key)
    }
}
