//! What a node tells the others of its limits, and what it hears back. Amounts are in tokens, and times in seconds.

use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use crate::compat::cluster::*;

/// How often a node exchanges with the store.
pub const INTERVAL: Duration = Duration::from_millis(50);

/// A node's place in its cluster. It is no part of the config file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Sharing {
    #[default]
    Off,
    Together,
    /// Out of touch, so it keeps to its share among this many.
    Alone(u32),
}

/// The key `scope`: whether a limit is one for all nodes of a cluster, or each has its own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Scope {
    #[default]
    Cluster,
    Node,
}

/// What one key of one limit has done on this node since its last report.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Report {
    /// The same on every node.
    pub key: String,
    #[serde(flatten)]
    pub usage: Usage,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Usage {
    Bucket(BucketUsage),
    Cap {
        cap: u32,
        open: u32,
        /// Something has asked for a place, and something has found none.
        busy: bool,
        starved: bool,
    },
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct BucketUsage {
    /// 0 for an `average`, whose count only grows.
    pub rate: f64,
    /// How long the store must keep it beyond its debt.
    pub keep: f64,
    /// It refills so slowly that every node must know all of it.
    pub slow: bool,
    pub burst: f64,
    /// Over the last `span`: what was admitted, and what was asked for.
    pub spent: f64,
    pub wanted: f64,
    pub span: f64,
    /// For how long the key is to be taken as over its limit, since something was refused.
    pub over: f64,
    /// The debt is at least this, whatever the store says.
    pub floor: f64,
    /// What is left of a block that began here.
    pub blocked: f64,
}

/// What one key of one limit has used on all nodes together.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default)]
pub struct GlobalUsage {
    pub key: String,
    /// The tokens that its bucket lacks. It can be more than the burst.
    pub debt: f64,
    /// The tokens a second that all nodes have lately been asked for.
    pub demand: f64,
    pub over: f64,
    pub blocked: f64,
    /// Of a cap: what is open on the other nodes, once that is near it; and how many of them are busy, and starved.
    pub cap: u32,
    pub open: u32,
    pub busy: u32,
    pub starved: u32,
}

/// The limits' side of the exchange. Its calls never make a worker wait.
pub trait ClusterSync: Send {
    /// The fewer nodes there are, the more a key may do on one before the others hear of it.
    fn set_nodes(&mut self, nodes: u32);

    /// Call it once in each [`INTERVAL`]. Keys past the first `most` wait for a later call.
    fn reports(&mut self, most: usize) -> Vec<Report>;

    fn learn(&mut self, usage: &[GlobalUsage]);

    /// Spends what the other nodes are likely to have spent since the last call. Call it every 10 ms or so.
    fn tick(&mut self);

    /// The store may have missed a report, so those of caps are made again.
    fn repeat_caps(&mut self);

    /// Forgets what was learned. With `resync`, the next reports also have every long budget and block.
    fn start_afresh(&mut self, resync: bool);

    /// Whether the policy has come to share a limit since the last call, so that all must be heard again.
    fn take_new_limits(&mut self) -> bool;

    fn followed_keys(&self) -> usize;
}

/// The reply to `ratewall cluster`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Overview {
    pub name: String,
    pub node: String,
    #[serde(flatten)]
    pub health: ClusterHealth,
    /// Why it is not connected.
    pub fault: Option<String>,
    /// As last heard of.
    pub members: Vec<Member>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ClusterHealth {
    pub connected: bool,
    pub nodes: u32,
    /// The part of each limit that it keeps to while it is not connected.
    pub share: f64,
    /// How often it has lost the store, and found it emptied.
    pub outages: u64,
    pub emptied: u64,
    /// Scripts that it has run there, and keys that it has reported in them.
    pub calls: u64,
    pub reports: u64,
    pub followed_keys: u64,
    /// The store's `maxmemory-policy`, if that lets it evict keys.
    pub eviction_policy: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Member {
    pub node: String,
    pub is_self: bool,
    /// What it would keep to without the store.
    pub share: f64,
    /// Its part of the connections and requests that all have seen in the last second.
    pub traffic_share: f64,
    /// The parts of its policy that differ from this node's, such as `rule.login`.
    pub differences: Vec<String>,
}
