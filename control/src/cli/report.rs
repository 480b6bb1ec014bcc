//! Statistics for people to read.

use std::collections::BTreeMap;

use ratewall_shared::stats::{ServiceStats, Stats};
use ratewall_shared::text::printable;

use super::layout::{self, Align};
use super::words::number;

pub(super) fn stats(stats: &Stats) -> String {
    let Stats { connections, requests, packets, tables, .. } = stats;
    let mut text = String::new();
    let mut line = |title: &str, always: &[(u64, &str)], if_any: &[(u64, &str)]| {
        let shown = always.iter().chain(if_any.iter().filter(|(count, _)| *count > 0));
        let parts: Vec<String> = shown.map(|(count, what)| format!("{} {}", number(*count), printable(what))).collect();
        if !parts.is_empty() {
            text += &format!("{title:<13}{}\n", parts.join(", "));
        }
    };
    line(
        "Connections",
        &[(connections.active, "open"), (connections.attempted, "attempted"), (connections.admitted, "admitted")],
        &[
            (connections.refused_rate, "refused by rate"),
            (connections.refused_concurrency, "refused by concurrency"),
            (connections.refused_overflow, "refused by a full table"),
            (connections.refused_blocked, "refused by a block"),
            (connections.refused_no_server, "refused for want of a server"),
            (connections.adopted, "picked up in mid-stream"),
        ],
    );
    line(
        "Requests",
        &[(requests.seen, "seen"), (requests.admitted, "admitted"), (requests.refused, "refused")],
        &[
            (requests.delayed, "delayed"),
            (requests.matched_url_rule, "matched a URL rule"),
            (requests.script_failures, "script failures"),
        ],
    );
    let dropped = packets.dropped.values().sum();
    line(
        "Packets",
        &[
            (packets.received, "received"),
            (packets.generated, "generated"),
            (packets.sent, "sent"),
            (dropped, "dropped"),
        ],
        &[(packets.held, "held"), (packets.handed_over, "handed between workers")],
    );
    line("Dropped", &[], &by_name(&packets.dropped));
    line("Notices", &[], &by_name(&stats.notices));
    let room = |most| format!("of {}", number(most));
    line("Flows", &[(tables.flows, &room(tables.max_flows))], &[(tables.flow_overflows, "did not fit")]);
    line("Keys", &[(tables.keys, &room(tables.max_keys))], &[(tables.key_overflows, "did not fit")]);
    if let Some(mbufs) = &stats.mbufs {
        line("Mbufs", &[(mbufs.in_use, &room(mbufs.total))], &[]);
    }

    let limits = stats.limits.iter().map(|limit| (limit.name.clone(), [limit.matched, limit.exceeded]));
    text += &table("Limit", ["matched", "exceeded"], limits);
    text += &services(&stats.services);
    let workers = stats.workers.iter().map(|worker| (format!("core {}", worker.core), [worker.received, worker.flows]));
    text + &table("Worker", ["received", "flows"], workers)
}

/// A table of services and sub-services, and one of their servers.
pub(super) fn services(services: &[ServiceStats]) -> String {
    let mut all = Vec::new();
    for service in services {
        all.push((service.name.clone(), service));
        all.extend(service.subs.iter().map(|sub| (format!("{}.sub.{}", service.name, sub.name), sub)));
    }
    let rows = all.iter().map(|(name, s)| {
        let blocked = (s.blocked_concurrency, s.blocked_connection_rate, s.blocked_request_rate);
        (name.clone(), [s.active, s.connections, s.requests, blocked.0, blocked.1, blocked.2])
    });
    let text = table("Service", ["open", "connections", "requests", "over cap", "over conn/s", "over req/s"], rows);
    let rows = all.iter().flat_map(|(name, service)| {
        service.servers.iter().map(move |s| {
            let counts = [s.active, s.connections, s.skipped_concurrency, s.skipped_connection_rate].map(number);
            [&s.endpoint, name, &s.state].into_iter().cloned().chain(counts).collect()
        })
    });
    let names = ["Server", "of", "state"].map(|head| (head, Align::Left));
    let counts = ["open", "connections", "skipped at cap", "skipped at conn/s"].map(|head| (head, Align::Right));
    let servers = layout::table(&[&names[..], &counts].concat(), rows);
    if servers.is_empty() { text } else { format!("{text}\n{servers}") }
}

fn by_name(counts: &BTreeMap<String, u64>) -> Vec<(u64, &str)> {
    counts.iter().map(|(name, count)| (*count, name.as_str())).collect()
}

/// Empty if there are no rows.
fn table<const N: usize>(title: &str, columns: [&str; N], rows: impl Iterator<Item = (String, [u64; N])>) -> String {
    let heads: Vec<_> = [(title, Align::Left)].into_iter().chain(columns.map(|head| (head, Align::Right))).collect();
    let table =
        layout::table(&heads, rows.map(|(name, counts)| [name].into_iter().chain(counts.map(number)).collect()));
    if table.is_empty() { table } else { format!("\n{table}") }
}
