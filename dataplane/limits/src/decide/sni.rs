//! Deciding on a connection by the server name in its TLS ClientHello.

use ratewall_base::Time;
use ratewall_shared::policy::Protocol;

use super::claims::Price;
use super::connection::{drops_overflow, guards_requests};
use super::holds::{Chain, ServerName};
use super::key::Subject;
use super::{Connection, ConnectionRefusal, FlowLimiter, FlowLimits, LimitReason, Limiter};
use crate::compile::BoundId;
use crate::meter::{Ticks, ticks};
use crate::work::Work;

impl FlowLimiter<'_> {
    /// The hello needs no more reading, or there is none.
    pub fn end_hello(&mut self) {
        self.limiter.stop_expecting_hello(self.ticket);
    }

    /// Decides again on an open connection, now that its name is known. The ticket keeps that for later policies.
    pub fn admit_hello(
        &mut self,
        connection: &Connection,
        name: &[u8],
        now: impl Into<Time>,
    ) -> Result<(), ConnectionRefusal> {
        let now = now.into().as_nanos();
        let Self { limiter, ticket } = self;
        let (now, name, overflows) = (ticks(now), ServerName::new(name), limiter.key_overflows);
        limiter.key_overflows += u64::from(!limiter.holds.push_name(&mut ticket.holds, &name));
        if limiter.scan_name(connection, &name, ticket).is_some() {
            limiter.tally_refusal(ticket.service, LimitReason::Rate);
            return Err(ConnectionRefusal { excess: LimitReason::Rate, reset: true });
        }
        limiter.gather_rules(connection, Some(&name), ticket.holds, ticket, now);
        if limiter.key_overflows != overflows && drops_overflow(&limiter.local.policy) {
            limiter.claims.release(&limiter.keys, now);
            return Err(ConnectionRefusal { excess: LimitReason::TableFull, reset: false });
        }
        let granted = limiter.claims.settle(&mut limiter.local, &limiter.keys, Price::ONE, now);
        if limiter.claims.tally(&mut limiter.local) {
            limiter.sight_claims(connection.client, now);
        }
        if granted {
            limiter.keep_open_counts(ticket, now);
            return Ok(());
        }
        let (refusal, _) = limiter.connection_refusal();
        limiter.claims.release(&limiter.keys, now);
        limiter.tally_refusal(ticket.service, refusal.excess);
        Err(refusal)
    }
}

impl Limiter {
    /// Has the hello read if a rule on names could apply.
    #[inline]
    pub(super) fn expect_hello(&self, connection: &Connection, ticket: &mut FlowLimits) {
        let policy = &*self.local.policy;
        if policy.rules.on_names.is_empty()
            || connection.protocol != Protocol::Tcp
            || policy.clients.classes[ticket.class as usize].exempt
        {
            return;
        }
        let subject = Subject::new(policy, connection, ticket.service, None, 0);
        for rule in policy.rules.on_names.iter().filter(|rule| subject.may_meet(rule)) {
            ticket.flags |= FlowLimits::HELLO;
            if policy.bound(rule.bound).enforced {
                ticket.flags |= FlowLimits::GUARDED;
                return;
            }
        }
    }

    pub(crate) fn stop_expecting_hello(&self, ticket: &mut FlowLimits) {
        ticket.flags &= !(FlowLimits::HELLO | FlowLimits::GUARDED);
        ticket.set(FlowLimits::GUARDED, ticket.is_http() && guards_requests(&self.local.policy, ticket));
    }

    /// Matches the patterns. If that overruns, gives the first enforced rule that may apply.
    pub(super) fn scan_name(
        &mut self,
        connection: &Connection,
        name: &ServerName,
        ticket: &FlowLimits,
    ) -> Option<BoundId> {
        let (policy, matches) = (&*self.local.policy, &mut self.local.name_matches);
        policy.rules.name_patterns.scan_text(name.text(), matches, &Work::new()).err()?;
        self.work_overruns += 1;
        let subject = Subject::new(policy, connection, ticket.service, None, 0);
        let undecided = policy.rules.on_names.iter().filter(|rule| subject.meets(rule, matches));
        undecided.map(|rule| rule.bound).find(|&bound| policy.bound(bound).enforced)
    }

    /// Lists the claims of the rules on names. An open connection is not refused, so after an overrun it meets
    /// every rule that may apply.
    #[inline(never)]
    pub(super) fn gather_named(
        &mut self,
        connection: &Connection,
        name: &ServerName,
        old_holds: Chain,
        ticket: &mut FlowLimits,
        now: Ticks,
    ) {
        self.scan_name(connection, name, ticket);
        self.gather_rules(connection, Some(name), old_holds, ticket, now);
    }
}
