//! What is tied to a limit's name, and so outlives reloads.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use hashbrown::HashMap;
use ratewall_shared::policy::{Count, Limit, MAX_NAMED_LIMITS};

use crate::keys::{KeyId, KeyTable, Owner, PIN, Slot};
use crate::{Error, LimitReason};

/// The counters of a limit, then those of a service.
#[derive(Clone, Copy)]
pub(crate) enum Tally {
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

impl Tally {
    /// For a connection.
    #[inline]
    pub(crate) fn blocked_by(excess: LimitReason) -> Self {
        if excess == LimitReason::Concurrency { Self::BlockedConcurrency } else { Self::BlockedConnectionRate }
    }
}

pub(crate) const TALLIES: usize = Tally::BytesOut as usize + 1;

pub(crate) struct Named {
    /// Sets this limit's keys apart from all others. Even, so that IPv6 can have the odd one.
    pub(crate) space: u32,
    /// The state of a limit that has no key.
    pub(crate) slot: Slot,
    pub(crate) tallies: [AtomicU64; TALLIES],
    keys: Arc<KeyTable>,
}

impl Named {
    pub(crate) fn tally(&self, tally: Tally) -> u64 {
        self.tallies[tally as usize].load(Relaxed)
    }
}

impl Drop for Named {
    fn drop(&mut self) {
        self.keys.release(self.slot, PIN, 0);
    }
}

/// The key space of the `[client]` limits, which share one entry for each client.
pub(crate) const CLIENT_SPACE: u32 = 0;

/// The names in one policy. A limit that starts to count something else, by another kind of meter or over another
/// interval, starts afresh.
#[derive(Default)]
pub(super) struct Names {
    known: HashMap<(String, Count, Option<Duration>), Arc<Named>>,
    last_space: u32,
}

impl Names {
    /// An empty set for the policy after this one.
    pub(super) fn successor(&self) -> Self {
        Self { known: HashMap::new(), last_space: self.last_space }
    }

    pub(super) fn carry_over(
        &mut self,
        limit: &Limit,
        previous: &Self,
        keys: &Arc<KeyTable>,
    ) -> Result<Arc<Named>, Error> {
        let identity = (limit.name.clone(), limit.count, limit.average.map(|average| average.interval));
        let named = match previous.known.get(&identity) {
            Some(named) => Arc::clone(named),
            None => {
                self.last_space += 2;
                let space = self.last_space;
                let slot = keys.add_owned(Owner::Limit, KeyId { low: 0, high: space });
                let slot = slot.ok_or(Error::TooManyLimits(MAX_NAMED_LIMITS))?;
                Arc::new(Named { space, slot, tallies: Default::default(), keys: Arc::clone(keys) })
            }
        };
        self.known.insert(identity, Arc::clone(&named));
        Ok(named)
    }
}
