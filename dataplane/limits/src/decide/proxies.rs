//! Who the client is behind a trusted proxy. A PROXY header names the nearest hop, and a request's headers the rest.

use ratewall_base::Address;

use super::{Cx, Decider, FlowLimits, RefList};
use crate::policy::CompiledPolicy;
use crate::request::{ParsedRequest, ProxySource};

/// Kept for a header that names nobody, so that no later one is taken for the first.
const UNKNOWN: Address = Address(0);

impl Decider {
    /// Only the first header counts, since any other is the client's. Trust is asked at each use, as a reload can change it.
    pub(crate) fn take_proxy_header(
        &mut self,
        cx: &mut Cx<'_>,
        flow: &mut FlowLimits,
        peer: Address,
        source: ProxySource,
    ) {
        if self.refs.source(flow.refs).is_some() {
            return;
        }
        cx.telemetry.faults.untrusted_proxy_headers += u64::from(!flow.class(cx.policy).trusted);
        let source = match source {
            ProxySource::Client(client) => client.into(),
            ProxySource::Local => peer,
            ProxySource::Unknown => UNKNOWN,
        };
        if !self.refs.push_source(&mut flow.refs, source) {
            cx.count_overflow();
        }
    }

    /// Whose connection it is, if a trusted proxy has said so. `refs` are the flow's.
    #[inline]
    pub(super) fn source(&self, policy: &CompiledPolicy, flow: &FlowLimits, refs: RefList) -> Option<Address> {
        flow.class(policy).trusted.then(|| self.refs.source(refs))?.filter(|&source| source != UNKNOWN)
    }

    /// Who has written the requests on the connection from `peer`.
    #[inline]
    pub(crate) fn sender(&self, policy: &CompiledPolicy, flow: &FlowLimits, peer: Address) -> Address {
        self.source(policy, flow, flow.refs).unwrap_or(peer)
    }

    /// The client of a request from `proxy`, which is trusted.
    #[inline(never)]
    pub(super) fn client_behind(
        &self,
        cx: &mut Cx<'_>,
        flow: &FlowLimits,
        proxy: Address,
        request: &ParsedRequest<'_>,
    ) -> Address {
        let (clients, source) = (&cx.policy.clients, self.source(cx.policy, flow, flow.refs));
        let sender = source.unwrap_or(proxy);
        clients.forwarded(sender, request).unwrap_or_else(|| {
            // A proxy that names itself is checking the server's health.
            cx.telemetry.faults.unnamed_clients += u64::from(source != Some(proxy) && clients.class(sender).trusted);
            sender
        })
    }
}
