//! Writes and reads Ethernet frames.

use std::net::{IpAddr, SocketAddr};

use ratewall_engine::Side;
use smoltcp::wire::{Ipv4Packet, Ipv6Packet, TcpPacket};

pub(crate) const FIN: u8 = 0x01;
pub(crate) const SYN: u8 = 0x02;
pub(crate) const RST: u8 = 0x04;
pub(crate) const ACK: u8 = 0x10;

pub(crate) const VLAN: &[u8] = &[0x81, 0x00, 0x60, 7];
pub(crate) const QINQ: &[u8] = &[0x88, 0xa8, 0x00, 100, 0x81, 0x00, 0x00, 7];

const TCP: u8 = 6;
const UDP: u8 = 17;
const IPV6_FRAGMENT: u8 = 44;
/// Maximum segment size 1,460, window scale 7, and selective acknowledgements.
const SYN_OPTIONS: [u8; 12] = [2, 4, 5, 180, 1, 3, 3, 7, 1, 1, 4, 2];

/// The two ends of a flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Path {
    pub(crate) outside: SocketAddr,
    pub(crate) inside: SocketAddr,
    /// VLAN tags, as on the wire.
    pub(crate) tags: &'static [u8],
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Segment {
    pub(crate) seq: u32,
    pub(crate) ack: u32,
    pub(crate) flags: u8,
    pub(crate) data: Vec<u8>,
}

impl Segment {
    pub(crate) fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }
}

/// Where a fragment lies in its datagram.
struct Piece {
    id: u16,
    offset: u16,
    more: bool,
}

impl Path {
    pub(crate) fn to_port(mut self, port: u16) -> Self {
        self.inside.set_port(port);
        self
    }

    pub(crate) fn tcp(&self, from: Side, segment: &Segment) -> Vec<u8> {
        self.frame(from, TCP, None, &self.tcp_bytes(from, segment))
    }

    /// `options` are a multiple of 4 bytes long.
    pub(crate) fn tcp_with(&self, from: Side, segment: &Segment, window: u16, options: &[u8]) -> Vec<u8> {
        self.frame(from, TCP, None, &self.tcp_bytes_with(from, segment, window, options))
    }

    /// A datagram whose IP packet is `ip_len` bytes long.
    pub(crate) fn udp(&self, from: Side, ip_len: usize) -> Vec<u8> {
        self.frame(from, UDP, None, &self.udp_bytes(from, ip_len))
    }

    /// Of any protocol. The path's ports are not used.
    pub(crate) fn ip(&self, from: Side, protocol: u8, payload: &[u8]) -> Vec<u8> {
        self.frame(from, protocol, None, payload)
    }

    /// In fragments that carry `size` bytes each, a multiple of 8.
    pub(crate) fn tcp_fragments(&self, from: Side, segment: &Segment, id: u16, size: usize) -> Vec<Vec<u8>> {
        self.fragments(from, TCP, &self.tcp_bytes(from, segment), id, size)
    }

    pub(crate) fn udp_fragments(&self, from: Side, ip_len: usize, id: u16, size: usize) -> Vec<Vec<u8>> {
        self.fragments(from, UDP, &self.udp_bytes(from, ip_len), id, size)
    }

    pub(crate) fn fragments(&self, from: Side, protocol: u8, bytes: &[u8], id: u16, size: usize) -> Vec<Vec<u8>> {
        let piece = |offset: usize| Piece { id, offset: offset as u16, more: offset + size < bytes.len() };
        bytes
            .chunks(size)
            .enumerate()
            .map(|(n, part)| self.frame(from, protocol, Some(piece(n * size)), part))
            .collect()
    }

    /// Source, then destination.
    fn ends(&self, from: Side) -> [SocketAddr; 2] {
        if from == Side::Outside { [self.outside, self.inside] } else { [self.inside, self.outside] }
    }

    fn addresses(&self, from: Side) -> Vec<u8> {
        let octets = |end: SocketAddr| match end.ip() {
            IpAddr::V4(address) => address.octets().to_vec(),
            IpAddr::V6(address) => address.octets().to_vec(),
        };
        self.ends(from).map(octets).concat()
    }

    fn ports(&self, from: Side) -> Vec<u8> {
        self.ends(from).map(|end| end.port().to_be_bytes()).concat()
    }

    /// Both MAC addresses, and the tags.
    fn link_header(&self, from: Side) -> Vec<u8> {
        let mac = |side: Side| [2, 0, 0, 0, 0, side as u8 + 1];
        [&mac(from.other()), &mac(from), self.tags].concat()
    }

    fn tcp_bytes(&self, from: Side, segment: &Segment) -> Vec<u8> {
        self.tcp_bytes_with(from, segment, u16::MAX, if segment.has(SYN) { &SYN_OPTIONS } else { &[] })
    }

    fn tcp_bytes_with(&self, from: Side, segment: &Segment, window: u16, options: &[u8]) -> Vec<u8> {
        let mut bytes = self.ports(from);
        bytes.extend([segment.seq, segment.ack].map(u32::to_be_bytes).concat());
        bytes.extend([(20 + options.len() as u8) << 2, segment.flags]);
        bytes.extend([window, 0, 0].map(u16::to_be_bytes).concat());
        bytes.extend(options.iter().chain(&segment.data));
        self.with_checksum(from, TCP, bytes, 16)
    }

