//! Control messages. Every front end sends these; on the socket each is one line of JSON.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use serde_json::Value;

pub use crate::compat::message::*;
use crate::explain::{ExplainQuery, Explanation, LimitedList};
use crate::limit_summary::LimitSummary;
use crate::stats::Stats;
use crate::text::printable;

/// The longest request on the socket, in bytes.
pub const MAX_REQUEST: usize = 16 << 20;

/// The parts of a dotted key. An entry of a list goes by its name: `["service", "web", "port"]`.
pub type KeyPath = Vec<String>;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub enum Request {
    Stats,
    /// What each limit allows.
    Allowances,
    ResetStats,
    Reload,
    /// A value, a table or a list, with defaults filled in.
    Get {
        key: KeyPath,
    },
    /// The same as the file has it: no defaults, and null for what is absent.
    GetWritten {
        key: KeyPath,
    },
    /// A `Change` that is refused as a `Conflict` unless `GetWritten` would still give `written` for `key`.
    ChangeIf {
        key: KeyPath,
        written: Value,
        edits: Vec<Edit>,
        #[serde(default)]
        confirmed: bool,
    },
    /// Makes all of the edits, or none.
    Change {
        edits: Vec<Edit>,
        /// Allows a change that is otherwise refused as `NeedsConfirmation`.
        #[serde(default)]
        confirmed: bool,
    },
    /// Blocks all of the addresses and networks, or none. A bare IPv6 address means its client prefix.
    Block {
        networks: Vec<String>,
        /// A time as in the config file, such as `10min`.
        duration: String,
        #[serde(default)]
        confirmed: bool,
    },
    /// Lifts all of the blocks, or none.
    Unblock {
        networks: Vec<String>,
    },
    Limited,
    Explain(ExplainArgs),
    Cluster,
}

/// What an operator gives `explain`. The controller works out the rest, to make an `ExplainQuery`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ExplainArgs {
    pub client: String,
    /// A whole URL, or a path. With no URL, method or header, the query is about a connection.
    pub url: Option<String>,
    pub method: Option<String>,
    /// Each is `Name: value`.
    pub headers: Vec<String>,
    /// Stands for `server`, `port` and `udp`.
    pub service: Option<String>,
    pub server: Option<IpAddr>,
    pub port: Option<u16>,
    pub udp: bool,
    /// `None` is untagged.
    #[doc(hidden)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub vlan: Option<u16>,
}

/// A value may be given as text, which is then read as the key's type. Positions start at 1, and one past the end
/// means last.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "edit", rename_all = "snake_case")]
pub enum Edit {
    /// An entry of a list takes an object of dotted keys, which change together; null puts one back to its default.
    Set {
        key: KeyPath,
        value: Value,
    },
    /// A server's `name` is its address, with or without a port.
    Add {
        list: KeyPath,
        name: String,
        values: Vec<(KeyPath, Value)>,
        position: Option<usize>,
    },
    /// Removes an entry from its list, or puts a key back to its default.
    Remove {
        key: KeyPath,
    },
    Move {
        key: KeyPath,
        position: usize,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply {
    Done {
        warnings: Vec<String>,
    },
    Stats(Box<Stats>),
    Allowances(Vec<LimitSummary>),
    Value(Value),
    /// The blocks that were made, or lifted.
    Blocks {
        blocks: Vec<Block>,
        warnings: Vec<String>,
    },
    Limited {
        list: LimitedList,
        blocks: Vec<Block>,
    },
    Explained {
        question: Box<ExplainQuery>,
        explanation: Explanation,
        warnings: Vec<String>,
    },
    Cluster(Box<crate::cluster::Overview>),
    Refused(Refusal),
}

/// A network that an operator has blocked.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Block {
    pub network: String,
    pub remaining_seconds: f64,
    /// False under a dry run.
    pub enforced: bool,
}

/// Nothing has changed, unless the message says so.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Refusal {
    pub reason: Reason,
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    Invalid,
    NotFound,
    NeedsConfirmation,
    NeedsRestart,
    /// The file is not the one that was loaded, or another change got in before a `ChangeIf`.
    Conflict,
    /// The request was sound, but the system could not carry it out.
    Failed,
}

impl Reason {
    pub fn because(self, message: impl ToString) -> Refusal {
        Refusal { reason: self, message: printable(&message.to_string()) }
    }
}
