//! A packet's way from port to port.

mod answering;
mod flows;
mod fragments;
mod inspect;
mod reading;
mod shaping;
mod timers;
mod tracking;

use std::sync::Arc;

use fragments::Datagrams;
use ratewall_limits::{Limiter, Request, Table, TrafficVerdict, prefetch};
use slab::Slab;
use timers::Timers;
use tracking::Fate;

use crate::counters::{Counters, Gauge, Notice, Published, Total};
use crate::flow::{Flow, FlowId, FlowKey, Flows, Place};
use crate::held::HeldFrames;
use crate::http::{Answer, Http, Saved};
use crate::shaper::Shaper;
use crate::steering::Steering;
use crate::wire::{Draft, Kind, Packet, Route};
use crate::{DropReason, Error, Frame, FramePool, Handoff, Output, Side, Sizes, Source};

/// How many packets go through each stage together.
pub const BURST: usize = 32;

/// The refusals that one worker can be answering at once. Beyond that it resets instead.
const MAX_ANSWERS: usize = 65_536;

/// One worker's whole packet path.
pub struct Engine<P: FramePool> {
    now: u64,
    source: Source,
    worker: u8,
    /// `None` where there is only one worker.
    steering: Option<Steering>,
    flows: Flows,
    /// The flows that count as open connections.
    active: usize,
    limiter: Limiter,
    /// By flow. Only inspected flows write here, so others take no memory for it.
    http: Table<Http>,
    saved: Saved,
    answers: Slab<Answer>,
    shaper: Shaper,
    datagrams: Datagrams,
    /// Separate pools, so that a flood of one kind cannot starve the other.
    shaped: HeldFrames<P::Frame>,
    early: HeldFrames<P::Frame>,
    timers: Timers,
    pool: P,
    /// Room for a head or a datagram that came in pieces, and for a frame of our own.
    text: Vec<u8>,
    draft: Vec<u8>,
    output: Output<P::Frame>,
    counters: Counters,
    published: Arc<Published>,
}

/// What the stages have found out about one frame.
#[derive(Clone, Copy, Default)]
struct Staged {
    packet: Packet,
    key: FlowKey,
    place: Place,
    guess: FlowId,
    way: Way,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Way {
    /// To its flow, on this worker.
    #[default]
    Here,
    Worker {
        owner: u8,
        knows_ports: bool,
    },
    Fragment,
    Across,
}

impl<P: FramePool> Engine<P> {
    pub(crate) fn new(
        worker: usize,
        sizes: &Sizes,
        source: Source,
        limiter: Limiter,
        published: Arc<Published>,
        pool: P,
    ) -> Result<Self, Error> {
        let flows = sizes.tables().flows_per_worker();
        let (early, shaped) = (sizes.max_held / 4, sizes.max_held - sizes.max_held / 4);
        Ok(Self {
            now: 0,
            source,
            worker: worker as u8,
            steering: (sizes.workers > 1).then(|| Steering::new(sizes.workers)),
            flows: Flows::new(flows)?,
            active: 0,
            limiter,
            http: Table::new(flows + 1)?,
            saved: Saved::new(flows)?,
            answers: Slab::with_capacity(flows.min(MAX_ANSWERS)),
            shaper: Shaper::new(shaped)?,
            datagrams: Datagrams::new(),
            shaped: HeldFrames::new(shaped),
            early: HeldFrames::new(early),
            timers: Timers::default(),
            pool,
            text: Vec::with_capacity(2 * Request::MAX_HEAD),
            draft: Vec::with_capacity(1 << 17),
            output: Output::with_capacity(sizes.max_held + 64 * BURST),
            counters: Counters::new(),
            published,
        })
    }

