//! All that the box does unasked: it announces its addresses, and checks its servers.

mod conn;
mod probe;
mod status_line;

use std::ops::Range;
use std::sync::Arc;

use hashbrown::HashMap;
use probe::Probe;
use ratewall_base::{Address, Seed, Time};
use ratewall_limits::Topology;

use super::PROBE_PORTS;
use super::frame_writer::FrameWriter;
use crate::network::Network;
use crate::steering::Steering;
use crate::timer_queue::TimerQueue;
use crate::wire::{Headers, Segment};

const MILLISECOND: u64 = 1_000_000;
const SECOND: u64 = 1_000 * MILLISECOND;
/// Each sends a few frames at most.
const JOBS_PER_POLL: usize = 64;
/// An announcement may be lost, so it is made this many times, a second apart.
const ANNOUNCEMENTS: u8 = 3;

pub(super) struct HealthChecker {
    /// In order of address.
    probes: Vec<Probe>,
    announcements: Vec<Announcement>,
    /// Its jobs are the probes, then the announcements.
    timers: TimerQueue,
    ports: PortAllocator,
    probes_made: u32,
}

#[derive(Clone, Copy)]
struct Announcement {
    address: Address,
    left: u8,
    at: Time,
}

/// Chooses ports and sequence numbers.
struct PortAllocator {
    steering: Steering,
    secret: Seed,
    last_port: u16,
}

impl PortAllocator {
    /// The next port whose answers are steered to worker 0, and a sequence number as in RFC 6528.
    fn allocate(&mut self, own: Address, server: Address, now: Time) -> (u16, u32) {
        let mut ports = (self.last_port..PROBE_PORTS.end).skip(1).chain(PROBE_PORTS.start..=self.last_port);
        self.last_port = ports.find(|&port| self.steering.owner(own, port) == 0).unwrap_or(self.last_port);
        let offset = self.secret.sign(bytemuck::cast_slice(&[server.0, self.last_port.into()])) as u32;
        (self.last_port, offset.wrapping_add((now.as_nanos() / 4_000) as u32))
    }
}

impl HealthChecker {
    pub(super) fn new(workers: usize, secret: Seed) -> Self {
        // Servers may remember the ports of our last run.
        let last_port = PROBE_PORTS.start + secret.sign(&[]) as u16 % PROBE_PORTS.len() as u16;
        let ports = PortAllocator { steering: Steering::new(workers), secret, last_port };
        Self { probes: Vec::new(), announcements: Vec::new(), timers: TimerQueue::new(0), ports, probes_made: 0 }
    }

    /// `has_moved` says that our own addresses have changed.
    pub(super) fn adopt(&mut self, topology: &Topology, network: &Network, has_moved: bool, now: Time) {
        let mut before: HashMap<_, _> =
            self.probes.drain(..).map(|probe| (Arc::as_ptr(&probe.backend), probe)).collect();
        let mut backends: Vec<_> = topology.targets.values().flatten().collect();
        backends.sort_by_key(|backend| (Address::from(backend.endpoint.ip()).0, backend.endpoint.port()));
        for backend in backends {
            self.probes.push(before.remove(&Arc::as_ptr(backend)).unwrap_or_else(|| {
                let serial = self.probes_made;
                self.probes_made = serial.wrapping_add(1);
                Probe::new(Arc::clone(backend), serial, now)
            }));
        }
        if has_moved {
            self.probes.iter_mut().for_each(|probe| probe.start_over(now));
            self.announcements.clear();
        }
        let before: HashMap<_, _> = self.announcements.drain(..).map(|each| (each.address, each)).collect();
        let own =
            network.own_addresses().filter(|own| network.is_routed() && !topology.virtual_addresses.contains(own));
        self.announcements.extend(topology.virtual_addresses.iter().copied().chain(own).map(|address| {
            before.get(&address).copied().unwrap_or(Announcement { address, left: ANNOUNCEMENTS, at: now })
        }));
        self.announcements.sort_by_key(|each| each.address.0);
        self.timers = TimerQueue::new(self.probes.len() + self.announcements.len());
        let probes = self.probes.iter().map(|probe| probe.deadline(now));
        for (job, deadline) in probes.chain(self.announcements.iter().map(|each| each.at)).enumerate() {
            self.timers.set(job, deadline);
        }
    }

    pub(super) fn poll(&mut self, now: Time, writer: &mut FrameWriter<'_>) {
        for _ in 0..JOBS_PER_POLL {
            let (deadline, job) = self.timers.first();
            if deadline > now {
                return;
            }
            let next = match self.probes.get_mut(job) {
                Some(probe) => {
                    let server = probe.address;
                    probe.step(now, &mut |own| self.ports.allocate(own, server, now), writer);
                    probe.deadline(now)
                }
                None => self.announcements[job - self.probes.len()].make(now, writer),
            };
            self.timers.set(job, next);
        }
    }

    fn probes_of(&self, server: Address) -> Range<usize> {
        let start = self.probes.partition_point(|probe| probe.address.0 < server.0);
        start..self.probes.partition_point(|probe| probe.address.0 <= server.0)
    }

    pub(super) fn on_mac(&mut self, server: Address, now: Time) {
        for job in self.probes_of(server).filter(|&job| self.probes[job].awaits_mac()) {
            self.timers.set(job, now);
        }
    }

    /// Whether the segment belongs to a check.
    pub(super) fn on_segment(
        &mut self,
        frame: &[u8],
        headers: &Headers,
        segment: &Segment,
        now: Time,
        writer: &mut FrameWriter<'_>,
    ) -> bool {
        let mut jobs = self.probes_of(headers.addresses(frame)[1]);
        let Some(job) = jobs.find(|&job| self.probes[job].ports() == Some(headers.ports)) else { return false };
        self.probes[job].on_segment(segment, segment.data(frame), now, writer);
        self.timers.set(job, self.probes[job].deadline(now));
        true
    }
}

impl Announcement {
    /// Gives the time of the next.
    fn make(&mut self, now: Time, writer: &mut FrameWriter<'_>) -> Time {
        writer.announce(self.address);
        self.left -= 1;
        self.at = if self.left > 0 { now + SECOND } else { Time::NEVER };
        self.at
    }
}
