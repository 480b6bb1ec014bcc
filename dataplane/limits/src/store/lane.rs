//! Gives each thread a number, so that it can keep to a cache line of its own.

use std::cell::Cell;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// More threads than this share them, which costs only speed.
pub(super) const LANES: usize = 64;

thread_local! {
    pub(super) static LANE: Cell<Option<u8>> = const { Cell::new(None) };
}

#[inline]
pub(super) fn lane() -> usize {
    usize::from(LANE.get().unwrap_or_else(assign)) % LANES
}

#[cold]
fn assign() -> u8 {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    let lane = (THREADS.fetch_add(1, Relaxed) % LANES) as u8;
    LANE.set(Some(lane));
    lane
}
