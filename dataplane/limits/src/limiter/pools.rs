//! The methods for services that have a pool.

use std::net::SocketAddr;
use std::sync::Arc;

use ratewall_base::{Address, Time};
use ratewall_shared::stats::Traffic;

use super::Limiter;
use crate::balance::{self, HasIdleConn, NoBackend, PoolRefusal, ProxiedRequest};
use crate::decide::FlowLimits;
use crate::policy::{BackendChoice, BackendId, Connection, Status, Topology};

impl Limiter {
    #[inline]
    pub fn topology(&self) -> &Arc<Topology> {
        &self.context.policy.pools.topology
    }

    pub fn has_pool(&self, connection: &Connection) -> bool {
        self.context.policy.pool_of(connection).is_some()
    }

    pub fn is_proxied(&self, connection: &Connection) -> bool {
        self.context.policy.is_proxied(connection)
    }

    /// The address and port of each proxied service.
    #[doc(hidden)]
    pub fn proxied_services(&self) -> impl Iterator<Item = (Address, u16)> {
        let policy = &self.context.policy;
        let proxied = policy.service_ids.iter().filter(|&(_, &id)| policy.scope(id).is_proxied());
        proxied.map(|(&(address, port, _), _)| (address, port))
    }

    /// As [`Self::admit`], with a server. `is_taken` names those that the client's port already has a flow with.
    pub fn admit_to_pool(
        &mut self,
        connection: &Connection,
        is_taken: impl Fn(SocketAddr) -> bool,
        now: impl Into<Time>,
    ) -> Result<(FlowLimits, BackendChoice), PoolRefusal> {
        let cx = &mut self.context.at(now);
        match self.reject_cache.reject(cx, connection) {
            Some(refusal) => Err(PoolRefusal { refusal, answer: None }),
            None => balance::admit(cx, &mut self.decider, &self.turns, connection, is_taken),
        }
    }

    /// The likeliest server of a connection whose start we did not see. Under persistence it is the right one.
    pub fn guess_server(&self, connection: &Connection, now: impl Into<Time>) -> Option<BackendChoice> {
        balance::guess(&self.context, connection, now.into().into())
    }

    /// If `connection` names a server of some pool: that pool's service, and the server.
    pub fn guess_service(&self, connection: &Connection) -> Option<(SocketAddr, BackendChoice)> {
        let found =
            self.context.policy.pools.reverse_nat.get(&(connection.server, connection.port, connection.protocol))?;
        Some((found.endpoint, BackendChoice::new(found.placement, &found.backend)))
    }

    /// The status of a connection's server; `None` if that is disabled or has left the policy.
    pub fn server_status(&self, placement: BackendId) -> Option<Status> {
        self.context.policy.pools.status(placement)
    }

    /// Takes a place on a server, in exchange for any that the request had. It stays with its sub-service,
    /// whose request limit it has paid.
    pub fn take_server(
        &mut self,
        request: &mut ProxiedRequest,
        has_idle_conn: HasIdleConn<'_>,
        now: impl Into<Time>,
    ) -> Result<BackendChoice, NoBackend> {
        request.take_server(&mut self.context.at(now), &mut self.decider, has_idle_conn)
    }

    /// Takes in the status of the response. True if it is to be withheld.
    pub fn judge_proxied(&mut self, request: &ProxiedRequest, status: u16, now: impl Into<Time>) -> bool {
        request.judge(&mut self.context.at(now), &self.decider, status)
    }

    /// `traffic` is what passed between us and its server.
    pub fn end_proxied(&mut self, request: ProxiedRequest, traffic: Traffic, now: impl Into<Time>) {
        request.end(&mut self.context.at(now), &mut self.decider, traffic);
    }

    pub fn meters_sub(&self, placement: BackendId) -> bool {
        balance::sub_bandwidth(&self.context.policy, placement).is_some()
    }

    /// Charges up to `wanted` bytes to a sub-service's bandwidth. Gives how many, or else how long to wait.
    pub fn charge_sub(&mut self, placement: BackendId, wanted: usize, now: impl Into<Time>) -> Result<usize, u64> {
        balance::charge_sub(&mut self.context.at(now), &mut self.decider, placement, wanted)
    }
}
