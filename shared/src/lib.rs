//! What both planes know: the policy model, the config file, control messages and statistics.

pub mod allowance;
pub mod budgets;
pub mod cluster;
pub mod config;
pub mod dataplane;
pub mod insight;
pub mod message;
#[doc(hidden)]
pub mod notices;
pub mod policy;
pub mod stats;
pub mod text;
