//! The one place where frames leave the engine: out of a port, to another worker, to the proxy, or to be freed.

use ratewall_base::MacAddr;

use crate::counters::{Counters, Published, Total};
use crate::packet::Packet;
use crate::wire::{Ports, Side};
use crate::{DropReason, Frame, FramePool};

/// A frame on its way to the worker that owns its flow.
pub struct Handoff<F> {
    pub(crate) frame: F,
    pub(crate) from: Side,
    worker: u8,
    /// For a fragment, the ports that its datagram's first fragment showed.
    pub(crate) ports: Option<Ports>,
    /// A proxy worker has found that it is none of the proxy's.
    pub(crate) is_returned: bool,
}

impl<F> Handoff<F> {
    pub fn worker(&self) -> usize {
        self.worker.into()
    }
}

/// To be drained after each call into the engine.
pub struct Output<F> {
    /// By the side to send them on.
    pub to: [Vec<F>; 2],
    pub handoffs: Vec<Handoff<F>>,
    /// Counted as dropped already, and left to be freed in bulk.
    pub discarded: Vec<F>,
}

pub(crate) struct Egress<P: FramePool> {
    output: Output<P::Frame>,
    pool: P,
    /// Where a frame of our own is written.
    tx_buf: Vec<u8>,
    counters: Counters,
    is_of_proxy_worker: bool,
}

impl<P: FramePool> Egress<P> {
    pub(crate) fn new(pool: P, frames: usize, is_of_proxy_worker: bool) -> Self {
        let list = || Vec::with_capacity(frames);
        let output = Output { to: [list(), list()], handoffs: Vec::with_capacity(frames), discarded: list() };
        Self { output, pool, tx_buf: Vec::with_capacity(1 << 17), counters: Counters::new(), is_of_proxy_worker }
    }

    #[inline(always)]
    pub(crate) fn forward(&mut self, frame: P::Frame, from: Side) {
        self.output.to[from.other() as usize].push(frame);
    }

    #[inline(always)]
    pub(crate) fn forward_all(&mut self, frames: impl Iterator<Item = P::Frame>, from: Side) {
        self.output.to[from.other() as usize].extend(frames);
    }

    #[inline]
    pub(crate) fn drop(&mut self, frame: P::Frame, reason: DropReason) {
        self.counters.dropped(reason, 1);
        self.free(frame);
    }

    #[inline]
    pub(crate) fn drop_packet(&mut self, packet: Packet<P::Frame>, reason: DropReason) {
        self.counters.dropped(reason, (!packet.is_copy).into());
        self.free(packet.frame);
    }

    /// For a frame that has been made into its own answer. It counts as one dropped and one generated.
    #[inline(always)]
    pub(crate) fn send_back(&mut self, frame: P::Frame, to: Side, reason: DropReason) {
        self.counters.dropped(reason, 1);
        self.counters.add(Total::Generated, 1);
        self.output.to[to as usize].push(frame);
    }

    /// For a private copy.
    #[inline]
    pub(crate) fn free(&mut self, frame: P::Frame) {
        self.output.discarded.push(frame);
    }

    #[inline]
    pub(crate) fn hand_over(&mut self, Packet { frame, headers, .. }: Packet<P::Frame>, worker: u8, knows_ports: bool) {
        self.counters.add(Total::HandedOver, 1);
        let (ports, is_returned) = (knows_ports.then_some(headers.ports), self.is_of_proxy_worker);
        self.output.handoffs.push(Handoff { frame, from: headers.from(), worker, ports, is_returned });
    }

    /// Takes back the frames that were sent inwards to `mac`.
    pub(crate) fn punt(&mut self, mac: MacAddr) -> impl Iterator<Item = P::Frame> {
        self.output.to[Side::Inside as usize].extract_if(.., move |frame| frame.bytes().starts_with(&mac))
    }

    /// Sends a frame of our own.
    pub(crate) fn inject(&mut self, to: Side, bytes: &[u8]) {
        let frame = self.generate(bytes);
        self.output.to[to as usize].extend(frame);
    }

    /// A frame of our own, if there is a buffer for it. It must be sent or dropped like one that was received.
    pub(crate) fn generate(&mut self, bytes: &[u8]) -> Option<P::Frame> {
        self.counters.count_generated(self.pool.frame(bytes))
    }

    /// As `generate`, with the bytes that `write` makes.
    pub(crate) fn build(&mut self, write: impl FnOnce(&mut Vec<u8>)) -> Option<P::Frame> {
        write(&mut self.tx_buf);
        self.counters.count_generated(self.pool.frame(&self.tx_buf))
    }

    /// A frame that is never sent or counted.
    pub(crate) fn private_copy(&mut self, bytes: &[u8]) -> Option<P::Frame> {
        self.pool.frame(bytes)
    }

    /// How many frames are waiting for the ports.
    pub(crate) fn unsent(&self) -> usize {
        self.output.to.iter().map(Vec::len).sum()
    }

    #[inline]
    pub(crate) fn output(&mut self) -> &mut Output<P::Frame> {
        &mut self.output
    }

    pub(crate) fn publish(&mut self, published: &Published) {
        self.counters.publish(published);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::*;

    #[test]
    fn only_frames_that_go_inwards_to_our_mac_are_punted() {
        let mut cx = context("");
        for (to, frame) in [(Side::Inside, b"ourmac"), (Side::Inside, b"theirs"), (Side::Outside, b"ourmac")] {
            cx.egress.inject(to, frame);
        }
        assert_eq!((cx.egress.punt(*b"ourmac").count(), cx.egress.unsent()), (1, 2));
    }
}
