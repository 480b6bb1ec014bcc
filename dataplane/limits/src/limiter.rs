//! One worker's side of the limits. Each method hands its work to the part that owns the state.

mod flow;
mod pools;

use std::sync::Arc;
use std::time::Duration;

pub use flow::FlowLimiter;
use ratewall_base::{Address, Error, Time};
use ratewall_shared::explain::{ExplainQuery, Explanation};
use ratewall_shared::policy::Options;

use crate::balance::{Router, Turns};
use crate::decide::{
    CLIENT_BANDWIDTH, Charger, ConnectionRefusal, Context, Decider, FlowLimits, InProgress, MeterId, PolicyState,
    RejectCache, RejectKey, prefetchable_client,
};
use crate::ids::ServiceId;
use crate::meter::{Contention, LimitReason, Origin};
use crate::policy::{CompiledPolicy, Connection};
use crate::request::ParsedRequest;
use crate::store::{KeyTable, Queued, Sweeper};
use crate::telemetry::{Counters, Stream};

/// As long as nginx waits.
const USUAL_REQUEST_TIMEOUT: Duration = Duration::from_secs(60);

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

    /// No bucket's [`MeterId`] is this high.
    #[doc(hidden)]
    pub fn meters(&self) -> usize {
        KeyTable::end(self.max_keys, self.max_flows).index()
    }
}

/// A compiled policy with one worker's private state for it, so that the swap allocates nothing.
pub struct WorkerPolicy {
    policy: Arc<CompiledPolicy>,
    state: PolicyState,
    router: Router,
    counters: Counters,
}

impl WorkerPolicy {
    pub(crate) fn new(policy: &Arc<CompiledPolicy>) -> Result<Self, Error> {
        let (state, router, counters) = (PolicyState::new(policy)?, Router::new(policy), Counters::new(policy));
        Ok(Self { policy: Arc::clone(policy), state, router, counters })
    }
}

pub struct Limiter {
    context: Context,
    decider: Decider,
    reject_cache: RejectCache,
    router: Router,
    turns: Turns,
    sweeper: Sweeper,
    queued: Arc<Queued>,
}

/// The policy, and upkeep.
impl Limiter {
    pub(crate) fn new(context: Context, queued: Arc<Queued>, worker: usize, sizes: TableSizes) -> Result<Self, Error> {
        let decider = Decider::new(PolicyState::new(&context.policy)?, worker, sizes.flows_per_worker())?;
        let (router, sweeper) = (Router::new(&context.policy), Sweeper::new(sizes.workers));
        Ok(Self {
            context,
            decider,
            reject_cache: RejectCache::new()?,
            router,
            turns: Turns::new(sizes.workers),
            sweeper,
            queued,
        })
    }

    /// For the released methods that take a flow's limits by `&self`. `None` if those are stale.
    pub(crate) fn parts_for(&self, flow: &FlowLimits) -> Option<(&Decider, &CompiledPolicy)> {
        (!self.is_stale(flow)).then_some((&self.decider, &self.context.policy))
    }

    #[inline]
    pub fn options(&self) -> &Options {
        &self.context.policy.options
    }

    /// Whether any limit could refuse a connection, a request or a packet, or any pool translate one.
    pub fn is_enforcing(&self) -> bool {
        self.context.policy.enforcing
    }

    /// For a request's head, and for its body.
    pub fn request_timeouts(&self) -> [Option<Duration>; 2] {
        [self.options().request_head_timeout, self.options().request_body_timeout].map(|timeout| {
            timeout.or(self.is_enforcing().then_some(USUAL_REQUEST_TIMEOUT)).filter(|timeout| !timeout.is_zero())
        })
    }

    /// The first address of the network that counts as one client with `address`.
    #[doc(hidden)]
    #[inline]
    pub fn client_of(&self, address: Address) -> Address {
        self.context.policy.clients.identify(address)
    }

    /// As [`Self::client_of`], for a request from `address`: behind a trusted proxy, the forwarded client.
    #[doc(hidden)]
    pub fn requester_of(&self, address: Address, request: &ParsedRequest<'_>) -> Address {
        self.client_of(self.context.policy.clients.forwarded(address, request).unwrap_or(address))
    }

    /// Whether the policy takes this for a port that servers listen on.
    pub fn is_served(&self, connection: &Connection) -> bool {
        self.context.policy.service_of(connection) != ServiceId::NONE
            || self.options().http_ports.contains(&connection.port)
    }

