//! A bucket that the whole cluster spends from. The store has its debt, and this node's bucket is set from that
//! at each exchange.
//!
//! Until a key has been over its limit, every doubt goes its way, so that it is never refused what one box would admit.
//! After that it pays in full, and the node guesses what the others will spend and keeps to its own part.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use ratewall_shared::cluster::{INTERVAL, Spending, Standing};
use ratewall_shared::policy::Count;

use super::Place;
use crate::average::Averager;
use crate::compile::{BLOCK_CELL, Bound};
use crate::keys::Entry;
use crate::meter::{Meter, Ticks, seconds, ticks};

const SECOND: Ticks = ticks(1_000_000_000);
const EXCHANGE: f64 = INTERVAL.as_secs_f64();
/// Between the reports of a key that no other node uses, and of one that is only being refused.
const ALONE_INTERVAL: Ticks = SECOND / 4;
const REFUSED_INTERVAL: Ticks = SECOND;
const IDLE: Ticks = 2 * SECOND;
/// A key is taken to be over its limit for this long after the last sign of it.
const OVER_LASTS: Ticks = 2 * SECOND;
/// The cluster's bucket is at least this many exchanges deep, or their jitter would cost throughput.
const LEAST_DEPTH: f64 = 4.0 * EXCHANGE;
/// Less than this part of the demand is noise: this node and the store age it by different clocks.
const NOISE: f64 = 0.05;
/// TCP never shows how much it wants, so a node that holds it back asks for this part of the rate on top.
const BANDWIDTH_APPETITE: f64 = 0.1;
/// A debt is never longer than the longest period, which keeps the sums of ticks from wrapping.
const LONGEST: f64 = 400.0 * 86_400.0;

pub(super) struct Bucket {
    bound: Bound,
    /// Spent before it was followed: what is still owed, and what has refilled unless other nodes took that refill.
    unreported: f64,
    doubtful: f64,
    followed_at: Ticks,
    reported_at: Ticks,
    /// The last report that had anything to tell.
    used_at: Ticks,
    over_until: Ticks,
    is_new: bool,
    /// This node's part of `Standing::demand`, as of the last report.
    demand: f64,
    is_used_elsewhere: bool,
    /// The part of the refill that is held for other nodes.
    others: f64,
    /// When the cluster's bucket is full again, if ours has been set to anything else.
    true_full_at: Option<Ticks>,
    block_end: Ticks,
    /// Of an average: the store's count as it would be with only this node's reports added.
    counted: Option<f64>,
}

fn span(seconds: f64) -> Ticks {
    (seconds.clamp(0.0, LONGEST) * SECOND as f64) as Ticks
}

fn rate(meter: &Meter) -> f64 {
    SECOND as f64 / meter.exact_cost()
}

fn cell<'a>(bound: &Bound, meter: &Meter, entry: &'a Entry, now: Ticks) -> &'a AtomicU64 {
    entry.bucket(bound.cell.into(), meter, now)
}

fn terms(bound: &Bound) -> Spending {
    let meter = bound.pace();
    let (burst, slow) = (meter.capacity as f64 / meter.exact_cost(), bound.is_slow());
    match bound.average {
        Some(average) => Spending { keep: seconds(2 * average.interval), ..Spending::default() },
        None => Spending { rate: rate(&meter), keep: seconds(IDLE), slow, burst, ..Spending::default() },
    }
}

/// The most by which the store's debt can be too high: it charges tokens when they are reported, which is late.
fn lateness(bound: &Bound, rate: f64) -> f64 {
    let wait = if bound.is_keyed && !bound.is_slow() { seconds(ALONE_INTERVAL) } else { EXCHANGE };
    rate * (wait + EXCHANGE)
}

/// In tokens, as this node's bucket has it.
fn local_debt(bound: &Bound, meter: &Meter, entry: &Entry, now: Ticks) -> f64 {
    cell(bound, meter, entry, now).load(Relaxed).saturating_sub(now) as f64 / meter.exact_cost()
}

fn block_end(bound: &Bound, entry: &Entry) -> Ticks {
    if bound.block_for > 0 { entry.cells[BLOCK_CELL].load(Relaxed) } else { 0 }
}

fn impose_block(standing: &Standing, bound: &Bound, entry: &Entry, now: Ticks) {
    if standing.blocked > 0.0 && bound.block_for > 0 {
        entry.cells[BLOCK_CELL].fetch_max(now + span(standing.blocked).min(bound.block_for), Relaxed);
    }
}

