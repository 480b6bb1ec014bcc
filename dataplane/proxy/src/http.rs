//! A client's connection, from its handshake to its close.

mod download;
mod exchange;
mod guard;
mod headers;
mod proxy_header;
mod replies;

use std::cell::Cell;
use std::future::poll_fn;
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::rc::{Rc, Weak};
use std::task::Poll;

use bytes::Bytes;
use exchange::Tunnel;
use http::HeaderValue;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use ratewall_limits::Request;
use rustls::HandshakeKind;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio_rustls::LazyConfigAcceptor;

use crate::conn::{Conn, Fault, Stream};
use crate::engine::ProxyEvent;
use crate::runtime::{TURN, TaskOwner};
use crate::tls::{HandshakeQueue, TlsConfig};
use crate::upstream::{MAX_HEADER_LINES, Servers, Upstream};

const MAX_STREAMS: u32 = 128;
/// HTTP/2's windows for uploads, which are what a client may have us hold.
const STREAM_WINDOW: u32 = 256 << 10;
const CONNECTION_WINDOW: u32 = 1 << 20;
/// Of each response, while the client's window is closed.
const STREAM_BUFFER: usize = 32 << 10;

const BAD_REQUEST: &[u8] = b"HTTP/1.1 400 Bad Request\r\nContent-Length: 0\r\nConnection: close\r\n\r\n";
const TOO_SLOW: &[u8] = b"HTTP/1.1 408 Request Timeout\r\nContent-Length: 0\r\nConnection: close\r\n\r\n";

trait Io: AsyncRead + AsyncWrite + Unpin {}
impl<T: AsyncRead + AsyncWrite + Unpin> Io for T {}

/// What the requests on one connection share.
struct Client {
    conn: Rc<Conn>,
    is_tls: bool,
    /// The peer, or the client that its PROXY header names.
    sender: IpAddr,
    /// The same, for X-Forwarded-For.
    address: Option<HeaderValue>,
    upstream: Rc<Upstream>,
    /// The size of the heads of its requests in progress.
    head_bytes: Cell<usize>,
    /// Set by the request that a server has switched protocols for. The session owns it, since a tunnel holds its client.
    tunnel: Weak<Cell<Option<Tunnel>>>,
}

pub(crate) async fn serve(conn: Rc<Conn>, tls: Option<(TlsConfig, Rc<HandshakeQueue>)>, servers: Rc<Servers>) {
    let stream = Stream(Rc::clone(&conn));
    if !conn.opened().await {
        return;
    }
    let is_tls = tls.is_some();
    // Boxed, so that a connection holds only the state of the stage that it is in.
    let Some((io, is_http2, sender)) = until_closing(&conn, Box::pin(negotiate(stream, tls))).await.flatten() else {
        if is_tls {
            conn.runtime.count(ProxyEvent::FailedHandshake);
        }
        return;
    };
    let address = sender.to_string().try_into().ok();
    let (upstream, (head_bytes, slot)) = (Upstream::new(Rc::clone(&conn), servers), Default::default());
    let tunnel = Rc::downgrade(&slot);
    let client = Rc::new(Client { conn: Rc::clone(&conn), is_tls, sender, address, upstream, head_bytes, tunnel });
    let mut session: Pin<Box<dyn Future<Output = ()>>> =
        if is_http2 { Box::pin(serve_http2(io, client)) } else { Box::pin(serve_http1(io, client, slot)) };
    // A session that waits for a server reads nothing, so it would not notice a reset by itself.
    poll_fn(|context| if conn.fault.get().is_some() { Poll::Ready(()) } else { session.as_mut().poll(context) }).await;
}

async fn until_closing<T>(conn: &Conn, mut future: impl Future<Output = T> + Unpin) -> Option<T> {
    poll_fn(|context| match conn.activity.is_closing.get() || conn.fault.get().is_some() {
        true => Poll::Ready(None),
        false => Pin::new(&mut future).poll(context).map(Some),
    })
    .await
}

