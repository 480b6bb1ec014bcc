//! Parses a burst, finds its flows, and sends each packet down the fast path or the slow one.
//!
//! Each short loop reads what the one before has prefetched, and prefetches what the next will read, so that the
//! cache and TLB misses of a burst overlap.

use ratewall_base::prefetch;

use super::meta::PacketMeta;
use super::{BURST, fast, handle};
use crate::context::Cx;
use crate::flow::{Flow, FlowId, States};
use crate::stages::Stages;
use crate::wire::Ports;
use crate::{Frame, FramePool, Handoff, Side};

/// A frame from a port, or from another worker.
pub(super) trait Arrival<F> {
    fn frame(&self) -> &F;
    fn into_frame(self) -> F;
    /// Its side, which for a frame from a port is `port`.
    fn side(&self, port: Option<Side>) -> Side;
    /// For a fragment, its datagram's ports if they are known.
    fn ports(&self) -> Option<Ports>;
}

impl<F: Frame> Arrival<F> for F {
    fn frame(&self) -> &F {
        self
    }

    fn into_frame(self) -> F {
        self
    }

    fn side(&self, port: Option<Side>) -> Side {
        port.unwrap_or(Side::Outside)
    }

    fn ports(&self) -> Option<Ports> {
        None
    }
}

impl<F: Frame> Arrival<F> for Handoff<F> {
    fn frame(&self) -> &F {
        &self.frame
    }

    fn into_frame(self) -> F {
        self.frame
    }

    fn side(&self, _: Option<Side>) -> Side {
        self.from
    }

    fn ports(&self) -> Option<Ports> {
        self.ports
    }
}

/// A bit for each packet of a burst.
type Mask = u64;

/// Takes all of `arrivals`.
#[inline(never)]
pub(super) fn run<P: FramePool, T: Arrival<P::Frame>>(
    cx: &mut Cx<P>,
    stages: &mut Stages<P>,
    metas: &mut [PacketMeta; BURST],
    arrivals: &mut Vec<T>,
    port: Option<Side>,
) {
    stages.proxy.note_load(arrivals.len() >= BURST);
    stages.shaper.start_burst(port, arrivals.len());
    let mut arrivals = arrivals.drain(..);
    while arrivals.len() > 0 {
        let burst = &arrivals.as_slice()[..arrivals.len().min(BURST)];
        let metas = &mut metas[..burst.len()];
        parse(cx, metas, burst, port);
        let mut slow = find_flows(cx, stages, metas);
        if slow != 0 {
            prepare_slow(cx, stages, metas, burst, slow);
        }
        slow |= 1 << metas.len();
        let mut at = 0;
        while at < metas.len() {
            if slow >> at & 1 == 0 {
                let row = &mut metas[at..at + (slow >> at).trailing_zeros() as usize];
                let settled = fast::settle(cx, &stages.shaper, row, arrivals.as_slice().iter().map(T::frame));
                fast::send(cx, &stages.shaper, &settled, port, row, arrivals.by_ref().map(T::into_frame));
                at += settled.len;
                if settled.len == row.len() {
                    continue;
                }
                metas[at].classify(
                    cx,
                    arrivals.as_slice()[0].frame().bytes(),
                    arrivals.as_slice()[0].ports().is_some(),
                );
            }
            let Some(arrival) = arrivals.next() else { return };
            if let Some(frame) = fast::turn_away(cx, stages, arrival.into_frame(), &metas[at]) {
                handle(cx, stages, frame, &metas[at]);
            }
            at += 1;
        }
    }
}

#[inline(never)]
fn parse<P: FramePool>(cx: &Cx<P>, metas: &mut [PacketMeta], burst: &[impl Arrival<P::Frame>], port: Option<Side>) {
    burst.iter().for_each(|arrival| prefetch(arrival.frame().bytes()));
    // Each side gets a loop in which the order of addresses and ports is known.
    match port {
        Some(Side::Outside) => parse_from(cx, metas, burst, Some(Side::Outside)),
        Some(Side::Inside) => parse_from(cx, metas, burst, Some(Side::Inside)),
        None => parse_from(cx, metas, burst, None),
    }
}

