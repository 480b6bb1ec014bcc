//! Connections to servers, which any client's request may reuse unless they hold a login.

mod body;
mod checks;
mod dial;
mod fields;
mod http1;
mod http2;
mod idle;
mod interim;
mod io;
mod pinned;
mod response;
mod servers;
mod upload;

use std::cell::RefCell;
use std::net::SocketAddr;
use std::rc::{Rc, Weak};

pub(crate) use body::{Feed, RequestBody};
pub(crate) use checks::Checks;
use dial::Dialer;
pub(crate) use fields::{write_field, write_fields, write_last_chunk};
use http::request::Parts;
use http::{HeaderMap, Response};
pub(crate) use http1::Upgraded;
use http2::{Lease, Place, Session, Timeouts};
pub(crate) use http2::{StreamFailure, is_grpc};
use hyper::client::conn::http1::SendRequest;
use idle::IdlePool;
pub(crate) use interim::Interim;
use io::ServerIo;
use pinned::PinnedConns;
use ratewall_limits::{Address, BackendChoice, NoBackend, ProxiedRequest};
pub(crate) use response::{BodyError, NextResponseFrame, ResponseBody};
pub(crate) use servers::Servers;
use tokio::sync::oneshot::{self, Receiver};
pub(crate) use upload::Upload;

use crate::conn::{Conn, InFlight, State, Stream};
use crate::engine::{EngineHandle, ProxyEvent};
use crate::runtime::TaskOwner;
use crate::tls::{ServiceSettings, TransportId};

/// In an HTTP/1 head, from a server or a client.
pub(crate) const MAX_HEADER_LINES: usize = 500;

struct ServerConn {
    conn: Rc<Conn>,
    to: BackendChoice,
    transport: TransportId,
    /// The only client that may use it, from the first sign of a login.
    owner: Option<Weak<Upstream>>,
    sender: Sender,
    on_upgrade: http1::Heir,
}

enum Sender {
    /// For HTTP/1, until the handshakes are over.
    Opening(Receiver<SendRequest<Upload>>),
    Http1(SendRequest<Upload>),
    Http2(Rc<Session>),
}

impl Sender {
    /// `None` if the connection could not be made, or has closed.
    async fn http1(&mut self) -> Option<&mut SendRequest<Upload>> {
        if let Self::Opening(opened) = self {
            *self = Self::Http1(opened.await.ok()?);
        }
        let Self::Http1(sender) = self else { return None };
        sender.ready().await.ok()?;
        Some(sender)
    }
}

impl ServerConn {
    /// Without a dialer it speaks HTTP/1.1 in the clear.
    fn open(conn: &Rc<Conn>, to: BackendChoice, dialer: Option<Rc<Dialer>>, servers: &Rc<Servers>) -> Self {
        let transport = dialer.as_ref().map(|dialer| dialer.connector.id).unwrap_or_default();
        let guard = PoolGuard { conn: Rc::clone(conn), transport, servers: Rc::clone(servers) };
        let (stream, on_upgrade, tasks) = (Stream(Rc::clone(conn)), http1::Heir::default(), &conn.runtime.tasks);
        let sender = match dialer {
            Some(dialer) if dialer.connector.transport.is_http2 => {
                let (session, driver) = Session::new(&dialer);
                tasks.spawn(conn, async move {
                    let _guard = guard;
                    if let Some(io) = dialer.dial(stream).await {
                        driver.run(io, &dialer).await;
                    }
                });
                Sender::Http2(session)
            }
            dialer => {
                let ((opened, sender), heir) = (oneshot::channel(), Rc::clone(&on_upgrade));
                tasks.spawn(conn, async move {
                    let guard = guard;
                    let io = match dialer {
                        Some(dialer) => dialer.dial(stream).await,
                        None => guard.conn.opened().await.then_some(ServerIo::Plain(stream)),
                    };
                    if let Some(io) = io {
                        http1::run(io, opened, heir).await;
                    }
                });
                Sender::Opening(sender)
            }
        };
        Self { conn: Rc::clone(conn), to, transport, owner: None, sender, on_upgrade }
    }

    fn is_usable(&self) -> bool {
        let is_ready = match &self.sender {
            Sender::Opening(_) => false,
            Sender::Http1(sender) => sender.is_ready(),
            Sender::Http2(session) => session.sender().is_some(),
        };
        is_ready && self.conn.state() == State::Established
    }

