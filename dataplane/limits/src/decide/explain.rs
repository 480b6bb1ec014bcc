//! Where a client stands with each limit. It gathers claims as a decision would, and settles none.

use ratewall_base::Address;
use ratewall_shared::explain::{ExplainQuery, ExplainRequest, Explanation, LimitStatus};
use ratewall_shared::policy::{Action, Count, KeyPart, Protocol};

use super::claims::Claim;
use super::refs::ServerName;
use super::traffic::{FULL_PACKET, traffic_limits};
use super::{Cx, Decider, FlowLimits, MatchInput, Pending, RefList};
use crate::ids::ServiceId;
use crate::meter::Reading;
use crate::meter::scan::{self, Reputation};
use crate::policy::{BackendChoice, BackendId, Connection, Key};
use crate::request::{ParsedRequest, RequestHeaders, View};
use crate::work::Work;

fn header_lines(request: &ExplainRequest) -> String {
    let lines = std::iter::once(format!("Host: {}", request.host)).chain(request.headers.iter().cloned());
    lines.map(|line| line + "\r\n").collect()
}

impl Decider {
    /// `choose` says which server a connection or request would go to.
    pub(crate) fn explain(
        &mut self,
        cx: &mut Cx<'_>,
        question: &ExplainQuery,
        vlan: u16,
        choose: impl FnOnce(&mut Cx<'_>, &Connection, Option<&ParsedRequest<'_>>) -> Option<BackendChoice>,
    ) -> Explanation {
        let policy = cx.policy;
        let mut connection = Connection {
            client: question.client.into(),
            client_port: 0,
            placement: BackendId::from_parts([0; 2], vlan.into()),
            server: question.server.map_or(Address::default(), Address::from),
            port: question.port,
            protocol: if question.udp { Protocol::Udp } else { Protocol::Tcp },
        };
        let headers = question.request.as_ref().map(header_lines).unwrap_or_default();
        let request = question.request.as_ref().map(|asked| {
            let [method, target, host, headers] =
                [&asked.method, &asked.target, &asked.host, &headers].map(String::as_bytes);
            ParsedRequest { method, target, version: b"HTTP/1.1", host, headers: RequestHeaders::Lines(headers) }
        });
        // A proxied connection has no server until it has a request.
        let is_proxied = policy.is_proxied(&connection);
        let needs_server = policy.pool_of(&connection).is_some() && (request.is_some() || !is_proxied);
        let chosen = needs_server.then(|| choose(cx, &connection, request.as_ref())).flatten();
        connection = connection.placed(chosen.map(|chosen| chosen.placement).unwrap_or_default());
        let mut flow = self.gather(cx, &connection, RefList::EMPTY);
        flow.expect_hello(policy, &connection);
        let mut overrun = None;
        if let Some(name) = question.sni.as_ref().filter(|_| flow.reads_hello() && !flow.class(policy).exempt) {
            let name = ServerName::new(name.as_bytes());
            self.refs.push_name(&mut flow.refs, &name);
            match self.scan_name(cx, &connection, &name, &flow) {
                Some(_) => overrun = Some((Count::Connections, &Action::Reset)),
                None => self.gather_rules(cx, &connection, Some(&name), RefList::EMPTY, &mut flow),
            }
        }
        traffic_limits(policy, &self.refs, &flow).for_each(|(limit, slot)| self.claims.add(limit, slot));
        let mut limits = self.explain_claims(cx, &connection, &flow, None);

        let refusal = policy.options.error_response.action();
        let inspected = flow.is_http() || is_proxied;
        if let Some(request) = request.filter(|_| inspected) {
            let work = Work::new();
            let mut pending = Pending::new(&connection, &request, &work);
            pending.runs_scripts = false;
            self.gather_request(cx, &mut flow, &mut pending);
            connection = pending.connection;
            overrun = overrun.or(pending.undecided.map(|_| (Count::Requests, &refusal)));
            let (mut scratch, work) = (Vec::new(), Work::new());
            limits.extend(self.explain_claims(cx, &connection, &flow, Some(&View::new(&request, &mut scratch, &work))));
        }

        limits.extend(overrun.zip(policy.rules.overrun.as_ref()).map(|((count, action), limit)| LimitStatus {
            name: limit.name.clone(),
            count: count.word().to_owned(),
            action: action.word().to_owned(),
            exceeded: true,
            ..LimitStatus::default()
        }));
        let mut listed = hashbrown::HashSet::new();
        limits.retain(|status| listed.insert((status.name.clone(), status.key.clone())));
        let explanation = Explanation {
            client: policy.clients.name_of(connection.client),
            service: (flow.service != ServiceId::NONE).then(|| policy.scope(flow.service).name.clone()),
            exempt: policy.clients.class(connection.client).exempt,
            inspected,
            next_server: chosen.map(|chosen| chosen.server),
            no_server: needs_server && chosen.is_none(),
            limits,
        };
        self.release(cx, &mut flow);
        explanation
    }

