//! Runs the proxy, and does what it asks of the engine.

use std::net::SocketAddr;
use std::ops::ControlFlow::{Break, Continue};

use ratewall_base::MacAddr;
use ratewall_limits::{BackendChoice, HasIdleConn, Limiter, ParsedRequest, ProxiedRequest, ProxySource};
use ratewall_proxy::{AddrPair, Admission, EngineHandle, Peer, ProxyEvent};
use ratewall_shared::dataplane::Drain;

use crate::conntrack::TrackedFlow;
use crate::context::Cx;
use crate::counters::{Notice, Total};
use crate::flow::FlowId;
use crate::packet::{FlowChange, Packet, Step, Verdict};
use crate::proxy_port::addresses_of;
use crate::stages::Stages;
use crate::wire::{Headers, Kind, Side, fill_tcp};
use crate::{DropReason, Frame, FramePool};

/// What the proxy may have waiting in the shaper, in time. Holding it back instead of dropping spares its TCP.
const SHAPED_AHEAD_NS: u64 = 4_000_000;
const SEGMENTS_WHILE_METERED: usize = 2;

pub(crate) struct ProxyHandle<'a, P: FramePool> {
    cx: &'a mut Cx<P>,
    stages: &'a mut Stages<P>,
}

impl<'a, P: FramePool> ProxyHandle<'a, P> {
    pub(crate) fn new(cx: &'a mut Cx<P>, stages: &'a mut Stages<P>) -> Self {
        Self { cx, stages }
    }

    pub(crate) fn into_limiter(self) -> &'a mut Limiter {
        &mut self.cx.limiter
    }

    fn flow(&mut self, id: FlowId) -> TrackedFlow<'_, P> {
        TrackedFlow::new(self.cx, self.stages, id)
    }

    /// Gets the proxy ready for an admitted SYN, if it can be.
    pub(crate) fn listen(&mut self, syn: &Packet<P::Frame>, addresses: AddrPair) -> bool {
        let Some(proxy) = self.stages.proxy.get().cloned() else { return false };
        let (source, tags) = (&syn.bytes()[6..12], &syn.bytes()[12..syn.headers.network.into()]);
        let (link_header, now) = ([source, &self.cx.nat.own_mac(), tags].concat(), self.cx.now);
        proxy.listen(self, syn.flow.into(), addresses, &link_header, now)
    }

    /// Lets the packet go on unless it belongs to one of the proxy's connections with that kind of peer.
    pub(crate) fn receive(&mut self, packet: &Packet<P::Frame>, from: Peer) -> Step {
        let Headers { network, transport, end, is_tcp, kind, .. } = packet.headers;
        let is_segment = is_tcp && kind == Kind::Unfragmented;
        let Some(ip) = packet.bytes().get(network.into()..end as usize).filter(|_| is_segment) else {
            return Continue(());
        };
        let addresses = addresses_of(&packet.connection(), from);
        let Some(input) = self.stages.proxy.get().and_then(|proxy| proxy.input(from, addresses)) else {
            return Continue(());
        };
        if !self.cx.is_intact(packet) {
            return Break(Verdict::Drop(DropReason::BadChecksum));
        }
        let now = self.cx.now;
        input(self, ip, usize::from(transport) - usize::from(network), now);
        Break(Verdict::Drop(DropReason::Proxied))
    }

    /// Gives the proxy its frames and a round of work. What it sends to clients goes to `reinject`.
    #[inline(never)]
    pub(crate) fn run(&mut self, reinject: fn(&mut Cx<P>, &mut Stages<P>, P::Frame)) {
        let Some(proxy) = self.stages.proxy.get().cloned() else { return };
        self.punt();
        let (now, is_behind) = (self.cx.now, self.stages.proxy.take_is_behind());
        proxy.poll(self, now, is_behind);
        while !self.stages.proxy.to_clients.is_empty() {
            while let Some(frame) = self.stages.proxy.to_clients.pop_front() {
                reinject(self.cx, self.stages, frame);
            }
            self.punt();
        }
        while let Some((id, addresses)) = self.stages.proxy.finished.pop() {
            let flows = &self.cx.flows;
            let is_same = flows.is_proxied(id) && addresses_of(&flows.connection(id), Peer::Client) == addresses;
            if is_same && !flows[id].is_rejected() {
                self.flow(id).close();
            }
        }
    }

    fn punt(&mut self) {
        self.stages.proxy.punted.extend(self.cx.egress.punt(self.cx.nat.own_mac()));
        while let Some(frame) = self.stages.proxy.punted.pop_front() {
            let headers = Headers::parse_fast(frame.bytes(), Side::Outside);
            let packet = Packet::new(frame, headers, self.cx.now);
            match self.receive(&packet, Peer::Client) {
                Break(Verdict::Drop(reason)) => self.cx.egress.drop_packet(packet, reason),
                _ => self.cx.egress.drop_packet(packet, DropReason::Proxied),
            }
        }
    }
}

