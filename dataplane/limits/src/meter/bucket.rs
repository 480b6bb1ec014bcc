//! The token bucket.

use ratewall_shared::budgets::Budget;
use ratewall_shared::policy::{Count, Rate};

use super::gcra::refund;
use super::{Attempt, Charge, Contention, Gcra, Lease, LimitReason, Reading, lease};
use crate::ids::MeterIndex;
use crate::store::{Entry, TimeCell};
use crate::ticks::Ticks;

#[derive(Clone, Copy)]
pub(crate) struct Bucket {
    pub(crate) gcra: Gcra,
    pub(crate) index: MeterIndex,
    /// How long a request may wait for its token.
    pub(crate) max_delay: Ticks,
    /// The tokens that a worker leases at once; 0 where it goes to the bucket each time.
    pub(crate) batch: u32,
    /// Which of a worker's leases is on it.
    pub(crate) lease: u32,
    burst: u64,
}

impl Bucket {
    pub(super) fn new(rate: &Rate, count: Count, max_delay: Ticks) -> Self {
        Self {
            gcra: Gcra::new(rate, count),
            index: MeterIndex::FIRST,
            max_delay,
            batch: 0,
            lease: 0,
            burst: rate.burst,
        }
    }

    pub(super) fn divided(self, parts: u32) -> Self {
        Self { gcra: self.gcra.divided(parts), ..self }
    }

    /// For a bucket that every worker may be charging at once.
    pub(crate) fn allow_leases(&mut self, count: Count, workers: usize) {
        if self.max_delay.is_zero() {
            self.batch = lease::set_aside(&mut self.gcra, count, workers);
        }
    }

    /// When it is full again, restated if a reload has changed the rate.
    #[inline]
    pub(crate) fn full_at<'a>(&self, entry: &'a Entry, now: Ticks) -> &'a TimeCell {
        if let Some(from @ 1..) = entry.replace_scale(self.index, self.gcra.scale) {
            self.gcra.convert(entry.bucket(self.index), from, now);
        }
        entry.bucket(self.index)
    }

    #[inline]
    pub(crate) fn wait(&self, entry: &Entry, tokens: u32, now: Ticks) -> Ticks {
        self.gcra.wait(self.full_at(entry, now).get(), self.gcra.cost(tokens), now)
    }

    /// Spends outside any claim, or says how long to wait.
    pub(crate) fn spend(&self, entry: &Entry, tokens: u32, now: Ticks) -> Result<(), Ticks> {
        self.gcra.charge(self.full_at(entry, now), self.gcra.cost(tokens), now)
    }

    pub(crate) fn unspend(&self, entry: &Entry, tokens: u32) {
        refund(entry.bucket(self.index), self.gcra.cost(tokens));
    }

    /// In tokens.
    pub(crate) fn debt(&self, entry: &Entry, now: Ticks) -> f64 {
        self.gcra.exact_tokens_in(self.full_at(entry, now).get().saturating_sub(now))
    }

    /// Forgives the debt that no key could have run up under these figures.
    pub(crate) fn clamp(&self, entry: &Entry, now: Ticks) {
        self.full_at(entry, now).lower_to(now + self.gcra.capacity + self.max_delay);
    }

    #[inline(always)]
    fn delay_for(&self, attempt: &Attempt<'_>) -> Ticks {
        if attempt.cost.can_wait { self.max_delay } else { Ticks::ZERO }
    }

    /// For at most a batch of tokens. It tops the lease up if need be.
    #[inline(always)]
    pub(crate) fn lease_covers(
        &self,
        entry: &Entry,
        contention: Option<Contention<'_>>,
        leases: &mut [Lease],
        tokens: u32,
        now: Ticks,
    ) -> bool {
        let lease = &mut leases[self.lease as usize];
        if lease.left < tokens.into() {
            let full_at = self.full_at(entry, now);
            // Any packet can spend from a lease, so none is taken from the reserve.
            if !contention.is_some_and(|each| each.reserves(&self.gcra, full_at.get(), self.batch, now)) {
                lease.top_up(&self.gcra, full_at, self.batch, tokens, now);
            }
        }
        lease.left >= tokens.into()
    }

    #[inline(always)]
    pub(super) fn check(&self, attempt: &Attempt<'_>, leases: &mut [Lease], charge: &mut Charge) {
        let Attempt { entry, tokens, contention, now, .. } = *attempt;
        charge.is_leased = tokens <= self.batch && self.lease_covers(entry, contention, leases, tokens, now);
        if !charge.is_leased {
            charge.wait = self.wait(entry, tokens, now);
            charge.reason = charge.reason.or((charge.wait > self.delay_for(attempt)).then_some(LimitReason::Rate));
        }
    }

    /// For unproven traffic, while the bucket is contended.
    pub(crate) fn check_reserve(&self, entry: &Entry, tokens: u32, charge: &mut Charge, now: Ticks) {
        let (contention, full_at) = (Contention(entry.contended_until()), entry.bucket(self.index).get());
        charge.is_reserved = tokens > 0 && !charge.is_leased && contention.reserves(&self.gcra, full_at, tokens, now);
        if charge.is_reserved && !contention.share_covers(&self.gcra, tokens, now) {
            (charge.reason, charge.has_yielded) = (charge.reason.or(Some(LimitReason::Rate)), true);
        }
    }

    #[inline(always)]
    pub(super) fn take(&self, attempt: &Attempt<'_>, leases: &mut [Lease], charge: &mut Charge) {
        let Attempt { entry, tokens, now, .. } = *attempt;
        if charge.is_leased {
            leases[self.lease as usize].left -= u64::from(tokens);
            return;
        }
        match self.gcra.reserve(entry.bucket(self.index), self.gcra.cost(tokens), now, self.delay_for(attempt)) {
            Ok(wait) => charge.wait = wait,
            Err(wait) => (charge.reason, charge.wait) = (Some(LimitReason::Rate), wait),
        }
        if charge.is_reserved && charge.reason.is_none() {
            Contention(entry.contended_until()).spend_share(&self.gcra, tokens, now);
        }
    }

    pub(super) fn refund(&self, attempt: &Attempt<'_>, leases: &mut [Lease], charge: &Charge) {
        match charge.is_leased {
            true => leases[self.lease as usize].left += u64::from(attempt.tokens),
            false => self.unspend(attempt.entry, attempt.tokens),
        }
    }

    pub(super) fn read(&self, entry: &Entry, tokens: u32, now: Ticks) -> Reading {
        let (gcra, debt) = (&self.gcra, self.full_at(entry, now).get().saturating_sub(now));
        let spent = gcra.tokens_in(gcra.capacity) - gcra.tokens_in(gcra.capacity.saturating_sub(debt));
        let wait = Some(self.wait(entry, tokens, now)).filter(|wait| !wait.is_zero() && tokens > 0);
        Reading { left: Some(self.burst.saturating_sub(spent)), burst: Some(self.burst), wait }
    }

    pub(super) fn export(&self, entry: &Entry, beyond: Ticks, now: Ticks) -> f64 {
        let full_at = self.full_at(entry, now).get();
        if full_at > beyond { self.gcra.exact_tokens_in(full_at - now) } else { 0.0 }
    }

    pub(super) fn time_left(&self, saved: &Budget) -> Ticks {
        Ticks((saved.spent * self.gcra.exact_cost()) as u64).min(self.gcra.capacity)
    }
}
