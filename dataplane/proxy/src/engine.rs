//! What the proxy needs of the engine around it.

use std::net::SocketAddr;

use bytes::Bytes;
use ratewall_base::MacAddr;
use ratewall_limits::{
    BackendChoice, HasIdleConn, Limiter, ParsedRequest, ProxiedRequest, ProxySource, RequestRefusal,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Peer {
    Client,
    Server,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct AddrPair {
    pub local: SocketAddr,
    pub remote: SocketAddr,
}

pub enum Admission {
    Admit {
        request: ProxiedRequest,
        delay_ns: u64,
        is_from_trusted_proxy: bool,
    },
    /// Its limit's action applies.
    Refuse(RequestRefusal),
    /// Answer with this, whose body is in parts.
    Respond(http::Response<Vec<Bytes>>),
}

/// Something to be counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProxyEvent {
    FullHandshake,
    ResumedHandshake,
    FailedHandshake,
    ServerConnection,
    ServerHandshakeFailed,
    BadGateway,
    GatewayTimeout,
    MalformedHead,
    MalformedProxyHeader,
    HeadTimeout,
    BodyTimeout,
    Stalled,
    // Why a connection or a request was ended or refused, where no limit says so.
    Panic,
    MemoryFull,
    ClientsFull,
    ServersFull,
}

pub trait EngineHandle {
    fn limiter(&mut self) -> &mut Limiter;

    /// Puts a request on a client's flow to the limits.
    fn admit(&mut self, flow: u32, request: &ParsedRequest<'_>, has_idle_conn: HasIdleConn<'_>) -> Admission;

    /// A client's flow has started with a PROXY header. True if that is believed.
    fn take_proxy_header(&mut self, _flow: u32, _source: ProxySource) -> bool {
        false
    }

    /// The addresses for a new connection to `server`, whose replies reach this worker, and its Ethernet header.
    fn pick_source(
        &mut self,
        request: &ProxiedRequest,
        server: &BackendChoice,
        is_free: &dyn Fn(AddrPair) -> bool,
    ) -> Option<(AddrPair, Vec<u8>)>;

    /// The same for a health check of `server`, which is at `mac`.
    fn pick_check_source(
        &mut self,
        _server: SocketAddr,
        _mac: MacAddr,
        _is_free: &dyn Fn(AddrPair) -> bool,
    ) -> Option<(AddrPair, Vec<u8>)> {
        None
    }

    /// The frame's checksums are not filled in.
    fn send(&mut self, to: Peer, frame: &mut [u8]);

    /// How many segments a client's flow can take now without queueing for long.
    fn send_room(&mut self, flow: u32) -> usize;

    /// The connection is over, once what was sent on it has gone.
    fn close(&mut self, flow: u32, addrs: AddrPair);

    /// The client is to hear nothing more.
    fn blackhole(&mut self, flow: u32);

    fn count(&mut self, event: ProxyEvent);
}
