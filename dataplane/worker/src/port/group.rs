//! One worker's share of the several ports of one side: what pairs and bonds have in common.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use ratewall_dpdk::{Mbuf, Mempool};
use ratewall_engine::{BURST, FramePool};
use ratewall_shared::dataplane::Settings;

use super::{LivePort, Port, Sent, Tally};

/// More than the engine puts out in a round.
const OUTBOX: usize = 64 * BURST;

/// Some of a side's ports, by position.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct PortSet(pub(super) u8);

const _: () = assert!(Settings::MAX_PORTS <= u8::BITS as usize);

impl PortSet {
    pub(super) fn has(self, port: usize) -> bool {
        self.0 >> port & 1 == 1
    }

    pub(super) fn and(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    pub(super) fn iter(self) -> impl Iterator<Item = usize> {
        (0..Settings::MAX_PORTS).filter(move |&port| self.has(port))
    }

    /// The same for as long as the set and the hash are. `hash` is called only if there is a choice.
    #[inline]
    pub(super) fn pick(self, hash: impl FnOnce() -> u32) -> Option<usize> {
        let skipped = match self.0.count_ones() {
            0 => return None,
            1 => 0,
            count => (u64::from(hash()) * u64::from(count)) >> u32::BITS,
        };
        Some((0..skipped).fold(self.0, |left, _| left & (left - 1)).trailing_zeros() as usize)
    }
}

impl FromIterator<bool> for PortSet {
    fn from_iter<I: IntoIterator<Item = bool>>(flags: I) -> Self {
        Self(flags.into_iter().enumerate().map(|(port, flag)| u8::from(flag) << port).sum())
    }
}

/// One thread writes it, and the workers read it.
#[derive(Default)]
pub(super) struct SharedSet(AtomicU8);

impl SharedSet {
    #[inline]
    pub(super) fn get(&self) -> PortSet {
        PortSet(self.0.load(Relaxed))
    }

    /// Leaves the readers their cache line unless it changes.
    pub(super) fn set(&self, ports: PortSet) {
        if self.get() != ports {
            self.0.store(ports.0, Relaxed);
        }
    }
}

pub(super) struct Group {
    ports: Vec<LivePort>,
    outboxes: Vec<Vec<Mbuf>>,
    /// The port to read first.
    turn: usize,
    pool: Mempool,
    pub(super) tally: Tally,
}

impl Group {
    pub(super) fn new(ports: Vec<LivePort>, pool: Mempool) -> Self {
        let outboxes = ports.iter().map(|_| Vec::with_capacity(OUTBOX)).collect();
        Self { ports, outboxes, turn: 0, pool, tally: Tally::default() }
    }

    pub(super) fn can_send(&self) -> bool {
        self.ports.iter().all(Port::can_send)
    }

    /// Reads the ports in turn until there is a burst. `keep` sees each frame with its port, and counts why not.
    #[inline]
    pub(super) fn receive(
        &mut self,
        frames: &mut Vec<Mbuf>,
        mut keep: impl FnMut(usize, &mut Mbuf, &mut Tally) -> bool,
    ) -> usize {
        let mut too_long = 0;
        for _ in 0..self.ports.len() {
            let (port, before) = (self.turn, frames.len());
            self.turn = if port + 1 == self.ports.len() { 0 } else { port + 1 };
            too_long += self.ports[port].receive(frames);
            let dropped = frames.extract_if(before.., |frame| !keep(port, frame, &mut self.tally)).count();
            self.tally.received += dropped;
            if frames.len() >= BURST {
                break;
            }
        }
        too_long
    }

    /// For the next [`flush`](Self::flush).
    #[inline]
    pub(super) fn post(&mut self, port: usize, frame: Mbuf) {
        self.outboxes[port].push(frame);
    }

    /// Sends what has been posted, and puts what the ports refuse into `refused`.
    pub(super) fn flush(&mut self, refused: &mut Vec<Mbuf>) -> Sent {
        let mut total = Sent::default();
        for (port, outbox) in self.ports.iter_mut().zip(&mut self.outboxes).filter(|(_, outbox)| !outbox.is_empty()) {
            let sent = port.send(outbox);
            total = Sent { frames: total.frames + sent.frames, too_long: total.too_long + sent.too_long };
            refused.append(outbox);
        }
        total
    }

    /// A frame of our own, counted as generated.
    pub(super) fn generate(&mut self, bytes: &[u8]) -> Option<Mbuf> {
        let frame = self.pool.frame(bytes);
        self.tally.generated += 1;
        self.tally.no_buffer += usize::from(frame.is_none());
        frame
    }

    /// Sends a short frame of our own at once.
    pub(super) fn inject(&mut self, port: usize, bytes: &[u8]) {
        let Some(frame) = self.generate(bytes) else { return };
        self.post(port, frame);
        let sent = self.ports[port].send(&mut self.outboxes[port]).frames;
        self.outboxes[port].clear();
        self.tally.sent += sent;
        self.tally.tx_full += 1 - sent;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hash_picks_each_port_of_a_set_equally_and_no_other() {
        for set in (0..=u8::MAX).map(PortSet) {
            let mut picks = [0_u32; 8];
            (0..840).filter_map(|n| set.pick(|| n * (u32::MAX / 840) + 1000)).for_each(|port| picks[port] += 1);
            let expected = std::array::from_fn(|port| if set.has(port) { 840 / set.0.count_ones() } else { 0 });
            assert_eq!(picks, expected);
        }
    }
}
