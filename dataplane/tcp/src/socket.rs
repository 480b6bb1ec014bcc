//! One connection: its state, and the stream that its owner reads and writes.

mod input;
mod output;

use ratewall_base::Time;
use smoltcp::wire::TCP_HEADER_LEN;

use crate::byte_queue::CHUNK;
use crate::receiver::Receiver;
use crate::sender::Sender;
use crate::timestamps::{self, Timestamps};
use crate::{MAX_BUFFER, MILLISECOND};

/// Just enough for `MAX_BUFFER`.
const WINDOW_SCALE: u8 = 8;
/// A peer cannot have us cut a download finer than this.
const MIN_MSS: usize = 128;
/// Until the round-trip time has been measured.
const ASSUMED_RTT_NS: u64 = 100 * MILLISECOND;

#[derive(Clone, Copy, Debug)]
pub struct Config {
    pub local_port: u16,
    pub remote_port: u16,
    /// Nobody else may be able to guess it (RFC 6528).
    pub initial_seq: u32,
    pub timestamp_offset: u32,
    /// Of our own link.
    pub mtu: usize,
    pub is_ipv6: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Listen,
    SynSent,
    SynReceived,
    /// Both sides may send.
    Established,
    /// Only we may send.
    CloseWait,
    /// We have closed, and one of the two FINs is still to be acknowledged.
    Closing,
    /// By both FINs, or by a reset. There is no TIME-WAIT, so it is over once `poll_transmit` has nothing.
    Closed,
}

pub struct Socket {
    config: Config,
    /// Never `CloseWait` or `Closing`, which follow from the two halves.
    state: State,
    sender: Sender,
    receiver: Receiver,
    /// From its SYN on.
    peer_initial_seq: Option<u32>,
    /// The options that we offer, and from the peer's SYN on, those that both have. The scale is the peer's.
    peer_window_scale: Option<u8>,
    has_sack: bool,
    timestamps: Option<Timestamps>,
    buffer_limit: u64,
    /// When our SYN is due, when it first went, and how often it has.
    syn_at: Time,
    first_syn_at: Time,
    syns: u32,
    /// The sequence number of a reset that is due.
    reset: Option<u32>,
    /// No segment without data is challenged before this, so that two ends cannot answer each other for ever.
    next_challenge_at: Time,
}

impl Socket {
    /// Waits for a SYN.
    pub fn listen(config: Config) -> Self {
        Self {
            config,
            state: State::Listen,
            sender: Sender::default(),
            receiver: Receiver::default(),
            peer_initial_seq: None,
            peer_window_scale: Some(0),
            has_sack: true,
            timestamps: Some(Timestamps::new(config.timestamp_offset)),
            buffer_limit: MAX_BUFFER as u64,
            syn_at: Time::NEVER,
            first_syn_at: Time::ZERO,
            syns: 0,
            reset: None,
            next_challenge_at: Time::ZERO,
        }
    }

    pub fn connect(config: Config) -> Self {
        Self { state: State::SynSent, syn_at: Time::ZERO, ..Self::listen(config) }
    }

    pub fn state(&self) -> State {
        match self.state {
            State::Established if self.sender.is_closed() => State::Closing,
            State::Established if self.receiver.is_finished() => State::CloseWait,
            state => state,
        }
    }

    pub fn is_opening(&self) -> bool {
        matches!(self.state, State::Listen | State::SynSent | State::SynReceived)
    }

    /// The most that it may hold in each direction, up to `MAX_BUFFER`. A window that has been offered stays open.
    pub fn set_buffer_limit(&mut self, bytes: usize) {
        self.buffer_limit = bytes.min(MAX_BUFFER) as u64;
    }

    /// The start of what is unread, in two parts. That is at least 16 KiB, if so much has arrived.
    pub fn peek(&self) -> [&[u8]; 2] {
        self.receiver.peek()
    }

    pub fn unread(&self) -> usize {
        self.receiver.unread() as usize
    }

