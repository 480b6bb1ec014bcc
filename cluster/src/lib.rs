//! One limit across appliances. Nothing here is on the packet path.
//!
//! Three threads, so that none waits on another's store or locks: `exchange` trades usage for standings,
//! `roster` keeps the members and blocks, and the third ticks the ledger and decides when the node is alone.

mod exchange;
mod node;
mod roster;
#[cfg(test)]
mod simulation;
mod store;

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use ipnet::IpNet;
pub use node::{Node, View};
use ratewall_shared::cluster::Sharing;
pub use store::Address;

/// In the name of every key in the store, so that releases that lay it out differently keep apart.
const FORMAT: u32 = 1;

/// What a node needs of the box that it runs on. A time left of zero is a block that was lifted.
pub trait Appliance: Send + Sync {
    fn set_sharing(&self, sharing: Sharing) -> Result<(), String>;

    fn blocks(&self) -> Vec<(IpNet, Duration)>;

    /// Those that an operator has made or lifted here, and that have not been settled.
    fn changed_blocks(&self) -> Vec<(IpNet, Duration)>;

    /// The store has taken the changes that were `told`, and has what was `heard`.
    fn settle_blocks(&self, told: &[(IpNet, Duration)], heard: &[(IpNet, Duration)]);

    fn fingerprint(&self) -> Fingerprint;

    /// The connections and requests that it has seen.
    fn traffic(&self) -> u64;
}

/// Tells policies apart without showing them.
#[derive(Clone, Default)]
pub struct Fingerprint {
    pub digest: String,
    /// The digest of each part, by its name.
    pub parts: BTreeMap<String, String>,
}

impl Fingerprint {
    fn text(&self) -> String {
        serde_json::to_string(&self.parts).unwrap_or_default()
    }
}

/// After a panic the ledger starts afresh, and all else that is locked is plain figures.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn random_id() -> String {
    format!("{:016x}", RandomState::new().hash_one(0))
}
