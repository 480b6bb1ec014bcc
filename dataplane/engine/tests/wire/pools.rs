//! Choosing servers, and translating to and from them.

use std::net::{IpAddr, SocketAddr};

use crate::harness::{
    ACK, Arrival, FIN, Inside, Outside, Path, RST, SYN, Seen, Segment, Servers, WORKERS, Wall, arp, both_versions,
    client, get, ip, seconds,
};

const HOSTS: [&str; 4] = ["192.0.2.101", "192.0.2.102", "192.0.2.103", "2001:db8::101"];

/// `service` adds to the service, and each of `servers` to one more of its servers.
fn policy(service: &str, servers: &[&str]) -> String {
    let servers = HOSTS
        .iter()
        .zip(servers)
        .map(|(host, rest)| format!("[[service.server]]\naddress = '{host}'\nport = 8080\n{rest}\n"));
    format!("{}{service}\n{}", head("192.0.2.10"), servers.collect::<String>())
}

fn head(address: &str) -> String {
    format!(
        "[dataplane]\naddress = ['192.0.2.250/24', '2001:db8::250/64']\n\
         [[service]]\nname = 'web'\naddress = '{address}'\nport = 80\nhealth = {{ check = 'link', interval = '1h' }}\n"
    )
}

fn start(workers: usize, policy: &str) -> Wall {
    let wall = Wall::new(workers, policy);
    Servers::bring_up(&wall, &HOSTS);
    wall
}

fn at_server(path: Path, server: usize) -> Path {
    Path { inside: SocketAddr::new(ip(HOSTS[server]), 8080), ..path }
}

/// What came out for either end of `path`, whatever its link addresses.
fn arrivals(frames: &[Seen], path: &Path) -> Vec<Segment> {
    let as_usual = |seen: &Seen| [&path.tcp(seen.to.other(), &Segment::default())[..12], &seen.frame[12..]].concat();
    frames.iter().filter_map(|seen| Seen { to: seen.to, frame: as_usual(seen) }.segment(path)).collect()
}

fn segment(seq: u32, ack: u32, flags: u8, data: &str) -> Segment {
    Segment { seq, ack, flags, data: data.into() }
}

/// Shakes hands, and returns the server; or else what the client got.
fn connect(wall: &Wall, path: Path) -> Result<usize, Vec<Segment>> {
    wall.send(Outside, path.tcp(Outside, &segment(0, 0, SYN, "")));
    let frames = wall.take();
    let is_chosen = |&server: &usize| !arrivals(&frames, &at_server(path, server)).is_empty();
    let server = (0..HOSTS.len()).find(is_chosen).ok_or_else(|| arrivals(&frames, &path))?;
    wall.send(Inside, at_server(path, server).tcp(Inside, &segment(0, 1, SYN | ACK, "")));
    assert_eq!(arrivals(&wall.take(), &path).len(), 1, "the answer was not translated");
    wall.send(Outside, path.tcp(Outside, &segment(1, 1, ACK, "")));
    wall.take();
    Ok(server)
}

fn reset(wall: &Wall, path: Path) {
    wall.send(Outside, path.tcp(Outside, &segment(1, 1, RST, "")));
    wall.take();
}

/// How many of `count` new connections each server gets.
fn spread(wall: &Wall, count: u16) -> [usize; 3] {
    let chosen: Vec<usize> = (0..count).filter_map(|number| connect(wall, wall.path(client(number))).ok()).collect();
    [0, 1, 2].map(|server| chosen.iter().filter(|&&each| each == server).count())
}

#[test]
fn round_robin_follows_the_weights_on_any_number_of_workers() {
    for workers in WORKERS {
        let wall = start(workers, &policy("", &["weight = 300", "weight = 100", "enabled = false"]));
        assert_eq!(spread(&wall, 40), [30, 10, 0]);
    }
}

#[test]
fn explain_foresees_the_server_with_its_limits_and_takes_no_turn() {
    let policy = policy("", &["max_connections = 1", "max_connections = 2"]);
    assert!(Wall::new(1, &policy).explain(client(1), "/").no_server);
    let wall = start(2, &policy);
    for _ in 0..3 {
        let said = wall.explain(client(1), "/");
        let server = connect(&wall, wall.path(client(1))).expect("a server");
        assert_eq!(said.next_server, Some(SocketAddr::new(ip(HOSTS[server]), 8080)));
        let caps: Vec<_> = said.limits.iter().map(|limit| (limit.concurrent, limit.exceeded)).collect();
        assert_eq!((caps, said.no_server), (vec![(Some(server as u64 + 1), false)], false));
    }
    assert!(wall.explain(client(1), "/").limits[0].exceeded);
}

