//! Servers that see the wall's address in place of each client's.

mod ports;

use std::net::{IpAddr, SocketAddr};

use ratewall_engine::{Side, Sizes};

use crate::harness::peer::Peer;
use crate::harness::*;
use crate::host::{IPV4, IPV6, Site, everywhere};

const ON: &str = "source_nat = true";
const UDP: &str = "source_nat = true\nprotocol = 'udp'";

/// `rest` goes on to other tables.
fn policy(site: Site, service: &str, rest: &str) -> String {
    let pool = site.pool(&format!("health = {{ check = 'link', interval = '1day' }}\n{service}"), &[site.server]);
    format!("[dataplane]\naddress = ['{}/24', '{}/64']\n{pool}{rest}", IPV4.own, IPV6.own)
}

fn start(site: Site, workers: usize, service: &str, rest: &str) -> Wall {
    bring_up(Wall::new(workers, &policy(site, service, rest)))
}

fn bring_up(wall: Wall) -> Wall {
    Servers::bring_up(&wall, &[IPV4.server, IPV6.server, "192.0.2.102"]);
    wall
}

fn new_path(wall: &Wall, site: Site) -> Path {
    wall.path(both_versions()[usize::from(ip(site.own).is_ipv6())])
}

/// The ends of an untagged packet that goes inwards.
fn path_of(Seen { frame, .. }: &Seen) -> Path {
    let (at, len) = if frame[12] == 0x86 { (22, 16) } else { (26, 4) };
    let end = |n: usize| {
        let port = &frame[at + 2 * len + 2 * n..];
        SocketAddr::new(address_of(&frame[at + n * len..][..len]), u16::from_be_bytes([port[0], port[1]]))
    };
    Path { outside: end(0), inside: end(1), tags: &[] }
}

#[track_caller]
fn only(frames: Vec<Seen>) -> Seen {
    let [seen] = frames.try_into().expect("one frame");
    seen
}

fn syn(path: Path) -> Vec<u8> {
    path.tcp(Outside, &Segment { flags: SYN, ..Segment::default() })
}

/// The client and the server, or else what came out in place of a SYN.
fn try_connect(wall: &Wall, path: Path) -> Result<[Peer<'_>; 2], Vec<Seen>> {
    let mut client = Peer { wall, side: Outside, path, seq: 1, ack: 0, heard: Vec::new() };
    let mut frames = client.say(SYN, b"");
    let has_cookie = !client.heard.is_empty();
    if has_cookie {
        frames = client.say(ACK, b"");
    }
    let Some(back) = frames.iter().find(|seen| seen.to == Inside).map(path_of) else { return Err(frames) };
    let mut server = Peer { wall, side: Inside, path: back, seq: 7_000, ack: 0, heard: Vec::new() };
    server.hear(&frames);
    assert_eq!(server.heard.len(), 1, "a SYN with good checksums");
    client.hear(&server.say(SYN | ACK, b""));
    server.hear(&client.say(ACK, b""));
    Ok([client, server])
}

#[track_caller]
fn connect(wall: &Wall, path: Path) -> [Peer<'_>; 2] {
    try_connect(wall, path).expect("a connection")
}

