//! What an IP packet carries.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Protocol {
    Tcp,
    Udp,
    /// By its number. It has no ports, and so no service.
    Other(u8),
}

/// IANA's keywords, and the names that tools use beside them. The first name of a number is the one that is shown.
const NAMES: &str = "\
    0 hopopt, 1 icmp, 2 igmp, 3 ggp, 4 ipip ipv4 ipencap, 5 st, 6 tcp, 7 cbt, 8 egp, 9 igp, 10 bbn-rcc-mon, 11 nvp-ii, 12 pup, \
    13 argus, 14 emcon, 15 xnet, 16 chaos, 17 udp, 18 mux, 19 dcn-meas, 20 hmp, 21 prm, 22 xns-idp, 23 trunk-1, 24 trunk-2, \
    25 leaf-1, 26 leaf-2, 27 rdp, 28 irtp, 29 iso-tp4, 30 netblt, 31 mfe-nsp, 32 merit-inp, 33 dccp, 34 3pc, 35 idpr, 36 xtp, \
    37 ddp, 38 idpr-cmtp, 39 tp++, 40 il, 41 6in4 ipv6 sit, 42 sdrp, 43 ipv6-route, 44 ipv6-frag, 45 idrp, 46 rsvp, 47 gre, \
    48 dsr, 49 bna, 50 esp ipsec-esp, 51 ah ipsec-ah, 52 i-nlsp, 53 swipe, 54 narp, 55 mobile min-ipv4, 56 tlsp, 57 skip, \
    58 icmpv6 ipv6-icmp icmp6, 59 ipv6-nonxt, 60 ipv6-opts, 62 cftp, 64 sat-expak, 65 kryptolan, 66 rvd, 67 ippc, 69 sat-mon, \
    70 visa, 71 ipcv, 72 cpnx, 73 cphb rspf, 74 wsn, 75 pvp, 76 br-sat-mon, 77 sun-nd, 78 wb-mon, 79 wb-expak, 80 iso-ip, \
    81 vmtp, 82 secure-vmtp, 83 vines, 84 iptm ttp, 85 nsfnet-igp, 86 dgp, 87 tcf, 88 eigrp, 89 ospf ospfigp, 90 sprite-rpc, \
    91 larp, 92 mtp, 93 ax.25, 95 micp, 96 scc-sp, 97 etherip, 98 encap, 100 gmtp, 101 ifmp, 102 pnni, 103 pim, 104 aris, \
    105 scps, 106 qnx, 107 a/n, 108 ipcomp, 109 snp, 110 compaq-peer, 111 ipx-in-ip, 112 vrrp carp, 113 pgm, 115 l2tp, \
    116 ddx, 117 iatp, 118 stp, 119 srp, 120 uti, 121 smp, 122 sm, 123 ptp, 124 isis, 125 fire, 126 crtp, 127 crudp, \
    128 sscopmce, 129 iplt, 130 sps, 131 pipe, 132 sctp, 133 fc, 134 rsvp-e2e-ignore, 135 mobility-header, 136 udplite, \
    137 mpls-in-ip, 138 manet, 139 hip, 140 shim6, 141 wesp, 142 rohc, 143 ethernet, 144 aggfrag, 145 nsh";

fn names() -> impl Iterator<Item = (u8, &'static str)> {
    let entries = NAMES.split(", ").filter_map(|entry| entry.split_once(' '));
    entries.flat_map(|(number, names)| names.split(' ').filter_map(|name| Some((number.parse().ok()?, name))))
}

impl Protocol {
    #[doc(hidden)]
    pub const ICMP: Self = Self::Other(1);
    #[doc(hidden)]
    pub const ICMPV6: Self = Self::Other(58);

    #[doc(hidden)]
    #[inline]
    pub fn numbered(number: u8) -> Self {
        match number {
            6 => Self::Tcp,
            17 => Self::Udp,
            _ => Self::Other(number),
        }
    }

    /// From a name in either case, or a number.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let named = || names().find(|(_, name)| name.eq_ignore_ascii_case(text)).map(|(number, _)| number);
        text.parse().ok().or_else(named).map(Self::numbered)
    }

    /// Whether a rule for this protocol applies to `other`. One for ICMP would be of little use if IPv6 escaped it.
    #[doc(hidden)]
    #[inline]
    pub fn covers(self, other: Self) -> bool {
        self == other || (self == Self::ICMP && other == Self::ICMPV6)
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Tcp => out.write_str("TCP"),
            Self::Udp => out.write_str("UDP"),
            Self::Other(number) => match names().find(|&(each, _)| each == number) {
                Some((_, name)) => out.write_str(&name.to_uppercase()),
                None => write!(out, "{number}"),
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_protocol_is_read_back_as_it_is_shown() {
        for protocol in (0..=255).map(Protocol::numbered) {
            assert_eq!(Protocol::parse(&protocol.to_string()), Some(protocol));
        }
        let read = ["6", "GRE", "ipv6-icmp", "carp", "256", "http"].map(Protocol::parse);
        let numbers = [Some(6), Some(47), Some(58), Some(112), None, None];
        assert_eq!(read, numbers.map(|number| number.map(Protocol::numbered)));
    }
}
