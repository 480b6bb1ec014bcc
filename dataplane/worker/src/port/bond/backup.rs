//! Active-backup: one member carries everything for as long as it has a link.
//!
//! After a change the switches must learn where the stations behind us now are, so each is announced as a hypervisor
//! announces a guest that has moved: by a RARP broadcast from its address, which no host acts on.

use ratewall_shared::stats::MemberState;

use crate::port::group::PortSet;
use crate::port::stations::{self, CAPACITY, Station, Stations};

/// A switch's port may drop the first.
const ROUNDS: u8 = 3;
/// In nanoseconds.
const BETWEEN_ROUNDS: u64 = 1_000_000_000;
const SLOTS_PER_POLL: usize = 64;

#[derive(Default)]
pub(super) struct ActiveBackup {
    active: Option<usize>,
    rounds_left: u8,
    next_slot: usize,
    due: u64,
}

impl ActiveBackup {
    pub(super) fn poll(&mut self, links: PortSet, behind: &Stations, now: u64, send: &mut impl FnMut(usize, &[u8])) {
        if self.active.is_none_or(|active| !links.has(active)) {
            *self = Self { active: links.iter().next(), rounds_left: ROUNDS, next_slot: 0, due: now };
        }
        let Some(active) = self.active.filter(|_| self.rounds_left > 0 && now >= self.due) else { return };
        let slots = self.next_slot..self.next_slot + SLOTS_PER_POLL;
        self.next_slot = slots.end % CAPACITY;
        for station in slots.filter_map(|slot| behind.in_slot(slot, stations::tick(now))) {
            send(active, &announcement(station));
        }
        if self.next_slot == 0 {
            (self.rounds_left, self.due) = (self.rounds_left - 1, now + BETWEEN_ROUNDS);
        }
    }

    pub(super) fn state(&self, member: usize, links: PortSet) -> MemberState {
        match links.has(member) {
            true if self.active == Some(member) => MemberState::Active,
            true => MemberState::Standby,
            false => MemberState::Down,
        }
    }
}

/// RFC 903's request, padded to the least length of a tagged frame.
fn announcement(station: Station) -> [u8; 64] {
    const RARP_REQUEST: [u8; 10] = [0x80, 0x35, 0, 1, 8, 0, 6, 4, 0, 3];
    let (mac, tag) = (station.mac(), station.tag());
    let parts: [&[u8]; 7] = [&[0xff; 6], &mac, tag.as_ref().map_or(&[], |tag| tag), &RARP_REQUEST, &mac, &[0; 4], &mac];
    let mut frame = [0; 64];
    frame.iter_mut().zip(parts.into_iter().flatten()).for_each(|(place, byte)| *place = *byte);
    frame
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failover_announces_each_station_three_times_and_a_returning_link_takes_nothing_back() {
        let (mut backup, behind, mut now) = (ActiveBackup::default(), Stations::default(), 0);
        let mut run = |links| {
            let mut sent = Vec::new();
            for _ in 0..5000 {
                now += 1_000_000;
                backup
                    .poll(PortSet(links), &behind, now, &mut |member, frame| sent.push((member, frame[..18].to_vec())));
            }
            (sent, [0, 1].map(|member| backup.state(member, PortSet(links))))
        };
        assert_eq!(run(0b11), (vec![], [MemberState::Active, MemberState::Standby]));
        let [stays, moves] = [b"\xff\xff\xff\xff\xff\xffbehind\x81\0\0\x07\x80\x35", b"clientrouter\x08\0\0\0\0\0"];
        for frame in [stays, moves] {
            behind.note(Station::source(frame).unwrap(), 0, stations::tick(0));
        }
        behind.forget(Station::source(moves).unwrap(), None);
        assert_eq!(run(0b10), (vec![(1, stays.to_vec()); 3], [MemberState::Down, MemberState::Active]));
        assert_eq!(run(0b11), (vec![], [MemberState::Standby, MemberState::Active]));
    }
}
