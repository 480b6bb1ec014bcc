//! The control thread's side of the limits.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use ratewall_base::{Error, Time};
use ratewall_shared::budgets::{LimitBudgets, Secret};
use ratewall_shared::cluster::{self, Sharing};
use ratewall_shared::explain::{ExplainQuery, Explanation, LimitedList};
use ratewall_shared::policy::Policy;
use ratewall_shared::stats::Stats;

use crate::compile::{Names, compile};
use crate::decide::Context;
use crate::limiter::{Limiter, TableSizes, WorkerPolicy};
use crate::policy::{CompiledPolicy, Topology};
use crate::store::{KeyTable, Queued};
use crate::sync::budgets::{Budgets, Retuned};
use crate::sync::{Recorder, Syncer};
use crate::telemetry::{LogEvent, Monitor};

/// Owns the state that all workers share, and carries it from one policy to the next.
pub struct LimitsControl {
    sizes: TableSizes,
    keys: Arc<KeyTable>,
    recorder: Arc<Recorder>,
    queued: Arc<Queued>,
    names: Names,
    policy: Arc<CompiledPolicy>,
    /// The same, for the cluster's thread.
    latest: Arc<Mutex<Arc<CompiledPolicy>>>,
    retuned: Retuned,
    monitor: Monitor,
    limiters_made: AtomicUsize,
}

impl LimitsControl {
    pub fn new(sizes: TableSizes, policy: &Policy) -> Result<Self, Error> {
        Self::with_secret(sizes, policy, None)
    }

    /// With another's secret, text keys get the same digests as there.
    pub fn with_secret(sizes: TableSizes, policy: &Policy, secret: Option<Secret>) -> Result<Self, Error> {
        let mut keys = KeyTable::new(sizes.max_keys, sizes.max_flows)?;
        secret.into_iter().for_each(|secret| keys.seed.set_secret(secret));
        let (keys, queued) = (Arc::new(keys), Arc::new(Queued::new()?));
        let recorder = Arc::new(Recorder::new(&keys, policy.sharing != Sharing::Off)?);
        let (policy, names) = compile(policy, 0, &keys, &Names::default(), &Topology::default(), sizes.workers)?;
        let (policy, monitor) = (Arc::new(policy), Monitor::new(sizes.workers));
        let latest = Arc::new(Mutex::new(Arc::clone(&policy)));
        let (retuned, limiters_made) = Default::default();
        Ok(Self { sizes, keys, recorder, queued, names, policy, latest, retuned, monitor, limiters_made })
    }

    /// Has the top clients count every event, in one window from the start. Call it before making limiters.
    pub fn cover_whole_run(&mut self) {
        self.monitor.cover_whole_run();
    }

    pub fn limiter(&self) -> Result<Limiter, Error> {
        self.limiter_for(self.sizes)
    }

    /// For a worker whose table of `flows` is not an even share of the box's.
    #[doc(hidden)]
    pub fn limiter_for_flows(&self, flows: usize) -> Result<Limiter, Error> {
        self.limiter_for(TableSizes { max_flows: flows * self.sizes.workers, ..self.sizes })
    }

    fn limiter_for(&self, sizes: TableSizes) -> Result<Limiter, Error> {
        let (policy, keys, recorder) = (Arc::clone(&self.policy), Arc::clone(&self.keys), Arc::clone(&self.recorder));
        let telemetry = self.monitor.for_worker(&policy, keys.seed)?;
        let worker = self.limiters_made.fetch_add(1, Relaxed) % sizes.workers.max(1);
        Limiter::new(Context { policy, keys, recorder, telemetry }, Arc::clone(&self.queued), worker, sizes)
    }

