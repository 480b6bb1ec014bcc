//! What is neither TCP nor UDP meets the limits too, and what keeps the link and good flows alive gets through a flood.

use std::net::{IpAddr, SocketAddr};

use ratewall_engine::{Side, Sizes};

use crate::harness::*;
use crate::host::IPV4;

const GRE: u8 = 47;
const OSPF: u8 = 89;
const POLICED: &str = "[options]\nbandwidth = 'police'\n[global]\nbandwidth_kbps = 100\n";

fn icmp_of(path: &Path) -> u8 {
    if path.outside.is_ipv4() { 1 } else { 58 }
}

fn ping(path: &Path, from: Side, len: usize) -> Vec<u8> {
    let kind = [[8, 0], [128, 129]][usize::from(path.outside.is_ipv6())][from as usize];
    path.ip(from, icmp_of(path), &[&[kind][..], &vec![0; len - 1]].concat())
}

fn between(source: &str, destination: &str) -> Path {
    Path { outside: SocketAddr::new(ip(source), 1_985), inside: SocketAddr::new(ip(destination), 1_985), tags: &[] }
}

fn with_hop_limit(mut frame: Vec<u8>, hop_limit: u8) -> Vec<u8> {
    let at = if frame[12] == 0x08 { 22 } else { 21 };
    frame[at] = hop_limit;
    frame
}

fn passed(wall: &Wall, frame: &[u8], attempts: usize) -> usize {
    (0..attempts).filter(|_| wall.crosses(Outside, frame.to_vec())).count()
}

/// Leaves the global bucket with no room for the smallest packet.
fn flood(wall: &Wall) {
    let path = wall.path(client(666));
    for len in [1_180, 8] {
        assert!(passed(wall, &ping(&path, Outside, len), 100) < 100);
    }
}

fn everywhere() -> impl Iterator<Item = (IpAddr, usize)> {
    both_versions().into_iter().flat_map(|client| WORKERS.map(|workers| (client, workers)))
}

#[test]
fn every_protocol_is_held_to_a_bandwidth_limit_as_udp_is() {
    for (client, workers) in everywhere() {
        let count = |frames: &dyn Fn(&Path) -> Vec<Vec<u8>>, policy: &str| {
            let wall = Wall::new(workers, policy);
            let frames = frames(&wall.path(client));
            for frame in frames.iter().cycle().take(1_000) {
                wall.send(Outside, frame.clone());
                wall.advance(millis(1));
            }
            wall.take().len()
        };
        let len = if client.is_ipv4() { 1_180 } else { 1_160 };
        for policy in [POLICED, "[global]\nbandwidth_kbps = 100", "[client]\nbandwidth_kbps = 100"] {
            let udp = count(&|path| vec![path.udp(Outside, 1_200)], policy);
            assert!((10..25).contains(&udp), "{udp}");
            assert_eq!(count(&|path| vec![ping(path, Outside, len)], policy), udp);
            for protocol in [GRE, 50, 132, 253] {
                assert_eq!(count(&|path| vec![path.ip(Outside, protocol, &vec![0; len])], policy), udp);
            }
            // These have no flow, so they are never queued.
            let error = |path: &Path| path.ip(Outside, icmp_of(path), &vec![3; len]);
            assert!(count(&|path| vec![error(path)], policy).abs_diff(udp) <= 1);
            assert!(count(&|path| vec![path.ip(Outside, OSPF, &vec![0; len])], policy).abs_diff(udp) <= 1);
            assert!(count(&|path| path.fragments(Outside, GRE, &[0; 3_528], 7, 1_176), policy).abs_diff(udp) <= 1);
        }
    }
}

#[test]
fn rules_name_a_protocol_and_icmp_covers_both_versions() {
    for (client, workers) in everywhere() {
        let rule = |protocol| {
            format!(
                "[[rule]]\ncount = 'packets'\nkey = '$flow'\nrate = '3/h'\naction = 'drop'\nwhen.protocol = {protocol}"
            )
        };
        for (protocol, expected) in [("'icmp'", [3, 9, 9]), ("47", [9, 3, 9]), ("'udp'", [9, 9, 3])] {
            let wall = Wall::new(workers, &rule(protocol));
            let path = wall.path(client);
            let frames = [ping(&path, Outside, 64), path.ip(Outside, GRE, &[0; 64]), path.udp(Outside, 100)];
            assert_eq!(frames.map(|frame| passed(&wall, &frame, 9)), expected, "{protocol}");
        }
    }
}

#[test]
fn a_blocked_client_gets_nothing_through_and_no_answer_from_the_box() {
    let policy = IPV4.pool("", &[IPV4.server]);
    let wall = Wall::new(2, &policy);
    Servers::bring_up(&wall, &[IPV4.server]);
    let (to_host, to_box) = (between("10.0.0.1", "192.0.2.77"), between("10.0.0.1", IPV4.service));
    let mac = [&[2, 0, 0, 0, 0, 2][..], &[2, 0, 0, 0, 0, 1]].concat();
    let answers = || {
        let request = icmp(to_box.outside.ip(), to_box.inside.ip(), 64, &[8, 0, 0, 0, 0, 1, 0, 1]);
        wall.send(Outside, [&mac[..], &request].concat());
        wall.take().iter().filter(|seen| seen.to == Outside).count()
    };
    assert_eq!((passed(&wall, &ping(&to_host, Outside, 64), 2), answers()), (2, 1));
    wall.reload_with_blocks(&policy, &["10.0.0.1/32"]);
    wall.take();
    assert_eq!((passed(&wall, &ping(&to_host, Outside, 64), 2), answers()), (0, 0));
    assert_eq!((passed(&wall, &to_host.ip(Outside, GRE, &[0; 64]), 1), wall.dropped("blocked")), (0, 4));
}

