//! All that the box does unasked: it announces its virtual addresses, and checks its servers.

use std::ops::Range;
use std::sync::Arc;

use hashbrown::HashMap;
use ratewall_limits::{Address, Neighbourhood, Seed};

use super::PROBE_PORTS;
use super::SECOND;
use super::probe::Probe;
use super::voice::Voice;
use crate::agenda::{Agenda, NEVER};
use crate::steering::Steering;
use crate::wire::{Packet, Segment};

/// Each sends a few frames at most.
const JOBS_PER_POLL: usize = 64;
/// An announcement may be lost, so it is made this many times, a second apart.
const ANNOUNCEMENTS: u8 = 3;

pub(super) struct Watch {
    /// In order of address.
    probes: Vec<Probe>,
    announcements: Vec<Announcement>,
    /// Its jobs are the probes, then the announcements.
    agenda: Agenda,
    dialler: Dialler,
    probes_made: u32,
}

#[derive(Clone, Copy)]
struct Announcement {
    address: Address,
    left: u8,
    at: u64,
}

/// Chooses ports and sequence numbers.
struct Dialler {
    steering: Steering,
    secret: Seed,
    last_port: u16,
}

impl Dialler {
    /// The next port whose answers are steered to worker 0, and a sequence number as in RFC 6528.
    fn dial(&mut self, own: Address, server: Address, now: u64) -> (u16, u32) {
        let mut ports = (self.last_port..PROBE_PORTS.end).skip(1).chain(PROBE_PORTS.start..=self.last_port);
        self.last_port = ports.find(|&port| self.steering.owner(own, port) == 0).unwrap_or(self.last_port);
        let offset = self.secret.sign(bytemuck::cast_slice(&[server.0, self.last_port.into()])) as u32;
        (self.last_port, offset.wrapping_add((now / 4_000) as u32))
    }
}

impl Watch {
    pub(super) fn new(workers: usize, secret: Seed) -> Self {
        // Servers may remember the ports of our last run.
        let last_port = PROBE_PORTS.start + secret.sign(&[]) as u16 % PROBE_PORTS.len() as u16;
        let dialler = Dialler { steering: Steering::new(workers), secret, last_port };
        Self { probes: Vec::new(), announcements: Vec::new(), agenda: Agenda::new(0), dialler, probes_made: 0 }
    }

    /// `has_moved` says that our own addresses have changed.
    pub(super) fn adopt(&mut self, neighbourhood: &Neighbourhood, has_moved: bool, now: u64) {
        let mut before: HashMap<_, _> =
            self.probes.drain(..).map(|probe| (Arc::as_ptr(&probe.target), probe)).collect();
        let mut targets: Vec<_> = neighbourhood.targets.values().flatten().collect();
        targets.sort_by_key(|target| (Address::from(target.endpoint.ip()).0, target.endpoint.port()));
        for target in targets {
            self.probes.push(before.remove(&Arc::as_ptr(target)).unwrap_or_else(|| {
                let serial = self.probes_made;
                self.probes_made = serial.wrapping_add(1);
                Probe::new(Arc::clone(target), serial, now)
            }));
        }
        if has_moved {
            self.probes.iter_mut().for_each(|probe| probe.start_over(now));
            self.announcements.clear();
        }
        let before: HashMap<_, _> = self.announcements.drain(..).map(|each| (each.address, each)).collect();
        self.announcements.extend(neighbourhood.virtual_addresses.iter().map(|&address| {
            before.get(&address).copied().unwrap_or(Announcement { address, left: ANNOUNCEMENTS, at: now })
        }));
        self.announcements.sort_by_key(|each| each.address.0);
        self.agenda = Agenda::new(self.probes.len() + self.announcements.len());
        let probes = self.probes.iter().map(|probe| probe.deadline(now));
        for (job, deadline) in probes.chain(self.announcements.iter().map(|each| each.at)).enumerate() {
            self.agenda.set(job, deadline);
        }
    }

    #[inline]
    pub(super) fn next_deadline(&self) -> u64 {
        self.agenda.first().0
    }

    pub(super) fn poll(&mut self, now: u64, voice: &mut Voice<'_>) {
        for _ in 0..JOBS_PER_POLL {
            let (deadline, job) = self.agenda.first();
            if deadline > now {
                return;
            }
            let next = match self.probes.get_mut(job) {
                Some(probe) => {
                    let server = probe.address;
                    probe.step(now, &mut |own| self.dialler.dial(own, server, now), voice);
                    probe.deadline(now)
                }
                None => self.announcements[job - self.probes.len()].make(now, voice),
            };
            self.agenda.set(job, next);
        }
    }

    fn probes_of(&self, server: Address) -> Range<usize> {
        let start = self.probes.partition_point(|probe| probe.address.0 < server.0);
        start..self.probes.partition_point(|probe| probe.address.0 <= server.0)
    }

    pub(super) fn on_link(&mut self, server: Address, now: u64) {
        for job in self.probes_of(server).filter(|&job| self.probes[job].awaits_link()) {
            self.agenda.set(job, now);
        }
    }

    /// Whether the segment belongs to a check.
    pub(super) fn on_segment(
        &mut self,
        frame: &[u8],
        packet: &Packet,
        segment: &Segment,
        now: u64,
        voice: &mut Voice<'_>,
    ) -> bool {
        let mut jobs = self.probes_of(packet.addresses(frame)[1]);
        let Some(job) = jobs.find(|&job| self.probes[job].ports() == Some(packet.ports)) else { return false };
        self.probes[job].on_segment(segment, segment.data(frame), now, voice);
        self.agenda.set(job, self.probes[job].deadline(now));
        true
    }
}

impl Announcement {
    /// Gives the time of the next.
    fn make(&mut self, now: u64, voice: &mut Voice<'_>) -> u64 {
        voice.announce(self.address);
        self.left -= 1;
        self.at = if self.left > 0 { now + SECOND } else { NEVER };
        self.at
    }
}
