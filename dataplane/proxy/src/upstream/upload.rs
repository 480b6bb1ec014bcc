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

pub(super) type NextFrame = Poll<Option<hyper::Result<Frame<Bytes>>>>;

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
    /// What a server has turned away unread, with the next part last.
    taken_back: Vec<Bytes>,
}

impl RequestBody {
    pub(crate) fn new(body: Incoming, conn: &Rc<Conn>, version: Version) -> Option<Self> {
        let body = DropGuard(Some(body));
        let conn = || (version == Version::HTTP_2).then(|| Rc::clone(conn));
        has_more(&body).then(|| Self { body, conn: conn(), taken_back: Vec::new() })
    }

    pub(super) fn poll_frame(&mut self, context: &mut Context<'_>) -> NextFrame {
        match self.taken_back.pop() {
            Some(data) => Poll::Ready(Some(Ok(Frame::data(data)))),
            None => poll_body(&mut self.body, context),
        }
    }

    pub(super) fn is_end_stream(&self) -> bool {
        self.taken_back.is_empty() && !has_more(&self.body)
    }

    /// Has it give `parts` again, before the rest.
    pub(super) fn put_back(mut self, parts: Vec<Bytes>) -> Self {
        self.taken_back.extend(parts.into_iter().rev());
        self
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

impl Body for Upload {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> NextFrame {
        let next = self.body.as_mut().map_or(Poll::Ready(None), |body| body.poll_frame(context));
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
        self.body.as_ref().is_none_or(RequestBody::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        // The head of a request with a body says how that is framed.
        if self.body.is_some() { SizeHint::default() } else { SizeHint::with_exact(0) }
    }
}
