//! Parses a burst and finds its flows.
//!
//! Each short loop reads what the one before has prefetched, and prefetches what the next will read, so that the
//! cache and TLB misses of a burst overlap.

use ratewall_base::prefetch;

use super::meta::PacketMeta;
use super::{BURST, fast};
use crate::context::Cx;
use crate::flow::{Flow, FlowId};
use crate::stages::Stages;
use crate::wire::Ports;
use crate::{Frame, FramePool, Side};

/// Takes all of `arrivals`. `view` gives one's frame, its side, and for a fragment its datagram's ports if they are known.
#[inline(never)]
pub(super) fn run<P: FramePool, T>(
    cx: &mut Cx<P>,
    stages: &mut Stages<P>,
    metas: &mut [PacketMeta; BURST],
    arrivals: &mut Vec<T>,
    view: impl Fn(&T) -> (&P::Frame, Side, Option<Ports>),
    into_frame: impl Fn(T) -> P::Frame,
) {
    stages.proxy.note_load(arrivals.len() >= BURST);
    let mut arrivals = arrivals.drain(..);
    while arrivals.len() > 0 {
        let burst = arrivals.as_slice()[..arrivals.len().min(BURST)].iter().map(&view);
        let metas = &mut metas[..burst.len()];
        burst.clone().for_each(|(frame, ..)| prefetch(frame.bytes()));
        for (meta, (frame, from, ports)) in metas.iter_mut().zip(burst.clone()) {
            meta.headers.reparse(frame.bytes(), from);
            if let Some(ports) = ports {
                meta.headers.ports = ports;
            }
        }
        // A loop of its own: reading fields just written, in other sizes, would stall the CPU.
        for (meta, (frame, _, ports)) in metas.iter_mut().zip(burst) {
            meta.classify(cx, frame.bytes(), ports.is_some());
        }
        if cx.limiter.is_refusing(cx.now) {
            metas.iter().for_each(|meta| cx.limiter.prefetch_reject_entry(meta.headers.reject_key()));
        }
        metas.iter_mut().for_each(|meta| meta.prefetch_flow(cx));
        if metas.iter().fold(false, |any, meta| any | meta.prefetch_meters(cx)) {
            metas.iter().for_each(|meta| prefetch_stages(cx, stages, meta.lookup.candidate));
        }
        fast::run(cx, stages, metas, arrivals.by_ref().map(&into_frame));
    }
}

#[inline(always)]
fn prefetch_stages<P: FramePool>(cx: &Cx<P>, stages: &Stages<P>, id: FlowId) {
    let flow = &cx.flows[id];
    cx.limiter.prefetch_rule_meters(&flow.limits);
    if flow.has(Flow::POOLED) {
        cx.flows.prefetch_translation(id);
    }
    if flow.has(Flow::INSPECTED) {
        stages.inspector.prefetch(id);
        cx.limiter.prefetch_requests(&flow.limits);
    }
}
