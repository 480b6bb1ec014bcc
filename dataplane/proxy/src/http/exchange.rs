//! One request: to the limits, to a server, and its response back.

use std::pin::Pin;
use std::rc::Rc;

use bytes::Bytes;
use http::header::{TRANSFER_ENCODING, UPGRADE};
use http::request::Parts;
use http::{Method, Request, Response, StatusCode, Version};
use ratewall_limits::{NoBackend, RequestRefusal};
use tokio::sync::oneshot::Receiver;

use super::download::{Download, Reply};
use super::guard::RequestGuard;
use super::replies::{self, Outcome, cancelled};
use super::{Client, headers, target};
use crate::conn::{Fault, InFlight};
use crate::engine::{Admission, EngineHandle, ProxyEvent};
use crate::upstream::{Checkout, Interim, RequestBody, ResponseBody, StreamFailure, Upgraded, Upload};

/// How many connections a request may try.
const ATTEMPTS: usize = 3;
/// Of one connection's requests in progress. HPACK lets a client repeat kilobytes for a byte each time.
const MAX_HEAD_BYTES: usize = 2 << 20;

/// Counts a head among those of its connection.
struct HeadCharge(Rc<Client>, usize);

impl HeadCharge {
    fn new(client: &Rc<Client>, size: usize) -> Option<Self> {
        client.head_bytes.set(Some(client.head_bytes.get() + size).filter(|&bytes| bytes <= MAX_HEAD_BYTES)?);
        Some(Self(Rc::clone(client), size))
    }
}

impl Drop for HeadCharge {
    fn drop(&mut self) {
        self.0.head_bytes.set(self.0.head_bytes.get() - self.1);
    }
}

/// Keeps a request in progress for as long as the protocol that it switched to is spoken.
pub(super) struct Tunnel {
    pub(super) server: Receiver<Upgraded>,
    pub(super) guard: Rc<RequestGuard>,
    pub(super) in_flight: Rc<InFlight>,
}

enum Decision {
    Refused(RequestRefusal),
    Answered(Response<Vec<Bytes>>),
    Delayed(Rc<RequestGuard>, u64),
    Admitted(Rc<RequestGuard>, Result<Checkout, NoBackend>),
}

pub(super) type Answer = Pin<Box<dyn Future<Output = Outcome>>>;

/// The first poll puts the request to the limits.
pub(super) fn start(client: &Rc<Client>, mut head: Parts, body: Option<RequestBody>, interim: Interim) -> Answer {
    let (version, is_head) = (head.version, head.method == Method::HEAD);
    let own = move |status| Ok(replies::status(status, version, is_head));
    let (client, size) = (Rc::clone(client), headers::size(&head));
    // A head that is refused goes now, since other connections may decode theirs before this task has its turn.
    let Some(charge) = HeadCharge::new(&client, size) else {
        client.conn.runtime.count(ProxyEvent::MemoryFull);
        return Box::pin(async move { own(StatusCode::SERVICE_UNAVAILABLE) });
    };
    let in_flight = InFlight::new(&client.conn);
    Box::pin(async move {
        let (runtime, _charge) = (&client.conn.runtime, charge);
        runtime.tasks.spend(size);
        let wants_upgrade = match headers::normalize(&mut head, body.is_some(), &client) {
            Ok(wants_upgrade) => wants_upgrade,
            Err(status) => {
                runtime.count(ProxyEvent::MalformedHead);
                return own(status);
            }
        };
        let requesting = Rc::clone(&client);
        let decided = runtime.call(move |engine| Some((decide(engine, requesting, in_flight, &head)?, head)));
        let (decision, mut head) = decided.await.ok().flatten().ok_or_else(cancelled)?;
        let (guard, server) = match decision {
            Decision::Refused(refusal) => return replies::refuse(&client.conn, &refusal, &head),
            Decision::Answered(mut response) => {
                replies::add_date(response.headers_mut());
                return Ok(response.map(|parts| Reply::Own(parts.into())));
            }
            Decision::Admitted(guard, server) => (guard, server),
            Decision::Delayed(guard, delay_ns) => {
                guard.runtime().sleep(delay_ns).await;
                let server = guard.acquire_later(true).await;
                (guard, server)
            }
        };
        headers::forward(&mut head, &client, guard.is_from_trusted_proxy);
        match fetch(&guard, server, head, body, wants_upgrade, &interim).await {
            Ok((response, server)) => relay(guard, server, response, version, is_head).await,
            Err(status) => {
                match status {
                    StatusCode::BAD_GATEWAY => guard.runtime().count(ProxyEvent::BadGateway),
                    StatusCode::GATEWAY_TIMEOUT => guard.runtime().count(ProxyEvent::GatewayTimeout),
                    _ => {}
                }
                own(status)
            }
        }
    })
}

