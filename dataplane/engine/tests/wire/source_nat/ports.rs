//! Which of our ports a flow gets, and who loses when they run out.

use std::collections::BTreeSet;

use super::*;
use crate::harness::peer::USUAL;

/// Each has a sixteenth of the ports, which a test can use up.
const MANY: Sizes = Sizes { workers: 16, max_flows: 16 * 8_192, max_keys: 16_384, max_held: 64 };
const PORTS: usize = (65_536 - 20_000) / 16;

fn start_many(service: &str, rest: &str) -> Wall {
    bring_up(Wall::with_sizes(MANY, &policy(IPV4, service, &format!("{rest}\n[options]\nsyn_cookies = 'off'"))))
}

/// The `n`th of the paths from `client(from)` that one worker owns. Steering folds the address and the port in 7 bits.
fn crowded(from: u16, n: usize) -> Path {
    let (host, high) = (u32::from(from) << 7 | 0x0a00_0000, 1_024 + (n as u32 % 504) * 128);
    let host = host + n as u32 / 504 * (1 << 21);
    let bits = host ^ host >> 14 ^ high;
    let port = high | (bits ^ bits >> 7) & 127;
    Path { outside: (std::net::Ipv4Addr::from_bits(host), port as u16).into(), inside: WEB, tags: &[] }
}

/// Our port for a datagram, if it goes on.
fn send_datagram(wall: &Wall, path: Path) -> Option<u16> {
    wall.send(Outside, path.udp(Outside, 60));
    wall.take().first().map(|seen| path_of(seen).outside.port())
}

/// All paths that `crowded` makes are then one client's.
const ONE_CLIENT: &str = "[client]\nipv4_prefix = 8";
const GOOD: u16 = 1;

fn from_elsewhere(n: usize) -> Path {
    // These bits of an address do not steer.
    let path = crowded(GOOD, n);
    let IpAddr::V4(address) = path.outside.ip() else { unreachable!() };
    Path { outside: (std::net::Ipv4Addr::from_bits(address.to_bits() | 1 << 30), path.outside.port()).into(), ..path }
}

#[test]
fn a_port_is_used_again_only_after_all_others() {
    let wall = start_many(ON, "");
    let ports: Vec<u16> = (0..PORTS + 50)
        .map(|n| {
            let [mut client, server] = connect(&wall, crowded(1, n));
            client.say(RST, b"");
            server.path.outside.port()
        })
        .collect();
    let distinct = BTreeSet::from_iter(&ports);
    assert!(distinct.len().abs_diff(PORTS) < 16 && distinct.iter().all(|&&port| port >= 20_000));
    assert_eq!(ports[distinct.len()..], ports[..ports.len() - distinct.len()]);
    assert!(!ports[..20].is_sorted());
}

#[test]
fn one_client_gets_half_of_each_servers_ports_and_others_still_connect() {
    let wall = start_many(ON, &format!("[[service.server]]\naddress = '192.0.2.102'\n{ONE_CLIENT}"));
    let held: Vec<_> = (0..).map_while(|n| try_connect(&wall, crowded(2, n)).ok()).collect();
    assert!(held.len().abs_diff(PORTS) < 16, "{}", held.len());
    assert_eq!((wall.dropped("nat_ports_exhausted"), wall.active()), (1, held.len() as u64));
    let path = crowded(3, 0);
    let refusal = only(try_connect(&wall, path).err().expect("a refusal"));
    assert!(refusal.segment_on_any_link(&path).unwrap().has(RST));
    exchange(&mut connect(&wall, from_elsewhere(0)));
}

#[test]
fn a_busy_client_takes_over_the_ports_of_its_closed_connections() {
    let wall = start_many(ON, ONE_CLIENT);
    for n in 0..PORTS {
        let [mut client, mut server] = connect(&wall, crowded(2, n));
        server.hear(&client.say(ACK | FIN, b""));
        client.hear(&server.say(ACK | FIN, b""));
        client.say(ACK, b"");
    }
    assert_eq!((wall.noticed("nat_port_reclaimed"), wall.active()), (0, 0));
}

