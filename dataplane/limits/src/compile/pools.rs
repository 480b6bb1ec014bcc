//! Pools, in the form that choosing a server reads.

use std::hash::Hasher;
use std::net::SocketAddr;
use std::sync::Arc;

use hashbrown::HashMap;
use ratewall_shared::cluster::Reach;
use ratewall_shared::policy::{self, Conditions, Count, Level, Policy, Protocol, Quota, QuotaKind, Schedule};
use siphasher::sip::SipHasher13;

use super::rules::service_ids;
use super::{BoundId, Bounds, Builder, Scope, Test};
use crate::keys::Slot;
use crate::patterns::{Patterns, PatternsBuilder};
use crate::{Address, Backend, BackendId, Error, Topology};

/// Weights that add up to more than this, even in their lowest terms, are rounded.
const LONGEST_ROTATION: u64 = 4_096;

/// A gauge has no buckets, so its entry's cells keep turns: of its owner's pool, and of the route that it leads.
const POOL_TURN: usize = 2;
const ROUTE_TURN: usize = 1;

pub(crate) struct Pool {
    pub(crate) schedule: Schedule,
    pub(crate) members: Vec<Arc<Member>>,
    /// Indexes of members, each as often as its weight says, evenly spread.
    pub(crate) rotation: Vec<u32>,
    /// The entry and the cell that keep the place in the rotation for all workers.
    pub(crate) turn: (Slot, usize),
    /// Of a proxied service, in the order of trying.
    pub(crate) routes: Option<Vec<Route>>,
}

/// The members that have the same `when`, or have none.
pub(crate) struct Route {
    pub(crate) when: Option<Test>,
    pub(crate) pool: Pool,
}

impl Pool {
    fn new(schedule: Schedule, members: Vec<Arc<Member>>, turn: (Slot, usize)) -> Self {
        let weights: Vec<u64> =
            members.iter().map(|member| if member.enabled { member.weight.into() } else { 0 }).collect();
        Self { schedule, members, rotation: rotation(&weights), turn, routes: None }
    }
}

/// A server or a sub-service.
pub(crate) struct Member {
    /// The key space of its gauge, which stands for it across reloads.
    pub(crate) id: u32,
    pub(crate) name: String,
    pub(crate) weight: u32,
    pub(crate) enabled: bool,
    /// The same in every process, so that persistence outlives a restart.
    pub(crate) hash: u64,
    pub(crate) bounds: Bounds,
    /// Counts what is open on it, whether or not it has a cap.
    pub(crate) gauge: BoundId,
    pub(crate) kind: Kind,
}

pub(crate) enum Kind {
    Server(Arc<Backend>),
    Sub(Pool),
}

/// The service that a server's packets belong to, if no flow says.
pub(crate) struct Front {
    pub(crate) endpoint: SocketAddr,
    pub(crate) placement: BackendId,
    pub(crate) target: Arc<Backend>,
}

#[derive(Default)]
pub(crate) struct Pools {
    pub(crate) members: HashMap<u32, Arc<Member>>,
    pub(crate) fronts: HashMap<(Address, u16, Protocol), Front>,
    pub(crate) topology: Arc<Topology>,
    /// Of all routes. Apart from the rules' patterns, so that inline requests are not scanned for them.
    pub(crate) patterns: Patterns,
}

struct Compiling<'a, 'b> {
    builder: &'a mut Builder<'b>,
    previous: &'a Topology,
    topology: Topology,
    pools: Pools,
}

impl Pools {
    /// Also gives each of `scopes` its pool.
    pub(super) fn compile(
        policy: &Policy,
        scopes: &mut [Scope],
        previous: &Topology,
        builder: &mut Builder<'_>,
    ) -> Result<Self, Error> {
        let topology = Topology { presence: policy.presence.clone(), ..Topology::default() };
        let mut compiling = Compiling { builder, previous, topology, pools: Self::default() };
        let (mut patterns, services) = (PatternsBuilder::default(), service_ids(policy));
        for (service, scope) in policy.services.iter().zip(&mut scopes[1..]).filter(|(each, _)| each.is_virtual()) {
            compiling.topology.virtual_addresses.insert(service.address.into());
            let pool = scope.pool.insert(compiling.pool(service, &service.pool, &service.name, scope.bounds, 0)?);
            if service.is_proxied {
                compiling.topology.proxied_addresses.insert(service.address.into());
                let test = |when| Test::compile(when, &services, &mut patterns);
                pool.routes = Some(routes(&service.pool, pool, compiling.builder, test));
            }
        }
        Ok(Self { topology: Arc::new(compiling.topology), patterns: patterns.build()?, ..compiling.pools })
    }

    /// The sub-service, if there is one, and then the server. Either may have left the policy.
    #[inline]
    pub(crate) fn of(&self, placement: BackendId) -> impl Iterator<Item = &Member> {
        [placement.sub, placement.server]
            .into_iter()
            .filter(|&id| id != 0)
            .filter_map(|id| Some(&**self.members.get(&id)?))
    }
}

