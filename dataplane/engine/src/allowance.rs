//! Lets a little of the traffic that keeps other traffic going past the limits, so that a flood cannot take its place.

use ratewall_base::Time;

use crate::FramePool;
use crate::context::Cx;
use crate::flow::FlowId;
use crate::packet::Packet;
use crate::wire::{Neighbour, Side};

const SECOND: u64 = 1_000_000_000;
/// For each worker, of routing packets that a distant sender could have forged.
const ROUTING_PER_SECOND: u64 = 1_000;
/// Of ICMP errors, for all the clients that share one of the buckets.
const ERRORS_PER_SECOND: u64 = 20;
const ERROR_BUCKETS: usize = 256;

/// Each bucket is the time when it will be full again, and holds a second's worth.
pub(crate) struct Allowance {
    routing: Time,
    errors: Box<[Time; ERROR_BUCKETS]>,
}

fn spend(full_at: &mut Time, per_second: u64, now: Time) -> bool {
    let after = (*full_at).max(now) + SECOND / per_second;
    let fits = after <= now + SECOND;
    if fits {
        *full_at = after;
    }
    fits
}

impl Allowance {
    pub(crate) fn new() -> Self {
        Self { routing: Time::ZERO, errors: Box::new([Time::ZERO; ERROR_BUCKETS]) }
    }

    /// Whether the packet is a neighbour's routing, redundancy or discovery.
    pub(crate) fn covers_control<P: FramePool>(&mut self, cx: &Cx<P>, packet: &Packet<P::Frame>) -> bool {
        match packet.headers.neighbour(packet.bytes()) {
            Some(Neighbour::Certain) => true,
            Some(Neighbour::Likely) => spend(&mut self.routing, ROUTING_PER_SECOND, cx.now),
            None => false,
        }
    }

    /// For an ICMP error that quotes this flow.
    pub(crate) fn covers_error<P: FramePool>(&mut self, cx: &Cx<P>, id: FlowId) -> bool {
        let (flow, client) = (&cx.flows[id], cx.limiter.client_of(cx.flows.connection(id).client).0);
        let is_good = (flow.state().is_proven() || flow.opener() == Side::Inside) && !flow.limits.is_blocked();
        let bucket = cx.flows.seed.mix(client as u64, (client >> 64) as u64) as usize % ERROR_BUCKETS;
        is_good && spend(&mut self.errors[bucket], ERRORS_PER_SECOND, cx.now)
    }
}
