//! Deciding on a connection by the server name in its TLS ClientHello.

use ratewall_shared::policy::{AddressFrom, Protocol};

use super::refs::ServerName;
use super::{ConnectionRefusal, Cx, Decider, FlowLimits, MatchInput, RefList};
use crate::ids::LimitIndex;
use crate::meter::{Cost, LimitReason};
use crate::policy::{CompiledPolicy, Connection, Counter, Rule};
use crate::work::Work;

impl FlowLimits {
    /// Has the hello read if a rule on names could apply.
    #[inline]
    pub(super) fn expect_hello(&mut self, policy: &CompiledPolicy, connection: &Connection) {
        if policy.rules.on_names.is_empty() || connection.protocol != Protocol::Tcp {
            return;
        }
        let (class, service, input) =
            (self.class(policy), self.service, MatchInput::new(policy, connection, self.service));
        // A trusted proxy may yet name any client.
        let may_apply = |rule: &&Rule| match class.trusted {
            true => rule.when.fits_server(connection, service),
            false => !class.exempt && input.may_meet(rule),
        };
        for rule in policy.rules.on_names.iter().filter(may_apply) {
            self.set(Self::HELLO, true);
            if policy.limit(rule.limit).enforced {
                return self.set(Self::ENFORCING, true);
            }
        }
    }
}

impl Decider {
    /// The connection as rules on names see it, with the client of a PROXY header. `None` if its client is exempt.
    pub(super) fn as_named(
        &self,
        policy: &CompiledPolicy,
        flow: &FlowLimits,
        refs: RefList,
        connection: &Connection,
    ) -> Option<Connection> {
        let source = self.source(policy, flow, refs);
        let class = source.map_or(flow.class(policy), |client| policy.clients.class(client));
        (!class.exempt).then_some(Connection { client: source.unwrap_or(connection.client), ..*connection })
    }

    pub(crate) fn admit_hello(
        &mut self,
        cx: &mut Cx<'_>,
        flow: &mut FlowLimits,
        connection: &Connection,
        name: &[u8],
    ) -> Result<(), ConnectionRefusal> {
        let (name, overflows) = (ServerName::new(name), cx.telemetry.faults.key_overflows);
        if !self.refs.push_name(&mut flow.refs, &name) {
            cx.count_overflow();
        }
        let needs_source =
            flow.class(cx.policy).trusted && cx.policy.clients.address_from == AddressFrom::ProxyProtocol;
        cx.telemetry.faults.unnamed_clients +=
            u64::from(needs_source && self.source(cx.policy, flow, flow.refs).is_none());
        let Some(connection) = &self.as_named(cx.policy, flow, flow.refs, connection) else { return Ok(()) };
        if self.scan_name(cx, connection, &name, flow).is_some() {
            cx.count_service(flow.service, Counter::BlockedConnectionRate);
            return Err(ConnectionRefusal { excess: LimitReason::Rate, reset: true });
        }
        self.gather_rules(cx, connection, Some(&name), flow.refs, flow);
        if cx.telemetry.faults.key_overflows != overflows && cx.policy.drops_overflow() {
            self.claims.release(cx);
            return Err(ConnectionRefusal::silent(LimitReason::TableFull));
        }
        let granted = self.settle(cx, Cost::ONE);
        if self.claims.count(cx) {
            self.claims.report(cx, connection.client);
        }
        if granted {
            self.keep_open_counts(cx, flow);
            return Ok(());
        }
        let (refusal, _) = self.connection_refusal(cx.policy);
        self.claims.release(cx);
        cx.count_service(flow.service, Counter::blocked_by(refusal.excess));
        Err(refusal)
    }

    /// Matches the patterns. If that overruns, gives the first enforced rule that may apply.
    #[inline(never)]
    pub(super) fn scan_name(
        &mut self,
        cx: &mut Cx<'_>,
        connection: &Connection,
        name: &ServerName,
        flow: &FlowLimits,
    ) -> Option<LimitIndex> {
        let (policy, matches) = (cx.policy, &mut self.state.name_matches);
        policy.rules.name_patterns.scan_text(name.text(), matches, &Work::new()).err()?;
        cx.telemetry.faults.work_overruns += 1;
        let input = MatchInput::new(policy, connection, flow.service);
        let undecided = policy.rules.on_names.iter().filter(|rule| input.meets(rule, matches));
        undecided.map(|rule| rule.limit).find(|&limit| policy.limit(limit).enforced)
    }
}
