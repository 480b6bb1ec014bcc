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
    #[inline]
    pub(crate) fn parse(frame: &[u8]) -> Option<Self> {
        match *frame.get(12..)?.first_chunk()? {
            [0x81, 0, _, _] => Self::parse_as::<18, true>(frame).or_else(|| Self::parse_as::<18, false>(frame)),
            _ => Self::parse_as::<14, true>(frame).or_else(|| Self::parse_as::<14, false>(frame)),
        }
    }

    #[inline(always)]
    fn parse_as<const NETWORK: usize, const IS_V4: bool>(frame: &[u8]) -> Option<Self> {
        let frame = frame.get(..NETWORK + if IS_V4 { 20 } else { 40 })?;
        let word = |at: usize| u32::from_be_bytes(*frame[at..].first_chunk().unwrap_or(&[0; 4]));
        let (kind, header) = (word(NETWORK - 2) >> 8, &frame[NETWORK..]);
        let vlan = if NETWORK == 14 { 0 } else { Some(word(12)).filter(|tag| tag >> 16 == 0x8100)? as u16 & 0xfff };
        if IS_V4 {
            let [source, destination] = [Address::v4(word(NETWORK + 12)), Address::v4(word(NETWORK + 16))];
            let datagram = Self { network: NETWORK, vlan, source, destination, hop_limit: header[8], is_icmpv6: false };
            return (0x08_0045..=0x08_004f).contains(&kind).then_some(datagram);
        }
        // An IPv6 address may not pose as an IPv4 one.
        let address =
            |at: usize| Some(Address(u128::from_be_bytes(*header[at..].first_chunk()?))).filter(|each| !each.is_v4());
        let (source, destination, is_icmpv6) = (address(8)?, address(24)?, header[6] == ICMPV6);
        (kind >> 4 == 0x86dd6).then_some(Self {
            network: NETWORK,
            vlan,
            source,
            destination,
            hop_limit: header[7],
            is_icmpv6,
        })
    }

    /// Gives `take` the frames at the front of `frames` that have this one's tag and IP version, until it refuses one,
    /// and says how many it took. Each kind of frame has its own copy of the loop, in which its offsets are constants.
    #[inline(always)]
    pub(crate) fn take_alike<F: Frame>(&self, frames: &mut [F], take: impl Fn(&mut [u8], &Self) -> bool) -> usize {
        match (self.network, self.source.is_v4()) {
            (14, true) => Self::take_as::<14, true, F>(frames, 0, take),
            (14, false) => Self::take_as::<14, false, F>(frames, 0, take),
            (_, true) => Self::take_as::<18, true, F>(frames, self.vlan, take),
            (_, false) => Self::take_as::<18, false, F>(frames, self.vlan, take),
        }
    }

    #[inline(never)]
    fn take_as<const NETWORK: usize, const IS_V4: bool, F: Frame>(
        frames: &mut [F],
        vlan: u16,
        take: impl Fn(&mut [u8], &Self) -> bool,
    ) -> usize {
        for (taken, frame) in frames.iter_mut().enumerate() {
            let bytes = frame.bytes_mut();
            match Self::parse_as::<NETWORK, IS_V4>(bytes) {
                Some(datagram) if datagram.vlan == vlan && !datagram.is_on_link_icmp() && take(bytes, &datagram) => {}
                _ => return taken,
            }
        }
        frames.len()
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
        self.is_on(vlan) || retag(frame, self.network == 18, vlan)
    }

    #[inline(always)]
    pub(crate) fn is_on(&self, vlan: u16) -> bool {
        vlan == self.vlan && (self.network == 14) == (vlan == 0)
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
