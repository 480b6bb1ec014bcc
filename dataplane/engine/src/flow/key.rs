//! What tells one flow from another.

use std::net::SocketAddr;

use bytemuck::Zeroable;
use ratewall_base::{Address, Seed};
use ratewall_shared::policy::Protocol;

use crate::wire::{Headers, Kind, Ports};

/// The same in both directions. For IPv6 it has a hash of the addresses, which are kept apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Zeroable)]
pub(super) struct FlowKey {
    pub(super) addresses: u64,
    pub(super) rest: u64,
}

impl FlowKey {
    pub(super) const IN_USE: u64 = 1 << 56;
    const TCP: u64 = 1 << 57;
    const IPV6: u64 = 1 << 58;
    /// Its protocol's number stands in place of the client's port.
    const PORTLESS: u64 = 1 << 59;

    #[inline(always)]
    pub(super) fn of(frame: &[u8], headers: &Headers, seed: &Seed) -> Self {
        let ports = match headers.kind {
            Kind::Portless => u64::from(headers.protocol_number) | Self::PORTLESS,
            _ => u64::from(headers.ports[0]) | u64::from(headers.ports[1]) << 16,
        };
        let rest = ports | u64::from(headers.vlans) << 32 | Self::IN_USE | (u64::from(headers.is_tcp) * Self::TCP);
        if headers.is_ipv6 {
            return Self { addresses: hash_pair(headers.ipv6_addresses(frame), seed), rest: rest | Self::IPV6 };
        }
        let [outside, inside] = headers.ipv4_addresses();
        Self { addresses: u64::from(outside) | u64::from(inside) << 32, rest }
    }

    /// The key of the same client's flow to another endpoint.
    pub(super) fn with_inside(&self, outside: Address, inside: SocketAddr, seed: &Seed) -> Self {
        let address = Address::from(inside.ip());
        let addresses = match self.is_ipv6() {
            true => hash_pair([outside, address], seed),
            false => u64::from(outside.0 as u32) | (address.0 as u64) << 32,
        };
        Self { addresses, rest: self.rest & !0xffff_0000 | u64::from(inside.port()) << 16 }
    }

    /// The same key with another port on the outside.
    pub(super) fn with_outside_port(&self, port: u16) -> Self {
        Self { rest: self.rest & !0xffff | u64::from(port), ..*self }
    }

    pub(super) fn untagged(&self) -> Self {
        Self { rest: self.rest & !(0xff_ffff << 32), ..*self }
    }

    #[inline(always)]
    pub(super) fn vlans(&self) -> u32 {
        (self.rest >> 32) as u32 & 0xff_ffff
    }

    #[inline]
    pub(super) fn is_ipv6(&self) -> bool {
        self.rest & Self::IPV6 != 0
    }

    pub(super) fn ports(&self) -> Ports {
        [self.rest as u16, (self.rest >> 16) as u16]
    }

    #[inline(always)]
    pub(super) fn inside(&self, ipv6: impl FnOnce() -> u128) -> (Address, u16) {
        (if self.is_ipv6() { Address(ipv6()) } else { Address::v4((self.addresses >> 32) as u32) }, self.ports()[1])
    }

    #[inline(always)]
    pub(super) fn outside(&self, ipv6: impl FnOnce() -> u128) -> (Address, u16) {
        (if self.is_ipv6() { Address(ipv6()) } else { Address::v4(self.addresses as u32) }, self.ports()[0])
    }

    #[inline]
    pub(super) fn protocol(&self) -> Protocol {
        match self.rest & (Self::TCP | Self::PORTLESS) {
            Self::TCP => Protocol::Tcp,
            0 => Protocol::Udp,
            _ => Protocol::Other(self.rest as u8),
        }
    }
}

#[inline(always)]
fn hash_pair(addresses: [Address; 2], seed: &Seed) -> u64 {
    let [outside, inside] = addresses.map(|address| seed.compress(address.0 as u64, (address.0 >> 64) as u64));
    outside ^ inside.rotate_left(1)
}
