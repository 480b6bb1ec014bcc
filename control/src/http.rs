//! A small HTTP/1.1 server on its own thread, with caps on connections, size and time.

use std::collections::HashMap;
use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use http::header::{CONNECTION, CONTENT_TYPE};
use http::{HeaderValue, Request, Response, StatusCode};
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::body::{Body, Bytes, Incoming};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Notify, oneshot};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use crate::controller::lock;

const MAX_CONNECTIONS: usize = 256;
const MAX_CONNECTIONS_PER_PEER: usize = 64;
/// Once half are taken, so that a few parties cannot take them all. Enough for a browser.
const MAX_CONNECTIONS_PER_PEER_WHEN_BUSY: usize = 6;
const MAX_HEAD: usize = 64 << 10;
const MAX_BODY: usize = 1 << 20;
/// For a handshake, for a head (so also for an idle connection) and for a body.
const READ_TIME: Duration = Duration::from_secs(10);
/// From one request to the next, which bounds a peer that does not read its response.
const EXCHANGE_TIME: Duration = Duration::from_secs(60);

/// May block: it runs on a thread of its own.
pub(crate) type Handler = Arc<dyn Fn(Request<Vec<u8>>, SocketAddr) -> Response<Vec<u8>> + Send + Sync>;

/// Stops on drop, once the handlers that are running have returned.
pub(crate) struct Server {
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Server {
    pub(crate) fn start(
        listener: std::net::TcpListener,
        tls: Option<Arc<rustls::ServerConfig>>,
        handler: Handler,
    ) -> io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .max_blocking_threads(MAX_CONNECTIONS)
            .thread_name("http-handler")
            .build()?;
        listener.set_nonblocking(true)?;
        let listener = {
            let _inside = runtime.enter();
            TcpListener::from_std(listener)?
        };
        runtime.spawn(accept(listener, tls.map(TlsAcceptor::from), handler));
        let (stop, stopped) = oneshot::channel();
        let thread = thread::Builder::new().name("http".to_owned()).spawn(move || _ = runtime.block_on(stopped))?;
        Ok(Self { running: Some((stop, thread)) })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            _ = thread.join();
        }
    }
}

/// What one party is taken to hold: an IPv4 address, or an IPv6 /64.
pub(crate) fn party(peer: SocketAddr) -> IpAddr {
    match peer.ip().to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}

pub(crate) fn plain(status: StatusCode, text: &str) -> Response<Vec<u8>> {
    let mut response = Response::new(format!("{text}\n").into_bytes());
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
    response
}

type Census = Arc<Mutex<HashMap<IpAddr, usize>>>;

/// A connection's place under the caps. A handler holds it too, so that hanging up does not free it early.
struct Seat {
    census: Census,
    peer: SocketAddr,
}

impl Seat {
    fn take(census: &Census, peer: SocketAddr) -> Option<Self> {
        let mut counts = lock(census);
        let share = match counts.values().sum::<usize>() {
            MAX_CONNECTIONS.. => return None,
            taken if taken >= MAX_CONNECTIONS / 2 => MAX_CONNECTIONS_PER_PEER_WHEN_BUSY,
            _ => MAX_CONNECTIONS_PER_PEER,
        };
        let count = counts.entry(party(peer)).or_default();
        (*count < share).then(|| {
            *count += 1;
            Self { census: Arc::clone(census), peer }
        })
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        lock(&self.census).retain(|holder, count| {
            *count -= usize::from(*holder == party(self.peer));
            *count > 0
        });
    }
}

