//! A client's connection, from its handshake to its close.

mod download;
mod exchange;
mod guard;
mod headers;
mod http1;
mod http2;
mod proxy_header;
mod replies;
mod target;

use std::cell::Cell;
use std::future::poll_fn;
use std::mem::MaybeUninit;
use std::net::IpAddr;
use std::pin::Pin;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll, ready};

use bytes::BytesMut;
use exchange::Tunnel;
use http::{HeaderValue, StatusCode};
use rustls::HandshakeKind;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_rustls::LazyConfigAcceptor;

use crate::conn::{Conn, Stream};
use crate::engine::ProxyEvent;
use crate::runtime::{TURN, TaskOwner};
use crate::tls::{HandshakeQueue, TlsConfig};
use crate::upstream::{Servers, Upstream};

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
        if is_http2 { Box::pin(http2::serve(io, client)) } else { Box::pin(http1::serve(io, client, slot)) };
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
            return http1::refuse_connection(&mut stream, StatusCode::BAD_REQUEST).await.and(None);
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

/// Adds to `input`, which grows by no more than has come. False once the client has no more to say.
fn poll_read(io: &mut Box<dyn Io>, input: &mut BytesMut, context: &mut Context<'_>) -> Poll<bool> {
    let mut space = [MaybeUninit::uninit(); TURN];
    let mut read = ReadBuf::uninit(&mut space);
    // To TLS, a FIN without its own goodbye is an error. A reset ends the session anyway.
    _ = ready!(Pin::new(io).poll_read(context, &mut read));
    input.extend_from_slice(read.filled());
    Poll::Ready(!read.filled().is_empty())
}

/// Empties `output` and flushes. `None` if the client can no longer be written to.
fn poll_write(io: &mut Box<dyn Io>, output: &mut Vec<u8>, context: &mut Context<'_>) -> Poll<Option<()>> {
    while !output.is_empty() {
        let Ok(len @ 1..) = ready!(Pin::new(&mut *io).poll_write(context, output)) else { return Poll::Ready(None) };
        output.drain(..len);
    }
    Pin::new(io).poll_flush(context).map(Result::ok)
}
