//! What workers tell the control thread, in a bounded queue that nobody waits for.

use std::sync::Arc;

use bytemuck::Zeroable;
use crossbeam_queue::ArrayQueue;
use ratewall_base::{Address, Error, Seed, Table};

use crate::ids::LimitId;
use crate::store::TimeCell;
use crate::ticks::Ticks;

/// A worker reports a client and a limit once in each round, of 2^35 ticks (0.54 s).
const ROUND_SHIFT: u32 = 35;
pub(crate) const ROUND: Ticks = Ticks(1 << ROUND_SHIFT);
/// The most that one worker reports in a round.
const BUDGET: u32 = 8_192;
const RECENT: u32 = 2 * BUDGET;
/// Making a queue writes all of it, and a fuzzer makes one for each input.
const QUEUE: usize = if cfg!(fuzzing) { 256 } else { 32_768 };
const WARNING_INTERVAL: Ticks = Ticks::from_secs(5);

pub(crate) enum Event {
    Exceeded(ExceededEvent),
    ScriptFailed(String),
}

/// A client over the limit with this id.
#[derive(Clone, Copy)]
pub(crate) struct ExceededEvent {
    pub(crate) client: Address,
    pub(crate) limit_id: LimitId,
    pub(crate) at: Ticks,
    pub(crate) wait: Ticks,
}

pub(crate) struct Events {
    pub(crate) queue: ArrayQueue<Event>,
    /// When an event last went unreported.
    pub(crate) lost_at: TimeCell,
}

impl Events {
    pub(crate) fn new() -> Self {
        Self { queue: ArrayQueue::new(QUEUE), lost_at: TimeCell::zeroed() }
    }
}

/// One worker's end, which keeps a flood from becoming a flood of events.
pub(crate) struct EventSender {
    events: Arc<Events>,
    seed: Seed,
    /// Fingerprints of what it has lately heard of.
    recent: Table<u32>,
    round: u64,
    left: u32,
    quiet_until: Ticks,
}

impl EventSender {
    pub(crate) fn new(events: Arc<Events>, seed: Seed) -> Result<Self, Error> {
        Ok(Self {
            events,
            seed,
            recent: Table::new(RECENT as usize)?,
            round: 0,
            left: BUDGET,
            quiet_until: Ticks::ZERO,
        })
    }

    /// Whether this flow comes up for the first time in this round, and could still be reported.
    #[inline(always)]
    pub(crate) fn is_new_flow(&mut self, flow: u32, now: Ticks) -> bool {
        let round = now.0 >> ROUND_SHIFT;
        // Flows' numbers need no hashing.
        (self.left > 0 || self.round != round) && self.is_new(flow, !flow ^ (round as u32 % RECENT))
    }

    #[inline(always)]
    fn is_new(&mut self, place: u32, fingerprint: u32) -> bool {
        std::mem::replace(&mut self.recent[(place % RECENT) as usize], fingerprint) != fingerprint
    }

    #[inline(always)]
    pub(crate) fn report(&mut self, event: ExceededEvent) {
        let ExceededEvent { client, limit_id, at, .. } = event;
        let client = client.0 as u64 ^ ((client.0 >> 64) as u64).rotate_left(17);
        let hash = self.seed.mix(client, (at.0 >> ROUND_SHIFT) << 32 | u64::from(limit_id.0));
        if self.is_new(hash as u32, (hash >> 32) as u32) {
            self.send(event);
        }
    }

    #[inline(never)]
    fn send(&mut self, event: ExceededEvent) {
        if std::mem::replace(&mut self.round, event.at.0 >> ROUND_SHIFT) != self.round {
            self.left = BUDGET;
        }
        if self.left > 0 {
            self.left = if self.events.queue.push(Event::Exceeded(event)).is_ok() { self.left - 1 } else { 0 };
            if self.left == 0 {
                self.events.lost_at.set(event.at);
            }
        }
    }

    pub(crate) fn script_failed(&mut self, message: impl FnOnce() -> String, now: Ticks) {
        if now >= self.quiet_until {
            self.quiet_until = now + WARNING_INTERVAL;
            let _ = self.events.queue.push(Event::ScriptFailed(message()));
        }
    }
}
