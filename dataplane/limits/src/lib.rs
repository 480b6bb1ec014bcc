//! Meters, keyed tables and the decision to admit or refuse. Knows no packets, and reads no clock.
//!
//! A [`Compiler`] on the control thread turns a policy into one [`Prepared`] for each worker. Each
//! worker's [`Limiter`] then decides on connections, requests and traffic. All share one key table.

mod average;
mod compile;
mod contention;
mod events;
mod journal;
mod keys;
mod lease;
mod ledger;
mod limiter;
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

pub use compile::{Compiler, LimitInfo, Prepared, TableSizes};
pub use contention::Origin;
pub use journal::Note;
pub use limiter::{
    Approach, Assignment, Connection, ConnectionRefusal, Errand, Excess, FlowLimiter, InProgress, Limiter,
    MAX_SERVER_NAME, MeterId, Placement, PoolRefusal, RequestRefusal, RequestVerdict, Ticket, TrafficVerdict, Turn,
    Unserved, Wait, Warm,
};
pub use ratewall_base::{Address, Error, Seed, Slab, Table, prefetch};
pub use request::Request;
pub use servers::{LinkAddress, Neighbourhood, Status, Target};
