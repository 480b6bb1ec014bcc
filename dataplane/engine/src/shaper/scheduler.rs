//! Decides whose turn it is among the flows that wait for bandwidth.
//!
//! All that wait for one bucket form a meter queue, which sleeps until the bucket has room. A meter queue has a share for
//! each client, and a share has a queue for each flow. Both take turns by deficit round robin, and end with their last packet.
//!
//! A client's flows fall on several workers. Each of its shares weighs as much as its part of the client's waiting
//! flows, so every client weighs the same in all. A meter queue paces itself to its part of the weight on all workers.

use bytemuck::Zeroable;
use hashbrown::HashMap;
use ratewall_base::{Address, Error, Slab, Table, Time};
use ratewall_limits::{Limiter, MeterId, Wait};

use super::QUANTUM;
use super::flow_queue::FlowQueue;
use super::ring::{Links, Ring};
use crate::flow::{FlowId, FlowQueueId};
use crate::timer_queue::TimerQueue;
use crate::wire::Headers;

/// Of a client, on all workers together.
const CLIENT_WEIGHT: u64 = 4_096;
/// A meter queue looks again this often, so that a raised limit takes hold.
const LONGEST_SLEEP_NS: u64 = 50_000_000;
/// A paced meter queue that was served late may make up for this much.
const CATCH_UP_NS: u64 = 20_000_000;

type ShareId = u32;
type MeterQueueId = u32;

#[derive(Clone, Copy, Zeroable)]
struct MeterQueue {
    meter: MeterId,
    shares: Ring,
    /// That of its shares, and how much of it other workers know of.
    weight: u32,
    announced: u32,
    packet_ns: u64,
    /// When its last packet was due, and that packet's size.
    paced_at: Time,
    paced_bytes: u32,
}

#[derive(Clone, Copy, Zeroable)]
struct Share {
    queue: MeterQueueId,
    /// Under which all workers count the client's waiting flows.
    name: MeterId,
    flows: Ring,
    weight: u32,
    deficit: i32,
}

#[derive(Clone, Copy, Zeroable)]
struct FlowEntry {
    flow_queue: FlowQueue,
    share: ShareId,
    deficit: i32,
    /// Other workers know that it waits.
    is_announced: bool,
}

/// A flow that may send.
pub(crate) struct Turn {
    pub(crate) flow: FlowId,
    pub(super) meter: MeterId,
    /// How long the bucket takes to earn a full packet.
    pub(super) packet_ns: u64,
}

pub(super) struct Scheduler {
    flows: Slab<FlowEntry>,
    flow_links: Links,
    shares: Slab<Share>,
    share_links: Links,
    share_ids: HashMap<(MeterQueueId, MeterId), ShareId>,
    queues: Slab<MeterQueue>,
    queue_ids: HashMap<MeterId, MeterQueueId>,
    /// By meter queue.
    wakes: TimerQueue,
    /// A bit for each meter, set while it has a queue, so that packets need no look-up.
    is_queued: Table<u64>,
}

impl Scheduler {
    pub(super) fn new(frames: usize, meters: usize) -> Result<Self, Error> {
        // There are never more shares than flow queues, nor more meter queues than shares.
        let most = frames.min(u16::MAX.into());
        Ok(Self {
            flows: Slab::new(most)?,
            flow_links: Links::new(most)?,
            shares: Slab::new(most)?,
            share_links: Links::new(most)?,
            // At half load a map can always clear its tombstones in place, without allocating.
            share_ids: HashMap::with_capacity(2 * most + 2),
            queues: Slab::new(most)?,
            queue_ids: HashMap::with_capacity(2 * most + 2),
            wakes: TimerQueue::new(most + 1),
            is_queued: Table::new(meters.div_ceil(64))?,
        })
    }

    #[inline]
    pub(super) fn is_idle(&self) -> bool {
        self.queue_ids.is_empty()
    }

    #[inline(always)]
    pub(super) fn has_queue(&self, meter: MeterId) -> bool {
        self.is_queued[meter.number() / 64] >> (meter.number() % 64) & 1 != 0
    }

    #[inline]
    pub(super) fn next_wake(&self) -> Time {
        self.wakes.first().0
    }

