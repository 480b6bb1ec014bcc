//! Finds the IP and transport headers of a frame.

use ratewall_base::Address;
use ratewall_limits::{BackendId, Connection, RejectKey};
use ratewall_shared::policy::Protocol;

use super::control::stands_alone;
use super::link::Link;
use crate::Side;

const ICMP: u8 = 1;
const TCP: u8 = 6;
const UDP: u8 = 17;
const ICMPV6: u8 = 58;

/// By side: the outside port, then the inside one.
pub(crate) type Ports = [u16; 2];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Kind {
    /// It belongs to no flow: not IP, an ICMP error, routing or discovery, or too broken for an endpoint to take.
    #[default]
    Other,
    /// TCP or UDP.
    Unfragmented,
    /// A fragment that starts with its transport header.
    FirstFragment,
    LaterFragment,
    /// Another protocol, whole or a fragment. Its addresses and its number make its flow.
    Portless,
}

/// Where things are in a frame. Offsets are from its start.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[repr(C)]
pub(crate) struct Headers {
    /// By side, for IPv4. See `addresses`.
    ipv4: [u32; 2],
    pub(crate) ports: Ports,
    /// The last two VLAN ids that are not 0.
    pub(crate) vlans: u32,
    /// The end of the IP packet. In a capture it may lie beyond the frame.
    pub(crate) end: u32,
    pub(crate) transport: u16,
    pub(crate) network: u8,
    pub(crate) kind: Kind,
    pub(crate) is_tcp: bool,
    pub(crate) is_ipv6: bool,
    from_inside: bool,
    /// For the kinds `Other` and `Portless`.
    pub(crate) protocol_number: u8,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Fragment {
    pub(crate) id: u32,
    /// Where its data starts in the frame, and where that belongs in the datagram.
    pub(crate) data: usize,
    pub(crate) offset: usize,
    pub(crate) is_last: bool,
}

#[inline]
fn be16(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}

#[inline]
fn be32(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]])
}

/// One load, for comparing several bytes at once.
#[inline]
fn le32(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(*bytes[at..].first_chunk().unwrap_or(&[0; 4]))
}

/// Orders a source and a destination by side.
#[inline]
fn by_side<T>(from_inside: bool, source: T, destination: T) -> [T; 2] {
    if from_inside { [destination, source] } else { [source, destination] }
}

impl Headers {
    /// Gives `then` what `parse` would, for a whole TCP or UDP packet with at most one tag and no IP options or
    /// extensions. Each kind of frame has its own copy of `then`, in which its offsets are constants.
    #[inline(always)]
    pub(crate) fn if_plain(frame: &[u8], from: Side, mut then: impl FnMut(Self)) -> bool {
        Self::if_plain_at::<14>(frame, 0, from, &mut then)
            || matches!(frame.first_chunk::<16>(), Some(bytes @ [.., 0x81, 0, _, _])
                if Self::if_plain_at::<18>(frame, u32::from(be16(bytes, 14) & 0xfff), from, &mut then))
    }

