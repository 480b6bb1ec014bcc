//! What one box would admit, the cluster admits.

use ratewall_shared::cluster::GlobalUsage;
use ratewall_shared::sync::lock;

use super::{Cluster, MILLISECOND, rule};

#[test]
fn traffic_under_the_limit_is_never_refused_and_light_clients_are_never_reported() {
    let mut cluster = Cluster::new(3, "[client]\nconnections_per_second = 50");
    cluster.run(5_000, |cluster| {
        let turn = (cluster.now() / MILLISECOND) as u32;
        assert!(cluster.passes(turn as usize % 3, turn % 200));
    });
    assert_eq!(cluster.reports, 0);
    cluster.run(20_000, |cluster| {
        let turn = (cluster.now() / MILLISECOND) as usize;
        assert!(!turn.is_multiple_of(22) || cluster.passes(turn / 22 % 3, 0));
    });
    assert!(cluster.reports > 0);
}

#[test]
fn a_client_that_moves_from_node_to_node_gets_its_whole_slow_budget() {
    let mut cluster = Cluster::new(3, &rule("rate = '5/min'\nkey = '$ip'"));
    let mut turn = |node: usize| (cluster.passes(node % 3, 0), cluster.wait(200)).0;
    assert_eq!([0, 1, 2, 3, 4, 5, 6].map(&mut turn), [true, true, true, true, true, false, false]);
}

#[test]
fn a_client_that_pauses_and_moves_to_one_node_is_neither_refused_nor_blocked() {
    for block in ["", "block_for = '10min'"] {
        let mut cluster = Cluster::new(2, &rule(&format!("rate = '10/s'\nkey = '$ip'\n{block}")));
        for (node, count, pause) in [(0, 6, 100), (1, 3, 1_100), (1, 10, 0)] {
            assert_eq!(cluster.burst(node, count), count, "{block}");
            cluster.wait(pause);
        }
    }
}

#[test]
fn news_from_another_node_does_not_charge_what_has_refilled_since_the_last_report() {
    let mut cluster = Cluster::new(1, &rule("rate = '100/s'\nburst = 2\nkey = '$ip'"));
    let news = [GlobalUsage { key: "rate/connections/10.0.0.1/test".to_owned(), debt: 1.0, ..GlobalUsage::default() }];
    for _ in 0..50 {
        lock(&cluster.nodes[0].sync).learn(&news);
        assert!(cluster.passes(0, 0));
        cluster.wait(12);
    }
}

#[test]
fn a_client_that_was_over_its_limit_soon_has_all_of_it_again() {
    let mut cluster = Cluster::new(3, &rule("rate = '20/s'\nkey = '$ip'"));
    // With 300 ms of the refill held back, and with none. The first second repays the overshoot.
    for (pause, least) in [(1_500, 14), (2_300, 20)] {
        cluster.offer(&[20.0; 3], 3);
        cluster.wait(pause);
        assert_eq!(cluster.burst(1, least), least, "after {pause} ms");
    }
}

/// A client that keeps within one box's bucket, and often empties it.
#[derive(Clone, Default)]
struct Client {
    debt: f64,
    /// Its present mood: the node that it favours and by how much, its pace against the rate, and its size of burst.
    node: usize,
    loyalty: f64,
    pace: f64,
    clump: f64,
}

impl Client {
    /// The nodes that it goes to in this millisecond.
    fn step(&mut self, cluster: &mut Cluster, [rate, burst]: [f64; 2]) -> Vec<usize> {
        let nodes = cluster.nodes.len() as f64;
        let any_node = |cluster: &mut Cluster| (cluster.draw() * nodes) as usize;
        if cluster.draw() < 1.0 / 400.0 {
            (self.node, self.loyalty) = (any_node(cluster), 2.0 * cluster.draw());
            self.pace = [0.0, 0.0, 0.3, 1.0, 5.0, 50.0][(cluster.draw() * 6.0) as usize];
            self.clump = (burst * cluster.draw().powi(3)).ceil();
        }
        self.debt = (self.debt - rate / 1e3).max(0.0);
        let wanted = cluster.some(self.pace * rate / self.clump / 1e3) as f64 * self.clump;
        let count = wanted.min((burst - self.debt - 1e-3 * f64::from(self.debt > 0.0)).floor()).max(0.0);
        self.debt += count;
        (0..count as usize).map(|_| if cluster.draw() < self.loyalty { self.node } else { any_node(cluster) }).collect()
    }
}

#[test]
fn no_traffic_that_one_box_would_admit_whole_is_refused() {
    let keyed = |rest: &str| rule(&format!("key = '$ip'\n{rest}"));
    let cases = [
        (2, 20, [10.0, 10.0], keyed("rate = '10/s'")),
        (3, 20, [10.0, 10.0], keyed("rate = '10/s'\nblock_for = '1h'")),
        (3, 10, [50.0, 2.0], keyed("rate = '50/s'\nburst = 2")),
        (3, 10, [2.0, 1.0], keyed("rate = '2/s'\nburst = 1")),
        (3, 10, [5.0, 30.0], keyed("rate = '30/6s'\nblock_for = '1h'")),
        (5, 10, [100.0, 100.0], "[client]\nconnections_per_second = 100".to_owned()),
        (3, 1, [200.0, 200.0], "[global]\nconnections_per_second = 200".to_owned()),
    ];
    let seconds = std::env::var("RATEWALL_SECONDS").map_or(6, |seconds| seconds.parse().unwrap());
    for (seed, (nodes, clients, limit, toml)) in (1..).zip(cases) {
        let (mut cluster, mut clients) = (Cluster::new(nodes, &toml), vec![Client::default(); clients]);
        let mut offered = 0;
        cluster.random = seed;
        cluster.run(1_000 * seconds, |cluster| {
            for (number, client) in (0..).zip(&mut clients) {
                for node in client.step(cluster, limit) {
                    let at = cluster.now() / MILLISECOND;
                    assert!(cluster.passes(node, number), "{toml}client {number} on node {node} at {at} ms");
                    offered += 1;
                }
            }
        });
        println!("{limit:?} on {nodes} nodes: {offered} admitted, with {} reports", cluster.reports);
        assert!(cluster.reports > 0, "{toml}");
    }
}
