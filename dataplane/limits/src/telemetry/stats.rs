//! The statistics of limits, services and servers.

use ratewall_shared::stats::{LimitStats, ServerStats, ServiceStats, Stats, Traffic};

use crate::ids::{LimitIndex, Slot};
use crate::policy::{CompiledPolicy, Counter, MemberKind, Pool, Status};

pub(super) fn fill(policy: &CompiledPolicy, open_here: &dyn Fn(Slot) -> u32, stats: &mut Stats) {
    let limits = policy.infos.iter().filter(|limit| limit.listed).map(|limit| LimitStats {
        name: limit.name.clone(),
        matched: limit.state.count(Counter::Matched),
        exceeded: limit.state.count(Counter::Exceeded),
    });
    stats.limits = limits.collect();
    let services = policy.scopes[1..].iter();
    stats.services = services
        .map(|scope| service(policy, &scope.name, scope.limits.open_count(), scope.pool.as_ref(), open_here))
        .collect();
}

fn service(
    policy: &CompiledPolicy,
    name: &str,
    open_count: LimitIndex,
    pool: Option<&Pool>,
    open_here: &dyn Fn(Slot) -> u32,
) -> ServiceStats {
    let counters = &policy.info(open_count).state;
    let mut stats = ServiceStats {
        name: name.to_owned(),
        active: open_here(counters.slot).into(),
        connections: counters.count(Counter::Connections),
        requests: counters.count(Counter::Requests),
        blocked_connection_rate: counters.count(Counter::BlockedConnectionRate),
        blocked_request_rate: counters.count(Counter::BlockedRequestRate),
        blocked_concurrency: counters.count(Counter::BlockedConcurrency),
        traffic: Traffic {
            packets: counters.count(Counter::Packets),
            bytes_in: counters.count(Counter::BytesIn),
            bytes_out: counters.count(Counter::BytesOut),
        },
        ..ServiceStats::default()
    };
    for member in pool.iter().flat_map(|pool| &pool.members) {
        let backend = match &member.kind {
            MemberKind::Server(backend) => backend,
            MemberKind::Sub(pool) => {
                stats.subs.push(service(policy, &member.name, member.open_count, Some(pool), open_here));
                continue;
            }
        };
        let state = match backend.status() {
            _ if !member.enabled => "disabled",
            Status::Pending => "pending",
            Status::Up => "up",
            Status::Down => "down",
        };
        let counts = service(policy, &member.name, member.open_count, None, open_here);
        stats.servers.push(ServerStats {
            endpoint: counts.name,
            state: state.to_owned(),
            active: counts.active,
            connections: counts.connections,
            skipped_connection_rate: counts.blocked_connection_rate,
            skipped_concurrency: counts.blocked_concurrency,
            traffic: counts.traffic,
        });
    }
    stats
}