#[inline(always)]
fn parse_from<P: FramePool>(
    cx: &Cx<P>,
    metas: &mut [PacketMeta],
    burst: &[impl Arrival<P::Frame>],
    port: Option<Side>,
) {
    for (meta, arrival) in metas.iter_mut().zip(burst) {
        meta.parse(&cx.flows, arrival.frame().bytes(), arrival.side(port), arrival.ports());
    }
}

/// Gives each packet its likely flow, and says which will need the slow path.
#[inline(never)]
fn find_flows<P: FramePool>(cx: &Cx<P>, stages: &Stages<P>, metas: &mut [PacketMeta]) -> Mask {
    metas.iter_mut().for_each(|meta| meta.prefetch_flow(&cx.flows));
    let ids = || metas.iter().map(|meta| meta.lookup.candidate);
    let (mut flags, mut has_rules, mut states) = (0, false, States::default());
    for id in ids() {
        let flow = &cx.flows[id];
        cx.limiter.prefetch_traffic(&flow.limits);
        (flags, has_rules) = (flags | flow.flags(), has_rules | flow.limits.has_traffic_rules());
        states.add(flow.state());
    }
    if has_rules {
        ids().for_each(|id| cx.limiter.prefetch_rule_list(&cx.flows[id].limits));
        ids().for_each(|id| cx.limiter.prefetch_rule_meters(&cx.flows[id].limits));
    }
    if flags & (Flow::POOLED | Flow::INSPECTED) != 0 {
        ids().for_each(|id| prefetch_stages(cx, stages, id));
        if cx.nat.has_source_nat() {
            ids().for_each(|id| cx.flows.prefetch_client_mac(id));
        }
    }
    let is_fast =
        |flags: u8, states: States| flags & fast::SLOW_FLAGS == 0 && states.may_be_steady() && cx.has_fast_path;
    if is_fast(flags, states) {
        return 0;
    }
    let flows = ids().rev().map(|id| &cx.flows[id]);
    flows.fold(0, |slow, flow| slow << 1 | Mask::from(!is_fast(flow.flags(), flow.state().into())))
}

#[inline(always)]
fn prefetch_stages<P: FramePool>(cx: &Cx<P>, stages: &Stages<P>, id: FlowId) {
    let flow = &cx.flows[id];
    if flow.has(Flow::POOLED) {
        cx.flows.prefetch_translation(id);
    }
    if flow.has(Flow::INSPECTED) {
        stages.inspector.prefetch(id);
        cx.limiter.prefetch_requests(&flow.limits);
    }
}

/// Finds where the slow packets go, and fetches what those that open a flow will need.
#[inline(never)]
fn prepare_slow<P: FramePool>(
    cx: &mut Cx<P>,
    stages: &Stages<P>,
    metas: &mut [PacketMeta],
    burst: &[impl Arrival<P::Frame>],
    slow: Mask,
) {
    let mut new = 0;
    for at in each_of(slow) {
        let meta = &mut metas[at];
        meta.classify(cx, burst[at].frame().bytes(), burst[at].ports().is_some());
        new |= Mask::from(meta.may_open_flow()) << at;
    }
    if cx.limiter.is_refusing(cx.now) {
        each_of(new).for_each(|at| cx.limiter.prefetch_reject_entry(metas[at].headers.reject_key()));
    }
    each_of(new).for_each(|at| metas[at].prefetch_client_index(cx));
    // Most SYNs that get a cookie need nothing more of their client.
    if !stages.flood.wants_cookies(cx) {
        each_of(new).for_each(|at| metas[at].prefetch_client(cx));
    }
}

#[inline(always)]
fn each_of(mut mask: Mask) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let at = (mask != 0).then(|| mask.trailing_zeros())?;
        mask &= mask - 1;
        Some(at as usize)
    })
}
