//! Reads a connection's ClientHello, and puts its server name to the rules that wait for one.
//!
//! No segment is held. Each is copied and sent on, in whatever order it comes, except the one that would
//! make the hello whole: that goes on only if the rules allow.

use std::time::Duration;

use bytemuck::Zeroable;
use ratewall_limits::ConnectionRefusal;

use super::Engine;
use crate::counters::Notice;
use crate::flow::{Flow, FlowId, Stamp, State};
use crate::held::Held;
use crate::hello::{self, Hello, MAX_HELLO};
use crate::holdings::Holder;
use crate::http::Chain;
use crate::wire::{Packet, Route, Segment, URG, after};
use crate::{DropReason, Frame, FramePool, Side, Source};

/// How far a hello has come. All zeros outside the wait for one.
#[derive(Clone, Copy, Zeroable)]
pub(super) struct Naming {
    /// The client's first byte, and the first that is missing; once it is admitted, the hello's end.
    start: u32,
    next: u32,
    /// The length at which it is worth parsing again.
    needed: u32,
    saved: Chain,
    /// When its first bytes were saved.
    since: Stamp,
    /// Its copy stays until the server has it, to catch a retransmission with another name.
    is_admitted: bool,
}

enum Step {
    Pass,
    /// It passes, and there is no more to read.
    Last,
    Drop(DropReason),
    Ambiguous(Notice),
    Refused(ConnectionRefusal),
}

impl<P: FramePool> Engine<P> {
    pub(super) fn start_naming(&mut self, id: FlowId) {
        let (naming, start) = (&mut self.namings[id as usize], self.flows[id].tcp.ack(Side::Inside));
        self.saved.forget(naming.saved);
        *naming = Naming { start, next: start, ..Naming::zeroed() };
    }

    /// For a flow that waits no longer. Unless its name has decided that already, it now counts as admitted.
    #[inline(never)]
    pub(super) fn end_naming(&mut self, id: FlowId) {
        if !self.forget_hello(id).is_admitted {
            self.count_admission(id);
        }
    }

    fn forget_hello(&mut self, id: FlowId) -> Naming {
        let naming = std::mem::replace(&mut self.namings[id as usize], Naming::zeroed());
        self.saved.forget(naming.saved);
        naming
    }

    pub(super) fn stop_naming(&mut self, id: FlowId) {
        if let Some(mut limits) = self.limits(id) {
            limits.end_hello();
        }
        self.end_naming(id);
        if !self.flows[id].is_read_as_http() {
            self.stop_inspection(id);
        }
    }

    #[inline(never)]
    pub(super) fn inspect_hello(&mut self, id: FlowId, frame: P::Frame, packet: &Packet, segment: &Segment) {
        if packet.from() == Side::Inside {
            self.note_server_progress(id);
        } else if segment.len > 0 && !self.leaves_to_http(id, &frame, packet, segment) {
            let mut early = std::mem::take(&mut self.http[id as usize].held);
            self.pass_hello(id, Held { frame, packet: *packet, since: self.now, is_copy: false });
            while let Some(held) = self.early.pop(&mut early) {
                self.pass_hello(id, held);
            }
            return;
        }
        match self.flows[id].is_read_as_http() {
            true => self.inspect_http(id, frame, packet, segment),
            false => self.forward(id, frame, packet),
        }
    }

    fn note_server_progress(&mut self, id: FlowId) {
        let (naming, tcp) = (self.namings[id as usize], self.flows[id].tcp);
        let acknowledged = tcp.ack(Side::Inside);
        if naming.is_admitted && !after(naming.next, acknowledged) {
            self.stop_naming(id);
        } else if tcp.is_loose() && after(acknowledged, naming.next.wrapping_add(1)) {
            // The server has bytes that we never saw.
            self.counters.notice(Notice::LostFraming);
            self.stop_naming(id);
        }
    }

