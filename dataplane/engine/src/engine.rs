//! A packet's way from port to port.

mod burst;
mod fast;
mod meta;
mod timers;

use std::ops::ControlFlow::Break;
use std::sync::Arc;

use meta::{Next, PacketMeta};
use ratewall_base::Seed;
use ratewall_limits::WorkerPolicy;
use ratewall_proxy::TlsConfigs;
use ratewall_shared::dataplane::Drain;
use timers::Timers;

use crate::conntrack::{self, TrackedFlow};
use crate::context::Cx;
use crate::counters::{Published, Total};
use crate::flow::{Flow, FlowId};
use crate::inspect::Passes;
use crate::network::Network;
use crate::packet::{FlowChange, Packet, Step, Verdict};
use crate::proxy_handle::ProxyHandle;
use crate::router::{Bulletin, Router};
use crate::stages::Stages;
use crate::{DropReason, Error, Frame, FramePool, Handoff, Output, Side, Sizes, admission, bypass, proxy_workers};

/// How many packets are parsed and looked up together.
pub const BURST: usize = 32;

/// A packet's whole way. Each step lets it go on, or ends the way with a verdict. `fast.rs` is only a short cut.
///
/// `meta` is what `burst.rs` has found out. A packet that conntrack has seen already comes with none.
#[inline(always)]
fn slow_path<P: FramePool>(
    cx: &mut Cx<P>,
    stages: &mut Stages<P>,
    packet: &mut Packet<P::Frame>,
    meta: Option<&PacketMeta>,
) -> Step {
    if let Some(PacketMeta { next, lookup, .. }) = meta {
        match *next {
            Next::Worker { owner, knows_ports } => return Break(Verdict::HandOver { owner, knows_ports }),
            Next::Defrag => return Break(Verdict::Reassemble),
            Next::Bypass => return bypass::handle(cx, stages, packet),
            Next::Flow | Next::RecentlyRejected => {}
        }
        if !conntrack::track(cx, stages, packet, lookup)? {
            admission::open(cx, stages, packet, lookup)?;
        }
        if packet.headers.is_wrapped(packet.bytes()) {
            cx.link_headers.note(&cx.flows, packet.flow, packet.bytes(), &packet.headers);
        }
    }
    if let Some(segment) = packet.segment {
        stages.responder.intercept(cx, packet, &segment)?;
        stages.inspection(cx, packet.flow).inspect(packet, &segment)?;
    }
    if cx.flows[packet.flow].has(Flow::REWRITTEN_OR_HELD) {
        cx.nat.translate(&mut cx.flows, packet.flow, packet.frame.bytes_mut(), &packet.headers);
        stages.synproxy.translate_to_server(cx, packet);
        stages.delays.check(cx, packet)?;
    }
    stages.shaper.meter(cx, packet.flow, &packet.frame, &packet.headers)
}

/// Gives a packet to whoever its verdict names. One that no step has stopped goes out.
#[inline(always)]
fn apply<P: FramePool>(cx: &mut Cx<P>, stages: &mut Stages<P>, packet: Packet<P::Frame>, step: Step) {
    let (id, Break(verdict)) = (packet.flow, step) else {
        return cx.egress.forward(packet.frame, packet.headers.from());
    };
    match verdict {
        Verdict::Forward => cx.egress.forward(packet.frame, packet.headers.from()),
        Verdict::Drop(reason) => cx.egress.drop_packet(packet, reason),
        Verdict::DropAnd(reason, change) => {
            cx.egress.drop_packet(packet, reason);
            TrackedFlow::new(cx, stages, id).change(change);
        }
        Verdict::HandOver { owner, knows_ports } => cx.egress.hand_over(packet, owner, knows_ports),
        Verdict::Reassemble => {
            stages.defrag.insert(cx, packet);
            while let Some((frame, headers)) = stages.defrag.pop_ready() {
                let meta = PacketMeta::of(cx, frame.bytes(), headers);
                handle(cx, stages, frame, &meta);
            }
        }
        Verdict::Reorder { gap } => stages.inspection(cx, id).hold(packet, gap),
        Verdict::Delay => stages.delays.hold(cx, packet),
        Verdict::Shape(wait) => stages.shaper.enqueue(cx, packet, wait),
    }
}

