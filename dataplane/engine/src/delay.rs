//! Holds back admitted requests until their turn, and all that the client sends behind them.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::ControlFlow::{Break, Continue};

use hashbrown::HashMap;
use ratewall_base::Time;

use crate::context::Cx;
use crate::flow::{Flow, FlowId};
use crate::held::{HeldPackets, Queue};
use crate::holdings::{Holder, Holdings};
use crate::packet::{Packet, Step, Verdict};
use crate::wire::{FIN, RST, Segment, Side, after};
use crate::{DropReason, Frame, FramePool};

/// For one connection: more than a first window, which is all that its client can send unanswered.
const MAX_PACKETS: usize = 64;

#[derive(Clone, Copy, Default)]
struct Delay {
    queue: Queue,
    /// The turn of the last request.
    due: Time,
}

pub(crate) struct Delays<F> {
    packets: HeldPackets<F>,
    flows: HashMap<FlowId, Delay>,
    /// One for each delayed request. It stays if its flow ends first.
    wakes: BinaryHeap<Reverse<(Time, FlowId, Holder)>>,
    wakes_held: Holdings,
    capacity: usize,
}

fn segment_of<F: Frame>(packet: &Packet<F>) -> Option<Segment> {
    Segment::parse(packet.bytes(), &packet.headers)
}

impl<F: Frame> Delays<F> {
    pub(crate) fn new(capacity: usize) -> Self {
        let (flows, wakes) = (HashMap::with_capacity(2 * capacity + 2), BinaryHeap::with_capacity(capacity));
        Self { packets: HeldPackets::new(capacity), flows, wakes, wakes_held: Holdings::new(), capacity }
    }

    pub(crate) fn held(&self) -> usize {
        self.packets.count()
    }

    #[inline]
    pub(crate) fn next_wake(&self) -> Time {
        self.wakes.peek().map_or(Time::NEVER, |wake| wake.0.0)
    }

    /// Whether one more request on `flow` could be held back.
    #[inline(always)]
    pub(crate) fn has_room(&self, id: FlowId, holder: Holder, flow: &Flow) -> bool {
        // The first test spares the usual request a look at the counts.
        (self.wakes.is_empty() && self.capacity > 0) || self.has_share_left(id, holder, flow)
    }

    #[inline(never)]
    fn has_share_left(&self, id: FlowId, holder: Holder, flow: &Flow) -> bool {
        self.wakes_held.may_take(holder, 1, self.capacity - self.wakes.len())
            && self.fits(self.queue_of(id, flow).unwrap_or_default(), holder)
    }

    #[inline(always)]
    fn queue_of(&self, id: FlowId, flow: &Flow) -> Option<Queue> {
        flow.has(Flow::DELAYED).then(|| self.flows.get(&id))?.map(|delay| delay.queue)
    }

    fn fits(&self, queue: Queue, holder: Holder) -> bool {
        self.packets.has_room(holder) && self.packets.len(queue) < MAX_PACKETS
    }

    /// From the segment being read on, the client's data waits until `due`.
    pub(crate) fn delay(&mut self, flow: &mut Flow, id: FlowId, holder: Holder, due: Time) {
        let delay = self.flows.entry(id).or_default();
        delay.due = delay.due.max(due);
        self.wakes.push(Reverse((delay.due, id, holder)));
        self.wakes_held.add(holder);
        flow.set(Flow::DELAYED, true);
    }

    #[inline(always)]
    pub(crate) fn check<P: FramePool<Frame = F>>(&self, cx: &Cx<P>, packet: &Packet<F>) -> Step {
        match cx.flows[packet.flow].has(Flow::DELAYED) && packet.from() == Side::Outside {
            true => self.check_delayed(cx, packet),
            false => Continue(()),
        }
    }

