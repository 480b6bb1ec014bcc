//! This appliance as a member of its cluster.

use std::collections::VecDeque;
use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use ratewall_shared::cluster::{ClusterHealth, ClusterSync, INTERVAL, Overview, Sharing};
use ratewall_shared::config::ClusterSettings;
use ratewall_shared::notices::PANIC_IN_CLUSTER;
use ratewall_shared::sync::lock;
use ratewall_shared::text::printable;

use crate::exchange::{self, BATCH, Exchange};
use crate::membership::Membership;
use crate::store::{Store, with_clock};
use crate::{Address, Appliance, Eviction};

const TICK: Duration = Duration::from_millis(10);
const MEMBERSHIP_INTERVAL: Duration = Duration::from_millis(250);
const RETRY: Duration = Duration::from_millis(250);
/// With no good exchange for this long, a node keeps to its share.
const ALONE_AFTER: Duration = Duration::from_millis(1_000);
/// The store must have answered for this long before it is trusted again, so that a poor one is not reported over and over.
const STEADY: Duration = Duration::from_secs(1);
/// After a restart of the store the members come back one by one, so the count is the highest of this many heartbeats.
const REMEMBERED_HEARTBEATS: usize = 5;
/// How long a start waits to hear what has been spent.
const JOINING: Duration = Duration::from_secs(3);

struct Shared {
    address: Arc<Mutex<Address>>,
    appliance: Arc<dyn Appliance>,
    sync: Mutex<Box<dyn ClusterSync>>,
    view: View,
    contact: Mutex<Contact>,
    least_nodes: u32,
    is_stopping: AtomicBool,
}

struct Contact {
    /// When an exchange last went well, and since when all have.
    last: Instant,
    steady_since: Option<Instant>,
    /// It has read all that there was.
    has_joined: bool,
    is_alone: bool,
}

/// What the node knows of itself and the others. Reading it never waits on the store.
#[derive(Clone)]
pub struct View(Arc<Mutex<Overview>>);

impl View {
    pub fn overview(&self) -> Overview {
        lock(&self.0).clone()
    }

    pub fn health(&self) -> ClusterHealth {
        lock(&self.0).health.clone()
    }
}

/// Leaves the cluster when it is dropped.
pub struct Node {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
}

impl Node {
    /// Returns once it has heard what the others have spent, or has found the store out of reach.
    pub fn join(
        settings: &ClusterSettings,
        name: String,
        address: Address,
        sync: Box<dyn ClusterSync>,
        appliance: Arc<dyn Appliance>,
    ) -> io::Result<Self> {
        let (started, least_nodes) = (Instant::now(), settings.nodes);
        let health = ClusterHealth { connected: true, ..ClusterHealth::default() };
        let overview = Overview { name: settings.name.clone(), node: name.clone(), health, ..Overview::default() };
        let contact = Contact { last: started, steady_since: None, has_joined: false, is_alone: false }.into();
        let view = View(Arc::new(overview.into()));
        let address = Arc::new(address.into());
        let shared =
            Shared { address, appliance, sync: sync.into(), view, contact, least_nodes, is_stopping: false.into() };
        shared.set_nodes(1);
        // What the state file brought back.
        lock(&shared.sync).start_afresh(true);
        let mut node = Self { shared: Arc::new(shared), threads: Vec::new() };
        let (mut exchange, mut membership) =
            (Exchange::new(with_clock(exchange::SCRIPT), &settings.name), Membership::new(&settings.name, name));
        node.spawn("cluster-exchange", move |shared| shared.exchange(&mut exchange))?;
        node.spawn("cluster-members", move |shared| shared.keep_membership(&mut membership))?;
        node.spawn("cluster-tick", Shared::tick)?;
        let is_settled =
            |contact: &Contact| contact.is_alone || (contact.has_joined && !node.view().overview().members.is_empty());
        while !is_settled(&lock(&node.shared.contact)) && started.elapsed() < JOINING {
            thread::sleep(TICK);
        }
        Ok(node)
    }

    /// `work` is begun again after a panic, with a new connection.
    fn spawn(&mut self, name: &str, mut work: impl FnMut(&Shared) + Send + 'static) -> io::Result<()> {
        let shared = Arc::clone(&self.shared);
        let body = move || while PANIC_IN_CLUSTER.catch(|| work(&shared)).is_none() && shared.sleep(RETRY) {};
        self.threads.push(thread::Builder::new().name(name.to_owned()).spawn(body)?);
        Ok(())
    }

    /// What is put here serves from the next connection on.
    #[doc(hidden)]
    pub fn address(&self) -> Arc<Mutex<Address>> {
        Arc::clone(&self.shared.address)
    }