    /// Swaps the policy, and returns the old one. Every flow must be renewed or released before the next swap.
    pub fn adopt(&mut self, mut other: WorkerPolicy) -> WorkerPolicy {
        self.publish();
        self.context.policy.places.take_all_back(&self.context.keys);
        self.reject_cache.clear();
        self.decider.swap_policy(&mut other.state);
        std::mem::swap(&mut self.router, &mut other.router);
        std::mem::swap(&mut self.context.policy, &mut other.policy);
        std::mem::swap(&mut self.context.telemetry.counters, &mut other.counters);
        self.context.telemetry.samplers.switch(self.context.policy.options.top_clients);
        other
    }

    /// Gives back unused leases, and adds this worker's counts to the shared ones.
    pub fn publish(&mut self) {
        self.decider.return_leases(&mut self.context.at(self.sweeper.last_run()));
        self.turns.start_period();
        self.context.telemetry.counters.publish(&self.context.policy);
    }

    /// Does this worker's share of key expiry, in proportion to the time since the last call.
    pub fn expire(&mut self, now: impl Into<Time>) {
        self.sweeper.run(&self.context.keys, self.context.policy.options.key_idle_timeout.into(), now.into());
    }

    pub(crate) fn explain(&mut self, question: &ExplainQuery, vlan: u16, now: Time) -> Explanation {
        let cx = &mut self.context.at(now);
        self.decider.explain(cx, question, vlan, |cx, connection, request| self.router.foresee(cx, connection, request))
    }
}

/// Connections.
impl Limiter {
    /// The first step in fetching what [`Self::admit`] will need for this client.
    #[inline]
    pub fn prefetch_client_index(&self, client: Address) {
        let Context { policy, keys, .. } = &self.context;
        prefetchable_client(client, policy, &keys.seed).into_iter().for_each(|id| keys.prefetch_head(id));
    }

    /// The second step, once the first has had time to finish.
    #[inline]
    pub fn prefetch_client(&self, client: Address) {
        let Context { policy, keys, .. } = &self.context;
        prefetchable_client(client, policy, &keys.seed).into_iter().for_each(|id| keys.prefetch_chain(id));
    }

    /// Decides on a new connection. Its limits must be released when it ends.
    #[inline]
    pub fn admit(&mut self, connection: &Connection, now: impl Into<Time>) -> Result<FlowLimits, ConnectionRefusal> {
        let cx = &mut self.context.at(now);
        self.reject_cache.reject(cx, connection).map_or_else(|| self.decider.admit(cx, connection, Origin::Proven), Err)
    }

    /// As [`Self::admit`], for a SYN that no cookie could vouch for.
    #[doc(hidden)]
    #[cold]
    pub fn admit_unproven(&mut self, connection: &Connection, now: Time) -> Result<FlowLimits, ConnectionRefusal> {
        let cx = &mut self.context.at(now);
        self.reject_cache
            .reject(cx, connection)
            .map_or_else(|| self.decider.admit(cx, connection, Origin::Unproven), Err)
    }

    /// Counts a connection as open again if the caps have room. It has paid its rates already.
    pub fn readmit(&mut self, flow: &mut FlowLimits, connection: &Connection, now: impl Into<Time>) -> bool {
        self.decider.readmit(&mut self.context.at(now), flow, connection)
    }

    /// Puts a connection that is open already under the current policy, without refusing it. One
    /// that is not `counted` only meets the limits on traffic and requests.
    pub fn renew(&mut self, flow: &mut FlowLimits, connection: &Connection, counted: bool, now: impl Into<Time>) {
        self.decider.renew(&mut self.context.at(now), flow, connection, counted);
    }

    /// Frees all that a flow holds, and leaves it empty; a second call does nothing.
    #[inline]
    pub fn release(&mut self, flow: &mut FlowLimits, now: impl Into<Time>) {
        self.decider.release(&self.context.at(now), flow);
    }

    #[inline]
    pub fn is_stale(&self, flow: &FlowLimits) -> bool {
        flow.is_stale(&self.context.policy)
    }

    /// Whether proven traffic has lately found a cap full, or the key table nearly so.
    #[doc(hidden)]
    #[inline]
    pub fn has_shortage(&self, now: impl Into<Time>) -> bool {
        Contention(&self.context.policy.shortage).is_on(now.into().into())
    }

    /// Whether the keys that are left are kept for proven traffic.
    #[doc(hidden)]
    #[inline]
    pub fn reserves_keys(&self, now: impl Into<Time>) -> bool {
        Decider::reserves_keys(&self.context.policy, &self.context.keys, now.into().into())
    }

