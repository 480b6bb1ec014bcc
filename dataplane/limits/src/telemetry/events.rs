//! What workers tell the control thread, in a bounded queue that nobody waits for.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_queue::ArrayQueue;

use crate::meter::{Ticks, ticks};
use crate::{Address, Error, Seed, Table};

/// A worker reports a client and a limit once in each round, of 2^35 ticks (0.54 s).
const ROUND_SHIFT: u32 = 35;
pub(crate) const ROUND: Ticks = 1 << ROUND_SHIFT;
/// The most that one worker reports in a round.
const BUDGET: u32 = 8_192;
const RECENT: u32 = 2 * BUDGET;
/// Making a queue writes all of it, and a fuzzer makes one for each input.
const QUEUE: usize = if cfg!(fuzzing) { 256 } else { 32_768 };
const COMPLAINT_INTERVAL: Ticks = ticks(5_000_000_000);

pub(crate) enum Event {
    LimitReason(Sighting),
    ScriptFailed(String),
}

/// A client over the limit with this key space.
#[derive(Clone, Copy)]
pub(crate) struct Sighting {
    pub(crate) client: Address,
    pub(crate) space: u32,
    pub(crate) at: Ticks,
    pub(crate) wait: Ticks,
}

pub(crate) struct Events {
    pub(crate) queue: ArrayQueue<Event>,
    /// When a sighting last went unreported.
    pub(crate) lost_at: AtomicU64,
}

impl Events {
    pub(crate) fn new() -> Self {
        Self { queue: ArrayQueue::new(QUEUE), lost_at: 0.into() }
    }
}

/// One worker's end, which keeps a flood from becoming a flood of events.
pub(crate) struct Reporter {
    events: Arc<Events>,
    seed: Seed,
    /// Fingerprints of what it has lately heard of.
    recent: Table<u32>,
    round: u64,
    left: u32,
    quiet_until: Ticks,
}

impl Reporter {
    pub(crate) fn new(events: Arc<Events>, seed: Seed) -> Result<Self, Error> {
        Ok(Self { events, seed, recent: Table::new(RECENT as usize)?, round: 0, left: BUDGET, quiet_until: 0 })
    }

    /// Whether this flow comes up for the first time in this round. Flows' numbers need no hashing.
    #[inline(always)]
    pub(crate) fn is_new_flow(&mut self, flow: u32, now: Ticks) -> bool {
        self.is_new(flow, !flow ^ ((now >> ROUND_SHIFT) as u32 % RECENT))
    }

    #[inline(always)]
    fn is_new(&mut self, place: u32, fingerprint: u32) -> bool {
        std::mem::replace(&mut self.recent[(place % RECENT) as usize], fingerprint) != fingerprint
    }

    #[inline(always)]
    pub(crate) fn sight(&mut self, sighting: Sighting) {
        let Sighting { client, space, at, .. } = sighting;
        let client = client.0 as u64 ^ ((client.0 >> 64) as u64).rotate_left(17);
        let hash = self.seed.mix(client, (at >> ROUND_SHIFT) << 32 | u64::from(space));
        if self.is_new(hash as u32, (hash >> 32) as u32) {
            self.report(sighting);
        }
    }

    #[inline(never)]
    fn report(&mut self, sighting: Sighting) {
        if std::mem::replace(&mut self.round, sighting.at >> ROUND_SHIFT) != self.round {
            self.left = BUDGET;
        }
        if self.left > 0 {
            self.left = if self.events.queue.push(Event::LimitReason(sighting)).is_ok() { self.left - 1 } else { 0 };
            if self.left == 0 {
                self.events.lost_at.store(sighting.at, Relaxed);
            }
        }
    }

    pub(crate) fn script_failed(&mut self, message: impl FnOnce() -> String, now: Ticks) {
        if now >= self.quiet_until {
            self.quiet_until = now + COMPLAINT_INTERVAL;
            let _ = self.events.queue.push(Event::ScriptFailed(message()));
        }
    }
}