    fn udp_bytes(&self, from: Side, ip_len: usize) -> Vec<u8> {
        let len = ip_len - if self.outside.is_ipv4() { 20 } else { 40 };
        let mut bytes = self.ports(from);
        bytes.extend([len as u16, 0].map(u16::to_be_bytes).concat());
        bytes.resize(len, b'u');
        self.with_checksum(from, UDP, bytes, 6)
    }

    fn with_checksum(&self, from: Side, protocol: u8, mut bytes: Vec<u8>, at: usize) -> Vec<u8> {
        let len = (bytes.len() as u16).to_be_bytes();
        let sum = checksum(&[&self.addresses(from)[..], &[0, protocol], &len, &bytes].concat());
        bytes[at..at + 2].copy_from_slice(&sum);
        bytes
    }

    fn frame(&self, from: Side, protocol: u8, piece: Option<Piece>, payload: &[u8]) -> Vec<u8> {
        let header = match self.outside.is_ipv4() {
            true => self.ipv4_header(from, protocol, piece, payload.len() as u16),
            false => self.ipv6_header(from, protocol, piece, payload.len() as u16),
        };
        let ether_type = if self.outside.is_ipv4() { [0x08, 0x00] } else { [0x86, 0xdd] };
        [&self.link_header(from)[..], &ether_type, &header, payload].concat()
    }

    fn ipv4_header(&self, from: Side, protocol: u8, piece: Option<Piece>, len: u16) -> Vec<u8> {
        let (id, place) =
            piece.map_or((0, 0x4000), |piece| (piece.id, piece.offset >> 3 | u16::from(piece.more) << 13));
        let mut header = [0x4500, 20 + len, id, place, 64 << 8 | u16::from(protocol), 0].map(u16::to_be_bytes).concat();
        header.extend(self.addresses(from));
        let sum = checksum(&header);
        header[10..12].copy_from_slice(&sum);
        header
    }

    fn ipv6_header(&self, from: Side, protocol: u8, piece: Option<Piece>, len: u16) -> Vec<u8> {
        let (next, len) = if piece.is_some() { (IPV6_FRAGMENT, len + 8) } else { (protocol, len) };
        let mut header = [0x6000, 0, len, u16::from(next) << 8 | 64].map(u16::to_be_bytes).concat();
        header.extend(self.addresses(from));
        if let Some(Piece { id, offset, more }) = piece {
            header.extend([u16::from(protocol) << 8, offset | u16::from(more), 0, id].map(u16::to_be_bytes).concat());
        }
        header
    }
}

fn checksum(bytes: &[u8]) -> [u8; 2] {
    let word = |pair: &[u8]| u64::from(pair[0]) << 8 | u64::from(*pair.get(1).unwrap_or(&0));
    let sum = bytes.chunks(2).map(word).sum::<u64>();
    (!(((sum - 1) % 0xffff + 1) as u16)).to_be_bytes()
}

/// A frame that has left the wall.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Seen {
    pub(crate) to: Side,
    pub(crate) frame: Vec<u8>,
}

impl Seen {
    /// As `segment`, whatever its MAC addresses: a pool changes them.
    pub(crate) fn segment_on_any_link(&self, path: &Path) -> Option<Segment> {
        let frame = [&path.link_header(self.to.other())[..12], self.frame.get(12..)?].concat();
        Self { to: self.to, frame }.segment(path)
    }

    /// Its segment, if the end of `path` that it goes to would take it for one of that flow: with
    /// the right MAC addresses, tags, addresses, ports and checksums.
    pub(crate) fn segment(&self, path: &Path) -> Option<Segment> {
        let from = self.to.other();
        let (ether_type, packet) = self.frame.strip_prefix(&path.link_header(from)[..])?.split_first_chunk()?;
        let (addresses, protocol, payload): ([IpAddr; 2], _, _) = match ether_type {
            [0x08, 0x00] => {
                let ip = Ipv4Packet::new_checked(packet).ok().filter(Ipv4Packet::verify_checksum)?;
                ([ip.src_addr().into(), ip.dst_addr().into()], ip.next_header(), ip.payload())
            }
            [0x86, 0xdd] => {
                let ip = Ipv6Packet::new_checked(packet).ok()?;
                ([ip.src_addr().into(), ip.dst_addr().into()], ip.next_header(), ip.payload())
            }
            _ => return None,
        };
        let tcp = TcpPacket::new_checked(payload).ok()?;
        let is_taken = u8::from(protocol) == TCP
            && addresses == path.ends(from).map(|end| end.ip())
            && payload.starts_with(&path.ports(from))
            && tcp.verify_checksum(&addresses[0].into(), &addresses[1].into());
        let (seq, ack) = (tcp.seq_number().0 as u32, tcp.ack_number().0 as u32);
        is_taken.then(|| Segment { seq, ack, flags: payload[13], data: tcp.payload().to_vec() })
    }
}
