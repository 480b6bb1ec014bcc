//! The health checks that need TLS or HTTP/2. One worker's proxy makes them, and the engine finds the servers.

use std::cell::{Cell, RefCell};
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;

use hashbrown::HashMap;
use http::header::{CONNECTION, HOST, USER_AGENT};
use http::{Request, Response};
use hyper::body::Body;
use ratewall_base::Time;
use ratewall_limits::{Address, Backend, Topology};
use ratewall_shared::policy::Check;
use tokio::io::AsyncWriteExt;
use tokio::sync::oneshot;

use super::dial::Dialer;
use super::http2::Session;
use super::{ResponseBody, Servers, Upload, http1};
use crate::conn::{Conn, ConnManager, Fault, InFlight, Stream};
use crate::engine::EngineHandle;
use crate::runtime::panics::DropGuard;

/// How soon a check tries again to start, while the last one goes on or the server's MAC address is not known.
const RETRY_NS: u64 = 5_000_000;
/// A server logs an error if its response is cut off, so we read this much before we do that.
const MOST_READ: usize = 1 << 20;

#[derive(Default)]
pub(crate) struct Checks {
    all: RefCell<Vec<Rc<Checker>>>,
    /// When to look at each of them next.
    queue: RefCell<BinaryHeap<Reverse<(Time, usize)>>>,
}

/// The checks of one server. The one under way holds it.
struct Checker {
    backend: Arc<Backend>,
    dialer: Rc<Dialer>,
    due: Cell<Time>,
    /// How much sooner than usual the second check comes. All new servers have their first at once.
    head_start: Cell<u64>,
    streak: Cell<u32>,
}

impl Checks {
    /// Checks of the backends that stay go on undisturbed.
    pub(crate) fn adopt(&self, topology: &Topology, servers: &Servers, now: Time) {
        let mut before: HashMap<_, _> =
            self.all.take().into_iter().map(|checker| (Arc::as_ptr(&checker.backend), checker)).collect();
        let (connectors, mut all) = (servers.connectors.borrow(), self.all.borrow_mut());
        for backend in topology.targets.values().flatten() {
            let Some(connector) = connectors.get(&backend.transport) else { continue };
            let golden_fraction = u128::from((all.len() as u32).wrapping_mul(0x9e37_79b9));
            all.push(before.remove(&Arc::as_ptr(backend)).unwrap_or_else(|| {
                Rc::new(Checker {
                    backend: Arc::clone(backend),
                    dialer: Rc::new(Dialer::new(connector, &servers.handshakes)),
                    due: now.into(),
                    head_start: (((backend.health.interval.as_nanos() * golden_fraction) >> 32) as u64).into(),
                    streak: 0.into(),
                })
            }));
        }
        self.queue.replace(all.iter().enumerate().map(|(number, each)| Reverse((each.due.get(), number))).collect());
    }

    /// Starts no more, so that a drain can end.
    pub(crate) fn stop(&self) {
        self.queue.take();
    }

    #[inline]
    pub(crate) fn next_deadline(&self) -> Time {
        self.queue.borrow().peek().map_or(Time::NEVER, |first| first.0.0)
    }

    /// Starts at most one.
    #[inline]
    pub(crate) fn poll(&self, manager: &Rc<ConnManager>, engine: &mut dyn EngineHandle, now: Time) {
        if self.next_deadline() <= now
            && let Some(mut first) = self.queue.borrow_mut().peek_mut()
        {
            first.0.0 = self.all.borrow()[first.0.1].start(manager, engine, now);
        }
    }
}

impl Checker {
    /// Says when to call it again.
    #[inline(never)]
    fn start(self: &Rc<Self>, manager: &Rc<ConnManager>, engine: &mut dyn EngineHandle, now: Time) -> Time {
        let health = &self.backend.health;
        if Rc::strong_count(self) > 1 {
            return now + RETRY_NS;
        }
        let server = SocketAddr::new(self.backend.endpoint.ip(), health.port.unwrap_or(self.backend.endpoint.port()));
        let is_free = &|addrs| manager.find(addrs).is_none();
        let source = self.backend.mac().and_then(|mac| engine.pick_check_source(server, mac, is_free));
        let late = now - self.due.get();
        match source.map(|(addrs, header)| Conn::connect(manager, Address::default(), addrs, &header)) {
            Some(conn) => conn.runtime.tasks.spawn(&conn, Rc::clone(self).check(InFlight::new(&conn))),
            None if late < health.timeout.as_nanos() as u64 => return now + RETRY_NS,
            None => self.record(false),
        }
        // Late checks keep their place in the interval, so that they do not bunch up after a stall.
        let interval = (health.interval.as_nanos() as u64).max(RETRY_NS);
        self.due.set(now + interval - (late + self.head_start.take()) % interval);
        self.due.get()
    }

