//! A limit with its figures divided out for the packet path.

use ratewall_shared::cluster::Sharing;
use ratewall_shared::policy::{Count, QuotaKind, Rate};

use crate::ids::{InfoIndex, LimitIndex, MeterIndex, Slot};
use crate::meter::{Contention, Gcra, Meter, Penalty, PlainBucket};
use crate::store::Entry;
use crate::ticks::Ticks;

/// Which entries hold a limit's state.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Keying {
    /// One for each key.
    PerKey,
    /// One for each client, which all `[client]` limits share.
    PerClient,
    /// Only its own.
    Single,
    /// The same, for the connections of a server or a sub-service.
    PoolMember,
}

#[derive(Clone, Copy)]
pub(crate) struct CompiledLimit {
    pub(crate) meter: Meter,
    pub(crate) cap: Option<u32>,
    pub(crate) penalty: Penalty,
    pub(crate) count: Count,
    /// As it was written.
    pub(crate) rate: Option<Rate>,
    pub(crate) info: InfoIndex,
    /// Its own entry.
    pub(crate) slot: Slot,
    pub(crate) keying: Keying,
    /// With the other nodes of a cluster. While this node is alone, the figures are its share.
    pub(crate) sharing: Sharing,
    pub(crate) enforced: bool,
    /// Unproven traffic meets it, and yields when it is contended.
    pub(crate) prefers_proven: bool,
    /// Its meter or penalty lasts so long that it is saved as it changes.
    pub(crate) is_long: bool,
    /// It is not long, and has no cap or penalty.
    pub(crate) is_plain: bool,
}

impl CompiledLimit {
    /// A bucket that takes longer to refill is slow.
    pub(crate) const SLOW_REFILL: Ticks = Ticks::from_secs(5);

    pub(crate) fn is_keyed(&self) -> bool {
        matches!(self.keying, Keying::PerKey | Keying::PerClient)
    }

    pub(crate) fn is_of_clients(&self) -> bool {
        self.keying == Keying::PerClient
    }

    #[inline]
    pub(crate) fn is_shared(&self) -> bool {
        self.sharing != Sharing::Off
    }

    #[inline]
    pub(crate) fn is_full(&self, entry: &Entry) -> bool {
        self.cap.is_some_and(|cap| entry.open() >= cap)
    }

    #[inline]
    pub(crate) fn contention<'a>(&self, entry: &'a Entry) -> Option<Contention<'a>> {
        self.prefers_proven.then(|| Contention(entry.contended_until()))
    }

    /// What a packet costs.
    #[inline]
    pub(crate) fn tokens(&self, bytes: u32, items: u32) -> u32 {
        if self.count == Count::Bytes { bytes } else { items }
    }

    /// That of its bucket, or for another meter that of a bucket of the same rate.
    #[inline]
    pub(crate) fn gcra(&self) -> Gcra {
        let of_rate = || self.rate.map(|rate| Gcra::new(&rate, self.count)).unwrap_or_default();
        self.meter.bucket().map_or_else(of_rate, |bucket| bucket.gcra)
    }

    pub(crate) fn plain_bucket(&self) -> Option<PlainBucket> {
        let is_plain = self.count == Count::Requests && self.cap.is_none() && !self.penalty.is_on();
        self.meter.bucket().filter(|_| is_plain).map(|bucket| PlainBucket::new(bucket, self.info))
    }

    pub(crate) fn meter_index(&self) -> MeterIndex {
        self.meter.bucket().map_or(MeterIndex::FIRST, |bucket| bucket.index)
    }

    pub(crate) fn max_delay(&self) -> Ticks {
        self.meter.bucket().map_or(Ticks::ZERO, |bucket| bucket.max_delay)
    }

    /// Whether its debt lasts so long that a node which has not seen the key must know of it.
    pub(crate) fn is_lasting(&self) -> bool {
        !self.is_of_clients() && self.meter.bucket().is_some_and(|bucket| bucket.gcra.capacity > Self::SLOW_REFILL)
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

/// The limits of one level, by `QuotaKind`.
#[derive(Clone, Copy, Default)]
pub(crate) struct QuotaLimits(pub(crate) [Option<LimitIndex>; 4]);

impl QuotaLimits {
    #[inline]
    pub(crate) fn get(&self, kind: QuotaKind) -> Option<LimitIndex> {
        self.0[kind as usize]
    }

    /// The cap and the rate.
    #[inline]
    pub(crate) fn on_connections(&self) -> [Option<LimitIndex>; 2] {
        [self.get(QuotaKind::MaxConnections), self.get(QuotaKind::ConnectionsPerSecond)]
    }

    /// Of a service or a member of a pool, which always has one.
    #[inline]
    pub(crate) fn open_count(&self) -> LimitIndex {
        self.get(QuotaKind::MaxConnections).unwrap_or_default()
    }
}
