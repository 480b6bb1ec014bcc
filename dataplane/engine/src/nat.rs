//! Destination NAT, for flows to a service that has a pool.
//!
//! The steps before this one see packets as they arrived, and a flow is found by either address.

use ratewall_base::{Address, MacAddr};
use ratewall_limits::Topology;

use crate::Source;
use crate::flow::{Flow, FlowId, FlowTable};
use crate::wire::{Headers, Side, set_inside_endpoint};

pub(crate) struct Nat {
    /// Whether this policy or an earlier one has had a pool: flows outlive the policy that placed them.
    has_pools: bool,
    /// A capture is not rewritten.
    source: Source,
    own_mac: MacAddr,
}

impl Nat {
    pub(crate) fn new(source: Source) -> Self {
        Self { has_pools: false, source, own_mac: MacAddr::default() }
    }

    pub(crate) fn adopt(&mut self, topology: &Topology) {
        self.has_pools |= !topology.virtual_addresses.is_empty();
    }

    #[inline]
    pub(crate) fn has_pools(&self) -> bool {
        self.has_pools
    }

    /// Whether the box has addresses on the wire.
    #[inline]
    pub(crate) fn is_active(&self) -> bool {
        self.has_pools && self.source == Source::Wire
    }

    /// Whether we answer for this address, so that nothing sent to it may cross as it is.
    pub(crate) fn is_virtual(&self, topology: &Topology, address: Address) -> bool {
        self.is_active() && topology.virtual_addresses.contains(&address)
    }

    pub(crate) fn own_mac(&self) -> MacAddr {
        self.own_mac
    }

    pub(crate) fn set_own_mac(&mut self, mac: MacAddr) {
        self.own_mac = mac;
    }

    /// A pooled flow's inside endpoint, as it is known to the side that a packet from `from` goes to.
    #[inline(always)]
    pub(crate) fn inside_endpoint(&self, flows: &FlowTable, id: FlowId, from: Side) -> (MacAddr, (Address, u16)) {
        match from {
            Side::Outside => (flows.server_mac(id), flows.server(id)),
            Side::Inside => (self.own_mac, flows.service(id)),
        }
    }

    #[inline(always)]
    pub(crate) fn translate(&self, flows: &FlowTable, id: FlowId, frame: &mut [u8], headers: &Headers) {
        if flows[id].has(Flow::POOLED) && self.source == Source::Wire {
            let (mac, (address, port)) = self.inside_endpoint(flows, id, headers.from());
            // A header too short to translate is too short for its receiver.
            let _ = set_inside_endpoint(frame, headers, mac, address, port);
        }
    }

    /// Our own segment was addressed from whichever packet was at hand, so it may need translating too.
    pub(crate) fn translate_own(&self, flows: &FlowTable, frame: &mut [u8], to: Side) {
        if self.has_pools {
            let headers = Headers::parse(frame, to.other());
            if let Some(id) = flows.flow_of(frame, &headers) {
                self.translate(flows, id, frame, &headers);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::flow::State;
    use crate::testing::*;
    use crate::wire::{Checksum, check_tcp};

    #[test]
    fn a_packet_goes_to_its_server_and_the_reply_comes_from_the_service() {
        let (mut cx, server) = (context(""), "192.0.2.101:8080".parse().unwrap());
        let id = add_flow(&mut cx, State::Established);
        cx.flows
            .assign(id, &ratewall_limits::BackendChoice { placement: Default::default(), server, link: *b"pooled" });
        cx.nat.set_own_mac(*b"server");
        let (mut request, mut reply) = (syn(), Vec::new());
        cx.nat.translate(&cx.flows, id, &mut request.frame, &request.headers);
        let request = parse(request.frame, Side::Outside);
        assert_eq!((&request.bytes()[..6], request.connection().port), (&b"pooled"[..], 8_080));
        assert_eq!(check_tcp(request.bytes(), &request.headers), Checksum::Good);

        request.template().write(Side::Outside, &Default::default(), &mut reply);
        let headers = Headers::parse(&reply, Side::Inside);
        cx.nat.translate(&cx.flows, id, &mut reply, &headers);
        assert_eq!(reply, packet(Side::Inside, &Default::default()).frame);
    }
}
