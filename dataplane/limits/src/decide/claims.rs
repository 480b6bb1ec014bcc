//! The one decision behind every limit: a list of claims on meters is granted whole or not at all.

use std::sync::atomic::Ordering::Relaxed;

use ratewall_shared::policy::{Count, MAX_NAMED_LIMITS};

use super::LimitReason;
use crate::average::Averager;
use crate::compile::{BLOCK_CELL, Bound, BoundId, Compiled, Tally};
use crate::contention::Contention;
use crate::keys::{Entry, KeyTable, OPEN, PIN, Slot, Uses};
use crate::lease::Lease;
use crate::meter::{Ticks, refund};
use crate::{Origin, WorkerPolicy};

pub(super) struct Claim {
    pub(super) bound: BoundId,
    pub(super) slot: Slot,
    /// What it has taken of the entry. Whatever nobody moves elsewhere is released with the list.
    pub(super) uses: Uses,
    /// Multiplies its price. At 0 it only needs its key not to be blocked.
    pub(super) weight: u32,
    /// Set where the meter has no room, with the wait until it has. A wait alone is a delay.
    pub(super) excess: Option<LimitReason>,
    pub(super) wait: Ticks,
    /// This worker's lease covers it.
    is_leased: bool,
    /// It is unproven, and draws on what the bucket keeps for proven traffic.
    is_reserved: bool,
    /// It is refused for being unproven, so waiting would not help.
    pub(super) has_yielded: bool,
}

pub(super) struct Claims {
    pub(super) list: Vec<Claim>,
}

impl Claims {
    pub(super) fn new() -> Self {
        Self { list: Vec::with_capacity(MAX_NAMED_LIMITS + 16) }
    }

    /// Adds a claim on an entry that something else keeps alive.
    #[inline(always)]
    pub(super) fn add(&mut self, bound: BoundId, slot: Slot) {
        self.list.push(Claim::new(bound, slot));
    }

    /// Adds a claim that owns a pin on its entry.
    #[inline(always)]
    pub(super) fn add_pinned(&mut self, bound: BoundId, slot: Slot, weight: u32) {
        self.list.push(Claim { uses: PIN, weight, ..Claim::new(bound, slot) });
    }

    /// For a claim that a script has decided.
    pub(super) fn exceed_last(&mut self, wait: Ticks) {
        if let Some(claim) = self.list.last_mut() {
            (claim.excess, claim.wait) = (Some(LimitReason::Rate), wait);
        }
    }

    /// How long what has been granted must wait.
    pub(super) fn delay(&self) -> Ticks {
        self.list.iter().filter(|claim| claim.excess.is_none()).map(|claim| claim.wait).max().unwrap_or(0)
    }

    /// Grants every claim, or none if one that is enforced has no room.
    #[inline]
    pub(super) fn settle(&mut self, local: &mut WorkerPolicy, keys: &KeyTable, price: Price, now: Ticks) -> bool {
        let granted = self.decide(local, keys, price, now);
        if local.policy.is_shared {
            self.keep_tabs(&local.policy, keys, price, granted, now);
        }
        if local.policy.has_long_budgets {
            self.note_changes(&local.policy, keys, granted);
        }
        granted
    }

    /// A refusal spends nothing, but it can start a block or count in an average.
    #[inline(never)]
    fn note_changes(&self, policy: &Compiled, keys: &KeyTable, granted: bool) {
        for claim in &self.list {
            let bound = policy.bound(claim.bound);
            if granted || bound.is_elaborate {
                keys.note_change(bound, claim.slot);
            }
        }
    }

    /// Notes for the cluster what has been decided. What leases paid for is noted when they end.
    #[inline(never)]
    pub(super) fn keep_tabs(&self, policy: &Compiled, keys: &KeyTable, price: Price, granted: bool, now: Ticks) {
        for claim in &self.list {
            let bound = policy.bound(claim.bound);
            if bound.cap.is_some() {
                keys.note_place(policy, claim.bound, claim.slot, claim.excess == Some(LimitReason::Concurrency));
            }
            let (tokens, is_over) = (price.tokens(bound) * claim.weight, claim.excess == Some(LimitReason::Rate));
            let is_spent = if bound.average.is_some() {
                granted || (is_over && !price.is_repeat)
            } else {
                granted && claim.excess.is_none()
            };
            let usage = [if is_spent && !claim.is_leased { tokens } else { 0 }, if is_over { tokens } else { 0 }];
            if bound.rate.is_some() && usage != [0; 2] {
                keys.note_tokens(policy, claim.bound, claim.slot, usage, now);
            }
        }
    }