    /// For an IP header at `NETWORK`.
    #[inline(always)]
    fn if_plain_at<const NETWORK: usize>(frame: &[u8], vlans: u32, from: Side, then: &mut impl FnMut(Self)) -> bool {
        let from_inside = from == Side::Inside;
        let plain = |ipv4, ports: u32, end: u32, transport: usize, protocol: u8, is_ipv6| {
            let ports = ports.rotate_left(if from_inside { 0 } else { 16 });
            Self {
                ipv4,
                ports: [ports as u16, (ports >> 16) as u16],
                vlans,
                end: NETWORK as u32 + end,
                transport: (NETWORK + transport) as u16,
                network: NETWORK as u8,
                kind: Kind::Unfragmented,
                is_tcp: protocol == TCP,
                is_ipv6,
                from_inside,
                protocol_number: 0,
            }
        };
        let is_within =
            |len: u16, least: u16, header: usize| len >= least && NETWORK + header + usize::from(len) <= frame.len();
        // Both start at the EtherType.
        if let Some(bytes) = frame.get(NETWORK - 2..NETWORK + 28)
            && le32(bytes, 0) << 8 == u32::from_le_bytes([0, 0x08, 0x00, 0x45])
            && is_within(be16(bytes, 4), 28, 0)
            && le32(bytes, 8) & u32::from_le_bytes([0x3f, 0xff, 0, 0]) == 0
            && matches!(bytes[11], TCP | UDP)
        {
            let addresses = u64::from_be_bytes(*bytes[14..].first_chunk().unwrap_or(&[0; 8]));
            let addresses = addresses.rotate_left(if from_inside { 0 } else { 32 });
            let ipv4 = [addresses as u32, (addresses >> 32) as u32];
            then(plain(ipv4, be32(bytes, 22), be16(bytes, 4).into(), 20, bytes[11], false));
        } else if let Some(bytes) = frame.get(NETWORK - 2..NETWORK + 48)
            && le32(bytes, 0) & 0xf0_ffff == u32::from_le_bytes([0x86, 0xdd, 0x60, 0])
            && is_within(be16(bytes, 6), 8, 40)
            && matches!(bytes[8], TCP | UDP)
        {
            then(plain([0; 2], be32(bytes, 42), 40 + u32::from(be16(bytes, 6)), 40, bytes[8], true));
        } else {
            return false;
        }
        true
    }

    pub(crate) fn parse_fast(frame: &[u8], from: Side) -> Self {
        let mut headers = Self::default();
        if Self::if_plain(frame, from, |plain| headers = plain) { headers } else { Self::parse(frame, from) }
    }

    /// Whether it is all there, and its flow can be told from it alone.
    #[inline(always)]
    pub(crate) fn is_whole(&self, frame: &[u8]) -> bool {
        matches!(self.kind, Kind::Unfragmented | Kind::Portless) && self.end as usize <= frame.len()
    }

    #[inline(never)]
    pub(crate) fn parse(frame: &[u8], from: Side) -> Self {
        let mut headers = Self { from_inside: from == Side::Inside, ..Self::default() };
        if headers.read(frame).is_none() {
            headers.kind = Kind::Other;
        }
        headers
    }

    #[inline(always)]
    fn read(&mut self, frame: &[u8]) -> Option<()> {
        let Link { network, is_ipv6, vlans, .. } = Link::of(frame).ok()?;
        (self.network, self.vlans) = (network as u8, vlans);
        let (protocol, transport) =
            if is_ipv6 { self.read_ipv6(frame, network)? } else { self.read_ipv4(frame, network)? };
        self.is_tcp = protocol == TCP;
        self.transport = u16::try_from(transport).ok()?;
        // Behind IPv6 options, only the first fragment shows the protocol.
        let is_later = self.kind == Kind::LaterFragment;
        if is_later && (self.is_tcp || protocol == UDP || (is_ipv6 && protocol == DESTINATION_OPTIONS)) {
            return Some(());
        }
        self.protocol_number = protocol;
        if !self.is_tcp && protocol != UDP {
            let payload = frame.get(transport..).filter(|_| !is_later).unwrap_or_default();
            self.kind = Kind::Portless;
            return (!stands_alone(protocol, payload)).then_some(());
        }
        let header = frame.get(transport..transport + 8).filter(|_| transport + 8 <= self.end as usize)?;
        (self.ports, self.protocol_number) = (by_side(self.from_inside, be16(header, 0), be16(header, 2)), 0);
        Some(())
    }

    #[inline(always)]
    fn read_ipv4(&mut self, frame: &[u8], network: usize) -> Option<(u8, usize)> {
        let header = frame.get(network..network + 20)?;
        let (header_len, total_len) = (usize::from(header[0] & 15) * 4, usize::from(be16(header, 2)));
        if header[0] >> 4 != 4 || header_len < 20 || total_len < header_len {
            return None;
        }
        self.ipv4 = by_side(self.from_inside, be32(header, 12), be32(header, 16));
        self.end = (network + total_len) as u32;
        self.kind = match be16(header, 6) & 0x3fff {
            0 => Kind::Unfragmented,
            0x2000 => Kind::FirstFragment,
            _ => Kind::LaterFragment,
        };
        Some((header[9], network + header_len))
    }

