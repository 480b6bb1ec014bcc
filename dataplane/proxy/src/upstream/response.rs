//! A response's body as it comes from a server.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::RecvStream;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use tokio::sync::oneshot::Sender;

use crate::runtime::panics::DropGuard;

/// A client's stream is reset with the reason of an `h2::Error` in here.
pub(crate) type BodyError = Box<dyn std::error::Error + Send + Sync>;
pub(crate) type NextResponseFrame = Poll<Option<Result<Frame<Bytes>, BodyError>>>;

pub(crate) enum ResponseBody {
    Http1(Incoming),
    Http2(Box<Http2Body>),
}

pub(crate) struct Http2Body {
    stream: DropGuard<RecvStream>,
    /// For an upload that is still going on. Dropping it ends that too.
    upload: Option<Sender<()>>,
}

impl ResponseBody {
    pub(super) fn http2(stream: DropGuard<RecvStream>, upload: Option<Sender<()>>) -> Self {
        let mut body = Http2Body { stream, upload };
        body.note_end();
        Self::Http2(Box::new(body))
    }
}

impl Http2Body {
    fn is_end_stream(&self) -> bool {
        self.stream.0.as_ref().is_none_or(RecvStream::is_end_stream)
    }

    /// A server may give its whole answer and still read on.
    fn note_end(&mut self) {
        if self.upload.is_some() && self.is_end_stream() {
            _ = self.upload.take().map(|upload| upload.send(()));
        }
    }

    fn poll_frame(&mut self, context: &mut Context<'_>) -> NextResponseFrame {
        let Some(stream) = &mut self.stream.0 else { return Poll::Ready(None) };
        let frame = match ready!(stream.poll_data(context)).transpose()? {
            Some(data) => {
                _ = stream.flow_control().release_capacity(data.len());
                Some(Frame::data(data))
            }
            None => ready!(stream.poll_trailers(context))?.map(Frame::trailers),
        };
        self.note_end();
        Poll::Ready(frame.map(Ok))
    }
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = BodyError;

    #[inline]
    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> NextResponseFrame {
        match self.get_mut() {
            Self::Http1(body) => Pin::new(body).poll_frame(context).map_err(Into::into),
            Self::Http2(body) => body.poll_frame(context),
        }
    }

    #[inline]
    fn is_end_stream(&self) -> bool {
        match self {
            Self::Http1(body) => body.is_end_stream(),
            Self::Http2(body) => body.is_end_stream(),
        }
    }

    #[inline]
    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Http1(body) => body.size_hint(),
            Self::Http2(_) => SizeHint::default(),
        }
    }
}
