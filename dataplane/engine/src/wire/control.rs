//! Tells the protocols that keep a link alive, and tunnels, from other traffic.

use ratewall_base::Address;
use ratewall_shared::policy::Protocol;

use super::Headers;

const IGMP: u8 = 2;
const AH: u8 = 51;
const EIGRP: u8 = 88;
const OSPF: u8 = 89;
const PIM: u8 = 103;
const VRRP: u8 = 112;

/// RIP, RIPng, LDP, HSRP for each IP version, GLBP, BFD, BFD on bundles, and Babel.
const CONTROL_PORTS: [u16; 9] = [520, 521, 646, 1_985, 2_029, 3_222, 3_784, 6_784, 6_696];
/// GTP, GRE in UDP, VXLAN, Geneve, MPLS in UDP, and Linux's own port for VXLAN.
const TUNNEL_PORTS: [u16; 6] = [2_152, 4_754, 4_789, 6_081, 6_635, 8_472];

/// Why a packet of a routing, redundancy or discovery protocol is taken for a neighbour's.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Neighbour {
    /// No router would have passed it on (RFC 5082).
    Certain,
    /// It has a hop limit of 1, which a distant sender can arrange.
    Likely,
}

/// Whether a packet that is neither TCP nor UDP is judged by itself, and not as one of a flow. `payload` may be empty.
pub(super) fn stands_alone(protocol: u8, payload: &[u8]) -> bool {
    match (Protocol::Other(protocol), payload) {
        (Protocol::ICMP, [3 | 11 | 12, ..]) | (Protocol::ICMPV6, [1..=4, ..]) => true,
        (protocol, _) => is_control(protocol, payload),
    }
}

fn is_control(protocol: Protocol, payload: &[u8]) -> bool {
    // Of ICMPv6, neighbour discovery and multicast listeners.
    matches!(
        (protocol, payload),
        (Protocol::Other(IGMP | EIGRP | OSPF | PIM | VRRP), _) | (Protocol::ICMPV6, [130..=137 | 143, ..])
    )
}

fn is_link_scope(address: Address) -> bool {
    match address.is_v4() {
        true => matches!((address.0 as u32).to_be_bytes(), [224, 0, 0, _] | [169, 254, ..] | [255, 255, 255, 255]),
        false => matches!((address.0 >> 112) as u16, 0xfe80..=0xfebf | 0xff02),
    }
}

impl Headers {
    pub(crate) fn neighbour(&self, frame: &[u8]) -> Option<Neighbour> {
        let stays_on_link = || is_link_scope(self.addresses(frame)[self.from().other() as usize]);
        let is_control = match self.protocol() {
            Protocol::Udp => CONTROL_PORTS.contains(&self.ports[self.from().other() as usize]),
            // VRRP with authentication
            Protocol::Other(AH) => stays_on_link(),
            protocol => is_control(protocol, frame.get(self.transport.into()..).unwrap_or_default()),
        };
        match is_control.then(|| frame[usize::from(self.network) + if self.is_ipv6 { 7 } else { 8 }])? {
            hop_limit if hop_limit == 255 || stays_on_link() => Some(Neighbour::Certain),
            1 => Some(Neighbour::Likely),
            _ => None,
        }
    }

    /// Whether it hides other packets from the limits.
    pub(crate) fn is_tunnel(&self) -> bool {
        match self.protocol() {
            Protocol::Tcp => false,
            Protocol::Udp => TUNNEL_PORTS.contains(&self.ports[1]),
            // IP in IP, 6in4, GRE, IPsec, EtherIP, L2TP, MPLS in IP, and Ethernet over SRv6
            Protocol::Other(number) => matches!(number, 4 | 41 | 47 | 50 | AH | 97 | 115 | 137 | 143),
        }
    }
}
