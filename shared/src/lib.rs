//! What both planes know: the policy model, the config file, control messages and statistics.

pub mod dataplane;
pub mod policy;
pub mod stats;
