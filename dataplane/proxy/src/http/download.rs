//! A response's body on its way to a client. It is read only as fast as that takes it.

use std::collections::VecDeque;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};

use super::guard::RequestGuard;
use crate::upstream::{BodyError, Checkout, NextResponseFrame, ResponseBody};

pub(super) enum Reply {
    Own(VecDeque<Bytes>),
    Relayed(Download),
}

/// A server's body. Its request is in progress, and has its server, until this is dropped.
pub(super) struct Download {
    body: ResponseBody,
    _guard: Rc<RequestGuard>,
    _server: Checkout,
}

impl Download {
    pub(super) fn new(body: ResponseBody, guard: Rc<RequestGuard>, server: Checkout) -> Self {
        Self { body, _guard: guard, _server: server }
    }
}

impl Body for Reply {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> NextResponseFrame {
        match self.get_mut() {
            Self::Own(parts) => Poll::Ready(parts.pop_front().map(|part| Ok(Frame::data(part)))),
            Self::Relayed(download) => Pin::new(&mut download.body).poll_frame(context),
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