    /// Acknowledgements and earlier data go on, since earlier responses need them.
    #[inline(never)]
    fn check_delayed<P: FramePool<Frame = F>>(&self, cx: &Cx<P>, packet: &Packet<F>) -> Step {
        let segment = segment_of(packet).filter(|each| (each.len > 0 || each.has(FIN)) && !each.has(RST));
        let Some((segment, queue)) = segment.zip(self.queue_of(packet.flow, &cx.flows[packet.flow])) else {
            return Continue(());
        };
        let waiting = || self.packets.iter(queue).filter_map(segment_of);
        if waiting().next().is_some_and(|first| !after(segment.end(), first.seq)) {
            Continue(())
        } else if waiting().any(|other| !after(other.seq, segment.seq) && !after(segment.end(), other.end())) {
            Break(Verdict::Drop(DropReason::DelayDuplicate))
        } else if self.fits(queue, cx.holder(packet.flow)) {
            Break(Verdict::Delay)
        } else {
            Break(Verdict::Drop(DropReason::DelayFull))
        }
    }

    #[inline(never)]
    pub(crate) fn hold<P: FramePool<Frame = F>>(&mut self, cx: &Cx<P>, packet: Packet<F>) {
        let delay = self.flows.entry(packet.flow).or_default();
        self.packets.push(&mut delay.queue, cx.holder(packet.flow), Packet { since: delay.due, ..packet });
    }

    /// A flow that has a request whose turn has come.
    pub(crate) fn next_due_flow(&mut self, now: Time) -> Option<FlowId> {
        while self.next_wake() <= now {
            let Reverse((_, id, holder)) = self.wakes.pop()?;
            self.wakes_held.remove(holder);
            if self.flows.contains_key(&id) {
                return Some(id);
            }
        }
        None
    }

    /// The flow's next packet that may go on. After its last, the flow is delayed no more.
    pub(crate) fn pop_due<P: FramePool<Frame = F>>(&mut self, cx: &mut Cx<P>, id: FlowId) -> Option<Packet<F>> {
        let delay = self.flows.get_mut(&id)?;
        if self.packets.front(delay.queue).is_some_and(|packet| packet.since <= cx.now) {
            return self.packets.pop(&mut delay.queue);
        } else if delay.due <= cx.now {
            self.release(cx, id, DropReason::ConnectionEnded);
        }
        None
    }

    #[inline]
    pub(crate) fn release<P: FramePool<Frame = F>>(&mut self, cx: &mut Cx<P>, id: FlowId, reason: DropReason) {
        if cx.flows[id].has(Flow::DELAYED) {
            cx.flows[id].set(Flow::DELAYED, false);
            let mut queue = self.flows.remove(&id).unwrap_or_default().queue;
            while let Some(packet) = self.packets.pop(&mut queue) {
                cx.egress.drop_packet(packet, reason);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::flow::State;
    use crate::testing::*;

    #[test]
    fn data_waits_for_its_turn_while_acknowledgements_pass_and_copies_are_dropped() {
        let (mut cx, mut delays, due) = (context(""), stages().delays, Time::from(MILLISECOND));
        let id = add_flow(&mut cx, State::Established);
        delays.delay(&mut cx.flows[id], id, Holder::UNPROVEN, due);
        let [request, copy, ack] = [&b"GET"[..], b"GET", b""].map(|bytes| data(&mut cx, id, 100, bytes));
        assert_eq!(delays.check(&cx, &request), Break(Verdict::Delay));
        delays.hold(&cx, request);
        assert_eq!(delays.check(&cx, &copy), Break(Verdict::Drop(DropReason::DelayDuplicate)));
        assert_eq!(delays.check(&cx, &ack), Continue(()));
        assert_eq!([due - 1, due].map(|now| delays.next_due_flow(now)), [None, Some(id)]);
        cx.now = due;
        assert_eq!(std::iter::from_fn(|| delays.pop_due(&mut cx, id)).count(), 1);
        assert!(!cx.flows[id].has(Flow::DELAYED));
    }
}
