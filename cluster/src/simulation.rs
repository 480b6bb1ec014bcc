//! Nodes with real limiters and ledgers on a virtual clock, and the real script on a real Redis that is told the time.

mod cost;

use std::net::Ipv4Addr;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use ratewall_limits::{Address, Compiler, Connection, Limiter, TableSizes, Ticket, TrafficVerdict};
use ratewall_shared::cluster::{INTERVAL, Ledger, Sharing};
use ratewall_shared::config::Config;
use ratewall_shared::policy::{Policy, Protocol};
use redis::Script;
use tempfile::TempDir;

use crate::exchange::{Exchange, SCRIPT};
use crate::lock;
use crate::store::Store;

const MILLISECOND: u64 = 1_000_000;

struct Redis {
    server: Child,
    settings: String,
    directory: TempDir,
}

impl Redis {
    fn start() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let socket = directory.path().join("redis.sock");
        let mut command = Command::new("redis-server");
        command.args(["--port", "0", "--save", "", "--unixsocket"]).arg(&socket).current_dir(directory.path());
        let server = command.stdout(Stdio::null()).spawn().expect("redis-server, which scripts/setup installs");
        Self { server, settings: format!("[cluster]\nredis = 'unix://{}'\n", socket.display()), directory }
    }

    fn connect(&self) -> Store {
        let settings = Config::parse(&self.settings, "test.toml".as_ref()).unwrap().cluster.unwrap();
        let (address, started) = (crate::Address::new(&settings).unwrap(), Instant::now());
        loop {
            match address.connect() {
                Ok(store) => return store,
                Err(fault) if started.elapsed() > Duration::from_secs(20) => panic!("{fault}"),
                Err(_) => std::thread::sleep(Duration::from_millis(10)),
            }
        }
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        let _ = self.server.kill();
        let _ = self.server.wait();
    }
}

struct Node {
    compiler: Compiler,
    limiter: Limiter,
    ledger: Mutex<Box<dyn Ledger>>,
    exchange: Exchange,
    is_cut_off: bool,
}

struct Cluster {
    nodes: Vec<Node>,
    policy: Policy,
    clock: Arc<AtomicU64>,
    store: Store,
    random: u64,
    reports: usize,
    max_keys: usize,
    redis: Redis,
}

fn connection(client: u32) -> Connection {
    let (client, server) = (Address::v4(0x0a00_0001 + client), Address::v4(Ipv4Addr::new(192, 0, 2, 10).into()));
    Connection { client, client_port: 40_000, server, port: 80, protocol: Protocol::Tcp, placement: Default::default() }
}

impl Cluster {
    fn new(nodes: usize, toml: &str) -> Self {
        Self::with_keys(nodes, 4_096, toml)
    }

    fn with_keys(nodes: usize, max_keys: usize, toml: &str) -> Self {
        let policy = Config::parse(toml, "test.toml".as_ref()).unwrap_or_else(|error| panic!("{error}")).policy;
        let (policy, redis) = (Policy { sharing: Sharing::Together, ..policy }, Redis::start());
        let (nodes_wanted, store) = (nodes, redis.connect());
        let mut cluster =
            Self { nodes: Vec::new(), policy, clock: Arc::default(), store, random: 1, reports: 0, max_keys, redis };
        (0..nodes_wanted).for_each(|_| cluster.join());
        cluster.run(100, |_| {});
        cluster
    }

    fn join(&mut self) {
        let sizes = TableSizes { workers: 1, max_flows: 1_024, max_keys: self.max_keys };
        let (compiler, clock) =
            (Compiler::with_secret(sizes, &self.policy, Some([1, 2])).unwrap(), Arc::clone(&self.clock));
        let ledger = compiler.ledger(move || clock.load(Relaxed)).unwrap().into();
        let script = Script::new(&format!("local now = 1e9 + redis.call('GET', 'now') / 1e9 {SCRIPT}"));
        let (limiter, exchange) = (compiler.limiter().unwrap(), Exchange::new(script, "test"));
        self.nodes.push(Node { compiler, limiter, ledger, exchange, is_cut_off: false });
        self.nodes.iter().for_each(|node| lock(&node.ledger).set_nodes(self.nodes.len() as u32));
    }

