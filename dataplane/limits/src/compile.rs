//! Compiles a policy into the immutable form that workers read. Runs on the control thread.

mod bound;
mod budgets;
mod builder;
mod clients;
mod named;
mod pools;
mod rules;
mod stats;

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError};

pub(crate) use bound::{BLOCK_CELL, Bound, SCAN_CELL};
use builder::Builder;
pub(crate) use clients::{Class, ClassId, Clients};
use hashbrown::{HashMap, HashSet};
use named::Names;
pub(crate) use named::{CLIENT_SPACE, Named, TALLIES, Tally};
pub(crate) use pools::{Kind, Member, Pool, Pools};
use ratewall_script::Scripts;
use ratewall_shared::budgets::Secret;
use ratewall_shared::cluster::{self, Sharing};
use ratewall_shared::insight::{Explanation, LimitedList, Question};
use ratewall_shared::policy::{Action, Count, Countries, Level, Options, Policy, Protocol, QuotaKind};
use ratewall_shared::stats::Stats;
pub(crate) use rules::{Key, Rule, Rules, Test};

use crate::keys::{KeyTable, Slot};
use crate::lease::Lease;
use crate::ledger::Ledger;
use crate::meter::ticks;
use crate::patterns::Matches;
use crate::sampling::{self, Samples};
use crate::top::{Coverage, Top};
use crate::watch::Watch;
use crate::{Address, Error, Limiter, LogEvent, Topology};

pub(crate) type BoundId = u32;
/// From 1, in the order of the policy; 0 is traffic to no service.
pub(crate) type ServiceId = u16;

/// A limit's name and action. A refusal keeps it while it answers, which can outlast the policy.
#[derive(Clone)]
pub struct LimitInfo {
    pub name: String,
    pub action: Action,
    pub(crate) named: Arc<Named>,
    /// Whether statistics list it. An uncapped service is still counted, to show what is open.
    pub(crate) listed: bool,
}

/// The bounds of one level, by `QuotaKind`.
#[derive(Clone, Copy, Default)]
pub(crate) struct Bounds([Option<BoundId>; 4]);

impl Bounds {
    #[inline]
    pub(crate) fn get(&self, kind: QuotaKind) -> Option<BoundId> {
        self.0[kind as usize]
    }

    /// Of a service or a member of a pool, which always has one.
    #[inline]
    pub(crate) fn gauge(&self) -> BoundId {
        self.get(QuotaKind::MaxConnections).unwrap_or_default()
    }
}

/// The box or a service.
pub(crate) struct Scope {
    pub(crate) bounds: Bounds,
    pub(crate) http: Option<bool>,
    pub(crate) pool: Option<Pool>,
    pub(crate) name: String,
}

pub(crate) struct Compiled {
    /// Differs from that of the policy before.
    pub(crate) generation: u8,
    pub(crate) options: Options,
    pub(crate) bounds: Vec<Bound>,
    pub(crate) limits: Vec<Arc<LimitInfo>>,
    /// The bound of each lease. The first are the scopes' bandwidth, so that packets find them at once.
    pub(crate) leased: Vec<Option<BoundId>>,
    /// The box, then each service by its id.
    pub(crate) scopes: Vec<Scope>,
    pub(crate) service_ids: HashMap<(Address, u16, Protocol), ServiceId>,
    pub(crate) clients: Clients,
    pub(crate) rules: Rules,
    pub(crate) pools: Pools,
    pub(crate) countries: Option<Countries>,
    pub(crate) enforcing: bool,
    pub(crate) is_shared: bool,
    pub(crate) has_long_budgets: bool,
    pub(crate) averages_connections: bool,
    /// Whether a request from behind a trusted proxy could be refused for who sent it.
    pub(crate) guards_some_client: bool,
    /// The [`crate::contention::Contention`] of all caps and the key table together.
    pub(crate) shortage: AtomicU64,
}

impl Compiled {
    #[inline]
    pub(crate) fn bound(&self, id: BoundId) -> &Bound {
        &self.bounds[id as usize]
    }

    #[inline]
    pub(crate) fn limit(&self, id: BoundId) -> &Arc<LimitInfo> {
        &self.limits[self.bound(id).limit as usize]
    }

    /// The number of the limit under which a service's own counts are tallied.
    #[inline]
    pub(crate) fn gauge_of(&self, service: ServiceId) -> Option<u32> {
        (service != 0).then(|| self.bound(self.scopes[usize::from(service)].bounds.gauge()).limit)
    }

    pub(crate) fn bounds_by_space(&self) -> HashMap<u32, &Bound> {
        self.bounds.iter().map(|bound| (self.limits[bound.limit as usize].named.space, bound)).collect()
    }
}

/// A compiled policy with one worker's private state for it, so that the swap allocates nothing.
pub struct WorkerPolicy {
    pub(crate) policy: Arc<Compiled>,
    pub(crate) matches: Matches,
    pub(crate) name_matches: Matches,
    pub(crate) route_matches: Matches,
    pub(crate) scripts: Option<Scripts>,
    /// By limit, since they were last published.
    pub(crate) tallies: Vec<[u64; TALLIES]>,
    pub(crate) leases: Vec<Lease>,
    /// The slots that count open connections, by scope.
    pub(crate) gauges: Vec<Slot>,
}

