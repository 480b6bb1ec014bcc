//! Where and when each MAC address was heard, as a switch keeps it. All workers share one table, without a lock.
//!
//! Two workers that write one slot at once can leave it wrong until its station's next frame.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use ratewall_shared::dataplane::Settings;

use super::group::PortSet;

pub(super) const CAPACITY: usize = 8192;
const WAYS: usize = 8;
/// Time is kept in ticks, so that a busy station's slot is seldom written.
const TICK: u64 = 100_000_000;
/// A bundle's frames come by all its links. A link that is this far behind the latest no longer leads there.
const LAG: u32 = 10;
/// A switch's usual five minutes.
const MAX_AGE: u32 = 3000;

/// A unicast MAC address, and below it the outer VLAN tag's kind and number. Never 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Station(u64);

impl Station {
    const VLAN: u64 = 0x0fff;
    const SERVICE_TAG: u64 = 0x1000;
    const PRESENT: u64 = 0x8000;

    #[inline]
    pub(super) fn destination(frame: &[u8]) -> Option<Self> {
        Self::at(frame, 0)
    }

    /// `None` in LACP, LLDP and the like, which a link sends also while it carries nothing else.
    #[inline]
    pub(super) fn source(frame: &[u8]) -> Option<Self> {
        Self::at(frame, 6).filter(|_| !frame.starts_with(&[0x01, 0x80, 0xc2, 0, 0]))
    }

    #[inline]
    fn at(frame: &[u8], offset: usize) -> Option<Self> {
        let header = frame.first_chunk::<16>()?;
        let mac = u64::from_be_bytes(*header[offset..].first_chunk()?) & !0xffff;
        let vlan = u64::from(u16::from_be_bytes([header[14], header[15]])) & Self::VLAN;
        let tag = match header[12..14] {
            [0x81, 0x00] => vlan,
            [0x88, 0xa8] if vlan != 0 => vlan | Self::SERVICE_TAG,
            _ => 0,
        };
        (header[offset] & 1 == 0).then_some(Self(mac | tag | Self::PRESENT))
    }

    pub(super) fn mac(self) -> [u8; 6] {
        let [mac @ .., _, _] = self.0.to_be_bytes();
        mac
    }

    pub(super) fn tag(self) -> Option<[u8; 4]> {
        let kind: u32 = if self.0 & Self::SERVICE_TAG == 0 { 0x8100 } else { 0x88a8 };
        Some((self.0 & Self::VLAN) as u32).filter(|&vlan| vlan != 0).map(|vlan| (kind << 16 | vlan).to_be_bytes())
    }
}

/// By port: the tick in which a station was last heard there, or 0.
type Times = [AtomicU32; Settings::MAX_PORTS];

#[derive(Default)]
#[repr(align(64))]
struct Bucket {
    stations: [AtomicU64; WAYS],
    heard: [Times; WAYS],
}

impl Bucket {
    #[inline]
    fn way_of(&self, station: Station) -> Option<usize> {
        self.stations.iter().position(|held| held.load(Relaxed) == station.0)
    }

    fn latest(&self, way: usize) -> u32 {
        self.heard[way].iter().map(|time| time.load(Relaxed)).fold(0, u32::max)
    }

    /// In the place of the station that has been silent longest.
    #[cold]
    fn insert(&self, station: Station) -> usize {
        let way = (0..WAYS).min_by_key(|&way| self.latest(way)).unwrap_or_default();
        self.heard[way].iter().for_each(|time| time.store(0, Relaxed));
        self.stations[way].store(station.0, Relaxed);
        way
    }
}

pub(super) struct Stations {
    buckets: Box<[Bucket]>,
    multiplier: u64,
}

impl Default for Stations {
    fn default() -> Self {
        let buckets = (0..CAPACITY / WAYS).map(|_| Bucket::default()).collect();
        Self { buckets, multiplier: RandomState::new().hash_one(0) | 1 }
    }
}

/// Starts so late that 0 is too old.
#[inline]
pub(super) fn tick(now: u64) -> u32 {
    (now / TICK) as u32 + MAX_AGE + 1
}

