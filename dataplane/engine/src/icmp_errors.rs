//! An ICMP error is translated as the flow that it quotes is.

use std::ops::ControlFlow::{Break, Continue};

use crate::context::Cx;
use crate::flow::Flow;
use crate::packet::{Packet, Step, Verdict};
use crate::stages::Stages;
use crate::wire::{Side, icmp};
use crate::{Frame, FramePool, proxy_workers};

/// Lets the packet go on if it is no error, or if the flow that it quotes is not pooled.
pub(crate) fn translate<P: FramePool>(cx: &Cx<P>, stages: &Stages<P>, packet: &mut Packet<P::Frame>) -> Step {
    // Which worker has a translated flow is not known here, only whether any could.
    if !cx.nat.is_active() && !stages.synproxy.may_have_flows(cx) {
        return Continue(());
    }
    let (from, frame) = (packet.from(), packet.frame.bytes_mut());
    let Some((quoted, _)) = icmp::quoted(frame, from) else { return Continue(()) };
    let [outside, inside] = quoted.addresses(frame);
    if let Some(owner) = cx.worker.other_owner(|| outside, quoted.ports[0]) {
        return Break(Verdict::HandOver { owner, knows_ports: false });
    }
    let Some(id) = cx.flows.flow_of(frame, &quoted) else {
        return proxy_workers::steer_error(cx, stages, &quoted, [outside, inside]);
    };
    if cx.flows[id].has(Flow::SPLICED) && from == Side::Outside {
        icmp::shift_sequence(frame, from, stages.synproxy.offset(id).wrapping_neg());
    }
    if !cx.flows[id].has(Flow::POOLED) {
        return Continue(());
    }
    if cx.flows.is_proxied(id) && icmp::is_too_big(frame, from) {
        stages.proxy.reduce_pmtu(&cx.flows.connection(id));
    }
    let (mac, endpoint) = cx.nat.inside_endpoint(&cx.flows, id, from);
    icmp::translate(frame, from, (inside, quoted.ports[1]), endpoint);
    frame[if from == Side::Outside { 0..6 } else { 6..12 }].copy_from_slice(&mac);
    Break(Verdict::Forward)
}