/// `None` if the client has gone.
fn decide(engine: &mut dyn EngineHandle, client: Rc<Client>, _in_flight: InFlight, head: &Parts) -> Option<Decision> {
    let request = headers::view(head);
    let admission = engine.admit(client.conn.flow()?, &request, &|server| client.upstream.has_idle_conn(server));
    let requester = engine.limiter().requester_of(client.sender.into(), &request);
    Some(match admission {
        Admission::Refuse(refusal) => Decision::Refused(refusal),
        Admission::Respond(response) => Decision::Answered(response),
        Admission::Admit { request, delay_ns, is_from_trusted_proxy } => {
            let (admitted, conn) = (request.into(), None.into());
            let guard = Rc::new(RequestGuard { client, requester, is_from_trusted_proxy, admitted, conn, _in_flight });
            if delay_ns > 0 {
                return Some(Decision::Delayed(guard, delay_ns));
            }
            let server = guard.acquire(engine, true);
            Decision::Admitted(guard, server)
        }
    })
}

/// Gets a response's head, with a receiver for the stream if that is a 101; or else the status to answer with.
async fn fetch(
    guard: &Rc<RequestGuard>,
    mut acquired: Result<Checkout, NoBackend>,
    head: Parts,
    body: Option<RequestBody>,
    wants_upgrade: bool,
    interim: &Interim,
) -> Result<(Response<ResponseBody>, (Checkout, Option<Receiver<Upgraded>>)), StatusCode> {
    let (mut unsent, mut failure) = (Some((head, body)), StatusCode::BAD_GATEWAY);
    for attempt in 1..=ATTEMPTS {
        let mut server = acquired.map_err(|cause| match cause {
            NoBackend::NoRoute => StatusCode::NOT_FOUND,
            NoBackend::Full if attempt == 1 => StatusCode::SERVICE_UNAVAILABLE,
            NoBackend::Full | NoBackend::Down => failure,
        })?;
        let (conn, is_reused) = (Rc::clone(server.conn()), server.is_reused);
        let upgraded = wants_upgrade.then(|| server.on_upgrade());
        unsent.as_ref().inspect(|(head, _)| server.pin_on_login(&guard.client.upstream, &head.headers));
        let on_stream = match server.send_http2(&mut unsent, interim) {
            Some(sending) => Some(sending.await),
            None => None,
        };
        if let Some(outcome) = on_stream {
            match outcome {
                Ok(response) => {
                    server.pin_on_login(&guard.client.upstream, response.headers());
                    return Ok((response, (server, None)));
                }
                Err(StreamFailure::Answer(status)) => return Err(status),
                Err(StreamFailure::NoRoom) if unsent.is_some() && attempt < ATTEMPTS => {
                    drop(server);
                    acquired = guard.acquire_later(true).await;
                    continue;
                }
                Err(_) => {}
            }
        } else if let Some(sender) = server.sender().await
            && let Some((head, body)) = unsent.take()
        {
            // A server may close an idle connection just as we use it (RFC 9112 section 9.3.1).
            unsent = (is_reused && body.is_none() && head.method.is_idempotent()).then(|| (head.clone(), None));
            conn.activity.awaits_response.set(true);
            conn.activity.moved_at.set(conn.runtime.now.get());
            target::restore(&head, &conn);
            let mut request = Request::from_parts(head, Upload::new(body, &conn));
            interim.listen(&mut request);
            let sent = sender.try_send_request(request).await;
            conn.activity.awaits_response.set(false);
            let mut error = match sent {
                Ok(response) => {
                    server.pin_on_login(&guard.client.upstream, response.headers());
                    return Ok((response.map(ResponseBody::Http1), (server, upgraded)));
                }
                Err(error) => error,
            };
            if let Some((head, upload)) = error.take_message().map(Request::into_parts) {
                unsent = Some((head, upload.body));
            } else if error.error().is_user() && !matches!(conn.fault.get(), Some(Fault::BodyTimeout | Fault::Evicted))
            {
                return Err(StatusCode::BAD_REQUEST);
            } else if error.error().is_parse() || conn.fault.get() == Some(Fault::ServerTimeout) {
                unsent = None;
            }
        }
        failure = match conn.fault.get() {
            Some(Fault::Evicted) => return Err(StatusCode::SERVICE_UNAVAILABLE),
            Some(Fault::BodyTimeout) => StatusCode::REQUEST_TIMEOUT,
            Some(Fault::ServerTimeout) => StatusCode::GATEWAY_TIMEOUT,
            _ => StatusCode::BAD_GATEWAY,
        };
        if unsent.is_none() || attempt == ATTEMPTS {
            break;
        }
        if !is_reused {
            guard.admitted.borrow_mut().exclude_server();
        }
        acquired = guard.acquire_later(!is_reused).await;
    }
    Err(failure)
}