impl Stations {
    #[inline]
    fn bucket(&self, station: Station) -> &Bucket {
        let hash = (station.0 ^ station.0 >> 29).wrapping_mul(self.multiplier);
        &self.buckets[(hash >> (u64::BITS - (CAPACITY / WAYS).ilog2())) as usize]
    }

    #[inline]
    pub(super) fn note(&self, station: Station, port: usize, tick: u32) {
        let bucket = self.bucket(station);
        let time = &bucket.heard[bucket.way_of(station).unwrap_or_else(|| bucket.insert(station))][port];
        if time.load(Relaxed) < tick {
            time.store(tick, Relaxed);
        }
    }

    /// On every port but `except`.
    #[inline]
    pub(super) fn forget(&self, station: Station, except: Option<usize>) {
        let bucket = self.bucket(station);
        let Some(way) = bucket.way_of(station) else { return };
        for (port, time) in bucket.heard[way].iter().enumerate() {
            if Some(port) != except && time.load(Relaxed) != 0 {
                time.store(0, Relaxed);
            }
        }
    }

    #[inline]
    pub(super) fn ports_of(&self, station: Station, tick: u32) -> PortSet {
        let bucket = self.bucket(station);
        let Some(way) = bucket.way_of(station) else { return PortSet::default() };
        let oldest = bucket.latest(way).saturating_sub(LAG).max(tick - MAX_AGE);
        bucket.heard[way].iter().map(|time| time.load(Relaxed) >= oldest).collect()
    }

    /// The station in one of the [`CAPACITY`] slots, if it has been heard lately.
    pub(super) fn in_slot(&self, slot: usize, tick: u32) -> Option<Station> {
        let (bucket, way) = (&self.buckets[slot / WAYS], slot % WAYS);
        (bucket.latest(way) >= tick - MAX_AGE).then(|| Station(bucket.stations[way].load(Relaxed)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: u64 = 1_000_000_000;

    fn station(number: u32, tag: &[u8]) -> Station {
        Station::source(&[&[0xff; 6][..], &[2, 0], &number.to_be_bytes(), tag, &[8, 0, 0x45, 0]].concat()).unwrap()
    }

    #[test]
    fn a_station_is_on_the_ports_that_heard_it_in_its_last_second() {
        let (stations, router) = (Stations::default(), station(1, &[]));
        let ports = |second| stations.ports_of(router, tick(second * SECOND)).0;
        assert_eq!(ports(0), 0);
        stations.note(router, 0, tick(0));
        stations.note(router, 2, tick(SECOND));
        assert_eq!((ports(1), ports(200), ports(302)), (0b101, 0b101, 0));
        stations.note(router, 2, tick(2 * SECOND));
        assert_eq!(ports(2), 0b100);
        stations.note(router, 1, tick(2 * SECOND));
        stations.forget(router, Some(1));
        assert_eq!(ports(2), 0b010);
        assert_eq!(stations.ports_of(station(1, &[0x81, 0, 0, 7]), tick(0)).0, 0);
    }

    #[test]
    fn a_flood_of_addresses_displaces_the_silent_and_a_station_returns_with_its_next_frame() {
        let (stations, router) = (Stations::default(), station(0, &[]));
        stations.note(router, 1, tick(0));
        (1..200_000).for_each(|number| stations.note(station(number, &[]), 0, tick(SECOND)));
        assert_eq!(stations.ports_of(router, tick(SECOND)).0, 0);
        stations.note(router, 1, tick(SECOND));
        assert_eq!(stations.ports_of(router, tick(SECOND)).0, 0b10);
    }

    #[test]
    fn a_station_keeps_its_outer_tag_without_the_priority() {
        assert_eq!(station(1, &[0x88, 0xa8, 0xe0, 7, 0x81, 0, 0, 9]).tag(), Some([0x88, 0xa8, 0, 7]));
        assert_eq!(station(1, &[0x81, 0, 0xe0, 0]), station(1, &[]));
        assert_eq!((station(1, &[]).mac(), station(1, &[]).tag()), ([2, 0, 0, 0, 0, 1], None));
        assert_eq!(Station::source(&[1, 0x80, 0xc2, 0, 0, 2, 2, 0, 0, 0, 0, 1, 0x88, 9, 1, 1]), None);
    }
}
