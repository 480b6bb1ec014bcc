//! Routed and one-arm mode.

mod neighbours;
mod site;

use std::net::{IpAddr, SocketAddr};

use ratewall_engine::Side;
use site::{MAC, Site, tag};

use crate::harness::*;
use crate::simulation::dice::Dice;

const ROUTED: &str = "[dataplane]
    mode = 'routed'
    inside = 'b'
    mac = '02:00:00:00:00:99'
    outside_address = ['198.51.100.2/24', '2001:db8:f::2/64', '203.0.113.2/24 vlan 30']
    address = ['192.0.2.1/24', '2001:db8::1/64', '172.16.0.1/16 vlan 20']
    gateway = ['198.51.100.1', '2001:db8:f::1']
    route = [{ network = '172.20.0.0/16', via = '192.0.2.2' }, { network = '172.20.9.0/24', via = '172.16.0.2' }]
";
const ONE_ARM: &str = "[dataplane]
    mode = 'routed'
    mac = '02:00:00:00:00:99'
    address = '192.0.2.250/24'
    gateway = '192.0.2.1'
";

fn path(outside: &str, inside: &str) -> Path {
    Path { outside: SocketAddr::new(ip(outside), 40_000), inside: SocketAddr::new(ip(inside), 80), tags: &[] }
}

fn segment(flags: u8, seq: u32, ack: u32, data: &str) -> Segment {
    Segment { seq, ack, flags, data: data.into() }
}

/// The type and code of each ICMP message, and who sent it.
fn errors(frames: &[Seen]) -> Vec<([u8; 2], IpAddr)> {
    let read = |seen: &Seen| match seen.frame[12..] {
        [0x08, 0x00, ref packet @ ..] if packet[9] == 1 => {
            Some(([packet[20], packet[21]], address_of(&packet[12..16])))
        }
        [0x86, 0xdd, ref packet @ ..] if packet[6] == 58 => {
            Some(([packet[40], packet[41]], address_of(&packet[8..24])))
        }
        _ => None,
    };
    frames.iter().filter_map(read).collect()
}

#[test]
fn each_direction_gets_its_next_hop_and_vlan_and_is_one_limited_connection() {
    let cases = [
        (path("10.0.0.1", "192.0.2.10"), [("198.51.100.1", 0), ("192.0.2.10", 0)]),
        (path("2001:db8:1::1", "2001:db8::10"), [("2001:db8:f::1", 0), ("2001:db8::10", 0)]),
        (path("198.51.100.7", "172.16.0.9"), [("198.51.100.7", 0), ("172.16.0.9", 20)]),
        (path("203.0.113.7", "172.20.1.1"), [("203.0.113.7", 30), ("192.0.2.2", 0)]),
        (path("203.0.113.7", "172.20.9.1"), [("203.0.113.7", 30), ("172.16.0.2", 20)]),
    ];
    for (workers, (path, hops)) in WORKERS.into_iter().flat_map(|workers| cases.map(|case| (workers, case))) {
        let site = Site::new(workers, &format!("{ROUTED}{}", allow_requests(1)));
        let on = |side: Side| Path { tags: tag(hops[side as usize].1), ..path };
        let say = |from: Side, segment: Segment| {
            let frames = site.send(from, on(from).tcp(from, &segment));
            let is_addressed =
                |seen: &Seen| seen.frame[..12] == [Server::link_of(ip(hops[seen.to as usize].0)), MAC].concat();
            assert!(frames.iter().all(is_addressed), "{path:?}: {frames:?}");
            frames
                .iter()
                .map(|seen| (seen.to, seen.segment_on_any_link(&on(seen.to)).expect("a segment")))
                .collect::<Vec<_>>()
        };
        let (request, len) = (get("/"), get("/").len() as u32);
        assert_eq!(say(Outside, segment(SYN, 0, 0, ""))[0].0, Inside);
        assert_eq!(say(Inside, segment(SYN | ACK, 0, 1, ""))[0].0, Outside);
        assert_eq!(say(Outside, segment(ACK, 1, 1, &request))[0].1.data, request.as_bytes());
        say(Inside, segment(ACK, 1, 1 + len, OK));
        assert_eq!((site.wall.active(), site.wall.stats().tables.flows), (1, 1));
        let answers = say(Outside, segment(ACK, 1 + len, 1 + OK.len() as u32, &request));
        assert!(
            answers.iter().any(|(to, answer)| *to == Outside && answer.data.starts_with(b"HTTP/1.1 429")),
            "{answers:?}"
        );
        assert!(answers.iter().any(|(to, answer)| *to == Inside && answer.has(RST)), "{answers:?}");
    }
}

