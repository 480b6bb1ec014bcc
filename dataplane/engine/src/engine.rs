//! A packet's way from port to port.

mod answering;
mod counting;
mod deadlines;
mod delaying;
mod flows;
mod fragments;
mod greeting;
mod half_open;
mod hosting;
mod inspect;
mod naming;
mod pooling;
mod proxying;
mod reading;
mod refusing;
mod sampling;
mod shaping;
mod splicing;
mod timers;
mod tracking;

use std::sync::Arc;

use deadlines::Watch;
use delaying::Delays;
use fragments::Datagrams;
use naming::Naming;
use proxying::Proxying;
use ratewall_limits::{Limiter, LinkAddress, Request, Seed, Table, TrafficVerdict, prefetch};
use ratewall_proxy::Sites;
use splicing::Splices;
use timers::Timers;
use tracking::{Fate, track};

use crate::cookies::Cookies;
use crate::counters::{Counters, Notice, Published, Total};
use crate::flow::{Flow, FlowId, FlowKey, Flows, Place};
use crate::held::HeldFrames;
use crate::holdings::FairSlab;
use crate::host::Host;
use crate::http::{Answer, Http, Saved};
use crate::shaper::Shaper;
use crate::steering::Steering;
use crate::syn_flood::FloodDetector;
use crate::wire::{Draft, Kind, Packet, Route};
use crate::{DropReason, Error, Frame, FramePool, Handoff, Output, Side, Sizes, Source};

/// How many packets go through each stage together.
pub const BURST: usize = 32;

/// The refusals that one worker can be answering at once, and the SYNs of its own that it can have sent to servers.
/// Beyond that it resets the one, and leaves the other to the client's next probe.
const MAX_UNACKNOWLEDGED: usize = 65_536;

