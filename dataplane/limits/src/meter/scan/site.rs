//! What the clients have reported of the site: its usual failure rate, and whether it is failing now.

use super::{Second, join, split};

/// The baseline is in 256ths.
pub(super) const ALWAYS: u32 = 256;
/// Above a half, scanners are too like everybody else; such a site counts as failing.
const MAX_BASELINE: u32 = ALWAYS / 2;

/// What a complaint adds to the doubt, and what a vouch takes off. Two complaints outweigh five vouches.
const COMPLAINT: u32 = 8;
const VOUCH: u32 = 3;
/// Three clients' complaints.
const ALARM: u32 = 2 * COMPLAINT + 1;
const MAX_DOUBT: u32 = 31;
/// At this pace chance alone brings three complaints together, so that each vote counts for less.
const BUSY: u32 = 3;
const BUSY_COMPLAINT: u32 = 2;
const BUSY_VOUCH: u32 = 1;
const MAX_PACE: u32 = 7;

/// For this long after a trusted client has vouched, strangers are not believed.
const VOUCH_LASTS: Second = 90;
const DOUBT_LASTS: Second = 300;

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
    doubt: u32,
    pub(super) is_failing: bool,
    /// How often it has begun to fail, wrapping. A client that finds this changed is pardoned.
    pub(super) alarms: u32,
    /// Vouches by trusted clients, halved each second.
    pace: u32,
    vouched_at: u32,
    doubted_at: u32,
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
        let [baseline, sampled_at, doubt, failing, alarms, pace, vouched_at, doubted_at] = split(word, WIDTHS);
        let (doubt, is_failing) = if age(doubted_at, now) > DOUBT_LASTS { (0, false) } else { (doubt, failing != 0) };
        Self { baseline, sampled_at, doubt, is_failing, alarms, pace, vouched_at, doubted_at }
    }

    #[inline]
    pub(super) fn pack(&self) -> u64 {
        let Self { baseline, sampled_at, doubt, is_failing, alarms, pace, vouched_at, doubted_at } = *self;
        join([baseline, sampled_at, doubt, is_failing.into(), alarms, pace, vouched_at, doubted_at], WIDTHS)
    }

    /// Whether a trusted client has vouched in the last `seconds`.
    pub(super) fn has_worked_within(&self, seconds: Second, now: Second) -> bool {
        age(self.vouched_at, now) <= seconds
    }

    pub(super) fn is_in_doubt(&self) -> bool {
        self.doubt > VOUCH
    }

    pub(super) fn believes_strangers(&self, now: Second) -> bool {
        !self.has_worked_within(VOUCH_LASTS, now)
    }

    /// Moves the baseline an eighth of the way to one client's failure rate, at most once a second.
    pub(super) fn sample(&mut self, rate: u32, now: Second) {
        let second = now % (1 << SAMPLED_BITS);
        if std::mem::replace(&mut self.sampled_at, second) != second {
            self.baseline = ((7 * self.baseline + rate + 4) / 8).min(MAX_BASELINE);
        }
    }

    /// The site works for one client.
    pub(super) fn vouch(&mut self, is_trusted: bool, now: Second) {
        let pace = self.pace(now);
        self.doubt = self.doubt.saturating_sub(if pace >= BUSY { BUSY_VOUCH } else { VOUCH });
        self.is_failing &= self.doubt > 0;
        if is_trusted {
            (self.pace, self.vouched_at) = ((pace + 1).min(MAX_PACE), stamp(now));
        }
    }

    /// The site fails for one client.
    pub(super) fn complain(&mut self, now: Second) {
        self.doubt = (self.doubt + if self.pace(now) >= BUSY { BUSY_COMPLAINT } else { COMPLAINT }).min(MAX_DOUBT);
        self.keep_doubting(now);
        if self.doubt >= ALARM && !self.is_failing {
            self.is_failing = true;
            self.alarms = (self.alarms + 1) % (1 << ALARMS_BITS);
        }
    }

    pub(super) fn keep_doubting(&mut self, now: Second) {
        self.doubted_at = stamp(now);
    }

    fn pace(&self, now: Second) -> u32 {
        self.pace.checked_shr(age(self.vouched_at, now)).unwrap_or(0)
    }
}
