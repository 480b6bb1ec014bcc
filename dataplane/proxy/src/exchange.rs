//! One request: to the limits, to a server, and its response back.

use std::cell::{Cell, RefCell};
use std::pin::Pin;
use std::rc::Rc;

use bytes::Bytes;
use http::header::{TRANSFER_ENCODING, UPGRADE};
use http::request::Parts;
use http::{Method, Request, Response, StatusCode, Version};
use hyper::body::Incoming;
use ratewall_limits::{Address, NoBackend, ProxiedRequest, RequestRefusal};

use crate::body::{Download, Reply, Unread, Upload};
use crate::client::Client;
use crate::deadlines::Busy;
use crate::desk::Desk;
use crate::executor::Promised;
use crate::link::{Fault, Link};
use crate::replies::{self, Outcome, cancelled};
use crate::servers::{Server, Switched};
use crate::{Admission, EngineHandle, ProxyEvent, headers};

/// How many connections a request may try.
const ATTEMPTS: usize = 3;
/// Of one connection's requests in progress. HPACK lets a client repeat kilobytes for a byte each time.
const MAX_HEAD_BYTES: usize = 2 << 20;

/// Counts a head among those of its connection.
struct Held(Rc<Client>, usize);

impl Held {
    fn new(client: &Rc<Client>, size: usize) -> Option<Self> {
        client.head_bytes.set(Some(client.head_bytes.get() + size).filter(|&bytes| bytes <= MAX_HEAD_BYTES)?);
        Some(Self(Rc::clone(client), size))
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.0.head_bytes.set(self.0.head_bytes.get() - self.1);
    }
}

/// An admitted request. It holds its places under the limits until it is dropped.
pub(crate) struct Visit {
    pub(crate) client: Rc<Client>,
    /// Behind a trusted proxy, the forwarded client.
    requester: Address,
    is_from_trusted_proxy: bool,
    errand: RefCell<ProxiedRequest>,
    /// Its server's, once it has one.
    link: Cell<Option<Rc<Link>>>,
    _busy: Busy,
}

impl Visit {
    fn desk(&self) -> &Rc<Desk> {
        &self.client.link.desk
    }

    fn reach(&self, engine: &mut dyn EngineHandle, reuse: bool) -> Result<Server, NoBackend> {
        let server = Server::reach(&self.client, self.requester, engine, &mut self.errand.borrow_mut(), reuse)?;
        self.link.set(Some(Rc::clone(server.link())));
        Ok(server)
    }

    async fn reach_later(self: &Rc<Self>, reuse: bool) -> Result<Server, NoBackend> {
        let visit = Rc::clone(self);
        self.desk().ask(move |engine| visit.reach(engine, reuse)).await.unwrap_or(Err(NoBackend::Down))
    }
}

impl Drop for Visit {
    fn drop(&mut self) {
        let (errand, now) = (*self.errand.get_mut(), self.desk().now.get());
        let traffic = self.link.take().map(|link| link.traffic.take()).unwrap_or_default();
        self.desk().tell(move |engine| engine.limiter().end_proxied(errand, traffic, now));
    }
}

/// Keeps a request in progress for as long as the protocol that it switched to is spoken.
pub(crate) struct Tunnel {
    pub(crate) server: Promised<Switched>,
    pub(crate) visit: Rc<Visit>,
    pub(crate) busy: Rc<Busy>,
}

enum Decision {
    Refused(RequestRefusal),
    Answered(Response<Vec<Bytes>>),
    Delayed(Rc<Visit>, u64),
    Admitted(Rc<Visit>, Result<Server, NoBackend>),
}

