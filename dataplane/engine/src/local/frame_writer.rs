//! Writes and sends the box's own frames.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ratewall_base::{Address, MacAddr};
use smoltcp::phy::ChecksumCapabilities;
use smoltcp::wire::{
    ArpOperation, ArpPacket, ArpRepr, EthernetAddress, Icmpv4Packet, Icmpv6Packet, IpProtocol, IpRepr,
    NdiscNeighborFlags, NdiscRepr, RawHardwareAddress,
};

use super::control_frame::{ARP, ON_LINK, solicited_node};
use crate::Side;
use crate::network::{Link, Network, is_link_local};
use crate::wire::{HeaderTemplate, Ports, SegmentSpec};

const SHORTEST_FRAME: usize = 60;
const HOP_LIMIT: u8 = 64;
const BROADCAST: MacAddr = [0xff; 6];
const ALL_NODES: Address = Address(0xff02 << 112 | 1);
const PONG: u8 = 0;
const PONG_V6: u8 = 129;

/// The longest ICMP error, as an IP packet (RFC 1812 section 4.3.2.3, RFC 4443 section 2.4).
const LONGEST_ERROR: usize = 576;
const LONGEST_ERROR_V6: usize = 1_280;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum IcmpError {
    NoRoute,
    NoHost,
    NoPort,
    TimeExceeded,
}

/// The tags of the frame that is answered, or a VLAN of our own.
#[derive(Clone, Copy)]
enum Tags<'a> {
    Same(&'a [u8]),
    Vlan(u16),
}

pub(super) struct FrameWriter<'a> {
    pub(super) network: &'a Network,
    pub(super) buffer: &'a mut Vec<u8>,
    pub(super) out: &'a mut dyn FnMut(Side, &[u8]),
}

fn ether_type(address: Address) -> [u8; 2] {
    if address.is_v4() { [0x08, 0x00] } else { [0x86, 0xdd] }
}

fn group_mac(group: Address) -> MacAddr {
    let [.., a, b, c, d] = group.0.to_be_bytes();
    [0x33, 0x33, a, b, c, d]
}

