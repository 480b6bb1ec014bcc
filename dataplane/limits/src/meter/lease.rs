//! Tokens that a worker takes in batches from a bucket that all workers spend from.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use ratewall_shared::policy::Count;

use crate::meter::{Meter, Ticks, refund, ticks};

/// All workers together hold at most this much of a bucket's refill time. The bucket is made
/// smaller by as much, so that bucket and leases never add up to more than the burst.
const LEASED: Ticks = ticks(250_000);

/// Shrinks `meter` to make room for leases, and returns each worker's batch; 0 if it is too slow.
pub(crate) fn set_aside(meter: &mut Meter, count: Count, workers: usize) -> u32 {
    // A smaller batch saves too little to be worth a part of the burst.
    let smallest = if count == Count::Bytes { 4_096 } else { 8 };
    let batch = meter.tokens_in(LEASED / workers as u64).min(u64::from(u32::MAX));
    if batch < smallest || meter.capacity < 100 * LEASED {
        return 0;
    }
    meter.capacity -= LEASED;
    batch as u32
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Lease {
    pub(crate) left: u64,
    /// Packets paid for without a claim, and not yet tallied.
    pub(crate) packets: u64,
    /// Taken from the bucket since the rest was last given back.
    taken: u64,
}

impl Lease {
    /// Stands in for a limit that is off, so that the packet path need not ask.
    pub(crate) const ENDLESS: Self = Self { left: u64::MAX, packets: 0, taken: 0 };

    /// Fills up to `batch` tokens, or as far as the bucket allows if that covers `needed`.
    #[inline(never)]
    pub(crate) fn top_up(&mut self, meter: &Meter, bucket: &AtomicU64, batch: u32, needed: u32, now: Ticks) {
        let wanted = u64::from(batch).saturating_sub(self.left);
        let least = meter.cost(needed.saturating_sub(self.left as u32));
        let mut granted = 0;
        let taken = bucket.fetch_update(Relaxed, Relaxed, |full_at| {
            let start = full_at.max(now);
            let room = (now + meter.capacity).checked_sub(start).filter(|&room| room >= least)?;
            granted = meter.tokens_in(room).min(wanted);
            Some(start + meter.cost(granted as u32))
        });
        if taken.is_ok() {
            self.left += granted;
            self.taken += granted;
        }
    }

    /// Says how many tokens were spent since the last call.
    pub(crate) fn give_back(&mut self, meter: &Meter, bucket: &AtomicU64) -> u64 {
        if self.left > 0 {
            refund(bucket, meter.least_cost(self.left as u32));
        }
        std::mem::take(&mut self.taken).saturating_sub(std::mem::take(&mut self.left))
    }
}
