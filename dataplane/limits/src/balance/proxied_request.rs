//! Requests to a proxied service, where a sub-service and a server are chosen for each.

use std::net::SocketAddr;
use std::sync::Arc;

use ratewall_base::Time;
use ratewall_shared::policy::{Action, QuotaKind, Response};
use ratewall_shared::stats::Traffic;

use super::claims::Price;
use super::connection::service_of;
use super::holds::{Chain, Role};
use super::key::Subject;
use super::pool::{ATTEMPTS, Scheduled, chooser, pool_of, schedule};
use super::schedule::Chooser;
use super::{
    BackendChoice, BackendId, Connection, FlowLimiter, FlowLimits, InProgress, LimitReason, Limiter, RequestSlot,
    RequestVerdict,
};
use crate::compile::{BoundId, Compiled, Kind, Pool, Tally};
use crate::meter::{Ticks, nanoseconds, ticks};
use crate::request::View;
use crate::work::Work;
use crate::{LimitInfo, ParsedRequest, Status};

/// A full segment's data, and the headers that are charged with it.
const SEGMENT: usize = 1_460;
const HEADERS: u32 = 40;
const SHORTEST_WAIT_NS: u64 = 200_000;

/// Whether there is an idle connection to a server, whose use is no new connection.
pub type HasIdleConn<'a> = &'a dyn Fn(SocketAddr) -> bool;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoBackend {
    /// No `when` matches, and every member has one.
    NoRoute,
    Down,
    Full,
}

/// An admitted request. It must be ended once, with [`Limiter::end_proxied`].
#[derive(Clone, Copy)]
pub struct ProxiedRequest {
    connection: Connection,
    /// The server to try first.
    choice: Result<BackendChoice, NoBackend>,
    in_progress: InProgress,
    /// Its place on its server and sub-service.
    berth: Chain,
    /// The last servers that failed it.
    shunned: [u32; 2],
}

impl ProxiedRequest {
    /// Whether some limit may want to judge its response.
    pub fn awaits_status(&self) -> bool {
        !self.in_progress.is_empty()
    }

    /// Has the next try go to another server.
    pub fn exclude_server(&mut self) {
        self.shunned = [self.connection.placement.server, self.shunned[0]];
    }

    /// Has it try `server` first, if that is in the sub-service that it was admitted to.
    pub fn prefer(&mut self, server: BackendChoice) {
        self.choice =
            self.choice.map(|choice| if choice.placement.sub == server.placement.sub { server } else { choice });
    }

    pub fn service(&self) -> SocketAddr {
        SocketAddr::new(self.connection.server.into(), self.connection.port)
    }
}

impl FlowLimiter<'_> {
    pub fn is_trusted_proxy(&self) -> bool {
        self.limiter.trusts(self.ticket)
    }

    /// As [`Self::admit_request`], with a choice of server. A pool with no room refuses it at no cost.
    pub fn admit_proxied(
        &mut self,
        connection: &Connection,
        request: &ParsedRequest<'_>,
        warm: HasIdleConn<'_>,
        now: impl Into<Time>,
    ) -> (RequestVerdict, ProxiedRequest) {
        let now = now.into().as_nanos();
        let work = Work::new();
        let scheduled = self.limiter.route(connection, request, warm, false, &work, ticks(now));
        let choice = scheduled.map(|scheduled| scheduled.assignment);
        let connection =
            Connection { placement: choice.map(|choice| choice.placement).unwrap_or_default(), ..*connection };
        let mut errand =
            ProxiedRequest { connection, choice, in_progress: InProgress::default(), berth: 0, shunned: [0; 2] };
        if let Ok(Scheduled { full: Some((bound, excess)), .. }) = scheduled {
            return (self.limiter.refuse_for_pool(self.ticket, &connection, bound, excess, now), errand);
        }
        let turn = RequestSlot { in_progress: &mut errand.in_progress, number: 0, can_wait: true };
        (self.limiter.decide_request(self.ticket, &connection, request, turn, &work, now), errand)
    }
}

impl Limiter {
    pub(crate) fn trusts(&self, ticket: &FlowLimits) -> bool {
        self.local.policy.clients.classes[ticket.class as usize].trusted
    }

    pub fn is_proxied(&self, connection: &Connection) -> bool {
        pool_of(&self.local.policy, connection).is_some_and(|pool| pool.routes.is_some())
    }

