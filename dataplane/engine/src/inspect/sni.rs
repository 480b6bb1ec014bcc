//! Reads a connection's ClientHello, and puts its server name to the rules that wait for one.
//!
//! No segment is held. Each is copied and sent on, in whatever order it comes, except the one that would
//! make the hello whole: that goes on only if the rules allow.

use std::ops::ControlFlow::{Break, Continue};
use std::time::Duration;

use bytemuck::Zeroable;
use ratewall_limits::{ConnectionRefusal, ProxyHeader};

use super::{Inspection, Reread, Scratch};
use crate::buffers::Chain;
use crate::counters::Notice;
use crate::flow::{CoarseTime, Flow};
use crate::holdings::Holder;
use crate::http::Phase;
use crate::packet::{FlowChange, Packet, Step, Verdict};
use crate::wire::hello::{self, Hello, MAX_HELLO};
use crate::wire::{HeaderTemplate, Segment, Side, URG, after};
use crate::{DropReason, FramePool, Source};

/// How far a hello has come. All zeros outside the wait for one.
#[derive(Clone, Copy, Zeroable)]
pub(super) struct HelloReassembly {
    /// The client's first byte after any PROXY header, and the first that is missing; once it is admitted, the hello's end.
    start: u32,
    next: u32,
    /// The length at which it is worth parsing again.
    needed: u32,
    saved: Chain,
    /// When its first bytes were saved.
    since: CoarseTime,
    /// Its copy stays until the server has it, to catch a retransmission with another name.
    is_admitted: bool,
}

enum HelloResult {
    Pass,
    /// It passes, and there is no more to read.
    Last,
    Drop(DropReason),
    Ambiguous(Notice),
    Rejected(ConnectionRefusal),
}

