//! Ends what has been idle or stuck for too long, and sizes TCP buffers by the memory that is free.
//! A sweep checks each connection about twice a second, so requests set no timers.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use ratewall_base::Time;
use ratewall_shared::dataplane::Drain;
use slab::Slab;

use super::eviction::evict;
use super::{Conn, ConnManager, ConnTable, Fault, State, drain, memory};
use crate::engine::{EngineHandle, Peer, ProxyEvent};
use crate::runtime::{TaskId, panics};

const SECOND: u64 = 1_000_000_000;
const ROUND_NS: u64 = SECOND / 2;
const STEP_NS: u64 = SECOND / 1_000;

const CLIENT_CONNECT: Duration = Duration::from_secs(20);
const SERVER_CONNECT: Duration = Duration::from_secs(3);
/// Apache and Node.js close after 5 s, and it is best that we are first.
const SERVER_IDLE: Duration = Duration::from_secs(4);
/// With bytes waiting, and none taken.
pub(crate) const STALL: Duration = Duration::from_secs(300);
const STALL_UNDER_PRESSURE: Duration = Duration::from_secs(5);
/// After we have begun to close: of silence, and in all.
const LINGER: Duration = Duration::from_secs(10);
const LONGEST_LINGER: Duration = Duration::from_secs(300);
/// A client that has closed looks like one that only has no more to say, until it is sent something. It may wait for a
/// response's head as any other does, and otherwise for this long.
const HALF_CLOSED: Duration = Duration::from_secs(60);
const CHECKS_PER_STEP: u64 = 1_024;
/// More at once could overflow a port's queue, and a reset is not sent again.
const RESETS_PER_STEP: usize = 64;

#[derive(Clone, Copy, Default)]
pub(crate) struct Sweep {
    stepped_at: Time,
    position: usize,
    /// The checks that are due and not yet made.
    due: u64,
}

impl Sweep {
    pub(crate) fn is_behind(self) -> bool {
        self.due > 0
    }
}

/// What a connection is doing, and since when.
#[derive(Default)]
pub(crate) struct Activity {
    /// Requests in progress. A tunnel is one.
    requests: Cell<u32>,
    /// When the last request ended, or closing began.
    idle_since: Cell<Time>,
    /// When a byte last arrived, was read or was acknowledged.
    pub(crate) moved_at: Cell<Time>,
    pub(crate) is_closing: Cell<bool>,
    /// A client's: when a TLS handshake or an HTTP/1 head began that has not ended.
    pub(crate) head_since: Cell<Option<Time>>,
    /// It is closing because that took too long.
    pub(crate) has_timed_out: Cell<bool>,
    pub(crate) is_http1: Cell<bool>,
    pub(crate) is_tunnel: Cell<bool>,
    /// A client's: for each HTTP/2 response that waits for it, its task, and since when.
    stream_timers: RefCell<Slab<(TaskId, Time)>>,
    /// A server's: its place among the idle ones, when it was last one of them.
    pub(crate) idle_serial: Cell<u64>,
    /// A server's: it holds a client's login, and may be idle for as long as that client stays.
    pub(crate) is_pinned: Cell<bool>,
    /// A server's: it has a request, and has not sent the head of its response.
    pub(crate) awaits_response: Cell<bool>,
    /// A server's: how long that may take, where its service says.
    pub(crate) server_timeout: Cell<Option<Duration>>,
    /// A server's: it is waiting for the client's body, which has grown by `uploaded` since `upload_mark`.
    pub(crate) awaits_body: Cell<bool>,
    pub(crate) uploaded: Cell<u64>,
    upload_mark: Cell<Time>,
}

impl Activity {
    pub(crate) fn new(now: Time) -> Self {
        Self { idle_since: now.into(), moved_at: now.into(), ..Self::default() }
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.requests.get() == 0
    }

    pub(super) fn idle_for(&self, now: Time) -> Duration {
        Duration::from_nanos(now - self.idle_since.get())
    }

    pub(crate) fn on_read(&self, now: Time) {
        self.moved_at.set(now);
        if self.is_http1.get() && self.is_idle() {
            self.head_since.set(self.head_since.get().or(Some(now)));
        }
    }

