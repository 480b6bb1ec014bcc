//! A port's queues. Each has one owner, which is all the locking that DPDK asks for.

use std::ptr;
use std::sync::Arc;

use ratewall_dpdk_sys as sys;

use crate::health::QueueCounters;
use crate::{Mbuf, Port};

/// The most frames that one call to a queue moves.
pub const MAX_BURST: usize = 32;

#[derive(Debug)]
pub struct RxQueue {
    port: Arc<Port>,
    queue: u16,
    max_frame: usize,
}

impl RxQueue {
    pub(crate) fn new(port: &Arc<Port>, queue: u16, max_frame: usize) -> Self {
        Self { port: Arc::clone(port), queue, max_frame }
    }

    /// Appends up to a burst of whole frames. Returns how many more were dropped as too long.
    #[inline]
    pub fn receive(&mut self, frames: &mut Vec<Mbuf>) -> usize {
        frames.reserve(MAX_BURST);
        let before = frames.len();
        // SAFETY: the queue is ours and its port is running. The driver writes at most
        // `MAX_BURST` owned mbufs into the spare capacity, and says how many.
        unsafe {
            let spare = frames.as_mut_ptr().add(before).cast();
            let count = sys::rte_eth_rx_burst(self.port.id, self.queue, spare, MAX_BURST as u16);
            frames.set_len(before + usize::from(count));
        }
        if frames[before..].iter().all(|frame| frame.is_whole(self.max_frame)) {
            return 0;
        }
        frames.extract_if(before.., |frame| !frame.is_whole(self.max_frame)).count()
    }
}

#[derive(Debug)]
pub struct TxQueue {
    port: Arc<Port>,
    queue: u16,
    counters: Arc<QueueCounters>,
}

impl TxQueue {
    pub(crate) fn new(port: &Arc<Port>, queue: u16) -> Self {
        Self { port: Arc::clone(port), queue, counters: Arc::clone(&port.tx_counters[usize::from(queue)]) }
    }

    /// Takes frames from the front for as long as the port accepts any. Returns how many.
    #[inline]
    pub fn send(&mut self, frames: &mut Vec<Mbuf>) -> usize {
        let total = frames.len();
        let first = frames.as_mut_ptr();
        let mut sent = 0;
        // SAFETY: the queue is ours and its port is running. The driver owns the mbufs that it
        // accepts, so the vector forgets exactly those.
        unsafe {
            while sent < total {
                let burst = (total - sent).min(MAX_BURST) as u16;
                match sys::rte_eth_tx_burst(self.port.id, self.queue, first.add(sent).cast(), burst) {
                    0 => break,
                    taken => sent += usize::from(taken),
                }
            }
            ptr::copy(first.add(sent), first, total - sent);
            frames.set_len(total - sent);
        }
        self.counters.add(total, sent);
        sent
    }
}
