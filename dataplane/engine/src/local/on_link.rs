//! Answers ARP, neighbour discovery and pings, and learns from them where the servers are.

use ratewall_base::{Address, MacAddr, Time};

use super::LocalStack;
use super::control_frame::{ControlFrame, Message};
use crate::context::Cx;
use crate::network::{Link, Target, is_link_local};
use crate::{FramePool, Side};

pub(crate) struct Heard {
    pub(crate) is_for_us: bool,
    pub(crate) is_announcement: bool,
    pub(crate) vlan: u16,
    /// What it says of where an address is, if that address belongs on the link that it came from.
    pub(crate) binding: Option<(Address, MacAddr)>,
    pub(crate) asked_on_wrong_link: Option<Address>,
}

impl LocalStack {
    /// For a frame that the router does not forward. `None` if it is nothing that we read.
    pub(crate) fn receive_on_link<P: FramePool>(&mut self, cx: &mut Cx<P>, frame: &[u8], port: Side) -> Option<Heard> {
        let control = ControlFrame::parse(frame, port).filter(|control| control.sender != self.network.mac)?;
        let is_to_us = frame.starts_with(&self.network.mac);
        // Other pings go by the limits.
        let is_on_link =
            !matches!(control.message, Message::Ping { source, .. } if !is_to_us || !is_link_local(source));
        let heard = is_on_link.then(|| self.hear(cx, &control, port))?;
        Some(Heard { is_for_us: heard.is_for_us || (is_to_us && heard.binding.is_some()), ..heard })
    }

    pub(super) fn hear<P: FramePool>(&mut self, cx: &mut Cx<P>, control: &ControlFrame<'_>, from: Side) -> Heard {
        let is_here = |link: &Link| link.side == from && u32::from(link.vlan) == control.vlans;
        let belongs = |&(address, _): &(Address, MacAddr)| match self.network.link_with(address) {
            Some(link) => is_here(&link),
            None => !self.network.is_routed() && is_here(&self.network.next_hop(address).0),
        };
        let binding = control.binding().filter(belongs);
        binding.into_iter().for_each(|(address, mac)| self.learn(address, mac, cx.now));
        let asked_on_wrong_link = match control.message {
            Message::Solicit { about, .. } => {
                self.network.link_of_own(about).filter(|link| !is_here(link)).map(|_| about)
            }
            _ => None,
        };
        let is_announcement = matches!(control.message, Message::Advert { .. });
        let (is_for_us, vlan) = (self.answer(cx, control, from), control.vlans as u16 & 0xfff);
        Heard { is_for_us, is_announcement, vlan, binding, asked_on_wrong_link }
    }

    /// Says whether it was ours to answer.
    pub(super) fn answer<P: FramePool>(&mut self, cx: &mut Cx<P>, control: &ControlFrame<'_>, from: Side) -> bool {
        let is_ours = control.subject().is_some_and(|address| self.answers_for(address, control, from));
        if is_ours {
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
        is_ours
    }

    fn answers_for(&self, address: Address, control: &ControlFrame<'_>, side: Side) -> bool {
        let (network, is_virtual) = (&self.network, self.topology.virtual_addresses.contains(&address));
        if !network.is_routed() {
            return if side == Side::Outside {
                is_virtual
            } else {
                self.is_own(address) || address == network.link_local()
            };
        }
        let vlan = u16::try_from(control.vlans).ok().filter(|&vlan| vlan < 0x1000 && network.has_vlan(side, vlan));
        match (control.message, network.link_with(address)) {
            _ if address == network.link_local() => vlan.is_some(),
            _ if network.routes.find(address).target != Target::Local => false,
            (Message::Ping { .. }, _) => true,
            (_, Some(link)) if !is_virtual || link.side == Side::Outside => {
                link.side == side && Some(link.vlan) == vlan
            }
            _ => side == Side::Outside && vlan.is_some(),
        }
    }

    /// A server that is behind a router has that router's MAC address.
    fn learn(&mut self, neighbour: Address, mac: MacAddr, now: Time) {
        for address in [&neighbour].into_iter().chain(self.network.servers_behind(neighbour)) {
            let Some(backends) = self.topology.targets.get(address) else { continue };
            backends.iter().for_each(|backend| backend.set_mac(mac));
            if let Some(health) = &mut self.health {
                health.on_mac(*address, now);
            }
        }
    }
}
