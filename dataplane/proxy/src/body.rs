//! Bodies on their way through. Each is read only as fast as the other side takes it.

use std::collections::VecDeque;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};

use crate::exchange::Visit;
use crate::link::{Fault, Link};
use crate::servers::Server;

type Next = Poll<Option<hyper::Result<Frame<Bytes>>>>;

/// A request's body, if it has one.
pub(crate) struct Upload {
    pub(crate) body: Option<Incoming>,
    /// The server's, which keeps the deadline.
    pub(crate) link: Rc<Link>,
}

impl Body for Upload {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Next {
        let next = self.body.as_mut().map_or(Poll::Ready(None), |body| Pin::new(body).poll_frame(context));
        let activity = &self.link.activity;
        if activity.is_starved.replace(next.is_pending()) {
            activity.moved_at.set(self.link.desk.now.get());
        }
        if let Poll::Ready(Some(Ok(frame))) = &next {
            activity.uploaded.set(activity.uploaded.get() + frame.data_ref().map_or(0, Bytes::len) as u64);
        }
        next
    }

    fn is_end_stream(&self) -> bool {
        self.body.as_ref().is_none_or(Incoming::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        self.body.as_ref().map_or(SizeHint::with_exact(0), Incoming::size_hint)
    }
}

pub(crate) enum Reply {
    Own(VecDeque<Bytes>),
    /// The request is in progress, and has its server, until this is dropped.
    Relayed {
        body: Incoming,
        visit: Rc<Visit>,
        _server: Server,
    },
}

impl Body for Reply {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> Next {
        match self.get_mut() {
            Self::Own(parts) => Poll::Ready(parts.pop_front().map(|part| Ok(Frame::data(part)))),
            Self::Relayed { body, visit, .. } => {
                let next = ready!(Pin::new(body).poll_frame(context));
                // To a client that reads until the close, a clean one would say that the body is whole.
                if matches!(next, Some(Err(_))) && visit.client.link.activity.is_http1.get() {
                    visit.client.link.abort(Fault::Broken);
                }
                Poll::Ready(next)
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Own(parts) => parts.is_empty(),
            Self::Relayed { body, .. } => body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Own(parts) => SizeHint::with_exact(parts.iter().map(Bytes::len).sum::<usize>() as u64),
            Self::Relayed { body, .. } => body.size_hint(),
        }
    }
}
