//! The sending half of a connection: which bytes go next, and what acknowledgements and silence say about them.

mod acks;
mod timers;

pub(crate) use acks::Ack;
use ratewall_base::Time;
pub(crate) use timers::Expiry;

use crate::Range;
use crate::byte_queue::ByteQueue;
use crate::congestion::Congestion;
use crate::rtt::Rtt;
use crate::scoreboard::Scoreboard;

/// More than this, written and not yet sent, would only take memory. What is in flight comes on top.
const MAX_UNSENT: u64 = 64 << 10;

#[derive(Default)]
pub(crate) struct Sender {
    buffer: ByteQueue,
    /// The offsets up to which the stream has been acknowledged, sent and written. Only the last leaves the FIN out.
    acked: u64,
    sent: u64,
    written: u64,
    is_closed: bool,
    /// The data in a full segment.
    mss: u64,
    has_sack: bool,
    /// The end of the peer's window, the offset of the peer's segment that set it, and the largest that it has been.
    window_end: u64,
    window_set_by: u64,
    max_window: u64,
    scoreboard: Scoreboard,
    congestion: Congestion,
    pub(crate) rtt: Rtt,
    reordering: acks::Reordering,
    timers: timers::Timers,
    /// Without SACK, each stands for a segment that has left the network.
    duplicate_acks: u64,
    last_sent_at: Time,
}

impl Sender {
    /// With what the peer's SYN says.
    pub(crate) fn open(&mut self, mss: u64, window: u64, has_sack: bool) {
        (self.mss, self.window_end, self.max_window, self.has_sack) = (mss, window, window, has_sack);
    }

    pub(crate) fn acked(&self) -> u64 {
        self.acked
    }

    pub(crate) fn sent(&self) -> u64 {
        self.sent
    }

    pub(crate) fn mss(&self) -> u64 {
        self.mss
    }

    pub(crate) fn max_window(&self) -> u64 {
        self.max_window
    }

    /// Written and not acknowledged.
    pub(crate) fn queued(&self) -> u64 {
        self.written.saturating_sub(self.acked)
    }

    pub(crate) fn room(&self, buffer_limit: u64) -> u64 {
        let unsent = self.written.saturating_sub(self.sent);
        buffer_limit.saturating_sub(self.queued()).min(MAX_UNSENT.saturating_sub(unsent))
    }

    pub(crate) fn write(&mut self, data: &[u8]) {
        self.buffer.write(self.written, data);
        self.written += data.len() as u64;
    }

    pub(crate) fn close(&mut self) {
        self.is_closed = true;
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.is_closed
    }

    /// Its FIN has been acknowledged.
    pub(crate) fn is_finished(&self) -> bool {
        self.acked > self.written
    }

    /// For a segment without data. The peer would ignore one beyond a window that it has shrunk.
    pub(crate) fn acceptable_offset(&self) -> u64 {
        self.sent.min(self.window_end.max(self.acked) + u64::from(self.sent > self.written))
    }

    /// Drops all that it holds. Only the offset for a reset is left.
    pub(crate) fn discard(&mut self) {
        let sent = self.acceptable_offset();
        *self = Self { acked: sent, sent, written: sent, is_closed: true, ..Self::default() };
    }

    /// The data in `range`, whether it ends what has been written, and whether it has the FIN.
    pub(crate) fn contents(&self, range: &Range) -> ([&[u8]; 2], bool, bool) {
        let data = self.buffer.read(range.start..range.end.min(self.written));
        (data, range.end >= self.written, range.end > self.written)
    }

    /// Segments must be shorter from now on, and those in flight are taken to be lost. That is no sign of congestion.
    pub(crate) fn reduce_mss(&mut self, mss: u64) {
        if mss < self.mss {
            self.mss = mss;
            self.scoreboard.lose_all(self.acked..self.sent);
        }
    }

    fn in_flight(&self) -> u64 {
        self.scoreboard.flight_bytes().saturating_sub(self.duplicate_acks * self.mss)
    }

    /// The segment that may go now.
    pub(crate) fn next_segment(&self) -> Option<Range> {
        let next = self.scoreboard.first_lost().map(|lost| self.first_segment_of(lost)).or_else(|| self.next_new());
        let next = next.filter(|_| !self.scoreboard.is_full());
        if self.timers.is_probe_due {
            return next.or_else(|| self.scoreboard.last_in_flight());
        }
        let (in_flight, window) = (self.in_flight(), self.congestion.window(self.mss));
        next.filter(|next| in_flight == 0 || in_flight + (next.end - next.start).min(self.mss) <= window)
    }

    /// A FIN takes no room, so it may follow a full segment.
    fn first_segment_of(&self, range: Range) -> Range {
        let full = range.start + self.mss;
        range.start..if full == self.written { range.end } else { range.end.min(full) }
    }

    fn next_new(&self) -> Option<Range> {
        let next = self.first_segment_of(self.sent..self.written + u64::from(self.is_closed));
        if next.end.min(self.written) <= self.window_end {
            return Some(next).filter(|next| !next.is_empty());
        }
        // A sliver of window waits for more, unless no acknowledgement is to come (RFC 9293 section 3.8.6.2.1).
        let usable = self.window_end.saturating_sub(self.sent);
        (usable > 0 && (self.acked == self.sent || usable >= self.max_window / 2)).then_some(self.sent..self.window_end)
    }

    pub(crate) fn on_sent(&mut self, range: Range, now: Time) {
        let (is_resend, was_idle) = (range.start < self.sent, self.acked == self.sent);
        if was_idle {
            self.congestion.on_resume((now - self.last_sent_at) / self.rtt.timeout_ns(0), now);
        }
        (self.sent, self.last_sent_at) = (self.sent.max(range.end), now);
        self.congestion.on_sent(range.end - range.start, is_resend, now);
        self.scoreboard.on_sent(range, is_resend, now);
        if self.in_flight() + self.mss > self.congestion.window(self.mss) {
            self.congestion.on_window_full(self.sent);
        }
        self.arm_after_sending(was_idle, is_resend, now);
    }
}
