//! Packets that get no flow.

use ratewall_limits::{Connection, FlowLimits, Limiter, TrafficVerdict};

use crate::context::Cx;
use crate::flow::State;
use crate::packet::Packet;
use crate::wire::Side;
use crate::{DropReason, FramePool};

/// A guess at who opened a connection whose opening we did not see.
pub(crate) fn looks_inbound(limiter: &Limiter, connection: &Connection) -> bool {
    limiter.is_served(connection) || connection.port <= connection.client_port
}

/// Why a packet that has no flow must be dropped, if it must. It meets the limits on traffic, but cannot be queued.
pub(crate) fn meter<P: FramePool>(cx: &mut Cx<P>, packet: &Packet<P::Frame>) -> Option<DropReason> {
    let connection = packet.connection();
    if packet.from() == Side::Outside && cx.nat.is_virtual(cx.limiter.topology(), connection.server) {
        return Some(DropReason::NotServed);
    }
    looks_inbound(&cx.limiter, &connection).then(|| police(cx, packet))?
}

/// As `meter`, for a packet that is known to meet the limits.
pub(crate) fn police<P: FramePool>(cx: &mut Cx<P>, packet: &Packet<P::Frame>) -> Option<DropReason> {
    let (connection, headers) = (packet.connection(), &packet.headers);
    let mut verdict = TrafficVerdict::Pass;
    if cx.limiter.is_enforcing() {
        let (mut limits, origin) = (FlowLimits::default(), || State::SynSent.origin_of(packet.bytes(), headers));
        cx.limiter.renew(&mut limits, &connection, false, cx.now);
        verdict = cx.limiter.renewed(&mut limits, &connection, cx.now).charge(headers.ip_len(), origin, cx.now);
        cx.limiter.release(&mut limits, cx.now);
    }
    if cx.limiter.is_packet_due(headers.ip_len()) {
        cx.sample_packet(&connection, headers, verdict == TrafficVerdict::Pass);
    }
    match verdict {
        TrafficVerdict::Pass => None,
        TrafficVerdict::Blocked => Some(DropReason::Blocked),
        TrafficVerdict::Drop | TrafficVerdict::Wait(_) => Some(DropReason::Bandwidth),
    }
}
