//! The box's own small IP stack: it answers for its addresses, and checks its servers. Without pools it is silent.

mod addresses;
mod control_frame;
mod frame_writer;
mod health;

use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;

use addresses::OwnAddresses;
use control_frame::{ControlFrame, Message};
use frame_writer::FrameWriter;
use health::HealthChecker;
use ratewall_base::{Address, MacAddr, Seed, Time};
use ratewall_limits::{Status, Topology};

use crate::context::Cx;
use crate::packet::{Packet, Step, Verdict};
use crate::wire::{Checksum, Kind, RST, SegmentSpec, Side, check_tcp};
use crate::{DropReason, FramePool, Source};

/// Health checks come from these ports, and the proxy's connections from those above.
pub(crate) const PROBE_PORTS: std::ops::Range<u16> = 10_000..20_000;

/// Room for the answer to the largest ping, behind any link header.
const LARGEST_FRAME: usize = 66_000;

pub(crate) struct LocalStack {
    topology: Arc<Topology>,
    addresses: OwnAddresses,
    health: Option<HealthChecker>,
    buffer: Vec<u8>,
}

impl LocalStack {
    /// One on every worker. Only the one with `probes`, worker 0, speaks without being asked.
    pub(crate) fn new(probes: bool, workers: usize, secret: Seed) -> Self {
        let topology = Arc::<Topology>::default();
        Self {
            addresses: OwnAddresses::of(&topology.presence),
            topology,
            health: probes.then(|| HealthChecker::new(workers, secret)),
            buffer: Vec::with_capacity(LARGEST_FRAME),
        }
    }

    /// The only place that allocates. Checks of the backends that stay go on undisturbed.
    pub(crate) fn adopt<P: FramePool>(&mut self, cx: &mut Cx<P>) {
        let topology = Arc::clone(cx.limiter.topology());
        if cx.source == Source::Capture {
            topology.targets.values().flatten().for_each(|backend| backend.set_status(Status::Up));
        } else if cx.nat.has_pools() {
            let addresses = OwnAddresses::of(&topology.presence);
            if let Some(health) = &mut self.health {
                health.adopt(&topology, addresses != self.addresses, cx.now);
            }
            cx.nat.set_own_mac(addresses.mac);
            (self.topology, self.addresses) = (topology, addresses);
        }
    }

    /// Whether we speak to servers from this address.
    #[inline]
    pub(crate) fn is_own(&self, address: Address) -> bool {
        match self.addresses.own_towards(address) {
            Some(own) => own == address,
            None => self.topology.proxied_addresses.contains(&address),
        }
    }

    /// The address and the link header with which the proxy reaches a server of `service`.
    pub(crate) fn link_header_to(&self, server: MacAddr, service: Address) -> (Address, Vec<u8>) {
        let mut header = Vec::new();
        FrameWriter { addresses: &self.addresses, buffer: &mut header, out: &mut |_, _| {} }.start_for(server, service);
        (self.addresses.own_towards(service).unwrap_or(service), header)
    }

    /// Whether an IP packet from the outside is for us.
    pub(crate) fn is_addressed<P: FramePool>(&self, cx: &Cx<P>, packet: &Packet<P::Frame>) -> bool {
        let server = packet.headers.addresses(packet.bytes())[1];
        cx.nat.is_active()
            && (packet.bytes().starts_with(&self.addresses.mac) || cx.nat.is_virtual(&self.topology, server))
    }