    /// Whether an open but unproven connection has a key or a place that is kept for proven ones.
    #[doc(hidden)]
    pub fn must_yield(&mut self, flow: &FlowLimits, connection: &Connection, now: impl Into<Time>) -> bool {
        self.decider.must_yield(&mut self.context.at(now), flow, connection)
    }
}

/// Clients that are over their own limits.
impl Limiter {
    /// Whether any client has lately been refused by its own limits.
    #[inline(always)]
    pub fn is_refusing(&self, now: impl Into<Time>) -> bool {
        self.reject_cache.is_in_use(now.into().into())
    }

    #[inline(always)]
    pub fn prefetch_reject_entry(&self, key: RejectKey) {
        self.reject_cache.prefetch(key);
    }

    /// Whether [`Self::reject_cached`] is likely to refuse. If so, it fetches what that will need.
    #[inline(always)]
    pub fn has_lately_refused(&self, key: RejectKey, now: impl Into<Time>) -> bool {
        self.reject_cache.contains(&self.context.keys, key, now.into().into())
    }

    /// The quick form of [`Self::admit`], for a client that is still over its own limits. `None` decides nothing.
    #[inline(always)]
    pub fn reject_cached(&mut self, key: RejectKey, now: impl Into<Time>) -> Option<LimitReason> {
        self.reject_cache.reject_cached(&mut self.context.at(now), key)
    }

    /// False if [`Self::refuse_outright`] would refuse nothing of this client's. It is quicker to ask.
    #[doc(hidden)]
    #[inline(always)]
    pub fn may_refuse_outright(&self, client: Address) -> bool {
        RejectCache::may_reject(&self.context, client)
    }

    /// Refuses what [`Self::admit`] would refuse for its client's sake alone. It takes and adds nothing.
    pub fn refuse_outright(&mut self, connection: &Connection, now: impl Into<Time>) -> Option<ConnectionRefusal> {
        self.reject_cache.reject_blocked_too(&mut self.context.at(now), connection)
    }
}

/// Requests.
impl Limiter {
    /// Fetches what [`FlowLimiter::admit_request`] will need of the client.
    #[inline]
    pub fn prefetch_requests(&self, flow: &FlowLimits) {
        flow.client(&self.context.keys).prefetch();
    }

    /// Takes in the final status of request `number`. True if the connection is to be reset for it.
    pub fn judge_response(
        &mut self,
        in_progress: InProgress,
        number: u8,
        status: u16,
        client: Address,
        now: impl Into<Time>,
    ) -> bool {
        self.decider.judge_response(&mut self.context.at(now), in_progress, number, status, client)
    }

    /// The response to request `number` has ended.
    #[inline]
    pub fn end_request(&mut self, in_progress: &mut InProgress, number: u8, now: impl Into<Time>) {
        self.decider.end_request(&self.context.at(now), in_progress, Some(number));
    }

    /// The connection has switched protocols. Its request stays in progress until `flow` is released.
    #[doc(hidden)]
    #[cold]
    pub fn keep_for_tunnel(&mut self, in_progress: &mut InProgress, flow: &mut FlowLimits, now: Time) {
        self.decider.keep_for_tunnel(&self.context.at(now), in_progress, flow);
    }

    /// No more responses will be seen on this connection.
    #[inline]
    pub fn end_all_requests(&mut self, in_progress: &mut InProgress, now: impl Into<Time>) {
        self.decider.end_request(&self.context.at(now), in_progress, None);
    }
}

