//! What the wall answers for, and what it lets by.

use std::net::{IpAddr, SocketAddr};

use ratewall_engine::Side;

use super::{IPV4, IPV6, Site, everywhere, mutations, states};
use crate::harness::*;

const PEER: Link = [2, 0, 0, 0, 0, 9];
const BROADCAST: Link = [0xff; 6];
const ALL_NODES: Link = [0x33, 0x33, 0, 0, 0, 1];

/// A wall whose server is up, and its link address.
fn settled(site: Site, workers: usize) -> (Wall, Link) {
    let wall = Wall::new(workers, &site.checked("check = 'link'"));
    let link = *Servers::bring_up(&wall, &[site.server]).announcements[0][6..].first_chunk().expect("a frame");
    (wall, link)
}

fn padded(parts: &[&[u8]]) -> Vec<u8> {
    let mut frame = parts.concat();
    frame.resize(frame.len().max(60), 0);
    frame
}

fn solicitation(asker: IpAddr, about: IpAddr, hop_limit: u8, options: &[u8]) -> Vec<u8> {
    let group = [&[0xff, 2][..], &[0; 9], &[1, 0xff], &octets(about)[13..]].concat();
    let group = <[u8; 16]>::try_from(group).expect("an address").into();
    icmp(asker, group, hop_limit, &[&[135, 0, 0, 0, 0, 0, 0, 0][..], &octets(about), options].concat())
}

fn advertisement(about: IpAddr, to: IpAddr, flags: u8, link: Link) -> Vec<u8> {
    icmp(about, to, 255, &[&[136, 0, 0, 0, flags, 0, 0, 0][..], &octets(about), &[2, 1], &link].concat())
}

fn query(asker: IpAddr, about: IpAddr, tags: &[u8]) -> Vec<u8> {
    // A probe for a duplicate carries a nonce instead (RFC 7527).
    let option = [&[if asker.is_unspecified() { 14 } else { 1 }, 1][..], &PEER].concat();
    let body = if about.is_ipv4() {
        arp(1, (&PEER, asker), (&[0; 6], about))
    } else {
        solicitation(asker, about, 255, &option)
    };
    padded(&[&BROADCAST, &PEER, tags, &body])
}

fn ping(source: IpAddr, destination: IpAddr, is_answer: bool) -> Vec<u8> {
    let kind = if source.is_ipv4() { [8, 0] } else { [128, 129] }[usize::from(is_answer)];
    icmp(source, destination, 64, &[&[kind, 0, 0, 0, 1, 2, 3, 4][..], &[b'p'; 1_001]].concat())
}

fn answers(wall: &Wall, from: Side, frame: Vec<u8>) -> Vec<Seen> {
    wall.send(from, frame);
    wall.take()
}

/// A side, the address that the wall has there, and a neighbour.
fn sides(site: Site) -> [(Side, IpAddr, IpAddr); 2] {
    [(Outside, ip(site.service), ip(site.router)), (Inside, ip(site.own), ip(site.router))]
}

#[test]
fn it_says_where_its_addresses_are_each_on_its_own_side() {
    for (site, workers) in everywhere() {
        let (wall, link) = settled(site, workers);
        for ((side, ours, asker), tags) in
            sides(site).into_iter().flat_map(|side| [&[], VLAN, QINQ].map(|tags| (side, tags)))
        {
            let body = if site.is_ipv4() {
                arp(2, (&link, ours), (&PEER, asker))
            } else {
                advertisement(ours, asker, 0x60, link)
            };
            let frame = padded(&[&PEER, &link, tags, &body]);
            assert_eq!(answers(&wall, side, query(asker, ours, tags)), [Seen { to: side, frame }]);
            assert!(wall.crosses(side.other(), query(asker, ours, tags)));
            assert!(wall.crosses(side, query(asker, ip(site.server), tags)));
        }
    }
}

#[test]
fn it_defends_its_addresses_against_duplicates() {
    for (site, nobody) in [(IPV4, ip("0.0.0.0")), (IPV6, ip("::"))] {
        let (wall, link) = settled(site, 1);
        for (side, ours, _) in sides(site) {
            let frame = match site.is_ipv4() {
                true => padded(&[&PEER, &link, &arp(2, (&link, ours), (&PEER, nobody))]),
                false => padded(&[&ALL_NODES, &link, &advertisement(ours, ip("ff02::1"), 0x20, link)]),
            };
            assert_eq!(answers(&wall, side, query(nobody, ours, &[])), [Seen { to: side, frame }]);
        }
    }
}

