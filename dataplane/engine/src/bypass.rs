//! The way of a frame that has no flow and opens none: all that is not IP, ICMP errors, routing, and pings to the box.

use std::ops::ControlFlow::Break;

use crate::context::Cx;
use crate::counters::Notice;
use crate::packet::{Packet, Step, Verdict};
use crate::stages::Stages;
use crate::wire::Side;
use crate::wire::link::{Link, NoIp};
use crate::{FramePool, Source, icmp_errors, untracked};

/// It always ends in a verdict.
#[inline(never)]
pub(crate) fn handle<P: FramePool>(cx: &mut Cx<P>, stages: &mut Stages<P>, packet: &mut Packet<P::Frame>) -> Step {
    let quoted = icmp_errors::quoted_flow(cx, stages, packet)?;
    if !packet.headers.is_ip() {
        if Link::of(packet.bytes()).is_err_and(|why| why == NoIp::Unread) {
            cx.counters.notice(Notice::UnreadLinkLayer);
        }
    } else if packet.from() == Side::Outside
        // Nobody takes a packet that is shorter than it claims, and its claim must not use up a limit.
        && (packet.headers.end as usize <= packet.bytes().len() || cx.source == Source::Capture)
        && !stages.allowance.covers_control(cx, packet)
        && !quoted.is_some_and(|id| stages.allowance.covers_error(cx, id))
        && let Some(reason) = untracked::police(cx, packet)
    {
        return Break(Verdict::Drop(reason));
    }
    if let Some(id) = quoted {
        icmp_errors::translate(cx, stages, packet, id)?;
    }
    stages.local.receive_non_tcp_udp(cx, packet)?;
    Break(Verdict::Forward)
}