#[test]
fn they_are_no_connections_and_show_among_the_top_clients() {
    let wall = Wall::new(2, "[client]\nmax_connections = 1\nconnections_per_second = 1");
    let path = wall.path(client(1));
    for protocol in [1, GRE, 50] {
        assert_eq!(passed(&wall, &path.ip(Outside, protocol, &[8; 980]), 10), 10);
    }
    assert!(wall.try_connect(client(1)).is_some());
    wall.advance(seconds(2));
    wall.notes();
    let stats = wall.stats();
    let top = stats.top_clients.iter().find(|list| list.measure == "bandwidth_kbps").unwrap();
    assert_eq!((&*top.clients[0].client, stats.connections.active, wall.noticed("tunnel")), ("10.0.0.1", 1, 2));
    assert!(stats.traffic.bytes_in >= 30_000);
}

#[test]
fn a_flood_of_pings_gives_its_flows_up_to_udp_and_is_never_proven() {
    let wall = Wall::with_sizes(
        Sizes { max_flows: 16, ..SIZES },
        "[options]\noverflow = 'drop'\n[client]\nmax_connections = 5",
    );
    for path in (0..50).map(|number| wall.path(client(number))) {
        [Outside, Inside, Outside].into_iter().for_each(|from| assert!(wall.crosses(from, ping(&path, from, 64))));
    }
    assert!((100..116).all(|number| wall.crosses(Outside, wall.path(client(number)).udp(Outside, 100))));
    assert_eq!(wall.active(), 16);
}

#[test]
fn discovery_routing_and_redundancy_get_through_a_flood() {
    let wall = Wall::new(2, POLICED);
    flood(&wall);
    let solicit = [&[135][..], &[0; 23]].concat();
    let unicast = between("192.0.2.1", "192.0.2.2");
    let bfd = Path { inside: SocketAddr::new(unicast.inside.ip(), 3_784), ..unicast };
    for (frame, hop_limit) in [
        (between("fe80::1", "ff02::1:ff00:10").ip(Outside, 58, &solicit), 255),
        (between("2001:db8::1", "2001:db8::10").ip(Outside, 58, &solicit), 255),
        (between("fe80::1", "ff02::16").ip(Outside, 58, &[143; 28]), 1),
        (between("192.0.2.1", "224.0.0.18").ip(Outside, 112, &[0; 20]), 255),
        (between("192.0.2.1", "224.0.0.18").ip(Outside, 51, &[0; 44]), 255),
        (between("192.0.2.1", "224.0.0.5").ip(Outside, OSPF, &[0; 44]), 1),
        (between("192.0.2.1", "224.0.0.2").udp(Outside, 60), 1),
        (unicast.ip(Outside, OSPF, &[0; 44]), 1),
        (bfd.udp(Outside, 60), 255),
    ] {
        assert_eq!(passed(&wall, &with_hop_limit(frame.clone(), hop_limit), 30), 30, "{frame:x?}");
    }
    assert!(wall.crosses(Outside, [&[2; 12][..], &[0x08, 0x06], &[0; 46]].concat()));

    // From afar they have no such right, and a hop limit of 1 has only a bounded one.
    let routed = between("2001:db8:1::1", "2001:db8::10").ip(Outside, 58, &solicit);
    assert_eq!([routed, bfd.udp(Outside, 60)].map(|frame| passed(&wall, &frame, 5)), [0, 0]);
    let forged = with_hop_limit(unicast.ip(Outside, OSPF, &[0; 44]), 1);
    assert!((1_900..=2_000).contains(&passed(&wall, &forged, 3_000)));
}

#[test]
fn errors_of_good_flows_get_through_a_flood_within_an_allowance() {
    for (client, workers) in everywhere() {
        let wall = Wall::new(workers, POLICED);
        let (connection, tunnel) = (wall.connect(client), wall.path(client));
        [Outside, Inside, Outside].into_iter().for_each(|from| wall.send(from, tunnel.ip(from, GRE, &[0; 8])));
        let unanswered = wall.path(client);
        wall.send(Outside, unanswered.udp(Outside, 60));
        flood(&wall);
        let router = SocketAddr::new(ip(if client.is_ipv4() { "198.51.100.1" } else { "2001:db8:7::1" }), 0);
        let too_big = |quoted: Vec<u8>| {
            let (path, kind) = (Path { outside: router, ..tunnel }, if client.is_ipv4() { [3, 4] } else { [2, 0] });
            path.ip(Outside, icmp_of(&path), &[&kind[..], &[0, 0, 0, 0, 5, 0], &quoted[14..]].concat())
        };
        assert_eq!(passed(&wall, &too_big(tunnel.ip(Inside, GRE, &[0; 8])), 5), 5);
        let good = passed(&wall, &too_big(connection.path.tcp(Inside, &Segment::default())), 50);
        assert!((15..=20).contains(&good), "{good}");
        wall.advance(seconds(1));
        flood(&wall);
        for path in [unanswered, wall.path(client)] {
            assert_eq!(passed(&wall, &too_big(path.udp(Inside, 60)), 5), 0);
        }
    }
}
