//! Runs a worker's tasks and timers. Tasks cannot borrow the engine, so they queue their calls to it here.

mod executor;
pub(crate) mod heap;
pub(crate) mod panics;
mod round_robin;
mod shares;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::pin::Pin;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll};

use executor::ExecutorHandle;
pub(crate) use executor::{Executor, POLL, Polled, TURN, TaskId, TaskList, TaskOwner};
use heap::uncounted;
use ratewall_base::Time;
pub(crate) use round_robin::RoundRobin;
pub(crate) use shares::Shares;
use tokio::sync::oneshot::{self, Receiver, Sender};

use crate::engine::{EngineHandle, ProxyEvent};

/// The rest are still due in the next round.
const TIMERS_PER_ROUND: usize = 1_024;

type EngineCall = Box<dyn FnOnce(&mut dyn EngineHandle)>;

/// The calls to the engine that wait for it, in the order of posting.
#[derive(Default)]
pub(crate) struct CallQueue(RefCell<VecDeque<EngineCall>>);

impl CallQueue {
    /// Says whether there was any call.
    pub(crate) fn run(&self, engine: &mut dyn EngineHandle) -> bool {
        std::iter::from_fn(|| self.0.borrow_mut().pop_front()).map(|call| call(engine)).count() > 0
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.borrow().is_empty()
    }
}

/// A time, and a number that tells timers at the same time apart.
pub(crate) type TimerId = (Time, u64);

pub(crate) enum Timer<C> {
    /// The connection's TCP may have something to send.
    Flush(Weak<C>),
    Wake(Sender<()>),
}

/// Dropping it cancels its timer, so that cancelled waits do not pile up.
pub(crate) struct Sleep<C: TaskOwner> {
    runtime: Rc<Runtime<C>>,
    timer: TimerId,
    fired: Receiver<()>,
}

impl<C: TaskOwner> Future for Sleep<C> {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        Pin::new(&mut self.fired).poll(context).map(drop)
    }
}

impl<C: TaskOwner> Drop for Sleep<C> {
    fn drop(&mut self) {
        self.runtime.cancel_timer(self.timer);
    }
}

/// Each task works for a connection, of type `C`. Connections hold this, so it owns no task and no call.
pub(crate) struct Runtime<C: TaskOwner> {
    pub(crate) now: Cell<Time>,
    pub(crate) tasks: ExecutorHandle<C>,
    calls: Weak<CallQueue>,
    timers: RefCell<BTreeMap<TimerId, Timer<C>>>,
    serials: Cell<u64>,
}

impl<C: TaskOwner> Runtime<C> {
    pub(crate) fn new(executor: &Rc<Executor<C>>, calls: &Rc<CallQueue>) -> Self {
        let (now, timers, serials) = Default::default();
        Self { now, tasks: executor.handle(), calls: Rc::downgrade(calls), timers, serials }
    }

    /// Each is higher than the last.
    pub(crate) fn next_serial(&self) -> u64 {
        self.serials.replace(self.serials.get() + 1)
    }

    /// Runs `act` later in this round, in the order of posting.
    pub(crate) fn post(&self, act: impl FnOnce(&mut dyn EngineHandle) + 'static) {
        let (Some(calls), call) = (self.calls.upgrade(), Box::new(act)) else { return };
        uncounted(|| calls.0.borrow_mut().push_back(call));
    }

    /// As `post`: it runs whether or not anyone waits for the answer.
    pub(crate) fn call<T: 'static>(&self, act: impl FnOnce(&mut dyn EngineHandle) -> T + 'static) -> Receiver<T> {
        let (sender, receiver) = oneshot::channel();
        self.post(move |engine| _ = sender.send(act(engine)));
        receiver
    }

    pub(crate) fn count(&self, event: ProxyEvent) {
        self.post(move |engine| engine.count(event));
    }

    pub(crate) fn set_timer(&self, time: Time, timer: Timer<C>) -> TimerId {
        let id = (time, self.next_serial());
        uncounted(|| self.timers.borrow_mut().insert(id, timer));
        id
    }

    pub(crate) fn cancel_timer(&self, id: TimerId) {
        let _dropped_after_the_borrow = self.timers.borrow_mut().remove(&id);
    }

    pub(crate) fn sleep(self: &Rc<Self>, nanoseconds: u64) -> Sleep<C> {
        let (sender, fired) = oneshot::channel();
        let timer = self.set_timer(self.now.get() + nanoseconds, Timer::Wake(sender));
        Sleep { runtime: Rc::clone(self), timer, fired }
    }

    pub(crate) fn fire_timers(&self, flush: impl Fn(&Rc<C>)) {
        let next =
            || Some(self.timers.borrow_mut().first_entry().filter(|due| due.key().0 <= self.now.get())?.remove());
        for timer in std::iter::from_fn(next).take(TIMERS_PER_ROUND) {
            match timer {
                Timer::Flush(conn) => conn.upgrade().iter().for_each(&flush),
                Timer::Wake(sender) => _ = sender.send(()),
            }
        }
    }

    pub(crate) fn next_timer(&self) -> Time {
        self.timers.borrow().first_key_value().map_or(Time::NEVER, |(&(time, _), _)| time)
    }
}
