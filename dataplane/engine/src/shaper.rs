//! Decides whose turn it is among the flows that wait for bandwidth.
//!
//! All that wait for one bucket form a lane, which sleeps until the bucket has room. A lane has a share for each
//! client, and a share has a backlog for each flow. Both take turns by deficit round robin, and end with their last packet.
//!
//! A client's flows fall on several workers. Each of its shares weighs as much as its part of the client's waiting
//! flows, so every client weighs the same in all. A lane paces itself to its part of the weight on all workers.

mod backlog;
mod ring;

pub(crate) use backlog::{Backlog, longest_wait};
use bytemuck::Zeroable;
use hashbrown::HashMap;
use ratewall_limits::{Address, Limiter, MeterId, Slab, Wait};
use ring::{Links, Ring};

use crate::Error;
use crate::agenda::{Agenda, NEVER};
use crate::flow::FlowId;
use crate::wire::Packet;

/// The bytes of one turn.
pub(crate) const QUANTUM: i32 = 1_500;
/// Of a client, on all workers together.
const CLIENT_WEIGHT: u64 = 4_096;
/// A lane looks again this often, so that a raised limit takes hold.
const LONGEST_SLEEP_NS: u64 = 50_000_000;
/// A paced lane that was served late may make up for this much.
const CATCH_UP_NS: u64 = 20_000_000;

pub(crate) type BacklogId = u16;
type ShareId = u32;
type LaneId = u32;

#[derive(Clone, Copy, Zeroable)]
struct Lane {
    meter: MeterId,
    shares: Ring,
    /// That of its shares, and how much of it other workers know of.
    weight: u32,
    announced: u32,
    packet_ns: u64,
    /// When its last packet was due, and that packet's size.
    paced_at: u64,
    paced_bytes: u32,
}

#[derive(Clone, Copy, Zeroable)]
struct Share {
    lane: LaneId,
    /// Under which all workers count the client's waiting flows.
    name: MeterId,
    backlogs: Ring,
    weight: u32,
    deficit: i32,
}

#[derive(Clone, Copy, Zeroable)]
struct Member {
    backlog: Backlog,
    share: ShareId,
    deficit: i32,
    /// Other workers know that it waits.
    is_announced: bool,
}

/// A backlog that may send.
pub(crate) struct Turn {
    pub(crate) backlog: BacklogId,
    pub(crate) meter: MeterId,
    /// How long the bucket takes to earn a full packet.
    pub(crate) packet_ns: u64,
}

pub(crate) struct Shaper {
    members: Slab<Member>,
    member_links: Links,
    shares: Slab<Share>,
    share_links: Links,
    share_ids: HashMap<(LaneId, MeterId), ShareId>,
    lanes: Slab<Lane>,
    lane_ids: HashMap<MeterId, LaneId>,
    /// By lane.
    wakes: Agenda,
}

impl Shaper {
    pub(crate) fn new(frames: usize) -> Result<Self, Error> {
        // There are never more shares than backlogs, nor more lanes than shares.
        let most = frames.min(BacklogId::MAX.into());
        Ok(Self {
            members: Slab::new(most)?,
            member_links: Links::new(most)?,
            shares: Slab::new(most)?,
            share_links: Links::new(most)?,
            // At half load a map can always clear its tombstones in place, without allocating.
            share_ids: HashMap::with_capacity(2 * most + 2),
            lanes: Slab::new(most)?,
            lane_ids: HashMap::with_capacity(2 * most + 2),
            wakes: Agenda::new(most + 1),
        })
    }

    #[inline]
    pub(crate) fn is_idle(&self) -> bool {
        self.lane_ids.is_empty()
    }

    pub(crate) fn has_lane(&self, meter: MeterId) -> bool {
        self.lane_ids.contains_key(&meter)
    }

    #[inline]
    pub(crate) fn next_wake(&self) -> u64 {
        self.wakes.first().0
    }

