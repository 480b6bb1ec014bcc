//! Locks that outlive a panic.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// For state that is sound even if a holder of the lock panicked: it is only replaced whole, or is reset afterwards.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