#[test]
fn a_hop_is_counted_and_the_last_one_is_reported() {
    let versions = [
        ("10.0.0.1", "192.0.2.10", 22, [11, 0], "198.51.100.2"),
        ("2001:db8:1::1", "2001:db8::10", 21, [3, 0], "2001:db8:f::2"),
    ];
    for (client, server, at, kind, own) in versions {
        let site = Site::new(1, ROUTED);
        let ping =
            |hops, kind: u8| [&[0; 12][..], &icmp(ip(client), ip(server), hops, &[kind, 0, 0, 0, 0, 1, 0, 1])].concat();
        let (request, error) = if at == 22 { (8, 3) } else { (128, 1) };
        for hops in 2..=255 {
            let out = site.send(Outside, ping(hops, request));
            assert_eq!((out[0].frame[at], &out[0].frame[12..]), (hops - 1, &ping(hops - 1, request)[12..]));
        }
        assert_eq!(errors(&site.send(Outside, ping(1, request))), [(kind, ip(own))]);
        assert_eq!(site.send(Outside, ping(1, error)), []);
        assert_eq!(site.wall.dropped("ttl_expired"), 2);
    }
}

#[test]
fn one_senders_errors_are_bounded_and_leave_anothers() {
    let site = Site::new(1, ROUTED);
    let expiring = |client| [&[0; 12][..], &icmp(client, WEB.ip(), 1, &[8, 0, 0, 0, 0, 1, 0, 1])].concat();
    site.wall.send_burst(Outside, vec![site.addressed(expiring(client(1))); 500]);
    assert_eq!(errors(&site.settle()).len(), 20);
    let others = (2..12).map(|n| errors(&site.send(Outside, expiring(client(n)))).len());
    assert!(others.sum::<usize>() >= 8);
}

#[test]
fn what_a_router_may_not_forward_is_counted_by_its_reason() {
    let site = Site::new(1, &ROUTED.replace("gateway = ['198.51.100.1', '2001:db8:f::1']", "gateway = '198.51.100.1'"));
    let cases = [
        (Outside, path("192.0.2.77", "192.0.2.10"), "spoofed_source", None),
        (Outside, path("198.51.100.2", "192.0.2.10"), "spoofed_source", None),
        (Outside, path("127.0.0.1", "192.0.2.10"), "spoofed_source", None),
        (Outside, path("2001:db8:1::1", "2001:db8::10"), "no_route", None),
        // This port begins with the byte that is a neighbour solicitation's type.
        (
            Outside,
            Path { outside: (ip("2001:db8:1::1"), 135 << 8).into(), ..path("::", "2001:db8::10") },
            "no_route",
            None,
        ),
        (Inside, path("2001:db8:1::1", "2001:db8::10"), "no_route", Some(([1, 0], ip("2001:db8::1")))),
        (Outside, path("10.0.0.1", "224.0.0.5"), "not_for_us", None),
        (Outside, path("10.0.0.1", "192.0.2.255"), "not_for_us", None),
        (Outside, path("2001:db8:f::7", "::ffff:192.0.2.10"), "not_for_us", None),
        (Outside, Path { tags: tag(20), ..path("10.0.0.1", "192.0.2.10") }, "not_for_us", None),
        (Outside, path("10.0.0.1", "198.51.100.2"), "not_served", Some(([3, 3], ip("198.51.100.2")))),
    ];
    for (from, path, reason, error) in cases {
        let before = site.wall.dropped(reason);
        let out = site.send(from, path.udp(from, 80));
        assert_eq!((errors(&out), out.len()), (Vec::from_iter(error), error.iter().len()), "{path:?}");
        assert_eq!(site.wall.dropped(reason), before + 1, "{path:?}");
    }
    // It has another station's MAC address.
    site.wall.send(Outside, path("10.0.0.1", "192.0.2.10").udp(Outside, 80));
    assert_eq!(site.settle(), []);
}

#[test]
fn inside_networks_reach_each_other_with_no_flow() {
    let site = Site::new(2, ROUTED);
    let out = site.send(Inside, path("172.16.0.9", "192.0.2.10").udp(Inside, 80));
    assert!(out[0].to == Inside && out[0].frame[12..].starts_with(tag(20)));
    assert_eq!(site.wall.stats().tables.flows, 0);
}

