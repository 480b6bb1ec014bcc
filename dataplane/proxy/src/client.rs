//! A client's connection, from its handshake to its close.

use std::cell::Cell;
use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::Poll;

use bytes::Bytes;
use http::HeaderValue;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use ratewall_limits::Request;
use rustls::HandshakeKind;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio_rustls::LazyConfigAcceptor;

use crate::certificates::TlsConfig;
use crate::exchange::{self, Tunnel};
use crate::executor::TURN;
use crate::link::{Fault, Link};
use crate::logins::Logins;
use crate::stream::Stream;
use crate::{ProxyEvent, headers};

const MAX_STREAMS: u32 = 128;
/// HTTP/2's windows for uploads, which are what a client may have us hold.
const STREAM_WINDOW: u32 = 256 << 10;
const CONNECTION_WINDOW: u32 = 1 << 20;
/// Of each response, while the client's window is closed.
const STREAM_BUFFER: usize = 32 << 10;

const TOO_SLOW: &[u8] = b"HTTP/1.1 408 Request Timeout\r\nContent-Length: 0\r\nConnection: close\r\n\r\n";

trait Io: AsyncRead + AsyncWrite + Unpin {}
impl<T: AsyncRead + AsyncWrite + Unpin> Io for T {}

/// What the requests on one connection share.
pub(crate) struct Client {
    pub(crate) link: Rc<Link>,
    pub(crate) is_tls: bool,
    /// For X-Forwarded-For.
    pub(crate) address: Option<HeaderValue>,
    pub(crate) logins: Logins,
    /// The size of the heads of its requests in progress.
    pub(crate) head_bytes: Cell<usize>,
    /// Set by the request that a server has switched protocols for.
    pub(crate) tunnel: Cell<Option<Tunnel>>,
}

impl Client {
    /// Whether its next request to `server` would need no new connection.
    pub(crate) fn is_warm(&self, server: SocketAddr) -> bool {
        self.logins.has(server) || self.link.desk.idle.has(server)
    }
}

pub(crate) async fn serve(link: Rc<Link>, tls: Option<TlsConfig>) {
    let stream = Stream(Rc::clone(&link));
    if !link.opened().await {
        return;
    }
    let is_tls = tls.is_some();
    // Boxed, so that a connection holds only the state of the stage that it is in.
    let Some((io, is_http2)) = until_closing(&link, Box::pin(greet(stream, tls))).await.flatten() else {
        if is_tls {
            link.desk.count(ProxyEvent::FailedHandshake);
        }
        return;
    };
    let address = link.addrs.remote.ip().to_string().try_into().ok();
    let (logins, head_bytes, tunnel) = Default::default();
    let client = Rc::new(Client { link: Rc::clone(&link), is_tls, address, logins, head_bytes, tunnel });
    let (shared, _ending) = (Rc::clone(&client), Ending(client));
    let mut session: Pin<Box<dyn Future<Output = ()>>> =
        if is_http2 { Box::pin(speak_http2(io, shared)) } else { Box::pin(speak_http1(io, shared)) };
    // A session that waits for a server reads nothing, so it would not notice a reset by itself.
    poll_fn(|context| if link.fault.get().is_some() { Poll::Ready(()) } else { session.as_mut().poll(context) }).await;
}

/// However the task ends, drops a tunnel that never began. It would hold the client that holds it.
struct Ending(Rc<Client>);

impl Drop for Ending {
    fn drop(&mut self) {
        self.0.tunnel.take();
    }
}

async fn until_closing<T>(link: &Link, mut future: impl Future<Output = T> + Unpin) -> Option<T> {
    poll_fn(|context| match link.activity.is_closing.get() || link.fault.get().is_some() {
        true => Poll::Ready(None),
        false => Pin::new(&mut future).poll(context).map(Some),
    })
    .await
}