    pub(crate) fn close(&self, now: Time) {
        if !self.is_closing.replace(true) {
            self.idle_since.set(now);
        }
    }
}

/// Counts as a request in progress on its connection.
pub(crate) struct InFlight(pub(crate) Rc<Conn>);

impl InFlight {
    pub(crate) fn new(conn: &Rc<Conn>) -> Self {
        let activity = &conn.activity;
        activity.requests.set(activity.requests.get() + 1);
        activity.head_since.set(None);
        activity.upload_mark.set(conn.runtime.now.get());
        if conn.manager.drain.get().is_some() && conn.peer == Peer::Client {
            conn.begin_close();
        }
        Self(Rc::clone(conn))
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        let activity = &self.0.activity;
        activity.requests.set(activity.requests.get() - 1);
        activity.idle_since.set(self.0.runtime.now.get());
    }
}

/// A response to an HTTP/2 client, which can leave it waiting with nothing for TCP to show: by a closed window.
pub(crate) struct StreamTimer(Rc<Conn>, usize);

impl StreamTimer {
    /// It must stay with the task that makes it, which is its stream's.
    pub(crate) fn new(conn: &Rc<Conn>) -> Self {
        let timer = (conn.runtime.tasks.current(), conn.runtime.now.get());
        Self(Rc::clone(conn), conn.activity.stream_timers.borrow_mut().insert(timer))
    }
}

impl Drop for StreamTimer {
    fn drop(&mut self) {
        self.0.activity.stream_timers.borrow_mut().remove(self.1);
    }
}

/// Every connection is due for a check at once.
pub(crate) fn begin_drain(manager: &ConnManager, conns: &ConnTable, step: Drain) {
    manager.drain.set(Some(step));
    manager.sweep.set(Sweep { due: conns.span() as u64, ..manager.sweep.get() });
}

pub(crate) fn sweep(manager: &ConnManager, conns: &RefCell<ConnTable>, engine: &mut dyn EngineHandle) {
    if manager.drain.get() == Some(Drain::Reset) {
        return reset_some(manager, conns, engine);
    }
    let (mut sweep, now) = (manager.sweep.get(), manager.runtime.now.get());
    let (elapsed, span) = (now - sweep.stepped_at, conns.borrow().span());
    let more = span as u64 * elapsed.min(ROUND_NS) / ROUND_NS;
    if elapsed >= STEP_NS && more > 0 {
        (sweep.stepped_at, sweep.due) = (now, (sweep.due + more).min(span as u64));
    }
    for _ in 0..sweep.due.min(CHECKS_PER_STEP) {
        let conn = conns.borrow().get(sweep.position);
        conn.inspect(|conn| check(conn, engine));
        (sweep.position, sweep.due) = ((sweep.position + 1) % span, sweep.due - 1);
    }
    manager.sweep.set(sweep);
}

#[cold]
fn reset_some(manager: &ConnManager, conns: &RefCell<ConnTable>, engine: &mut dyn EngineHandle) {
    let (mut sweep, now, span) = (manager.sweep.get(), manager.runtime.now.get(), conns.borrow().span());
    if now - sweep.stepped_at < STEP_NS {
        return;
    }
    let next = |_| {
        sweep.position = (sweep.position + 1) % span;
        conns.borrow().get(sweep.position)
    };
    let open = (0..span.min(CHECKS_PER_STEP as usize)).filter_map(next);
    open.take(RESETS_PER_STEP).for_each(|conn| drain::reset(&conn, engine));
    let left = manager.count(Peer::Client) + manager.count(Peer::Server);
    manager.sweep.set(Sweep { stepped_at: now, due: left as u64, ..sweep });
}