    pub(super) fn route(
        &mut self,
        connection: &Connection,
        request: &ParsedRequest<'_>,
        warm: HasIdleConn<'_>,
        is_trial: bool,
        work: &Work,
        now: Ticks,
    ) -> Result<Scheduled, NoBackend> {
        let (policy, matches) = (&*self.local.policy, &mut self.local.route_matches);
        let routes = pool_of(policy, connection).and_then(|pool| pool.routes.as_ref()).ok_or(NoBackend::Down)?;
        if routes.iter().any(|route| route.when.is_some()) {
            // To guess at a route could lead it past a sub-service's limits.
            let view = View::new(request, &mut self.scratch, work);
            policy.pools.patterns.scan(&view, matches).map_err(|_| NoBackend::Full)?;
        }
        let is_trusted = |address| policy.clients.class(address).trusted;
        let forwarded = is_trusted(connection.client).then(|| request.forwarded_client(is_trusted)).flatten();
        let connection = &Connection { client: forwarded.unwrap_or(connection.client), ..*connection };
        let subject = Subject::new(policy, connection, service_of(policy, connection), None, 0);
        let route = routes.iter().find(|route| route.when.as_ref().is_none_or(|when| subject.passes(when, matches)));
        let chooser = Chooser { warm, is_trial, ..chooser(policy, &self.keys, connection, now) };
        schedule(&route.ok_or(NoBackend::NoRoute)?.pool, chooser, &mut self.local.tallies).ok_or(NoBackend::Down)
    }

    /// The connection is open already, so the client is always told why.
    #[cold]
    fn refuse_for_pool(
        &mut self,
        ticket: &FlowLimits,
        connection: &Connection,
        bound: BoundId,
        excess: LimitReason,
        now: u64,
    ) -> RequestVerdict {
        let mut refusal = self.refusal(bound, excess, 0);
        if !matches!(refusal.limit.action, Action::Respond(_)) {
            let action = Action::Respond(Response::stock(503));
            refusal.limit = Arc::new(LimitInfo { action, ..LimitInfo::clone(&refusal.limit) });
        }
        let tallies = &mut self.local.tallies[self.local.policy.bound(bound).limit as usize];
        tallies[Tally::Matched as usize] += 1;
        tallies[Tally::Exceeded as usize] += 1;
        self.tally_refusal(ticket.service, excess);
        self.count_request(connection.client, false, now);
        RequestVerdict { matched_url_rule: false, delay_ns: 0, refusal: Some(refusal) }
    }

    /// Takes a place on a server, in exchange for any that the errand had. It stays with its sub-service,
    /// whose request limit it has paid.
    pub fn take_server(
        &mut self,
        errand: &mut ProxiedRequest,
        warm: HasIdleConn<'_>,
        now: impl Into<Time>,
    ) -> Result<BackendChoice, NoBackend> {
        let now = now.into().as_nanos();
        let now = ticks(now);
        errand.berth = self.holds.release(errand.berth, 0, &self.keys, now, |_| true);
        let first = errand.choice?;
        let is_good = !errand.shunned.contains(&first.placement.server);
        let mut next = Some(first).filter(|_| is_good && self.server_status(first.placement) == Some(Status::Up));
        let (mut shunned, mut unserved) = ([0; 2 + ATTEMPTS], NoBackend::Down);
        shunned[..2].copy_from_slice(&errand.shunned);
        for attempt in 2..shunned.len() {
            let assignment = next.take().or_else(|| self.choose_again(errand, &shunned, warm, now)).ok_or(unserved)?;
            if self.claim_berth(assignment.placement, warm(assignment.server), &mut errand.berth, now) {
                errand.connection.placement = assignment.placement;
                return Ok(assignment);
            }
            (shunned[attempt], unserved) = (assignment.placement.server, NoBackend::Full);
        }
        Err(unserved)
    }

    fn choose_again(
        &mut self,
        errand: &ProxiedRequest,
        shunned: &[u32],
        warm: HasIdleConn<'_>,
        now: Ticks,
    ) -> Option<BackendChoice> {
        let (policy, sub) = (&*self.local.policy, errand.connection.placement.sub);
        let pool = if sub == 0 { pool_of(policy, &errand.connection)? } else { pool_of_sub(policy, sub)? };
        let chooser =
            Chooser { shunned, warm, takes_subs: false, ..chooser(policy, &self.keys, &errand.connection, now) };
        let assignment = schedule(pool, chooser, &mut self.local.tallies)?.assignment;
        Some(BackendChoice { placement: BackendId { sub, ..assignment.placement }, ..assignment })
    }