    fn leads_to(&self, server: SocketAddr, transport: TransportId) -> bool {
        self.to.server == server && self.transport == transport && self.is_usable()
    }

    /// Offers it to the next request. It closes if its owner has gone.
    fn release(self, idle: &IdlePool) {
        self.conn.pacer.under.set(None);
        if self.conn.fault.get().is_some() || !self.is_usable() {
            return;
        }
        match self.owner.as_ref().map(Weak::upgrade) {
            None => idle.put(self),
            Some(Some(owner)) => owner.pinned.put(self),
            Some(None) => {}
        }
    }
}

/// Takes a connection out of the idle ones, however its task ends.
struct PoolGuard {
    conn: Rc<Conn>,
    transport: TransportId,
    servers: Rc<Servers>,
}

impl Drop for PoolGuard {
    fn drop(&mut self) {
        self.servers.idle.forget(&self.conn, self.transport);
    }
}

/// A client connection's way to servers.
pub(crate) struct Upstream {
    client: Rc<Conn>,
    servers: Rc<Servers>,
    pinned: PinnedConns,
    /// The HTTP/2 connections that its requests are on.
    leases: RefCell<Vec<Weak<Lease>>>,
}

impl Upstream {
    pub(crate) fn new(client: Rc<Conn>, servers: Rc<Servers>) -> Rc<Self> {
        Rc::new(Self { client, servers, pinned: PinnedConns::default(), leases: RefCell::default() })
    }

    /// Whether its next request to `server` would need no new connection.
    pub(crate) fn has_idle_conn(&self, server: SocketAddr) -> bool {
        let transport =
            self.servers.connectors.borrow().of_service(&self.client.addrs.local).map(ServiceSettings::transport);
        transport.is_some_and(|transport| {
            self.pinned.has(server, transport)
                || self.servers.idle.has(server, transport)
                || self.find_lease(transport, |_, to| to.server == server).is_some()
        })
    }

    fn find_lease(&self, transport: TransportId, is_it: impl Fn(Address, &BackendChoice) -> bool) -> Option<Rc<Lease>> {
        self.leases.borrow().iter().filter_map(Weak::upgrade).find(|lease| lease.has_room(transport, &is_it))
    }

    /// Takes a place on a server under its limits, and a connection to it, which counts for `requester`.
    pub(crate) fn acquire(
        &self,
        requester: Address,
        engine: &mut dyn EngineHandle,
        request: &mut ProxiedRequest,
        reuse: bool,
    ) -> Result<Checkout, NoBackend> {
        let (Self { client, servers, pinned, .. }, manager) = (self, &self.client.manager);
        let (connectors, idle) = (servers.connectors.borrow(), &servers.idle);
        let settings = connectors.of_service(&client.addrs.local).ok_or(NoBackend::Down)?;
        let transport = settings.transport();
        pinned.steer(request);
        let has_idle_conn = |server| reuse && self.has_idle_conn(server);
        let to = engine.limiter().take_server(request, &has_idle_conn, client.runtime.now.get())?;
        // Bandwidth and traffic are counted by the connection, so its streams have one sub-service and one server.
        let is_alike = |other, there: &BackendChoice| other == requester && there.placement == to.placement;
        if reuse && let Some(lease) = self.find_lease(transport, is_alike) {
            let is_reused = !lease.session.is_opening();
            return Ok(Checkout::stream(lease, Timeouts::new(engine.limiter(), settings.timeout), is_reused));
        }
        let take = || pinned.take(to.server, transport).or_else(|| idle.take(to.server, transport));
        let reused = reuse.then(take).flatten();
        let is_reused = reused.is_some();
        let connection = reused.or_else(|| {
            manager.quotas.make_room(manager, idle, engine, requester, to.server).then_some(())?;
            let (addrs, header) = engine.pick_source(request, &to, &|addrs| manager.find(addrs).is_none())?;
            let conn = Conn::connect(manager, requester, addrs, &header);
            engine.count(ProxyEvent::ServerConnection);
            let dialer = settings.connector.as_ref().map(|connector| servers.dialer(to.server, connector));
            Some(conn.charge(|| ServerConn::open(&conn, to, dialer, servers)))
        });
        let connection = ServerConn { to, ..connection.ok_or(NoBackend::Full)? };
        connection.conn.lend(client, requester);
        connection.conn.pacer.under.set(engine.limiter().meters_sub(to.placement).then_some(to.placement));
        if let Sender::Http2(session) = &connection.sender {
            let lease = self.lease(Rc::clone(session), connection, requester);
            return Ok(Checkout::stream(lease, Timeouts::new(engine.limiter(), settings.timeout), is_reused));
        }
        connection.conn.activity.server_timeout.set(settings.timeout);
        let in_flight = Rc::new(InFlight::new(&connection.conn));
        Ok(Checkout { hold: Hold::Whole(Some(connection), Rc::clone(servers)), in_flight, is_reused })
    }