    /// Also releases them.
    fn explain_claims(
        &mut self,
        cx: &Cx<'_>,
        connection: &Connection,
        flow: &FlowLimits,
        request: Option<&View<'_>>,
    ) -> Vec<LimitStatus> {
        let name = self.refs.name(flow.refs);
        let input = MatchInput::new(cx.policy, connection, flow.service).with(request, flow.refs).named(name.as_ref());
        let listed = self.claims.iter().filter(|claim| cx.policy.info(claim.limit).listed);
        let listed: Vec<_> = listed.collect();
        let of_each_limit = listed.chunk_by(|a, b| a.limit == b.limit).flat_map(|claims| claims.iter().enumerate());
        let statuses = of_each_limit.map(|(place, claim)| status(cx, &input, claim, place)).collect();
        self.claims.release(cx);
        statuses
    }
}

/// `place` is the claim's among those of its limit.
fn status(cx: &Cx<'_>, input: &MatchInput<'_>, claim: &Claim, place: usize) -> LimitStatus {
    let Cx { policy, keys, now, .. } = *cx;
    let (limit, info, rule) =
        (policy.limit(claim.limit), policy.info(claim.limit), policy.rules.with_limit(claim.limit));
    let scans = rule.and_then(|rule| rule.scans);
    let (own, shared) = (keys.entry(claim.slot), keys.entry(limit.slot));
    let is_shared = claim.slot == limit.slot || scans.is_some_and(|scans| scans.all_as_one);
    let entry = if is_shared { shared } else { own };
    let key = (!is_shared).then(|| {
        let (mut key, mut variants) = (Vec::new(), Vec::new());
        if let Some(Key::Pieces(template)) = rule.map(|rule| &rule.key) {
            _ = input.each_digest(template, &keys.seed, |variant, _| variants.push(variant));
        }
        match rule.and_then(|rule| rule.template.as_ref()) {
            Some(template) => input.write_key(template, variants.get(place).copied().unwrap_or(0), &mut key),
            None => input.write_value(&KeyPart::Ip, &mut key),
        }
        String::from_utf8_lossy(&key).into_owned()
    });
    let class = scans.map(|_| match scan::reputation(own.scan_history(), shared.scan_history(), now) {
        Reputation::Good => "good",
        Reputation::Unknown => "unknown",
        Reputation::Bad => "bad",
    });
    let action = match (limit.enforced, limit.max_delay().is_zero()) {
        (false, _) => "report",
        (true, true) => info.action.word(),
        (true, false) => "delay",
    };
    let Reading { left, burst, wait } = limit.meter.explain(entry, limit.tokens(FULL_PACKET, claim.charge.weight), now);
    let wait = wait.max(Some(limit.penalty.left(entry, now)).filter(|left| !left.is_zero()));
    LimitStatus {
        name: info.name.clone(),
        count: limit.count.word().to_owned(),
        script: rule.is_some_and(|rule| rule.script.is_some()),
        action: action.to_owned(),
        key,
        class: class.map(str::to_owned),
        left,
        burst,
        open: limit.cap.map(|_| entry.open().into()),
        concurrent: limit.cap.map(u64::from),
        exceeded: wait.is_some() || limit.is_full(entry),
        wait_seconds: wait.unwrap_or_default().as_secs_f64(),
    }
}
