//! Admitting connections to a service that has a pool.

use std::net::SocketAddr;
use std::sync::Arc;

use bytemuck::Zeroable;
use ratewall_base::Time;
use ratewall_shared::policy::{ErrorResponse, QuotaKind};

use super::connection::{CONNECTION_KINDS, service_of};
use super::holds::Role;
use super::schedule::{Choice, Chooser};
use super::{Connection, ConnectionRefusal, FlowLimits, LimitReason, Limiter, RequestRefusal};
use crate::compile::{BoundId, Compiled, Kind, Pool, TALLIES, Tally};
use crate::keys::{KeyTable, PIN};
use crate::meter::{Ticks, ticks};
use crate::work::Work;
use crate::{MacAddr, ParsedRequest, Status, Topology};

/// How often to choose again, when the server turns out to be taken or to have just filled up.
pub(super) const ATTEMPTS: usize = 8;

/// The sub-service and the server that a connection is on. 0 is none.
#[derive(Clone, Copy, Debug, Default, Zeroable)]
pub struct BackendId {
    pub(crate) sub: u32,
    pub(crate) server: u32,
}

impl BackendId {
    pub fn is_none(self) -> bool {
        self.server == 0
    }
}

#[derive(Clone, Copy, Debug)]
pub struct BackendChoice {
    pub placement: BackendId,
    pub server: SocketAddr,
    pub link: MacAddr,
}

pub struct PoolRefusal {
    pub refusal: ConnectionRefusal,
    /// Under `fail_on_rate_limit`, what an HTTP client is to be told.
    pub answer: Option<RequestRefusal>,
}

impl Choice<'_> {
    fn assignment(self) -> BackendChoice {
        let placement = BackendId { sub: self.sub.map_or(0, |sub| sub.id), server: self.server.id };
        BackendChoice { placement, server: self.target.endpoint, link: self.target.mac().unwrap_or_default() }
    }
}

/// The server to try. If it seems to have no room, no other may be tried, and this has the limit that says so.
#[derive(Clone, Copy)]
pub(super) struct Scheduled {
    pub(super) assignment: BackendChoice,
    pub(super) full: Option<(BoundId, LimitReason)>,
}

pub(super) fn schedule(pool: &Pool, chooser: Chooser<'_>, tallies: &mut [[u64; TALLIES]]) -> Option<Scheduled> {
    let (first, policy) = (chooser.choose(pool)?, chooser.policy);
    let Some((member, excess)) = first.members().find_map(|member| Some((member, chooser.excess(member)?))) else {
        return Some(Scheduled { assignment: first.assignment(), full: None });
    };
    tallies[policy.bound(member.gauge).limit as usize][Tally::blocked_by(excess) as usize] += 1;
    let other =
        (!policy.options.fail_on_rate_limit).then(|| Chooser { needs_room: true, ..chooser }.choose(pool)).flatten();
    let rate = member.bounds.get(QuotaKind::ConnectionsPerSecond).filter(|_| excess == LimitReason::Rate);
    let full = other.is_none().then_some((rate.unwrap_or(member.gauge), excess));
    Some(Scheduled { assignment: other.unwrap_or(first).assignment(), full })
}

pub(super) fn pool_of<'a>(policy: &'a Compiled, connection: &Connection) -> Option<&'a Pool> {
    policy.scopes[usize::from(service_of(policy, connection))].pool.as_ref()
}

pub(super) fn chooser<'a>(
    policy: &'a Compiled,
    keys: &'a KeyTable,
    connection: &Connection,
    now: Ticks,
) -> Chooser<'a> {
    let client = policy.clients.identify(connection.client);
    Chooser {
        policy,
        keys,
        client,
        now,
        status: Status::Up,
        needs_room: false,
        shunned: &[],
        takes_subs: true,
        warm: &|_| false,
        is_trial: false,
    }
}

impl Limiter {
    #[inline]
    pub fn topology(&self) -> &Arc<Topology> {
        &self.local.policy.pools.topology
    }

    pub fn has_pool(&self, connection: &Connection) -> bool {
        pool_of(&self.local.policy, connection).is_some()
    }

