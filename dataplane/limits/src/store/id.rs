//! How a key and its limit's space make up the name of an entry.

use std::net::{Ipv4Addr, Ipv6Addr};

use ratewall_shared::budgets::BudgetKey;

use crate::Address;

/// Spaces are even, and far below the second.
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
    pub(crate) fn ipv4(space: u32, network: Address) -> Self {
        Self { low: network.0 as u64, high: space }
    }

    /// For a /64 or wider.
    #[inline]
    pub(crate) fn ipv6(space: u32, network: Address) -> Self {
        Self { low: (network.0 >> 64) as u64, high: space | IPV6 }
    }

    /// Among a million keys of one limit, the odds that any two share a digest are 1 in 37 million.
    #[inline]
    pub(crate) fn digest(space: u32, digest: u64) -> Self {
        Self { low: digest, high: space | DIGEST }
    }

    /// `None` for the bucket of a limit that has no key, which is in no chain.
    pub(crate) fn join(space: u32, key: BudgetKey) -> Option<Self> {
        match key {
            BudgetKey::All => None,
            BudgetKey::Ipv4(address) => Some(Self::ipv4(space, Address::v4(address.into()))),
            BudgetKey::Ipv6(address) => Some(Self::ipv6(space, Address(address.into()))),
            BudgetKey::Digest(digest) => Some(Self::digest(space, digest)),
        }
    }

    /// The reverse of `join`.
    pub(crate) fn split(self) -> (u32, BudgetKey) {
        let key = match self.high & (IPV6 | DIGEST) {
            0 => BudgetKey::Ipv4(Ipv4Addr::from(self.low as u32)),
            IPV6 => BudgetKey::Ipv6(Ipv6Addr::from(u128::from(self.low) << 64)),
            _ => BudgetKey::Digest(self.low),
        };
        (self.high & !(IPV6 | DIGEST), key)
    }
}
