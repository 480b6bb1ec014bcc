//! An HTTP/2 connection to a server.
//!
//! It carries the streams of one client's connection at a time. So no client waits for another's window or packets, and
//! its memory, its turns and its place in the quotas have one owner, as they have on HTTP/1.

mod exchange;
mod sending;

use std::cell::{Cell, OnceCell};
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
pub(crate) use exchange::StreamFailure;
pub(super) use exchange::{Lease, Place, Timeouts};
use h2::client::{Builder, SendRequest};
use http::header::{CONNECTION, CONTENT_TYPE, HOST, TE, TRANSFER_ENCODING, UPGRADE};
use http::request::Parts;
use http::uri::{Authority, Scheme};
use http::{HeaderMap, HeaderValue, Request, StatusCode, Uri, Version};
use tokio::sync::watch;

use super::dial::{Dialer, HANDSHAKE_NS};
use super::io::ServerIo;
use crate::tls::HandshakeFailure;

/// As many as a client's connection has.
const MAX_STREAMS: usize = 128;
/// What a server may have us hold of each response. The connection's window covers them all, so none holds up another.
const STREAM_WINDOW: u32 = 256 << 10;
/// Of each upload, while the server's window is closed.
const STREAM_BUFFER: usize = 32 << 10;

/// The requests' end of a connection. Dropping it closes that, once its streams are over.
pub(super) struct Session {
    /// From the server's first SETTINGS.
    sender: OnceCell<SendRequest<Bytes>>,
    /// Closed once the handshakes are over, well or badly.
    opening: watch::Receiver<()>,
    /// It has failed a request, and takes no more.
    pub(super) is_retired: Cell<bool>,
    dialer: Rc<Dialer>,
}

/// The task's end.
pub(super) struct Driver {
    session: Weak<Session>,
    opening: watch::Sender<()>,
}

impl Session {
    pub(super) fn new(dialer: &Rc<Dialer>) -> (Rc<Self>, Driver) {
        let ((opening, watcher), dialer) = (watch::channel(()), Rc::clone(dialer));
        let session = Rc::new(Self { sender: OnceCell::new(), opening: watcher, is_retired: false.into(), dialer });
        let driver = Driver { session: Rc::downgrade(&session), opening };
        (session, driver)
    }

    pub(super) fn is_opening(&self) -> bool {
        self.opening.has_changed().is_ok()
    }

    /// `None` unless it takes new streams.
    pub(super) fn sender(&self) -> Option<SendRequest<Bytes>> {
        let mut sender = self.sender.get().filter(|_| !self.is_retired.get())?.clone();
        matches!(sender.poll_ready(&mut Context::from_waker(Waker::noop())), Poll::Ready(Ok(()))).then_some(sender)
    }

    /// False if it could not be opened.
    pub(super) async fn opened(&self) -> bool {
        _ = self.opening.clone().changed().await;
        self.sender.get().is_some()
    }

    /// Until the server has said, what it said last time.
    pub(super) fn max_streams(&self) -> usize {
        self.sender.get().map_or(self.dialer.max_streams.get(), SendRequest::current_max_send_streams).min(MAX_STREAMS)
    }

    /// Turns an HTTP/1.1 head into this connection's (RFC 9113 section 8.2.2 and 8.3.1).
    pub(super) fn request(&self, mut head: Parts) -> Result<Request<()>, StatusCode> {
        if head.headers.remove(TRANSFER_ENCODING).is_some_and(|to| !to.as_bytes().eq_ignore_ascii_case(b"chunked")) {
            return Err(StatusCode::NOT_IMPLEMENTED);
        }
        head.headers.remove(CONNECTION);
        head.headers.remove(UPGRADE);
        if head.headers.remove(TE).is_some() || is_grpc(&head.headers) {
            head.headers.insert(TE, HeaderValue::from_static("trailers"));
        }
        let mut uri = head.uri.into_parts();
        uri.scheme = Some(if self.dialer.connector.tls.is_some() { Scheme::HTTPS } else { Scheme::HTTP });
        uri.authority = head.headers.remove(HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
        (head.uri, head.version) = (Uri::from_parts(uri).map_err(|_| StatusCode::BAD_REQUEST)?, Version::HTTP_2);
        Ok(Request::from_parts(head, ()))
    }
}

impl Driver {
    pub(super) async fn run(self, io: ServerIo, dialer: &Dialer) {
        let (Self { session, opening }, conn) = (self, Rc::clone(io.conn()));
        let handshake = Builder::new()
            .enable_push(false)
            // So that the server's SETTINGS show, and no stream is sent that it has no room for.
            .initial_max_send_streams(0)
            .initial_window_size(STREAM_WINDOW)
            .initial_connection_window_size(MAX_STREAMS as u32 * STREAM_WINDOW)
            // A stream of small messages to a slow client is no attack, and the memory budget counts it.
            .data_frame_budget(usize::MAX / 2)
            .max_send_buffer_size(STREAM_BUFFER)
            .max_header_list_size(ratewall_limits::Request::MAX_HEAD as u32)
            .handshake(io);
        let Ok((sender, mut connection)) = handshake.await else { return };
        let mut timer = conn.runtime.sleep(HANDSHAKE_NS);
        let settings = poll_fn(|context| match Pin::new(&mut connection).poll(context) {
            Poll::Ready(_) => Poll::Ready(Err(HandshakeFailure::NoHttp2)),
            Poll::Pending if connection.max_concurrent_send_streams() > 0 => Poll::Ready(Ok(())),
            Poll::Pending => Pin::new(&mut timer).poll(context).map(|()| Err(HandshakeFailure::Silent)),
        });
        if let Err(failure) = settings.await {
            drop(connection);
            return dialer.fail(&conn, &failure);
        }
        dialer.max_streams.set(connection.max_concurrent_send_streams());
        _ = session.upgrade().map(move |session| session.sender.set(sender));
        drop((timer, opening));
        // However it ends, each stream hears of that.
        _ = connection.await;
    }
}

/// gRPC-Web is not: it is ordinary HTTP.
pub(crate) fn is_grpc(headers: &HeaderMap) -> bool {
    let parts = headers.get(CONTENT_TYPE).and_then(|kind| kind.as_bytes().split_at_checked("application/grpc".len()));
    matches!(parts, Some((start, [] | [b'+' | b';', ..])) if start.eq_ignore_ascii_case(b"application/grpc"))
}