/// What a store that knows nothing should be told of a key. A debt beyond the burst is forgiven.
pub(super) fn restate(bound: &Bound, entry: &Entry, now: Ticks) -> Option<Spending> {
    let meter = bound.meter.filter(|_| !bound.is_of_clients).inspect(|meter| {
        cell(bound, meter, entry, now).fetch_min(now + meter.capacity + bound.patience, Relaxed);
    });
    let floor = meter.filter(|_| bound.is_lasting()).map_or(0.0, |meter| local_debt(bound, &meter, entry, now));
    let blocked = seconds(block_end(bound, entry).saturating_sub(now));
    (floor > 0.0 || blocked > 0.0).then(|| Spending { floor, blocked, ..terms(bound) })
}

pub(super) fn learn_unfollowed(standing: &Standing, bound: &Bound, place: Place<'_>, now: Ticks) {
    impose_block(standing, bound, place.entry, now);
    if let Some(meter) = bound.meter.filter(|_| bound.is_lasting()) {
        let debt = standing.debt - lateness(bound, rate(&meter));
        cell(bound, &meter, place.entry, now).fetch_max(now + span(debt / rate(&meter)), Relaxed);
    }
    if !bound.is_slow() {
        place.tab.arm(bound.cell);
    }
}

impl Bucket {
    pub(super) fn new(bound: Bound, place: Place<'_>, unreported: Ticks, now: Ticks) -> Self {
        let spent = unreported.min(bound.pace().capacity) as f64 / bound.pace().exact_cost();
        // The slower bucket has refilled a little since, and single things are whole.
        let spent = if bound.count == Count::Bytes { spent } else { spent.round() };
        let meter = bound.meter.filter(|_| !bound.is_slow());
        let unreported = meter.map_or(spent, |meter| spent.min(local_debt(&bound, &meter, place.entry, now)));
        Self {
            bound,
            unreported,
            doubtful: spent - unreported,
            followed_at: now,
            reported_at: now,
            used_at: now,
            over_until: 0,
            is_new: true,
            demand: 0.0,
            is_used_elsewhere: false,
            others: 0.0,
            true_full_at: None,
            block_end: 0,
            counted: None,
        }
    }

    pub(super) fn rebind(&mut self, bound: Bound, place: Place<'_>, now: Ticks) {
        if terms(&bound) != terms(&self.bound) || bound.block_for != self.bound.block_for {
            self.leave(place, now);
            self.over_until = 0;
        }
        self.bound = bound;
    }

    pub(super) fn is_idle(&self, now: Ticks) -> bool {
        now >= self.used_at + self.bound.average.map_or(IDLE, |average| average.interval)
    }

    /// Never with `block_for`: a guess must not start a block, and a key that is truly over has one.
    fn is_over(&self, now: Ticks) -> bool {
        now < self.over_until && self.bound.block_for == 0
    }

    fn demand_at(&self, now: Ticks) -> f64 {
        self.demand * (-seconds(now.saturating_sub(self.reported_at))).exp()
    }

    pub(super) fn report(&mut self, place: Place<'_>, now: Ticks) -> Option<Spending> {
        let ([spent, refused], bound) = (place.tab.usage(self.bound.cell), &self.bound);
        let (elapsed, block_end) = (now.saturating_sub(self.reported_at), block_end(bound, place.entry));
        let is_blocked = block_end > self.block_end.max(now);
        let interval = match (spent, refused) {
            _ if self.is_new || is_blocked => 0,
            // The store does not announce that the others have stopped, so a node that holds their part asks.
            (0, 0) if self.others > 0.0 => ALONE_INTERVAL,
            (0, 0) => return None,
            (0, _) if bound.is_slow() => REFUSED_INTERVAL,
            // Refusals change no debt, and a flood has them on every key in every exchange.
            (0, _) if bound.is_keyed => ALONE_INTERVAL,
            _ if bound.is_slow() || self.is_used_elsewhere || !bound.is_keyed => 0,
            _ => ALONE_INTERVAL,
        };
        if elapsed < interval {
            return None;
        }
        let ([spent, refused], terms) = (place.tab.take_usage(bound.cell).map(|tokens| tokens as f64), terms(bound));
        if spent + refused > 0.0 {
            self.used_at = now;
        }
        if refused > 0.0 {
            self.over_until = now + OVER_LASTS;
        }
        if self.is_over(now) && now < self.followed_at + OVER_LASTS {
            self.unreported += std::mem::take(&mut self.doubtful);
        }
        let (spent, elapsed) = (spent + std::mem::take(&mut self.unreported), seconds(elapsed.min(ALONE_INTERVAL)));
        // In case no answer comes.
        self.true_full_at = self.true_full_at_after(spent);
        let appetite = BANDWIDTH_APPETITE * terms.rate * elapsed;
        let wanted = spent + if bound.count == Count::Bytes && refused > 0.0 { appetite } else { refused };
        let blocked = if is_blocked { seconds(block_end - now) } else { 0.0 };
        self.demand = self.demand_at(now) + wanted;
        (self.reported_at, self.is_new, self.block_end) = (now, false, block_end);
        self.counted = self.counted.map(|counted| counted + spent);
        let over = if refused > 0.0 { seconds(OVER_LASTS) } else { 0.0 };
        Some(Spending { spent, wanted, span: elapsed, over, blocked, ..terms })
    }

