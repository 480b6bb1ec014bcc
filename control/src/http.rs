//! A small HTTP/1.1 server on its own thread, with caps on connections, threads, memory and time.

mod body;
mod connections;
#[cfg(test)]
mod tests;

use std::convert::Infallible;
use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use http::header::{CONNECTION, CONTENT_TYPE};
use http::{HeaderValue, Request, Response, StatusCode};
use http_body_util::{BodyExt, Full};
use hyper::body::{Body as _, Bytes, Incoming};
use hyper_util::rt::{TokioIo, TokioTimer};
use ratewall_shared::notices::Notice;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Notify, Semaphore, oneshot};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use body::{Body, MAX_BODY};
use connections::ConnectionGuard;
pub(crate) use connections::peer_key;

/// Calls beyond these wait their turn. The controller makes one change at a time anyway.
const MAX_HANDLERS: usize = 4;
const MAX_HEAD: usize = 64 << 10;
/// For a handshake, for a head (so also for an idle connection) and for a body.
const READ_TIME: Duration = Duration::from_secs(10);
/// From one request to the next, which bounds a peer that does not read its response.
const EXCHANGE_TIME: Duration = Duration::from_secs(60);

pub(crate) trait Handler: Send + Sync + 'static {
    /// May block, but must not make a stranger wait: that is what [`Admission`] is for.
    fn respond(&self, request: &Request<&[u8]>, peer: SocketAddr) -> Response<Vec<u8>>;

    /// For the next connection.
    fn tls(&self) -> Option<Arc<rustls::ServerConfig>> {
        None
    }
}

/// What a handler made of a request's credential, in the extensions of its response.
#[derive(Clone, Copy, Default)]
pub(crate) struct Admission {
    pub(crate) is_authenticated: bool,
    /// The response is held back this long, which takes no thread.
    pub(crate) delay: Duration,
}

struct Shared {
    handler: Box<dyn Handler>,
    threads: Arc<Semaphore>,
    panics: &'static Notice,
}

/// Stops on drop, once the handlers that are running have returned.
pub(crate) struct Server {
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Server {
    pub(crate) fn start(
        listener: std::net::TcpListener,
        handler: impl Handler,
        panics: &'static Notice,
    ) -> io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .max_blocking_threads(MAX_HANDLERS)
            .thread_name("http-handler")
            .build()?;
        listener.set_nonblocking(true)?;
        let listener = {
            let _inside = runtime.enter();
            TcpListener::from_std(listener)?
        };
        let shared = Shared { handler: Box::new(handler), threads: Arc::new(Semaphore::new(MAX_HANDLERS)), panics };
        runtime.spawn(accept(listener, Arc::new(shared)));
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

pub(crate) fn plain(status: StatusCode, text: &str) -> Response<Vec<u8>> {
    let mut response = Response::new(format!("{text}\n").into_bytes());
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
    response
}

async fn accept(listener: TcpListener, shared: Arc<Shared>) {
    let connections = Arc::default();
    loop {
        let Ok((stream, peer)) = listener.accept().await else {
            // Out of descriptors, most likely.
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        let ((slot, must_close), shared) = (ConnectionGuard::take(&connections, peer), Arc::clone(&shared));
        tokio::spawn(async move {
            let mut serve = pin!(greet(stream, &slot, &shared));
            let serve =
                poll_fn(|context| shared.panics.catch(|| serve.as_mut().poll(context)).unwrap_or(Poll::Ready(())));
            tokio::select! {
                biased;
                _ = must_close => {}
                () = serve => {}
            }
        });
    }
}

async fn greet(stream: TcpStream, slot: &ConnectionGuard, shared: &Arc<Shared>) {
    _ = stream.set_nodelay(true);
    let Some(tls) = shared.handler.tls() else { return converse(stream, slot, shared).await };
    if let Ok(Ok(stream)) = timeout(READ_TIME, TlsAcceptor::from(tls).accept(stream)).await {
        converse(stream, slot, shared).await;
    }
}

async fn converse(stream: impl AsyncRead + AsyncWrite + Unpin, slot: &ConnectionGuard, shared: &Arc<Shared>) {
    let progress = Notify::new();
    let service = hyper::service::service_fn(|request| {
        progress.notify_one();
        async { Ok::<_, Infallible>(answer(request, slot, shared).await.map(|body| Full::new(Bytes::from(body)))) }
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

async fn answer(request: Request<Incoming>, slot: &ConnectionGuard, shared: &Arc<Shared>) -> Response<Vec<u8>> {
    let (head, body) = request.into_parts();
    let body = match timeout(READ_TIME, read_body(body, slot)).await {
        Ok(Ok(body)) => body,
        Ok(Err((status, text))) => return closing(status, text),
        Err(_) => return closing(StatusCode::REQUEST_TIMEOUT, "the body took over 10 seconds"),
    };
    // The wait is here and not in the runtime's queue, where a request would outlive its connection.
    let thread = Arc::clone(&shared.threads).acquire_owned().await;
    let (shared, peer) = (Arc::clone(shared), slot.peer);
    let handled = tokio::task::spawn_blocking(move || {
        let _thread = thread;
        shared.panics.catch(|| shared.handler.respond(&Request::from_parts(head, &body), peer))
    });
    let Ok(Some(response)) = handled.await else {
        return closing(StatusCode::INTERNAL_SERVER_ERROR, "ratewall failed; see its log");
    };
    slot.hold(response.body().capacity());
    let admission = response.extensions().get::<Admission>().copied().unwrap_or_default();
    if !admission.delay.is_zero() {
        sleep(admission.delay).await;
    }
    // Only now, or being spared would give a right guess away early.
    slot.set_authenticated(admission.is_authenticated);
    response
}

/// Copies each piece as it comes, since a list of one-byte chunks would take many times their length.
async fn read_body(mut body: Incoming, slot: &ConnectionGuard) -> Result<Body, (StatusCode, &'static str)> {
    const TOO_LARGE: (StatusCode, &str) =
        (StatusCode::PAYLOAD_TOO_LARGE, "the body is over 1 MiB; send less at a time");
    if body.size_hint().lower() > MAX_BODY as u64 {
        return Err(TOO_LARGE);
    }
    let mut whole = Body::Small(Vec::new());
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|_| (StatusCode::BAD_REQUEST, "the body is cut short or badly framed"))?;
        let piece = frame.into_data().unwrap_or_default();
        if whole.len() + piece.len() > MAX_BODY {
            return Err(TOO_LARGE);
        }
        whole.append(&piece).map_err(|_| (StatusCode::SERVICE_UNAVAILABLE, "ratewall is out of memory; try again"))?;
        slot.hold(whole.len());
    }
    Ok(whole)
}

fn closing(status: StatusCode, text: &str) -> Response<Vec<u8>> {
    let mut response = plain(status, text);
    response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    response
}
