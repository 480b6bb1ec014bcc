//! The dataplane's time. Spans are plain nanoseconds, in names that end in `_ns`.

use std::ops::{Add, Sub};

use bytemuck::Zeroable;

/// A moment, in nanoseconds from a start near 0 that is the same on every worker.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Zeroable)]
pub struct Time(u64);

impl Time {
    pub const ZERO: Self = Self(0);
    pub const NEVER: Self = Self(u64::MAX);

    #[inline(always)]
    pub const fn as_nanos(self) -> u64 {
        self.0
    }
}

impl From<u64> for Time {
    #[inline(always)]
    fn from(nanos: u64) -> Self {
        Self(nanos)
    }
}

impl Add<u64> for Time {
    type Output = Self;

    /// Stops at `NEVER`.
    #[inline(always)]
    fn add(self, span_ns: u64) -> Self {
        Self(self.0.saturating_add(span_ns))
    }
}

impl Sub<u64> for Time {
    type Output = Self;

    /// Stops at `ZERO`.
    #[inline(always)]
    fn sub(self, span_ns: u64) -> Self {
        Self(self.0.saturating_sub(span_ns))
    }
}

impl Sub for Time {
    type Output = u64;

    /// The nanoseconds since `earlier`, or 0 if that is later.
    #[inline(always)]
    fn sub(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}
