//! What would hold 32 workers back: writes to a cache line that another worker has. They are counted on a virtual clock.
//!
//! One line takes some ten million such writes a second, whatever the number of cores, so the busiest line is what
//! matters. Writes that are spread over a table's lines are only cache misses.

use std::collections::VecDeque;

use ratewall_shared::config::Config;
use ratewall_shared::policy::Protocol;

use crate::store::counted::{act_as, shared_writes};
use crate::{Address, Connection, FlowLimits, Limiter, LimitsControl, Origin, Status, TableSizes, TrafficVerdict};

const WORKERS: usize = 32;
const BURST: u64 = 8;
const ROUND: u64 = BURST * WORKERS as u64;
const EVENTS: u64 = 40_960;
/// Each worker's open connections.
const OPEN: usize = 32;
const MILLISECOND: u64 = 1_000_000;
const SERVICE: &str = "[[service]]\naddress = '192.0.2.10'\nport = 80\n";

struct Worker {
    limiter: Limiter,
    open: VecDeque<FlowLimits>,
}

impl Worker {
    /// Opens a connection from a client that has not been seen before.
    fn connect(&mut self, event: u64, now: u64) -> bool {
        let (client, server) = (Address::v4(0x0a00_0000 + event as u32), Address::v4(0xc000_020a));
        let (protocol, placement) = (Protocol::Tcp, Default::default());
        let connection = Connection { client, client_port: 40_000, server, port: 80, protocol, placement };
        let flow = match self.limiter.has_pool(&connection) {
            true => self.limiter.admit_to_pool(&connection, |_| false, now).ok().map(|(flow, _)| flow),
            false => self.limiter.admit(&connection, now).ok(),
        };
        flow.map(|flow| self.open.push_back(flow)).is_some()
    }

    fn close_oldest(&mut self, now: u64) {
        if self.open.len() > OPEN {
            self.open.pop_front().into_iter().for_each(|mut flow| self.limiter.release(&mut flow, now));
        }
    }

    /// A packet of 64 bytes, on its one connection.
    fn send(&mut self, event: u64, now: u64) -> bool {
        assert!(!self.open.is_empty() || self.connect(event, now));
        self.limiter.for_flow(&mut self.open[0]).unwrap().charge(64, || Origin::Proven, now) == TrafficVerdict::Pass
    }
}

/// Shared writes for each event: on all lines, and on the busiest. All events must pass.
fn count(toml: &str, per_second: u64, event: fn(&mut Worker, u64, u64) -> bool) -> [f64; 2] {
    let policy = Config::parse(toml, "test.toml".as_ref()).unwrap().policy;
    let sizes = TableSizes { workers: WORKERS, max_flows: 100_000, max_keys: EVENTS as usize };
    let control = LimitsControl::new(sizes, &policy).unwrap();
    let worker = |_| Worker { limiter: control.limiter().unwrap(), open: VecDeque::new() };
    let mut workers: Vec<_> = (0..WORKERS).map(worker).collect();
    workers[0].limiter.topology().targets.values().flatten().for_each(|server| server.set_status(Status::Up));
    let time = |round: u64| round * ROUND * 1_000 * MILLISECOND / per_second;
    // The workers take turns at each step, as if they ran side by side.
    let mut each_worker = |step: &mut dyn FnMut(&mut Worker, u64)| {
        for (number, worker) in workers.iter_mut().enumerate() {
            act_as(number);
            step(worker, number as u64);
        }
    };
    let mut run = |rounds: std::ops::Range<u64>| {
        for round in rounds {
            let (now, has_ticked) = (time(round + 1), |every| time(round + 1) / every > time(round) / every);
            for first in (round * ROUND..(round + 1) * ROUND).step_by(WORKERS) {
                each_worker(&mut |worker, number| assert!(event(worker, first + number, now), "{toml}"));
            }
            (0..BURST).for_each(|_| each_worker(&mut |worker, _| worker.close_oldest(now)));
            if has_ticked(MILLISECOND) {
                each_worker(&mut |worker, _| worker.limiter.expire(now));
            }
            if has_ticked(20 * MILLISECOND) {
                each_worker(&mut |worker, _| worker.limiter.publish());
            }
        }
    };
    // The first half fills the key table.
    run(0..EVENTS / ROUND);
    let lines = shared_writes(|| run(EVENTS / ROUND..2 * EVENTS / ROUND));
    [lines.iter().sum(), *lines.iter().max().unwrap()].map(|writes: u64| writes as f64 / EVENTS as f64)
}

/// Each case has a name, a policy, and the most writes for each event on the busiest line.
fn check(per_second: u64, event: fn(&mut Worker, u64, u64) -> bool, cases: &[(&str, &str, f64)]) {
    let over = cases.iter().filter(|&&(name, toml, most)| {
        let [all, busiest] = count(toml, per_second, event);
        println!("{name}: {all:.3} shared writes, {busiest:.3} on the busiest line");
        busiest > most
    });
    let over: Vec<_> = over.map(|(name, ..)| name).collect();
    assert!(over.is_empty(), "{over:?}");
}

#[test]
fn no_cache_line_is_written_for_each_packet() {
    let cases = [
        ("a packet, 40 Gbit/s for the box", "[global]\nbandwidth_kbps = 40_000_000", 0.005),
        ("a packet, 1 Gbit/s for the box", "[global]\nbandwidth_kbps = 1_000_000", 0.03),
    ];
    check(1_500_000, Worker::send, &cases);
}

#[test]
fn no_cache_line_is_written_for_each_connection() {
    let capped = format!("[global]\nmax_connections = 100_000\n{SERVICE}max_connections = 50_000");
    let servers = (101..117).map(|host| format!("[[service.server]]\naddress = '192.0.2.{host}'\n"));
    let pooled = SERVICE.to_owned() + &servers.collect::<String>();
    let by_flow = "[[rule]]\ncount = 'bytes'\nkey = '$flow'\nrate = '1Mbit/s'";
    let cases = [
        ("a connection to a service", SERVICE, 0.01),
        ("a connection, caps on the box and the service", &capped, 0.01),
        ("a connection, 900,000 a second for the box", "[global]\nconnections_per_second = 900_000", 0.15),
        // What is left is each server's own count, which least-connections must see as it is.
        ("a connection, round robin over 16 servers", &pooled, 0.3),
        ("a connection with a meter of its own", by_flow, 0.01),
        ("a new client, whose key displaces an idle one", "[client]\nconnections_per_second = 1_000_000", 0.2),
        // Its search for an idle key moves the shared place, so that the oldest keys are looked at first.
        ("a new client, with no room for its key", "[client]\nconnections_per_second = 1", 1.1),
    ];
    check(800_000, Worker::connect, &cases);
}
