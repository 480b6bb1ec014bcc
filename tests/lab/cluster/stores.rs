//! The ways to reach Redis.

use super::{HOURLY, assert_shared};
use crate::harness::redis::{PASSWORD, REDIS_HOST, Site};
use crate::harness::wait_for;

/// Waits for `words` in an answer, without starting a hundred programs a second.
#[track_caller]
fn wait_for_answer(site: &Site, port: u16, question: &str, words: &str) {
    wait_for(words, || {
        std::thread::sleep(std::time::Duration::from_millis(250));
        site.ask(port, question).contains(words)
    });
}

pub(super) fn a_wrong_password_is_reported_and_never_shown() {
    let site = Site::new();
    let _redis = site.redis(6379, "");
    let node = site.node(&format!("redis = 'redis://edge:{PASSWORD}@{REDIS_HOST}/2'"));
    let fault = node.overview_when(|seen| !seen.health.connected).fault.unwrap();
    assert!(fault.contains(&format!("redis://***@{REDIS_HOST}/2")) && fault.contains("WRONGPASS"), "{fault}");
    let shown = ["get", "cluster", "cluster --json"].map(|line| node.order(line)).concat() + &node.wall.process.log();
    assert!(!shown.contains(PASSWORD), "{shown}");
    // As docs/cluster.md has it.
    site.ask(6379, &format!("ACL SETUSER edge on >{PASSWORD} ~{{ratewall:* +@all -@dangerous +info"));
    node.wait_for_members(1);
}

pub(super) fn the_password_follows_a_reload() {
    let site = Site::new();
    let _redis = site.redis(6379, "");
    let [node] = site.nodes(&site.settings(&[6379]));
    let file = node.order("get cluster.password_file");
    let reload_with = |password| {
        std::fs::write(file.trim().trim_matches('"'), password).unwrap();
        node.order("reload");
    };
    reload_with("wrong");
    site.ask(6379, "CLIENT KILL TYPE normal");
    node.overview_when(|seen| !seen.health.connected);
    reload_with(PASSWORD);
    node.wait_for_members(1);
}

pub(super) fn a_policy_that_evicts_is_reported_without_config() {
    let site = Site::new();
    // As hosted services have it.
    let _redis = site.redis(6379, "maxmemory 64mb\nmaxmemory-policy volatile-lru\nrename-command CONFIG HIDDEN");
    let [node] = site.nodes(&site.settings(&[6379]));
    let doctor = || {
        let mut command = node.lab.wall.command(env!("CARGO_BIN_EXE_ratewall"));
        let output = command.args(["doctor", "--config"]).arg(node.lab.path("ratewall.toml")).output().unwrap();
        String::from_utf8(output.stdout).unwrap()
    };
    const WARNING: &str = "maxmemory-policy volatile-lru";
    wait_for(WARNING, || node.wall.process.log().contains(WARNING));
    for said in [node.order("stats"), node.order("cluster"), doctor()] {
        assert!(said.contains(WARNING) && said.contains("set it to noeviction"), "{said}");
    }
    site.ask(6379, "HIDDEN SET maxmemory-policy noeviction");
    node.overview_when(|seen| seen.health.eviction_policy.is_none());
    assert!(doctor().contains("evicts no keys") && !node.order("stats").contains("maxmemory"));
    assert_eq!(node.wall.process.log().matches(WARNING).count(), 1);
}

pub(super) fn nodes_follow_a_sentinel_through_a_failover() {
    let site = Site::with_tls();
    let master = site.redis(6379, "repl-diskless-sync-delay 0");
    let _replica = site.redis(6380, &format!("replicaof {REDIS_HOST} 6379\nreplica-announce-ip {REDIS_HOST}"));
    wait_for_answer(&site, 6379, "INFO replication", "state=online");
    let _sentinel = site.sentinel(26379, 6379);
    // Nothing listens on the first.
    let [a, b] = site.nodes(&format!("{}master = 'main'\n{HOURLY}", site.settings(&[26378, 26379])));
    assert_shared(&a, &b, 1);
    drop(master);
    wait_for_answer(&site, 26379, "SENTINEL get-master-addr-by-name main", "6380");
    for node in [&a, &b] {
        node.overview_when(|seen| seen.health.outages > 0 && seen.health.connected);
    }
    assert_shared(&b, &a, 2);
    assert_eq!([a.spend(1), b.spend(1)], [0, 0]);
}

pub(super) fn a_redis_cluster_serves() {
    let (site, ports) = (Site::with_tls(), [7000, 7001, 7002]);
    let _servers =
        ports.map(|port| site.redis(port, &format!("cluster-enabled yes\ncluster-announce-ip {REDIS_HOST}")));
    for (port, slots) in ports.into_iter().zip(["0 5460", "5461 10922", "10923 16383"]) {
        site.ask(port, &format!("CLUSTER ADDSLOTSRANGE {slots}"));
        site.ask(port, &format!("CLUSTER MEET {REDIS_HOST} 7000"));
    }
    for port in ports {
        wait_for_answer(&site, port, "CLUSTER INFO", "cluster_state:ok");
    }
    site.ask(7002, "CONFIG SET maxmemory-policy allkeys-lru");
    let [a, b] = site.nodes(&(site.settings(&[7001]) + HOURLY));
    a.overview_when(|seen| seen.health.eviction_policy.as_deref() == Some("allkeys-lru"));
    (1..=4).for_each(|n| assert_shared(&a, &b, n));
    assert!(ports.iter().all(|&port| site.ask(port, "DBSIZE") != "0\n"));
    a.order("block 10.0.1.9");
    b.wait_for_verdict(9, "refuse");
}
