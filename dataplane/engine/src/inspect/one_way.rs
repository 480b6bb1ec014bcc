//! Reads requests whose responses go round the box. The client's acknowledgements are all that shows of those.

use super::Inspection;
use crate::FramePool;
use crate::flow::{Flow, State};
use crate::http::Switch;
use crate::wire::{FIN, Segment, Side, after};

impl<P: FramePool> Inspection<'_, P> {
    #[inline(always)]
    pub(super) fn is_one_way(&self) -> bool {
        self.flow().state() == State::OneWay
    }

    /// For a flow that has become one-way in mid-stream.
    pub(crate) fn follow_client(&mut self) {
        if self.flow().limits.reads_hello() {
            self.stop_hello();
        }
        self.follow_policy(false);
        self.stop_reading_responses();
    }

    /// No request is waited for any more.
    pub(crate) fn stop_reading_responses(&mut self) {
        if self.flow().has(Flow::INSPECTED) {
            self.http.seek_again(self.cx, Side::Inside);
            self.http.streams[Side::Inside as usize].next = self.flow().tcp.ack(Side::Outside);
            self.http.server_clock = 0;
        }
    }

    /// A request counts as answered once its client acknowledges anything new, or closes.
    #[cold]
    pub(super) fn assume_responses(&mut self, segment: &Segment) {
        self.cx.flows[self.id].tcp.assume_replies(segment.seq);
        if !self.http.is_rejecting && (self.shows_response(segment) || segment.has(FIN)) {
            // We cannot know whether the server has switched protocols, so we look for the next head.
            if self.http.unanswered.switch != Switch::None {
                self.http.seek_again(self.cx, Side::Outside);
            }
            self.stop_reading_responses();
        }
    }

    fn shows_response(&self, segment: &Segment) -> bool {
        after(segment.ack, self.http.streams[Side::Inside as usize].next)
    }

    /// Behind pipelined requests we cannot tell where our response would fit, and it must not land inside another. So
    /// the client is reset, when it has had some answer and sends its rejected request again.
    pub(super) fn is_reset_due(&self, segment: &Segment) -> bool {
        self.is_one_way() && !self.http.unanswered.is_empty() && segment.len > 0 && self.shows_response(segment)
    }
}
