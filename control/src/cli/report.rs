//! Statistics for people to read.

use std::collections::BTreeMap;

use ratewall_shared::stats::{Direction, LinkState, MemberStats, OneWayPath, PortStats, ServiceStats, Stats, TopList};
use ratewall_shared::text::printable;

use super::describe::number;
use super::layout::{self, Align};

/// False for the packets that were meant for ratewall itself.
pub(super) fn is_loss(drop_reason: &str) -> bool {
    !["answered", "proxied"].contains(&drop_reason)
}

pub(super) fn stats(stats: &Stats) -> String {
    let Stats { connections, requests, proxy, packets, tables, .. } = stats;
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
    line("SYN cookies", &[], &[(connections.cookies_issued, "issued"), (connections.cookies_returned, "returned")]);
    line(
        "Requests",
        &[(requests.seen, "seen"), (requests.admitted, "admitted"), (requests.refused, "refused")],
        &[
            (requests.delayed, "delayed"),
            (requests.matched_url_rule, "matched a URL rule"),
            (requests.script_failures, "script failures"),
        ],
    );
    line(
        "Proxy",
        &[],
        &[
            (proxy.clients, "open from clients"),
            (proxy.servers, "open to servers"),
            (proxy.server_connections, "opened to servers"),
            (proxy.bad_gateways, "answered 502"),
            (proxy.gateway_timeouts, "answered 504"),
        ],
    );
    line(
        "Handshakes",
        &[],
        &[(proxy.full_handshakes, "full"), (proxy.resumed_handshakes, "resumed"), (proxy.failed_handshakes, "failed")],
    );
    let (lost, taken_in): (Vec<_>, Vec<_>) = by_name(&packets.dropped).into_iter().partition(|(_, why)| is_loss(why));
    let dropped = lost.iter().map(|(count, _)| count).sum();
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
    let traffic = &stats.traffic;
    line(
        "Traffic",
        &[],
        &[(traffic.packets, "packets"), (traffic.bytes_in, "bytes in"), (traffic.bytes_out, "bytes out")],
    );
    line("Taken in", &[], &taken_in);
    line("Dropped", &[], &lost);
    line("Notices", &[], &by_name(&stats.notices));
    let room = |most| format!("of {}", number(most));
    line("Flows", &[(tables.flows, &room(tables.max_flows))], &[(tables.flow_overflows, "did not fit")]);
    line("Keys", &[(tables.keys, &room(tables.max_keys))], &[(tables.key_overflows, "did not fit")]);
    if let Some(mbufs) = &stats.mbufs {
        line("Mbufs", &[(mbufs.in_use, &room(mbufs.total))], &[]);
    }
    text.extend(stats.one_way_paths.iter().map(one_way_path));
    text.extend(stats.ports.iter().map(port));
    text.extend(stats.cluster.iter().map(super::cluster::health));

    let limits = stats.limits.iter().map(|limit| (limit.name.clone(), [limit.matched, limit.exceeded]));
    text += &table("Limit", ["matched", "exceeded"], limits);
    text += &services(&stats.services);
    let workers = stats.workers.iter().map(|worker| {
        let busy = (100.0 * worker.busy_ns as f64 / worker.elapsed_ns.max(1) as f64).round() as u64;
        (format!("core {}", worker.core), [worker.received, worker.flows, busy])
    });
    text += &table("Worker", ["received", "flows", "% busy"], workers);
    text.extend(stats.ports.iter().flat_map(PortStats::devices).map(xstats));
    text.extend(stats.top_clients.chunk_by(|a, b| a.measure == b.measure).map(top_clients));
    text
}

fn one_way_path(OneWayPath { server, crosses }: &OneWayPath) -> String {
    let missing = if *crosses == Direction::Requests { "replies" } else { "requests" };
    format!("{:<13}{server}, whose {missing} go round the box\n", "One-way path")
}

