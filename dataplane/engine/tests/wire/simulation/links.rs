//! The links on either side of the wall, and a record of what they carried.

use std::collections::BTreeMap;

use ratewall_engine::Side;
use smoltcp::wire::{Ipv4Packet, Ipv6Packet, TcpPacket};

use super::Dice;
use crate::harness::{Inside, Outside};

/// The longest that a frame is held up.
pub(super) const LATEST: u64 = 1_500;

#[derive(Clone, Copy, Debug)]
pub(super) enum Stop {
    /// Its port on this side.
    Wall(Side),
    Host(Side),
}

/// Chances are in percent.
#[derive(Debug)]
struct Link {
    latency: u64,
    jitter: u64,
    loss: u64,
    duplication: u64,
    lateness: u64,
}

pub(super) struct Links {
    dice: Dice,
    by_side: [Link; 2],
    /// By time of arrival, then by order of sending. With the client's port.
    in_flight: BTreeMap<(u64, u64), (Stop, u16, Vec<u8>)>,
    copies: u64,
    /// Clients' ports, by the number of their SYN, and by the port that their servers see.
    by_syn: BTreeMap<i32, u16>,
    by_inside_port: BTreeMap<u16, u16>,
    record: Vec<Entry>,
}

struct Entry {
    port: u16,
    sent: u64,
    stop: Stop,
    header: [u8; 20],
    len: usize,
    arrivals: Vec<u64>,
}

impl Links {
    pub(super) fn new(dice: &mut Dice) -> Self {
        let by_side = [40, 4].map(|farthest| Link {
            latency: dice.within(1..farthest),
            jitter: dice.pick(&[1, 1, 3, 20]),
            loss: dice.pick(&[0, 1, 3, 8]),
            duplication: dice.pick(&[0, 2, 10]),
            lateness: dice.pick(&[0, 1, 4]),
        });
        let (in_flight, by_syn, by_inside_port) = Default::default();
        Self { dice: dice.fork(), by_side, in_flight, by_syn, by_inside_port, copies: 0, record: Vec::new() }
    }

    /// Only TCP goes anywhere.
    pub(super) fn carry(&mut self, stop: Stop, frame: Vec<u8>, now: u64) {
        let tcp = TcpPacket::new_unchecked(match frame[12..] {
            [0x08, 0x00, ..] if frame[23] == 6 => Ipv4Packet::new_unchecked(&frame[14..]).payload(),
            [0x86, 0xdd, ..] if frame[20] == 6 => Ipv6Packet::new_unchecked(&frame[14..]).payload(),
            _ => return,
        });
        let is_clients = matches!(stop, Stop::Wall(Outside) | Stop::Host(Inside));
        let port = if is_clients { tcp.src_port() } else { tcp.dst_port() };
        let (Stop::Wall(side) | Stop::Host(side)) = stop;
        if is_clients && tcp.syn() {
            let clients = *self.by_syn.entry(tcp.seq_number().0).or_insert(port);
            self.by_inside_port.extend((side == Inside).then_some((port, clients)));
        }
        let port = self.by_inside_port.get(&port).copied().filter(|_| side == Inside).unwrap_or(port);
        let (link, dice, mut arrivals) = (&self.by_side[side as usize], &mut self.dice, Vec::new());
        for _ in 0..u8::from(!dice.chance(link.loss)) + u8::from(dice.chance(link.duplication)) {
            let spread = if dice.chance(link.lateness) { LATEST } else { link.jitter };
            let arrival = now + link.latency + dice.within(0..spread);
            self.copies += 1;
            self.in_flight.insert((arrival, self.copies), (stop, port, frame.clone()));
            arrivals.push(arrival);
        }
        let (len, header) = (tcp.payload().len(), *tcp.into_inner().first_chunk().expect("a header"));
        self.record.push(Entry { port, sent: now, stop, header, len, arrivals });
    }

    pub(super) fn arrival(&mut self, now: u64) -> Option<(Stop, u16, Vec<u8>)> {
        self.in_flight.first_entry().filter(|entry| entry.key().0 <= now).map(|entry| entry.remove())
    }

    pub(super) fn next_arrival(&self) -> u64 {
        self.in_flight.first_key_value().map_or(u64::MAX, |(key, _)| key.0)
    }

    /// One connection's segments, a line each.
    pub(super) fn trace(&self, port: u16) -> String {
        let line = |Entry { sent, stop, header, len, arrivals, .. }: &Entry| {
            let tcp = TcpPacket::new_unchecked(header);
            let flags: String =
                "FSR".chars().zip([1, 2, 4]).filter(|(_, bit)| header[13] & bit != 0).map(|f| f.0).collect();
            let (seq, ack, window) = (tcp.seq_number(), tcp.ack_number(), tcp.window_len());
            format!("{sent} to {stop:?} [{flags}] seq {seq} len {len} ack {ack} window {window}, at {arrivals:?}\n")
        };
        self.record.iter().filter(|entry| entry.port == port).map(line).collect()
    }
}
