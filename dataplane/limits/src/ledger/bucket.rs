//! A bucket that the whole cluster spends from. The store has its true debt, and this node's bucket is set
//! from that at each exchange, with room for this node's part of what is left.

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
/// The cluster's bucket is at least this many exchanges deep, or their jitter would cost throughput.
const LEAST_DEPTH: f64 = 4.0 * EXCHANGE;
/// Less than this part of the demand is noise: this node and the store age it by different clocks.
const NOISE: f64 = 0.05;
/// TCP never shows how much it wants, so a node that holds it back asks for this part of the rate on top.
const BANDWIDTH_APPETITE: f64 = 0.1;
/// A debt is never longer than the longest period, which keeps the sums of ticks from wrapping.
const LONGEST: f64 = 400.0 * 86_400.0;

pub(super) struct Bucket {
    pub(super) bound: Bound,
    /// Spent before it was followed.
    unreported: f64,
    reported_at: Ticks,
    is_new: bool,
    /// This node's part of `Standing::demand`, as of the last report.
    demand: f64,
    /// The part of the refill that other nodes are expected to take.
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

fn block_end(bound: &Bound, entry: &Entry) -> Ticks {
    if bound.block_for > 0 { entry.cells[BLOCK_CELL].load(Relaxed) } else { 0 }
}

fn impose_block(standing: &Standing, bound: &Bound, entry: &Entry, now: Ticks) {
    if standing.blocked > 0.0 && bound.block_for > 0 {
        entry.cells[BLOCK_CELL].fetch_max(now + span(standing.blocked).min(bound.block_for), Relaxed);
    }
}

/// What a store that knows nothing should be told of a key.
pub(super) fn restate(bound: &Bound, entry: &Entry, now: Ticks) -> Option<Spending> {
    let debt = |meter: Meter| seconds(cell(bound, &meter, entry, now).load(Relaxed).saturating_sub(now)) * rate(&meter);
    let floor = bound.meter.filter(|_| bound.is_slow()).map_or(0.0, debt);
    let blocked = seconds(block_end(bound, entry).saturating_sub(now));
    (floor > 0.0 || blocked > 0.0).then(|| Spending { floor, blocked, ..terms(bound) })
}

pub(super) fn learn_unfollowed(standing: &Standing, bound: &Bound, place: Place<'_>, now: Ticks) {
    impose_block(standing, bound, place.entry, now);
    match bound.meter.filter(|_| bound.is_slow()) {
        Some(meter) => {
            cell(bound, &meter, place.entry, now).fetch_max(now + span(standing.debt / rate(&meter)), Relaxed);
        }
        None => place.tab.arm(bound.cell),
    }
}

impl Bucket {
    pub(super) fn new(bound: Bound, unreported: Ticks, now: Ticks) -> Self {
        let unreported = unreported.min(bound.pace().capacity) as f64 / bound.pace().exact_cost();
        Self {
            bound,
            // The slower bucket has refilled a little since, and single things are whole.
            unreported: if bound.count == Count::Bytes { unreported } else { unreported.round() },
            reported_at: now,
            is_new: true,
            demand: 0.0,
            others: 0.0,
            true_full_at: None,
            block_end: 0,
            counted: None,
        }
    }

    pub(super) fn is_idle(&self, now: Ticks) -> bool {
        now >= self.reported_at + self.bound.average.map_or(IDLE, |average| average.interval)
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
            (0, 0) => return None,
            (0, _) if bound.is_slow() => REFUSED_INTERVAL,
            // Refusals change no debt, and a flood has them on every key in every exchange.
            (0, _) if bound.is_keyed => ALONE_INTERVAL,
            _ if bound.is_slow() || self.others > 0.0 || !bound.is_keyed => 0,
            _ => ALONE_INTERVAL,
        };
        if elapsed < interval {
            return None;
        }
        let ([spent, refused], terms) = (place.tab.take_usage(bound.cell).map(|tokens| tokens as f64), terms(bound));
        let (spent, elapsed) = (spent + std::mem::take(&mut self.unreported), seconds(elapsed.min(ALONE_INTERVAL)));
        let appetite = BANDWIDTH_APPETITE * terms.rate * elapsed;
        let wanted = spent + if bound.count == Count::Bytes && refused > 0.0 { appetite } else { refused };
        let blocked = if is_blocked { seconds(block_end - now) } else { 0.0 };
        self.demand = self.demand_at(now) + wanted;
        (self.reported_at, self.is_new, self.block_end) = (now, false, block_end);
        self.counted = self.counted.map(|counted| counted + spent);
        Some(Spending { spent, wanted, span: elapsed, blocked, ..terms })
    }

    /// `draw` is random, from 0 to 1. Says whether other nodes are spending too.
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
        let share = if others > 0.0 { own / standing.demand } else { 1.0 };
        let left = burst.max(rate * LEAST_DEPTH) - standing.debt;
        let room = room(left, rate, [own, others], draw).min(burst);
        let since = place.tab.usage(bound.cell)[0] as f64 + self.unreported;
        let (cell, full_at) = (cell(bound, &meter, place.entry, now), now + span((burst - room + since) / rate));
        if others > 0.0 || self.true_full_at.is_some() {
            cell.store(full_at, Relaxed);
        } else {
            cell.fetch_max(full_at, Relaxed);
        }
        self.true_full_at = (others > 0.0).then(|| now + span((burst - left) / rate));
        self.others = (others / rate).min(1.0 - share);
        others > 0.0
    }

    /// Takes the other nodes' part of the refill. Says whether there is any.
    pub(super) fn drip(&self, place: Place<'_>, elapsed: Ticks, now: Ticks) -> bool {
        let cost = (elapsed.min(SECOND) as f64 * self.others) as Ticks;
        // A slow key's tokens are each reported in time, and need no guessing.
        if cost > 0 && !self.bound.is_slow() {
            let cell = &place.entry.cells[usize::from(self.bound.cell)];
            let _ =
                cell.fetch_update(Relaxed, Relaxed, |full_at| Some(full_at.max(now.saturating_sub(elapsed)) + cost));
        }
        self.others > 0.0
    }

    /// Gives back what was held for other nodes.
    pub(super) fn leave(&mut self, place: Place<'_>, now: Ticks) {
        if let Some((full_at, meter)) = self.true_full_at.take().zip(self.bound.meter).filter(|_| self.bound.is_slow())
        {
            let since = place.tab.usage(self.bound.cell)[0].try_into().unwrap_or(u32::MAX);
            place.entry.cells[usize::from(self.bound.cell)].store(full_at.max(now) + meter.cost(since), Relaxed);
        }
    }

    /// With `is_restated`, what it has spent is about to be told as a floor, and must not be told twice.
    pub(super) fn start_afresh(&mut self, place: Place<'_>, is_restated: bool, now: Ticks) {
        self.leave(place, now);
        (self.demand, self.others, self.counted, self.true_full_at) = (0.0, 0.0, None, None);
        if is_restated {
            self.unreported = 0.0;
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