/// Takes a new frame all the way, and then does what that has made due on its flow.
#[inline(never)]
fn handle<P: FramePool>(cx: &mut Cx<P>, stages: &mut Stages<P>, frame: P::Frame, meta: &PacketMeta) {
    let mut packet = Packet::new(frame, meta.headers, cx.now);
    let step = slow_path(cx, stages, &mut packet, Some(meta));
    let (id, ends_flow) = (packet.flow, packet.ends_flow);
    apply(cx, stages, packet, step);
    follow_up(cx, stages, id);
    if ends_flow && !cx.flows[id].is_rejected() {
        TrackedFlow::new(cx, stages, id).close();
    }
}

/// Takes a packet that has its flow the rest of the way, unless `step` has ended that.
#[inline(never)]
fn resume<P: FramePool>(cx: &mut Cx<P>, stages: &mut Stages<P>, mut packet: Packet<P::Frame>, step: Step) {
    let step = if step.is_continue() { slow_path(cx, stages, &mut packet, None) } else { step };
    apply(cx, stages, packet, step);
}

/// Sends our response to a rejected request once it is due, and the segments that inspection holds once it can read them.
#[inline(always)]
fn follow_up<P: FramePool>(cx: &mut Cx<P>, stages: &mut Stages<P>, id: FlowId) {
    if stages.inspector.has_unfinished_work(&cx.flows[id], id) {
        finish_inspection(cx, stages, id);
    }
}

#[inline(never)]
fn finish_inspection<P: FramePool>(cx: &mut Cx<P>, stages: &mut Stages<P>, id: FlowId) {
    let mut passes = Passes::default();
    loop {
        if stages.inspector.is_rejecting(id) {
            TrackedFlow::new(cx, stages, id).change(FlowChange::Reject);
        }
        let Some((packet, step)) = stages.inspection(cx, id).next_held(&mut passes) else { return };
        resume(cx, stages, packet, step);
    }
}

/// In one-arm, a burst has frames from both sides.
#[inline(never)]
fn route_burst<P: FramePool>(
    cx: &mut Cx<P>,
    stages: &mut Stages<P>,
    metas: &mut [PacketMeta; BURST],
    frames: &mut Vec<P::Frame>,
    port: Side,
) {
    stages.router.iter_mut().for_each(|router| router.receive(cx, &mut stages.local, port, frames));
    burst::run(cx, stages, metas, frames, Some(port));
    if let Some(router) = stages.router.as_mut().filter(|router| !router.from_inside.is_empty()) {
        frames.append(&mut router.from_inside);
        burst::run(cx, stages, metas, frames, Some(Side::Inside));
    }
}

/// A policy, ready for one engine to adopt.
pub struct Update {
    pub(crate) limits: WorkerPolicy,
    pub(crate) tls_configs: TlsConfigs,
    pub(crate) network: Arc<Network>,
}

/// One worker's whole packet path.
pub struct Engine<P: FramePool> {
    cx: Cx<P>,
    stages: Stages<P>,
    burst: Box<[PacketMeta; BURST]>,
    timers: Timers,
    published: Arc<Published>,
}

impl<P: FramePool> Engine<P> {
    pub(crate) fn new(
        mut cx: Cx<P>,
        sizes: &Sizes,
        tls_configs: TlsConfigs,
        published: Arc<Published>,
        bulletin: Option<Arc<Bulletin>>,
    ) -> Result<Self, Error> {
        let mut stages = Stages::new(cx.worker.number(), sizes)?;
        if let Some(bulletin) = bulletin {
            stages.router = Some(Box::new(Router::new(bulletin, Seed::random()?)));
        }
        stages.adopt_policy(&mut cx, &tls_configs);
        Ok(Self { cx, stages, burst: Box::new([PacketMeta::default(); BURST]), timers: Timers::default(), published })
    }

