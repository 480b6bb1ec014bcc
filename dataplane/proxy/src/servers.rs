//! Connections to servers, which any client's request may reuse unless they hold a login.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::pin::pin;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use http::HeaderMap;
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use ratewall_limits::{Address, BackendChoice, NoBackend, ProxiedRequest, Request};

use crate::body::Upload;
use crate::client::Client;
use crate::deadlines::Busy;
use crate::executor::{Giver, Promised, promise};
use crate::heap::uncounted;
use crate::link::Link;
use crate::stream::Stream;
use crate::{EngineHandle, ProxyEvent, headers, logins};

/// The stream after a 101, and what came behind that head.
pub(crate) type Switched = (Stream, Bytes);

pub(crate) struct Connection {
    pub(crate) link: Rc<Link>,
    pub(crate) to: BackendChoice,
    /// The only client that may use it, from the first sign of a login.
    owner: Option<Weak<Client>>,
    sender: SendRequest<Upload>,
    heir: Rc<Cell<Option<Giver<Switched>>>>,
}

impl Connection {
    pub(crate) fn is_usable(&self) -> bool {
        self.sender.is_ready() && self.link.state() == smoltcp::socket::tcp::State::Established
    }

    /// Offers it to the next request. It closes if its owner has gone.
    fn release(self) {
        self.link.pace.under.set(None);
        if !self.is_usable() || self.link.fault.get().is_some() {
            return;
        }
        match self.owner.as_ref().map(Weak::upgrade) {
            None => Rc::clone(&self.link.desk).idle.put(self),
            Some(Some(owner)) => owner.logins.put(self),
            Some(None) => {}
        }
    }
}

/// By server, with the most lately used last, so that spare ones time out.
#[derive(Default)]
pub(crate) struct Idle(RefCell<BTreeMap<(SocketAddr, u64), Connection>>);

fn all_to(server: SocketAddr) -> RangeInclusive<(SocketAddr, u64)> {
    (server, 0)..=(server, u64::MAX)
}

impl Idle {
    fn newest(&self, server: SocketAddr) -> Option<(SocketAddr, u64)> {
        let idle = self.0.borrow();
        idle.range(all_to(server)).next_back().filter(|(_, newest)| newest.is_usable()).map(|(&key, _)| key)
    }

    pub(crate) fn has(&self, server: SocketAddr) -> bool {
        self.newest(server).is_some()
    }

    fn take(&self, server: SocketAddr) -> Option<Connection> {
        self.remove(self.newest(server)?)
    }

    /// The one that has been idle longest of those to `server`, or to any one server.
    pub(crate) fn take_oldest(&self, server: Option<SocketAddr>) -> Option<Rc<Link>> {
        let server = server.or_else(|| Some(self.0.borrow().first_key_value()?.0.0))?;
        let oldest = *self.0.borrow().range(all_to(server)).next()?.0;
        Some(self.remove(oldest)?.link)
    }

    fn remove(&self, key: (SocketAddr, u64)) -> Option<Connection> {
        self.0.borrow_mut().remove(&key)
    }

    fn put(&self, connection: Connection) {
        let link = &connection.link;
        link.take_back();
        link.activity.idle_serial.set(link.desk.next_serial());
        let key = (link.addrs.remote, link.activity.idle_serial.get());
        uncounted(|| self.0.borrow_mut().insert(key, connection));
    }

    /// Call it when a connection's task is over.
    fn forget(&self, link: &Link) {
        self.remove((link.addrs.remote, link.activity.idle_serial.get()));
    }

    pub(crate) fn clear(&self) -> bool {
        !self.0.take().is_empty()
    }
}

/// Takes a connection out of the idle ones, however its task ends.
struct Running(Rc<Link>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.desk.idle.forget(&self.0);
    }
}

/// A connection that a request has to itself. Dropping it offers it to the next.
pub(crate) struct Server {
    connection: Option<Connection>,
    pub(crate) busy: Rc<Busy>,
    pub(crate) is_reused: bool,
}

impl Server {
    /// Takes a place on a server under its limits, and a connection to it, which counts for `requester`.
    pub(crate) fn reach(
        client: &Client,
        requester: Address,
        engine: &mut dyn EngineHandle,
        errand: &mut ProxiedRequest,
        reuse: bool,
    ) -> Result<Self, NoBackend> {
        let (desk, logins) = (&client.link.desk, &client.logins);
        logins.steer(errand);
        let server = engine.limiter().take_server(errand, &|server| reuse && client.is_warm(server), desk.now.get())?;
        let reused = reuse.then(|| logins.take(server.server).or_else(|| desk.idle.take(server.server))).flatten();
        let is_reused = reused.is_some();
        let connection = reused.or_else(|| {
            desk.slots.make_room(desk, engine, requester, server.server).then_some(())?;
            let (addrs, header) = engine.pick_source(errand, &server, &|addrs| desk.link(addrs).is_none())?;
            let link = Link::connect(desk, requester, addrs, &header)?;
            engine.count(ProxyEvent::ServerConnection);
            link.charge(|| open(Rc::clone(&link), server))
        });
        let connection = Connection { to: server, ..connection.ok_or(NoBackend::Full)? };
        connection.link.lend(&client.link, requester);
        connection.link.pace.under.set(engine.limiter().meters_sub(server.placement).then_some(server.placement));
        Ok(Self { busy: Rc::new(Busy::new(&connection.link)), connection: Some(connection), is_reused })
    }

    pub(crate) fn link(&self) -> &Rc<Link> {
        &self.busy.0
    }

    /// Makes the connection `client`'s alone if these headers, on their way in or out, are part of a login.
    pub(crate) fn reserve_for_login(&mut self, client: &Rc<Client>, headers: &HeaderMap) {
        if let Some(connection) = self.connection.as_mut().filter(|_| logins::is_login(headers)) {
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
    pub(crate) fn inherit(&self) -> Promised<Switched> {
        let (giver, promised) = promise();
        if let Some(connection) = &self.connection {
            connection.heir.set(Some(giver));
        }
        promised
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let Some(mut connection) = self.connection.take() else { return };
        if connection.sender.is_ready() {
            connection.heir.set(None);
            connection.release();
        } else if !connection.sender.is_closed() {
            // It is still connecting, or the last bytes of a body are on their way.
            let busy = Rc::clone(&self.busy);
            self.link().desk.tasks.spawn(self.link(), async move {
                let _busy = busy;
                if connection.sender.ready().await.is_ok() {
                    connection.release();
                }
            });
        }
    }
}

fn open(link: Rc<Link>, to: BackendChoice) -> Option<Connection> {
    let handshake = http1::Builder::new()
        .title_case_headers(true)
        .max_headers(headers::MAX_LINES)
        .max_buf_size(Request::MAX_HEAD)
        .handshake(TokioIo::new(Stream(Rc::clone(&link))));
    // HTTP/1 has no handshake of its own, so this is ready at once.
    let Poll::Ready(Ok((sender, mut connection))) = pin!(handshake).poll(&mut Context::from_waker(Waker::noop()))
    else {
        return None;
    };
    let heir = Rc::new(Cell::new(None::<Giver<Switched>>));
    let (running, bequest) = (Running(Rc::clone(&link)), Rc::clone(&heir));
    link.desk.tasks.spawn(&link, async move {
        if running.0.opened().await
            && poll_fn(|context| connection.poll_without_shutdown(context)).await.is_ok()
            && let Some(heir) = bequest.take()
        {
            let http1::Parts { io, read_buf, .. } = connection.into_parts();
            heir.give((io.into_inner(), read_buf));
        }
    });
    Some(Connection { link, to, owner: None, sender, heir })
}
