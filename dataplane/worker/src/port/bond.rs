//! A bond: several ports that are one side. The first worker runs it, and all follow what that publishes.

mod backup;
mod lacp;

use std::mem;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_channel::{Receiver, Sender, bounded};
use ratewall_dpdk::Mbuf;
use ratewall_shared::dataplane::BondMode;
use ratewall_shared::stats::MemberState;

use self::backup::ActiveBackup;
use self::lacp::{Lacp, Pdu};
use super::group::{Group, SharedSet};
use super::spread::flow_hash;
use super::stations::{self, Station, Stations};
use super::{Sent, Tally};

/// For each member. A partner sends at most ten of LACP's frames a second.
const WAITING_PDUS: usize = 4;
/// In nanoseconds.
const LACP_INTERVAL: u64 = 5_000_000;
const STATES: [MemberState; 6] = {
    use MemberState::*;
    [Down, Active, Standby, NoPartner, Negotiating, OtherPartner]
};

struct Member {
    /// From whichever worker receives them.
    pdus: (Sender<Pdu>, Receiver<Pdu>),
    /// The partner's MAC address, whether there is one, and the state's place in `STATES`.
    status: AtomicU64,
}

pub(super) struct SharedBond {
    pub(super) mode: BondMode,
    /// The control thread writes this.
    pub(super) links: SharedSet,
    receiving: SharedSet,
    sending: SharedSet,
    members: Vec<Member>,
    /// For active-backup: those that the switch has learned through us.
    behind: Option<Stations>,
}

impl SharedBond {
    pub(super) fn new(mode: BondMode, members: usize) -> Self {
        let members = (0..members).map(|_| Member { pdus: bounded(WAITING_PDUS), status: AtomicU64::new(0) }).collect();
        let [links, receiving, sending] = Default::default();
        Self {
            mode,
            links,
            receiving,
            sending,
            members,
            behind: (mode == BondMode::ActiveBackup).then(Stations::default),
        }
    }

    /// A member's state, and its partner.
    pub(super) fn status(&self, member: usize) -> (MemberState, Option<[u8; 6]>) {
        let [partner @ .., has_partner, state] = self.members[member].status.load(Relaxed).to_be_bytes();
        (STATES[usize::from(state)], (has_partner == 1).then_some(partner))
    }

    fn publish(&self, status: impl Fn(usize) -> (MemberState, Option<[u8; 6]>)) {
        let states = || (0..self.members.len()).map(|member| status(member).0);
        // A partner may send as soon as it has heard that we are ready, and before we hear that it is.
        self.receiving
            .set(states().map(|state| matches!(state, MemberState::Active | MemberState::Negotiating)).collect());
        self.sending.set(states().map(|state| state == MemberState::Active).collect());
        for (at, member) in self.members.iter().enumerate().filter(|(at, _)| self.status(*at) != status(*at)) {
            let (state, partner) = status(at);
            let [a, b, c, d, e, f] = partner.unwrap_or_default();
            let state = STATES.iter().position(|each| *each == state).unwrap_or_default() as u8;
            member.status.store(u64::from_be_bytes([a, b, c, d, e, f, partner.is_some().into(), state]), Relaxed);
        }
    }
}

enum Protocol {
    Lacp { lacp: Lacp, due: u64 },
    ActiveBackup(ActiveBackup),
}

/// One worker's share.
pub(crate) struct Bond {
    pub(super) group: Group,
    shared: Arc<SharedBond>,
    /// On the first worker, which has a transmit queue on every port.
    protocol: Option<Protocol>,
    tick: u32,
}

impl Bond {
    pub(super) fn new(group: Group, shared: Arc<SharedBond>, is_first: bool) -> Self {
        let protocol = is_first.then(|| match shared.mode {
            BondMode::Lacp => Protocol::Lacp { lacp: Lacp::new(lacp::random_system(), shared.members.len()), due: 0 },
            BondMode::ActiveBackup => Protocol::ActiveBackup(ActiveBackup::default()),
        });
        Self { group, shared, protocol, tick: stations::tick(0) }
    }

    #[inline(never)]
    pub(super) fn receive(&mut self, frames: &mut Vec<Mbuf>) -> usize {
        let (shared, receiving, mut last) = (&*self.shared, self.shared.receiving.get(), None);
        self.group.receive(frames, |member, frame, tally| {
            if shared.mode == BondMode::Lacp && lacp::is_its_own(frame.bytes()) {
                if let Some(pdu) = frame.bytes().first_chunk() {
                    let _ = shared.members[member].pdus.0.try_send(*pdu);
                }
                tally.lacp += 1;
                return false;
            }
            if !receiving.has(member) {
                tally.inactive_member += 1;
                return false;
            }
            // To announce a station that has moved to this side would take its traffic from it.
            if let Some(behind) = &shared.behind
                && let Some(station) = new_source(frame, &mut last)
            {
                behind.forget(station, None);
            }
            true
        })
    }

    #[inline(never)]
    pub(super) fn send(&mut self, frames: &mut Vec<Mbuf>) -> Sent {
        let (shared, sending, mut last) = (&*self.shared, self.shared.sending.get(), None);
        for frame in frames.drain(..) {
            if let Some(behind) = &shared.behind
                && let Some(station) = new_source(&frame, &mut last)
            {
                behind.note(station, 0, self.tick);
            }
            // The partner would take another's LACPDU for ours.
            if shared.mode == BondMode::Lacp && lacp::is_its_own(frame.bytes()) {
                self.group.tally.lacp += 1;
            } else if let Some(member) = sending.pick(|| flow_hash(frame.bytes())) {
                self.group.post(member, frame);
            } else {
                self.group.tally.no_link += 1;
            }
        }
        self.group.flush(frames)
    }

    pub(super) fn tend(&mut self, now: u64) -> Tally {
        self.tick = stations::tick(now);
        let (shared, links) = (&*self.shared, self.shared.links.get());
        let send = &mut |member, frame: &[u8]| self.group.inject(member, frame);
        match (&mut self.protocol, &shared.behind) {
            (Some(Protocol::Lacp { lacp, due }), _) if now >= *due => {
                *due = now + LACP_INTERVAL;
                for (at, member) in shared.members.iter().enumerate() {
                    member.pdus.1.try_iter().take(WAITING_PDUS).for_each(|pdu| lacp.receive(at, &pdu, now, send));
                }
                lacp.poll(links, now, send);
                shared.publish(|member| lacp.status(member));
            }
            (Some(Protocol::ActiveBackup(backup)), Some(behind)) => {
                backup.poll(links, behind, now, send);
                shared.publish(|member| (backup.state(member, links), None));
            }
            _ => {}
        }
        mem::take(&mut self.group.tally)
    }
}

/// A frame's source, unless the `last` frame had the same.
#[inline]
fn new_source(frame: &Mbuf, last: &mut Option<Station>) -> Option<Station> {
    Station::source(frame.bytes()).filter(|&station| last.replace(station) != Some(station))
}
