//! Short cuts for the middle of a flow, and for floods.
//!
//! They leave out only steps of the slow path that would do nothing. A packet that they cannot settle takes the slow path
//! from the start, which is safe because conntrack makes the same of a packet the second time.

use super::meta::{Next, PacketMeta};
use crate::conntrack;
use crate::context::Cx;
use crate::flow::{Flow, FlowId};
use crate::shaper::{Charge, Shaper};
use crate::stages::Stages;
use crate::{Frame, FramePool, Side, admission};

/// Flows with any of these have more steps.
pub(super) const SLOW_FLAGS: u8 = Flow::INSPECTED | Flow::SPLICED | Flow::DELAYED;

/// Packets in a row that have been tracked and charged.
pub(super) struct Settled {
    pub(super) len: usize,
    /// Of those that met limits. It is `UNEVEN` or more if any did not pass.
    bytes: u32,
}

/// More than the bytes of any burst.
const UNEVEN: u32 = 1 << 31;

/// Takes packets until one needs the slow path. A function of its own, so that what its loop needs stays at hand.
#[inline(never)]
pub(super) fn settle<'a, P: FramePool<Frame: 'a>>(
    cx: &mut Cx<P>,
    shaper: &Shaper<P::Frame>,
    metas: &mut [PacketMeta],
    frames: impl Iterator<Item = &'a P::Frame>,
) -> Settled {
    let (now, mut bytes) = (cx.now, 0);
    let (flows, mut charger) = (&mut cx.flows, cx.limiter.charger(now));
    let mut len = 0;
    for (PacketMeta { headers, lookup, charge, .. }, frame) in metas.iter_mut().zip(frames) {
        if !flows.confirms(lookup, frame, headers) {
            break;
        }
        let flow = &mut flows[lookup.candidate];
        let is_limited = flow.has(Flow::LIMITED);
        if flow.has(SLOW_FLAGS)
            || (is_limited && charger.is_stale(&flow.limits))
            || conntrack::advance(flow, frame, headers, now).is_none()
        {
            break;
        }
        if is_limited {
            match shaper.charge_fast(&mut charger, flow, frame, headers) {
                Some(Charge::Passed) => {}
                Some(other) => (*charge, bytes) = (other, bytes | UNEVEN),
                None => break,
            }
            bytes += headers.ip_len();
        }
        len += 1;
    }
    Settled { len, bytes }
}

/// Sends or drops the frames that `settle` has taken. `side` is set if all came from there.
#[inline(always)]
pub(super) fn send<P: FramePool>(
    cx: &mut Cx<P>,
    shaper: &Shaper<P::Frame>,
    &Settled { len, bytes }: &Settled,
    side: Option<Side>,
    metas: &mut [PacketMeta],
    frames: impl Iterator<Item = P::Frame>,
) {
    let is_counted = bytes < UNEVEN && cx.limiter.skip_packets(bytes);
    if let Some(from) = side.filter(|_| is_counted && !cx.nat.has_pools()) {
        return cx.egress.forward_all(frames.take(len), from);
    }
    if cx.nat.has_source_nat() {
        return send_each_with_source_nat(cx, shaper, is_counted, &mut metas[..len], frames);
    }
    send_each::<P, false>(cx, shaper, is_counted, &mut metas[..len], frames);
}

/// A loop of its own, so that a box with no source NAT pays nothing for it.
#[inline(never)]
fn send_each_with_source_nat<P: FramePool>(
    cx: &mut Cx<P>,
    shaper: &Shaper<P::Frame>,
    is_counted: bool,
    metas: &mut [PacketMeta],
    frames: impl Iterator<Item = P::Frame>,
) {
    send_each::<P, true>(cx, shaper, is_counted, metas, frames);
}

#[inline(always)]
fn send_each<P: FramePool, const HAS_SOURCE_NAT: bool>(
    cx: &mut Cx<P>,
    shaper: &Shaper<P::Frame>,
    is_counted: bool,
    metas: &mut [PacketMeta],
    frames: impl Iterator<Item = P::Frame>,
) {
    for (PacketMeta { headers, lookup, charge, .. }, mut frame) in metas.iter_mut().zip(frames) {
        let id = lookup.candidate;
        if !is_counted
            && cx.flows[id].has(Flow::LIMITED)
            && let Some(reason) = shaper.count(cx, id, headers, std::mem::take(charge))
        {
            cx.egress.drop(frame, reason);
            continue;
        }
        if HAS_SOURCE_NAT {
            cx.nat.translate_either(&mut cx.flows, id, frame.bytes_mut(), headers);
        } else if cx.nat.has_pools() {
            cx.nat.translate_inside(&cx.flows, id, frame.bytes_mut(), headers);
        }
        cx.egress.forward(frame, headers.from());
    }
}

/// Settles a packet of a flood that has no flow: from a client that has just been rejected, or a SYN that gets a cookie.
/// Any other is given back.
#[inline(always)]
pub(super) fn turn_away<P: FramePool>(
    cx: &mut Cx<P>,
    stages: &mut Stages<P>,
    frame: P::Frame,
    meta: &PacketMeta,
) -> Option<P::Frame> {
    let PacketMeta { headers, lookup, next, .. } = meta;
    if lookup.candidate != FlowId::NONE || !matches!(next, Next::Flow | Next::RecentlyRejected) || !cx.has_fast_path {
        return Some(frame);
    }
    if *next == Next::RecentlyRejected
        && let Some(reason) = admission::reject_cached(cx, &mut stages.flood, &frame, headers, lookup)
    {
        cx.egress.drop(frame, reason);
        return None;
    }
    admission::answer_syn(cx, stages, frame, headers, lookup)
}
