//! Released names and signatures. Where a stale flow's limits cannot be renewed, it meets none.

use std::sync::Arc;

use ratewall_shared::stats::Traffic;

use crate::*;

#[deprecated = "use `FlowLimits`"]
pub type Ticket = FlowLimits;
#[deprecated = "use `ProxiedRequest`"]
pub type Errand = ProxiedRequest;
#[deprecated = "use `HasIdleConn`"]
pub type Warm<'a> = HasIdleConn<'a>;
#[deprecated = "use `NoBackend`"]
pub type Unserved = NoBackend;
#[deprecated = "use `RequestSlot`"]
pub type Turn<'a> = RequestSlot<'a>;
#[deprecated = "use `LimitReason`"]
pub type Excess = LimitReason;
#[deprecated = "use `RejectKey`"]
pub type Approach = RejectKey;
#[deprecated = "use `WorkerPolicy`"]
pub type Prepared = WorkerPolicy;
#[deprecated = "use `LimitsControl`"]
pub type Compiler = LimitsControl;
#[deprecated = "use `LogEvent`"]
pub type Note = LogEvent;
#[deprecated = "use `Topology`"]
pub type Neighbourhood = Topology;
#[deprecated = "use `Backend`"]
pub type Target = Backend;
#[deprecated = "use `MacAddr`"]
pub type LinkAddress = MacAddr;
#[deprecated = "use `BackendId`"]
pub type Placement = BackendId;
#[deprecated = "use `BackendChoice`"]
pub type Assignment = BackendChoice;

impl FlowLimits {
    #[deprecated = "use `is_enforcing`"]
    pub fn is_guarded(&self) -> bool {
        self.is_enforcing()
    }
}

impl BackendId {
    #[deprecated = "use `is_none`"]
    pub fn is_nowhere(self) -> bool {
        self.is_none()
    }
}

impl ProxiedRequest {
    #[deprecated = "use `exclude_server`"]
    pub fn shun_server(&mut self) {
        self.exclude_server()
    }
}

impl Backend {
    #[deprecated = "use `mac`"]
    pub fn link(&self) -> Option<MacAddr> {
        self.mac()
    }

    #[deprecated = "use `set_mac`"]
    pub fn set_link(&self, mac: MacAddr) {
        self.set_mac(mac)
    }
}

impl Topology {
    #[deprecated = "use `backends_at`"]
    pub fn targets_at(&self, endpoint: (Address, u16)) -> impl Iterator<Item = &Arc<Backend>> {
        self.backends_at(endpoint)
    }
}

impl Limiter {
    #[deprecated = "use `topology`"]
    pub fn neighbourhood(&self) -> &Arc<Topology> {
        self.topology()
    }

    #[deprecated = "use `prefetch_reject_entry`"]
    pub fn prefetch_memo(&self, key: RejectKey) {
        self.prefetch_reject_entry(key)
    }

    #[deprecated = "use `reject_cached`"]
    pub fn refuse_again(&mut self, key: RejectKey, now: u64) -> Option<LimitReason> {
        self.reject_cached(key, now)
    }

    #[deprecated = "use `is_due_for_report`"]
    pub fn is_due_for_sighting(&mut self, flow: u32, now: u64) -> bool {
        self.is_due_for_report(flow, now)
    }

    #[deprecated = "use `judge_proxied`"]
    pub fn judge_errand(&mut self, request: &ProxiedRequest, status: u16, now: u64) -> bool {
        self.judge_proxied(request, status, now)
    }

    #[deprecated = "use `end_proxied`"]
    pub fn end_errand(&mut self, request: ProxiedRequest, traffic: Traffic, now: u64) {
        self.end_proxied(request, traffic, now)
    }

    #[deprecated = "use `for_flow`"]
    pub fn charge(&mut self, limits: &FlowLimits, bytes: u32, now: u64) -> TrafficVerdict {
        self.for_flow(&mut { *limits })
            .map_or(TrafficVerdict::Pass, |mut flow| flow.charge(bytes, || Origin::Proven, now))
    }

    #[deprecated = "use `for_flow`"]
    pub fn charge_waiting(&mut self, limits: &FlowLimits, bytes: u32, now: u64) -> TrafficVerdict {
        self.for_flow(&mut { *limits })
            .map_or(TrafficVerdict::Pass, |mut flow| flow.charge_waiting(bytes, Origin::Proven, now))
    }

    #[deprecated = "use `for_flow`"]
    pub fn tally_waiting(&mut self, limits: &FlowLimits, meter: MeterId) {
        self.for_flow(&mut { *limits }).into_iter().for_each(|mut flow| flow.tally_waiting(meter));
    }

    #[deprecated = "use `for_flow`"]
    pub fn sight_traffic(&mut self, limits: &FlowLimits, client: Address, now: u64) {
        self.for_flow(&mut { *limits }).into_iter().for_each(|mut flow| flow.report_traffic(client, now));
    }

    #[deprecated = "use `for_flow`"]
    pub fn meters(&self, limits: &FlowLimits) -> impl Iterator<Item = MeterId> {
        self.parts_for(limits).into_iter().flat_map(|(decider, policy)| decider.meters(policy, limits))
    }

    #[deprecated = "use `for_flow`"]
    pub fn earning_ns(&self, limits: &FlowLimits, meter: MeterId, bytes: u32) -> u64 {
        self.parts_for(limits).map_or(0, |(decider, policy)| decider.earning_ns(policy, limits, meter, bytes))
    }

    #[deprecated = "use `for_flow`"]
    pub fn is_trusted_proxy(&self, limits: &FlowLimits) -> bool {
        self.parts_for(limits).is_some_and(|(_, policy)| limits.class(policy).trusted)
    }

    #[deprecated = "use `for_flow`"]
    pub fn end_hello(&self, limits: &mut FlowLimits) {
        self.parts_for(limits).into_iter().for_each(|(_, policy)| limits.end_hello(policy));
    }

    #[deprecated = "use `for_flow`"]
    pub fn admit_hello(
        &mut self,
        limits: &mut FlowLimits,
        connection: &Connection,
        name: &[u8],
        now: u64,
    ) -> Result<(), ConnectionRefusal> {
        self.renewed(limits, connection, now).admit_hello(connection, name, now)
    }

    #[deprecated = "use `for_flow`"]
    pub fn admit_request(
        &mut self,
        limits: &mut FlowLimits,
        connection: &Connection,
        request: &Request<'_>,
        slot: RequestSlot<'_>,
        now_ns: u64,
    ) -> RequestVerdict {
        self.renewed(limits, connection, now_ns).admit_request(connection, request, slot, now_ns)
    }

    #[deprecated = "use `for_flow`"]
    pub fn admit_errand(
        &mut self,
        limits: &mut FlowLimits,
        connection: &Connection,
        request: &Request<'_>,
        has_idle_conn: HasIdleConn<'_>,
        now: u64,
    ) -> (RequestVerdict, ProxiedRequest) {
        self.renewed(limits, connection, now).admit_proxied(connection, &request.into(), has_idle_conn, now)
    }
}
