//! Traffic whose source could be forged yields to traffic whose source has proved its address.
//!
//! The two are treated alike until a limit holds up proven traffic. The limit is then contended, and keeps a part of
//! itself for that: the lower half of a bucket, and the last quarter of a cap.

use super::Gcra;
use crate::store::TimeCell;
use crate::ticks::Ticks;

/// Longer than a host waits to send its second and third SYNs.
const LASTS: Ticks = Ticks::from_secs(4);
/// So that a flood of refusals seldom writes to the shared word.
const RENEWED_AFTER: Ticks = Ticks(LASTS.0 / 8);
/// However much proven traffic there is, the rest has one in this many tokens. DNS and the first packet of a
/// connection that is older than the process are unproven too.
const UNPROVEN_SHARE: u32 = 8;

#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Proven,
    Unproven,
}

/// One word: when the contention ends. Less `LASTS`, it is also the bucket of the unproven share.
#[derive(Clone, Copy)]
pub(crate) struct Contention<'a>(pub(crate) &'a TimeCell);

impl Contention<'_> {
    #[inline]
    pub(crate) fn is_on(self, now: Ticks) -> bool {
        self.0.get() > now
    }

    #[inline]
    pub(crate) fn renew(self, now: Ticks) {
        if self.0.get() < now + LASTS - RENEWED_AFTER {
            self.0.raise_to(now + LASTS);
        }
    }

    /// Whether `tokens` would come out of what a bucket keeps for proven traffic.
    #[inline]
    pub(crate) fn reserves(self, gcra: &Gcra, full_at: Ticks, tokens: u32, now: Ticks) -> bool {
        self.is_on(now) && full_at > now && full_at - now + gcra.cost(tokens) > gcra.capacity / 2
    }

    /// Whether a cap keeps the place after `open` others for proven traffic.
    pub(crate) fn reserves_place(self, cap: u32, open: u32, now: Ticks) -> bool {
        self.is_on(now) && open >= cap - cap.div_ceil(4)
    }

    pub(crate) fn share_covers(self, gcra: &Gcra, tokens: u32, now: Ticks) -> bool {
        gcra.wait(self.0.get().saturating_sub(LASTS), cost_in_share(gcra, tokens), now).is_zero()
    }

    pub(crate) fn spend_share(self, gcra: &Gcra, tokens: u32, now: Ticks) {
        let cost = cost_in_share(gcra, tokens);
        let _ = self.0.update(|end| Some(Ticks(end.max(now + LASTS).0.saturating_add(cost.0))));
    }
}

fn cost_in_share(gcra: &Gcra, tokens: u32) -> Ticks {
    gcra.cost(tokens.saturating_mul(UNPROVEN_SHARE))
}
