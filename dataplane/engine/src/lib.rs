//! Frames in, frames out: parsing, flows, HTTP and shaping. No DPDK, no clock and no I/O.
//!
//! Start at `engine.rs`, which shows a packet's way from port to port. Time is passed in, as
//! nanoseconds that start near 0 and mean the same on every worker.

mod agenda;
mod cookies;
mod coordinator;
mod counters;
mod engine;
mod flow;
mod frame;
mod held;
mod hello;
mod holdings;
mod host;
mod http;
mod shaper;
pub mod steering;
mod syn_flood;
mod vector;
mod wire;

pub use coordinator::{Coordinator, Sizes, Source, Update, check};
pub use counters::DropReason;
pub use engine::{BURST, Engine};
pub use frame::{Handoff, Output, Side};
pub use ratewall_base::{Error, Frame, FramePool, HeapPool};
pub use ratewall_limits::Note;
#[doc(hidden)]
pub use ratewall_proxy::{CountingAllocator, trim_heap};
