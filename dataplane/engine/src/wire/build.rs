//! Segments of our own, and changes to those of others.

use std::net::{Ipv4Addr, Ipv6Addr};

use ratewall_limits::Address;
use smoltcp::phy::ChecksumCapabilities;
use smoltcp::wire::{
    IpProtocol, IpRepr, Ipv4Repr, Ipv6Repr, TcpControl, TcpPacket, TcpRepr, TcpSeqNumber, TcpTimestampRepr,
};

use super::parse::MAX_LINK_HEADER;
use super::{FIN, Options, PSH, Packet, Ports, RST, SYN, Segment, checksum};
use crate::{Frame, Side};

const SHORTEST_FRAME: usize = 60;
const HOP_LIMIT: u8 = 64;

/// All that it takes to address either end of a connection, VLAN tags included.
#[derive(Clone, Copy)]
pub(crate) struct Route {
    /// As on a frame that goes inwards.
    link: [u8; MAX_LINK_HEADER],
    link_len: u8,
    is_ipv6: bool,
    addresses: [Address; 2],
    ports: Ports,
}

/// A segment to be made.
#[derive(Clone, Copy, Default)]
pub(crate) struct Draft<'a> {
    pub(crate) seq: u32,
    pub(crate) ack: Option<u32>,
    /// At most one of SYN, FIN, RST and PSH.
    pub(crate) flag: u8,
    pub(crate) window: u16,
    pub(crate) options: Options,
    pub(crate) sack: [Option<(u32, u32)>; 3],
    pub(crate) data: &'a [u8],
}

impl Draft<'_> {
    pub(crate) fn reset(seq: u32, ack: Option<u32>) -> Self {
        Self { seq, ack, flag: RST, ..Self::default() }
    }

    /// What a closed port answers to `segment` (RFC 9293 section 3.10.7.1).
    pub(crate) fn reset_for(segment: &Segment) -> Self {
        if segment.has(super::ACK) { Self::reset(segment.ack, None) } else { Self::reset(0, Some(segment.end())) }
    }
}

fn swap_link_addresses(link: &mut [u8]) {
    link[..12].rotate_left(6);
}

impl Route {
    /// `header` is the link header of a frame that goes inwards.
    pub(crate) fn new(header: &[u8], addresses: [Address; 2], ports: Ports) -> Self {
        let mut link = [0; MAX_LINK_HEADER];
        link[..header.len()].copy_from_slice(header);
        Self { link, link_len: header.len() as u8, is_ipv6: !addresses[0].is_v4(), addresses, ports }
    }

    pub(crate) fn of(frame: &[u8], packet: &Packet) -> Self {
        let mut link = [0; MAX_LINK_HEADER];
        link[..packet.network.into()].copy_from_slice(&frame[..packet.network.into()]);
        if packet.from() == Side::Inside {
            swap_link_addresses(&mut link);
        }
        Self {
            link,
            link_len: packet.network,
            is_ipv6: packet.is_ipv6,
            addresses: packet.addresses(frame),
            ports: packet.ports,
        }
    }

    /// Writes a frame for the end on side `to` into `frame`, as if the other end had sent it.
    pub(crate) fn write(&self, to: Side, draft: &Draft<'_>, frame: &mut Vec<u8>) {
        let (source, destination) = (to.other() as usize, to as usize);
        let tcp = TcpRepr {
            src_port: self.ports[source],
            dst_port: self.ports[destination],
            control: match draft.flag {
                SYN => TcpControl::Syn,
                FIN => TcpControl::Fin,
                RST => TcpControl::Rst,
                PSH => TcpControl::Psh,
                _ => TcpControl::None,
            },
            seq_number: TcpSeqNumber(draft.seq as i32),
            ack_number: draft.ack.map(|ack| TcpSeqNumber(ack as i32)),
            window_len: draft.window,
            window_scale: draft.options.window_scale,
            max_seg_size: draft.options.max_segment,
            sack_permitted: draft.options.sack_permitted,
            sack_ranges: draft.sack,
            timestamp: draft.options.timestamps.map(|(clock, echo)| TcpTimestampRepr::new(clock, echo)),
            payload: draft.data,
        };
        let ip = self.write_headers(to, tcp.buffer_len(), frame);
        let transport = frame.len();
        frame.resize(transport + tcp.buffer_len(), 0);
        let mut segment = TcpPacket::new_unchecked(&mut frame[transport..]);
        tcp.emit(&mut segment, &ip.src_addr(), &ip.dst_addr(), &ChecksumCapabilities::default());
        frame.resize(frame.len().max(SHORTEST_FRAME), 0);
    }

    /// Writes a frame around a TCP header and data as they are, checksum and all.
    pub(crate) fn wrap(&self, to: Side, header: &[u8], data: &[u8], frame: &mut Vec<u8>) -> Packet {
        self.write_headers(to, header.len() + data.len(), frame);
        frame.extend_from_slice(header);
        frame.extend_from_slice(data);
        Packet::parse(frame, to.other())
    }

    fn write_headers(&self, to: Side, payload_len: usize, frame: &mut Vec<u8>) -> IpRepr {
        let ip = self.ip_header(self.addresses[to.other() as usize], self.addresses[to as usize], payload_len);
        frame.clear();
        frame.extend_from_slice(&self.link[..self.link_len.into()]);
        if to == Side::Outside {
            swap_link_addresses(frame);
        }
        let network = frame.len();
        frame.resize(network + ip.header_len(), 0);
        ip.emit(&mut frame[network..], &ChecksumCapabilities::default());
        ip
    }

    fn ip_header(&self, source: Address, destination: Address, payload_len: usize) -> IpRepr {
        let (next_header, hop_limit) = (IpProtocol::Tcp, HOP_LIMIT);
        if self.is_ipv6 {
            let [src_addr, dst_addr] = [source, destination].map(|address| Ipv6Addr::from(address.0));
            IpRepr::Ipv6(Ipv6Repr { src_addr, dst_addr, next_header, payload_len, hop_limit })
        } else {
            let [src_addr, dst_addr] = [source, destination].map(|address| Ipv4Addr::from(address.0 as u32));
            IpRepr::Ipv4(Ipv4Repr { src_addr, dst_addr, next_header, payload_len, hop_limit })
        }
    }
}

/// Shortens a segment to its first `keep` bytes of data, without its FIN.
pub(crate) fn cut_payload(frame: &mut impl Frame, packet: &mut Packet, segment: &Segment, keep: u32) {
    let bytes = frame.bytes_mut();
    let end = (segment.payload + keep) as usize;
    if end > bytes.len() {
        return;
    }
    packet.end = end as u32;
    let (field, length) = if packet.is_ipv6 { (4, packet.ip_len() - 40) } else { (2, packet.ip_len()) };
    bytes[usize::from(packet.network) + field..][..2].copy_from_slice(&(length as u16).to_be_bytes());
    bytes[usize::from(packet.transport) + 13] &= !FIN;
    checksum::fill_tcp(bytes, packet);
    frame.truncate(end);
}