#[test]
fn least_connections_fills_the_emptiest() {
    let wall = start(2, &policy("", &[""]));
    assert_eq!(spread(&wall, 6), [6, 0, 0]);
    wall.reload(&policy("schedule = 'least_connections'", &["", "", "weight = 2000"]));
    Servers::bring_up(&wall, &HOSTS);
    assert_eq!(spread(&wall, 18), [0, 6, 12]);
}

#[test]
fn under_persistence_a_change_of_pool_moves_only_the_clients_it_must() {
    let wall = start(2, &policy("schedule = 'persistent'", &["", "", "weight = 2000"]));
    let place =
        || (0..800).map(|number| connect(&wall, wall.path(client(number))).expect("a server")).collect::<Vec<_>>();
    let before = place();
    assert_eq!(before, place());
    assert!((360..440).contains(&before.iter().filter(|&&server| server == 2).count()));
    wall.reload(&policy("schedule = 'persistent'", &["enabled = false", "", "weight = 2000"]));
    assert!(before.iter().zip(place()).all(|(&old, new)| new != 0 && (old == 0 || old == new)));
}

#[test]
fn full_servers_are_skipped_exactly_and_are_eligible_again_at_once() {
    for workers in WORKERS {
        let wall =
            start(workers, &policy("", &["max_connections = 1", "max_connections = 4", "connections_per_second = 3"]));
        let first = wall.path(client(99));
        assert_eq!(connect(&wall, first).ok(), Some(0));
        assert_eq!(spread(&wall, 20), [0, 4, 3]);
        assert!(connect(&wall, wall.path(client(1))).is_err_and(|got| got[0].has(RST)));
        reset(&wall, first);
        assert_eq!(spread(&wall, 5), [1, 0, 0]);
        wall.advance(seconds(1));
        assert_eq!(spread(&wall, 5), [0, 0, 3]);
        let service = wall.stats().services.remove(0);
        assert_eq!(service.blocked_concurrency + service.blocked_connection_rate, 20);
        assert_eq!(service.servers.iter().map(|server| server.active).collect::<Vec<_>>(), [1, 4, 6]);
    }
}

#[test]
fn with_fail_on_rate_limit_an_http_client_gets_the_error_response() {
    let options = "[options]\nfail_on_rate_limit = true\nerror_response = '503'\n";
    let wall = start(2, &(options.to_owned() + &policy("", &["max_connections = 1", ""])));
    assert_eq!(spread(&wall, 2), [1, 1, 0]);
    let path = wall.path(client(1));
    let first = connect(&wall, path).expect_err("a refusal").remove(0);
    let again = connect(&wall, path).expect_err("a refusal").remove(0);
    assert_eq!((first.flags, first.ack, first.seq), (SYN | ACK, 1, again.seq));
    wall.send(Outside, path.tcp(Outside, &segment(1, first.seq, ACK, &get("/"))));
    assert_eq!(wall.take(), []);
    wall.send(Outside, path.tcp(Outside, &segment(1, first.seq.wrapping_add(1), ACK, &get("/"))));
    let answer = arrivals(&wall.take(), &path).remove(0);
    assert!(answer.has(FIN) && answer.data.starts_with(b"HTTP/1.1 503 Service Unavailable\r\nRetry-After: 1\r\n"));
    wall.advance(seconds(60));
    assert_eq!((wall.stats().tables.flows, wall.stats().connections.refused_concurrency), (2, 1));
}

#[test]
fn a_sub_service_has_limits_of_its_own_under_its_parents() {
    let sub = |name: &str, host: usize, rest: &str| {
        format!(
            "[[service.sub]]\nname = '{name}'\n{rest}\n[[service.sub.server]]\naddress = '{}'\nport = 8080\n",
            HOSTS[host]
        )
    };
    let subs = sub("a", 0, "max_connections = 2\nrequests_per_second = 1") + &sub("b", 1, "");
    let wall = start(2, &policy(&format!("max_connections = 7\n{subs}"), &[]));
    let path = wall.path(client(99));
    assert_eq!((connect(&wall, path).ok(), spread(&wall, 10)), (Some(0), [1, 5, 0]));
    wall.send(Outside, path.tcp(Outside, &segment(1, 1, ACK, &get("/").repeat(2))));
    assert_eq!(arrivals(&wall.take(), &at_server(path, 0))[0].data, get("/").as_bytes());
    let a = wall.stats().services.remove(0).subs.remove(0);
    assert_eq!((a.active, a.requests, a.blocked_request_rate), (2, 1, 1));
}