    /// With `tokens` that were spent since the last report.
    fn true_full_at_after(&self, tokens: f64) -> Option<Ticks> {
        Some(self.true_full_at?.max(self.reported_at) + span(tokens / rate(&self.bound.meter?)))
    }

    /// `draw` is random, from 0 to 1. Says whether a part of the refill is held for other nodes.
    pub(super) fn learn(&mut self, standing: &Standing, place: Place<'_>, draw: f64, now: Ticks) -> bool {
        let bound = &self.bound;
        if standing.blocked > 0.0 {
            impose_block(standing, bound, place.entry, now);
            self.block_end = block_end(bound, place.entry);
        }
        let Some(meter) = bound.meter else {
            let before = self.counted.replace(standing.debt).unwrap_or(standing.debt);
            Averager::count_many(place.entry, (standing.debt - before).max(0.0) as u64);
            return false;
        };
        let (Spending { rate, burst, .. }, own) = (terms(bound), self.demand_at(now));
        let others = Some(standing.demand - own).filter(|&others| others > NOISE * standing.demand).unwrap_or(0.0);
        self.is_used_elsewhere = others > 0.0;
        let (depth, lateness) = (burst.max(rate * LEAST_DEPTH), lateness(bound, rate));
        let lenient_depth = depth.max(burst + lateness);
        // Refusals on other nodes count too, or this one would admit all it is asked for at their cost.
        let over = if standing.debt > lenient_depth { OVER_LASTS } else { span(standing.over).min(OVER_LASTS) };
        self.over_until = self.over_until.max(now + over);
        let (depth, others) = if self.is_over(now) { (depth, others) } else { (lenient_depth, 0.0) };
        let (left, share) = (depth - standing.debt, if others > 0.0 { own / standing.demand } else { 1.0 });
        let room = room(left, rate, [own, others], draw);
        let since = place.tab.usage(bound.cell)[0] as f64 + self.unreported;
        let (cell, full_at) = (cell(bound, &meter, place.entry, now), now + span((burst - room + since) / rate));
        if others > 0.0 || self.true_full_at.is_some() {
            cell.store(full_at, Relaxed);
        } else {
            cell.fetch_max(full_at, Relaxed);
        }
        self.true_full_at = (others > 0.0).then(|| now + span((burst - left) / rate));
        // A slow key's tokens are each reported in time, and its refill needs no guessing.
        self.others = if bound.is_slow() { 0.0 } else { (others / rate).min(1.0 - share) };
        others > 0.0
    }

    /// Takes the other nodes' part of the refill. Says whether anything is still held for them.
    pub(super) fn drip(&mut self, place: Place<'_>, elapsed: Ticks, now: Ticks) -> bool {
        if !self.is_over(now) {
            self.leave(place, now);
        }
        let cost = (elapsed.min(SECOND) as f64 * self.others) as Ticks;
        if cost > 0 {
            let cell = &place.entry.cells[usize::from(self.bound.cell)];
            let _ =
                cell.fetch_update(Relaxed, Relaxed, |full_at| Some(full_at.max(now.saturating_sub(elapsed)) + cost));
        }
        self.true_full_at.is_some()
    }

    /// Gives back what was held for other nodes.
    pub(super) fn leave(&mut self, place: Place<'_>, now: Ticks) {
        let since = place.tab.usage(self.bound.cell)[0] as f64;
        if let Some((full_at, meter)) = self.true_full_at_after(since).zip(self.bound.meter) {
            cell(&self.bound, &meter, place.entry, now).store(full_at, Relaxed);
        }
        (self.others, self.true_full_at) = (0.0, None);
    }

    /// With `is_restated`, what it has spent is about to be told as a floor, and must not be told twice.
    pub(super) fn start_afresh(&mut self, place: Place<'_>, is_restated: bool, now: Ticks) {
        self.leave(place, now);
        (self.demand, self.is_used_elsewhere, self.counted, self.over_until) = (0.0, false, None, 0);
        if is_restated {
            (self.unreported, self.doubtful) = (0.0, 0.0);
            place.tab.take_usage(self.bound.cell);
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
