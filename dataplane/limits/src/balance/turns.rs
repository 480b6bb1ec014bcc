//! One worker's turns in the pools' rotations.
//!
//! All workers share a rotation, at the cost of a shared write for each connection. A busy worker goes through whole
//! rotations by itself, which gives each server the same share.

use std::cell::Cell;

use crate::ids::Slot;

/// A worker is busy with a pool once it has taken this many shared turns between two publications.
const BUSY: u32 = 64;
/// The pools that a worker follows at once. Two that meet in one place share more of their turns.
const POOLS: usize = 64;

#[derive(Clone, Copy)]
struct Rotation {
    pool: Slot,
    shared_turns: u32,
    /// Of the rotation that the worker is going through by itself.
    left: u32,
}

const UNUSED: Rotation = Rotation { pool: Slot::NONE, shared_turns: 0, left: 0 };

pub(crate) struct Turns {
    rotations: [Cell<Rotation>; POOLS],
    is_alone: bool,
}

impl Turns {
    pub(crate) fn new(workers: usize) -> Self {
        Self { rotations: [const { Cell::new(UNUSED) }; POOLS], is_alone: workers == 1 }
    }

    pub(crate) fn start_period(&mut self) {
        self.rotations.iter_mut().for_each(|rotation| rotation.get_mut().shared_turns = 0);
    }

    /// A turn in a rotation of `len`. `None` if it must be a shared one.
    #[inline]
    pub(super) fn take_own(&self, pool: Slot, len: usize) -> Option<usize> {
        if self.is_alone {
            return None;
        }
        let cell = &self.rotations[pool.index() % POOLS];
        let mut rotation = Some(cell.get()).filter(|known| known.pool == pool).unwrap_or(Rotation { pool, ..UNUSED });
        if rotation.left == 0 && rotation.shared_turns == BUSY {
            rotation.left = len as u32;
        }
        let turn = rotation.left.checked_sub(1);
        cell.set(match turn {
            Some(left) => Rotation { left, ..rotation },
            None => Rotation { shared_turns: BUSY.min(rotation.shared_turns + 1), ..rotation },
        });
        turn.map(|turn| turn as usize)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_busy_worker_finishes_each_rotation_that_it_starts() {
        let mut turns = Turns::new(2);
        assert!((0..BUSY).all(|_| turns.take_own(Slot(9), 3).is_none()));
        assert_eq!([(); 4].map(|()| turns.take_own(Slot(9), 3)), [2, 1, 0, 2].map(Some));
        turns.start_period();
        assert_eq!([(); 3].map(|()| turns.take_own(Slot(9), 3)), [Some(1), Some(0), None]);
    }
}