impl<P: FramePool> EngineHandle for ProxyHandle<'_, P> {
    fn limiter(&mut self) -> &mut Limiter {
        &mut self.cx.limiter
    }

    fn admit(&mut self, flow: u32, request: &ParsedRequest<'_>, has_idle: HasIdleConn<'_>) -> Admission {
        let id = FlowId::from(flow);
        self.flow(id).renew_if_stale();
        let (connection, cx) = (self.cx.flows.connection(id), &mut *self.cx);
        let mut limits = cx.limiter.renewed(&mut cx.flows[id].limits, &connection, cx.now);
        let (verdict, request) = limits.admit_proxied(&connection, request, has_idle, cx.now);
        let is_from_trusted_proxy = limits.is_sender_trusted(connection.client);
        cx.counters.count_request(&verdict);
        match verdict.refusal {
            Some(refusal) => Admission::Refuse(refusal),
            None => Admission::Admit { request, delay_ns: verdict.delay_ns, is_from_trusted_proxy },
        }
    }

    fn take_proxy_header(&mut self, flow: u32, source: ProxySource) -> bool {
        self.flow(flow.into()).renew_if_stale();
        self.cx.take_proxy_header(flow.into(), source)
    }

    fn pick_source(
        &mut self,
        request: &ProxiedRequest,
        to: &BackendChoice,
        is_free: &dyn Fn(AddrPair) -> bool,
    ) -> Option<(AddrPair, Vec<u8>)> {
        let (own, link_header) =
            self.stages.local.link_header_to(to.server.ip().into(), to.link, request.service().ip().into());
        let (worker, topology) = (&self.cx.worker, self.cx.limiter.topology());
        Some((self.stages.proxy.pick_port(worker, topology, own, to.server, is_free)?, link_header))
    }

    fn pick_check_source(
        &mut self,
        server: SocketAddr,
        mac: MacAddr,
        is_free: &dyn Fn(AddrPair) -> bool,
    ) -> Option<(AddrPair, Vec<u8>)> {
        let (own, link_header) = self.stages.local.link_header_to(server.ip().into(), mac, server.ip().into());
        let (worker, topology) = (&self.cx.worker, self.cx.limiter.topology());
        Some((self.stages.proxy.pick_port(worker, topology, own, server, is_free)?, link_header))
    }

    fn send(&mut self, to: Peer, bytes: &mut [u8]) {
        fill_tcp(bytes, &Headers::parse_fast(bytes, Side::Inside));
        match to {
            Peer::Client => self.stages.proxy.to_clients.extend(self.cx.egress.generate(bytes)),
            Peer::Server => self.cx.egress.inject(Side::Inside, bytes),
        }
    }

    fn send_room(&mut self, flow: u32) -> usize {
        let id = FlowId::from(flow);
        self.flow(id).renew_if_stale();
        if !self.cx.flows[id].is_shaped() {
            let is_metered = self.cx.limits(id).is_some_and(|limits| limits.meters().next().is_some());
            return if is_metered { SEGMENTS_WHILE_METERED } else { usize::MAX };
        }
        let (bytes, wait_ns) = self.stages.shaper.backlog(self.cx, id);
        if bytes <= 1_500 || wait_ns < SHAPED_AHEAD_NS { SEGMENTS_WHILE_METERED } else { 0 }
    }

    fn close(&mut self, flow: u32, addresses: AddrPair) {
        if self.stages.proxy.drain_step() == Some(Drain::Reset) {
            // The ports are about to stop, so its reset can neither queue nor be policed.
            self.flow(flow.into()).stop_metering();
        }
        self.stages.proxy.finished.push((flow.into(), addresses));
    }

    fn blackhole(&mut self, flow: u32) {
        self.flow(flow.into()).change(FlowChange::Blackhole);
    }

    fn count(&mut self, event: ProxyEvent) {
        match event {
            ProxyEvent::FullHandshake => self.cx.counters.add(Total::FullHandshakes, 1),
            ProxyEvent::ResumedHandshake => self.cx.counters.add(Total::ResumedHandshakes, 1),
            ProxyEvent::FailedHandshake => self.cx.counters.add(Total::FailedHandshakes, 1),
            ProxyEvent::ServerConnection => self.cx.counters.add(Total::ServerConnections, 1),
            ProxyEvent::ServerHandshakeFailed => self.cx.counters.notice(Notice::ServerHandshakeFailed),
            ProxyEvent::BadGateway => self.cx.counters.add(Total::BadGateways, 1),
            ProxyEvent::GatewayTimeout => self.cx.counters.add(Total::GatewayTimeouts, 1),
            ProxyEvent::MalformedHead => self.cx.counters.notice(Notice::MalformedHead),
            ProxyEvent::MalformedProxyHeader => self.cx.counters.notice(Notice::MalformedProxyHeader),
            ProxyEvent::HeadTimeout => self.cx.counters.notice(Notice::HeadTimeout),
            ProxyEvent::BodyTimeout => self.cx.counters.notice(Notice::BodyTimeout),
            ProxyEvent::Stalled => self.cx.counters.notice(Notice::StalledTransfer),
            ProxyEvent::Panic => self.cx.counters.notice(Notice::ProxyPanic),
            ProxyEvent::MemoryFull => self.cx.counters.notice(Notice::ProxyMemoryFull),
            ProxyEvent::ClientsFull => self.cx.counters.notice(Notice::ProxyClientsFull),
            ProxyEvent::ServersFull => self.cx.counters.notice(Notice::ProxyServersFull),
        }
    }
}
