//! A rate that the whole cluster spends from. The store has its debt, and this node's bucket is set from that
//! at each exchange.
//!
//! Until a key has been over its limit, every doubt goes its way, so that it is never refused what one box would admit.
//! After that it pays in full, and the node guesses what the others will spend and keeps to its own part.

use ratewall_shared::cluster::{BucketUsage, GlobalUsage, INTERVAL};
use ratewall_shared::policy::Count;

use super::recorder::KeyState;
use crate::meter::Gcra;
use crate::policy::CompiledLimit;
use crate::store::Entry;
use crate::ticks::Ticks;

const SECOND: Ticks = Ticks::from_secs(1);
const EXCHANGE: f64 = INTERVAL.as_secs_f64();
/// Between the reports of a key that no other node uses, and of one that is only being refused.
const ALONE_INTERVAL: Ticks = Ticks(SECOND.0 / 4);
const REFUSED_INTERVAL: Ticks = SECOND;
const IDLE: Ticks = Ticks::from_secs(2);
/// A key is taken to be over its limit for this long after the last sign of it.
const OVER_LASTS: Ticks = Ticks::from_secs(2);
/// The cluster's bucket is at least this many exchanges deep, or their jitter would cost throughput.
const LEAST_DEPTH: f64 = 4.0 * EXCHANGE;
/// Less than this part of the demand is noise: this node and the store age it by different clocks.
const NOISE: f64 = 0.05;
/// TCP never shows how much it wants, so a node that holds it back asks for this part of the rate on top.
const BANDWIDTH_APPETITE: f64 = 0.1;
/// A debt is never longer than the longest period, which keeps the sums of ticks from wrapping.
const LONGEST: f64 = 400.0 * 86_400.0;

pub(super) struct SharedRate {
    limit: CompiledLimit,
    /// Spent before it was tracked: what is still owed, and what has refilled unless other nodes took that refill.
    unreported: f64,
    doubtful: f64,
    tracked_at: Ticks,
    reported_at: Ticks,
    /// The last report that had anything to tell.
    used_at: Ticks,
    over_until: Ticks,
    is_new: bool,
    /// This node's part of `GlobalUsage::demand`, as of the last report.
    demand: f64,
    is_used_elsewhere: bool,
    /// The part of the refill that is held for other nodes.
    others: f64,
    /// When the cluster's bucket is full again, if ours has been set to anything else.
    true_full_at: Option<Ticks>,
    block_end: Ticks,
    /// Of a meter that is no bucket: the store's count as it would be with only this node's reports added.
    counted: Option<f64>,
}

fn span(seconds: f64) -> Ticks {
    Ticks((seconds.clamp(0.0, LONGEST) * SECOND.0 as f64) as u64)
}

fn rate(gcra: &Gcra) -> f64 {
    gcra.exact_tokens_in(SECOND)
}

fn terms(limit: &CompiledLimit) -> BucketUsage {
    let gcra = limit.gcra();
    let (burst, slow) = (gcra.exact_tokens_in(gcra.capacity), limit.is_slow());
    match limit.meter.interval() {
        Some(interval) => BucketUsage { keep: (interval * 2).as_secs_f64(), ..BucketUsage::default() },
        None => BucketUsage { rate: rate(&gcra), keep: IDLE.as_secs_f64(), slow, burst, ..BucketUsage::default() },
    }
}

/// The most by which the store's debt can be too high: it charges tokens when they are reported, which is late.
fn lateness(limit: &CompiledLimit, rate: f64) -> f64 {
    let wait = if limit.is_keyed() && !limit.is_slow() { ALONE_INTERVAL.as_secs_f64() } else { EXCHANGE };
    rate * (wait + EXCHANGE)
}

/// What a store that knows nothing should be told of a key. A debt beyond the burst is forgiven.
pub(super) fn resync(limit: &CompiledLimit, entry: &Entry, now: Ticks) -> Option<BucketUsage> {
    let bucket = limit.meter.bucket().filter(|_| !limit.is_of_clients()).inspect(|bucket| bucket.clamp(entry, now));
    let floor = bucket.filter(|_| limit.is_lasting()).map_or(0.0, |bucket| bucket.debt(entry, now));
    let blocked = limit.penalty.left(entry, now).as_secs_f64();
    (floor > 0.0 || blocked > 0.0).then(|| BucketUsage { floor, blocked, ..terms(limit) })
}

pub(super) fn learn_untracked(global: &GlobalUsage, limit: &CompiledLimit, key: KeyState<'_>, now: Ticks) {
    if global.blocked > 0.0 {
        limit.penalty.import(key.entry, span(global.blocked), now);
    }
    if let Some(bucket) = limit.meter.bucket().filter(|_| limit.is_lasting()) {
        let debt = global.debt - lateness(limit, rate(&bucket.gcra));
        bucket.full_at(key.entry, now).raise_to(now + span(debt / rate(&bucket.gcra)));
    }
    if !limit.is_slow() {
        key.usage.arm(limit.meter_index());
    }
}

