//! Connections to servers, which any client's request may reuse unless they hold a login.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::pin;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use hashbrown::HashMap;
use http::HeaderMap;
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use ratewall_limits::{Assignment, Errand, Request, Unserved};

use crate::body::Upload;
use crate::client::Client;
use crate::deadlines::Busy;
use crate::executor::{Giver, Promised, promise};
use crate::link::Link;
use crate::stream::Stream;
use crate::{Event, Gate, headers, logins};

/// The stream after a 101, and what came behind that head.
pub(crate) type Switched = (Stream, Bytes);

pub(crate) struct Connection {
    pub(crate) link: Rc<Link>,
    pub(crate) to: Assignment,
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
        match self.owner.as_ref().map(Weak::upgrade) {
            None => Rc::clone(&self.link.desk).idle.put(self),
            Some(Some(owner)) => owner.logins.put(self),
            Some(None) => {}
        }
    }
}

/// By server, with the most lately used last, so that spare ones time out.
#[derive(Default)]
pub(crate) struct Idle(RefCell<HashMap<SocketAddr, Vec<Connection>>>);

impl Idle {
    pub(crate) fn has(&self, server: SocketAddr) -> bool {
        self.0.borrow().get(&server).and_then(|idle| idle.last()).is_some_and(Connection::is_usable)
    }

    fn take(&self, server: SocketAddr) -> Option<Connection> {
        self.0.borrow_mut().get_mut(&server)?.pop_if(|last| last.is_usable())
    }

    fn put(&self, connection: Connection) {
        self.0.borrow_mut().entry(connection.link.ends.remote).or_default().push(connection);
    }

    /// Forgets those that have closed.
    pub(crate) fn tidy(&self) {
        self.0.borrow_mut().retain(|_, idle| {
            idle.retain(Connection::is_usable);
            !idle.is_empty()
        });
    }

    pub(crate) fn clear(&self) -> bool {
        !self.0.take().is_empty()
    }
}

/// A connection that a request has to itself. Dropping it offers it to the next.
pub(crate) struct Server {
    connection: Option<Connection>,
    pub(crate) busy: Rc<Busy>,
    pub(crate) is_reused: bool,
}

impl Server {
    /// Takes a place on a server under its limits, and a connection to it.
    pub(crate) fn reach(
        client: &Client,
        gate: &mut dyn Gate,
        errand: &mut Errand,
        reuse: bool,
    ) -> Result<Self, Unserved> {
        let (desk, logins) = (&client.link.desk, &client.logins);
        logins.steer(errand);
        let server = gate.limiter().take_server(errand, &|server| reuse && client.is_warm(server), desk.now.get())?;
        let reused = reuse.then(|| logins.take(server.server).or_else(|| desk.idle.take(server.server))).flatten();
        let is_reused = reused.is_some();
        let connection = reused.or_else(|| {
            let (ends, header) = gate.dial(errand, &server, &|ends| desk.link(ends).is_none())?;
            let link = Link::connect(desk, gate, ends, &header)?;
            gate.count(Event::ServerConnection);
            open(link, server)
        });
        let connection = Connection { to: server, ..connection.ok_or(Unserved::Full)? };
        connection.link.pace.under.set(gate.limiter().meters_sub(server.placement).then_some(server.placement));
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
            self.link().desk.tasks.spawn(async move {
                let _busy = busy;
                if connection.sender.ready().await.is_ok() {
                    connection.release();
                }
            });
        }
    }
}

fn open(link: Rc<Link>, to: Assignment) -> Option<Connection> {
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
    let (watched, bequest) = (Rc::clone(&link), Rc::clone(&heir));
    link.desk.tasks.spawn(async move {
        if watched.opened().await
            && poll_fn(|context| connection.poll_without_shutdown(context)).await.is_ok()
            && let Some(heir) = bequest.take()
        {
            let http1::Parts { io, read_buf, .. } = connection.into_parts();
            heir.give((io.into_inner(), read_buf));
        }
    });
    Some(Connection { link, to, owner: None, sender, heir })
}
