//! One worker's side of the limits.

mod claims;
mod connection;
mod errand;
mod explain;
mod hello;
mod holds;
mod key;
mod pool;
mod repeats;
mod request;
mod response;
mod sample;
mod schedule;
mod script;
mod spent;
mod traffic;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytemuck::Zeroable;
use claims::Claims;
pub use connection::ConnectionRefusal;
pub use errand::{HasIdleConn, NoBackend, ProxiedRequest};
pub use holds::MAX_SERVER_NAME;
use holds::{Chain, Holds};
pub use pool::{BackendChoice, BackendId, PoolRefusal};
use ratewall_base::Time;
use ratewall_shared::policy::{Options, Protocol};
use repeats::Repeats;
pub use request::{InProgress, RequestRefusal, RequestSlot, RequestVerdict};
use script::Spending;
use spent::Memos;
pub use spent::RejectKey;
pub use traffic::{MeterId, TrafficVerdict, Wait};

use crate::compile::{ClassId, ServiceId, Tally};
use crate::events::{Events, Reporter, Sighting};
use crate::keys::{KeyTable, Slot};
use crate::meter::{Ticks, ticks, ticks_in};
use crate::sampling::{STREAMS, Sampler, Samples};
use crate::{Address, Error, Request, Seed, TableSizes, WorkerPolicy};

/// How long one round of expiry over the key table takes.
const SWEEP_ROUND_NS: u64 = 2_000_000_000;

/// With under an eighth of the key table free, idle keys go at once. If it fills further all the same, its last
/// sixteenth is kept for proven traffic.
const CROWDED: usize = 8;
const NEARLY_FULL: usize = 16;

/// As long as nginx waits.
const USUAL_REQUEST_TIMEOUT: Duration = Duration::from_secs(60);

/// A connection that was started from the outside.
#[derive(Clone, Copy, Debug)]
pub struct Connection {
    pub client: Address,
    pub client_port: u16,
    pub server: Address,
    pub port: u16,
    pub protocol: Protocol,
    pub placement: BackendId,
}

/// What kind of meter said no.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LimitReason {
    Rate,
    Concurrency,
    /// No room for the key, under `overflow = "drop"`.
    TableFull,
    /// By an operator.
    Blocked,
    /// No server of the pool is up.
    NoServer,
}

/// What an open connection holds, and which limits its packets meet. All zeros holds nothing.
#[derive(Clone, Copy, Debug, Default, Zeroable)]
#[repr(C)]
pub struct FlowLimits {
    client: Slot,
    class: ClassId,
    holds: Chain,
    service: ServiceId,
    generation: u8,
    flags: u8,
}

impl FlowLimits {
    /// It counts as open for the box and its service.
    const COUNTED: u8 = 1;
    /// It counts as open for its client.
    const CLIENT_COUNTED: u8 = 1 << 1;
    const CLIENT_BANDWIDTH: u8 = 1 << 2;
    /// Rules meter its packets or bytes.
    const TRAFFIC_RULES: u8 = 1 << 3;
    const HTTP: u8 = 1 << 4;
    const GUARDED: u8 = 1 << 5;
    const BLOCKED: u8 = 1 << 6;
    const HELLO: u8 = 1 << 7;

    #[inline]
    fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    fn set(&mut self, flag: u8, on: bool) {
        self.flags |= if on { flag } else { 0 };
    }

    /// Whether it counts as an open connection.
    #[inline]
    pub fn is_counted(&self) -> bool {
        self.has(Self::COUNTED)
    }

    /// Whether an operator has blocked its client.
    #[inline]
    pub fn is_blocked(&self) -> bool {
        self.has(Self::BLOCKED)
    }

    /// Whether the connection is to be read as HTTP.
    #[inline]
    pub fn is_http(&self) -> bool {
        self.has(Self::HTTP)
    }

    /// Whether rules wait for the server name in its ClientHello, if it has one.
    #[inline]
    pub fn reads_hello(&self) -> bool {
        self.has(Self::HELLO)
    }

    /// Whether some limit could refuse a request on it, or its hello. If none can, inspection must not interfere.
    #[inline]
    pub fn is_enforcing(&self) -> bool {
        self.has(Self::GUARDED)
    }
}

/// The limiter, as it applies to one flow.
///
/// A ticket names its limits by their places in one policy. All that reads those is a method of this type, which
/// exists only for a ticket of the policy in force, and whose borrow keeps that policy from being swapped.
#[doc(hidden)]
pub struct FlowLimiter<'a> {
    limiter: &'a mut Limiter,
    ticket: &'a mut FlowLimits,
}

pub struct Limiter {
    keys: Arc<KeyTable>,
    local: WorkerPolicy,
    /// Where tickets of the policy before are counted as open.
    previous_gauges: Vec<Slot>,
    claims: Claims,
    holds: Holds,
    memos: Memos,
    repeats: Repeats,
    spending: Spending,
    reporter: Reporter,
    samplers: [Sampler; STREAMS],
    samples: Arc<Samples>,
    /// Room to resolve a request target.
    scratch: Vec<u8>,
    /// Packets that the fast path charged to their client, not yet tallied: policed, and passed.
    client_packets: [u64; 2],
    key_overflows: u64,
    script_failures: u64,
    work_overruns: u64,
    workers: u64,
    swept_at: u64,
}

