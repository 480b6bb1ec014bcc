//! The servers of a pool, as far as the wall's look-ups and health checks can tell.
//!
//! `Servers::bring_up(&wall, &["192.0.2.101"])` makes them known. From then on let time pass with
//! [`Servers::run`], or they will seem dead. Clients' frames stay on the cable.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::{ACK, FIN, Inside, OK, Outside, Path, RST, SYN, Seen, Segment, Wall, ip, millis};

pub(crate) type Link = [u8; 6];

const ARP: [u8; 2] = [0x08, 0x06];

pub(crate) struct Server {
    pub(crate) address: IpAddr,
    pub(crate) link: Link,
    pub(crate) tags: &'static [u8],
    /// If not, it sends nothing at all.
    pub(crate) is_on: bool,
    pub(crate) is_listening: bool,
    /// One segment each. With none, it accepts and then hangs.
    pub(crate) response: Vec<String>,
    /// This many of the next segments to it are lost.
    pub(crate) losses: usize,
    pub(crate) look_ups: Vec<Vec<u8>>,
    /// The port of each SYN.
    pub(crate) calls: Vec<u16>,
    pub(crate) requests: Vec<String>,
    pub(crate) resets: usize,
    /// By the wall's port.
    pub(crate) sockets: HashMap<u16, Socket>,
}

#[derive(Default)]
pub(crate) struct Socket {
    next: u32,
    expected: u32,
    received: String,
    sent_fin: bool,
    saw_fin: bool,
}

pub(crate) struct Servers<'a> {
    wall: &'a Wall,
    pub(crate) all: Vec<Server>,
    /// The wall's ARP and neighbour discovery on the outside.
    pub(crate) announcements: Vec<Vec<u8>>,
}

impl<'a> Servers<'a> {
    pub(crate) fn new(wall: &'a Wall, addresses: &[&str]) -> Self {
        Self { wall, all: addresses.iter().map(|text| Server::new(ip(text))).collect(), announcements: Vec::new() }
    }

    pub(crate) fn bring_up(wall: &'a Wall, addresses: &[&str]) -> Self {
        let mut servers = Self::new(wall, addresses);
        servers.run(millis(40));
        servers
    }

    /// Lets time pass, and answers every 10 ms.
    pub(crate) fn run(&mut self, duration: Duration) {
        for _ in 0..duration.as_millis().div_ceil(10) {
            self.wall.advance(millis(10));
            self.answer();
        }
    }

    fn answer(&mut self) {
        loop {
            let frames = self.wall.take_if(is_the_walls_own);
            if frames.is_empty() {
                return;
            }
            for Seen { to, frame } in frames {
                if to == Outside {
                    self.announcements.push(frame);
                    continue;
                }
                let answers = self.all.iter_mut().filter(|server| server.is_on).flat_map(|server| server.take(&frame));
                answers.for_each(|answer| self.wall.send(Inside, answer));
            }
        }
    }
}

/// Pooled flows' answers leave from the wall's link address too, but only outwards.
fn is_the_walls_own(Seen { to, frame }: &Seen) -> bool {
    let is_from_wall = frame.get(6..8).is_some_and(|start| start[0] == 2 && start[1] >> 4 == 7);
    is_from_wall && (*to == Inside || frame[0] & 1 == 1)
}

impl Server {
    fn new(address: IpAddr) -> Self {
        Self {
            address,
            link: Self::link_of(address),
            tags: &[],
            is_on: true,
            is_listening: true,
            response: vec![OK.into()],
            losses: 0,
            look_ups: Vec::new(),
            calls: Vec::new(),
            requests: Vec::new(),
            resets: 0,
            sockets: HashMap::new(),
        }
    }

    /// The link address that a server starts with.
    pub(crate) fn link_of(address: IpAddr) -> Link {
        let [a, b] = *octets(address).last_chunk().expect("an address");
        [2, 0, 0, 1, a, b]
    }

    fn take(&mut self, frame: &[u8]) -> Vec<Vec<u8>> {
        let (wall, own) = (&frame[6..12], octets(self.address));
        let is_for_us = frame[0] & 1 == 1 || frame[..6] == self.link;
        let Some(rest) = frame[12..].strip_prefix(self.tags).filter(|_| is_for_us) else { return Vec::new() };
        let (ether_type, packet) = rest.split_at(2);
        let answer = match ether_type {
            [0x08, 0x06] if packet[7] == 1 && packet[24..28] == own => {
                arp(2, (&self.link, self.address), (wall, address_of(&packet[14..18])))
            }
            [0x86, 0xdd] if packet[6..8] == [58, 255] && packet[40] == 135 && packet[48..64] == own => {
                // As Linux does, it names its link address only to a multicast solicitation.
                let option = if frame[0] & 1 == 1 { [&[2, 1][..], &self.link].concat() } else { Vec::new() };
                let message = [&[136, 0, 0, 0, 0x60, 0, 0, 0][..], &own, &option].concat();
                icmp(self.address, address_of(&packet[8..24]), 255, &message)
            }
            [0x08, 0x00] if packet[9] == 6 && packet[16..20] == own => {
                return self.take_segment(frame, address_of(&packet[12..16]), &packet[20..]);
            }
            [0x86, 0xdd] if packet[6] == 6 && packet[24..40] == own => {
                return self.take_segment(frame, address_of(&packet[8..24]), &packet[40..]);
            }
            _ => return Vec::new(),
        };
        self.look_ups.push(frame.to_vec());
        vec![[wall, &self.link, self.tags, &answer].concat()]
    }

