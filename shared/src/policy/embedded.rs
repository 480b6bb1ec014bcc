//! IPv6 addresses that stand for an IPv4 host. Their /64 is a translator's or a relay's, and says nothing of the client.

use std::net::{Ipv4Addr, Ipv6Addr};

use ipnet::Ipv6Net;

/// The IPv4 host that an IPv6 address stands for.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EmbeddedIpv4 {
    pub address: Ipv4Addr,
    /// It came through a public relay, and not through a translator of the site's.
    pub is_tunnelled: bool,
}

impl EmbeddedIpv4 {
    /// RFC 6052 section 2.2.
    pub const PREFIX_LENGTHS: [u8; 6] = [32, 40, 48, 56, 64, 96];

    #[inline]
    pub fn of(address: Ipv6Addr, nat64_prefixes: &[Ipv6Net]) -> Option<Self> {
        let bits = address.to_bits();
        let (ipv4, is_tunnelled) = match nat64_prefixes.iter().find(|prefix| prefix.contains(&address)) {
            Some(prefix) => (after_prefix(bits, prefix.prefix_len()), false),
            None => match address.segments() {
                // NAT64's well-known prefix (RFC 6052), and the translated form of RFC 2765.
                [0x64, 0xff9b, 0, 0, 0, 0, ..] | [0, 0, 0, 0, 0xffff, 0, ..] => (bits as u32, false),
                // Teredo (RFC 4380), 6to4 (RFC 3056), and the compatible form of RFC 4291.
                [0x2001, 0, ..] => (!bits as u32, true),
                [0x2002, ..] => ((bits >> 80) as u32, true),
                [0, 0, 0, 0, 0, 0, ..] => (bits as u32, true),
                _ => return None,
            },
        };
        // No host has the others. That leaves out `::1`, and the first address of each of these networks.
        (1..224).contains(&(ipv4 >> 24)).then_some(Self { address: ipv4.into(), is_tunnelled })
    }

    /// Whether it is in 64:ff9b:1::/48 (RFC 8215), where each site chooses the place of the IPv4 address.
    #[inline]
    pub fn is_local_use(address: Ipv6Addr) -> bool {
        matches!(address.segments(), [0x64, 0xff9b, 1, ..])
    }
}

/// Bits 64 to 71 are never part of the IPv4 address.
fn after_prefix(bits: u128, length: u8) -> u32 {
    let without_gap = bits >> 64 << 64 | u128::from((bits as u64) << 8);
    if length > 64 { bits as u32 } else { (without_gap >> (96 - length)) as u32 }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(address: &str, prefixes: &[Ipv6Net]) -> Option<String> {
        EmbeddedIpv4::of(address.parse().unwrap(), prefixes).map(|found| found.address.to_string())
    }

    #[test]
    fn each_length_of_prefix_has_its_own_place_for_the_address() {
        for (prefix, address) in [
            ("2001:db8::/32", "2001:db8:c000:221::"),
            ("2001:db8:100::/40", "2001:db8:1c0:2:21::"),
            ("2001:db8:122::/48", "2001:db8:122:c000:2:2100::"),
            ("2001:db8:122:300::/56", "2001:db8:122:3c0:0:221::"),
            ("2001:db8:122:344::/64", "2001:db8:122:344:c0:2:2100::"),
            ("2001:db8:122:344::/96", "2001:db8:122:344::192.0.2.33"),
        ] {
            assert_eq!(of(address, &[prefix.parse().unwrap()]).as_deref(), Some("192.0.2.33"), "{prefix}");
            assert_eq!(of(address, &[]), None);
        }
    }

    #[test]
    fn what_only_looks_like_it_stands_for_no_host() {
        for address in ["::", "::1", "64:ff9b::", "2001::", "2002::", "2001:db8::5efe:c000:221", "64:ff9b::1:c000:221"]
        {
            assert_eq!(of(address, &[]), None, "{address}");
        }
    }
}
