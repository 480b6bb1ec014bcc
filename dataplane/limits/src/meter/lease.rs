//! Tokens that a worker takes in batches from a bucket that all workers spend from.

use ratewall_shared::policy::Count;

use super::gcra::{Gcra, refund};
use crate::store::TimeCell;
use crate::ticks::Ticks;

/// All workers together hold this much of a bucket's refill time, or more if their batches would be too small. The
/// bucket is made smaller by as much, so that bucket and leases never add up to more than the burst.
const LEASED: Ticks = Ticks::from_nanos(250_000);
const MOST_LEASED: Ticks = Ticks::from_nanos(2_500_000);

/// Shrinks `gcra` to make room for leases, and returns each worker's batch; 0 if it is too slow.
pub(super) fn set_aside(gcra: &mut Gcra, count: Count, workers: usize) -> u32 {
    // A smaller batch saves too little to be worth a part of the burst.
    let smallest = gcra.cost(if count == Count::Bytes { 4_096 } else { 8 });
    // A limit that earns none in that time is written to so seldom that workers do not wait for each other.
    if smallest > LEASED || gcra.capacity < LEASED * 100 {
        return 0;
    }
    // This is also the most that idle workers can sit on, until they next publish.
    let leased = LEASED.max(smallest * workers as u64);
    if leased > MOST_LEASED.min(gcra.capacity / 20) {
        return 0;
    }
    gcra.capacity = gcra.capacity - leased;
    gcra.tokens_in(leased / workers as u64).min(u32::MAX.into()) as u32
}

#[derive(Clone, Copy, Default)]
#[repr(C)]
pub(crate) struct Lease {
    pub(crate) left: u64,
    /// Taken from the bucket since the rest was last given back.
    taken: u64,
    /// Packets paid for without a claim, and not yet counted.
    pub(crate) packets: u64,
}

impl Lease {
    /// Stands in for a limit that is off, so that the packet path need not ask.
    pub(crate) const ENDLESS: Self = Self { left: u64::MAX, packets: 0, taken: 0 };

    #[inline(always)]
    pub(crate) fn count_packet(&mut self, spent: u64) {
        (self.left, self.packets) = (self.left - spent, self.packets + 1);
    }

    /// Fills up to `batch` tokens, or as far as the bucket allows if that covers `needed`.
    #[inline(never)]
    pub(super) fn top_up(&mut self, gcra: &Gcra, bucket: &TimeCell, batch: u32, needed: u32, now: Ticks) {
        let wanted = u64::from(batch).saturating_sub(self.left);
        let least = gcra.cost(needed.saturating_sub(self.left as u32));
        let mut granted = 0;
        let taken = bucket.update(|full_at| {
            let start = full_at.max(now);
            let room = (now + gcra.capacity).checked_sub(start).filter(|&room| room >= least)?;
            granted = gcra.tokens_in(room).min(wanted);
            Some(start + gcra.cost(granted as u32))
        });
        if taken.is_ok() {
            self.left += granted;
            self.taken += granted;
        }
    }

    /// Says how many tokens were spent since the last call.
    pub(crate) fn give_back(&mut self, gcra: &Gcra, bucket: &TimeCell) -> u64 {
        if self.left > 0 {
            refund(bucket, gcra.least_cost(self.left as u32));
        }
        std::mem::take(&mut self.taken).saturating_sub(std::mem::take(&mut self.left))
    }
}
