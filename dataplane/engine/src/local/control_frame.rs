//! Reads ARP, neighbour discovery and pings. What a careful host would discard is not read.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ratewall_base::{Address, MacAddr};
use smoltcp::wire::{ArpHardware, ArpOperation, ArpPacket, ArpRepr, Icmpv4Packet, Icmpv6Packet, Ipv4Packet};

use crate::Side;
use crate::wire::{Headers, link};

pub(super) const ARP: [u8; 2] = [0x08, 0x06];
/// No router has forwarded a packet that still has this hop limit.
pub(super) const ON_LINK: u8 = 255;

const PING: u8 = 8;
const PING_V6: u8 = 128;
const SOLICITATION: u8 = 135;
const ADVERTISEMENT: u8 = 136;
const SOLICITED: u8 = 0x40;
const SOURCE_LINK: u8 = 1;
const TARGET_LINK: u8 = 2;

pub(super) struct ControlFrame<'a> {
    pub(super) sender: MacAddr,
    /// VLAN tags as on the wire, and as `Headers` has them.
    pub(super) tags: &'a [u8],
    pub(super) vlans: u32,
    pub(super) message: Message<'a>,
}

#[derive(Clone, Copy)]
pub(super) enum Message<'a> {
    /// Who has `about`? One who probes for a duplicate has no address yet.
    Solicit { asker: Option<Address>, mac: Option<MacAddr>, about: Address },
    /// An answer or an announcement.
    Advert { address: Address, mac: MacAddr },
    /// `body` is all that follows the checksum.
    Ping { source: Address, destination: Address, body: &'a [u8] },
}

impl<'a> ControlFrame<'a> {
    pub(super) fn parse(frame: &'a [u8], from: Side) -> Option<Self> {
        let (network, vlans) = link::behind_tags(frame)?;
        let (header, payload) = frame.split_at(network);
        let (tags, ether_type) = header.get(12..)?.split_last_chunk()?;
        let sender = station(&header[6..12])?;
        let message = match *ether_type {
            ARP => read_arp(payload)?,
            _ if link::is_wrapped(frame) => return None,
            _ => read_icmp(frame, &Headers::icmp(frame, from)?, sender)?,
        };
        Some(Self { sender, tags, vlans, message })
    }

    /// The address whose owner should answer.
    pub(super) fn subject(&self) -> Option<Address> {
        match self.message {
            Message::Solicit { about: address, .. } | Message::Ping { destination: address, .. } => Some(address),
            Message::Advert { .. } => None,
        }
    }

    /// What it says of where an address is.
    pub(super) fn binding(&self) -> Option<(Address, MacAddr)> {
        match self.message {
            Message::Solicit { asker, mac, .. } => asker.zip(mac),
            Message::Advert { address, mac } => Some((address, mac)),
            Message::Ping { .. } => None,
        }
    }
}

/// The MAC address of one station.
fn station(bytes: &[u8]) -> Option<MacAddr> {
    MacAddr::try_from(bytes).ok().filter(|mac| mac[0] & 1 == 0 && *mac != [0; 6])
}

/// The address of one host. An IPv6 address may not pose as an IPv4 one.
fn unicast(address: impl Into<IpAddr>) -> Option<Address> {
    let address = address.into();
    let is_odd = match address {
        IpAddr::V4(address) => address.is_broadcast(),
        IpAddr::V6(address) => address.to_ipv4_mapped().is_some(),
    };
    (!is_odd && !address.is_multicast() && !address.is_unspecified()).then(|| address.into())
}

/// The group that hears solicitations for `address`.
pub(super) fn solicited_node(address: Address) -> Address {
    Address(0xff02 << 112 | 0x1_ff00_0000 | address.0 & 0xff_ffff)
}

