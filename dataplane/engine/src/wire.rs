//! Reading and writing packets.

mod build;
mod checksum;
pub(crate) mod hello;
pub(crate) mod icmp;
mod parse;
mod syn_ack;
mod tcp;
mod translate;
pub(crate) mod vector;

pub(crate) use build::{HeaderTemplate, SegmentSpec, cut_payload};
pub(crate) use checksum::{Checksum, check_tcp, fill_tcp};
pub(crate) use parse::{Headers, Kind, Ports};
pub(crate) use syn_ack::{SynAck, SynAckOptions};
pub(crate) use tcp::{ACK, FIN, Options, PSH, RST, SAFE_SEGMENT, SYN, Segment, URG, after};
pub(crate) use translate::{set_inside_endpoint, shift_numbers};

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