    pub(super) fn flow_queue(&mut self, id: FlowQueueId) -> &mut FlowQueue {
        &mut self.flows[id.0.into()].flow_queue
    }

    fn share_of(&self, id: FlowQueueId) -> &Share {
        &self.shares[self.flows[id.0.into()].share]
    }

    pub(super) fn meter_of(&self, id: FlowQueueId) -> MeterId {
        self.queues[self.share_of(id).queue].meter
    }

    /// Makes a flow queue at the end of a meter queue. It must get a packet at once.
    pub(super) fn open(
        &mut self,
        flow: FlowId,
        client: Address,
        wait: Wait,
        limiter: &Limiter,
        now: Time,
    ) -> Option<FlowQueueId> {
        let id = self.flows.take()?;
        self.flows[id] = FlowEntry { flow_queue: FlowQueue::new(flow), deficit: QUANTUM, ..FlowEntry::zeroed() };
        self.join(id, client, wait, limiter, now);
        Some(FlowQueueId(id as u16))
    }

    /// For a flow queue that is empty.
    pub(super) fn close(&mut self, id: FlowQueueId, limiter: &Limiter) {
        self.leave(id.0.into(), limiter);
        self.flows.give_back(id.0.into());
    }

    /// Moves a flow queue to the end of another meter queue.
    pub(super) fn transfer(&mut self, id: FlowQueueId, client: Address, wait: Wait, limiter: &Limiter, now: Time) {
        self.leave(id.0.into(), limiter);
        self.join(id.0.into(), client, wait, limiter, now);
    }

    fn join(&mut self, id: u32, client: Address, wait: Wait, limiter: &Limiter, now: Time) {
        const ROOM: &str = "there are as many of these as of flow queues";
        let queue = *self.queue_ids.entry(wait.meter).or_insert_with(|| {
            let queue = self.queues.take().expect(ROOM);
            self.is_queued[wait.meter.number() / 64] |= 1 << (wait.meter.number() % 64);
            self.queues[queue] =
                MeterQueue { meter: wait.meter, packet_ns: wait.packet_ns, paced_at: now, ..MeterQueue::zeroed() };
            self.wakes.set(queue as usize, wake_time(wait, now));
            queue
        });
        let name = limiter.client_queue(wait.meter, client);
        let share = *self.share_ids.entry((queue, name)).or_insert_with(|| {
            let share = self.shares.take().expect(ROOM);
            self.shares[share] = Share { queue, name, deficit: QUANTUM, ..Share::zeroed() };
            self.share_links.push(&mut self.queues[queue].shares, share);
            share
        });
        self.flow_links.push(&mut self.shares[share].flows, id);
        (self.flows[id].share, self.flows[id].is_announced) = (share, limiter.join_queue(name));
        self.weigh(share, limiter);
    }

    fn leave(&mut self, id: u32, limiter: &Limiter) {
        let FlowEntry { share, is_announced, .. } = self.flows[id];
        let Share { queue, name, .. } = self.shares[share];
        if is_announced {
            limiter.leave_queue(name);
        }
        self.flow_links.remove(&mut self.shares[share].flows, id);
        self.weigh(share, limiter);
        if self.shares[share].flows.len == 0 {
            self.share_links.remove(&mut self.queues[queue].shares, share);
            self.share_ids.remove(&(queue, name));
            self.shares.give_back(share);
        }
        if self.queues[queue].shares.len == 0 {
            self.wakes.set(queue as usize, Time::NEVER);
            let meter = self.queues[queue].meter;
            self.queue_ids.remove(&meter);
            self.is_queued[meter.number() / 64] &= !(1 << (meter.number() % 64));
            self.queues.give_back(queue);
        }
    }

    /// Brings a share's weight up to date, and tells the other workers.
    fn weigh(&mut self, id: ShareId, limiter: &Limiter) {
        let share = &mut self.shares[id];
        let (here, everywhere) = (share.flows.len, limiter.queued_flows(share.name));
        let weight = (CLIENT_WEIGHT * u64::from(here)).div_ceil(everywhere.max(here).max(1).into()) as u32;
        let queue = &mut self.queues[share.queue];
        queue.weight = queue.weight - std::mem::replace(&mut share.weight, weight) + weight;
        if queue.weight != queue.announced && limiter.reweigh_queue(queue.meter, queue.announced, queue.weight) {
            queue.announced = queue.weight;
        }
    }

