//! One flow's waiting packets.
//!
//! TCP notices a loss at once only if later segments get through, and else waits for a timeout of 200 ms or more.
//! So a queue takes a burst whole where it can, and when it is too long it loses its oldest packet, not its newest.
//! It spares resent segments, since their receiver can use nothing that follows until they arrive.

use bytemuck::Zeroable;
use ratewall_base::Time;

use super::QUANTUM;
use crate::Frame;
use crate::flow::FlowId;
use crate::held::{HeldPackets, Queue};
use crate::holdings::Holder;
use crate::packet::Packet;
use crate::wire::{Segment, Side, after};

/// A lasting queue holds this much of its flow's share. TCP needs a round trip's worth to keep a link full after a loss.
const QUEUE_NS: u64 = 100_000_000;
/// A queue that was empty less than this long ago may hold as much. More would make a lost segment wait longer
/// for its replacement.
const BURST_NS: u64 = 200_000_000;
/// However slow the limit, a queue may hold this many full packets, so that enough follow a loss.
const LEAST_PACKETS: u64 = 5;
/// No packet waits longer than this, plus the time of `LEAST_PACKETS`.
const LONGEST_WAIT_NS: u64 = 500_000_000;
/// How many packets at the front of a queue are searched for a copy, or for one to drop.
const SEARCHED: usize = 8;

#[derive(Clone, Copy, Zeroable)]
pub(super) struct FlowQueue {
    pub(super) flow: FlowId,
    /// By side. They take turns, so that acknowledgements do not wait behind the data that they answer.
    directions: [Direction; 2],
    is_insides_turn: bool,
}

#[derive(Clone, Copy, Zeroable)]
struct Direction {
    queue: Queue,
    bytes: u64,
    /// When it was last empty.
    since: Time,
    /// How far the TCP data reaches that has left the queue, sent or dropped, if any has.
    reach: u32,
    has_reach: bool,
}

impl Direction {
    fn is_resent(&self, segment: &Segment) -> bool {
        self.has_reach && !after(segment.data_end(), self.reach)
    }

    fn remove<F: Frame>(&mut self, packets: &mut HeldPackets<F>, place: usize) -> Option<Packet<F>> {
        let packet = packets.remove(&mut self.queue, place)?;
        self.bytes -= u64::from(packet.headers.ip_len());
        if let Some(segment) = data_of(&packet).filter(|segment| !self.is_resent(segment)) {
            (self.reach, self.has_reach) = (segment.data_end(), true);
        }
        Some(packet)
    }
}

/// `None` unless it is a TCP segment with data.
fn data_of<F: Frame>(packet: &Packet<F>) -> Option<Segment> {
    packet.tcp().filter(|segment| segment.len > 0)
}

/// Under a limit that earns a full packet in `packet_ns`.
pub(super) fn longest_wait(packet_ns: u64) -> u64 {
    packet_ns.saturating_mul(LEAST_PACKETS).saturating_add(LONGEST_WAIT_NS)
}

impl FlowQueue {
    pub(super) fn new(flow: FlowId) -> Self {
        Self { flow, ..Self::zeroed() }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.directions.iter().all(|direction| direction.queue.is_empty())
    }

    pub(super) fn bytes(&self, from: Side) -> u64 {
        self.directions[from as usize].bytes
    }

    /// `packet_ns` is how long the flow's share takes to earn a full packet.
    pub(super) fn is_full(&self, from: Side, packet_ns: u64, now: Time) -> bool {
        let Direction { bytes, since, .. } = self.directions[from as usize];
        let span = if now - since < BURST_NS { BURST_NS } else { QUEUE_NS };
        bytes >= (span / packet_ns.max(1)).max(LEAST_PACKETS) * QUANTUM as u64
    }

    /// The caller has checked that `packets` has room.
    pub(super) fn push<F: Frame>(&mut self, packets: &mut HeldPackets<F>, holder: Holder, packet: Packet<F>) {
        let direction = &mut self.directions[packet.headers.from() as usize];
        if direction.queue.is_empty() {
            direction.since = packet.since;
        }
        direction.bytes += u64::from(packet.headers.ip_len());
        packets.push(&mut direction.queue, holder, packet);
    }

    /// The packet whose turn it is.
    pub(super) fn next<'a, F>(&self, packets: &'a HeldPackets<F>) -> Option<&'a Packet<F>> {
        let side = if self.is_insides_turn { Side::Inside } else { Side::Outside };
        [side, side.other()].into_iter().find_map(|side| packets.front(self.directions[side as usize].queue))
    }

    /// Whether the same segment waits already. Under a slow limit a sender's timer runs out before its segment's turn.
    pub(super) fn has_copy_of<F: Frame>(&self, packets: &HeldPackets<F>, packet: &Packet<F>) -> bool {
        let queue = self.directions[packet.headers.from() as usize].queue;
        let place = |packet| data_of(packet).map(|segment| (segment.seq, segment.end()));
        packets.len(queue) <= SEARCHED
            && place(packet).is_some_and(|new| packets.iter(queue).any(|old| place(old) == Some(new)))
    }

    pub(super) fn pop<F: Frame>(&mut self, packets: &mut HeldPackets<F>, from: Side) -> Option<Packet<F>> {
        self.directions[from as usize].remove(packets, 0)
    }

    /// Takes out the packet that is missed least.
    pub(super) fn shed<F: Frame>(&mut self, packets: &mut HeldPackets<F>, from: Side) -> Option<Packet<F>> {
        let direction = &mut self.directions[from as usize];
        let is_new = |packet| data_of(packet).is_none_or(|segment| !direction.is_resent(&segment));
        let place = packets.iter(direction.queue).take(SEARCHED).position(is_new).unwrap_or(0);
        direction.remove(packets, place)
    }

    pub(super) fn pass_turn(&mut self, from: Side) {
        self.is_insides_turn = from == Side::Outside;
    }
}
