//! A response's body on its way to a client. It is read only as fast as that takes it.

use std::collections::VecDeque;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::Version;
use hyper::body::{Body, Frame, SizeHint};

use super::guard::RequestGuard;
use crate::conn::{Conn, Fault, StreamTimer};
use crate::upstream::{BodyError, Checkout, NextResponseFrame, ResponseBody};

/// What came before a break in a response gets this many pauses to reach the client.
const BREAK_PAUSES: usize = 100;
const BREAK_PAUSE_NS: u64 = 20_000_000;

pub(super) enum Reply {
    Own(VecDeque<Bytes>),
    Relayed(Download),
}

/// A server's body. Its request is in progress, and has its server, until this is dropped.
pub(super) struct Download {
    body: ResponseBody,
    /// The client's.
    version: Version,
    guard: Rc<RequestGuard>,
    timer: Option<StreamTimer>,
    delayed_error: Option<Pin<Box<dyn Future<Output = BodyError>>>>,
    _server: Checkout,
}

impl Download {
    pub(super) fn new(body: ResponseBody, version: Version, guard: Rc<RequestGuard>, server: Checkout) -> Self {
        let timer = (version == Version::HTTP_2).then(|| StreamTimer::new(&guard.client.conn));
        Self { body, version, guard, timer, delayed_error: None, _server: server }
    }

    fn poll_frame(&mut self, context: &mut Context<'_>) -> NextResponseFrame {
        if let Some(delayed_error) = &mut self.delayed_error {
            let error = ready!(delayed_error.as_mut().poll(context));
            self.delayed_error = None;
            return Poll::Ready(Some(Err(error)));
        }
        let next = Pin::new(&mut self.body).poll_frame(context);
        self.timer.as_ref().inspect(|timer| timer.renew(next.is_ready()));
        let Poll::Ready(Some(Err(error))) = next else { return next };
        self.delayed_error = Some(Box::pin(delay_error(Rc::clone(&self.guard.client.conn), self.version, error)));
        self.poll_frame(context)
    }
}

/// Holds back a body's error, on which hyper drops all that it has not sent: the head too.
async fn delay_error(conn: Rc<Conn>, version: Version, error: BodyError) -> BodyError {
    for _ in 0..BREAK_PAUSES {
        conn.runtime.sleep(BREAK_PAUSE_NS).await;
        if !conn.has_unsent() {
            break;
        }
    }
    // To a client that reads until the close, a clean one would say that the body is whole.
    if version == Version::HTTP_10 {
        conn.abort(Fault::Broken);
    }
    error
}

impl Body for Reply {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> NextResponseFrame {
        match self.get_mut() {
            Self::Own(parts) => Poll::Ready(parts.pop_front().map(|part| Ok(Frame::data(part)))),
            Self::Relayed(download) => download.poll_frame(context),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Own(parts) => parts.is_empty(),
            Self::Relayed(download) => download.body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Own(parts) => SizeHint::with_exact(parts.iter().map(Bytes::len).sum::<usize>() as u64),
            Self::Relayed(download) => download.body.size_hint(),
        }
    }
}
