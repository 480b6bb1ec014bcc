//! Keeps the meters in step with what is outside this process: the other nodes of a cluster, and the state file.

pub(crate) mod budgets;
mod cap;
mod cluster;
mod name;
mod rate;
mod recorder;
mod resync;

pub(crate) use cluster::Syncer;
pub(crate) use recorder::Recorder;