    fn take_segment(&mut self, frame: &[u8], caller: IpAddr, tcp: &[u8]) -> Vec<Vec<u8>> {
        if self.losses > 0 {
            self.losses -= 1;
            return Vec::new();
        }
        let [from, to] = [0, 2].map(|at| u16::from_be_bytes([tcp[at], tcp[at + 1]]));
        let path =
            Path { outside: SocketAddr::new(caller, from), inside: SocketAddr::new(self.address, to), tags: self.tags };
        // A path has link addresses of its own.
        let usual = [&path.tcp(Outside, &Segment::default())[..12], &frame[12..]].concat();
        let segment = Seen { to: Inside, frame: usual }.segment(&path).expect("a segment with good checksums");
        let answers = self.converse(from, to, &segment);
        answers.iter().map(|answer| [&frame[6..12], &self.link, &path.tcp(Inside, answer)[12..]].concat()).collect()
    }

    fn converse(&mut self, from: u16, to: u16, segment: &Segment) -> Vec<Segment> {
        if segment.has(SYN) {
            self.calls.push(to);
            let mut socket = Socket { next: u32::MAX - 5, expected: segment.seq.wrapping_add(1), ..Socket::default() };
            let answer = socket.send(if self.is_listening { SYN } else { RST }, "");
            self.sockets.extend(self.is_listening.then_some((from, socket)));
            return vec![answer];
        }
        let socket = self.sockets.get_mut(&from).filter(|socket| socket.expected == segment.seq);
        let Some(socket) = socket else { return Vec::new() };
        if segment.has(RST) {
            self.resets += 1;
            self.sockets.remove(&from);
            return Vec::new();
        }
        let len = segment.data.len() as u32 + u32::from(segment.has(FIN));
        socket.expected = socket.expected.wrapping_add(len);
        socket.received += &String::from_utf8_lossy(&segment.data);
        socket.saw_fin |= segment.has(FIN);
        let mut answers = Vec::from_iter((len > 0).then(|| socket.send(0, "")));
        let has_request = socket.received.ends_with("\r\n\r\n");
        if has_request {
            self.requests.push(std::mem::take(&mut socket.received));
            answers.extend(self.response.iter().map(|piece| socket.send(0, piece)));
        }
        if !socket.sent_fin && (socket.saw_fin || (has_request && !self.response.is_empty())) {
            answers.push(socket.send(FIN, ""));
        }
        if socket.saw_fin && segment.ack == socket.next {
            self.sockets.remove(&from);
        }
        answers
    }
}

impl Socket {
    fn send(&mut self, flag: u8, text: &str) -> Segment {
        let segment = Segment { seq: self.next, ack: self.expected, flags: flag | ACK, data: text.into() };
        self.next = self.next.wrapping_add(text.len() as u32 + u32::from(segment.has(SYN | FIN)));
        self.sent_fin |= segment.has(FIN);
        segment
    }
}

pub(crate) fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

pub(crate) fn address_of(bytes: &[u8]) -> IpAddr {
    let ipv6 = |_| <[u8; 16]>::try_from(bytes).expect("an address").into();
    <[u8; 4]>::try_from(bytes).map_or_else(ipv6, IpAddr::from)
}

/// From the EtherType on.
pub(crate) fn arp(operation: u8, sender: (&[u8], IpAddr), target: (&[u8], IpAddr)) -> Vec<u8> {
    [&ARP[..], &[0, 1, 8, 0, 6, 4, 0, operation], sender.0, &octets(sender.1), target.0, &octets(target.1)].concat()
}

/// An ICMP or ICMPv6 packet with its checksums filled in, from the EtherType on.
pub(crate) fn icmp(source: IpAddr, destination: IpAddr, hop_limit: u8, message: &[u8]) -> Vec<u8> {
    let (addresses, len) = ([source, destination].map(octets).concat(), message.len() as u16);
    let with_checksum = |bytes: &[u8], at: usize, pseudo_header: &[u8]| {
        let word = |pair: &[u8]| u64::from(pair[0]) << 8 | u64::from(*pair.get(1).unwrap_or(&0));
        let sum: u64 = pseudo_header.chunks(2).chain(bytes.chunks(2)).map(word).sum();
        [&bytes[..at], &(!(((sum - 1) % 0xffff + 1) as u16)).to_be_bytes(), &bytes[at + 2..]].concat()
    };
    if source.is_ipv4() {
        let header = [&[0x45, 0][..], &(20 + len).to_be_bytes(), &[0, 0, 0x40, 0, hop_limit, 1, 0, 0], &addresses];
        return [vec![0x08, 0x00], with_checksum(&header.concat(), 10, &[]), with_checksum(message, 2, &[])].concat();
    }
    let message = with_checksum(message, 2, &[&addresses[..], &len.to_be_bytes(), &[0, 58]].concat());
    [&[0x86, 0xdd, 0x60, 0, 0, 0][..], &len.to_be_bytes(), &[58, hop_limit], &addresses, &message].concat()
}
