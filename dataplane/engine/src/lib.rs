//! Frames in, frames out: parsing, flows, HTTP and shaping. No DPDK, no clock and no I/O.
//!
//! Start at `engine.rs`, which shows a packet's way from port to port. Time is passed in, as
//! nanoseconds that start near 0 and mean the same on every worker.

// From the top down. No module imports from a group above its own.
mod compat;
mod coordinator;
mod engine;

// What takes several stages to do.
mod admission;
mod bypass;
mod conntrack;
mod icmp_errors;
mod proxy_handle;
mod proxy_workers;
mod stages;

// The stages.
mod allowance;
mod defrag;
mod delay;
mod inspect;
mod local;
mod nat_ports;
mod proxy_port;
mod responder;
mod router;
mod shaper;
mod synproxy;

// What they share.
mod buffers;
mod context;
mod counters;
mod egress;
mod flow;
mod held;
mod holdings;
mod http;
mod link_headers;
mod nat;
mod network;
mod packet;
mod paths;
mod setup;
pub mod steering;
#[cfg(test)]
mod testing;
mod timer_queue;
mod untracked;
mod wire;

#[allow(deprecated)]
pub use compat::*;
pub use coordinator::{Coordinator, check};
pub use counters::DropReason;
pub use egress::{Handoff, Output};
pub use engine::{BURST, Engine, Update};
pub use ratewall_base::{Error, Frame, FramePool, HeapPool};
pub use ratewall_limits::LogEvent;
#[doc(hidden)]
pub use ratewall_proxy::{CountingAllocator, trim_heap, tune_heap};
pub use setup::{Sizes, Source};
pub use wire::{Side, find_ip};
