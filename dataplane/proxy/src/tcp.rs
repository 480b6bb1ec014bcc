//! One smoltcp connection, and what it takes to make that fit for the open Internet.

mod buffers;
mod device;
mod init_cwnd;

use std::hash::{BuildHasher, RandomState};
use std::rc::Rc;

pub(crate) use buffers::Arena;
use buffers::Buffered;
use device::{Device, Output};
use init_cwnd::INIT_CWND;
use smoltcp::iface::{Config, Interface};
use smoltcp::phy::ChecksumCapabilities;
use smoltcp::socket::tcp::{CongestionControl, Socket, State};
use smoltcp::time::Instant;
use smoltcp::wire::{HardwareAddress, IpProtocol, IpRepr, TCP_HEADER_LEN, TcpPacket, TcpSeqNumber};

use crate::engine::AddrPair;

/// smoltcp never resends in under a second. On a clock this much faster that is 200 ms, as in Linux.
const CLOCK_RATE: u64 = 5;
/// The first SYN-ACK gets its full second, or far clients would start with a timeout.
const SYN_ACK_RESEND_NS: u64 = 1_000_000_000;
/// smoltcp's 10 ms, on our clock.
const ACK_DELAY_NS: u64 = 10_000_000 / CLOCK_RATE;
/// No window is larger (RFC 7323 section 2.3).
const LARGEST_WINDOW: u32 = 1 << 30;

/// The usual MTU, and one that every path takes.
const MTUS: [usize; 2] = [1_500, 1_280];
const SEGMENT: usize = 1_460;
const PAGE: usize = 4 << 10;
/// More than this, written and not yet sent, would only take memory.
const MOST_UNSENT: usize = 64 << 10;

/// Bytes for receiving, and for sending.
pub(crate) const CLIENT_BUFFERS: [usize; 2] = [256 << 10, 512 << 10];
pub(crate) const SERVER_BUFFERS: [usize; 2] = [128 << 10, 128 << 10];
pub(crate) const SMALL_BUFFERS: [usize; 2] = [16 << 10, 16 << 10];

/// Takes a frame, and the length of the IP packet in it.
type Send<'a> = &'a mut dyn FnMut(&mut [u8], usize);

fn instant(now: u64) -> Instant {
    Instant::from_micros((now / (1_000 / CLOCK_RATE)) as i64)
}

/// What all connections of a worker share.
pub(crate) struct Stack {
    /// By MTU.
    interfaces: [Interface; 2],
    frame: Vec<u8>,
    secret: RandomState,
    seeds: u64,
}

impl Default for Stack {
    fn default() -> Self {
        let interfaces = MTUS.map(|mtu| interface(mtu, 0));
        Self { interfaces, frame: Vec::new(), secret: RandomState::new(), seeds: 0 }
    }
}

fn interface(mtu: usize, seed: u64) -> Interface {
    let mut config = Config::new(HardwareAddress::Ip);
    config.random_seed = seed;
    let output = Output { header: &[], frame: &mut Vec::new(), send: &mut |_| {} };
    let mut interface = Interface::new(config, &mut Device { mtu, input: None, output }, Instant::ZERO);
    interface.set_any_ip(true);
    interface
}

impl Stack {
    /// smoltcp's own sequence numbers can be foretold from a few samples (RFC 6528).
    fn reseed(&mut self) {
        self.seeds += 1;
        self.interfaces[0] = interface(MTUS[0], self.secret.hash_one(self.seeds));
    }
}

pub(crate) struct Tcp {
    buffered: Buffered,
    header: Box<[u8]>,
    has_low_mtu: bool,
    shadow: SeqShadow,
}

/// Sequence numbers that smoltcp keeps to itself, as its segments show them.
#[derive(Default)]
struct SeqShadow {
    /// Ours: after the last byte written, and after the last one sent.
    written: TcpSeqNumber,
    sent: TcpSeqNumber,
    /// The peer's: what we have acknowledged, and after the furthest byte that may be in the buffer.
    acknowledged: TcpSeqNumber,
    received: TcpSeqNumber,
    /// Our last segment was a SYN.
    is_opening: bool,
    /// The numbers on the wire are ahead of smoltcp's, until it has opened its congestion window.
    is_ahead: bool,
    /// The last of our segments that we had resent early.
    fast_retransmitted: Option<TcpSeqNumber>,
}

/// How far `later` is past `earlier`, or 0.
fn distance(earlier: TcpSeqNumber, later: TcpSeqNumber) -> usize {
    later.0.wrapping_sub(earlier.0).max(0) as usize
}

impl SeqShadow {
    fn on_sent(&mut self, packet: &mut [u8]) {
        let transport = if packet[0] >> 4 == 6 { 40 } else { 20 };
        let mut segment = TcpPacket::new_unchecked(&mut packet[transport..]);
        if self.is_ahead {
            segment.set_seq_number(segment.seq_number() + INIT_CWND);
        }
        // A reset may take its numbers from the segment that it answers.
        if segment.rst() {
            return;
        }
        let end = segment.seq_number() + segment.segment_len();
        if segment.syn() {
            (self.written, self.sent, self.received) = (end, end, segment.ack_number());
        }
        (self.sent, self.acknowledged) = (self.sent.max(end), segment.ack_number());
        self.is_opening = segment.syn();
    }

