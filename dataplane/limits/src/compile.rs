//! Compiles a policy into the immutable form that workers read. Runs on the control thread.

mod builder;
mod clients;
mod pools;
mod rules;

use std::sync::Arc;

use builder::Builder;
pub(crate) use builder::Names;
use bytemuck::Zeroable;
use hashbrown::{HashMap, HashSet};
use ratewall_base::Error;
use ratewall_shared::cluster::Sharing;
use ratewall_shared::policy::{Count, Level, Policy, QuotaKind};

use crate::ids::{LimitIndex, ServiceId};
use crate::policy::{Clients, CompiledLimit, CompiledPolicy, Places, Pools, Rules, ServiceScope, Topology};
use crate::store::{KeyTable, TimeCell};

/// Limits and servers that `previous` and `known_servers` have keep their state.
pub(crate) fn compile(
    policy: &Policy,
    generation: u8,
    keys: &Arc<KeyTable>,
    previous: &Names,
    known_servers: &Topology,
    workers: usize,
) -> Result<(CompiledPolicy, Names), Error> {
    let mut builder = Builder {
        options: &policy.options,
        sharing: policy.sharing,
        keys,
        workers,
        previous,
        names: previous.successor(),
        limits: Vec::new(),
        infos: Vec::new(),
        by_name: HashMap::new(),
    };
    let global = builder.add_quota(&policy.global, Level::Global, policy.global_reach)?;
    let clients = Clients::compile(&policy.client, &policy.blocks, &mut builder)?;
    let mut scopes = vec![ServiceScope { limits: global, http: None, pool: None, name: String::new() }];
    let mut service_ids = HashMap::new();
    for (service, id) in policy.services.iter().zip((1..).map(ServiceId)) {
        let limits = builder.add_quota(&service.quota, Level::Service(&service.name), service.reach)?;
        let http = if service.certificates.is_empty() {
            service.http.or(service.is_proxied.then_some(true))
        } else {
            Some(false)
        };
        scopes.push(ServiceScope { limits, http, pool: None, name: service.name.clone() });
        service_ids.insert((service.address.into(), service.port, service.protocol), id);
    }
    let pools = Pools::compile(policy, &mut scopes, known_servers, &mut builder)?;
    let rules = Rules::compile(policy, &mut builder)?;
    let Builder { mut limits, infos, names, .. } = builder;
    let leased = assign_leases(&scopes, &mut limits);
    let of_clients =
        clients.classes.iter().flat_map(|class| [class.block, class.limits.get(QuotaKind::RequestsPerSecond)]);
    let limits_some_client = rules.enforce_on_requests || of_clients.flatten().any(|id| limits[id.index()].enforced);
    let caps = scopes.iter().map(|scope| scope.limits.get(QuotaKind::MaxConnections).map(|id| &limits[id.index()]));
    let places = Places::new(caps, workers);
    let compiled = CompiledPolicy {
        generation,
        options: policy.options.clone(),
        countries: policy.countries.clone(),
        enforcing: !pools.members.is_empty()
            || policy.options.refuses_cleartext_http2()
            || limits.iter().any(|limit| limit.enforced && infos[limit.info.index()].listed),
        is_shared: policy.sharing != Sharing::Off,
        has_long_budgets: limits.iter().any(|limit| limit.is_long),
        counts_refused_connections: limits
            .iter()
            .any(|limit| limit.meter.counts_refusals() && limit.count == Count::Connections),
        limits_some_client,
        shortage: TimeCell::zeroed(),
        plain_buckets: limits.iter().map(CompiledLimit::plain_bucket).collect(),
        limits,
        infos,
        leased,
        scopes,
        places,
        service_ids,
        clients,
        rules,
        pools,
    };
    Ok((compiled, names))
}

fn assign_leases(scopes: &[ServiceScope], limits: &mut [CompiledLimit]) -> Vec<Option<LimitIndex>> {
    let mut leased: Vec<_> = scopes.iter().map(|scope| scope.limits.get(QuotaKind::BandwidthKbps)).collect();
    let of_scopes: HashSet<LimitIndex> = leased.iter().flatten().copied().collect();
    let has_batch = |id: &LimitIndex| limits[id.index()].meter.bucket().is_some_and(|bucket| bucket.batch > 0);
    leased.extend(
        (0..limits.len() as u32).map(LimitIndex).filter(|id| has_batch(id) && !of_scopes.contains(id)).map(Some),
    );
    for (lease, id) in (0..).zip(&leased) {
        id.and_then(|id| limits[id.index()].meter.bucket_mut()).into_iter().for_each(|bucket| bucket.lease = lease);
    }
    leased
}
