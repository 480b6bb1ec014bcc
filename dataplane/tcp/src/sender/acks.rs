//! What an acknowledgement changes for the sender.

use ratewall_base::Time;

use super::Sender;
use crate::Range;
use crate::congestion::Progress;
use crate::scoreboard::Delivery;

/// So many later segments show a loss, on a path that has not been seen to reorder.
const DUPLICATE_THRESHOLD: u64 = 3;
/// A wider reordering window lasts for this many recoveries (RFC 8985 section 6.2).
const WIDE_RECOVERIES: u32 = 16;

/// Its offsets go no further than what has been sent.
pub(crate) struct Ack<'a> {
    pub(crate) acked: u64,
    /// As they came, so the first may report a duplicate.
    pub(crate) blocks: &'a [Range],
    pub(crate) window: u64,
    /// Of its own segment, in the peer's stream.
    pub(crate) offset: u64,
    pub(crate) has_data: bool,
    pub(crate) echoed_at: Option<Time>,
}

impl Ack<'_> {
    /// What the peer has had twice (RFC 2883 section 4).
    fn duplicate(&self) -> Option<&Range> {
        let (first, rest) = self.blocks.split_first()?;
        let is_inside = |second: &Range| second.start <= first.start && first.end <= second.end;
        (first.start < self.acked || rest.first().is_some_and(is_inside)).then_some(first)
    }
}

/// How long to wait for a segment that another has overtaken.
#[derive(Default)]
pub(super) struct Reordering {
    is_seen: bool,
    /// Quarters of a round trip, beyond the first.
    widenings: u64,
    /// It widens at most once until this offset is acknowledged.
    round_end: u64,
    recoveries_left: u32,
}

impl Reordering {
    fn widen(&mut self, acked: u64, sent: u64) {
        if acked >= self.round_end {
            let widenings = self.widenings + 1;
            *self = Self { is_seen: true, widenings, round_end: sent, recoveries_left: WIDE_RECOVERIES };
        }
    }

    fn on_recovery(&mut self) {
        self.recoveries_left = self.recoveries_left.saturating_sub(1);
        if self.recoveries_left == 0 {
            self.widenings = 0;
        }
    }
}

impl Sender {
    pub(crate) fn on_ack(&mut self, ack: &Ack<'_>, now: Time) {
        if ack.acked < self.acked {
            return;
        }
        let (has_advanced, old_window_end) = (ack.acked > self.acked, self.window_end);
        self.update_window(ack, has_advanced);
        let is_duplicate = !has_advanced && !ack.has_data && self.window_end == old_window_end;
        self.acked = ack.acked;
        self.buffer.release(self.acked.min(self.written));

        let mut delivery = self.scoreboard.on_ack(ack.acked, ack.blocks, self.rtt.min_ns(), now);
        self.reordering.is_seen |= delivery.shows_reordering;
        self.measure(&mut delivery, ack.echoed_at.filter(|_| has_advanced), now);
        self.undo_if_spurious(ack, has_advanced, now);
        self.judge_probe(ack.duplicate().is_some() || (is_duplicate && ack.blocks.is_empty()));
        let Delivery { bytes: delivered, sample_ns, .. } = delivery;
        let (acked, sent, min_rtt_ns) = (self.acked, self.sent, self.rtt.min_ns());
        let mut progress = Progress { acked, sent, has_advanced, delivered, sample_ns, min_rtt_ns };
        self.congestion.on_ack(&progress, self.mss, now);
        if has_advanced || delivered > 0 {
            self.arm_after_progress(now);
        }

        let lost = self.scoreboard.lost_bytes();
        if self.has_sack {
            self.detect_losses(now);
        } else {
            self.count_duplicates(&mut progress, is_duplicate);
        }
        self.recover(lost, progress.delivered, progress.has_advanced);
    }

    /// An older segment must not undo a newer one's window (RFC 9293 section 3.10.7.4).
    fn update_window(&mut self, ack: &Ack<'_>, has_advanced: bool) {
        let window_end = ack.acked + ack.window;
        let is_news = ack.offset == self.window_set_by && (window_end > self.window_end || ack.window == 0);
        if has_advanced || ack.offset > self.window_set_by || is_news {
            (self.window_end, self.window_set_by) = (window_end, ack.offset);
            self.max_window = self.max_window.max(ack.window);
        }
    }