    fn lease(&self, session: Rc<Session>, connection: ServerConn, requester: Address) -> Rc<Lease> {
        let lease = Lease::new(connection, session, requester, Rc::clone(&self.servers));
        let mut leases = self.leases.borrow_mut();
        leases.retain(|lease| lease.strong_count() > 0);
        leases.push(Rc::downgrade(&lease));
        lease
    }
}

/// A request's hold on a connection. Dropping it offers that to the next.
pub(crate) struct Checkout {
    hold: Hold,
    pub(crate) in_flight: Rc<InFlight>,
    pub(crate) is_reused: bool,
}

enum Hold {
    /// HTTP/1.
    Whole(Option<ServerConn>, Rc<Servers>),
    Stream(Place),
}

impl Checkout {
    fn stream(lease: Rc<Lease>, timeouts: Timeouts, is_reused: bool) -> Self {
        Self { in_flight: Rc::clone(&lease.in_flight), hold: Hold::Stream(Place::new(lease, timeouts)), is_reused }
    }

    pub(crate) fn conn(&self) -> &Rc<Conn> {
        &self.in_flight.0
    }

    /// Makes the connection `client`'s alone if these headers, on their way in or out, are part of a login.
    pub(crate) fn pin_on_login(&mut self, client: &Rc<Upstream>, headers: &HeaderMap) {
        match &mut self.hold {
            _ if !pinned::is_login(headers) => {}
            Hold::Whole(connection, _) => connection.iter_mut().for_each(|it| it.owner = Some(Rc::downgrade(client))),
            Hold::Stream(place) => place.lease.owner.set(Some(Rc::downgrade(client))),
        }
    }

    /// `None` unless it is on HTTP/2. After a failure, `unsent` still has the request if that may be sent again.
    pub(crate) fn send_http2(
        &self,
        unsent: &mut Option<(Parts, Option<RequestBody>)>,
        interim: &Interim,
    ) -> Option<impl Future<Output = Result<Response<ResponseBody>, StreamFailure>>> {
        let Hold::Stream(place) = &self.hold else { return None };
        // Boxed, so that requests over HTTP/1 do not carry its state.
        Some(Box::pin(place.send(unsent, self.is_reused, interim)))
    }

    /// For HTTP/1. `None` if the connection could not be made.
    pub(crate) async fn sender(&mut self) -> Option<&mut SendRequest<Upload>> {
        let Hold::Whole(slot, _) = &mut self.hold else { return None };
        if slot.as_mut()?.sender.http1().await.is_none() {
            *slot = None;
        }
        if let Sender::Http1(sender) = &mut slot.as_mut()?.sender { Some(sender) } else { None }
    }

    /// The stream, once HTTP is done with it.
    pub(crate) fn on_upgrade(&self) -> Receiver<Upgraded> {
        let (sender, receiver) = oneshot::channel();
        if let Hold::Whole(Some(connection), _) = &self.hold {
            connection.on_upgrade.set(Some(sender));
        }
        receiver
    }
}

impl Drop for Checkout {
    fn drop(&mut self) {
        let Hold::Whole(slot, servers) = &mut self.hold else { return };
        let Some(mut connection) = slot.take() else { return };
        match &connection.sender {
            Sender::Http1(sender) if sender.is_ready() => {
                connection.on_upgrade.set(None);
                connection.release(&servers.idle);
            }
            Sender::Http1(sender) if sender.is_closed() => {}
            // It is still connecting, or the last bytes of a body are on their way.
            _ => {
                let (in_flight, servers) = (Rc::clone(&self.in_flight), Rc::clone(servers));
                self.conn().runtime.tasks.spawn(self.conn(), async move {
                    let _in_flight = in_flight;
                    if connection.sender.http1().await.is_some() {
                        connection.release(&servers.idle);
                    }
                });
            }
        }
    }
}
