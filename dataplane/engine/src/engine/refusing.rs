//! Turns away connections that a limit has refused.

use ratewall_limits::{ConnectionRefusal, Excess};
use ratewall_shared::policy::Overflow;

use super::{Engine, Staged};
use crate::counters::Total;
use crate::flow::State;
use crate::wire::{Checksum, Draft, Kind, Route, Segment, check_tcp};
use crate::{DropReason, Frame, FramePool, Side, Source};

pub(super) const NO_ROOM: ConnectionRefusal = ConnectionRefusal { excess: Excess::TableFull, reset: false };

impl<P: FramePool> Engine<P> {
    /// The short way for a flood. Whatever it cannot settle takes the usual one.
    #[inline(always)]
    pub(super) fn refuse_again(&mut self, frame: P::Frame, staged: &Staged) {
        let packet = &staged.packet;
        let is_syn = || Segment::parse(frame.bytes(), packet).is_some_and(|segment| segment.opens());
        let opens = packet.kind == Kind::Whole
            && (!packet.is_tcp || (is_syn() && (frame.checksum_verified() || check_tcp(frame.bytes(), packet) == Checksum::Good)))
            // An earlier packet of this burst may have opened its flow.
            && self.flows.guess(staged.place) == 0;
        match if opens && self.source == Source::Wire {
            self.limiter.refuse_again(packet.approach(), self.now)
        } else {
            None
        } {
            Some(excess) => self.refuse_connection(frame, staged, ConnectionRefusal { excess, reset: false }),
            None => self.look_closer(frame, staged),
        }
    }

    pub(super) fn drops_overflow(&self) -> bool {
        let options = self.limiter.options();
        options.overflow == Overflow::Drop && !options.dry_run
    }

    #[inline(always)]
    pub(super) fn refuse_connection(&mut self, frame: P::Frame, staged: &Staged, refusal: ConnectionRefusal) {
        let packet = &staged.packet;
        let reason = self.count_refusal(refusal);
        if packet.is_tcp && !matches!(refusal.excess, Excess::Blocked | Excess::NoServer) {
            self.syn_flood.note_refused(self.now);
        }
        self.count_attempt(frame.bytes(), packet, false);
        if self.source == Source::Capture || refusal.reset {
            self.follow_up_refusal(&frame, staged);
        }
        self.discard(frame, reason);
    }

    #[inline(never)]
    fn follow_up_refusal(&mut self, frame: &P::Frame, staged: &Staged) {
        let packet = &staged.packet;
        let syn = packet.is_tcp.then(|| Segment::parse(frame.bytes(), packet)).flatten();
        if self.source == Source::Capture {
            // The capture goes on with packets that would never have been sent.
            if let (Some(id), Some(syn)) = (self.add_flow(frame, staged, State::Silenced, None), syn) {
                self.start_tcp(id, frame, packet, &syn);
            }
        } else if let Some(syn) = syn {
            self.reset_client(&Route::of(frame.bytes(), packet), &syn);
        }
    }

    /// A client that has returned a cookie takes itself for connected, and expects another number.
    pub(super) fn reset_client(&mut self, route: &Route, segment: &Segment) {
        let connected = self.splices.redeeming.map(|cookie| Draft::reset(cookie.wrapping_add(1), None));
        self.generate(route, Side::Outside, &connected.unwrap_or_else(|| Draft::reset_for(segment)));
    }

    #[inline]
    pub(super) fn count_refusal(&mut self, refusal: ConnectionRefusal) -> DropReason {
        let (total, reason) = match refusal.excess {
            Excess::Concurrency => (Total::RefusedConcurrency, DropReason::ConnectionConcurrency),
            Excess::TableFull => (Total::RefusedOverflow, DropReason::TableFull),
            Excess::Blocked => (Total::RefusedBlocked, DropReason::Blocked),
            Excess::NoServer => (Total::RefusedNoServer, DropReason::NoServer),
            Excess::Rate => (Total::RefusedRate, DropReason::ConnectionRate),
        };
        self.counters.add(total, 1);
        reason
    }
}
