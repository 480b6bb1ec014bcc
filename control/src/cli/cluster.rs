//! `ratewall cluster`, and what `stats` says of a cluster.

use ratewall_cluster::Eviction;
use ratewall_shared::cluster::{ClusterHealth, Overview};
use ratewall_shared::message::{Refusal, Reply, Request};
use ratewall_shared::text::printable;
use serde_json::json;

use super::Output;
use super::args::Socket;
use super::describe::number;
use super::layout::{self, Align};
use crate::socket::{call, unexpected};

/// The table names no more than this many of a node's differences; the JSON has them all.
const SHOWN_DIFFERENCES: usize = 10;

pub(super) fn run(socket: &Socket) -> Result<Output, Refusal> {
    let Reply::Cluster(overview) = call(&socket.socket, &Request::Cluster)? else { return Err(unexpected()) };
    let (mut json, warnings) = (json!(overview), warnings(&overview));
    json["warnings"] = json!(warnings);
    Ok(Output { text: text(&overview), json, warnings })
}

/// The lines of `stats`.
pub(super) fn health(health: &ClusterHealth) -> String {
    let state = match health.nodes {
        nodes if !health.connected => format!("out of reach of Redis, and keeping to 1/{nodes} of each shared limit"),
        1 => "connected, 1 node".to_owned(),
        nodes => format!("connected, {} nodes", number(nodes.into())),
    };
    let [calls, reports, followed, outages, emptied] =
        [health.calls, health.reports, health.followed_keys, health.outages, health.emptied].map(number);
    let eviction = eviction(health).map(|warning| format!("Warning      {warning}\n")).unwrap_or_default();
    format!(
        "Cluster      {state}\nRedis        {calls} calls, {reports} reports, {followed} keys followed, \
         {outages} outages, {emptied} times emptied\n{eviction}"
    )
}

fn eviction(health: &ClusterHealth) -> Option<String> {
    Eviction::Possible(printable(health.eviction_policy.as_ref()?)).warning()
}

fn text(overview: &Overview) -> String {
    let mut text = format!("Node         {} of {}\n", printable(&overview.node), printable(&overview.name));
    text += &health(&overview.health);
    text.extend(overview.fault.iter().map(|fault| format!("Fault        {}\n", printable(fault))));
    let rows = overview.members.iter().map(|member| {
        let (shown, hidden) = member.differences.split_at(member.differences.len().min(SHOWN_DIFFERENCES));
        let policy = match (shown.join(", "), hidden.len()) {
            _ if member.is_self => "(this node)".to_owned(),
            _ if shown.is_empty() => "the same".to_owned(),
            (parts, 0) => format!("differs in {parts}"),
            (parts, more) => format!("differs in {parts} and {more} more"),
        };
        let [share, traffic] = [member.share, member.traffic_share].map(|part| format!("{:.0}%", 100.0 * part));
        vec![member.node.clone(), share, traffic, policy]
    });
    let title = if overview.health.connected { "Node" } else { "Last heard of" };
    let heads =
        [(title, Align::Left), ("share alone", Align::Right), ("traffic", Align::Right), ("policy", Align::Left)];
    let table = layout::table(&heads, rows);
    if table.is_empty() { text } else { format!("{text}\n{table}") }
}

/// The members come sorted by name.
fn warnings(overview: &Overview) -> Vec<String> {
    let namesakes = overview.members.chunk_by(|a, b| a.node == b.node).filter(|members| members.len() > 1);
    let warning = |count, name| {
        format!("{count} nodes are named {name}; unless one has just restarted, give each its own cluster.node")
    };
    namesakes.map(|members| warning(members.len(), &members[0].node)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_that_is_alone_shows_why_and_whom_it_last_heard_of() {
        let differences: Vec<String> = (0..12).map(|number| format!("rule.{number}")).collect();
        let overview = json!({
            "name": "edge", "node": "a", "nodes": 3, "outages": 1, "fault": "refused\u{1b}",
            "members": [
                { "node": "a", "is_self": true, "share": 0.333, "traffic_share": 0.9 },
                { "node": "b" },
                { "node": "b", "differences": differences },
            ],
        });
        let overview = serde_json::from_value(overview).unwrap();
        let text = text(&overview);
        for words in ["keeping to 1/3", "1 outages", "Last heard of", "33%      90%", "the same", "rule.9 and 2 more"] {
            assert!(text.contains(words), "{text}");
        }
        assert!(text.contains("Fault        refused") && !text.contains('\u{1b}'), "{text}");
        assert!(matches!(&warnings(&overview)[..], [only] if only.starts_with("2 nodes are named b;")));
    }
}
