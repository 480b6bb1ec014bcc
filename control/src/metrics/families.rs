//! Every metric. A label's values come from the config file, a driver or a fixed list, and never from the wire.

use std::collections::BTreeMap;

use ratewall_shared::cluster::ClusterHealth;
use ratewall_shared::limit_summary::LimitSummary;
use ratewall_shared::stats::{
    LinkState, MemberState, MemberStats, PortStats, Proxy, ServerStats, ServiceStats, Stats, Traffic, WorkerStats,
};

use super::exposition::{Exposition, Family, Labels};

const SERVER_STATES: [&str; 4] = ["up", "down", "pending", "disabled"];

/// Things of one kind, each with its labels.
type Labelled<'a, T> = Vec<(Vec<(&'a str, &'a str)>, &'a T)>;

pub(super) fn render(stats: &Stats, summaries: &[LimitSummary]) -> String {
    let mut out = Exposition::default();
    out.family("build_info", "Always 1.").sample(&[("version", env!("CARGO_PKG_VERSION"))], 1);
    out.single("uptime_seconds", "Time since the dataplane started.", stats.uptime_seconds);
    connections_and_requests(&mut out, stats);
    proxy(&mut out, &stats.proxy);
    certificates(&mut out, stats);
    packets(&mut out, stats);
    limits(&mut out, stats, summaries);
    pools(&mut out, &stats.services);
    resources(&mut out, stats);
    ports(&mut out, &stats.ports);
    stats.cluster.iter().for_each(|health| cluster(&mut out, health));
    out.text
}

fn cluster(out: &mut Exposition, health: &ClusterHealth) {
    out.single("cluster_connected", "1 while the limits are shared, and 0 without Redis.", u8::from(health.connected));
    out.single("cluster_nodes", "The nodes that share the limits, as last heard.", health.nodes);
    out.single("cluster_share_ratio", "The part of each limit that this node keeps to without Redis.", health.share);
    out.single("cluster_outages_total", "Times that this node lost Redis.", health.outages);
    out.single("cluster_emptied_total", "Times that this node found Redis emptied.", health.emptied);
    out.single("cluster_may_evict", "1 while Redis may evict keys.", u8::from(health.eviction_policy.is_some()));
    out.single("cluster_calls_total", "Scripts that this node ran in Redis.", health.calls);
    out.single("cluster_reports_total", "Keys whose usage it reported in them.", health.reports);
    out.single("cluster_followed_keys", "Keys whose usage it is reporting now.", health.followed_keys);
}

fn connections_and_requests(out: &mut Exposition, Stats { connections, requests, .. }: &Stats) {
    out.single("connections_active", "Connections open now.", connections.active);
    out.single("connections_attempted_total", "New connections from the outside.", connections.attempted);
    out.single("connections_admitted_total", "New connections let through.", connections.admitted);
    out.single("connections_adopted_total", "Connections picked up in mid-stream.", connections.adopted);
    out.single("syn_cookies_issued_total", "SYNs answered with a cookie.", connections.cookies_issued);
    out.single("syn_cookies_returned_total", "Cookies that came back.", connections.cookies_returned);
    let reasons = [
        ("rate", connections.refused_rate),
        ("concurrency", connections.refused_concurrency),
        ("overflow", connections.refused_overflow),
        ("blocked", connections.refused_blocked),
        ("no_server", connections.refused_no_server),
    ];
    out.family("connections_refused_total", "New connections refused.").split(&[], "reason", reasons);
    out.single("requests_seen_total", "HTTP requests read.", requests.seen);
    out.single("requests_admitted_total", "HTTP requests let through.", requests.admitted);
    out.single("requests_refused_total", "HTTP requests refused.", requests.refused);
    out.single("requests_delayed_total", "Admitted requests that had to wait.", requests.delayed);
    out.single("script_failures_total", "Runs of a script that failed or overran.", requests.script_failures);
}

fn proxy(out: &mut Exposition, proxy: &Proxy) {
    let peers = [("client", proxy.clients), ("server", proxy.servers)];
    out.family("proxy_connections_active", "The proxy's connections open now.").split(&[], "peer", peers);
    out.single("proxy_server_connections_total", "Connections that the proxy opened.", proxy.server_connections);
    let results =
        [("full", proxy.full_handshakes), ("resumed", proxy.resumed_handshakes), ("failed", proxy.failed_handshakes)];
    out.family("proxy_handshakes_total", "TLS handshakes with clients.").split(&[], "result", results);
    let statuses = [("502", proxy.bad_gateways), ("504", proxy.gateway_timeouts)];
    out.family("proxy_errors_total", "Requests that no server answered.").split(&[], "status", statuses);
}

fn certificates(out: &mut Exposition, stats: &Stats) {
    let mut family = out.family("certificate_expiry_timestamp_seconds", "When a certificate in use expires.");
    for each in &stats.certificates {
        let service = each.service.as_deref().unwrap_or_default();
        family.sample(&[("used_by", &each.used_by), ("service", service), ("file", &each.file)], each.expires_at);
    }
}