    pub(crate) fn backlog(&mut self, id: BacklogId) -> &mut Backlog {
        &mut self.members[id.into()].backlog
    }

    fn share_of(&self, id: BacklogId) -> &Share {
        &self.shares[self.members[id.into()].share]
    }

    pub(crate) fn lane_of(&self, id: BacklogId) -> MeterId {
        self.lanes[self.share_of(id).lane].meter
    }

    /// Makes a backlog at the end of a lane. It must get a packet at once.
    pub(crate) fn open(
        &mut self,
        flow: FlowId,
        client: Address,
        wait: Wait,
        limiter: &Limiter,
        now: u64,
    ) -> Option<BacklogId> {
        let id = self.members.take()?;
        self.members[id] = Member { backlog: Backlog::new(flow), deficit: QUANTUM, ..Member::zeroed() };
        self.join(id, client, wait, limiter, now);
        Some(id as BacklogId)
    }

    /// For a backlog that is empty.
    pub(crate) fn close(&mut self, id: BacklogId, limiter: &Limiter) {
        self.leave(id.into(), limiter);
        self.members.give_back(id.into());
    }

    /// Moves a backlog to the end of another lane.
    pub(crate) fn transfer(&mut self, id: BacklogId, client: Address, wait: Wait, limiter: &Limiter, now: u64) {
        self.leave(id.into(), limiter);
        self.join(id.into(), client, wait, limiter, now);
    }

    fn join(&mut self, id: u32, client: Address, wait: Wait, limiter: &Limiter, now: u64) {
        const ROOM: &str = "there are as many of these as of backlogs";
        let lane = *self.lane_ids.entry(wait.meter).or_insert_with(|| {
            let lane = self.lanes.take().expect(ROOM);
            self.lanes[lane] = Lane { meter: wait.meter, packet_ns: wait.packet_ns, paced_at: now, ..Lane::zeroed() };
            self.wakes.set(lane as usize, wake_time(wait, now));
            lane
        });
        let name = limiter.client_queue(wait.meter, client);
        let share = *self.share_ids.entry((lane, name)).or_insert_with(|| {
            let share = self.shares.take().expect(ROOM);
            self.shares[share] = Share { lane, name, deficit: QUANTUM, ..Share::zeroed() };
            self.share_links.push(&mut self.lanes[lane].shares, share);
            share
        });
        self.member_links.push(&mut self.shares[share].backlogs, id);
        (self.members[id].share, self.members[id].is_announced) = (share, limiter.join_queue(name));
        self.weigh(share, limiter);
    }

    fn leave(&mut self, id: u32, limiter: &Limiter) {
        let Member { share, is_announced, .. } = self.members[id];
        let Share { lane, name, .. } = self.shares[share];
        if is_announced {
            limiter.leave_queue(name);
        }
        self.member_links.remove(&mut self.shares[share].backlogs, id);
        self.weigh(share, limiter);
        if self.shares[share].backlogs.len == 0 {
            self.share_links.remove(&mut self.lanes[lane].shares, share);
            self.share_ids.remove(&(lane, name));
            self.shares.give_back(share);
        }
        if self.lanes[lane].shares.len == 0 {
            self.wakes.set(lane as usize, NEVER);
            self.lane_ids.remove(&self.lanes[lane].meter);
            self.lanes.give_back(lane);
        }
    }

    /// Brings a share's weight up to date, and tells the other workers.
    fn weigh(&mut self, id: ShareId, limiter: &Limiter) {
        let share = &mut self.shares[id];
        let (here, everywhere) = (share.backlogs.len, limiter.queued_flows(share.name));
        let weight = (CLIENT_WEIGHT * u64::from(here)).div_ceil(everywhere.max(here).max(1).into()) as u32;
        let lane = &mut self.lanes[share.lane];
        lane.weight = lane.weight - std::mem::replace(&mut share.weight, weight) + weight;
        if lane.weight != lane.announced && limiter.reweigh_queue(lane.meter, lane.announced, lane.weight) {
            lane.announced = lane.weight;
        }
    }

