//! The methods that read a flow's limits.

use ratewall_base::{Address, Time};

use super::Limiter;
use crate::balance::{HasIdleConn, ProxiedRequest};
use crate::decide::{ConnectionRefusal, FlowLimits, MeterId, Pending, RequestSlot, RequestVerdict, TrafficVerdict};
use crate::meter::{Cost, Origin};
use crate::policy::Connection;
use crate::request::{ParsedRequest, ProxySource, Request};
use crate::work::Work;

/// The limiter, as it applies to one flow.
///
/// [`FlowLimits`] names its limits by their places in one policy. All that reads those is a method of this type, which
/// exists only for a flow of the policy in force, and whose borrow keeps that policy from being swapped.
#[doc(hidden)]
pub struct FlowLimiter<'a> {
    limiter: &'a mut Limiter,
    flow: &'a mut FlowLimits,
}

impl Limiter {
    /// `None` if the flow's limits are stale.
    #[doc(hidden)]
    #[inline(always)]
    pub fn for_flow<'a>(&'a mut self, flow: &'a mut FlowLimits) -> Option<FlowLimiter<'a>> {
        (!self.is_stale(flow)).then_some(FlowLimiter { limiter: self, flow })
    }

    /// As [`Self::for_flow`], after renewing them if they are stale.
    #[doc(hidden)]
    #[inline(always)]
    pub fn renewed<'a>(
        &'a mut self,
        flow: &'a mut FlowLimits,
        connection: &Connection,
        now: impl Into<Time>,
    ) -> FlowLimiter<'a> {
        if self.is_stale(flow) {
            self.renew(flow, connection, flow.is_counted(), now);
        }
        FlowLimiter { limiter: self, flow }
    }

    /// Out of line, so that the fast path builds no context in memory.
    #[inline(never)]
    fn charge_claims(
        &mut self,
        flow: &FlowLimits,
        bytes: u32,
        origin: Origin,
        now: Time,
        is_new: bool,
    ) -> TrafficVerdict {
        self.decider.charge_claims(&mut self.context.at(now), flow, Cost { bytes, origin, ..Cost::ONE }, is_new)
    }
}

