//! Joins the proxy to the packet path. It stands where a server would, behind our own link address:
//! what the engine sends there is diverted to it, and what it says to clients comes in as from the inside.
//! So its connections are tracked, limited, shaped and spliced by the code that does so for any other.

use std::net::SocketAddr;
use std::rc::Rc;

use ratewall_limits::{
    Address, BackendChoice, BackendId, Connection, HasIdleConn, Limiter, ParsedRequest, ProxiedRequest,
};
use ratewall_proxy::{AddrPair, Admission, EngineHandle, Peer, Proxy, ProxyEvent, TlsConfigs};

use super::flows::connection_of;
use super::refusing::NO_ROOM;
use super::{Engine, Staged};
use crate::counters::{Notice, Total};
use crate::flow::{Flow, FlowId, State};
use crate::host::PROBE_PORTS;
use crate::wire::{Kind, Packet, Segment, fill_tcp};
use crate::{DropReason, Frame, FramePool, Side, Source};

/// What the proxy may have waiting in the shaper, in time. Holding it back instead of dropping spares its TCP.
const SHAPED_AHEAD_NS: u64 = 4_000_000;
const SEGMENTS_WHILE_METERED: usize = 2;
/// Of a worker's source ports, the proxy leaves an eighth free, so this many tries find one.
const PORT_TRIES: u32 = 256;
/// From a port that is taken, since its neighbours are likely taken too. It shares no factor with the number of ports.
const PORT_LEAP: u32 = 28_141;

pub(super) struct Proxying<F> {
    /// From the first policy that has a proxied service. Shared, since it calls back into the engine.
    pub(super) proxy: Option<Rc<Proxy>>,
    /// A port has given a full burst since the last poll.
    pub(super) is_behind: bool,
    last_port: u16,
    diverted: Vec<F>,
    /// What the proxy has said to clients, and the connections that it has finished with.
    said: Vec<F>,
    finished: Vec<(FlowId, AddrPair)>,
}

impl<F> Proxying<F> {
    /// Servers may remember the ports of our last run, so `seed` chooses the first.
    pub(super) fn new(seed: u64) -> Self {
        let (diverted, said, finished) = Default::default();
        Self { proxy: None, is_behind: false, last_port: seed as u16, diverted, said, finished }
    }
}

fn endpoint(address: Address, port: u16) -> SocketAddr {
    SocketAddr::new(address.into(), port)
}

/// We are the inside end of a client's connection, and the outside end of a server's.
fn addrs_of(connection: &Connection, peer: Peer) -> AddrPair {
    let (outside, inside) =
        (endpoint(connection.client, connection.client_port), endpoint(connection.server, connection.port));
    match peer {
        Peer::Client => AddrPair { local: inside, remote: outside },
        Peer::Server => AddrPair { local: outside, remote: inside },
    }
}

impl<P: FramePool> Engine<P> {
    pub(super) fn adopt_sites(&mut self, sites: TlsConfigs) {
        if self.source == Source::Wire && !self.limiter.topology().proxied_addresses.is_empty() {
            self.proxying.proxy.get_or_insert_with(|| Rc::new(Proxy::new(self.workers)));
        }
        self.proxying.proxy.as_ref().inspect(|proxy| proxy.set_tls_configs(TlsConfigs::clone(&sites)));
    }

    /// The bytes that count against the proxy's memory budget.
    #[doc(hidden)]
    pub fn proxy_memory(&self) -> usize {
        self.proxying.proxy.as_ref().map_or(0, |proxy| proxy.memory())
    }

    pub(super) fn is_for_proxy(&self, connection: &Connection) -> bool {
        self.proxying.proxy.is_some() && self.limiter.is_proxied(connection)
    }

    #[inline]
    pub(super) fn is_proxied(&self, id: FlowId) -> bool {
        self.flows[id].has(Flow::POOLED) && self.flows.placement(id).is_none()
    }

    pub(super) fn admit_to_proxy(&mut self, frame: P::Frame, staged: &Staged, connection: &Connection, syn: &Segment) {
        let Some(proxy) = self.proxying.proxy.clone() else { return };
        let addrs = addrs_of(connection, Peer::Client);
        if !self.make_room(true) || !proxy.has_room(&self.limiter, addrs) {
            return self.refuse_connection(frame, staged, NO_ROOM);
        }
        let ticket = match self.limiter.admit(connection, self.now) {
            Ok(ticket) => ticket,
            Err(refusal) => return self.refuse_connection(frame, staged, refusal),
        };
        let Some(id) = self.add_flow(&frame, staged, State::SynSent, Some(ticket)) else { return };
        self.flows
            .assign(id, &BackendChoice { placement: BackendId::default(), server: addrs.local, link: self.own_link });
        self.flows[id].set(Flow::OPAQUE, true);
        let (source, tags) = (&frame.bytes()[6..12], &frame.bytes()[12..staged.packet.network.into()]);
        let (header, now) = ([source, &self.own_link, tags].concat(), self.now);
        if proxy.listen(self, id, addrs, &header, now.into()) {
            self.forward_syn(id, frame, staged.packet, syn);
        } else {
            self.remove(id);
            self.discard(frame, DropReason::TableFull);
        }
    }

