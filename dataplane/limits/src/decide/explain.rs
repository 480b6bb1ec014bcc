//! Where a client stands with each limit. It gathers claims as a decision would, and settles none.

use std::sync::atomic::Ordering::Relaxed;

use ratewall_shared::insight::{Explanation, Question, QuestionRequest, Standing};
use ratewall_shared::policy::{Action, Count, KeyPart, Protocol};

use super::holds::ServerName;
use super::key::Subject;
use super::request::Scripting;
use super::traffic::traffic_bounds;
use super::{Connection, FlowLimits, Limiter};
use crate::compile::{BLOCK_CELL, BoundId, SCAN_CELL};
use crate::keys::Slot;
use crate::meter::{Ticks, seconds, ticks};
use crate::request::View;
use crate::scan::{self, Reputation};
use crate::work::Work;
use crate::{Address, Headers, ParsedRequest};

fn header_lines(request: &QuestionRequest) -> String {
    let lines = std::iter::once(format!("Host: {}", request.host)).chain(request.headers.iter().cloned());
    lines.map(|line| line + "\r\n").collect()
}

impl Limiter {
    pub(crate) fn explain(&mut self, question: &Question, now: u64) -> Explanation {
        let now = ticks(now);
        let mut connection = Connection {
            client: question.client.into(),
            client_port: 0,
            placement: Default::default(),
            server: question.server.map_or(Address::default(), Address::from),
            port: question.port,
            protocol: if question.udp { Protocol::Udp } else { Protocol::Tcp },
        };
        let headers = question.request.as_ref().map(header_lines).unwrap_or_default();
        let request = question.request.as_ref().map(|asked| {
            let [method, target, host, headers] =
                [&asked.method, &asked.target, &asked.host, &headers].map(String::as_bytes);
            ParsedRequest { method, target, version: b"HTTP/1.1", host, headers: Headers::Lines(headers) }
        });
        // A proxied connection has no server until it has a request.
        let needs_server = self.has_pool(&connection) && (request.is_some() || !self.is_proxied(&connection));
        let chosen = needs_server.then(|| self.foresee_server(&connection, request.as_ref(), now)).flatten();
        connection.placement = chosen.map(|chosen| chosen.placement).unwrap_or_default();
        let mut ticket = self.gather(&connection, 0, now);
        self.expect_hello(&connection, &mut ticket);
        let mut overrun = None;
        if let Some(name) = question.sni.as_ref().filter(|_| ticket.reads_hello()) {
            let name = ServerName::new(name.as_bytes());
            self.holds.push_name(&mut ticket.holds, &name);
            match self.scan_name(&connection, &name, &ticket) {
                Some(_) => overrun = Some((Count::Connections, &Action::Reset)),
                None => self.gather_rules(&connection, Some(&name), 0, &mut ticket, now),
            }
        }
        let mut met: Vec<_> = self.claims.list.iter().map(|claim| (claim.bound, claim.slot, 1)).collect();
        met.extend(traffic_bounds(&self.local.policy, &self.holds, &ticket).map(|(bound, slot)| (bound, slot, 1)));
        let mut limits = self.standings(&met, &connection, &ticket, None, now);
        self.claims.release(&self.keys, now);

        let refusal = self.options().error_response.action();
        let inspected = ticket.is_http() || self.is_proxied(&connection);
        if let Some(request) = request.filter(|_| inspected) {
            let gathered = self.gather_request(&mut ticket, &connection, &request, Scripting::Skip, &Work::new(), now);
            connection.client = gathered.client;
            overrun = overrun.or(gathered.undecided.map(|_| (Count::Requests, &refusal)));
            let met: Vec<_> = self.claims.list.iter().map(|claim| (claim.bound, claim.slot, claim.weight)).collect();
            let (mut scratch, work) = (Vec::new(), Work::new());
            let view = View::new(&request, &mut scratch, &work);
            limits.extend(self.standings(&met, &connection, &ticket, Some(&view), now));
            self.claims.release(&self.keys, now);
        }

        let policy = &*self.local.policy;
        limits.extend(overrun.zip(policy.rules.overrun.as_ref()).map(|((count, action), limit)| Standing {
            name: limit.name.clone(),
            count: count.word().to_owned(),
            action: action.word().to_owned(),
            exceeded: true,
            ..Standing::default()
        }));
        let mut listed = hashbrown::HashSet::new();
        limits.retain(|standing| listed.insert(standing.name.clone()));
        let explanation = Explanation {
            client: policy.clients.name_of(connection.client),
            service: (ticket.service != 0).then(|| policy.scopes[usize::from(ticket.service)].name.clone()),
            exempt: policy.clients.class(connection.client).exempt,
            inspected,
            next_server: chosen.map(|chosen| chosen.server),
            no_server: needs_server && chosen.is_none(),
            limits,
        };
        self.release_at(&mut ticket, now);
        explanation
    }

