//! Holds back admitted requests until their turn, and all that the client sends behind them.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use hashbrown::HashMap;

use super::Engine;
use crate::flow::{Flow, FlowId};
use crate::held::{Held, HeldFrames, Queue};
use crate::holdings::{Holder, Holdings};
use crate::wire::{FIN, Packet, RST, Segment, after};
use crate::{DropReason, Frame, FramePool, Side};

/// For one connection: more than a first window, which is all that its client can send unanswered.
const MAX_FRAMES: usize = 64;

#[derive(Clone, Copy, Default)]
struct Delay {
    /// Each frame's `since` is when it may go on.
    queue: Queue,
    /// The turn of the last request.
    due: u64,
}

pub(super) struct Delays<F> {
    pub(super) frames: HeldFrames<F>,
    flows: HashMap<FlowId, Delay>,
    /// One for each delayed request. It stays if its flow ends first.
    wakes: BinaryHeap<Reverse<(u64, FlowId, Holder)>>,
    wakes_held: Holdings,
    capacity: usize,
}

impl<F> Delays<F> {
    pub(super) fn new(capacity: usize) -> Self {
        let (flows, wakes) = (HashMap::with_capacity(2 * capacity + 2), BinaryHeap::with_capacity(capacity));
        Self { frames: HeldFrames::new(capacity), flows, wakes, wakes_held: Holdings::new(), capacity }
    }

    #[inline]
    pub(super) fn next_wake(&self) -> u64 {
        self.wakes.peek().map_or(u64::MAX, |wake| wake.0.0)
    }

    /// Whether one more request on `flow` could be held back.
    #[inline]
    pub(super) fn has_room(&self, id: FlowId, holder: Holder, flow: &Flow) -> bool {
        let queue = flow
            .has(Flow::DELAYED)
            .then(|| self.flows.get(&id))
            .flatten()
            .map_or(Queue::default(), |delay| delay.queue);
        // The first test spares the usual request a look at the counts.
        (self.wakes.is_empty() && self.capacity > 0)
            || (self.wakes_held.may_take(holder, 1, self.capacity - self.wakes.len()) && self.fits(queue, holder))
    }

    #[inline]
    fn fits(&self, queue: Queue, holder: Holder) -> bool {
        self.frames.has_room(holder) && self.frames.len(queue) < MAX_FRAMES
    }
}

impl<P: FramePool> Engine<P> {
    /// From the segment being read on, the client's data waits until `due`.
    pub(super) fn delay(&mut self, id: FlowId, holder: Holder, due: u64) {
        let delay = self.delays.flows.entry(id).or_default();
        delay.due = delay.due.max(due);
        self.delays.wakes.push(Reverse((delay.due, id, holder)));
        self.delays.wakes_held.add(holder);
        self.flows[id].set(Flow::DELAYED, true);
    }

    /// Acknowledgements and earlier data go on, since earlier responses need them.
    #[inline(never)]
    pub(super) fn forward_or_delay(&mut self, id: FlowId, frame: P::Frame, packet: &Packet) {
        let segment = Segment::parse(frame.bytes(), packet).filter(|segment| {
            packet.from() == Side::Outside && (segment.len > 0 || segment.has(FIN)) && !segment.has(RST)
        });
        let Some((segment, mut delay)) = segment.zip(self.delays.flows.get(&id).copied()) else {
            return self.forward_now(id, frame, packet);
        };
        let holder = self.holder(id);
        let waiting =
            || self.delays.frames.iter(delay.queue).filter_map(|held| Segment::parse(held.frame.bytes(), &held.packet));
        if waiting().next().is_some_and(|first| !after(segment.end(), first.seq)) {
            self.forward_now(id, frame, packet);
        } else if waiting().any(|other| !after(other.seq, segment.seq) && !after(segment.end(), other.end())) {
            self.discard(frame, DropReason::DelayDuplicate);
        } else if self.delays.fits(delay.queue, holder) {
            self.delays.frames.push(
                &mut delay.queue,
                holder,
                Held { frame, packet: *packet, since: delay.due, is_copy: false },
            );
            self.delays.flows.insert(id, delay);
        } else {
            self.discard(frame, DropReason::DelayFull);
        }
    }

    #[inline(never)]
    fn forward_now(&mut self, id: FlowId, frame: P::Frame, packet: &Packet) {
        self.meter(id, frame, packet);
    }

    pub(super) fn serve_delays(&mut self) {
        while self.delays.next_wake() <= self.now {
            let Some(Reverse((_, id, holder))) = self.delays.wakes.pop() else { return };
            self.delays.wakes_held.remove(holder);
            let Some(mut delay) = self.delays.flows.remove(&id) else { continue };
            self.renew_if_stale(id);
            while self.delays.frames.front(delay.queue).is_some_and(|held| held.since <= self.now) {
                let Some(held) = self.delays.frames.pop(&mut delay.queue) else { break };
                self.forward_now(id, held.frame, &held.packet);
            }
            if delay.due > self.now {
                self.delays.flows.insert(id, delay);
            } else {
                self.flows[id].set(Flow::DELAYED, false);
            }
        }
    }

    #[cold]
    pub(super) fn drop_delayed(&mut self, id: FlowId, reason: DropReason) {
        self.flows[id].set(Flow::DELAYED, false);
        let mut queue = self.delays.flows.remove(&id).unwrap_or_default().queue;
        while let Some(held) = self.delays.frames.pop(&mut queue) {
            self.discard(held.frame, reason);
        }
    }
}
