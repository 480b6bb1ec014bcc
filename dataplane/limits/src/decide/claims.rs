//! The one decision behind every limit: a list of claims on meters is granted whole or not at all.

use ratewall_base::Address;
use ratewall_shared::policy::MAX_NAMED_LIMITS;

use super::Cx;
use crate::ids::{LimitIndex, Slot};
use crate::meter::{Attempt, Charge, Contention, Cost, Lease, LimitReason, Origin};
use crate::policy::{CompiledLimit, CompiledPolicy};
use crate::store::{Entry, KeyId, KeyLookup, KeyTable, RefCount};
use crate::ticks::Ticks;
use crate::work::Work;

/// The work to charge a meter.
pub(super) const CLAIM: usize = 300;

pub(super) struct Claim {
    pub(super) limit: LimitIndex,
    pub(super) slot: Slot,
    /// What it has taken of the entry. Whatever is not handed over is released with the list.
    pub(super) refs: RefCount,
    pub(super) charge: Charge,
}

const _: () = assert!(size_of::<Claim>() == 32);

pub(super) struct Claims(Vec<Claim>);

/// The keys of claims that have no entries yet, each with its claim's place.
pub(super) struct WantedKeys(Vec<(KeyLookup, u32)>);

impl WantedKeys {
    pub(super) fn new() -> Self {
        Self(Vec::with_capacity(MAX_NAMED_LIMITS))
    }

    /// Adds a claim, which is not to be used before `pin`.
    #[inline(always)]
    pub(super) fn add(&mut self, claims: &mut Claims, keys: &KeyTable, limit: LimitIndex, id: KeyId, weight: u32) {
        self.0.push((keys.start_lookup(id), claims.0.len() as u32));
        claims.add_pinned(limit, Slot::NONE, weight);
    }

    /// Gives each claim its entry. Those that find no room are taken out, and an enforced limit among theirs is returned.
    #[inline(never)]
    pub(super) fn pin(&mut self, claims: &mut Claims, cx: &mut Cx<'_>) -> Option<LimitIndex> {
        let (keys, mut is_short, mut without_room) = (cx.keys, false, None);
        self.0.iter().for_each(|(lookup, _)| keys.prefetch_first(lookup));
        let mut is_done = true;
        for (lookup, place) in &self.0 {
            match keys.pin_if_first(lookup) {
                Some(slot) => claims.0[*place as usize].slot = slot,
                None => is_done = false,
            }
        }
        for (lookup, place) in if is_done { &[][..] } else { &self.0 } {
            let claim = &mut claims.0[*place as usize];
            if claim.slot == Slot::NONE {
                match cx.pin(lookup.id) {
                    Some(slot) => claim.slot = slot,
                    None if cx.policy.limit(claim.limit).enforced => without_room = Some(claim.limit),
                    None => {}
                }
                is_short |= claim.slot == Slot::NONE;
            }
        }
        self.0.clear();
        if is_short {
            claims.0.retain(|claim| claim.slot != Slot::NONE || claim.refs == RefCount::NONE);
        }
        without_room
    }
}

impl Claims {
    pub(super) fn new() -> Self {
        // A rule has more than one claim only as far as a request's work pays for them.
        Self(Vec::with_capacity(MAX_NAMED_LIMITS + 16 + Work::PER_REQUEST / CLAIM))
    }

    /// Adds a claim on an entry that something else keeps alive.
    #[inline(always)]
    pub(super) fn add(&mut self, limit: LimitIndex, slot: Slot) {
        self.0.push(Claim { limit, slot, refs: RefCount::NONE, charge: Charge { weight: 1, ..Charge::default() } });
    }

    /// Adds a claim on a limit's own entry.
    #[inline(always)]
    pub(super) fn add_unkeyed(&mut self, policy: &CompiledPolicy, limit: LimitIndex) {
        self.add(limit, policy.limit(limit).slot);
    }

