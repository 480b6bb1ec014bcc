//! The worker threads, as the control thread sees them.

use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant, SystemTime};

use core_affinity::CoreId;
use crossbeam_channel::{Receiver, SendTimeoutError, Sender, bounded};
use ratewall_dpdk::{Eal, Lcore};
use ratewall_engine::{Coordinator, FramePool, LogEvent, Side};
use ratewall_shared::budgets::{Budgets, LimitBudgets};
use ratewall_shared::cluster::ClusterSync;
use ratewall_shared::dataplane::{Dataplane, Drain, Idle, Settings};
use ratewall_shared::explain::{ExplainQuery, Explanation, LimitedList};
use ratewall_shared::policy::Policy;
use ratewall_shared::stats::Stats;
use ratewall_shared::text::printable;

use crate::poll::{Clock, Command, Worker};
use crate::watchdog::{STALL, Watchdog};
use crate::{Error, Port, handoff};

/// A worker answers in about a millisecond; past this, its last published counters are used.
const PUBLISH_TIMEOUT: Duration = Duration::from_millis(500);
/// How often the workers are checked on while we wait for them.
const CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// A budget that refills sooner than this would not outlast a restart.
const WORTH_SAVING: Duration = Duration::from_secs(1);
const QUEUED_COMMANDS: usize = 16;

pub struct WorkersConfig {
    /// One pinned worker each.
    pub cores: Vec<usize>,
    pub idle: Idle,
    /// How many frames one worker may have on their way to forwarding workers, and as many to proxy workers.
    pub handoff_backlog: usize,
    /// Where the frames are mbufs: gives each worker its own cache of them.
    pub eal: Option<Eal>,
}

struct WorkerHandle {
    core: usize,
    commands: Sender<Command>,
    thread: JoinHandle<()>,
    watchdog: Watchdog,
    /// The worker is asked to publish, and answers here: that costs its loop nothing.
    probe: (Sender<()>, Receiver<()>),
    is_probed: bool,
}

impl WorkerHandle {
    fn check(&mut self) -> Result<(), String> {
        if self.thread.is_finished() {
            return Err("died".into());
        }
        if self.probe.1.try_recv().is_ok() {
            self.is_probed = false;
            self.watchdog.note_answer();
        } else if self.watchdog.note_silence() {
            return Err(format!("has stalled for {} s", STALL.as_secs()));
        }
        self.is_probed = self.is_probed || self.commands.try_send(Command::Publish(self.probe.0.clone())).is_ok();
        Ok(())
    }
}

/// Running workers. Dropping it stops them, and frees every frame that they hold.
pub struct Workers {
    coordinator: Coordinator,
    clock: Clock,
    handles: Vec<WorkerHandle>,
    failure: Option<String>,
}

impl Workers {
    /// Starts a worker for each core and returns once all are polling. `ports` has each worker's
    /// outside and inside port, and `pool` makes its source of new frames.
    pub fn start<P, A>(
        config: &WorkersConfig,
        coordinator: Coordinator,
        ports: Vec<[P; 2]>,
        mut pool: impl FnMut() -> A,
    ) -> Result<Self, Error>
    where
        P: Port,
        A: FramePool<Frame = P::Frame> + Send + 'static,
    {
        ratewall_engine::tune_heap();
        if ports.len() != config.cores.len() {
            return Err(Error::new("each worker needs one core and one pair of ports"));
        }
        if ports.len() > Settings::MAX_WORKERS {
            return Err(Error::new(format!("there can be at most {} workers", Settings::MAX_WORKERS)));
        }
        let forwarding = ports.len().saturating_sub(coordinator.proxy_workers());
        let relays = [relays(&ports, forwarding, Side::Outside)?, relays(&ports, forwarding, Side::Inside)?];
        let rings = handoff::connect(ports.len(), coordinator.proxy_workers(), config.handoff_backlog);
        let clock = Clock::start();
        let mut workers = Self { coordinator, clock: clock.clone(), handles: Vec::new(), failure: None };
        for (index, (ports, rings)) in ports.into_iter().zip(rings).enumerate() {
            let core = config.cores[index];
            let (commands, inbox) = bounded(QUEUED_COMMANDS);
            let (make_engine, pool) = (workers.coordinator.engine_maker(index)?, pool());
            let (relays, idle) = ([relays[0][index], relays[1][index]], config.idle);
            let shares_core = config.cores.iter().filter(|&&other| other == core).count() > 1;
            let (report, outcome) = bounded(1);
            let (clock, eal) = (clock.clone(), config.eal);
            let body = move || match pin_to(core, eal).and_then(|lcore| Ok((lcore, make_engine(pool)?))) {
                Ok((_lcore, engine)) => {
                    let _ = report.send(Ok(Watchdog::of_this_thread()));
                    Worker { engine, ports, relays, rings, commands: inbox, idle, shares_core }.run(&clock);
                }
                Err(error) => drop(report.send(Err(error))),
            };
            let thread = thread::Builder::new().name(format!("worker-{index}")).spawn(body);
            let thread = thread.map_err(|error| Error::new(format!("could not start worker {index}: {error}")))?;
            let watchdog = outcome.recv().map_err(|_| Error::new(format!("worker {index} died at its start")))??;
            workers.handles.push(WorkerHandle {
                core,
                commands,
                thread,
                watchdog,
                probe: bounded(1),
                is_probed: false,
            });
        }
        Ok(workers)
    }

