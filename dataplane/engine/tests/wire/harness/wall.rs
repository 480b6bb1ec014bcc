//! Engines on a virtual clock, with the part of the workers and the control thread played for them.

use std::cell::{Cell, RefCell};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ratewall_engine::{Coordinator, Engine, Handoff, HeapPool, LogEvent, Side, Sizes, Source};
use ratewall_shared::config::Config;
use ratewall_shared::dataplane::Drain;
use ratewall_shared::explain::{ExplainQuery, ExplainRequest, Explanation};
use ratewall_shared::policy::Policy;
use ratewall_shared::stats::Stats;

use super::{Connection, Outcome, Path, Seen, Segment, WEB, ip};

pub(crate) const SIZES: Sizes = Sizes { workers: 1, max_flows: 8_192, max_keys: 8_192, max_held: 4_096 };

/// A long wait is cut into no more polls than this.
const MOST_POLLS: u64 = 2_000;

/// The queue on which a frame arrives, whichever worker owns its flow.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Arrival {
    InTurn,
    /// By the side that it comes from.
    On([usize; 2]),
}

/// Its methods take `&self`, so that many connections can share it.
pub(crate) struct Wall {
    coordinator: RefCell<Coordinator>,
    engines: RefCell<Vec<Engine<HeapPool>>>,
    /// The first engines, which have receive queues.
    forwarding: usize,
    now: Cell<u64>,
    arrival: Cell<Arrival>,
    turn: Cell<usize>,
    last_port: Cell<u16>,
    polls_after_bursts: bool,
    detours: RefCell<Vec<(Side, IpAddr)>>,
    /// Sent, and not yet taken by a host.
    cable: RefCell<Vec<Seen>>,
}

pub(crate) fn parse_policy(toml: &str) -> Policy {
    Config::parse(toml, "test.toml".as_ref()).unwrap_or_else(|error| panic!("{error}")).policy
}

impl Wall {
    pub(crate) fn new(workers: usize, toml: &str) -> Self {
        Self::with_sizes(Sizes { workers, ..SIZES }, toml)
    }

    pub(crate) fn with_sizes(sizes: Sizes, toml: &str) -> Self {
        Self::with_policy(sizes, &parse_policy(toml))
    }

    pub(crate) fn with_policy(sizes: Sizes, policy: &Policy) -> Self {
        Self::with_proxy_workers(sizes, 0, policy)
    }

    pub(crate) fn with_proxy_workers(sizes: Sizes, proxy_workers: usize, policy: &Policy) -> Self {
        let coordinator = Coordinator::with_proxy_workers(sizes, proxy_workers, Source::Wire, policy, None);
        let coordinator = coordinator.expect("a policy that compiles");
        let engine = |worker| coordinator.engine(worker, HeapPool).expect("memory for the tables");
        Self {
            engines: RefCell::new((0..sizes.workers + proxy_workers).map(engine).collect()),
            forwarding: sizes.workers,
            coordinator: RefCell::new(coordinator),
            now: Cell::new(0),
            arrival: Cell::new(Arrival::InTurn),
            turn: Cell::new(0),
            last_port: Cell::new(32_768),
            polls_after_bursts: false,
            detours: RefCell::default(),
            cable: RefCell::default(),
        }
    }

    /// As a worker does. The proxy takes its frames from the output then.
    pub(crate) fn poll_after_each_burst(&mut self) {
        self.polls_after_bursts = true;
    }

    pub(crate) fn turn_off_fast_path(&self) {
        self.engines.borrow_mut().iter_mut().for_each(Engine::turn_off_fast_path);
    }

    pub(crate) fn set_arrival(&self, arrival: Arrival) {
        self.arrival.set(arrival);
    }

    /// Returns once every flow is under the new policy, as the `reload` command does.
    pub(crate) fn reload(&self, toml: &str) {
        self.reload_with_blocks(toml, &[]);
    }

    pub(crate) fn reload_with_blocks(&self, toml: &str, blocks: &[&str]) {
        let blocks = blocks.iter().map(|network| network.parse().expect("a network")).collect();
        self.reload_policy(&Policy { blocks, ..parse_policy(toml) });
    }

    /// The first moment of a reload: the engines have the policy, and no flow is under it yet.
    pub(crate) fn begin_reload(&self, policy: &Policy) {
        let updates = self.coordinator.borrow_mut().update(policy).expect("a policy that compiles");
        for (engine, update) in self.engines.borrow_mut().iter_mut().zip(updates) {
            engine.adopt(update);
        }
    }

    pub(crate) fn reload_policy(&self, policy: &Policy) {
        self.begin_reload(policy);
        for engine in self.engines.borrow_mut().iter_mut() {
            while !engine.is_settled() {
                engine.poll(self.now.get());
            }
        }
        self.coordinator.borrow_mut().finish_update(self.now.get());
        self.drain();
    }

    pub(crate) fn drain_proxy(&self, step: Drain) {
        self.engines.borrow_mut().iter_mut().for_each(|engine| engine.drain(step));
    }

