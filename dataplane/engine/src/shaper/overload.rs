//! Keeps a flood from spending a worker's time on queues.
//!
//! To queue a packet and send it later costs ten times as much as to forward it. If that made the worker fall behind, its
//! port would drop good traffic too. So a worker that is behind queues one unproven packet of each burst.

use crate::{BURST, Side};

/// As many as a port's ring holds. A worker that gets so many full bursts in a row is behind.
const FULL_BURSTS: u32 = 64;

#[derive(Default)]
pub(super) struct Overload {
    /// In a row: from each port, and from other workers.
    full_bursts: [u32; 3],
    is_behind: bool,
    has_queued: bool,
}

impl Overload {
    #[inline]
    pub(super) fn start_burst(&mut self, port: Option<Side>, packets: usize) {
        let full = &mut self.full_bursts[port.map_or(2, |side| side as usize)];
        *full = if packets >= BURST { full.saturating_add(1) } else { 0 };
        (self.is_behind, self.has_queued) = (*full > FULL_BURSTS, false);
    }

    #[inline(always)]
    pub(super) fn takes_unproven(&self) -> bool {
        !(self.is_behind && self.has_queued)
    }

    pub(super) fn note_unproven(&mut self) {
        self.has_queued = true;
    }
}
