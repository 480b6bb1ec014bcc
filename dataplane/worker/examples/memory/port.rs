//! A port that plays a script as fast as the worker takes it, and times its own work.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use ratewall_engine::{BURST, Frame, FramePool, Side};
use ratewall_worker::{Port, Sent};

use crate::buffer::{Buffer, Buffers};
use crate::clients::Clients;
use crate::network::{Network, SERVICE};
use crate::script::Script;

/// This many flows go through each step before any goes on to the next.
const IN_FLIGHT: usize = 1_024;

/// Written by one worker only, but for `may_start`.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct Progress {
    pub(crate) packets: AtomicU64,
    pub(crate) making_ns: AtomicU64,
    pub(crate) laps: AtomicU64,
    pub(crate) may_start: AtomicBool,
    /// Set by the port that is polled first, so that both start in the same round.
    has_started: AtomicBool,
}

fn add(total: &AtomicU64, count: u64) {
    total.store(total.load(Relaxed) + count, Relaxed);
}

/// A worker polls both of its ports once a round, so the two keep in step without sharing anything.
pub(crate) struct ScriptedPort {
    side: Side,
    script: Arc<Script>,
    clients: Arc<Clients>,
    progress: Arc<Progress>,
    verifies_checksums: bool,
    /// `None` frees what is sent without a look.
    network: Option<Network>,
    clock: quanta::Clock,
    /// Lap 0 is the opening. `first` is the first flow of those in flight, and `next` the next to send.
    lap: u32,
    step: usize,
    first: usize,
    next: usize,
}

impl ScriptedPort {
    pub(crate) fn new(
        side: Side,
        script: &Arc<Script>,
        clients: &Arc<Clients>,
        progress: &Arc<Progress>,
        verifies_checksums: bool,
        network: Option<Network>,
    ) -> Self {
        let (script, clients, progress) = (Arc::clone(script), Arc::clone(clients), Arc::clone(progress));
        let (clock, lap) = (quanta::Clock::new(), script.opening.is_empty().into());
        Self { side, script, clients, progress, verifies_checksums, network, clock, lap, step: 0, first: 0, next: 0 }
    }
}

impl Port for ScriptedPort {
    type Frame = Buffer;

    #[inline(never)]
    fn receive(&mut self, frames: &mut Vec<Buffer>) -> usize {
        if let Some(network) = &mut self.network {
            frames.extend(network.arp_replies.pop().and_then(|reply| Buffers.frame(&reply)));
        }
        if !self.progress.has_started.load(Relaxed) {
            if self.side != Side::BOTH[0] || !self.progress.may_start.load(Relaxed) {
                return 0;
            }
            self.progress.has_started.store(true, Relaxed);
        }
        let (steps, clients) = match self.lap {
            0 => (&self.script.opening, &self.clients.opening),
            _ => (&self.script.repeated, &self.clients.visiting),
        };
        let (step, last) = (&steps[self.step], clients.len().min(self.first + IN_FLIGHT));
        let burst = &clients[self.next..last.min(self.next + BURST)];
        if step.from == self.side {
            let started = self.clock.raw();
            Buffer::fill(frames, burst, self.verifies_checksums, |client, frame| {
                let host = self.network.as_ref().map_or(SERVICE, |network| network.server_of(client));
                self.script.write(step, client, host, self.lap.saturating_sub(1), frame)
            });
            add(&self.progress.packets, burst.len() as u64);
            add(&self.progress.making_ns, self.clock.delta_as_nanos(started, self.clock.raw()));
        }
        self.next += burst.len();
        if self.next == last {
            self.step = (self.step + 1) % steps.len();
            if self.step == 0 {
                self.first = last % clients.len();
                self.lap += u32::from(self.first == 0);
                self.progress.laps.store(self.lap.into(), Relaxed);
            }
            self.next = self.first;
        }
        0
    }

    fn send(&mut self, frames: &mut Vec<Buffer>) -> Sent {
        if let Some(network) = &mut self.network {
            let started = self.clock.raw();
            frames.iter().for_each(|frame| network.hear(frame.bytes()));
            add(&self.progress.making_ns, self.clock.delta_as_nanos(started, self.clock.raw()));
        }
        let sent = Sent { frames: frames.len(), too_long: 0 };
        Self::free(frames);
        sent
    }

    fn free(frames: &mut Vec<Buffer>) {
        Buffer::free(frames);
    }
}
