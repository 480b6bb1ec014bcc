//! The congestion window by CUBIC (RFC 9438). It is counted in segments, and has fractions.

use ratewall_base::Time;

use crate::SECOND;

const C: f64 = 0.4;
const BETA: f64 = 0.7;
/// The growth in each round trip that matches Reno's rate, given `BETA` (section 4.3).
const ALPHA: f64 = 3.0 * (1.0 - BETA) / (1.0 + BETA);
/// RFC 6928.
const INITIAL_WINDOW: f64 = 10.0;

#[derive(Clone, Copy)]
pub(crate) struct Cubic {
    window: f64,
    slow_start_threshold: f64,
    /// The window at which the curve is flat.
    plateau: f64,
    epoch: Option<Epoch>,
}

/// A stretch of congestion avoidance.
#[derive(Clone, Copy)]
struct Epoch {
    /// Moved on by the time in which the window was not in use (section 5.8).
    start: Time,
    last_ack_at: Time,
    seconds_to_plateau: f64,
    reno_window: f64,
}

impl Default for Cubic {
    fn default() -> Self {
        Self { window: INITIAL_WINDOW, slow_start_threshold: f64::INFINITY, plateau: 0.0, epoch: None }
    }
}

impl Cubic {
    pub(crate) fn window(&self) -> f64 {
        self.window
    }

    pub(crate) fn is_in_first_slow_start(&self) -> bool {
        self.slow_start_threshold.is_infinite()
    }

    pub(crate) fn end_slow_start(&mut self) {
        self.slow_start_threshold = self.window;
    }

    pub(crate) fn grow(&mut self, acked: f64, min_rtt_ns: u64, now: Time) {
        if self.window < self.slow_start_threshold {
            self.window = (self.window + acked).min(self.slow_start_threshold);
            return;
        }
        let epoch = self.epoch.get_or_insert_with(|| {
            self.plateau = self.plateau.max(self.window);
            let seconds_to_plateau = ((self.plateau - self.window) / C).cbrt();
            Epoch { start: now, last_ack_at: now, seconds_to_plateau, reno_window: self.window }
        });
        epoch.last_ack_at = now;
        let share = (acked / self.window).min(1.0);
        epoch.reno_window += share * if epoch.reno_window < self.plateau { ALPHA } else { 1.0 };
        let seconds = (now - epoch.start + min_rtt_ns) as f64 / SECOND as f64;
        let target = self.plateau + C * (seconds - epoch.seconds_to_plateau).powi(3);
        let step = share * (target - self.window).clamp(0.0, self.window / 2.0);
        self.window = (self.window + step).max(epoch.reno_window);
    }

    /// The window has not been in use since the last acknowledgement.
    pub(crate) fn pause(&mut self, now: Time) {
        if let Some(epoch) = &mut self.epoch {
            (epoch.start, epoch.last_ack_at) = (epoch.start + (now - epoch.last_ack_at), now);
        }
    }

    /// Halves the window for each timeout's length of silence (RFC 2861 section 3).
    pub(crate) fn decay(&mut self, silent_timeouts: u64) {
        self.slow_start_threshold = self.slow_start_threshold.max(0.75 * self.window);
        self.window = (self.window / f64::from(1 << silent_timeouts.min(30))).max(self.window.min(INITIAL_WINDOW));
        self.epoch = None;
    }

    pub(crate) fn on_loss(&mut self) {
        // A flow that is losing ground leaves room for the newcomer (section 4.7).
        self.plateau = if self.window < self.plateau { self.window * (1.0 + BETA) / 2.0 } else { self.window };
        self.window = (self.window * BETA).max(2.0);
        (self.slow_start_threshold, self.epoch) = (self.window, None);
    }

    /// After `on_loss`, where that was found by a timeout (section 4.8).
    pub(crate) fn restart(&mut self) {
        (self.window, self.plateau, self.epoch) = (1.0, 0.0, None);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The window after that many round trips, from a loss at `window`.
    fn after_loss(window: f64, rtt_ns: u64, rounds: u64) -> f64 {
        let mut cubic = Cubic { window, ..Cubic::default() };
        cubic.on_loss();
        for round in 0..rounds {
            let acks = cubic.window as u64;
            (0..acks).for_each(|ack| cubic.grow(1.0, rtt_ns, (round * rtt_ns + ack * rtt_ns / acks).into()));
        }
        cubic.window
    }

    #[test]
    fn on_a_long_path_it_follows_the_curve() {
        // K is the cube root of 300 / 0.4, which is 9.09 s.
        for (rounds, expected) in [(0, 700.0), (45, 961.0), (91, 1_000.0), (182, 1_302.0)] {
            let window = after_loss(1_000.0, SECOND / 10, rounds);
            assert!((window / expected - 1.0).abs() < 0.01, "{window} after {rounds} round trips");
        }
    }

    #[test]
    fn on_a_short_path_it_keeps_up_with_reno() {
        let window = after_loss(100.0, SECOND / 1_000, 50);
        assert!((window - (70.0 + 50.0 * ALPHA)).abs() < 1.0, "{window}");
    }
}
