//! LACP (IEEE 802.1AX, clause 6.4) for one aggregator: active, with the short timeout. No I/O and no clock.

#[cfg(test)]
mod tests;

use std::hash::{BuildHasher, RandomState};

use ratewall_shared::stats::MemberState;

use crate::port::group::PortSet;

/// An LACPDU or a marker, with its Ethernet header.
pub(super) type Pdu = [u8; 124];

const SLOW_PROTOCOLS: [u8; 6] = [0x01, 0x80, 0xc2, 0, 0, 2];
const LACPDU: u8 = 1;
const MARKER: u8 = 2;
/// Where each part's type and length are.
const ACTOR: usize = 16;
const PARTNER: usize = 36;
const COLLECTOR: usize = 56;

const ACTIVE: u8 = 1;
const SHORT_TIMEOUT: u8 = 2;
const AGGREGATES: u8 = 4;
const IN_SYNC: u8 = 8;
const COLLECTING: u8 = 16;
const DISTRIBUTING: u8 = 32;
const DEFAULTED: u8 = 64;
const EXPIRED: u8 = 128;

/// In nanoseconds.
const PERIOD: u64 = 1_000_000_000;
const TIMEOUT: u64 = 3 * PERIOD;
/// No more than three a second (6.4.16).
const LEAST_GAP: u64 = PERIOD / 3 + 1;

#[inline]
pub(super) fn is_its_own(frame: &[u8]) -> bool {
    matches!(frame.get(12..15), Some([0x88, 0x09, LACPDU | MARKER]))
}

/// A local address, so that no switch takes two bonds for one. Its last byte is left for the members' numbers.
pub(super) fn random_system() -> [u8; 6] {
    let [a, b, c, d, e, ..] = RandomState::new().hash_one(0).to_be_bytes();
    [a & 0xfc | 2, b, c, d, e, 0]
}

/// One end of a link, as an LACPDU has it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct End {
    /// The system's priority and address, and the key.
    group: [u8; 10],
    /// The port's priority and number.
    port: [u8; 4],
    state: u8,
}

impl End {
    fn read(pdu: &Pdu, at: usize) -> Self {
        let (group, port) = (std::array::from_fn(|n| pdu[at + 2 + n]), std::array::from_fn(|n| pdu[at + 12 + n]));
        Self { group, port, state: pdu[at + 16] }
    }

    fn write(self, pdu: &mut Pdu, at: usize) {
        pdu[at + 2..at + 12].copy_from_slice(&self.group);
        pdu[at + 12..at + 16].copy_from_slice(&self.port);
        pdu[at + 16] = self.state;
    }

    fn system(self) -> [u8; 6] {
        std::array::from_fn(|n| self.group[2 + n])
    }

    /// Equal for the links that may be aggregated. An individual link goes with no other.
    fn aggregate(self) -> Aggregate {
        (self.group, (self.state & AGGREGATES == 0).then_some(self.port))
    }

    fn agrees(self, other: Self, flags: u8) -> bool {
        (self.group, self.port, self.state & flags) == (other.group, other.port, other.state & flags)
    }
}

type Aggregate = ([u8; 10], Option<[u8; 4]>);

#[derive(Default)]
struct Member {
    has_link: bool,
    actor: End,
    /// In sync only if it also knows who we are.
    partner: Option<End>,
    heard_at: u64,
    must_send: bool,
    sent_at: Option<u64>,
}

impl Member {
    fn current_partner(&self, now: u64) -> Option<End> {
        self.partner.filter(|_| now < self.heard_at + TIMEOUT)
    }

    /// With its header.
    fn pdu(&self, mut pdu: Pdu) -> Pdu {
        pdu[..6].copy_from_slice(&SLOW_PROTOCOLS);
        pdu[6..12].copy_from_slice(&self.actor.system());
        pdu[11..14].copy_from_slice(&[self.actor.port[3], 0x88, 0x09]);
        pdu
    }

    fn lacpdu(&self) -> Pdu {
        let mut pdu = self.pdu([0; _]);
        for (at, bytes) in [(14, [LACPDU, 1]), (ACTOR, [1, 20]), (PARTNER, [2, 20]), (COLLECTOR, [3, 16])] {
            pdu[at..at + 2].copy_from_slice(&bytes);
        }
        self.actor.write(&mut pdu, ACTOR);
        self.partner.unwrap_or_default().write(&mut pdu, PARTNER);
        pdu
    }
}