    fn now(&self) -> u64 {
        self.clock.load(Relaxed)
    }

    fn command(&mut self, lua: &str) {
        self.store.run::<()>(&Script::new(lua).arg(self.now())).unwrap();
    }

    /// Calls `traffic` once in each millisecond. The nodes' exchanges are spread evenly over their interval.
    fn run(&mut self, milliseconds: u64, mut traffic: impl FnMut(&mut Self)) {
        let (interval, count) = (INTERVAL.as_millis() as u64, self.nodes.len() as u64);
        for _ in 0..milliseconds {
            let (now, mut is_told) = (self.clock.fetch_add(MILLISECOND, Relaxed) + MILLISECOND, false);
            traffic(self);
            for number in 0..self.nodes.len() {
                let phase = now / MILLISECOND + number as u64 * interval / count;
                if phase.is_multiple_of(interval) && !self.nodes[number].is_cut_off {
                    if !std::mem::replace(&mut is_told, true) {
                        self.command("redis.call('SET', 'now', ARGV[1])");
                    }
                    let node = &mut self.nodes[number];
                    self.reports += node.exchange.round(&mut self.store, &node.ledger).unwrap().reports;
                }
                let node = &mut self.nodes[number];
                if phase.is_multiple_of(10) {
                    lock(&node.ledger).tick();
                }
                if phase.is_multiple_of(20) {
                    node.limiter.expire(now);
                    node.limiter.publish();
                }
            }
        }
    }

    /// Rounds `expected` up or down by chance.
    fn some(&mut self, expected: f64) -> usize {
        self.random = self.random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (expected + (self.random >> 11) as f64 / (1_u64 << 53) as f64) as usize
    }

    fn open(&mut self, node: usize, client: u32) -> Option<Ticket> {
        let now = self.now();
        self.nodes[node].limiter.admit(&connection(client), now).ok()
    }

    fn close(&mut self, node: usize, mut ticket: Ticket) {
        let now = self.now();
        self.nodes[node].limiter.release(&mut ticket, now);
    }

    fn passes(&mut self, node: usize, client: u32) -> bool {
        self.open(node, client).map(|ticket| self.close(node, ticket)).is_some()
    }

    /// How many of one client's connections each node admits, at these rates a second.
    fn offer(&mut self, rates: &[f64], seconds: u64) -> Vec<usize> {
        let mut admitted = vec![0; rates.len()];
        self.run(seconds * 1_000, |cluster| {
            for (node, rate) in rates.iter().enumerate() {
                admitted[node] += (0..cluster.some(rate / 1e3)).filter(|_| cluster.passes(node, 0)).count();
            }
        });
        admitted
    }

    fn set_sharing(&mut self, node: usize, sharing: Sharing) {
        let node = &mut self.nodes[node];
        let prepared = node.compiler.update(&Policy { sharing, ..self.policy.clone() }).unwrap().remove(0);
        node.limiter.adopt(prepared);
        node.is_cut_off = sharing != Sharing::Together;
        lock(&node.ledger).start_afresh(!node.is_cut_off);
        node.exchange.rewind();
    }
}

fn rule(rest: &str) -> String {
    format!("[[rule]]\nname = 'test'\ncount = 'connections'\n{rest}\n")
}

#[track_caller]
fn assert_near(what: &str, admitted: usize, limit: f64, range: std::ops::RangeInclusive<f64>) {
    let ratio = admitted as f64 / limit;
    println!("{what}: {ratio:.3} of the limit");
    assert!(range.contains(&ratio), "{what}: {admitted} is {ratio:.3} of {limit}");
}

