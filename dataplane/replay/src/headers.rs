//! Just enough of a frame's headers to tell who sent it. Lengths are not trusted, since hosts
//! capture packets before these are filled in.

use std::net::IpAddr;

use ratewall_shared::policy::Protocol;

pub(crate) const ETHERTYPE_IPV4: u16 = 0x0800;
pub(crate) const ETHERTYPE_IPV6: u16 = 0x86dd;

const HOP_BY_HOP: u8 = 0;
const TCP: u8 = 6;
const UDP: u8 = 17;
const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
const AUTHENTICATION: u8 = 51;
const DESTINATION_OPTIONS: u8 = 60;

pub(crate) struct Headers {
    /// Where the IP header starts.
    pub(crate) ip_at: usize,
    pub(crate) source: IpAddr,
    pub(crate) destination: IpAddr,
    pub(crate) is_fragment: bool,
    /// `None` for other protocols, and for fragments after the first.
    pub(crate) transport: Option<Transport>,
}

pub(crate) struct Transport {
    pub(crate) at: usize,
    pub(crate) protocol: Protocol,
    pub(crate) source_port: u16,
    pub(crate) destination_port: u16,
    /// 0 for UDP.
    pub(crate) tcp_flags: u8,
}

impl Headers {
    pub(crate) fn parse(frame: &[u8]) -> Option<Self> {
        let (at, is_ipv6) = ratewall_engine::find_ip(frame)?;
        if is_ipv6 { Self::ipv6(frame, at) } else { Self::ipv4(frame, at) }
    }

    fn ipv4(frame: &[u8], ip_at: usize) -> Option<Self> {
        let ip: [u8; 20] = array(frame, ip_at)?;
        let fragment = be16(&ip, 6)?;
        let is_first = fragment & 0x1fff == 0;
        let transport_at = ip_at + usize::from(ip[0] & 0x0f).max(5) * 4;
        Some(Self {
            ip_at,
            source: array::<4>(&ip, 12)?.into(),
            destination: array::<4>(&ip, 16)?.into(),
            is_fragment: fragment & 0x3fff != 0,
            transport: Transport::parse(frame, transport_at, ip[9]).filter(|_| is_first),
        })
    }

    fn ipv6(frame: &[u8], ip_at: usize) -> Option<Self> {
        let ip: [u8; 40] = array(frame, ip_at)?;
        let (mut next, mut at) = (ip[6], ip_at + 40);
        let (mut is_fragment, mut is_first) = (false, true);
        while let Some([following, len, offset_high, offset_low]) = array(frame, at).filter(|_| is_first) {
            at += match next {
                HOP_BY_HOP | ROUTING | DESTINATION_OPTIONS => (usize::from(len) + 1) * 8,
                AUTHENTICATION => (usize::from(len) + 2) * 4,
                FRAGMENT => {
                    is_fragment = true;
                    is_first = u16::from_be_bytes([offset_high, offset_low]) >> 3 == 0;
                    8
                }
                _ => break,
            };
            next = following;
        }
        Some(Self {
            ip_at,
            source: array::<16>(&ip, 8)?.into(),
            destination: array::<16>(&ip, 24)?.into(),
            is_fragment,
            transport: Transport::parse(frame, at, next).filter(|_| is_first),
        })
    }
}

impl Transport {
    fn parse(frame: &[u8], at: usize, protocol: u8) -> Option<Self> {
        let (protocol, tcp_flags) = match protocol {
            TCP => (Protocol::Tcp, *frame.get(at + 13)?),
            UDP => (Protocol::Udp, 0),
            _ => return None,
        };
        Some(Self { at, protocol, source_port: be16(frame, at)?, destination_port: be16(frame, at + 2)?, tcp_flags })
    }
}

pub(crate) fn array<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

pub(crate) fn be16(bytes: &[u8], at: usize) -> Option<u16> {
    array(bytes, at).map(u16::from_be_bytes)
}