/// Packets, and the shapers' queues.
impl Limiter {
    #[doc(hidden)]
    #[inline(always)]
    pub fn charger(&mut self, now: Time) -> Charger<'_> {
        self.decider.charger(self.context.at(now))
    }

    #[inline(always)]
    pub fn prefetch_traffic(&self, flow: &FlowLimits) {
        self.context.keys.prefetch_bucket(flow.client_slot(), CLIENT_BANDWIDTH);
    }

    /// For a flow that [`FlowLimits::has_traffic_rules`]. `prefetch_rule_meters` should follow a while later.
    #[doc(hidden)]
    #[inline(always)]
    pub fn prefetch_rule_list(&self, flow: &FlowLimits) {
        self.decider.prefetch_rule_list(flow);
        self.context.recorder.prefetch_usage(flow.client_slot(), CLIENT_BANDWIDTH);
    }

    #[doc(hidden)]
    #[inline(always)]
    pub fn prefetch_rule_meters(&self, flow: &FlowLimits) {
        self.decider.prefetch_rule_meters(flow, &self.context.keys);
    }

    /// Tells all workers that a flow has begun to queue for `meter`. If true, `leave_queue` must follow.
    pub fn join_queue(&self, meter: MeterId) -> bool {
        self.queued.flows.replace(meter.0, 0, 1)
    }

    pub fn leave_queue(&self, meter: MeterId) {
        self.queued.flows.replace(meter.0, 1, 0);
    }

    /// The flows that queue for `meter`, on all workers.
    pub fn queued_flows(&self, meter: MeterId) -> u32 {
        self.queued.flows.get(meter.0)
    }

    /// A client's part of the queue for `meter`. All workers give it the same name.
    #[doc(hidden)]
    pub fn client_queue(&self, meter: MeterId, client: Address) -> MeterId {
        let seed = &self.context.keys.seed;
        MeterId(seed.mix(seed.mix(client.0 as u64, (client.0 >> 64) as u64), meter.0.into()) as u32)
    }

    /// Changes this worker's part of the weight that queues for `meter`. False if that could not be told.
    #[doc(hidden)]
    pub fn reweigh_queue(&self, meter: MeterId, old: u32, new: u32) -> bool {
        self.queued.weights.replace(meter.0, old, new)
    }

    /// On all workers.
    #[doc(hidden)]
    pub fn queue_weight(&self, meter: MeterId) -> u32 {
        self.queued.weights.get(meter.0)
    }
}

/// Statistics. Each `is_…_due` that says yes is followed by its `sample_…`.
impl Limiter {
    #[inline(always)]
    pub fn is_connection_due(&mut self) -> bool {
        self.context.telemetry.samplers.is_due(Stream::Connections, 1)
    }

    #[inline(always)]
    pub fn is_packet_due(&mut self, bytes: u32) -> bool {
        self.context.telemetry.samplers.is_due(Stream::Bytes, bytes)
    }

    /// Counts packets of this many bytes together, unless one of them is due.
    #[doc(hidden)]
    #[inline(always)]
    pub fn skip_packets(&mut self, bytes: u32) -> bool {
        self.context.telemetry.samplers.skip(Stream::Bytes, bytes)
    }

    #[cold]
    pub fn sample_connection(&mut self, client: Address, admitted: bool, now: impl Into<Time>) {
        self.context.at(now).sample(Stream::Connections, client, 1, admitted);
    }

    /// For a packet that was passed on. Returns how many like it the sample stands for.
    #[cold]
    pub fn sample_passed(
        &mut self,
        connection: &Connection,
        bytes: u32,
        from_client: bool,
        now: impl Into<Time>,
    ) -> u64 {
        self.context.at(now).sample_passed(connection, bytes, from_client)
    }

    #[cold]
    pub fn sample_dropped(&mut self, client: Address, bytes: u32, now: impl Into<Time>) {
        self.context.at(now).sample(Stream::Bytes, client, bytes, false);
    }

    /// Fits the sampling to the load. Call it every few milliseconds.
    pub fn tune_sampling(&mut self, now: impl Into<Time>) {
        self.context.telemetry.samplers.tune(now.into());
    }

    /// Whether it is time to [`FlowLimiter::report_traffic`] again for the flow with this number.
    #[inline(always)]
    pub fn is_due_for_report(&mut self, flow: u32, now: impl Into<Time>) -> bool {
        self.context.telemetry.events.is_new_flow(flow, now.into().into())
    }

    /// How often a key found no room since the last call.
    pub fn take_key_overflows(&mut self) -> u64 {
        std::mem::take(&mut self.context.telemetry.faults.key_overflows)
    }

    /// How often a script failed since the last call.
    pub fn take_script_failures(&mut self) -> u64 {
        std::mem::take(&mut self.context.telemetry.faults.script_failures)
    }

    /// How often a trusted proxy named no client, and anyone else sent a PROXY header, since the last call.
    #[doc(hidden)]
    pub fn take_proxy_faults(&mut self) -> [u64; 2] {
        let faults = &mut self.context.telemetry.faults;
        [&mut faults.unnamed_clients, &mut faults.untrusted_proxy_headers].map(std::mem::take)
    }

    /// How many requests and server names took more work than one may, since the last call.
    #[doc(hidden)]
    pub fn take_work_overruns(&mut self) -> u64 {
        std::mem::take(&mut self.context.telemetry.faults.work_overruns)
    }
}
