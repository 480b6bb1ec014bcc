//! How flows begin and end, and what they hold of the limits meanwhile.

use ratewall_limits::{Address, Connection, FlowLimiter, Placement, Ticket, TrafficVerdict};

use super::refusing::NO_ROOM;
use super::{Engine, Staged};
use crate::counters::{Notice, Total};
use crate::flow::{Flow, FlowId, FlowKey, Place, Stamp, State, Tcp};
use crate::holdings::Holder;
use crate::wire::{Checksum, Kind, Packet, Segment, check_tcp, cut_payload};
use crate::{DropReason, Frame, FramePool, Side, Source};

/// How many flows a full table looks at, in search of one that is of no use to anybody.
const EVICTION_SCAN: usize = 16;

impl<P: FramePool> Engine<P> {
    /// A packet that belongs to no flow.
    #[inline]
    pub(super) fn open(&mut self, frame: P::Frame, staged: &Staged) {
        let packet = &staged.packet;
        let is_clients = packet.is_tcp && packet.kind == Kind::Whole && packet.from() == Side::Outside;
        let minds_cookies = is_clients && (self.cookies.may_be_returned(self.now) || self.issues_cookies());
        if let Some(frame) = if minds_cookies { self.open_by_cookie(frame, staged) } else { Some(frame) } {
            self.open_plainly(frame, staged);
        }
    }

    pub(super) fn open_plainly(&mut self, frame: P::Frame, staged: &Staged) {
        let frame = if self.has_pools { self.open_pooled(frame, staged) } else { Some(frame) };
        let Some(frame) = frame else { return };
        let packet = &staged.packet;
        match (packet.kind, packet.is_tcp) {
            // Its first fragment came before it and opened no flow, so that was refused.
            (Kind::LaterFragment, false) if !self.flows.is_full() => self.discard(frame, DropReason::RefusedConnection),
            (Kind::Whole | Kind::FirstFragment, false) => self.open_udp(frame, staged),
            (Kind::Whole, true) => match Segment::parse(frame.bytes(), packet) {
                Some(syn) if syn.opens() && self.is_intact(None, &frame, packet) => self.open_tcp(frame, staged, &syn),
                Some(segment) if segment.is_ordinary() => self.pick_up(frame, staged, &segment),
                _ => self.forward_untracked(frame, packet),
            },
            _ => self.forward_untracked(frame, packet),
        }
    }

    fn open_udp(&mut self, frame: P::Frame, staged: &Staged) {
        let packet = &staged.packet;
        let connection = connection_of(frame.bytes(), packet);
        if !self.make_room(false) {
            return match packet.from() == Side::Outside && self.drops_overflow() {
                true => self.refuse_connection(frame, staged, NO_ROOM),
                false => self.forward_untracked(frame, packet),
            };
        }
        let ticket = match packet.from() {
            Side::Inside => None,
            Side::Outside => match self.limiter.admit(&connection, self.now) {
                Ok(ticket) => Some(ticket),
                Err(refusal) => return self.refuse_connection(frame, staged, refusal),
            },
        };
        let Some(id) = self.add_flow(&frame, staged, State::UdpUnanswered, ticket) else { return };
        // A service that speaks first is answering a client that we have forgotten.
        if ticket.is_none() && self.limiter.is_served(&connection) {
            self.count_as_adopted(id);
        }
        self.forward(id, frame, packet);
    }

    fn open_tcp(&mut self, frame: P::Frame, staged: &Staged, syn: &Segment) {
        let packet = staged.packet;
        let has_room = self.make_room(true);
        let ticket = match packet.from() {
            Side::Inside => None,
            Side::Outside if !has_room && self.drops_overflow() => {
                return self.refuse_connection(frame, staged, NO_ROOM);
            }
            Side::Outside => match self.limiter.admit(&connection_of(frame.bytes(), &packet), self.now) {
                Ok(ticket) => Some(ticket),
                Err(refusal) => return self.refuse_connection(frame, staged, refusal),
            },
        };
        let Some(id) = self.add_flow(&frame, staged, State::SynSent, ticket) else {
            if let Some(mut ticket) = ticket {
                self.counters.add(Total::Admitted, 1);
                self.count_attempt(frame.bytes(), &packet, true);
                self.limiter.release(&mut ticket, self.now);
            }
            return self.forward_untracked(frame, &packet);
        };
        self.forward_syn(id, frame, packet, syn);
    }

