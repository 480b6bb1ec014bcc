//! A limit that is only a bucket of requests, with all that a request needs of it worked out beforehand.

use super::{Bucket, Lease};
use crate::ids::{InfoIndex, MeterIndex};
use crate::store::{Entry, Scale};
use crate::ticks::Ticks;

#[derive(Clone, Copy)]
pub(crate) struct PlainBucket {
    cost: Ticks,
    /// The most that it may owe and still have a token.
    debt: Ticks,
    scale: Scale,
    /// Which of a worker's leases is on it, if `is_leased`.
    lease: u32,
    pub(crate) info: InfoIndex,
    index: MeterIndex,
    pub(crate) is_leased: bool,
}

impl PlainBucket {
    pub(crate) fn new(&Bucket { gcra, index, batch, lease, .. }: &Bucket, info: InfoIndex) -> Self {
        let (cost, is_leased) = (gcra.cost(1), batch > 0);
        Self { cost, debt: gcra.capacity.saturating_sub(cost), scale: gcra.scale, lease, info, index, is_leased }
    }

    /// Whether the entry was last charged at this rate. If not, [`Bucket::full_at`] must restate it before any use.
    #[inline(always)]
    pub(crate) fn is_current(&self, entry: &Entry) -> bool {
        entry.scale(self.index) == self.scale
    }

    #[inline(always)]
    pub(crate) fn has_token(&self, entry: &Entry, now: Ticks) -> bool {
        entry.bucket(self.index).get() <= now + self.debt
    }

    /// Fails if another worker has taken the last.
    #[inline(always)]
    pub(crate) fn take_token(&self, entry: &Entry, now: Ticks) -> bool {
        let (latest, cost) = (now + self.debt, self.cost);
        entry.bucket(self.index).update(|full_at| (full_at <= latest).then(|| full_at.max(now) + cost)).is_ok()
    }

    #[inline(always)]
    pub(crate) fn lease<'a>(&self, leases: &'a mut [Lease]) -> &'a mut Lease {
        &mut leases[self.lease as usize]
    }
}