    #[cold]
    pub(super) fn forget_proxied(&mut self, id: FlowId) {
        if let Some(proxy) = &self.proxying.proxy {
            proxy.forget(id, addrs_of(&self.flows.connection(id), Peer::Client));
        }
    }

    pub(super) fn narrow_proxied(&mut self, id: FlowId) {
        if let Some(proxy) = &self.proxying.proxy {
            proxy.reduce_pmtu(addrs_of(&self.flows.connection(id), Peer::Client));
        }
    }

    /// Gives the frame back unless it belongs to one of the proxy's connections with that kind of peer.
    pub(super) fn offer_to_proxy(&mut self, frame: P::Frame, packet: &Packet, from: Peer) -> Option<P::Frame> {
        let is_whole = packet.is_tcp && packet.kind == Kind::Whole && packet.end as usize <= frame.bytes().len();
        let Some(proxy) = self.proxying.proxy.clone().filter(|_| is_whole) else { return Some(frame) };
        let addrs = addrs_of(&connection_of(frame.bytes(), packet), from);
        let Some(receiver) = proxy.input(from, addrs) else { return Some(frame) };
        if !self.is_intact(None, &frame, packet) {
            self.discard(frame, DropReason::BadChecksum);
            return None;
        }
        let (network, now) = (usize::from(packet.network), self.now);
        receiver(
            self,
            &frame.bytes()[network..packet.end as usize],
            usize::from(packet.transport) - network,
            now.into(),
        );
        self.discard(frame, DropReason::Proxied);
        None
    }

    /// The last step of a poll, so that nothing meant for the proxy is left to go out of the port.
    #[inline(never)]
    pub(super) fn run_proxy(&mut self) {
        let Some(proxy) = self.proxying.proxy.clone() else { return };
        self.divert();
        let (now, is_behind) = (self.now, std::mem::take(&mut self.proxying.is_behind));
        proxy.poll(self, now.into(), is_behind);
        while !self.proxying.said.is_empty() {
            let mut said = std::mem::take(&mut self.proxying.said);
            said.drain(..).for_each(|frame| self.come_back(frame));
            self.proxying.said = said;
            self.divert();
        }
        while let Some((id, addrs)) = self.proxying.finished.pop() {
            let is_same = self.is_proxied(id) && addrs_of(&self.flows.connection(id), Peer::Client) == addrs;
            if is_same && !self.flows[id].is_refused() {
                self.close(id);
            }
        }
    }

    fn divert(&mut self) {
        let (mut diverted, own_link) = (std::mem::take(&mut self.proxying.diverted), self.own_link);
        let inwards = &mut self.output.to[Side::Inside as usize];
        diverted.extend(inwards.extract_if(.., |frame| frame.bytes().starts_with(&own_link)));
        for frame in diverted.drain(..) {
            let mut packet = Packet::default();
            packet.reparse(frame.bytes(), Side::Outside);
            if let Some(frame) = self.offer_to_proxy(frame, &packet, Peer::Client) {
                self.discard(frame, DropReason::Proxied);
            }
        }
        self.proxying.diverted = diverted;
    }

    fn come_back(&mut self, frame: P::Frame) {
        let mut staged = Staged::default();
        staged.packet.reparse(frame.bytes(), Side::Inside);
        self.classify(&mut staged, frame.bytes(), true);
        self.fetch_flow(&mut staged);
        match staged.guess {
            // An earlier segment has ended the flow, and this one must not open another.
            0 => self.send(frame, &staged.packet),
            _ => self.dispatch(frame, &staged),
        }
    }
}

impl<P: FramePool> EngineHandle for Engine<P> {
    fn limiter(&mut self) -> &mut Limiter {
        &mut self.limiter
    }

