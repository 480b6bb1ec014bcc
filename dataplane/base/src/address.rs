//! IP addresses as one integer, and MAC addresses.

use std::net::{IpAddr, Ipv6Addr};

use ipnet::IpNet;

/// An IPv6 address, or an IPv4 address in its mapped form.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Address(pub u128);

pub type MacAddr = [u8; 6];

/// By prefix length. Shifting 128 bits costs more than looking this up.
static MASKS: [u128; 256] = {
    let (mut masks, mut length) = ([0; 256], 0);
    while length < masks.len() {
        masks[length] = !u128::MAX.unbounded_shr(length as u32);
        length += 1;
    }
    masks
};

impl Address {
    /// The bits that precede a mapped IPv4 address.
    #[doc(hidden)]
    pub const V4_OFFSET: u8 = 96;

    #[inline]
    pub fn v4(bits: u32) -> Self {
        Self(0xffff << 32 | u128::from(bits))
    }

    #[inline]
    pub fn is_v4(self) -> bool {
        self.0 >> 32 == 0xffff
    }

    /// Keeps the first `length` of the 128 bits.
    #[inline]
    #[doc(hidden)]
    pub fn masked(self, length: u8) -> Self {
        Self(self.0 & MASKS[usize::from(length)])
    }

    /// A network's first address, and its prefix length out of 128.
    #[doc(hidden)]
    pub fn of_network(network: &IpNet) -> (Self, u8) {
        let offset = if matches!(network, IpNet::V4(_)) { Self::V4_OFFSET } else { 0 };
        (network.network().into(), network.prefix_len() + offset)
    }
}

impl From<IpAddr> for Address {
    fn from(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(address) => Self::v4(address.into()),
            IpAddr::V6(address) => Self(address.into()),
        }
    }
}

impl From<Address> for IpAddr {
    fn from(address: Address) -> Self {
        Ipv6Addr::from(address.0).to_canonical()
    }
}
