//! Finds the IP packet in a frame, behind VLAN tags, MPLS labels and other wrappers of the link layer.

use super::checksum::{fold, sum};

const IPV4: u16 = 0x0800;
const IPV6: u16 = 0x86dd;
/// Up to this, the field after the addresses is a length (IEEE 802.3).
const LONGEST_LLC: u16 = 1_500;

/// Ethernet with sixteen tags or labels. Hosts strip any number of priority tags, so a few would not be enough.
pub(crate) const MAX_LINK_HEADER: usize = 14 + 16 * 4;

#[derive(Clone, Copy, Default)]
pub(crate) struct Link {
    /// Where the IP header starts.
    pub(crate) network: usize,
    pub(crate) is_ipv6: bool,
    /// The last two VLAN ids that are not 0.
    pub(super) vlans: u32,
    /// Where a wrapper states the length of all that follows the field.
    length_at: Option<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NoIp {
    /// Such as ARP or LLDP.
    OtherProtocol,
    /// There may be IP in it, but it is encrypted, unknown to us or too deep.
    Unread,
}

fn be16(frame: &[u8], at: usize) -> Result<u16, NoIp> {
    frame.get(at..).and_then(<[u8]>::first_chunk).map(|bytes| u16::from_be_bytes(*bytes)).ok_or(NoIp::OtherProtocol)
}

fn is_vlan(ether_type: u16) -> bool {
    matches!(ether_type, 0x8100 | 0x88a8 | 0x9100 | 0x9200 | 0x9300)
}

fn add_tag(vlans: u32, tag: u16) -> u32 {
    let id = u32::from(tag & 0xfff);
    if id == 0 { vlans } else { (vlans << 12 | id) & 0xff_ffff }
}

impl Link {
    #[inline]
    pub(crate) fn of(frame: &[u8]) -> Result<Self, NoIp> {
        Self::default().at_ether_type(frame, 12)
    }

    fn at_ether_type(mut self, frame: &[u8], mut at: usize) -> Result<Self, NoIp> {
        while at + 2 <= MAX_LINK_HEADER {
            at += match be16(frame, at)? {
                ether_type @ (IPV4 | IPV6) => return self.at_ip(at + 2, ether_type == IPV6),
                ether_type if is_vlan(ether_type) => {
                    self.vlans = add_tag(self.vlans, be16(frame, at + 2)?);
                    4
                }
                0x8847 | 0x8848 => return self.at_labels(frame, at + 2),
                // PPPoE (RFC 2516)
                0x8864 => {
                    self.length_at = Some(at + 6);
                    return match be16(frame, at + 8)? {
                        protocol @ (0x21 | 0x57) => self.at_ip(at + 10, protocol == 0x57),
                        0x281 => self.at_labels(frame, at + 10),
                        _ => Err(NoIp::OtherProtocol),
                    };
                }
                // SNAP (RFC 1042)
                ..=LONGEST_LLC if frame[at + 2..].starts_with(&[0xaa, 0xaa, 3, 0, 0, 0]) => {
                    self.length_at = Some(at);
                    8
                }
                // VN-Tag, HSR and the R-tag of IEEE 802.1CB
                0x8926 | 0x892f | 0xf1c1 => 6,
                // The E-tag of IEEE 802.1BR, and Cisco's security group tag
                0x893f | 0x8909 => 8,
                // A backbone's tag and the customer's addresses (IEEE 802.1ah)
                0x88e7 => 18,
                // MACsec, NSH, TRILL and FabricPath
                0x88e5 | 0x894f | 0x22f3 | 0x8903 => return Err(NoIp::Unread),
                _ => return Err(NoIp::OtherProtocol),
            };
        }
        Err(NoIp::Unread)
    }

    fn at_ip(self, network: usize, is_ipv6: bool) -> Result<Self, NoIp> {
        if network <= MAX_LINK_HEADER { Ok(Self { network, is_ipv6, ..self }) } else { Err(NoIp::Unread) }
    }

    /// MPLS does not say what it carries (RFC 4928). Clients choose only what is in their IP packets, so what passes for
    /// IP is taken for that.
    #[inline(never)]
    fn at_labels(self, frame: &[u8], mut at: usize) -> Result<Self, NoIp> {
        let mut is_bottom = false;
        while !is_bottom {
            if at >= MAX_LINK_HEADER {
                return Err(NoIp::Unread);
            }
            (is_bottom, at) = (be16(frame, at + 2)? & 0x100 != 0, at + 4);
        }
        let (start, rest) = (be16(frame, at)?, &frame[at..]);
        let is_ip = match start >> 12 {
            4 => rest.get(..usize::from(rest[0] & 15) * 4).is_some_and(|header| fold(sum(header)) == 0xffff),
            6 => be16(rest, 4).is_ok_and(|len| 40 + usize::from(len) <= rest.len()),
            _ => false,
        };
        // Else it is an Ethernet pseudowire (RFC 4448), with a control word or without.
        let ethernet = |at: usize| self.at_ether_type(frame, at + 12);
        match start >> 12 {
            version if is_ip => self.at_ip(at, version == 6),
            // A capture may have cut it short.
            version @ (4 | 6) => ethernet(at).or_else(|_| self.at_ip(at, version == 6)),
            0 => ethernet(at + 4).or_else(|first| ethernet(at).map_err(|_| first)),
            _ => ethernet(at),
        }
    }
}

/// Where the EtherType behind the VLAN tags ends, and those tags as [`Link`] has them.
pub(crate) fn behind_tags(frame: &[u8]) -> Option<(usize, u32)> {
    let mut vlans = 0;
    for at in (12..MAX_LINK_HEADER).step_by(4) {
        if !is_vlan(be16(frame, at).ok()?) {
            return Some((at + 2, vlans));
        }
        vlans = add_tag(vlans, be16(frame, at + 2).ok()?);
    }
    None
}

/// Whether the link header of an IP packet has more than VLAN tags. Such wrappers differ between the two directions.
pub(crate) fn is_wrapped(header: &[u8]) -> bool {
    behind_tags(header).is_none_or(|(end, _)| !matches!(be16(header, end - 2), Ok(IPV4 | IPV6)))
}

/// For a frame whose IP packet now ends at `end`.
pub(crate) fn set_length(frame: &mut [u8], end: usize) {
    if let Ok(Link { length_at: Some(at), .. }) = Link::of(frame) {
        frame[at..at + 2].copy_from_slice(&((end - at - 2) as u16).to_be_bytes());
    }
}
