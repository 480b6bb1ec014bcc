//! The addresses that the box speaks from.

use ratewall_base::{Address, MacAddr};
use ratewall_shared::policy::LocalAddrs;

/// Locally administered, then "rwall".
const DEFAULT_MAC: MacAddr = *b"\x02rwall";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct OwnAddresses {
    pub(super) mac: MacAddr,
    pub(super) vlan: Option<u16>,
    ipv4: Option<Address>,
    ipv6: Option<Address>,
}

impl OwnAddresses {
    pub(super) fn of(presence: &LocalAddrs) -> Self {
        let own = presence.addresses.iter().map(|network| Address::from(network.addr()));
        let (ipv4, ipv6) = (own.clone().find(|own| own.is_v4()), own.clone().find(|own| !own.is_v4()));
        let mac = ipv4.or(ipv6).map_or(DEFAULT_MAC, mac_for);
        Self { mac, vlan: presence.vlan.filter(|&id| id != 0), ipv4, ipv6 }
    }

    /// Our address of the same IP version as `peer`.
    #[inline]
    pub(super) fn own_towards(&self, peer: Address) -> Option<Address> {
        if peer.is_v4() { self.ipv4 } else { self.ipv6 }
    }

    /// By modified EUI-64 (RFC 4291 appendix A).
    pub(super) fn link_local(&self) -> Address {
        let [a, b, c, d, e, f] = self.mac;
        Address(0xfe80 << 112 | u128::from(u64::from_be_bytes([a ^ 2, b, c, 0xff, 0xfe, d, e, f])))
    }
}

/// Ends in the IPv4 address, or in the words of the IPv6 address folded together.
fn mac_for(own: Address) -> MacAddr {
    let fold = [32, 64, 96].into_iter().fold(own.0 as u32, |word, shift| word ^ (own.0 >> shift) as u32);
    let (version, word) = if own.is_v4() { (4, own.0 as u32) } else { (6, fold) };
    let [a, b, c, d] = word.to_be_bytes();
    [2, 0x70 | version, a, b, c, d]
}
