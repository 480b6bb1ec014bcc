//! The queues of packets that wait for bandwidth.
//!
//! Each flow has a backlog of its own. Backlogs that wait for the same bucket form a lane, and take
//! turns in it by deficit round robin. A lane sleeps until its bucket has room. Where lanes on
//! several workers wait for one bucket, each paces itself to its flows' share of it.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use hashbrown::HashMap;
use ratewall_limits::{MeterId, Slab, Wait};

use crate::Error;
use crate::flow::FlowId;
use crate::held::Queue;

/// The bytes of one turn.
pub(crate) const QUANTUM: i32 = 1_500;
/// A lane holds about this much of its bucket's time, shared among its flows. TCP needs a queue of
/// a round trip to keep a link full after a loss.
const QUEUE_NS: u64 = 100_000_000;
/// However slow the lane, a flow may queue this many full packets: TCP needs them to notice a loss
/// without a timeout.
const LEAST_PACKETS: u64 = 5;
/// No packet waits longer than this, plus the time of `LEAST_PACKETS`.
const LONGEST_WAIT_NS: u64 = 500_000_000;
/// A lane looks again this often, so that a raised limit takes hold.
const LONGEST_SLEEP_NS: u64 = 50_000_000;
/// A paced lane that was served late may make up for this much.
const CATCH_UP_NS: u64 = 20_000_000;

pub(crate) type BacklogId = u16;

#[derive(Clone, Copy, bytemuck::Zeroable)]
pub(crate) struct Backlog {
    /// 0 once the flow has ended. Its lane then drops the backlog when its turn comes.
    pub(crate) flow: FlowId,
    pub(crate) queue: Queue,
    pub(crate) bytes: u64,
    pub(crate) deficit: i32,
    /// Other workers know that it waits.
    pub(crate) is_announced: bool,
    lane: MeterId,
    next: BacklogId,
}

struct Lane {
    /// In a ring, so the first is next after the last.
    last: BacklogId,
    flows: u64,
    packet_ns: u64,
    /// When its last packet was due, and that packet's size.
    paced_at: u64,
    paced_bytes: u32,
}

pub(crate) struct Shaper {
    backlogs: Slab<Backlog>,
    lanes: HashMap<MeterId, Lane>,
    /// Each lane is here once, except while it is being served.
    wakes: BinaryHeap<Reverse<(u64, MeterId)>>,
}

impl Shaper {
    pub(crate) fn new(frames: usize) -> Result<Self, Error> {
        let flows = frames.min(BacklogId::MAX.into());
        // At half load the map can always clear its tombstones in place, without allocating.
        let lanes = HashMap::with_capacity(2 * flows + 2);
        Ok(Self { backlogs: Slab::new(flows)?, lanes, wakes: BinaryHeap::with_capacity(flows + 1) })
    }

    #[inline]
    pub(crate) fn is_idle(&self) -> bool {
        self.lanes.is_empty()
    }

    pub(crate) fn has_lane(&self, meter: MeterId) -> bool {
        self.lanes.contains_key(&meter)
    }

    #[inline]
    pub(crate) fn next_wake(&self) -> u64 {
        self.wakes.peek().map_or(u64::MAX, |wake| wake.0.0)
    }

    pub(crate) fn backlog(&mut self, id: BacklogId) -> &mut Backlog {
        &mut self.backlogs[id.into()]
    }

    pub(crate) fn lane_of(&self, id: BacklogId) -> MeterId {
        self.backlogs[id.into()].lane
    }

    /// An empty backlog, which must now `join` a lane.
    pub(crate) fn new_backlog(&mut self, flow: FlowId) -> Option<BacklogId> {
        let id = self.backlogs.take()?;
        self.backlogs[id] = Backlog { flow, deficit: QUANTUM, ..bytemuck::Zeroable::zeroed() };
        Some(id as BacklogId)
    }

    pub(crate) fn free_backlog(&mut self, id: BacklogId) {
        self.backlogs.give_back(id.into());
    }

