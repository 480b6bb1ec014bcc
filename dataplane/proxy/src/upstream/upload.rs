//! A request's body on its way to a server. It is read only as fast as that takes it.

use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::Version;
use hyper::body::{Body, Frame, Incoming, SizeHint};

use crate::conn::Conn;
use crate::runtime::panics::DropGuard;

pub(crate) type NextFrame = Poll<Option<hyper::Result<Frame<Bytes>>>>;

/// How long an HTTP/2 client has to read our answer and stop its upload by itself.
const DISCARD_NS: u64 = 2_000_000_000;

/// Takes what is left of an HTTP/2 upload, for a while. Dropping it resets the stream, and although that
/// reset says "no error", some clients throw the answer away with it (curl 7.88).
fn discard(conn: &Rc<Conn>, mut body: DropGuard<Incoming>) {
    let mut deadline = conn.runtime.sleep(DISCARD_NS);
    let drain = poll_fn(move |context| {
        while let Poll::Ready(next) = poll_body(&mut body, context) {
            if !matches!(next, Some(Ok(_))) {
                return Poll::Ready(());
            }
        }
        Pin::new(&mut deadline).poll(context)
    });
    conn.runtime.tasks.spawn(conn, drain);
}

fn poll_body(body: &mut DropGuard<Incoming>, context: &mut Context<'_>) -> NextFrame {
    body.0.as_mut().map_or(Poll::Ready(None), |body| Pin::new(body).poll_frame(context))
}

fn has_more(body: &DropGuard<Incoming>) -> bool {
    body.0.as_ref().is_some_and(|body| !body.is_end_stream())
}

/// A request's body. However early its request is answered, the client gets to read the answer.
pub(crate) struct RequestBody {
    body: DropGuard<Incoming>,
    /// The client's, on HTTP/2. An HTTP/1 connection lingers as a whole.
    conn: Option<Rc<Conn>>,
}

impl RequestBody {
    pub(crate) fn new(body: Incoming, conn: &Rc<Conn>, version: Version) -> Option<Self> {
        let body = DropGuard(Some(body));
        has_more(&body).then(|| Self { body, conn: (version == Version::HTTP_2).then(|| Rc::clone(conn)) })
    }
}

impl Drop for RequestBody {
    fn drop(&mut self) {
        if let Some(conn) = self.conn.as_ref().filter(|_| !std::thread::panicking() && has_more(&self.body)) {
            discard(conn, DropGuard(self.body.0.take()));
        }
    }
}

/// A request's body, if it has one, on its way to a server.
pub(crate) struct Upload {
    pub(crate) body: Option<RequestBody>,
    /// The server's, which keeps the deadline.
    pub(crate) conn: Rc<Conn>,
}

impl Upload {
    fn incoming(&self) -> Option<&Incoming> {
        self.body.as_ref()?.body.0.as_ref()
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> NextFrame {
        let next = self.body.as_mut().map_or(Poll::Ready(None), |request| poll_body(&mut request.body, context));
        let activity = &self.conn.activity;
        if activity.awaits_body.replace(next.is_pending()) {
            activity.moved_at.set(self.conn.runtime.now.get());
        }
        if let Poll::Ready(Some(Ok(frame))) = &next {
            activity.uploaded.set(activity.uploaded.get() + frame.data_ref().map_or(0, Bytes::len) as u64);
        }
        next
    }

    fn is_end_stream(&self) -> bool {
        self.incoming().is_none_or(Incoming::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        self.incoming().map_or(SizeHint::with_exact(0), Incoming::size_hint)
    }
}