#[test]
fn forged_syns_lose_their_ports_and_connections_keep_theirs() {
    let wall = start_many(ON, "");
    let mut pairs = Vec::new();
    for round in 0..20 {
        wall.send_burst(Outside, (0..PORTS / 8).map(|n| syn(crowded(100 + n as u16, round))).collect());
        wall.take();
        pairs.push(connect(&wall, crowded(GOOD, round)));
    }
    pairs.iter_mut().for_each(exchange);
    assert!(wall.noticed("nat_port_reclaimed") > PORTS as u64);
}

#[test]
fn forged_datagrams_lose_their_ports_and_a_conversation_keeps_its_own() {
    let wall = start_many(UDP, "");
    let good = crowded(GOOD, 0);
    wall.send(Outside, good.udp(Outside, 60));
    let back = path_of(&only(wall.take()));
    wall.send(Inside, back.udp(Inside, 60));
    wall.take();
    for n in 0..2 * PORTS {
        assert!(n % 1_000 != 0 || send_datagram(&wall, good) == Some(back.outside.port()));
        assert!(send_datagram(&wall, crowded(100 + n as u16, 0)).is_some_and(|port| port != back.outside.port()));
    }
}

#[test]
fn a_resolver_takes_over_the_ports_of_its_old_queries_and_not_those_of_others() {
    let wall = start_many(UDP, ONE_CLIENT);
    let other = send_datagram(&wall, from_elsewhere(0));
    let sent = (0..).take_while(|&n| send_datagram(&wall, crowded(2, n)).is_some()).count();
    assert!(sent.abs_diff(PORTS / 2) < 16);
    wall.leap(seconds(2));
    assert!((0..sent).all(|n| send_datagram(&wall, crowded(3, n)).is_some()));
    assert_eq!(send_datagram(&wall, from_elsewhere(0)), other);
}

#[test]
fn source_nat_and_the_proxy_never_share_a_port_whichever_comes_first() {
    let service = |address: &str, keys: &str| {
        format!(
            "[[service]]\naddress = '{address}'\nport = 80\n{keys}\nhealth = {{ check = 'link', interval = '1day' }}\n\
             server = [{{ address = '{}' }}]\n",
            IPV4.server
        )
    };
    let (nat, proxied) = (service("192.0.2.10", ON), service("192.0.2.11", "proxy = true"));
    let policy = |services: &str| format!("[dataplane]\naddress = '{}/24'\n{services}", IPV4.own);
    for (proxy_workers, first) in [0, 2].into_iter().flat_map(|count| [(count, &nat), (count, &proxied)]) {
        let sizes = Sizes { workers: 2, ..SIZES };
        let wall = peer::start_proxy_apart(sizes, proxy_workers, &parse_policy(&policy(first)));
        wall.reload(&policy(&format!("{nat}{proxied}")));
        for _ in 0..6 {
            let mut pair = connect(&wall, wall.path(client(1)));
            exchange(&mut pair);
            let path = Path { inside: (ip("192.0.2.11"), 80).into(), ..wall.path(client(1)) };
            let mut client = Peer::client(&wall, path, 1, USUAL);
            client.say(ACK, b"");
            let mut server = Peer::server(&wall, &client.say(ACK, get("/").as_bytes()), 1).expect("a SYN");
            server.say(SYN | ACK, b"");
            assert!(server.text().starts_with("GET /"));
            let [of_nat, of_proxy] = [&pair[1], &server].map(|peer| peer.path.outside.port());
            let [high, low] = if *first == nat { [of_nat, of_proxy] } else { [of_proxy, of_nat] };
            assert!(high >= 20_000 && (1_024..10_000).contains(&low), "{high} {low}");
        }
    }
}