impl FrameWriter<'_> {
    /// Says that `about` is here, to one who asked.
    pub(super) fn answer(&mut self, side: Side, tags: &[u8], to: MacAddr, asker: Option<Address>, about: Address) {
        if about.is_v4() {
            self.start(to, Tags::Same(tags), ARP);
            self.arp(ArpOperation::Reply, Some(about), to, asker);
        } else {
            self.start(if asker.is_some() { to } else { group_mac(ALL_NODES) }, Tags::Same(tags), ether_type(about));
            self.advertise(about, asker);
        }
        self.send(side);
    }

    /// Says that an address is here: a virtual one to everyone outside, and a router's own on its link.
    pub(super) fn announce(&mut self, address: Address) {
        let link = self.network.link_with(address);
        let own = self.network.link_of_own(address).filter(|_| self.network.is_routed());
        let link = match link {
            _ if !self.network.is_routed() => Link { side: Side::Outside, ..self.network.next_hop(address).0 },
            Some(link) if own.is_some() || link.side == Side::Outside => link,
            // The outside's router is given a route for it.
            _ => return,
        };
        if self.network.is_routed() {
            // Another host that has it answers this, which shows the conflict.
            self.ask_on(Link { own: None, ..link }, address, None);
        }
        if address.is_v4() {
            self.start(BROADCAST, Tags::Vlan(link.vlan), ARP);
            self.arp(ArpOperation::Request, Some(address), [0; 6], Some(address));
        } else {
            self.start(group_mac(ALL_NODES), Tags::Vlan(link.vlan), ether_type(address));
            self.advertise(address, None);
        }
        self.send(link.side);
    }

    /// Asks where the next hop to `server` is: only at `known` if that is given, or else everyone on its link.
    pub(super) fn ask(&mut self, server: Address, known: Option<MacAddr>) {
        let (link, neighbour) = self.network.next_hop(server);
        self.ask_on(link, neighbour, known);
    }

    pub(super) fn ask_on(&mut self, link: Link, neighbour: Address, known: Option<MacAddr>) {
        if neighbour.is_v4() {
            // With no address of our own, this is a probe (RFC 5227).
            self.start(known.unwrap_or(BROADCAST), Tags::Vlan(link.vlan), ARP);
            self.arp(ArpOperation::Request, link.own, [0; 6], Some(neighbour));
        } else {
            let destination = if known.is_some() { neighbour } else { solicited_node(neighbour) };
            self.start(known.unwrap_or(group_mac(destination)), Tags::Vlan(link.vlan), ether_type(neighbour));
            let lladdr = Some(RawHardwareAddress::from_bytes(&self.network.mac));
            let message = NdiscRepr::NeighborSolicit { target_addr: neighbour.0.into(), lladdr };
            self.discovery([link.own.unwrap_or(self.network.link_local()), destination], &message);
        }
        self.send(link.side);
    }

    /// Answers a ping. `ends` are the answer's source and destination.
    pub(super) fn echo(&mut self, side: Side, tags: &[u8], to: MacAddr, ends: [Address; 2], body: &[u8]) {
        self.start(to, Tags::Same(tags), ether_type(ends[0]));
        // The router leaves a frame with that hop limit as it is.
        let hop_limit = if self.network.is_routed() && is_link_local(ends[1]) { ON_LINK } else { HOP_LIMIT };
        self.icmp(ends, hop_limit, 4 + body.len(), |icmp| {
            icmp[0] = if ends[0].is_v4() { PONG } else { PONG_V6 };
            icmp[4..].copy_from_slice(body);
        });
        self.send(side);
    }

    /// The router gives it its link header and its side.
    pub(super) fn error(&mut self, error: IcmpError, ends: [Address; 2], packet: &[u8]) {
        let [ipv4, ipv6] = match error {
            IcmpError::NoRoute => [[3, 0], [1, 0]],
            IcmpError::NoHost => [[3, 1], [1, 3]],
            IcmpError::NoPort => [[3, 3], [1, 4]],
            IcmpError::TimeExceeded => [[11, 0], [3, 0]],
        };
        let (kind, room) = if ends[0].is_v4() { (ipv4, LONGEST_ERROR - 28) } else { (ipv6, LONGEST_ERROR_V6 - 48) };
        let quote = &packet[..packet.len().min(room)];
        self.start(BROADCAST, Tags::Vlan(0), ether_type(ends[0]));
        self.icmp(ends, HOP_LIMIT, 8 + quote.len(), |icmp| {
            icmp[..2].copy_from_slice(&kind);
            icmp[8..].copy_from_slice(quote);
        });
        self.send(Side::Outside);
    }

    /// For a connection of our own. We are its outside end.
    pub(super) fn template(&mut self, to: MacAddr, addresses: [Address; 2], ports: Ports) -> HeaderTemplate {
        self.start_for(to, addresses[1]);
        HeaderTemplate::new(self.buffer, addresses, ports)
    }

    /// Begins a frame of our own to `server`.
    pub(super) fn start_for(&mut self, to: MacAddr, server: Address) {
        self.start(to, Tags::Vlan(self.network.next_hop(server).0.vlan), ether_type(server));
    }

    pub(super) fn segment(&mut self, template: &HeaderTemplate, spec: &SegmentSpec<'_>) {
        template.write(Side::Inside, spec, self.buffer);
        self.send(Side::Inside);
    }

    fn start(&mut self, to: MacAddr, tags: Tags<'_>, ether_type: [u8; 2]) {
        let tags = match tags {
            Tags::Same(tags) => tags,
            Tags::Vlan(0) => &[],
            Tags::Vlan(id) => &(0x8100_0000 | u32::from(id)).to_be_bytes(),
        };
        self.buffer.clear();
        for part in [&to, &self.network.mac, tags, &ether_type] {
            self.buffer.extend_from_slice(part);
        }
    }

    fn grow(&mut self, len: usize) -> &mut [u8] {
        let start = self.buffer.len();
        self.buffer.resize(start + len, 0);
        &mut self.buffer[start..]
    }

    fn send(&mut self, side: Side) {
        self.grow(SHORTEST_FRAME.saturating_sub(self.buffer.len()));
        (self.out)(side, self.buffer);
    }

    fn arp(&mut self, operation: ArpOperation, source: Option<Address>, mac: MacAddr, target: Option<Address>) {
        let ipv4 = |address: Option<Address>| Ipv4Addr::from(address.map_or(0, |address| address.0 as u32));
        let message = ArpRepr::EthernetIpv4 {
            operation,
            source_hardware_addr: EthernetAddress(self.network.mac),
            source_protocol_addr: ipv4(source),
            target_hardware_addr: EthernetAddress(mac),
            target_protocol_addr: ipv4(target),
        };
        message.emit(&mut ArpPacket::new_unchecked(self.grow(message.buffer_len())));
    }

    fn advertise(&mut self, address: Address, asker: Option<Address>) {
        let mut flags = NdiscNeighborFlags::OVERRIDE;
        flags.set(NdiscNeighborFlags::SOLICITED, asker.is_some());
        // A host drops its routes through a neighbour that says that it is no router (RFC 4861 section 7.2.5).
        flags.set(NdiscNeighborFlags::ROUTER, self.network.is_routed());
        let lladdr = Some(RawHardwareAddress::from_bytes(&self.network.mac));
        let message = NdiscRepr::NeighborAdvert { flags, target_addr: address.0.into(), lladdr };
        self.discovery([address, asker.unwrap_or(ALL_NODES)], &message);
    }

    fn discovery(&mut self, ends: [Address; 2], message: &NdiscRepr<'_>) {
        self.icmp(ends, ON_LINK, message.buffer_len(), |icmp| message.emit(&mut Icmpv6Packet::new_unchecked(icmp)));
    }

    /// Adds an IP header and an ICMP message of `len` bytes, which `write` fills but for the checksum.
    fn icmp(&mut self, ends: [Address; 2], hop_limit: u8, len: usize, write: impl FnOnce(&mut [u8])) {
        let is_v4 = ends[0].is_v4();
        let [source, destination] = ends.map(|end| match is_v4 {
            true => IpAddr::from(Ipv4Addr::from(end.0 as u32)),
            false => IpAddr::from(Ipv6Addr::from(end.0)),
        });
        let protocol = if is_v4 { IpProtocol::Icmp } else { IpProtocol::Icmpv6 };
        let ip = IpRepr::new(source.into(), destination.into(), protocol, len, hop_limit);
        ip.emit(self.grow(ip.header_len()), &ChecksumCapabilities::default());
        let icmp = self.grow(len);
        write(icmp);
        match is_v4 {
            true => Icmpv4Packet::new_unchecked(icmp).fill_checksum(),
            false => Icmpv6Packet::new_unchecked(icmp).fill_checksum(&ends[0].0.into(), &ends[1].0.into()),
        }
    }
}