    /// From a new port of `client` to the web server, or to its IPv6 twin.
    pub(crate) fn path(&self, client: IpAddr) -> Path {
        // In long odd steps, so that even a few flows fall on all workers.
        self.last_port.set(self.last_port.get().wrapping_add(1_271) | 0x8000);
        let inside = if client.is_ipv4() { WEB } else { SocketAddr::new(ip("2001:db8::10"), WEB.port()) };
        Path { outside: SocketAddr::new(client, self.last_port.get()), inside, tags: &[] }
    }

    /// `None` if the handshake does not finish.
    pub(crate) fn try_connect(&self, client: IpAddr) -> Option<Connection<'_>> {
        Connection::open(self, self.path(client))
    }

    #[track_caller]
    pub(crate) fn connect(&self, client: IpAddr) -> Connection<'_> {
        self.connect_on(self.path(client))
    }

    #[track_caller]
    pub(crate) fn connect_on(&self, path: Path) -> Connection<'_> {
        Connection::open(self, path).expect("the connection is admitted")
    }

    /// Those of `attempts` connections that are admitted.
    pub(crate) fn connect_many(&self, client: IpAddr, attempts: usize) -> Vec<Connection<'_>> {
        (0..attempts).filter_map(|_| self.try_connect(client)).collect()
    }

    /// One request on a connection of its own.
    #[track_caller]
    pub(crate) fn request(&self, client: IpAddr, request: &str) -> Outcome {
        let mut connection = self.connect(client);
        let outcome = connection.request(request);
        connection.close();
        outcome
    }

    /// How many of `attempts` such requests the server answers.
    #[track_caller]
    pub(crate) fn served(&self, client: IpAddr, request: &str, attempts: usize) -> usize {
        (0..attempts).filter(|_| self.request(client, request) == Outcome::Status(200)).count()
    }

    pub(crate) fn send(&self, from: Side, frame: Vec<u8>) {
        self.send_burst(from, vec![frame]);
    }

    /// What connections with these servers send from these sides goes round the wall.
    pub(crate) fn set_detours(&self, detours: &[(Side, IpAddr)]) {
        self.detours.replace(detours.to_vec());
    }

    pub(super) fn route(&self, path: &Path, from: Side, segment: &Segment) {
        let frame = path.tcp(from, segment);
        if self.detours.borrow().contains(&(from, path.inside.ip())) {
            return self.cable.borrow_mut().push(Seen { to: from.other(), frame });
        }
        self.send(from, frame);
    }

    pub(crate) fn send_burst(&self, from: Side, mut frames: Vec<Vec<u8>>) {
        let queue = match self.arrival.get() {
            Arrival::InTurn => self.turn.replace(self.turn.get() + 1) % self.forwarding,
            Arrival::On(queues) => queues[from as usize],
        };
        self.engines.borrow_mut()[queue].handle_burst(from, &mut frames, self.now.get());
        if self.polls_after_bursts {
            self.engines.borrow_mut()[queue].poll(self.now.get());
        }
        self.drain();
    }

    /// Whether `frame` comes out at once, unchanged and alone. No host gets it.
    pub(crate) fn crosses(&self, from: Side, frame: Vec<u8>) -> bool {
        let earlier = self.cable.borrow().len();
        self.send(from, frame.clone());
        self.cable.borrow_mut().split_off(earlier) == [Seen { to: from.other(), frame }]
    }

    /// All that has come out since the last call.
    pub(crate) fn take(&self) -> Vec<Seen> {
        self.cable.take()
    }

    pub(crate) fn take_if(&self, is_wanted: impl Fn(&Seen) -> bool) -> Vec<Seen> {
        self.cable.borrow_mut().extract_if(.., |seen| is_wanted(seen)).collect()
    }

    /// Lets time pass, polling when an engine asks for it.
    pub(crate) fn advance(&self, duration: Duration) {
        let span = duration.as_nanos() as u64;
        let end = self.now.get() + span;
        while self.now.get() < end {
            let deadline = self.engines.borrow().iter().map(Engine::next_deadline).min().unwrap_or(end);
            self.now.set(deadline.max(self.now.get() + span.div_ceil(MOST_POLLS)).min(end));
            // No worker is always the first to reach a shared bucket.
            let mut engines = self.engines.borrow_mut();
            let first = self.turn.replace(self.turn.get() + 1) % engines.len();
            let (later, sooner) = engines.split_at_mut(first);
            sooner.iter_mut().chain(later).for_each(|engine| engine.poll(self.now.get()));
            drop(engines);
            self.drain();
        }
    }

    /// Lets time pass with one poll, at its end.
    pub(crate) fn leap(&self, duration: Duration) {
        self.now.set(self.now.get() + duration.as_nanos() as u64);
        self.engines.borrow_mut().iter_mut().for_each(|engine| engine.poll(self.now.get()));
        self.drain();
    }

    /// Puts what the engines have sent on the cable, and delivers handoffs until there are none.
    fn drain(&self) {
        let mut engines = self.engines.borrow_mut();
        loop {
            let mut handoffs: Vec<Handoff<Vec<u8>>> = Vec::new();
            for engine in engines.iter_mut() {
                for to in Side::BOTH {
                    let sent = engine.output().to[to as usize].len();
                    self.cable
                        .borrow_mut()
                        .extend(engine.output().to[to as usize].drain(..).map(|frame| Seen { to, frame }));
                    engine.count_sent(sent);
                }
                engine.output().discarded.clear();
                handoffs.append(&mut engine.output().handoffs);
            }
            if handoffs.is_empty() {
                return;
            }
            for (worker, engine) in engines.iter_mut().enumerate() {
                let mut own: Vec<_> = handoffs.extract_if(.., |handoff| handoff.worker() == worker).collect();
                let is_due = self.polls_after_bursts && !own.is_empty();
                engine.handle_handoffs(&mut own, self.now.get());
                if is_due {
                    engine.poll(self.now.get());
                }
            }
        }
    }

    /// What has come up for the log. Also brings the top clients up to date.
    pub(crate) fn notes(&self) -> Vec<LogEvent> {
        self.coordinator.borrow_mut().collect(self.now.get())
    }

    /// Only at rest, or the packets will be out of balance.
    pub(crate) fn reset_stats(&self) {
        self.stats();
        self.coordinator.borrow_mut().reset_stats();
    }

    /// Who is limited now, as (client, limit).
    pub(crate) fn limited(&self) -> Vec<(String, String)> {
        let mut coordinator = self.coordinator.borrow_mut();
        coordinator.collect(self.now.get());
        coordinator.limited(self.now.get()).clients.into_iter().map(|each| (each.client, each.limit)).collect()
    }

    /// For a GET of `target` from the web server.
    pub(crate) fn explain(&self, client: IpAddr, target: &str) -> Explanation {
        let (method, host) = ("GET".into(), "example.com".into());
        let request = Some(ExplainRequest { method, target: target.into(), host, headers: Vec::new() });
        let query = ExplainQuery { client, server: Some(WEB.ip()), port: WEB.port(), udp: false, sni: None, request };
        self.coordinator.borrow().explain(&query, self.now.get()).expect("an explanation")
    }

    /// For TLS to the web server's address.
    pub(crate) fn explain_hello(&self, client: IpAddr, name: &str) -> Explanation {
        let sni = Some(name.to_owned());
        let query = ExplainQuery { client, server: Some(WEB.ip()), port: 443, udp: false, sni, request: None };
        self.coordinator.borrow().explain(&query, self.now.get()).expect("an explanation")
    }

    /// Also checks that every packet is accounted for.
    #[track_caller]
    pub(crate) fn stats(&self) -> Stats {
        self.engines.borrow_mut().iter_mut().for_each(Engine::publish);
        let stats = self.coordinator.borrow().stats();
        let packets = &stats.packets;
        let gone = packets.sent + packets.dropped.values().sum::<u64>();
        assert_eq!(packets.received + packets.generated, gone + packets.held, "out of balance: {packets:?}");
        stats
    }

    /// Every gauge is at zero. Keys are left out, since a spent budget is meant to stay.
    #[track_caller]
    pub(crate) fn assert_nothing_is_left(&self) {
        let stats = self.stats();
        assert_eq!((stats.connections.active, stats.tables.flows, stats.packets.held), (0, 0, 0));
        for service in &stats.services {
            assert!(service.active == 0 && service.servers.iter().all(|server| server.active == 0), "{service:?}");
        }
    }

    pub(crate) fn proxy_memory(&self) -> usize {
        self.engines.borrow().iter().map(Engine::proxy_memory).sum()
    }

    #[track_caller]
    pub(crate) fn active(&self) -> u64 {
        self.stats().connections.active
    }

    #[track_caller]
    pub(crate) fn dropped(&self, reason: &str) -> u64 {
        self.stats().packets.dropped[reason]
    }

    #[track_caller]
    pub(crate) fn noticed(&self, notice: &str) -> u64 {
        self.stats().notices[notice]
    }

    /// A limit's matched and exceeded counts.
    #[track_caller]
    pub(crate) fn tally(&self, name: &str) -> (u64, u64) {
        let limit = self.stats().limits.into_iter().find(|limit| limit.name == name).expect("a limit of that name");
        (limit.matched, limit.exceeded)
    }
}

impl Drop for Wall {
    /// Every test ends in balance, and one that fails shows the counters.
    fn drop(&mut self) {
        if !std::thread::panicking() {
            return assert_eq!(self.noticed("proxy_panic"), 0, "the proxy has caught a panic");
        }
        self.engines.get_mut().iter_mut().for_each(Engine::publish);
        let mut stats = self.coordinator.get_mut().stats();
        stats.packets.dropped.retain(|_, count| *count > 0);
        stats.notices.retain(|_, count| *count > 0);
        eprintln!("after {:?}: {stats:?}", Duration::from_nanos(self.now.get()));
    }
}
