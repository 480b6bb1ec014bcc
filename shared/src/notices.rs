//! What goes wrong off the packet path, counted for the whole process and shown among the statistics' notices.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

pub static PANIC_IN_API: Notice = Notice::new("panic_in_api");
pub static PANIC_IN_METRICS: Notice = Notice::new("panic_in_metrics");
pub static PANIC_IN_CONTROL: Notice = Notice::new("panic_in_control");
pub static PANIC_IN_LOG: Notice = Notice::new("panic_in_log");
pub static PANIC_IN_CLUSTER: Notice = Notice::new("panic_in_cluster");
pub static LISTENER_FULL: Notice = Notice::new("listener_full");
pub static STATE_NOT_SAVED: Notice = Notice::new("state_not_saved");

static ALL: [&Notice; 7] = [
    &PANIC_IN_API,
    &PANIC_IN_METRICS,
    &PANIC_IN_CONTROL,
    &PANIC_IN_LOG,
    &PANIC_IN_CLUSTER,
    &LISTENER_FULL,
    &STATE_NOT_SAVED,
];

pub struct Notice {
    name: &'static str,
    count: AtomicU64,
}

impl Notice {
    const fn new(name: &'static str) -> Self {
        Self { name, count: AtomicU64::new(0) }
    }

    pub fn add(&self) {
        self.count.fetch_add(1, Relaxed);
    }

    pub fn count(&self) -> u64 {
        self.count.load(Relaxed)
    }

    /// `None` if `work` panics, which is counted here and logged by the panic hook.
    /// The caller puts right whatever `work` may have left half done.
    pub fn catch<T>(&self, work: impl FnOnce() -> T) -> Option<T> {
        catch_unwind(AssertUnwindSafe(work)).inspect_err(|_| self.add()).ok()
    }
}

/// Those that have happened, by name.
pub fn counts() -> impl Iterator<Item = (String, u64)> {
    ALL.iter().map(|notice| (notice.name.to_owned(), notice.count())).filter(|(_, count)| *count > 0)
}

pub fn reset() {
    ALL.iter().for_each(|notice| notice.count.store(0, Relaxed));
}
