//! Our half of an HTTP/2 stream to a server: the request's body, and the time that each side may take.
//!
//! The sweep times whole connections, and here one slow stream must not end the others.

use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::{Reason, SendStream};
use ratewall_base::Time;
use tokio::sync::oneshot::Receiver;

use super::Timeouts;
use crate::conn::{Conn, STALL};
use crate::engine::ProxyEvent;
use crate::runtime::Sleep;
use crate::upstream::RequestBody;

/// So much of a body is kept until the response begins, in case the server turns the stream away unread.
const MAX_KEPT: usize = 64 << 10;
/// What keeping a part costs beside its bytes.
const PART_COST: usize = 64;

pub(super) enum Stop {
    BadBody,
    SlowClient,
    SlowServer,
}

pub(super) struct Sending {
    stream: SendStream<Bytes>,
    body: Option<RequestBody>,
    /// All is sent, or the server wants no more.
    is_done: bool,
    /// It waits for the server's window.
    next: Option<Bytes>,
    /// All that has been taken from the body, unless that is too much.
    kept: Option<(Vec<Bytes>, usize)>,
    conn: Rc<Conn>,
    timeouts: Timeouts,
    awaits_client: bool,
    /// Since when the server has taken nothing, or the client has given only `grown`.
    since: Time,
    grown: usize,
    timer: Option<(Time, Sleep<Conn>)>,
}

impl Sending {
    pub(super) fn new(
        stream: SendStream<Bytes>,
        body: Option<RequestBody>,
        conn: &Rc<Conn>,
        timeouts: Timeouts,
    ) -> Self {
        let (is_done, kept, since) = (body.is_none(), Some(Default::default()), conn.runtime.now.get());
        Self {
            stream,
            body,
            is_done,
            next: None,
            kept,
            conn: Rc::clone(conn),
            timeouts,
            awaits_client: false,
            since,
            grown: 0,
            timer: None,
        }
    }

    pub(super) fn has_more(&self) -> bool {
        !self.is_done
    }

    /// Ready only if the request has failed. Dropping it then resets the stream.
    pub(super) fn poll_before_response(&mut self, context: &mut Context<'_>) -> Poll<Stop> {
        if let Poll::Ready(Err(stop)) = self.poll_body(context) {
            return Poll::Ready(stop);
        }
        self.poll_timer(context, self.timeouts.server)
    }

    /// Sends the rest beside the response. `verdict` is dropped if that is given up, and used if it ends.
    pub(super) async fn finish(mut self, verdict: Receiver<()>) {
        let mut verdict = Some(verdict);
        self.kept = None;
        let is_whole = poll_fn(|context| {
            match verdict.as_mut().map(|verdict| Pin::new(verdict).poll(context)) {
                Some(Poll::Ready(Err(_))) => return Poll::Ready(false),
                Some(Poll::Ready(Ok(()))) => verdict = None,
                _ => {}
            }
            if let Poll::Ready(outcome) = self.poll_body(context) {
                return Poll::Ready(outcome.is_ok());
            }
            if let Stop::SlowServer = ready!(self.poll_timer(context, Some(STALL.as_nanos() as u64))) {
                self.conn.runtime.count(ProxyEvent::Stalled);
            }
            Poll::Ready(false)
        });
        if !is_whole.await {
            self.stream.send_reset(Reason::CANCEL);
        }
    }

    /// The body from its start, unless some is gone.
    pub(super) fn rewind(self) -> Option<Option<RequestBody>> {
        let (parts, _) = self.kept?;
        Some(self.body.map(|body| body.put_back(parts)))
    }

    fn poll_body(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Stop>> {
        let now = self.conn.runtime.now.get();
        while let Some(body) = self.body.as_mut().filter(|_| !self.is_done) {
            // What the server has against it shows in the response.
            let is_over = if self.stream.poll_reset(context).is_ready() {
                true
            } else if self.next.is_some() && self.stream.capacity() == 0 {
                // Only with data in hand, or a quiet stream would keep some of the connection's window.
                self.stream.reserve_capacity(1);
                self.stream.capacity() == 0 && !matches!(ready!(self.stream.poll_capacity(context)), Some(Ok(_)))
            } else if let Some(data) = self.next.take() {
                let is_last = body.is_end_stream();
                self.since = if self.awaits_client { self.since } else { now };
                self.stream.send_data(data, is_last).is_err() || is_last
            } else {
                match ready!(body.poll_frame(context)).transpose().map_err(|_| Stop::BadBody)?.map(|f| f.into_data()) {
                    Some(Ok(data)) => {
                        self.on_data(data, now);
                        false
                    }
                    Some(Err(trailers)) => {
                        self.kept = None;
                        _ = self.stream.send_trailers(trailers.into_trailers().unwrap_or_default());
                        true
                    }
                    None => {
                        _ = self.stream.send_data(Bytes::new(), true);
                        true
                    }
                }
            };
            if is_over {
                (self.is_done, self.since) = (true, now);
            }
        }
        Poll::Ready(Ok(()))
    }

    fn on_data(&mut self, data: Bytes, now: Time) {
        self.grown += data.len();
        if self.grown >= self.timeouts.body_min_bytes {
            (self.since, self.grown) = (now, 0);
        }
        if let Some((parts, size)) = &mut self.kept {
            parts.push(data.clone());
            *size += data.len() + PART_COST;
        }
        self.kept.take_if(|(_, size)| *size > MAX_KEPT + PART_COST);
        self.next = Some(data);
    }

    /// `patience` is for the server.
    fn poll_timer(&mut self, context: &mut Context<'_>, patience: Option<u64>) -> Poll<Stop> {
        let awaits_continue = self.body.as_mut().is_some_and(|body| body.awaits_continue(&self.conn, context));
        let (runtime, awaits_client) = (&self.conn.runtime, !self.is_done && self.next.is_none() && !awaits_continue);
        if std::mem::replace(&mut self.awaits_client, awaits_client) != awaits_client {
            (self.since, self.grown) = (runtime.now.get(), 0);
        }
        let Some(timeout) = (if awaits_client { self.timeouts.body } else { patience }) else { return Poll::Pending };
        let (deadline, now) = (self.since + timeout, runtime.now.get());
        if deadline <= now {
            awaits_client.then(|| runtime.count(ProxyEvent::BodyTimeout));
            return Poll::Ready(if awaits_client { Stop::SlowClient } else { Stop::SlowServer });
        }
        // A timer that fires early only sets the next, which is cheaper than moving it for each frame.
        self.timer.take_if(|(time, _)| *time <= now || *time > deadline);
        let (_, timer) = self.timer.get_or_insert_with(|| (deadline, runtime.sleep(deadline - now)));
        _ = Pin::new(timer).poll(context);
        Poll::Pending
    }
}
