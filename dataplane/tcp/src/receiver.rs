//! The receiving half of a connection: puts segments in order, and decides the window and when to acknowledge.

use ratewall_base::Time;

use crate::byte_queue::ByteQueue;
use crate::range_set::RangeSet;
use crate::{MILLISECOND, Range};

/// The window until the reader shows that it can use more.
const FIRST_CAPACITY: u64 = 128 << 10;
/// Long enough for a nearby server's answer to carry the acknowledgement.
const ACK_DELAY_NS: u64 = 2 * MILLISECOND;
/// There may be one run of bytes out of order for each so many of the window: every other segment may be lost.
const WINDOW_PER_RUN: u64 = 1_024;
const MAX_BLOCKS: usize = 3;

pub(crate) struct Receiver {
    buffer: ByteQueue,
    /// The offsets up to which the stream has been read, has arrived, has been acknowledged, and may be sent.
    read: u64,
    next: u64,
    acked: u64,
    window_end: u64,
    fin: Option<u64>,
    out_of_order: RangeSet,
    /// An offset in each of the runs that grew last, from the newest.
    recent: [u64; MAX_BLOCKS],
    /// It has arrived twice, which the next acknowledgement reports.
    duplicate: Option<Range>,
    ack_at: Time,
    /// The longest segment so far.
    peer_mss: u64,
    capacity: u64,
    /// When this round trip began, and `read` as it was at the start of the last one and of this one.
    round: (Time, [u64; 2]),
}

impl Default for Receiver {
    fn default() -> Self {
        let (buffer, [read, next, acked, window_end], fin, out_of_order, recent, duplicate, round) = Default::default();
        let (ack_at, peer_mss, capacity) = (Time::NEVER, 536, FIRST_CAPACITY);
        Self {
            buffer,
            read,
            next,
            acked,
            window_end,
            fin,
            out_of_order,
            recent,
            duplicate,
            ack_at,
            peer_mss,
            capacity,
            round,
        }
    }
}

impl Receiver {
    pub(crate) fn next(&self) -> u64 {
        self.next
    }

    pub(crate) fn acked(&self) -> u64 {
        self.acked
    }

    pub(crate) fn window_end(&self) -> u64 {
        self.window_end.max(self.next)
    }

    pub(crate) fn ack_at(&self) -> Time {
        self.ack_at
    }

    pub(crate) fn ack_now(&mut self) {
        self.ack_at = Time::ZERO;
    }

    /// Its FIN has arrived, and all before that.
    pub(crate) fn is_finished(&self) -> bool {
        self.fin.is_some_and(|fin| self.next > fin)
    }

    /// The peer needs an acknowledgement for each segment, to find what is lost or was resent for nothing.
    pub(crate) fn has_report(&self) -> bool {
        self.ack_at == Time::ZERO && (self.duplicate.is_some() || self.out_of_order.count() > 0)
    }

    pub(crate) fn on_duplicate(&mut self, range: Range) {
        self.duplicate = Some(range);
        self.ack_now();
    }

    /// The segment begins no later than the window's end, and ends no earlier than `next`.
    pub(crate) fn on_data(&mut self, offset: u64, data: &[u8], has_fin: bool, now: Time) {
        let data_end = offset + data.len() as u64;
        let kept = offset.max(self.next)..data_end.min(self.fin.unwrap_or(self.window_end()));
        let is_last = |end| data_end >= end && data_end <= self.window_end();
        let has_fin =
            has_fin && self.fin.map_or(is_last(self.out_of_order.end().unwrap_or(self.next)), |fin| fin == data_end);
        let range = kept.start..kept.end + u64::from(has_fin);
        if range.is_empty() || self.out_of_order.containing(range.start).is_some_and(|run| run.end >= range.end) {
            self.note_recent(range.start);
            let is_old = !range.is_empty() || offset < self.next;
            self.duplicate = is_old.then(|| offset..range.end.max(data_end.min(self.next)));
            return self.ack_now();
        }
        let is_in_order = range.start == self.next;
        if !is_in_order || self.out_of_order.count() > 0 || has_fin || kept.end < data_end {
            self.ack_now();
        }
        let is_full = self.out_of_order.count() as u64 >= self.capacity / WINDOW_PER_RUN;
        if !is_in_order && is_full && !self.out_of_order.touches(&range) {
            return;
        }
        if !kept.is_empty() {
            self.buffer.write(kept.start, &data[(kept.start - offset) as usize..(kept.end - offset) as usize]);
        }
        self.fin = self.fin.or(has_fin.then_some(data_end));
        self.peer_mss = self.peer_mss.max(data.len() as u64);
        if is_in_order {
            self.advance(range.end, now);
        } else {
            self.out_of_order.insert(range.clone());
            self.note_recent(range.start);
        }
    }