    /// As [`Self::admit`], with a server. `is_taken` names those that the client's port already has a flow with.
    pub fn admit_to_pool(
        &mut self,
        connection: &Connection,
        is_taken: impl Fn(SocketAddr) -> bool,
        now: impl Into<Time>,
    ) -> Result<(FlowLimits, BackendChoice), PoolRefusal> {
        let now = now.into().as_nanos();
        let now = ticks(now);
        let refuse = |excess, reset| Err(PoolRefusal { refusal: ConnectionRefusal { excess, reset }, answer: None });
        if let Some(excess) = self.refuse_spent_client(connection, now) {
            return refuse(excess, false);
        }
        let mut shunned = [0; ATTEMPTS];
        for attempt in 0..ATTEMPTS {
            let policy = &*self.local.policy;
            let chooser = Chooser { shunned: &shunned[..attempt], ..chooser(policy, &self.keys, connection, now) };
            let scheduled =
                pool_of(policy, connection).and_then(|pool| schedule(pool, chooser, &mut self.local.tallies));
            let Some(Scheduled { assignment, full }) = scheduled else { break };
            if is_taken(assignment.server) {
                shunned[attempt] = assignment.placement.server;
                continue;
            }
            let placed = Connection { placement: assignment.placement, ..*connection };
            let refused = match self.claim_connection(&placed, now) {
                Ok(ticket) => {
                    self.tally_members(placed.placement, Tally::Connections, 1);
                    return Ok((ticket, assignment));
                }
                Err(refused) => refused,
            };
            let options = self.options();
            // Another worker took the server's last room since we looked.
            if refused.by_pool.is_some() && full.is_none() && !options.fail_on_rate_limit {
                continue;
            }
            let answers =
                options.fail_on_rate_limit && options.error_response != ErrorResponse::Close && refused.is_http;
            let answer =
                refused.by_pool.filter(|_| answers).map(|bound| self.refusal(bound, refused.refusal.excess, 0));
            self.tally_refusal(service_of(&self.local.policy, connection), refused.refusal.excess);
            return Err(PoolRefusal { refusal: refused.refusal, answer });
        }
        // A server that is still being looked up will be there for the client's next SYN.
        let policy = &*self.local.policy;
        let pending = Chooser { status: Status::Pending, ..chooser(policy, &self.keys, connection, now) };
        let is_blocked = policy.clients.class(connection.client).block.is_some();
        refuse(
            LimitReason::NoServer,
            !is_blocked && !pool_of(policy, connection).is_some_and(|pool| pending.has_choice(pool)),
        )
    }

    pub(super) fn tally_members(&mut self, placement: BackendId, tally: Tally, count: u64) {
        let policy = &*self.local.policy;
        for member in policy.pools.of(placement) {
            self.local.tallies[policy.bound(member.gauge).limit as usize][tally as usize] += count;
        }
    }

    /// Where a connection, or on a proxied service its request, would go now. `None` if no server would take it.
    pub(super) fn foresee_server(
        &mut self,
        connection: &Connection,
        request: Option<&ParsedRequest<'_>>,
        now: Ticks,
    ) -> Option<BackendChoice> {
        if let Some(request) = request.filter(|_| self.is_proxied(connection)) {
            return self
                .route(connection, request, &|_| false, true, &Work::new(), now)
                .ok()
                .map(|found| found.assignment);
        }
        let policy = &*self.local.policy;
        let chooser = Chooser { is_trial: true, ..chooser(policy, &self.keys, connection, now) };
        schedule(pool_of(policy, connection)?, chooser, &mut self.local.tallies).map(|found| found.assignment)
    }

    /// The likeliest server of a connection whose start we did not see. Under persistence it is the right one.
    pub fn guess_server(&self, connection: &Connection, now: impl Into<Time>) -> Option<BackendChoice> {
        let now = now.into().as_nanos();
        let policy = &*self.local.policy;
        chooser(policy, &self.keys, connection, ticks(now)).choose(pool_of(policy, connection)?).map(Choice::assignment)
    }

    /// If `connection` names a server of some pool: that pool's service, and the server.
    pub fn guess_service(&self, connection: &Connection) -> Option<(SocketAddr, BackendChoice)> {
        let front = self.local.policy.pools.fronts.get(&(connection.server, connection.port, connection.protocol))?;
        let (placement, server) = (front.placement, front.target.endpoint);
        Some((front.endpoint, BackendChoice { placement, server, link: front.target.mac().unwrap_or_default() }))
    }

    /// The status of a connection's server; `None` if that is disabled or has left the policy.
    pub fn server_status(&self, placement: BackendId) -> Option<Status> {
        let members = self.local.policy.pools.of(placement).take_while(|member| member.enabled);
        members
            .filter_map(|member| if let Kind::Server(target) = &member.kind { Some(target.status()) } else { None })
            .next()
    }

    /// Adds the claims of a connection's sub-service and server.
    #[inline(never)]
    pub(super) fn gather_members(&mut self, placement: BackendId, ticket: &mut FlowLimits, now: Ticks) {
        let policy = &*self.local.policy;
        for member in policy.pools.of(placement) {
            let bounds = |kinds: &'static [QuotaKind]| kinds.iter().filter_map(|&kind| member.bounds.get(kind));
            let pinned = |id| Some((id, policy.bound(id).slot)).filter(|&(_, slot)| self.keys.entry(slot).pin());
            for (bound, slot) in bounds(&CONNECTION_KINDS).filter_map(pinned) {
                self.claims.add_pinned(bound, slot, 1);
            }
            for (bound, slot) in bounds(&[QuotaKind::BandwidthKbps]).filter_map(pinned) {
                if self.holds.push(&mut ticket.holds, slot, PIN, Role::Traffic(bound)) {
                    ticket.flags |= FlowLimits::TRAFFIC_RULES;
                } else {
                    self.key_overflows += 1;
                    self.keys.release(slot, PIN, now);
                }
            }
            let limits_requests = bounds(&[QuotaKind::RequestsPerSecond]).any(|id| policy.bound(id).enforced);
            ticket.set(FlowLimits::GUARDED, limits_requests && ticket.is_http());
        }
    }
}