fn packets(out: &mut Exposition, Stats { packets, notices, traffic, .. }: &Stats) {
    out.single("packets_received_total", "Packets received on both ports.", packets.received);
    out.single("packets_generated_total", "Packets that ratewall made.", packets.generated);
    out.single("packets_sent_total", "Packets sent on both ports.", packets.sent);
    out.single("packets_handed_over_total", "Packets passed from one worker to another.", packets.handed_over);
    out.single("packets_held", "Packets waiting now.", packets.held);
    out.family("packets_dropped_total", "Packets not passed on. Those answered or proxied are no loss.").split(
        &[],
        "reason",
        by_name(&packets.dropped),
    );
    out.family("notices_total", "Odd things seen that dropped no packet.").split(&[], "kind", by_name(notices));
    bytes(&mut out.family("bytes_total", "Bytes from clients (in) and to them (out)."), &[], traffic);
}

fn limits(out: &mut Exposition, stats: &Stats, summaries: &[LimitSummary]) {
    let limits = stats.limits.iter().map(|limit| (vec![("limit", limit.name.as_str())], limit)).collect();
    let help = "Connections, requests or packets that a limit applied to.";
    each(out.family("limit_matched_total", help), &limits, |limit| limit.matched);
    let help = "Those that were over the limit, enforced or not.";
    each(out.family("limit_exceeded_total", help), &limits, |limit| limit.exceeded);

    let mut setting = |name, help, value: fn(&LimitSummary) -> Option<f64>| {
        let mut family = out.family(name, help);
        for (limit, value) in summaries.iter().filter_map(|limit| Some((limit, value(limit)?))) {
            let labels = [
                ("limit", limit.name.as_str()),
                ("scope", &limit.scope),
                ("service", &limit.service),
                ("count", &limit.count),
                ("keyed", if limit.keyed { "true" } else { "false" }),
            ];
            family.sample(&labels, value);
        }
    };
    setting("limit_allowed_per_second", "A limit's rate; bandwidth is in bytes.", |limit| limit.per_second);
    setting("limit_allowed_burst", "The size of a limit's bucket.", |limit| Some(limit.burst? as f64));
    setting("limit_allowed_concurrent", "A limit's cap on what is open.", |limit| Some(limit.concurrent? as f64));
    setting("limit_enforced", "0 if a limit only reports, and otherwise 1.", |limit| Some(limit.enforced.into()));
}

fn pools(out: &mut Exposition, all: &[ServiceStats]) {
    let services: Labelled<'_, _> = all.iter().map(|service| (vec![("service", &*service.name)], service)).collect();
    let subs = within(&services, "sub", |service| &service.subs, |sub| &sub.name);
    // Under names of their own, so that a sum over services counts nothing twice.
    service_families(out, "service", &services);
    service_families(out, "sub", &subs);
    let owners = [services, subs].concat();
    server_families(out, &within(&owners, "server", |owner| &owner.servers, |server| &server.endpoint));
}

fn within<'a, T>(
    owners: &Labelled<'a, ServiceStats>,
    label: &'a str,
    members: fn(&ServiceStats) -> &Vec<T>,
    name: fn(&T) -> &String,
) -> Labelled<'a, T> {
    let mut all = Vec::new();
    for (labels, owner) in owners {
        all.extend(members(owner).iter().map(|member| ([labels, &[(label, &**name(member))][..]].concat(), member)));
    }
    all
}

fn service_families(out: &mut Exposition, kind: &str, all: &Labelled<'_, ServiceStats>) {
    let mut plain = |name, help, value: fn(&ServiceStats) -> u64| {
        each(out.family(&format!("{kind}_{name}"), help), all, value);
    };
    plain("connections_active", "Connections open now.", |service| service.active);
    plain("connections_total", "New connections let through.", |service| service.connections);
    plain("requests_total", "HTTP requests let through.", |service| service.requests);
    plain("packets_total", "Packets in both directions.", |service| service.traffic.packets);
    let name = format!("{kind}_bytes_total");
    let mut family = out.family(&name, "Bytes from clients (in) and to them (out).");
    all.iter().for_each(|(labels, service)| bytes(&mut family, labels, &service.traffic));
    let name = format!("{kind}_blocked_total");
    let mut family = out.family(&name, "Connections and requests that a limit turned away.");
    for (labels, service) in all {
        let reasons = [
            ("connection_rate", service.blocked_connection_rate),
            ("concurrency", service.blocked_concurrency),
            ("request_rate", service.blocked_request_rate),
        ];
        family.split(labels, "reason", reasons);
    }
}

fn server_families(out: &mut Exposition, all: &Labelled<'_, ServerStats>) {
    let mut family = out.family("server_state", "1 for the state that a server is in, and 0 for the others.");
    for (labels, server) in all {
        family.split(labels, "state", SERVER_STATES.map(|state| (state, (server.state == state).into())));
    }
    each(out.family("server_connections_active", "Connections open now."), all, |server| server.active);
    each(out.family("server_connections_total", "Connections given to a server."), all, |server| server.connections);
    each(out.family("server_packets_total", "Packets in both directions."), all, |server| server.traffic.packets);
    let mut family = out.family("server_bytes_total", "Bytes from clients (in) and to them (out).");
    all.iter().for_each(|(labels, server)| bytes(&mut family, labels, &server.traffic));
    let mut family = out.family("server_skipped_total", "Times that a server was passed over for being at a limit.");
    for (labels, server) in all {
        let reasons =
            [("connection_rate", server.skipped_connection_rate), ("concurrency", server.skipped_concurrency)];
        family.split(labels, "reason", reasons);
    }
}