/// One server, of the client's IP version.
fn single(client: IpAddr, rest: &str) -> (String, usize) {
    let (address, server) = if client.is_ipv4() { ("192.0.2.10", 0) } else { ("2001:db8::10", 3) };
    (format!("{}{rest}\n[[service.server]]\naddress = '{}'\nport = 8080\n", head(address), HOSTS[server]), server)
}

#[test]
fn our_own_segments_are_translated_too() {
    for client in both_versions() {
        let (policy, server) = single(client, "");
        let wall = start(4, &(policy + "[[rule]]\nname = 'no'\nrate = '1/h'\nstatus = 429"));
        wall.set_arrival(Arrival::On([0, 3]));
        let (path, request) = (wall.path(client), get("/"));
        assert_eq!(connect(&wall, path).ok(), Some(server));
        wall.send(Outside, path.tcp(Outside, &segment(1, 1, ACK, &request.repeat(2))));
        wall.take();
        let (asked, response) = (1 + request.len() as u32, "HTTP/1.1 204 No Content\r\n\r\n");
        wall.send(Inside, at_server(path, server).tcp(Inside, &segment(1, asked, ACK, response)));
        wall.send(Outside, path.tcp(Outside, &segment(2 * asked - 1, 1 + response.len() as u32, ACK, "")));
        let frames = wall.take();
        assert!(arrivals(&frames, &at_server(path, server)).iter().any(|got| got.has(RST) && got.seq == asked));
        assert!(arrivals(&frames, &path).iter().any(|got| got.data.starts_with(b"HTTP/1.1 429")));
    }
}

#[test]
fn datagrams_and_their_fragments_are_translated_each_way() {
    for client in both_versions() {
        let (policy, server) = single(client, "protocol = 'udp'");
        let wall = start(4, &policy);
        let (front, back) = (wall.path(client), at_server(wall.path(client), server));
        let back = Path { outside: front.outside, ..back };
        for (from, sent, expected) in [(Outside, front, back), (Inside, back, front)] {
            let frames = |path: Path| [vec![path.udp(from, 100)], path.udp_fragments(from, 3_000, 7, 1_200)].concat();
            frames(sent).into_iter().rev().for_each(|frame| wall.send(from, frame));
            let sorted = |frames: Vec<Vec<u8>>| {
                frames.iter().map(|frame| frame[12..].to_vec()).collect::<std::collections::BTreeSet<_>>()
            };
            assert_eq!(sorted(wall.take().into_iter().map(|seen| seen.frame).collect()), sorted(frames(expected)));
        }
        assert_eq!(wall.active(), 1);
    }
}

#[test]
fn a_drained_server_keeps_its_connections_and_gets_no_reconnection() {
    let wall = start(2, &policy("", &[""]));
    let path = wall.path(client(1));
    assert_eq!(connect(&wall, path).ok(), Some(0));
    wall.reload(
        &policy("", &["", ""])
            .replacen(HOSTS[0], HOSTS[2], 1)
            .replace("port = 8080\n\n[[", "port = 8080\nenabled = false\n[["),
    );
    Servers::bring_up(&wall, &HOSTS);
    wall.send(Inside, at_server(path, 0).tcp(Inside, &segment(1, 1, ACK, "more")));
    assert_eq!(arrivals(&wall.take(), &path)[0].data, b"more");
    reset(&wall, path);
    assert_eq!(connect(&wall, path).ok(), Some(1));
    assert_eq!((wall.stats().connections.admitted, wall.active()), (2, 1));
}

#[test]
fn a_udp_flow_stays_on_a_removed_server_for_as_long_as_that_replies() {
    let wall = start(2, &policy("protocol = 'udp'", &[""]));
    let path = wall.path(client(1));
    let reaches = |server: usize| {
        wall.send(Outside, path.udp(Outside, 100));
        wall.take().iter().any(|seen| seen.frame[12..] == at_server(path, server).udp(Outside, 100)[12..])
    };
    assert!(reaches(0));
    wall.reload(&policy("protocol = 'udp'", &[""]).replace(HOSTS[0], HOSTS[1]));
    Servers::bring_up(&wall, &HOSTS);
    for _ in 0..10 {
        assert!(reaches(0));
        wall.send(Inside, at_server(path, 0).udp(Inside, 100));
        wall.advance(seconds(5));
    }
    assert!(reaches(0));
    wall.advance(seconds(8));
    assert!(reaches(1));
}