impl SharedRate {
    pub(super) fn new(limit: CompiledLimit, key: KeyState<'_>, unreported: Ticks, now: Ticks) -> Self {
        let spent = limit.gcra().exact_tokens_in(unreported.min(limit.gcra().capacity));
        // The slower bucket has refilled a little since, and single things are whole.
        let spent = if limit.count == Count::Bytes { spent } else { spent.round() };
        let bucket = limit.meter.bucket().filter(|_| !limit.is_slow());
        let unreported = bucket.map_or(spent, |bucket| spent.min(bucket.debt(key.entry, now)));
        Self {
            limit,
            unreported,
            doubtful: spent - unreported,
            tracked_at: now,
            reported_at: now,
            used_at: now,
            over_until: Ticks::ZERO,
            is_new: true,
            demand: 0.0,
            is_used_elsewhere: false,
            others: 0.0,
            true_full_at: None,
            block_end: Ticks::ZERO,
            counted: None,
        }
    }

    pub(super) fn rebind(&mut self, limit: CompiledLimit, key: KeyState<'_>, now: Ticks) {
        if terms(&limit) != terms(&self.limit) || limit.penalty != self.limit.penalty {
            self.leave(key, now);
            self.over_until = Ticks::ZERO;
        }
        self.limit = limit;
    }

    pub(super) fn is_idle(&self, now: Ticks) -> bool {
        now >= self.used_at + self.limit.meter.interval().unwrap_or(IDLE)
    }

    /// Never with `block_for`: a guess must not start a block, and a key that is truly over has one.
    fn is_over(&self, now: Ticks) -> bool {
        now < self.over_until && !self.limit.penalty.is_on()
    }

    fn demand_at(&self, now: Ticks) -> f64 {
        self.demand * (-now.saturating_sub(self.reported_at).as_secs_f64()).exp()
    }

    pub(super) fn report(&mut self, key: KeyState<'_>, now: Ticks) -> Option<BucketUsage> {
        let ([spent, refused], limit) = (key.usage.tokens(self.limit.meter_index()), &self.limit);
        let (elapsed, block_end) = (now.saturating_sub(self.reported_at), limit.penalty.end(key.entry));
        let is_blocked = block_end > self.block_end.max(now);
        let interval = match (spent, refused) {
            _ if self.is_new || is_blocked => Ticks::ZERO,
            // The store does not announce that the others have stopped, so a node that holds their part asks.
            (0, 0) if self.others > 0.0 => ALONE_INTERVAL,
            (0, 0) => return None,
            (0, _) if limit.is_slow() => REFUSED_INTERVAL,
            // Refusals change no debt, and a flood has them on every key in every exchange.
            (0, _) if limit.is_keyed() => ALONE_INTERVAL,
            _ if limit.is_slow() || self.is_used_elsewhere || !limit.is_keyed() => Ticks::ZERO,
            _ => ALONE_INTERVAL,
        };
        if elapsed < interval {
            return None;
        }
        let ([spent, refused], terms) =
            (key.usage.take_tokens(limit.meter_index()).map(|tokens| tokens as f64), terms(limit));
        if spent + refused > 0.0 {
            self.used_at = now;
        }
        if refused > 0.0 {
            self.over_until = now + OVER_LASTS;
        }
        if self.is_over(now) && now < self.tracked_at + OVER_LASTS {
            self.unreported += std::mem::take(&mut self.doubtful);
        }
        let (spent, elapsed) =
            (spent + std::mem::take(&mut self.unreported), elapsed.min(ALONE_INTERVAL).as_secs_f64());
        // In case no answer comes.
        self.true_full_at = self.true_full_at_after(spent);
        let appetite = BANDWIDTH_APPETITE * terms.rate * elapsed;
        let wanted = spent + if limit.count == Count::Bytes && refused > 0.0 { appetite } else { refused };
        let blocked = if is_blocked { (block_end - now).as_secs_f64() } else { 0.0 };
        self.demand = self.demand_at(now) + wanted;
        (self.reported_at, self.is_new, self.block_end) = (now, false, block_end);
        self.counted = self.counted.map(|counted| counted + spent);
        let over = if refused > 0.0 { OVER_LASTS.as_secs_f64() } else { 0.0 };
        Some(BucketUsage { spent, wanted, span: elapsed, over, blocked, ..terms })
    }

    /// With `tokens` that were spent since the last report.
    fn true_full_at_after(&self, tokens: f64) -> Option<Ticks> {
        Some(self.true_full_at?.max(self.reported_at) + span(tokens / rate(&self.limit.meter.bucket()?.gcra)))
    }

