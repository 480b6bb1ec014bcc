//! Slows the first slow start once a queue builds, before it overflows (HyStart++, RFC 9406).

use crate::MILLISECOND;

const SAMPLES: u32 = 8;
const CAUTIOUS_ROUNDS: u32 = 5;
const CAUTIOUS_GROWTH: f64 = 0.25;

#[derive(Default)]
pub(crate) struct HyStart {
    /// The round ends when this offset is passed.
    round_end: u64,
    samples: u32,
    /// The least round-trip times, of this round and of the last.
    least_ns: Option<u64>,
    last_least_ns: Option<u64>,
    /// While growth is cautious: the round-trip time that made it so, and the rounds since.
    caution: Option<(u64, u32)>,
}

impl HyStart {
    /// The part of what was acknowledged by which the window may grow, or `None` if slow start is over.
    pub(crate) fn on_ack(&mut self, acked: u64, sent: u64, sample_ns: Option<u64>) -> Option<f64> {
        if acked > self.round_end {
            (self.round_end, self.samples, self.last_least_ns) = (sent, 0, self.least_ns.take());
            self.caution = self.caution.map(|(baseline_ns, rounds)| (baseline_ns, rounds + 1));
        }
        if let Some(sample_ns) = sample_ns {
            let least_ns = *self.least_ns.insert(self.least_ns.map_or(sample_ns, |least_ns| least_ns.min(sample_ns)));
            self.samples = self.samples.saturating_add(1);
            if self.samples >= SAMPLES {
                self.judge(least_ns);
            }
        }
        self.caution.map_or(Some(1.0), |(_, rounds)| (rounds < CAUTIOUS_ROUNDS).then_some(CAUTIOUS_GROWTH))
    }

    fn judge(&mut self, least_ns: u64) {
        let has_risen = |last_ns: u64| least_ns >= last_ns + (last_ns / 8).clamp(4 * MILLISECOND, 16 * MILLISECOND);
        match self.caution {
            None if self.last_least_ns.is_some_and(has_risen) => self.caution = Some((least_ns, 0)),
            // The rise was only jitter.
            Some((baseline_ns, _)) if least_ns < baseline_ns => self.caution = None,
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The growth at the end of each round, given each round's round-trip time in milliseconds.
    fn growth<const N: usize>(rounds: [u64; N]) -> [Option<f64>; N] {
        let (mut hystart, mut acked) = (HyStart::default(), 0);
        rounds.map(|rtt| {
            let mut growth = None;
            for _ in 0..10 {
                acked += 1;
                growth = hystart.on_ack(acked, acked + 9, Some(rtt * MILLISECOND));
            }
            growth
        })
    }

    #[test]
    fn a_lasting_queue_ends_slow_start_and_jitter_does_not() {
        let (full, cautious) = (Some(1.0), Some(0.25));
        assert_eq!(
            growth([80, 89, 101, 101, 101, 101, 101, 101])[1..],
            [&[full][..], &[cautious; 5], &[None]].concat()
        );
        assert_eq!(growth([80, 95, 80, 80]), [full, cautious, full, full]);
    }
}
