//! Holds the segments that cannot be read yet, and reads them when their turn comes.

use std::ops::ControlFlow::{Break, Continue};

use smoltcp::storage::Assembler;

use super::Inspection;
use super::framing::{Position, Reread};
use crate::counters::Notice;
use crate::flow::{Flow, State};
use crate::packet::{Packet, Step, Verdict};
use crate::wire::{HeaderTemplate, Options, Segment, SegmentSpec, Side, after};
use crate::{DropReason, FramePool, Source};

/// The most segments that one connection may have held.
const MAX_HELD: usize = 512;
/// After this long they are given up; their sender has resent by then.
const TIMEOUT_NS: u64 = 3_000_000_000;
/// A server resends only its gap, perhaps after its longest timeout. With what follows given up, we could no longer
/// tell where its responses end, and so when a rejection is due.
const RESPONSE_TIMEOUT_NS: u64 = 120_000_000_000;

/// How far `next_held` has come. It goes round the queue until a whole pass has moved nothing.
#[derive(Default)]
pub(crate) struct Passes {
    begun: u32,
    /// Of the present pass.
    start: Option<Position>,
    segments_left: usize,
}

impl<P: FramePool> Inspection<'_, P> {
    /// For a segment that cannot be read from `unread` on. Where a request could be rejected it
    /// waits here; anywhere else it goes on, and a copy waits.
    pub(super) fn on_early(
        &mut self,
        packet: &mut Packet<P::Frame>,
        segment: &Segment,
        unread: u32,
        is_new: bool,
    ) -> Step {
        let reordered = &self.cx.reordered;
        let has_room =
            !is_new || (reordered.has_room(self.cx.holder(self.id)) && reordered.len(self.http.held) < MAX_HELD);
        // A capture goes on with the response to the part that has been read, so that cannot wait.
        let is_answered_anyway = self.cx.source == Source::Capture && after(unread, segment.seq);
        if !packet.is_copy && (!self.is_strict(packet.from()) || is_answered_anyway) {
            match has_room.then(|| self.cx.egress.private_copy(packet.bytes())).flatten() {
                Some(frame) => self.hold(Packet { frame, since: self.cx.now, is_copy: true, ..*packet }, None),
                None => self.http.lose_place(self.cx, packet.from(), Notice::LostFraming),
            }
            return Continue(());
        }
        // The part that has been read goes on, since the rest waits for its response.
        if !packet.is_copy
            && after(unread, segment.seq)
            && let Some(frame) = self.cx.egress.generate(packet.bytes())
        {
            match has_room {
                true => self.hold(Packet { frame, ..*packet }, None),
                false => self.cx.egress.drop(frame, DropReason::InspectionFull),
            }
            packet.cut_payload(segment, unread.wrapping_sub(segment.seq));
            return Continue(());
        }
        let gap = (is_new && after(segment.seq, unread)).then_some(unread);
        Break(if has_room { Verdict::Reorder { gap } } else { Verdict::Drop(DropReason::InspectionFull) })
    }

    pub(crate) fn hold(&mut self, packet: Packet<P::Frame>, gap: Option<u32>) {
        let report = gap.zip(packet.segment).map(|(gap, segment)| (gap, packet.template(), packet.options(&segment)));
        let holder = self.cx.holder(self.id);
        self.cx.reordered.push(&mut self.http.held, holder, packet);
        self.set(Flow::REORDERING, true);
        if let Some((gap, template, options)) = report {
            self.report_gap(gap, &template, &options);
        }
    }

    /// The server cannot tell the client of a gap behind segments that it never got, so we do.
    /// Without that, each loss would cost a retransmission timeout.
    fn report_gap(&mut self, gap: u32, template: &HeaderTemplate, client: &Options) {
        let (tcp, mut ranges) = (self.flow().tcp, Assembler::new());
        let unsent = self.cx.reordered.iter(self.http.held).filter(|held| !held.is_copy);
        for segment in unsent.filter_map(|held| held.segment).filter(|segment| after(segment.seq, gap)) {
            // Ranges beyond the assembler's room just go unreported.
            let _ = ranges.add(segment.seq.wrapping_sub(gap) as usize, segment.len as usize);
        }
        let mut ranges =
            ranges.iter_data().map(|(start, end)| (gap.wrapping_add(start as u32), gap.wrapping_add(end as u32)));
        let timestamps = client.timestamps.map(|(clock, _)| (self.http.server_clock, clock));
        let ack = SegmentSpec {
            options: Options { timestamps, ..Options::default() },
            sack: std::array::from_fn(|_| ranges.next().filter(|_| tcp.allows_sack())),
            ..SegmentSpec::ack(tcp.next(Side::Inside), tcp.ack(Side::Inside), tcp.window_field(Side::Inside))
        };
        self.cx.inject(template, Side::Outside, &ack);
    }

    /// The next held segment whose turn has come, and what reading it has decided.
    #[inline(never)]
    pub(crate) fn next_held(&mut self, passes: &mut Passes) -> Option<(Packet<P::Frame>, Step)> {
        loop {
            let (is_inspected, reread) = (self.flow().has(Flow::INSPECTED), self.http.reread);
            let next = match reread {
                Reread::No if is_inspected => return None,
                Reread::AsHttp if is_inspected => self.pop_readable(passes),
                _ => self.cx.reordered.pop(&mut self.http.held),
            };
            let Some(mut packet) = next else {
                self.http.reread = Reread::No;
                self.set(Flow::REORDERING, !self.http.held.is_empty());
                return None;
            };
            let step = match packet.segment.filter(|_| is_inspected) {
                Some(segment) if reread == Reread::AsHello => self.read_hello(&packet, &segment),
                Some(segment) => self.read(&mut packet, &segment, false),
                None => Continue(()),
            };
            if step.is_break() {
                return Some((packet, step));
            } else if !packet.is_copy {
                return Some((Packet { segment: None, ..packet }, step));
            }
            self.cx.egress.free(packet.frame);
        }
    }

    fn pop_readable(&mut self, passes: &mut Passes) -> Option<Packet<P::Frame>> {
        let (http, reordered) = (&mut *self.http, &mut self.cx.reordered);
        loop {
            if passes.segments_left == 0 {
                if passes.start.replace(http.position()) == Some(http.position()) {
                    return None;
                }
                // Segments that were sent backwards would take a pass each.
                if passes.begun == 2 {
                    reordered.sort_by_key::<MAX_HELD>(&mut http.held, |held| {
                        let seq = held.segment.map_or(0, |segment| segment.seq);
                        seq.wrapping_sub(http.streams[held.from() as usize].next) as i32
                    });
                }
                (passes.begun, passes.segments_left) = (passes.begun + 1, reordered.len(http.held));
            }
            let held = reordered.front(http.held)?;
            passes.segments_left -= 1;
            match held.segment.is_some_and(|segment| http.can_read(held.from(), &segment, self.cx.source)) {
                true => return reordered.pop(&mut http.held),
                false => reordered.rotate(&mut http.held),
            }
        }
    }

    /// For the expiry sweep.
    pub(crate) fn expire_held(&mut self) {
        let held = self.cx.reordered.iter(self.http.held).map(|held| (held.since, held.from()));
        let Some((since, from)) = held.min_by_key(|&(since, _)| since) else {
            return self.set(Flow::REORDERING, false);
        };
        let is_wire = self.cx.source == Source::Wire;
        let sees_every_response = from == Side::Inside && is_wire && !self.flow().tcp.is_loose();
        let timeout_ns = if sees_every_response { RESPONSE_TIMEOUT_NS } else { TIMEOUT_NS };
        if self.cx.now - since < timeout_ns || !self.flow().has(Flow::INSPECTED) {
            return;
        }
        if self.flow().state() == State::SynSent || (self.is_strict(from) && is_wire) {
            self.drop_held_requests(DropReason::ReassemblyTimeout);
        } else {
            self.http.lose_place(self.cx, from, Notice::LostFraming);
            self.http.reread = Reread::AsHttp;
        }
    }

    /// Drops the client's held segments. Responses must still be read, to find their end.
    pub(super) fn drop_held_requests(&mut self, reason: DropReason) {
        let (queue, reordered) = (&mut self.http.held, &mut self.cx.reordered);
        for _ in 0..reordered.len(*queue) {
            if reordered.front(*queue).is_some_and(|held| held.from() == Side::Inside) {
                reordered.rotate(queue);
            } else if let Some(held) = reordered.pop(queue) {
                self.cx.egress.drop_packet(held, reason);
            }
        }
    }

    pub(super) fn drop_held(&mut self, reason: DropReason) {
        while let Some(held) = self.cx.reordered.pop(&mut self.http.held) {
            self.cx.egress.drop_packet(held, reason);
        }
    }
}
