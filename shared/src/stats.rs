//! A snapshot of the counters, as `stats --json` and `replay --json` print it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Stats {
    pub connections: Connections,
    pub requests: Requests,
    pub packets: Packets,
    pub limits: Vec<LimitStats>,
    pub services: Vec<ServiceStats>,
    pub tables: Tables,
    /// Odd things seen that did not by themselves drop a packet, by kind.
    pub notices: BTreeMap<String, u64>,
    /// Empty in a replay.
    pub workers: Vec<WorkerStats>,
    /// `None` in a replay.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mbufs: Option<Mbufs>,
}

/// Connections started from the outside.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Connections {
    pub active: u64,
    pub attempted: u64,
    pub admitted: u64,
    pub refused_rate: u64,
    pub refused_concurrency: u64,
    /// Refused because a table was full, under `overflow = "drop"`.
    pub refused_overflow: u64,
    /// Refused by `ratewall block`.
    pub refused_blocked: u64,
    /// Picked up in mid-stream; neither attempted nor admitted.
    pub adopted: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Requests {
    pub seen: u64,
    pub admitted: u64,
    pub refused: u64,
    /// Those of `admitted` that had to wait.
    pub delayed: u64,
    /// Runs of a script that failed or overran. The request passes.
    pub script_failures: u64,
    pub matched_url_rule: u64,
    /// Those of `refused` that a URL rule refused and nothing else did.
    pub refused_by_url_rule: u64,
}

/// At rest, received + generated = sent + dropped.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Packets {
    pub received: u64,
    pub generated: u64,
    pub sent: u64,
    pub dropped: BTreeMap<String, u64>,
    /// Waiting now in a shaper, or for earlier segments or fragments.
    pub held: u64,
    /// Arrived on another worker than their flow's owner.
    pub handed_over: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct LimitStats {
    pub name: String,
    /// Connections, requests or packets that the limit applied to.
    pub matched: u64,
    pub exceeded: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ServiceStats {
    pub name: String,
    pub active: u64,
    pub connections: u64,
    pub requests: u64,
    pub blocked_connection_rate: u64,
    pub blocked_request_rate: u64,
    pub blocked_concurrency: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Tables {
    pub flows: u64,
    pub max_flows: u64,
    pub flow_overflows: u64,
    pub keys: u64,
    pub max_keys: u64,
    pub key_overflows: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct WorkerStats {
    pub core: usize,
    pub received: u64,
    pub flows: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Mbufs {
    pub total: u64,
    /// Includes those that the ports keep in their receive rings.
    pub in_use: u64,
}