    fn record(&self, is_healthy: bool) {
        let mut streak = self.streak.get();
        self.backend.record_check(is_healthy, &mut streak);
        self.streak.set(streak);
    }

    async fn check(self: Rc<Self>, in_flight: InFlight) {
        let conn = &in_flight.0;
        let mut timer = conn.runtime.sleep(self.backend.health.timeout.as_nanos() as u64);
        let mut asking = pin!(self.ask(conn));
        let answer = poll_fn(|context| match asking.as_mut().poll(context) {
            Poll::Pending => Pin::new(&mut timer).poll(context).map(|()| None),
            answer => answer,
        });
        let Some((is_healthy, mut rest)) = answer.await else {
            conn.abort(Fault::Broken);
            return self.record(false);
        };
        self.record(is_healthy);
        let mut read = 0;
        let is_whole = poll_fn(|context| {
            while let Some(body) = rest.as_mut().filter(|_| read <= MOST_READ) {
                match Pin::new(body).poll_frame(context) {
                    Poll::Ready(Some(Ok(frame))) => read += frame.data_ref().map_or(0, |data| data.len()),
                    Poll::Ready(_) => break,
                    Poll::Pending => return Pin::new(&mut timer).poll(context).map(|()| false),
                }
            }
            Poll::Ready(read <= MOST_READ)
        });
        if !is_whole.await {
            conn.abort(Fault::Broken);
        }
    }

    /// The verdict, and what is left to read. The connection closes in good order once that is dropped.
    async fn ask(&self, conn: &Rc<Conn>) -> Option<(bool, Option<ResponseBody>)> {
        let (stream, dialer, tasks) = (Stream(Rc::clone(conn)), Rc::clone(&self.dialer), &conn.runtime.tasks);
        let (mut io, request) = (self.dialer.dial(stream).await?, self.request(conn.addrs.remote));
        let response: Response<ResponseBody> = if dialer.connector.transport.is_http2 {
            let (session, driver) = Session::new(&dialer);
            tasks.spawn(conn, async move { driver.run(io, &dialer).await });
            session.opened().await.then_some(())?;
            let Some(request) = request else { return Some((true, None)) };
            let request = session.request(request.into_parts().0).ok()?;
            let (response, _) = session.sender()?.send_request(request, true).ok()?;
            response.await.ok()?.map(|stream| ResponseBody::http2(DropGuard(Some(stream)), None))
        } else {
            let Some(request) = request else {
                _ = io.shutdown().await;
                return Some((true, None));
            };
            let (opened, sender) = oneshot::channel();
            tasks.spawn(conn, async move {
                if let Some(mut io) = http1::run(io, opened, Rc::default()).await {
                    _ = io.shutdown().await;
                }
            });
            let request = request.map(|()| Upload::new(None, conn));
            sender.await.ok()?.send_request(request).await.ok()?.map(ResponseBody::Http1)
        };
        Some((matches!(response.status().as_u16(), 200..400), Some(response.into_body())))
    }

    /// `None` for a check that only connects.
    fn request(&self, server: SocketAddr) -> Option<Request<()>> {
        let Check::Http { path, host } = &self.backend.health.check else { return None };
        let name = self.backend.transport.tls.as_ref().and_then(|tls| tls.name.as_ref()).map(|name| name.to_str());
        let host = host.clone().or(name.filter(|name| !name.contains(':')).map(Into::into));
        // A config may have bytes in a path that `Uri` takes only in their escaped form.
        let escape = |c: char| if "\"#<>`".contains(c) { format!("%{:02X}", c as u8) } else { c.into() };
        let request = Request::get(path.chars().map(escape).collect::<String>());
        let request = request.header(HOST, host.unwrap_or_else(|| server.to_string()));
        request.header(USER_AGENT, "ratewall-health").header(CONNECTION, "close").body(()).ok()
    }
}