    /// smoltcp would take an acknowledgement of bytes that it has not sent, and its comparisons of sequence
    /// numbers disagree with each other half way round.
    fn is_out_of_range(&self, segment: &TcpPacket<&[u8]>) -> bool {
        let is_far = segment.seq_number().0.wrapping_sub(self.acknowledged.0).unsigned_abs() > LARGEST_WINDOW;
        is_far || (segment.ack() && !segment.rst() && distance(self.sent, segment.ack_number()) > 0)
    }

    /// Whether it is a bare acknowledgement that leaves something of ours outstanding.
    fn is_duplicate(&self, segment: &TcpPacket<&[u8]>) -> bool {
        segment.segment_len() == 0 && !segment.rst() && segment.ack_number() != self.sent
    }

    /// Whether selective acknowledgements show a lost segment that we have not yet resent. smoltcp ignores
    /// them, and would wait for a timeout after a window's second loss, or one near the end of a response.
    fn shows_new_loss(&mut self, segment: &TcpPacket<&[u8]>) -> bool {
        let hole = segment.ack_number();
        if !segment.payload().is_empty() || segment.fin() || self.fast_retransmitted == Some(hole) || hole == self.sent
        {
            return false;
        }
        let addrs = segment.selective_ack_ranges().unwrap_or_default().into_iter().flatten();
        let reach = addrs.map(|(_, end)| distance(hole, TcpSeqNumber(end as i32))).max().unwrap_or(0);
        let is_lost = reach > 0 && reach >= (3 * SEGMENT).min(distance(hole, self.sent));
        self.fast_retransmitted = if is_lost { Some(hole) } else { self.fast_retransmitted };
        is_lost
    }
}

impl Tcp {
    pub(crate) fn new(arena: &Rc<Arena>, buffers: [usize; 2], header: &[u8]) -> Option<Self> {
        let mut buffered = Buffered::new(arena, buffers)?;
        // Unlike CUBIC, Reno does not go by the clock.
        buffered.with_socket(|socket| socket.set_congestion_control(CongestionControl::Reno));
        Some(Self { buffered, header: header.into(), has_low_mtu: false, shadow: SeqShadow::default() })
    }

