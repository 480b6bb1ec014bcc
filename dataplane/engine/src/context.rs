//! What every stage is given beside the packet: the time, the flows, the limiter, the counters and the way out.

mod sampling;

use std::sync::Arc;

use ratewall_base::{Address, Time};
use ratewall_limits::{FlowLimiter, Limiter, ProxySource};

use crate::buffers::ReassemblyBuffers;
use crate::counters::{Counters, Gauge, Notice, Published, Total};
use crate::egress::Egress;
use crate::flow::{Flow, FlowId, FlowTable};
use crate::held::HeldPackets;
use crate::holdings::Holder;
use crate::link_headers::LinkHeaders;
use crate::nat::Nat;
use crate::network::Network;
use crate::packet::Packet;
use crate::paths::{PathWatch, Paths, Silence};
use crate::steering::Worker;
use crate::wire::{Checksum, HeaderTemplate, SegmentSpec, Side, check_tcp, is_verified};
use crate::{Error, FramePool, Sizes, Source};

/// Room in the output for what is not held: many bursts, and what we send in answer to them.
const UNHELD_FRAMES: usize = 2_048;
pub(crate) const DEFAULT_MTU: u16 = 1_500;

pub(crate) struct Cx<P: FramePool> {
    pub(crate) now: Time,
    pub(crate) source: Source,
    /// Of the ports, for the packets that we make ourselves.
    pub(crate) mtu: u16,
    /// False only in the test that the short cuts change nothing.
    pub(crate) has_fast_path: bool,
    pub(crate) worker: Worker,
    pub(crate) flows: FlowTable,
    /// The flows that count as open connections.
    pub(crate) active: usize,
    pub(crate) limiter: Limiter,
    pub(crate) network: Arc<Network>,
    pub(crate) nat: Nat,
    pub(crate) link_headers: LinkHeaders,
    pub(crate) paths: PathWatch,
    /// Copies of stream bytes, for inspection and the responder.
    pub(crate) buffers: ReassemblyBuffers,
    /// Packets that came before their turn, for inspection and defragmentation.
    pub(crate) reordered: HeldPackets<P::Frame>,
    pub(crate) counters: Counters,
    pub(crate) egress: Egress<P>,
}

impl<P: FramePool> Cx<P> {
    pub(crate) fn new(
        worker: Worker,
        sizes: &Sizes,
        source: Source,
        limiter: Limiter,
        paths: Arc<Paths>,
        pool: P,
    ) -> Result<Self, Error> {
        let (flows, [reordered, ..]) = (sizes.tables().flows_per_worker(), sizes.held_frames());
        Ok(Self {
            now: Time::ZERO,
            source,
            mtu: DEFAULT_MTU,
            has_fast_path: true,
            flows: FlowTable::new(flows)?,
            active: 0,
            limiter,
            network: Arc::default(),
            nat: Nat::new(source),
            link_headers: LinkHeaders::new(flows)?,
            paths: PathWatch::new(paths),
            buffers: ReassemblyBuffers::new(flows)?,
            reordered: HeldPackets::new(reordered),
            counters: Counters::new(),
            egress: Egress::new(pool, sizes.max_held + UNHELD_FRAMES, worker.is_proxy_worker()),
            worker,
        })
    }