    fn measure(&mut self, delivery: &mut Delivery, echoed_at: Option<Time>, now: Time) {
        // Without SACK, the other segments may have waited behind the one that was resent.
        delivery.sample_ns = delivery.sample_ns.filter(|_| self.has_sack || !delivery.has_resend);
        if let Some(sample_ns) = delivery.sample_ns.or_else(|| Some(now - echoed_at?)) {
            self.rtt.add_sample(sample_ns);
            self.timers.backoff = 0;
        }
    }

    fn undo_if_spurious(&mut self, ack: &Ack<'_>, has_advanced: bool, now: Time) {
        let was_timeout = self.congestion.has_timed_out();
        let duplicate = ack.duplicate().filter(|_| self.congestion.has_resent());
        let is_undone = duplicate.is_some_and(|range| self.congestion.on_needless_resend(range.end - range.start))
            || ack.echoed_at.is_some_and(|echoed_at| has_advanced && self.congestion.on_echo(echoed_at));
        if (duplicate.is_some() || is_undone) && !was_timeout {
            self.reordering.widen(self.acked, self.sent);
        }
        if is_undone {
            self.scoreboard.unmark_losses(self.mss, now);
        }
    }

    pub(super) fn detect_losses(&mut self, now: Time) {
        let sacked = self.sent - self.acked - self.scoreboard.flight_bytes() - self.scoreboard.lost_bytes();
        let is_certain = !self.congestion.is_open() || sacked >= DUPLICATE_THRESHOLD * self.mss;
        let quarters = if is_certain && !self.reordering.is_seen { 0 } else { 1 + self.reordering.widenings };
        let window_ns = quarters.saturating_mul(self.rtt.min_ns() / 4).min(self.rtt.smoothed_ns().unwrap_or(0));
        self.timers.reorder_at = self.scoreboard.detect_losses(window_ns, now);
    }

    /// Finds losses for a peer without SACK (NewReno, RFC 6582).
    fn count_duplicates(&mut self, progress: &mut Progress, is_duplicate: bool) {
        let is_recovering = !self.congestion.is_open() && !self.congestion.has_timed_out();
        if progress.has_advanced {
            // All but one of these segments have been counted already.
            let counted = self.duplicate_acks.min(progress.delivered.saturating_sub(1) / self.mss);
            progress.delivered -= counted * self.mss;
            self.duplicate_acks = if is_recovering { self.duplicate_acks - counted } else { 0 };
        } else if is_duplicate
            && !self.congestion.has_timed_out()
            && self.duplicate_acks + 1 < self.scoreboard.flight_segments() as u64
        {
            self.duplicate_acks += 1;
            progress.delivered = self.mss;
        }
        if is_recovering || self.duplicate_acks >= DUPLICATE_THRESHOLD {
            self.scoreboard.lose_first(self.acked);
        }
    }

    /// Follows each search for losses, before which `lost` bytes were marked.
    pub(super) fn recover(&mut self, lost: u64, delivered: u64, has_advanced: bool) {
        let has_lost_more = self.scoreboard.lost_bytes() > lost;
        if has_lost_more && self.congestion.is_open() {
            self.congestion.on_loss(self.sent, self.mss);
            self.reordering.on_recovery();
            self.timers.resent_probe_end = None;
        }
        self.congestion.meter_recovery(delivered, self.in_flight(), has_advanced && !has_lost_more, self.mss);
    }

    /// A probe that resent the last segment repaired a loss, unless the peer had that twice (RFC 8985 section 7.4).
    fn judge_probe(&mut self, had_it_twice: bool) {
        let Some(end) = self.timers.resent_probe_end.filter(|&end| self.acked >= end) else { return };
        if had_it_twice || self.acked > end {
            self.timers.resent_probe_end = None;
            if !had_it_twice {
                self.congestion.on_repaired_loss();
            }
        }
    }
}