    /// Takes all of `frames`, which arrived on the port at `from`.
    pub fn handle_burst(&mut self, from: Side, frames: &mut Vec<P::Frame>, now: u64) {
        self.advance_to(now);
        self.counters.add(Total::Received, frames.len() as u64);
        let mut frames = frames.drain(..);
        while frames.len() > 0 {
            let mut staged = [Staged::default(); BURST];
            let burst = &frames.as_slice()[..frames.len().min(BURST)];
            let staged = &mut staged[..burst.len()];
            burst.iter().for_each(|frame| prefetch(frame.bytes()));
            for (staged, frame) in staged.iter_mut().zip(burst) {
                self.classify(staged, frame.bytes(), Packet::parse(frame.bytes(), from), false);
            }
            self.fetch_state(staged);
            for (staged, frame) in staged.iter().zip(&mut frames) {
                self.dispatch(frame, staged);
            }
        }
    }

    /// Takes all of `handoffs`, which other workers sent to this one.
    pub fn handle_handoffs(&mut self, handoffs: &mut Vec<Handoff<P::Frame>>, now: u64) {
        self.advance_to(now);
        let mut handoffs = handoffs.drain(..);
        while handoffs.len() > 0 {
            let mut staged = [Staged::default(); BURST];
            let burst = &handoffs.as_slice()[..handoffs.len().min(BURST)];
            let staged = &mut staged[..burst.len()];
            burst.iter().for_each(|handoff| prefetch(handoff.frame.bytes()));
            for (staged, Handoff { frame, from, ports, .. }) in staged.iter_mut().zip(burst) {
                let mut packet = Packet::parse(frame.bytes(), *from);
                packet.ports = ports.unwrap_or(packet.ports);
                self.classify(staged, frame.bytes(), packet, ports.is_some());
            }
            self.fetch_state(staged);
            for (staged, handoff) in staged.iter().zip(&mut handoffs) {
                self.dispatch(handoff.frame, staged);
            }
        }
    }

    /// Takes one frame through all stages. For the rare ones that the engine feeds to itself.
    #[inline(never)]
    fn handle_one(&mut self, frame: P::Frame, packet: Packet) {
        let mut staged = Staged::default();
        self.classify(&mut staged, frame.bytes(), packet, true);
        self.dispatch(frame, &staged);
    }

    /// Stage 1: where the frame goes, and where its flow is indexed.
    #[inline(always)]
    fn classify(&mut self, staged: &mut Staged, frame: &[u8], packet: Packet, knows_ports: bool) {
        staged.packet = packet;
        let is_cut = packet.end as usize > frame.len() && self.source == Source::Wire;
        if packet.kind == Kind::Other || is_cut {
            if is_cut {
                self.counters.notice(Notice::TruncatedFrame);
            }
            staged.way = Way::Across;
            return;
        }
        // All fragments of a datagram first meet on one worker, to learn their ports from the first.
        let lacks_ports = packet.kind != Kind::Whole && !knows_ports;
        if let Some(steering) = &self.steering {
            let owner = steering.owner(packet.addresses(frame)[0], if lacks_ports { 0 } else { packet.ports[0] });
            if owner != self.worker {
                staged.way = Way::Worker { owner, knows_ports };
                return;
            }
        }
        if lacks_ports {
            staged.way = Way::Fragment;
            return;
        }
        staged.key = FlowKey::of(frame, &packet, &self.flows.seed);
        staged.place = self.flows.place(&staged.key);
        self.flows.prefetch_bucket(staged.place);
    }

    /// Stages 2 and 3: each reads what the one before fetched, and fetches what the next will read.
    #[inline(always)]
    fn fetch_state(&self, staged: &mut [Staged]) {
        for staged in staged.iter_mut().filter(|staged| staged.way == Way::Here) {
            staged.guess = self.flows.guess(staged.place);
            match (staged.guess, staged.packet.ipv4_client()) {
                (0, Some(client)) => self.limiter.prefetch_client_index(client),
                (id, _) => prefetch(&self.flows[id]),
            }
        }
        for staged in staged.iter().filter(|staged| staged.way == Way::Here) {
            let flow = &self.flows[staged.guess];
            match (staged.guess, staged.packet.ipv4_client()) {
                (0, Some(client)) => self.limiter.prefetch_client(client),
                _ => self.limiter.prefetch_traffic(&flow.ticket),
            }
            if flow.has(Flow::INSPECTED) {
                prefetch(&self.http[staged.guess as usize]);
            }
        }
    }

