//! Short cuts for the middle of an IPv4 flow, and for a client that has just been rejected.
//!
//! They leave out only steps of the slow path that would do nothing, and give it whatever they cannot settle.

use std::ops::ControlFlow::{Break, Continue};

use super::burst::{Next, PacketMeta};
use super::{apply, follow_up, resume, slow_path};
use crate::conntrack::{self, TrackResult};
use crate::context::Cx;
use crate::flow::{Flow, FlowId};
use crate::packet::{Packet, Step, Verdict};
use crate::stages::Stages;
use crate::wire::{Headers, Segment};
use crate::{Frame, FramePool, admission};

#[inline(always)]
pub(super) fn handle<P: FramePool>(cx: &mut Cx<P>, stages: &mut Stages<P>, frame: P::Frame, meta: &PacketMeta) {
    let (PacketMeta { headers, lookup, next }, id) = (meta, meta.lookup.candidate);
    if *next == Next::RecentlyRejected {
        return match admission::reject_cached(cx, &mut stages.flood, &frame, headers, lookup) {
            Some(reason) => cx.egress.drop(frame, reason),
            None => super::handle(cx, stages, frame, meta, FlowId::NONE),
        };
    }
    if !cx.flows.is_ipv4_candidate_right(lookup, headers) || cx.flows[id].is_stale(&cx.limiter) {
        return super::handle(cx, stages, frame, meta, FlowId::NONE);
    }
    match conntrack::advance(&mut cx.flows[id], frame.bytes(), headers, cx.now) {
        TrackResult::Forward if !cx.flows[id].has(Flow::REWRITTEN_OR_HELD) => meter(cx, stages, id, frame, headers),
        TrackResult::Forward => rewrite(cx, stages, id, frame, headers),
        TrackResult::Inspect(segment) => inspect(cx, stages, id, frame, headers, &segment),
        TrackResult::Unusual => super::handle(cx, stages, frame, meta, id),
    }
}

#[inline(always)]
fn meter<P: FramePool>(cx: &mut Cx<P>, stages: &mut Stages<P>, id: FlowId, frame: P::Frame, headers: &Headers) {
    match stages.shaper.meter(cx, id, frame.bytes(), headers) {
        Continue(()) => cx.egress.forward(frame, headers.from()),
        Break(Verdict::Drop(reason)) => cx.egress.drop(frame, reason),
        step => finish(cx, stages, id, frame, headers, step),
    }
}

#[inline(never)]
fn finish<P: FramePool>(
    cx: &mut Cx<P>,
    stages: &mut Stages<P>,
    flow: FlowId,
    frame: P::Frame,
    headers: &Headers,
    step: Step,
) {
    apply(cx, stages, Packet { flow, ..Packet::new(frame, *headers, cx.now) }, step);
}

#[inline(never)]
fn rewrite<P: FramePool>(cx: &mut Cx<P>, stages: &mut Stages<P>, flow: FlowId, mut frame: P::Frame, headers: &Headers) {
    if cx.flows[flow].has(Flow::SPLICED | Flow::DELAYED) {
        return resume(cx, stages, Packet { flow, ..Packet::new(frame, *headers, cx.now) }, Continue(()));
    }
    cx.nat.translate(&cx.flows, flow, frame.bytes_mut(), headers);
    meter(cx, stages, flow, frame, headers);
}

#[inline(never)]
fn inspect<P: FramePool>(
    cx: &mut Cx<P>,
    stages: &mut Stages<P>,
    flow: FlowId,
    frame: P::Frame,
    headers: &Headers,
    segment: &Segment,
) {
    let mut packet = Packet { flow, segment: Some(*segment), ..Packet::new(frame, *headers, cx.now) };
    let step = slow_path(cx, stages, &mut packet, None);
    apply(cx, stages, packet, step);
    follow_up(cx, stages, flow);
}
