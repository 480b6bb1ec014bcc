//! All that happens because time passes or the policy changes, a little at a time.

use ratewall_base::Time;

use super::meta::PacketMeta;
use super::{apply, follow_up, handle};
use crate::conntrack::TrackedFlow;
use crate::context::Cx;
use crate::flow::{Cursor, Flow, FlowId};
use crate::proxy_handle::ProxyHandle;
use crate::stages::Stages;
use crate::wire::Headers;
use crate::{Frame, FramePool, Side};

const MILLISECOND: u64 = 1_000_000;
const TICK_NS: u64 = MILLISECOND;
/// Without traffic, ticks are this far apart.
const IDLE_TICK_NS: u64 = 10 * MILLISECOND;
/// What we have sent ourselves is looked at this often, in case it must be resent.
const RESEND_ROUND_NS: u64 = 20 * MILLISECOND;
/// A tick stops resending at this many frames, so that buffers are left to receive into.
const RESENDS_PER_TICK: usize = 256;
/// Expiry visits every flow in this time, or a million a second if that takes longer.
const SHORTEST_ROUND_NS: u64 = 250 * MILLISECOND;
const NS_PER_FLOW: u64 = 1_000;
/// How many flows each poll moves to a new policy.
const RENEWALS_PER_POLL: u32 = 32;

#[derive(Default)]
pub(super) struct Timers {
    ticked_at: Time,
    resend: Cursor,
    expiry: Cursor,
    /// Flows up to this number may still be under the old policy.
    stale_flows: u32,
}

/// How many of `count` items are due after `elapsed`, if each is visited once a `round`.
fn visits(count: u32, elapsed: u64, round: u64) -> u32 {
    (u128::from(count) * u128::from(elapsed.min(round))).div_ceil(round.into()) as u32
}

impl Timers {
    #[inline]
    pub(super) fn advance<P: FramePool>(&mut self, cx: &mut Cx<P>, stages: &mut Stages<P>, now: Time) {
        cx.now = cx.now.max(now);
        if cx.now - self.ticked_at >= TICK_NS {
            self.tick(cx, stages);
        }
    }

    #[inline]
    pub(super) fn poll<P: FramePool>(&mut self, cx: &mut Cx<P>, stages: &mut Stages<P>) {
        if stages.shaper.next_wake().min(stages.delays.next_wake()) <= cx.now {
            serve_queues(cx, stages);
        }
        if !self.is_settled() {
            self.renew_some(cx, stages);
        }
        // So late that nothing meant for the proxy is left to go out of the port.
        if stages.proxy.get().is_some() {
            ProxyHandle::new(cx, stages).run(reinject);
        }
        if let Some(router) = &mut stages.router {
            router.send(cx, &mut stages.local);
        }
    }

    pub(super) fn next_deadline<P: FramePool>(&self, cx: &Cx<P>, stages: &Stages<P>) -> Time {
        let wake = stages.shaper.next_wake().min(stages.delays.next_wake());
        let wake = stages.proxy.get().map_or(wake, |proxy| wake.min(proxy.next_deadline().into()));
        // The answer that held frames wait for may reach another worker, which cannot wake this one.
        let tick_ns =
            if stages.router.as_ref().is_some_and(|router| router.held() > 0) { TICK_NS } else { IDLE_TICK_NS };
        if self.is_settled() { wake.min(self.ticked_at + tick_ns) } else { cx.now }
    }

    /// For just before the policy is swapped. No flow may be two policies behind.
    pub(super) fn start_renewal<P: FramePool>(&mut self, cx: &mut Cx<P>, stages: &mut Stages<P>) {
        while !self.is_settled() {
            self.renew_some(cx, stages);
        }
        self.stale_flows = cx.flows.highest_number();
    }

    #[inline]
    pub(super) fn is_settled(&self) -> bool {
        self.stale_flows == 0
    }

    fn renew_some<P: FramePool>(&mut self, cx: &mut Cx<P>, stages: &mut Stages<P>) {
        let last = self.stale_flows;
        self.stale_flows = last.saturating_sub(RENEWALS_PER_POLL);
        for id in (self.stale_flows + 1..=last).map(FlowId::from) {
            TrackedFlow::new(cx, stages, id).renew_if_stale();
            if cx.flows[id].has(Flow::REORDERING) {
                follow_up(cx, stages, id);
            }
        }
    }

