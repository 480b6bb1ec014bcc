//! What an operator can ask about clients: who is limited now, and where one stands with each limit.

use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

/// A client that has lately been over a limit.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Limited {
    /// An address, or the network that counts as one client.
    pub client: String,
    pub limit: String,
    /// Until the limit had room again, as of the last excess. 0 for a cap, which lifts when something ends.
    pub wait_seconds: f64,
    /// False under a dry run or "report".
    pub enforced: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LimitedList {
    /// Longest wait first.
    pub clients: Vec<Limited>,
    /// False if so many were limited that some went unrecorded.
    pub complete: bool,
}

/// A connection, and perhaps a request on it, that `explain` is asked about.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ExplainQuery {
    pub client: IpAddr,
    /// `None` is a server that no service names.
    pub server: Option<IpAddr>,
    pub port: u16,
    pub udp: bool,
    /// For TLS, the server name in its hello; empty if that has none.
    #[serde(default)]
    pub sni: Option<String>,
    pub request: Option<ExplainRequest>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ExplainRequest {
    pub method: String,
    pub target: String,
    pub host: String,
    /// Each is `Name: value`.
    pub headers: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Explanation {
    /// Whom the request counts against: behind a trusted proxy, the forwarded client.
    pub client: String,
    pub service: Option<String>,
    pub exempt: bool,
    /// Whether requests on this connection are read at all.
    pub inspected: bool,
    /// The server that the service's pool would choose now.
    pub next_server: Option<SocketAddr>,
    /// It needs a server of a pool, and none would take it.
    pub no_server: bool,
    pub limits: Vec<LimitStatus>,
}

/// Where a key stands with one limit.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LimitStatus {
    pub name: String,
    /// What the limit counts, as the config file spells it.
    pub count: String,
    /// `None` is one budget for all.
    pub key: Option<String>,
    /// What a bucket or an interval has left, out of `burst`.
    pub left: Option<u64>,
    pub burst: Option<u64>,
    /// What is open or in progress, out of `concurrent`.
    pub open: Option<u64>,
    pub concurrent: Option<u64>,
    /// Under a scan rule: "good", "unknown" or "bad".
    pub class: Option<String>,
    /// A script decides, and `explain` does not run it.
    pub script: bool,
    /// Whether one more would be over the limit, and for how long.
    pub exceeded: bool,
    pub wait_seconds: f64,
    pub action: String,
}
