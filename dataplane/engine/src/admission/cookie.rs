//! Under a SYN flood, a client is put to the limits only once it has returned a cookie.

use std::ops::ControlFlow::{Break, Continue};

use super::Opening;
use crate::counters::Total;
use crate::packet::{Packet, Step, Verdict};
use crate::synproxy::PendingSyn;
use crate::wire::{Headers, Side};
use crate::{DropReason, Frame, FramePool};

const CONSUMED: Verdict = Verdict::Drop(DropReason::SynCookie);

impl<P: FramePool> Opening<'_, P> {
    /// Answers a SYN with a cookie, or gives the SYN that a returned cookie stands for.
    #[inline(always)]
    pub(super) fn check_cookie(&mut self) -> Step<Option<PendingSyn>> {
        let is_clients = self.packet.headers.is_tcp && self.packet.from() == Side::Outside;
        match is_clients && (self.stages.synproxy.expects_cookies(self.cx.now) || self.wants_cookies()) {
            true => self.exchange_cookie(),
            false => Continue(None),
        }
    }

    #[inline]
    fn wants_cookies(&self) -> bool {
        self.stages.flood.wants_cookies(self.cx)
    }

    #[inline(never)]
    fn exchange_cookie(&mut self) -> Step<Option<PendingSyn>> {
        let Some(segment) = self.packet.tcp() else { return Continue(None) };
        if !(segment.opens() && self.wants_cookies() && self.cx.is_intact(self.packet)) {
            return Continue(self.stages.synproxy.redeem(self.packet, &segment, self.cx.now));
        }
        if let Some(refusal) = self.cx.limiter.refuse_outright(&self.packet.connection(), self.cx.now) {
            return self.reject(refusal);
        }
        self.stages.synproxy.send_cookie(self.cx, self.packet, &segment);
        self.stages.flood.note_cookie();
        Break(CONSUMED)
    }

    /// Puts the client's SYN in the place of its ACK, and admits that like any other.
    #[inline(never)]
    pub(super) fn open_by_cookie(&mut self, pending: PendingSyn) -> Step {
        let holder = self.cx.holder_at(self.packet.connection().client);
        if !self.stages.synproxy.has_room(holder) || !self.make_room(true) {
            return Break(CONSUMED);
        }
        let Some(syn) = self.cx.egress.build(|frame| pending.write(frame)) else { return Break(CONSUMED) };
        let headers = Headers::parse(syn.bytes(), Side::Outside);
        let ack = std::mem::replace(self.packet, Packet::new(syn, headers, self.cx.now));
        self.cx.egress.drop_packet(ack, DropReason::SynCookie);
        self.cookie = Some(pending.cookie());
        let step = self.open();
        self.stages.flood.note_finished();
        self.cx.counters.add(Total::CookiesReturned, 1);
        step?;
        self.stages.synproxy.start(self.cx, self.packet.flow, holder, pending);
        Continue(())
    }
}