impl Compiling<'_, '_> {
    fn pool(
        &mut self,
        service: &policy::Service,
        pool: &policy::Pool,
        path: &str,
        owner: Bounds,
        sub: u32,
    ) -> Result<Pool, Error> {
        let mut members = Vec::new();
        for server in &pool.servers {
            let name = server.endpoint.to_string();
            let (id, bounds, gauge) = self.limits(&format!("{path}.server.{name}"), &server.quota, service.reach)?;
            let target = self.topology.watch(server.endpoint, &pool.health, self.previous);
            let endpoint = SocketAddr::new(service.address, service.port);
            let front = Front { endpoint, placement: BackendId { sub, server: id }, target: Arc::clone(&target) };
            if !service.is_proxied {
                let key = (server.endpoint.ip().into(), server.endpoint.port(), service.protocol);
                self.pools.fronts.entry(key).or_insert(front);
            }
            let (weight, enabled, hash) = (server.weight, server.enabled, stable_hash(&name));
            members.push(Arc::new(Member {
                id,
                name,
                weight,
                enabled,
                hash,
                bounds,
                gauge,
                kind: Kind::Server(target),
            }));
        }
        for sub in &pool.subs {
            let (name, path) = (sub.name.clone(), format!("{path}.sub.{}", sub.name));
            let (id, bounds, gauge) = self.limits(&path, &sub.quota, service.reach)?;
            let kind = Kind::Sub(self.pool(service, &sub.pool, &path, bounds, id)?);
            let (weight, enabled, hash) = (sub.weight, sub.enabled, stable_hash(&name));
            members.push(Arc::new(Member { id, name, weight, enabled, hash, bounds, gauge, kind }));
        }
        self.pools.members.extend(members.iter().map(|member| (member.id, Arc::clone(member))));
        Ok(Pool::new(pool.schedule, members, (self.builder.bounds[owner.gauge() as usize].slot, POOL_TURN)))
    }

    fn limits(&mut self, path: &str, quota: &Quota, reach: Reach) -> Result<(u32, Bounds, BoundId), Error> {
        let builder = &mut *self.builder;
        let bounds = builder.add_quota(quota, Level::Service(path), reach)?;
        for id in QuotaKind::ALL.into_iter().filter_map(|kind| bounds.get(kind)) {
            let bound = &mut builder.bounds[id as usize];
            if bound.count == Count::Connections {
                // A lease would hide from other workers whether there is room.
                (bound.in_pool, bound.batch) = (true, 0);
                Arc::make_mut(&mut builder.limits[bound.limit as usize]).action =
                    builder.options.error_response.action();
            }
        }
        let gauge = bounds.gauge();
        Ok((builder.limits[builder.bounds[gauge as usize].limit as usize].named.space, bounds, gauge))
    }
}

/// A disabled sub-service keeps its route, so that its requests do not go to servers that are not meant for them.
fn routes<'a>(
    written: &'a policy::Pool,
    pool: &Pool,
    builder: &Builder<'_>,
    mut test: impl FnMut(&'a Conditions) -> Test,
) -> Vec<Route> {
    let conditions = written.servers.iter().map(|_| None).chain(written.subs.iter().map(|sub| sub.when.as_ref()));
    let mut groups: Vec<(Option<&Conditions>, Vec<Arc<Member>>)> = Vec::new();
    for (when, member) in conditions.zip(&pool.members) {
        match groups.iter_mut().find(|(other, _)| *other == when) {
            Some((_, members)) => members.push(Arc::clone(member)),
            None => groups.push((when, vec![Arc::clone(member)])),
        }
    }
    if groups.is_empty() {
        return vec![Route { when: None, pool: Pool::new(pool.schedule, Vec::new(), pool.turn) }];
    }
    groups.sort_by_key(|(when, _)| when.is_none());
    let route = |(when, members): (Option<&'a Conditions>, Vec<Arc<Member>>)| {
        let turn = (builder.bounds[members[0].gauge as usize].slot, ROUTE_TURN);
        Route { when: when.map(&mut test), pool: Pool::new(pool.schedule, members, turn) }
    };
    groups.into_iter().map(route).collect()
}

fn stable_hash(name: &str) -> u64 {
    let mut hasher = SipHasher13::new();
    hasher.write(name.as_bytes());
    hasher.finish()
}

fn rotation(weights: &[u64]) -> Vec<u32> {
    let divisor = weights.iter().copied().fold(0, greatest_common_divisor).max(1);
    let total = weights.iter().sum::<u64>() / divisor;
    let length = total.min(LONGEST_ROTATION.max(8 * weights.len() as u64));
    let mut turns = Vec::new();
    for (member, weight) in (0..).zip(weights).filter(|(_, weight)| **weight > 0) {
        let count = (weight / divisor * length / total).max(1);
        // Each turn lies in the middle of its own share of the round.
        turns.extend((0..count).map(|turn| (((2 * turn + 1) << 32) / count, member)));
    }
    turns.sort_unstable();
    turns.into_iter().map(|(_, member)| member).collect()
}

fn greatest_common_divisor(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { greatest_common_divisor(b, a % b) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rotation_spreads_each_members_turns() {
        assert_eq!(rotation(&[1000, 1000, 0, 1000]), [0, 1, 3]);
        assert_eq!(rotation(&[500, 1000, 2000]), [2, 1, 2, 0, 2, 1, 2]);
        assert_eq!(rotation(&[65_535, 1]).iter().filter(|&&member| member == 1).count(), 1);
        assert_eq!(rotation(&[0]), [0; 0]);
    }
}