async fn relay(
    guard: Rc<RequestGuard>,
    (server, upgraded): (Checkout, Option<Receiver<Upgraded>>),
    response: Response<ResponseBody>,
    version: Version,
    is_head: bool,
) -> Outcome {
    let (mut head, body) = response.into_parts();
    let (admitted, status, conn) = (*guard.admitted.borrow(), head.status.as_u16(), &guard.client.conn);
    if admitted.awaits_status() && status >= 200 {
        let now = conn.runtime.now.get();
        if conn.runtime.call(move |engine| engine.limiter().judge_proxied(&admitted, status, now)).await == Ok(true) {
            return replies::reset(conn, version);
        }
    }
    let protocol = (head.status == StatusCode::SWITCHING_PROTOCOLS).then(|| head.headers.remove(UPGRADE));
    let offer = (head.status == StatusCode::UPGRADE_REQUIRED).then(|| headers::take_upgrade(&mut head.headers));
    headers::strip(&mut head.headers);
    if let Some(protocols) = offer.flatten() {
        headers::switch_to(&mut head.headers, protocols);
    }
    let has_sound_length = headers::settle_length(&mut head.headers).is_some();
    if head.headers.get(TRANSFER_ENCODING).is_some_and(|coding| coding == "chunked") {
        head.headers.remove(TRANSFER_ENCODING);
    }
    match (protocol, upgraded) {
        (None, _) if has_sound_length => {
            Ok(Response::from_parts(head, Reply::Relayed(Download::new(body, guard, server))))
        }
        (Some(Some(protocol)), Some(upgraded)) => {
            headers::switch_to(&mut head.headers, protocol);
            let tunnel = Tunnel { server: upgraded, guard: Rc::clone(&guard), in_flight: Rc::clone(&server.in_flight) };
            guard.client.tunnel.upgrade().inspect(|slot| slot.set(Some(tunnel)));
            Ok(Response::from_parts(head, Reply::Own(Default::default())))
        }
        _ => {
            conn.runtime.count(ProxyEvent::BadGateway);
            Ok(replies::status(StatusCode::BAD_GATEWAY, version, is_head))
        }
    }
}