    /// Stage 4, one packet at a time and in order.
    #[inline(always)]
    fn dispatch(&mut self, frame: P::Frame, staged: &Staged) {
        let packet = &staged.packet;
        match staged.way {
            Way::Here => match self.flows.find(&staged.key, staged.place, staged.guess, frame.bytes(), packet) {
                Some(id) => self.on_flow(id, frame, staged),
                None => self.open(frame, staged),
            },
            Way::Worker { owner: worker, knows_ports } => {
                self.counters.add(Total::HandedOver, 1);
                let ports = knows_ports.then_some(packet.ports);
                self.output.handoffs.push(Handoff { frame, from: packet.from(), worker, ports });
            }
            Way::Fragment => self.on_fragment(frame, packet),
            Way::Across => self.send(frame, packet),
        }
    }

    #[inline(always)]
    fn on_flow(&mut self, id: FlowId, frame: P::Frame, staged: &Staged) {
        let packet = &staged.packet;
        self.renew_if_stale(id);
        match self.track(id, &frame, packet) {
            Fate::Forward => self.forward(id, frame, packet),
            Fate::Inspect(segment) => self.inspect(id, frame, packet, &segment),
            Fate::Unusual => self.on_unusual(id, frame, staged),
        }
    }

    /// Charges a packet to its flow's limits on traffic, and sends, queues or drops it.
    #[inline(always)]
    fn forward(&mut self, id: FlowId, frame: P::Frame, packet: &Packet) {
        let flow = &self.flows[id];
        if !flow.has(Flow::LIMITED) {
            return self.send(frame, packet);
        }
        if !self.shaper.is_idle()
            && let Some(meter) = self.lane_ahead(flow)
        {
            return self.queue_behind(id, frame, packet, meter);
        }
        match self.limiter.charge(&flow.ticket, packet.ip_len(), self.now) {
            TrafficVerdict::Pass => self.send(frame, packet),
            TrafficVerdict::Drop => self.discard(frame, DropReason::Bandwidth),
            TrafficVerdict::Wait(wait) => self.queue(id, frame, packet, wait),
        }
    }

    #[inline(always)]
    fn send(&mut self, frame: P::Frame, packet: &Packet) {
        self.output.to[packet.from().other() as usize].push(frame);
    }

    #[inline]
    fn discard(&mut self, frame: P::Frame, reason: DropReason) {
        self.counters.dropped(reason, 1);
        self.output.discarded.push(frame);
    }

    /// Sends a segment of our own. It meets no limit: each is the answer to one that did.
    fn generate(&mut self, route: &Route, to: Side, draft: &Draft<'_>) {
        if self.source == Source::Capture {
            return;
        }
        route.write(to, draft, &mut self.draft);
        if let Some(frame) = self.frame_from_draft() {
            self.output.to[to as usize].push(frame);
        }
    }

    fn frame_from_draft(&mut self) -> Option<P::Frame> {
        let frame = self.pool.frame(&self.draft);
        self.counters.add(Total::Generated, 1);
        self.counters.dropped(DropReason::NoBuffer, frame.is_none().into());
        frame
    }

    #[inline]
    pub fn output(&mut self) -> &mut Output<P::Frame> {
        &mut self.output
    }

    /// For frames that the caller drops before the engine sees them.
    pub fn count_received(&mut self, frames: usize) {
        self.counters.add(Total::Received, frames as u64);
    }

    #[inline]
    pub fn count_sent(&mut self, frames: usize) {
        self.counters.add(Total::Sent, frames as u64);
    }

    #[inline]
    pub fn count_dropped(&mut self, reason: DropReason, frames: usize) {
        self.counters.dropped(reason, frames as u64);
    }

    /// Makes the counters visible to the coordinator.
    pub fn publish(&mut self) {
        self.limiter.publish();
        self.counters.add(Total::KeyOverflows, self.limiter.take_key_overflows());
        self.counters.publish(&self.published);
        self.published.set(Gauge::Active, self.active);
        self.published.set(Gauge::Flows, self.flows.len());
        self.published.set(Gauge::Held, self.shaped.count() + self.early.count());
    }
}
