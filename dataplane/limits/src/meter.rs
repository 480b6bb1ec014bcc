//! The ways to measure a rate. All that depends on the kind of meter is a method of [`Meter`].
//!
//! A limit has one meter, and may add a cap and a [`Penalty`] to it.
#![deny(clippy::wildcard_enum_match_arm, clippy::match_wildcard_for_single_variants)]

mod average;
mod bucket;
mod contention;
mod gcra;
mod lease;
mod penalty;
mod plain;
pub(crate) mod scan;

use average::Averager;
pub(crate) use bucket::Bucket;
pub(crate) use contention::Contention;
pub use contention::Origin;
pub(crate) use gcra::{Gcra, Threshold, refund};
pub(crate) use lease::Lease;
pub(crate) use penalty::Penalty;
pub(crate) use plain::PlainBucket;
use ratewall_shared::budgets::Budget;
use ratewall_shared::policy::Limit;

use crate::store::Entry;
use crate::ticks::Ticks;

/// What kind of meter said no.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LimitReason {
    Rate,
    Concurrency,
    /// No room for the key, under `overflow = "drop"`.
    TableFull,
    /// By an operator.
    Blocked,
    /// No server of the pool is up.
    NoServer,
}

/// What something costs in a meter that counts bytes, and in any other.
#[derive(Clone, Copy)]
pub(crate) struct Cost {
    pub(crate) bytes: u32,
    pub(crate) items: u32,
    pub(crate) can_wait: bool,
    /// It has been refused before.
    pub(crate) is_repeat: bool,
    pub(crate) origin: Origin,
}

impl Cost {
    pub(crate) const ONE: Self = Self { bytes: 0, items: 1, can_wait: false, is_repeat: false, origin: Origin::Proven };
    /// For what has paid before, and only needs room under the caps.
    pub(crate) const PAID: Self = Self { items: 0, ..Self::ONE };
}

/// What a meter is asked for.
#[derive(Clone, Copy)]
pub(crate) struct Attempt<'a> {
    pub(crate) entry: &'a Entry,
    pub(crate) tokens: u32,
    pub(crate) cost: Cost,
    /// Where the limit prefers proven traffic.
    pub(crate) contention: Option<Contention<'a>>,
    pub(crate) now: Ticks,
}

/// What a meter has answered so far.
#[derive(Default)]
pub(crate) struct Charge {
    /// Multiplies the cost. At 0 the key only needs not to be blocked.
    pub(crate) weight: u32,
    /// Set where there is no room, with the wait until there is. A wait alone is a delay.
    pub(crate) reason: Option<LimitReason>,
    pub(crate) wait: Ticks,
    /// This worker's lease covers it.
    pub(crate) is_leased: bool,
    /// It is unproven, and draws on what the bucket keeps for proven traffic.
    pub(crate) is_reserved: bool,
    /// It is refused for being unproven, so waiting would not help.
    pub(crate) has_yielded: bool,
}

/// Where a key stands, for `explain`.
#[derive(Default)]
pub(crate) struct Reading {
    pub(crate) left: Option<u64>,
    pub(crate) burst: Option<u64>,
    /// Set while it is refused.
    pub(crate) wait: Option<Ticks>,
}

#[derive(Clone, Copy)]
#[repr(u8)]
pub(crate) enum Meter {
    Bucket(Bucket),
    Average(Averager),
    /// The limit is only a cap, or a script decides.
    Unmetered,
    /// An operator's block.
    Deny,
}

/// What it is.
impl Meter {
    pub(crate) fn new(limit: &Limit, max_delay: Ticks) -> Self {
        match (&limit.rate, limit.average) {
            (Some(rate), Some(average)) => Self::Average(Averager::new(average, rate)),
            (Some(rate), None) => Self::Bucket(Bucket::new(rate, limit.count, max_delay)),
            (None, _) => Self::Unmetered,
        }
    }

    /// Only a bucket can be leased, shape packets, delay requests, be spent by a script or count responses.
    #[inline(always)]
    pub(crate) fn bucket(&self) -> Option<&Bucket> {
        match self {
            Self::Bucket(bucket) => Some(bucket),
            Self::Average(_) | Self::Unmetered | Self::Deny => None,
        }
    }

    pub(crate) fn bucket_mut(&mut self) -> Option<&mut Bucket> {
        match self {
            Self::Bucket(bucket) => Some(bucket),
            Self::Average(_) | Self::Unmetered | Self::Deny => None,
        }
    }

    /// Whether it uses [`Entry::meter_state`], which leaves no room for a [`Contention`].
    pub(crate) fn uses_meter_state(&self) -> bool {
        match self {
            Self::Average(_) => true,
            Self::Bucket(_) | Self::Unmetered | Self::Deny => false,
        }
    }

    pub(crate) fn counts_refusals(&self) -> bool {
        match self {
            Self::Average(_) => true,
            Self::Bucket(_) | Self::Unmetered | Self::Deny => false,
        }
    }

    /// The longest that it remembers a key.
    pub(crate) fn memory(&self) -> Ticks {
        match self {
            Self::Bucket(bucket) => bucket.gcra.capacity,
            Self::Average(average) => average.interval * 2,
            Self::Unmetered | Self::Deny => Ticks::ZERO,
        }
    }
}

