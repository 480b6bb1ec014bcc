//! Workers on in-memory ports, and frames to feed it.

#![allow(dead_code, unreachable_pub, clippy::unwrap_used)]

use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, unbounded};
use ratewall_dpdk::Eal;
use ratewall_engine::{BURST, Coordinator, Frame, FramePool, Side, Sizes, Source};
use ratewall_shared::dataplane::{Dataplane, Idle};
use ratewall_shared::policy::Policy;
use ratewall_shared::stats::Stats;
use ratewall_worker::{Port, Sent, Workers, WorkersConfig};
use smoltcp::wire::{IpProtocol, Ipv4Packet, TcpControl, TcpPacket, TcpSeqNumber, UdpPacket};

pub const SERVER: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(192, 0, 2, 10), 80);
pub const MAX_FRAME: usize = 1522;
/// A frame that makes a port panic.
pub const POISON: &[u8] = b"poison";

pub fn client(number: usize) -> SocketAddrV4 {
    SocketAddrV4::new(Ipv4Addr::from_bits(0xc612_0000 + number as u32), 40_000)
}

fn ipv4(from: SocketAddrV4, to: SocketAddrV4, protocol: IpProtocol, payload: &[u8]) -> Vec<u8> {
    let mut frame = [&[2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1, 8, 0][..], &[0; 20], payload].concat();
    let mut ip = Ipv4Packet::new_unchecked(&mut frame[14..]);
    ip.set_version(4);
    ip.set_header_len(20);
    ip.set_total_len(20 + payload.len() as u16);
    ip.set_hop_limit(64);
    ip.set_next_header(protocol);
    ip.set_src_addr(*from.ip());
    ip.set_dst_addr(*to.ip());
    ip.fill_checksum();
    frame
}

pub fn udp(from: SocketAddrV4, to: SocketAddrV4, payload: &[u8]) -> Vec<u8> {
    let mut bytes = [&[0; 8], payload].concat();
    let mut udp = UdpPacket::new_unchecked(&mut bytes);
    udp.set_src_port(from.port());
    udp.set_dst_port(to.port());
    udp.set_len(8 + payload.len() as u16);
    udp.fill_checksum(&(*from.ip()).into(), &(*to.ip()).into());
    ipv4(from, to, IpProtocol::Udp, &bytes)
}

pub fn tcp(
    (from, to): (SocketAddrV4, SocketAddrV4),
    control: TcpControl,
    seq: i32,
    ack: Option<i32>,
    payload: &[u8],
) -> Vec<u8> {
    let mut bytes = [&[0; 20], payload].concat();
    let mut tcp = TcpPacket::new_unchecked(&mut bytes);
    tcp.set_src_port(from.port());
    tcp.set_dst_port(to.port());
    tcp.set_header_len(20);
    tcp.set_seq_number(TcpSeqNumber(seq));
    tcp.set_ack_number(TcpSeqNumber(ack.unwrap_or(0)));
    tcp.set_ack(ack.is_some());
    tcp.set_syn(control == TcpControl::Syn);
    tcp.set_rst(control == TcpControl::Rst);
    tcp.set_window_len(u16::MAX);
    tcp.fill_checksum(&(*from.ip()).into(), &(*to.ip()).into());
    ipv4(from, to, IpProtocol::Tcp, &bytes)
}

struct MemoryPort<A> {
    arrivals: Receiver<Vec<u8>>,
    departures: Option<Sender<Vec<u8>>>,
    blocked: Arc<AtomicBool>,
    pool: A,
}

impl<A: FramePool + Send + 'static> Port for MemoryPort<A> {
    type Frame = A::Frame;

    fn receive(&mut self, frames: &mut Vec<A::Frame>) -> usize {
        let mut too_long = 0;
        for bytes in self.arrivals.try_iter().take(BURST) {
            assert_ne!(bytes, POISON, "this worker was told to die");
            if bytes.len() > MAX_FRAME {
                too_long += 1;
            } else {
                frames.push(self.pool.frame(&bytes).expect("the pool has run dry"));
            }
        }
        too_long
    }

    fn send(&mut self, frames: &mut Vec<A::Frame>) -> Sent {
        let departures = self.departures.as_ref().expect("this worker has no transmit queue");
        let count = if self.blocked.load(Ordering::Relaxed) { 0 } else { frames.len() };
        for frame in frames.drain(..count) {
            departures.send(frame.bytes().to_vec()).unwrap();
        }
        Sent { frames: count, too_long: 0 }
    }

    fn can_send(&self) -> bool {
        self.departures.is_some()
    }
}

