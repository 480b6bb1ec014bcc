//! Runs one worker's tasks, a bounded amount of work at a time, with clients taking turns.
//!
//! There is no clock here, so work is counted in the bytes that are read or decoded.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Wake, Waker};

use slab::Slab;

use crate::heap::uncounted;
use crate::link::Link;
use crate::panics::{self, Panicked};
use crate::turns::Turns;

/// What a poll counts as by itself.
pub(crate) const POLL: usize = 256;
/// What one poll may read, and what a client may do before the next has its turn.
pub(crate) const TURN: usize = 64 * POLL;

#[derive(Default)]
pub(crate) struct Executor {
    current: Cell<usize>,
    /// By the task that is being polled.
    work: Cell<usize>,
    /// A task's slot is empty while it is polled.
    tasks: RefCell<Slab<Option<Task>>>,
    /// Woken, and not yet in `turns`.
    ready: Arc<Ready>,
    turns: RefCell<Turns<usize, TURN>>,
}

/// The tasks that work on one link.
pub(crate) type TaskList = RefCell<Slab<TaskId>>;

pub(crate) struct Polled {
    pub(crate) link: Rc<Link>,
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

pub(crate) struct Task {
    /// `None` once it has ended.
    future: Option<Pin<Box<dyn Future<Output = ()>>>>,
    signal: Arc<Signal>,
    waker: Waker,
    link: Rc<Link>,
    /// In the link's list.
    place: usize,
}

impl Drop for Task {
    fn drop(&mut self) {
        self.signal.is_queued.store(true, Relaxed);
        self.link.tasks.borrow_mut().remove(self.place);
    }
}

struct Signal {
    task: usize,
    /// Stays set once the task has ended.
    is_queued: AtomicBool,
    ready: Arc<Ready>,
}

impl Wake for Signal {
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

impl Executor {
    /// The task takes its turns, and is charged its memory, as part of `link`.
    pub(crate) fn spawn(&self, link: &Rc<Link>, future: impl Future<Output = ()> + 'static) {
        if link.is_cut() {
            return;
        }
        let mut tasks = self.tasks.borrow_mut();
        let number = tasks.vacant_key();
        let task = link.charge(|| {
            let signal = Arc::new(Signal { task: number, is_queued: false.into(), ready: Arc::clone(&self.ready) });
            let (waker, place) = (Arc::clone(&signal).into(), link.tasks.borrow_mut().insert(TaskId(number)));
            Task { future: Some(Box::pin(future)), signal, waker, link: Rc::clone(link), place }
        });
        task.waker.wake_by_ref();
        uncounted(|| tasks.insert(Some(task)));
    }

    /// The task that is being polled.
    pub(crate) fn current(&self) -> TaskId {
        TaskId(self.current.get())
    }

    /// Takes out a task that has not ended. No task may be running.
    pub(crate) fn take(&self, id: TaskId) -> Option<Task> {
        self.tasks.borrow_mut().try_remove(id.0).flatten()
    }

    pub(crate) fn take_all(&self, link: &Link) -> Vec<Task> {
        link.tasks.borrow().iter().filter_map(|(_, &id)| self.take(id)).collect()
    }

    /// Counts work that the current task has done.
    pub(crate) fn spend(&self, work: usize) {
        self.work.set(self.work.get() + work);
    }

    /// How much more the current task may do before it has to yield.
    pub(crate) fn allowance(&self) -> usize {
        TURN.saturating_sub(self.work.get())
    }

    /// A task that panics stays, to be dropped with the others of its link.
    pub(crate) fn poll_next(&self) -> Option<Polled> {
        let (number, mut task) = self.next()?;
        let link = Rc::clone(&task.link);
        task.signal.is_queued.store(false, Relaxed);
        self.current.set(number);
        let context = &mut Context::from_waker(&task.waker);
        let poll = || drop(task.future.take_if(|future| future.as_mut().poll(context).is_ready()));
        let outcome = panics::catch(|| link.charge(poll));
        match task.future {
            Some(_) => self.tasks.borrow_mut()[number] = Some(task),
            None => drop(self.take(TaskId(number))),
        }
        let work = POLL + self.work.take();
        self.turns.borrow_mut().spend(work);
        Some(Polled { link, work, outcome })
    }

    fn next(&self) -> Option<(usize, Task)> {
        let (mut tasks, mut turns) = (self.tasks.borrow_mut(), self.turns.borrow_mut());
        for number in self.ready.queue().drain(..) {
            if let Some(Some(task)) = tasks.get(number) {
                turns.push(task.link.client.get(), number);
            }
        }
        std::iter::from_fn(|| turns.pop()).find_map(|number| Some((number, tasks.get_mut(number)?.take()?)))
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.ready.queue().is_empty() && self.turns.borrow().len() == 0
    }

    /// Says whether there was any task. Dropping one may spawn another.
    pub(crate) fn clear(&self) -> bool {
        !self.tasks.take().is_empty()
    }
}

/// A value that one task waits for. It is `None` if the other end goes without giving one.
pub(crate) fn promise<T>() -> (Giver<T>, Promised<T>) {
    let shared = Rc::new(Shared { value: Cell::new(None), waker: Cell::new(None) });
    (Giver(Rc::clone(&shared)), Promised(shared))
}

struct Shared<T> {
    value: Cell<Option<T>>,
    waker: Cell<Option<Waker>>,
}

pub(crate) struct Giver<T>(Rc<Shared<T>>);
pub(crate) struct Promised<T>(Rc<Shared<T>>);

impl<T> Giver<T> {
    pub(crate) fn give(self, value: T) {
        self.0.value.set(Some(value));
    }

    pub(crate) fn is_awaited(&self) -> bool {
        Rc::strong_count(&self.0) > 1
    }
}

impl<T> Drop for Giver<T> {
    fn drop(&mut self) {
        if let Some(waker) = self.0.waker.take() {
            waker.wake();
        }
    }
}

impl<T> Future for Promised<T> {
    type Output = Option<T>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<T>> {
        if Rc::strong_count(&self.0) == 1 {
            return Poll::Ready(self.0.value.take());
        }
        self.0.waker.set(Some(context.waker().clone()));
        Poll::Pending
    }
}