    #[inline]
    pub(super) fn forward_syn(&mut self, id: FlowId, mut frame: P::Frame, mut packet: Packet, syn: &Segment) {
        self.start_tcp(id, &frame, &packet, syn);
        if packet.from() == Side::Outside {
            self.note_syn(id);
        }
        if syn.len > 0 && self.flows[id].is_guarded() {
            // A request in a SYN (RFC 7413) would pass unread. Its sender repeats what is not acknowledged.
            cut_payload(&mut frame, &mut packet, syn, 0);
        }
        self.forward(id, frame, &packet);
    }

    pub(super) fn start_tcp(&mut self, id: FlowId, frame: &P::Frame, packet: &Packet, syn: &Segment) {
        let flow = &mut self.flows[id];
        flow.tcp = Tcp::open(packet.from(), syn, &syn.options(frame.bytes(), packet));
        if self.source == Source::Capture {
            flow.tcp.loosen();
            flow.tcp.believe_checksums(check_tcp(frame.bytes(), packet) == Checksum::Good);
        }
    }

    /// Starts to follow a connection that is older than we are, or that we had forgotten.
    fn pick_up(&mut self, frame: P::Frame, staged: &Staged, segment: &Segment) {
        let packet = &staged.packet;
        let may_be_added = packet.from() == Side::Inside || !self.limiter.reserves_keys(self.now);
        let Some(id) = may_be_added.then(|| self.add_flow(&frame, staged, State::Unconfirmed, None)).flatten() else {
            self.counters.add(Total::FlowOverflows, 1);
            return self.forward_untracked(frame, packet);
        };
        self.flows[id].tcp = Tcp::pick_up(packet.from(), segment);
        if self.looks_inbound(&self.flows.connection(id)) {
            self.flows[id].set(Flow::LIMITED, true);
            self.renew(id, false);
        }
        match self.flows[id].has(Flow::INSPECTED) {
            true => self.inspect(id, frame, packet, segment),
            false => self.forward(id, frame, packet),
        }
    }

    /// A guess at who opened a connection whose opening we did not see.
    fn looks_inbound(&self, connection: &Connection) -> bool {
        self.limiter.is_served(connection) || connection.port <= connection.client_port
    }

    /// Sends a packet that has no flow. It meets the limits on traffic, but cannot be queued.
    pub(super) fn forward_untracked(&mut self, frame: P::Frame, packet: &Packet) {
        let connection = connection_of(frame.bytes(), packet);
        if packet.from() == Side::Outside && self.is_virtual(connection.server) {
            return self.discard(frame, DropReason::NotServed);
        }
        let mut verdict = TrafficVerdict::Pass;
        let is_inbound = self.looks_inbound(&connection);
        if is_inbound && self.limiter.is_enforcing() {
            let (mut ticket, origin) = (Ticket::default(), || State::SynSent.origin_of(frame.bytes(), packet));
            self.limiter.renew(&mut ticket, &connection, false, self.now);
            verdict =
                self.limiter.renewed(&mut ticket, &connection, self.now).charge(packet.ip_len(), origin, self.now);
            self.limiter.release(&mut ticket, self.now);
        }
        if is_inbound && self.limiter.is_packet_due(packet.ip_len()) {
            self.sample_packet(&connection, packet, verdict == TrafficVerdict::Pass);
        }
        match verdict {
            TrafficVerdict::Pass => self.send(frame, packet),
            TrafficVerdict::Blocked => self.discard(frame, DropReason::Blocked),
            _ => self.discard(frame, DropReason::Bandwidth),
        }
    }

