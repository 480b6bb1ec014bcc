//! Runs one worker's tasks, a bounded amount of work at a time, with clients taking turns.
//!
//! There is no clock here, so work is counted in the bytes that are read or decoded.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::pin::Pin;
use std::rc::{Rc, Weak};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Wake, Waker};

use ratewall_limits::Address;
use slab::Slab;

use super::RoundRobin;
use super::heap::uncounted;
use super::panics::{self, Panicked};

/// What a poll counts as by itself.
pub(crate) const POLL: usize = 256;
/// What one poll may read, and what a client may do before the next has its turn.
pub(crate) const TURN: usize = 64 * POLL;

/// The connection that a task works for.
pub(crate) trait TaskOwner {
    /// Whose turns its tasks take.
    fn client(&self) -> Address;

    fn tasks(&self) -> &TaskList;

    /// Then it gets no more tasks.
    fn is_killed(&self) -> bool;

    /// Counts what `act` allocates as its memory.
    fn charge<T>(&self, act: impl FnOnce() -> T) -> T;
}

pub(crate) struct Executor<C: TaskOwner> {
    current: Cell<usize>,
    /// By the task that is being polled.
    work: Cell<usize>,
    /// A task's slot is empty while it is polled.
    tasks: RefCell<Slab<Option<Task<C>>>>,
    /// Woken, and not yet in `turns`.
    ready: Arc<Ready>,
    turns: RefCell<RoundRobin<usize, TURN>>,
}

/// How connections and tasks reach the executor that owns them. Once that has gone, it does nothing.
pub(crate) struct ExecutorHandle<C: TaskOwner>(Weak<Executor<C>>);

/// The tasks that work on one connection.
pub(crate) type TaskList = RefCell<Slab<TaskId>>;

pub(crate) struct Polled<C> {
    pub(crate) conn: Rc<C>,
    pub(crate) work: usize,
    pub(crate) outcome: Result<(), Panicked>,
}

/// Wakers must be `Send`, so there is a lock. Only one thread ever takes it.
#[derive(Default)]
struct Ready(Mutex<VecDeque<usize>>);

impl Ready {
    fn queue(&self) -> MutexGuard<'_, VecDeque<usize>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Another task may get it once this one has ended.
#[derive(Clone, Copy)]
pub(crate) struct TaskId(usize);

pub(crate) struct Task<C: TaskOwner> {
    /// `None` once it has ended.
    future: Option<Pin<Box<dyn Future<Output = ()>>>>,
    wake_state: Arc<WakeState>,
    waker: Waker,
    conn: Rc<C>,
    /// In the connection's list.
    place: usize,
}

impl<C: TaskOwner> Drop for Task<C> {
    fn drop(&mut self) {
        self.wake_state.is_queued.store(true, Relaxed);
        self.conn.tasks().borrow_mut().remove(self.place);
    }
}

struct WakeState {
    task: usize,
    /// Stays set once the task has ended.
    is_queued: AtomicBool,
    ready: Arc<Ready>,
}

impl Wake for WakeState {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.is_queued.load(Relaxed) {
            self.is_queued.store(true, Relaxed);
            uncounted(|| self.ready.queue().push_back(self.task));
        }
    }
}

impl<C: TaskOwner> ExecutorHandle<C> {
    /// The task takes its turns, and is charged its memory, as part of `conn`.
    pub(crate) fn spawn(&self, conn: &Rc<C>, future: impl Future<Output = ()> + 'static) {
        let Some(executor) = self.0.upgrade().filter(|_| !conn.is_killed()) else { return };
        let mut tasks = executor.tasks.borrow_mut();
        let number = tasks.vacant_key();
        let task = conn.charge(|| {
            let wake_state =
                Arc::new(WakeState { task: number, is_queued: false.into(), ready: Arc::clone(&executor.ready) });
            let (waker, place) = (Arc::clone(&wake_state).into(), conn.tasks().borrow_mut().insert(TaskId(number)));
            Task { future: Some(Box::pin(future)), wake_state, waker, conn: Rc::clone(conn), place }
        });
        task.waker.wake_by_ref();
        uncounted(|| tasks.insert(Some(task)));
    }

    /// The task that is being polled.
    pub(crate) fn current(&self) -> TaskId {
        TaskId(self.0.upgrade().map_or(0, |executor| executor.current.get()))
    }

    /// Takes out a task that has not ended. No task may be running.
    pub(crate) fn take(&self, id: TaskId) -> Option<Task<C>> {
        self.0.upgrade()?.take(id)
    }

    pub(crate) fn take_all(&self, conn: &C) -> Vec<Task<C>> {
        conn.tasks().borrow().iter().filter_map(|(_, &id)| self.take(id)).collect()
    }

    /// Counts work that the current task has done.
    pub(crate) fn spend(&self, work: usize) {
        self.0.upgrade().inspect(|executor| executor.work.set(executor.work.get() + work));
    }

    /// How much more the current task may do before it has to yield.
    pub(crate) fn allowance(&self) -> usize {
        self.0.upgrade().map_or(0, |executor| TURN.saturating_sub(executor.work.get()))
    }
}

impl<C: TaskOwner> Default for Executor<C> {
    fn default() -> Self {
        let (current, work, tasks, ready, turns) = Default::default();
        Self { current, work, tasks, ready, turns }
    }
}

impl<C: TaskOwner> Executor<C> {
    pub(super) fn handle(self: &Rc<Self>) -> ExecutorHandle<C> {
        ExecutorHandle(Rc::downgrade(self))
    }

    fn take(&self, id: TaskId) -> Option<Task<C>> {
        self.tasks.borrow_mut().try_remove(id.0).flatten()
    }

    /// A task that panics stays, to be dropped with the others of its connection.
    pub(crate) fn poll_next(&self) -> Option<Polled<C>> {
        let (number, mut task) = self.next()?;
        let conn = Rc::clone(&task.conn);
        task.wake_state.is_queued.store(false, Relaxed);
        self.current.set(number);
        let context = &mut Context::from_waker(&task.waker);
        let poll = || drop(task.future.take_if(|future| future.as_mut().poll(context).is_ready()));
        let outcome = panics::catch(|| conn.charge(poll));
        match task.future {
            Some(_) => self.tasks.borrow_mut()[number] = Some(task),
            None => drop(self.take(TaskId(number))),
        }
        let work = POLL + self.work.take();
        self.turns.borrow_mut().spend(work);
        Some(Polled { conn, work, outcome })
    }

    fn next(&self) -> Option<(usize, Task<C>)> {
        let (mut tasks, mut turns) = (self.tasks.borrow_mut(), self.turns.borrow_mut());
        for number in self.ready.queue().drain(..) {
            if let Some(Some(task)) = tasks.get(number) {
                turns.push(task.conn.client(), number);
            }
        }
        std::iter::from_fn(|| turns.pop()).find_map(|number| Some((number, tasks.get_mut(number)?.take()?)))
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.ready.queue().is_empty() && self.turns.borrow().len() == 0
    }
}