#[test]
fn three_nodes_hold_one_rate_however_the_load_falls() {
    let (even, skewed, on_one) = ([1.0 / 3.0; 3], [0.9, 0.05, 0.05], [1.0, 0.0, 0.0]);
    let cases: [(_, _, &[_]); 3] =
        [("global", 1_000.0, &[even, on_one]), ("client", 50.0, &[skewed]), ("client", 5.0, &[even])];
    for (table, limit, splits) in cases {
        for &split in splits {
            let mut cluster = Cluster::new(3, &format!("[{table}]\nconnections_per_second = {limit}"));
            let admitted = cluster.offer(&split.map(|part| 3.0 * limit * part), 30);
            // The burst is one second's worth.
            assert_near(&format!("{table} {limit} {admitted:?}"), admitted.iter().sum(), 30.0 * limit, 0.99..=1.05);
            assert!(admitted.iter().zip(split).all(|(&count, part)| count as f64 >= 0.3 * part * 30.0 * limit));
        }
    }
}

#[test]
fn a_hundred_nodes_hold_one_rate() {
    let mut cluster = Cluster::new(100, "[global]\nconnections_per_second = 2_000");
    let rates: Vec<f64> = (1..=100).map(|rank| 6_000.0 / 5.187 / f64::from(rank)).collect();
    let seconds = std::env::var("RATEWALL_SECONDS").map_or(3, |seconds| seconds.parse().unwrap());
    let allowed = 2_000.0 * (seconds + 1) as f64;
    assert_near("100 nodes, with the burst", cluster.offer(&rates, seconds).iter().sum(), allowed, 0.95..=1.05);
}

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
fn bandwidth_is_shared_and_a_new_node_gets_its_part() {
    for table in ["global", "client"] {
        let mut cluster = Cluster::new(3, &format!("[{table}]\nbandwidth_kbps = 200_000"));
        let (tickets, mut bytes) = ([0, 1, 2].map(|node| cluster.open(node, 0).unwrap()), [0; 3]);
        cluster.run(10_000, |cluster| {
            let now = cluster.now();
            for node in 0..if now < 3_000 * MILLISECOND { 1 } else { 3 } {
                while cluster.nodes[node].limiter.charge(&tickets[node], 1_500, now) == TrafficVerdict::Pass {
                    bytes[node] += 1_500;
                }
            }
        });
        assert_near(&format!("{table} bandwidth {bytes:?}"), bytes.iter().sum(), 250e6, 0.97..=1.04);
        assert!(bytes.iter().all(|&bytes| bytes > 30_000_000), "{bytes:?}");
    }
}

#[test]
fn a_slow_limit_is_off_by_at_most_one_a_node_and_is_known_to_a_newcomer_and_an_emptied_store() {
    for key in ["", "key = '$ip'", "key = '$ip:$port'"] {
        let mut cluster = Cluster::new(3, &rule(&format!("rate = '20/h'\n{key}")));
        let admitted: usize = cluster.offer(&[3.0; 3], 10).iter().sum();
        assert!((20..=22).contains(&admitted), "{admitted}");
        for _ in 0..2 {
            cluster.join();
            cluster.run(200, |_| {});
            assert!(!cluster.passes(cluster.nodes.len() - 1, 0));
            cluster.command("redis.call('FLUSHALL')");
            cluster.run(200, |_| {});
        }
        assert_eq!(cluster.offer(&[3.0; 5], 5), [0; 5]);
    }
}

#[test]
fn a_client_that_moves_from_node_to_node_gets_its_whole_slow_budget() {
    let mut cluster = Cluster::new(3, &rule("rate = '5/min'\nkey = '$ip'"));
    let mut turn = |node: usize| (cluster.passes(node % 3, 0), cluster.run(200, |_| {})).0;
    assert_eq!([0, 1, 2, 3, 4, 5, 6].map(&mut turn), [true, true, true, true, true, false, false]);
}

