//! How much may be in flight: CUBIC's window, and what stands in for it while losses are repaired.

use ratewall_base::Time;

use crate::MILLISECOND;
use crate::cubic::Cubic;
use crate::hystart::HyStart;

#[derive(Default)]
pub(crate) struct Congestion {
    cubic: Cubic,
    hystart: HyStart,
    phase: Phase,
    /// The phase ends when this offset is acknowledged.
    phase_end: u64,
    /// What had been sent when the window was last full. A window that is not in use does not grow.
    full_until: u64,
    undo: Option<Undo>,
}

#[derive(Default)]
enum Phase {
    #[default]
    Open,
    /// Proportional rate reduction (RFC 6937), in bytes.
    Recovery { prior_window: u64, delivered: u64, sent: u64, window: u64 },
    /// Slow start after a timeout.
    Timeout,
}

/// What it takes to find out that nothing had been lost, and to go back.
struct Undo {
    cubic: Cubic,
    first_resend_at: Option<Time>,
    /// Until the first acknowledgement after that, whose timestamp shows which copy arrived (RFC 3522).
    awaits_echo: bool,
    /// Resent, and not reported as having arrived twice (RFC 3708).
    needed_bytes: u64,
}

/// The sender, after an acknowledgement.
pub(crate) struct Progress {
    pub(crate) acked: u64,
    pub(crate) sent: u64,
    pub(crate) has_advanced: bool,
    /// The bytes that this one reported for the first time.
    pub(crate) delivered: u64,
    pub(crate) sample_ns: Option<u64>,
    pub(crate) min_rtt_ns: u64,
}

impl Congestion {
    pub(crate) fn window(&self, mss: u64) -> u64 {
        match self.phase {
            Phase::Recovery { window, .. } => window,
            Phase::Open | Phase::Timeout => self.cubic_window(mss),
        }
    }

    fn cubic_window(&self, mss: u64) -> u64 {
        (self.cubic.window() as u64).saturating_mul(mss)
    }

    pub(crate) fn is_open(&self) -> bool {
        matches!(self.phase, Phase::Open)
    }

    pub(crate) fn has_timed_out(&self) -> bool {
        matches!(self.phase, Phase::Timeout)
    }

    pub(crate) fn on_sent(&mut self, len: u64, is_resend: bool, now: Time) {
        if let Phase::Recovery { sent, .. } = &mut self.phase {
            *sent += len;
        }
        if let Some(undo) = self.undo.as_mut().filter(|_| is_resend) {
            undo.first_resend_at.get_or_insert(now);
            undo.needed_bytes += len;
        }
    }

    pub(crate) fn on_window_full(&mut self, sent: u64) {
        self.full_until = sent;
    }

    /// Sending begins again, with nothing in flight.
    pub(crate) fn on_resume(&mut self, silent_timeouts: u64, now: Time) {
        self.cubic.pause(now);
        if silent_timeouts > 0 {
            self.cubic.decay(silent_timeouts);
        }
    }

    pub(crate) fn on_ack(&mut self, progress: &Progress, mss: u64, now: Time) {
        let was_recovering = matches!(self.phase, Phase::Recovery { .. });
        if progress.acked >= self.phase_end {
            self.phase = Phase::Open;
        }
        if was_recovering || progress.delivered == 0 {
            return;
        }
        if progress.acked.saturating_sub(progress.delivered) >= self.full_until {
            return self.cubic.pause(now);
        }
        let growth = match self.cubic.is_in_first_slow_start() {
            true => self.hystart.on_ack(progress.acked, progress.sent, progress.sample_ns),
            false => Some(1.0),
        };
        match growth {
            Some(growth) => self.cubic.grow(growth * progress.delivered as f64 / mss as f64, progress.min_rtt_ns, now),
            None => self.cubic.end_slow_start(),
        }
    }

    /// There is something to resend.
    pub(crate) fn on_loss(&mut self, sent: u64, mss: u64) {
        if self.is_open() {
            let prior_window = self.cubic_window(mss);
            self.reduce();
            (self.phase, self.phase_end) = (Phase::Recovery { prior_window, delivered: 0, sent: 0, window: 0 }, sent);
        }
    }

    /// A tail-loss probe has repaired a loss by itself (RFC 8985 section 7.4).
    pub(crate) fn on_repaired_loss(&mut self) {
        self.cubic.on_loss();
        self.undo = None;
    }

    pub(crate) fn on_timeout(&mut self, sent: u64) {
        if self.is_open() {
            self.reduce();
        }
        self.cubic.restart();
        (self.phase, self.phase_end) = (Phase::Timeout, sent);
    }

    fn reduce(&mut self) {
        self.undo = Some(Undo { cubic: self.cubic, first_resend_at: None, awaits_echo: true, needed_bytes: 0 });
        self.cubic.on_loss();
    }

    /// In recovery, lets out what `newly_delivered` bytes have earned. `is_safe` says that no more were lost.
    pub(crate) fn meter_recovery(&mut self, newly_delivered: u64, in_flight: u64, is_safe: bool, mss: u64) {
        let target = self.cubic_window(mss);
        let Phase::Recovery { prior_window, delivered, sent, window } = &mut self.phase else { return };
        *delivered += newly_delivered;
        let earned = if in_flight > target {
            ((*delivered as f64 * target as f64 / *prior_window as f64) as u64)
                .next_multiple_of(mss)
                .saturating_sub(*sent)
        } else {
            let conserved = delivered.saturating_sub(*sent).max(newly_delivered);
            (conserved + if is_safe { mss } else { 0 }).min(target - in_flight)
        };
        *window = in_flight + if *sent == 0 { earned.max(mss) } else { earned };
    }

    /// An acknowledgement of new data echoes what we sent in the millisecond from `echoed_at`. True if that undoes
    /// the last reduction.
    pub(crate) fn on_echo(&mut self, echoed_at: Time) -> bool {
        let Some(undo) = &mut self.undo else { return false };
        let Some(resent_at) = undo.first_resend_at else { return false };
        std::mem::take(&mut undo.awaits_echo) && echoed_at + MILLISECOND <= resent_at && self.undo()
    }

    /// Whether anything has been resent that may yet turn out to be needless.
    pub(crate) fn has_resent(&self) -> bool {
        self.undo.as_ref().is_some_and(|undo| undo.needed_bytes > 0)
    }

    /// The peer has had `len` bytes twice. True if that undoes the last reduction.
    pub(crate) fn on_needless_resend(&mut self, len: u64) -> bool {
        let Some(undo) = &mut self.undo else { return false };
        undo.needed_bytes = undo.needed_bytes.saturating_sub(len);
        undo.needed_bytes == 0 && self.undo()
    }

    fn undo(&mut self) -> bool {
        let Some(undo) = self.undo.take() else { return false };
        (self.cubic, self.phase) = (undo.cubic, Phase::Open);
        true
    }
}
