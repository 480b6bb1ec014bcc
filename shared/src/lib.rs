//! What both planes know: the policy model, the config file, control messages and statistics.

pub mod budgets;
pub mod cluster;
mod compat;
pub mod config;
pub mod dataplane;
pub mod explain;
pub mod limit_summary;
pub mod message;
#[doc(hidden)]
pub mod notices;
pub mod policy;
pub mod stats;
#[doc(hidden)]
pub mod sync;
pub mod text;
#[doc(hidden)]
pub mod tls;

pub use compat::{allowance, insight};