    /// The flow's limits. `None` for a flow that meets none, or that conntrack has not put under the policy in force.
    #[inline(always)]
    pub(crate) fn limits(&mut self, id: FlowId) -> Option<FlowLimiter<'_>> {
        self.limiter.for_flow(&mut self.flows[id].limits)
    }

    /// Tells the limits whose connection a PROXY header says this is. True if its sender is trusted.
    #[cold]
    pub(crate) fn take_proxy_header(&mut self, id: FlowId, source: ProxySource) -> bool {
        let connection = self.flows.connection(id);
        let mut limits = self.limiter.renewed(&mut self.flows[id].limits, &connection, self.now);
        limits.take_proxy_header(connection.client, source, self.now);
        limits.is_trusted_proxy()
    }

    /// A handshake that outstayed its slot needs one again before it can go on.
    pub(crate) fn regain_slot(&mut self, id: FlowId) -> bool {
        if self.flows[id].limits.is_counted() || !self.flows[id].has(Flow::LIMITED) {
            return true;
        }
        let (connection, flow) = (self.flows.connection(id), &mut self.flows[id]);
        let regained = self.limiter.readmit(&mut flow.limits, &connection, self.now);
        if regained {
            flow.touch(self.now);
            self.active += 1;
        }
        regained
    }

    /// As its client knows it.
    #[inline(always)]
    pub(crate) fn server(&self, id: FlowId) -> Address {
        self.flows.service(id).0
    }

    #[inline(always)]
    pub(crate) fn note_reply(&self, id: FlowId) {
        self.paths.note_reply(self.server(id), self.now);
    }

    /// A pool's replies cannot go round the box, since we translate them.
    pub(crate) fn note_silence(&mut self, id: FlowId, silence: Silence) {
        if self.limiter.options().one_way_paths && !self.flows[id].has(Flow::POOLED) {
            self.paths.note_silence(self.server(id), silence, self.now);
        }
    }

    #[inline(always)]
    pub(crate) fn has_one_way_server(&self, id: FlowId) -> bool {
        self.paths.is_one_way(|| self.server(id), self.now) && !self.flows[id].has(Flow::POOLED)
    }

    /// Whose share of a pool the flow draws on.
    #[inline(always)]
    pub(crate) fn holder(&self, id: FlowId) -> Holder {
        match self.flows[id].state().is_proven() {
            true => self.holder_at(self.flows.connection(id).client),
            false => Holder::UNPROVEN,
        }
    }

    #[inline(always)]
    pub(crate) fn holder_at(&self, address: Address) -> Holder {
        Holder::of(self.limiter.client_of(address), &self.flows.seed)
    }

    /// Whether a segment's checksums are right, as far as they can be judged.
    #[inline(always)]
    pub(crate) fn is_intact(&mut self, packet: &Packet<P::Frame>) -> bool {
        if is_verified(&packet.frame, &packet.headers) {
            return true;
        }
        if self.source == Source::Capture {
            self.check_captured(packet);
            return true;
        }
        self.counters.notice(match check_tcp(packet.bytes(), &packet.headers) {
            Checksum::Good => return true,
            Checksum::Unfinished => Notice::UnfinishedChecksum,
            Checksum::Bad => Notice::BadChecksum,
        });
        false
    }

    /// Hosts capture what they send before it has checksums, and what they receive after merging it. Anonymisers leave
    /// checksums wrong too. So a wrong one means only that the segment may yet be resent with other bytes.
    #[cold]
    fn check_captured(&mut self, packet: &Packet<P::Frame>) {
        let is_clients = packet.flow != FlowId::NONE && packet.from() == Side::Outside;
        if is_clients && check_tcp(packet.bytes(), &packet.headers) == Checksum::Bad {
            self.flows[packet.flow].tcp.note_damage();
        }
    }

    /// Sends a segment of our own. It meets no limit: each is the answer to one that did.
    pub(crate) fn inject(&mut self, template: &HeaderTemplate, to: Side, spec: &SegmentSpec<'_>) {
        let wrapped = template.is_wrapped().then(|| self.link_headers.towards(&self.flows, template, to));
        let Some(template) = wrapped.as_ref().map_or(Some(template), Option::as_ref) else {
            return self.counters.notice(Notice::NoReturnLabel);
        };
        let write = |frame: &mut Vec<u8>| {
            template.write(to, spec, frame);
            self.nat.translate_own(&self.flows, frame, to);
        };
        if self.source == Source::Wire
            && let Some(frame) = self.egress.build(write)
        {
            self.egress.forward(frame, to.other());
        }
    }

    /// A RST only counts at the exact number that its receiver expects, which is likely one of two.
    pub(crate) fn reset(&mut self, template: &HeaderTemplate, to: Side, [likely, other]: [u32; 2]) {
        self.inject(template, to, &SegmentSpec::reset(likely, None));
        if other != likely {
            self.inject(template, to, &SegmentSpec::reset(other, None));
        }
    }

    pub(crate) fn publish(&mut self, published: &Published) {
        self.limiter.publish();
        self.counters.add(Total::KeyOverflows, self.limiter.take_key_overflows());
        self.counters.add(Total::ScriptFailures, self.limiter.take_script_failures());
        self.counters.notices(Notice::WorkOverrun, self.limiter.take_work_overruns());
        let [unnamed, untrusted] = self.limiter.take_proxy_faults();
        self.counters.notices(Notice::UnnamedClient, unnamed);
        self.counters.notices(Notice::UntrustedProxyHeader, untrusted);
        self.counters.publish(published);
        self.egress.publish(published);
        published.set(Gauge::Active, self.active);
        published.set(Gauge::Flows, self.flows.len());
    }
}