pub(super) struct Lacp {
    members: Vec<Member>,
    /// Kept for as long as any member leads there.
    chosen: Option<Aggregate>,
}

impl Lacp {
    pub(super) fn new([a, b, c, d, e, f]: [u8; 6], members: usize) -> Self {
        // With the lowest priority, so that the partner decides which links to use.
        let actor = |port| End { group: [0xff, 0xff, a, b, c, d, e, f, 0, 1], port: [0, 0xff, 0, port], state: 0 };
        let members = (1..=members).map(|port| Member { actor: actor(port as u8), ..Member::default() }).collect();
        Self { members, chosen: None }
    }

    pub(super) fn receive(&mut self, at: usize, pdu: &Pdu, now: u64, send: &mut impl FnMut(usize, &[u8])) {
        let member = &mut self.members[at];
        match (pdu[14], &pdu[ACTOR..ACTOR + 2], &pdu[PARTNER..PARTNER + 2]) {
            (LACPDU, [1, 20], [2, 20]) => {
                let (mut partner, its_view) = (End::read(pdu, ACTOR), End::read(pdu, PARTNER));
                // Two members that are cabled to each other.
                if partner.group == member.actor.group {
                    return;
                }
                if !its_view.agrees(member.actor, AGGREGATES) && partner.state & AGGREGATES != 0 {
                    partner.state &= !IN_SYNC;
                }
                member.must_send |= !its_view.agrees(member.actor, ACTIVE | SHORT_TIMEOUT | AGGREGATES | IN_SYNC);
                (member.partner, member.heard_at) = (Some(partner), now);
            }
            // A partner that moves a flow to another link waits for this answer (6.5).
            (MARKER, [1, 16], _) => {
                let mut response = member.pdu(*pdu);
                response[ACTOR] = 2;
                send(at, &response);
            }
            _ => {}
        }
    }

    pub(super) fn poll(&mut self, links: PortSet, now: u64, send: &mut impl FnMut(usize, &[u8])) {
        for (at, member) in self.members.iter_mut().enumerate() {
            member.has_link = links.has(at);
            member.partner.take_if(|_| !member.has_link || now >= member.heard_at + 2 * TIMEOUT);
        }
        self.choose(now);
        for (at, member) in self.members.iter_mut().enumerate() {
            let state = match (member.current_partner(now), &mut member.partner) {
                (Some(partner), _) if Some(partner.aggregate()) != self.chosen => 0,
                (Some(partner), _) if partner.state & IN_SYNC == 0 => IN_SYNC,
                (Some(partner), _) if partner.state & COLLECTING == 0 => IN_SYNC | COLLECTING,
                (Some(_), _) => IN_SYNC | COLLECTING | DISTRIBUTING,
                (None, Some(silent)) => {
                    silent.state &= !IN_SYNC;
                    EXPIRED
                }
                (None, None) => DEFAULTED,
            };
            let state = ACTIVE | SHORT_TIMEOUT | AGGREGATES | state;
            member.must_send |= state != member.actor.state;
            member.actor.state = state;
            let gap = if member.must_send { LEAST_GAP } else { PERIOD };
            if member.has_link && member.sent_at.is_none_or(|sent_at| now >= sent_at + gap) {
                (member.must_send, member.sent_at) = (false, Some(now));
                send(at, &member.lacpdu());
            }
        }
    }

    fn choose(&mut self, now: u64) {
        let offers = || self.members.iter().filter_map(|member| member.current_partner(now)).map(End::aggregate);
        if !offers().any(|offer| Some(offer) == self.chosen) {
            self.chosen = offers().rev().max_by_key(|offer| offers().filter(|other| other == offer).count());
        }
    }

    /// As of the last poll: a member's state, and its partner.
    pub(super) fn status(&self, at: usize) -> (MemberState, Option<[u8; 6]>) {
        let member = &self.members[at];
        let state = match member.actor.state {
            _ if !member.has_link => MemberState::Down,
            state if state & (DEFAULTED | EXPIRED) != 0 => MemberState::NoPartner,
            state if state & DISTRIBUTING != 0 => MemberState::Active,
            state if state & IN_SYNC != 0 => MemberState::Negotiating,
            _ => MemberState::OtherPartner,
        };
        (state, member.partner.filter(|_| state != MemberState::NoPartner).map(End::system))
    }
}