    #[inline(always)]
    fn decide(&mut self, local: &mut WorkerPolicy, keys: &KeyTable, price: Price, now: Ticks) -> bool {
        let (policy, leases) = (&*local.policy, &mut local.leases[..]);
        // Looking first keeps a flood of refusals from writing to shared cache lines.
        let mut refused = false;
        for claim in &mut self.list {
            let bound = policy.bound(claim.bound);
            claim.look(bound, leases, keys, price, now);
            refused |= claim.excess.is_some() && bound.enforced;
        }
        if refused {
            self.note_contention(policy, keys, price.origin, now);
            return false;
        }
        for index in 0..self.list.len() {
            let claim = &mut self.list[index];
            let bound = policy.bound(claim.bound);
            if claim.excess.is_none() {
                claim.take(bound, leases, keys, price, now);
            }
            if claim.excess.is_some() && bound.enforced {
                // Another worker took the last room since we looked.
                self.undo(index, policy, leases, keys, price);
                return false;
            }
            if claim.excess.is_some() {
                claim.force_open(bound, keys);
            }
        }
        true
    }

    /// Proven traffic makes the limits that hold it up contended. A bucket stays so while it refuses anything.
    #[inline]
    fn note_contention(&self, policy: &Compiled, keys: &KeyTable, origin: Origin, now: Ticks) {
        for (claim, excess) in self.refusals(policy) {
            let Some(contention) = policy.bound(claim.bound).contention(keys.entry(claim.slot)) else { continue };
            match (excess, origin) {
                (LimitReason::Rate, _) if origin == Origin::Proven || contention.is_on(now) => contention.renew(now),
                (LimitReason::Concurrency, Origin::Proven) => {
                    [contention, Contention(&policy.shortage)].into_iter().for_each(|each| each.renew(now));
                }
                _ => {}
            }
        }
    }

    #[cold]
    fn undo(&self, granted: usize, policy: &Compiled, leases: &mut [Lease], keys: &KeyTable, price: Price) {
        for claim in self.list[..granted].iter().filter(|claim| claim.excess.is_none()) {
            let bound = policy.bound(claim.bound);
            let (entry, tokens) = (keys.entry(claim.slot), price.tokens(bound) * claim.weight);
            if claim.is_leased {
                leases[bound.lease as usize].left += u64::from(tokens);
            } else if let Some(meter) = &bound.meter {
                refund(&entry.cells[usize::from(bound.cell)], meter.cost(tokens));
            } else if bound.average.is_some() && tokens > 0 {
                Averager::uncount(entry);
            }
        }
    }

    /// The claims that refused.
    #[inline]
    pub(super) fn refusals<'a>(&'a self, policy: &'a Compiled) -> impl Iterator<Item = (&'a Claim, LimitReason)> {
        let exceeded = self.list.iter().filter_map(|claim| Some((claim, claim.excess?)));
        exceeded.filter(|(claim, _)| policy.bound(claim.bound).enforced)
    }

    /// Says whether any was exceeded.
    #[inline]
    pub(super) fn tally(&self, local: &mut WorkerPolicy) -> bool {
        let mut any = false;
        for claim in &self.list {
            let tallies = &mut local.tallies[local.policy.bound(claim.bound).limit as usize];
            tallies[Tally::Matched as usize] += 1;
            tallies[Tally::Exceeded as usize] += u64::from(claim.is_exceeded());
            any |= claim.is_exceeded();
        }
        any
    }

    #[inline]
    pub(super) fn release(&mut self, keys: &KeyTable, now: Ticks) {
        for claim in self.list.iter().filter(|claim| claim.uses != 0) {
            keys.release(claim.slot, claim.uses, now);
        }
        self.list.clear();
    }
}

impl Claim {
    #[inline(always)]
    fn new(bound: BoundId, slot: Slot) -> Self {
        Self {
            bound,
            slot,
            uses: 0,
            weight: 1,
            excess: None,
            wait: 0,
            is_leased: false,
            is_reserved: false,
            has_yielded: false,
        }
    }

    #[inline]
    pub(super) fn is_exceeded(&self) -> bool {
        self.excess.is_some() || self.wait > 0
    }

    #[inline(always)]
    fn look(&mut self, bound: &Bound, leases: &mut [Lease], keys: &KeyTable, price: Price, now: Ticks) {
        let (entry, tokens) = (keys.entry(self.slot), price.tokens(bound) * self.weight);
        if let Some(meter) = bound.meter.as_ref().filter(|_| tokens > 0) {
            if tokens <= bound.batch {
                let lease = &mut leases[bound.lease as usize];
                if lease.left < tokens.into() {
                    let bucket = entry.bucket(0, meter, now);
                    // Any packet can spend from a lease, so none is taken from the reserve.
                    if !bound
                        .contention(entry)
                        .is_some_and(|each| each.reserves(meter, bucket.load(Relaxed), bound.batch, now))
                    {
                        lease.top_up(meter, bucket, bound.batch, tokens, now);
                    }
                }
                self.is_leased = lease.left >= tokens.into();
            }
            if !self.is_leased {
                let full_at = entry.bucket(bound.cell.into(), meter, now).load(Relaxed);
                self.wait = meter.wait(full_at, meter.cost(tokens), now);
                self.excess = (self.wait > price.patience(bound)).then_some(LimitReason::Rate);
            }
        }
        if bound.cap.is_some_and(|cap| entry.open() >= cap) {
            self.excess = Some(LimitReason::Concurrency);
        }
        if bound.is_elaborate {
            self.look_further(bound, entry, tokens, price.is_repeat, now);
        }
        // After the blocks, since to yield is not to exceed the limit.
        if price.origin == Origin::Unproven
            && let Some(contention) = bound.contention(entry).filter(|contention| contention.is_on(now))
        {
            self.look_at_reserve(bound, entry, contention, tokens, now);
        }
    }

