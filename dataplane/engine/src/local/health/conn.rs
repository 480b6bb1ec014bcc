//! The TCP connection of one health check: a client that sends one request and takes data in order.

use super::status_line::StatusLine;
use crate::local::frame_writer::FrameWriter;
use crate::wire::{ACK, FIN, HeaderTemplate, Options, PSH, Ports, RST, SYN, Segment, SegmentSpec, after};

const WINDOW: u16 = u16::MAX;
/// Fits the smallest IPv6 link, so that no answer depends on finding the path's MTU.
const MAX_SEGMENT: u16 = 1_220;
/// What every host takes, and how many such segments we send before waiting.
const SEGMENT: usize = 536;
const FLIGHT: usize = 4;
/// A server logs an error if its response is cut off, so we read this much before we do that.
const MOST_READ: u32 = 1 << 20;

pub(super) struct ProbeConn {
    template: HeaderTemplate,
    pub(super) ports: Ports,
    /// The sequence numbers of our SYN, of the first byte not acknowledged, and of the first not sent.
    first: u32,
    acked: u32,
    sent: u32,
    /// The next that we expect, once the server has accepted.
    expected: Option<u32>,
    read: u32,
    status_line: StatusLine,
    /// Whether the server is healthy, once that is known. The connection may outlive it.
    pub(super) verdict: Option<bool>,
    pub(super) is_closed: bool,
}

/// `request` is the same in every call of a method, and empty for a check that only connects.
impl ProbeConn {
    pub(super) fn new(template: HeaderTemplate, ports: Ports, first: u32) -> Self {
        Self {
            template,
            ports,
            first,
            acked: first,
            sent: first.wrapping_add(1),
            expected: None,
            read: 0,
            status_line: StatusLine::NEW,
            verdict: None,
            is_closed: false,
        }
    }

    /// Sends whatever the server has not acknowledged.
    pub(super) fn transmit(&mut self, request: &[u8], writer: &mut FrameWriter<'_>) {
        let start = self.first.wrapping_add(1);
        if self.expected.is_none() {
            let options = Options { max_segment: Some(MAX_SEGMENT), ..Options::default() };
            return writer.segment(&self.template, &SegmentSpec { options, ..self.spec(self.first, SYN) });
        }
        if request.is_empty() && self.acked == start {
            self.sent = start.wrapping_add(1);
            return writer.segment(&self.template, &self.spec(start, FIN));
        }
        let mut seq = self.acked;
        let rest = request.get(seq.wrapping_sub(start) as usize..).unwrap_or_default();
        for data in rest.chunks(SEGMENT).take(FLIGHT) {
            writer.segment(&self.template, &SegmentSpec { data, ..self.spec(seq, PSH) });
            seq = seq.wrapping_add(data.len() as u32);
        }
        if after(seq, self.sent) {
            self.sent = seq;
        }
    }

    pub(super) fn abort(&mut self, writer: &mut FrameWriter<'_>) {
        if !self.is_closed && self.expected.is_some() {
            writer.segment(&self.template, &SegmentSpec::reset(self.sent, self.expected));
        }
        self.close();
    }

    fn close(&mut self) {
        self.is_closed = true;
        self.verdict.get_or_insert(false);
    }

    pub(super) fn on_segment(&mut self, segment: &Segment, data: &[u8], request: &[u8], writer: &mut FrameWriter<'_>) {
        let Some(expected) = self.expected else { return self.on_answer_to_syn(segment, request, writer) };
        if segment.has(RST) {
            if segment.seq.wrapping_sub(expected) < WINDOW.into() {
                self.close();
            }
            return;
        }
        if !segment.has(ACK) || after(segment.ack, self.sent) {
            return;
        }
        if segment.has(SYN) {
            return writer.segment(&self.template, &self.spec(self.sent, 0));
        }
        if after(segment.ack, self.acked) {
            self.acked = segment.ack;
            if self.acked == self.sent {
                self.transmit(request, writer);
            }
        }
        if segment.end() != segment.seq {
            self.receive(segment, data.get(expected.wrapping_sub(segment.seq) as usize..), request, writer);
        }
    }

    fn on_answer_to_syn(&mut self, segment: &Segment, request: &[u8], writer: &mut FrameWriter<'_>) {
        let is_for_our_syn = segment.has(ACK) && segment.ack == self.sent;
        match (is_for_our_syn, segment.has(RST)) {
            (true, true) => self.close(),
            (true, false) if segment.has(SYN) => {
                (self.acked, self.expected) = (self.sent, Some(segment.seq.wrapping_add(1)));
                if request.is_empty() {
                    self.verdict = Some(true);
                    writer.segment(&self.template, &self.spec(self.sent, 0));
                }
                self.transmit(request, writer);
            }
            // The server remembers an older connection. This clears it for our next SYN.
            (false, false) if segment.has(ACK) => writer.segment(&self.template, &SegmentSpec::reset_for(segment)),
            _ => {}
        }
    }

    /// `fresh` is the part of the segment's data that comes next, or `None` if it is out of order.
    fn receive(&mut self, segment: &Segment, fresh: Option<&[u8]>, request: &[u8], writer: &mut FrameWriter<'_>) {
        if let Some(fresh) = fresh {
            self.expected = Some(segment.end());
            self.read += fresh.len() as u32;
            self.verdict = self.verdict.or_else(|| self.status_line.feed(fresh));
            if segment.has(FIN) {
                // A check that only connects has sent its FIN already.
                writer.segment(&self.template, &self.spec(self.sent, if request.is_empty() { 0 } else { FIN }));
                return self.close();
            }
            if self.read > MOST_READ {
                return self.abort(writer);
            }
        }
        writer.segment(&self.template, &self.spec(self.sent, 0));
    }

    fn spec(&self, seq: u32, flag: u8) -> SegmentSpec<'static> {
        SegmentSpec { seq, ack: self.expected, flag, window: WINDOW, ..SegmentSpec::default() }
    }
}