fn pool(address: &str, server: &str, keys: &str) -> String {
    format!(
        "[[service]]\naddress = '{address}'\nport = 80\nhealth.check = 'link'\n{keys}\nserver = [{{ address = '{server}' }}]\n"
    )
}

#[test]
fn a_pool_may_have_servers_behind_a_router_and_on_other_vlans() {
    for (server, hop, vlan) in [("172.20.1.1", "192.0.2.2", 0), ("172.16.0.9", "172.16.0.9", 20)] {
        let site = Site::new(2, &format!("{ROUTED}{}", pool("203.0.113.80", server, "")));
        let front = Path { tags: tag(30), ..path("203.0.113.7", "203.0.113.80") };
        let back = Path { tags: tag(vlan), ..path("203.0.113.7", server) };
        let out = site.send(Outside, front.tcp(Outside, &segment(SYN, 0, 0, "")));
        assert!(out[0].frame.starts_with(&Server::link_of(ip(hop))) && out[0].segment_on_any_link(&back).is_some());
        let out = site.send(Inside, back.tcp(Inside, &segment(SYN | ACK, 0, 1, "")));
        assert!(out[0].segment_on_any_link(&front).is_some(), "{out:?}");
    }
}

/// The flow that a segment to a server belongs to.
fn path_to_server(Seen { frame, .. }: &Seen, tags: &'static [u8]) -> Path {
    let packet = &frame[14 + tags.len()..];
    let end = |at: usize, port: usize| {
        SocketAddr::new(address_of(&packet[at..at + 4]), u16::from_be_bytes([packet[port], packet[port + 1]]))
    };
    Path { outside: end(12, 20), inside: end(16, 22), tags }
}

#[test]
fn in_one_arm_servers_see_our_address_which_may_be_the_services_too() {
    for (workers, service) in
        WORKERS.into_iter().flat_map(|workers| [(workers, "192.0.2.10"), (workers, "192.0.2.250")])
    {
        let site = Site::new(workers, &format!("{ONE_ARM}{}", pool(service, "192.0.2.101", "")));
        // The last is the server itself.
        for client in ["10.0.0.1", "192.0.2.7", "192.0.2.101"] {
            let front = path(client, service);
            let out = site.send(Outside, front.tcp(Outside, &segment(SYN, 0, 0, "")));
            let back = path_to_server(&out[0], &[]);
            assert_eq!(
                (out[0].to, back.outside.ip(), back.inside.ip()),
                (Outside, ip("192.0.2.250"), ip("192.0.2.101"))
            );
            let out = site.send(Outside, back.tcp(Inside, &segment(SYN | ACK, 0, 1, "")));
            assert!(out[0].segment_on_any_link(&front).is_some_and(|answer| answer.flags == SYN | ACK), "{out:?}");
        }
        assert_eq!(site.wall.active(), 3);
    }
}

#[test]
fn in_one_arm_a_reply_to_a_low_port_of_a_services_address_is_a_servers() {
    let [nat, proxied] =
        [("192.0.2.250", ""), ("192.0.2.10", "proxy = true")].map(|(at, keys)| pool(at, "192.0.2.101", keys));
    let site = Site::new(2, &format!("{ONE_ARM}{nat}{proxied}"));
    let front = path("10.0.0.1", "192.0.2.250");
    let back = path_to_server(&site.send(Outside, front.tcp(Outside, &segment(SYN, 0, 0, "")))[0], &[]);
    assert!(back.outside.port() < 10_000);
    let out = site.send(Outside, back.tcp(Inside, &segment(SYN | ACK, 0, 1, "")));
    assert!(out[0].segment_on_any_link(&front).is_some_and(|answer| answer.flags == SYN | ACK), "{out:?}");
}

#[test]
fn source_nat_finds_its_flow_from_another_vlan() {
    let site = Site::new(2, &format!("{ROUTED}{}", pool("203.0.113.80", "172.16.0.9", "source_nat = true")));
    let front = Path { tags: tag(30), ..path("203.0.113.7", "203.0.113.80") };
    let back = path_to_server(&site.send(Outside, front.tcp(Outside, &segment(SYN, 0, 0, "")))[0], tag(20));
    assert_eq!(back.outside.ip(), ip("172.16.0.1"));
    let out = site.send(Inside, back.tcp(Inside, &segment(SYN | ACK, 0, 1, "")));
    assert!(out[0].segment_on_any_link(&front).is_some(), "{out:?}");
}

