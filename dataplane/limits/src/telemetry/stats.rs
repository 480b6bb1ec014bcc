//! The statistics of limits, services and servers.

use ratewall_shared::stats::{LimitStats, ServerStats, ServiceStats, Stats, Traffic};

use super::pools::{Kind, Pool};
use super::{BoundId, Compiled, Tally};
use crate::Status;
use crate::keys::KeyTable;

impl Compiled {
    pub(super) fn fill_stats(&self, keys: &KeyTable, stats: &mut Stats) {
        let limits = self.limits.iter().filter(|limit| limit.listed).map(|limit| LimitStats {
            name: limit.name.clone(),
            matched: limit.named.tally(Tally::Matched),
            exceeded: limit.named.tally(Tally::Exceeded),
        });
        stats.limits = limits.collect();
        let services = self.scopes[1..].iter();
        stats.services =
            services.map(|scope| self.service(&scope.name, scope.bounds.gauge(), scope.pool.as_ref(), keys)).collect();
        stats.tables.keys = keys.len() as u64;
        stats.tables.max_keys = keys.capacity() as u64;
    }

    fn service(&self, name: &str, gauge: BoundId, pool: Option<&Pool>, keys: &KeyTable) -> ServiceStats {
        let named = &self.limit(gauge).named;
        let mut stats = ServiceStats {
            name: name.to_owned(),
            active: keys.open_here(named.slot).into(),
            connections: named.tally(Tally::Connections),
            requests: named.tally(Tally::Requests),
            blocked_connection_rate: named.tally(Tally::BlockedConnectionRate),
            blocked_request_rate: named.tally(Tally::BlockedRequestRate),
            blocked_concurrency: named.tally(Tally::BlockedConcurrency),
            traffic: Traffic {
                packets: named.tally(Tally::Packets),
                bytes_in: named.tally(Tally::BytesIn),
                bytes_out: named.tally(Tally::BytesOut),
            },
            ..ServiceStats::default()
        };
        for member in pool.iter().flat_map(|pool| &pool.members) {
            let target = match &member.kind {
                Kind::Server(target) => target,
                Kind::Sub(pool) => {
                    stats.subs.push(self.service(&member.name, member.gauge, Some(pool), keys));
                    continue;
                }
            };
            let state = match target.status() {
                _ if !member.enabled => "disabled",
                Status::Pending => "pending",
                Status::Up => "up",
                Status::Down => "down",
            };
            let counts = self.service(&member.name, member.gauge, None, keys);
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
}