    /// Takes all of `frames`, which arrived on the port at `from`.
    pub fn handle_burst(&mut self, from: Side, frames: &mut Vec<P::Frame>, now: u64) {
        let Self { cx, stages, burst, timers, .. } = self;
        timers.advance(cx, stages, now.into());
        cx.counters.add(Total::Received, frames.len() as u64);
        if stages.router.is_some() {
            return route_burst(cx, stages, burst, frames, from);
        }
        burst::run(cx, stages, burst, frames, Some(from));
    }

    /// Takes all of `handoffs`, which other workers sent to this one.
    pub fn handle_handoffs(&mut self, handoffs: &mut Vec<Handoff<P::Frame>>, now: u64) {
        let Self { cx, stages, burst, timers, .. } = self;
        timers.advance(cx, stages, now.into());
        proxy_workers::take_handoffs(cx, stages, handoffs, |cx, stages, handoffs| {
            burst::run(cx, stages, burst, handoffs, None);
        });
    }

    /// Does what is due. Call it in every round of the loop, before the output is drained.
    #[inline]
    pub fn poll(&mut self, now: u64) {
        self.timers.advance(&mut self.cx, &mut self.stages, now.into());
        self.timers.poll(&mut self.cx, &mut self.stages);
    }

    /// When `poll` next has work.
    pub fn next_deadline(&self) -> u64 {
        self.timers.next_deadline(&self.cx, &self.stages).as_nanos()
    }

    #[inline]
    pub fn output(&mut self) -> &mut Output<P::Frame> {
        self.cx.egress.output()
    }

    /// Swaps the policy, and returns the old one, which is best dropped on another thread.
    pub fn adopt(&mut self, update: Update) -> Update {
        self.timers.start_renewal(&mut self.cx, &mut self.stages);
        let old = self.cx.limiter.adopt(update.limits);
        let network = std::mem::replace(&mut self.cx.network, update.network);
        self.stages.adopt_policy(&mut self.cx, &update.tls_configs);
        Update { limits: old, network, ..update }
    }

    /// Has the proxy refuse new connections, and end those that it has.
    #[doc(hidden)]
    pub fn drain(&mut self, step: Drain) {
        self.stages.proxy.drain(step);
    }

    /// Whether every flow is under the adopted policy.
    #[inline]
    pub fn is_settled(&self) -> bool {
        self.timers.is_settled()
    }

    /// For frames that the caller drops before the engine sees them.
    pub fn count_received(&mut self, frames: usize) {
        self.cx.counters.add(Total::Received, frames as u64);
    }

    #[doc(hidden)]
    pub fn count_generated(&mut self, frames: usize) {
        self.cx.counters.add(Total::Generated, frames as u64);
    }

    #[inline]
    pub fn count_sent(&mut self, frames: usize) {
        self.cx.counters.add(Total::Sent, frames as u64);
    }

    #[inline]
    pub fn count_dropped(&mut self, reason: DropReason, frames: usize) {
        self.cx.counters.dropped(reason, frames as u64);
    }

    /// Of `elapsed` nanoseconds, the caller spent `busy` on packets.
    pub fn count_time(&mut self, busy: u64, elapsed: u64) {
        self.cx.counters.add(Total::BusyNs, busy);
        self.cx.counters.add(Total::ElapsedNs, elapsed);
    }

    /// Makes the counters visible to the coordinator.
    pub fn publish(&mut self) {
        self.cx.publish(&self.published);
        self.stages.publish(&self.cx, &self.published);
    }

    /// Sends every packet down the slow path, and charges it through a list of claims.
    #[doc(hidden)]
    pub fn turn_off_fast_path(&mut self) {
        self.cx.has_fast_path = false;
    }

    /// The bytes that count against the proxy's memory budget.
    #[doc(hidden)]
    pub fn proxy_memory(&self) -> usize {
        self.stages.proxy.get().map_or(0, |proxy| proxy.memory())
    }

    pub(crate) fn proxy_handle(&mut self) -> ProxyHandle<'_, P> {
        ProxyHandle::new(&mut self.cx, &mut self.stages)
    }
}
