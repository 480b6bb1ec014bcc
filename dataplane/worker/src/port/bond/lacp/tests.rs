//! Systems of two members each, with cables between them, on a virtual clock.

use ratewall_shared::stats::MemberState::{Active, Down, Negotiating, NoPartner, OtherPartner};

use super::*;

const STEP: u64 = 10_000_000;

/// A system and its member.
type Plug = (usize, usize);

struct Network {
    systems: Vec<Lacp>,
    links: PortSet,
    now: u64,
}

impl Network {
    fn new() -> Self {
        Self { systems: (1..=3).map(|n| Lacp::new([2, n, 0, 0, 0, 0], 2)).collect(), links: PortSet(3), now: 0 }
    }

    /// Frames go along `paths`, each one way. Returns the first system's states, and how many frames it sent.
    fn run(&mut self, seconds: u64, paths: &[(Plug, Plug)]) -> ([MemberState; 2], u64) {
        let mut count = 0;
        for _ in 0..seconds * PERIOD / STEP {
            self.now += STEP;
            let mut sent = Vec::new();
            for (system, lacp) in self.systems.iter_mut().enumerate() {
                lacp.poll(self.links, self.now, &mut |at, pdu| sent.push(((system, at), Pdu::try_from(pdu).unwrap())));
            }
            for (plug, pdu) in sent {
                count += u64::from(plug.0 == 0);
                for (_, (system, at)) in paths.iter().filter(|(from, _)| *from == plug) {
                    self.systems[*system].receive(*at, &pdu, self.now, &mut |_, _| unreachable!());
                }
            }
        }
        ([0, 1].map(|at| self.systems[0].status(at).0), count)
    }
}

fn cables(cables: &[(Plug, Plug)]) -> Vec<(Plug, Plug)> {
    cables.iter().flat_map(|&(a, b)| [(a, b), (b, a)]).collect()
}

const STRAIGHT: [(Plug, Plug); 2] = [((0, 0), (1, 0)), ((0, 1), (1, 1))];

#[test]
fn members_come_up_with_a_partner_and_leave_when_it_falls_silent_or_the_link_goes() {
    let mut network = Network::new();
    assert_eq!(network.run(10, &[]), ([NoPartner; 2], 20));
    assert_eq!(network.run(2, &cables(&STRAIGHT)).0, [Active; 2]);
    assert_eq!(network.run(60, &cables(&STRAIGHT)), ([Active; 2], 120));
    assert_eq!(network.systems[0].status(1).1, Some([2, 2, 0, 0, 0, 0]));
    assert_eq!(network.run(3, &cables(&STRAIGHT[..1])).0, [Active, NoPartner]);
    assert_eq!(network.run(2, &cables(&STRAIGHT)).0, [Active; 2]);
    network.links = PortSet(0b10);
    assert_eq!(network.run(1, &cables(&STRAIGHT)).0, [Down, Active]);
}

#[test]
fn a_link_that_works_one_way_or_loops_back_carries_nothing() {
    let mut network = Network::new();
    network.run(2, &cables(&STRAIGHT));
    assert_eq!(network.run(4, &[((1, 0), (0, 0)), ((0, 1), (1, 1))]).0, [Negotiating, NoPartner]);
    assert_eq!(network.run(4, &cables(&[((0, 0), (0, 1))])).0, [NoPartner; 2]);
}

#[test]
fn a_member_that_leads_to_another_switch_waits_until_the_first_is_gone() {
    let (mut network, split) = (Network::new(), [((0, 0), (1, 0)), ((0, 1), (2, 0))]);
    network.run(2, &cables(&split[1..]));
    assert_eq!(network.run(5, &cables(&split)).0, [OtherPartner, Active]);
    assert_eq!(network.run(5, &cables(&split[..1])).0, [Active, NoPartner]);
}

#[test]
fn a_restless_partner_gets_three_frames_a_second() {
    let (mut lacp, mut sent) = (Lacp::new([2; 6], 1), 0);
    let mut pdu = Lacp::new([4; 6], 1).members[0].lacpdu();
    for step in 0..1000 {
        pdu[ACTOR + 16] = step as u8;
        lacp.receive(0, &pdu, step * STEP, &mut |_, _| unreachable!());
        lacp.poll(PortSet(1), step * STEP, &mut |_, _| sent += 1);
    }
    assert_eq!(sent, 30);
}

#[test]
fn a_marker_is_answered_and_its_answer_is_not() {
    let (mut lacp, mut marker, mut answers) = (Lacp::new([2, 1, 1, 1, 1, 0], 2), [7; _], Vec::new());
    marker[12..18].copy_from_slice(&[0x88, 0x09, MARKER, 1, 1, 16]);
    lacp.receive(1, &marker, 0, &mut |at, pdu| answers.push((at, pdu.to_vec())));
    let answer = [&SLOW_PROTOCOLS[..], &[2, 1, 1, 1, 1, 2, 0x88, 0x09, MARKER, 1, 2, 16], &[7; 106]].concat();
    assert_eq!(answers, [(1, answer.clone())]);
    lacp.receive(1, &answer.try_into().unwrap(), 0, &mut |_, _| unreachable!());
}