    pub fn consume(&mut self, len: usize, now: Time) {
        let rtt_ns = self.sender.rtt.smoothed_ns().unwrap_or(ASSUMED_RTT_NS);
        self.receiver.consume(len as u64, rtt_ns, self.buffer_limit, now);
        if self.state == State::Established {
            self.receiver.offer_window(self.buffer_limit, self.largest_window());
        }
    }

    /// Whether the peer has ended its stream with a FIN. What came before a reset can be read too, but is not whole.
    pub fn has_received_all(&self) -> bool {
        self.receiver.is_finished()
    }

    /// Whether the peer has acknowledged our FIN.
    pub fn has_delivered_all(&self) -> bool {
        self.sender.is_finished()
    }

    pub fn may_send(&self) -> bool {
        self.state == State::Established && !self.sender.is_closed()
    }

    /// How many bytes `write` would take.
    pub fn room(&self) -> usize {
        if self.may_send() { self.sender.room(self.buffer_limit) as usize } else { 0 }
    }

    /// Says how much of `data` it took.
    pub fn write(&mut self, data: &[u8]) -> usize {
        let len = data.len().min(self.room());
        if len > 0 {
            self.sender.write(&data[..len]);
        }
        len
    }

    /// The bytes that have been written and not acknowledged.
    pub fn queued(&self) -> usize {
        self.sender.queued() as usize
    }

    /// Sends a FIN after what has been written.
    pub fn close(&mut self) {
        if self.is_opening() { self.abort() } else { self.sender.close() }
    }

    /// Resets the peer, and frees the buffers.
    pub fn abort(&mut self) {
        self.sender.discard();
        self.receiver.discard();
        if self.state != State::Closed && self.syns > 0 {
            self.reset = Some(self.seq_at(self.sender.sent()));
        }
        self.state = State::Closed;
    }

    /// A router has found our segment at `seq` too long for a link of `mtu` bytes (RFC 1191, RFC 8201).
    pub fn handle_too_big(&mut self, mtu: usize, seq: Option<u32>) {
        // Anyone can forge such an error, but not one about a segment that is in flight (RFC 5927 section 4.1).
        let offset = seq.map_or(Some(self.sender.acked()), |seq| self.offset_of_ours(seq));
        let is_outstanding = offset.is_some_and(|offset| (self.sender.acked()..self.sender.sent()).contains(&offset));
        if self.state == State::Established && is_outstanding {
            self.sender.reduce_mss(self.mss_within(mtu.max(if self.config.is_ipv6 { 1_280 } else { 576 })));
        }
    }

    /// What an MSS option says for a link of `mtu` bytes (RFC 6691).
    fn mss_option(&self, mtu: usize) -> usize {
        mtu.saturating_sub(TCP_HEADER_LEN + if self.config.is_ipv6 { 40 } else { 20 }).clamp(MIN_MSS, CHUNK)
    }

    fn mss_within(&self, mtu: usize) -> u64 {
        self.less_options(self.mss_option(mtu))
    }

    fn less_options(&self, mss: usize) -> u64 {
        (mss - if self.timestamps.is_some() { timestamps::OPTION_LEN } else { 0 }) as u64
    }

    fn window_scale(&self) -> u8 {
        self.peer_window_scale.map_or(0, |_| WINDOW_SCALE)
    }

    fn largest_window(&self) -> u64 {
        u64::from(u16::MAX) << self.window_scale()
    }

    fn seq_at(&self, offset: u64) -> u32 {
        self.config.initial_seq.wrapping_add(1).wrapping_add(offset as u32)
    }

    fn peer_seq_at(&self, offset: u64) -> u32 {
        self.peer_initial_seq.unwrap_or(0).wrapping_add(1).wrapping_add(offset as u32)
    }

    /// `None` for a number from before the stream began.
    fn offset_of_ours(&self, seq: u32) -> Option<u64> {
        let near = self.sender.acked();
        near.checked_add_signed((seq.wrapping_sub(self.seq_at(near)) as i32).into())
    }

    fn offset_of_peers(&self, seq: u32) -> Option<u64> {
        let near = self.receiver.next();
        near.checked_add_signed((seq.wrapping_sub(self.peer_seq_at(near)) as i32).into())
    }
}