    /// How long a backlog's part of its lane takes to earn a full packet.
    pub(crate) fn packet_ns(&self, id: BacklogId) -> u64 {
        let share = self.share_of(id);
        let lane = &self.lanes[share.lane];
        lane.packet_ns.saturating_mul(u64::from(lane.shares.len) * u64::from(share.backlogs.len))
    }

    /// A backlog gets one of this many parts of its bucket, counting the flows on all workers.
    pub(crate) fn parts(&self, id: BacklogId, limiter: &Limiter) -> u64 {
        let share = self.share_of(id);
        let lane = &self.lanes[share.lane];
        let weight = limiter.queue_weight(lane.meter).max(lane.weight);
        u64::from(weight) * u64::from(share.backlogs.len) / u64::from(share.weight)
    }

    /// Whose turn it is, in a lane that is due. The lane stays due until it is empty or put to `sleep`.
    pub(crate) fn turn(&mut self, limiter: &Limiter, now: u64) -> Option<Turn> {
        let (wake, lane) = self.wakes.first();
        let lane = (wake <= now).then_some(lane as LaneId)?;
        let share = loop {
            let id = self.lanes[lane].shares.first;
            self.weigh(id, limiter);
            let (lane, share) = (&mut self.lanes[lane], &mut self.shares[id]);
            if share.deficit > 0 {
                break share;
            }
            // A turn is `QUANTUM` on average, so light shares cannot make a round go by with nothing sent.
            let round = QUANTUM as u64 * u64::from(lane.shares.len);
            share.deficit += (round * u64::from(share.weight)).div_ceil(lane.weight.into()) as i32;
            self.share_links.rotate(&mut lane.shares);
        };
        while self.members[share.backlogs.first].deficit <= 0 {
            self.members[share.backlogs.first].deficit += QUANTUM;
            self.member_links.rotate(&mut share.backlogs);
        }
        let Lane { meter, packet_ns, .. } = self.lanes[lane];
        Some(Turn { backlog: share.backlogs.first as BacklogId, meter, packet_ns })
    }

    /// Puts a backlog's lane to sleep.
    pub(crate) fn sleep(&mut self, id: BacklogId, wait: Wait, now: u64) {
        let lane = self.share_of(id).lane;
        self.lanes[lane].packet_ns = wait.packet_ns;
        self.wakes.set(lane as usize, wake_time(wait, now));
    }

    /// When a backlog's lane may send next, given the weight that waits on all workers and how long the bucket
    /// takes to earn so many bytes. `None` if the lane has the bucket to itself.
    pub(crate) fn due(&self, id: BacklogId, all_weight: u32, earning_ns: impl Fn(u32) -> u64) -> Option<u64> {
        let lane = Some(&self.lanes[self.share_of(id).lane]).filter(|lane| lane.weight < all_weight)?;
        let gap = u128::from(earning_ns(lane.paced_bytes)) * u128::from(all_weight) / u128::from(lane.weight);
        // A little fast, so that the bucket sets the total. The lane that loses most races for it pays for all of that.
        Some(lane.paced_at.saturating_add((gap - gap / 256).try_into().unwrap_or(u64::MAX)))
    }

    /// Notes that a backlog has sent a packet that was `due`.
    pub(crate) fn charge(&mut self, id: BacklogId, packet: &Packet, due: u64, now: u64) {
        let (member, bytes) = (&mut self.members[id.into()], packet.ip_len());
        let share = &mut self.shares[member.share];
        let lane = &mut self.lanes[share.lane];
        member.backlog.pass_turn(packet.from());
        member.deficit -= bytes as i32;
        share.deficit -= bytes as i32;
        (lane.paced_at, lane.paced_bytes) = (due.max(now.saturating_sub(CATCH_UP_NS)), bytes);
    }
}

fn wake_time(wait: Wait, now: u64) -> u64 {
    now + wait.wait_ns.clamp(1, LONGEST_SLEEP_NS)
}
