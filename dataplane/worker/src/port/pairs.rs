//! Several pairs of ports under the engine's two sides: which pair a frame leaves by.
//!
//! A frame that crosses with its MAC addresses unchanged keeps its pair, as does one that has been made into its own
//! answer. Any other goes where its destination has been heard, or else by every pair, as in a switch.

use std::mem;
use std::sync::Arc;

use ratewall_dpdk::Mbuf;
use ratewall_engine::Side;

use super::group::{Group, PortSet, SharedSet};
use super::spread::flow_hash;
use super::stations::{self, Station, Stations};
use super::{Sent, Tally};

/// Each by side.
#[derive(Default)]
pub(super) struct SharedPairs {
    pub(super) links: [SharedSet; 2],
    stations: [Stations; 2],
}

/// One worker's share of one side.
pub(crate) struct Pairs {
    pub(super) group: Group,
    side: Side,
    shared: Arc<SharedPairs>,
    tick: u32,
}

impl Pairs {
    pub(super) fn new(group: Group, side: Side, shared: Arc<SharedPairs>) -> Self {
        Self { group, side, shared, tick: stations::tick(0) }
    }

    #[inline(never)]
    pub(super) fn receive(&mut self, frames: &mut Vec<Mbuf>) -> usize {
        let (stations, side, tick) = (&self.shared.stations[self.side as usize], self.side, self.tick);
        let mut last = None;
        self.group.receive(frames, |pair, frame, _| {
            let addresses = digest(frame.bytes());
            frame.set_origin((pair as u16) << 1 | side as u16, addresses);
            let Some(station) = Station::source(frame.bytes()) else { return true };
            // A station that has moved says so by broadcast.
            if frame.bytes()[0] & 1 == 1 {
                stations.forget(station, Some(pair));
            }
            if last.replace((station, pair)) != Some((station, pair)) {
                stations.note(station, pair, tick);
            }
            true
        })
    }

    #[inline(never)]
    pub(super) fn send(&mut self, frames: &mut Vec<Mbuf>) -> Sent {
        for frame in frames.drain(..) {
            match frame.origin() {
                Some((port, addresses)) if addresses == digest(frame.bytes()) || port & 1 == self.side as u16 => {
                    self.group.post(usize::from(port >> 1), frame);
                }
                _ => self.switch(frame),
            }
        }
        self.group.flush(frames)
    }

    fn switch(&mut self, frame: Mbuf) {
        let [here, across] = [self.side, self.side.other()].map(|side| self.shared.links[side as usize].get());
        let stations = &self.shared.stations[self.side as usize];
        let heard = Station::destination(frame.bytes()).map(|station| stations.ports_of(station, self.tick));
        if let Some(pair) = usable(heard.unwrap_or_default(), here, across).pick(|| flow_hash(frame.bytes())) {
            return self.group.post(pair, frame);
        }
        let mut pairs = here.iter();
        let Some(first) = pairs.next() else {
            self.group.tally.no_link += 1;
            return;
        };
        for pair in pairs {
            if let Some(copy) = self.group.generate(frame.bytes()) {
                self.group.post(pair, copy);
            }
        }
        self.group.post(first, frame);
    }

    pub(super) fn tend(&mut self, now: u64) -> Tally {
        self.tick = stations::tick(now);
        mem::take(&mut self.group.tally)
    }
}

/// A bundle soon stops listening to a pair that is cut on the far side, so whole pairs come first.
fn usable(heard: PortSet, here: PortSet, across: PortSet) -> PortSet {
    Some(heard.and(here).and(across)).filter(|whole| whole.0 != 0).unwrap_or(heard.and(here))
}

/// Differs once either MAC address has been changed.
#[inline]
fn digest(frame: &[u8]) -> u64 {
    let Some(&[a, b, c, d, e, f, ref source @ ..]) = frame.first_chunk::<12>() else { return 0 };
    let [g, h, i, j, k, l] = *source;
    let source = u64::from_le_bytes([g, h, i, j, k, l, 0, 0]);
    u64::from_le_bytes([a, b, c, d, e, f, 0, 0]) ^ source.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_whole_pair_is_preferred_and_one_with_no_link_here_is_never_used() {
        let usable = |heard, here, across| usable(PortSet(heard), PortSet(here), PortSet(across)).0;
        assert_eq!(
            [usable(3, 3, 3), usable(3, 3, 1), usable(2, 3, 1), usable(3, 2, 1), usable(1, 2, 3)],
            [3, 1, 2, 2, 0]
        );
    }
}
