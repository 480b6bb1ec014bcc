//! Charges packets to the limits on traffic. The excess is dropped, or queued and sent as the limits allow.

mod flow_queue;
mod metering;
mod overload;
mod ring;
mod scheduler;

use flow_queue::longest_wait;
pub(crate) use metering::Charge;
use overload::Overload;
use ratewall_base::{Address, Time};
use ratewall_limits::{Origin, TrafficVerdict, Wait};
use scheduler::Scheduler;
pub(crate) use scheduler::Turn;

use crate::context::Cx;
use crate::flow::{FlowId, FlowQueueId};
use crate::held::HeldPackets;
use crate::holdings::Holder;
use crate::packet::Packet;
use crate::wire::Side;
use crate::{DropReason, Error, Frame, FramePool};

/// The bytes of one turn.
const QUANTUM: i32 = 1_500;

pub(crate) struct Shaper<F> {
    scheduler: Scheduler,
    packets: HeldPackets<F>,
    overload: Overload,
}

impl<F: Frame> Shaper<F> {
    pub(crate) fn new(packets: usize, meters: usize) -> Result<Self, Error> {
        Ok(Self {
            scheduler: Scheduler::new(packets, meters)?,
            packets: HeldPackets::new(packets),
            overload: Overload::default(),
        })
    }

    pub(crate) fn held(&self) -> usize {
        self.packets.count()
    }

    #[inline]
    pub(crate) fn next_wake(&self) -> Time {
        self.scheduler.next_wake()
    }

    /// `port` is `None` for packets from other workers.
    #[inline]
    pub(crate) fn start_burst(&mut self, port: Option<Side>, packets: usize) {
        self.overload.start_burst(port, packets);
    }

    #[inline(always)]
    fn has_room(&self, holder: Holder) -> bool {
        (holder != Holder::UNPROVEN || self.overload.takes_unproven()) && self.packets.has_room(holder)
    }

    #[inline(never)]
    pub(crate) fn enqueue<P: FramePool<Frame = F>>(&mut self, cx: &mut Cx<P>, packet: Packet<F>, wait: Wait) {
        let (id, from) = (packet.flow, packet.from());
        report_excess(cx, id);
        let holder = match cx.flows[id].state().origin_of(packet.bytes(), &packet.headers) {
            Origin::Proven => cx.holder_at(cx.flows.connection(id).client),
            Origin::Unproven => Holder::UNPROVEN,
        };
        let Some(number) = self.has_room(holder).then(|| self.open(cx, id, wait)).flatten() else {
            return police(cx, packet, DropReason::ShaperFull);
        };
        if holder == Holder::UNPROVEN {
            self.overload.note_unproven();
        }
        let (packet_ns, queue) = (self.scheduler.packet_ns(number), self.scheduler.flow_queue(number));
        if queue.has_copy_of(&self.packets, &packet) {
            return police(cx, packet, DropReason::DelayDuplicate);
        }
        let is_full = queue.is_full(from, packet_ns, cx.now);
        queue.push(&mut self.packets, holder, Packet { since: cx.now, ..packet });
        if is_full && let Some(shed) = queue.shed(&mut self.packets, from) {
            police(cx, shed, DropReason::ShaperFull);
        }
    }

    /// The flow's queue, or a new one that waits for `wait`'s meter.
    fn open<P: FramePool>(&mut self, cx: &mut Cx<P>, id: FlowId, wait: Wait) -> Option<FlowQueueId> {
        if !cx.flows[id].is_shaped() {
            cx.flows[id].queue = self.scheduler.open(id, client_of(cx, id), wait, &cx.limiter, cx.now)?;
        }
        Some(cx.flows[id].queue)
    }

    #[inline]
    pub(crate) fn release<P: FramePool<Frame = F>>(&mut self, cx: &mut Cx<P>, id: FlowId, reason: DropReason) {
        if cx.flows[id].is_shaped() {
            for from in Side::BOTH {
                while let Some(packet) = self.dequeue(cx, id, from) {
                    cx.egress.drop_packet(packet, reason);
                }
            }
        }
    }

    /// A flow's queue ends with its last packet.
    #[inline(never)]
    fn dequeue<P: FramePool>(&mut self, cx: &mut Cx<P>, id: FlowId, from: Side) -> Option<Packet<F>> {
        let number = cx.flows[id].is_shaped().then_some(cx.flows[id].queue)?;
        let queue = self.scheduler.flow_queue(number);
        let packet = queue.pop(&mut self.packets, from);
        if queue.is_empty() {
            cx.flows[id].queue = FlowQueueId::NONE;
            self.scheduler.close(number, &cx.limiter);
        }
        packet
    }

    /// Whose turn it is, if any is due. It stays so until it is served.
    pub(crate) fn next_turn<P: FramePool>(&mut self, cx: &Cx<P>) -> Option<Turn> {
        self.scheduler.turn(&cx.limiter, cx.now)
    }

