//! One flow's waiting packets.
//!
//! TCP notices a loss at once only if later segments get through, and else waits for a timeout of 200 ms or more.
//! So a queue takes a burst whole where it can, and when it is too long it loses its oldest packet, not its newest.

use bytemuck::Zeroable;

use super::QUANTUM;
use crate::Side;
use crate::flow::FlowId;
use crate::held::{Held, HeldFrames, Queue};
use crate::holdings::Holder;

/// A lasting queue holds this much of its flow's share. TCP needs a round trip's worth to keep a link full after a loss.
const QUEUE_NS: u64 = 100_000_000;
/// A queue that was empty less than this long ago may hold as much. More would make a lost segment wait longer
/// for its replacement.
const BURST_NS: u64 = 200_000_000;
/// However slow the lane, a queue may hold this many full packets, so that enough follow a loss.
const LEAST_PACKETS: u64 = 5;
/// No packet waits longer than this, plus the time of `LEAST_PACKETS`.
const LONGEST_WAIT_NS: u64 = 500_000_000;

#[derive(Clone, Copy, Zeroable)]
pub(crate) struct Backlog {
    pub(crate) flow: FlowId,
    /// By side. They take turns, so that acknowledgements do not wait behind the data that they answer.
    directions: [Direction; 2],
    is_insides_turn: bool,
}

#[derive(Clone, Copy, Zeroable)]
struct Direction {
    queue: Queue,
    bytes: u64,
    /// When it was last empty.
    since: u64,
}

/// In a lane that earns a full packet in `packet_ns`.
pub(crate) fn longest_wait(packet_ns: u64) -> u64 {
    packet_ns.saturating_mul(LEAST_PACKETS).saturating_add(LONGEST_WAIT_NS)
}

impl Backlog {
    pub(super) fn new(flow: FlowId) -> Self {
        Self { flow, ..Self::zeroed() }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.directions.iter().all(|direction| direction.queue.is_empty())
    }

    pub(crate) fn bytes(&self, from: Side) -> u64 {
        self.directions[from as usize].bytes
    }

    /// `packet_ns` is how long the flow's share takes to earn a full packet.
    pub(crate) fn is_full(&self, from: Side, packet_ns: u64, now: u64) -> bool {
        let Direction { bytes, since, .. } = self.directions[from as usize];
        let span = if now - since < BURST_NS { BURST_NS } else { QUEUE_NS };
        bytes >= (span / packet_ns.max(1)).max(LEAST_PACKETS) * QUANTUM as u64
    }

    /// The caller has checked that `frames` has room.
    pub(crate) fn push<F>(&mut self, frames: &mut HeldFrames<F>, holder: Holder, held: Held<F>) {
        let direction = &mut self.directions[held.packet.from() as usize];
        if direction.queue.is_empty() {
            direction.since = held.since;
        }
        direction.bytes += u64::from(held.packet.ip_len());
        frames.push(&mut direction.queue, holder, held);
    }

    /// The packet whose turn it is.
    pub(crate) fn next<'a, F>(&self, frames: &'a HeldFrames<F>) -> Option<&'a Held<F>> {
        let side = if self.is_insides_turn { Side::Inside } else { Side::Outside };
        [side, side.other()].into_iter().find_map(|side| frames.front(self.directions[side as usize].queue))
    }

    pub(crate) fn pop<F>(&mut self, frames: &mut HeldFrames<F>, from: Side) -> Option<Held<F>> {
        let direction = &mut self.directions[from as usize];
        let held = frames.pop(&mut direction.queue)?;
        direction.bytes -= u64::from(held.packet.ip_len());
        Some(held)
    }

    pub(super) fn pass_turn(&mut self, from: Side) {
        self.is_insides_turn = from == Side::Outside;
    }
}
