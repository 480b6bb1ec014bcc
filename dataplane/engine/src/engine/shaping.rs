//! Puts packets into the shaper, and takes them out as their limits allow.

use ratewall_limits::{MeterId, TrafficVerdict, Wait};

use super::Engine;
use crate::flow::FlowId;
use crate::held::Held;
use crate::shaper::{BacklogId, QUANTUM};
use crate::wire::Packet;
use crate::{DropReason, FramePool};

impl<P: FramePool> Engine<P> {
    /// A bucket for which packets are waiting already that this flow's must not overtake.
    #[inline(never)]
    pub(super) fn lane_ahead(&mut self, id: FlowId) -> Option<MeterId> {
        self.renew_if_stale(id);
        let flow = &mut self.flows[id];
        match flow.backlog {
            0 => self.limiter.for_flow(&mut flow.ticket)?.meters().find(|&meter| self.shaper.has_lane(meter)),
            backlog => Some(self.shaper.lane_of(backlog)),
        }
    }

    #[inline(never)]
    pub(super) fn queue_behind(&mut self, id: FlowId, frame: P::Frame, packet: &Packet, meter: MeterId) {
        if let Some(mut limits) = self.limits(id) {
            limits.tally_waiting(meter);
        }
        self.queue(id, frame, packet, Wait { meter, wait_ns: 0, packet_ns: 0 });
    }

    #[inline(never)]
    pub(super) fn queue(&mut self, id: FlowId, frame: P::Frame, packet: &Packet, wait: Wait) {
        self.sight_traffic(id);
        let holder = self.holder(id);
        let flow = &mut self.flows[id];
        if flow.backlog == 0
            && self.shaped.has_room(holder)
            && let Some(backlog) = self.shaper.new_backlog(id)
        {
            flow.backlog = backlog;
            self.join_lane(backlog, wait);
        }
        let number = self.flows[id].backlog;
        if number == 0 || !self.shaper.has_room(number) || !self.shaped.has_room(holder) {
            return self.police(id, frame, packet, DropReason::ShaperFull);
        }
        let backlog = self.shaper.backlog(number);
        backlog.bytes += u64::from(packet.ip_len());
        self.shaped.push(&mut backlog.queue, holder, Held { frame, packet: *packet, since: self.now, is_copy: false });
    }

    #[inline]
    pub(super) fn drop_backlog(&mut self, id: FlowId, reason: DropReason) {
        let number = std::mem::take(&mut self.flows[id].backlog);
        if number != 0 {
            self.shaper.backlog(number).flow = 0;
            while let Some(held) = self.dequeue(number) {
                self.discard(held.frame, reason);
            }
        }
    }

    fn join_lane(&mut self, number: BacklogId, wait: Wait) {
        self.shaper.join(number, wait, self.now);
        self.shaper.backlog(number).is_announced = self.limiter.join_queue(wait.meter);
    }

    fn leave_lane(&mut self, number: BacklogId, meter: MeterId) {
        self.shaper.leave(meter);
        if self.shaper.backlog(number).is_announced {
            self.limiter.leave_queue(meter);
        }
    }

    fn dequeue(&mut self, number: BacklogId) -> Option<Held<P::Frame>> {
        let backlog = self.shaper.backlog(number);
        let held = self.shaped.pop(&mut backlog.queue)?;
        backlog.bytes -= u64::from(held.packet.ip_len());
        Some(held)
    }

    pub(super) fn serve_lanes(&mut self) {
        while let Some(meter) = self.shaper.wake(self.now) {
            while let Some((number, longest_wait)) = self.shaper.turn(meter) {
                if let Some(wait) = self.serve_backlog(meter, number, longest_wait) {
                    self.shaper.sleep(wait, self.now);
                    break;
                }
            }
        }
    }

    /// Deals with the first packet of the backlog whose turn it is, unless the lane has to wait.
    fn serve_backlog(&mut self, meter: MeterId, number: BacklogId, longest_wait: u64) -> Option<Wait> {
        let backlog = *self.shaper.backlog(number);
        let Some((since, bytes)) = self.shaped.front(backlog.queue).map(|held| (held.since, held.packet.ip_len()))
        else {
            self.flows[backlog.flow].backlog = 0;
            self.leave_lane(number, meter);
            self.shaper.free_backlog(number);
            return None;
        };
        self.renew_if_stale(backlog.flow);
        let queued_flows = self.limiter.queued_flows(meter).into();
        let limits = self.limiter.for_flow(&mut self.flows[backlog.flow].ticket);
        let earning_ns = |bytes| limits.as_ref().map_or(0, |limits| limits.earning_ns(meter, bytes));
        let due = self.shaper.due(meter, queued_flows, earning_ns).unwrap_or(self.now);
        let outcome = match self.now - since > longest_wait {
            true => Err(DropReason::ShaperTimeout),
            false if due > self.now => {
                return Some(Wait { meter, wait_ns: due - self.now, packet_ns: earning_ns(bytes.max(QUANTUM as u32)) });
            }
            false => match limits.map_or(TrafficVerdict::Pass, |mut limits| limits.charge_waiting(bytes, self.now)) {
                TrafficVerdict::Pass => Ok(()),
                TrafficVerdict::Drop => Err(DropReason::Bandwidth),
                TrafficVerdict::Blocked => Err(DropReason::Blocked),
                TrafficVerdict::Wait(wait) if wait.meter == meter => return Some(wait),
                TrafficVerdict::Wait(wait) => {
                    self.leave_lane(number, meter);
                    self.join_lane(number, wait);
                    return None;
                }
            },
        };
        let held = self.dequeue(number)?;
        match outcome {
            Ok(()) => {
                self.shaper.backlog(number).deficit -= bytes as i32;
                self.shaper.pace(meter, due, bytes, self.now);
                self.pass(backlog.flow, held.frame, &held.packet);
            }
            Err(reason) => self.police(backlog.flow, held.frame, &held.packet, reason),
        }
        None
    }
}