fn port(port: &PortStats) -> String {
    let what = match (&port.bond, port.pair) {
        (Some(bond), _) => format!("{} bond, ", bond.mode.name()),
        (None, Some(pair)) => format!("pair {pair}, {}, ", printable(&port.name)),
        (None, None) => String::new(),
    };
    let members = port.bond.iter().flat_map(|bond| &bond.members).map(|MemberStats { state, partner, port }| {
        let partner = partner.as_ref().map_or(String::new(), |partner| format!(", partner {}", printable(partner)));
        format!("{:<13}{} ({}{partner}) {}\n", "  member", printable(&port.name), link(port), state.describe())
    });
    format!("{:<13}{what}{}\n{}", format!("Port {}", printable(&port.side)), link(port), members.collect::<String>())
}

fn link(port: &PortStats) -> String {
    let link = match (port.link, port.speed_mbps) {
        (LinkState::Up, Some(speed)) => format!("up at {} Mbit/s", number(speed.into())),
        (LinkState::Up, None) => "up".to_owned(),
        (LinkState::Down, _) => "down".to_owned(),
        (LinkState::HeldDown, _) => "held down".to_owned(),
    };
    let counts = [
        (port.link_losses, "link losses"),
        (port.missed, "missed"),
        (port.receive_errors, "receive errors"),
        (port.send_errors, "send errors"),
        (port.mbuf_shortages, "mbuf shortages"),
    ];
    let counts =
        counts.iter().filter(|(count, _)| *count > 0).map(|(count, what)| format!(", {} {what}", number(*count)));
    format!("link {link}{}", counts.collect::<String>())
}

fn xstats(port: &PortStats) -> String {
    let rows = port.xstats.iter().map(|(name, count)| (name.clone(), [*count]));
    let name = if port.name.is_empty() { String::new() } else { format!(" {}", printable(&port.name)) };
    table(&format!("Driver's counter, {}{name}", printable(&port.side)), ["count"], rows)
}

/// The lists of one measure, side by side.
fn top_clients(lists: &[TopList]) -> String {
    let figure = |figure: f64| match figure < 100.0 && figure.fract() != 0.0 {
        true => format!("{figure:.*}", if figure < 1.0 { 3 } else { 1 }),
        false => number(figure.round() as u64),
    };
    let titles = lists.iter().map(|list| {
        let error = if list.error > 0.0 { format!(" (±{})", figure(list.error)) } else { String::new() };
        layout::time(list.window_seconds as f64) + &error
    });
    let titles: Vec<String> = titles.collect();
    let heads =
        titles.iter().map(|title| [(&**title, Align::Left), ("admitted", Align::Right), ("blocked", Align::Right)]);
    let rows = (0..lists.iter().map(|list| list.clients.len()).max().unwrap_or(0)).map(|rank| {
        let clients = lists.iter().map(|list| list.clients.get(rank));
        let cells =
            clients.map(|each| each.map(|each| [each.client.clone(), figure(each.admitted), figure(each.blocked)]));
        cells.flat_map(Option::unwrap_or_default).collect()
    });
    match (lists.first(), layout::table(&heads.flatten().collect::<Vec<_>>(), rows)) {
        (Some(first), table) if !table.is_empty() => format!("\nTop clients by {}\n{table}", printable(&first.measure)),
        _ => String::new(),
    }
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

#[cfg(test)]
mod tests {
    use serde_json::json;

    #[test]
    fn a_drivers_counters_are_listed_as_text() {
        let stats = json!({ "ports": [{ "side": "outside" }, { "side": "inside", "xstats": { "rx\x1b": 1200 } }] });
        let text = super::stats(&serde_json::from_value(stats).unwrap());
        assert!(
            text.ends_with("link down\n\nDriver's counter, inside  count\nrx\\u{1b}                  1,200\n"),
            "{text}"
        );
    }

    #[test]
    fn what_the_proxy_takes_in_is_not_shown_as_dropped() {
        let stats = json!({
            "proxy": { "clients": 2, "gateway_timeouts": 1, "full_handshakes": 4 },
            "packets": { "dropped": { "proxied": 90, "answered": 7, "tx_full": 3 } },
        });
        let text = super::stats(&serde_json::from_value(stats).unwrap());
        for words in [
            "Proxy        2 open from clients, 1 answered 504\nHandshakes   4 full\n",
            " 3 dropped\nTaken in     7 answered, 90 proxied\nDropped      3 tx_full\n",
        ] {
            assert!(text.contains(words), "{text}");
        }
    }
}
