//! Destination NAT for flows to a service that has a pool, and source NAT where that service asks for it.
//!
//! The steps before this one see packets as they arrived, and a flow is found by either address.

use ratewall_base::{Address, MacAddr};
use ratewall_limits::{Connection, Topology};

use crate::Source;
use crate::flow::{Flow, FlowId, FlowTable};
use crate::wire::{Headers, Kind, Side, renumber_fragment, set_endpoints, set_inside_endpoint};

pub(crate) struct Nat {
    /// Whether this policy or an earlier one has had a pool: flows outlive the policy that placed them.
    has_pools: bool,
    rewrites: Rewrites,
    own_mac: MacAddr,
}

/// The most that is done to any pooled flow.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Rewrites {
    /// In a capture.
    Nothing,
    Destination,
    /// From the first policy that has source NAT.
    Source,
}

impl Nat {
    pub(crate) fn new(source: Source) -> Self {
        let rewrites = if source == Source::Wire { Rewrites::Destination } else { Rewrites::Nothing };
        Self { has_pools: false, rewrites, own_mac: MacAddr::default() }
    }

    pub(crate) fn adopt(&mut self, topology: &Topology) {
        self.has_pools |= !topology.virtual_addresses.is_empty();
        if self.is_active() && !topology.source_nat_services.is_empty() {
            self.rewrites = Rewrites::Source;
        }
    }

    /// Whether any flow could have source NAT.
    #[inline(always)]
    pub(crate) fn has_source_nat(&self) -> bool {
        self.rewrites == Rewrites::Source
    }

    /// Whether a new flow to this service gets source NAT.
    #[inline]
    pub(crate) fn hides_client(&self, topology: &Topology, to: &Connection) -> bool {
        self.has_source_nat() && topology.source_nat_services.contains(&(to.server, to.port, to.protocol))
    }

    #[inline]
    pub(crate) fn has_pools(&self) -> bool {
        self.has_pools
    }

    /// Whether the box has addresses on the wire.
    #[inline]
    pub(crate) fn is_active(&self) -> bool {
        self.has_pools && self.rewrites != Rewrites::Nothing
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

    /// Likewise the outside endpoint, of a flow that has source NAT.
    #[inline(always)]
    pub(crate) fn outside_endpoint(&self, flows: &FlowTable, id: FlowId, from: Side) -> (MacAddr, (Address, u16)) {
        match from {
            Side::Outside => (self.own_mac, flows.source(id)),
            Side::Inside => (flows.client_mac(id), flows.client(id)),
        }
    }

    #[inline(always)]
    pub(crate) fn translate(&self, flows: &mut FlowTable, id: FlowId, frame: &mut [u8], headers: &Headers) {
        match self.has_source_nat() {
            true => self.translate_either(flows, id, frame, headers),
            false => self.translate_inside(flows, id, frame, headers),
        }
    }

    /// As `translate`, where no flow has source NAT.
    #[inline(always)]
    pub(crate) fn translate_inside(&self, flows: &FlowTable, id: FlowId, frame: &mut [u8], headers: &Headers) {
        if flows[id].has(Flow::POOLED) && self.rewrites != Rewrites::Nothing {
            self.set_inside(flows, id, frame, headers);
        }
    }

    /// As `translate`, where some may.
    #[inline(never)]
    pub(crate) fn translate_either(&self, flows: &mut FlowTable, id: FlowId, frame: &mut [u8], headers: &Headers) {
        if !flows.has_source_nat(id) {
            return self.translate_inside(flows, id, frame, headers);
        }
        if headers.from() == Side::Outside {
            // Replies follow the client to another router.
            if let Some(&[_, _, _, _, _, _, ref mac @ ..]) = frame.first_chunk::<12>() {
                flows.set_client_mac(id, *mac);
            }
            // Clients choose these numbers, and a server that sees one sender would mix their fragments.
            if headers.kind != Kind::Unfragmented {
                let _ = renumber_fragment(frame, headers, (flows.fingerprint(id) >> 32) as u32);
            }
        }
        self.set_both(flows, id, frame, headers);
    }

    #[inline(always)]
    fn set_inside(&self, flows: &FlowTable, id: FlowId, frame: &mut [u8], headers: &Headers) {
        let (mac, (address, port)) = self.inside_endpoint(flows, id, headers.from());
        // A header too short to translate is too short for its receiver.
        let _ = set_inside_endpoint(frame, headers, mac, address, port);
    }

    #[inline(always)]
    fn set_both(&self, flows: &FlowTable, id: FlowId, frame: &mut [u8], headers: &Headers) {
        let from = headers.from();
        let (outside, inside) = (self.outside_endpoint(flows, id, from), self.inside_endpoint(flows, id, from));
        let _ =
            set_endpoints(frame, headers, if from == Side::Outside { [outside, inside] } else { [inside, outside] });
    }

    /// Our own segment was addressed from whichever packet was at hand, so it may need translating too.
    pub(crate) fn translate_own(&self, flows: &FlowTable, frame: &mut [u8], to: Side) {
        if self.is_active() {
            let headers = Headers::parse(frame, to.other());
            match flows.flow_of(frame, &headers).filter(|&id| flows[id].has(Flow::POOLED)) {
                Some(id) if flows.has_source_nat(id) => self.set_both(flows, id, frame, &headers),
                Some(id) => self.set_inside(flows, id, frame, &headers),
                None => {}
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
        cx.nat.translate(&mut cx.flows, id, &mut request.frame, &request.headers);
        let request = parse(request.frame, Side::Outside);
        assert_eq!((&request.bytes()[..6], request.connection().port), (&b"pooled"[..], 8_080));
        assert_eq!(check_tcp(request.bytes(), &request.headers), Checksum::Good);

        request.template().write(Side::Outside, &Default::default(), &mut reply);
        let headers = Headers::parse(&reply, Side::Inside);
        cx.nat.translate(&mut cx.flows, id, &mut reply, &headers);
        assert_eq!(reply, packet(Side::Inside, &Default::default()).frame);
    }
}