    pub(crate) fn socket(&self) -> &Socket<'_> {
        self.buffered.socket()
    }

    pub(crate) fn with_socket<T>(&mut self, act: impl FnOnce(&mut Socket<'_>) -> T) -> T {
        self.buffered.with_socket(act)
    }

    pub(crate) fn connect(&mut self, stack: &mut Stack, addrs: AddrPair) -> Option<()> {
        stack.reseed();
        self.with_socket(|socket| socket.connect(stack.interfaces[0].context(), addrs.remote, addrs.local)).ok()
    }

    pub(crate) fn reduce_pmtu(&mut self) {
        self.has_low_mtu = true;
    }

    pub(crate) fn receive(&mut self, stack: &mut Stack, packet: &[u8], transport: usize, now: u64, send: Send<'_>) {
        let Some(Ok(segment)) = packet.get(transport..).map(TcpPacket::new_checked) else { return };
        if self.socket().state() == State::SynReceived && self.shadow.is_ahead && segment.ack() && !segment.rst() {
            if segment.ack_number() != self.shadow.sent || self.shadow.is_out_of_range(&segment) {
                return;
            }
            self.open_cwnd(stack, now);
        }
        let (state, capacity) = (self.socket().state(), self.socket().recv_capacity());
        let is_drained = self.socket().send_queue() == 0;
        let (shadow, len) = (&mut self.shadow, segment.payload().len());
        let reach = distance(shadow.acknowledged, segment.seq_number() + len);
        match state {
            State::Listen => {
                shadow.is_ahead = segment.syn() && !segment.ack();
                stack.reseed();
            }
            State::SynSent => (shadow.acknowledged, shadow.received) = (segment.seq_number(), segment.seq_number()),
            // A peer that has forgotten this connection answers an acknowledgement with a reset (RFC 5961 section 4).
            // smoltcp sends none for a SYN, but does for an old segment, at a bounded rate.
            _ if state != State::SynReceived && segment.syn() && !segment.ack() && !segment.rst() => {
                return self.inject_ack(stack, self.shadow.acknowledged - 1, self.shadow.sent, now, send);
            }
            _ if shadow.is_out_of_range(&segment) => return,
            // Three duplicates would stop smoltcp's timer for a resend, and it makes none for a FIN alone.
            State::FinWait1 | State::Closing | State::LastAck if is_drained && shadow.is_duplicate(&segment) => return,
            // smoltcp scales the window of its own SYN, and would take data that lies beyond its buffer.
            _ if shadow.is_opening && reach > capacity.min(u16::MAX.into()) => return,
            _ if len > 0 && reach <= capacity => {
                // One byte out of order may take a page of its own.
                self.buffered.touched += if segment.seq_number() == shadow.received { len } else { len + PAGE };
                shadow.received = shadow.received.max(shadow.acknowledged + reach);
            }
            _ => {}
        }
        // Three duplicates are what makes smoltcp resend at once.
        for _ in 0..if shadow.shows_new_loss(&segment) { 4 } else { 1 } {
            self.exchange(stack, Some(packet), now, send);
        }
    }

    /// Gives smoltcp a bare acknowledgement, as if from the peer.
    fn inject_ack(&mut self, stack: &mut Stack, seq: TcpSeqNumber, ack: TcpSeqNumber, now: u64, send: Send<'_>) {
        let Some((ours, theirs)) = self.socket().local_endpoint().zip(self.socket().remote_endpoint()) else { return };
        let (ip, mut packet) = (IpRepr::new(theirs.addr, ours.addr, IpProtocol::Tcp, TCP_HEADER_LEN, 64), [0; 60]);
        let packet = &mut packet[..ip.buffer_len()];
        ip.emit(&mut packet[..], &ChecksumCapabilities::ignored());
        let mut segment = TcpPacket::new_unchecked(&mut packet[ip.header_len()..]);
        segment.set_src_port(theirs.port);
        segment.set_dst_port(ours.port);
        segment.set_seq_number(seq);
        segment.set_ack_number(ack);
        segment.set_header_len(TCP_HEADER_LEN as u8);
        segment.set_ack(true);
        segment.set_window_len(u16::MAX);
        self.exchange(stack, Some(packet), now, send);
    }

    /// Sends what is due, up to `most` segments, and says how many that was.
    pub(crate) fn send(&mut self, stack: &mut Stack, most: usize, now: u64, send: Send<'_>) -> usize {
        // We keep no TIME-WAIT, so the last acknowledgement cannot be put off.
        let now = if self.socket().state() == State::TimeWait { now + ACK_DELAY_NS } else { now };
        let mut step = || {
            // Full segments while there is enough for one, and the tail without waiting.
            let has_segment = self.unsent() >= SEGMENT;
            self.with_socket(|socket| socket.set_nagle_enabled(has_segment));
            self.exchange(stack, None, now, send)
        };
        (0..most).take_while(|_| step()).count()
    }

    /// Gives smoltcp a packet, or else a chance to send one. Says whether it sent one.
    fn exchange(&mut self, stack: &mut Stack, input: Option<&[u8]>, now: u64, send: Send<'_>) -> bool {
        let (Self { buffered, header, shadow, has_low_mtu }, mut has_sent) = (self, false);
        let mut send = |frame: &mut [u8]| {
            shadow.on_sent(&mut frame[header.len()..]);
            send(frame, frame.len() - header.len());
            has_sent = true;
        };
        let kind = usize::from(*has_low_mtu);
        let output = Output { header, frame: &mut stack.frame, send: &mut send };
        let (interface, mut device) = (&mut stack.interfaces[kind], Device { mtu: MTUS[kind], input, output });
        buffered.with_set(|set| match input {
            Some(_) => drop(interface.poll_ingress_single(instant(now), &mut device, set)),
            None => drop(interface.poll_egress(instant(now), &mut device, set)),
        });
        has_sent
    }

    /// When `send` next has work.
    pub(crate) fn deadline(&mut self, stack: &mut Stack, now: u64) -> Option<u64> {
        let at = stack.interfaces[usize::from(self.has_low_mtu)].poll_at(instant(now), self.buffered.set())?;
        let at = at.total_micros().max(0) as u64 * (1_000 / CLOCK_RATE);
        Some(if self.socket().state() == State::SynReceived { at.max(now + SYN_ACK_RESEND_NS) } else { at })
    }

    fn unsent(&self) -> usize {
        distance(self.shadow.sent, self.shadow.written)
    }

    /// How many bytes `write` would take.
    pub(crate) fn room(&self) -> usize {
        let free = self.socket().send_capacity() - self.socket().send_queue();
        free.min(MOST_UNSENT.saturating_sub(self.unsent()))
    }

    pub(crate) fn write(&mut self, data: &[u8]) -> usize {
        let len = self.with_socket(|socket| socket.send_slice(data)).unwrap_or(0);
        self.shadow.written += len;
        self.buffered.touched += len;
        len
    }

    /// At most this many bytes of the buffers have memory behind them.
    pub(crate) fn memory(&self) -> usize {
        let capacity = self.socket().recv_capacity() + self.socket().send_capacity();
        self.buffered.touched.min(capacity)
    }

    /// Frees the buffers' memory, whatever they hold. Nothing may be read or sent after that.
    pub(crate) fn discard(&mut self) {
        self.buffered.free_pages();
    }

    /// Frees the buffers' memory, if they hold nothing: no bytes that came out of order either.
    pub(crate) fn shrink(&mut self) {
        let has_gap = distance(self.shadow.acknowledged, self.shadow.received) > 0;
        if self.buffered.touched > 0 && !has_gap && self.socket().recv_queue() + self.socket().send_queue() == 0 {
            self.buffered.free_pages();
        }
    }
}
