//! Ends what has been idle or stuck for too long, and frees the memory of quiet connections.
//! A sweep visits each link about twice a second, so requests set no timers.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use slab::Slab;
use smoltcp::socket::tcp::State;

use crate::desk::Desk;
use crate::eviction::evict;
use crate::executor::TaskId;
use crate::link::{Fault, Link};
use crate::{EngineHandle, Peer, ProxyEvent, memory, panics};

const SECOND: u64 = 1_000_000_000;
const ROUND_NS: u64 = SECOND / 2;
const STEP_NS: u64 = SECOND / 1_000;

const CLIENT_CONNECT: Duration = Duration::from_secs(20);
const SERVER_CONNECT: Duration = Duration::from_secs(3);
/// Apache and Node.js close after 5 s, and it is best that we are first.
const SERVER_IDLE: Duration = Duration::from_secs(4);
/// With bytes waiting, and none taken.
const STALL: Duration = Duration::from_secs(300);
const STALL_UNDER_PRESSURE: Duration = Duration::from_secs(5);
/// After we have begun to close: of silence, and in all.
const LINGER: Duration = Duration::from_secs(10);
const LONGEST_LINGER: Duration = Duration::from_secs(300);
/// A client that has closed looks like one that only has no more to say. The second kind gets this long to be answered.
const HALF_CLOSED: Duration = Duration::from_secs(2);
const SHRINK_AFTER: Duration = Duration::from_secs(1);
const VISITS_PER_STEP: u64 = 1_024;

#[derive(Clone, Copy, Default)]
pub(crate) struct Sweep {
    stepped_at: u64,
    position: usize,
    /// The visits that are due and not yet made.
    due: u64,
}

impl Sweep {
    pub(crate) fn is_behind(self) -> bool {
        self.due > 0
    }
}

/// What a link is doing, and since when.
#[derive(Default)]
pub(crate) struct Activity {
    /// Requests in progress. A tunnel is one.
    requests: Cell<u32>,
    /// When the last request ended, or closing began.
    idle_since: Cell<u64>,
    /// When a byte last arrived, was read or was acknowledged.
    pub(crate) moved_at: Cell<u64>,
    pub(crate) is_closing: Cell<bool>,
    /// A client's: when a TLS handshake or an HTTP/1 head began that has not ended.
    pub(crate) head_since: Cell<Option<u64>>,
    /// It is closing because that took too long.
    pub(crate) is_late: Cell<bool>,
    pub(crate) is_http1: Cell<bool>,
    pub(crate) is_tunnel: Cell<bool>,
    /// A client's: for each HTTP/2 response, its task, and since when the client has been the one to wait for.
    offers: RefCell<Slab<(TaskId, Option<u64>)>>,
    /// A server's: its place among the idle ones, when it was last one of them.
    pub(crate) idle_serial: Cell<u64>,
    /// A server's: it holds a client's login, and may be idle for as long as that client stays.
    pub(crate) is_kept: Cell<bool>,
    /// A server's: it has a request, and has not sent the head of its response.
    pub(crate) is_awaited: Cell<bool>,
    /// A server's: it is waiting for the client's body, which has grown by `uploaded` since `upload_mark`.
    pub(crate) is_starved: Cell<bool>,
    pub(crate) uploaded: Cell<u64>,
    upload_mark: Cell<u64>,
}

impl Activity {
    pub(crate) fn new(now: u64) -> Self {
        Self { idle_since: now.into(), moved_at: now.into(), ..Self::default() }
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.requests.get() == 0
    }

    pub(crate) fn on_read(&self, now: u64) {
        self.moved_at.set(now);
        if self.is_http1.get() && self.is_idle() {
            self.head_since.set(self.head_since.get().or(Some(now)));
        }
    }

    pub(crate) fn close(&self, now: u64) {
        if !self.is_closing.replace(true) {
            self.idle_since.set(now);
        }
    }
}

/// Counts as a request in progress on its link.
pub(crate) struct Busy(pub(crate) Rc<Link>);

impl Busy {
    pub(crate) fn new(link: &Rc<Link>) -> Self {
        let activity = &link.activity;
        activity.requests.set(activity.requests.get() + 1);
        activity.head_since.set(None);
        activity.upload_mark.set(link.desk.now.get());
        Self(Rc::clone(link))
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        let activity = &self.0.activity;
        activity.requests.set(activity.requests.get() - 1);
        activity.idle_since.set(self.0.desk.now.get());
    }
}

/// A response to an HTTP/2 client, which can leave it waiting with nothing for TCP to show: by a closed window.
pub(crate) struct Offer(Rc<Link>, usize);

impl Offer {
    /// It must stay with the task that makes it, which is its stream's.
    pub(crate) fn new(link: &Rc<Link>) -> Self {
        let offer = (link.desk.tasks.current(), Some(link.desk.now.get()));
        Self(Rc::clone(link), link.activity.offers.borrow_mut().insert(offer))
    }

    /// The client is ready for more. If there is any, it is the client's turn again.
    pub(crate) fn renew(&self, has_more: bool) {
        self.0.activity.offers.borrow_mut()[self.1].1 = has_more.then(|| self.0.desk.now.get());
    }
}

impl Drop for Offer {
    fn drop(&mut self) {
        self.0.activity.offers.borrow_mut().remove(self.1);
    }
}

