//! `stats`.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use ratewall_shared::stats::{Stats, Traffic};
use ratewall_shared::sync::lock;

use super::Failure;
use super::inventory::{Inventory, Rs, Vs, is_enabled, weight};
use super::reply::{Answer, Field, Fields, Outcome, fields};
use super::services::own_socket;
use super::store::ConfigStore;

/// The spans that a rate may be worked out over, in seconds.
const SHORTEST: f64 = 0.5;
const LONGEST: f64 = 10.0;

/// Keeps two earlier snapshots for working out rates, so that nothing is sampled while nobody asks.
#[derive(Default)]
pub(super) struct Sampler(Mutex<VecDeque<Arc<Stats>>>);

struct Span {
    before: Arc<Stats>,
    now: Arc<Stats>,
}

impl Sampler {
    fn span(&self, store: &ConfigStore<'_>) -> Result<Span, Failure> {
        let mut kept = lock(&self.0);
        let now = Arc::new(store.stats()?);
        let age = |earlier: &Arc<Stats>| now.uptime_seconds - earlier.uptime_seconds;
        let before = kept.iter().find(|earlier| (SHORTEST..=LONGEST).contains(&age(earlier))).cloned();
        if kept.front().is_none_or(|latest| age(latest) >= SHORTEST) {
            kept.push_front(Arc::clone(&now));
            kept.truncate(2);
        }
        if let Some(before) = before {
            return Ok(Span { before, now });
        }
        thread::sleep(Duration::from_secs_f64(SHORTEST));
        Ok(Span { before: now, now: Arc::new(store.stats()?) })
    }
}

impl Span {
    fn rate(&self, total: impl Fn(&Stats) -> Option<u64>) -> u64 {
        let growth = total(&self.now).unwrap_or(0).saturating_sub(total(&self.before).unwrap_or(0));
        let seconds = self.now.uptime_seconds - self.before.uptime_seconds;
        if seconds > 0.0 { (growth as f64 / seconds).round() as u64 } else { 0 }
    }
}

pub(super) fn show(store: &ConfigStore<'_>, sampler: &Sampler) -> Outcome {
    let (inventory, span) = (Inventory::read(store)?, sampler.span(store)?);
    let Stats { connections, requests, traffic, .. } = &*span.now;
    let limits = fields! {
        "CurrentConnections" => connections.active,
        "CurrentConnectionsBlocked" => connections.refused_concurrency,
        "SuccessfulConnectionAttempts" => connections.admitted,
        "SuccessfulRequestAttempts" => requests.admitted,
        "SuccessfulMatchedRuleAttempts" => requests.matched_url_rule.saturating_sub(requests.refused_by_url_rule),
        "ConnectionAttemptsBlocked" => connections.refused_rate,
        "RequestAttemptsBlocked" => requests.refused.saturating_sub(requests.refused_by_url_rule),
        "MatchedRulesBlocked" => requests.refused_by_url_rule,
    };
    let byte_rate = span.rate(|stats| Some(bytes(&stats.traffic)));
    let totals = fields! {
        "ConnsPerSec" => span.rate(|stats| Some(stats.connections.admitted)),
        "TotalConns" => connections.admitted,
        "BitsPerSec" => byte_rate.saturating_mul(8),
        "TotalBits" => bytes(traffic).saturating_mul(8),
        "BytesPerSec" => byte_rate,
        "TotalBytes" => bytes(traffic),
        "PktsPerSec" => span.rate(|stats| Some(stats.traffic.packets)),
        "TotalPackets" => traffic.packets,
    };
    let servers = inventory.services.iter().flat_map(|vs| vs.servers.iter().map(|rs| server(vs, rs, &span)));
    Ok(Answer::Data(fields! {
        "ClientLimits" => Field::Group(fields! { "Totals" => Field::Group(limits) }),
        "VStotals" => Field::Group(totals),
        "Vs" => Field::Repeated(inventory.services.iter().map(|vs| service(&inventory, vs, &span)).collect()),
        "Rs" => Field::Repeated(servers.collect()),
    }))
}

fn service(inventory: &Inventory, vs: &Vs, span: &Span) -> Fields {
    let (counts, (address, port)) = (vs.stats(&span.now).cloned().unwrap_or_default(), own_socket(vs));
    fields! {
        "VSAddress" => address,
        "VSPort" => port.to_string(),
        "VSProt" => vs.protocol.as_str(),
        "Index" => vs.index,
        "Status" => inventory.status(vs, &span.now),
        "Enable" => u64::from(is_enabled(&vs.table)),
        "TotalConns" => counts.connections,
        "TotalPkts" => counts.traffic.packets,
        "TotalBytes" => bytes(&counts.traffic),
        "TotalBits" => bytes(&counts.traffic).saturating_mul(8),
        "ActiveConns" => counts.active,
        "BytesRead" => counts.traffic.bytes_in,
        "BytesWritten" => counts.traffic.bytes_out,
        "ConnsPerSec" => span.rate(|stats| Some(vs.stats(stats)?.connections)),
        "ConnsRateBlocked" => counts.blocked_connection_rate,
        "RequestsRateBlocked" => counts.blocked_request_rate,
        "MaxConnsBlocked" => counts.blocked_concurrency,
    }
}

fn server(vs: &Vs, rs: &Rs, span: &Span) -> Fields {
    let counts = rs.stats(vs, &span.now).cloned().unwrap_or_default();
    fields! {
        "VSIndex" => vs.index,
        "RSIndex" => rs.index,
        "Addr" => rs.endpoint.ip().to_string(),
        "Port" => u64::from(rs.endpoint.port()),
        "Enable" => u64::from(is_enabled(&rs.table)),
        "Weight" => weight(&rs.table),
        "ActivConns" => counts.active,
        "Conns" => counts.connections,
        "Pkts" => counts.traffic.packets,
        "Bytes" => bytes(&counts.traffic),
        "Bits" => bytes(&counts.traffic).saturating_mul(8),
        "BytesRead" => counts.traffic.bytes_in,
        "BytesWritten" => counts.traffic.bytes_out,
        "ConnsPerSec" => span.rate(|stats| Some(rs.stats(vs, stats)?.connections)),
    }
}

fn bytes(traffic: &Traffic) -> u64 {
    traffic.bytes_in.saturating_add(traffic.bytes_out)
}
