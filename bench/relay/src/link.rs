//! One direction of a path: when a frame comes out of it, if at all. It has no I/O and no clock.

use std::time::Duration;

/// A round trip of a slow, short path is less than one frame.
const SMALLEST_QUEUE_BYTES: f64 = 8.0 * 1_514.0;

/// What TCP segments meet, alike in both directions.
#[derive(Clone, Copy, Debug)]
pub struct Path {
    /// The client's port. With none, the path takes every connection.
    pub port: Option<u16>,
    /// Counts Ethernet frames without their preamble and checksum.
    pub mbps: f64,
    pub round_trip: Duration,
    /// The drop-tail queue, in round trips.
    pub queue: f64,
    /// The share of frames that are lost.
    pub loss: f64,
    /// The share that take a quarter of a round trip longer.
    pub reordering: f64,
    /// The share that arrive twice.
    pub duplication: f64,
    pub seed: u64,
}

impl Default for Path {
    fn default() -> Self {
        let round_trip = Duration::from_millis(50);
        Self { port: None, mbps: 100.0, round_trip, queue: 1.0, loss: 0.0, reordering: 0.0, duplication: 0.0, seed: 0 }
    }
}

/// What happened to the frames of one direction.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub offered: u64,
    /// Found the queue full.
    pub overflowed: u64,
    pub lost: u64,
    pub reordered: u64,
    pub duplicated: u64,
    /// Left more than [`crate::LATE`] after their time, which is the relay's fault.
    pub late: u64,
}

pub(crate) struct Link {
    path: Path,
    /// When the bottleneck will have sent all that is queued.
    free_at: Duration,
    /// For bare ACKs, and for data. Kept apart, the nth data segment has the same fate whichever TCP sends it.
    dice: [Dice; 2],
    pub(crate) counts: Counts,
}

impl Link {
    pub(crate) fn new(path: Path, direction: usize) -> Self {
        let dice = [0, 1].map(|kind| Dice(mix(path.seed.wrapping_mul(4).wrapping_add(2 * direction as u64 + kind))));
        Self { path, free_at: Duration::ZERO, dice, counts: Counts::default() }
    }

    /// When a frame that came in at `now` comes out, and how many times.
    pub(crate) fn carry(&mut self, now: Duration, len: usize, has_data: bool) -> Option<(Duration, usize)> {
        let (path, counts) = (&self.path, &mut self.counts);
        let time_for = |bytes: f64| Duration::from_secs_f64(bytes * 8e-6 / path.mbps);
        counts.offered += 1;
        let start = self.free_at.max(now);
        if start - now > path.round_trip.mul_f64(path.queue).max(time_for(SMALLEST_QUEUE_BYTES)) {
            counts.overflowed += 1;
            return None;
        }
        self.free_at = start + time_for(len as f64);

        // Behind the queue, so that an overflow does not shift the pattern along the transfer.
        let dice = &mut self.dice[usize::from(has_data)];
        let [is_lost, is_reordered, is_doubled] =
            [path.loss, path.reordering, path.duplication].map(|share| dice.roll() < share);
        if is_lost {
            counts.lost += 1;
            return None;
        }
        counts.reordered += u64::from(is_reordered);
        counts.duplicated += u64::from(is_doubled);
        let detour = if is_reordered { path.round_trip / 4 } else { Duration::ZERO };
        Some((self.free_at + path.round_trip / 2 + detour, 1 + usize::from(is_doubled)))
    }
}

/// SplitMix64.
struct Dice(u64);

impl Dice {
    /// From 0 up to 1.
    fn roll(&mut self) -> f64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        (mix(self.0) >> 11) as f64 / (1u64 << 53) as f64
    }
}

fn mix(mut bits: u64) -> u64 {
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_leaves_at_the_rate_and_overflows_a_queue_of_one_round_trip() {
        let mut link = Link::new(Path { mbps: 10.0, ..Path::default() }, 0);
        let times: Vec<_> = (0..100).filter_map(|_| link.carry(Duration::ZERO, 1_250, true)).collect();
        assert_eq!(times, (26..=76).map(|ms| (Duration::from_millis(ms), 1)).collect::<Vec<_>>());
        assert_eq!(link.counts.overflowed, 49);
    }

    #[test]
    fn a_seed_loses_the_same_data_segments_however_many_acks_are_between_them() {
        let lost = |seed, acks| -> Vec<u64> {
            let mut link = Link::new(Path { loss: 0.01, seed, ..Path::default() }, 0);
            let is_lost = |&n: &u64| {
                (0..acks).for_each(|_| _ = link.carry(Duration::from_secs(n), 66, false));
                link.carry(Duration::from_secs(n), 1_514, true).is_none()
            };
            (0..10_000).filter(is_lost).collect()
        };
        assert!((70..130).contains(&lost(1, 0).len()));
        assert_eq!(lost(1, 0), lost(1, 3));
        assert_ne!(lost(1, 0), lost(2, 0));
    }
}