    #[inline(never)]
    fn tick<P: FramePool>(&mut self, cx: &mut Cx<P>, stages: &mut Stages<P>) {
        let elapsed = cx.now - std::mem::replace(&mut self.ticked_at, cx.now);
        cx.paths.tick(cx.limiter.options().one_way_paths, cx.now);
        self.sweep(cx, stages, elapsed);
        if !stages.responder.is_idle() || !stages.synproxy.is_idle() {
            self.resend(cx, stages, elapsed);
        }
        stages.flood.tick(cx.now);
        stages.defrag.expire(cx);
        stages.local.poll(cx);
        stages.router.iter_mut().for_each(|router| router.tick(cx, &mut stages.local));
        cx.limiter.expire(cx.now);
        cx.limiter.tune_sampling(cx.now);
    }

    fn sweep<P: FramePool>(&mut self, cx: &mut Cx<P>, stages: &mut Stages<P>, elapsed: u64) {
        let last = cx.flows.highest_number();
        let round = (u64::from(last) * NS_PER_FLOW).max(SHORTEST_ROUND_NS);
        // Whoever has this much is among those who hold most.
        let most_blocks = cx.buffers.is_low().then(|| cx.buffers.holdings().largest() / 2);
        let (has_shortage, is_watching) = (cx.limiter.has_shortage(cx.now), cx.paths.is_watching());
        for _ in 0..visits(last, elapsed, round) {
            let id = self.expiry.next(last).into();
            TrackedFlow::new(cx, stages, id).renew_if_stale();
            if cx.flows[id].has(Flow::REORDERING) {
                stages.inspection(cx, id).expire_held();
                follow_up(cx, stages, id);
            }
            let mut flow = TrackedFlow::new(cx, stages, id);
            flow.expire();
            if is_watching {
                flow.check_path();
            }
            if has_shortage {
                flow.evict_if_unproven();
            }
            if let Some(most_blocks) = most_blocks {
                flow.reclaim_buffers(most_blocks);
            }
        }
    }

    fn resend<P: FramePool>(&mut self, cx: &mut Cx<P>, stages: &mut Stages<P>, elapsed: u64) {
        let (count, most) = (stages.responder.capacity() as u32, cx.egress.unsent() + RESENDS_PER_TICK);
        for _ in 0..visits(count, elapsed, RESEND_ROUND_NS) {
            let number = self.resend.next(count) as usize - 1;
            if let Some((id, change)) = stages.responder.resend(cx, number) {
                TrackedFlow::new(cx, stages, id).change(change);
            }
            if let Some((id, change)) = stages.synproxy.resend(cx, number) {
                TrackedFlow::new(cx, stages, id).change(change);
            }
            if cx.egress.unsent() >= most {
                return;
            }
        }
    }
}

/// Sends the shaped and the delayed packets whose time has come.
#[inline(never)]
fn serve_queues<P: FramePool>(cx: &mut Cx<P>, stages: &mut Stages<P>) {
    while let Some(turn) = stages.shaper.next_turn(cx) {
        TrackedFlow::new(cx, stages, turn.flow).renew_if_stale();
        stages.shaper.serve(cx, &turn);
    }
    while let Some(id) = stages.delays.next_due_flow(cx.now) {
        TrackedFlow::new(cx, stages, id).renew_if_stale();
        while let Some(packet) = stages.delays.pop_due(cx, id) {
            let step = stages.shaper.meter(cx, id, &packet.frame, &packet.headers);
            apply(cx, stages, packet, step);
        }
    }
}

/// What the proxy sends to a client comes in as from the inside.
fn reinject<P: FramePool>(cx: &mut Cx<P>, stages: &mut Stages<P>, frame: P::Frame) {
    let meta = PacketMeta::of(cx, frame.bytes(), Headers::parse_fast(frame.bytes(), Side::Inside));
    match meta.lookup.candidate {
        // An earlier segment has ended the flow, and this one must not open another.
        FlowId::NONE => cx.egress.forward(frame, Side::Inside),
        _ => handle(cx, stages, frame, &meta),
    }
}
