//! What the caller adds to the counters, and their publication.

use ratewall_proxy::Peer;

use super::Engine;
use crate::counters::{Gauge, Notice, Total};
use crate::{DropReason, FramePool};

impl<P: FramePool> Engine<P> {
    /// For frames that the caller drops before the engine sees them.
    pub fn count_received(&mut self, frames: usize) {
        self.counters.add(Total::Received, frames as u64);
    }

    #[inline]
    pub fn count_sent(&mut self, frames: usize) {
        self.counters.add(Total::Sent, frames as u64);
    }

    #[inline]
    pub fn count_dropped(&mut self, reason: DropReason, frames: usize) {
        self.counters.dropped(reason, frames as u64);
    }

    /// Of `elapsed` nanoseconds, the caller spent `busy` on packets.
    pub fn count_time(&mut self, busy: u64, elapsed: u64) {
        self.counters.add(Total::BusyNs, busy);
        self.counters.add(Total::ElapsedNs, elapsed);
    }

    /// Makes the counters visible to the coordinator.
    pub fn publish(&mut self) {
        self.limiter.publish();
        self.counters.add(Total::KeyOverflows, self.limiter.take_key_overflows());
        self.counters.add(Total::ScriptFailures, self.limiter.take_script_failures());
        self.counters.notices(Notice::WorkOverrun, self.limiter.take_work_overruns());
        self.counters.publish(&self.published);
        self.published.set(Gauge::Active, self.active);
        self.published.set(Gauge::Flows, self.flows.len());
        if let Some(proxy) = &self.proxying.proxy {
            self.published.set(Gauge::ProxyClients, proxy.open(Peer::Client));
            self.published.set(Gauge::ProxyServers, proxy.open(Peer::Server));
        }
        self.published.set(Gauge::Held, self.shaped.count() + self.early.count() + self.delays.frames.count());
    }
}
