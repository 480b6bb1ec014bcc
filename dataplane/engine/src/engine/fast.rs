//! Short cuts for the middle of a flow, and for a client that has just been rejected.
//!
//! They leave out only steps of the slow path that would do nothing, and give it whatever they cannot settle.

use std::ops::ControlFlow::{Break, Continue};

use super::meta::{Next, PacketMeta};
use super::{apply, follow_up, handle, resume, slow_path};
use crate::conntrack::{self, TrackResult};
use crate::context::Cx;
use crate::flow::{Flow, FlowId};
use crate::packet::{Packet, Step, Verdict};
use crate::shaper::count_charged;
use crate::stages::Stages;
use crate::wire::{Headers, Segment};
use crate::{Frame, FramePool, admission};

/// A function of its own, so that what its loop needs stays in registers.
#[inline(never)]
pub(super) fn run<P: FramePool>(
    cx: &mut Cx<P>,
    stages: &mut Stages<P>,
    metas: &[PacketMeta],
    mut frames: impl Iterator<Item = P::Frame>,
) {
    for meta in metas {
        let (PacketMeta { headers, lookup, .. }, id, now) = (meta, meta.lookup.candidate, cx.now);
        let Some(frame) = frames.next() else { return };
        let Some(flow) = cx.flows.confirm(lookup, &frame, headers).filter(|flow| !flow.is_stale(&cx.limiter)) else {
            reject_or_handle(cx, stages, frame, meta);
            continue;
        };
        match conntrack::advance(flow, frame.bytes(), headers, now) {
            TrackResult::Forward if flow.has(Flow::REWRITTEN_OR_HELD) => {
                translate_and_meter(cx, stages, id, frame, headers)
            }
            TrackResult::Forward if !flow.has(Flow::LIMITED) => cx.egress.forward(frame, headers.from()),
            TrackResult::Forward => {
                let step = match stages.shaper.charge_fast(&mut cx.limiter, flow, headers, now) {
                    Some(true) => {
                        cx.count_packet(id, headers, true);
                        cx.egress.forward(frame, headers.from());
                        continue;
                    }
                    Some(false) => count_charged(cx, id, headers, false),
                    None => stages.shaper.meter_slowly(cx, id, frame.bytes(), headers),
                };
                finish(cx, stages, id, frame, headers, step);
            }
            TrackResult::Inspect(segment) => inspect(cx, stages, id, frame, headers, &segment),
            TrackResult::Unusual => handle(cx, stages, frame, meta, id),
        }
    }
}

#[inline(always)]
fn reject_or_handle<P: FramePool>(cx: &mut Cx<P>, stages: &mut Stages<P>, frame: P::Frame, meta: &PacketMeta) {
    if meta.next == Next::RecentlyRejected
        && let Some(reason) = admission::reject_cached(cx, &mut stages.flood, &frame, &meta.headers, &meta.lookup)
    {
        return cx.egress.drop(frame, reason);
    }
    let unanswered = match meta.next {
        Next::Flow | Next::RecentlyRejected => admission::answer_syn(cx, stages, frame, &meta.headers, &meta.lookup),
        _ => Some(frame),
    };
    if let Some(frame) = unanswered {
        handle(cx, stages, frame, meta, FlowId::NONE);
    }
}

#[inline(always)]
fn finish<P: FramePool>(
    cx: &mut Cx<P>,
    stages: &mut Stages<P>,
    flow: FlowId,
    frame: P::Frame,
    headers: &Headers,
    step: Step,
) {
    match step {
        Continue(()) => cx.egress.forward(frame, headers.from()),
        Break(Verdict::Drop(reason)) => cx.egress.drop(frame, reason),
        step => resume(cx, stages, Packet { flow, ..Packet::new(frame, *headers, cx.now) }, step),
    }
}

#[inline(never)]
fn translate_and_meter<P: FramePool>(
    cx: &mut Cx<P>,
    stages: &mut Stages<P>,
    flow: FlowId,
    mut frame: P::Frame,
    headers: &Headers,
) {
    if cx.flows[flow].has(Flow::SPLICED | Flow::DELAYED) {
        return resume(cx, stages, Packet { flow, ..Packet::new(frame, *headers, cx.now) }, Continue(()));
    }
    cx.nat.translate(&cx.flows, flow, frame.bytes_mut(), headers);
    let step = stages.shaper.meter(cx, flow, frame.bytes(), headers);
    finish(cx, stages, flow, frame, headers, step);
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
