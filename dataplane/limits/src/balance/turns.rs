//! One worker's turns in the pools' rotations.
//!
//! All workers share a rotation, at the cost of a shared write for each connection. A busy worker goes through whole
//! rotations by itself, which gives each server the same share.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use crate::ids::Slot;

/// A worker is busy with a pool once it has taken this many shared turns between two publications.
const BUSY: u32 = 64;
/// The pools that a worker follows at once. Two that meet in one place share more of their turns.
const POOLS: usize = 64;

/// Only its worker uses it. The words are atomic so that a `Limiter` is `Sync`.
#[derive(Default)]
struct Rotation {
    pool: AtomicU32,
    shared_turns: AtomicU32,
    /// Of the rotation that the worker is going through by itself.
    left: AtomicU32,
}

pub(crate) struct Turns {
    rotations: [Rotation; POOLS],
    is_alone: bool,
}

impl Turns {
    pub(crate) fn new(workers: usize) -> Self {
        Self { rotations: std::array::from_fn(|_| Rotation::default()), is_alone: workers == 1 }
    }

    pub(crate) fn start_period(&mut self) {
        self.rotations.iter_mut().for_each(|rotation| *rotation.shared_turns.get_mut() = 0);
    }

    /// A turn in a rotation of `len`. `None` if it must be a shared one.
    #[inline]
    pub(super) fn take_own(&self, pool: Slot, len: usize) -> Option<usize> {
        if self.is_alone {
            return None;
        }
        let Rotation { pool: known, shared_turns, left } = &self.rotations[pool.index() % POOLS];
        if known.load(Relaxed) != pool.0 {
            known.store(pool.0, Relaxed);
            [shared_turns, left].into_iter().for_each(|count| count.store(0, Relaxed));
        }
        let (shared, rest) = (shared_turns.load(Relaxed), left.load(Relaxed));
        let turn = if rest == 0 && shared == BUSY { len as u32 } else { rest }.checked_sub(1);
        match turn {
            Some(turn) => left.store(turn, Relaxed),
            None => shared_turns.store(BUSY.min(shared + 1), Relaxed),
        }
        turn.map(|turn| turn as usize)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const _: fn(&crate::Limiter) -> &dyn Sync = |limiter| limiter;

    #[test]
    fn a_busy_worker_finishes_each_rotation_that_it_starts() {
        let mut turns = Turns::new(2);
        assert!((0..BUSY).all(|_| turns.take_own(Slot(9), 3).is_none()));
        assert_eq!([(); 4].map(|()| turns.take_own(Slot(9), 3)), [2, 1, 0, 2].map(Some));
        turns.start_period();
        assert_eq!([(); 3].map(|()| turns.take_own(Slot(9), 3)), [Some(1), Some(0), None]);
    }
}
