//! What the sender does when it hears nothing.

use ratewall_base::Time;

use super::Sender;
use crate::MILLISECOND;
use crate::rtt::MAX_ACK_DELAY_NS;

/// On a LAN, a peer that is merely busy is often later than two round trips.
const MIN_PROBE_WAIT_NS: u64 = 10 * MILLISECOND;

pub(super) struct Timers {
    /// When an overtaken segment is given up.
    pub(super) reorder_at: Time,
    /// When a tail-loss probe goes, to draw an acknowledgement (RFC 8985 section 7).
    probe_at: Time,
    pub(super) is_probe_due: bool,
    /// There is one probe for each silence.
    has_probed: bool,
    /// What had been sent when a probe resent a segment, until it is known whether that was needed.
    pub(super) resent_probe_end: Option<u64>,
    /// When everything in flight is given up, or with nothing in flight, when a closed window is probed.
    timeout_at: Time,
    /// The timeouts since the round-trip time was last measured, and since anything last arrived.
    pub(super) backoff: u32,
    timeouts_in_a_row: u32,
    window_probes: u32,
}

impl Default for Timers {
    fn default() -> Self {
        let [reorder_at, probe_at, timeout_at] = [Time::NEVER; 3];
        let (is_probe_due, has_probed, resent_probe_end, backoff, timeouts_in_a_row, window_probes) =
            Default::default();
        Self {
            reorder_at,
            probe_at,
            is_probe_due,
            has_probed,
            resent_probe_end,
            timeout_at,
            backoff,
            timeouts_in_a_row,
            window_probes,
        }
    }
}

/// What a timer needs of the socket.
pub(crate) enum Expiry {
    ProbeWindow,
    /// Long segments have vanished more than once, perhaps at a router whose ICMP errors do not reach us.
    SuspectBlackHole,
}

impl Sender {
    pub(crate) fn deadline(&self) -> Time {
        self.timers.reorder_at.min(self.timers.probe_at).min(self.timers.timeout_at)
    }

    pub(super) fn arm_after_sending(&mut self, was_idle: bool, is_resend: bool, now: Time) {
        let is_probe = std::mem::take(&mut self.timers.is_probe_due);
        if is_probe && is_resend && self.congestion.is_open() {
            self.timers.resent_probe_end = Some(self.sent);
        }
        if was_idle || is_probe {
            (self.timers.timeout_at, self.timers.window_probes) = (now + self.rtt.timeout_ns(self.timers.backoff), 0);
        }
        self.arm_probe(now);
    }

    pub(super) fn arm_after_progress(&mut self, now: Time) {
        let Timers { resent_probe_end, backoff, .. } = self.timers;
        self.timers = Timers { resent_probe_end, backoff, ..Timers::default() };
        if self.acked < self.sent {
            self.timers.timeout_at = now + self.rtt.timeout_ns(backoff);
            self.arm_probe(now);
        }
    }

    fn arm_probe(&mut self, now: Time) {
        if !self.has_sack || self.timers.has_probed || self.congestion.has_timed_out() {
            return;
        }
        let Some(smoothed_ns) = self.rtt.smoothed_ns() else { return };
        let ack_delay_ns = if self.sent - self.acked <= self.mss { MAX_ACK_DELAY_NS } else { 0 };
        let wait_ns = (2 * smoothed_ns + ack_delay_ns).max(MIN_PROBE_WAIT_NS);
        self.timers.probe_at = (now + wait_ns).min(self.timers.timeout_at);
    }

    pub(crate) fn poll_timers(&mut self, now: Time) -> Option<Expiry> {
        if self.acked == self.sent {
            return self.poll_window_probe(now);
        }
        if self.timers.reorder_at <= now {
            let lost = self.scoreboard.lost_bytes();
            self.detect_losses(now);
            self.recover(lost, 0, false);
        }
        if self.timers.probe_at <= now {
            (self.timers.probe_at, self.timers.is_probe_due, self.timers.has_probed) = (Time::NEVER, true, true);
            self.timers.timeout_at = now + self.rtt.timeout_ns(self.timers.backoff);
        }
        if self.timers.timeout_at <= now { self.time_out(now) } else { None }
    }

    fn time_out(&mut self, now: Time) -> Option<Expiry> {
        let was_expected = self.scoreboard.flight_bytes() > 0 && self.window_end > self.acked;
        self.scoreboard.lose_all(self.acked..self.sent);
        self.congestion.on_timeout(self.sent);
        self.duplicate_acks = 0;
        let backoff = self.timers.backoff.saturating_add(1);
        let timeouts_in_a_row = self.timers.timeouts_in_a_row.saturating_add(1);
        let timeout_at = now + self.rtt.timeout_ns(backoff);
        self.timers = Timers { timeout_at, backoff, timeouts_in_a_row, ..Timers::default() };
        (was_expected && timeouts_in_a_row >= 2).then_some(Expiry::SuspectBlackHole)
    }

    /// The segment that opens the window again may be lost (RFC 9293 section 3.8.6.1).
    fn poll_window_probe(&mut self, now: Time) -> Option<Expiry> {
        let is_due = self.timers.timeout_at <= now;
        if self.sent >= self.written + u64::from(self.is_closed) || self.next_new().is_some() {
            self.timers.timeout_at = Time::NEVER;
            return None;
        }
        if is_due || self.timers.timeout_at == Time::NEVER {
            self.timers.timeout_at = now + self.rtt.timeout_ns(self.timers.window_probes);
            self.timers.window_probes = self.timers.window_probes.saturating_add(1);
        }
        is_due.then_some(Expiry::ProbeWindow)
    }
}