    /// Makes `policy` the current one, and returns it for each worker to adopt. After an error nothing has changed.
    pub fn update(&mut self, policy: &Policy) -> Result<Vec<WorkerPolicy>, Error> {
        let (generation, workers) = (self.policy.generation.wrapping_add(1), self.sizes.workers);
        let (policy, names) =
            compile(policy, generation, &self.keys, &self.names, &self.policy.pools.topology, workers)?;
        let policy = Arc::new(policy);
        let for_workers = (0..workers).map(|_| WorkerPolicy::new(&policy)).collect::<Result<_, _>>()?;
        if policy.options.top_clients != self.policy.options.top_clients {
            self.monitor.reset_top_clients();
        }
        *self.latest.lock().unwrap_or_else(PoisonError::into_inner) = Arc::clone(&policy);
        self.retuned = Retuned::between(&self.policy, &policy);
        (self.policy, self.names) = (policy, names);
        Ok(for_workers)
    }

    /// Brings debts and blocks under changed limits, once every worker has adopted them. Left to a key's next use, that
    /// would have it refill at the old rate meanwhile.
    pub fn finish_update(&mut self, now: impl Into<Time>) {
        let retuned = std::mem::take(&mut self.retuned);
        self.budgets_at(now.into()).retune(retuned);
    }

    /// The control side of a cluster, if the first policy was shared. Make only one. `clock` is the workers'.
    pub fn ledger(&self, clock: impl Fn() -> u64 + Send + 'static) -> Option<Box<dyn cluster::ClusterSync>> {
        Some(Box::new(Syncer::new(&self.recorder, &self.latest, clock)?))
    }

    /// Takes in what the workers have reported, and returns what should be logged. Call it every 100 ms or so.
    pub fn collect(&mut self, now: impl Into<Time>) -> Vec<LogEvent> {
        self.monitor.collect(&self.policy, now.into())
    }

    /// As of the last `collect`.
    pub fn limited(&self, now: impl Into<Time>) -> LimitedList {
        self.monitor.limited(&self.policy, now.into())
    }

    pub fn explain(&self, question: &ExplainQuery, now: impl Into<Time>) -> Result<Explanation, Error> {
        self.explain_on_vlan(question, 0, now)
    }

    #[doc(hidden)]
    pub fn explain_on_vlan(
        &self,
        question: &ExplainQuery,
        vlan: u16,
        now: impl Into<Time>,
    ) -> Result<Explanation, Error> {
        self.policy.places.take_all_back(&self.keys);
        Ok(self.limiter_for(TableSizes { max_flows: 1, ..self.sizes })?.explain(question, vlan, now.into()))
    }

    /// Fills in the limits, the services and the size of the key table; and, as of the last `collect`, the top clients.
    pub fn fill_stats(&self, stats: &mut Stats) {
        self.policy.places.take_all_back(&self.keys);
        self.monitor.fill_stats(&self.policy, &|slot| self.recorder.open_here(&self.keys, slot), stats);
        (stats.tables.keys, stats.tables.max_keys) = (self.keys.len() as u64, self.keys.capacity() as u64);
    }

    pub fn reset_stats(&mut self) {
        self.monitor.reset_top_clients();
        self.policy.infos.iter().flat_map(|info| &info.state.counters).for_each(|counter| counter.store(0, Relaxed));
    }

    pub fn secret(&self) -> Secret {
        self.keys.seed.secret()
    }

    fn budgets_at(&self, now: Time) -> Budgets<'_> {
        Budgets { policy: &self.policy, keys: &self.keys, now: now.into() }
    }

    /// The budgets that would take longer than `lasting` to be whole again.
    pub fn budgets(&self, lasting: Duration, now: impl Into<Time>) -> Vec<LimitBudgets> {
        self.budgets_at(now.into()).export(lasting)
    }

    /// The same, of the long budgets that have changed since the last call. It visits no others.
    #[doc(hidden)]
    pub fn changed_budgets(&self, lasting: Duration, now: impl Into<Time>) -> Vec<LimitBudgets> {
        self.budgets_at(now.into()).export_changed(&self.recorder, lasting)
    }

    /// Leaves each key with at least as much spent as in `limits`, which were read `age` ago, less what has refilled since.
    /// Returns how many keys found no room: those that would have been whole soonest.
    pub fn advance(&self, limits: &[LimitBudgets], age: Duration, now: impl Into<Time>) -> usize {
        self.budgets_at(now.into()).import(limits, age.into())
    }
}
