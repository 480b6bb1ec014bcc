//! Packets from made-up sources in the benchmarking range, to a link address that no host has unless a test gives it one.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use smoltcp::wire::{IpProtocol, Ipv4Packet, TcpPacket, UdpPacket};

use super::raw::{CLIENT_MAC, SERVER_MAC};
use super::{Lab, client};

#[derive(Clone, Copy)]
pub(crate) enum Forged {
    Syn,
    /// With 1,200 bytes of data.
    Ack,
    Udp,
}

impl Forged {
    /// Each number has an address and a port of its own.
    pub(crate) fn frame(self, number: u32, to: SocketAddr) -> Vec<u8> {
        let IpAddr::V4(address) = to.ip() else { panic!("only IPv4 is forged") };
        let (from, port) = (Ipv4Addr::from_bits(0xc612_0000 + number % 0x2_0000), 1_024 + (number % 60_000) as u16);
        let (protocol, len) = match self {
            Self::Syn => (IpProtocol::Tcp, 40),
            Self::Ack => (IpProtocol::Tcp, 1_240),
            Self::Udp => (IpProtocol::Udp, 60),
        };
        let mut frame = [&SERVER_MAC[..], &CLIENT_MAC, &[8, 0], &vec![0; len.into()]].concat();
        let mut ip = Ipv4Packet::new_unchecked(&mut frame[14..]);
        ip.set_version(4);
        ip.set_header_len(20);
        ip.set_total_len(len);
        ip.set_hop_limit(64);
        ip.set_next_header(protocol);
        ip.set_src_addr(from);
        ip.set_dst_addr(address);
        ip.fill_checksum();
        if protocol == IpProtocol::Udp {
            let mut udp = UdpPacket::new_unchecked(ip.payload_mut());
            udp.set_src_port(port);
            udp.set_dst_port(to.port());
            udp.set_len(len - 20);
            return frame;
        }
        let mut tcp = TcpPacket::new_unchecked(ip.payload_mut());
        tcp.set_src_port(port);
        tcp.set_dst_port(to.port());
        tcp.set_header_len(20);
        tcp.set_syn(matches!(self, Self::Syn));
        tcp.set_ack(matches!(self, Self::Ack));
        tcp.set_window_len(u16::MAX);
        tcp.fill_checksum(&from.into(), &address.into());
        frame
    }
}

impl Lab {
    /// Has the servers' kernel take forged packets and answer them. The answers end in the client namespace.
    pub(crate) fn answer_forged_packets(&self) {
        let link = SERVER_MAC.map(|byte| format!("{byte:02x}")).join(":");
        self.server.ip(&format!("link set dev eth0 address {link}\nroute add 198.18.0.0/15 via {}", client(1)));
    }
}
