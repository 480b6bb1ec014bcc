//! Meters, keyed tables and the decision to admit or refuse. Knows no packets, and reads no clock.
//!
//! A [`LimitsControl`] on the control thread turns a policy into one [`WorkerPolicy`] for each worker. Each
//! worker's [`Limiter`] then decides on connections, requests and traffic. All share one key table.

mod average;
mod compat;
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
mod response;
mod sampling;
mod scan;
mod servers;
mod top;
mod watch;
mod work;

#[allow(deprecated)]
pub use compat::*;
pub use compile::{LimitInfo, LimitsControl, TableSizes, WorkerPolicy};
pub use contention::Origin;
pub use journal::LogEvent;
pub use limiter::{
    BackendChoice, BackendId, Connection, ConnectionRefusal, FlowLimiter, FlowLimits, HasIdleConn, InProgress,
    LimitReason, Limiter, MAX_SERVER_NAME, MeterId, NoBackend, PoolRefusal, ProxiedRequest, RejectKey, RequestRefusal,
    RequestSlot, RequestVerdict, TrafficVerdict, Wait,
};
pub use ratewall_base::{Address, Error, MacAddr, Seed, Slab, Table, prefetch};
pub use request::{Headers, ParsedRequest, Request};
pub use response::{FieldValue, RejectResponse, ResponseBody, write_redirect_path};
pub use servers::{Backend, Status, Topology};
