//! A router among hosts that answer its ARP and neighbour discovery, on whichever link they are asked.

use std::cell::RefCell;
use std::net::IpAddr;
use std::time::Duration;

use ratewall_engine::Side;

use crate::harness::*;

pub(super) const MAC: Link = [2, 0, 0, 0, 0, 0x99];

pub(super) fn tag(vlan: u16) -> &'static [u8] {
    if vlan == 0 { &[] } else { Vec::from([0x81, 0, 0, vlan as u8]).leak() }
}

pub(super) struct Site {
    pub(super) wall: Wall,
    pub(super) is_on: RefCell<fn(IpAddr) -> bool>,
    /// Whom the router has asked for, and whether by broadcast.
    pub(super) questions: RefCell<Vec<(IpAddr, bool)>>,
    own: Vec<IpAddr>,
}

impl Site {
    pub(super) fn new(workers: usize, config: &str) -> Self {
        Self::with_hosts(workers, config, |_| true)
    }

    pub(super) fn with_hosts(workers: usize, config: &str, is_on: fn(IpAddr) -> bool) -> Self {
        let policy = parse_policy(config);
        let services = policy.services.iter().map(|service| service.address);
        let own = policy.presence.interfaces().map(|interface| interface.address.addr()).chain(services).collect();
        let mut wall = Wall::new(workers, config);
        wall.poll_after_each_burst();
        let site = Self { wall, is_on: is_on.into(), questions: RefCell::default(), own };
        site.run(millis(40));
        site
    }

    pub(super) fn addressed(&self, frame: Vec<u8>) -> Vec<u8> {
        [&MAC, &[2, 0, 0, 0, 0, 7], &frame[12..]].concat()
    }

    /// Sends a frame to the router, and gives what comes out, apart from ARP and neighbour discovery.
    pub(super) fn send(&self, from: Side, frame: Vec<u8>) -> Vec<Seen> {
        self.wall.send(from, self.addressed(frame));
        self.settle()
    }

    pub(super) fn settle(&self) -> Vec<Seen> {
        let mut out = self.answer();
        if self.wall.stats().packets.held > 0 {
            self.wall.leap(millis(1));
            out.extend(self.answer());
        }
        out
    }

    pub(super) fn run(&self, duration: Duration) -> Vec<Seen> {
        let step = |_| {
            self.wall.leap(millis(10));
            self.answer()
        };
        (0..duration.as_millis() / 10).flat_map(step).collect()
    }

    fn answer(&self) -> Vec<Seen> {
        let mut out = Vec::new();
        while let frames @ [_, ..] = &self.wall.take()[..] {
            for seen in frames {
                let (tags, rest) = seen.frame[12..].split_at(if seen.frame[12] == 0x81 { 4 } else { 0 });
                let (host, answer) = match *rest {
                    [0x08, 0x06, ref packet @ ..] if packet[7] == 1 => {
                        let host = address_of(&packet[24..28]);
                        (host, arp(2, (&Server::link_of(host), host), (&MAC, address_of(&packet[14..18]))))
                    }
                    [0x86, 0xdd, ref packet @ ..] if packet[6..8] == [58, 255] && packet[40] == 135 => {
                        let host = address_of(&packet[48..64]);
                        let message =
                            [&[136, 0, 0, 0, 0x60, 0, 0, 0][..], &octets(host), &[2, 1], &Server::link_of(host)];
                        (host, icmp(host, address_of(&packet[8..24]), 255, &message.concat()))
                    }
                    [0x08, 0x06, ..] | [0x86, 0xdd, _, _, _, _, _, _, 58, 255, ..] => continue,
                    _ => {
                        out.push(seen.clone());
                        continue;
                    }
                };
                if !self.own.contains(&host) {
                    self.questions.borrow_mut().push((host, seen.frame[0] & 1 == 1));
                    if self.is_on.borrow()(host) {
                        self.wall.send(seen.to, [&MAC, &Server::link_of(host), tags, &answer].concat());
                    }
                }
            }
        }
        out
    }
}
