//! A real node, with its threads, over limits and an appliance that panic.

use std::collections::BTreeSet;

use ipnet::IpNet;
use ratewall_shared::cluster::{GlobalUsage, Report};
use ratewall_shared::notices::PANIC_IN_CLUSTER;

use super::*;
use crate::{Appliance, Fingerprint};

/// Some of its methods panic at their first call.
#[derive(Clone, Default)]
struct Fragile {
    called: Arc<Mutex<BTreeSet<&'static str>>>,
    resyncs: Arc<AtomicU64>,
    heard: Arc<Mutex<Vec<IpNet>>>,
}

impl Fragile {
    fn panic_once(&self, method: &'static str) {
        let is_first = lock(&self.called).insert(method);
        assert!(!is_first, "on purpose, in {method}");
    }
}

impl ClusterSync for Fragile {
    fn set_nodes(&mut self, _: u32) {}

    fn reports(&mut self, _: usize) -> Vec<Report> {
        self.panic_once("reports");
        Vec::new()
    }

    fn learn(&mut self, _: &[GlobalUsage]) {}

    fn tick(&mut self) {
        self.panic_once("tick");
    }

    fn repeat_caps(&mut self) {}

    fn start_afresh(&mut self, resync: bool) {
        self.resyncs.fetch_add(resync.into(), Relaxed);
    }

    fn take_new_limits(&mut self) -> bool {
        false
    }

    fn followed_keys(&self) -> usize {
        1
    }
}

impl Appliance for Fragile {
    fn set_sharing(&self, _: Sharing) -> Result<(), String> {
        Ok(())
    }

    fn blocks(&self) -> Vec<(IpNet, Duration)> {
        vec![("192.0.2.0/24".parse().unwrap(), Duration::from_secs(3_600))]
    }

    fn changed_blocks(&self) -> Vec<(IpNet, Duration)> {
        Vec::new()
    }

    fn settle_blocks(&self, _: &[(IpNet, Duration)], heard: &[(IpNet, Duration)]) {
        self.panic_once("settle_blocks");
        lock(&self.heard).extend(heard.iter().map(|(network, _)| network));
    }

    fn fingerprint(&self) -> Fingerprint {
        Fingerprint::default()
    }

    fn traffic(&self) -> u64 {
        0
    }
}

#[test]
fn each_thread_outlives_a_panic_and_makes_up_for_its_round() {
    let (redis, fragile) = (Redis::start(), Fragile::default());
    redis.connect();
    let settings = Config::parse(&redis.settings, "test.toml".as_ref()).unwrap().cluster.unwrap();
    let (address, sync) = (crate::Address::new(&settings).unwrap(), Box::new(fragile.clone()));
    let node = crate::Node::join(&settings, "n1".into(), address, sync, Arc::new(fragile.clone())).unwrap();
    let started = Instant::now();
    // One resync is that of the start.
    while node.view().health().followed_keys == 0
        || lock(&fragile.heard).is_empty()
        || fragile.resyncs.load(Relaxed) < 2
    {
        assert!(started.elapsed() < Duration::from_secs(20), "{:?}", node.view().overview());
        std::thread::sleep(Duration::from_millis(10));
    }
    drop(node);
    assert_eq!(PANIC_IN_CLUSTER.count(), 3);
}
