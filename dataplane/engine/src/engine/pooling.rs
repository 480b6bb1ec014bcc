//! Flows to a service that has a pool: each gets a server, and its packets are translated as they leave.
//!
//! Everything before `forward` sees packets as they arrived, and a flow is found by either address.

use std::net::SocketAddr;
use std::time::Duration;

use ratewall_limits::{Address, Assignment, Connection, PoolRefusal, Status};

use ratewall_proxy::Peer;

use super::flows::connection_of;
use super::refusing::NO_ROOM;
use super::{Engine, Staged};
use crate::counters::Total;
use crate::flow::{Flow, FlowId, FlowKey, State, Tcp};
use crate::wire::{ACK, Kind, Packet, RST, Route, SYN, Segment, icmp, set_inside_endpoint};
use crate::{DropReason, Frame, FramePool, Handoff, Side, Source};

const DRAINING_SILENCE_SECONDS: u16 = 10;

impl<P: FramePool> Engine<P> {
    /// A packet that belongs to no flow. Gives it back if no pool has to do with it.
    #[inline(never)]
    pub(super) fn open_pooled(&mut self, frame: P::Frame, staged: &Staged) -> Option<P::Frame> {
        let packet = &staged.packet;
        let connection = connection_of(frame.bytes(), packet);
        let segment =
            (packet.is_tcp && packet.kind == Kind::Whole).then(|| Segment::parse(frame.bytes(), packet)).flatten();
        let is_datagram = !packet.is_tcp && packet.kind != Kind::LaterFragment;
        let is_in_stream = segment.is_some_and(|segment| segment.flags & (SYN | RST | ACK) == ACK);
        if packet.from() == Side::Inside {
            if self.host.as_ref().is_some_and(|host| host.is_own(connection.client)) {
                let frame = self.offer_to_proxy(frame, packet, Peer::Server)?;
                self.on_own_segment(frame, packet);
            } else if let Some((service, assignment)) = self.limiter.guess_service(&connection)
                && (is_in_stream || (is_datagram && self.may_inherit_datagrams()))
                && self.source == Source::Wire
            {
                return self.pick_up_from_server(frame, staged, segment, service, assignment);
            } else {
                return Some(frame);
            }
        } else if !self.limiter.has_pool(&connection) {
            if !self.is_virtual(connection.server) {
                return Some(frame);
            }
            self.turn_away(frame, packet, segment, DropReason::NotServed);
        } else if self.is_for_proxy(&connection) {
            match segment.filter(|syn| syn.opens()) {
                Some(syn) if self.is_intact(None, &frame, packet) => {
                    self.admit_to_proxy(frame, staged, &connection, &syn)
                }
                Some(_) => self.discard(frame, DropReason::BadChecksum),
                None => self.turn_away(frame, packet, segment, DropReason::NotServed),
            }
        } else if is_datagram || (segment.is_some_and(|syn| syn.opens()) && self.is_intact(None, &frame, packet)) {
            self.admit_to_pool(frame, staged, &connection, segment);
        } else if self.source == Source::Capture {
            return Some(frame);
        } else if let Some(segment) = segment.filter(|_| is_in_stream) {
            self.pick_up_from_client(frame, staged, &connection, &segment);
        } else {
            self.discard(frame, DropReason::NotServed);
        }
        None
    }

    /// Once every UDP flow that is older than we are has been seen or has ended, a server that speaks first speaks for itself.
    fn may_inherit_datagrams(&self) -> bool {
        Duration::from_nanos(self.now) < self.limiter.options().udp_idle_timeout
    }

    /// Whether we answer for this address, so that nothing sent to it may cross as it is.
    pub(super) fn is_virtual(&self, address: Address) -> bool {
        self.host.is_some() && self.limiter.neighbourhood().virtual_addresses.contains(&address)
    }

    fn turn_away(&mut self, frame: P::Frame, packet: &Packet, segment: Option<Segment>, reason: DropReason) {
        if let Some(segment) = segment.filter(|segment| !segment.has(RST)) {
            self.reset_client(&Route::of(frame.bytes(), packet), &segment);
        }
        self.discard(frame, reason);
    }

