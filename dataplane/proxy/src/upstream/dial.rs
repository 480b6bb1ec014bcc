//! From a TCP connection with a server to one that HTTP can use.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;

use rustls::ClientConfig;
use rustls::client::Resumption;
use tokio_rustls::TlsConnector;

use super::io::ServerIo;
use crate::conn::{Conn, Fault, Stream};
use crate::engine::ProxyEvent;
use crate::runtime::{TURN, TaskOwner};
use crate::tls::{Connector, HandshakeFailure, HandshakeQueue};

/// How long a server may take over TLS's handshake, and again over HTTP/2's.
pub(super) const HANDSHAKE_NS: u64 = 3_000_000_000;
/// rustls keeps eight tickets for each name, and with room for only one name it keeps none.
const SESSIONS: usize = 32;

/// How one worker opens connections to one server with one `Connector`, and what it has learnt of that server.
pub(super) struct Dialer {
    pub(super) connector: Arc<Connector>,
    tls: Option<Arc<ClientConfig>>,
    handshakes: Rc<HandshakeQueue>,
    /// How many HTTP/2 streams the server last allowed on a connection.
    pub(super) max_streams: Cell<usize>,
}

impl Dialer {
    /// It resumes no session, so each connection sees the server's certificate.
    pub(super) fn new(connector: &Arc<Connector>, handshakes: &Rc<HandshakeQueue>) -> Self {
        let (tls, handshakes) = (connector.tls.clone(), Rc::clone(handshakes));
        Self { connector: Arc::clone(connector), tls, handshakes, max_streams: usize::MAX.into() }
    }

    /// Servers may share a name and not their tickets' keys, so each has a cache of its own.
    pub(super) fn resuming(mut self) -> Self {
        if let Some(tls) = &mut self.tls {
            Arc::make_mut(tls).resumption = Resumption::in_memory_sessions(SESSIONS);
        }
        self
    }

    /// Waits for TCP's handshake, and then makes TLS's if there is to be one.
    pub(super) async fn dial(&self, stream: Stream) -> Option<ServerIo> {
        let conn = Rc::clone(&stream.0);
        conn.opened().await.then_some(())?;
        let Some(config) = &self.tls else { return Some(ServerIo::Plain(stream)) };
        Box::pin(self.shake_hands(stream, config)).await.inspect_err(|failure| self.fail(&conn, failure)).ok()
    }

    async fn shake_hands(&self, stream: Stream, config: &Arc<ClientConfig>) -> Result<ServerIo, HandshakeFailure> {
        let (conn, transport) = (Rc::clone(&stream.0), &self.connector.transport);
        let name = transport.tls.as_ref().and_then(|tls| tls.name.clone());
        let name = name.unwrap_or_else(|| conn.addrs.remote.ip().into());
        let (runtime, mut left) = (&conn.runtime, HANDSHAKE_NS);
        _ = self.handshakes.turn_with_server(conn.client()).await;
        let mut connect = pin!(TlsConnector::from(Arc::clone(config)).connect(name, stream));
        // Any of the server's segments may be the costly one, so each step waits for a turn, which is not timed.
        let tls = loop {
            runtime.tasks.spend(TURN);
            if let Poll::Ready(tls) = poll_fn(|context| Poll::Ready(connect.as_mut().poll(context))).await {
                break tls.map_err(HandshakeFailure::Tls)?;
            }
            let (since, mut timer, mut is_woken) = (runtime.now.get(), runtime.sleep(left), false);
            poll_fn(|context| match std::mem::replace(&mut is_woken, true) {
                true => Poll::Ready(()),
                false => Pin::new(&mut timer).poll(context),
            })
            .await;
            left = left.checked_sub(runtime.now.get() - since + 1).ok_or(HandshakeFailure::Silent)?;
            _ = self.handshakes.turn_with_server(conn.client()).await;
        };
        match transport.is_http2 && tls.get_ref().1.alpn_protocol() != Some(b"h2") {
            true => Err(HandshakeFailure::NoHttp2),
            false => Ok(ServerIo::Tls(Box::new(tls))),
        }
    }

    /// Counts and reports it. Call it once the stream has been dropped.
    pub(super) fn fail(&self, conn: &Conn, failure: &HandshakeFailure) {
        if matches!(failure, HandshakeFailure::Silent) {
            conn.fault.set(Some(Fault::ServerTimeout));
        }
        conn.runtime.count(ProxyEvent::ServerHandshakeFailed);
        self.connector.failures.report(conn.addrs.remote, &self.connector, failure);
    }
}
