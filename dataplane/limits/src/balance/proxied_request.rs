//! Requests to a proxied service, where a sub-service and a server are chosen for each.

use std::net::SocketAddr;
use std::sync::Arc;

use ratewall_shared::policy::{Action, QuotaKind, Response};
use ratewall_shared::stats::Traffic;

use super::ATTEMPTS;
use super::schedule::{Chooser, HasIdleConn, Scheduled};
use crate::decide::{
    Cx, Decider, FlowLimits, InProgress, MatchInput, Pending, RefList, RequestRefusal, RequestSlot, RequestVerdict,
};
use crate::ids::{LimitIndex, MemberId};
use crate::meter::LimitReason;
use crate::policy::patterns::Matches;
use crate::policy::{
    BackendChoice, BackendId, CompiledPolicy, Connection, Counter, LimitInfo, MemberKind, Pool, Status,
};
use crate::request::{ParsedRequest, View};
use crate::ticks::Ticks;
use crate::work::Work;

/// A full segment's data, and the headers that are charged with it.
const SEGMENT: usize = 1_460;
const HEADERS: u32 = 40;
const SHORTEST_WAIT_NS: u64 = 200_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoBackend {
    /// No `when` matches, and every member has one.
    NoRoute,
    Down,
    Full,
}

/// An admitted request. It must be ended once, with [`crate::Limiter::end_proxied`].
#[derive(Clone, Copy)]
pub struct ProxiedRequest {
    connection: Connection,
    /// The server to try first.
    choice: Result<BackendChoice, NoBackend>,
    in_progress: InProgress,
    /// Its place on its server and sub-service.
    server_slot: RefList,
    /// The last servers that failed it.
    excluded: [MemberId; 2],
}

impl ProxiedRequest {
    /// Whether some limit may want to judge its response.
    pub fn awaits_status(&self) -> bool {
        !self.in_progress.is_empty()
    }

    /// Has the next try go to another server.
    pub fn exclude_server(&mut self) {
        self.excluded = [self.connection.placement.server, self.excluded[0]];
    }

    /// Has it try `server` first, if that is in the sub-service that it was admitted to.
    pub fn prefer(&mut self, server: BackendChoice) {
        self.choice =
            self.choice.map(|choice| if choice.placement.sub == server.placement.sub { server } else { choice });
    }

    pub fn service(&self) -> SocketAddr {
        SocketAddr::new(self.connection.server.into(), self.connection.port)
    }

    pub(crate) fn take_server(
        &mut self,
        cx: &mut Cx<'_>,
        decider: &mut Decider,
        has_idle_conn: HasIdleConn<'_>,
    ) -> Result<BackendChoice, NoBackend> {
        decider.release_all(cx, &mut self.server_slot);
        let first = self.choice?;
        let is_good = !self.excluded.contains(&first.placement.server);
        let mut next = Some(first).filter(|_| is_good && cx.policy.pools.status(first.placement) == Some(Status::Up));
        let (mut excluded, mut failure) = ([MemberId::NONE; 2 + ATTEMPTS], NoBackend::Down);
        excluded[..2].copy_from_slice(&self.excluded);
        for attempt in 2..excluded.len() {
            let choice = next.take().or_else(|| self.choose_again(cx, &excluded, has_idle_conn)).ok_or(failure)?;
            if decider.claim_server(cx, choice.placement, !has_idle_conn(choice.server), &mut self.server_slot) {
                self.connection = self.connection.placed(choice.placement);
                return Ok(choice);
            }
            (excluded[attempt], failure) = (choice.placement.server, NoBackend::Full);
        }
        Err(failure)
    }

    fn choose_again(
        &self,
        cx: &mut Cx<'_>,
        excluded: &[MemberId],
        has_idle_conn: HasIdleConn<'_>,
    ) -> Option<BackendChoice> {
        let Connection { client, placement, .. } = self.connection;
        let pool = match cx.policy.pools.sub(placement).filter(|sub| sub.enabled).map(|sub| &sub.kind) {
            Some(MemberKind::Sub(pool)) => pool,
            _ => cx.policy.pool_of(&self.connection).filter(|_| placement.sub == MemberId::NONE)?,
        };
        let chooser = Chooser::new(cx.policy, cx.keys, client, cx.now);
        let choice = Chooser { excluded, has_idle_conn, takes_subs: false, ..chooser }.schedule(cx, pool)?.choice;
        Some(BackendChoice { placement: BackendId { sub: placement.sub, ..choice.placement }, ..choice })
    }

    pub(crate) fn judge(&self, cx: &mut Cx<'_>, decider: &Decider, status: u16) -> bool {
        decider.judge_response(cx, self.in_progress, 0, status, self.connection.client)
    }

    pub(crate) fn end(mut self, cx: &mut Cx<'_>, decider: &mut Decider, traffic: Traffic) {
        decider.end_request(cx, &mut self.in_progress, None);
        decider.release_all(cx, &mut self.server_slot);
        for member in cx.policy.pools.of(self.connection.placement) {
            cx.count(member.open_count, Counter::Packets, traffic.packets);
            cx.count(member.open_count, Counter::BytesIn, traffic.bytes_in);
            cx.count(member.open_count, Counter::BytesOut, traffic.bytes_out);
        }
    }
}

/// Finds the route that a request takes, under one policy.
pub(crate) struct Router {
    matches: Matches,
    /// Room to resolve a request target.
    scratch: Vec<u8>,
}

