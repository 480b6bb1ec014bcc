//! A stream's task: it gets the answer to one request, and sends it as fast as the client's windows allow.

use std::cell::RefCell;
use std::error::Error;
use std::future::{poll_fn, ready};
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::Poll;

use bytes::Bytes;
use h2::Reason;
use http::Version;
use hyper::body::Body;

use super::receiver::Opened;
use super::session::Session;
use crate::conn::{Conn, StreamTimer};
use crate::http::download::Reply;
use crate::http::exchange::{self, Answer};
use crate::http::{Client, headers, replies};
use crate::upstream::{Feed, Interim};

/// How long a client has to read our answer and stop its upload by itself. Then the stream is reset, and although
/// that reset says "no error", some clients throw the answer away with it (curl 7.88).
const DISCARD_NS: u64 = 2_000_000_000;

/// Dropping it resets the stream, if that is still open.
struct Handle {
    id: u32,
    session: Rc<RefCell<Session>>,
    conn: Rc<Conn>,
}

pub(super) fn spawn(client: &Rc<Client>, session: &Rc<RefCell<Session>>, Opened { id, request }: Opened) {
    let (conn, interim) = (&client.conn, Interim::default());
    let answer: Answer = match request {
        Ok((head, body)) => exchange::start(client, head, body, interim.clone()),
        Err(status) => Box::pin(ready(Ok(replies::status(status, Version::HTTP_2, true)))),
    };
    let session = Rc::clone(session);
    conn.runtime.tasks.spawn(conn, run(id, session, Rc::clone(conn), answer, interim));
}

async fn run(id: u32, session: Rc<RefCell<Session>>, conn: Rc<Conn>, answer: Answer, interim: Interim) {
    let handle = Handle { id, session, conn };
    let (mut work, mut is_first) = (pin!(handle.respond(answer, interim)), true);
    poll_fn(|context| {
        // The first poll puts the request to the limits, so a cancelled stream counts.
        if !(handle.session.borrow_mut().resume(id) | std::mem::take(&mut is_first)) {
            return Poll::Ready(());
        }
        let outcome = work.as_mut().poll(context);
        let mut session = handle.session.borrow_mut();
        if let Poll::Ready(outcome) = outcome {
            session.reset(id, outcome.err().unwrap_or(Reason::NO_ERROR));
        }
        if session.suspend(id, context) { Poll::Pending } else { Poll::Ready(()) }
    })
    .await;
}

/// These wait without a waker of their own: `run` leaves one with the session.
impl Handle {
    async fn respond(&self, mut answer: Answer, interim: Interim) -> Result<(), Reason> {
        let response = poll_fn(|context| {
            let answer = answer.as_mut().poll(context);
            let mut session = self.session.borrow_mut();
            while let Some((status, fields)) = interim.next(session.feed(self.id), context) {
                session.send_fields(self.id, Some(status), &headers::strip_interim(fields), false);
            }
            answer
        });
        let (head, body) = response.await.map_err(|error| reason(&error))?.into_parts();
        drop((answer, interim));
        self.session.borrow_mut().send_fields(self.id, Some(head.status), &head.headers, body.is_end_stream());
        drop(head);
        self.send_body(body).await?;
        // A server that has answered may still be reading.
        let is_unwanted = || self.session.borrow().feed(self.id).is_some_and(Feed::is_unwanted);
        poll_fn(|_| if is_unwanted() { Poll::Ready(()) } else { Poll::Pending }).await;
        self.conn.runtime.sleep(DISCARD_NS).await;
        Ok(())
    }

    async fn send_body(&self, mut body: Reply) -> Result<(), Reason> {
        while !body.is_end_stream() {
            let frame = poll_fn(|context| Pin::new(&mut body).poll_frame(context)).await;
            let frame = frame.transpose().map_err(|error| reason(&*error))?;
            let (data, is_last) = match frame.map(hyper::body::Frame::into_data) {
                None => (Bytes::new(), true),
                Some(Ok(data)) => (data, body.is_end_stream()),
                Some(Err(frame)) => {
                    let mut trailers = frame.into_trailers().unwrap_or_default();
                    headers::strip_trailers(&mut trailers);
                    self.session.borrow_mut().send_fields(self.id, None, &trailers, true);
                    break;
                }
            };
            self.session.borrow_mut().offer(self.id, data, is_last);
            self.until_sent().await;
            if is_last {
                break;
            }
        }
        Ok(())
    }

    async fn until_sent(&self) {
        let (mut timer, mut before) = (None, 0);
        poll_fn(|_| match self.session.borrow().unsent(self.id) {
            0 => Poll::Ready(()),
            unsent => {
                if std::mem::replace(&mut before, unsent) != unsent {
                    timer = Some(StreamTimer::new(&self.conn));
                }
                Poll::Pending
            }
        })
        .await;
    }
}

/// An HTTP/2 server's own reason is passed on, unless it would make a broken response look whole.
fn reason(error: &(dyn Error + 'static)) -> Reason {
    let mut causes = std::iter::successors(Some(error), |&error| error.source());
    let reason = causes.find_map(|cause| cause.downcast_ref::<h2::Error>()?.reason());
    reason.filter(|&reason| reason != Reason::NO_ERROR).unwrap_or(Reason::INTERNAL_ERROR)
}

impl Drop for Handle {
    fn drop(&mut self) {
        let mut session = self.session.borrow_mut();
        session.tasks -= 1;
        session.reset(self.id, Reason::CANCEL);
        session.wake_writer();
    }
}