pub(crate) fn sweep(desk: &Desk, engine: &mut dyn EngineHandle) {
    let (mut sweep, now) = (desk.sweep.get(), desk.now.get());
    let (elapsed, span) = (now - sweep.stepped_at, desk.links.borrow().span());
    let more = span as u64 * elapsed.min(ROUND_NS) / ROUND_NS;
    if elapsed >= STEP_NS && more > 0 {
        (sweep.stepped_at, sweep.due) = (now, (sweep.due + more).min(span as u64));
    }
    for _ in 0..sweep.due.min(VISITS_PER_STEP) {
        let link = desk.links.borrow().get(sweep.position);
        link.inspect(|link| visit(link, engine));
        (sweep.position, sweep.due) = ((sweep.position + 1) % span, sweep.due - 1);
    }
    desk.sweep.set(sweep);
}

fn visit(link: &Rc<Link>, engine: &mut dyn EngineHandle) {
    let (desk, activity) = (&link.desk, &link.activity);
    let age = |since: u64| Duration::from_nanos(desk.now.get() - since);
    let (idle, quiet) = (age(activity.idle_since.get()), age(activity.moved_at.get()));
    if quiet >= SHRINK_AFTER || memory::is_low(desk) {
        link.shrink();
    }
    let unsent = link.has_unsent();
    // Bytes that we have not read say nothing: they wait for the other link, which may be slow and moving.
    let is_pressed = quiet >= STALL_UNDER_PRESSURE && memory::is_low_for(desk, link.client.get());
    let stall = if is_pressed { STALL_UNDER_PRESSURE } else { STALL };
    let is_stuck = unsent && quiet >= stall;
    if !is_stuck {
        end_spurned_streams(link, engine, stall);
    }
    let is_idle = activity.is_idle();
    let is_half_closed = link.peer == Peer::Client && link.state() == State::CloseWait && !activity.is_tunnel.get();
    if link.is_opening() {
        if quiet >= if link.peer == Peer::Server { SERVER_CONNECT } else { CLIENT_CONNECT } {
            link.abort(Fault::ServerTimeout);
        }
    } else if is_stuck {
        engine.count(ProxyEvent::Stalled);
        link.abort(Fault::ServerTimeout);
    } else if is_half_closed && !is_idle && !unsent && quiet >= HALF_CLOSED {
        link.abort(Fault::Broken);
    } else if activity.is_closing.get() {
        let longest = if activity.is_late.get() { LINGER } else { LONGEST_LINGER };
        if is_idle && !unsent && (quiet.min(idle) >= LINGER || idle >= longest) {
            link.abort(Fault::Broken);
        }
    } else if link.peer == Peer::Client {
        visit_client(link, engine, is_idle.then_some(idle), activity.head_since.get().map(age));
    } else if is_idle && idle >= SERVER_IDLE && !activity.is_kept.get() {
        link.abort(Fault::Broken);
    } else {
        visit_server(link, engine, quiet, age(activity.upload_mark.get()));
    }
}

/// hyper does not poll a body while its window is closed, so only dropping its task resets the stream.
fn end_spurned_streams(link: &Rc<Link>, engine: &mut dyn EngineHandle, stall: Duration) {
    let is_over = |since: u64| Duration::from_nanos(link.desk.now.get() - since) >= stall;
    let offers = link.activity.offers.borrow();
    let spurned: Vec<_> = offers.iter().filter_map(|(_, &(task, since))| is_over(since?).then_some(task)).collect();
    drop(offers);
    for task in spurned {
        engine.count(ProxyEvent::Stalled);
        if panics::catch(|| drop(link.desk.tasks.take(task))).is_err() {
            return evict(link, engine, ProxyEvent::Panic);
        }
    }
}

fn visit_client(link: &Link, engine: &mut dyn EngineHandle, idle: Option<Duration>, head: Option<Duration>) {
    let limiter = engine.limiter();
    let (idle_timeout, head_timeout) = (limiter.options().proxy_idle_timeout, limiter.request_timeouts()[0]);
    let is_overdue = match head.zip(head_timeout) {
        Some((head, timeout)) => head >= timeout,
        None => idle.is_some_and(|idle| idle >= idle_timeout),
    };
    if is_overdue {
        head.inspect(|_| engine.count(ProxyEvent::HeadTimeout));
        link.activity.is_late.set(head.is_some());
        link.activity.close(link.desk.now.get());
        link.wake();
    }
}

fn visit_server(link: &Rc<Link>, engine: &mut dyn EngineHandle, quiet: Duration, marked: Duration) {
    let (activity, limiter) = (&link.activity, engine.limiter());
    let (options, body_timeout) = (limiter.options(), limiter.request_timeouts()[1]);
    if activity.is_awaited.get() && !activity.is_starved.get() && quiet >= options.server_timeout {
        link.abort(Fault::ServerTimeout);
    } else if !activity.is_starved.get() || activity.uploaded.get() >= options.request_body_min_bytes.into() {
        activity.uploaded.set(0);
        activity.upload_mark.set(link.desk.now.get());
    } else if body_timeout.is_some_and(|timeout| marked >= timeout) {
        engine.count(ProxyEvent::BodyTimeout);
        link.abort(Fault::BodyTimeout);
    }
}
