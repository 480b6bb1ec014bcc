//! The controller as a member of a cluster sees it.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use ipnet::IpNet;
use ratewall_cluster::{Address, Appliance, Fingerprint, Node};
use ratewall_shared::budgets::{BudgetKey, Budgets};
use ratewall_shared::cluster::Sharing;
use ratewall_shared::config::{ClusterSettings, Config};
use ratewall_shared::message::{Reason, Refusal};
use ratewall_shared::stats::CertificateStats;
use ratewall_shared::sync::lock;
use ring::digest::{SHA256, digest};
use serde_json::Value;

use super::{Commit, Controller, Loaded, Reload, can_read_again};
use crate::document::Document;

/// What a fingerprint covers: these tables whole, and each entry of these lists.
const TABLES: [&str; 3] = ["options", "global", "client"];
const LISTS: [&str; 4] = ["service", "url_rule", "rule", "limiter"];

/// A cluster whose settings are sound, and that has not been joined yet.
pub(crate) struct Joining {
    settings: ClusterSettings,
    address: Address,
}

impl Joining {
    pub(crate) fn new(settings: ClusterSettings) -> Result<Self, Refusal> {
        Ok(Self { address: Address::new(&settings).map_err(|fault| Reason::Invalid.because(fault))?, settings })
    }

    /// All nodes must make the same digest of a text key, from their first packet and with or without Redis.
    /// So the secret comes from the cluster's name, and digests that were saved under another are of no use.
    pub(crate) fn with_its_secret(&self, saved: Option<Budgets>) -> Budgets {
        let hash = digest(&SHA256, format!("ratewall cluster {}", self.settings.name).as_bytes());
        let words = hash.as_ref().as_chunks().0;
        let secret = [u64::from_le_bytes(words[0]), u64::from_le_bytes(words[1])];
        let mut budgets = saved.unwrap_or(Budgets { taken_at: SystemTime::now(), secret, limits: Vec::new() });
        if std::mem::replace(&mut budgets.secret, secret) != secret {
            for limit in &mut budgets.limits {
                limit.budgets.retain(|budget| !matches!(budget.key, BudgetKey::Digest(_)));
            }
        }
        budgets
    }

    pub(crate) fn join(self, controller: &Arc<Controller>) -> Result<Node, Refusal> {
        let sync = lock(&controller.dataplane).ledger();
        let sync = sync.ok_or_else(|| Reason::Failed.because("this dataplane cannot share its limits"))?;
        let host_name = || rustix::system::uname().nodename().to_string_lossy().into_owned();
        let name = self.settings.node.clone().unwrap_or_else(host_name);
        let node = Node::join(&self.settings, name, self.address, sync, Arc::clone(controller) as _);
        let node = node.map_err(|error| Reason::Failed.because(format!("cannot start a thread: {error}")))?;
        controller.cluster.get_or_init(|| node.view());
        controller.follow_reloads(Box::new(Reloader { settings: self.settings, address: node.address() }));
        Ok(node)
    }
}

/// Reads the password and certificates again, for the next connection to the store.
struct Reloader {
    settings: ClusterSettings,
    address: Arc<Mutex<Address>>,
}

impl Reload for Reloader {
    fn prepare(&self, config: &Config, warnings: &mut Vec<String>) -> Result<Option<Commit<'_>>, String> {
        let ClusterSettings { password_file, ca_file, identity, .. } = &self.settings;
        let files = password_file.iter().chain(ca_file).chain(identity.iter().flat_map(|(chain, key)| [chain, key]));
        // A table that has changed has its own warning, and its old files may be gone.
        if config.cluster.as_ref() != Some(&self.settings) || !can_read_again("cluster", files, warnings) {
            return Ok(None);
        }
        let address = Address::new(&self.settings)?;
        Ok(Some(Box::new(move || *lock(&self.address) = address)))
    }

    fn certificate(&self) -> Option<CertificateStats> {
        lock(&self.address).certificate()
    }
}

fn short_digest(text: &str) -> String {
    digest(&SHA256, text.as_bytes()).as_ref()[..8].iter().map(|byte| format!("{byte:02x}")).collect()
}

impl Loaded {
    /// By the values with their defaults, so that comments and layout make no difference.
    fn take_fingerprint(&self) -> Result<Fingerprint, Refusal> {
        let (document, mut parts) = (Document::parse(&self.file.text)?, BTreeMap::new());
        let get = |table: &str| document.get(&[table.to_owned()], &self.config.policy);
        for table in TABLES {
            parts.insert(table.to_owned(), short_digest(&get(table)?.to_string()));
        }
        for list in LISTS {
            for (position, entry) in get(list)?.as_array().into_iter().flatten().enumerate() {
                let name = entry.get("name").and_then(Value::as_str).map_or(position.to_string(), str::to_owned);
                // Only among URL rules does the order matter.
                let position = if list == "url_rule" { position } else { 0 };
                parts.insert(format!("{list}.{name}"), short_digest(&format!("{position} {entry}")));
            }
        }
        Ok(Fingerprint { digest: short_digest(&format!("{parts:?}")), parts })
    }

    fn time_left(&self, network: &IpNet, now: SystemTime) -> Duration {
        self.blocks.end_of(network).and_then(|end| end.duration_since(now).ok()).unwrap_or_default()
    }
}

impl Appliance for Controller {
    fn set_sharing(&self, sharing: Sharing) -> Result<(), String> {
        let mut loaded = self.loaded();
        self.apply(&loaded.config.policy, &loaded.blocks, sharing).map_err(|refusal| refusal.message)?;
        loaded.sharing = sharing;
        Ok(())
    }

    fn blocks(&self) -> Vec<(IpNet, Duration)> {
        self.loaded().blocks.time_left(SystemTime::now())
    }

    fn changed_blocks(&self) -> Vec<(IpNet, Duration)> {
        let (loaded, now) = (self.loaded(), SystemTime::now());
        loaded.unsynced.iter().map(|network| (*network, loaded.time_left(network, now))).collect()
    }

    fn settle_blocks(&self, told: &[(IpNet, Duration)], heard: &[(IpNet, Duration)]) {
        let (mut loaded, now) = (self.loaded(), SystemTime::now());
        for (network, left) in told {
            // An operator may have changed it again meanwhile.
            let present = loaded.time_left(network, now);
            if present.is_zero() == left.is_zero() && present.abs_diff(*left) < Duration::from_secs(2) {
                loaded.unsynced.remove(network);
            }
        }
        let heard = heard.iter().copied().filter(|(network, _)| !loaded.unsynced.contains(network));
        let Some(blocks) = loaded.blocks.merged(heard, now) else { return };
        let count = loaded.blocks.differences(&blocks).collect::<std::collections::BTreeSet<_>>().len();
        match self.replace_blocks(&mut loaded, blocks) {
            Ok(()) => tracing::info!("cluster: blocks made or lifted on other nodes: {count}"),
            Err(refusal) => tracing::warn!("cluster: cannot take over the blocks of other nodes: {refusal}"),
        }
    }

    fn fingerprint(&self) -> Fingerprint {
        let mut loaded = self.loaded();
        let fingerprint = loaded.fingerprint.take().unwrap_or_else(|| loaded.take_fingerprint().unwrap_or_default());
        loaded.fingerprint.insert(fingerprint).clone()
    }

    fn traffic(&self) -> u64 {
        let stats = lock(&self.dataplane).stats();
        stats.connections.attempted + stats.requests.seen
    }
}