    fn advance(&mut self, end: u64, now: Time) {
        self.next = end;
        if self.out_of_order.count() > 0 {
            self.next = self.out_of_order.containing(end).map_or(end, |run| run.end);
            self.out_of_order.remove(&(0..self.next));
        }
        // At least every second full segment (RFC 9293 section 3.8.6.3).
        let due = if self.next - self.acked > self.peer_mss { Time::ZERO } else { now + ACK_DELAY_NS };
        self.ack_at = self.ack_at.min(due);
    }

    fn note_recent(&mut self, offset: u64) {
        let Some(run) = self.out_of_order.containing(offset) else { return };
        let replaced = self.recent.iter().position(|recent| run.contains(recent)).unwrap_or(MAX_BLOCKS - 1);
        self.recent[..=replaced].rotate_right(1);
        self.recent[0] = offset;
    }

    /// The SACK blocks for the next acknowledgement (RFC 2018 section 4).
    pub(crate) fn take_blocks(&mut self) -> [Option<Range>; MAX_BLOCKS] {
        let mut blocks = [self.duplicate.take().filter(|range| !range.is_empty()), None, None];
        let (first_run, mut len) = (usize::from(blocks[0].is_some()), usize::from(blocks[0].is_some()));
        for run in self.recent.iter().map(|&offset| self.out_of_order.containing(offset)) {
            if run.is_some() && len < MAX_BLOCKS && !blocks[first_run..].contains(&run) {
                blocks[len] = run;
                len += 1;
            }
        }
        blocks
    }

    /// The window to send with an acknowledgement. It is at most `largest`, which is what the header can say.
    pub(crate) fn acknowledge(&mut self, buffer_limit: u64, largest: u64) -> u64 {
        (self.acked, self.ack_at) = (self.next, Time::NEVER);
        // A duplicate acknowledgement with another window would not count as one (RFC 5681 section 2).
        if self.out_of_order.count() == 0 || self.window_end() - self.next < self.capacity / 2 {
            self.window_end = self.window_end.max(self.wanted_window_end(buffer_limit, largest));
        }
        self.window_end() - self.next
    }

    /// It does not move by slivers (RFC 9293 section 3.8.6.2.2).
    fn wanted_window_end(&self, buffer_limit: u64, largest: u64) -> u64 {
        let capacity = self.capacity.min(buffer_limit);
        let wanted = (self.read + capacity).min(self.next + largest);
        let is_worth_it = wanted >= self.next + self.peer_mss.min(capacity / 2);
        if is_worth_it { wanted } else { self.window_end }
    }

    pub(crate) fn unread(&self) -> u64 {
        self.next.min(self.fin.unwrap_or(u64::MAX)) - self.read
    }

    pub(crate) fn peek(&self) -> [&[u8]; 2] {
        self.buffer.read(self.read..self.read + self.unread())
    }

    /// The window grows to twice what has been read in this round trip and the last. That keeps it ahead of a
    /// sender's slow start and leaves room for repairs, and a slow reader is never sent more than it needs.
    pub(crate) fn consume(&mut self, len: u64, rtt_ns: u64, buffer_limit: u64, now: Time) {
        let (began, [_, this]) = self.round;
        if now - began > rtt_ns {
            self.round = (now, [if now - began > 2 * rtt_ns { self.read } else { this }, self.read]);
        }
        self.read += len.min(self.unread());
        self.buffer.release(self.read);
        self.capacity = self.capacity.max((2 * (self.read - self.round.1[0])).min(buffer_limit));
    }

    /// Tells the peer at once if its window could be twice what it is.
    pub(crate) fn offer_window(&mut self, buffer_limit: u64, largest: u64) {
        let wanted = self.wanted_window_end(buffer_limit, largest).saturating_sub(self.next);
        if wanted > 2 * (self.window_end() - self.next) && !self.is_finished() {
            self.ack_now();
        }
    }

    /// Drops all that it holds.
    pub(crate) fn discard(&mut self) {
        *self = Self { read: self.next, next: self.next, ..Self::default() };
    }
}
