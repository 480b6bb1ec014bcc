//! One limit across appliances. Nothing here is on the packet path.
//!
//! Three threads, so that none waits on another's store or locks: `exchange` trades usage, `membership` keeps the
//! members and blocks, and the third ticks the limits and decides when the node is alone.

mod appliance;
mod eviction;
mod exchange;
mod membership;
mod node;
#[cfg(test)]
mod simulation;
mod store;

pub use appliance::{Appliance, Fingerprint};
pub use eviction::Eviction;
pub use node::{Node, View};
pub use store::Address;
