//! A limit with its figures divided out for the packet path.

use ratewall_shared::cluster::Sharing;
use ratewall_shared::policy::{Count, Limit, Rate};

use crate::average::Averager;
use crate::contention::Contention;
use crate::keys::{Entry, Slot};
use crate::meter::{Meter, Ticks, ticks, ticks_in};

/// A rule's entry has its bucket in cell 0, the end of its block in this one, and a scan history in the next.
pub(crate) const BLOCK_CELL: usize = 1;
pub(crate) const SCAN_CELL: usize = 2;
/// In place of the scan history, for a limit that forged traffic can reach.
const CONTENTION_CELL: usize = 2;

/// Each class of clients has bounds of its own for the same limits.
#[derive(Clone, Copy)]
pub(crate) struct Bound {
    pub(crate) meter: Option<Meter>,
    pub(crate) cap: Option<u32>,
    /// Index into `Compiled::limits`.
    pub(crate) limit: u32,
    /// Where its state is, if it has no key.
    pub(crate) slot: Slot,
    /// Which of an entry's cells is its bucket.
    pub(crate) cell: u8,
    pub(crate) count: Count,
    pub(crate) enforced: bool,
    /// It limits the connections of a server or a sub-service.
    pub(crate) in_pool: bool,
    /// Unproven traffic meets it, and yields when it is contended.
    pub(crate) prefers_proven: bool,
    /// The tokens that a worker leases at once; 0 where it goes to the bucket each time.
    pub(crate) batch: u32,
    /// Index into `WorkerPolicy::leases`.
    pub(crate) lease: u32,
    /// How long a request may wait for its token.
    pub(crate) patience: Ticks,
    /// Whether any of the next three is set.
    pub(crate) is_elaborate: bool,
    pub(crate) refuses_all: bool,
    pub(crate) average: Option<Averager>,
    pub(crate) block_for: Ticks,
    pub(crate) rate: Option<Rate>,
    /// Its bucket, block or average lasts so long that it is saved as it changes.
    pub(crate) is_long: bool,
    pub(crate) is_keyed: bool,
    /// It is one of the `[client]` limits, which have one entry between them.
    pub(crate) is_of_clients: bool,
    /// With the other nodes of a cluster.
    pub(crate) is_shared: bool,
    /// Its figures are the share of a node that is alone.
    pub(crate) is_divided: bool,
}

/// A bucket that takes longer to refill is slow.
const SLOW_REFILL: Ticks = ticks(5_000_000_000);

impl Bound {
    pub(super) fn new(limit: &Limit, index: u32, slot: Slot, enforced: bool) -> Self {
        let average = limit.average.zip(limit.rate).map(|(average, rate)| Averager::new(average, &rate));
        let meter = limit.rate.filter(|_| average.is_none()).map(|rate| Meter::new(&rate, limit.count));
        let block_for = limit.block_for.map_or(0, ticks_in);
        let lasts =
            [meter.map_or(0, |meter| meter.capacity), average.map_or(0, |average| 2 * average.interval), block_for];
        Self {
            meter,
            cap: limit.concurrent.map(|cap| cap.try_into().unwrap_or(u32::MAX)),
            limit: index,
            slot,
            cell: 0,
            count: limit.count,
            enforced,
            in_pool: false,
            prefers_proven: average.is_none()
                && matches!(limit.count, Count::Connections | Count::Packets | Count::Bytes),
            batch: 0,
            lease: 0,
            patience: limit.max_delay.filter(|_| enforced).map_or(0, ticks_in),
            is_elaborate: average.is_some() || limit.block_for.is_some(),
            refuses_all: false,
            average,
            block_for,
            rate: limit.rate,
            is_long: lasts.iter().any(|&time| time > SLOW_REFILL),
            is_keyed: true,
            is_of_clients: false,
            is_shared: false,
            is_divided: false,
        }
    }

    pub(super) fn share(&mut self, sharing: Sharing) {
        self.is_shared = sharing != Sharing::Off;
        if let Sharing::Alone(nodes) = sharing {
            self.is_divided = true;
            self.meter = self.meter.map(|meter| meter.divided(nodes));
            self.cap = self.cap.map(|cap| cap.div_ceil(nodes));
            self.average.iter_mut().for_each(|average| average.allowed = average.allowed.div_ceil(nodes.into()));
        }
    }

    #[inline]
    pub(crate) fn contention<'a>(&self, entry: &'a Entry) -> Option<Contention<'a>> {
        self.prefers_proven.then(|| Contention(&entry.cells[CONTENTION_CELL]))
    }

    /// Its bucket, or for an average one of the same rate.
    pub(crate) fn pace(&self) -> Meter {
        self.meter.or_else(|| Some(Meter::new(&self.rate?, self.count))).unwrap_or_default()
    }

    /// Whether its debt lasts so long that a node which has not seen the key must know of it.
    pub(crate) fn is_lasting(&self) -> bool {
        !self.is_of_clients && self.meter.is_some_and(|meter| meter.capacity > SLOW_REFILL)
    }

    /// Whether every node of a cluster must know of each token. Bytes are too many for that.
    pub(crate) fn is_slow(&self) -> bool {
        self.is_lasting() && self.count != Count::Bytes
    }

    /// Whether its requests are followed to their responses.
    pub(crate) fn judges_responses(&self) -> bool {
        matches!(self.count, Count::Failures | Count::Scans)
    }
}
