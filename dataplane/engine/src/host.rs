//! The box's own small presence on the wire: it answers for its addresses, and watches its servers.

mod call;
mod identity;
mod message;
mod probe;
mod status_line;
mod voice;
mod watch;

use std::sync::Arc;

use identity::Identity;
use message::{Heard, Message};
use ratewall_limits::{Address, LinkAddress, Neighbourhood, Seed};
use voice::Voice;
use watch::Watch;

use crate::Side;
use crate::wire::{Checksum, Draft, Kind, Packet, RST, Route, Segment, check_tcp};

const MILLISECOND: u64 = 1_000_000;
const SECOND: u64 = 1_000 * MILLISECOND;

/// Health checks come from these ports, and the proxy's connections from those above.
pub(crate) const PROBE_PORTS: std::ops::Range<u16> = 10_000..20_000;

/// Room for the answer to the largest ping, behind any link header.
const LARGEST_FRAME: usize = 66_000;

pub(crate) struct Host {
    neighbourhood: Arc<Neighbourhood>,
    identity: Identity,
    watch: Option<Watch>,
    buffer: Vec<u8>,
}

impl Host {
    /// One on every worker. Only the one with `probes`, worker 0, speaks without being asked.
    pub(crate) fn new(probes: bool, workers: usize, secret: Seed) -> Self {
        let neighbourhood = Arc::<Neighbourhood>::default();
        Self {
            identity: Identity::of(&neighbourhood.presence),
            neighbourhood,
            watch: probes.then(|| Watch::new(workers, secret)),
            buffer: Vec::with_capacity(LARGEST_FRAME),
        }
    }

    /// The only place that allocates. Checks of the targets that stay go on undisturbed.
    pub(crate) fn adopt(&mut self, neighbourhood: Arc<Neighbourhood>, now: u64) {
        let identity = Identity::of(&neighbourhood.presence);
        if let Some(watch) = &mut self.watch {
            watch.adopt(&neighbourhood, identity != self.identity, now);
        }
        (self.neighbourhood, self.identity) = (neighbourhood, identity);
    }

    #[inline]
    pub(crate) fn link_address(&self) -> LinkAddress {
        self.identity.link
    }

    /// Whether we speak to servers from this address.
    #[inline]
    pub(crate) fn is_own(&self, address: Address) -> bool {
        match self.identity.own_towards(address) {
            Some(own) => own == address,
            None => self.neighbourhood.proxied_addresses.contains(&address),
        }
    }

    /// The address and the link header with which the proxy reaches a server of `service`.
    pub(crate) fn way_to(&self, server: LinkAddress, service: Address) -> (Address, Vec<u8>) {
        let mut header = Vec::new();
        Voice { identity: &self.identity, buffer: &mut header, out: &mut |_, _| {} }.start_for(server, service);
        (self.identity.own_towards(service).unwrap_or(service), header)
    }

    /// For a frame that is neither TCP nor UDP. True if it was for us alone, and must not cross.
    pub(crate) fn on_other(&mut self, frame: &[u8], from: Side, now: u64, out: &mut dyn FnMut(Side, &[u8])) -> bool {
        // With nothing to answer for we are only a wire, even to another box with the same link address.
        if self.neighbourhood.virtual_addresses.is_empty() && self.neighbourhood.presence.addresses.is_empty() {
            return false;
        }
        let is_to_us = frame.starts_with(&self.identity.link);
        let Some(heard) = Heard::parse(frame, from).filter(|heard| heard.sender != self.identity.link) else {
            return is_to_us;
        };
        if from == Side::Inside && heard.vlans == self.identity.vlan.map_or(0, u32::from) {
            heard.binding().into_iter().for_each(|(address, link)| self.learn(address, link, now));
        }
        let is_ours = heard.subject().is_some_and(|address| self.answers_for(address, from));
        if is_ours {
            let mut voice = Voice { identity: &self.identity, buffer: &mut self.buffer, out };
            match heard.message {
                Message::Question { asker, link, about } => {
                    voice.answer(from, heard.tags, link.unwrap_or(heard.sender), asker, about);
                }
                Message::Ping { source, destination, body } => {
                    voice.echo(from, heard.tags, heard.sender, [destination, source], body);
                }
                Message::Claim { .. } => {}
            }
        }
        is_ours || is_to_us
    }

    fn answers_for(&self, address: Address, side: Side) -> bool {
        match side {
            Side::Outside => self.neighbourhood.virtual_addresses.contains(&address),
            Side::Inside => self.is_own(address) || address == self.identity.link_local(),
        }
    }

    fn learn(&mut self, address: Address, link: LinkAddress, now: u64) {
        let Some(targets) = self.neighbourhood.targets.get(&address) else { return };
        targets.iter().for_each(|target| target.set_link(link));
        if let Some(watch) = &mut self.watch {
            watch.on_link(address, now);
        }
    }

    /// For a TCP segment from the inside to an own address, on the worker that owns it.
    pub(crate) fn on_segment(&mut self, frame: &[u8], packet: &Packet, now: u64, out: &mut dyn FnMut(Side, &[u8])) {
        let is_whole = packet.is_tcp && packet.kind == Kind::Whole && packet.end as usize <= frame.len();
        if !is_whole || !frame.starts_with(&self.identity.link) {
            return;
        }
        let Some(segment) = Segment::parse(frame, packet).filter(|_| check_tcp(frame, packet) != Checksum::Bad) else {
            return;
        };
        let mut voice = Voice { identity: &self.identity, buffer: &mut self.buffer, out };
        if self.watch.as_mut().is_some_and(|watch| watch.on_segment(frame, packet, &segment, now, &mut voice)) {
            return;
        }
        // A bare acknowledgement is the last word of a check that we have already forgotten.
        if !segment.has(RST) && segment.end() != segment.seq {
            voice.segment(&Route::of(frame, packet), &Draft::reset_for(&segment));
        }
    }

    /// Does a bounded part of what is due.
    #[inline]
    pub(crate) fn poll(&mut self, now: u64, out: &mut dyn FnMut(Side, &[u8])) {
        if let Some(watch) = self.watch.as_mut().filter(|watch| watch.next_deadline() <= now) {
            watch.poll(now, &mut Voice { identity: &self.identity, buffer: &mut self.buffer, out });
        }
    }
}
