//! Picks connections, requests and packets for the statistics, at the cost of one subtraction each.
//!
//! The gaps between picks are exponential, so no pattern in the traffic can keep in step with them, and a gap may be
//! drawn afresh at any time without bias.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_queue::ArrayQueue;
use ratewall_base::{Address, Seed, Time};

const PERIOD_NS: u64 = 100_000_000;
/// The most by which the gaps grow at once, so that a short burst does not blind the rest of its period.
const STEEPEST: f64 = 4.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stream {
    Connections,
    Requests,
    Bytes,
}

pub(crate) const STREAMS: usize = Stream::Bytes as usize + 1;

/// Stands for `count` events, each of `size`: a packet's bytes, or else 1.
#[derive(Clone, Copy)]
pub(crate) struct Sample {
    pub(crate) client: Address,
    pub(crate) second: u32,
    pub(crate) count: u32,
    pub(crate) size: u32,
    pub(crate) stream: Stream,
    pub(crate) admitted: bool,
}

impl Sample {
    pub(crate) fn weight(&self) -> u64 {
        u64::from(self.count) * u64::from(self.size)
    }
}

/// From all workers to the control thread.
pub(crate) struct Samples {
    pub(crate) queue: ArrayQueue<Sample>,
    /// By stream, the weight that found the queue full.
    pub(crate) lost: [AtomicU64; STREAMS],
}

impl Samples {
    /// With room for a second of every stream.
    pub(crate) fn new(workers: usize) -> Self {
        // Making a queue writes all of it, and a fuzzer makes one for each input.
        let len = if cfg!(fuzzing) { 256 } else { 32 * workers * budget(workers) as usize };
        Self { queue: ArrayQueue::new(len), lost: Default::default() }
    }

    pub(crate) fn push(&self, sample: Sample) {
        if self.queue.push(sample).is_err() {
            self.lost[sample.stream as usize].fetch_add(sample.weight(), Relaxed);
        }
    }
}

/// The picks that one worker aims at in a period, from each stream.
pub(crate) fn budget(workers: usize) -> u64 {
    (4_000 / workers as u64).min(1_000)
}

/// One worker's end.
pub(crate) struct Samplers {
    by_stream: [Sampler; STREAMS],
    samples: Arc<Samples>,
}

impl Samplers {
    pub(super) fn new(samples: Arc<Samples>, budget: u64, seed: Seed) -> Self {
        Self { by_stream: std::array::from_fn(|stream| Sampler::new(budget, seed.mix(stream as u64, 0))), samples }
    }

    pub(crate) fn switch(&mut self, is_on: bool) {
        self.by_stream.iter_mut().for_each(|sampler| sampler.switch(is_on));
    }

    pub(crate) fn tune(&mut self, now: Time) {
        self.by_stream.iter_mut().for_each(|sampler| sampler.tick(now));
    }

    /// If true, `sample` must follow.
    #[inline(always)]
    pub(crate) fn is_due(&mut self, stream: Stream, size: u32) -> bool {
        self.by_stream[stream as usize].is_due(size)
    }

    /// Counts events of this size in all, unless one of them is due.
    #[inline(always)]
    pub(crate) fn skip(&mut self, stream: Stream, size: u32) -> bool {
        let left = &mut self.by_stream[stream as usize].left;
        let is_skipped = *left >= size.into();
        *left -= if is_skipped { size.into() } else { 0 };
        is_skipped
    }

    /// Returns how many like it the sample stands for.
    #[cold]
    #[inline(never)]
    pub(crate) fn sample(&mut self, stream: Stream, client: Address, size: u32, admitted: bool, now: Time) -> u64 {
        let (count, second) = (self.by_stream[stream as usize].pick(size, now), now.as_nanos() / 1_000_000_000);
        self.samples.push(Sample { client, second: second as u32, count, size, stream, admitted });
        count.into()
    }
}

/// One worker's picker for one stream.
#[derive(Clone, Copy)]
pub(crate) struct Sampler {
    left: i64,
    /// 0 picks everything.
    mean_gap: f64,
    budget: u64,
    is_on: bool,
    random: u64,
    period: Period,
}

#[derive(Clone, Copy, Default)]
struct Period {
    start: Time,
    picks: u64,
    events: f64,
    weight: f64,
}