    fn standings(
        &self,
        met: &[(BoundId, Slot, u32)],
        connection: &Connection,
        ticket: &FlowLimits,
        request: Option<&View<'_>>,
        now: Ticks,
    ) -> Vec<Standing> {
        let name = self.holds.name(ticket.holds);
        let subject =
            Subject::new(&self.local.policy, connection, ticket.service, request, ticket.holds).named(name.as_ref());
        let listed = met.iter().filter(|(bound, ..)| subject.policy.limit(*bound).listed);
        listed.map(|&(bound, slot, weight)| self.standing(&subject, bound, slot, weight, now)).collect()
    }

    fn standing(&self, subject: &Subject<'_>, id: BoundId, slot: Slot, weight: u32, now: Ticks) -> Standing {
        let policy = subject.policy;
        let (bound, limit, rule) = (policy.bound(id), policy.limit(id), policy.rules.with_bound(id));
        let scans = rule.and_then(|rule| rule.scans);
        let mut standing = Standing {
            name: limit.name.clone(),
            count: bound.count.word().to_owned(),
            script: rule.is_some_and(|rule| rule.script.is_some()),
            action: match (bound.enforced, bound.patience) {
                (false, _) => "report",
                (true, 0) => limit.action.word(),
                (true, _) => "delay",
            }
            .to_owned(),
            ..Standing::default()
        };
        let (own, shared) = (self.keys.entry(slot), self.keys.entry(bound.slot));
        let is_shared = slot == bound.slot || scans.is_some_and(|scans| scans.all_as_one);
        let entry = if is_shared { shared } else { own };
        if !is_shared {
            let mut key = Vec::new();
            let parts = rule.and_then(|rule| rule.template.as_ref()).map_or(&[KeyPart::Ip][..], |key| key.parts());
            parts.iter().for_each(|part| subject.write_value(part, &mut key));
            standing.key = Some(String::from_utf8_lossy(&key).into_owned());
        }
        standing.class = scans.map(|_| match scan::reputation(&own.cells[SCAN_CELL], &shared.cells[SCAN_CELL], now) {
            Reputation::Good => "good".to_owned(),
            Reputation::Unknown => "unknown".to_owned(),
            Reputation::Bad => "bad".to_owned(),
        });

        let mut wait = None;
        if let Some((meter, rate)) = bound.meter.as_ref().zip(bound.rate) {
            let full_at = entry.bucket(bound.cell.into(), meter, now).load(Relaxed);
            let spent = meter.tokens_in(meter.capacity)
                - meter.tokens_in(meter.capacity.saturating_sub(full_at.saturating_sub(now)));
            (standing.left, standing.burst) = (Some(rate.burst.saturating_sub(spent)), Some(rate.burst));
            let tokens = if bound.count == Count::Bytes { super::traffic::FULL_PACKET } else { weight };
            wait = Some(meter.wait(full_at, meter.cost(tokens), now)).filter(|&wait| wait > 0 && tokens > 0);
        }
        if let Some(average) = &bound.average {
            let interval = average.current(entry, now);
            (standing.left, standing.burst) =
                (Some(average.allowed.saturating_sub(interval.count())), Some(average.allowed));
            wait = average.wait(interval, now);
        }
        if bound.block_for > 0 {
            wait = wait.max(entry.cells[BLOCK_CELL].load(Relaxed).checked_sub(now).filter(|&left| left > 0));
        }
        (standing.open, standing.concurrent) = (bound.cap.map(|_| entry.open().into()), bound.cap.map(u64::from));
        standing.exceeded = wait.is_some() || bound.refuses_all || bound.cap.is_some_and(|cap| entry.open() >= cap);
        standing.wait_seconds = seconds(wait.unwrap_or(0));
        standing
    }
}
