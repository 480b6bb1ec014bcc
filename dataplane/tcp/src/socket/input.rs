//! A segment arrives (RFC 9293 section 3.10.7, with the checks of RFC 5961).

use ratewall_base::Time;
use smoltcp::wire::{TcpControl, TcpRepr};

use super::{MIN_MSS, Socket, State};
use crate::sender::Ack;
use crate::{MILLISECOND, Range};

const CHALLENGE_INTERVAL_NS: u64 = 500 * MILLISECOND;
/// A client's handshake that is quicker than this may have been a SYN proxy's, which says nothing of the path.
const MIN_HANDSHAKE_NS: u64 = MILLISECOND;

impl Socket {
    /// Its checksum must have been verified.
    pub fn handle_segment(&mut self, segment: &TcpRepr<'_>, now: Time) {
        match self.state {
            State::Listen if segment.control == TcpControl::Syn && segment.ack_number.is_none() => {
                self.negotiate(segment, now);
                (self.state, self.syn_at) = (State::SynReceived, Time::ZERO);
            }
            State::Listen | State::Closed => {}
            State::SynSent => self.handle_answer_to_syn(segment, now),
            _ => self.handle_synchronized(segment, now),
        }
    }

    fn negotiate(&mut self, syn: &TcpRepr<'_>, now: Time) {
        self.peer_initial_seq = Some(syn.seq_number.0 as u32);
        (self.peer_window_scale, self.has_sack) = (syn.window_scale.map(|scale| scale.min(14)), syn.sack_permitted);
        match (&mut self.timestamps, &syn.timestamp) {
            (Some(ours), Some(theirs)) => ours.remember(theirs, now),
            _ => self.timestamps = None,
        }
        let theirs = syn.max_seg_size.map_or(if self.config.is_ipv6 { 1_220 } else { 536 }, usize::from);
        let mss = self.less_options(theirs.clamp(MIN_MSS, self.mss_option(self.config.mtu)));
        self.sender.open(mss, syn.window_len.into(), self.has_sack);
    }

    fn handle_answer_to_syn(&mut self, segment: &TcpRepr<'_>, now: Time) {
        let Some(ack) = segment.ack_number.map(|ack| ack.0 as u32).filter(|_| self.syns > 0) else { return };
        match (segment.control, ack == self.seq_at(0)) {
            (TcpControl::Rst, true) => self.state = State::Closed,
            (TcpControl::Syn, true) => {
                self.negotiate(segment, now);
                self.establish(0, now);
                self.receiver.ack_now();
            }
            (TcpControl::Rst, false) | (_, true) => {}
            // The peer remembers an earlier connection on these ports. The reset ends that, and our next SYN succeeds.
            (_, false) => self.reset = Some(ack),
        }
    }

    fn establish(&mut self, min_sample_ns: u64, now: Time) {
        (self.state, self.syn_at) = (State::Established, Time::NEVER);
        if self.syns == 1 && now - self.first_syn_at >= min_sample_ns {
            self.sender.rtt.add_sample(now - self.first_syn_at);
        }
    }

    fn handle_synchronized(&mut self, segment: &TcpRepr<'_>, now: Time) {
        let offset = self.offset_of_peers(segment.seq_number.0 as u32);
        match segment.control {
            TcpControl::Rst => return self.handle_reset(offset, now),
            // A peer that has forgotten this connection answers the challenge with a reset.
            TcpControl::Syn => return self.challenge(now),
            _ => {}
        }
        let Some(ack) = segment.ack_number else { return };
        let Some(offset) = self.check_sequence(segment, offset, now) else { return };
        let oldest = self.sender.acked().saturating_sub(self.sender.max_window());
        let Some(acked) =
            self.offset_of_ours(ack.0 as u32).filter(|acked| (oldest..=self.sender.sent()).contains(acked))
        else {
            return self.challenge(now);
        };
        if self.state == State::SynReceived {
            if self.syns == 0 {
                return;
            }
            self.establish(MIN_HANDSHAKE_NS, now);
        }
        let stamps = self.timestamps.as_mut().zip(segment.timestamp.as_ref());
        let echoed_at = stamps.and_then(|(ours, theirs)| {
            // The echo is of the oldest segment that the next acknowledgement covers (RFC 7323 section 4.3).
            if offset <= self.receiver.acked() {
                ours.remember(theirs, now);
            }
            ours.echoed_at(theirs, now)
        });
        let (blocks, count) = self.blocks_of(segment);
        let window = u64::from(segment.window_len) << self.peer_window_scale.unwrap_or(0);
        let has_data = segment.segment_len() > 0;
        self.sender.on_ack(&Ack { acked, blocks: &blocks[..count], window, offset, has_data, echoed_at }, now);
        if has_data {
            self.receiver.on_data(offset, segment.payload, segment.control == TcpControl::Fin, now);
        }
        if self.sender.is_finished() && self.receiver.is_finished() {
            self.state = State::Closed;
        }
    }

    /// The segment's offset, if it belongs in the window.
    fn check_sequence(&mut self, segment: &TcpRepr<'_>, offset: Option<u64>, now: Time) -> Option<u64> {
        let (len, next) = (segment.segment_len() as u64, self.receiver.next());
        let stamps = self.timestamps.as_ref().zip(segment.timestamp.as_ref());
        let is_stale = stamps.is_some_and(|(ours, theirs)| ours.is_stale(theirs, now));
        match offset {
            Some(offset) if len > 0 && offset + len < next => self.receiver.on_duplicate(offset..offset + len),
            Some(offset) if !is_stale && offset + len >= next && offset <= self.receiver.window_end() => {
                return Some(offset);
            }
            _ if len > 0 && self.state == State::Established => self.receiver.ack_now(),
            _ => self.challenge(now),
        }
        None
    }

    fn blocks_of(&self, segment: &TcpRepr<'_>) -> ([Range; 3], usize) {
        let (mut blocks, mut count) = ([0..0, 0..0, 0..0], 0);
        for &(start, end) in segment.sack_ranges.iter().flatten().filter(|_| self.has_sack) {
            if let Some((start, end)) = self.offset_of_ours(start).zip(self.offset_of_ours(end))
                && start < end
                && end <= self.sender.sent()
            {
                blocks[count] = start..end;
                count += 1;
            }
        }
        (blocks, count)
    }

    /// A blind attacker would have to guess the very number (RFC 5961 section 3.2). A peer may take that from our
    /// last acknowledgement, or repeat its FIN's.
    fn handle_reset(&mut self, offset: Option<u64>, now: Time) {
        let (Some(offset), next) = (offset, self.receiver.next()) else { return };
        if offset == next || offset == self.receiver.acked() || (self.receiver.is_finished() && offset + 1 == next) {
            self.sender.discard();
            self.receiver.acknowledge(0, 0);
            self.state = State::Closed;
        } else if (next..=self.receiver.window_end()).contains(&offset) {
            self.challenge(now);
        }
    }

    /// Only its timer resends a SYN-ACK, so that forged segments cannot aim more of them at a victim.
    fn challenge(&mut self, now: Time) {
        if self.state == State::Established && now >= self.next_challenge_at {
            self.next_challenge_at = now + CHALLENGE_INTERVAL_NS;
            self.receiver.ack_now();
        }
    }
}
