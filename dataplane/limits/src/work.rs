//! The work that one request may cost a worker. There is no clock here, so work is counted in units.
//!
//! A unit is about a nanosecond of a release build. Each step's price stands beside the code that takes it.

use std::cell::Cell;

/// The request has used up its work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Overrun;

pub(crate) struct Work {
    left: Cell<usize>,
}

impl Work {
    pub(crate) const PER_REQUEST: usize = 1_000_000;

    #[inline]
    pub(crate) fn new() -> Self {
        Self { left: Cell::new(Self::PER_REQUEST) }
    }

    #[inline]
    pub(crate) fn left(&self) -> usize {
        self.left.get()
    }

    /// Pays for a step that is still to be taken. After one overrun, every call fails.
    #[inline]
    pub(crate) fn spend(&self, units: usize) -> Result<(), Overrun> {
        self.record(units);
        self.check()
    }

    #[inline]
    pub(crate) fn check(&self) -> Result<(), Overrun> {
        if self.left() == 0 { Err(Overrun) } else { Ok(()) }
    }

    /// For a request that is over a bound other than time.
    pub(crate) fn exhaust(&self) -> Overrun {
        self.left.set(0);
        Overrun
    }

    /// Pays for a step that is taken in any case.
    #[inline]
    pub(crate) fn record(&self, units: usize) {
        self.left.set(self.left().saturating_sub(units));
    }
}