#[test]
fn a_block_reaches_every_node() {
    let mut cluster = Cluster::new(3, &rule("rate = '5/s'\nkey = '$ip'\nblock_for = '5s'"));
    assert_eq!((0..6).filter(|_| cluster.passes(0, 0)).count(), 5);
    cluster.run(3_000, |_| {});
    assert!(!cluster.passes(1, 0) && cluster.passes(1, 1));
    cluster.run(2_200, |_| {});
    assert!(cluster.passes(1, 0) && cluster.passes(2, 0));
}

#[test]
fn an_average_counts_every_node() {
    let mut cluster = Cluster::new(3, &rule("rate = '10/s'\naverage = { interval = '3s' }"));
    cluster.offer(&[8.0; 3], 4);
    assert_eq!(cluster.offer(&[8.0; 3], 3), [0; 3]);
}

#[test]
fn a_limit_of_node_scope_is_not_shared() {
    let mut cluster = Cluster::new(2, &rule("rate = '3/h'\nscope = 'node'"));
    assert_eq!((cluster.offer(&[10.0; 2], 3), cluster.reports), (vec![3, 3], 0));
}

#[test]
fn a_cap_is_shared_and_a_dead_nodes_places_come_back() {
    for table in ["global", "client"] {
        let mut cluster = Cluster::new(3, &format!("[{table}]\nmax_connections = 10"));
        let fill = |cluster: &mut Cluster, node, most| {
            let tickets: Vec<Ticket> = (0..most).filter_map(|_| cluster.open(node, 0)).collect();
            cluster.run(1_000, |_| {});
            tickets
        };
        let mut held = [(0, 1), (1, 6), (2, 9)].map(|(node, most)| fill(&mut cluster, node, most));
        assert_eq!(held.each_ref().map(Vec::len), [1, 6, 3]);
        cluster.close(2, held[2].remove(0));
        cluster.run(200, |_| {});
        assert_eq!(fill(&mut cluster, 0, 9).len(), 1);
        cluster.nodes[1].is_cut_off = true;
        cluster.run(3_200, |_| {});
        assert_eq!(fill(&mut cluster, 0, 9).len(), 6);
    }
}

#[test]
fn a_cap_under_churn_stays_near_it_and_starves_no_node() {
    let mut cluster = Cluster::new(3, "[global]\nmax_connections = 100");
    let (mut open, mut admitted, mut counts) =
        (std::collections::VecDeque::<(u64, usize, Ticket)>::new(), [0; 3], Vec::new());
    cluster.run(12_000, |cluster| {
        let now = cluster.now();
        while let Some(&(_, node, ticket)) = open.front().filter(|(end, ..)| *end <= now) {
            open.pop_front();
            cluster.close(node, ticket);
        }
        for (node, admitted) in admitted.iter_mut().enumerate().take(if now < 2_000 * MILLISECOND { 1 } else { 3 }) {
            if let Some(ticket) = (cluster.some(0.25) > 0).then(|| cluster.open(node, 0)).flatten() {
                open.push_back((now + 500 * MILLISECOND, node, ticket));
                *admitted += 1;
            }
        }
        counts.extend((now > 3_000 * MILLISECOND).then_some(open.len()));
    });
    assert_near(&format!("mean open {admitted:?}"), counts.iter().sum(), 100.0 * counts.len() as f64, 0.9..=1.05);
    assert_near("most open", counts.into_iter().max().unwrap(), 100.0, 0.95..=1.2);
    assert!(admitted.iter().all(|&count| count > 400), "{admitted:?}");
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
    assert!(node.exchange.round(&mut cluster.store, &node.ledger).is_err());
    cluster.run(300, |_| {});
    assert!(!cluster.passes(1, 0));
}

#[test]
fn a_flood_of_refusals_is_not_reported_in_every_exchange() {
    let mut cluster = Cluster::new(3, "[client]\nconnections_per_second = 5");
    assert_near("flooded, with the burst", cluster.offer(&[200.0; 3], 10).iter().sum(), 55.0, 0.9..=1.1);
    // Of 600 exchanges.
    assert!(cluster.reports < 200, "{}", cluster.reports);
}
