//! Outages, newcomers and reloads.

use ratewall_limits::TrafficVerdict;
use ratewall_shared::cluster::{GlobalUsage, Sharing};
use ratewall_shared::sync::lock;

use super::{Cluster, assert_near, rule};

#[test]
fn a_slow_limit_is_off_by_at_most_one_a_node_and_is_known_to_a_newcomer_and_an_emptied_store() {
    for key in ["", "key = '$ip'", "key = '$ip:$port'"] {
        let mut cluster = Cluster::new(3, &rule(&format!("rate = '20/h'\n{key}")));
        let admitted: usize = cluster.offer(&[3.0; 3], 10).iter().sum();
        assert!((20..=22).contains(&admitted), "{admitted}");
        for _ in 0..2 {
            cluster.join();
            cluster.wait(200);
            assert!(!cluster.passes(cluster.nodes.len() - 1, 0));
            cluster.command("redis.call('FLUSHALL')");
            cluster.wait(200);
        }
        assert_eq!(cluster.offer(&[3.0; 5], 5), [0; 5]);
    }
}

#[test]
fn nodes_that_are_alone_keep_to_their_shares_and_come_together_again() {
    let mut cluster = Cluster::new(3, "[client]\nconnections_per_second = 90");
    cluster.offer(&[270.0, 0.0, 0.0], 2);
    (0..3).for_each(|node| cluster.set_sharing(node, Sharing::Alone(3)));
    cluster.offer(&[90.0; 3], 2);
    for admitted in cluster.offer(&[90.0; 3], 10) {
        assert_near("alone", admitted, 300.0, 0.98..=1.02);
    }
    (0..3).for_each(|node| cluster.set_sharing(node, Sharing::Together));
    assert_near("together again", cluster.offer(&[270.0, 0.0, 0.0], 10)[0], 900.0, 0.97..=1.05);
}

#[test]
fn a_slow_budget_whose_report_was_lost_is_told_again() {
    let mut cluster = Cluster::new(2, &rule("rate = '5/h'\nkey = '$ip'"));
    assert_eq!((0..6).filter(|_| cluster.passes(0, 0)).count(), 5);
    // Without its clock the script fails.
    cluster.command("redis.call('DEL', 'now')");
    let node = &mut cluster.nodes[0];
    assert!(node.exchange.round(&mut cluster.store, &node.sync).is_err());
    cluster.wait(300);
    assert!(!cluster.passes(1, 0));
}

/// One node spends `count` alone among `nodes`, and is back `pause` milliseconds later.
fn after_outage(toml: &str, nodes: u32, count: usize, pause: u64) -> Cluster {
    let mut cluster = Cluster::new(2, toml);
    cluster.set_sharing(0, Sharing::Alone(nodes));
    assert_eq!(cluster.burst(0, count), count);
    lock(&cluster.nodes[0].sync).reports(100);
    cluster.wait(pause);
    cluster.set_sharing(0, Sharing::Together);
    cluster.wait(200);
    cluster
}

#[test]
fn a_part_of_a_share_comes_back_as_that_part_of_the_budget() {
    for key in ["", "key = '$ip'"] {
        for node in [0, 1] {
            let mut cluster = after_outage(&rule(&format!("rate = '20/h'\n{key}")), 3, 3, 100);
            assert_eq!(cluster.burst(node, 20), 11, "{key} on {node}");
        }
    }
}

#[test]
fn a_share_of_less_than_a_token_comes_back_as_no_more_than_a_spent_budget() {
    // Only a slow debt is told to the other node.
    for (rate, nodes, seconds_a_token, told) in
        [("1/h", 3, 3_600, 0..2), ("3/h", 10, 1_200, 0..2), ("1/3s", 10, 3, 0..1)]
    {
        for node in told {
            let mut cluster = after_outage(&rule(&format!("rate = '{rate}'\nkey = '$ip'")), nodes, 1, 100);
            cluster.skip(seconds_a_token - 1);
            assert!(!cluster.passes(node, 0), "{rate} on {node}");
            cluster.skip(1);
            assert!(cluster.passes(node, 0), "{rate} on {node}");
        }
    }
    let mut cluster = after_outage("[client]\nconnections_per_second = 1", 10, 1, 100);
    cluster.wait(800);
    assert!(cluster.passes(0, 0));
}

