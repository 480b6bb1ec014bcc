//! Compiles pools, their routes and their rotations.

use std::hash::Hasher;
use std::net::SocketAddr;
use std::sync::Arc;

use ratewall_base::Error;
use ratewall_shared::cluster::Scope;
use ratewall_shared::policy::{self, Conditions, Count, Level, Policy, Protocol, Quota, QuotaKind, Schedule};
use siphasher::sip::SipHasher13;

use super::builder::Builder;
use super::rules::service_ids;
use crate::ids::{LimitIndex, MemberId, Slot};
use crate::policy::patterns::PatternsBuilder;
use crate::policy::{
    BackendId, Condition, Keying, Member, MemberKind, Pool, Pools, QuotaLimits, ReverseNat, Route, ServiceScope,
    Topology,
};
use crate::store::TurnCell;

/// Weights that add up to more than this, even in their lowest terms, are rounded.
const LONGEST_ROTATION: u64 = 4_096;

impl Pool {
    fn new(schedule: Schedule, members: Vec<Arc<Member>>, turn: (Slot, TurnCell)) -> Self {
        let weights: Vec<u64> =
            members.iter().map(|member| if member.enabled { member.weight.into() } else { 0 }).collect();
        Self { schedule, members, rotation: rotation(&weights), turn, routes: None }
    }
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
        scopes: &mut [ServiceScope],
        previous: &Topology,
        builder: &mut Builder<'_>,
    ) -> Result<Self, Error> {
        let (presence, is_nat_first) = (policy.presence.clone(), previous.is_nat_first.clone());
        let topology = Topology { presence, is_nat_first, ..Topology::default() };
        let mut compiling = Compiling { builder, previous, topology, pools: Self::default() };
        let (mut patterns, services) = (PatternsBuilder::default(), service_ids(policy));
        for (service, scope) in policy.services.iter().zip(&mut scopes[1..]).filter(|(each, _)| each.is_virtual()) {
            compiling.topology.virtual_addresses.insert(service.address.into());
            if service.pool.upstream.source_nat && !service.is_proxied {
                compiling.topology.source_nat_services.insert((service.address.into(), service.port, service.protocol));
            }
            let pool = scope.pool.insert(compiling.pool(
                service,
                &service.pool,
                &service.name,
                scope.limits,
                MemberId::NONE,
            )?);
            if service.is_proxied {
                compiling.topology.proxied_addresses.insert(service.address.into());
                let condition = |when| Condition::compile(when, &services, &policy.client, &mut patterns);
                pool.routes = Some(routes(&service.pool, pool, compiling.builder, condition));
            }
        }
        let Topology { source_nat_servers, is_nat_first, .. } = &mut compiling.topology;
        for &(address, port, _) in source_nat_servers.iter().filter(|(.., protocol)| *protocol == Protocol::Tcp) {
            is_nat_first.entry(SocketAddr::new(address.into(), port)).or_insert(true);
        }
        Ok(Self { topology: Arc::new(compiling.topology), patterns: patterns.build()?, ..compiling.pools })
    }
}

impl Compiling<'_, '_> {
    fn pool(
        &mut self,
        service: &policy::Service,
        pool: &policy::Pool,
        path: &str,
        owner: QuotaLimits,
        sub: MemberId,
    ) -> Result<Pool, Error> {
        let mut members = Vec::new();
        for server in &pool.servers {
            let name = server.endpoint.to_string();
            let (id, limits, open_count) =
                self.limits(&format!("{path}.server.{name}"), &server.quota, service.reach)?;
            let backend =
                self.topology.add_backend(server.endpoint, &pool.health, &pool.check_transport(server), self.previous);
            let endpoint = SocketAddr::new(service.address, service.port);
            let reverse = ReverseNat { endpoint, placement: BackendId::new(sub, id), backend: Arc::clone(&backend) };
            let key = (server.endpoint.ip().into(), server.endpoint.port(), service.protocol);
            if service.is_proxied {
                self.topology.is_nat_first.entry(server.endpoint).or_insert(false);
            } else if service.pool.upstream.source_nat {
                self.topology.source_nat_servers.insert(key);
            } else {
                self.pools.reverse_nat.entry(key).or_insert(reverse);
            }
            let (weight, enabled, hash) = (server.weight, server.enabled, stable_hash(&name));
            members.push(Arc::new(Member {
                id,
                name,
                weight,
                enabled,
                hash,
                limits,
                open_count,
                kind: MemberKind::Server(backend),
            }));
        }
        for sub in &pool.subs {
            let (name, path) = (sub.name.clone(), format!("{path}.sub.{}", sub.name));
            let (id, limits, open_count) = self.limits(&path, &sub.quota, service.reach)?;
            let kind = MemberKind::Sub(self.pool(service, &sub.pool, &path, limits, id)?);
            let (weight, enabled, hash) = (sub.weight, sub.enabled, stable_hash(&name));
            members.push(Arc::new(Member { id, name, weight, enabled, hash, limits, open_count, kind }));
        }
        self.pools.members.extend(members.iter().map(|member| (member.id, Arc::clone(member))));
        Ok(Pool::new(pool.schedule, members, (self.builder.limit(owner.open_count()).slot, TurnCell::Pool)))
    }

    fn limits(
        &mut self,
        path: &str,
        quota: &Quota,
        reach: Scope,
    ) -> Result<(MemberId, QuotaLimits, LimitIndex), Error> {
        let builder = &mut *self.builder;
        let limits = builder.add_quota(quota, Level::Service(path), reach)?;
        for id in QuotaKind::ALL.into_iter().filter_map(|kind| limits.get(kind)) {
            let limit = builder.limit(id);
            if limit.count == Count::Connections {
                limit.keying = Keying::PoolMember;
                // A lease would hide from other workers whether there is room.
                limit.meter.bucket_mut().into_iter().for_each(|bucket| bucket.batch = 0);
                let info = limit.info.index();
                Arc::make_mut(&mut builder.infos[info]).action = builder.options.error_response.action();
            }
        }
        let open_count = limits.open_count();
        Ok((MemberId(builder.limit_id(open_count).0), limits, open_count))
    }
}

/// A disabled sub-service keeps its route, so that its requests do not go to servers that are not meant for them.
fn routes<'a>(
    written: &'a policy::Pool,
    pool: &Pool,
    builder: &Builder<'_>,
    mut condition: impl FnMut(&'a Conditions) -> Condition,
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
        let turn = (builder.limits[members[0].open_count.index()].slot, TurnCell::Route);
        Route { when: when.map(&mut condition), pool: Pool::new(pool.schedule, members, turn) }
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