    /// How long a flow queue's part of its meter queue takes to earn a full packet.
    pub(super) fn packet_ns(&self, id: FlowQueueId) -> u64 {
        let share = self.share_of(id);
        let queue = &self.queues[share.queue];
        queue.packet_ns.saturating_mul(u64::from(queue.shares.len) * u64::from(share.flows.len))
    }

    /// A flow queue gets one of this many parts of its bucket, counting the flows on all workers.
    pub(super) fn parts(&self, id: FlowQueueId, limiter: &Limiter) -> u64 {
        let share = self.share_of(id);
        let queue = &self.queues[share.queue];
        let weight = limiter.queue_weight(queue.meter).max(queue.weight);
        u64::from(weight) * u64::from(share.flows.len) / u64::from(share.weight)
    }

    /// Whose turn it is, in a meter queue that is due. The meter queue stays due until it is empty or put to `sleep`.
    pub(super) fn turn(&mut self, limiter: &Limiter, now: Time) -> Option<Turn> {
        let (wake, queue) = self.wakes.first();
        let queue = (wake <= now).then_some(queue as MeterQueueId)?;
        let share = loop {
            let id = self.queues[queue].shares.first;
            self.weigh(id, limiter);
            let (queue, share) = (&mut self.queues[queue], &mut self.shares[id]);
            if share.deficit > 0 {
                break share;
            }
            // A turn is `QUANTUM` on average, so light shares cannot make a round go by with nothing sent.
            let round = QUANTUM as u64 * u64::from(queue.shares.len);
            share.deficit += (round * u64::from(share.weight)).div_ceil(queue.weight.into()) as i32;
            self.share_links.rotate(&mut queue.shares);
        };
        while self.flows[share.flows.first].deficit <= 0 {
            self.flows[share.flows.first].deficit += QUANTUM;
            self.flow_links.rotate(&mut share.flows);
        }
        let MeterQueue { meter, packet_ns, .. } = self.queues[queue];
        Some(Turn { flow: self.flows[share.flows.first].flow_queue.flow, meter, packet_ns })
    }

    /// Puts a flow queue's meter queue to sleep.
    pub(super) fn sleep(&mut self, id: FlowQueueId, wait: Wait, now: Time) {
        let queue = self.share_of(id).queue;
        self.queues[queue].packet_ns = wait.packet_ns;
        self.wakes.set(queue as usize, wake_time(wait, now));
    }

    /// When a flow queue's meter queue may send next, given the weight that waits on all workers and how long the bucket
    /// takes to earn so many bytes. `None` if the meter queue has the bucket to itself.
    pub(super) fn due(&self, id: FlowQueueId, all_weight: u32, earning_ns: impl Fn(u32) -> u64) -> Option<Time> {
        let queue = Some(&self.queues[self.share_of(id).queue]).filter(|queue| queue.weight < all_weight)?;
        let gap = u128::from(earning_ns(queue.paced_bytes)) * u128::from(all_weight) / u128::from(queue.weight);
        // A little fast, so that the bucket sets the total. The meter queue that loses most races for it pays for all of that.
        Some(queue.paced_at + u64::try_from(gap - gap / 256).unwrap_or(u64::MAX))
    }

    /// Notes that a flow queue has sent a packet that was `due`.
    pub(super) fn charge(&mut self, id: FlowQueueId, headers: &Headers, due: Time, now: Time) {
        let (entry, bytes) = (&mut self.flows[id.0.into()], headers.ip_len());
        let share = &mut self.shares[entry.share];
        let queue = &mut self.queues[share.queue];
        entry.flow_queue.pass_turn(headers.from());
        entry.deficit -= bytes as i32;
        share.deficit -= bytes as i32;
        (queue.paced_at, queue.paced_bytes) = (due.max(now - CATCH_UP_NS), bytes);
    }
}

fn wake_time(wait: Wait, now: Time) -> Time {
    now + wait.wait_ns.clamp(1, LONGEST_SLEEP_NS)
}
