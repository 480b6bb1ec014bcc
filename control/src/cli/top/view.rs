//! Rates, worked out from two samples of the counters. `top --json` prints this.

use std::collections::{BTreeMap, HashMap};

use ratewall_shared::explain::LimitedList;
use ratewall_shared::limit_summary::LimitSummary;
use ratewall_shared::message::Block;
use ratewall_shared::stats::{ServerStats, ServiceStats, Stats, TopList, Traffic, WorkerStats};
use serde::Serialize;

use crate::cli::report::is_loss;

pub(super) struct Sample {
    pub(super) stats: Stats,
    pub(super) summaries: Vec<LimitSummary>,
    pub(super) limited: LimitedList,
    pub(super) blocks: Vec<Block>,
}

/// `None` until there are two samples of the same process, and for what is not measured.
type Rate = Option<f64>;

#[derive(Serialize)]
pub(super) struct View {
    pub(super) uptime_seconds: f64,
    pub(super) connections: Total,
    pub(super) connections_per_second: Total,
    pub(super) requests_per_second: Total,
    pub(super) bandwidth_kbps: Total,
    pub(super) packets_per_second: Total,
    pub(super) dropped_per_second: BTreeMap<String, f64>,
    pub(super) top_clients: Vec<TopList>,
    pub(super) limited: LimitedList,
    pub(super) blocks: Vec<Block>,
    pub(super) limits: Vec<Limit>,
    pub(super) services: Vec<Service>,
    pub(super) workers: Vec<Worker>,
}

/// A figure for the whole box.
#[derive(Serialize)]
pub(super) struct Total {
    pub(super) now: Rate,
    pub(super) limit: Option<f64>,
    pub(super) refused_per_second: Rate,
}

#[derive(Serialize)]
pub(super) struct Limit {
    pub(super) name: String,
    pub(super) allowed: Option<LimitSummary>,
    pub(super) matched_per_second: Rate,
    pub(super) exceeded_per_second: Rate,
    pub(super) exceeded: u64,
}

/// A service, a sub-service or a server.
#[derive(Serialize)]
pub(super) struct Service {
    pub(super) name: String,
    /// Of a server.
    pub(super) state: Option<String>,
    pub(super) connections: u64,
    pub(super) connections_per_second: Rate,
    pub(super) requests_per_second: Rate,
    pub(super) bandwidth_kbps: Rate,
    /// For a server, the connections that passed it over.
    pub(super) refused_per_second: Rate,
    pub(super) members: Vec<Service>,
}

#[derive(Serialize)]
pub(super) struct Worker {
    pub(super) core: usize,
    /// From 0 to 1.
    pub(super) busy: Option<f64>,
    pub(super) packets_per_second: Rate,
    pub(super) flows: u64,
}

impl View {
    pub(super) fn between(before: Option<&Sample>, sample: &Sample) -> Self {
        let now = &sample.stats;
        let before = before.map(|sample| &sample.stats).filter(|before| before.uptime_seconds < now.uptime_seconds);
        let seconds = before.map_or(0.0, |before| now.uptime_seconds - before.uptime_seconds);
        // Bytes are counted from the samples for the top clients.
        let counts_bytes = before.into_iter().chain([now]).all(|stats| !stats.top_clients.is_empty());
        let stats = Change { before, now, seconds, counts_bytes };
        let allowed: HashMap<_, _> = sample.summaries.iter().map(|limit| (limit.name.as_str(), limit)).collect();
        let rate_of = |name| allowed.get(name).and_then(|limit| limit.per_second);
        let total = |now, limit, refused_per_second| Total { now, limit, refused_per_second };
        let dropped = |reason: &String| stats.rate(|stats| stats.packets.dropped.get(reason).copied().unwrap_or(0));
        Self {
            uptime_seconds: now.uptime_seconds,
            connections: total(
                Some(now.connections.active as f64),
                allowed.get("global.max_connections").and_then(|limit| Some(limit.concurrent? as f64)),
                stats.rate(|stats| stats.connections.refused_concurrency),
            ),
            connections_per_second: total(
                stats.rate(|stats| stats.connections.admitted),
                rate_of("global.connections_per_second"),
                stats.rate(|Stats { connections: all, .. }| {
                    all.refused_rate + all.refused_overflow + all.refused_blocked + all.refused_no_server
                }),
            ),
            requests_per_second: total(
                stats.rate(|stats| stats.requests.admitted),
                rate_of("global.requests_per_second"),
                stats.rate(|stats| stats.requests.refused),
            ),
            bandwidth_kbps: total(stats.kbps(|stats| &stats.traffic), rate_of("global.bandwidth_kbps").map(kbps), None),
            packets_per_second: total(
                stats.rate(|stats| stats.packets.sent),
                None,
                stats.rate(|stats| stats.packets.dropped.iter().filter(|(why, _)| is_loss(why)).map(|(_, n)| n).sum()),
            ),
            dropped_per_second: (now.packets.dropped.keys().filter(|reason| is_loss(reason)))
                .filter_map(|reason| Some((reason.clone(), dropped(reason).filter(|&rate| rate > 0.0)?)))
                .collect(),
            top_clients: now.top_clients.clone(),
            limited: sample.limited.clone(),
            blocks: sample.blocks.clone(),
            limits: (stats.each(|stats| &stats.limits, |limit| &limit.name))
                .map(|limit| Limit {
                    name: limit.now.name.clone(),
                    allowed: allowed.get(limit.now.name.as_str()).copied().cloned(),
                    matched_per_second: limit.rate(|limit| limit.matched),
                    exceeded_per_second: limit.rate(|limit| limit.exceeded),
                    exceeded: limit.now.exceeded,
                })
                .collect(),
            services: stats.each(|stats| &stats.services, |service| &service.name).map(service).collect(),
            workers: workers(&stats),
        }
    }
}