impl Router {
    pub(crate) fn new(policy: &CompiledPolicy) -> Self {
        Self { matches: policy.pools.patterns.new_matches(), scratch: Vec::with_capacity(View::SCRATCH) }
    }

    pub(crate) fn admit(
        &mut self,
        cx: &mut Cx<'_>,
        decider: &mut Decider,
        flow: &mut FlowLimits,
        connection: &Connection,
        request: &ParsedRequest<'_>,
        has_idle_conn: HasIdleConn<'_>,
    ) -> (RequestVerdict, ProxiedRequest) {
        let work = Work::new();
        let client = decider.sender(cx.policy, flow, connection.client);
        let scheduled = self
            .route(cx, &Connection { client, ..*connection }, request, &work)
            .and_then(|(chooser, pool)| Chooser { has_idle_conn, ..chooser }.schedule(cx, pool).ok_or(NoBackend::Down));
        let choice = scheduled.map(|scheduled| scheduled.choice);
        let connection = connection.placed(choice.map(|choice| choice.placement).unwrap_or_default());
        let (in_progress, server_slot, excluded) = Default::default();
        let mut proxied = ProxiedRequest { connection, choice, in_progress, server_slot, excluded };
        if let Ok(Scheduled { full: Some((limit, reason)), .. }) = scheduled {
            return (refuse_for_pool(cx, flow, &connection, limit, reason), proxied);
        }
        let slot = RequestSlot { in_progress: &mut proxied.in_progress, number: 0, can_wait: true };
        (decider.admit_request(cx, flow, &mut Pending::new(&connection, request, &work), slot), proxied)
    }

    /// Where a connection, or on a proxied service its request, would go now. `None` if no server would take it.
    pub(crate) fn foresee(
        &mut self,
        cx: &mut Cx<'_>,
        connection: &Connection,
        request: Option<&ParsedRequest<'_>>,
    ) -> Option<BackendChoice> {
        let (chooser, pool) = match request.filter(|_| cx.policy.is_proxied(connection)) {
            Some(request) => self.route(cx, connection, request, &Work::new()).ok()?,
            None => (Chooser::new(cx.policy, cx.keys, connection.client, cx.now), cx.policy.pool_of(connection)?),
        };
        Some(Chooser { is_trial: true, ..chooser }.schedule(cx, pool)?.choice)
    }

    fn route<'a>(
        &mut self,
        &Cx { policy, keys, now, .. }: &Cx<'a>,
        connection: &Connection,
        request: &ParsedRequest<'_>,
        work: &Work,
    ) -> Result<(Chooser<'a>, &'a Pool), NoBackend> {
        let routes = policy.pool_of(connection).and_then(|pool| pool.routes.as_ref()).ok_or(NoBackend::Down)?;
        if routes.iter().any(|route| route.when.is_some()) {
            // To guess at a route could lead it past a sub-service's limits.
            let view = View::new(request, &mut self.scratch, work);
            policy.pools.patterns.scan(&view, &mut self.matches).map_err(|_| NoBackend::Full)?;
        }
        let client = policy.clients.forwarded(connection.client, request).unwrap_or(connection.client);
        let connection = &Connection { client, ..*connection };
        let input = MatchInput::new(policy, connection, policy.service_of(connection));
        let first =
            |found| routes.iter().find(|route| route.when.as_ref().is_none_or(|when| input.passes(when, found)));
        let route = match self.matches.readings() {
            None => first(self.matches.found()),
            Some([without, with]) => first(without).filter(|route| route.when.is_some()).or_else(|| first(with)),
        };
        Ok((Chooser::new(policy, keys, client, now), &route.ok_or(NoBackend::NoRoute)?.pool))
    }
}

/// The connection is open already, so the client is always told why.
#[cold]
fn refuse_for_pool(
    cx: &mut Cx<'_>,
    flow: &FlowLimits,
    connection: &Connection,
    limit: LimitIndex,
    reason: LimitReason,
) -> RequestVerdict {
    let mut refusal = RequestRefusal::new(cx.policy, limit, reason, Ticks::ZERO);
    if !matches!(refusal.limit.action, Action::Respond(_)) {
        let action = Action::Respond(Response::stock(503));
        refusal.limit = Arc::new(LimitInfo { action, ..LimitInfo::clone(&refusal.limit) });
    }
    cx.count_match(limit, true);
    cx.count_service(flow.service(), Counter::blocked_by(reason));
    cx.sample_request(connection.client, false);
    RequestVerdict { matched_url_rule: false, delay_ns: 0, refusal: Some(refusal) }
}

pub(crate) fn sub_bandwidth(policy: &CompiledPolicy, placement: BackendId) -> Option<LimitIndex> {
    policy.pools.sub(placement)?.limits.get(QuotaKind::BandwidthKbps)
}

pub(crate) fn charge_sub(
    cx: &mut Cx<'_>,
    decider: &mut Decider,
    placement: BackendId,
    wanted: usize,
) -> Result<usize, u64> {
    let Some(limit) = sub_bandwidth(cx.policy, placement) else { return Ok(wanted) };
    let mut paid = 0;
    while paid < wanted {
        let len = (wanted - paid).min(SEGMENT);
        match decider.charge_one(cx, limit, len as u32 + HEADERS) {
            Ok(()) => paid += len,
            Err(wait) if paid == 0 => return Err(wait.as_nanos().max(SHORTEST_WAIT_NS)),
            Err(_) => break,
        }
    }
    Ok(paid)
}
