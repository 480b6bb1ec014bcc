//! Connections to servers, which any client's request may reuse unless they hold a login.

mod idle;
mod pinned;
mod upload;

use std::cell::Cell;
use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::pin;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use http::HeaderMap;
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
pub(crate) use idle::IdlePool;
use pinned::PinnedConns;
use ratewall_limits::{Address, BackendChoice, NoBackend, ProxiedRequest, Request};
use tokio::sync::oneshot::{self, Receiver, Sender};
pub(crate) use upload::{NextFrame, RequestBody, Upload};

use crate::conn::{Conn, InFlight, Stream};
use crate::engine::{EngineHandle, ProxyEvent};
use crate::runtime::TaskOwner;

/// In an HTTP/1 head, from a server or a client.
pub(crate) const MAX_HEADER_LINES: usize = 500;

/// The stream after a 101, and what came behind that head.
pub(crate) type Upgraded = (Stream, Bytes);

struct ServerConn {
    conn: Rc<Conn>,
    to: BackendChoice,
    /// The only client that may use it, from the first sign of a login.
    owner: Option<Weak<Upstream>>,
    sender: SendRequest<Upload>,
    on_upgrade: Rc<Cell<Option<Sender<Upgraded>>>>,
}

impl ServerConn {
    fn is_usable(&self) -> bool {
        self.sender.is_ready() && self.conn.state() == smoltcp::socket::tcp::State::Established
    }

    /// Offers it to the next request. It closes if its owner has gone.
    fn release(self, idle: &IdlePool) {
        self.conn.pacer.under.set(None);
        if !self.is_usable() || self.conn.fault.get().is_some() {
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
struct PoolGuard(Rc<Conn>, Rc<IdlePool>);

impl Drop for PoolGuard {
    fn drop(&mut self) {
        self.1.forget(&self.0);
    }
}

/// A client connection's way to servers.
pub(crate) struct Upstream {
    client: Rc<Conn>,
    idle: Rc<IdlePool>,
    pinned: PinnedConns,
}

impl Upstream {
    pub(crate) fn new(client: Rc<Conn>, idle: Rc<IdlePool>) -> Rc<Self> {
        Rc::new(Self { client, idle, pinned: PinnedConns::default() })
    }

    /// Whether its next request to `server` would need no new connection.
    pub(crate) fn has_idle_conn(&self, server: SocketAddr) -> bool {
        self.pinned.has(server) || self.idle.has(server)
    }

    /// Takes a place on a server under its limits, and a connection to it, which counts for `requester`.
    pub(crate) fn acquire(
        &self,
        requester: Address,
        engine: &mut dyn EngineHandle,
        request: &mut ProxiedRequest,
        reuse: bool,
    ) -> Result<Checkout, NoBackend> {
        let (Self { client, idle, pinned }, manager) = (self, &self.client.manager);
        pinned.steer(request);
        let has_idle_conn = |server| reuse && self.has_idle_conn(server);
        let to = engine.limiter().take_server(request, &has_idle_conn, client.runtime.now.get())?;
        let reused = reuse.then(|| pinned.take(to.server).or_else(|| idle.take(to.server))).flatten();
        let is_reused = reused.is_some();
        let connection = reused.or_else(|| {
            manager.quotas.make_room(manager, &**idle, engine, requester, to.server).then_some(())?;
            let (addrs, header) = engine.pick_source(request, &to, &|addrs| manager.find(addrs).is_none())?;
            let conn = Conn::connect(manager, requester, addrs, &header)?;
            engine.count(ProxyEvent::ServerConnection);
            conn.charge(|| open(Rc::clone(&conn), to, Rc::clone(idle)))
        });
        let connection = ServerConn { to, ..connection.ok_or(NoBackend::Full)? };
        connection.conn.lend(client, requester);
        connection.conn.pacer.under.set(engine.limiter().meters_sub(to.placement).then_some(to.placement));
        let in_flight = Rc::new(InFlight::new(&connection.conn));
        Ok(Checkout { connection: Some(connection), idle: Rc::clone(idle), in_flight, is_reused })
    }
}

/// A connection that a request has to itself. Dropping it offers it to the next.
pub(crate) struct Checkout {
    connection: Option<ServerConn>,
    idle: Rc<IdlePool>,
    pub(crate) in_flight: Rc<InFlight>,
    pub(crate) is_reused: bool,
}

impl Checkout {
    pub(crate) fn conn(&self) -> &Rc<Conn> {
        &self.in_flight.0
    }

    /// Makes the connection `client`'s alone if these headers, on their way in or out, are part of a login.
    pub(crate) fn pin_on_login(&mut self, client: &Rc<Upstream>, headers: &HeaderMap) {
        if let Some(connection) = self.connection.as_mut().filter(|_| pinned::is_login(headers)) {
            connection.owner = Some(Rc::downgrade(client));
        }
    }

    /// `None` if the connection could not be made.
    pub(crate) async fn sender(&mut self) -> Option<&mut SendRequest<Upload>> {
        let sender = &mut self.connection.as_mut()?.sender;
        sender.ready().await.ok()?;
        Some(sender)
    }

    /// The stream, once HTTP is done with it.
    pub(crate) fn on_upgrade(&self) -> Receiver<Upgraded> {
        let (sender, receiver) = oneshot::channel();
        if let Some(connection) = &self.connection {
            connection.on_upgrade.set(Some(sender));
        }
        receiver
    }
}

impl Drop for Checkout {
    fn drop(&mut self) {
        let Some(mut connection) = self.connection.take() else { return };
        if connection.sender.is_ready() {
            connection.on_upgrade.set(None);
            connection.release(&self.idle);
        } else if !connection.sender.is_closed() {
            // It is still connecting, or the last bytes of a body are on their way.
            let (in_flight, idle) = (Rc::clone(&self.in_flight), Rc::clone(&self.idle));
            self.conn().runtime.tasks.spawn(self.conn(), async move {
                let _in_flight = in_flight;
                if connection.sender.ready().await.is_ok() {
                    connection.release(&idle);
                }
            });
        }
    }
}

fn open(conn: Rc<Conn>, to: BackendChoice, idle: Rc<IdlePool>) -> Option<ServerConn> {
    let handshake = http1::Builder::new()
        .title_case_headers(true)
        .max_headers(MAX_HEADER_LINES)
        .max_buf_size(Request::MAX_HEAD)
        .handshake(TokioIo::new(Stream(Rc::clone(&conn))));
    // HTTP/1 has no handshake of its own, so this is ready at once.
    let Poll::Ready(Ok((sender, mut connection))) = pin!(handshake).poll(&mut Context::from_waker(Waker::noop()))
    else {
        return None;
    };
    let on_upgrade = Rc::new(Cell::new(None::<Sender<Upgraded>>));
    let (guard, slot) = (PoolGuard(Rc::clone(&conn), idle), Rc::clone(&on_upgrade));
    conn.runtime.tasks.spawn(&conn, async move {
        if guard.0.opened().await
            && poll_fn(|context| connection.poll_without_shutdown(context)).await.is_ok()
            && let Some(sender) = slot.take()
        {
            let http1::Parts { io, read_buf, .. } = connection.into_parts();
            _ = sender.send((io.into_inner(), read_buf));
        }
    });
    Some(ServerConn { conn, to, owner: None, sender, on_upgrade })
}