    /// The counters as last published, without waiting for the workers.
    pub(crate) fn published_stats(&self) -> Stats {
        let mut stats = self.coordinator.stats();
        for (worker, handle) in stats.workers.iter_mut().zip(&self.handles) {
            worker.core = handle.core;
        }
        stats
    }

    /// An error is final, so workers that were left under different policies never go on.
    fn check(&mut self) -> Result<(), String> {
        if self.failure.is_none() {
            self.failure = self.handles.iter_mut().enumerate().find_map(|(index, handle)| {
                let fault = handle.check().err()?;
                Some(format!("worker {index} on core {} {fault}", handle.core))
            });
        }
        self.failure.clone().map_or(Ok(()), Err)
    }

    /// Waits for room in the worker's queue, for as long as all the workers are sound.
    fn send(&mut self, worker: usize, mut command: Command) -> Result<(), String> {
        while let Err(SendTimeoutError::Timeout(unsent)) =
            self.handles[worker].commands.send_timeout(command, CHECK_INTERVAL)
        {
            command = unsent;
            self.check()?;
        }
        self.handles[worker].thread.thread().unpark();
        Ok(())
    }

    fn collect(&mut self) {
        self.coordinator.collect(self.clock.now()).into_iter().for_each(log);
    }

    fn publish(&self) {
        let (done, answers) = bounded(self.handles.len());
        for handle in &self.handles {
            let _ = handle.commands.try_send(Command::Publish(done.clone()));
            handle.thread.thread().unpark();
        }
        drop(done);
        let deadline = Instant::now() + PUBLISH_TIMEOUT;
        while answers.recv_deadline(deadline).is_ok() {}
    }
}

impl Dataplane for Workers {
    fn apply(&mut self, policy: &Policy) -> Result<(), String> {
        self.tick()?;
        if policy.presence.placement.mode != self.coordinator.mode() {
            return Err("dataplane.mode, and whether there is an inside port, cannot change while ratewall runs; \
                        restart it, or put them back"
                .into());
        }
        let updates = self.coordinator.update(policy).map_err(|error| error.to_string())?;
        // No deadline: a pause or a busy machine can take any time, and a stalled worker fails the check.
        let (done, retired) = bounded(self.handles.len());
        for (index, update) in updates.into_iter().enumerate() {
            self.send(index, Command::Adopt(Box::new(update), done.clone()))?;
        }
        for _ in 0..self.handles.len() {
            while retired.recv_timeout(CHECK_INTERVAL).is_err() {
                self.check()?;
            }
        }
        self.coordinator.finish_update(self.clock.now());
        self.tick()
    }

    fn stats(&mut self) -> Stats {
        self.publish();
        self.collect();
        self.published_stats()
    }

    fn reset_stats(&mut self) {
        self.publish();
        self.collect();
        self.coordinator.reset_stats();
    }

