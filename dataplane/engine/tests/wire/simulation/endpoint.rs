//! A host with one smoltcp socket.

use std::collections::VecDeque;
use std::net::IpAddr;

use ratewall_engine::Side;
use smoltcp::iface::{Config, Context, Interface, SocketHandle, SocketSet};
use smoltcp::phy::{self, Device, DeviceCapabilities, Medium};
use smoltcp::socket::tcp::{Socket, SocketBuffer};
use smoltcp::time::Instant;
use smoltcp::wire::{EthernetAddress, IpCidr};

use super::Dice;
use super::watchdog::Watchdog;
use crate::harness::{Link, address_of, arp, icmp};

const GATEWAY: Link = [2, 0, 0, 0, 0, 9];

pub(super) struct Endpoint {
    interface: Interface,
    nic: Nic,
    sockets: SocketSet<'static>,
    handle: SocketHandle,
    watchdog: Watchdog,
}

impl Endpoint {
    pub(super) fn new(dice: &mut Dice, side: Side, addresses: &[IpAddr]) -> Self {
        let (link, mtu) = ([2, 0, 0, 0, 0, side as u8 + 1], dice.pick(&[1_294, 1_514]));
        let mut nic = Nic { link, mtu, received: VecDeque::new(), sent: Vec::new() };
        let mut config = Config::new(EthernetAddress(link).into());
        config.random_seed = dice.roll();
        let mut interface = Interface::new(config, &mut nic, Instant::ZERO);
        interface.update_ip_addrs(|own| own.extend(addresses.iter().map(|&address| IpCidr::new(address.into(), 0))));

        // The largest takes window scaling.
        let [incoming, outgoing] = [(); 2].map(|()| SocketBuffer::new(vec![0; dice.pick(&[4_096, 16_384, 200_000])]));
        let mut socket = Socket::new(incoming, outgoing);
        socket.set_nagle_enabled(dice.chance(30));
        let mut sockets = SocketSet::new(Vec::new());
        Self { handle: sockets.add(socket), interface, nic, sockets, watchdog: Watchdog::default() }
    }

    pub(super) fn socket(&mut self) -> (&mut Socket<'static>, &mut Context) {
        (self.sockets.get_mut(self.handle), self.interface.context())
    }

    pub(super) fn receive(&mut self, mut frame: Vec<u8>) {
        frame[..6].copy_from_slice(&self.nic.link);
        self.watchdog.note_received(&frame);
        self.nic.received.push_back(frame);
    }

    /// Returns what it sends.
    pub(super) fn poll(&mut self, now: u64) -> Vec<Vec<u8>> {
        self.interface.poll(Instant::from_millis(now as i64), &mut self.nic, &mut self.sockets);
        let mut sent = std::mem::take(&mut self.nic.sent);
        sent.retain(|frame| answer_look_up(frame).map(|answer| self.nic.received.push_back(answer)).is_none());
        if !self.socket().0.is_active() {
            self.watchdog = Watchdog::default();
        } else if let Some(frame) = sent.last() {
            self.watchdog.note_sent(frame, now);
        } else if self.watchdog.due() <= now {
            self.nic.received.extend(self.watchdog.duplicate_acknowledgements());
            sent.extend(self.watchdog.probe(now));
            sent.extend(self.watchdog.lost_finish());
        }
        sent
    }

    pub(super) fn next_poll(&mut self, now: u64) -> u64 {
        let due = self.interface.poll_at(Instant::from_millis(now as i64), &self.sockets);
        let due = due.map_or(u64::MAX, |due| due.total_millis() as u64);
        if self.nic.received.is_empty() { due.min(self.watchdog.due()) } else { now }
    }
}

/// Every neighbour is behind the gateway, which answers at once.
fn answer_look_up(frame: &[u8]) -> Option<Vec<u8>> {
    let (asker, packet) = (&frame[6..12], &frame[14..]);
    let answer = match frame[12..14] {
        [0x08, 0x06] => arp(2, (&GATEWAY, address_of(&packet[24..28])), (asker, address_of(&packet[14..18]))),
        [0x86, 0xdd] if packet[6] == 58 && packet[40] == 135 => {
            let message = [&[136, 0, 0, 0, 0x60, 0, 0, 0], &packet[48..64], &[2, 1], &GATEWAY].concat();
            icmp(address_of(&packet[48..64]), address_of(&packet[8..24]), 255, &message)
        }
        _ => return None,
    };
    Some([asker, &GATEWAY, &answer].concat())
}

struct Nic {
    link: Link,
    mtu: usize,
    received: VecDeque<Vec<u8>>,
    sent: Vec<Vec<u8>>,
}

struct Received(Vec<u8>);
struct Sender<'a>(&'a mut Vec<Vec<u8>>);

impl Device for Nic {
    type RxToken<'a> = Received;
    type TxToken<'a> = Sender<'a>;

    fn receive(&mut self, _: Instant) -> Option<(Received, Sender<'_>)> {
        Some((Received(self.received.pop_front()?), Sender(&mut self.sent)))
    }

    fn transmit(&mut self, _: Instant) -> Option<Sender<'_>> {
        Some(Sender(&mut self.sent))
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        (capabilities.medium, capabilities.max_transmission_unit) = (Medium::Ethernet, self.mtu);
        capabilities
    }
}

impl phy::RxToken for Received {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(&self.0)
    }
}

impl phy::TxToken for Sender<'_> {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, len: usize, write: F) -> R {
        let mut frame = vec![0; len];
        let result = write(&mut frame);
        self.0.push(frame);
        result
    }
}
