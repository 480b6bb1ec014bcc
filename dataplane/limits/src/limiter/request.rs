//! Deciding on HTTP requests.

use std::sync::Arc;

use bytemuck::Zeroable;
use ratewall_shared::policy::{QuotaKind, Rate};

use super::claims::Price;
use super::connection::drops_overflow;
use super::holds::{Chain, Role};
use super::key::{self, Subject};
use super::{Connection, Excess, Limiter, Ticket, scopes};
use crate::compile::{BoundId, Key, Tally};
use crate::keys::{NO_SLOT, OPEN, PIN};
use crate::meter::{Ticks, nanoseconds, ticks};
use crate::request::View;
use crate::{LimitInfo, Request};

/// What a connection's unanswered requests hold. All zeros is nothing.
#[derive(Clone, Copy, Debug, Default, Zeroable)]
pub struct InProgress(Chain);

pub struct RequestVerdict {
    pub matched_url_rule: bool,
    pub refusal: Option<RequestRefusal>,
}

pub struct RequestRefusal {
    /// The limit with the longest wait; its action applies.
    pub limit: Arc<LimitInfo>,
    pub excess: Excess,
    pub rate: Option<Rate>,
    pub cap: Option<u32>,
    /// Rounded up, and at least 1.
    pub retry_after_seconds: u64,
    pub by_url_rule_alone: bool,
}

impl Limiter {
    /// Fetches what [`Self::admit_request`] will need of the client.
    #[inline]
    pub fn prefetch_requests(&self, ticket: &Ticket) {
        self.keys.entry(ticket.client).prefetch();
    }

    /// Decides on a request. If it is admitted, [`Self::end_request`] must follow with its `number`.
    pub fn admit_request(
        &mut self,
        ticket: &mut Ticket,
        connection: &Connection,
        request: &Request<'_>,
        (in_progress, number): (&mut InProgress, u8),
        now: u64,
    ) -> RequestVerdict {
        let now = ticks(now);
        let (url_rule, without_room) = self.gather_request(ticket, connection, request, now);
        let policy = &*self.local.policy;
        let refusal = match without_room.filter(|&bound| policy.bound(bound).enforced && drops_overflow(policy)) {
            Some(bound) => Some(self.refusal(bound, Excess::TableFull, 0)),
            None => self.settle_request(url_rule, now),
        };
        if refusal.is_none() {
            for claim in self.claims.list.iter_mut().filter(|claim| claim.uses >= OPEN) {
                if self.holds.push(&mut in_progress.0, claim.slot, claim.uses, Role::Request(number)) {
                    claim.uses = 0;
                } else {
                    self.key_overflows += 1;
                }
            }
        }
        self.claims.release(&self.keys, now);
        let tally = match refusal.as_ref().map(|refusal| refusal.excess) {
            None => Tally::Requests,
            Some(Excess::Concurrency) => Tally::BlockedConcurrency,
            Some(_) => Tally::BlockedRequestRate,
        };
        self.tally_service(ticket.service, tally);
        RequestVerdict { matched_url_rule: url_rule.is_some(), refusal }
    }

    /// The response to request `number` has ended.
    #[inline]
    pub fn end_request(&mut self, in_progress: &mut InProgress, number: u8, now: u64) {
        in_progress.0 =
            self.holds.release(in_progress.0, 0, &self.keys, ticks(now), |hold| hold.role == Role::Request(number));
    }

    /// No more responses will be seen on this connection.
    #[inline]
    pub fn end_all_requests(&mut self, in_progress: &mut InProgress, now: u64) {
        in_progress.0 = self.holds.release(in_progress.0, 0, &self.keys, ticks(now), |_| true);
    }

    /// Lists the request's claims. Returns its URL rule, and a limit whose key found no room.
    fn gather_request(
        &mut self,
        ticket: &mut Ticket,
        connection: &Connection,
        request: &Request<'_>,
        now: Ticks,
    ) -> (Option<BoundId>, Option<BoundId>) {
        let policy = &*self.local.policy;
        let class_of = |address| &policy.clients.classes[policy.clients.class_of(address) as usize];
        let mut class = &policy.clients.classes[ticket.class as usize];
        let mut connection = *connection;
        let mut client = ticket.client;
        if class.trusted
            && let Some(forwarded) = request.forwarded_client(|address| class_of(address).trusted)
        {
            (connection.client, class, client) = (forwarded, class_of(forwarded), NO_SLOT);
        }

        let mut without_room = None;
        if let Some(bound) = class.bounds.get(QuotaKind::RequestsPerSecond) {
            if client != NO_SLOT {
                self.claims.add(bound, client);
            } else if let Some(slot) =
                self.keys.pin(key::of_client(connection.client, class, policy, &self.keys.seed), now)
            {
                self.claims.add_pinned(bound, slot);
            } else {
                self.key_overflows += 1;
                without_room = Some(bound);
            }
        }
        for bound in
            scopes(ticket.service).filter_map(|scope| policy.scopes[scope].bounds.get(QuotaKind::RequestsPerSecond))
        {
            self.claims.add(bound, policy.bound(bound).slot);
        }
        if class.exempt || !policy.rules.look_at_requests() {
            return (None, without_room);
        }

        let view = View::new(request, &mut self.scratch);
        policy.rules.patterns.scan(&view, &mut self.local.matches);
        let matches = &self.local.matches;
        let url_rule = policy.rules.first_url_rule(matches);
        if let Some(bound) = url_rule {
            self.claims.add(bound, policy.bound(bound).slot);
        }
        let subject =
            Subject { connection: &connection, service: ticket.service, request: Some(&view), holds: ticket.holds };
        for rule in policy.rules.candidates(matches).filter(|rule| rule.applies(&connection, subject.service, matches))
        {
            let Some(slot) = subject.pin(rule, policy, &self.keys, &self.holds, now) else {
                self.key_overflows += 1;
                without_room = Some(rule.bound);
                continue;
            };
            self.claims.add_pinned(rule.bound, slot);
            let is_new_bucket =
                matches!(rule.key, Key::Flow) && self.holds.iter(ticket.holds).all(|hold| hold.slot != slot);
            if is_new_bucket && self.holds.push(&mut ticket.holds, slot, PIN, Role::OwnBucket) {
                self.keys.entry(slot).pin();
            }
        }
        (url_rule, without_room)
    }

    fn settle_request(&mut self, url_rule: Option<BoundId>, now: Ticks) -> Option<RequestRefusal> {
        let granted = self.claims.settle(&mut self.local, &self.keys, Price::ONE, now);
        self.claims.tally(&mut self.local);
        if granted {
            return None;
        }
        let policy = &*self.local.policy;
        // Among equal waits, the limit that comes first in the policy answers.
        let refusals = || self.claims.refusals(policy);
        let (claim, excess) = refusals().max_by_key(|(claim, _)| (claim.wait, std::cmp::Reverse(claim.bound)))?;
        let by_url_rule_alone = refusals().all(|(claim, ..)| Some(claim.bound) == url_rule);
        Some(RequestRefusal { by_url_rule_alone, ..self.refusal(claim.bound, excess, claim.wait) })
    }

    fn refusal(&self, id: BoundId, excess: Excess, wait: Ticks) -> RequestRefusal {
        let policy = &*self.local.policy;
        RequestRefusal {
            limit: Arc::clone(policy.limit(id)),
            excess,
            rate: policy.bound(id).rate,
            cap: policy.bound(id).cap,
            retry_after_seconds: nanoseconds(wait).div_ceil(1_000_000_000).max(1),
            by_url_rule_alone: false,
        }
    }
}
