//! Handshakes that their clients have not finished. Anyone can forge one, so under a flood they give up what they hold.

use super::Engine;
use crate::flow::{Flow, FlowId, Stamp, State};
use crate::syn_flood::BACKLOG;
use crate::wire::{ACK, Segment};
use crate::{FramePool, Source};

/// Longer than most round trips. A handshake that is only slow takes its slot back when it finishes.
const LATE_NS: u64 = 300_000_000;
/// Far longer than any round trip.
const ABANDONED_NS: u64 = 1_000_000_000;

impl<P: FramePool> Engine<P> {
    /// For a SYN from the outside that is passed on. Such SYNs may have half of the proxy's slots.
    #[inline]
    pub(super) fn note_syn(&mut self, id: FlowId) {
        let of_proxy = || (self.limiter.options().max_proxied_connections / self.workers / 2) as u32;
        self.syn_flood.note_begun(if self.is_proxied(id) { of_proxy() } else { BACKLOG }, self.now);
    }

    #[cold]
    pub(super) fn note_failed_handshake(&mut self, id: FlowId) {
        let flow = &mut self.flows[id];
        if flow.is_unproven_handshake() && flow.tcp.give_up_on_handshake() {
            self.syn_flood.note_failed();
        }
    }

    /// For the expiry sweep.
    pub(super) fn check_handshake(&mut self, id: FlowId) {
        let age = self.flows[id].seen.age(self.now);
        if age < LATE_NS {
            return;
        }
        self.note_failed_handshake(id);
        let flow = &mut self.flows[id];
        if age >= ABANDONED_NS && flow.state == State::SynAnswered && flow.ticket.is_counted() && flow.tcp.abandon() {
            self.syn_flood.note_abandoned(self.now);
        }
        if !self.issues_cookies() {
            return;
        }
        if age >= ABANDONED_NS && self.is_proxied(id) {
            self.remove(id);
        } else if self.flows[id].ticket.is_counted() {
            self.renew(id, false);
        }
    }

    /// Says whether the segment may go on, which it may not if it needs a slot and there is none.
    pub(super) fn take_opener_segment(&mut self, id: FlowId, segment: &Segment) -> bool {
        let flow = &mut self.flows[id];
        if !flow.is_unproven_handshake() || self.source == Source::Capture {
            return self.regain_slot(id);
        }
        if segment.opens() {
            self.note_syn(id);
            return self.regain_slot(id);
        }
        if flow.state == State::SynAnswered && segment.has(ACK) && flow.tcp.acknowledges_answer(flow.opener(), segment)
        {
            return self.regain_slot(id);
        }
        if !self.syn_flood.has_ever_finished() {
            // The answer may have gone round the box, and then cookies would only do harm.
            flow.tcp.give_up_on_handshake();
        }
        self.issues_cookies() || self.regain_slot(id)
    }

    /// A handshake that outstayed its slot needs one again before it can go on.
    pub(super) fn regain_slot(&mut self, id: FlowId) -> bool {
        if self.flows[id].ticket.is_counted() || !self.flows[id].has(Flow::LIMITED) {
            return true;
        }
        let connection = self.flows.connection(id);
        let flow = &mut self.flows[id];
        let regained = self.limiter.readmit(&mut flow.ticket, &connection, self.now);
        if regained {
            flow.seen = Stamp::at(self.now);
            self.active += 1;
        }
        regained
    }
}
