//! A request's body on its way to an HTTP/1 server. It is read only as fast as that takes it.

use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use bytes::Bytes;
use hyper::body::{Body, SizeHint};

use super::body::NextFrame;
use super::{RequestBody, write_last_chunk};
use crate::conn::Conn;

/// What hyper ends a chunked body with.
const LAST_CHUNK: &[u8] = b"0\r\n\r\n";

/// A request's body, if it has one, on its way to a server.
pub(crate) struct Upload {
    pub(crate) body: Option<RequestBody>,
    /// The server's, which keeps the deadline.
    conn: Rc<Conn>,
    /// With trailers, while it waits for its place in the stream.
    last_chunk: Option<Bytes>,
}

impl Upload {
    pub(crate) fn new(body: Option<RequestBody>, conn: &Rc<Conn>) -> Self {
        Self { body, conn: Rc::clone(conn), last_chunk: None }
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = std::io::Error;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> NextFrame {
        let this = self.get_mut();
        let next = this.body.as_mut().map_or(Poll::Ready(None), |body| body.poll_frame(context));
        let awaits_body =
            next.is_pending() && !this.body.as_mut().is_some_and(|body| body.awaits_continue(&this.conn, context));
        let (activity, splice) = (&this.conn.activity, &this.conn.splice);
        if activity.awaits_body.replace(awaits_body) {
            activity.moved_at.set(this.conn.runtime.now.get());
        }
        match (&next, &this.last_chunk) {
            (Poll::Ready(Some(Ok(frame))), _) => {
                activity.uploaded.set(activity.uploaded.get() + frame.data_ref().map_or(0, Bytes::len) as u64);
                let Some(trailers) = frame.trailers_ref() else { return next };
                let mut last_chunk = Vec::new();
                write_last_chunk(&mut last_chunk, trailers);
                this.last_chunk = Some(last_chunk.into());
            }
            (_, Some(last_chunk)) if !splice.replace(LAST_CHUNK.len(), last_chunk) => {}
            _ => return next,
        }
        splice.await_flush(context);
        Poll::Pending
    }

    fn is_end_stream(&self) -> bool {
        self.last_chunk.is_none() && self.body.as_ref().is_none_or(RequestBody::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        // The head of a request with a body says how that is framed.
        if self.body.is_some() { SizeHint::default() } else { SizeHint::with_exact(0) }
    }
}