    /// On an HTTP port the first byte tells the two apart. What overtakes it waits as HTTP would.
    fn leaves_to_http(&mut self, id: FlowId, frame: &P::Frame, packet: &Packet, segment: &Segment) -> bool {
        if !self.flows[id].is_read_as_http() {
            return false;
        }
        let offset = self.namings[id as usize].start.wrapping_sub(segment.seq) as usize;
        let first = segment.data(frame.bytes()).get(offset).copied();
        match first.filter(|_| self.is_intact(Some(id), frame, packet)) {
            Some(first) if hello::may_start_tls(first) => {
                self.counters.notice(Notice::NotHttp);
                self.flows[id].set(Flow::OPAQUE, true);
                return false;
            }
            Some(_) => self.stop_naming(id),
            None => {}
        }
        true
    }

    fn pass_hello(&mut self, id: FlowId, held: Held<P::Frame>) {
        if self.flows[id].is_refused() {
            return self.give_up(held, DropReason::RefusedConnection);
        }
        let is_wanted = held.packet.from() == Side::Outside && self.flows[id].ticket.reads_hello();
        let Some(segment) = Segment::parse(held.frame.bytes(), &held.packet).filter(|_| is_wanted) else {
            return self.let_go(id, held);
        };
        let (forwarded, is_strict) = (self.namings[id as usize].next, self.flows[id].is_guarded());
        let route = || Route::of(held.frame.bytes(), &held.packet);
        let step = match self.is_intact(Some(id), &held.frame, &held.packet) {
            true => self.read_hello(id, &segment, segment.data(held.frame.bytes())),
            false if is_strict => Step::Drop(DropReason::BadChecksum),
            false => Step::Pass,
        };
        match step {
            Step::Pass => return self.let_go(id, held),
            Step::Drop(reason) if is_strict => return self.give_up(held, reason),
            Step::Ambiguous(notice) if is_strict => {
                self.counters.notice(notice);
                self.break_off(id, &route(), forwarded);
                return self.give_up(held, DropReason::AmbiguousTls);
            }
            Step::Refused(refusal) => {
                let reason = self.refuse_hello(id, &route(), forwarded, refusal);
                return self.give_up(held, reason);
            }
            Step::Drop(_) => self.counters.notice(Notice::LostFraming),
            Step::Ambiguous(notice) => self.counters.notice(notice),
            Step::Last => {}
        }
        self.let_go(id, held);
        self.stop_naming(id);
    }

    fn read_hello(&mut self, id: FlowId, segment: &Segment, data: &[u8]) -> Step {
        let naming = self.namings[id as usize];
        // What the server has acknowledged it will not read again. A keep-alive may repeat that with any byte.
        if after(segment.data_end(), self.flows[id].tcp.ack(Side::Inside))
            && self.saved.contradicts(naming.saved, segment.seq, data)
        {
            return Step::Ambiguous(Notice::ChangedRetransmission);
        }
        let seq =
            self.saved.reach(naming.saved, if after(naming.next, segment.seq) { naming.next } else { segment.seq });
        let offset = seq.wrapping_sub(naming.start) as usize;
        if naming.is_admitted || !after(segment.data_end(), seq) || offset >= MAX_HELLO {
            return Step::Pass;
        }
        // A capture may have cut the rest off.
        let Some(new @ [first, ..]) = data.get(seq.wrapping_sub(segment.seq) as usize..) else {
            return Step::Ambiguous(Notice::LostFraming);
        };
        if offset == 0 && !hello::may_start_tls(*first) {
            return Step::Last;
        }
        // Some servers take the urgent byte out of the stream (RFC 6093).
        if segment.has(URG) {
            return Step::Ambiguous(Notice::UrgentData);
        }
        let holder = self.holder(id);
        if !self.has_room_for_hello(&naming, holder, seq, new) {
            return Step::Drop(DropReason::InspectionFull);
        }
        let saved = self.saved.append(naming.saved, holder, seq, new);
        let next = self.saved.reach(saved, naming.next);
        let since = if naming.saved == 0 { Stamp::at(self.now) } else { naming.since };
        self.namings[id as usize] = Naming { saved, next, since, ..naming };
        if next == naming.next || next.wrapping_sub(naming.start) < naming.needed {
            return Step::Pass;
        }
        self.judge_hello(id)
    }

