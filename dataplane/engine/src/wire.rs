//! Reading and writing packets.

mod build;
mod checksum;
mod control;
pub(crate) mod hello;
pub(crate) mod icmp;
pub(crate) mod link;
mod parse;
mod routed;
mod syn_ack;
mod tcp;
mod translate;
pub(crate) mod vector;

pub(crate) use build::{HeaderTemplate, SegmentSpec, cut_payload};
pub(crate) use checksum::{Checksum, check_tcp, fill_tcp, is_verified};
pub(crate) use control::Neighbour;
pub(crate) use parse::{Headers, Kind, Ports};
pub(crate) use routed::{Datagram, mac_pair};
pub(crate) use syn_ack::{SynAck, SynAckOptions};
pub(crate) use tcp::{ACK, FIN, Options, PSH, RST, SAFE_SEGMENT, SYN, Segment, URG, after};
pub(crate) use translate::{renumber_fragment, set_endpoints, set_inside_endpoint, shift_numbers};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Side {
    Outside = 0,
    Inside = 1,
}

impl Side {
    pub const BOTH: [Self; 2] = [Self::Outside, Self::Inside];

    #[inline]
    pub fn other(self) -> Self {
        match self {
            Self::Outside => Self::Inside,
            Self::Inside => Self::Outside,
        }
    }
}

/// Where a frame's IP header starts, and whether it is IPv6.
#[doc(hidden)]
pub fn find_ip(frame: &[u8]) -> Option<(usize, bool)> {
    link::Link::of(frame).ok().map(|link| (link.network, link.is_ipv6))
}