    /// Whether there is room for one more flow, if need be at the cost of one that carries nothing.
    #[inline]
    pub(super) fn make_room(&mut self, is_tcp: bool) -> bool {
        if !is_tcp && self.limiter.reserves_keys(self.now) {
            self.counters.add(Total::KeyOverflows, 1);
            return false;
        }
        if !self.flows.is_full() {
            return true;
        }
        for _ in 0..EVICTION_SCAN {
            let id = self.timers.eviction.next(self.flows.last_id());
            // Anyone can forge such UDP, and its next datagram opens it again.
            let gives_way = is_tcp && self.flows[id].state.is_unproven_udp() && self.flows[id].backlog == 0;
            if gives_way || self.flows[id].is_dead() {
                self.counters.add(Total::FlowOverflows, gives_way.into());
                self.remove(id);
                return true;
            }
        }
        self.counters.add(Total::FlowOverflows, 1);
        false
    }

    /// Ends a flow that anyone could have forged, if proven ones need what it holds.
    pub(super) fn evict_if_unproven(&mut self, id: FlowId) {
        let flow = &self.flows[id];
        if (flow.state.is_unproven_udp() || flow.state == State::Unconfirmed)
            && flow.has(Flow::LIMITED)
            && self.limiter.must_yield(&flow.ticket, &self.flows.connection(id), self.now)
        {
            self.counters.notice(Notice::UnprovenEvicted);
            self.remove(id);
        }
    }

    /// With a ticket, the flow is an admitted connection.
    #[inline]
    pub(super) fn add_flow(
        &mut self,
        frame: &P::Frame,
        staged: &Staged,
        state: State,
        ticket: Option<Ticket>,
    ) -> Option<FlowId> {
        let packet = &staged.packet;
        let id = self.insert_flow(staged.key, staged.place, packet.addresses(frame.bytes()), packet.from(), state)?;
        if let Some(ticket) = ticket {
            self.count_as_admitted(id, ticket);
        }
        Some(id)
    }

    #[inline]
    pub(super) fn insert_flow(
        &mut self,
        key: FlowKey,
        place: Place,
        addresses: [Address; 2],
        from: Side,
        state: State,
    ) -> Option<FlowId> {
        let id = self.flows.insert(key, place, addresses)?;
        let flow = &mut self.flows[id];
        (flow.state, flow.seen) = (state, Stamp::at(self.now));
        flow.set(Flow::FROM_INSIDE, from == Side::Inside);
        Some(id)
    }

    #[inline]
    pub(super) fn count_as_admitted(&mut self, id: FlowId, ticket: Ticket) {
        self.flows[id].ticket = ticket;
        self.flows[id].set(Flow::LIMITED, true);
        self.active += 1;
        // Its hello could yet get it refused, and it must count as one or the other.
        if !ticket.reads_hello() {
            self.count_admission(id);
        }
    }

    #[inline]
    pub(super) fn count_admission(&mut self, id: FlowId) {
        self.counters.add(Total::Admitted, 1);
        if self.limiter.is_connection_due() {
            self.sample_admitted(id);
        }
    }

    pub(super) fn count_as_adopted(&mut self, id: FlowId) {
        self.flows[id].set(Flow::LIMITED, true);
        self.counters.add(Total::Adopted, 1);
        self.renew(id, true);
    }

    #[cold]
    pub(super) fn wake(&mut self, id: FlowId) {
        let flow = &mut self.flows[id];
        flow.state = if flow.tcp.is_finishing() { State::Closing } else { State::Established };
        self.count_as_adopted(id);
    }

    /// Whose share of a pool the flow draws on.
    #[inline]
    pub(super) fn holder(&self, id: FlowId) -> Holder {
        if self.flows[id].state.is_proven() {
            self.holder_at(self.flows.connection(id).client)
        } else {
            Holder::UNPROVEN
        }
    }

    #[inline]
    pub(super) fn holder_at(&self, address: Address) -> Holder {
        Holder::of(self.limiter.client_of(address), &self.flows.seed)
    }

