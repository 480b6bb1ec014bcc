//! The segments that a socket sends, and when.

use ratewall_base::Time;
use smoltcp::wire::{TcpControl, TcpRepr, TcpSeqNumber};

use super::{Socket, State, WINDOW_SCALE};
use crate::rtt::back_off;
use crate::sender::Expiry;
use crate::{MILLISECOND, SECOND, Transmit};

/// We connect only to servers, which are near. A client may be anywhere.
const SYN_TIMEOUT_NS: u64 = 200 * MILLISECOND;
const SYN_ACK_TIMEOUT_NS: u64 = SECOND;
/// Where long segments vanish with no ICMP error, these are tried in turn (RFC 4821 section 7.7).
const FALLBACK_MTUS: [usize; 2] = [1_500, 1_280];

impl Socket {
    /// The next segment. Unless `may_send_data`, that is one without data.
    pub fn poll_transmit(&mut self, may_send_data: bool, now: Time) -> Option<Transmit<'_>> {
        let header = if let Some(seq) = self.reset.take() {
            self.reset_header(seq, now)
        } else if self.is_opening() {
            self.poll_syn(now)?
        } else if self.state == State::Established && self.poll_timers(now) {
            // An old number draws an acknowledgement, and asks for no room.
            self.header(self.seq_at(self.sender.acked()).wrapping_sub(1), now)
        } else if let Some(range) = self.sender.next_segment().filter(|_| may_send_data && self.may_send_segment()) {
            let header = self.header(self.seq_at(range.start), now);
            self.sender.on_sent(range.clone(), now);
            let (payload, is_last, has_fin) = self.sender.contents(&range);
            let push = if is_last { TcpControl::Psh } else { TcpControl::None };
            let control = if has_fin { TcpControl::Fin } else { push };
            return Some(Transmit { header: TcpRepr { control, ..header }, payload });
        } else if self.ack_at() <= now {
            self.bare_ack(now)
        } else {
            return None;
        };
        Some(Transmit { header, payload: [&[], &[]] })
    }

    /// Whether `poll_transmit` has an acknowledgement that must go before the next segment is handled.
    pub fn has_urgent_ack(&self) -> bool {
        self.state == State::Established && self.receiver.has_report()
    }

    /// When `poll_transmit` next has work, if it is called with `may_send_data`. Ask after it has been called.
    pub fn deadline(&self, may_send_data: bool) -> Time {
        match self.state {
            _ if self.reset.is_some() => Time::ZERO,
            State::Established if may_send_data && self.has_data_due() => Time::ZERO,
            State::Established => self.sender.deadline().min(self.ack_at()),
            State::Closed => self.ack_at(),
            _ => self.syn_at,
        }
    }

    pub fn has_data_due(&self) -> bool {
        self.state == State::Established && self.sender.next_segment().is_some()
    }

    /// SACK blocks go in a segment of their own, where they take no room from data.
    fn may_send_segment(&self) -> bool {
        self.state == State::Established && !self.receiver.has_report()
    }

    fn ack_at(&self) -> Time {
        let at = self.receiver.ack_at();
        if self.state == State::Closed && at != Time::NEVER { Time::ZERO } else { at }
    }

    /// True if a closed window is to be probed.
    fn poll_timers(&mut self, now: Time) -> bool {
        match self.sender.poll_timers(now) {
            Some(Expiry::ProbeWindow) => return true,
            Some(Expiry::SuspectBlackHole) => {
                let longest = self.sender.mss().min(self.sender.sent() - self.sender.acked());
                let shorter = FALLBACK_MTUS.map(|mtu| self.mss_within(mtu)).into_iter().find(|&mss| mss < longest);
                shorter.inspect(|&mss| self.sender.reduce_mss(mss));
            }
            None => {}
        }
        false
    }

    fn poll_syn(&mut self, now: Time) -> Option<TcpRepr<'static>> {
        if now < self.syn_at {
            return None;
        }
        let is_answer = self.state == State::SynReceived;
        if self.syns == 0 {
            self.first_syn_at = now;
        }
        self.syn_at = now + back_off(if is_answer { SYN_ACK_TIMEOUT_NS } else { SYN_TIMEOUT_NS }, self.syns);
        self.syns = self.syns.saturating_add(1);
        let header = self.header_without_window(self.config.initial_seq, now);
        Some(TcpRepr {
            control: TcpControl::Syn,
            // A SYN's is not scaled.
            window_len: self.receiver.acknowledge(self.buffer_limit, u16::MAX.into()) as u16,
            window_scale: self.peer_window_scale.map(|_| WINDOW_SCALE),
            max_seg_size: Some(self.mss_option(self.config.mtu) as u16),
            sack_permitted: self.has_sack,
            ..header
        })
    }

    fn reset_header(&self, seq: u32, now: Time) -> TcpRepr<'static> {
        TcpRepr { control: TcpControl::Rst, timestamp: None, ..self.header_without_window(seq, now) }
    }

    fn bare_ack(&mut self, now: Time) -> TcpRepr<'static> {
        let blocks = self.receiver.take_blocks().map(|block| block.filter(|_| self.has_sack));
        let sack_ranges = blocks.map(|block| block.map(|at| (self.peer_seq_at(at.start), self.peer_seq_at(at.end))));
        TcpRepr { sack_ranges, ..self.header(self.seq_at(self.sender.acceptable_offset()), now) }
    }

    fn header(&mut self, seq: u32, now: Time) -> TcpRepr<'static> {
        let window = self.receiver.acknowledge(self.buffer_limit, self.largest_window());
        TcpRepr { window_len: (window >> self.window_scale()) as u16, ..self.header_without_window(seq, now) }
    }

    fn header_without_window(&self, seq: u32, now: Time) -> TcpRepr<'static> {
        TcpRepr {
            src_port: self.config.local_port,
            dst_port: self.config.remote_port,
            control: TcpControl::None,
            seq_number: TcpSeqNumber(seq as i32),
            ack_number: self.peer_initial_seq.map(|_| TcpSeqNumber(self.peer_seq_at(self.receiver.next()) as i32)),
            window_len: 0,
            window_scale: None,
            max_seg_size: None,
            sack_permitted: false,
            sack_ranges: [None; 3],
            timestamp: self.timestamps.as_ref().map(|timestamps| timestamps.option(now)),
            payload: &[],
        }
    }
}
