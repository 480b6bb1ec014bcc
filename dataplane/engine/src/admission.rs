//! What becomes of a packet that belongs to no flow: it opens one if the limits allow, or else is rejected.

mod cookie;
mod pooled;
mod reject;

use std::ops::ControlFlow::{Break, Continue};

pub(crate) use cookie::answer_syn;
use ratewall_limits::{Connection, FlowLimits};
use reject::NO_ROOM;
pub(crate) use reject::reject_cached;

use crate::conntrack::TrackedFlow;
use crate::context::Cx;
use crate::counters::{Notice, Total};
use crate::flow::{Flow, Lookup, State, Tcp};
use crate::packet::{Packet, Step, Verdict};
use crate::stages::Stages;
use crate::wire::{Kind, Segment, Side};
use crate::{DropReason, FramePool, bypass, proxy_workers, untracked};

/// How many flows a full table looks at, in search of one that is of no use to anybody.
const EVICTION_SCAN: usize = 16;

struct Opening<'a, P: FramePool> {
    cx: &'a mut Cx<P>,
    stages: &'a mut Stages<P>,
    packet: &'a mut Packet<P::Frame>,
    lookup: &'a Lookup,
    /// The SYN cookie that the client has returned, if the packet is its SYN made again.
    cookie: Option<u32>,
}

/// The packet goes on only if it has been given a flow.
#[inline(always)]
pub(crate) fn open<P: FramePool>(
    cx: &mut Cx<P>,
    stages: &mut Stages<P>,
    packet: &mut Packet<P::Frame>,
    lookup: &Lookup,
) -> Step {
    // Before any cookie, which only the worker that issued it can check.
    proxy_workers::steer(cx, stages, packet)?;
    let mut opening = Opening { cx, stages, packet, lookup, cookie: None };
    match opening.check_cookie()? {
        Some(pending) => opening.open_by_cookie(pending),
        None => opening.open(),
    }
}