#[test]
fn an_open_connection_follows_its_server_to_a_new_link_address() {
    let wall = start(2, &policy("", &[""]));
    let (path, moved) = (wall.path(client(1)), [2, 9, 9, 9, 9, 9]);
    assert_eq!(connect(&wall, path).ok(), Some(0));
    let claim = arp(1, (&moved, ip(HOSTS[0])), (&[0; 6], ip(HOSTS[0])));
    wall.send(Inside, [&[0xff; 6], &moved[..], &claim].concat());
    wall.advance(seconds(1));
    wall.take();
    wall.send(Outside, path.tcp(Outside, &segment(1, 1, ACK, "")));
    assert_eq!(wall.take()[0].frame[..6], moved);
}

#[test]
fn one_client_port_never_meets_one_server_twice() {
    let second = head("192.0.2.11").replace("'web'", "'other'");
    let (_, second) = second.split_at(second.find("[[service]]").expect("a service"));
    let servers = &policy("", &["", ""])[head("192.0.2.10").len()..];
    let wall = start(2, &format!("{}{second}{servers}", policy("", &[""])));
    let path = wall.path(client(1));
    let other = Path { inside: SocketAddr::new(ip("192.0.2.11"), 80), ..path };
    assert_eq!([path, other].map(|path| connect(&wall, path).ok()), [Some(0), Some(1)]);
    assert!(!wall.crosses(Outside, at_server(path, 0).tcp(Outside, &segment(0, 0, SYN, ""))));
    assert_eq!(wall.dropped("pool_conflict"), 1);
}

#[test]
fn after_a_restart_a_server_that_speaks_keeps_its_client() {
    let wall = start(2, &policy("", &["", ""]));
    let path = wall.path(client(1));
    wall.send(Outside, path.tcp(Outside, &segment(10, 500, ACK, "")));
    wall.send(Inside, at_server(path, 1).tcp(Inside, &segment(500, 10, ACK, "more")));
    assert_eq!(arrivals(&wall.take(), &path)[0].data, b"more");
    wall.send(Outside, path.tcp(Outside, &segment(10, 504, ACK, "")));
    assert_eq!((arrivals(&wall.take(), &at_server(path, 1)).len(), wall.active()), (1, 1));
}

#[test]
fn a_silent_connection_gives_up_its_slot_and_keeps_its_server_for_a_day() {
    let wall = start(2, &policy("", &["", ""]));
    let paths = [(); 2].map(|()| wall.path(client(1)));
    assert_eq!(paths.map(|path| connect(&wall, path).ok()), [Some(0), Some(1)]);
    wall.leap(seconds(7_200));
    assert_eq!((wall.active(), wall.stats().tables.keys), (0, 0));
    wall.send(Outside, paths[1].tcp(Outside, &segment(1, 1, ACK, "more")));
    assert_eq!((arrivals(&wall.take(), &at_server(paths[1], 1)).len(), wall.active()), (1, 1));
    wall.leap(seconds(23 * 3_600));
    assert_eq!((wall.active(), wall.stats().tables.flows), (0, 1));
}

#[test]
fn datagrams_that_servers_start_from_their_own_port_cross_unchanged() {
    let wall = start(2, &policy("protocol = 'udp'", &["", ""]));
    let early = wall.path(client(1));
    assert!(
        !wall.crosses(Inside, at_server(early, 0).udp(Inside, 100)),
        "it may answer a client from before the start"
    );
    assert!(wall.crosses(Inside, at_server(early, 1).udp(Inside, 100)));
    wall.advance(seconds(120));
    let late = wall.path(client(2));
    for (from, server) in [(Inside, 0), (Inside, 1), (Outside, 0), (Outside, 1)] {
        assert!(wall.crosses(from, at_server(late, server).udp(from, 100)));
    }
}

#[test]
fn nothing_for_a_virtual_address_crosses_as_it_is() {
    let wall = Wall::new(1, &policy("", &[""]));
    let is_reset = |path: Path| connect(&wall, path).expect_err("no server").iter().any(|got| got.has(RST));
    assert!(!is_reset(wall.path(client(1))), "the server is still being looked up");
    assert!(is_reset(wall.path(client(1)).to_port(81)));
    wall.advance(seconds(30));
    assert!(is_reset(wall.path(client(1))));
    assert_eq!((wall.dropped("no_server"), wall.dropped("not_served")), (2, 1));
}
