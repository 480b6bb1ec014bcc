//! What the proxy needs of the engine around it.

use std::net::SocketAddr;
use std::sync::Arc;

use ratewall_limits::{Assignment, Errand, LimitInfo, Limiter, Request, Warm};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Peer {
    Client,
    Server,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Ends {
    pub local: SocketAddr,
    pub remote: SocketAddr,
}

pub enum Verdict {
    Admit { errand: Errand, delay_ns: u64, is_from_trusted_proxy: bool },
    Refuse(Refusal),
}

pub struct Refusal {
    /// Its action applies, and may hold a page.
    pub limit: Arc<LimitInfo>,
    /// The HTTP/1.1 response up to that page, if the action is to answer.
    pub text: Vec<u8>,
    pub has_page: bool,
}

/// Something to be counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    FullHandshake,
    ResumedHandshake,
    FailedHandshake,
    ServerConnection,
    BadGateway,
    GatewayTimeout,
    MalformedHead,
    HeadTimeout,
    BodyTimeout,
    Stalled,
}

/// Why a connection or a request was ended or refused, where no limit says so.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    Panic,
    Memory,
    ClientConnection,
    ServerConnection,
}

pub trait Gate {
    fn limiter(&mut self) -> &mut Limiter;

    /// Puts a request on a client's flow to the limits.
    fn admit(&mut self, flow: u32, request: &Request<'_>, warm: Warm<'_>) -> Verdict;

    /// Our end of a new connection to `server`, whose replies reach this worker, and its link header.
    fn dial(&mut self, errand: &Errand, server: &Assignment, is_free: &dyn Fn(Ends) -> bool)
    -> Option<(Ends, Vec<u8>)>;

    /// The frame's checksums are not filled in.
    fn send(&mut self, to: Peer, frame: &mut [u8]);

    /// How many segments a client's flow can take now without queueing for long.
    fn room(&mut self, flow: u32) -> usize;

    /// The connection is over, once what was sent on it has gone.
    fn finish(&mut self, flow: u32, ends: Ends);

    /// The client is to hear nothing more.
    fn silence(&mut self, flow: u32);

    fn count(&mut self, event: Event);

    #[doc(hidden)]
    fn count_loss(&mut self, _: Loss) {}
}