    #[inline(never)]
    fn look_at_reserve(&mut self, bound: &Bound, entry: &Entry, contention: Contention<'_>, tokens: u32, now: Ticks) {
        if let Some(meter) = bound.meter.as_ref().filter(|_| tokens > 0 && !self.is_leased) {
            self.is_reserved = contention.reserves(meter, entry.cells[0].load(Relaxed), tokens, now);
            if self.is_reserved && !contention.share_covers(meter, tokens, now) {
                (self.excess, self.has_yielded) = (self.excess.or(Some(LimitReason::Rate)), true);
            }
        }
        if bound.cap.is_some_and(|cap| contention.reserves_place(cap, entry.open(), now)) {
            self.excess = Some(LimitReason::Concurrency);
        }
    }

    /// Averages and blocks.
    #[inline(never)]
    fn look_further(&mut self, bound: &Bound, entry: &Entry, tokens: u32, is_repeat: bool, now: Ticks) {
        if let Some(wait) =
            bound.average.filter(|_| tokens > 0).and_then(|average| average.judge(entry, is_repeat, now))
        {
            (self.excess, self.wait) = (Some(LimitReason::Rate), wait);
        }
        if bound.block_for > 0 {
            let mut left = entry.cells[BLOCK_CELL].load(Relaxed).saturating_sub(now);
            // Trying again does not lengthen a block; a reload may have shortened it.
            if (left == 0 && self.excess.is_some()) || left > bound.block_for {
                left = bound.block_for;
                entry.cells[BLOCK_CELL].store(now + left, Relaxed);
            }
            if left > 0 {
                (self.excess, self.wait) = (self.excess.or(Some(LimitReason::Rate)), self.wait.max(left));
            }
        }
        if bound.refuses_all {
            self.excess = Some(LimitReason::Blocked);
        }
    }

    #[inline(always)]
    fn take(&mut self, bound: &Bound, leases: &mut [Lease], keys: &KeyTable, price: Price, now: Ticks) {
        let (entry, tokens) = (keys.entry(self.slot), price.tokens(bound) * self.weight);
        if let Some(cap) = bound.cap {
            if !entry.open_under(cap) {
                self.excess = Some(LimitReason::Concurrency);
                return;
            }
            self.uses += OPEN;
        }
        match &bound.meter {
            _ if tokens == 0 => {}
            Some(_) if self.is_leased => leases[bound.lease as usize].left -= u64::from(tokens),
            Some(meter) => match meter.reserve(
                &entry.cells[usize::from(bound.cell)],
                meter.cost(tokens),
                now,
                price.patience(bound),
            ) {
                Ok(wait) => self.wait = wait,
                Err(wait) => (self.excess, self.wait) = (Some(LimitReason::Rate), wait),
            },
            None if bound.average.is_some() => Averager::count(entry),
            None => {}
        }
        if self.is_reserved
            && self.excess.is_none()
            && let Some((meter, contention)) = bound.meter.as_ref().zip(bound.contention(entry))
        {
            contention.spend_share(meter, tokens, now);
        }
    }

    /// Counts it as open whatever the cap says, for something that passes anyway.
    pub(super) fn force_open(&mut self, bound: &Bound, keys: &KeyTable) {
        if bound.cap.is_some() && self.uses < OPEN && keys.entry(self.slot).open_under(u32::MAX) {
            self.uses += OPEN;
        }
    }
}

/// What something costs in a bucket that counts bytes, and in any other.
#[derive(Clone, Copy)]
pub(super) struct Price {
    pub(super) bytes: u32,
    pub(super) items: u32,
    pub(super) can_wait: bool,
    /// It has been refused before.
    pub(super) is_repeat: bool,
    pub(super) origin: Origin,
}

impl Price {
    pub(super) const ONE: Self = Self { bytes: 0, items: 1, can_wait: false, is_repeat: false, origin: Origin::Proven };
    /// For what has paid before, and only needs room under the caps.
    pub(super) const PAID: Self = Self { items: 0, ..Self::ONE };

    #[inline]
    fn patience(self, bound: &Bound) -> Ticks {
        if self.can_wait { bound.patience } else { 0 }
    }

    #[inline]
    fn tokens(self, bound: &Bound) -> u32 {
        if bound.count == Count::Bytes { self.bytes } else { self.items }
    }
}
