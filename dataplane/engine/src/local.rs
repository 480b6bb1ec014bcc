//! The box's own small IP stack: it answers for its addresses, and checks its servers. In the wire without pools
//! it is silent.

mod control_frame;
mod frame_writer;
mod health;
mod on_link;

use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;

use control_frame::ControlFrame;
use frame_writer::FrameWriter;
pub(crate) use frame_writer::IcmpError;
use health::HealthChecker;
use ratewall_base::{Address, MacAddr, Seed};
use ratewall_limits::{Status, Topology};

use crate::context::Cx;
use crate::network::{Network, Target};
use crate::packet::{Packet, Step, Verdict};
use crate::wire::{Checksum, Kind, RST, SegmentSpec, Side, check_tcp};
use crate::{DropReason, FramePool, Source};

/// Health checks come from these ports, and the proxy's connections from those above.
pub(crate) const PROBE_PORTS: std::ops::Range<u16> = 10_000..20_000;

/// Room for the answer to the largest ping, behind any link header.
const LARGEST_FRAME: usize = 66_000;

/// Behind a router every frame has our MAC address, so those for the proxy are told apart by one that none has.
const PROXY_MAC: MacAddr = [0; 6];

pub(crate) struct LocalStack {
    topology: Arc<Topology>,
    network: Arc<Network>,
    health: Option<HealthChecker>,
    buffer: Vec<u8>,
}

impl LocalStack {
    /// One on every worker. Only the one with `probes`, worker 0, speaks without being asked.
    pub(crate) fn new(probes: bool, workers: usize, secret: Seed) -> Self {
        Self {
            topology: Arc::default(),
            network: Arc::default(),
            health: probes.then(|| HealthChecker::new(workers, secret)),
            buffer: Vec::with_capacity(LARGEST_FRAME),
        }
    }

    /// The only place that allocates. Checks of the backends that stay go on undisturbed.
    pub(crate) fn adopt<P: FramePool>(&mut self, cx: &mut Cx<P>) {
        let topology = Arc::clone(cx.limiter.topology());
        if cx.source == Source::Capture {
            topology.targets.values().flatten().for_each(|backend| backend.set_status(Status::Up));
        } else if cx.nat.has_pools() || cx.network.is_routed() {
            let network = Arc::clone(&cx.network);
            if let Some(health) = &mut self.health {
                health.adopt(&topology, &network, network.config != self.network.config, cx.now);
            }
            cx.nat.set_own_mac(if network.is_routed() { PROXY_MAC } else { network.mac });
            (self.topology, self.network) = (topology, network);
        }
    }

    /// Whether we speak to servers from this address.
    #[inline]
    pub(crate) fn is_own(&self, address: Address) -> bool {
        match self.network.link_of_own(address) {
            Some(link) => link.side == Side::Inside || self.network.config.is_one_arm(),
            None => !self.network.has_source_like(address) && self.topology.proxied_addresses.contains(&address),
        }
    }

    /// The address and the link header with which the proxy reaches `server`, at `mac`, for `service`.
    pub(crate) fn link_header_to(&self, server: Address, mac: MacAddr, service: Address) -> (Address, Vec<u8>) {
        let mut header = Vec::new();
        FrameWriter { network: &self.network, buffer: &mut header, out: &mut |_, _| {} }.start_for(mac, server);
        (self.network.own_towards(server).unwrap_or(service), header)
    }

    /// Whether an IP packet from the outside is for us.
    pub(crate) fn is_addressed<P: FramePool>(&self, cx: &Cx<P>, packet: &Packet<P::Frame>) -> bool {
        let server = packet.headers.addresses(packet.bytes())[1];
        if self.network.is_routed() {
            return self.network.routes.find(server).target == Target::Local;
        }
        cx.nat.is_active()
            && (packet.bytes().starts_with(&self.network.mac) || cx.nat.is_virtual(&self.topology, server))
    }

    /// Lets the frame go on unless it is for us alone.
    #[inline(never)]
    pub(crate) fn receive_non_tcp_udp<P: FramePool>(&mut self, cx: &mut Cx<P>, packet: &Packet<P::Frame>) -> Step {
        let (frame, from) = (packet.bytes(), packet.from());
        // With nothing to answer for we are only a wire, even to another box with the same MAC address.
        if self.topology.virtual_addresses.is_empty() && self.network.own_addresses().next().is_none() {
            return Continue(());
        }
        let is_answered = match ControlFrame::parse(frame, from) {
            // The router has taken ARP and neighbour discovery, and all that is left has our MAC address.
            Some(control) if self.network.is_routed() => self.answer(cx, &control, from),
            Some(control) if control.sender != self.network.mac => self.hear(cx, &control, from).is_for_us,
            _ => false,
        };
        let is_ours = is_answered || (!self.network.is_routed() && frame.starts_with(&self.network.mac));
        if is_ours { Break(Verdict::Drop(DropReason::Answered)) } else { Continue(()) }
    }

    /// Asks where a neighbour is: only at `known` if that is given.
    pub(crate) fn ask_neighbour<P: FramePool>(&mut self, cx: &mut Cx<P>, neighbour: Address, known: Option<MacAddr>) {
        if let Some(link) = self.network.link_with(neighbour) {
            self.write(cx, |writer, _| writer.ask_on(link, neighbour, known));
        }
    }

    /// `ends` are its source and destination, and `packet` is what it is about.
    pub(crate) fn send_error<P: FramePool>(
        &mut self,
        cx: &mut Cx<P>,
        error: IcmpError,
        ends: [Address; 2],
        packet: &[u8],
    ) {
        self.write(cx, |writer, _| writer.error(error, ends, packet));
    }

    fn write<P: FramePool>(
        &mut self,
        cx: &mut Cx<P>,
        act: impl FnOnce(&mut FrameWriter<'_>, Option<&mut HealthChecker>),
    ) {
        let out = &mut |to, bytes: &[u8]| cx.egress.inject(to, bytes);
        act(&mut FrameWriter { network: &self.network, buffer: &mut self.buffer, out }, self.health.as_mut());
    }

    /// For a packet from the inside to an own address, on the worker that owns it.
    pub(crate) fn receive_own<P: FramePool>(&mut self, cx: &mut Cx<P>, packet: &Packet<P::Frame>) -> Verdict {
        let (frame, headers, now) = (packet.bytes(), &packet.headers, cx.now);
        if !headers.is_tcp || headers.kind != Kind::Unfragmented {
            return Verdict::Drop(DropReason::NotServed);
        }
        let is_for_us = frame.starts_with(&self.network.mac) && check_tcp(frame, headers) != Checksum::Bad;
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
