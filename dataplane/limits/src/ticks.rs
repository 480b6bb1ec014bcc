//! The meters' unit of time.

use std::ops::{Add, Div, Mul, Sub};
use std::time::Duration;

use ratewall_base::Time;
use ratewall_shared::policy::Rate;

const PER_NS: u64 = 64;

/// A moment or a span, in 1/64 ns. That prices a 64-byte packet at 100 Gbit/s to 0.1%, and lasts for over six years
/// of uptime beside the longest refill.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, bytemuck::Zeroable)]
pub(crate) struct Ticks(pub(crate) u64);

impl Ticks {
    pub(crate) const ZERO: Self = Self(0);
    pub(crate) const MAX_REFILL: Self = Self(Rate::MAX_REFILL.as_secs() * 1_000_000_000 * PER_NS);

    #[inline(always)]
    pub(crate) const fn from_nanos(ns: u64) -> Self {
        // Captures can jump by decades; time then stands still instead of wrapping.
        const LAST: u64 = (u64::MAX - 2 * Ticks::MAX_REFILL.0) / PER_NS;
        Self((if ns < LAST { ns } else { LAST }) * PER_NS)
    }

    pub(crate) const fn from_secs(seconds: u64) -> Self {
        Self::from_nanos(seconds * 1_000_000_000)
    }

    pub(crate) fn as_nanos(self) -> u64 {
        self.0.div_ceil(PER_NS)
    }

    pub(crate) fn as_duration(self) -> Duration {
        Duration::from_nanos(self.as_nanos())
    }

    pub(crate) fn as_secs_f64(self) -> f64 {
        self.as_nanos() as f64 / 1e9
    }

    #[inline(always)]
    pub(crate) fn is_zero(self) -> bool {
        self.0 == 0
    }

    #[inline(always)]
    pub(crate) fn saturating_sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }

    #[inline(always)]
    pub(crate) fn checked_sub(self, other: Self) -> Option<Self> {
        self.0.checked_sub(other.0).map(Self)
    }
}

impl From<Time> for Ticks {
    #[inline(always)]
    fn from(time: Time) -> Self {
        Self::from_nanos(time.as_nanos())
    }
}

impl From<Duration> for Ticks {
    fn from(span: Duration) -> Self {
        Self::from_nanos(span.min(Rate::MAX_REFILL).as_nanos() as u64)
    }
}

macro_rules! operator {
    ($name:ident, $method:ident, $other:ty $(, $field:tt)?) => {
        impl $name<$other> for Ticks {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: $other) -> Self {
                Self(self.0.$method(other$(.$field)?))
            }
        }
    };
}

operator!(Add, add, Ticks, 0);
operator!(Sub, sub, Ticks, 0);
operator!(Mul, mul, u64);
operator!(Div, div, u64);