impl Sampler {
    pub(crate) fn new(budget: u64, seed: u64) -> Self {
        Self { left: 0, mean_gap: 0.0, budget, is_on: true, random: seed, period: Period::default() }
    }

    pub(crate) fn switch(&mut self, is_on: bool) {
        self.is_on = is_on;
        self.draw_gap();
    }

    /// If true, `pick` must follow.
    #[inline(always)]
    pub(crate) fn is_due(&mut self, size: u32) -> bool {
        self.left = self.left.wrapping_sub(size.into());
        self.left < 0
    }

    /// How many events like it the one that is due stands for.
    pub(crate) fn pick(&mut self, size: u32, now: Time) -> u32 {
        let mut count = u32::from(self.is_on);
        if self.is_on && self.mean_gap > 0.0 {
            let chance = -(-f64::from(size) / self.mean_gap).exp_m1();
            // Rounded at random, which keeps the mean.
            count = (chance.recip() + self.uniform()) as u32;
        }
        self.period.picks += 1;
        self.period.events += f64::from(count);
        self.period.weight += f64::from(count) * f64::from(size);
        if self.period.picks > self.budget {
            self.adapt(now);
        }
        self.draw_gap();
        count
    }

    /// Lets the gaps shrink when the load has fallen.
    pub(crate) fn tick(&mut self, now: Time) {
        if now - self.period.start >= PERIOD_NS {
            self.adapt(now);
            self.draw_gap();
        }
    }

    fn adapt(&mut self, now: Time) {
        let Period { start, events, weight, .. } = self.period;
        let scale = (PERIOD_NS as f64 / (now - start) as f64).min(STEEPEST) / self.budget as f64;
        self.mean_gap = if events * scale <= 1.0 { 0.0 } else { weight * scale };
        self.period = Period { start: now, ..Period::default() };
    }

    fn draw_gap(&mut self) {
        self.left = match self.is_on {
            false => i64::MAX,
            true if self.mean_gap == 0.0 => 0,
            true => (-(1.0 - self.uniform()).ln() * self.mean_gap) as i64,
        };
    }

    /// From 0 up to 1, by SplitMix64.
    fn uniform(&mut self) -> f64 {
        self.random = self.random.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let bits = (self.random ^ self.random >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let bits = (bits ^ bits >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        (bits >> 11) as f64 / (1u64 << 53) as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Offers sizes in turn for a second. Returns the picks, and the estimated count of each size.
    fn second(sampler: &mut Sampler, start: u64, rate: u64, sizes: [u32; 2]) -> (u64, [u64; 2]) {
        let (mut picks, mut counts) = (0, [0; 2]);
        for event in 0..rate {
            let (now, kind) = (Time::from(start * 1_000_000_000 + event * 1_000_000_000 / rate), event as usize % 2);
            sampler.tick(now);
            if sampler.is_due(sizes[kind]) {
                picks += 1;
                counts[kind] += u64::from(sampler.pick(sizes[kind], now));
            }
        }
        (picks, counts)
    }

    #[test]
    fn a_flood_is_thinned_without_bias_and_a_trickle_after_it_is_exact() {
        for sizes in [[1, 1], [100, 1_500]] {
            let mut sampler = Sampler::new(budget(1), 1);
            for (start, rate) in [(0, 15_000), (1, 4_000_000)] {
                let (picks, counts) = second(&mut sampler, start, rate, sizes);
                assert!(picks < 16_000, "{picks}");
                assert!(counts.iter().all(|count| count.abs_diff(rate / 2) < rate / 20), "{counts:?}");
            }
            second(&mut sampler, 2, 9_000, sizes);
            assert_eq!(second(&mut sampler, 3, 9_000, sizes), (9_000, [4_500; 2]));
        }
    }

    #[test]
    fn nothing_is_picked_while_it_is_off() {
        let mut sampler = Sampler::new(budget(1), 1);
        sampler.switch(false);
        assert_eq!(second(&mut sampler, 0, 1_000, [1, 65_535]).0, 0);
        sampler.switch(true);
        assert_eq!(second(&mut sampler, 1, 1_000, [1, 65_535]).0, 1_000);
    }
}
