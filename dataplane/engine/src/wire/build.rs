//! Segments of our own, and changes to those of others.

use std::net::{Ipv4Addr, Ipv6Addr};

use ratewall_base::Address;
use smoltcp::phy::ChecksumCapabilities;
use smoltcp::wire::{
    IpProtocol, IpRepr, Ipv4Repr, Ipv6Repr, TcpControl, TcpPacket, TcpRepr, TcpSeqNumber, TcpTimestampRepr,
};

use super::link::{self, MAX_LINK_HEADER};
use super::{FIN, Headers, Options, PSH, Ports, RST, SYN, Segment, checksum};
use crate::{Frame, Side};

pub(super) const SHORTEST_FRAME: usize = 60;
pub(super) const HOP_LIMIT: u8 = 64;

/// All that it takes to address either end of a connection, VLAN tags included.
#[derive(Clone, Copy)]
pub(crate) struct HeaderTemplate {
    /// As on a frame that goes inwards.
    link_header: [u8; MAX_LINK_HEADER],
    link_header_len: u8,
    is_ipv6: bool,
    addresses: [Address; 2],
    ports: Ports,
}

/// A segment to be made.
#[derive(Clone, Copy, Default)]
pub(crate) struct SegmentSpec<'a> {
    pub(crate) seq: u32,
    pub(crate) ack: Option<u32>,
    /// At most one of SYN, FIN, RST and PSH.
    pub(crate) flag: u8,
    pub(crate) window: u16,
    pub(crate) options: Options,
    pub(crate) sack: [Option<(u32, u32)>; 3],
    pub(crate) data: &'a [u8],
}

impl SegmentSpec<'_> {
    pub(crate) fn ack(seq: u32, ack: u32, window: u16) -> Self {
        Self { seq, ack: Some(ack), window, ..Self::default() }
    }

    pub(crate) fn reset(seq: u32, ack: Option<u32>) -> Self {
        Self { seq, ack, flag: RST, ..Self::default() }
    }

    /// What a closed port answers to `segment` (RFC 9293 section 3.10.7.1).
    pub(crate) fn reset_for(segment: &Segment) -> Self {
        if segment.has(super::ACK) { Self::reset(segment.ack, None) } else { Self::reset(0, Some(segment.end())) }
    }
}

fn swap_macs(link_header: &mut [u8]) {
    link_header[..12].rotate_left(6);
}

impl HeaderTemplate {
    /// `header` is the link header of a frame that goes inwards.
    pub(crate) fn new(header: &[u8], addresses: [Address; 2], ports: Ports) -> Self {
        let mut link_header = [0; MAX_LINK_HEADER];
        link_header[..header.len()].copy_from_slice(header);
        Self { link_header, link_header_len: header.len() as u8, is_ipv6: !addresses[0].is_v4(), addresses, ports }
    }

    pub(crate) fn of(frame: &[u8], headers: &Headers) -> Self {
        let mut link_header = [0; MAX_LINK_HEADER];
        link_header[..headers.network.into()].copy_from_slice(&frame[..headers.network.into()]);
        if headers.from() == Side::Inside {
            swap_macs(&mut link_header);
        }
        Self {
            link_header,
            link_header_len: headers.network,
            is_ipv6: headers.is_ipv6,
            addresses: headers.addresses(frame),
            ports: headers.ports,
        }
    }

    /// If so, its link header suits only the direction in which it was seen.
    pub(crate) fn is_wrapped(&self) -> bool {
        link::is_wrapped(&self.link_header)
    }

    /// With the link header of a frame that went to side `to`.
    pub(crate) fn with_link_header(&self, header: &[u8], to: Side) -> Self {
        let mut template = Self::new(header, self.addresses, self.ports);
        if to == Side::Outside {
            swap_macs(&mut template.link_header);
        }
        template
    }

    /// Writes a frame for the end on side `to` into `frame`, as if the other end had sent it.
    pub(crate) fn write(&self, to: Side, spec: &SegmentSpec<'_>, frame: &mut Vec<u8>) {
        let (source, destination) = (to.other() as usize, to as usize);
        let tcp = TcpRepr {
            src_port: self.ports[source],
            dst_port: self.ports[destination],
            control: match spec.flag {
                SYN => TcpControl::Syn,
                FIN => TcpControl::Fin,
                RST => TcpControl::Rst,
                PSH => TcpControl::Psh,
                _ => TcpControl::None,
            },
            seq_number: TcpSeqNumber(spec.seq as i32),
            ack_number: spec.ack.map(|ack| TcpSeqNumber(ack as i32)),
            window_len: spec.window,
            window_scale: spec.options.window_scale,
            max_seg_size: spec.options.max_segment,
            sack_permitted: spec.options.sack_permitted,
            sack_ranges: spec.sack,
            timestamp: spec.options.timestamps.map(|(clock, echo)| TcpTimestampRepr::new(clock, echo)),
            payload: spec.data,
        };
        let ip = self.write_headers(to, tcp.buffer_len(), frame);
        let transport = frame.len();
        frame.resize(transport + tcp.buffer_len(), 0);
        let mut segment = TcpPacket::new_unchecked(&mut frame[transport..]);
        tcp.emit(&mut segment, &ip.src_addr(), &ip.dst_addr(), &ChecksumCapabilities::default());
        self.set_link_length(frame);
        frame.resize(frame.len().max(SHORTEST_FRAME), 0);
    }

    /// Writes a frame around a TCP header and data as they are, checksum and all.
    pub(crate) fn wrap(&self, to: Side, header: &[u8], data: &[u8], frame: &mut Vec<u8>) -> Headers {
        self.write_headers(to, header.len() + data.len(), frame);
        frame.extend_from_slice(header);
        frame.extend_from_slice(data);
        self.set_link_length(frame);
        Headers::parse(frame, to.other())
    }

    fn set_link_length(&self, frame: &mut [u8]) {
        if self.link_header_len > 14 {
            link::set_length(frame, frame.len());
        }
    }

    fn write_headers(&self, to: Side, payload_len: usize, frame: &mut Vec<u8>) -> IpRepr {
        let ip = self.ip_header(self.addresses[to.other() as usize], self.addresses[to as usize], payload_len);
        frame.clear();
        frame.extend_from_slice(&self.link_header[..self.link_header_len.into()]);
        if to == Side::Outside {
            swap_macs(frame);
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
pub(crate) fn cut_payload(frame: &mut impl Frame, headers: &mut Headers, segment: &Segment, keep: u32) {
    let bytes = frame.bytes_mut();
    let end = (segment.payload + keep) as usize;
    if end > bytes.len() {
        return;
    }
    headers.end = end as u32;
    let (field, length) = if headers.is_ipv6 { (4, headers.ip_len() - 40) } else { (2, headers.ip_len()) };
    bytes[usize::from(headers.network) + field..][..2].copy_from_slice(&(length as u16).to_be_bytes());
    bytes[usize::from(headers.transport) + 13] &= !FIN;
    checksum::fill_tcp(bytes, headers);
    link::set_length(bytes, end);
    frame.truncate(end);
}
