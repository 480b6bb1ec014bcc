//! An ICMP error is translated as the flow that it quotes is.

use std::ops::ControlFlow::{Break, Continue};

use ratewall_proxy::Peer;

use crate::context::Cx;
use crate::flow::{Flow, FlowId};
use crate::packet::{Packet, Step, Verdict};
use crate::stages::Stages;
use crate::wire::{Side, icmp};
use crate::{Frame, FramePool, Source, proxy_workers};

/// The flow that an ICMP error quotes, where that matters. The error is handed over if another worker would have it.
pub(crate) fn quoted_flow<P: FramePool>(
    cx: &Cx<P>,
    stages: &Stages<P>,
    packet: &Packet<P::Frame>,
) -> Step<Option<FlowId>> {
    // Which worker has a translated flow is not known here, only whether any could.
    let is_limited = packet.from() == Side::Outside && cx.limiter.is_enforcing();
    if !is_limited && !cx.nat.is_active() && !stages.synproxy.may_have_flows(cx) {
        return Continue(None);
    }
    let Some((quoted, _)) = icmp::quoted(packet.bytes(), packet.from()) else { return Continue(None) };
    let addresses = quoted.addresses(packet.bytes());
    if let Some(owner) = cx.worker.other_owner(|| addresses[0], quoted.ports[0]) {
        return Break(Verdict::HandOver { owner, knows_ports: false });
    }
    let id = cx.flows.flow_of(packet.bytes(), &quoted);
    if id.is_none() {
        proxy_workers::steer_error(cx, stages, &quoted, addresses)?;
        // The proxy's connections to servers have no flow.
        if let Some((mtu, seq)) = icmp::too_big(packet.bytes(), packet.from()).filter(|_| quoted.is_tcp)
            && packet.from() == Side::Inside
        {
            stages.proxy.reduce_pmtu(&quoted.connection(packet.bytes()), Peer::Server, mtu, seq);
        }
    }
    Continue(id)
}

/// Lets the error go on if the flow that it quotes is not pooled.
pub(crate) fn translate<P: FramePool>(
    cx: &Cx<P>,
    stages: &Stages<P>,
    packet: &mut Packet<P::Frame>,
    id: FlowId,
) -> Step {
    let (from, frame) = (packet.from(), packet.frame.bytes_mut());
    if cx.source != Source::Wire {
        return Continue(());
    }
    if cx.flows[id].has(Flow::SPLICED) && from == Side::Outside {
        icmp::shift_sequence(frame, from, stages.synproxy.offset(id).wrapping_neg());
    }
    if !cx.flows[id].has(Flow::POOLED) {
        return Continue(());
    }
    if let Some((mtu, seq)) = icmp::too_big(frame, from).filter(|_| cx.flows.is_proxied(id)) {
        stages.proxy.reduce_pmtu(&cx.flows.connection(id), Peer::Client, mtu, seq);
    }
    let (mac, endpoint) = cx.nat.inside_endpoint(&cx.flows, id, from);
    let [inside_mac, outside_mac] = if from == Side::Outside { [0..6, 6..12] } else { [6..12, 0..6] };
    icmp::translate(frame, from, Side::Inside, endpoint);
    frame[inside_mac].copy_from_slice(&mac);
    if cx.flows.has_source_nat(id) {
        let (mac, endpoint) = cx.nat.outside_endpoint(&cx.flows, id, from);
        icmp::translate(frame, from, Side::Outside, endpoint);
        frame[outside_mac].copy_from_slice(&mac);
    }
    Break(Verdict::Forward)
}