/// One worker's whole packet path.
pub struct Engine<P: FramePool> {
    now: u64,
    source: Source,
    worker: u8,
    workers: usize,
    /// `None` where there is only one worker.
    steering: Option<Steering>,
    staged: Box<[Staged]>,
    flows: Flows,
    /// The flows that count as open connections.
    active: usize,
    limiter: Limiter,
    /// By flow. Only inspected flows write here, so others take no memory for it.
    http: Table<Http>,
    watches: Table<Watch>,
    namings: Table<Naming>,
    saved: Saved,
    cookies: Cookies,
    syn_flood: FloodDetector,
    splices: Splices,
    answers: FairSlab<Answer>,
    shaper: Shaper,
    datagrams: Datagrams,
    /// Separate pools, so that a flood of one kind cannot starve the other.
    shaped: HeldFrames<P::Frame>,
    early: HeldFrames<P::Frame>,
    delays: Delays<P::Frame>,
    /// Whether this policy or an earlier one has had a pool. If so, and on the wire, there is a host.
    has_pools: bool,
    host: Option<Host>,
    own_link: LinkAddress,
    proxying: Proxying<P::Frame>,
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
    /// Likewise, but it has no flow and its client has just been refused.
    Unwelcome,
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
        sites: Sites,
        published: Arc<Published>,
        pool: P,
    ) -> Result<Self, Error> {
        let flows = sizes.tables().flows_per_worker();
        let (early, shaped) = (sizes.max_held / 4, sizes.max_held / 2);
        let mut engine = Self {
            now: 0,
            workers: sizes.workers,
            has_pools: false,
            host: None,
            own_link: LinkAddress::default(),
            proxying: Proxying::new(Seed::random()?.mix(0, 0)),
            source,
            worker: worker as u8,
            steering: (sizes.workers > 1).then(|| Steering::new(sizes.workers)),
            staged: [Staged::default(); BURST].into(),
            flows: Flows::new(flows)?,
            active: 0,
            limiter,
            http: Table::new(flows + 1)?,
            watches: Table::new(flows + 1)?,
            namings: Table::new(flows + 1)?,
            saved: Saved::new(flows)?,
            cookies: Cookies::new(Seed::random()?),
            syn_flood: FloodDetector::default(),
            splices: Splices::new(flows, flows.min(MAX_UNACKNOWLEDGED))?,
            answers: FairSlab::new(flows.min(MAX_UNACKNOWLEDGED)),
            shaper: Shaper::new(shaped)?,
            datagrams: Datagrams::new(),
            shaped: HeldFrames::new(shaped),
            early: HeldFrames::new(early),
            delays: Delays::new(sizes.max_held - early - shaped),
            timers: Timers::default(),
            pool,
            text: Vec::with_capacity(2 * Request::MAX_HEAD),
            draft: Vec::with_capacity(1 << 17),
            output: Output::with_capacity(sizes.max_held + 64 * BURST),
            counters: Counters::new(),
            published,
        };
        engine.adopt_neighbourhood();
        engine.adopt_sites(sites);
        Ok(engine)
    }

    /// Takes all of `frames`, which arrived on the port at `from`.
    pub fn handle_burst(&mut self, from: Side, frames: &mut Vec<P::Frame>, now: u64) {
        self.advance_to(now);
        self.counters.add(Total::Received, frames.len() as u64);
        self.proxying.is_behind |= frames.len() >= BURST;
        let (mut frames, mut all_staged) = (frames.drain(..), std::mem::take(&mut self.staged));
        while frames.len() > 0 {
            let burst = &frames.as_slice()[..frames.len().min(BURST)];
            let staged = &mut all_staged[..burst.len()];
            burst.iter().for_each(|frame| prefetch(frame.bytes()));
            for (staged, frame) in staged.iter_mut().zip(burst) {
                staged.packet.reparse(frame.bytes(), from);
            }
            // A loop of its own: reading fields just written, in other sizes, would stall the CPU.
            for (staged, frame) in staged.iter_mut().zip(burst) {
                self.classify(staged, frame.bytes(), false);
            }
            self.finish_burst(staged, &mut frames);
        }
        self.staged = all_staged;
    }

    /// Takes all of `handoffs`, which other workers sent to this one.
    pub fn handle_handoffs(&mut self, handoffs: &mut Vec<Handoff<P::Frame>>, now: u64) {
        self.advance_to(now);
        self.proxying.is_behind |= handoffs.len() >= BURST;
        let (mut handoffs, mut all_staged) = (handoffs.drain(..), std::mem::take(&mut self.staged));
        while handoffs.len() > 0 {
            let burst = &handoffs.as_slice()[..handoffs.len().min(BURST)];
            let staged = &mut all_staged[..burst.len()];
            burst.iter().for_each(|handoff| prefetch(handoff.frame.bytes()));
            for (staged, Handoff { frame, from, ports, .. }) in staged.iter_mut().zip(burst) {
                staged.packet.reparse(frame.bytes(), *from);
                staged.packet.ports = ports.unwrap_or(staged.packet.ports);
            }
            for (staged, handoff) in staged.iter_mut().zip(burst) {
                self.classify(staged, handoff.frame.bytes(), handoff.ports.is_some());
            }
            self.finish_burst(staged, handoffs.by_ref().map(|handoff| handoff.frame));
        }
        self.staged = all_staged;
    }

    /// Takes one frame through all stages. For the rare ones that the engine feeds to itself.
    #[inline(never)]
    fn handle_one(&mut self, frame: P::Frame, packet: Packet) {
        let mut staged = Staged { packet, ..Staged::default() };
        self.classify(&mut staged, frame.bytes(), true);
        self.dispatch(frame, &staged);
    }

    /// Stage 1: where the frame goes, and where its flow is indexed.
    #[inline(always)]
    fn classify(&mut self, staged: &mut Staged, frame: &[u8], knows_ports: bool) {
        let packet = &staged.packet;
        if packet.kind != Kind::Whole || packet.end as usize > frame.len() {
            staged.way = self.odd_way(packet, frame, knows_ports);
        } else {
            staged.way = self.way_by_port(packet, frame, packet.ports[0], knows_ports);
        }
        if staged.way == Way::Here {
            staged.key = FlowKey::of(frame, packet, &self.flows.seed);
            staged.place = self.flows.place(&staged.key);
            self.flows.prefetch_bucket(staged.place);
        }
    }

    #[inline(always)]
    fn way_by_port(&self, packet: &Packet, frame: &[u8], port: u16, knows_ports: bool) -> Way {
        match self.steering.as_ref().map(|steering| steering.owner(packet.addresses(frame)[0], port)) {
            Some(owner) if owner != self.worker => Way::Worker { owner, knows_ports },
            _ => Way::Here,
        }
    }

    /// For what is not one whole TCP or UDP packet.
    #[cold]
    fn odd_way(&mut self, packet: &Packet, frame: &[u8], knows_ports: bool) -> Way {
        if packet.end as usize > frame.len() && self.source == Source::Wire {
            self.counters.notice(Notice::TruncatedFrame);
            return Way::Across;
        }
        match packet.kind {
            Kind::Other => Way::Across,
            // All fragments of a datagram first meet on one worker, to learn their ports from the first.
            Kind::FirstFragment | Kind::LaterFragment if !knows_ports => {
                match self.way_by_port(packet, frame, 0, false) {
                    Way::Here => Way::Fragment,
                    elsewhere => elsewhere,
                }
            }
            _ => self.way_by_port(packet, frame, packet.ports[0], knows_ports),
        }
    }

    /// Stages 2 to 4: each reads what the one before fetched, and fetches what the next will read.
    /// Only in short loops do their TLB misses overlap.
    #[inline(always)]
    fn finish_burst(&mut self, staged: &mut [Staged], frames: impl Iterator<Item = P::Frame>) {
        if self.limiter.is_refusing(self.now) {
            staged.iter().for_each(|staged| self.limiter.prefetch_memo(staged.packet.approach()));
        }
        staged.iter_mut().for_each(|staged| self.fetch_flow(staged));
        let has_more = staged.iter().fold(false, |any, staged| any | self.fetch_meters(staged));
        if has_more {
            staged.iter().for_each(|staged| self.fetch_more(staged.guess));
        }
        for (staged, frame) in staged.iter().zip(frames) {
            self.dispatch(frame, staged);
        }
    }

    /// Stage 2.
    #[inline(always)]
    fn fetch_flow(&self, staged: &mut Staged) {
        staged.guess = if staged.way == Way::Here { self.flows.guess(staged.place) } else { 0 };
        if staged.guess != 0 {
            self.flows.prefetch(staged.guess);
        } else if let Some(client) = staged.packet.ipv4_client().filter(|_| staged.way == Way::Here) {
            match self.limiter.has_lately_refused(staged.packet.approach(), self.now) {
                true => staged.way = Way::Unwelcome,
                false => self.limiter.prefetch_client_index(client),
            }
        }
    }

    /// Stage 3. Says whether the flow has more state elsewhere.
    #[inline(always)]
    fn fetch_meters(&self, staged: &Staged) -> bool {
        if staged.guess == 0 {
            if let Some(client) = staged.packet.ipv4_client().filter(|_| staged.way == Way::Here) {
                self.limiter.prefetch_client(client);
            }
            return false;
        }
        let flow = &self.flows[staged.guess];
        self.limiter.prefetch_traffic(&flow.ticket);
        flow.has(Flow::INSPECTED | Flow::POOLED)
    }

    #[inline(always)]
    fn fetch_more(&self, id: FlowId) {
        let flow = &self.flows[id];
        if flow.has(Flow::POOLED) {
            self.flows.prefetch_translation(id);
        }
        if flow.has(Flow::INSPECTED) {
            self.http.prefetch(id as usize);
            self.limiter.prefetch_requests(&flow.ticket);
        }
    }

    /// Stage 4, one packet at a time and in order.
    #[inline(always)]
    fn dispatch(&mut self, frame: P::Frame, staged: &Staged) {
        if staged.way == Way::Unwelcome {
            return self.refuse_again(frame, staged);
        }
        let is_it = staged.guess != 0 && self.flows.is_ipv4_flow_of(staged.guess, &staged.key, &staged.packet);
        let flow = &mut self.flows[staged.guess];
        if !is_it || flow.is_stale(&self.limiter) {
            return self.look_closer(frame, staged);
        }
        let fate = track(flow, frame.bytes(), &staged.packet, self.now);
        self.follow(fate, staged.guess, frame, staged);
    }

    /// For a packet whose flow the guess did not settle.
    #[inline(never)]
    fn look_closer(&mut self, frame: P::Frame, staged: &Staged) {
        let packet = &staged.packet;
        match staged.way {
            Way::Here | Way::Unwelcome => {
                match self.flows.find(&staged.key, staged.place, staged.guess, || packet.addresses(frame.bytes())) {
                    Some(id) if packet.from() == Side::Outside && self.flows[id].is_found_by_server(&staged.key) => {
                        self.discard(frame, DropReason::PoolConflict);
                    }
                    Some(id) => {
                        self.renew_if_stale(id);
                        let fate = track(&mut self.flows[id], frame.bytes(), packet, self.now);
                        self.follow(fate, id, frame, staged);
                    }
                    None => self.open(frame, staged),
                }
            }
            Way::Worker { owner: worker, knows_ports } => {
                self.counters.add(Total::HandedOver, 1);
                let ports = knows_ports.then_some(packet.ports);
                self.output.handoffs.push(Handoff { frame, from: packet.from(), worker, ports });
            }
            Way::Fragment => self.on_fragment(frame, packet),
            Way::Across => self.on_other(frame, packet),
        }
    }

    #[inline(always)]
    fn follow(&mut self, fate: Fate, id: FlowId, frame: P::Frame, staged: &Staged) {
        let packet = &staged.packet;
        match fate {
            Fate::Forward => self.forward(id, frame, packet),
            Fate::Inspect(segment) => self.inspect(id, frame, packet, &segment),
            Fate::Unusual => self.on_unusual(id, frame, staged),
        }
    }

    /// Sends a packet on, as far as its flow's limits allow.
    #[inline(always)]
    fn forward(&mut self, id: FlowId, frame: P::Frame, packet: &Packet) {
        let flow = &self.flows[id];
        if flow.is_plainly_limited() {
            self.meter(id, frame, packet);
        } else if flow.has(Flow::SPECIAL) {
            self.forward_specially(id, frame, packet);
        } else {
            self.send(frame, packet);
        }
    }

    #[inline(never)]
    fn forward_specially(&mut self, id: FlowId, mut frame: P::Frame, packet: &Packet) {
        if self.flows[id].has(Flow::POOLED) {
            self.translate(id, frame.bytes_mut(), packet);
        }
        if self.flows[id].has(Flow::SPLICED) && packet.from() == Side::Outside && packet.kind != Kind::LaterFragment {
            self.unsplice(id, frame.bytes_mut(), packet);
        }
        match self.flows[id].has(Flow::DELAYED) {
            true => self.forward_or_delay(id, frame, packet),
            false => self.meter(id, frame, packet),
        }
    }

    /// Charges a packet to its flow's limits on traffic, and sends, queues or drops it.
    #[inline(always)]
    fn meter(&mut self, id: FlowId, frame: P::Frame, packet: &Packet) {
        if !self.shaper.is_idle()
            && let Some(meter) = self.lane_ahead(id)
        {
            return self.queue_behind(id, frame, packet, meter);
        }
        let (now, state) = (self.now, self.flows[id].state);
        let origin = || state.origin_of(frame.bytes(), packet);
        match self.limits(id).map_or(TrafficVerdict::Pass, |mut limits| limits.charge(packet.ip_len(), origin, now)) {
            TrafficVerdict::Pass => self.pass(id, frame, packet),
            TrafficVerdict::Drop => {
                self.sight_traffic(id);
                self.police(id, frame, packet, DropReason::Bandwidth);
            }
            TrafficVerdict::Blocked => self.police(id, frame, packet, DropReason::Blocked),
            TrafficVerdict::Wait(wait) => self.queue(id, frame, packet, wait),
        }
    }

    #[inline(always)]
    fn pass(&mut self, id: FlowId, frame: P::Frame, packet: &Packet) {
        self.count_packet(id, packet, true);
        self.send(frame, packet);
    }

    #[inline(always)]
    fn police(&mut self, id: FlowId, frame: P::Frame, packet: &Packet, reason: DropReason) {
        self.count_packet(id, packet, false);
        self.discard(frame, reason);
    }

    #[inline(always)]
    fn sight_traffic(&mut self, id: FlowId) {
        if self.limiter.is_due_for_sighting(id, self.now) {
            let (connection, now) = (self.flows.connection(id), self.now);
            if let Some(mut limits) = self.limits(id) {
                limits.sight_traffic(connection.client, now);
            }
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
        if self.has_pools {
            self.translate_draft(to);
        }
        if let Some(frame) = self.frame_from_draft() {
            self.output.to[to as usize].push(frame);
        }
    }

    fn frame_from_draft(&mut self) -> Option<P::Frame> {
        self.counters.count_generated(self.pool.frame(&self.draft))
    }

    #[inline]
    pub fn output(&mut self) -> &mut Output<P::Frame> {
        &mut self.output
    }
}