    pub fn view(&self) -> View {
        self.shared.view.clone()
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.shared.is_stopping.store(true, Relaxed);
        self.threads.iter().for_each(|thread| thread.thread().unpark());
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

impl Shared {
    /// False once it is time to stop.
    fn sleep(&self, duration: Duration) -> bool {
        thread::park_timeout(duration);
        !self.is_stopping.load(Relaxed)
    }

    /// Connects if need be. A connection that fails is dropped, since a late reply would be taken for the next.
    fn with_store<T>(
        &self,
        store: &mut Option<Store>,
        act: impl FnOnce(&mut Store) -> Result<T, String>,
    ) -> Result<T, String> {
        let connect = || {
            let address = lock(&self.address).clone();
            address.connect()
        };
        let mut connected = store.take().map_or_else(connect, Ok)?;
        let outcome = act(&mut connected)?;
        *store = Some(connected);
        Ok(outcome)
    }

    fn set_nodes(&self, nodes: u32) {
        let nodes = nodes.max(self.least_nodes);
        lock(&self.sync).set_nodes(nodes);
        let health = &mut lock(&self.view.0).health;
        (health.nodes, health.share) = (nodes, 1.0 / f64::from(nodes));
    }

    fn exchange(&self, exchange: &mut Exchange) {
        let (mut store, mut pause) = (None, Duration::ZERO);
        while self.sleep(pause) {
            let (started, is_alone) = (Instant::now(), lock(&self.contact).is_alone);
            if exchange.is_out_of_step && !is_alone {
                lock(&self.sync).start_afresh(true);
                exchange.rewind();
            }
            // A panic leaves it set, since the reports of that round are lost.
            exchange.is_out_of_step = true;
            let outcome = if is_alone {
                // Reports are made and lost, so that keys are still let go when they fall idle.
                lock(&self.sync).reports(BATCH * 10);
                self.with_store(&mut store, |store| exchange.probe(store))
            } else {
                self.with_store(&mut store, |store| exchange.round(store, &self.sync))
            };
            exchange.is_out_of_step = is_alone;
            let followed_keys = lock(&self.sync).followed_keys() as u64;
            let (mut contact, mut overview) = (lock(&self.contact), lock(&self.view.0));
            overview.health.followed_keys = followed_keys;
            pause = match outcome {
                Ok(round) => {
                    contact.last = Instant::now();
                    contact.steady_since.get_or_insert(started);
                    contact.has_joined |= !round.is_behind;
                    overview.fault.take_if(|_| !is_alone);
                    overview.health.calls += round.calls as u64;
                    overview.health.reports += round.reports as u64;
                    if round.was_emptied {
                        overview.health.emptied += 1;
                        tracing::warn!("cluster: Redis has been emptied; each node tells it again what it knows");
                    }
                    if round.is_behind { Duration::ZERO } else { INTERVAL.saturating_sub(started.elapsed()) }
                }
                Err(fault) => {
                    (contact.steady_since, overview.fault) = (None, Some(printable(&fault)));
                    if is_alone { RETRY } else { INTERVAL }
                }
            };
        }
    }

    fn keep_membership(&self, membership: &mut Membership) {
        let (mut store, mut pause, mut counts) = (None, Duration::ZERO, VecDeque::new());
        let mut eviction = Eviction::Never;
        while self.sleep(std::mem::replace(&mut pause, MEMBERSHIP_INTERVAL)) {
            // The exchange meets the same faults, and reports them.
            let round = |store: &mut Store| {
                self.check_eviction(store, &mut eviction)?;
                membership.round(store, &*self.appliance)
            };
            let Ok((calls, members)) = self.with_store(&mut store, round) else { continue };
            lock(&self.view.0).health.calls += calls as u64;
            if let Some(members) = members {
                counts.push_front(members.len() as u32);
                counts.truncate(REMEMBERED_HEARTBEATS);
                // The share in force stays as it is until the node is back.
                if !lock(&self.contact).is_alone {
                    self.set_nodes(counts.iter().copied().max().unwrap_or(1));
                }
                lock(&self.view.0).members = members;
            }
        }
        store.iter_mut().for_each(|store| membership.leave(store));
    }

    /// Logs what differs from the `known`.
    fn check_eviction(&self, store: &mut Store, known: &mut Eviction) -> Result<(), String> {
        if !store.is_eviction_due() {
            return Ok(());
        }
        let found = store.eviction()?;
        if found != *known {
            match found.warning() {
                Some(warning) => tracing::warn!("cluster: {warning}"),
                None => tracing::info!("cluster: Redis has maxmemory-policy noeviction now"),
            }
            lock(&self.view.0).health.eviction_policy = found.policy();
            *known = found;
        }
        Ok(())
    }

    fn tick(&self) {
        let mut pause = TICK;
        while self.sleep(pause) {
            let started = Instant::now();
            // Caught here, so that the node still finds out when it is alone.
            let ticked = PANIC_IN_CLUSTER.catch(|| lock(&self.sync).tick());
            // With very many keys it ticks less often, and leaves `sync` to the exchange.
            pause = ticked.map_or(RETRY, |()| TICK.max(3 * started.elapsed()));
            let contact = lock(&self.contact);
            let is_silent = contact.last.elapsed() >= ALONE_AFTER;
            let is_steady = contact.steady_since.is_some_and(|since| contact.last >= since + STEADY);
            let is_alone = if contact.is_alone { is_silent || !is_steady } else { is_silent };
            if is_alone != contact.is_alone {
                drop(contact);
                self.switch(is_alone);
            }
        }
    }

    fn switch(&self, is_alone: bool) {
        let nodes = self.view.health().nodes;
        if let Err(fault) = self.appliance.set_sharing(if is_alone { Sharing::Alone(nodes) } else { Sharing::Together })
        {
            tracing::warn!("cluster: cannot change this node's share: {fault}; trying again");
            self.sleep(STEADY);
            return;
        }
        if is_alone {
            lock(&self.sync).start_afresh(false);
        }
        let (mut contact, mut overview) = (lock(&self.contact), lock(&self.view.0));
        (contact.is_alone, contact.steady_since, overview.health.connected) = (is_alone, None, !is_alone);
        if is_alone {
            overview.health.outages += 1;
            let fault = overview.fault.get_or_insert_with(|| "it is slow to answer".to_owned());
            tracing::warn!(
                "cluster: Redis is out of reach ({fault}); this node keeps to 1/{nodes} of each shared limit until it is back"
            );
        } else {
            overview.fault = None;
            tracing::info!("cluster: Redis is back, and the limits are shared again");
        }
    }
}