    fn read_ipv6(&mut self, frame: &[u8], network: usize) -> Option<(u8, usize)> {
        let header = frame.get(network..network + 40).filter(|header| header[0] >> 4 == 6)?;
        self.is_ipv6 = true;
        self.end = (network + 40 + usize::from(be16(header, 4))) as u32;
        let chain = walk_extensions(&frame[..frame.len().min(self.end as usize)], network)?;
        self.kind = match chain.fragment {
            Some(Fragment { offset: 1.., .. }) => Kind::LaterFragment,
            Some(Fragment { is_last: false, .. }) => Kind::FirstFragment,
            // An atomic fragment is a whole packet (RFC 6946).
            _ => Kind::Unfragmented,
        };
        Some((chain.protocol, chain.end))
    }

    fn read_ip(&mut self, frame: &[u8]) -> Option<(u8, usize)> {
        let network = self.network.into();
        if self.is_ipv6 { self.read_ipv6(frame, network) } else { self.read_ipv4(frame, network) }
    }

    /// A whole ICMP or ICMPv6 message of at least 8 bytes, which starts at `transport`.
    pub(crate) fn icmp(frame: &[u8], from: Side) -> Option<Self> {
        let mut headers = Some(Self::parse(frame, from)).filter(|headers| headers.transport != 0)?;
        let (protocol, transport) = headers.read_ip(frame)?;
        let is_whole =
            headers.kind == Kind::Unfragmented && (transport + 8..=frame.len()).contains(&(headers.end as usize));
        (is_whole && protocol == if headers.is_ipv6 { ICMPV6 } else { ICMP }).then_some(headers)
    }

    /// The packet that this ICMP error quotes, which travelled the other way.
    pub(super) fn quote(&self, frame: &[u8]) -> Option<Self> {
        let frame = frame.get(..self.end as usize)?;
        let network = u8::try_from(usize::from(self.transport) + 8).ok()?;
        let mut quote = Self { network, from_inside: !self.from_inside, ..*self };
        let (protocol, transport) = quote.read_ip(frame)?;
        let header = frame.get(transport..transport + 8).filter(|_| transport + 8 <= quote.end as usize)?;
        quote.ports = by_side(quote.from_inside, be16(header, 0), be16(header, 2));
        (quote.is_tcp, quote.transport) = (protocol == TCP, u16::try_from(transport).ok()?);
        if !matches!(protocol, TCP | UDP) {
            (quote.kind, quote.ports, quote.protocol_number) = (Kind::Portless, [0; 2], protocol);
        }
        (quote.kind != Kind::LaterFragment).then_some(quote)
    }

    #[inline]
    pub(crate) fn from(&self) -> Side {
        if self.from_inside { Side::Inside } else { Side::Outside }
    }

    #[inline]
    pub(crate) fn protocol(&self) -> Protocol {
        match self.kind {
            _ if self.is_tcp => Protocol::Tcp,
            Kind::Other | Kind::Portless => Protocol::numbered(self.protocol_number),
            _ => Protocol::Udp,
        }
    }

    pub(crate) fn is_ip(&self) -> bool {
        self.end != 0
    }

    /// Whether its link header has more than VLAN tags.
    #[inline(always)]
    pub(crate) fn is_wrapped(&self, frame: &[u8]) -> bool {
        self.network > 14 && super::link::is_wrapped(frame)
    }

    /// The size that bandwidth limits count.
    #[inline]
    pub(crate) fn ip_len(&self) -> u32 {
        self.end - u32::from(self.network)
    }

    #[inline]
    pub(crate) fn ipv4_addresses(&self) -> [u32; 2] {
        self.ipv4
    }

    /// The sender of an IPv4 packet from the outside.
    #[inline]
    pub(crate) fn ipv4_client(&self) -> Option<Address> {
        (!self.is_ipv6 && !self.from_inside).then(|| Address::v4(self.ipv4[0]))
    }

