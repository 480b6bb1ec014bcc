//! Meters, keyed tables and the decision to admit or refuse. Knows no packets, and reads no clock.
//!
//! A [`Compiler`] on the control thread turns a policy into one [`Prepared`] for each worker. Each
//! worker's [`Limiter`] then decides on connections, requests and traffic. All share one key table.

mod address;
mod average;
mod compile;
mod contention;
mod events;
mod hash;
mod journal;
mod keys;
mod lease;
mod ledger;
mod limiter;
mod memory;
mod meter;
mod networks;
mod patterns;
mod request;
mod sampling;
mod scan;
mod servers;
mod top;
mod watch;
mod work;

pub use address::Address;
pub use compile::{Compiler, LimitInfo, Prepared, TableSizes};
pub use contention::Origin;
pub use hash::Seed;
pub use journal::Note;
pub use limiter::{
    Approach, Assignment, Connection, ConnectionRefusal, Errand, Excess, FlowLimiter, InProgress, Limiter,
    MAX_SERVER_NAME, MeterId, Placement, PoolRefusal, RequestRefusal, RequestVerdict, Ticket, TrafficVerdict, Turn,
    Unserved, Wait, Warm,
};
pub use memory::{Slab, Table, prefetch};
pub use request::Request;
pub use servers::{LinkAddress, Neighbourhood, Status, Target};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot reserve {megabytes} MB for a table ({source}); lower dataplane.max_flows or dataplane.max_keys")]
    Memory { megabytes: usize, source: std::io::Error },
    #[error(
        "the patterns on {field} cannot be compiled ({cause}); shorten long lists, and counted repeats such as {{1000}}"
    )]
    Patterns { field: String, cause: String },
    #[error("{0}")]
    Script(String),
    #[error("{0}")]
    Certificate(String),
    #[error("the policy has too many services and rules; keep them to {0} in all")]
    TooManyLimits(usize),
    #[error("the system gave no random numbers to seed the tables ({0})")]
    Random(String),
}
