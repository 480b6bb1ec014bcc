//! Seeded clients, served through a scan rule.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytemuck::Zeroable;
use ratewall_shared::policy::{Count, Rate};

use super::{Reputation, record, reputation};
use crate::meter::Gcra;
use crate::store::TimeCell;
use crate::ticks::Ticks;

const BAD_COST: u32 = 10;
const IDLE_TIMEOUT_NS: u64 = 300_000_000_000;
/// Between the requests of one page.
const ASSET_GAP: f64 = 0.005;

#[derive(Clone)]
pub(super) struct Group {
    pub(super) count: usize,
    pub(super) scans: bool,
    /// Requests at a time.
    pub(super) page: u32,
    /// The mean wait between pages, in seconds; from a fifth of this to 1.8 times.
    pub(super) pause: f64,
    pub(super) arrives: Range<f64>,
    pub(super) stays: f64,
}

#[derive(Clone)]
pub(super) struct Scenario {
    pub(super) groups: Vec<Group>,
    pub(super) seconds: f64,
    pub(super) failure_rate: f64,
    /// Of a scanner's guesses.
    pub(super) hit_rate: f64,
    pub(super) outage: Range<f64>,
    pub(super) outage_rate: f64,
    /// The outage spares the first request of each page that has assets.
    pub(super) assets_only: bool,
}

/// What became of one client.
#[derive(Default)]
pub(super) struct Fate {
    pub(super) scans: bool,
    pub(super) sent: u32,
    pub(super) served: u32,
    /// How many requests had been served when it was first bad.
    pub(super) bad_after: Option<u32>,
    pub(super) failures: u32,
    /// Failures at which a rule with no key resets it.
    pub(super) resets: u32,
}

/// SplitMix64.
struct Random(u64);

impl Random {
    fn within(&mut self, range: Range<f64>) -> f64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let bits = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let bits = (bits ^ bits >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        range.start + (range.end - range.start) * ((bits ^ bits >> 31) as f64 / u64::MAX as f64)
    }
}

struct Visitor<'a> {
    group: &'a Group,
    leaves: f64,
    word: AtomicU64,
    bucket: TimeCell,
    fate: Fate,
}

fn nanos(seconds: f64) -> u64 {
    (seconds * 1e9) as u64
}

impl Scenario {
    pub(super) fn run(&self, seed: u64, has_key: bool) -> Vec<Fate> {
        let meter = Gcra::new(&Rate { count: 10, period: Duration::from_secs(1), burst: 100 }, Count::Scans);
        let (site, shared_bucket) = (AtomicU64::new(0), TimeCell::zeroed());
        let mut random = Random(seed);
        let (mut visitors, mut queue) = (Vec::new(), BinaryHeap::new());
        for group in self.groups.iter().flat_map(|group| std::iter::repeat_n(group, group.count)) {
            let arrives = random.within(group.arrives.clone());
            queue.push(Reverse((nanos(arrives), visitors.len())));
            let (leaves, fate) =
                (self.seconds.min(arrives + group.stays), Fate { scans: group.scans, ..Fate::default() });
            visitors.push(Visitor { group, leaves, word: 0.into(), bucket: TimeCell::zeroed(), fate });
        }
        while let Some(Reverse((ns, index))) = queue.pop() {
            let Visitor { group, leaves, word, bucket, fate } = &mut visitors[index];
            let (time, now) = (ns as f64 / 1e9, Ticks::from_nanos(ns));
            if Ticks(word.load(Relaxed)) + Ticks::from_nanos(IDLE_TIMEOUT_NS) < now {
                word.store(0, Relaxed);
            }
            let tokens = match reputation(word, &site, now) {
                Reputation::Good => None,
                Reputation::Unknown => Some(1),
                Reputation::Bad => {
                    fate.bad_after.get_or_insert(fate.served);
                    Some(BAD_COST)
                }
            };
            if !has_key || tokens.is_none_or(|tokens| meter.charge(bucket, meter.cost(tokens), now).is_ok()) {
                let failed = random.within(0.0..1.0) < self.chance_of_failure(group, fate.sent, time);
                fate.served += 1;
                fate.failures += u32::from(failed);
                if record(word, &site, failed, now)
                    && !has_key
                    && meter.charge(&shared_bucket, meter.cost(1), now).is_err()
                {
                    fate.resets += 1;
                }
            }
            fate.sent += 1;
            let wait =
                if fate.sent.is_multiple_of(group.page) { group.pause * random.within(0.2..1.8) } else { ASSET_GAP };
            if time + wait < *leaves {
                queue.push(Reverse((ns + nanos(wait), index)));
            }
        }
        visitors.into_iter().map(|visitor| visitor.fate).collect()
    }

    fn chance_of_failure(&self, group: &Group, sent: u32, time: f64) -> f64 {
        let is_spared = self.assets_only && group.page > 1 && sent.is_multiple_of(group.page);
        let usual = if group.scans { 1.0 - self.hit_rate } else { self.failure_rate };
        if self.outage.contains(&time) && !is_spared { usual.max(self.outage_rate) } else { usual }
    }
}
