//! The released forms of the methods of [`super::FlowLimiter`]. Where a stale ticket cannot be renewed, it meets no limit.

use super::traffic::traffic_bounds;
use super::{
    Connection, ConnectionRefusal, Errand, Limiter, MeterId, RequestVerdict, Ticket, TrafficVerdict, Turn, Warm,
};
use crate::{Address, Origin, Request};

impl Limiter {
    #[deprecated = "use `for_flow`"]
    pub fn charge(&mut self, ticket: &Ticket, bytes: u32, now: u64) -> TrafficVerdict {
        self.for_flow(&mut { *ticket })
            .map_or(TrafficVerdict::Pass, |mut flow| flow.charge(bytes, || Origin::Proven, now))
    }

    #[deprecated = "use `for_flow`"]
    pub fn charge_waiting(&mut self, ticket: &Ticket, bytes: u32, now: u64) -> TrafficVerdict {
        self.for_flow(&mut { *ticket })
            .map_or(TrafficVerdict::Pass, |mut flow| flow.charge_waiting(bytes, Origin::Proven, now))
    }

    #[deprecated = "use `for_flow`"]
    pub fn tally_waiting(&mut self, ticket: &Ticket, meter: MeterId) {
        self.for_flow(&mut { *ticket }).into_iter().for_each(|mut flow| flow.tally_waiting(meter));
    }

    #[deprecated = "use `for_flow`"]
    pub fn sight_traffic(&mut self, ticket: &Ticket, client: Address, now: u64) {
        self.for_flow(&mut { *ticket }).into_iter().for_each(|mut flow| flow.sight_traffic(client, now));
    }

    #[deprecated = "use `for_flow`"]
    pub fn meters(&self, ticket: &Ticket) -> impl Iterator<Item = MeterId> {
        let bounds = (!self.is_stale(ticket)).then(|| traffic_bounds(&self.local.policy, &self.holds, ticket));
        bounds.into_iter().flatten().map(|(_, slot)| MeterId(slot))
    }

    #[deprecated = "use `for_flow`"]
    pub fn earning_ns(&self, ticket: &Ticket, meter: MeterId, bytes: u32) -> u64 {
        if self.is_stale(ticket) { 0 } else { self.time_to_earn(ticket, meter, bytes) }
    }

    #[deprecated = "use `for_flow`"]
    pub fn is_trusted_proxy(&self, ticket: &Ticket) -> bool {
        !self.is_stale(ticket) && self.local.policy.clients.classes[ticket.class as usize].trusted
    }

    #[deprecated = "use `for_flow`"]
    pub fn end_hello(&self, ticket: &mut Ticket) {
        if !self.is_stale(ticket) {
            self.stop_expecting_hello(ticket);
        }
    }

    #[deprecated = "use `for_flow`"]
    pub fn admit_hello(
        &mut self,
        ticket: &mut Ticket,
        connection: &Connection,
        name: &[u8],
        now: u64,
    ) -> Result<(), ConnectionRefusal> {
        self.renewed(ticket, connection, now).admit_hello(connection, name, now)
    }

    #[deprecated = "use `for_flow`"]
    pub fn admit_request(
        &mut self,
        ticket: &mut Ticket,
        connection: &Connection,
        request: &Request<'_>,
        turn: Turn<'_>,
        now_ns: u64,
    ) -> RequestVerdict {
        self.renewed(ticket, connection, now_ns).admit_request(connection, request, turn, now_ns)
    }

    #[deprecated = "use `for_flow`"]
    pub fn admit_errand(
        &mut self,
        ticket: &mut Ticket,
        connection: &Connection,
        request: &Request<'_>,
        warm: Warm<'_>,
        now: u64,
    ) -> (RequestVerdict, Errand) {
        self.renewed(ticket, connection, now).admit_errand(connection, request, warm, now)
    }
}