fn check(conn: &Rc<Conn>, engine: &mut dyn EngineHandle) {
    let (manager, activity) = (&conn.manager, &conn.activity);
    let age = |since: Time| Duration::from_nanos(manager.runtime.now.get() - since);
    let (idle, quiet) = (activity.idle_for(manager.runtime.now.get()), age(activity.moved_at.get()));
    if manager.drain.get().is_some() && drain::wind_down(conn, engine, quiet) {
        return;
    }
    conn.tcp.borrow_mut().set_buffer_limit(memory::buffer_limit(manager, conn.client.get()));
    let unsent = conn.has_unsent();
    // Bytes that we have not read say nothing: they wait for the other connection, which may be slow and moving.
    let is_under_pressure = quiet >= STALL_UNDER_PRESSURE && memory::is_low_for(manager, conn.client.get());
    let stall = if is_under_pressure { STALL_UNDER_PRESSURE } else { STALL };
    let is_stuck = unsent && quiet >= stall;
    if !is_stuck {
        end_stalled_streams(conn, engine, stall);
    }
    let is_idle = activity.is_idle();
    let is_half_closed = conn.peer == Peer::Client && conn.state() == State::CloseWait && !activity.is_tunnel.get();
    if conn.is_opening() {
        if quiet >= if conn.peer == Peer::Server { SERVER_CONNECT } else { CLIENT_CONNECT } {
            conn.abort(Fault::ServerTimeout);
        }
    } else if is_stuck {
        engine.count(ProxyEvent::Stalled);
        conn.abort(Fault::ServerTimeout);
    } else if is_half_closed && !is_idle && !unsent && quiet >= HALF_CLOSED && !awaits_response(conn) {
        conn.abort(Fault::Broken);
    } else if activity.is_closing.get() {
        let longest = if activity.has_timed_out.get() { LINGER } else { LONGEST_LINGER };
        if is_idle && !unsent && (quiet.min(idle) >= LINGER || idle >= longest) {
            conn.abort(Fault::Broken);
        }
    } else if conn.peer == Peer::Client {
        check_client(conn, engine, is_idle.then_some(idle), activity.head_since.get().map(age));
    } else if is_idle && idle >= SERVER_IDLE && !activity.is_pinned.get() {
        conn.abort(Fault::Broken);
    } else {
        check_server(conn, engine, quiet, age(activity.upload_mark.get()));
    }
}

fn awaits_response(client: &Conn) -> bool {
    client.borrowed().iter().any(|server| server.activity.awaits_response.get())
}

/// Dropping its task resets a stream.
fn end_stalled_streams(conn: &Rc<Conn>, engine: &mut dyn EngineHandle, stall: Duration) {
    let is_over = |since: Time| Duration::from_nanos(conn.runtime.now.get() - since) >= stall;
    let stream_timers = conn.activity.stream_timers.borrow();
    let stalled: Vec<_> =
        stream_timers.iter().filter_map(|(_, &(task, since))| is_over(since).then_some(task)).collect();
    drop(stream_timers);
    for task in stalled {
        engine.count(ProxyEvent::Stalled);
        if panics::catch(|| drop(conn.runtime.tasks.take(task))).is_err() {
            return evict(conn, engine, ProxyEvent::Panic);
        }
    }
}

fn check_client(conn: &Conn, engine: &mut dyn EngineHandle, idle: Option<Duration>, head: Option<Duration>) {
    let limiter = engine.limiter();
    let (idle_timeout, head_timeout) = (limiter.options().proxy_idle_timeout, limiter.request_timeouts()[0]);
    let is_overdue = match head.zip(head_timeout) {
        Some((head, timeout)) => head >= timeout,
        None => idle.is_some_and(|idle| idle >= idle_timeout),
    };
    if is_overdue {
        head.inspect(|_| engine.count(ProxyEvent::HeadTimeout));
        conn.activity.has_timed_out.set(head.is_some());
        conn.begin_close();
    }
}

fn check_server(conn: &Rc<Conn>, engine: &mut dyn EngineHandle, quiet: Duration, marked: Duration) {
    let (activity, limiter) = (&conn.activity, engine.limiter());
    let (options, body_timeout) = (limiter.options(), limiter.request_timeouts()[1]);
    let server_timeout = activity.server_timeout.get().unwrap_or(options.server_timeout);
    if activity.awaits_response.get() && !activity.awaits_body.get() && quiet >= server_timeout {
        conn.abort(Fault::ServerTimeout);
    } else if !activity.awaits_body.get() || activity.uploaded.get() >= options.request_body_min_bytes.into() {
        activity.uploaded.set(0);
        activity.upload_mark.set(conn.runtime.now.get());
    } else if body_timeout.is_some_and(|timeout| marked >= timeout) {
        engine.count(ProxyEvent::BodyTimeout);
        conn.abort(Fault::BodyTimeout);
    }
}
