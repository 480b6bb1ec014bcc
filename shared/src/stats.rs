//! A snapshot of the counters, as `stats --json` and `replay --json` print it.

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::dataplane::BondMode;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Stats {
    /// Monotonic, for working out rates between two snapshots. In a replay, the capture's time.
    pub uptime_seconds: f64,
    pub connections: Connections,
    pub requests: Requests,
    pub proxy: Proxy,
    pub packets: Packets,
    pub traffic: Traffic,
    /// One list for each measure and window. Empty under `top_clients = false`.
    pub top_clients: Vec<TopList>,
    pub limits: Vec<LimitStats>,
    pub services: Vec<ServiceStats>,
    /// Those in use. Empty in a replay.
    pub certificates: Vec<CertificateStats>,
    pub tables: Tables,
    /// Odd things seen that did not by themselves drop a packet, by kind.
    pub notices: BTreeMap<String, u64>,
    /// At most 100, by address.
    pub one_way_paths: Vec<OneWayPath>,
    /// Empty in a replay.
    pub workers: Vec<WorkerStats>,
    /// Outside, then inside, for each pair in turn. A one-arm box has only the outside. Empty in a replay.
    pub ports: Vec<PortStats>,
    /// `None` in a replay.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mbufs: Option<Mbufs>,
    /// `None` without `[cluster]`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cluster: Option<crate::cluster::ClusterHealth>,
}

/// A certificate of ours: the first in its file.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct CertificateStats {
    /// The table that names it: `service`, `api` or `cluster`.
    pub used_by: String,
    pub service: Option<String>,
    pub file: String,
    /// In seconds since 1970.
    pub expires_at: i64,
}

/// A server of whose TCP only one direction crosses the box.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct OneWayPath {
    pub server: IpAddr,
    pub crosses: Direction,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Direction {
    Requests,
    Replies,
}

impl OneWayPath {
    #[doc(hidden)]
    pub const CURE: &str = "For every limit to hold, route both directions through the box";
}

/// What is seen, and what that costs.
impl fmt::Display for OneWayPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let server = self.server;
        match self.crosses {
            Direction::Requests => write!(
                f,
                "one-way path: the replies of {server} go round the box. Its connections and requests are limited by \
                 the client's half; it gets no SYN cookies, and its responses meet no limit on bandwidth, failures or scans"
            ),
            Direction::Replies => write!(
                f,
                "one-way path: only the replies of {server} cross the box. They meet limits on bandwidth and blocks; \
                 its connections and requests meet no limit"
            ),
        }
    }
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
    /// Refused because no server of the pool could take it.
    pub refused_no_server: u64,
    /// SYNs answered with a cookie. Only those whose cookie is returned count as attempted.
    pub cookies_issued: u64,
    pub cookies_returned: u64,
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
    /// Runs of a script that failed or overran.
    pub script_failures: u64,
    pub matched_url_rule: u64,
    /// Those of `refused` that a URL rule refused and nothing else did.
    pub refused_by_url_rule: u64,
}

/// Of the services that are proxied.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Proxy {
    /// Connections that are open now.
    pub clients: u64,
    pub servers: u64,
    pub full_handshakes: u64,
    pub resumed_handshakes: u64,
    pub failed_handshakes: u64,
    /// Opened to servers.
    pub server_connections: u64,
    /// Our own 502s and 504s.
    pub bad_gateways: u64,
    pub gateway_timeouts: u64,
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
    pub traffic: Traffic,
    pub servers: Vec<ServerStats>,
    pub subs: Vec<ServiceStats>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ServerStats {
    pub endpoint: String,
    /// `up`, `down`, `pending` or `disabled`.
    pub state: String,
    pub active: u64,
    pub connections: u64,
    /// Times that it was passed over for being at a limit.
    pub skipped_connection_rate: u64,
    pub skipped_concurrency: u64,
    pub traffic: Traffic,
}

/// The IP packets of clients' connections that were passed on. Sampled, as top clients are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Traffic {
    pub packets: u64,
    /// From clients.
    pub bytes_in: u64,
    pub bytes_out: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct TopList {
    /// `connections_per_second` (in the client's busiest second), `requests_per_second` (the mean),
    /// `connections` (the total) or `bandwidth_kbps` (the mean).
    pub measure: String,
    /// 30, 300 or 1800. In a replay, the whole capture.
    pub window_seconds: u64,
    /// At most ten, heaviest first by admitted + blocked.
    pub clients: Vec<TopClient>,
    /// How far a client's figures may be off, in the measure's unit. 0 is exact.
    pub error: f64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct TopClient {
    /// An address, or the network that counts as one client.
    pub client: String,
    pub admitted: f64,
    pub blocked: f64,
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
    /// Time in rounds that moved packets. The busy share is its growth over that of `elapsed_ns`.
    pub busy_ns: u64,
    pub elapsed_ns: u64,
}

/// A port's link, and what the port itself lost. None of these frames is in [`Packets::dropped`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct PortStats {
    pub side: String,
    /// The PCI address, interface or vdev. Empty for a bond.
    pub name: String,
    /// From 1, where there are several.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pair: Option<usize>,
    /// A bond's speed is that of its active members, and its losses of frames are those of all.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bond: Option<BondStats>,
    pub link: LinkState,
    pub speed_mbps: Option<u32>,
    pub link_losses: u64,
    /// Frames that found the receive ring full.
    pub missed: u64,
    pub receive_errors: u64,
    pub send_errors: u64,
    /// Times that a receive ring could not be refilled.
    pub mbuf_shortages: u64,
    /// The driver's own counters that are not 0, under its names. At most 256.
    pub xstats: BTreeMap<String, u64>,
}

impl PortStats {
    /// A bond's members, or else the port itself.
    #[doc(hidden)]
    pub fn devices(&self) -> impl Iterator<Item = &Self> {
        let members = self.bond.iter().flat_map(|bond| &bond.members).map(|member| &member.port);
        members.chain(self.bond.is_none().then_some(self))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct BondStats {
    pub mode: BondMode,
    pub members: Vec<MemberStats>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct MemberStats {
    pub state: MemberState,
    /// The system's MAC address in the LACPDUs that it hears.
    pub partner: Option<String>,
    #[serde(flatten)]
    pub port: PortStats,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum MemberState {
    Active,
    Standby,
    #[default]
    Down,
    NoPartner,
    Negotiating,
    OtherPartner,
}

impl MemberState {
    /// What follows "the member", with the cure where something is wrong.
    #[doc(hidden)]
    pub fn describe(self) -> &'static str {
        match self {
            Self::Active => "is active",
            Self::Standby => "stands by",
            Self::Down => "has no link; check its cable and the switch's port",
            Self::NoPartner => {
                "hears no LACP partner; put the switch's port into an LACP group, or use mode = \"active-backup\""
            }
            Self::Negotiating => "hears a partner that has not yet taken it into its group; check the switch's side",
            Self::OtherPartner => {
                "leads to another switch or LACP group than the bond uses; put all the switch's ports into one group"
            }
        }
    }

    #[doc(hidden)]
    pub fn is_sound(self) -> bool {
        matches!(self, Self::Active | Self::Standby)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LinkState {
    Up,
    #[default]
    Down,
    /// By `pass_link_loss`.
    HeldDown,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Mbufs {
    pub total: u64,
    /// Includes those that the ports keep in their receive rings.
    pub in_use: u64,
}
