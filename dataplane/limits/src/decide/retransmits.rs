//! A refused connection has no flow, so its next SYN or datagram looks new. An average counts
//! what it refuses, and would never let its client go again if it counted those too.

use ratewall_base::{Error, Seed, Table};

use crate::policy::Connection;
use crate::ticks::Ticks;

const PLACES: usize = 1 << 16;
/// About 69 s, which is as long as hosts resend. After that, the same ports count again.
const EPOCH_SHIFT: u32 = 42;

/// Fingerprints of the connections that one worker has lately refused.
pub(super) struct RetransmitFilter(Table<u32>);

#[derive(Clone, Copy)]
pub(super) struct Fingerprint(u64);

impl Fingerprint {
    #[inline(never)]
    pub(super) fn of(connection: &Connection, seed: &Seed, now: Ticks) -> Self {
        let [client, server] =
            [connection.client, connection.server].map(|each| seed.mix(each.0 as u64, (each.0 >> 64) as u64));
        let rest = now.0 >> EPOCH_SHIFT << 32 | u64::from(connection.client_port) << 16 | u64::from(connection.port);
        Self(seed.mix(client ^ server.rotate_left(1), rest))
    }

    fn place(self) -> usize {
        self.0 as usize % PLACES
    }

    fn mark(self) -> u32 {
        (self.0 >> 32) as u32 | 1
    }
}

impl RetransmitFilter {
    pub(super) fn new() -> Result<Self, Error> {
        Table::new(PLACES).map(Self)
    }

    pub(super) fn contains(&self, connection: Fingerprint) -> bool {
        self.0[connection.place()] == connection.mark()
    }

    pub(super) fn insert(&mut self, connection: Fingerprint) {
        self.0[connection.place()] = connection.mark();
    }
}
