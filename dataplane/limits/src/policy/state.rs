//! What is tied to a limit's name, and so outlives reloads.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use ratewall_base::Error;
use ratewall_shared::policy::{Action, MAX_NAMED_LIMITS};

use crate::ids::{LimitId, Slot};
use crate::meter::LimitReason;
use crate::store::{KeyId, KeyTable, Owner, RefCount};
use crate::ticks::Ticks;

/// A limit's name and action. A refusal keeps it while it answers, which can outlast the policy.
#[derive(Clone)]
pub struct LimitInfo {
    pub name: String,
    pub action: Action,
    pub(crate) state: Arc<LimitState>,
    /// Whether statistics list it. An uncapped service is still counted, to show what is open.
    pub(crate) listed: bool,
}

/// The counters of a limit, then those of a service.
#[derive(Clone, Copy)]
pub(crate) enum Counter {
    Matched,
    Exceeded,
    Connections,
    Requests,
    BlockedConnectionRate,
    BlockedRequestRate,
    BlockedConcurrency,
    Packets,
    BytesIn,
    BytesOut,
}

impl Counter {
    /// For a connection.
    #[inline]
    pub(crate) fn blocked_by(reason: LimitReason) -> Self {
        if reason == LimitReason::Concurrency { Self::BlockedConcurrency } else { Self::BlockedConnectionRate }
    }
}

pub(crate) const COUNTERS: usize = Counter::BytesOut as usize + 1;

pub(crate) struct LimitState {
    pub(crate) limit_id: LimitId,
    /// The state of a limit that has no key.
    pub(crate) slot: Slot,
    pub(crate) counters: [AtomicU64; COUNTERS],
    keys: Arc<KeyTable>,
}

impl LimitState {
    pub(crate) fn new(limit_id: LimitId, keys: &Arc<KeyTable>) -> Result<Self, Error> {
        let slot = keys.add_owned(Owner::Limit, KeyId::of_limit(limit_id));
        let slot = slot.ok_or(Error::TooManyLimits(MAX_NAMED_LIMITS))?;
        Ok(Self { limit_id, slot, counters: Default::default(), keys: Arc::clone(keys) })
    }

    pub(crate) fn count(&self, counter: Counter) -> u64 {
        self.counters[counter as usize].load(Relaxed)
    }
}

impl Drop for LimitState {
    fn drop(&mut self) {
        self.keys.release(self.slot, RefCount::PIN, Ticks::ZERO);
    }
}