#[derive(Clone, Copy, Debug)]
pub struct TableSizes {
    pub workers: usize,
    pub max_flows: usize,
    pub max_keys: usize,
}

impl TableSizes {
    pub fn flows_per_worker(&self) -> usize {
        self.max_flows.div_ceil(self.workers)
    }
}

/// Owns the state that all workers share, and carries it from one policy to the next.
pub struct LimitsControl {
    sizes: TableSizes,
    keys: Arc<KeyTable>,
    names: Names,
    current: Arc<Compiled>,
    /// The same, for the ledger's thread.
    latest: Arc<Mutex<Arc<Compiled>>>,
    /// By key space, the limits whose figures the last update changed, as they were.
    retuned: HashMap<u32, Bound>,
    watch: Watch,
    samples: Arc<Samples>,
    top: Top,
}

impl LimitsControl {
    pub fn new(sizes: TableSizes, policy: &Policy) -> Result<Self, Error> {
        Self::with_secret(sizes, policy, None)
    }

    /// With another compiler's secret, text keys get the same digests as there.
    pub fn with_secret(sizes: TableSizes, policy: &Policy, secret: Option<Secret>) -> Result<Self, Error> {
        let mut keys = KeyTable::new(sizes.max_keys, sizes.max_flows)?;
        secret.into_iter().for_each(|secret| keys.seed.set_secret(secret));
        if policy.sharing != Sharing::Off {
            keys.keep_tabs()?;
        }
        let keys = Arc::new(keys);
        let (current, names) = compile(policy, 0, &keys, &Names::default(), &Topology::default(), sizes.workers)?;
        let (samples, top) = (Arc::new(Samples::new(sizes.workers)), Top::new(Coverage::Live, 0));
        let current = Arc::new(current);
        let latest = Arc::new(Mutex::new(Arc::clone(&current)));
        Ok(Self { sizes, keys, names, current, latest, retuned: HashMap::new(), watch: Watch::new(), samples, top })
    }

    /// Has the top clients count every event, in one window from the start. Call it before making limiters.
    pub fn cover_whole_run(&mut self) {
        self.top = Top::new(Coverage::Whole, 0);
    }

    /// Makes `policy` the current one, and returns it for each worker to adopt. After an error nothing has changed.
    pub fn update(&mut self, policy: &Policy) -> Result<Vec<WorkerPolicy>, Error> {
        let generation = self.current.generation.wrapping_add(1);
        let (current, names) =
            compile(policy, generation, &self.keys, &self.names, &self.current.pools.topology, self.sizes.workers)?;
        let current = Arc::new(current);
        let prepared = (0..self.sizes.workers).map(|_| Self::prepare(&current)).collect::<Result<_, _>>()?;
        if current.options.top_clients != self.current.options.top_clients {
            self.top.reset(&self.samples);
        }
        *self.latest.lock().unwrap_or_else(PoisonError::into_inner) = Arc::clone(&current);
        self.retuned = current.retuned_since(&self.current);
        (self.current, self.names) = (current, names);
        Ok(prepared)
    }

    fn prepare(policy: &Arc<Compiled>) -> Result<WorkerPolicy, Error> {
        let scripts: Vec<_> = policy.rules.scripts.iter().collect();
        let scripts = (!scripts.is_empty()).then(|| Scripts::new(&scripts)).transpose().map_err(Error::Script)?;
        let gauge = |scope: &Scope| scope.bounds.get(QuotaKind::MaxConnections).map_or(0, |id| policy.bound(id).slot);
        Ok(WorkerPolicy {
            policy: Arc::clone(policy),
            scripts,
            matches: policy.rules.patterns.new_matches(),
            name_matches: policy.rules.name_patterns.new_matches(),
            route_matches: policy.pools.patterns.new_matches(),
            tallies: vec![[0; TALLIES]; policy.limits.len()],
            leases: policy.leased.iter().map(|bound| bound.map_or(Lease::ENDLESS, |_| Lease::default())).collect(),
            gauges: policy.scopes.iter().map(gauge).collect(),
        })
    }

    /// The control side of a cluster, if the first policy was shared. Make only one. `clock` is the workers'.
    pub fn ledger(&self, clock: impl Fn() -> u64 + Send + 'static) -> Option<Box<dyn cluster::Ledger>> {
        Some(Box::new(Ledger::new(&self.keys, &self.latest, clock)?))
    }

    pub fn limiter(&self) -> Result<Limiter, Error> {
        self.limiter_for(self.sizes)
    }

    fn limiter_for(&self, sizes: TableSizes) -> Result<Limiter, Error> {
        let budget = if self.top.coverage == Coverage::Whole { u64::MAX } else { sampling::budget(sizes.workers) };
        let (events, samples) = (Arc::clone(&self.watch.events), Arc::clone(&self.samples));
        Limiter::new(Arc::clone(&self.keys), Self::prepare(&self.current)?, events, samples, budget, sizes)
    }

