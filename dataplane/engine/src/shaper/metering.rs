//! Puts a packet to the limits on traffic, unless others wait for them already.

use std::ops::ControlFlow::{Break, Continue};

use ratewall_limits::{Charger, Limiter, MeterId, Origin, TrafficVerdict, Wait};

use super::{QUANTUM, Shaper, report_excess};
use crate::context::Cx;
use crate::flow::{Flow, FlowId, FlowQueueId};
use crate::holdings::Holder;
use crate::packet::{Step, Verdict};
use crate::wire::Headers;
use crate::{DropReason, Frame, FramePool};

/// What the quick way has found for a packet. [`Shaper::count`] must follow.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Charge {
    #[default]
    Passed,
    Policed,
    /// It is unproven and would have to queue, and such packets have all the room that they may.
    Overflow,
}

impl<F: Frame> Shaper<F> {
    #[inline(always)]
    pub(crate) fn meter<P: FramePool>(&self, cx: &mut Cx<P>, id: FlowId, frame: &F, headers: &Headers) -> Step {
        let (flow, bytes) = (&cx.flows[id], headers.ip_len());
        if !flow.has(Flow::LIMITED) {
            return Continue(());
        }
        if self.scheduler.is_idle()
            && cx.has_fast_path
            && let Ok(bytes) = bytes.try_into()
            && cx.limiter.charger(cx.now).pass(&flow.limits, bytes)
        {
            cx.count_packet(id, headers, true);
            return Continue(());
        }
        self.meter_any(cx, id, frame, headers)
    }

    #[inline(never)]
    fn meter_any<P: FramePool>(&self, cx: &mut Cx<P>, id: FlowId, frame: &F, headers: &Headers) -> Step {
        if cx.has_fast_path
            && let Some(charge) = self.charge_fast(&mut cx.limiter.charger(cx.now), &cx.flows[id], frame, headers)
        {
            return self.count(cx, id, headers, charge).map_or(Continue(()), |reason| Break(Verdict::Drop(reason)));
        }
        self.meter_slowly(cx, id, frame.bytes(), headers)
    }

    /// For the common cases that are quick to decide. `None` charges nothing.
    #[inline(always)]
    pub(crate) fn charge_fast(
        &self,
        charger: &mut Charger<'_>,
        flow: &Flow,
        frame: &F,
        headers: &Headers,
    ) -> Option<Charge> {
        let (limits, origin) = (&flow.limits, || flow.state().origin_of(frame.bytes(), headers));
        if !self.scheduler.is_idle() {
            if flow.is_shaped() {
                return None;
            }
            if charger.any_meter(limits, |meter| self.scheduler.has_queue(meter)) {
                let overflows = !self.has_room(Holder::UNPROVEN) && origin() == Origin::Unproven;
                return (overflows && !charger.is_stale(limits)).then_some(Charge::Overflow);
            }
        }
        let bytes = headers.ip_len().try_into().ok()?;
        let passes = charger.pass(limits, bytes) || charger.charge(limits, bytes, origin())?;
        Some(if passes { Charge::Passed } else { Charge::Policed })
    }

    /// Counts a packet that has met its limits, and says why it is dropped if it is.
    #[inline(always)]
    pub(crate) fn count<P: FramePool>(
        &self,
        cx: &mut Cx<P>,
        id: FlowId,
        headers: &Headers,
        charge: Charge,
    ) -> Option<DropReason> {
        let reason = match charge {
            Charge::Passed => None,
            Charge::Policed => {
                report_excess(cx, id);
                Some(DropReason::Bandwidth)
            }
            Charge::Overflow => Some(self.count_overflow(cx, id, headers.ip_len())),
        };
        cx.count_packet(id, headers, reason.is_none());
        reason
    }

    #[inline(never)]
    fn count_overflow<P: FramePool>(&self, cx: &mut Cx<P>, id: FlowId, bytes: u32) -> DropReason {
        let (now, has_queue) = (cx.now, |meter| self.scheduler.has_queue(meter));
        if cx.limits(id).is_some_and(|mut limits| !limits.count_overflow(has_queue, bytes, now)) {
            return DropReason::Bandwidth;
        }
        report_excess(cx, id);
        DropReason::ShaperFull
    }

    /// For a packet that `charge_fast` has left undecided.
    #[inline(never)]
    fn meter_slowly<P: FramePool>(&self, cx: &mut Cx<P>, id: FlowId, frame: &[u8], headers: &Headers) -> Step {
        let flow = &mut cx.flows[id];
        if !self.scheduler.is_idle()
            && let Some(meter) = self.queue_ahead(flow, &mut cx.limiter)
        {
            return Break(queue_behind(cx, id, frame, headers, meter));
        }
        let state = flow.state();
        let verdict = match cx.limiter.for_flow(&mut flow.limits) {
            Some(mut limits) => limits.charge_slowly(headers.ip_len(), state.origin_of(frame, headers), cx.now),
            None => TrafficVerdict::Pass,
        };
        match verdict {
            TrafficVerdict::Pass => {
                cx.count_packet(id, headers, true);
                Continue(())
            }
            TrafficVerdict::Drop => {
                self.count(cx, id, headers, Charge::Policed);
                Break(Verdict::Drop(DropReason::Bandwidth))
            }
            TrafficVerdict::Wait(wait) => Break(Verdict::Shape(wait)),
            TrafficVerdict::Blocked => {
                cx.count_packet(id, headers, false);
                Break(Verdict::Drop(DropReason::Blocked))
            }
        }
    }

    /// A bucket for which packets are waiting already that this flow's must not overtake.
    fn queue_ahead(&self, flow: &mut Flow, limiter: &mut Limiter) -> Option<MeterId> {
        match flow.queue {
            FlowQueueId::NONE => {
                limiter.for_flow(&mut flow.limits)?.meters().find(|&each| self.scheduler.has_queue(each))
            }
            queue => Some(self.scheduler.meter_of(queue)),
        }
    }
}

#[inline(never)]
fn queue_behind<P: FramePool>(cx: &mut Cx<P>, id: FlowId, frame: &[u8], headers: &Headers, meter: MeterId) -> Verdict {
    let (origin, now) = (cx.flows[id].state().origin_of(frame, headers), cx.now);
    let (may_wait, packet_ns) = cx.limits(id).map_or((true, 0), |mut limits| {
        limits.tally_waiting(meter);
        (limits.may_wait(meter, headers.ip_len(), origin, now), limits.earning_ns(meter, QUANTUM as u32))
    });
    if may_wait {
        return Verdict::Shape(Wait { meter, wait_ns: 0, packet_ns });
    }
    cx.count_packet(id, headers, false);
    Verdict::Drop(DropReason::Bandwidth)
}