#[test]
fn invalid_solicitations_get_no_answer() {
    let (wall, _) = settled(IPV6, 1);
    let (router, service, option) = (ip(IPV6.router), ip(IPV6.service), [&[1, 1][..], &PEER].concat());
    let mut damaged = solicitation(router, service, 255, &option);
    damaged[44] ^= 1;
    for body in [
        damaged,
        solicitation(router, service, 254, &option),
        solicitation(router, service, 255, &[1, 0, 0, 0, 0, 0, 0, 0]),
        solicitation(router, service, 255, &[1, 2, 0, 0, 0, 0, 0, 0]),
        solicitation(ip("::"), service, 255, &option),
        solicitation(ip("ff02::1"), service, 255, &option),
    ] {
        assert!(wall.crosses(Outside, padded(&[&BROADCAST, &PEER, &body])));
    }
    let (wall, _) = settled(IPV4, 1);
    assert!(wall.crosses(Outside, query(router, ip("::ffff:192.0.2.10"), &[])));
}

#[test]
fn it_answers_ping_and_keeps_whatever_else_is_sent_to_it() {
    for (site, workers) in everywhere() {
        let (wall, link) = settled(site, workers);
        for (side, ours, peer) in sides(site) {
            let frame = padded(&[&PEER, &link, VLAN, &ping(ours, peer, true)]);
            assert_eq!(
                answers(&wall, side, padded(&[&link, &PEER, VLAN, &ping(peer, ours, false)])),
                [Seen { to: side, frame }]
            );
            assert_eq!(answers(&wall, side, padded(&[&link, &PEER, &ping(peer, ours, true)])), []);
            assert!(wall.crosses(side, padded(&[&[2; 6], &PEER, &ping(peer, ip(site.server), false)])));
        }
    }
}

#[test]
fn a_virtual_address_is_announced_three_times_and_not_again_at_a_reload() {
    for (site, workers) in everywhere() {
        let wall = Wall::new(workers, &site.checked("check = 'link'"));
        let mut servers = Servers::bring_up(&wall, &[site.server]);
        assert_eq!(servers.announcements.len(), 1);
        servers.run(seconds(3));
        wall.reload(&site.checked("check = 'tcp'"));
        servers.run(seconds(2));
        let (link, service) = (settled(site, 1).1, ip(site.service));
        let expected = match site.is_ipv4() {
            true => padded(&[&BROADCAST, &link, &arp(1, (&link, service), (&[0; 6], service))]),
            false => padded(&[&ALL_NODES, &link, &advertisement(service, ip("ff02::1"), 0x20, link)]),
        };
        assert_eq!(servers.announcements, vec![expected; 3]);
    }
}

#[test]
fn a_server_is_not_learnt_from_the_outside_or_from_another_vlan() {
    for site in [IPV4, IPV6] {
        let wall = Wall::new(1, &site.checked("check = 'link'"));
        let server = ip(site.server);
        let body = if site.is_ipv4() {
            arp(1, (&PEER, server), (&[0; 6], server))
        } else {
            advertisement(server, ip("ff02::1"), 0x20, PEER)
        };
        wall.advance(millis(20));
        for (side, tags, state) in [(Outside, &[][..], "pending"), (Inside, VLAN, "pending"), (Inside, &[], "up")] {
            assert!(wall.crosses(side, padded(&[&BROADCAST, &PEER, tags, &body])));
            wall.advance(millis(20));
            assert_eq!(states(&wall), [state]);
        }
    }
}

#[test]
fn its_own_ports_are_closed() {
    for (site, workers) in everywhere() {
        let (wall, link) = settled(site, workers);
        let [outside, inside] = [site.own, site.server].map(|address| SocketAddr::new(ip(address), 22));
        let path = Path { outside, inside, tags: &[] };
        let syn = path.tcp(Inside, &Segment { seq: 7, flags: SYN, ..Segment::default() });
        let [mut seen] = answers(&wall, Inside, [&link, &syn[6..]].concat()).try_into().expect("one answer");
        assert_eq!(seen.frame[6..12], link);
        seen.frame[6..12].copy_from_slice(&syn[..6]);
        assert_eq!(seen.segment(&path).map(|reset| (reset.flags, reset.ack)), Some((RST | ACK, 8)));
    }
}

#[test]
fn damaged_frames_get_one_answer_at_most_and_harm_nothing() {
    for site in [IPV4, IPV6] {
        let (wall, link) = settled(site, 2);
        for (side, ours, peer) in sides(site) {
            let [outside, inside] = [ours, ip(site.server)].map(|address| SocketAddr::new(address, 80));
            let segment =
                Path { outside, inside, tags: &[] }.tcp(Inside, &Segment { flags: SYN | ACK, ..Segment::default() });
            let short_ping = icmp(peer, ours, 64, &[if site.is_ipv4() { 8 } else { 128 }, 0, 0, 0, 0, 0, 0, 0]);
            for frame in
                [query(peer, ours, QINQ), padded(&[&link, &PEER, &short_ping]), [&link, &segment[6..]].concat()]
            {
                assert!(mutations(&frame).all(|frame| answers(&wall, side, frame).len() <= 1));
            }
        }
        Servers::new(&wall, &[site.server]).run(seconds(7));
        assert_eq!(states(&wall), ["up"]);
    }
}