    /// `draw` is random, from 0 to 1. Says whether a part of the refill is held for other nodes.
    pub(super) fn learn(&mut self, global: &GlobalUsage, key: KeyState<'_>, draw: f64, now: Ticks) -> bool {
        let limit = &self.limit;
        if global.blocked > 0.0 {
            limit.penalty.import(key.entry, span(global.blocked), now);
            self.block_end = limit.penalty.end(key.entry);
        }
        let Some(bucket) = limit.meter.bucket() else {
            let before = self.counted.replace(global.debt).unwrap_or(global.debt);
            limit.meter.add_remote(key.entry, (global.debt - before).max(0.0) as u64);
            return false;
        };
        let (BucketUsage { rate, burst, .. }, own) = (terms(limit), self.demand_at(now));
        let others = Some(global.demand - own).filter(|&others| others > NOISE * global.demand).unwrap_or(0.0);
        self.is_used_elsewhere = others > 0.0;
        let (depth, lateness) = (burst.max(rate * LEAST_DEPTH), lateness(limit, rate));
        let lenient_depth = depth.max(burst + lateness);
        // Refusals on other nodes count too, or this one would admit all it is asked for at their cost.
        let over = if global.debt > lenient_depth { OVER_LASTS } else { span(global.over).min(OVER_LASTS) };
        self.over_until = self.over_until.max(now + over);
        let (depth, others) = if self.is_over(now) { (depth, others) } else { (lenient_depth, 0.0) };
        let (left, share) = (depth - global.debt, if others > 0.0 { own / global.demand } else { 1.0 });
        let room = room(left, rate, [own, others], draw);
        let since = key.usage.tokens(limit.meter_index())[0] as f64 + self.unreported;
        let (cell, full_at) = (bucket.full_at(key.entry, now), now + span((burst - room + since) / rate));
        if others > 0.0 || self.true_full_at.is_some() {
            cell.set(full_at);
        } else {
            cell.raise_to(full_at);
        }
        self.true_full_at = (others > 0.0).then(|| now + span((burst - left) / rate));
        // A slow key's tokens are each reported in time, and its refill needs no guessing.
        self.others = if limit.is_slow() { 0.0 } else { (others / rate).min(1.0 - share) };
        others > 0.0
    }

    /// Takes the other nodes' part of the refill. Says whether anything is still held for them.
    pub(super) fn drip(&mut self, key: KeyState<'_>, elapsed: Ticks, now: Ticks) -> bool {
        if !self.is_over(now) {
            self.leave(key, now);
        }
        let cost = Ticks((elapsed.min(SECOND).0 as f64 * self.others) as u64);
        if !cost.is_zero() {
            let cell = key.entry.bucket(self.limit.meter_index());
            let _ = cell.update(|full_at| Some(full_at.max(now.saturating_sub(elapsed)) + cost));
        }
        self.true_full_at.is_some()
    }

    /// Gives back what was held for other nodes.
    pub(super) fn leave(&mut self, key: KeyState<'_>, now: Ticks) {
        let since = key.usage.tokens(self.limit.meter_index())[0] as f64;
        if let Some((full_at, bucket)) = self.true_full_at_after(since).zip(self.limit.meter.bucket()) {
            bucket.full_at(key.entry, now).set(full_at);
        }
        (self.others, self.true_full_at) = (0.0, None);
    }

    /// With `is_resynced`, what it has spent is about to be told as a floor, and must not be told twice.
    pub(super) fn start_afresh(&mut self, key: KeyState<'_>, is_resynced: bool, now: Ticks) {
        self.leave(key, now);
        (self.demand, self.is_used_elsewhere, self.counted, self.over_until) = (0.0, false, None, Ticks::ZERO);
        if is_resynced {
            (self.unreported, self.doubtful) = (0.0, 0.0);
            key.usage.take_tokens(self.limit.meter_index());
        }
    }
}

/// How many of the `left` tokens this node may use. `own` and `others` are demands.
fn room(left: f64, rate: f64, [own, others]: [f64; 2], draw: f64) -> f64 {
    if others == 0.0 || (left < 1.0 && rate * EXCHANGE < 1.0) {
        return left;
    }
    // Less than the whole share, since the nodes act on old news and would overcorrect.
    let share = own / (own + others);
    let (fair, refill) = (left * share * (1.0 + share) / 2.0, share * rate * EXCHANGE);
    let due = fair + refill;
    let fair = if refill >= 1.0 || due <= 0.0 {
        fair + draw
    } else {
        // Nodes with a fraction of a token each would admit nothing, so each gets a whole one by chance.
        // It is only used if something comes before the next exchange, and the odds allow for that.
        let is_used = 1.0 - (-own * EXCHANGE).exp();
        (due.max((due / is_used).min(1.0)) + draw).floor()
    };
    // Far from the limit, only what the others will want before the next exchange is held for them.
    fair.max(left - (others * EXCHANGE).floor())
}