    /// Adds a claim that owns a pin on its entry.
    #[inline(always)]
    pub(super) fn add_pinned(&mut self, limit: LimitIndex, slot: Slot, weight: u32) {
        self.0.push(Claim { limit, slot, refs: RefCount::PIN, charge: Charge { weight, ..Charge::default() } });
    }

    /// For a claim that a script has decided.
    pub(super) fn exceed_last(&mut self, wait: Ticks) {
        if let Some(Claim { charge, .. }) = self.0.last_mut() {
            (charge.reason, charge.wait) = (Some(LimitReason::Rate), wait);
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Claim> {
        self.0.iter()
    }

    /// How long what has been granted must wait.
    pub(super) fn delay(&self) -> Ticks {
        let granted = self.iter().filter(|claim| claim.charge.reason.is_none());
        granted.map(|claim| claim.charge.wait).max().unwrap_or_default()
    }

    /// Grants every claim, or none if one that is enforced has no room.
    #[inline(always)]
    pub(super) fn settle(&mut self, cx: &Cx<'_>, leases: &mut [Lease], cost: Cost) -> bool {
        let granted = self.decide(cx, leases, cost);
        self.record(cx, cost, granted);
        granted
    }

    /// A short cut for the usual request, whose limits are all plain buckets with a token to spare: settles, counts
    /// and releases its claims. If it returns false, it has taken nothing.
    #[inline(always)]
    pub(super) fn grant_request(&mut self, cx: &mut Cx<'_>, leases: &mut [Lease]) -> bool {
        let Cx { policy, keys, now, .. } = *cx;
        let buckets = &policy.plain_buckets[..];
        for claim in &self.0 {
            let Some(bucket) = &buckets[claim.limit.index()] else { return false };
            let has_token = match bucket.is_leased {
                true => {
                    if bucket.lease(leases).left == 0 {
                        claim.refresh(cx, leases);
                    }
                    bucket.lease(leases).left > 0
                }
                false => {
                    let entry = keys.entry(claim.slot);
                    if !bucket.is_current(entry) {
                        claim.refresh(cx, leases);
                    }
                    bucket.has_token(entry, now)
                }
            };
            if !has_token || claim.charge.reason.is_some() {
                return false;
            }
        }
        for (index, claim) in self.0.iter_mut().enumerate() {
            let Some(bucket) = &buckets[claim.limit.index()] else { continue };
            if bucket.is_leased {
                bucket.lease(leases).left -= 1;
                claim.charge.is_leased = true;
            } else if !bucket.take_token(keys.entry(claim.slot), now) {
                self.refund(cx, index, leases, Cost::ONE);
                return false;
            }
        }
        self.record(cx, Cost::ONE, true);
        let counters = &mut cx.telemetry.counters;
        for claim in &self.0 {
            buckets[claim.limit.index()].iter().for_each(|bucket| counters.add_matches(bucket.info, 1, 0));
            if claim.refs != RefCount::NONE {
                keys.release(claim.slot, claim.refs, now);
            }
        }
        self.forget();
        true
    }

    #[inline(always)]
    fn record(&self, cx: &Cx<'_>, cost: Cost, granted: bool) {
        if cx.policy.is_shared {
            self.record_usage(cx, cost, granted);
        }
        if cx.policy.has_long_budgets {
            self.record_changes(cx, granted);
        }
    }

    /// Counts them all as open, whatever the caps say.
    pub(super) fn force_open(&mut self, cx: &Cx<'_>) {
        self.0.iter_mut().for_each(|claim| claim.force_open(cx));
        if cx.policy.is_shared {
            self.record_usage(cx, Cost::PAID, true);
        }
    }

    #[inline(always)]
    fn decide(&mut self, cx: &Cx<'_>, leases: &mut [Lease], cost: Cost) -> bool {
        // Checking first keeps a flood of refusals from writing to shared cache lines.
        let mut refused = false;
        for claim in &mut self.0 {
            let (limit, attempt) = claim.attempt(cx, cost);
            claim.check(limit, &attempt, leases);
            refused |= claim.charge.reason.is_some() && limit.enforced;
        }
        if refused {
            self.renew_contention(cx, cost.origin);
            return false;
        }
        for index in 0..self.0.len() {
            let claim = &mut self.0[index];
            let (limit, attempt) = claim.attempt(cx, cost);
            if claim.charge.reason.is_none() {
                claim.take(limit, &attempt, leases);
            }
            if claim.charge.reason.is_some() && limit.enforced {
                // Another worker took the last room since we checked.
                self.refund(cx, index, leases, cost);
                return false;
            }
            if claim.charge.reason.is_some() {
                claim.force_open(cx);
            }
        }
        true
    }

    #[cold]
    fn refund(&self, cx: &Cx<'_>, granted: usize, leases: &mut [Lease], cost: Cost) {
        for claim in self.0[..granted].iter().filter(|claim| claim.charge.reason.is_none()) {
            if let (limit, attempt @ Attempt { tokens: 1.., .. }) = claim.attempt(cx, cost) {
                limit.meter.refund(&attempt, leases, &claim.charge);
            }
        }
    }

    /// Proven traffic makes the limits that hold it up contended. A bucket stays so while it refuses anything.
    #[inline]
    fn renew_contention(&self, cx: &Cx<'_>, origin: Origin) {
        let Cx { policy, keys, now, .. } = *cx;
        for (claim, reason) in self.refusals(policy) {
            let Some(contention) = policy.limit(claim.limit).contention(keys.entry(claim.slot)) else { continue };
            match (reason, origin) {
                (LimitReason::Rate, _) if origin == Origin::Proven || contention.is_on(now) => contention.renew(now),
                (LimitReason::Concurrency, Origin::Proven) => {
                    [contention, Contention(&policy.shortage)].into_iter().for_each(|each| each.renew(now));
                }
                _ => {}
            }
        }
    }

    /// A refusal spends nothing, but it can start a block, and some meters count it.
    #[inline(never)]
    fn record_changes(&self, cx: &Cx<'_>, granted: bool) {
        for claim in self.iter() {
            let limit = cx.policy.limit(claim.limit);
            if granted || limit.meter.counts_refusals() || limit.penalty.is_on() {
                cx.recorder.record_change(limit, claim.slot);
            }
        }
    }

    /// For the cluster. What leases paid for is recorded when they end.
    #[inline(never)]
    fn record_usage(&self, cx: &Cx<'_>, cost: Cost, granted: bool) {
        for claim @ Claim { charge, .. } in self.iter() {
            let (limit, Attempt { tokens, .. }) = claim.attempt(cx, cost);
            if limit.cap.is_some() {
                cx.recorder.record_open(
                    cx.policy,
                    claim.limit,
                    claim.slot,
                    charge.reason == Some(LimitReason::Concurrency),
                );
            }
            let is_over = charge.reason == Some(LimitReason::Rate);
            let is_spent = match limit.meter.counts_refusals() {
                true => granted || (is_over && !cost.is_repeat),
                false => granted && charge.reason.is_none(),
            };
            let tokens = [if is_spent && !charge.is_leased { tokens } else { 0 }, if is_over { tokens } else { 0 }];
            if limit.rate.is_some() && tokens != [0; 2] {
                cx.record_tokens(claim.limit, claim.slot, tokens);
            }
        }
    }

    /// The claims that refused.
    #[inline]
    pub(super) fn refusals<'a>(&'a self, policy: &'a CompiledPolicy) -> impl Iterator<Item = (&'a Claim, LimitReason)> {
        let exceeded = self.iter().filter_map(|claim| Some((claim, claim.charge.reason?)));
        exceeded.filter(|(claim, _)| policy.limit(claim.limit).enforced)
    }

    /// Says whether any was exceeded.
    #[inline]
    pub(super) fn count(&self, cx: &mut Cx<'_>) -> bool {
        self.iter().fold(false, |any, claim| {
            cx.count_match(claim.limit, claim.is_exceeded());
            any | claim.is_exceeded()
        })
    }

    /// Tells the control thread which limits `client` has exceeded.
    pub(super) fn report(&self, cx: &mut Cx<'_>, client: Address) {
        self.iter()
            .filter(|claim| claim.is_exceeded())
            .for_each(|claim| cx.report(client, claim.limit, claim.charge.wait));
    }

    /// Offers what each claim holds to `keep`, which says whether it has taken that over.
    #[inline]
    pub(super) fn hand_over(&mut self, mut keep: impl FnMut(&Claim) -> bool) {
        for claim in &mut self.0 {
            if claim.refs != RefCount::NONE && keep(claim) {
                claim.refs = RefCount::NONE;
            }
        }
    }

    #[inline]
    pub(super) fn release(&mut self, cx: &Cx<'_>) {
        self.iter().filter(|claim| claim.refs != RefCount::NONE).for_each(|claim| cx.release(claim.slot, claim.refs));
        self.forget();
    }

    /// In place of `release`, for claims on traffic, which hold nothing.
    #[inline]
    pub(super) fn forget(&mut self) {
        self.0.clear();
    }
}

impl Claim {
    /// What a check of one token does on its way: tops up the lease, and restates a bucket whose rate has changed.
    #[inline(never)]
    fn refresh(&self, cx: &Cx<'_>, leases: &mut [Lease]) {
        let (limit, attempt) = self.attempt(cx, Cost::ONE);
        limit.meter.check(&attempt, leases, &mut Charge::default());
    }