fn read_arp(bytes: &[u8]) -> Option<Message<'static>> {
    let packet = ArpPacket::new_checked(bytes).ok().filter(|packet| packet.hardware_type() == ArpHardware::Ethernet)?;
    let Ok(ArpRepr::EthernetIpv4 {
        operation, source_hardware_addr, source_protocol_addr, target_protocol_addr, ..
    }) = ArpRepr::parse(&packet)
    else {
        return None;
    };
    let mac = station(source_hardware_addr.as_bytes())?;
    match operation {
        ArpOperation::Request if source_protocol_addr != target_protocol_addr => {
            let is_probe = source_protocol_addr == Ipv4Addr::UNSPECIFIED;
            let asker = if is_probe { None } else { Some(unicast(source_protocol_addr)?) };
            Some(Message::Solicit { asker, mac: Some(mac), about: unicast(target_protocol_addr)? })
        }
        ArpOperation::Request | ArpOperation::Reply => {
            Some(Message::Advert { address: unicast(source_protocol_addr)?, mac })
        }
        ArpOperation::Unknown(_) => None,
    }
}

fn read_icmp<'a>(frame: &'a [u8], headers: &Headers, sender: MacAddr) -> Option<Message<'a>> {
    let (header, icmp) = (&frame[headers.network.into()..], &frame[headers.transport.into()..headers.end as usize]);
    if !headers.is_ipv6 {
        let ip = Ipv4Packet::new_unchecked(header);
        let is_ping =
            icmp[..2] == [PING, 0] && ip.verify_checksum() && Icmpv4Packet::new_unchecked(icmp).verify_checksum();
        return is_ping.then(|| ping(ip.src_addr().into(), ip.dst_addr().into(), icmp))?;
    }
    let (source, destination) = (ipv6_at(header, 8)?, ipv6_at(header, 24)?);
    let is_intact = || Icmpv6Packet::new_unchecked(icmp).verify_checksum(&source, &destination);
    match icmp[..2] {
        [PING_V6, 0] if is_intact() => ping(source.into(), destination.into(), icmp),
        // With no extension headers, which rules out fragments (RFC 6980).
        [SOLICITATION | ADVERTISEMENT, 0] if header[6..8] == [58, ON_LINK] && is_intact() => {
            read_discovery(source, destination, icmp, sender)
        }
        _ => None,
    }
}

fn ping(source: IpAddr, destination: IpAddr, icmp: &[u8]) -> Option<Message<'_>> {
    Some(Message::Ping { source: unicast(source)?, destination: unicast(destination)?, body: &icmp[4..] })
}

fn ipv6_at(bytes: &[u8], at: usize) -> Option<Ipv6Addr> {
    bytes.get(at..)?.first_chunk::<16>().map(|octets| Ipv6Addr::from(*octets))
}

/// RFC 4861 section 7.1.
fn read_discovery(source: Ipv6Addr, destination: Ipv6Addr, icmp: &[u8], sender: MacAddr) -> Option<Message<'static>> {
    let about = unicast(ipv6_at(icmp, 8)?)?;
    let wanted = if icmp[0] == SOLICITATION { SOURCE_LINK } else { TARGET_LINK };
    let (mut options, mut mac) = (&icmp[24..], None);
    while let [kind, rest @ ..] = options {
        let len = rest.first().map(|&units| usize::from(units) * 8).filter(|&len| len > 0)?;
        let (option, after) = options.split_at_checked(len)?;
        if *kind == wanted {
            mac = Some(station(&option[2..])?);
        }
        options = after;
    }
    if icmp[0] == ADVERTISEMENT {
        // The answer to a unicast solicitation need not name the MAC address.
        let is_valid = !destination.is_multicast() || icmp[4] & SOLICITED == 0;
        return is_valid.then_some(Message::Advert { address: about, mac: mac.unwrap_or(sender) });
    }
    if source.is_unspecified() {
        let is_valid = mac.is_none() && destination.to_bits() == solicited_node(about).0;
        return is_valid.then_some(Message::Solicit { asker: None, mac, about });
    }
    Some(Message::Solicit { asker: Some(unicast(source)?), mac, about })
}