    fn admit(&mut self, id: FlowId, request: &ParsedRequest<'_>, has_idle_conn: HasIdleConn<'_>) -> Admission {
        self.renew_if_stale(id);
        let (connection, ticket) = (self.flows.connection(id), &mut self.flows[id].ticket);
        let mut limits = self.limiter.renewed(ticket, &connection, self.now);
        let (verdict, request) = limits.admit_proxied(&connection, request, has_idle_conn, self.now);
        let is_from_trusted_proxy = limits.is_trusted_proxy();
        self.counters.count_request(&verdict);
        match verdict.refusal {
            Some(refusal) => Admission::Refuse(refusal),
            None => Admission::Admit { request, delay_ns: verdict.delay_ns, is_from_trusted_proxy },
        }
    }

    fn pick_source(
        &mut self,
        request: &ProxiedRequest,
        to: &BackendChoice,
        is_free: &dyn Fn(AddrPair) -> bool,
    ) -> Option<(AddrPair, Vec<u8>)> {
        let (own, header) = self.host.as_ref()?.way_to(to.link, request.service().ip().into());
        let (first, last) = (u32::from(PROBE_PORTS.end), u32::from(self.proxying.last_port));
        let port_at = |step| (first + (last.saturating_sub(first) + step) % (65_536 - first)) as u16;
        let is_ours = |port: &u16| self.steering.as_ref().is_none_or(|each| each.owner(own, *port) == self.worker);
        let ports =
            (0..PORT_TRIES).filter_map(|n| (1..1 << 16).map(|step| port_at(n * PORT_LEAP + step)).find(is_ours));
        let mut candidates = ports.map(|port| AddrPair { local: endpoint(own, port), remote: to.server });
        let addrs = candidates.find(|&addrs| is_free(addrs))?;
        self.proxying.last_port = addrs.local.port();
        Some((addrs, header))
    }

    fn send(&mut self, to: Peer, bytes: &mut [u8]) {
        let mut packet = Packet::default();
        packet.reparse(bytes, Side::Inside);
        fill_tcp(bytes, &packet);
        let frame = self.counters.count_generated(self.pool.frame(bytes));
        match to {
            Peer::Client => self.proxying.said.extend(frame),
            Peer::Server => self.output.to[Side::Inside as usize].extend(frame),
        }
    }

    fn send_room(&mut self, id: FlowId) -> usize {
        let flow = &self.flows[id];
        if flow.backlog == 0 {
            let is_metered = self.limits(id).is_some_and(|limits| limits.meters().next().is_some());
            return if is_metered { SEGMENTS_WHILE_METERED } else { usize::MAX };
        }
        let (meter, parts) = (self.shaper.lane_of(flow.backlog), self.shaper.parts(flow.backlog, &self.limiter));
        let bytes = self.shaper.backlog(flow.backlog).bytes(Side::Inside);
        let wait = self.limits(id).map_or(0, |limits| limits.earning_ns(meter, bytes as u32));
        let has_room = bytes <= 1_500 || wait.saturating_mul(parts) < SHAPED_AHEAD_NS;
        if has_room { SEGMENTS_WHILE_METERED } else { 0 }
    }

    fn close(&mut self, id: FlowId, addrs: AddrPair) {
        self.proxying.finished.push((id, addrs));
    }

    fn blackhole(&mut self, id: FlowId) {
        self.cut_off(id, State::Silenced);
    }

    fn count(&mut self, event: ProxyEvent) {
        match event {
            ProxyEvent::FullHandshake => self.counters.add(Total::FullHandshakes, 1),
            ProxyEvent::ResumedHandshake => self.counters.add(Total::ResumedHandshakes, 1),
            ProxyEvent::FailedHandshake => self.counters.add(Total::FailedHandshakes, 1),
            ProxyEvent::ServerConnection => self.counters.add(Total::ServerConnections, 1),
            ProxyEvent::BadGateway => self.counters.add(Total::BadGateways, 1),
            ProxyEvent::GatewayTimeout => self.counters.add(Total::GatewayTimeouts, 1),
            ProxyEvent::MalformedHead => self.counters.notice(Notice::MalformedHead),
            ProxyEvent::HeadTimeout => self.counters.notice(Notice::HeadTimeout),
            ProxyEvent::BodyTimeout => self.counters.notice(Notice::BodyTimeout),
            ProxyEvent::Stalled => self.counters.notice(Notice::StalledTransfer),
            ProxyEvent::Panic => self.counters.notice(Notice::ProxyPanic),
            ProxyEvent::MemoryFull => self.counters.notice(Notice::ProxyMemoryFull),
            ProxyEvent::ClientsFull => self.counters.notice(Notice::ProxyClientsFull),
            ProxyEvent::ServersFull => self.counters.notice(Notice::ProxyServersFull),
        }
    }
}