    fn limited(&mut self) -> LimitedList {
        self.collect();
        self.coordinator.limited(self.clock.now())
    }

    fn explain(&mut self, query: &ExplainQuery) -> Result<Explanation, String> {
        self.explain_on_vlan(query, 0)
    }

    fn explain_on_vlan(&mut self, query: &ExplainQuery, vlan: u16) -> Result<Explanation, String> {
        // Workers give back their leases as they publish.
        self.publish();
        self.coordinator.explain_on_vlan(query, vlan, self.clock.now()).map_err(|error| error.to_string())
    }

    fn budgets(&mut self) -> Budgets {
        let (taken_at, now) = (SystemTime::now(), self.clock.now());
        Budgets { taken_at, secret: self.coordinator.secret(), limits: self.coordinator.budgets(WORTH_SAVING, now) }
    }

    fn changed_budgets(&mut self) -> Vec<LimitBudgets> {
        self.coordinator.changed_budgets(WORTH_SAVING, self.clock.now())
    }

    fn ledger(&mut self) -> Option<Box<dyn ClusterSync>> {
        let clock = self.clock.clone();
        self.coordinator.ledger(move || clock.now())
    }

    fn drain(&mut self, step: Drain) {
        // The next tick reports a failure.
        let _ = (0..self.handles.len()).try_for_each(|worker| self.send(worker, Command::Drain(step)));
    }

    fn tick(&mut self) -> Result<(), String> {
        ratewall_engine::trim_heap();
        // First, so that a panic in what follows cannot hide a dead worker.
        self.check()?;
        self.collect();
        Ok(())
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        // Collecting closes every command channel before the first wait.
        let threads: Vec<_> = self.handles.drain(..).map(|handle| (handle.thread, handle.watchdog)).collect();
        for (thread, mut watchdog) in threads {
            // Waiting for a stalled worker would keep the process from ending.
            while !thread.is_finished() && !watchdog.note_silence() {
                thread::sleep(Duration::from_millis(2));
            }
            if thread.is_finished() {
                // A worker's panic has been logged already.
                let _ = thread.join();
            }
        }
    }
}

/// For a coordinator whose workers are about to start, with their clock at 0.
pub(crate) fn restore(coordinator: &Coordinator, saved: &Budgets) {
    let left_out = coordinator.advance(&saved.limits, saved.taken_at.elapsed().unwrap_or_default(), 0);
    if left_out > 0 {
        tracing::warn!("{left_out} saved budget(s), the nearest to refilled, did not fit; raise dataplane.max_keys");
    }
}

fn log(event: LogEvent) {
    match event {
        LogEvent::Complaint(complaint) => tracing::warn!("{}", printable(&complaint)),
        LogEvent::ClientLimited { client, limit, enforced } => {
            tracing::warn!(client, limit, enforced, "client limited")
        }
        LogEvent::MoreLimited { clients, seconds } => tracing::warn!(clients, seconds, "more clients limited"),
        LogEvent::BandwidthExceeded { seconds } => {
            tracing::warn!("Bandwidth limit exceeded in the last {seconds} seconds")
        }
    }
}

fn pin_to(core: usize, eal: Option<Eal>) -> Result<Option<Lcore>, Error> {
    if !core_affinity::set_for_current(CoreId { id: core }) {
        return Err(Error::setting("cores", format!("could not pin a worker to core {core}")));
    }
    eal.map(Eal::register_thread).transpose().map_err(|error| Error::new(error.to_string()))
}

/// For each worker, which of the `forwarding` ones sends for it on `side` if it cannot.
fn relays<P: Port>(ports: &[[P; 2]], forwarding: usize, side: Side) -> Result<Vec<Option<usize>>, Error> {
    let can_send = |worker: &usize| ports[*worker][side as usize].can_send();
    let senders: Vec<usize> = (0..forwarding).filter(can_send).collect();
    if senders.is_empty() {
        return Err(Error::new("a port has no transmit queue"));
    }
    let relay = |worker| (!can_send(&worker)).then(|| senders[worker % senders.len()]);
    Ok((0..ports.len()).map(relay).collect())
}