    /// Takes in what the workers have reported, and returns what should be logged. Call it every 100 ms or so.
    pub fn collect(&mut self, now: u64) -> Vec<LogEvent> {
        self.top.collect(&self.samples, now);
        let mut notes = self.watch.collect(&self.current, ticks(now));
        notes.extend(self.watch.server_changes(&self.current.pools.topology).into_iter().map(LogEvent::Complaint));
        notes
    }

    /// As of the last `collect`.
    pub fn limited(&self, now: u64) -> LimitedList {
        self.watch.limited(&self.current, ticks(now))
    }

    pub fn explain(&self, question: &Question, now: u64) -> Result<Explanation, Error> {
        Ok(self.limiter_for(TableSizes { max_flows: 1, ..self.sizes })?.explain(question, now))
    }

    /// Fills in the limits, the services and the size of the key table; and, as of the last `collect`, the top clients.
    pub fn fill_stats(&self, stats: &mut Stats) {
        self.current.fill_stats(&self.keys, stats);
        stats.uptime_seconds = self.top.now as f64 / 1e9;
        if self.current.options.top_clients {
            stats.top_clients = self.top.lists(|client| self.current.clients.name_of(client));
        }
    }

    pub fn reset_stats(&mut self) {
        self.top.reset(&self.samples);
        self.current.limits.iter().flat_map(|limit| &limit.named.tallies).for_each(|tally| tally.store(0, Relaxed));
    }
}

fn compile(
    policy: &Policy,
    generation: u8,
    keys: &Arc<KeyTable>,
    previous: &Names,
    known_servers: &Topology,
    workers: usize,
) -> Result<(Compiled, Names), Error> {
    let mut builder = Builder {
        options: &policy.options,
        sharing: policy.sharing,
        keys,
        workers,
        previous,
        names: previous.successor(),
        bounds: Vec::new(),
        limits: Vec::new(),
        limit_ids: HashMap::new(),
    };
    let global = builder.add_quota(&policy.global, Level::Global, policy.global_reach)?;
    let clients = Clients::compile(&policy.client, &policy.blocks, &mut builder)?;
    let mut scopes = vec![Scope { bounds: global, http: None, pool: None, name: String::new() }];
    let mut service_ids = HashMap::new();
    for (service, id) in policy.services.iter().zip(1..) {
        let bounds = builder.add_quota(&service.quota, Level::Service(&service.name), service.reach)?;
        let http = if service.certificates.is_empty() {
            service.http.or(service.is_proxied.then_some(true))
        } else {
            Some(false)
        };
        scopes.push(Scope { bounds, http, pool: None, name: service.name.clone() });
        service_ids.insert((service.address.into(), service.port, service.protocol), id);
    }
    let pools = Pools::compile(policy, &mut scopes, known_servers, &mut builder)?;
    let rules = Rules::compile(policy, &mut builder)?;
    let Builder { mut bounds, limits, names, .. } = builder;
    let mut leased: Vec<_> = scopes.iter().map(|scope| scope.bounds.get(QuotaKind::BandwidthKbps)).collect();
    let of_scopes: HashSet<BoundId> = leased.iter().flatten().copied().collect();
    leased.extend(
        (0..).zip(&bounds).filter(|(id, bound)| bound.batch > 0 && !of_scopes.contains(id)).map(|(id, _)| Some(id)),
    );
    for (lease, id) in (0..).zip(&leased) {
        id.iter().for_each(|&id| bounds[id as usize].lease = lease);
    }
    let options = policy.options.clone();
    let mut client_bounds = clients
        .classes
        .iter()
        .flat_map(|class| [class.block, class.bounds.get(QuotaKind::RequestsPerSecond)])
        .flatten();
    let guards_some_client = rules.enforce_on_requests || client_bounds.any(|id| bounds[id as usize].enforced);
    let averages_connections = bounds.iter().any(|bound| bound.average.is_some() && bound.count == Count::Connections);
    let has_long_budgets = bounds.iter().any(|bound| bound.is_long);
    let enforcing = !pools.members.is_empty()
        || options.refuses_cleartext_http2()
        || bounds.iter().any(|bound| bound.enforced && limits[bound.limit as usize].listed);
    Ok((
        Compiled {
            generation,
            options,
            bounds,
            limits,
            leased,
            scopes,
            service_ids,
            clients,
            rules,
            pools,
            countries: policy.countries.clone(),
            enforcing,
            is_shared: policy.sharing != Sharing::Off,
            has_long_budgets,
            averages_connections,
            guards_some_client,
            shortage: AtomicU64::new(0),
        },
        names,
    ))
}

/// A client's three buckets share one entry.
pub(crate) const fn client_cell(kind: QuotaKind) -> u8 {
    match kind {
        QuotaKind::MaxConnections | QuotaKind::ConnectionsPerSecond => 0,
        QuotaKind::RequestsPerSecond => 1,
        QuotaKind::BandwidthKbps => 2,
    }
}