    fn admit_to_pool(&mut self, frame: P::Frame, staged: &Staged, connection: &Connection, syn: Option<Segment>) {
        if !self.make_room(syn.is_some()) {
            return self.refuse_connection(frame, staged, NO_ROOM);
        }
        let flows = &self.flows;
        let is_taken =
            |server| flows.find_with(&staged.key, connection.client, server).is_some_and(|id| !flows[id].is_dead());
        let (ticket, assignment) = match self.limiter.admit_to_pool(connection, is_taken, self.now) {
            Ok(admitted) => admitted,
            Err(PoolRefusal { refusal, answer }) => {
                return match answer.zip(syn).filter(|_| self.can_greet()) {
                    Some((answer, syn)) => self.greet(frame, staged, &syn, refusal, answer),
                    None => self.refuse_connection(frame, staged, refusal),
                };
            }
        };
        if let Some(dead) = self.flows.find_with(&staged.key, connection.client, assignment.server) {
            self.remove(dead);
        }
        let state = if syn.is_some() { State::SynSent } else { State::UdpUnanswered };
        let Some(id) = self.add_flow(&frame, staged, state, Some(ticket)) else { return };
        self.flows.assign(id, &assignment);
        match syn {
            Some(syn) => self.forward_syn(id, frame, staged.packet, &syn),
            None => self.forward(id, frame, &staged.packet),
        }
    }

    /// A wrong guess at the server gets the client a RST from it, unless the right one speaks first.
    fn pick_up_from_client(&mut self, frame: P::Frame, staged: &Staged, connection: &Connection, segment: &Segment) {
        let Some(assignment) = self.limiter.guess_server(connection, self.now) else {
            return self.discard(frame, DropReason::NoServer);
        };
        if self.flows.find_with(&staged.key, connection.client, assignment.server).is_some() {
            return self.turn_away(frame, &staged.packet, Some(*segment), DropReason::PoolConflict);
        }
        self.pick_up_pooled(
            frame,
            &staged.packet,
            staged.key,
            Some(*segment),
            [connection.client, connection.server],
            &assignment,
        );
    }

    /// Gives the frame back if it is the server's own.
    fn pick_up_from_server(
        &mut self,
        frame: P::Frame,
        staged: &Staged,
        segment: Option<Segment>,
        service: SocketAddr,
        mut assignment: Assignment,
    ) -> Option<P::Frame> {
        let client = staged.packet.addresses(frame.bytes())[0];
        match self.flows.find_with(&staged.key, client, service) {
            Some(id) if self.flows[id].is_dead() => self.remove(id),
            Some(_) if segment.is_none() => return Some(frame),
            // The client has moved on to another server.
            Some(_) => {
                self.discard(frame, DropReason::PoolConflict);
                return None;
            }
            None => {}
        }
        // Just after a start the server may not have been looked up yet.
        assignment.link.copy_from_slice(&frame.bytes()[6..12]);
        let key = staged.key.with_inside(client, service, &self.flows.seed);
        self.pick_up_pooled(frame, &staged.packet, key, segment, [client, service.ip().into()], &assignment);
        None
    }

    fn pick_up_pooled(
        &mut self,
        frame: P::Frame,
        packet: &Packet,
        key: FlowKey,
        segment: Option<Segment>,
        addresses: [Address; 2],
        assignment: &Assignment,
    ) {
        let state = if segment.is_some() { State::Unconfirmed } else { State::UdpUnanswered };
        let Some(id) = self.insert_flow(key, self.flows.place(&key), addresses, packet.from(), state) else {
            self.counters.add(Total::FlowOverflows, 1);
            return self.discard(frame, DropReason::TableFull);
        };
        self.flows.assign(id, assignment);
        if let Some(segment) = segment {
            self.flows[id].tcp = Tcp::pick_up(packet.from(), &segment);
            self.flows[id].set(Flow::LIMITED, true);
            self.renew(id, false);
        } else {
            self.count_as_adopted(id);
        }
        self.forward(id, frame, packet);
    }

    /// Whether a pooled flow's server would get no new connection.
    pub(super) fn has_lost_its_server(&self, id: FlowId) -> bool {
        let placement = self.flows.placement(id);
        !placement.is_nowhere() && self.limiter.server_status(placement) != Some(Status::Up)
    }

    pub(super) fn is_server_down(&self, id: FlowId) -> bool {
        self.limiter.server_status(self.flows.placement(id)) == Some(Status::Down)
    }