impl FlowLimiter<'_> {
    /// Charges an IP packet of `bytes` to every limit that meters it, or to none.
    #[inline(always)]
    pub fn charge(&mut self, bytes: u32, origin: impl FnOnce() -> Origin, now: impl Into<Time>) -> TrafficVerdict {
        let (now, flow) = (now.into(), *self.flow);
        let mut charger = self.limiter.charger(now);
        let small = u16::try_from(bytes).ok();
        if small.is_some_and(|bytes| charger.pass(&flow, bytes)) {
            return TrafficVerdict::Pass;
        }
        let origin = origin();
        match small.and_then(|bytes| charger.charge(&flow, bytes, origin)) {
            Some(true) => TrafficVerdict::Pass,
            Some(false) => TrafficVerdict::Drop,
            None => self.charge_slowly(bytes, origin, now),
        }
    }

    /// For a packet that a [`crate::Charger`] has left undecided.
    #[inline(always)]
    pub fn charge_slowly(&mut self, bytes: u32, origin: Origin, now: Time) -> TrafficVerdict {
        self.limiter.charge_claims(self.flow, bytes, origin, now, true)
    }

    /// Tries again for a packet that was told to wait, and has been counted.
    pub fn charge_waiting(&mut self, bytes: u32, origin: Origin, now: impl Into<Time>) -> TrafficVerdict {
        self.limiter.charge_claims(self.flow, bytes, origin, now.into(), false)
    }

    /// Counts a packet that joins the queue for `meter` without asking.
    pub fn tally_waiting(&mut self, meter: MeterId) {
        self.limiter.decider.count_waiting(&mut self.limiter.context.at(Time::ZERO), self.flow, meter);
    }

    /// Counts an unproven packet that finds no room in the first queue ahead of it. Says what `may_wait` would.
    #[inline]
    pub fn count_overflow(&mut self, has_queue: impl Fn(MeterId) -> bool, bytes: u32, now: Time) -> bool {
        self.limiter.decider.count_overflow(&mut self.limiter.context.at(now), self.flow, has_queue, bytes)
    }

    /// Whether a packet may join the queue for `meter`. An unproven one may not once its share is spent.
    pub fn may_wait(&self, meter: MeterId, bytes: u32, origin: Origin, now: impl Into<Time>) -> bool {
        let cost = Cost { bytes, origin, ..Cost::ONE };
        self.limiter.decider.may_wait(&self.limiter.context, self.flow, meter, cost, now.into().into())
    }

    /// Tells the control thread which limits hold up its packets.
    pub fn report_traffic(&mut self, client: Address, now: impl Into<Time>) {
        self.limiter.decider.report_traffic(&mut self.limiter.context.at(now), self.flow, client);
    }

    /// The buckets that meter its packets.
    pub fn meters(&self) -> impl Iterator<Item = MeterId> {
        self.limiter.decider.meters(&self.limiter.context.policy, self.flow)
    }

    /// How long `meter` takes to earn a packet of `bytes`; 0 if it no longer meters this flow.
    pub fn earning_ns(&self, meter: MeterId, bytes: u32) -> u64 {
        self.limiter.decider.earning_ns(&self.limiter.context.policy, self.flow, meter, bytes)
    }

    /// Decides again on an open connection, now that its name is known. The flow keeps that for later policies.
    pub fn admit_hello(
        &mut self,
        connection: &Connection,
        name: &[u8],
        now: impl Into<Time>,
    ) -> Result<(), ConnectionRefusal> {
        self.limiter.decider.admit_hello(&mut self.limiter.context.at(now), self.flow, connection, name)
    }

    /// The hello needs no more reading, or there is none.
    pub fn end_hello(&mut self) {
        self.flow.end_hello(&self.limiter.context.policy);
    }

    pub fn is_trusted_proxy(&self) -> bool {
        self.flow.class(&self.limiter.context.policy).trusted
    }

    /// The connection from `peer` has started with a PROXY header.
    pub fn take_proxy_header(&mut self, peer: Address, source: ProxySource, now: Time) {
        self.limiter.decider.take_proxy_header(&mut self.limiter.context.at(now), self.flow, peer, source);
    }

    /// Whether the requests on the connection from `peer` are a trusted proxy's, and not just carried by one.
    pub fn is_sender_trusted(&self, peer: Address) -> bool {
        let Limiter { context, decider, .. } = &*self.limiter;
        self.is_trusted_proxy()
            && context.policy.clients.class(decider.sender(&context.policy, self.flow, peer)).trusted
    }

    /// Decides on a request. If it is admitted, [`Limiter::end_request`] must follow with its number.
    #[inline(always)]
    pub fn admit_request(
        &mut self,
        connection: &Connection,
        request: &Request<'_>,
        slot: RequestSlot<'_>,
        now: impl Into<Time>,
    ) -> RequestVerdict {
        let (Limiter { context, decider, .. }, request) = (&mut *self.limiter, &request.into());
        decider.admit_request(
            &mut context.at(now),
            self.flow,
            &mut Pending::new(connection, request, &Work::new()),
            slot,
        )
    }

    /// As [`Self::admit_request`], with a choice of server. A pool with no room refuses it at no cost.
    pub fn admit_proxied(
        &mut self,
        connection: &Connection,
        request: &ParsedRequest<'_>,
        has_idle_conn: HasIdleConn<'_>,
        now: impl Into<Time>,
    ) -> (RequestVerdict, ProxiedRequest) {
        let Limiter { context, decider, router, .. } = self.limiter;
        router.admit(&mut context.at(now), decider, self.flow, connection, request, has_idle_conn)
    }
}
