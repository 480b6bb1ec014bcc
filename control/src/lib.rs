//! The control plane: the one place that changes the policy, the socket in front of it, and the command line.

mod api;
mod backend;
mod blocks;
pub mod cli;
mod controller;
mod daemon;
mod document;
mod explain;
mod http;
mod json;
mod logs;
mod metrics;
mod notify;
mod save;
pub mod socket;
mod state;

pub use controller::Controller;