    /// Lets the frame go on unless it is for us alone.
    #[inline(never)]
    pub(crate) fn receive_non_tcp_udp<P: FramePool>(&mut self, cx: &mut Cx<P>, packet: &Packet<P::Frame>) -> Step {
        let (frame, from) = (packet.bytes(), packet.from());
        // With nothing to answer for we are only a wire, even to another box with the same MAC address.
        if self.topology.virtual_addresses.is_empty() && self.topology.presence.addresses.is_empty() {
            return Continue(());
        }
        let mut is_ours = frame.starts_with(&self.addresses.mac);
        if let Some(control) = ControlFrame::parse(frame, from).filter(|control| control.sender != self.addresses.mac) {
            if from == Side::Inside && control.vlans == self.addresses.vlan.map_or(0, u32::from) {
                control.binding().into_iter().for_each(|(address, mac)| self.learn(address, mac, cx.now));
            }
            if control.subject().is_some_and(|address| self.answers_for(address, from)) {
                is_ours = true;
                self.write(cx, |writer, _| match control.message {
                    Message::Solicit { asker, mac, about } => {
                        writer.answer(from, control.tags, mac.unwrap_or(control.sender), asker, about);
                    }
                    Message::Ping { source, destination, body } => {
                        writer.echo(from, control.tags, control.sender, [destination, source], body);
                    }
                    Message::Advert { .. } => {}
                });
            }
        }
        if is_ours { Break(Verdict::Drop(DropReason::Answered)) } else { Continue(()) }
    }

    fn write<P: FramePool>(
        &mut self,
        cx: &mut Cx<P>,
        act: impl FnOnce(&mut FrameWriter<'_>, Option<&mut HealthChecker>),
    ) {
        let out = &mut |to, bytes: &[u8]| cx.egress.inject(to, bytes);
        act(&mut FrameWriter { addresses: &self.addresses, buffer: &mut self.buffer, out }, self.health.as_mut());
    }

    fn answers_for(&self, address: Address, side: Side) -> bool {
        match side {
            Side::Outside => self.topology.virtual_addresses.contains(&address),
            Side::Inside => self.is_own(address) || address == self.addresses.link_local(),
        }
    }

    fn learn(&mut self, address: Address, mac: MacAddr, now: Time) {
        let Some(backends) = self.topology.targets.get(&address) else { return };
        backends.iter().for_each(|backend| backend.set_mac(mac));
        if let Some(health) = &mut self.health {
            health.on_mac(address, now);
        }
    }

    /// For a packet from the inside to an own address, on the worker that owns it.
    pub(crate) fn receive_own<P: FramePool>(&mut self, cx: &mut Cx<P>, packet: &Packet<P::Frame>) -> Verdict {
        let (frame, headers, now) = (packet.bytes(), &packet.headers, cx.now);
        if !headers.is_tcp || headers.kind != Kind::Unfragmented {
            return Verdict::Drop(DropReason::NotServed);
        }
        let is_for_us = frame.starts_with(&self.addresses.mac) && check_tcp(frame, headers) != Checksum::Bad;
        if let Some(segment) = packet.tcp().filter(|_| is_for_us) {
            self.write(cx, |writer, health| {
                let is_of_check = health.is_some_and(|health| health.on_segment(frame, headers, &segment, now, writer));
                // A bare acknowledgement is the last word of a check that we have already forgotten.
                if !is_of_check && !segment.has(RST) && segment.end() != segment.seq {
                    writer.segment(&packet.template(), &SegmentSpec::reset_for(&segment));
                }
            });
        }
        Verdict::Drop(DropReason::Answered)
    }

    /// Does a bounded part of what is due.
    pub(crate) fn poll<P: FramePool>(&mut self, cx: &mut Cx<P>) {
        let now = cx.now;
        self.write(cx, |writer, health| health.into_iter().for_each(|health| health.poll(now, writer)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::*;

    #[test]
    fn it_answers_arp_for_a_virtual_address_and_lets_the_rest_cross() {
        let pool = "[[service]]\naddress = '192.0.2.10'\nport = 80\nserver = [{ address = '192.0.2.101' }]";
        let (mut cx, mut local) = (context(pool), stages().local);
        cx.nat.adopt(cx.limiter.topology());
        local.adopt(&mut cx);
        for (host, step, answers) in [(10, Break(Verdict::Drop(DropReason::Answered)), 1), (11, Continue(()), 0)] {
            let arp = b"\xff\xff\xff\xff\xff\xffbrowse\x08\x06\0\x01\x08\0\x06\x04\0\x01browse\x0a\0\0\x01\0\0\0\0\0\0";
            let request = parse([&arp[..], &[192, 0, 2, host]].concat(), Side::Outside);
            assert_eq!(local.receive_non_tcp_udp(&mut cx, &request), step);
            assert_eq!(sent(&mut cx, Side::Outside).len(), answers);
        }
    }
}