/// hyper polls the future at least once, which puts the request to the limits. So cancelled streams count.
pub(crate) fn start(client: &Rc<Client>, request: Request<Incoming>) -> Pin<Box<dyn Future<Output = Outcome>>> {
    let (mut head, body) = request.into_parts();
    let body = Unread::new(body, &client.link, head.version);
    let (version, is_head) = (head.version, head.method == Method::HEAD);
    let own = move |status| Ok(replies::status(status, version, is_head));
    let (client, size) = (Rc::clone(client), headers::size(&head));
    // A head that is refused goes now, since other connections may decode theirs before this task has its turn.
    let Some(held) = Held::new(&client, size) else {
        client.link.desk.count(ProxyEvent::MemoryFull);
        return Box::pin(async move { own(StatusCode::SERVICE_UNAVAILABLE) });
    };
    let busy = Busy::new(&client.link);
    Box::pin(async move {
        let (desk, _held) = (&client.link.desk, held);
        desk.tasks.spend(size);
        let wants_upgrade = match headers::tidy(&mut head, body.is_some(), &client) {
            Ok(wants_upgrade) => wants_upgrade,
            Err(status) => {
                desk.count(ProxyEvent::MalformedHead);
                return own(status);
            }
        };
        let asker = Rc::clone(&client);
        let decided = desk.ask(move |engine| Some((decide(engine, asker, busy, &head)?, head)));
        let (decision, mut head) = decided.await.flatten().ok_or_else(cancelled)?;
        let (visit, server) = match decision {
            Decision::Refused(refusal) => return replies::refuse(&client.link, &refusal, &head),
            Decision::Answered(response) => return Ok(response.map(|parts| Reply::Own(parts.into()))),
            Decision::Admitted(visit, server) => (visit, server),
            Decision::Delayed(visit, delay_ns) => {
                visit.desk().sleep(delay_ns).await;
                let server = visit.reach_later(true).await;
                (visit, server)
            }
        };
        headers::forward(&mut head, &client, visit.is_from_trusted_proxy);
        match fetch(&visit, server, head, body, wants_upgrade).await {
            Ok((response, server)) => relay(visit, server, response, version).await,
            Err(status) => {
                match status {
                    StatusCode::BAD_GATEWAY => visit.desk().count(ProxyEvent::BadGateway),
                    StatusCode::GATEWAY_TIMEOUT => visit.desk().count(ProxyEvent::GatewayTimeout),
                    _ => {}
                }
                own(status)
            }
        }
    })
}

/// `None` if the client has gone.
fn decide(engine: &mut dyn EngineHandle, client: Rc<Client>, busy: Busy, head: &Parts) -> Option<Decision> {
    let request = headers::view(head);
    let admission = engine.admit(client.link.flow()?, &request, &|server| client.is_warm(server));
    let requester = engine.limiter().requester_of(client.link.addrs.remote.ip().into(), &request);
    Some(match admission {
        Admission::Refuse(refusal) => Decision::Refused(refusal),
        Admission::Respond(response) => Decision::Answered(response),
        Admission::Admit { request, delay_ns, is_from_trusted_proxy } => {
            let (errand, link) = (request.into(), None.into());
            let visit = Rc::new(Visit { client, requester, is_from_trusted_proxy, errand, link, _busy: busy });
            if delay_ns > 0 {
                return Some(Decision::Delayed(visit, delay_ns));
            }
            let server = visit.reach(engine, true);
            Decision::Admitted(visit, server)
        }
    })
}