/// Ends TLS if there is any, and says whether the client speaks HTTP/2.
async fn greet(stream: Stream, tls: Option<TlsConfig>) -> Option<(Box<dyn Io>, bool)> {
    let link = Rc::clone(&stream.0);
    let Some(site) = tls else {
        let is_http2 = stream.starts_with(b"PRI * HTTP/2").await;
        return Some((Box::new(stream), is_http2));
    };
    link.activity.head_since.set(Some(link.desk.now.get()));
    let handshake = async {
        let hello = LazyConfigAcceptor::new(Default::default(), stream).await?;
        link.desk.handshakes.turn(link.client.get()).await;
        let mut accept = hello.into_stream(site.config_for(link.client.get()));
        poll_fn(|context| {
            let (tasks, step) = (&link.desk.tasks, Pin::new(&mut accept).poll(context));
            // A later flight can be as dear as the first: a second hello, or TLS 1.2's key exchange.
            if tasks.allowance() < TURN {
                tasks.spend(TURN);
            }
            step
        })
        .await
    };
    let tls = handshake.await.ok()?;
    link.activity.head_since.set(None);
    let session = tls.get_ref().1;
    let is_resumed = session.handshake_kind() == Some(HandshakeKind::Resumed);
    link.desk.count(if is_resumed { ProxyEvent::ResumedHandshake } else { ProxyEvent::FullHandshake });
    let is_http2 = session.alpn_protocol() == Some(b"h2");
    Some((Box::new(tls), is_http2))
}

async fn speak_http1(io: Box<dyn Io>, client: Rc<Client>) {
    let link = &client.link;
    link.activity.is_http1.set(true);
    let mut connection = http1::Builder::new()
        .half_close(true)
        .auto_date_header(false)
        .title_case_headers(true)
        .max_headers(headers::MAX_LINES)
        .max_buf_size(Request::MAX_HEAD)
        .serve_connection(TokioIo::new(io), service_fn(|request| exchange::start(&client, request)));
    let mut is_closing = false;
    let outcome = poll_fn(|context| {
        if link.activity.is_closing.get() && !std::mem::replace(&mut is_closing, true) {
            Pin::new(&mut connection).graceful_shutdown();
        }
        // hyper would wait for the rest of the head. With nothing unsent, it holds no part of an earlier response.
        if link.activity.is_late.get() && link.activity.head_since.get().is_some() && !link.has_unsent() {
            return Poll::Ready(None);
        }
        connection.poll_without_shutdown(context).map(Some)
    })
    .await;
    if matches!(&outcome, Some(Err(error)) if error.is_parse()) {
        link.desk.count(ProxyEvent::MalformedHead);
    }
    let http1::Parts { io, read_buf, .. } = connection.into_parts();
    let mut io = io.into_inner();
    if outcome.is_none() && io.write_all(TOO_SLOW).await.is_err() {
        return;
    }
    if let Some(tunnel) = client.tunnel.take()
        && Box::pin(relay(&mut io, read_buf, tunnel)).await.is_none()
    {
        return link.abort(Fault::Broken);
    }
    // Dropping the stream closes it, whether or not TLS could say goodbye.
    let _ = io.shutdown().await;
}

/// Copies both ways after a 101. `early` came behind the request's head.
async fn relay(client: &mut Box<dyn Io>, early: Bytes, tunnel: Tunnel) -> Option<()> {
    let Tunnel { server, visit, busy: _busy } = tunnel;
    let (mut server, late) = server.await?;
    [&visit.client.link, &server.0].iter().for_each(|link| link.activity.is_tunnel.set(true));
    server.write_all(&early).await.ok()?;
    client.write_all(&late).await.ok()?;
    client.flush().await.ok()?;
    drop((early, late));
    tokio::io::copy_bidirectional(client, &mut server).await.ok().map(drop)
}

#[derive(Clone)]
struct Spawner(Rc<Link>);

impl<F: Future<Output = ()> + 'static> hyper::rt::Executor<F> for Spawner {
    fn execute(&self, future: F) {
        self.0.desk.tasks.spawn(&self.0, future);
    }
}

async fn speak_http2(io: Box<dyn Io>, client: Rc<Client>) {
    let link = Rc::clone(&client.link);
    let mut connection = pin!(
        http2::Builder::new(Spawner(Rc::clone(&link)))
            .auto_date_header(false)
            .max_concurrent_streams(MAX_STREAMS)
            // Each of them is counted before it is dropped. A client that cancels more at once is sent away.
            .max_pending_accept_reset_streams(8 * MAX_STREAMS as usize)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_send_buf_size(STREAM_BUFFER)
            .max_header_list_size(Request::MAX_HEAD as u32)
            .serve_connection(TokioIo::new(io), service_fn(move |request| exchange::start(&client, request)))
    );
    let mut is_closing = false;
    // However it ends, h2 has told the client why.
    let _ = poll_fn(|context| {
        if link.activity.is_closing.get() && !std::mem::replace(&mut is_closing, true) {
            connection.as_mut().graceful_shutdown();
        }
        connection.as_mut().poll(context)
    })
    .await;
}