    /// The flow's limits under the policy in force. `None` only for a flow that meets none.
    #[inline(always)]
    pub(super) fn limits(&mut self, id: FlowId) -> Option<FlowLimiter<'_>> {
        self.renew_if_stale(id);
        self.limiter.for_flow(&mut self.flows[id].ticket)
    }

    #[inline(always)]
    pub(super) fn renew_if_stale(&mut self, id: FlowId) {
        let flow = &self.flows[id];
        if flow.is_stale(&self.limiter) {
            self.renew(id, flow.ticket.is_counted());
        }
    }

    /// Puts a flow under the current policy, as an open connection or not.
    #[inline(never)]
    pub(super) fn renew(&mut self, id: FlowId, counted: bool) {
        if self.is_proxied(id) {
            // It follows `dataplane.address`, which a reload can change.
            self.flows.set_server_link(id, self.own_link);
        }
        let connection = self.flows.connection(id);
        let flow = &mut self.flows[id];
        self.active = self.active + usize::from(counted) - usize::from(flow.ticket.is_counted());
        let read_hello = flow.ticket.reads_hello();
        self.limiter.renew(&mut flow.ticket, &connection, counted, self.now);
        if flow.ticket.reads_hello() {
            return;
        } else if read_hello {
            self.end_naming(id);
        }
        let flow = &self.flows[id];
        // Anyone can forge a request outside a connection, and would spend others' budgets with it.
        let is_real =
            flow.state == State::Established || (flow.state, self.source) == (State::Unconfirmed, Source::Capture);
        let wanted = flow.is_read_as_http() && !flow.ticket.is_blocked();
        if wanted && is_real && !flow.has(Flow::INSPECTED) {
            self.start_inspection(id, false);
        } else if !wanted && flow.has(Flow::INSPECTED) && self.http[id as usize].answer == 0 {
            self.stop_inspection(id);
        }
    }

    /// A connection is over. Its slot is free at once, though its last packets may still be queued.
    #[inline]
    pub(super) fn close(&mut self, id: FlowId) {
        if self.flows[id].backlog == 0 {
            return self.remove(id);
        }
        self.end_inspection(id, DropReason::ConnectionEnded);
        self.flows[id].state = State::Closed;
        self.renew(id, false);
    }

    /// Ends a connection that we are breaking off, and stays to deal with its stragglers.
    pub(super) fn cut_off(&mut self, id: FlowId, state: State) {
        self.release(id, DropReason::RefusedConnection);
        (self.flows[id].state, self.flows[id].seen) = (state, Stamp::at(self.now));
    }

    #[inline]
    pub(super) fn remove(&mut self, id: FlowId) {
        self.release(id, DropReason::ConnectionEnded);
        self.flows.remove(id);
    }

    /// Frees all that a flow holds. Frames that still wait are dropped for `reason`.
    #[inline]
    pub(super) fn release(&mut self, id: FlowId, reason: DropReason) {
        if self.flows[id].is_half_open() {
            self.note_failed_handshake(id);
        }
        self.end_inspection(id, reason);
        self.drop_backlog(id, reason);
        if self.flows[id].ticket.reads_hello() {
            self.end_naming(id);
        }
        if self.flows[id].has(Flow::SPLICED) {
            self.splices.end_call(id);
        }
        if self.is_proxied(id) {
            self.forget_proxied(id);
        }
        if self.flows[id].has(Flow::DELAYED) {
            self.drop_delayed(id, reason);
        }
        let flow = &mut self.flows[id];
        self.active -= usize::from(flow.ticket.is_counted());
        self.limiter.release(&mut flow.ticket, self.now);
        flow.set(Flow::LIMITED, false);
    }
}

#[inline]
pub(super) fn connection_of(frame: &[u8], packet: &Packet) -> Connection {
    let ([client, server], [client_port, port]) = (packet.addresses(frame), packet.ports);
    Connection { client, client_port, server, port, protocol: packet.protocol(), placement: Placement::default() }
}