/// Gets a response's head, with the promise of the stream if that is a 101; or else the status to answer with.
async fn fetch(
    visit: &Rc<Visit>,
    mut reached: Result<Server, NoBackend>,
    head: Parts,
    body: Option<Unread>,
    wants_upgrade: bool,
) -> Result<(Response<Incoming>, (Server, Option<Promised<Switched>>)), StatusCode> {
    let (mut unsent, mut failure) = (Some((head, body)), StatusCode::BAD_GATEWAY);
    for attempt in 1..=ATTEMPTS {
        let mut server = reached.map_err(|unserved| match unserved {
            NoBackend::NoRoute => StatusCode::NOT_FOUND,
            NoBackend::Full if attempt == 1 => StatusCode::SERVICE_UNAVAILABLE,
            NoBackend::Full | NoBackend::Down => failure,
        })?;
        let (link, is_reused) = (Rc::clone(server.link()), server.is_reused);
        let switched = wants_upgrade.then(|| server.inherit());
        unsent.as_ref().inspect(|(head, _)| server.reserve_for_login(&visit.client, &head.headers));
        if let Some(sender) = server.sender().await
            && let Some((head, body)) = unsent.take()
        {
            // A server may close an idle connection just as we use it (RFC 9112 section 9.3.1).
            unsent = (is_reused && body.is_none() && head.method.is_idempotent()).then(|| (head.clone(), None));
            link.activity.is_awaited.set(true);
            link.activity.moved_at.set(link.desk.now.get());
            let sent =
                sender.try_send_request(Request::from_parts(head, Upload { body, link: Rc::clone(&link) })).await;
            link.activity.is_awaited.set(false);
            let mut error = match sent {
                Ok(response) => {
                    server.reserve_for_login(&visit.client, response.headers());
                    return Ok((response, (server, switched)));
                }
                Err(error) => error,
            };
            if let Some((head, upload)) = error.take_message().map(Request::into_parts) {
                unsent = Some((head, upload.body));
            } else if error.error().is_user() && !matches!(link.fault.get(), Some(Fault::BodyTimeout | Fault::Evicted))
            {
                return Err(StatusCode::BAD_REQUEST);
            } else if error.error().is_parse() || link.fault.get() == Some(Fault::ServerTimeout) {
                unsent = None;
            }
        }
        failure = match link.fault.get() {
            Some(Fault::Evicted) => return Err(StatusCode::SERVICE_UNAVAILABLE),
            Some(Fault::BodyTimeout) => StatusCode::REQUEST_TIMEOUT,
            Some(Fault::ServerTimeout) => StatusCode::GATEWAY_TIMEOUT,
            _ => StatusCode::BAD_GATEWAY,
        };
        if unsent.is_none() || attempt == ATTEMPTS {
            break;
        }
        if !is_reused {
            visit.errand.borrow_mut().exclude_server();
        }
        reached = visit.reach_later(!is_reused).await;
    }
    Err(failure)
}

async fn relay(
    visit: Rc<Visit>,
    (server, switched): (Server, Option<Promised<Switched>>),
    response: Response<Incoming>,
    version: Version,
) -> Outcome {
    let (mut head, body) = response.into_parts();
    let (errand, status, link) = (*visit.errand.borrow(), head.status.as_u16(), &visit.client.link);
    if errand.awaits_status() && status >= 200 {
        let now = link.desk.now.get();
        if link.desk.ask(move |engine| engine.limiter().judge_proxied(&errand, status, now)).await == Some(true) {
            return replies::reset(link, version);
        }
    }
    let protocol = (head.status == StatusCode::SWITCHING_PROTOCOLS).then(|| head.headers.remove(UPGRADE));
    headers::strip(&mut head.headers);
    head.version = Version::HTTP_11;
    if head.headers.get(TRANSFER_ENCODING).is_some_and(|coding| coding == "chunked") {
        head.headers.remove(TRANSFER_ENCODING);
    }
    match (protocol, switched) {
        (None, _) => Ok(Response::from_parts(head, Reply::Relayed(Download::new(body, version, visit, server)))),
        (Some(Some(protocol)), Some(switched)) => {
            headers::switch_to(&mut head.headers, protocol);
            let tunnel = Tunnel { server: switched, visit: Rc::clone(&visit), busy: Rc::clone(&server.busy) };
            visit.client.tunnel.set(Some(tunnel));
            Ok(Response::from_parts(head, Reply::Own(Default::default())))
        }
        (Some(_), _) => {
            link.desk.count(ProxyEvent::BadGateway);
            Ok(replies::status(StatusCode::BAD_GATEWAY, version, false))
        }
    }
}