    #[inline]
    fn is_exceeded(&self) -> bool {
        self.charge.reason.is_some() || !self.charge.wait.is_zero()
    }

    #[inline(always)]
    fn attempt<'a>(&self, cx: &Cx<'a>, cost: Cost) -> (&'a CompiledLimit, Attempt<'a>) {
        let (limit, entry) = (cx.policy.limit(self.limit), cx.keys.entry(self.slot));
        let tokens = limit.tokens(cost.bytes, cost.items) * self.charge.weight;
        (limit, Attempt { entry, tokens, cost, contention: limit.contention(entry), now: cx.now })
    }

    #[inline(always)]
    fn check(&mut self, limit: &CompiledLimit, attempt: &Attempt<'_>, leases: &mut [Lease]) {
        let Attempt { entry, tokens, cost, contention, now } = *attempt;
        if limit.is_full(entry) {
            self.charge.reason = Some(LimitReason::Concurrency);
        }
        limit.meter.check(attempt, leases, &mut self.charge);
        if limit.penalty.is_on() {
            limit.penalty.check(entry, &mut self.charge, now);
        }
        // After the penalty, since to yield is not to exceed the limit.
        if cost.origin == Origin::Unproven && contention.is_some_and(|contention| contention.is_on(now)) {
            self.check_reserve(limit, entry, tokens, now);
        }
    }

