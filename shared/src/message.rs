//! Control messages. Every front end sends these; on the socket each is one line of JSON.

use serde::{Deserialize, Serialize};
use serde_json::Value;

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
    ResetStats,
    Reload,
    /// A value, a table or a list, with defaults filled in.
    Get {
        key: KeyPath,
    },
    /// Makes all of the edits, or none.
    Change {
        edits: Vec<Edit>,
        /// Allows a change that is otherwise refused as `NeedsConfirmation`.
        #[serde(default)]
        confirmed: bool,
    },
}

/// A value may be given as text, which is then read as the key's type. Positions start at 1, and one past the end
/// means last.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "edit", rename_all = "snake_case")]
pub enum Edit {
    Set {
        key: KeyPath,
        value: Value,
    },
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
    Done { warnings: Vec<String> },
    Stats(Box<Stats>),
    Value(Value),
    Refused(Refusal),
}

/// Nothing has changed.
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
    /// The file is not the one that was loaded.
    Conflict,
    /// The request was sound, but the system could not carry it out.
    Failed,
}

impl Reason {
    pub fn because(self, message: impl ToString) -> Refusal {
        Refusal { reason: self, message: printable(&message.to_string()) }
    }
}