impl<P: FramePool> Opening<'_, P> {
    #[inline(never)]
    fn open(&mut self) -> Step {
        if !self.packet.headers.is_tcp {
            if self.packet.headers.kind == Kind::Portless {
                return self.open_portless();
            } else if self.packet.from() == Side::Outside && self.is_neighbours() {
                return Break(Verdict::Forward);
            }
        }
        if self.cx.nat.has_pools() && self.open_pooled()? {
            return Continue(());
        }
        match (self.packet.headers.kind, self.packet.headers.is_tcp) {
            // Its first fragment came before it and opened no flow, so that was rejected.
            (Kind::LaterFragment, false) if !self.cx.flows.is_full() => {
                Break(Verdict::Drop(DropReason::RefusedConnection))
            }
            (Kind::Unfragmented | Kind::FirstFragment, false) => self.open_udp(),
            _ => match self.packet.tcp() {
                Some(syn) if syn.opens() && self.cx.is_intact(self.packet) => self.open_tcp(&syn),
                Some(segment) if segment.is_ordinary() => self.adopt_midstream(&segment),
                _ => self.leave_untracked(),
            },
        }
    }

    fn open_udp(&mut self) -> Step {
        let connection = self.packet.connection();
        if !self.make_room(false) {
            return if self.drops_overflow() { self.reject(NO_ROOM) } else { self.leave_untracked() };
        }
        let limits = self.admit(&connection)?;
        // A service that speaks first is answering a client that we have forgotten.
        let is_answer = limits.is_none() && self.cx.limiter.is_served(&connection);
        self.add_flow(State::UdpUnanswered, limits)?;
        self.note_tunnel();
        if is_answer {
            self.flow().count_as_adopted();
        }
        Continue(())
    }

    /// With no ports to tell a reply by, the outside host is always the client. Such a flow is no connection.
    #[inline(never)]
    fn open_portless(&mut self) -> Step {
        if self.packet.from() == Side::Inside
            || self.stages.local.is_addressed(self.cx, self.packet)
            || self.packet.headers.neighbour(self.packet.bytes()).is_some()
            || !self.make_room(false)
        {
            return bypass::handle(self.cx, self.stages, self.packet);
        }
        self.add_flow(State::UdpUnanswered, None)?;
        self.flow().put_under_limits(false);
        self.note_tunnel();
        Continue(())
    }

    /// Whether it is routing or redundancy on the link, between others than us.
    fn is_neighbours(&mut self) -> bool {
        self.stages.allowance.covers_control(self.cx, self.packet)
            && !self.stages.local.is_addressed(self.cx, self.packet)
    }

    fn note_tunnel(&mut self) {
        if self.packet.from() == Side::Outside && self.packet.headers.is_tunnel() {
            self.cx.counters.notice(Notice::Tunnel);
        }
    }

    fn open_tcp(&mut self, syn: &Segment) -> Step {
        let has_room = self.make_room(true);
        if !has_room && self.drops_overflow() {
            return self.reject(NO_ROOM);
        }
        let limits = self.admit(&self.packet.connection())?;
        if !has_room {
            if let Some(mut limits) = limits {
                self.cx.counters.add(Total::Admitted, 1);
                self.cx.count_attempt(self.packet.bytes(), &self.packet.headers, true);
                self.cx.limiter.release(&mut limits, self.cx.now);
            }
            return self.leave_untracked();
        }
        self.add_flow(State::SynSent, limits)?;
        self.pass_syn(syn);
        Continue(())
    }

    /// Limits apply only to what is started from the outside.
    #[inline(always)]
    fn admit(&mut self, connection: &Connection) -> Step<Option<FlowLimits>> {
        if self.packet.from() == Side::Inside {
            return Continue(None);
        }
        let admitted = match self.has_one_way_server() && self.cookie.is_none() {
            true => self.cx.limiter.admit_unproven(connection, self.cx.now),
            false => self.cx.limiter.admit(connection, self.cx.now),
        };
        match admitted {
            Ok(limits) => Continue(Some(limits)),
            Err(refusal) => self.reject(refusal),
        }
    }

    /// Starts to follow a connection that is older than we are, or that we had forgotten.
    fn adopt_midstream(&mut self, segment: &Segment) -> Step {
        let may_be_added = self.packet.from() == Side::Inside || !self.cx.limiter.reserves_keys(self.cx.now);
        if !may_be_added || self.add_flow(State::Unconfirmed, None).is_break() {
            self.cx.counters.add(Total::FlowOverflows, 1);
            return self.leave_untracked();
        }
        let id = self.packet.flow;
        self.cx.flows[id].tcp = Tcp::pick_up(self.packet.from(), segment);
        if untracked::looks_inbound(&self.cx.limiter, &self.cx.flows.connection(id)) {
            self.flow().put_under_limits(false);
            self.flow().adopt_if_one_way();
        }
        self.packet.segment = self.cx.flows[id].has(Flow::INSPECTED).then_some(*segment);
        Continue(())
    }

    fn leave_untracked(&mut self) -> Step {
        Break(untracked::meter(self.cx, self.packet).map_or(Verdict::Forward, Verdict::Drop))
    }

    /// Whether there is room for one more flow, if need be at the cost of one that carries nothing.
    #[inline]
    fn make_room(&mut self, is_tcp: bool) -> bool {
        if !is_tcp && self.cx.limiter.reserves_keys(self.cx.now) {
            self.cx.counters.add(Total::KeyOverflows, 1);
            return false;
        }
        !self.cx.flows.is_full() || self.evict(is_tcp)
    }

    fn evict(&mut self, for_tcp: bool) -> bool {
        for _ in 0..EVICTION_SCAN {
            let id = self.cx.flows.next_to_evict();
            let flow = &self.cx.flows[id];
            // Anyone can forge such a flow, and its next packet opens it again.
            let gives_way = (for_tcp || flow.is_portless()) && flow.state().is_unproven_udp() && !flow.is_shaped();
            if gives_way || flow.is_dead() {
                self.cx.counters.add(Total::FlowOverflows, gives_way.into());
                TrackedFlow::new(self.cx, self.stages, id).remove();
                return true;
            }
        }
        self.cx.counters.add(Total::FlowOverflows, 1);
        false
    }

    /// Gives the packet a new flow. With `limits`, that is an admitted connection.
    #[inline(always)]
    fn add_flow(&mut self, state: State, limits: Option<FlowLimits>) -> Step {
        let addresses = self.packet.headers.addresses(self.packet.bytes());
        let Some(id) = self.cx.flows.insert(self.lookup, addresses, self.packet.from(), state, self.cx.now) else {
            return Break(Verdict::Drop(DropReason::TableFull));
        };
        self.packet.flow = id;
        if let Some(limits) = limits {
            self.flow().count_as_admitted(limits);
        }
        Continue(())
    }

    #[inline(always)]
    fn flow(&mut self) -> TrackedFlow<'_, P> {
        TrackedFlow::new(self.cx, self.stages, self.packet.flow)
    }

    #[inline(always)]
    fn pass_syn(&mut self, syn: &Segment) {
        TrackedFlow::new(self.cx, self.stages, self.packet.flow).pass_syn(self.packet, syn);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::*;
    use crate::wire::SegmentSpec;

    #[test]
    fn a_syn_gets_a_flow_only_while_there_is_a_slot() {
        let (mut cx, mut stages) = (context("[client]\nmax_connections = 1"), stages());
        let over = Break(Verdict::Drop(DropReason::ConnectionConcurrency));
        for (port, step) in [(1, Continue(())), (2, over)] {
            let mut syn = syn();
            syn.headers.ports[0] = port;
            let lookup = cx.flows.lookup_of(syn.bytes(), &syn.headers);
            assert_eq!(open(&mut cx, &mut stages, &mut syn, &lookup), step);
            assert_eq!((cx.flows.len(), cx.active), (1, 1));
        }
        let mut reset = packet(Side::Outside, &SegmentSpec::reset(1, None));
        let lookup = cx.flows.lookup_of(reset.bytes(), &reset.headers);
        assert_eq!(open(&mut cx, &mut stages, &mut reset, &lookup), Break(Verdict::Forward));
    }
}