impl Limiter {
    pub(crate) fn new(
        keys: Arc<KeyTable>,
        local: WorkerPolicy,
        events: Arc<Events>,
        samples: Arc<Samples>,
        sample_budget: u64,
        sizes: TableSizes,
    ) -> Result<Self, Error> {
        let seed = Seed::random()?;
        let mut limiter = Self {
            samplers: std::array::from_fn(|stream| Sampler::new(sample_budget, seed.mix(stream as u64, 0))),
            samples,
            reporter: Reporter::new(events, keys.seed)?,
            spending: Spending::default(),
            script_failures: 0,
            work_overruns: 0,
            keys,
            local,
            previous_gauges: Vec::new(),
            claims: Claims::new(),
            holds: Holds::new(sizes.flows_per_worker())?,
            memos: Memos::new()?,
            repeats: Repeats::new()?,
            scratch: Vec::with_capacity(Request::MAX_HEAD + 1),
            client_packets: [0; 2],
            key_overflows: 0,
            workers: sizes.workers as u64,
            swept_at: 0,
        };
        limiter.switch_samplers();
        Ok(limiter)
    }

    #[inline]
    pub fn options(&self) -> &Options {
        &self.local.policy.options
    }

    /// The first address of the network that counts as one client with `address`.
    #[doc(hidden)]
    #[inline]
    pub fn client_of(&self, address: Address) -> Address {
        self.local.policy.clients.identify(address)
    }

    /// Whether any limit could refuse a connection, a request or a packet, or any pool translate one.
    pub fn is_enforcing(&self) -> bool {
        self.local.policy.enforcing
    }

    /// For a request's head, and for its body.
    pub fn request_timeouts(&self) -> [Option<Duration>; 2] {
        [self.options().request_head_timeout, self.options().request_body_timeout].map(|timeout| {
            timeout.or(self.is_enforcing().then_some(USUAL_REQUEST_TIMEOUT)).filter(|timeout| !timeout.is_zero())
        })
    }

    /// Swaps the policy, and returns the old one. Every ticket must be renewed or released before the next swap.
    pub fn adopt(&mut self, next: WorkerPolicy) -> WorkerPolicy {
        self.publish();
        self.memos.clear();
        let mut old = std::mem::replace(&mut self.local, next);
        std::mem::swap(&mut self.previous_gauges, &mut old.gauges);
        self.switch_samplers();
        old
    }

    #[inline]
    pub fn is_stale(&self, ticket: &FlowLimits) -> bool {
        ticket.generation != self.local.policy.generation
    }

    /// `None` if the ticket is stale.
    #[doc(hidden)]
    #[inline(always)]
    pub fn for_flow<'a>(&'a mut self, ticket: &'a mut FlowLimits) -> Option<FlowLimiter<'a>> {
        (!self.is_stale(ticket)).then_some(FlowLimiter { limiter: self, ticket })
    }

    /// Gives back unused leases, and adds this worker's tallies to the shared ones.
    pub fn publish(&mut self) {
        self.end_leases();
        for (tallies, limit) in self.local.tallies.iter_mut().zip(&self.local.policy.limits) {
            for (tally, total) in tallies.iter_mut().zip(&limit.named.tallies).filter(|(tally, _)| **tally > 0) {
                total.fetch_add(std::mem::take(tally), Relaxed);
            }
        }
    }

    /// How often a key found no room since the last call.
    pub fn take_key_overflows(&mut self) -> u64 {
        std::mem::take(&mut self.key_overflows)
    }

    /// How often a script failed since the last call.
    pub fn take_script_failures(&mut self) -> u64 {
        std::mem::take(&mut self.script_failures)
    }

    /// How many requests and server names took more work than one may, since the last call.
    #[doc(hidden)]
    pub fn take_work_overruns(&mut self) -> u64 {
        std::mem::take(&mut self.work_overruns)
    }

    /// Fits the sampling to the load. Call it every few milliseconds.
    pub fn tune_sampling(&mut self, now: impl Into<Time>) {
        let now = now.into().as_nanos();
        self.samplers.iter_mut().for_each(|sampler| sampler.tick(now));
    }

    /// Does this worker's share of key expiry, in proportion to the time since the last call.
    pub fn expire(&mut self, now: impl Into<Time>) {
        let now = now.into().as_nanos();
        let elapsed = now.saturating_sub(self.swept_at).min(SWEEP_ROUND_NS * self.workers);
        let count =
            (self.keys.sweep_length() as u128 * u128::from(elapsed)).div_ceil((SWEEP_ROUND_NS * self.workers).into());
        self.swept_at = now;
        // A key with full buckets is as good as none, so a crowded table need not wait out its idle time.
        let idle = if self.has_keys_left_under(CROWDED) { 0 } else { ticks_in(self.options().key_idle_timeout) };
        if let Some(idle_by) = ticks(now).checked_sub(idle) {
            self.keys.sweep(count as usize, idle_by);
        }
    }

    /// Whether less than one in `parts` of the keys is free.
    #[inline]
    fn has_keys_left_under(&self, parts: usize) -> bool {
        self.keys.len() > self.keys.capacity() - self.keys.capacity() / parts
    }

    /// Tells the control thread which limits `client` has exceeded.
    fn sight_claims(&mut self, client: Address, now: Ticks) {
        let policy = &*self.local.policy;
        let client = policy.clients.identify(client);
        for claim in self.claims.list.iter().filter(|claim| claim.is_exceeded()) {
            self.reporter.sight(Sighting {
                client,
                space: policy.limit(claim.bound).named.space,
                at: now,
                wait: claim.wait,
            });
        }
    }

    #[inline]
    fn tally_service(&mut self, service: ServiceId, tally: Tally) {
        if let Some(gauge) = self.local.policy.gauge_of(service) {
            self.local.tallies[gauge as usize][tally as usize] += 1;
        }
    }
}

/// The box, then the service if there is one, as indexes of scopes.
#[inline]
fn scopes(service: ServiceId) -> impl Iterator<Item = usize> {
    std::iter::once(0).chain((service != 0).then_some(usize::from(service)))
}