    /// Follows a server to a new link address. Says whether the flow is UDP whose server has gone, so that it should get another.
    pub(super) fn tend_pooled(&mut self, id: FlowId) -> bool {
        let (mut link, mut is_listed, mut is_down) = (None, false, true);
        for target in self.limiter.neighbourhood().targets_at(self.flows.server(id)) {
            (link, is_listed, is_down) = (target.link(), true, is_down && target.status() == Status::Down);
        }
        if let Some(link) = link.filter(|&link| link != self.flows.server_link(id)) {
            self.flows.set_server_link(id, link);
        }
        !self.flows[id].is_tcp()
            && if is_listed { is_down || self.is_server_down(id) } else { self.has_fallen_silent(id) }
    }

    /// Nobody checks a removed server, and its client's datagrams would keep the flow alive for ever.
    fn has_fallen_silent(&mut self, id: FlowId) -> bool {
        let flow = &mut self.flows[id];
        flow.set(Flow::FROM_INSIDE, false);
        let has_replied = flow.state != State::UdpUnanswered;
        if has_replied {
            flow.state = State::UdpUnanswered;
        }
        let (now, heard_at) = (Duration::from_nanos(self.now).as_secs() as u16 | 1, self.flows.server_heard_at(id));
        if has_replied || *heard_at == 0 {
            *heard_at = now;
        }
        now.wrapping_sub(*heard_at) >= DRAINING_SILENCE_SECONDS
    }

    /// Gives a pooled flow's packet the addresses that the side it goes to knows.
    #[inline(always)]
    pub(super) fn translate(&self, id: FlowId, frame: &mut [u8], packet: &Packet) {
        let (link, (address, port)) = match packet.from() {
            _ if self.source == Source::Capture => return,
            Side::Outside => (self.flows.server_link(id), self.flows.server(id)),
            Side::Inside => (self.own_link, self.flows.inside_endpoint(id)),
        };
        // A header too short to translate is too short for its receiver.
        let _ = set_inside_endpoint(frame, packet, link, address, port);
    }

    /// Our own segment was addressed from whichever packet was at hand, so it may need translating too.
    #[inline(never)]
    pub(super) fn translate_draft(&mut self, to: Side) {
        let mut draft = std::mem::take(&mut self.draft);
        let packet = Packet::parse(&draft, to.other());
        if let Some(id) = self.flow_of(&draft, &packet).filter(|&id| self.flows[id].has(Flow::POOLED)) {
            self.translate(id, &mut draft, &packet);
        }
        self.draft = draft;
    }

    fn flow_of(&self, frame: &[u8], packet: &Packet) -> Option<FlowId> {
        let key = FlowKey::of(frame, packet, &self.flows.seed);
        self.flows.find(&key, self.flows.place(&key), 0, || packet.addresses(frame))
    }

    /// An ICMP error follows the flow that it quotes. Gives the frame back if it is none, or that flow is not pooled.
    pub(super) fn on_error_message(&mut self, mut frame: P::Frame, from: Side) -> Option<P::Frame> {
        let Some((quoted, _)) = icmp::quoted(frame.bytes(), from) else { return Some(frame) };
        let [outside, inside] = quoted.addresses(frame.bytes());
        let owner = self.steering.as_ref().map_or(self.worker, |steering| steering.owner(outside, quoted.ports[0]));
        if owner != self.worker {
            self.counters.add(Total::HandedOver, 1);
            self.output.handoffs.push(Handoff { frame, from, worker: owner, ports: None });
            return None;
        }
        let Some(id) = self.flow_of(frame.bytes(), &quoted) else { return Some(frame) };
        if self.flows[id].has(Flow::SPLICED) && from == Side::Outside {
            icmp::shift_sequence(frame.bytes_mut(), from, self.splices.offset(id).wrapping_neg());
        }
        if !self.flows[id].has(Flow::POOLED) {
            return Some(frame);
        }
        if self.is_proxied(id) && icmp::is_too_big(frame.bytes(), from) {
            self.narrow_proxied(id);
        }
        let (new, link, at) = match from {
            Side::Outside => (self.flows.server(id), self.flows.server_link(id), 0),
            Side::Inside => (self.flows.inside_endpoint(id), self.own_link, 6),
        };
        icmp::translate(frame.bytes_mut(), from, (inside, quoted.ports[1]), new);
        frame.bytes_mut()[at..at + 6].copy_from_slice(&link);
        self.output.to[from.other() as usize].push(frame);
        None
    }
}
