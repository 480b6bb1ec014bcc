//! Meters, keyed tables and the decision to admit or refuse. Knows no packets, and reads no clock.
//!
//! A [`LimitsControl`] on the control thread turns a policy into one [`WorkerPolicy`] for each worker. Each
//! worker's [`Limiter`] then decides on connections, requests and traffic. All share one key table.
//!
//! A module imports only from those to its left: `ids`, `ticks`, `work`, `request`, `store`, `meter`, `policy`,
//! `compile`, `sync`, `telemetry`, `decide`, `response`, `balance`, `limiter`, `control`, `compat`.

mod balance;
mod compat;
mod compile;
mod control;
mod decide;
mod ids;
mod limiter;
mod meter;
mod policy;
mod request;
mod response;
#[cfg(test)]
mod scaling;
mod store;
mod sync;
mod telemetry;
mod ticks;
mod work;

pub use balance::{HasIdleConn, NoBackend, PoolRefusal, ProxiedRequest};
#[allow(deprecated)]
pub use compat::*;
pub use control::LimitsControl;
pub use decide::{
    Charger, ConnectionRefusal, FlowLimits, InProgress, MAX_SERVER_NAME, MeterId, RejectKey, RequestRefusal,
    RequestSlot, RequestVerdict, TrafficVerdict, Wait,
};
pub use limiter::{FlowLimiter, Limiter, TableSizes, WorkerPolicy};
pub use meter::{LimitReason, Origin};
pub use policy::{Backend, BackendChoice, BackendId, Connection, LimitInfo, Status, Topology};
pub use ratewall_base::{Address, Error, MacAddr, Seed, Slab, Table, prefetch};
pub use request::{ParsedRequest, ProxyHeader, ProxySource, Request, RequestHeaders};
pub use response::{FieldValue, RejectResponse, ResponseBody, write_redirect_path};
pub use telemetry::LogEvent;