    /// Sends or drops the flow's next packet, or finds that it has to wait.
    pub(crate) fn serve<P: FramePool<Frame = F>>(
        &mut self,
        cx: &mut Cx<P>,
        &Turn { flow: id, meter, packet_ns }: &Turn,
    ) {
        let (number, now) = (cx.flows[id].queue, cx.now);
        let Some(next) = self.scheduler.flow_queue(number).next(&self.packets) else {
            return self.release(cx, id, DropReason::ShaperTimeout);
        };
        let (headers, origin) = (next.headers, cx.flows[id].state().origin_of(next.bytes(), &next.headers));
        let (bytes, all_weight, limits) = (headers.ip_len(), cx.limiter.queue_weight(meter), cx.limits(id));
        let earning_ns = |bytes| limits.as_ref().map_or(0, |limits| limits.earning_ns(meter, bytes));
        let due = self.scheduler.due(number, all_weight, earning_ns).unwrap_or(now);
        let outcome = if now - next.since > longest_wait(packet_ns) {
            Err(DropReason::ShaperTimeout)
        } else if due > now {
            let packet_ns = earning_ns(bytes.max(QUANTUM as u32));
            return self.scheduler.sleep(number, Wait { meter, wait_ns: due - now, packet_ns }, now);
        } else {
            match limits.map_or(TrafficVerdict::Pass, |mut limits| limits.charge_waiting(bytes, origin, now)) {
                TrafficVerdict::Pass => {
                    self.scheduler.charge(number, &headers, due, now);
                    Ok(())
                }
                TrafficVerdict::Drop => Err(DropReason::Bandwidth),
                TrafficVerdict::Blocked => Err(DropReason::Blocked),
                TrafficVerdict::Wait(wait) if wait.meter == meter => return self.scheduler.sleep(number, wait, now),
                TrafficVerdict::Wait(wait) => {
                    return self.scheduler.transfer(number, client_of(cx, id), wait, &cx.limiter, now);
                }
            }
        };
        let Some(packet) = self.dequeue(cx, id, headers.from()) else { return };
        if let Err(reason) = outcome {
            return police(cx, packet, reason);
        }
        cx.count_packet(id, &headers, true);
        cx.egress.forward(packet.frame, headers.from());
    }

    /// For a shaped flow: the bytes that it has queued for its client, and how long its share takes to earn them.
    pub(crate) fn backlog<P: FramePool>(&mut self, cx: &mut Cx<P>, id: FlowId) -> (u64, u64) {
        let number = cx.flows[id].queue;
        let (meter, parts) = (self.scheduler.meter_of(number), self.scheduler.parts(number, &cx.limiter));
        let bytes = self.scheduler.flow_queue(number).bytes(Side::Inside);
        (bytes, cx.limits(id).map_or(0, |limits| limits.earning_ns(meter, bytes as u32)).saturating_mul(parts))
    }
}

fn police<P: FramePool>(cx: &mut Cx<P>, packet: Packet<P::Frame>, reason: DropReason) {
    cx.count_packet(packet.flow, &packet.headers, false);
    cx.egress.drop_packet(packet, reason);
}

#[inline(always)]
fn report_excess<P: FramePool>(cx: &mut Cx<P>, id: FlowId) {
    if cx.limiter.is_due_for_report(id.into(), cx.now) {
        let (client, now) = (cx.flows.connection(id).client, cx.now);
        if let Some(mut limits) = cx.limits(id) {
            limits.report_traffic(client, now);
        }
    }
}

fn client_of<P: FramePool>(cx: &Cx<P>, id: FlowId) -> Address {
    cx.limiter.client_of(cx.flows.connection(id).client)
}

#[cfg(test)]
mod tests {
    use std::ops::ControlFlow::Break;

    use super::*;
    use crate::flow::State;
    use crate::packet::Verdict;
    use crate::testing::*;

    #[test]
    fn the_excess_is_queued_and_leaves_in_order_at_the_limits_rate() {
        let (mut cx, mut shaper) = (context("[client]\nbandwidth_kbps = 800"), stages().shaper);
        let (id, mut seq) = (add_flow(&mut cx, State::Established), 100);
        while shaper.held() < 6 {
            let packet = data(&mut cx, id, seq, &[0; 960]);
            if let Break(Verdict::Shape(wait)) = shaper.meter(&mut cx, id, &packet.frame, &packet.headers) {
                shaper.enqueue(&mut cx, packet, wait);
            }
            seq += 960;
        }
        while cx.flows[id].is_shaped() {
            cx.now = cx.now.max(shaper.next_wake());
            let turn = shaper.next_turn(&cx).unwrap();
            shaper.serve(&mut cx, &turn);
        }
        let order = sent_numbers(&mut cx, Side::Inside).into_iter().map(|(_, each, _)| (seq - each) / 960);
        assert_eq!(order.collect::<Vec<_>>(), [6, 5, 4, 3, 2, 1]);
        // Each takes 10 ms.
        assert!((50..=70).contains(&(cx.now.as_nanos() / MILLISECOND)), "{:?}", cx.now);
    }
}
