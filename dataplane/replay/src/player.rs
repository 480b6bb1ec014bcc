//! Drives one engine as a worker would, but on virtual time.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use ratewall_engine::{Coordinator, Engine, Frame, FramePool, LogEvent, Side, Sizes, Source};
use ratewall_shared::dataplane::Settings;
use ratewall_shared::policy::Policy;
use ratewall_shared::stats::Stats;

use crate::Error;
use crate::link::Captured;
use crate::writer::Writer;

/// About a worker's share of the default mbuf pool.
const MAX_HELD: usize = 16_384;
/// Longer than the engine holds any frame; it bounds the stepping through a silence.
const MAX_HOLD: u64 = 300_000_000_000;
const MIN_STEP: u64 = 1_000;
/// Expiry is incremental, so after a long silence one poll may not catch up.
const MAX_CATCH_UP_POLLS: usize = 100_000;
/// Often enough that the queue of samples does not fill.
const FRAMES_BETWEEN_COLLECTIONS: u64 = 256;
/// A script that fails once is likely to fail the same way all through.
const MAX_COMPLAINTS: usize = 3;

pub(crate) struct Player {
    coordinator: Coordinator,
    engine: Engine<Frames>,
    now: u64,
    burst: Vec<Played>,
    offered: u64,
    complaints: Vec<String>,
    token: Token,
}

struct Played {
    captured: Captured,
    offered_at: u64,
    _token: Token,
}

impl Frame for Played {
    fn bytes(&self) -> &[u8] {
        &self.captured.bytes
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.captured.bytes
    }

    fn truncate(&mut self, len: usize) {
        self.captured.bytes.truncate(len);
        self.captured.missing = 0;
    }
}

/// The capture's time less ours, as of the last packet. Every frame has a clone, which tells whether the engine holds
/// any without summing its counters.
type Token = Arc<AtomicU64>;

/// For the engine's copies and reassembled segments.
struct Frames(Token);

impl FramePool for Frames {
    type Frame = Played;

    fn frame(&mut self, bytes: &[u8]) -> Option<Played> {
        // As if offered at the start, so that it is written with the time at which it leaves.
        let captured = Captured { bytes: bytes.to_vec(), missing: 0, timestamp: self.0.load(Relaxed) };
        Some(Played { captured, offered_at: 0, _token: Arc::clone(&self.0) })
    }
}

impl Player {
    pub(crate) fn new(policy: &Policy, settings: &Settings) -> Result<Self, Error> {
        let failed = |error: ratewall_engine::Error| Error::Engine(error.to_string());
        let sizes =
            Sizes { workers: 1, max_flows: settings.max_flows, max_keys: settings.max_keys, max_held: MAX_HELD };
        let coordinator = Coordinator::new(sizes, Source::Capture, policy).map_err(failed)?;
        let token = Token::default();
        let engine = coordinator.engine(0, Frames(Arc::clone(&token))).map_err(failed)?;
        Ok(Self { coordinator, engine, now: 0, burst: Vec::new(), offered: 0, complaints: Vec::new(), token })
    }

    pub(crate) fn advance(&mut self, to: u64, writer: &mut Writer) -> Result<(), Error> {
        self.release_held(to, writer)?;
        self.now = to;
        for _ in 0..MAX_CATCH_UP_POLLS {
            self.engine.poll(to);
            if self.engine.next_deadline() > to {
                break;
            }
        }
        self.flush(writer)
    }

    pub(crate) fn offer(&mut self, from: Side, captured: Captured) {
        self.token.store(captured.timestamp.saturating_sub(self.now), Relaxed);
        self.burst.push(Played { captured, offered_at: self.now, _token: Arc::clone(&self.token) });
        self.engine.handle_burst(from, &mut self.burst, self.now);
        self.offered += 1;
        if self.offered.is_multiple_of(FRAMES_BETWEEN_COLLECTIONS) {
            self.collect(self.now);
        }
    }

    fn collect(&mut self, now: u64) {
        for event in self.coordinator.collect(now) {
            if let LogEvent::Complaint(complaint) = event
                && self.complaints.len() < MAX_COMPLAINTS
            {
                self.complaints.push(complaint);
            }
        }
    }

    pub(crate) fn flush(&mut self, writer: &mut Writer) -> Result<(), Error> {
        let output = self.engine.output();
        output.discarded.clear();
        let mut sent = 0;
        for frame in output.to.iter_mut().flat_map(|frames| frames.drain(..)) {
            writer.write(&frame.captured, self.now - frame.offered_at)?;
            sent += 1;
        }
        self.engine.count_sent(sent);
        Ok(())
    }

    /// Lets what is still held leave, so that the packet counters balance. Gauges stay as they were
    /// at the last packet.
    pub(crate) fn finish(
        mut self,
        duration: Duration,
        writer: &mut Writer,
        warnings: &mut Vec<String>,
    ) -> Result<Stats, Error> {
        let at_end = self.stats();
        self.release_held(u64::MAX, writer)?;
        // The engine's time skips long silences, but means are over the whole capture.
        self.collect(duration.as_nanos() as u64);
        warnings.append(&mut self.complaints);
        let mut stats = self.stats();
        stats.connections.active = at_end.connections.active;
        (stats.tables.flows, stats.tables.keys) = (at_end.tables.flows, at_end.tables.keys);
        for (service, at_end) in stats.services.iter_mut().zip(at_end.services) {
            service.active = at_end.active;
        }
        stats.workers.clear();
        Ok(stats)
    }

    /// Steps from deadline to deadline for as long as frames are held, stopping short of `until`.
    fn release_held(&mut self, until: u64, writer: &mut Writer) -> Result<(), Error> {
        let until = until.min(self.now + MAX_HOLD);
        // One is ours, and one the pool's.
        while Arc::strong_count(&self.token) > 2 {
            let next = self.engine.next_deadline().max(self.now + MIN_STEP);
            if next >= until {
                break;
            }
            self.now = next;
            self.engine.poll(next);
            self.flush(writer)?;
        }
        Ok(())
    }

    fn stats(&mut self) -> Stats {
        self.engine.publish();
        self.coordinator.stats()
    }
}
