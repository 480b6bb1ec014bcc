//! The box that a node runs on.

use std::collections::BTreeMap;
use std::time::Duration;

use ipnet::IpNet;
use ratewall_shared::cluster::Sharing;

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
    pub(crate) fn text(&self) -> String {
        serde_json::to_string(&self.parts).unwrap_or_default()
    }
}