async fn accept(listener: TcpListener, tls: Option<TlsAcceptor>, handler: Handler) {
    let census = Census::default();
    loop {
        let Ok((stream, peer)) = listener.accept().await else {
            // Out of descriptors, most likely.
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        if let Some(seat) = Seat::take(&census, peer) {
            tokio::spawn(greet(stream, tls.clone(), Arc::new(seat), Arc::clone(&handler)));
        }
    }
}

async fn greet(stream: TcpStream, tls: Option<TlsAcceptor>, seat: Arc<Seat>, handler: Handler) {
    _ = stream.set_nodelay(true);
    let Some(tls) = tls else { return converse(stream, seat, handler).await };
    if let Ok(Ok(stream)) = timeout(READ_TIME, tls.accept(stream)).await {
        converse(stream, seat, handler).await;
    }
}

async fn converse(stream: impl AsyncRead + AsyncWrite + Unpin, seat: Arc<Seat>, handler: Handler) {
    let progress = Notify::new();
    let service = hyper::service::service_fn(|request| {
        progress.notify_one();
        let response = answer(request, Arc::clone(&seat), Arc::clone(&handler));
        async { Ok::<_, Infallible>(response.await.map(|body| Full::new(Bytes::from(body)))) }
    });
    let connection = hyper::server::conn::http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(READ_TIME)
        .max_buf_size(MAX_HEAD)
        .half_close(true)
        .title_case_headers(true)
        .serve_connection(TokioIo::new(stream), service);
    let stalled = async { while timeout(EXCHANGE_TIME, progress.notified()).await.is_ok() {} };
    tokio::select! {
        _ = connection => {}
        () = stalled => {}
    }
}

async fn answer(request: Request<Incoming>, seat: Arc<Seat>, handler: Handler) -> Response<Vec<u8>> {
    let too_large = || closing(StatusCode::PAYLOAD_TOO_LARGE, "the body is over 1 MiB; send less at a time");
    let (head, body) = request.into_parts();
    if body.size_hint().lower() > MAX_BODY as u64 {
        return too_large();
    }
    let body = match timeout(READ_TIME, Limited::new(body, MAX_BODY).collect()).await {
        Ok(Ok(body)) => body.to_bytes().into(),
        Ok(Err(error)) if error.is::<LengthLimitError>() => return too_large(),
        Ok(Err(_)) => return closing(StatusCode::BAD_REQUEST, "the body is cut short or badly framed"),
        Err(_) => return closing(StatusCode::REQUEST_TIMEOUT, "the body took over 10 seconds"),
    };
    let handled = tokio::task::spawn_blocking(move || {
        let response = handler(Request::from_parts(head, body), seat.peer);
        drop(seat);
        response
    });
    handled.await.unwrap_or_else(|_| closing(StatusCode::INTERNAL_SERVER_ERROR, "ratewall failed; see its log"))
}

fn closing(status: StatusCode, text: &str) -> Response<Vec<u8>> {
    let mut response = plain(status, text);
    response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    response
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};

    use super::*;

    #[test]
    fn what_is_too_large_never_reaches_the_handler() {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let _server = Server::start(listener, None, Arc::new(|request, _| Response::new(request.into_body()))).unwrap();
        let ask = |rest: &str| {
            let mut stream = std::net::TcpStream::connect(address).unwrap();
            _ = stream.write_all(format!("POST / HTTP/1.1\r\nConnection: close\r\n{rest}").as_bytes());
            let mut reply = Vec::new();
            _ = stream.read_to_end(&mut reply);
            String::from_utf8(reply).unwrap()
        };
        assert!(ask("Content-Length: 5\r\n\r\nhello").ends_with("\r\n\r\nhello"));
        assert!(ask(&format!("Content-Length: {}\r\n\r\n", MAX_BODY + 1)).starts_with("HTTP/1.1 413"));
        assert!(ask(&format!("Long: {}\r\n\r\n", "a".repeat(2 * MAX_HEAD))).starts_with("HTTP/1.1 431"));
    }

    #[test]
    fn one_party_cannot_take_every_seat() {
        let census = Census::default();
        let take = |peer: String| Seat::take(&census, peer.parse().unwrap());
        let greedy: Vec<_> = (0..300).filter_map(|n| take(format!("[2001:db8::{n}]:1"))).collect();
        assert_eq!(greedy.len(), MAX_CONNECTIONS_PER_PEER);
        let others: Vec<_> = (0..3000).filter_map(|n| take(format!("192.0.2.{}:1", n / 100))).collect();
        assert_eq!(lock(&census).len(), 24);
        assert_eq!(greedy.len() + others.len(), MAX_CONNECTIONS);
        drop((greedy, others));
        assert!(lock(&census).is_empty());
    }
}