#[derive(Clone, Copy)]
pub struct Shape {
    pub sizes: Sizes,
    pub tx_queues: usize,
    pub handoff_backlog: usize,
    pub eal: Option<Eal>,
}

impl Shape {
    /// Roomy enough that nothing is dropped for want of space.
    pub fn workers(workers: usize) -> Self {
        let sizes = Sizes { workers, max_flows: 10_000, max_keys: 10_000, max_held: 1024 };
        Self { sizes, tx_queues: workers, handoff_backlog: 1 << 16, eal: None }
    }
}

pub struct Bench {
    pub workers: Workers,
    pub tx_blocked: Arc<AtomicBool>,
    /// By worker, then by side.
    arrivals: Vec<[Sender<Vec<u8>>; 2]>,
    departures: [Receiver<Vec<u8>>; 2],
    offered: u64,
}

impl Bench {
    pub fn start<A>(shape: Shape, policy: &Policy, pool: impl Fn() -> A) -> Self
    where
        A: FramePool + Send + 'static,
    {
        let workers = shape.sizes.workers;
        let tx_blocked = Arc::new(AtomicBool::new(false));
        let wires = [unbounded(), unbounded()];
        let (mut arrivals, mut ports) = (Vec::new(), Vec::new());
        for worker in 0..workers {
            let queues = [unbounded(), unbounded()];
            ports.push([0, 1].map(|side| MemoryPort {
                arrivals: queues[side].1.clone(),
                departures: (worker < shape.tx_queues).then(|| wires[side].0.clone()),
                blocked: Arc::clone(&tx_blocked),
                pool: pool(),
            }));
            arrivals.push(queues.map(|(sender, _)| sender));
        }
        let config = WorkersConfig {
            cores: cores().into_iter().cycle().take(workers).collect(),
            idle: Idle::Sleep,
            handoff_backlog: shape.handoff_backlog,
            eal: shape.eal,
        };
        let coordinator = Coordinator::new(shape.sizes, Source::Wire, policy).unwrap();
        let workers = Workers::start(&config, coordinator, ports, pool).unwrap();
        Self { workers, tx_blocked, arrivals, departures: wires.map(|(_, end)| end), offered: 0 }
    }

    /// Puts `frame` on a receive queue, whose number wraps round.
    pub fn offer(&mut self, side: Side, queue: usize, frame: Vec<u8>) {
        self.arrivals[queue % self.arrivals.len()][side as usize].send(frame).unwrap();
        self.offered += 1;
    }

    /// Waits until every frame offered has been sent or dropped.
    pub fn settle(&mut self) -> Stats {
        self.wait_for(|stats| stats.packets.held == 0)
    }

    /// Waits until every frame offered has been sent, dropped or held, and `is_done`.
    pub fn wait_for(&mut self, is_done: impl Fn(&Stats) -> bool) -> Stats {
        let offered = self.offered;
        wait_for(&mut self.workers, |stats| {
            let packets = &stats.packets;
            let gone = packets.sent + packets.dropped.values().sum::<u64>() + packets.held;
            packets.received == offered && offered + packets.generated == gone && is_done(stats)
        })
    }

    pub fn sent(&self, side: Side) -> Vec<Vec<u8>> {
        self.departures[side as usize].try_iter().collect()
    }
}

pub fn cores() -> Vec<usize> {
    core_affinity::get_core_ids().unwrap().into_iter().map(|core| core.id).collect()
}

pub fn wait_for(dataplane: &mut impl Dataplane, is_done: impl Fn(&Stats) -> bool) -> Stats {
    let deadline = Instant::now() + Duration::from_secs(60);
    loop {
        dataplane.tick().unwrap();
        let stats = dataplane.stats();
        if is_done(&stats) {
            return stats;
        }
        assert!(Instant::now() < deadline, "gave up waiting: {stats:#?}");
        thread::sleep(Duration::from_millis(2));
    }
}

pub fn dropped(stats: &Stats, reason: &str) -> u64 {
    stats.packets.dropped.get(reason).copied().unwrap_or(0)
}
