//! What a router reads and changes in a frame: its MAC addresses, one VLAN tag, the IP addresses and the hop limit.

use ratewall_base::{Address, MacAddr};

use crate::Frame;

const TAG: [u8; 2] = [0x81, 0];
const ICMPV6: u8 = 58;

/// An IP packet behind an Ethernet header with at most one tag.
#[derive(Clone, Copy)]
pub(crate) struct Datagram {
    /// Where its IP header starts.
    pub(crate) network: usize,
    /// 0 for untagged.
    pub(crate) vlan: u16,
    pub(crate) source: Address,
    pub(crate) destination: Address,
    pub(crate) hop_limit: u8,
    is_icmpv6: bool,
}

impl Datagram {
    #[inline(always)]
    pub(crate) fn parse(frame: &[u8]) -> Option<Self> {
        match *frame.get(12..)?.first_chunk()? {
            [0x81, 0, high, low] => Self::parse_at::<18>(frame, u16::from_be_bytes([high, low]) & 0xfff),
            _ => Self::parse_at::<14>(frame, 0),
        }
    }

    #[inline(always)]
    fn parse_at<const NETWORK: usize>(frame: &[u8], vlan: u16) -> Option<Self> {
        let bytes: &[u8; 22] = frame.get(NETWORK - 2..)?.first_chunk()?;
        if let [0x08, 0x00, 0x45..=0x4f, ..] = bytes {
            let address = |at: usize| Address::v4(u32::from_be_bytes([0, 1, 2, 3].map(|n| bytes[at + n])));
            let (source, destination) = (address(14), address(18));
            return Some(Self { network: NETWORK, vlan, source, destination, hop_limit: bytes[10], is_icmpv6: false });
        }
        let [0x86, 0xdd, 0x60..=0x6f, ..] = bytes else { return None };
        // An IPv6 address may not pose as an IPv4 one.
        let address = |at: usize| {
            Some(Address(u128::from_be_bytes(*frame.get(NETWORK + at..)?.first_chunk()?)))
                .filter(|address| !address.is_v4())
        };
        let (source, destination) = (address(8)?, address(24)?);
        Some(Self { network: NETWORK, vlan, source, destination, hop_limit: bytes[9], is_icmpv6: bytes[8] == ICMPV6 })
    }

    /// ICMPv6 that no router has forwarded, such as neighbour discovery.
    #[inline(always)]
    pub(crate) fn is_on_link_icmp(&self) -> bool {
        self.is_icmpv6 && self.hop_limit == u8::MAX
    }

    /// Its hop limit must be above 0. A header checksum that was wrong stays wrong.
    #[inline(always)]
    pub(crate) fn count_hop(&self, frame: &mut [u8]) {
        let Some(header) = frame[self.network..].first_chunk_mut::<12>() else { return };
        if !self.source.is_v4() {
            header[7] -= 1;
            return;
        }
        header[8] -= 1;
        // RFC 1624 section 3.
        let checksum = u32::from(u16::from_be_bytes([header[10], header[11]])) + 0x100;
        header[10..].copy_from_slice(&((checksum + u32::from(checksum >= 0xffff)) as u16).to_be_bytes());
    }

    /// False if there is no room for a tag.
    #[inline(always)]
    pub(crate) fn set_vlan(&self, frame: &mut impl Frame, vlan: u16) -> bool {
        (vlan == self.vlan && (self.network == 14) == (vlan == 0)) || retag(frame, self.network == 18, vlan)
    }
}

#[inline(never)]
fn retag(frame: &mut impl Frame, is_tagged: bool, vlan: u16) -> bool {
    let Some(&[ref macs @ .., _, _, control, _]) = frame.bytes().first_chunk::<16>() else { return false };
    let (macs, priority) = (*macs, if is_tagged { control & 0xf0 } else { 0 });
    if !frame.move_start(4 * (isize::from(is_tagged) - isize::from(vlan != 0))) {
        return false;
    }
    let ([high, low], bytes) = (vlan.to_be_bytes(), frame.bytes_mut());
    bytes[..12].copy_from_slice(&macs);
    if vlan != 0 {
        bytes[12..16].copy_from_slice(&[TAG[0], TAG[1], priority | high, low]);
    }
    true
}

/// A frame's destination and source.
pub(crate) fn mac_pair(to: MacAddr, from: MacAddr) -> [u8; 12] {
    std::array::from_fn(|at| if at < 6 { to[at] } else { from[at - 6] })
}
