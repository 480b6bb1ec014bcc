//! One request on an HTTP/2 connection, up to the head of its response.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::{Rc, Weak};
use std::task::Poll;
use std::time::Duration;

use h2::Reason;
use http::request::Parts;
use http::{Response, StatusCode};
use ratewall_limits::{Address, BackendChoice, Limiter};
use tokio::sync::oneshot;

use super::sending::{Sending, Stop};
use super::{Session, is_grpc};
use crate::conn::InFlight;
use crate::runtime::panics::DropGuard;
use crate::tls::TransportId;
use crate::upstream::{Interim, RequestBody, ResponseBody, ServerConn, Servers, Upstream};

/// A connection while a client's streams are on it. Each holds this, and the last offers it to the next client.
pub(in crate::upstream) struct Lease {
    connection: Option<ServerConn>,
    pub(in crate::upstream) session: Rc<Session>,
    pub(in crate::upstream) in_flight: Rc<InFlight>,
    requester: Address,
    /// Set by a login.
    pub(in crate::upstream) owner: Cell<Option<Weak<Upstream>>>,
    servers: Rc<Servers>,
}

impl Lease {
    pub(in crate::upstream) fn new(
        connection: ServerConn,
        session: Rc<Session>,
        requester: Address,
        servers: Rc<Servers>,
    ) -> Rc<Self> {
        let in_flight = Rc::new(InFlight::new(&connection.conn));
        Rc::new(Self { connection: Some(connection), session, in_flight, requester, owner: None.into(), servers })
    }

    /// Whether one more stream fits. Call it with a hold of its own, which counts as that stream.
    pub(in crate::upstream) fn has_room(
        self: &Rc<Self>,
        transport: TransportId,
        leads_there: impl Fn(Address, &BackendChoice) -> bool,
    ) -> bool {
        self.connection.as_ref().is_some_and(|connection| {
            connection.transport == transport
                && leads_there(self.requester, &connection.to)
                && connection.conn.fault.get().is_none()
                && Rc::strong_count(self) <= self.session.max_streams()
                && (self.session.is_opening() || connection.is_usable())
        })
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Some(mut connection) = self.connection.take().filter(|_| !std::thread::panicking()) {
            connection.owner = self.owner.take().or(connection.owner);
            connection.release(&self.servers.idle);
        }
    }
}

/// In nanoseconds. `None` is for ever.
#[derive(Clone, Copy)]
pub(in crate::upstream) struct Timeouts {
    /// The service's own `server_timeout`.
    own: Option<u64>,
    pub(super) server: Option<u64>,
    pub(super) body: Option<u64>,
    pub(super) body_min_bytes: usize,
}

impl Timeouts {
    pub(in crate::upstream) fn new(limiter: &Limiter, own: Option<Duration>) -> Self {
        let (options, nanos) = (limiter.options(), |time: Duration| time.as_nanos() as u64);
        Self {
            own: own.map(nanos),
            server: Some(nanos(own.unwrap_or(options.server_timeout))),
            body: limiter.request_timeouts()[1].map(nanos),
            body_min_bytes: options.request_body_min_bytes as usize,
        }
    }

    /// A call may be quiet for hours, either way and before its first answer. Its client gives it a deadline.
    fn for_grpc(self) -> Self {
        Self { server: self.own, body: None, ..self }
    }
}

pub(crate) enum StreamFailure {
    /// The server has not acted on it, and another connection may take it.
    NoRoom,
    /// The connection's fault says more.
    Broken,
    Answer(StatusCode),
}

/// A request's place on a connection.
pub(in crate::upstream) struct Place {
    pub(in crate::upstream) lease: Rc<Lease>,
    /// How many streams there were with this one.
    number: usize,
    timeouts: Timeouts,
}

impl Place {
    pub(in crate::upstream) fn new(lease: Rc<Lease>, timeouts: Timeouts) -> Self {
        Self { number: Rc::strong_count(&lease), lease, timeouts }
    }

    /// After a failure, `unsent` still has the request if that may be sent again.
    pub(in crate::upstream) async fn send(
        &self,
        unsent: &mut Option<(Parts, Option<RequestBody>)>,
        is_reused: bool,
        interim: &Interim,
    ) -> Result<Response<ResponseBody>, StreamFailure> {
        let (session, conn) = (&self.lease.session, &self.lease.in_flight.0);
        session.opened().await.then_some(()).ok_or(StreamFailure::Broken)?;
        let sender = session.sender().filter(|_| self.number <= session.max_streams());
        let mut sender = sender.ok_or(StreamFailure::NoRoom)?;
        let (head, body) = unsent.take().ok_or(StreamFailure::Broken)?;
        let request = session.request(head.clone()).map_err(StreamFailure::Answer)?;
        let is_repeatable = is_reused && body.is_none() && head.method.is_idempotent();
        let (mut response, stream) = sender.send_request(request, body.is_none()).map_err(|_| StreamFailure::Broken)?;
        let timeouts = if is_grpc(&head.headers) { self.timeouts.for_grpc() } else { self.timeouts };
        let mut sending = Sending::new(stream, body, conn, timeouts);
        let outcome = poll_fn(|context| {
            while let Poll::Ready(Some(Ok(head))) = response.poll_informational(context) {
                interim.push(head.status(), head.headers());
            }
            match Pin::new(&mut response).poll(context) {
                Poll::Pending => sending.poll_before_response(context).map(Err),
                answer => answer.map_ok(|head| head.map(|stream| DropGuard(Some(stream)))).map(Ok),
            }
        });
        let outcome = outcome.await;
        // If these panicked as they were dropped on the way out, what is being returned would leak.
        drop((response, sender));
        match outcome {
            Ok(Ok(response)) => {
                let upload = sending.has_more().then(|| {
                    let ((verdict, on_verdict), lease) = (oneshot::channel(), Rc::clone(&self.lease));
                    conn.runtime.tasks.spawn(conn, async move {
                        sending.finish(on_verdict).await;
                        drop(lease);
                    });
                    verdict
                });
                Ok(response.map(|stream| ResponseBody::http2(stream, upload)))
            }
            // RFC 9113 section 8.7.
            Ok(Err(error))
                if error.is_remote() && (error.is_go_away() || error.reason() == Some(Reason::REFUSED_STREAM)) =>
            {
                session.is_retired.set(true);
                *unsent = sending.rewind().map(|body| (head, body));
                Err(StreamFailure::NoRoom)
            }
            Ok(Err(error)) => {
                *unsent = (is_repeatable && error.is_io()).then_some((head, None));
                Err(StreamFailure::Broken)
            }
            Err(Stop::BadBody) => Err(StreamFailure::Answer(StatusCode::BAD_REQUEST)),
            Err(Stop::SlowClient) => Err(StreamFailure::Answer(StatusCode::REQUEST_TIMEOUT)),
            Err(Stop::SlowServer) => {
                // The whole connection may be dead.
                session.is_retired.set(true);
                Err(StreamFailure::Answer(StatusCode::GATEWAY_TIMEOUT))
            }
        }
    }
}