    /// Puts a backlog at the end of a lane. A new lane first sleeps out the wait.
    pub(crate) fn join(&mut self, id: BacklogId, wait @ Wait { meter, packet_ns, .. }: Wait, now: u64) {
        if !self.has_lane(meter) {
            self.lanes.insert(meter, Lane { last: id, flows: 0, packet_ns, paced_at: now, paced_bytes: 0 });
            self.sleep(wait, now);
        }
        let Some(lane) = self.lanes.get_mut(&meter) else { return };
        let first = std::mem::replace(&mut self.backlogs[lane.last.into()].next, id);
        let backlog = &mut self.backlogs[id.into()];
        (backlog.next, backlog.lane) = (if lane.flows == 0 { id } else { first }, meter);
        (lane.last, lane.flows) = (id, lane.flows + 1);
    }

    /// Whether a backlog has less than its share of its lane.
    pub(crate) fn has_room(&self, id: BacklogId) -> bool {
        let backlog = &self.backlogs[id.into()];
        let share =
            self.lanes.get(&backlog.lane).map_or(0, |lane| QUEUE_NS / lane.packet_ns.max(1) / lane.flows.max(1));
        backlog.bytes < share.max(LEAST_PACKETS) * QUANTUM as u64
    }

    /// A lane that is due. It must be served until it is empty or put back to `sleep`.
    pub(crate) fn wake(&mut self, now: u64) -> Option<MeterId> {
        (self.next_wake() <= now).then(|| self.wakes.pop()).flatten().map(|wake| wake.0.1)
    }

    pub(crate) fn sleep(&mut self, Wait { meter, wait_ns, packet_ns }: Wait, now: u64) {
        self.lanes.entry(meter).and_modify(|lane| lane.packet_ns = packet_ns);
        self.wakes.push(Reverse((now + wait_ns.clamp(1, LONGEST_SLEEP_NS), meter)));
    }

    /// The backlog whose turn it is, and how long its packets may have waited. An empty lane ends.
    pub(crate) fn turn(&mut self, meter: MeterId) -> Option<(BacklogId, u64)> {
        let lane = self.lanes.get_mut(&meter)?;
        if lane.flows == 0 {
            self.lanes.remove(&meter);
            return None;
        }
        loop {
            let id = self.backlogs[lane.last.into()].next;
            let backlog = &mut self.backlogs[id.into()];
            if backlog.deficit > 0 {
                return Some((id, lane.packet_ns.saturating_mul(LEAST_PACKETS).saturating_add(LONGEST_WAIT_NS)));
            }
            backlog.deficit += QUANTUM;
            lane.last = id;
        }
    }

    /// When a lane may send next, given the flows that wait on all workers and how long the bucket
    /// takes to earn so many bytes. `None` if the lane has the bucket to itself.
    pub(crate) fn due(&self, meter: MeterId, all_flows: u64, earning_ns: impl Fn(u32) -> u64) -> Option<u64> {
        let lane = self.lanes.get(&meter).filter(|lane| lane.flows < all_flows)?;
        let gap = earning_ns(lane.paced_bytes).saturating_mul(all_flows) / lane.flows.max(1);
        // A little fast, so that the bucket sets the total and none of it goes unused.
        Some(lane.paced_at.saturating_add(gap - gap / 64))
    }

    /// Notes that a lane has sent a packet that was `due`.
    pub(crate) fn pace(&mut self, meter: MeterId, due: u64, bytes: u32, now: u64) {
        if let Some(lane) = self.lanes.get_mut(&meter) {
            (lane.paced_at, lane.paced_bytes) = (due.max(now.saturating_sub(CATCH_UP_NS)), bytes);
        }
    }

    /// Takes the backlog whose turn it is out of its lane.
    pub(crate) fn leave(&mut self, meter: MeterId) {
        let Some(lane) = self.lanes.get_mut(&meter) else { return };
        let first = self.backlogs[lane.last.into()].next;
        self.backlogs[lane.last.into()].next = self.backlogs[first.into()].next;
        lane.flows -= 1;
    }
}
