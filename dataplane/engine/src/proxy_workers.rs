//! Which packets cross between the forwarding workers and the workers on `dataplane.proxy_cores`.
//!
//! A proxy worker has no receive queue. It has the flows of proxied services, and the proxy's connections to servers, so
//! on a forwarding worker their packets find no flow. Only such packets come here, and inline flows pay nothing.
//!
//! A connection stays with its worker when a reload changes whether its service is proxied. So a segment for a service
//! that was once proxied goes to the proxy worker too, which sends it back if it has no flow for it either.

use std::ops::ControlFlow::{Break, Continue};

use ratewall_base::Address;

use crate::context::Cx;
use crate::counters::Total;
use crate::local::PROBE_PORTS;
use crate::packet::{Packet, Step, Verdict};
use crate::stages::Stages;
use crate::wire::{Headers, Kind, Side};
use crate::{FramePool, Handoff};

/// For a packet that has no flow here. Lets it go on unless it is for the other kind of worker.
#[inline(always)]
pub(crate) fn steer<P: FramePool>(cx: &Cx<P>, stages: &Stages<P>, packet: &Packet<P::Frame>) -> Step {
    if cx.worker.has_proxy_workers() && packet.headers.is_tcp {
        steer_segment(cx, stages, packet)
    } else {
        Continue(())
    }
}

#[inline(never)]
fn steer_segment<P: FramePool>(cx: &Cx<P>, stages: &Stages<P>, packet: &Packet<P::Frame>) -> Step {
    let connection = packet.connection();
    let was_proxied =
        packet.from() == Side::Outside && stages.proxy.ever_proxied.contains(&(connection.server, connection.port));
    let is_proxied = match packet.from() {
        Side::Outside => was_proxied && cx.limiter.is_proxied(&connection),
        Side::Inside => !PROBE_PORTS.contains(&connection.client_port) && stages.local.is_own(connection.client),
    };
    let may_be_older =
        || was_proxied && !stages.proxy.is_handling_returned && !packet.tcp().is_some_and(|tcp| tcp.opens());
    // While only one of the two has a new policy, a packet goes to and fro, and so is not lost.
    let crosses = if cx.worker.is_proxy_worker() { !is_proxied } else { is_proxied || may_be_older() };
    let knows_ports = packet.headers.kind != Kind::Unfragmented;
    if crosses { hand_over(cx, connection.client, connection.client_port, knows_ports) } else { Continue(()) }
}

/// Whether a client's SYN is for the other kind of worker. A short cut must leave that to [`steer`].
#[inline(always)]
pub(crate) fn steers_syn<P: FramePool>(cx: &Cx<P>, frame: &[u8], headers: &Headers) -> bool {
    cx.worker.has_proxy_workers() && is_for_other_kind(cx, frame, headers)
}

#[inline(never)]
fn is_for_other_kind<P: FramePool>(cx: &Cx<P>, frame: &[u8], headers: &Headers) -> bool {
    cx.limiter.is_proxied(&headers.connection(frame)) != cx.worker.is_proxy_worker()
}

/// For an ICMP error that quotes no flow of this worker. `addresses` are those that it quotes.
pub(crate) fn steer_error<P: FramePool>(
    cx: &Cx<P>,
    stages: &Stages<P>,
    quoted: &Headers,
    [outside, inside]: [Address; 2],
) -> Step {
    let is_proxied = || stages.proxy.ever_proxied.contains(&(inside, quoted.ports[1])) || stages.local.is_own(outside);
    match !cx.worker.runs_proxy() && quoted.is_tcp && is_proxied() {
        true => hand_over(cx, outside, quoted.ports[0], false),
        false => Continue(()),
    }
}

fn hand_over<P: FramePool>(cx: &Cx<P>, outside: Address, port: u16, knows_ports: bool) -> Step {
    cx.worker.counterpart(outside, port).map_or(Continue(()), |owner| Break(Verdict::HandOver { owner, knows_ports }))
}

/// Has `handle` take all of `handoffs`. Those that a proxy worker has sent back go apart, so that they stay here.
#[inline]
pub(crate) fn take_handoffs<P: FramePool>(
    cx: &mut Cx<P>,
    stages: &mut Stages<P>,
    handoffs: &mut Vec<Handoff<P::Frame>>,
    mut handle: impl FnMut(&mut Cx<P>, &mut Stages<P>, &mut Vec<Handoff<P::Frame>>),
) {
    if cx.worker.is_proxy_worker() {
        cx.counters.add(Total::TakenOver, handoffs.len() as u64);
    } else if cx.worker.has_proxy_workers() && handoffs.iter().any(|each| each.is_returned) {
        let mut returned = std::mem::take(&mut stages.proxy.returned);
        returned.extend(handoffs.extract_if(.., |each| each.is_returned));
        stages.proxy.is_handling_returned = true;
        handle(cx, stages, &mut returned);
        (stages.proxy.is_handling_returned, stages.proxy.returned) = (false, returned);
    }
    handle(cx, stages, handoffs);
}
