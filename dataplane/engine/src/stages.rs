//! The stages of one engine. Each keeps its state to itself.

use ratewall_base::Seed;
use ratewall_proxy::{Peer, TlsConfigs};

use crate::allowance::Allowance;
use crate::context::Cx;
use crate::counters::{Gauge, Published};
use crate::defrag::Defrag;
use crate::delay::Delays;
use crate::flow::FlowId;
use crate::inspect::{Inspection, Inspector};
use crate::local::LocalStack;
use crate::nat_ports::NatPorts;
use crate::proxy_port::ProxyPort;
use crate::responder::Responder;
use crate::router::Router;
use crate::shaper::Shaper;
use crate::synproxy::{FloodDetector, SynProxy};
use crate::{DropReason, Error, FramePool, Sizes};

/// The rejections that one worker can be answering at once, and the SYNs of its own that it can have sent to servers.
/// Beyond that it resets the one, and leaves the other to the client's next probe.
const MAX_UNACKNOWLEDGED: usize = 65_536;

pub(crate) struct Stages<P: FramePool> {
    pub(crate) allowance: Allowance,
    pub(crate) defrag: Defrag<P::Frame>,
    pub(crate) local: LocalStack,
    pub(crate) nat_ports: NatPorts,
    pub(crate) flood: FloodDetector,
    pub(crate) synproxy: SynProxy,
    pub(crate) responder: Responder,
    pub(crate) inspector: Inspector,
    pub(crate) delays: Delays<P::Frame>,
    pub(crate) shaper: Shaper<P::Frame>,
    pub(crate) proxy: ProxyPort<P::Frame>,
    /// `None` in the wire.
    pub(crate) router: Option<Box<Router<P::Frame>>>,
}

impl<P: FramePool> Stages<P> {
    pub(crate) fn new(worker: usize, sizes: &Sizes) -> Result<Self, Error> {
        let (flows, [_, shaped, delayed]) = (sizes.tables().flows_per_worker(), sizes.held_frames());
        Ok(Self {
            allowance: Allowance::new(),
            defrag: Defrag::new(),
            local: LocalStack::new(worker == 0, sizes.workers, Seed::random()?),
            nat_ports: NatPorts::new(flows)?,
            flood: FloodDetector::default(),
            synproxy: SynProxy::new(flows, flows.min(MAX_UNACKNOWLEDGED))?,
            responder: Responder::new(flows, flows.min(MAX_UNACKNOWLEDGED))?,
            inspector: Inspector::new(flows)?,
            delays: Delays::new(delayed),
            shaper: Shaper::new(shaped, sizes.tables().meters())?,
            proxy: ProxyPort::new(Seed::random()?),
            router: None,
        })
    }

    /// For when the limiter has a new policy.
    pub(crate) fn adopt_policy(&mut self, cx: &mut Cx<P>, tls_configs: &TlsConfigs) {
        cx.nat.adopt(cx.limiter.topology());
        self.local.adopt(cx);
        self.nat_ports.adopt(cx);
        self.proxy.adopt(cx, tls_configs);
    }

    #[inline(always)]
    pub(crate) fn inspection<'a>(&'a mut self, cx: &'a mut Cx<P>, id: FlowId) -> Inspection<'a, P> {
        self.inspector.of(cx, &mut self.responder, &mut self.delays, id)
    }

    /// Frees all that the stages hold for a flow. Its packets that still wait are dropped for `reason`.
    #[inline]
    pub(crate) fn release(&mut self, cx: &mut Cx<P>, id: FlowId, reason: DropReason) {
        // With no `..`, so that a new stage cannot be forgotten. A flow keeps its NAT port until it is removed.
        let Self {
            allowance: _,
            defrag: _,
            local: _,
            nat_ports: _,
            flood,
            synproxy,
            responder,
            inspector,
            delays,
            shaper,
            proxy,
            router: _,
        } = self;
        flood.note_failed_handshake(&mut cx.flows[id]);
        inspector.release(cx, responder, delays, id, reason);
        responder.release(cx, id);
        shaper.release(cx, id, reason);
        synproxy.release(cx, id);
        proxy.release(cx, id);
        delays.release(cx, id, reason);
    }

    pub(crate) fn publish(&self, cx: &Cx<P>, published: &Published) {
        if let Some(proxy) = self.proxy.get() {
            published.set(Gauge::ProxyClients, proxy.open(Peer::Client));
            published.set(Gauge::ProxyServers, proxy.open(Peer::Server));
        }
        let unrouted = self.router.as_ref().map_or(0, |router| router.held());
        published.set(Gauge::Held, cx.reordered.count() + self.shaper.held() + self.delays.held() + unrouted);
    }
}