    #[inline(never)]
    fn check_reserve(&mut self, limit: &CompiledLimit, entry: &Entry, tokens: u32, now: Ticks) {
        if let Some(bucket) = limit.meter.bucket() {
            bucket.check_reserve(entry, tokens, &mut self.charge, now);
        }
        if limit.cap.is_some_and(|cap| Contention(entry.contended_until()).reserves_place(cap, entry.open(), now)) {
            self.charge.reason = Some(LimitReason::Concurrency);
        }
    }

    #[inline(always)]
    fn take(&mut self, limit: &CompiledLimit, attempt: &Attempt<'_>, leases: &mut [Lease]) {
        if let Some(cap) = limit.cap {
            if !attempt.entry.open_under(cap) {
                self.charge.reason = Some(LimitReason::Concurrency);
                return;
            }
            self.refs = self.refs.plus_open(1);
        }
        if attempt.tokens > 0 {
            limit.meter.take(attempt, leases, &mut self.charge);
        }
    }

    fn force_open(&mut self, cx: &Cx<'_>) {
        let has_cap = cx.policy.limit(self.limit).cap.is_some();
        if has_cap && !self.refs.has_open() && cx.keys.entry(self.slot).open_under(u32::MAX) {
            self.refs = self.refs.plus_open(1);
        }
    }
}
