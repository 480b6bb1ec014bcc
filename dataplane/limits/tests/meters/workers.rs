//! The limiters of one control, driven as workers drive them.

use std::net::Ipv4Addr;

use ratewall_limits::{
    Address, Connection, FlowLimits, InProgress, Limiter, LimitsControl, Origin, Request, TableSizes, TrafficVerdict,
};
use ratewall_shared::config::Config;
use ratewall_shared::policy::{Count, Policy, Protocol, Rate};

pub(crate) const MILLISECOND: u64 = 1_000_000;
pub(crate) const SECOND: u64 = 1_000 * MILLISECOND;
pub(crate) const PUBLISH_NS: u64 = 20 * MILLISECOND;
pub(crate) const CLIENTS: usize = 3;
pub(crate) const COUNTS: [Count; 4] = [Count::Connections, Count::Requests, Count::Packets, Count::Bytes];
/// Every connection goes to it.
pub(crate) const SERVICE: &str = "[[service]]\nname = 'web'\naddress = '192.0.2.10'\nport = 80\n";

const GET: Request<'_> =
    Request { method: b"GET", target: b"/", version: b"HTTP/1.1", host: b"a", headers: b"Host: a\r\n" };

pub(crate) fn policy(toml: &str) -> Policy {
    Config::parse(toml, "test.toml".as_ref()).unwrap_or_else(|error| panic!("{error}")).policy
}

/// `toml`, and a rule that drops the excess for each rate: with a bucket for each client if it is keyed.
pub(crate) fn with_rules(toml: &str, count: Count, rates: &[(Rate, bool)]) -> Policy {
    let rule = |(number, &(_, is_keyed)): (usize, &(Rate, bool))| {
        let (word, key) = (count.word(), if is_keyed { "key = '$ip'" } else { "" });
        let rate = if count == Count::Bytes { "1Mbit/s" } else { "1/s" };
        format!("\n[[rule]]\nname = 'rule{number}'\ncount = '{word}'\nrate = '{rate}'\naction = 'drop'\n{key}\n")
    };
    let mut policy = policy(&(toml.to_owned() + &rates.iter().enumerate().map(rule).collect::<String>()));
    policy.rules.iter_mut().zip(rates).for_each(|(rule, &(rate, _))| rule.limit.rate = Some(rate));
    policy
}

fn connection(client: usize) -> Connection {
    let server = Address::v4(Ipv4Addr::new(192, 0, 2, 10).into());
    let client = Address::v4(0x0a00_0001 + client as u32);
    Connection { client, client_port: 40_000, server, port: 80, protocol: Protocol::Tcp, placement: Default::default() }
}

pub(crate) struct Worker {
    limiter: Limiter,
    /// Each client's connection for its requests and packets, once it has sent any.
    flows: [Option<FlowLimits>; CLIENTS],
    publish_at: u64,
    /// Packets are charged through lists of claims alone.
    pub(crate) skips_fast_path: bool,
}

impl Worker {
    pub(crate) fn open(&mut self, client: usize, now: u64) -> Option<FlowLimits> {
        self.limiter.admit(&connection(client), now).ok()
    }

    pub(crate) fn close(&mut self, mut flow: FlowLimits, now: u64) {
        self.limiter.release(&mut flow, now);
    }

    /// Whether one connection, request or packet passes. Only packets have `bytes`.
    pub(crate) fn offer(&mut self, count: Count, client: usize, bytes: u32, now: u64) -> bool {
        if count == Count::Connections {
            return self.open(client, now).map(|flow| self.close(flow, now)).is_some();
        }
        let (limiter, connection) = (&mut self.limiter, connection(client));
        let flow = self.flows[client].get_or_insert_with(|| limiter.admit(&connection, now).expect("no limit"));
        let mut limits = limiter.for_flow(flow).expect("a flow of this policy");
        if count != Count::Requests && self.skips_fast_path {
            return limits.charge_slowly(bytes, Origin::Proven, now.into()) == TrafficVerdict::Pass;
        } else if count != Count::Requests {
            return limits.charge(bytes, || Origin::Proven, now) == TrafficVerdict::Pass;
        }
        let mut in_progress = InProgress::default();
        let verdict = limits.admit_request(
            &connection,
            &GET,
            ratewall_limits::RequestSlot { in_progress: &mut in_progress, number: 0, can_wait: false },
            now,
        );
        limiter.end_request(&mut in_progress, 0, now);
        verdict.refusal.is_none()
    }

    pub(crate) fn publish(&mut self) {
        self.limiter.publish();
    }
}

pub(crate) struct Workers {
    pub(crate) control: LimitsControl,
    pub(crate) all: Vec<Worker>,
    pub(crate) now: u64,
}

impl Workers {
    pub(crate) fn new(workers: usize, policy: &Policy) -> Self {
        let sizes = TableSizes { workers, max_flows: 1_024, max_keys: 64 };
        let control = LimitsControl::new(sizes, policy).expect("a policy that compiles");
        let worker = |number| Worker {
            limiter: control.limiter().expect("memory for the tables"),
            flows: [None; CLIENTS],
            publish_at: PUBLISH_NS * number / workers as u64,
            skips_fast_path: false,
        };
        Self { all: (1..=workers as u64).map(worker).collect(), control, now: 0 }
    }

    /// For workers that have no flows.
    pub(crate) fn reload(&mut self, policy: &Policy) {
        for (worker, policy) in self.all.iter_mut().zip(self.control.update(policy).expect("a policy that compiles")) {
            worker.limiter.adopt(policy);
        }
    }

    /// Lets time pass. Each worker publishes and expires keys at its own times.
    pub(crate) fn advance(&mut self, ns: u64) {
        self.now += ns;
        for worker in self.all.iter_mut().filter(|worker| worker.publish_at <= self.now) {
            worker.publish_at += ((self.now - worker.publish_at) / PUBLISH_NS + 1) * PUBLISH_NS;
            worker.publish();
            worker.limiter.expire(self.now);
        }
    }
}

/// What a connection, request or packet costs in a bucket that counts `count`.
pub(crate) fn tokens(count: Count, bytes: u32) -> u32 {
    if count == Count::Bytes { bytes } else { 1 }
}