    fn claim_berth(&mut self, placement: BackendId, is_warm: bool, berth: &mut Chain, now: Ticks) -> bool {
        let policy = &*self.local.policy;
        for member in policy.pools.of(placement) {
            let rate = member.bounds.get(QuotaKind::ConnectionsPerSecond).filter(|_| !is_warm);
            for bound in [member.gauge].into_iter().chain(rate) {
                let slot = policy.bound(bound).slot;
                if self.keys.entry(slot).pin() {
                    self.claims.add_pinned(bound, slot, 1);
                }
            }
        }
        let granted = self.claims.settle(&mut self.local, &self.keys, Price::ONE, now);
        self.claims.tally(&mut self.local);
        if granted {
            for claim in &mut self.claims.list {
                match self.holds.push(berth, claim.slot, claim.uses, Role::Open) {
                    true => claim.uses = 0,
                    false => self.key_overflows += 1,
                }
            }
            self.tally_members(placement, Tally::Connections, (!is_warm).into());
        }
        self.claims.release(&self.keys, now);
        granted
    }

    /// As [`Self::client_of`], for a request from `address`: behind a trusted proxy, the forwarded client.
    #[doc(hidden)]
    pub fn requester_of(&self, address: crate::Address, request: &ParsedRequest<'_>) -> crate::Address {
        let is_trusted = |address| self.local.policy.clients.class(address).trusted;
        self.client_of(is_trusted(address).then(|| request.forwarded_client(is_trusted)).flatten().unwrap_or(address))
    }

    /// Takes in the status of the response. True if it is to be withheld.
    pub fn judge_proxied(&mut self, errand: &ProxiedRequest, status: u16, now: impl Into<Time>) -> bool {
        let now = now.into().as_nanos();
        self.judge_response(errand.in_progress, 0, status, errand.connection.client, now)
    }

    /// `traffic` is what passed between us and its server.
    pub fn end_proxied(&mut self, mut errand: ProxiedRequest, traffic: Traffic, now: impl Into<Time>) {
        let now = now.into().as_nanos();
        self.end_all_requests(&mut errand.in_progress, now);
        self.holds.release(errand.berth, 0, &self.keys, ticks(now), |_| true);
        let policy = &*self.local.policy;
        for member in policy.pools.of(errand.connection.placement) {
            let tallies = &mut self.local.tallies[policy.bound(member.gauge).limit as usize];
            tallies[Tally::Packets as usize] += traffic.packets;
            tallies[Tally::BytesIn as usize] += traffic.bytes_in;
            tallies[Tally::BytesOut as usize] += traffic.bytes_out;
        }
    }

    fn bandwidth_of_sub(&self, placement: BackendId) -> Option<BoundId> {
        let sub = (placement.sub != 0).then(|| self.local.policy.pools.members.get(&placement.sub))??;
        sub.bounds.get(QuotaKind::BandwidthKbps)
    }

    pub fn meters_sub(&self, placement: BackendId) -> bool {
        self.bandwidth_of_sub(placement).is_some()
    }

    /// Charges up to `wanted` bytes to a sub-service's bandwidth. Gives how many, or else how long to wait.
    pub fn charge_sub(&mut self, placement: BackendId, wanted: usize, now: impl Into<Time>) -> Result<usize, u64> {
        let now = now.into().as_nanos();
        let Some(bound) = self.bandwidth_of_sub(placement) else { return Ok(wanted) };
        let mut paid = 0;
        while paid < wanted {
            let len = (wanted - paid).min(SEGMENT);
            self.claims.add(bound, self.local.policy.bound(bound).slot);
            let price = Price { bytes: len as u32 + HEADERS, ..Price::ONE };
            let granted = self.claims.settle(&mut self.local, &self.keys, price, ticks(now));
            self.claims.tally(&mut self.local);
            let wait = self.claims.list.pop().map_or(0, |claim| nanoseconds(claim.wait));
            match (granted, paid) {
                (true, _) => paid += len,
                (false, 0) => return Err(wait.max(SHORTEST_WAIT_NS)),
                (false, _) => break,
            }
        }
        Ok(paid)
    }
}

fn pool_of_sub(policy: &Compiled, sub: u32) -> Option<&Pool> {
    match &policy.pools.members.get(&sub).filter(|member| member.enabled)?.kind {
        Kind::Sub(pool) => Some(pool),
        Kind::Server(_) => None,
    }
}
