//! Nodes with real limiters on a virtual clock, and the real script on a real Redis that is told the time.

mod changes;
mod cost;
mod eviction;
mod good_traffic;
mod panics;
mod sharing;

use std::net::Ipv4Addr;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use ratewall_limits::{Address, Connection, FlowLimits, Limiter, LimitsControl, TableSizes};
use ratewall_shared::cluster::{ClusterSync, INTERVAL, Sharing};
use ratewall_shared::config::Config;
use ratewall_shared::policy::{Policy, Protocol};
use ratewall_shared::sync::lock;
use redis::Script;
use tempfile::TempDir;

use crate::exchange::{Exchange, SCRIPT};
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
    control: LimitsControl,
    limiter: Limiter,
    sync: Mutex<Box<dyn ClusterSync>>,
    exchange: Exchange,
    is_cut_off: bool,
}

struct Cluster {
    nodes: Vec<Node>,
    policy: Policy,
    clock: Arc<AtomicU64>,
    store: Store,
    random: u64,
    /// Each connection has a new one: the same port again would be a resent SYN.
    port: u16,
    reports: usize,
    max_keys: usize,
    redis: Redis,
}

fn connection(client: u32, client_port: u16) -> Connection {
    let (client, server) = (Address::v4(0x0a00_0001 + client), Address::v4(Ipv4Addr::new(192, 0, 2, 10).into()));
    Connection { client, client_port, server, port: 80, protocol: Protocol::Tcp, placement: Default::default() }
}

fn policy(toml: &str) -> Policy {
    let policy = Config::parse(toml, "test.toml".as_ref()).unwrap_or_else(|error| panic!("{error}")).policy;
    Policy { sharing: Sharing::Together, ..policy }
}

impl Cluster {
    fn new(nodes: usize, toml: &str) -> Self {
        Self::with_keys(nodes, 4_096, toml)
    }

    fn with_keys(nodes: usize, max_keys: usize, toml: &str) -> Self {
        let (policy, redis) = (policy(toml), Redis::start());
        let (nodes_wanted, store) = (nodes, redis.connect());
        let mut cluster = Self {
            nodes: Vec::new(),
            policy,
            clock: Arc::default(),
            store,
            random: 1,
            port: 0,
            reports: 0,
            max_keys,
            redis,
        };
        (0..nodes_wanted).for_each(|_| cluster.join());
        cluster.wait(100);
        cluster
    }

    fn join(&mut self) {
        let sizes = TableSizes { workers: 1, max_flows: 1_024, max_keys: self.max_keys };
        let (control, clock) =
            (LimitsControl::with_secret(sizes, &self.policy, Some([1, 2])).unwrap(), Arc::clone(&self.clock));
        let sync = control.ledger(move || clock.load(Relaxed)).unwrap().into();
        let script = Script::new(&format!("local now = 1e9 + redis.call('GET', 'now') / 1e9 {SCRIPT}"));
        let (limiter, exchange) = (control.limiter().unwrap(), Exchange::new(script, "test"));
        self.nodes.push(Node { control, limiter, sync, exchange, is_cut_off: false });
        self.nodes.iter().for_each(|node| lock(&node.sync).set_nodes(self.nodes.len() as u32));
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
                    self.reports += node.exchange.round(&mut self.store, &node.sync).unwrap().reports;
                }
                let node = &mut self.nodes[number];
                if phase.is_multiple_of(10) {
                    lock(&node.sync).tick();
                }
                if phase.is_multiple_of(20) {
                    node.limiter.expire(now);
                    node.limiter.publish();
                }
            }
        }
    }

    /// From 0 to 1.
    fn draw(&mut self) -> f64 {
        self.random = self.random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (self.random >> 11) as f64 / (1_u64 << 53) as f64
    }

    /// Rounds `expected` up or down by chance.
    fn some(&mut self, expected: f64) -> usize {
        (expected + self.draw()) as usize
    }

    fn open(&mut self, node: usize, client: u32) -> Option<FlowLimits> {
        let now = self.now();
        self.port = self.port.wrapping_add(1);
        self.nodes[node].limiter.admit(&connection(client, self.port), now).ok()
    }

    fn close(&mut self, node: usize, mut flow: FlowLimits) {
        let now = self.now();
        self.nodes[node].limiter.release(&mut flow, now);
    }

    fn passes(&mut self, node: usize, client: u32) -> bool {
        self.open(node, client).map(|flow| self.close(node, flow)).is_some()
    }

    /// How many of one client's connections pass, of `count` at once.
    fn burst(&mut self, node: usize, count: usize) -> usize {
        (0..count).filter(|_| self.passes(node, 0)).count()
    }

    fn wait(&mut self, milliseconds: u64) {
        self.run(milliseconds, |_| {});
    }

    /// Lets time pass with no exchange, which costs nothing.
    fn skip(&mut self, seconds: u64) {
        self.clock.fetch_add(seconds * 1_000 * MILLISECOND, Relaxed);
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

    fn update(&mut self, node: usize, sharing: Sharing) {
        let node = &mut self.nodes[node];
        let policy = node.control.update(&Policy { sharing, ..self.policy.clone() }).unwrap().remove(0);
        node.limiter.adopt(policy);
    }

    fn reload(&mut self, toml: &str) {
        self.policy = policy(toml);
        (0..self.nodes.len()).for_each(|node| self.update(node, Sharing::Together));
    }

    fn set_sharing(&mut self, node: usize, sharing: Sharing) {
        self.update(node, sharing);
        let node = &mut self.nodes[node];
        node.is_cut_off = sharing != Sharing::Together;
        lock(&node.sync).start_afresh(!node.is_cut_off);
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
