//! How a flow is put under the limits, and how it ends.

use ratewall_limits::FlowLimits;

use crate::context::Cx;
use crate::counters::Total;
use crate::flow::{Event, Flow, FlowId};
use crate::inspect::Inspection;
use crate::packet::FlowChange;
use crate::stages::Stages;
use crate::wire::Side;
use crate::{DropReason, FramePool};

/// One flow, with all that a change to it can touch.
pub(crate) struct TrackedFlow<'a, P: FramePool> {
    pub(super) cx: &'a mut Cx<P>,
    pub(super) stages: &'a mut Stages<P>,
    pub(super) id: FlowId,
}

impl<'a, P: FramePool> TrackedFlow<'a, P> {
    #[inline(always)]
    pub(crate) fn new(cx: &'a mut Cx<P>, stages: &'a mut Stages<P>, id: FlowId) -> Self {
        Self { cx, stages, id }
    }

    #[inline(always)]
    pub(super) fn flow(&self) -> &Flow {
        &self.cx.flows[self.id]
    }

    #[inline(always)]
    pub(super) fn inspection(&mut self) -> Inspection<'_, P> {
        self.stages.inspection(self.cx, self.id)
    }

    #[inline(always)]
    pub(super) fn on(&mut self, event: Event) {
        self.cx.flows[self.id].on(event);
    }

    #[inline]
    pub(crate) fn count_as_admitted(&mut self, limits: FlowLimits) {
        let flow = &mut self.cx.flows[self.id];
        flow.limits = limits;
        flow.set(Flow::LIMITED, true);
        self.cx.active += 1;
        // Its hello could yet get it rejected, and it must count as one or the other.
        if !limits.reads_hello() {
            self.cx.count_admission(self.id);
        }
    }

    /// For a connection whose opening we did not see.
    pub(crate) fn count_as_adopted(&mut self) {
        self.cx.counters.add(Total::Adopted, 1);
        self.put_under_limits(true);
    }

    pub(crate) fn put_under_limits(&mut self, counted: bool) {
        self.cx.flows[self.id].set(Flow::LIMITED, true);
        self.renew(counted);
    }

    #[cold]
    pub(super) fn wake(&mut self) {
        self.on(Event::Wake);
        if self.flow().tcp.is_finishing() {
            self.on(Event::Fin);
        }
        self.count_as_adopted();
    }

    #[inline(always)]
    pub(crate) fn renew_if_stale(&mut self) {
        if self.flow().is_stale(&self.cx.limiter) {
            self.renew(self.flow().limits.is_counted());
        }
    }

    /// Puts it under the current policy, as an open connection or not.
    #[inline(never)]
    pub(super) fn renew(&mut self, counted: bool) {
        let Self { cx, id, .. } = self;
        if cx.flows.is_proxied(*id) {
            // It follows `dataplane.address`, which a reload can change.
            cx.flows.set_server_mac(*id, cx.nat.own_mac());
        }
        let (connection, limits) = (cx.flows.connection(*id), &mut cx.flows[*id].limits);
        cx.active = cx.active + usize::from(counted) - usize::from(limits.is_counted());
        let awaited_hello = limits.reads_hello();
        cx.limiter.renew(limits, &connection, counted, cx.now);
        self.inspection().follow_policy(awaited_hello);
    }

    /// For when the handshake has settled where both streams start. The server has the client's bytes up to `accepted`.
    #[inline]
    pub(super) fn restart_inspection(&mut self, accepted: u32) {
        let flow = self.flow();
        if flow.has(Flow::REORDERING) {
            self.inspection().restart_with_syn_data(accepted);
        } else if flow.has(Flow::INSPECTED) || flow.is_read_as_http() || flow.limits.reads_hello() {
            self.inspection().restart();
        }
    }

    #[inline(never)]
    pub(crate) fn change(&mut self, change: FlowChange) {
        let next = match change {
            FlowChange::Establish => {
                self.on(Event::Spliced);
                self.cx.flows[self.id].touch(self.cx.now);
                self.cx.note_reply(self.id);
                return self.restart_inspection(self.flow().tcp.ack(Side::Inside));
            }
            FlowChange::Reject => {
                self.on(Event::Reject);
                self.inspection().respond_if_due()
            }
            FlowChange::TakeOver => {
                self.on(Event::TakeOver);
                self.stages.shaper.release(self.cx, self.id, DropReason::RefusedConnection);
                self.stages.responder.transmit(self.cx, self.id, true)
            }
            FlowChange::Blackhole => return self.abort(Event::Blackhole),
            FlowChange::Reset => return self.abort(Event::Reset),
            FlowChange::Remove => return self.remove(),
        };
        next.into_iter().for_each(|change| self.change(change));
    }

    /// The connection is over. Its slot is free at once, though its last packets may still be queued.
    #[inline]
    pub(crate) fn close(&mut self) {
        if !self.flow().is_shaped() && !self.lingers() {
            return self.remove();
        }
        self.inspection().end(DropReason::ConnectionEnded);
        self.on(Event::Close);
        self.renew(false);
        if self.cx.flows.has_source_nat(self.id) {
            self.stages.nat_ports.review(&self.cx.flows, self.id);
        }
    }

    /// Under source NAT, a FIN that is resent could not find its peer without the flow.
    #[inline(always)]
    pub(super) fn lingers(&self) -> bool {
        self.cx.flows.has_source_nat(self.id) && self.flow().tcp.is_closed()
    }

    /// For a flow that is about to close: its last packets pass at once, and those that wait in the shaper are dropped.
    #[cold]
    pub(crate) fn stop_metering(&mut self) {
        self.renew_if_stale();
        self.stages.shaper.release(self.cx, self.id, DropReason::ConnectionEnded);
        self.cx.flows[self.id].set(Flow::LIMITED, false);
    }

    /// The flow stays, to deal with its late segments.
    fn abort(&mut self, how: Event) {
        self.release(DropReason::RefusedConnection);
        self.on(how);
        self.cx.flows[self.id].touch(self.cx.now);
    }

    #[inline]
    pub(crate) fn remove(&mut self) {
        self.release(DropReason::ConnectionEnded);
        if self.cx.flows.has_source_nat(self.id) {
            self.stages.nat_ports.give_back(&self.cx.flows, self.id);
        }
        self.cx.flows.remove(self.id);
    }

    /// Frees all that it holds. Its packets that still wait are dropped for `reason`.
    #[inline(never)]
    pub(super) fn release(&mut self, reason: DropReason) {
        self.stages.release(self.cx, self.id, reason);
        let flow = &mut self.cx.flows[self.id];
        self.cx.active -= usize::from(flow.limits.is_counted());
        self.cx.limiter.release(&mut flow.limits, self.cx.now);
        flow.set(Flow::LIMITED, false);
    }
}
