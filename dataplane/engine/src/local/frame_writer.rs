//! Writes and sends the box's own frames.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ratewall_base::{Address, MacAddr};
use smoltcp::phy::ChecksumCapabilities;
use smoltcp::wire::{
    ArpOperation, ArpPacket, ArpRepr, EthernetAddress, Icmpv4Packet, Icmpv6Packet, IpProtocol, IpRepr,
    NdiscNeighborFlags, NdiscRepr, RawHardwareAddress,
};

use super::addresses::OwnAddresses;
use super::control_frame::{ARP, ON_LINK, solicited_node};
use crate::Side;
use crate::wire::{HeaderTemplate, Ports, SegmentSpec};

const SHORTEST_FRAME: usize = 60;
const HOP_LIMIT: u8 = 64;
const BROADCAST: MacAddr = [0xff; 6];
const ALL_NODES: Address = Address(0xff02 << 112 | 1);
const PONG: u8 = 0;
const PONG_V6: u8 = 129;

pub(super) struct FrameWriter<'a> {
    pub(super) addresses: &'a OwnAddresses,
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
            self.start(to, Some(tags), ARP);
            self.arp(ArpOperation::Reply, Some(about), to, asker);
        } else {
            self.start(if asker.is_some() { to } else { group_mac(ALL_NODES) }, Some(tags), ether_type(about));
            self.advertise(about, asker);
        }
        self.send(side);
    }

    /// Says that a virtual address is here, to everyone outside.
    pub(super) fn announce(&mut self, address: Address) {
        if address.is_v4() {
            self.start(BROADCAST, None, ARP);
            self.arp(ArpOperation::Request, Some(address), [0; 6], Some(address));
        } else {
            self.start(group_mac(ALL_NODES), None, ether_type(address));
            self.advertise(address, None);
        }
        self.send(Side::Outside);
    }

    /// Asks where `server` is: only at `known` if that is given, or else everyone inside.
    pub(super) fn ask(&mut self, server: Address, known: Option<MacAddr>) {
        let own = self.addresses.own_towards(server);
        if server.is_v4() {
            // With no address of our own, this is a probe (RFC 5227).
            self.start(known.unwrap_or(BROADCAST), None, ARP);
            self.arp(ArpOperation::Request, own, [0; 6], Some(server));
        } else {
            let destination = if known.is_some() { server } else { solicited_node(server) };
            self.start(known.unwrap_or(group_mac(destination)), None, ether_type(server));
            let lladdr = Some(RawHardwareAddress::from_bytes(&self.addresses.mac));
            let message = NdiscRepr::NeighborSolicit { target_addr: server.0.into(), lladdr };
            self.discovery([own.unwrap_or(self.addresses.link_local()), destination], &message);
        }
        self.send(Side::Inside);
    }

    /// Answers a ping. `ends` are the answer's source and destination.
    pub(super) fn echo(&mut self, side: Side, tags: &[u8], to: MacAddr, ends: [Address; 2], body: &[u8]) {
        self.start(to, Some(tags), ether_type(ends[0]));
        self.icmp(ends, HOP_LIMIT, 4 + body.len(), |icmp| {
            icmp[0] = if ends[0].is_v4() { PONG } else { PONG_V6 };
            icmp[4..].copy_from_slice(body);
        });
        self.send(side);
    }

    /// For a connection of our own. We are its outside end.
    pub(super) fn template(&mut self, to: MacAddr, addresses: [Address; 2], ports: Ports) -> HeaderTemplate {
        self.start_for(to, addresses[0]);
        HeaderTemplate::new(self.buffer, addresses, ports)
    }

    /// Begins a frame of our own, of the IP version of `address`.
    pub(super) fn start_for(&mut self, to: MacAddr, address: Address) {
        self.start(to, None, ether_type(address));
    }

    pub(super) fn segment(&mut self, template: &HeaderTemplate, spec: &SegmentSpec<'_>) {
        template.write(Side::Inside, spec, self.buffer);
        self.send(Side::Inside);
    }

    /// Begins a frame: with the `tags` of the one that it answers, or else on our own VLAN.
    fn start(&mut self, to: MacAddr, tags: Option<&[u8]>, ether_type: [u8; 2]) {
        let own_tag = self.addresses.vlan.map(|id| (0x8100_0000 | u32::from(id)).to_be_bytes());
        let tags = tags.unwrap_or(own_tag.as_slice().as_flattened());
        self.buffer.clear();
        for part in [&to, &self.addresses.mac, tags, &ether_type] {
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
            source_hardware_addr: EthernetAddress(self.addresses.mac),
            source_protocol_addr: ipv4(source),
            target_hardware_addr: EthernetAddress(mac),
            target_protocol_addr: ipv4(target),
        };
        message.emit(&mut ArpPacket::new_unchecked(self.grow(message.buffer_len())));
    }

    fn advertise(&mut self, address: Address, asker: Option<Address>) {
        let mut flags = NdiscNeighborFlags::OVERRIDE;
        flags.set(NdiscNeighborFlags::SOLICITED, asker.is_some());
        let lladdr = Some(RawHardwareAddress::from_bytes(&self.addresses.mac));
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