impl<P: FramePool> Inspection<'_, P> {
    pub(super) fn start_hello(&mut self, start: u32) {
        self.forget_hello();
        (self.hello.start, self.hello.next) = (start, start);
    }

    /// For a flow that waits no longer. Unless its name has decided that already, it now counts as admitted.
    #[inline(never)]
    pub(super) fn end_hello(&mut self) {
        if !self.hello.is_admitted {
            self.cx.count_admission(self.id);
        }
        self.forget_hello();
    }

    fn forget_hello(&mut self) {
        self.cx.buffers.forget(std::mem::replace(self.hello, HelloReassembly::zeroed()).saved);
    }

    pub(super) fn stop_hello(&mut self) {
        if let Some(mut limits) = self.cx.limits(self.id) {
            limits.end_hello();
        }
        self.end_hello();
        if !self.flow().is_read_as_http() {
            self.stop();
        }
    }

    /// `None` if the segment is to be read as HTTP.
    #[inline(never)]
    pub(super) fn inspect_hello(&mut self, packet: &Packet<P::Frame>, segment: &Segment) -> Option<Step> {
        let requests = self.http.streams[Side::Outside as usize];
        if self.flow().is_read_as_http() {
            // A PROXY header is read as HTTP is, and a hello could follow it.
            (self.hello.start, self.hello.next) = (requests.next, requests.next);
        }
        if requests.is_http || self.http.is_rejecting {
            self.stop_hello();
        } else if packet.from() == Side::Inside {
            self.note_server_progress();
        } else if segment.len > 0 && !self.may_be_http(packet, segment) {
            if !self.http.held.is_empty() {
                self.http.reread = Reread::AsHello;
            }
            return Some(self.read_hello(packet, segment));
        }
        (!self.flow().is_read_as_http()).then_some(Continue(()))
    }

    fn note_server_progress(&mut self) {
        let acknowledged = self.flow().tcp.ack(Side::Inside);
        if self.hello.is_admitted && !after(self.hello.next, acknowledged) {
            self.stop_hello();
        } else if self.flow().tcp.is_loose() && after(acknowledged, self.hello.next.wrapping_add(1)) {
            // The server has bytes that we never saw.
            self.cx.counters.notice(Notice::LostFraming);
            self.stop_hello();
        } else if [acknowledged, self.flow().tcp.next(Side::Outside)] == [self.hello.start; 2] {
            // At most a PROXY header is saved. The client may be waiting for the server, so no deadline runs.
            self.cx.buffers.forget(std::mem::replace(&mut self.hello.saved, Chain::NONE));
        }
    }

    /// On an HTTP port the first byte tells the two apart. What overtakes it waits as HTTP would.
    pub(super) fn may_be_http(&mut self, packet: &Packet<P::Frame>, segment: &Segment) -> bool {
        if !self.flow().is_read_as_http() {
            return false;
        }
        if self.http.streams[Side::Outside as usize].phase != Phase::Between {
            return true;
        }
        let start = segment.data(packet.bytes()).get(self.hello.start.wrapping_sub(segment.seq) as usize..);
        match start.filter(|start| !start.is_empty() && self.cx.is_intact(packet)) {
            Some(&[first, ..]) if hello::may_start_tls(first) => {
                self.cx.counters.notice(Notice::NotHttp);
                self.set(Flow::NOT_HTTP, true);
                return false;
            }
            Some(start) if ProxyHeader::parse(start) == ProxyHeader::Absent => self.stop_hello(),
            _ => {}
        }
        true
    }

    /// For a segment on an HTTP port, in which a PROXY header is followed by something other than HTTP.
    pub(super) fn read_hello_instead(&mut self, packet: &Packet<P::Frame>, segment: &Segment) -> Step {
        let requests = self.http.streams[Side::Outside as usize];
        if requests.phase != Phase::Between {
            self.stop_hello();
            return Continue(());
        }
        (self.hello.start, self.hello.next) = (requests.next, requests.next);
        if !self.http.held.is_empty() {
            self.http.reread = Reread::AsHello;
        }
        self.read_hello(packet, segment)
    }

    pub(super) fn read_hello(&mut self, packet: &Packet<P::Frame>, segment: &Segment) -> Step {
        if packet.from() == Side::Inside {
            return Continue(());
        }
        let (forwarded, is_strict) = (self.hello.next, self.flow().is_enforcing());
        let result = match self.cx.is_intact(packet) {
            true => self.add_to_hello(segment, segment.data(packet.bytes())),
            false if is_strict => HelloResult::Drop(DropReason::BadChecksum),
            false => HelloResult::Pass,
        };
        match result {
            HelloResult::Pass => return Continue(()),
            HelloResult::Drop(reason) if is_strict => return Break(Verdict::Drop(reason)),
            HelloResult::Ambiguous(notice) if is_strict => {
                self.cx.counters.notice(notice);
                let change = self.reset_both(&packet.template(), forwarded);
                return Break(Verdict::DropAnd(DropReason::AmbiguousTls, change));
            }
            HelloResult::Rejected(refusal) => return Break(self.reject_hello(&packet.template(), forwarded, refusal)),
            HelloResult::Drop(_) => self.cx.counters.notice(Notice::LostFraming),
            HelloResult::Ambiguous(notice) => self.cx.counters.notice(notice),
            HelloResult::Last => {}
        }
        self.stop_hello();
        Continue(())
    }

    fn add_to_hello(&mut self, segment: &Segment, data: &[u8]) -> HelloResult {
        let (hello, buffers) = (*self.hello, &self.cx.buffers);
        // What the server has acknowledged it will not read again. A keep-alive may repeat that with any byte.
        if after(segment.data_end(), self.flow().tcp.ack(Side::Inside))
            && buffers.contradicts(hello.saved, segment.seq, data)
            && !self.flow().tcp.may_be_damaged()
        {
            return HelloResult::Ambiguous(Notice::ChangedRetransmission);
        }
        let seq = buffers.reach(hello.saved, if after(hello.next, segment.seq) { hello.next } else { segment.seq });
        let offset = seq.wrapping_sub(hello.start) as usize;
        if hello.is_admitted || !after(segment.data_end(), seq) || offset >= MAX_HELLO {
            return HelloResult::Pass;
        }
        // A capture may have cut the rest off.
        let Some(new @ [first, ..]) = data.get(seq.wrapping_sub(segment.seq) as usize..) else {
            return HelloResult::Ambiguous(Notice::LostFraming);
        };
        if offset == 0 && !hello::may_start_tls(*first) && ProxyHeader::parse(new) == ProxyHeader::Absent {
            return HelloResult::Last;
        }
        // Some servers take the urgent byte out of the stream (RFC 6093).
        if segment.has(URG) {
            return HelloResult::Ambiguous(Notice::UrgentData);
        }
        let holder = self.cx.holder(self.id);
        if !self.has_room_for_hello(holder, seq, new) {
            return HelloResult::Drop(DropReason::InspectionFull);
        }
        let saved = self.cx.buffers.append(hello.saved, holder, seq, new);
        let next = self.cx.buffers.reach(saved, hello.next);
        let since = if hello.saved == Chain::NONE { CoarseTime::at(self.cx.now) } else { hello.since };
        *self.hello = HelloReassembly { saved, next, since, ..hello };
        if next == hello.next || next.wrapping_sub(hello.start) < hello.needed {
            return HelloResult::Pass;
        }
        self.judge_hello()
    }

    /// The last blocks are kept for the segments that finish a hello.
    fn has_room_for_hello(&mut self, holder: Holder, seq: u32, new: &[u8]) -> bool {
        let (hello, buffers, Scratch { text, message }) = (&*self.hello, &self.cx.buffers, &mut *self.scratch);
        if buffers.has_room(hello.saved, holder, new.len(), true) {
            return true;
        }
        let earlier = seq.wrapping_sub(hello.start) as usize;
        if seq != hello.next || earlier + new.len() < hello.needed as usize {
            return false;
        }
        text.clear();
        buffers.copy_to(hello.saved, hello.start, earlier, text);
        text.extend_from_slice(new);
        let start = match ProxyHeader::parse(text) {
            ProxyHeader::Whole(_, len) => len,
            ProxyHeader::Partial(_) => return false,
            ProxyHeader::Absent | ProxyHeader::Malformed => 0,
        };
        !matches!(hello::parse(&text[start..], message), Hello::Needs(_))
            && buffers.has_room(hello.saved, holder, new.len(), false)
    }

    fn judge_hello(&mut self) -> HelloResult {
        let Self { cx, id, hello, scratch: Scratch { text, message }, .. } = self;
        text.clear();
        cx.buffers.copy_to(hello.saved, hello.start, hello.next.wrapping_sub(hello.start) as usize, text);
        let mut text = &text[..];
        let parsed = loop {
            match ProxyHeader::parse(text) {
                ProxyHeader::Absent => break hello::parse(text, message),
                ProxyHeader::Partial(len) => break Hello::Needs(len.unwrap_or(text.len() + 1)),
                ProxyHeader::Malformed => return HelloResult::Ambiguous(Notice::MalformedProxyHeader),
                ProxyHeader::Whole(source, len) => {
                    cx.take_proxy_header(*id, source);
                    (hello.start, text) = (hello.start.wrapping_add(len as u32), &text[len..]);
                }
            }
        };
        let (name, len) = match parsed {
            Hello::Whole { name, len } => (name, len),
            Hello::Needs(needed) => {
                hello.needed = needed as u32;
                return HelloResult::Pass;
            }
            Hello::NotTls => return HelloResult::Last,
            Hello::Malformed => return HelloResult::Ambiguous(Notice::MalformedHello),
        };
        let (connection, flow) = (cx.flows.connection(*id), &mut cx.flows[*id]);
        flow.set(Flow::NOT_HTTP, true);
        let mut limits = cx.limiter.renewed(&mut flow.limits, &connection, cx.now);
        if let Err(refusal) = limits.admit_hello(&connection, name, cx.now) {
            return HelloResult::Rejected(refusal);
        }
        (hello.is_admitted, hello.next) = (true, hello.start.wrapping_add(len as u32));
        cx.count_admission(*id);
        let will_see_acknowledgement = cx.source == Source::Wire && !self.is_one_way();
        if self.flow().is_enforcing() && will_see_acknowledgement { HelloResult::Pass } else { HelloResult::Last }
    }

    /// The server has the client's bytes up to `forwarded`.
    fn reject_hello(&mut self, template: &HeaderTemplate, forwarded: u32, refusal: ConnectionRefusal) -> Verdict {
        if let Some(mut limits) = self.cx.limits(self.id) {
            limits.end_hello();
        }
        self.forget_hello();
        if self.cx.limiter.is_connection_due() {
            self.cx.limiter.sample_connection(self.cx.flows.connection(self.id).client, false, self.cx.now);
        }
        let reason = self.cx.counters.count_refusal(refusal);
        if refusal.reset {
            return Verdict::DropAnd(reason, self.reset_both(template, forwarded));
        }
        self.cx.reset(template, Side::Inside, [forwarded, self.cx.flows[self.id].tcp.ack(Side::Inside)]);
        Verdict::DropAnd(reason, FlowChange::Blackhole)
    }

    pub(super) fn has_saved_hello(&self) -> bool {
        self.flow().limits.reads_hello() && self.hello.saved != Chain::NONE
    }

    /// A hello has as long as a request head, or unfinished ones could take all the room for copies.
    pub(super) fn check_hello_timeout(&mut self) -> Option<FlowChange> {
        let timeout = self.cx.limiter.request_timeouts()[0].filter(|_| self.has_saved_hello())?;
        if Duration::from_nanos(self.hello.since.age_ns(self.cx.now)) < timeout {
            return None;
        }
        self.cx.counters.notice(Notice::HelloTimeout);
        // On a one-way path, all that is saved may be a PROXY header whose client waits for its server.
        if self.flow().is_enforcing() && self.cx.source == Source::Wire && !self.is_one_way() {
            return Some(FlowChange::Reset);
        }
        self.stop_hello();
        None
    }
}
