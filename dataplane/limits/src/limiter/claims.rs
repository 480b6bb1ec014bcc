//! The one decision behind every limit: a list of claims on meters is granted whole or not at all.

use std::sync::atomic::Ordering::Relaxed;

use ratewall_shared::policy::{Count, MAX_NAMED_LIMITS};

use super::Excess;
use crate::Prepared;
use crate::compile::{Bound, BoundId, Compiled, Tally};
use crate::keys::{KeyTable, OPEN, PIN, Slot, Uses};
use crate::lease::Lease;
use crate::meter::{Ticks, refund};

pub(super) struct Claim {
    pub(super) bound: BoundId,
    pub(super) slot: Slot,
    /// What it has taken of the entry. Whatever nobody moves elsewhere is released with the list.
    pub(super) uses: Uses,
    /// Set where the meter has no room, with the wait until it has.
    pub(super) excess: Option<Excess>,
    pub(super) wait: Ticks,
    /// This worker's lease covers it.
    is_leased: bool,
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
        self.list.push(Claim { bound, slot, uses: 0, excess: None, wait: 0, is_leased: false });
    }

    /// Adds a claim that owns a pin on its entry.
    #[inline(always)]
    pub(super) fn add_pinned(&mut self, bound: BoundId, slot: Slot) {
        self.list.push(Claim { bound, slot, uses: PIN, excess: None, wait: 0, is_leased: false });
    }

    /// Grants every claim, or none if one that is enforced has no room.
    #[inline]
    pub(super) fn settle(&mut self, local: &mut Prepared, keys: &KeyTable, price: Price, now: Ticks) -> bool {
        let (policy, leases) = (&*local.policy, &mut local.leases[..]);
        // Looking first keeps a flood of refusals from writing to shared cache lines.
        let mut refused = false;
        for claim in &mut self.list {
            let bound = policy.bound(claim.bound);
            claim.look(bound, leases, keys, price.tokens(bound), now);
            refused |= claim.excess.is_some() && bound.enforced;
        }
        if refused {
            return false;
        }
        for index in 0..self.list.len() {
            let claim = &mut self.list[index];
            let bound = policy.bound(claim.bound);
            if claim.excess.is_none() {
                claim.take(bound, leases, keys, price.tokens(bound), now);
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

    #[cold]
    fn undo(&self, granted: usize, policy: &Compiled, leases: &mut [Lease], keys: &KeyTable, price: Price) {
        for claim in self.list[..granted].iter().filter(|claim| claim.excess.is_none()) {
            let bound = policy.bound(claim.bound);
            if claim.is_leased {
                leases[bound.lease as usize].left += u64::from(price.tokens(bound));
            } else if let Some(meter) = &bound.meter {
                refund(&keys.entry(claim.slot).cells[usize::from(bound.cell)], meter.cost(price.tokens(bound)));
            }
        }
    }

    /// The claims that refused.
    #[inline]
    pub(super) fn refusals<'a>(&'a self, policy: &'a Compiled) -> impl Iterator<Item = (&'a Claim, Excess)> {
        let exceeded = self.list.iter().filter_map(|claim| Some((claim, claim.excess?)));
        exceeded.filter(|(claim, _)| policy.bound(claim.bound).enforced)
    }

    #[inline]
    pub(super) fn tally(&self, local: &mut Prepared) {
        for claim in &self.list {
            let tallies = &mut local.tallies[local.policy.bound(claim.bound).limit as usize];
            tallies[Tally::Matched as usize] += 1;
            tallies[Tally::Exceeded as usize] += u64::from(claim.excess.is_some());
        }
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
    fn look(&mut self, bound: &Bound, leases: &mut [Lease], keys: &KeyTable, tokens: u32, now: Ticks) {
        let entry = keys.entry(self.slot);
        if let Some(meter) = &bound.meter {
            if tokens <= bound.batch && bound.batch > 0 {
                let lease = &mut leases[bound.lease as usize];
                if lease.left < tokens.into() {
                    lease.top_up(meter, entry.bucket(0, meter, now), bound.batch, tokens, now);
                }
                self.is_leased = lease.left >= tokens.into();
            }
            if !self.is_leased {
                let full_at = entry.bucket(bound.cell.into(), meter, now).load(Relaxed);
                self.wait = meter.wait(full_at, meter.cost(tokens), now);
                self.excess = (self.wait > 0).then_some(Excess::Rate);
            }
        }
        if bound.cap.is_some_and(|cap| entry.open() >= cap) {
            self.excess = Some(Excess::Concurrency);
        }
    }

    #[inline(always)]
    fn take(&mut self, bound: &Bound, leases: &mut [Lease], keys: &KeyTable, tokens: u32, now: Ticks) {
        let entry = keys.entry(self.slot);
        if let Some(cap) = bound.cap {
            if !entry.open_under(cap) {
                self.excess = Some(Excess::Concurrency);
                return;
            }
            self.uses += OPEN;
        }
        if self.is_leased {
            leases[bound.lease as usize].left -= u64::from(tokens);
        } else if let Some(meter) = &bound.meter
            && let Err(wait) = meter.charge(&entry.cells[usize::from(bound.cell)], meter.cost(tokens), now)
        {
            (self.excess, self.wait) = (Some(Excess::Rate), wait);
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
}

impl Price {
    pub(super) const ONE: Self = Self { bytes: 0, items: 1 };
    /// For what has paid before, and only needs room under the caps.
    pub(super) const PAID: Self = Self { bytes: 0, items: 0 };

    #[inline]
    fn tokens(self, bound: &Bound) -> u32 {
        if bound.count == Count::Bytes { self.bytes } else { self.items }
    }
}
