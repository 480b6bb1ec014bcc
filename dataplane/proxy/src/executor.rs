//! Runs one worker's tasks, a given number of polls at a time.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Wake, Waker};

use slab::Slab;

#[derive(Default)]
pub(crate) struct Executor {
    current: Cell<usize>,
    /// A task's slot is empty while it is polled.
    tasks: RefCell<Slab<Option<Task>>>,
    ready: Arc<Ready>,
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

struct Task {
    future: Pin<Box<dyn Future<Output = ()>>>,
    signal: Arc<Signal>,
    waker: Waker,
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
            self.ready.queue().push_back(self.task);
        }
    }
}

impl Executor {
    pub(crate) fn spawn(&self, future: impl Future<Output = ()> + 'static) {
        let mut tasks = self.tasks.borrow_mut();
        let slot = tasks.vacant_entry();
        let signal = Arc::new(Signal { task: slot.key(), is_queued: false.into(), ready: Arc::clone(&self.ready) });
        signal.wake_by_ref();
        slot.insert(Some(Task { future: Box::pin(future), waker: Arc::clone(&signal).into(), signal }));
    }

    /// The task that is being polled.
    pub(crate) fn current(&self) -> TaskId {
        TaskId(self.current.get())
    }

    /// Drops a task that has not ended. No task may be running.
    pub(crate) fn cancel(&self, id: TaskId) {
        let task = self.tasks.borrow_mut().try_remove(id.0).flatten();
        task.inspect(|task| task.signal.is_queued.store(true, Relaxed));
    }

    /// Returns how many tasks it polled.
    pub(crate) fn run(&self, most: usize) -> usize {
        for polled in 0..most {
            let Some(number) = self.ready.queue().pop_front() else { return polled };
            let Some(mut task) = self.tasks.borrow_mut().get_mut(number).and_then(Option::take) else { continue };
            task.signal.is_queued.store(false, Relaxed);
            self.current.set(number);
            if task.future.as_mut().poll(&mut Context::from_waker(&task.waker)).is_pending() {
                self.tasks.borrow_mut()[number] = Some(task);
            } else {
                task.signal.is_queued.store(true, Relaxed);
                self.tasks.borrow_mut().remove(number);
            }
        }
        most
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.ready.queue().is_empty()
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