fn resources(out: &mut Exposition, Stats { tables, mbufs, workers, .. }: &Stats) {
    let mut table = |name, help, flows, keys| {
        out.family(name, help).split(&[], "table", [("flows", flows), ("keys", keys)]);
    };
    table("table_entries", "Entries in use.", tables.flows, tables.keys);
    table("table_capacity", "The most entries that fit.", tables.max_flows, tables.max_keys);
    table("table_overflows_total", "Entries that did not fit.", tables.flow_overflows, tables.key_overflows);
    if let Some(mbufs) = mbufs {
        out.single("mbufs_in_use", "Packet buffers in use, with those in receive rings.", mbufs.in_use);
        out.single("mbufs_capacity", "Packet buffers in all.", mbufs.total);
    }

    // Two workers may share a core, so each has its number too.
    let names: Vec<_> = workers.iter().enumerate().map(|(at, each)| (at.to_string(), each.core.to_string())).collect();
    let workers: Labelled<'_, WorkerStats> =
        names.iter().map(|(number, core)| vec![("worker", &**number), ("core", core)]).zip(workers).collect();
    let help = "Time that a worker spent on packets, and not on polling empty queues.";
    each(out.family("worker_busy_seconds_total", help), &workers, |worker| worker.busy_ns as f64 / 1e9);
    let help = "The time over which the busy time was measured.";
    each(out.family("worker_elapsed_seconds_total", help), &workers, |worker| worker.elapsed_ns as f64 / 1e9);
    each(out.family("worker_packets_received_total", "Packets received."), &workers, |worker| worker.received);
    each(out.family("worker_flows", "Flows that a worker owns."), &workers, |worker| worker.flows);
}

fn ports(out: &mut Exposition, ports: &[PortStats]) {
    bond_members(out, ports);
    let pairs: Vec<_> = ports.iter().map(|port| port.pair.map(|pair| pair.to_string()).unwrap_or_default()).collect();
    let ports: Labelled<'_, _> =
        ports.iter().zip(&pairs).map(|(port, pair)| (vec![("port", &*port.side), ("pair", pair)], port)).collect();
    let mut family = |name, help, value: fn(&PortStats) -> u64| each(out.family(name, help), &ports, value);
    family("port_link_up", "1 if a port has a link.", |port| (port.link == LinkState::Up).into());
    family("port_link_held_down", "1 if pass_link_loss holds it down.", |port| {
        (port.link == LinkState::HeldDown).into()
    });
    family("port_link_losses_total", "Times that a port lost its link.", |port| port.link_losses);
    family("port_missed_total", "Frames that found a port's receive ring full.", |port| port.missed);
    family("port_receive_errors_total", "Frames that a port found damaged or too long.", |port| port.receive_errors);
    family("port_send_errors_total", "Frames that a port took and failed to send.", |port| port.send_errors);
    family("port_mbuf_shortages_total", "Times that a receive ring could not be refilled.", |port| port.mbuf_shortages);
    let mut family = out.family("port_xstat_total", "A counter of the port's driver, under the driver's name for it.");
    for (labels, port) in &ports {
        for device in port.devices() {
            let member = ("member", if port.bond.is_some() { &*device.name } else { "" });
            family.split(&[&labels[..], &[member]].concat(), "name", by_name(&device.xstats));
        }
    }
}

fn bond_members(out: &mut Exposition, ports: &[PortStats]) {
    let members = ports.iter().flat_map(|port| &port.bond).flat_map(|bond| &bond.members);
    let members: Labelled<'_, _> =
        members.map(|member| (vec![("port", &*member.port.side), ("member", &member.port.name)], member)).collect();
    if members.is_empty() {
        return;
    }
    let mut family = |name, help, value: fn(&MemberStats) -> u64| each(out.family(name, help), &members, value);
    family("bond_member_active", "1 if a member carries traffic.", |member| {
        (member.state == MemberState::Active).into()
    });
    family("bond_member_usable", "1 if it is active or stands by.", |member| member.state.is_sound().into());
    family("bond_member_link_losses_total", "Times that it lost its link.", |member| member.port.link_losses);
}

fn each<T, V: std::fmt::Display>(mut family: Family<'_>, all: &Labelled<'_, T>, value: fn(&T) -> V) {
    all.iter().for_each(|(labels, item)| family.sample(labels, value(item)));
}

fn bytes(family: &mut Family<'_>, labels: &Labels<'_>, traffic: &Traffic) {
    family.split(labels, "direction", [("in", traffic.bytes_in), ("out", traffic.bytes_out)]);
}

fn by_name(counts: &BTreeMap<String, u64>) -> impl Iterator<Item = (&str, u64)> {
    counts.iter().map(|(name, count)| (name.as_str(), *count))
}