    /// Of an IPv4 packet from the outside.
    #[inline(always)]
    pub(crate) fn reject_key(&self) -> RejectKey {
        RejectKey::new(self.ipv4, self.ports[1], if self.is_tcp { Protocol::Tcp } else { Protocol::Udp })
    }

    /// By side.
    #[inline]
    pub(crate) fn addresses(&self, frame: &[u8]) -> [Address; 2] {
        if self.is_ipv6 { self.ipv6_addresses(frame) } else { self.ipv4.map(Address::v4) }
    }

    #[inline(always)]
    pub(crate) fn ipv6_addresses(&self, frame: &[u8]) -> [Address; 2] {
        let both = frame.get(usize::from(self.network) + 8..).and_then(<[u8]>::first_chunk::<32>).unwrap_or(&[0; 32]);
        let [source, destination]: [[u8; 16]; 2] = bytemuck::cast(*both);
        by_side(self.from_inside, Address(u128::from_be_bytes(source)), Address(u128::from_be_bytes(destination)))
    }

    /// As the limits see it.
    #[inline]
    pub(crate) fn connection(&self, frame: &[u8]) -> Connection {
        let ([client, server], [client_port, port]) = (self.addresses(frame), self.ports);
        let placement = BackendId::from_parts([0; 2], self.vlans);
        Connection { client, client_port, server, port, protocol: self.protocol(), placement }
    }

    pub(crate) fn fragment(&self, frame: &[u8]) -> Option<Fragment> {
        let network = usize::from(self.network);
        if self.is_ipv6 {
            return walk_extensions(frame, network)?.fragment;
        }
        let field = be16(frame, network + 6);
        let (id, offset) = (be16(frame, network + 4).into(), usize::from(field & 0x1fff) * 8);
        Some(Fragment { id, data: self.transport.into(), offset, is_last: field & 0x2000 == 0 })
    }
}

const DESTINATION_OPTIONS: u8 = 60;

struct Extensions {
    protocol: u8,
    end: usize,
    fragment: Option<Fragment>,
}

/// Follows IPv6 extension headers (RFC 8200 section 4) as far as this packet has them.
fn walk_extensions(frame: &[u8], network: usize) -> Option<Extensions> {
    let mut chain = Extensions { protocol: frame[network + 6], end: network + 40, fragment: None };
    while matches!(chain.protocol, 0 | 43 | 44 | 51 | DESTINATION_OPTIONS) {
        let header = frame.get(chain.end..chain.end + 8)?;
        chain.end += match chain.protocol {
            44 => 8,
            51 => (usize::from(header[1]) + 2) * 4,
            _ => (usize::from(header[1]) + 1) * 8,
        };
        if std::mem::replace(&mut chain.protocol, header[0]) == 44 {
            let (offset, is_last) = (usize::from(be16(header, 2) & !7), header[3] & 1 == 0);
            if offset > 0 || !is_last {
                chain.fragment.get_or_insert(Fragment { id: be32(header, 4), data: chain.end, offset, is_last });
            }
            if offset > 0 {
                break;
            }
        }
    }
    Some(chain)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_short_cut_agrees_with_the_full_parser_whatever_byte_changes() {
        let (ipv4, ipv6) =
            ([8, 0, 0x45, 0, 0, 46, 0, 0, 0x40, 0, 64, TCP], [0x86, 0xdd, 0x60, 0, 0, 0, 0, 8, UDP, 64, 1, 2]);
        for (tag, ip) in [&[][..], &[0x81, 0, 0, 7]].into_iter().flat_map(|tag| [(tag, ipv4), (tag, ipv6)]) {
            let plain = [&[2; 12], tag, &ip, &(0..42).collect::<Vec<u8>>()].concat();
            let changed = (12..plain.len()).flat_map(|at| (0..=255).map(move |byte| (at, byte)));
            let changed = changed.map(|(at, byte)| [&plain[..at], &[byte], &plain[at + 1..]].concat());
            for frame in changed.chain((0..plain.len()).map(|len| plain[..len].to_vec())) {
                for from in Side::BOTH {
                    assert_eq!(Headers::parse_fast(&frame, from), Headers::parse(&frame, from), "{frame:x?}");
                }
            }
        }
    }
}