#[test]
fn a_clients_share_is_not_used_to_read_the_clusters_debt() {
    let mut cluster = after_outage("[client]\nconnections_per_second = 100", 10, 6, 600);
    assert_eq!(cluster.burst(1, 50), 50);
    cluster.wait(150);
    assert_eq!(cluster.burst(0, 50), 50);
}

#[test]
fn an_answer_that_comes_after_the_node_is_left_alone_is_ignored() {
    let mut cluster = Cluster::new(1, &rule("rate = '30/h'"));
    assert_eq!(cluster.burst(0, 15), 15);
    let key = lock(&cluster.nodes[0].sync).reports(100).remove(0).key;
    cluster.set_sharing(0, Sharing::Alone(3));
    lock(&cluster.nodes[0].sync).learn(&[GlobalUsage { key, debt: 15.0, ..GlobalUsage::default() }]);
    assert_eq!(cluster.burst(0, 30), 5);
}

#[test]
fn a_reload_that_changes_a_rate_keeps_the_tokens_spent() {
    let rate = |count| rule(&format!("rate = '{count}/h'\nkey = '$ip'"));
    for (before, after) in [(10, 100), (100, 10)] {
        let mut cluster = Cluster::new(2, &rate(before));
        assert_eq!(cluster.burst(0, 4), 4);
        cluster.wait(100);
        cluster.reload(&rate(after));
        assert_eq!(cluster.burst(1, after - 6), after - 6);
        cluster.wait(100);
        assert_eq!(cluster.burst(0, 5), 2, "{before} to {after}");
    }
}

#[test]
fn a_reload_that_changes_a_cap_holds_on_a_node_that_has_opened_nothing_since() {
    for table in ["global", "client"] {
        let cap = |cap| format!("[{table}]\nmax_connections = {cap}");
        let mut cluster = Cluster::new(2, &cap(4));
        let fill = |cluster: &mut Cluster, node, most| {
            let count = (0..most).filter_map(|_| cluster.open(node, 0)).count();
            cluster.wait(700);
            count
        };
        assert_eq!(fill(&mut cluster, 0, 2), 2);
        cluster.reload(&cap(20));
        assert_eq!([fill(&mut cluster, 1, 15), fill(&mut cluster, 0, 20)], [15, 3], "{table}");
    }
}

#[test]
fn a_long_quota_of_bytes_is_known_to_a_newcomer_and_an_emptied_store() {
    let download = |cluster: &mut Cluster, node, most| {
        let (flow, now) = (cluster.open(node, 0).unwrap(), cluster.now());
        let limiter = &mut cluster.nodes[node].limiter;
        let packets = (0..most)
            .filter(|_| {
                limiter.for_flow(&mut { flow }).unwrap().charge(1_000, || ratewall_limits::Origin::Proven, now)
                    == TrafficVerdict::Pass
            })
            .count();
        cluster.close(node, flow);
        packets
    };
    for key in ["", "key = '$ip'"] {
        let toml = format!("[[rule]]\nname = 'test'\ncount = 'bytes'\nrate = '1MB/day'\naction = 'drop'\n{key}");
        let mut cluster = Cluster::new(2, &toml);
        // The second part is too little to be reported by itself.
        for (part, pause) in [(500, 2_500), (100, 100)] {
            assert_eq!(download(&mut cluster, 0, part), part);
            cluster.wait(pause);
        }
        cluster.command("redis.call('FLUSHALL')");
        cluster.wait(200);
        assert_eq!(download(&mut cluster, 0, 100), 100);
        cluster.wait(2_500);
        cluster.join();
        cluster.wait(100);
        assert_eq!(download(&mut cluster, 2, 1_000), 300, "{key}");
    }
}
