//! What the clients have reported of the site: its usual failure rate, and whether it is failing now.

use super::{Second, join, split};

/// The baseline is in 256ths.
pub(super) const ALWAYS: u32 = 256;
/// Above a half, scanners are too like everybody else; such a site counts as failing.
const MAX_BASELINE: u32 = ALWAYS / 2;

/// What a failure vote adds to the outage score, and a success vote takes off. Two failures outweigh five successes.
const FAILURE_VOTE: u32 = 8;
const SUCCESS_VOTE: u32 = 3;
/// Three clients' failure votes.
const ALARM: u32 = 2 * FAILURE_VOTE + 1;
const MAX_OUTAGE_SCORE: u32 = 31;
/// At this pace chance alone brings three failure votes together, so that each vote counts for less.
const BUSY: u32 = 3;
const BUSY_FAILURE_VOTE: u32 = 2;
const BUSY_SUCCESS_VOTE: u32 = 1;
const MAX_PACE: u32 = 7;

/// For this long after a trusted client has voted success, strangers are not believed.
const SUCCESS_LASTS: Second = 90;
const OUTAGE_SCORE_LASTS: Second = 300;

/// Stamps wrap after 13 days. They are offset, so that 0 is long ago when the clock starts.
const STAMP_BITS: u32 = 20;
const STAMP_MASK: u32 = (1 << STAMP_BITS) - 1;
pub(super) const ALARMS_BITS: u32 = 3;
const SAMPLED_BITS: u32 = 4;
const WIDTHS: [u32; 8] = [8, SAMPLED_BITS, 5, 1, ALARMS_BITS, 3, STAMP_BITS, STAMP_BITS];

pub(super) struct Site {
    /// The usual failure rate of good clients.
    pub(super) baseline: u32,
    sampled_at: u32,
    outage_score: u32,
    pub(super) is_failing: bool,
    /// How often it has begun to fail, wrapping. A client that finds this changed has its score reset.
    pub(super) alarms: u32,
    /// Success votes by trusted clients, halved each second.
    pace: u32,
    succeeded_at: u32,
    failed_at: u32,
}

fn stamp(now: Second) -> u32 {
    (now + (1 << (STAMP_BITS - 1))) & STAMP_MASK
}

/// Another worker's clock may be in the next second already.
fn age(then: u32, now: Second) -> Second {
    (stamp(now + 1).wrapping_sub(then) & STAMP_MASK).saturating_sub(1)
}

impl Site {
    #[inline]
    pub(super) fn unpack(word: u64, now: Second) -> Self {
        let [baseline, sampled_at, outage_score, failing, alarms, pace, succeeded_at, failed_at] = split(word, WIDTHS);
        let (outage_score, is_failing) =
            if age(failed_at, now) > OUTAGE_SCORE_LASTS { (0, false) } else { (outage_score, failing != 0) };
        Self { baseline, sampled_at, outage_score, is_failing, alarms, pace, succeeded_at, failed_at }
    }

    #[inline]
    pub(super) fn pack(&self) -> u64 {
        let Self { baseline, sampled_at, outage_score, is_failing, alarms, pace, succeeded_at, failed_at } = *self;
        join([baseline, sampled_at, outage_score, is_failing.into(), alarms, pace, succeeded_at, failed_at], WIDTHS)
    }

    /// Whether a trusted client has voted success in the last `seconds`.
    pub(super) fn has_worked_within(&self, seconds: Second, now: Second) -> bool {
        age(self.succeeded_at, now) <= seconds
    }

    pub(super) fn may_be_failing(&self) -> bool {
        self.outage_score > SUCCESS_VOTE
    }

    pub(super) fn believes_strangers(&self, now: Second) -> bool {
        !self.has_worked_within(SUCCESS_LASTS, now)
    }

    /// Moves the baseline an eighth of the way to one client's failure rate, at most once a second.
    pub(super) fn sample(&mut self, rate: u32, now: Second) {
        let second = now % (1 << SAMPLED_BITS);
        if std::mem::replace(&mut self.sampled_at, second) != second {
            self.baseline = ((7 * self.baseline + rate + 4) / 8).min(MAX_BASELINE);
        }
    }

    /// The site works for one client.
    pub(super) fn vote_success(&mut self, is_trusted: bool, now: Second) {
        let pace = self.pace(now);
        self.outage_score =
            self.outage_score.saturating_sub(if pace >= BUSY { BUSY_SUCCESS_VOTE } else { SUCCESS_VOTE });
        self.is_failing &= self.outage_score > 0;
        if is_trusted {
            (self.pace, self.succeeded_at) = ((pace + 1).min(MAX_PACE), stamp(now));
        }
    }

    /// The site fails for one client.
    pub(super) fn vote_failure(&mut self, now: Second) {
        self.outage_score = (self.outage_score + if self.pace(now) >= BUSY { BUSY_FAILURE_VOTE } else { FAILURE_VOTE })
            .min(MAX_OUTAGE_SCORE);
        self.renew_outage(now);
        if self.outage_score >= ALARM && !self.is_failing {
            self.is_failing = true;
            self.alarms = (self.alarms + 1) % (1 << ALARMS_BITS);
        }
    }

    pub(super) fn renew_outage(&mut self, now: Second) {
        self.failed_at = stamp(now);
    }

    fn pace(&self, now: Second) -> u32 {
        self.pace.checked_shr(age(self.succeeded_at, now)).unwrap_or(0)
    }
}
