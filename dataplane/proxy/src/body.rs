//! Bodies on their way through. Each is read only as fast as the other side takes it.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::Version;
use hyper::body::{Body, Frame, Incoming, SizeHint};

use crate::deadlines::Offer;
use crate::exchange::Visit;
use crate::link::{Fault, Link};
use crate::panics::Guarded;
use crate::servers::Server;

type Next = Poll<Option<hyper::Result<Frame<Bytes>>>>;

/// How long an HTTP/2 client has to read our answer and stop its upload by itself.
const DISCARD_NS: u64 = 2_000_000_000;

/// What came before a break in a response gets this many pauses to reach the client.
const BREAK_PAUSES: usize = 100;
const BREAK_PAUSE_NS: u64 = 20_000_000;

/// Takes what is left of an HTTP/2 upload, for a while. Dropping it resets the stream, and although that
/// reset says "no error", some clients throw the answer away with it (curl 7.88).
fn discard(link: &Rc<Link>, mut body: Guarded) {
    let mut deadline = link.desk.sleep(DISCARD_NS);
    let drain = poll_fn(move |context| {
        while let Poll::Ready(next) = poll_body(&mut body, context) {
            if !matches!(next, Some(Ok(_))) {
                return Poll::Ready(());
            }
        }
        Pin::new(&mut deadline).poll(context)
    });
    link.desk.tasks.spawn(link, drain);
}

fn poll_body(body: &mut Guarded, context: &mut Context<'_>) -> Next {
    body.0.as_mut().map_or(Poll::Ready(None), |body| Pin::new(body).poll_frame(context))
}

fn has_more(body: &Guarded) -> bool {
    body.0.as_ref().is_some_and(|body| !body.is_end_stream())
}

/// A request's body. However early its request is answered, the client gets to read the answer.
pub(crate) struct Unread {
    body: Guarded,
    /// The client's, on HTTP/2. An HTTP/1 connection lingers as a whole.
    link: Option<Rc<Link>>,
}

impl Unread {
    pub(crate) fn new(body: Incoming, link: &Rc<Link>, version: Version) -> Option<Self> {
        let body = Guarded(Some(body));
        has_more(&body).then(|| Self { body, link: (version == Version::HTTP_2).then(|| Rc::clone(link)) })
    }
}

impl Drop for Unread {
    fn drop(&mut self) {
        if let Some(link) = self.link.as_ref().filter(|_| !std::thread::panicking() && has_more(&self.body)) {
            discard(link, Guarded(self.body.0.take()));
        }
    }
}

/// A request's body, if it has one, on its way to a server.
pub(crate) struct Upload {
    pub(crate) body: Option<Unread>,
    /// The server's, which keeps the deadline.
    pub(crate) link: Rc<Link>,
}

impl Upload {
    fn incoming(&self) -> Option<&Incoming> {
        self.body.as_ref()?.body.0.as_ref()
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Next {
        let next = self.body.as_mut().map_or(Poll::Ready(None), |unread| poll_body(&mut unread.body, context));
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
        self.incoming().is_none_or(Incoming::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        self.incoming().map_or(SizeHint::with_exact(0), Incoming::size_hint)
    }
}

pub(crate) enum Reply {
    Own(VecDeque<Bytes>),
    Relayed(Download),
}

/// A server's body. Its request is in progress, and has its server, until this is dropped.
pub(crate) struct Download {
    body: Incoming,
    /// The client's.
    version: Version,
    visit: Rc<Visit>,
    offer: Option<Offer>,
    breaking: Option<Pin<Box<dyn Future<Output = hyper::Error>>>>,
    _server: Server,
}

impl Download {
    pub(crate) fn new(body: Incoming, version: Version, visit: Rc<Visit>, server: Server) -> Self {
        let offer = (version == Version::HTTP_2).then(|| Offer::new(&visit.client.link));
        Self { body, version, visit, offer, breaking: None, _server: server }
    }

    fn poll_frame(&mut self, context: &mut Context<'_>) -> Next {
        if let Some(breaking) = &mut self.breaking {
            let error = ready!(breaking.as_mut().poll(context));
            self.breaking = None;
            return Poll::Ready(Some(Err(error)));
        }
        let next = Pin::new(&mut self.body).poll_frame(context);
        self.offer.as_ref().inspect(|offer| offer.renew(next.is_ready()));
        let Poll::Ready(Some(Err(error))) = next else { return next };
        self.breaking = Some(Box::pin(break_off(Rc::clone(&self.visit.client.link), self.version, error)));
        self.poll_frame(context)
    }
}

/// Holds back a body's error, on which hyper drops all that it has not sent: the head too.
async fn break_off(link: Rc<Link>, version: Version, error: hyper::Error) -> hyper::Error {
    for _ in 0..BREAK_PAUSES {
        link.desk.sleep(BREAK_PAUSE_NS).await;
        if !link.has_unsent() {
            break;
        }
    }
    // To a client that reads until the close, a clean one would say that the body is whole.
    if version == Version::HTTP_10 {
        link.abort(Fault::Broken);
    }
    error
}

impl Body for Reply {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> Next {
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