#[test]
fn in_the_wire_servers_are_looked_for_on_their_own_vlans() {
    let own = "[dataplane]\naddress = ['192.0.2.250/24 vlan 20', '203.0.113.250/24 vlan 30']\n";
    let pools = pool("192.0.2.10", "192.0.2.101", "") + &pool("203.0.113.10", "203.0.113.101", "");
    let wall = Wall::new(2, &format!("{own}{}", pools.replace("'link'", "'tcp'")));
    let mut servers = Servers::new(&wall, &["192.0.2.101", "203.0.113.101"]);
    (servers.all[0].tags, servers.all[1].tags) = (tag(20), tag(30));
    servers.run(millis(100));
    assert!(wall.stats().services.iter().all(|service| service.servers[0].state == "up"));
    assert_eq!(servers.announcements.iter().map(|frame| &frame[12..16]).collect::<Vec<_>>(), [tag(20), tag(30)]);
}

#[test]
fn damaged_frames_cause_no_panic_and_leave_nothing_held() {
    for (seed, config) in [ROUTED, ONE_ARM].into_iter().enumerate() {
        let site = Site::new(2, &format!("{config}{}", pool("192.0.2.10", "192.0.2.101", "")));
        let dice = &mut Dice::new(seed as u64);
        for _ in 0..4_000 {
            let ends = dice.pick(&[
                ("10.0.0.1", "192.0.2.10"),
                ("192.0.2.7", "192.0.2.250"),
                ("2001:db8:1::1", "2001:db8::10"),
            ]);
            let (path, from) =
                (Path { tags: tag(dice.pick(&[0, 0, 20])), ..path(ends.0, ends.1) }, dice.pick(&Side::BOTH));
            let mut frame = match dice.within(0..3) {
                0 => path.udp(from, 60),
                1 => path.tcp(from, &segment(SYN, 0, 0, "")),
                _ => [&[2; 12][..], &arp(1, (&[2; 6], ip("192.0.2.9")), (&[0; 6], ip("192.0.2.1")))].concat(),
            };
            for _ in 0..dice.within(0..4) {
                let at = dice.within(12..frame.len() as u64) as usize;
                frame[at] = dice.pick(&[0, 1, 58, 255, frame[at] ^ 1]);
            }
            frame.truncate(if dice.chance(20) { dice.within(12..80) as usize } else { usize::MAX });
            site.send(if config == ONE_ARM { Outside } else { from }, frame);
        }
        site.run(seconds(3));
        assert_eq!(site.wall.stats().packets.held, 0);
    }
}

#[test]
fn the_short_cuts_for_runs_of_frames_change_nothing() {
    let (sites, dice) = ([(); 2].map(|()| Site::new(1, ROUTED)), &mut Dice::new(1));
    sites[1].wall.turn_off_fast_path();
    let clients = ["10.0.0.1", "10.9.0.2", "198.51.100.7", "203.0.113.7", "203.0.113.8", "192.0.2.77", "224.0.0.5"];
    let servers = ["192.0.2.10", "192.0.2.11", "172.16.0.9", "172.20.1.1", "172.20.2.1", "172.20.9.1", "192.0.2.1"];
    let mut forwarded = 0;
    for _ in 0..300 {
        let (from, mut flow, mut frames) = (dice.pick(&Side::BOTH), path(clients[0], servers[0]), Vec::new());
        for _ in 0..40 {
            flow = match dice.within(0..20) {
                0 => Path { tags: flow.tags, ..path("2001:db8:1::1", dice.pick(&["2001:db8::10", "2001:db8::11"])) },
                1..5 => Path { tags: flow.tags, ..path(dice.pick(&clients), dice.pick(&servers)) },
                5 => Path { tags: dice.pick(&[&[], &[], tag(20), tag(30), &[0x81, 0, 0x20, 0]]), ..flow },
                _ => flow,
            };
            let mut frame = sites[0].addressed(flow.udp(from, 60));
            let hop_limit = 14 + flow.tags.len() + if flow.outside.is_ipv4() { 8 } else { 7 };
            frame[hop_limit] = if dice.chance(5) { dice.pick(&[0, 1, 2, 255]) } else { 64 };
            frame[5] ^= u8::from(dice.chance(3));
            frames.push(frame);
        }
        let [fast, slow] = sites.each_ref().map(|site| {
            site.wall.send_burst(from, frames.clone());
            // Each limits its ICMP errors under a seed of its own.
            site.settle().into_iter().filter(|seen| seen.frame.len() <= 78).collect::<Vec<_>>()
        });
        assert_eq!(fast, slow);
        forwarded += fast.len();
    }
    assert!(forwarded > 4_000, "{forwarded}");
}
