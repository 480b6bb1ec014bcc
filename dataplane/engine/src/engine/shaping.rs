//! Puts packets into the shaper, and takes them out as their limits allow.

use ratewall_limits::{Address, MeterId, Origin, TrafficVerdict, Wait};

use super::Engine;
use crate::flow::FlowId;
use crate::held::Held;
use crate::holdings::Holder;
use crate::shaper::{BacklogId, QUANTUM, Turn, longest_wait};
use crate::wire::Packet;
use crate::{DropReason, Frame, FramePool, Side};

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
        let (origin, now) = (self.flows[id].state.origin_of(frame.bytes(), packet), self.now);
        let (may_wait, packet_ns) = self.limits(id).map_or((true, 0), |mut limits| {
            limits.tally_waiting(meter);
            (limits.may_wait(meter, packet.ip_len(), origin, now), limits.earning_ns(meter, QUANTUM as u32))
        });
        match may_wait {
            true => self.queue(id, frame, packet, Wait { meter, wait_ns: 0, packet_ns }),
            false => self.police(id, frame, packet, DropReason::Bandwidth),
        }
    }

    #[inline(never)]
    pub(super) fn queue(&mut self, id: FlowId, frame: P::Frame, packet: &Packet, wait: Wait) {
        self.sight_traffic(id);
        let holder = match self.flows[id].state.origin_of(frame.bytes(), packet) {
            Origin::Proven => self.holder_at(self.flows.connection(id).client),
            Origin::Unproven => Holder::UNPROVEN,
        };
        let Some(number) = self.shaped.has_room(holder).then(|| self.backlog_for(id, wait)).flatten() else {
            return self.police(id, frame, packet, DropReason::ShaperFull);
        };
        let packet_ns = self.shaper.packet_ns(number);
        let backlog = self.shaper.backlog(number);
        let held = Held { frame, packet: *packet, since: self.now, is_copy: false };
        if backlog.has_copy_of(&self.shaped, &held) {
            return self.police(id, held.frame, packet, DropReason::DelayDuplicate);
        }
        let is_full = backlog.is_full(packet.from(), packet_ns, self.now);
        backlog.push(&mut self.shaped, holder, held);
        if is_full && let Some(shed) = backlog.shed(&mut self.shaped, packet.from()) {
            self.police(id, shed.frame, &shed.packet, DropReason::ShaperFull);
        }
    }

    /// The flow's backlog, or a new one in the lane for `wait`.
    fn backlog_for(&mut self, id: FlowId, wait: Wait) -> Option<BacklogId> {
        if self.flows[id].backlog == 0 {
            self.flows[id].backlog = self.shaper.open(id, self.shaped_client(id), wait, &self.limiter, self.now)?;
        }
        Some(self.flows[id].backlog)
    }

    fn shaped_client(&self, id: FlowId) -> Address {
        self.limiter.client_of(self.flows.connection(id).client)
    }

    #[inline]
    pub(super) fn drop_backlog(&mut self, id: FlowId, reason: DropReason) {
        if self.flows[id].backlog != 0 {
            for from in Side::BOTH {
                while let Some(held) = self.dequeue(id, from) {
                    self.discard(held.frame, reason);
                }
            }
        }
    }

    /// A backlog ends with its last packet.
    #[inline(never)]
    fn dequeue(&mut self, id: FlowId, from: Side) -> Option<Held<P::Frame>> {
        let number = Some(self.flows[id].backlog).filter(|&number| number != 0)?;
        let backlog = self.shaper.backlog(number);
        let held = backlog.pop(&mut self.shaped, from);
        if backlog.is_empty() {
            self.flows[id].backlog = 0;
            self.shaper.close(number, &self.limiter);
        }
        held
    }

    pub(super) fn serve_lanes(&mut self) {
        while let Some(turn) = self.shaper.turn(&self.limiter, self.now) {
            let id = self.shaper.backlog(turn.backlog).flow;
            self.renew_if_stale(id);
            // Renewal can end a flow.
            if self.flows[id].backlog == turn.backlog {
                self.serve(id, &turn);
            }
        }
    }

    /// Sends or drops the flow's next packet, or finds that it has to wait.
    fn serve(&mut self, id: FlowId, &Turn { backlog: number, meter, packet_ns }: &Turn) {
        let Some(&Held { ref frame, packet, since, .. }) = self.shaper.backlog(number).next(&self.shaped) else {
            return self.drop_backlog(id, DropReason::ShaperTimeout);
        };
        let origin = self.flows[id].state.origin_of(frame.bytes(), &packet);
        let (bytes, all_weight, now) = (packet.ip_len(), self.limiter.queue_weight(meter), self.now);
        let limits = self.limiter.for_flow(&mut self.flows[id].ticket);
        let earning_ns = |bytes| limits.as_ref().map_or(0, |limits| limits.earning_ns(meter, bytes));
        let due = self.shaper.due(number, all_weight, earning_ns).unwrap_or(now);
        let outcome = match now - since > longest_wait(packet_ns) {
            true => Err(DropReason::ShaperTimeout),
            false if due > now => {
                let packet_ns = earning_ns(bytes.max(QUANTUM as u32));
                return self.shaper.sleep(number, Wait { meter, wait_ns: due - now, packet_ns }, now);
            }
            false => {
                match limits.map_or(TrafficVerdict::Pass, |mut limits| limits.charge_waiting(bytes, origin, now)) {
                    TrafficVerdict::Pass => Ok(()),
                    TrafficVerdict::Drop => Err(DropReason::Bandwidth),
                    TrafficVerdict::Blocked => Err(DropReason::Blocked),
                    TrafficVerdict::Wait(wait) if wait.meter == meter => return self.shaper.sleep(number, wait, now),
                    TrafficVerdict::Wait(wait) => {
                        return self.shaper.transfer(number, self.shaped_client(id), wait, &self.limiter, now);
                    }
                }
            }
        };
        if outcome.is_ok() {
            self.shaper.charge(number, &packet, due, now);
        }
        let Some(held) = self.dequeue(id, packet.from()) else { return };
        match outcome {
            Ok(()) => self.pass(id, held.frame, &packet),
            Err(reason) => self.police(id, held.frame, &packet, reason),
        }
    }
}
