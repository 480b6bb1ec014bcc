//! What a worker's TCP sockets share: their first numbers, and the IP and link headers around their segments.

use std::hash::{BuildHasher, RandomState};

use ratewall_base::Time;
use ratewall_tcp::{Config, Transmit};
use smoltcp::phy::ChecksumCapabilities;
use smoltcp::wire::{IpProtocol, IpRepr, TcpPacket, TcpRepr};

use crate::engine::AddrPair;

const HOP_LIMIT: u8 = 64;
/// Of the clock that initial sequence numbers follow (RFC 9293 section 3.4.1).
const SEQUENCE_TICK_NS: u64 = 4_000;

pub(crate) struct Stack {
    pub(crate) mtu: u16,
    secret: RandomState,
    frame: Vec<u8>,
}

impl Default for Stack {
    fn default() -> Self {
        Self { mtu: 1_500, secret: RandomState::new(), frame: Vec::new() }
    }
}

impl Stack {
    /// The numbers are secret, and rise from one connection on `addrs` to the next, so that a peer in TIME-WAIT
    /// takes the new one (RFC 6528).
    pub(crate) fn config(&self, addrs: AddrPair, now: Time) -> Config {
        let hash = self.secret.hash_one(addrs);
        Config {
            local_port: addrs.local.port(),
            remote_port: addrs.remote.port(),
            initial_seq: (hash as u32).wrapping_add((now.as_nanos() / SEQUENCE_TICK_NS) as u32),
            timestamp_offset: (hash >> 32) as u32,
            mtu: self.mtu.into(),
            is_ipv6: addrs.local.is_ipv6(),
        }
    }

    /// The engine fills in its checksums, or the NIC does.
    pub(crate) fn frame(&mut self, link_header: &[u8], addrs: AddrPair, segment: &Transmit<'_>) -> &mut [u8] {
        let (source, destination) = (addrs.local.ip().into(), addrs.remote.ip().into());
        let ip = IpRepr::new(source, destination, IpProtocol::Tcp, segment.wire_len(), HOP_LIMIT);
        self.frame.clear();
        self.frame.extend_from_slice(link_header);
        self.frame.resize(link_header.len() + ip.header_len(), 0);
        ip.emit(&mut self.frame[link_header.len()..], &ChecksumCapabilities::ignored());
        segment.append_to(&mut self.frame);
        &mut self.frame
    }
}

/// The engine has verified its checksum.
pub(crate) fn parse(addrs: AddrPair, segment: &[u8]) -> Option<TcpRepr<'_>> {
    let (source, destination) = (addrs.remote.ip().into(), addrs.local.ip().into());
    TcpRepr::parse(&TcpPacket::new_unchecked(segment), &source, &destination, &ChecksumCapabilities::ignored()).ok()
}
