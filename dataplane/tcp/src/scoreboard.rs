//! What has been sent and not acknowledged: each byte is in flight, lost, or selectively acknowledged.
//!
//! A segment is lost when one that was sent after it has arrived, and a little time has passed (RACK, RFC 8985).
//! An acknowledgement costs a look-up for each segment that it settles, however often it repeats itself.

use std::collections::{BTreeMap, VecDeque};

use ratewall_base::Time;

use crate::Range;
use crate::range_set::RangeSet;

/// Of segments in flight, and of gaps between lost ones. A full buffer of ordinary segments needs 11,600.
const MAX_SEGMENTS: usize = 16_384;
const KEPT_SLOTS: usize = 16;

#[derive(Clone, Copy)]
struct Transmission {
    start: u64,
    sent_at: Time,
    /// Tells apart those that were sent at the same time.
    serial: u64,
    is_resend: bool,
}

#[derive(Default)]
pub(crate) struct Scoreboard {
    /// By their ends.
    flight: BTreeMap<u64, Transmission>,
    flight_bytes: u64,
    /// Serial and end, from the oldest. Those that have left `flight` are dropped when they come first.
    by_age: VecDeque<(u64, u64)>,
    last_serial: u64,
    lost: RangeSet,
    /// Of the segments that have arrived: the serial of the last to be sent, and its round-trip time.
    newest_arrival: (u64, u64),
    highest_arrival: u64,
}

/// What one acknowledgement has reported for the first time.
#[derive(Default)]
pub(crate) struct Delivery {
    pub(crate) bytes: u64,
    /// From the newest segment that was sent only once (Karn's algorithm).
    pub(crate) sample_ns: Option<u64>,
    pub(crate) has_resend: bool,
    pub(crate) shows_reordering: bool,
}

impl Scoreboard {
    pub(crate) fn flight_bytes(&self) -> u64 {
        self.flight_bytes
    }

    pub(crate) fn flight_segments(&self) -> usize {
        self.flight.len()
    }

    pub(crate) fn is_full(&self) -> bool {
        self.flight.len() >= MAX_SEGMENTS
    }

    pub(crate) fn lost_bytes(&self) -> u64 {
        self.lost.bytes()
    }

    pub(crate) fn first_lost(&self) -> Option<Range> {
        self.lost.first()
    }

    pub(crate) fn last_in_flight(&self) -> Option<Range> {
        self.flight.last_key_value().map(|(&end, last)| last.start..end)
    }

    /// `range` is new, or lost, or the whole of a segment in flight.
    pub(crate) fn on_sent(&mut self, range: Range, is_resend: bool, now: Time) {
        if is_resend {
            self.lost.remove(&range);
            self.take(range.end);
        }
        self.last_serial += 1;
        let transmission = Transmission { start: range.start, sent_at: now, serial: self.last_serial, is_resend };
        self.flight.insert(range.end, transmission);
        self.by_age.push_back((self.last_serial, range.end));
        self.flight_bytes += range.end - range.start;
    }

    fn take(&mut self, end: u64) -> Option<Transmission> {
        self.flight.remove(&end).inspect(|taken| self.flight_bytes -= end - taken.start)
    }

    /// Everything before `acked` has arrived, and so have `blocks`.
    pub(crate) fn on_ack(&mut self, acked: u64, blocks: &[Range], min_rtt_ns: u64, now: Time) -> Delivery {
        let (mut delivery, highest) = (Delivery::default(), self.highest_arrival);
        let before = self.flight_bytes + self.lost.bytes();
        for range in std::iter::once(&(0..acked)).chain(blocks) {
            while let Some(end) = self.first_within(range)
                && let Some(arrived) = self.take(end)
            {
                let rtt_ns = now - arrived.sent_at;
                // An answer that comes too soon is to an earlier copy.
                if !arrived.is_resend || rtt_ns >= min_rtt_ns {
                    self.newest_arrival = self.newest_arrival.max((arrived.serial, rtt_ns));
                }
                if arrived.is_resend {
                    delivery.has_resend = true;
                } else {
                    delivery.sample_ns = Some(rtt_ns.min(delivery.sample_ns.unwrap_or(u64::MAX)));
                    delivery.shows_reordering |= end < highest;
                }
                self.highest_arrival = self.highest_arrival.max(end);
            }
            if self.lost.bytes() > 0 && (range.start == 0 || self.lost.count() < MAX_SEGMENTS) {
                self.lost.remove(range);
            }
        }
        if let Some(first) = self.flight.values_mut().next().filter(|first| first.start < acked) {
            self.flight_bytes -= acked - std::mem::replace(&mut first.start, acked);
        }
        self.forget_settled();
        Delivery { bytes: before - self.flight_bytes - self.lost.bytes(), ..delivery }
    }

    /// The end of the first segment in flight that lies wholly in `range`.
    fn first_within(&self, range: &Range) -> Option<u64> {
        let mut ending_within = self.flight.range(range.start + 1..).take_while(|(end, _)| **end <= range.end);
        ending_within.find(|(_, segment)| segment.start >= range.start).map(|(&end, _)| end)
    }

    /// Leaves the oldest segment in flight at the front of `by_age`, and gives it with its end.
    fn forget_settled(&mut self) -> Option<(u64, Transmission)> {
        if self.flight.is_empty() {
            self.by_age.clear();
            self.by_age.shrink_to(KEPT_SLOTS);
        }
        loop {
            let &(serial, end) = self.by_age.front()?;
            match self.flight.get(&end) {
                Some(&oldest) if oldest.serial == serial => return Some((end, oldest)),
                _ => self.by_age.pop_front(),
            };
        }
    }

    /// Marks what is overdue by `reorder_window_ns`, and says when the next segment will be.
    pub(crate) fn detect_losses(&mut self, reorder_window_ns: u64, now: Time) -> Time {
        let (newest, rtt_ns) = self.newest_arrival;
        while let Some((end, oldest)) = self.forget_settled().filter(|(_, oldest)| oldest.serial < newest) {
            let due = oldest.sent_at + rtt_ns + reorder_window_ns;
            if due > now {
                return due;
            }
            self.lose(end);
        }
        Time::NEVER
    }

    fn lose(&mut self, end: u64) {
        if let Some(lost) = self.take(end) {
            self.lost.insert(lost.start..end);
        }
    }

    /// Marks the segment that begins at `start`, if that is the first and has been sent only once.
    pub(crate) fn lose_first(&mut self, start: u64) {
        let first = self.flight.first_key_value().filter(|(_, first)| first.start == start && !first.is_resend);
        if let Some((&end, _)) = first {
            self.lose(end);
        }
    }

    /// Marks all that is in flight, of the `outstanding` offsets.
    pub(crate) fn lose_all(&mut self, outstanding: Range) {
        while let Some(last) = self.last_in_flight() {
            self.lose(last.end);
        }
        self.forget_settled();
        // The peer said that it had the first byte, and has not acknowledged it: it has thrown data away (RFC 2018 section 8).
        if self.lost.containing(outstanding.start).is_none() {
            self.lost.insert(outstanding);
        }
    }

    /// What was marked as lost is taken to be still on its way.
    pub(crate) fn unmark_losses(&mut self, mss: u64, now: Time) {
        while let Some(lost) = self.lost.first().filter(|_| !self.is_full()) {
            self.on_sent(lost.start..lost.end.min(lost.start + mss), true, now);
        }
    }
}
