//! One client's record: a sequential test of its responses, and its votes on the site.

use super::site::{ALARMS_BITS, ALWAYS, Site};
use super::{Reputation, SECOND_BITS, Second, join, split};

/// What a failure adds to the score, and a success takes off, on a site that never fails.
const POINT: i32 = 24;
/// The most credit that a client can save up: two pages whose assets are all missing.
const BEST: i32 = -16 * POINT;
const TRUSTED: i32 = -6 * POINT;
/// From here on it matters whether the site works for others. A bad client is cleared below it.
const SUSPECT: i32 = 8 * POINT;
/// Bad, if the site works for others.
const GUILTY: i32 = 16 * POINT;
/// Bad, with nobody to compare with. Until then it may be the first to meet a broken deploy.
const GUILTY_ALONE: i32 = 64 * POINT;
const WORST: i32 = 68 * POINT;

/// A page's assets fail together, so only this many responses in a second count in full.
const IN_FULL: u32 = 3;
const BURST_DISCOUNT: i32 = 8;

const HISTORY: u32 = 12;
/// A client votes once in this time, however fast it is.
const REST: Second = 15;
/// A bad client is remembered for ten minutes after its last response.
const HOLD: Second = 559;

const WIDTHS: [u32; 10] = [11, HISTORY, 2, 4, ALARMS_BITS, 1, 1, 1, 1, u64::BITS - SECOND_BITS];

#[derive(Default)]
pub(super) struct Client {
    score: i32,
    /// The latest responses, with a 1 for each failure.
    history: u32,
    /// Responses in the second `seen_at`, up to `IN_FULL`. Only a new client has 0.
    burst: u32,
    /// From `seen_at` to its next vote.
    rest: Second,
    /// The site's count when this client last saw it.
    alarms: u32,
    /// It has been good, and not convicted since.
    is_trusted: bool,
    has_voted_failure: bool,
    /// The site has worked for others while this client was a suspect.
    is_confirmed: bool,
    /// Bad on such evidence, which a later failure of the site does not undo.
    is_convicted: bool,
    seen_at: Second,
}

impl Client {
    /// As it stands at `now`, with any reset that is due.
    #[inline]
    pub(super) fn unpack(word: u64, site: &Site, now: Second) -> Self {
        let [score, history, burst, rest, alarms, trusted, voted_failure, is_confirmed, convicted, time] =
            split(word, WIDTHS);
        let mut client = Self {
            score: score as i32 + BEST,
            history,
            burst,
            rest,
            alarms,
            is_trusted: trusted != 0,
            has_voted_failure: voted_failure != 0,
            is_confirmed: is_confirmed != 0,
            is_convicted: convicted != 0,
            seen_at: time,
        };
        if burst == 0 || client.is_bad() && time <= now {
            return Self { alarms: site.alarms, seen_at: now, ..Self::default() };
        }
        client.seen_at = time.saturating_sub(client.hold());
        client.reset_after_outage(site);
        client
    }

    /// The highest field is a time, so that the key table can read the whole word as one.
    #[inline]
    pub(super) fn pack(&self) -> u64 {
        let fields = [
            (self.score - BEST) as u32,
            self.history,
            self.burst,
            self.rest,
            self.alarms,
            self.is_trusted.into(),
            self.has_voted_failure.into(),
            self.is_confirmed.into(),
            self.is_convicted.into(),
            self.seen_at + self.hold(),
        ];
        join(fields, WIDTHS)
    }

    #[inline]
    pub(super) fn reputation(&self) -> Reputation {
        if self.is_bad() {
            Reputation::Bad
        } else if self.is_trusted && self.score < 0 {
            Reputation::Good
        } else {
            Reputation::Unknown
        }
    }

    pub(super) fn observe(&mut self, failed: bool, site: &mut Site, now: Second) {
        let is_new = self.burst == 0;
        if now > self.seen_at {
            let elapsed = now - self.seen_at;
            self.is_confirmed |= self.score >= SUSPECT && site.has_worked_within(elapsed, now);
            (self.burst, self.rest, self.seen_at) = (0, self.rest.saturating_sub(elapsed), now);
        }
        self.history = (self.history << 1 | u32::from(failed)) % (1 << HISTORY);
        let (failures, usual) = (self.history.count_ones(), HISTORY * site.baseline / ALWAYS);
        let is_content = !failed && failures <= usual + 2;
        let is_troubled = failed && (is_new || failures >= (5 + usual * 3 / 2).min(HISTORY - 1));

        if is_content || !site.is_failing {
            self.weigh(failed, is_content, site);
        }
        self.burst = (self.burst + 1).min(IN_FULL);
        if !self.is_bad() {
            self.vote(is_content, is_troubled, site, now);
        }
        self.reset_after_outage(site);
    }

    /// The score rises for a client that is nearer to failing always than to the baseline.
    fn weigh(&mut self, failed: bool, is_content: bool, site: &Site) {
        let excuse = POINT * site.baseline as i32 / ALWAYS as i32;
        let step = if failed { POINT } else { -POINT } - excuse;
        // Successes among failures are discounted too, or a fast scanner's few hits would make it good.
        let is_discounted = self.burst >= IN_FULL && (!is_content || self.score > 0);
        let step = if is_discounted { (step + step.signum() * BURST_DISCOUNT / 2) / BURST_DISCOUNT } else { step };
        self.score = (self.score + step).clamp(BEST, WORST);

        self.is_confirmed &= self.score >= SUSPECT;
        self.is_convicted |= failed && self.score >= GUILTY && self.is_confirmed && !site.may_be_failing();
        self.is_convicted &= self.score >= SUSPECT;
        self.is_trusted &= !self.is_convicted;
        if !self.is_trusted && self.score <= TRUSTED {
            // It votes at once: until a good client has, strangers are believed.
            (self.is_trusted, self.rest) = (true, 0);
        }
    }

    fn vote(&mut self, is_content: bool, is_troubled: bool, site: &mut Site, now: Second) {
        let is_good = self.reputation() == Reputation::Good;
        // Strangers' votes are ignored both ways, or pages that load would hide assets that do not.
        let is_heard = self.is_trusted || site.believes_strangers(now);
        // Once only, so that no client can raise the alarm alone.
        if is_troubled && !self.has_voted_failure && is_heard {
            (self.has_voted_failure, self.rest) = (true, REST);
            site.vote_failure(now);
        }
        if self.rest > 0 {
            return;
        }
        if is_content && self.score < 0 && is_heard {
            self.has_voted_failure = false;
            site.vote_success(is_good, now);
        } else if is_troubled && site.is_failing {
            if is_good { site.vote_failure(now) } else { site.renew_outage(now) }
        } else if !is_good {
            return;
        }
        self.rest = REST;
        let failures = self.history.count_ones();
        if is_good && failures < HISTORY - 1 {
            site.sample(failures * ALWAYS / HISTORY, now);
        }
    }

    /// Forgives the failures that were collected before the site was known to be failing.
    #[inline]
    fn reset_after_outage(&mut self, site: &Site) {
        if std::mem::replace(&mut self.alarms, site.alarms) != site.alarms && !self.is_convicted {
            self.score = self.score.min(if self.is_trusted { TRUSTED } else { 0 });
            self.is_confirmed = false;
        }
    }

    fn is_bad(&self) -> bool {
        self.is_convicted || self.score >= GUILTY_ALONE
    }

    fn hold(&self) -> Second {
        if self.is_bad() { HOLD } else { 0 }
    }
}