/// Ends TLS if there is any, and says whether the client speaks HTTP/2, and who it is.
async fn negotiate(
    mut stream: Stream,
    tls: Option<(TlsConfig, Rc<HandshakeQueue>)>,
) -> Option<(Box<dyn Io>, bool, IpAddr)> {
    let conn = Rc::clone(&stream.0);
    let Some((config, handshakes)) = tls else {
        let Some(sender) = proxy_header::sender(&mut stream).await else {
            return stream.write_all(BAD_REQUEST).await.ok().and(None);
        };
        let is_http2 = stream.starts_with(b"PRI * HTTP/2").await;
        return Some((Box::new(stream), is_http2, sender));
    };
    conn.activity.head_since.set(Some(conn.runtime.now.get()));
    let sender = proxy_header::sender(&mut stream).await?;
    let handshake = async {
        let hello = LazyConfigAcceptor::new(Default::default(), stream).await?;
        _ = handshakes.turn(conn.client()).await;
        let mut accept = hello.into_stream(config.config_for(conn.client()));
        poll_fn(|context| {
            let (tasks, step) = (&conn.runtime.tasks, Pin::new(&mut accept).poll(context));
            // A later flight can be as costly as the first: a second hello, or TLS 1.2's key exchange.
            if tasks.allowance() < TURN {
                tasks.spend(TURN);
            }
            step
        })
        .await
    };
    let tls = handshake.await.ok()?;
    conn.activity.head_since.set(None);
    let session = tls.get_ref().1;
    let is_resumed = session.handshake_kind() == Some(HandshakeKind::Resumed);
    conn.runtime.count(if is_resumed { ProxyEvent::ResumedHandshake } else { ProxyEvent::FullHandshake });
    let is_http2 = session.alpn_protocol() == Some(b"h2");
    Some((Box::new(tls), is_http2, sender))
}

async fn serve_http1(io: Box<dyn Io>, client: Rc<Client>, tunnel: Rc<Cell<Option<Tunnel>>>) {
    let conn = &client.conn;
    conn.activity.is_http1.set(true);
    let mut connection = http1::Builder::new()
        .half_close(true)
        .auto_date_header(false)
        .title_case_headers(true)
        .max_headers(MAX_HEADER_LINES)
        .max_buf_size(Request::MAX_HEAD)
        .serve_connection(TokioIo::new(io), service_fn(|request| exchange::start(&client, request)));
    let mut is_closing = false;
    let outcome = poll_fn(|context| {
        if conn.activity.is_closing.get() && !std::mem::replace(&mut is_closing, true) {
            Pin::new(&mut connection).graceful_shutdown();
        }
        // hyper would wait for the rest of the head. With nothing unsent, it holds no part of an earlier response.
        if conn.activity.has_timed_out.get() && conn.activity.head_since.get().is_some() && !conn.has_unsent() {
            return Poll::Ready(None);
        }
        connection.poll_without_shutdown(context).map(Some)
    })
    .await;
    if matches!(&outcome, Some(Err(error)) if error.is_parse()) {
        conn.runtime.count(ProxyEvent::MalformedHead);
    }
    let http1::Parts { io, read_buf, .. } = connection.into_parts();
    let mut io = io.into_inner();
    if outcome.is_none() && io.write_all(TOO_SLOW).await.is_err() {
        return;
    }
    if let Some(tunnel) = tunnel.take()
        && Box::pin(relay(&mut io, read_buf, tunnel)).await.is_none()
    {
        return conn.abort(Fault::Broken);
    }
    // Dropping the stream closes it, whether or not TLS could say goodbye.
    let _ = io.shutdown().await;
}

/// Copies both ways after a 101. `early` came behind the request's head.
async fn relay(client: &mut Box<dyn Io>, early: Bytes, tunnel: Tunnel) -> Option<()> {
    let Tunnel { server, guard, in_flight: _in_flight } = tunnel;
    let (mut server, late) = server.await.ok()?;
    [&guard.client.conn, server.conn()].iter().for_each(|conn| conn.activity.is_tunnel.set(true));
    server.write_all(&early).await.ok()?;
    client.write_all(&late).await.ok()?;
    client.flush().await.ok()?;
    drop((early, late));
    tokio::io::copy_bidirectional(client, &mut server).await.ok().map(drop)
}

#[derive(Clone)]
struct Spawner(Rc<Conn>);

impl<F: Future<Output = ()> + 'static> hyper::rt::Executor<F> for Spawner {
    fn execute(&self, future: F) {
        self.0.runtime.tasks.spawn(&self.0, future);
    }
}

async fn serve_http2(io: Box<dyn Io>, client: Rc<Client>) {
    let conn = Rc::clone(&client.conn);
    let mut connection = pin!(
        http2::Builder::new(Spawner(Rc::clone(&conn)))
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
        if conn.activity.is_closing.get() && !std::mem::replace(&mut is_closing, true) {
            connection.as_mut().graceful_shutdown();
        }
        connection.as_mut().poll(context)
    })
    .await;
}
