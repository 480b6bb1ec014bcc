//! Opens flows to a service that has a pool. Each gets a server, or goes to the proxy.

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::ops::ControlFlow::{Break, Continue};
use std::time::Duration;

use ratewall_base::Address;
use ratewall_limits::{BackendChoice, BackendId, Connection, PoolRefusal};
use ratewall_proxy::Peer;

use super::{NO_ROOM, Opening};
use crate::conntrack::TrackedFlow;
use crate::counters::{Notice, Total};
use crate::flow::{Flow, FlowId, Lookup, State, Tcp};
use crate::packet::{Step, Verdict};
use crate::proxy_handle::ProxyHandle;
use crate::proxy_port::addresses_of;
use crate::wire::{ACK, Kind, RST, SYN, Segment, Side};
use crate::{DropReason, FramePool, Source};

impl<P: FramePool> Opening<'_, P> {
    /// False if no pool has to do with the packet.
    #[inline(never)]
    pub(super) fn open_pooled(&mut self) -> Step<bool> {
        let (connection, segment) = (self.packet.connection(), self.packet.tcp());
        let is_datagram = !self.packet.headers.is_tcp && self.packet.headers.kind != Kind::LaterFragment;
        let midstream = segment.filter(|segment| segment.flags & (SYN | RST | ACK) == ACK);
        let syn = segment.filter(|syn| syn.opens());
        if self.packet.headers.is_wrapped(self.packet.bytes()) {
            // Its label does not lead to a server of ours.
            if self.packet.from() == Side::Outside
                && self.cx.nat.is_virtual(self.cx.limiter.topology(), connection.server)
            {
                return Break(Verdict::Drop(DropReason::NotServed));
            }
        } else if self.packet.from() == Side::Inside {
            if self.stages.local.is_own(connection.client) {
                ProxyHandle::new(self.cx, self.stages).receive(self.packet, Peer::Server)?;
                return Break(self.stages.local.receive_own(self.cx, self.packet));
            } else if let Some((service, backend)) = self.cx.limiter.guess_service(&connection)
                && (midstream.is_some() || (is_datagram && self.may_inherit_datagrams()))
                && self.cx.source == Source::Wire
            {
                self.adopt_from_server(connection.client, service, backend)?;
            }
        } else if !self.cx.limiter.has_pool(&connection) {
            if self.cx.nat.is_virtual(self.cx.limiter.topology(), connection.server) {
                return self.reset_and_drop(DropReason::NotServed);
            }
        } else if self.stages.proxy.get().is_some() && self.cx.limiter.is_proxied(&connection) {
            match syn {
                Some(syn) if self.cx.is_intact(self.packet) => self.admit_to_proxy(&connection, &syn)?,
                Some(_) => return Break(Verdict::Drop(DropReason::BadChecksum)),
                None => return self.reset_and_drop(DropReason::NotServed),
            }
        } else if self.cx.nat.hides_client(self.cx.limiter.topology(), &connection) {
            match syn {
                Some(_) if !self.cx.is_intact(self.packet) => return Break(Verdict::Drop(DropReason::BadChecksum)),
                // Nothing tells which port it had, so it cannot be picked up.
                None if !is_datagram => return self.reset_and_drop(DropReason::NotServed),
                _ => self.admit_with_source_nat(&connection, syn)?,
            }
        } else if is_datagram || (syn.is_some() && self.cx.is_intact(self.packet)) {
            self.admit_to_pool(&connection, syn)?;
        } else if self.cx.source == Source::Wire {
            match midstream {
                Some(_) => self.adopt_from_client(&connection)?,
                None => return Break(Verdict::Drop(DropReason::NotServed)),
            }
        }
        Continue(self.packet.flow != FlowId::NONE)
    }

    /// Once every UDP flow that is older than we are has been seen or has ended, a server that speaks first speaks for itself.
    fn may_inherit_datagrams(&self) -> bool {
        Duration::from_nanos(self.cx.now.as_nanos()) < self.cx.limiter.options().udp_idle_timeout
    }

    fn admit_to_pool(&mut self, connection: &Connection, syn: Option<Segment>) -> Step {
        if !self.make_room(syn.is_some()) {
            return self.reject(NO_ROOM);
        }
        let flows = &self.cx.flows;
        let flow_with = |server| flows.find_with(self.lookup, connection.client, server);
        let is_taken = |server| flow_with(server).is_some_and(|id| !flows[id].is_dead());
        let (limits, backend) = match self.cx.limiter.admit_to_pool(connection, is_taken, self.cx.now) {
            Ok(admitted) => admitted,
            Err(refusal) => return self.reject_from_pool(refusal, syn),
        };
        if let Some(dead) = flow_with(backend.server) {
            TrackedFlow::new(self.cx, self.stages, dead).remove();
        }
        self.add_flow(if syn.is_some() { State::SynSent } else { State::UdpUnanswered }, Some(limits))?;
        self.cx.flows.assign(self.packet.flow, &backend);
        syn.inspect(|syn| self.pass_syn(syn));
        Continue(())
    }

    /// A server that has no port for this client is passed over, as one that is full is.
    #[inline(never)]
    fn admit_with_source_nat(&mut self, connection: &Connection, syn: Option<Segment>) -> Step {
        if !self.make_room(syn.is_some()) {
            return self.reject(NO_ROOM);
        }
        let (flows, client, now) = (&self.cx.flows, self.cx.limiter.client_of(connection.client), self.cx.now);
        let (ports, last_offer) = (RefCell::new(&mut self.stages.nat_ports), Cell::new(None));
        let has_no_port = |server| {
            let offer = ports.borrow_mut().offer(flows, server, connection.protocol, client, now);
            last_offer.set(Some(offer));
            offer.is_none()
        };
        let (limits, backend) = match self.cx.limiter.admit_to_pool(connection, has_no_port, now) {
            Ok(admitted) => admitted,
            Err(PoolRefusal { refusal, .. }) if matches!(last_offer.get(), Some(None)) => {
                let _: Step = self.reject(refusal);
                return Break(Verdict::Drop(DropReason::NatPortsExhausted));
            }
            Err(refusal) => return self.reject_from_pool(refusal, syn),
        };
        let offer = last_offer.get().flatten();
        if let Some(displaced) = offer.and_then(|offer| offer.displaces) {
            self.cx
                .counters
                .notices(Notice::NatPortReclaimed, (self.cx.flows[displaced].state() != State::Closed).into());
            TrackedFlow::new(self.cx, self.stages, displaced).remove();
        }
        self.add_flow(if syn.is_some() { State::SynSent } else { State::UdpUnanswered }, Some(limits))?;
        let id = self.packet.flow;
        let Some(source) = offer.and_then(|offer| self.stages.nat_ports.take(&offer, id)) else {
            self.flow().remove();
            return Break(Verdict::Drop(DropReason::NatPortsExhausted));
        };
        let client_mac = self.packet.bytes()[6..].first_chunk().copied().unwrap_or_default();
        self.cx.flows.set_client_mac(id, client_mac);
        self.cx.flows.assign_with_source(id, &backend, source, self.cx.network.is_routed());
        syn.inspect(|syn| self.pass_syn(syn));
        Continue(())
    }

    fn reject_from_pool(&mut self, PoolRefusal { refusal, answer }: PoolRefusal, syn: Option<Segment>) -> Step {
        match syn.zip(answer) {
            Some((syn, response)) => self.reject_with(refusal, &syn, response),
            None => self.reject(refusal),
        }
    }

    fn admit_to_proxy(&mut self, connection: &Connection, syn: &Segment) -> Step {
        if self.stages.proxy.drain_step().is_some() {
            return self.reset_and_drop(DropReason::Draining);
        }
        let addresses = addresses_of(connection, Peer::Client);
        if !self.make_room(true) || !self.stages.proxy.has_room(&self.cx.limiter, addresses) {
            return self.reject(NO_ROOM);
        }
        let limits = self.admit(connection)?;
        self.add_flow(State::SynSent, limits)?;
        let (id, link) = (self.packet.flow, self.cx.nat.own_mac());
        self.cx.flows.assign(id, &BackendChoice { placement: BackendId::default(), server: addresses.local, link });
        self.cx.flows[id].set(Flow::NOT_HTTP, true);
        if !ProxyHandle::new(self.cx, self.stages).listen(self.packet, addresses) {
            self.flow().remove();
            return Break(Verdict::Drop(DropReason::TableFull));
        }
        self.pass_syn(syn);
        Continue(())
    }

    /// A wrong guess at the server gets the client a RST from it, unless the right one speaks first.
    fn adopt_from_client(&mut self, connection: &Connection) -> Step {
        let Some(backend) = self.cx.limiter.guess_server(connection, self.cx.now) else {
            return Break(Verdict::Drop(DropReason::NoServer));
        };
        if self.cx.flows.find_with(self.lookup, connection.client, backend.server).is_some() {
            return self.reset_and_drop(DropReason::PoolConflict);
        }
        self.adopt_pooled(self.lookup, [connection.client, connection.server], &backend)
    }

    /// Leaves the packet with no flow if it is the server's own.
    fn adopt_from_server(&mut self, client: Address, service: SocketAddr, mut backend: BackendChoice) -> Step {
        match self.cx.flows.find_with(self.lookup, client, service) {
            Some(id) if self.cx.flows[id].is_dead() => TrackedFlow::new(self.cx, self.stages, id).remove(),
            Some(_) if !self.packet.headers.is_tcp => return Continue(()),
            // The client has moved on to another server.
            Some(_) => return Break(Verdict::Drop(DropReason::PoolConflict)),
            None => {}
        }
        // Just after a start the server may not have been looked up yet.
        backend.link.copy_from_slice(&self.packet.bytes()[6..12]);
        let lookup = self.cx.flows.lookup_with(self.lookup, client, service);
        self.adopt_pooled(&lookup, [client, service.ip().into()], &backend)
    }

    fn adopt_pooled(&mut self, lookup: &Lookup, addresses: [Address; 2], backend: &BackendChoice) -> Step {
        let (from, segment) = (self.packet.from(), self.packet.tcp());
        let state = if segment.is_some() { State::Unconfirmed } else { State::UdpUnanswered };
        let Some(id) = self.cx.flows.insert(lookup, addresses, from, state, self.cx.now) else {
            self.cx.counters.add(Total::FlowOverflows, 1);
            return Break(Verdict::Drop(DropReason::TableFull));
        };
        self.packet.flow = id;
        self.cx.flows.assign(id, backend);
        if let Some(segment) = segment {
            self.cx.flows[id].tcp = Tcp::pick_up(from, &segment);
            self.flow().put_under_limits(false);
        } else {
            self.flow().count_as_adopted();
        }
        Continue(())
    }
}