/// Deciding. Every meter is checked before any is taken from.
impl Meter {
    /// Sets `charge.reason` if there is no room. It takes nothing.
    #[inline(always)]
    pub(crate) fn check(&self, attempt: &Attempt<'_>, leases: &mut [Lease], charge: &mut Charge) {
        match self {
            Self::Bucket(_) | Self::Average(_) if attempt.tokens == 0 => {}
            Self::Bucket(bucket) => bucket.check(attempt, leases, charge),
            Self::Average(average) => average.check(attempt.entry, attempt.cost.is_repeat, charge, attempt.now),
            Self::Unmetered => {}
            Self::Deny => charge.reason = Some(LimitReason::Blocked),
        }
    }

    /// Sets `charge.reason` if another worker has taken the room since the check.
    #[inline(always)]
    pub(crate) fn take(&self, attempt: &Attempt<'_>, leases: &mut [Lease], charge: &mut Charge) {
        match self {
            Self::Bucket(bucket) => bucket.take(attempt, leases, charge),
            Self::Average(_) => Averager::count(attempt.entry, 1),
            Self::Unmetered | Self::Deny => {}
        }
    }

    /// Undoes `take`, when another limit has refused after all.
    pub(crate) fn refund(&self, attempt: &Attempt<'_>, leases: &mut [Lease], charge: &Charge) {
        match self {
            Self::Bucket(bucket) => bucket.refund(attempt, leases, charge),
            Self::Average(_) => Averager::uncount(attempt.entry),
            Self::Unmetered | Self::Deny => {}
        }
    }

    /// Spends nothing.
    pub(crate) fn explain(&self, entry: &Entry, tokens: u32, now: Ticks) -> Reading {
        match self {
            Self::Bucket(bucket) => bucket.read(entry, tokens, now),
            Self::Average(average) => average.read(entry, now),
            Self::Unmetered => Reading::default(),
            Self::Deny => Reading { wait: Some(Ticks::ZERO), ..Reading::default() },
        }
    }
}

/// Reloads and the state file.
impl Meter {
    /// Brings a key under figures that a reload has changed.
    pub(crate) fn retune(&self, entry: &Entry, now: Ticks) {
        match self {
            Self::Bucket(bucket) => bucket.clamp(entry, now),
            Self::Average(_) | Self::Unmetered | Self::Deny => {}
        }
    }

    /// Fills in its part of `budget`, if that matters beyond `beyond`.
    pub(crate) fn export(&self, entry: &Entry, budget: &mut Budget, beyond: Ticks, now: Ticks) {
        match self {
            Self::Bucket(bucket) => budget.spent = bucket.export(entry, beyond, now),
            Self::Average(_) => budget.interval = Averager::export(entry, beyond, now),
            Self::Unmetered | Self::Deny => {}
        }
    }

    /// For how long after its export `saved` matters, under the figures as they are now.
    pub(crate) fn time_left(&self, saved: &Budget) -> Ticks {
        match self {
            Self::Bucket(bucket) => bucket.time_left(saved),
            Self::Average(average) => saved.interval.map_or(Ticks::ZERO, |saved| average.time_left(&saved)),
            Self::Unmetered | Self::Deny => Ticks::ZERO,
        }
    }

    /// Leaves the key with at least as much spent as in `saved`, which has `left` to run.
    pub(crate) fn import(&self, entry: &Entry, saved: &Budget, left: Ticks, now: Ticks) {
        match self {
            Self::Bucket(bucket) => bucket.full_at(entry, now).raise_to(now + left),
            Self::Average(_) => saved.interval.iter().for_each(|saved| Averager::import(entry, saved, now + left)),
            Self::Unmetered | Self::Deny => {}
        }
    }
}

/// In a cluster. The store keeps a bucket's debt, and for any other meter a count that only grows.
impl Meter {
    /// The first word of its keys' names in the store.
    pub(crate) fn word(&self) -> Option<&'static str> {
        match self {
            Self::Bucket(_) => Some("rate"),
            Self::Average(_) => Some("average"),
            Self::Unmetered | Self::Deny => None,
        }
    }

    /// The interval over which it counts, if the store is to keep a count.
    pub(crate) fn interval(&self) -> Option<Ticks> {
        match self {
            Self::Average(average) => Some(average.interval),
            Self::Bucket(_) | Self::Unmetered | Self::Deny => None,
        }
    }

    /// Adds what other nodes have counted.
    pub(crate) fn add_remote(&self, entry: &Entry, count: u64) {
        match self {
            Self::Average(_) => Averager::count(entry, count),
            Self::Bucket(_) | Self::Unmetered | Self::Deny => {}
        }
    }

    /// The share of one of `nodes` that is alone.
    pub(crate) fn divided(self, nodes: u32) -> Self {
        match self {
            Self::Bucket(bucket) => Self::Bucket(bucket.divided(nodes)),
            Self::Average(average) => Self::Average(average.divided(nodes)),
            Self::Unmetered | Self::Deny => self,
        }
    }
}