fn service(stats: Change<'_, ServiceStats>) -> Service {
    let servers = stats.each(|service| &service.servers, |server| &server.endpoint).map(server);
    Service {
        name: stats.now.name.clone(),
        state: None,
        connections: stats.now.active,
        connections_per_second: stats.rate(|service| service.connections),
        requests_per_second: stats.rate(|service| service.requests),
        bandwidth_kbps: stats.kbps(|service| &service.traffic),
        refused_per_second: stats.rate(|s| s.blocked_concurrency + s.blocked_connection_rate + s.blocked_request_rate),
        members: servers.chain(stats.each(|service| &service.subs, |sub| &sub.name).map(service)).collect(),
    }
}

fn server(stats: Change<'_, ServerStats>) -> Service {
    Service {
        name: stats.now.endpoint.clone(),
        state: Some(stats.now.state.clone()),
        connections: stats.now.active,
        connections_per_second: stats.rate(|server| server.connections),
        requests_per_second: None,
        bandwidth_kbps: stats.kbps(|server| &server.traffic),
        refused_per_second: stats.rate(|server| server.skipped_concurrency + server.skipped_connection_rate),
        members: Vec::new(),
    }
}

fn workers(stats: &Change<'_, Stats>) -> Vec<Worker> {
    let worker = |(at, now): (usize, &WorkerStats)| {
        let worker = stats.part(stats.before.and_then(|all| all.workers.get(at)), now);
        let elapsed = worker.rate(|worker| worker.elapsed_ns).filter(|&elapsed| elapsed > 0.0);
        Worker {
            core: worker.now.core,
            busy: worker.rate(|worker| worker.busy_ns).zip(elapsed).map(|(busy, elapsed)| (busy / elapsed).min(1.0)),
            packets_per_second: worker.rate(|worker| worker.received),
            flows: worker.now.flows,
        }
    };
    stats.now.workers.iter().enumerate().map(worker).collect()
}

fn kbps(bytes_per_second: f64) -> f64 {
    bytes_per_second / 125.0
}

/// One thing's counters in two samples.
struct Change<'a, T> {
    before: Option<&'a T>,
    now: &'a T,
    seconds: f64,
    counts_bytes: bool,
}

impl<'a, T> Change<'a, T> {
    /// A counter that has gone down was reset, and has counted from 0 since.
    fn rate(&self, counter: impl Fn(&T) -> u64) -> Rate {
        let now = counter(self.now);
        Some(now.checked_sub(counter(self.before?)).unwrap_or(now) as f64 / self.seconds)
    }

    fn kbps(&self, traffic: fn(&T) -> &Traffic) -> Rate {
        self.rate(|stats| traffic(stats).bytes_in + traffic(stats).bytes_out).filter(|_| self.counts_bytes).map(kbps)
    }

    fn part<U>(&self, before: Option<&'a U>, now: &'a U) -> Change<'a, U> {
        Change { before, now, seconds: self.seconds, counts_bytes: self.counts_bytes }
    }

    /// Pairs the entries of a list by name, since a reload may have moved them.
    fn each<U>(&self, list: fn(&T) -> &Vec<U>, name: fn(&U) -> &String) -> impl Iterator<Item = Change<'a, U>>
    where
        U: 'a,
    {
        let before: HashMap<_, _> = self.before.into_iter().flat_map(list).map(|entry| (name(entry), entry)).collect();
        list(self.now).iter().map(move |now| self.part(before.get(name(now)).copied(), now))
    }
}
