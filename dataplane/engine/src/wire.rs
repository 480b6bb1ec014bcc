//! Reading and writing packets.

mod build;
mod checksum;
pub(crate) mod icmp;
mod parse;
mod tcp;
mod translate;

pub(crate) use build::{Draft, Route, cut_payload};
pub(crate) use checksum::{Checksum, check_tcp, fill_tcp};
pub(crate) use parse::{Kind, Packet, Ports};
pub(crate) use tcp::{ACK, FIN, Options, PSH, RST, SAFE_SEGMENT, SYN, Segment, URG, after};
pub(crate) use translate::{set_inside_endpoint, shift_numbers};
