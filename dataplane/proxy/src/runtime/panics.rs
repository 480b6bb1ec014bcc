//! Keeps a panic in a library to the connection that met it. The process's hook logs it.
//!
//! A panic under h2's lock poisons that, and then its handles panic as they are dropped. One that did so while the
//! stack unwinds would abort the process, so they need care.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::thread;

pub(crate) struct Panicked;

/// After a panic, the caller must end the connection that `act` worked on.
pub(crate) fn catch<T>(act: impl FnOnce() -> T) -> Result<T, Panicked> {
    catch_unwind(AssertUnwindSafe(act)).map_err(|_| Panicked)
}

/// Drops what a panic has left behind. While the thread unwinds, h2's handles let a poisoned lock be, so this unwinds.
pub(crate) fn drop_poisoned<T>(value: T) {
    let _ = catch(|| {
        let _dropped_on_the_way = DropGuard(Some(value));
        resume_unwind(Box::new(()));
    });
}

/// It may panic as it is dropped, even while the stack unwinds. h2's request bodies do.
pub(crate) struct DropGuard<T>(pub(crate) Option<T>);

impl<T> Drop for DropGuard<T> {
    fn drop(&mut self) {
        if thread::panicking() {
            let _ = catch(|| drop(self.0.take()));
        }
    }
}
