//! What keys have spent of their limits, in a form that means the same to another process.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::{Duration, SystemTime};

use crate::policy::Count;

/// The key of the digests that stand for text. Whoever knows it can test guesses against them.
pub type Secret = [u64; 2];

#[derive(Clone, Debug, PartialEq)]
pub struct Budgets {
    pub taken_at: SystemTime,
    pub secret: Secret,
    pub limits: Vec<LimitBudgets>,
}

/// They belong to the limit of this name, as long as it counts the same thing.
#[derive(Clone, Debug, PartialEq)]
pub struct LimitBudgets {
    pub name: String,
    pub count: Count,
    pub budgets: Vec<Budget>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Budget {
    pub key: BudgetKey,
    /// The tokens that its bucket lacks.
    pub spent: f64,
    /// What is left of its `block_for`.
    pub blocked: Duration,
    pub interval: Option<Interval>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum BudgetKey {
    /// The one bucket of a limit that has no key.
    All,
    /// A client's first address.
    Ipv4(Ipv4Addr),
    /// The same, where a client is a /64 or wider.
    Ipv6(Ipv6Addr),
    /// Any other key, under the [`Secret`].
    Digest(u64),
}

/// Where a key stands under an `average`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Interval {
    /// Until the end of the interval after this one.
    pub horizon: Duration,
    pub count: u64,
    pub refusing: bool,
}