#[track_caller]
fn exchange([client, server]: &mut [Peer<'_>; 2]) {
    client.heard.clear();
    server.heard.clear();
    server.hear(&client.say(ACK, get("/").as_bytes()));
    client.hear(&server.say(ACK, OK.as_bytes()));
    server.hear(&client.say(ACK, b""));
    assert_eq!((server.text(), &*client.text()), (get("/"), OK));
}

fn is_reset(frames: &[Seen], peer: &Peer<'_>) -> bool {
    let own = frames.iter().filter(|seen| seen.to == peer.side);
    own.filter_map(|seen| seen.segment_on_any_link(&peer.path)).any(|each| each.has(RST) && each.seq == peer.ack)
}

#[test]
fn a_server_sees_our_address_and_link_and_its_client_sees_the_service() {
    for ((site, workers), cookies) in everywhere().flat_map(|place| [(place, "off"), (place, "always")]) {
        let wall = start(site, workers, ON, &format!("[options]\nsyn_cookies = '{cookies}'"));
        let mut pairs = [(); 8].map(|()| connect(&wall, new_path(&wall, site)));
        for pair in &mut pairs {
            assert_eq!(pair[1].path.outside.ip(), ip(site.own));
            exchange(pair);
            let [client, server] = pair;
            let inwards = only(client.say(ACK | FIN, b""));
            server.hear(std::slice::from_ref(&inwards));
            let outwards = only(server.say(ACK | FIN, b""));
            assert_eq!(inwards.frame[..6], Server::link_of(ip(site.server)));
            assert_eq!(outwards.frame[..6], syn(client.path)[6..12]);
            assert_eq!((inwards.frame[6..8].to_vec(), &inwards.frame[6..12]), (vec![2, 0x74], &outwards.frame[6..12]));
            client.hear(&[outwards]);
            client.say(ACK, b"");
            // That was lost beyond the wall.
            server.seq -= 1;
            assert!(only(server.say(ACK | FIN, b"")).segment_on_any_link(&client.path).unwrap().has(FIN));
        }
        assert_eq!(wall.active(), 0);
        (0..3).for_each(|_| wall.leap(seconds(6)));
        wall.assert_nothing_is_left();
    }
}

#[test]
fn replies_follow_a_client_to_another_router() {
    let wall = start(IPV4, 1, ON, "");
    let [client, mut server] = connect(&wall, new_path(&wall, IPV4));
    let mut frame = client.path.tcp(Outside, &client.next(ACK, b""));
    frame[6..12].copy_from_slice(b"\x02other");
    wall.send(Outside, frame);
    wall.take();
    assert_eq!(&only(server.say(ACK, b"")).frame[..6], b"\x02other");
}

#[test]
fn a_refused_request_is_answered_and_its_server_reset() {
    for (site, workers) in everywhere() {
        let wall = start(site, workers, ON, &(allow_requests(1) + "key = '$ip'"));
        let mut pair = connect(&wall, new_path(&wall, site));
        exchange(&mut pair);
        let [client, server] = &mut pair;
        let frames = client.say(ACK, get("/").as_bytes());
        assert!(client.text().contains("HTTP/1.1 429") && is_reset(&frames, server), "{frames:?}");
        let other = if ip(site.own).is_ipv4() { ip("10.9.9.9") } else { ip("2001:db8:9::9") };
        exchange(&mut connect(&wall, wall.path(other)));
    }
}

#[test]
fn a_limits_reset_reaches_both_ends() {
    let wall = start(IPV4, 2, ON, "[[rule]]\nrate = '1/day'\nburst = 1\naction = 'reset'");
    let mut pair = connect(&wall, new_path(&wall, IPV4));
    exchange(&mut pair);
    let [client, server] = &mut pair;
    let frames = client.say(ACK, get("/").as_bytes());
    assert!(is_reset(&frames, client) && is_reset(&frames, server));
    assert!(is_reset(&server.say(ACK, b"late"), server));
}

#[test]
fn shaped_replies_reach_their_client() {
    let wall = start(IPV4, 2, ON, "[client]\nbandwidth_kbps = 80");
    let [mut client, mut server] = connect(&wall, new_path(&wall, IPV4));
    (0..10).for_each(|_| client.hear(&server.say(ACK, &[b'x'; 1_000])));
    assert!(wall.stats().packets.held > 0);
    wall.advance(seconds(2));
    client.hear(&wall.take());
    assert_eq!(client.text().len(), 10_000);
}

#[test]
fn datagrams_are_translated_and_two_clients_fragments_are_kept_apart() {
    for (site, workers) in everywhere() {
        let wall = start(site, workers, UDP, "");
        let sorted = |frames: Vec<Vec<u8>>| {
            let mut bodies: Vec<_> = frames.iter().map(|frame| frame[12..].to_vec()).collect();
            bodies.sort();
            bodies
        };
        let pass = |from, frames: Vec<Vec<u8>>| {
            frames.into_iter().rev().for_each(|frame| wall.send(from, frame));
            sorted(wall.take().into_iter().map(|seen| seen.frame).collect())
        };
        let numbers = [(); 3].map(|()| {
            let front = new_path(&wall, site);
            wall.send(Outside, front.udp(Outside, 100));
            let first = only(wall.take());
            let back = path_of(&first);
            assert_eq!((back.outside.ip(), &first.frame[12..]), (ip(site.own), &back.udp(Outside, 100)[12..]));
            let fragments = |path: Path, from, id| path.udp_fragments(from, 3_000, id, 1_200);
            assert_eq!(pass(Inside, fragments(back, Inside, 7)), sorted(fragments(front, Inside, 7)));

            let mut got = pass(Outside, fragments(front, Outside, 7));
            let at = if back.outside.is_ipv4() { 6 } else { 48 };
            let id = u16::from_be_bytes([got[0][at], got[0][at + 1]]);
            if back.outside.is_ipv6() {
                assert!(got.iter().all(|body| body[46..50] == got[0][46..50]));
                got.iter_mut().for_each(|body| body[46..48].fill(0));
            }
            assert_eq!(got, sorted(fragments(back, Outside, id)));
            id
        });
        assert_ne!(numbers, [numbers[0]; 3]);
    }
}

#[test]
fn an_error_is_translated_as_if_the_other_side_had_caused_it() {
    for (site, workers) in everywhere() {
        let wall = start(site, workers, UDP, "");
        let front = new_path(&wall, site);
        wall.send(Outside, front.udp(Outside, 99));
        let first = only(wall.take());
        let paths = [front, path_of(&first)];
        let error = |from: Side, on: Side, router: Option<IpAddr>| {
            let path @ Path { outside, inside, .. } = paths[on as usize];
            let [source, destination] = if from == Outside { [outside, inside] } else { [inside, outside] };
            let kind = if source.is_ipv4() { [3, 4] } else { [2, 0] };
            let message = [&kind[..], &[0, 0, 0, 0, 5, 0], &path.udp(from.other(), 99)[14..]].concat();
            icmp(router.unwrap_or(source.ip()), destination.ip(), 60, &message)
        };
        for (from, router) in Side::BOTH.into_iter().flat_map(|from| [(from, None), (from, Some(ip(site.router)))]) {
            wall.send(from, [&[2, 0, 0, 0, 0, 8, 2, 0, 0, 0, 0, 9][..], &error(from, from, router)].concat());
            let Seen { to, frame } = only(wall.take());
            assert_eq!((to, &frame[12..]), (from.other(), &error(from, to, router.filter(|_| to == Outside))[..]));
            let link = if to == Inside { &first.frame[..6] } else { &syn(front)[6..12] };
            assert_eq!((&frame[..6], &frame[6..12]), (link, &first.frame[6..12]));
        }
    }
}

#[test]
fn open_connections_keep_their_translation_when_a_reload_changes_it() {
    for (site, workers) in everywhere() {
        let wall = start(site, workers, "", "");
        let mut pairs = Vec::new();
        for setting in ["", ON, "", ON] {
            wall.reload(&policy(site, setting, ""));
            let pair = connect(&wall, new_path(&wall, site));
            assert_eq!(pair[1].path.outside == pair[0].path.outside, setting.is_empty());
            pairs.push(pair);
            pairs.iter_mut().for_each(exchange);
        }
        assert_ne!(pairs[1][1].path, pairs[3][1].path);
    }
}

#[test]
fn after_a_restart_whichever_end_speaks_is_reset() {
    for (site, workers) in everywhere() {
        let [old, new] = [(); 2].map(|()| start(site, workers, ON, ""));
        let [mut client, server] = connect(&old, new_path(&old, site));
        let own = only(client.say(ACK, b"")).frame[6..12].to_vec();
        for peer in [client, server] {
            let frame = peer.path.tcp(peer.side, &peer.next(ACK, b"more"));
            new.send(peer.side, [&own, &frame[6..]].concat());
            assert!(is_reset(&[only(new.take())], &peer));
        }
        new.assert_nothing_is_left();
    }
}

#[test]
fn a_client_outside_cannot_pose_as_our_end() {
    let wall = start(IPV4, 2, ON, "");
    let [_, server] = connect(&wall, new_path(&wall, IPV4));
    wall.send(Outside, server.path.tcp(Outside, &Segment { seq: server.ack, flags: RST, ..Segment::default() }));
    assert_eq!((wall.take().len(), wall.dropped("pool_conflict"), wall.active()), (0, 1, 1));
}