    /// The last blocks are kept for the segments that finish a hello.
    fn has_room_for_hello(&mut self, naming: &Naming, holder: Holder, seq: u32, new: &[u8]) -> bool {
        if self.saved.has_room(naming.saved, holder, new.len(), true) {
            return true;
        }
        let earlier = seq.wrapping_sub(naming.start) as usize;
        if seq != naming.next || earlier + new.len() < naming.needed as usize {
            return false;
        }
        self.text.clear();
        self.saved.copy_to(naming.saved, naming.start, earlier, &mut self.text);
        self.text.extend_from_slice(new);
        !matches!(hello::parse(&self.text, &mut self.draft), Hello::Needs(_))
            && self.saved.has_room(naming.saved, holder, new.len(), false)
    }

    fn judge_hello(&mut self, id: FlowId) -> Step {
        let (naming, connection) = (&mut self.namings[id as usize], self.flows.connection(id));
        self.text.clear();
        self.saved.copy_to(naming.saved, naming.start, naming.next.wrapping_sub(naming.start) as usize, &mut self.text);
        let (name, len) = match hello::parse(&self.text, &mut self.draft) {
            Hello::Whole { name, len } => (name, len),
            Hello::Needs(needed) => {
                naming.needed = needed as u32;
                return Step::Pass;
            }
            Hello::NotTls => return Step::Last,
            Hello::Malformed => return Step::Ambiguous(Notice::MalformedHello),
        };
        let flow = &mut self.flows[id];
        flow.set(Flow::OPAQUE, true);
        let mut limits = self.limiter.renewed(&mut flow.ticket, &connection, self.now);
        if let Err(refusal) = limits.admit_hello(&connection, name, self.now) {
            return Step::Refused(refusal);
        }
        (naming.is_admitted, naming.next) = (true, naming.start.wrapping_add(len as u32));
        self.count_admission(id);
        if self.flows[id].is_guarded() && self.source == Source::Wire { Step::Pass } else { Step::Last }
    }

    /// The server has the client's bytes up to `forwarded`.
    fn refuse_hello(&mut self, id: FlowId, route: &Route, forwarded: u32, refusal: ConnectionRefusal) -> DropReason {
        if let Some(mut limits) = self.limits(id) {
            limits.end_hello();
        }
        self.forget_hello(id);
        if self.limiter.is_connection_due() {
            self.limiter.sample_connection(self.flows.connection(id).client, false, self.now);
        }
        if refusal.reset {
            self.break_off(id, route, forwarded);
        } else {
            self.reset(route, Side::Inside, [forwarded, self.flows[id].tcp.ack(Side::Inside)]);
            self.cut_off(id, State::Silenced);
        }
        self.count_refusal(refusal)
    }

    pub(super) fn has_saved_hello(&self, id: FlowId) -> bool {
        self.flows[id].ticket.reads_hello() && self.namings[id as usize].saved != 0
    }

    /// A hello has as long as a request head, or unfinished ones could take all the room for copies.
    pub(super) fn check_hello_deadline(&mut self, id: FlowId) {
        let (naming, [timeout, _]) = (self.namings[id as usize], self.limiter.request_timeouts());
        let age = Duration::from_nanos(naming.since.age(self.now));
        if naming.saved == 0 || timeout.is_none_or(|timeout| age < timeout) {
            return;
        }
        self.counters.notice(Notice::HelloTimeout);
        match self.flows[id].is_guarded() && self.source == Source::Wire {
            true => self.cut_off(id, State::Reset),
            false => self.stop_naming(id),
        }
    }
}
