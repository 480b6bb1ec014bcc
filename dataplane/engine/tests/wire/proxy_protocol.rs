//! Connections that start with a PROXY header: inline, before a hello, and on a proxied service.

use std::net::IpAddr;
use std::ops::Range;

use crate::harness::peer::{Peer, USUAL, assert_all_ends, config, start_proxy};
use crate::harness::*;

const TRUST: &str = "[client]\ntrusted_proxies = '203.0.113.0/24'\nexempt = '203.0.113.0/24'\n";
const NAMES: &str =
    "[[rule]]\nname = 'names'\ncount = 'connections'\nkey = '$ip $sni'\nrate = '1/day'\naction = 'reset'\n";
const VERSIONS: [fn(IpAddr) -> Vec<u8>; 2] = [text, binary];

fn balancer() -> IpAddr {
    ip("203.0.113.1")
}

fn each_once() -> String {
    format!("{TRUST}{}key = '$ip'\n", allow_requests(1))
}

fn text(client: IpAddr) -> Vec<u8> {
    format!("PROXY TCP{} {client} {client} 4711 80\r\n", if client.is_ipv4() { 4 } else { 6 }).into()
}

fn signed(command: u8, family: u8, rest: &[u8]) -> Vec<u8> {
    [b"\r\n\r\n\0\r\nQUIT\n", &[command, family][..], &(rest.len() as u16).to_be_bytes(), rest].concat()
}

/// With a TLV that reads like a request.
fn binary(client: IpAddr) -> Vec<u8> {
    let rest = [&octets(client), &octets(client), &b"\x12\x67\0\x50\x04\0\x08\nGET /\r\n"[..]].concat();
    signed(0x21, if client.is_ipv4() { 0x11 } else { 0x21 }, &rest)
}

fn local() -> Vec<u8> {
    signed(0x20, 0, b"")
}

fn with_get(header: &[u8], lines: &str) -> Vec<u8> {
    [header, format!("GET / HTTP/1.1\r\nHost: a\r\n{lines}\r\n").as_bytes()].concat()
}

/// Whether the server gets all of `bytes`, sent in these parts.
fn passes_in(wall: &Wall, path: Path, bytes: &[u8], parts: &[Range<usize>]) -> bool {
    let mut connection = wall.connect_on(path);
    connection.write(Outside, bytes);
    parts.iter().for_each(|part| connection.transmit(Outside, part.clone()));
    let has_all = connection.server.received == bytes && !connection.server.is_reset;
    connection.reset(Outside);
    has_all
}

fn passes(wall: &Wall, from: IpAddr, bytes: &[u8]) -> bool {
    passes_in(wall, wall.path(from), bytes, std::slice::from_ref(&(0..bytes.len())))
}

/// A byte at a time, forwards and backwards, and cut at each byte: in order, resent and reordered.
fn deliveries(len: usize) -> impl Iterator<Item = Vec<Range<usize>>> {
    let bytes = (0..len).map(|at| at..at + 1);
    let cuts = (1..len).flat_map(move |cut| [vec![0..cut, cut..len], vec![0..cut, 0..len], vec![cut..len, 0..cut]]);
    [bytes.clone().collect(), bytes.rev().collect()].into_iter().chain(cuts)
}

#[test]
fn requests_count_for_the_client_in_the_header_however_it_arrives() {
    for header in VERSIONS {
        let (wall, watching) =
            (Wall::new(2, &each_once()), Wall::new(1, &format!("options.dry_run = true\n{}", each_once())));
        let (len, mut count) = (with_get(&header(client(0x6464)), "").len(), 0);
        // All these addresses are as long as each other.
        let clients = (100..200).flat_map(|high| (100..200).map(move |low| client(high << 8 | low)));
        for (parts, client) in deliveries(len).zip(clients) {
            let bytes = with_get(&header(client), "");
            let outcomes =
                [&wall, &wall, &watching, &watching].map(|wall| passes_in(wall, wall.path(balancer()), &bytes, &parts));
            assert_eq!(outcomes, [true, false, true, true], "{parts:?}");
            count += 1;
        }
        assert_eq!([wall.tally("requests"), watching.tally("requests")], [(2 * count, count); 2]);
        assert_eq!([wall.noticed("not_http"), wall.noticed("unnamed_client")], [0, 0]);
    }
}

#[test]
fn the_client_is_answered_and_is_remembered_over_a_reload() {
    for (header, address) in VERSIONS.into_iter().flat_map(|header| both_versions().map(|address| (header, address))) {
        let wall = Wall::new(2, &each_once());
        let mut connection = wall.connect(balancer());
        connection.send(Outside, header(address));
        assert_eq!(connection.request(&get("/")), Outcome::Status(200));
        wall.reload(&each_once());
        assert_eq!(connection.request(&get("/")), Outcome::Status(429));
        assert_eq!(wall.request(address, &get("/")), Outcome::Status(429));
    }
}

#[test]
fn what_the_client_sends_behind_the_header_cannot_rename_it() {
    let (forged, other) = ("X-Forwarded-For: 10.0.0.2\r\n", text(client(2)));
    for (setting, start, lines, charged) in [
        ("", text(client(1)), forged, Some(1)),
        ("", [binary(client(1)), other.clone()].concat(), "", Some(1)),
        ("", [&b"PROXY UNKNOWN\r\n"[..], &other].concat(), "", None),
        ("", [local(), other.clone()].concat(), "", None),
        // A second trusted proxy is the client of the first.
        ("", text(ip("203.0.113.2")), forged, Some(2)),
        ("address_from = 'proxy-protocol'", text(ip("203.0.113.2")), forged, None),
        ("address_from = 'proxy-protocol'", Vec::new(), forged, None),
        ("address_from = 'x-real-ip'", text(client(1)), "X-Real-IP: 10.0.0.2\r\n", Some(1)),
    ] {
        let wall = Wall::new(1, &each_once().replace("[client]", &format!("[client]\n{setting}")));
        assert!(passes(&wall, balancer(), &with_get(&start, lines)));
        let is_spent = |number: &u16| wall.served(client(*number), &get("/"), 1) == 0;
        assert_eq!([1, 2].into_iter().find(is_spent), charged, "{setting} {}", start.escape_ascii());
        let is_unnamed = charged.is_none() && !start.starts_with(&local());
        assert_eq!(wall.noticed("unnamed_client"), u64::from(is_unnamed), "{setting} {}", start.escape_ascii());
    }
}

#[test]
fn a_strangers_header_is_passed_over_and_not_believed() {
    for start in [text(client(2)), binary(client(2)), local(), [text(client(2)), binary(client(3))].concat()] {
        let wall = Wall::new(1, &each_once());
        assert_eq!([(); 2].map(|()| passes(&wall, client(1), &with_get(&start, ""))), [true, false]);
        assert_eq!([1, 2].map(|number| wall.served(client(number), &get("/"), 1)), [0, 1]);
        assert_eq!(wall.noticed("untrusted_proxy_header"), 2);
    }
}

#[test]
fn a_broken_header_hides_no_request() {
    for start in [&b"PROXY TCP4 ::1 x 01 2\r\n"[..], b"PROXY UNKNOWN HTTP/1.1\r\n", &signed(0x22, 0x11, &[0; 12])] {
        let wall = Wall::new(1, &each_once());
        assert!(!passes(&wall, client(1), &with_get(start, "")));
        assert_eq!(wall.noticed("malformed_proxy_header"), 1);
        let watching = Wall::new(1, "");
        assert!(passes(&watching, client(1), &with_get(start, "")));
    }
}

#[test]
fn a_request_that_starts_as_a_header_might_is_still_one() {
    for bytes in ["\r\n\r\nGET / HTTP/1.1\r\n\r\n", "PROXY / HTTP/1.1\r\n\r\n", "PUT / HTTP/1.1\r\n\r\n"] {
        let wall = Wall::new(1, &format!("{NAMES}{}key = '$ip'\nwhen.method = '^(GET|PROXY|PUT)$'", allow_requests(1)));
        for (parts, number) in deliveries(bytes.len()).zip(1..) {
            let outcomes = [(); 2].map(|()| passes_in(&wall, wall.path(client(number)), bytes.as_bytes(), &parts));
            assert_eq!(outcomes, [true, false], "{bytes} {parts:?}");
        }
    }
}

#[test]
fn a_header_that_is_resent_as_tls_ends_no_inspection() {
    let wall = Wall::new(1, &(each_once() + NAMES));
    let mut connection = wall.connect(client(1));
    let range = connection.write(Outside, text(client(2)));
    let header = connection.segment(Outside, range);
    connection.inject(Outside, &header);
    connection.inject(Outside, &Segment { data: vec![22], ..header });
    assert_eq!([(); 2].map(|()| connection.request(&get("/"))), [Outcome::Status(200), Outcome::Status(429)]);
}

#[test]
fn server_names_are_read_behind_a_header_and_count_for_its_client() {
    let hello = records(&hello_message(&["a"], 0), 512);
    for (port, header) in [443, 80].into_iter().flat_map(|port| VERSIONS.map(|header| (port, header))) {
        let wall = Wall::new(1, &format!("{TRUST}{NAMES}when.client = '10.0.0.0/8'"));
        let clients = (100..200).flat_map(|high| (100..200).map(move |low| client(high << 8 | low)));
        for (parts, client) in deliveries(header(client(0x6464)).len() + hello.len()).zip(clients) {
            let bytes = [header(client), hello.clone()].concat();
            let outcomes = [(); 2].map(|()| passes_in(&wall, wall.path(balancer()).to_port(port), &bytes, &parts));
            assert_eq!(outcomes, [true, false], "{port} {parts:?}");
        }
        let is_passed = |from, start: Vec<u8>| {
            let bytes = [start, hello.clone()].concat();
            passes_in(&wall, wall.path(from).to_port(port), &bytes, std::slice::from_ref(&(0..bytes.len())))
        };
        assert_eq!([2, 3].map(|claimed| is_passed(client(1), header(client(claimed)))), [true, false]);
        assert_eq!([local(), local(), Vec::new()].map(|start| is_passed(balancer(), start)), [true; 3]);
        let counts = wall.stats().connections;
        assert_eq!((counts.admitted + counts.refused_rate, wall.stats().packets.held), (counts.attempted, 0));
    }
}

#[test]
fn a_client_that_waits_for_its_server_after_the_header_has_no_deadline() {
    let wall = Wall::new(1, &format!("{TRUST}{NAMES}"));
    let mut connection = wall.connect_on(wall.path(balancer()).to_port(25));
    connection.send(Outside, text(client(1)));
    wall.advance(seconds(70));
    connection.send(Outside, "HELO a\r\n");
    assert!(connection.server.text().ends_with("HELO a\r\n") && wall.noticed("hello_timeout") == 0);
}

/// What a proxied service does with `bytes`: the head that its server gets, or else its own answer.
fn proxied(wall: &Wall, from: IpAddr, bytes: &[u8], step: usize) -> String {
    let mut client = Peer::client(wall, wall.path(from), 1, USUAL);
    let frames: Vec<_> = bytes.chunks(step).flat_map(|part| client.say(ACK, part)).collect();
    let Some(mut server) = Peer::server(wall, &frames, 1) else { return client.text() };
    server.say(SYN | ACK, b"");
    server.text()
}

#[test]
fn a_proxied_service_takes_the_header_from_trusted_proxies_only() {
    for (header, step) in VERSIONS.into_iter().flat_map(|header| [1, 20, 1_400].map(|step| (header, step))) {
        let wall = start_proxy(SIZES, &parse_policy(&config(&each_once())));
        let request =
            |number| with_get(&header(client(number)), "X-Forwarded-For: 10.0.0.9\r\nX-Forwarded-Proto: https\r\n");
        for number in [1, 2] {
            let head = proxied(&wall, balancer(), &request(number), step);
            assert!(
                head.contains(&format!("For: 10.0.0.9, 10.0.0.{number}\r\n")) && head.contains("Proto: http\r\n"),
                "{head}"
            );
        }
        assert!(proxied(&wall, balancer(), &request(1), step).starts_with("HTTP/1.1 429"));
        assert!(proxied(&wall, balancer(), &with_get(&local(), ""), step).contains("For: 203.0.113.1\r\n"));
        assert!(proxied(&wall, client(3), &request(4), step).starts_with("HTTP/1.1 400"));
        assert!(proxied(&wall, balancer(), b"PROXY TCP4 x\r\n", step).starts_with("HTTP/1.1 400"));
        let notices = ["untrusted_proxy_header", "malformed_proxy_header", "unnamed_client"];
        assert_eq!(notices.map(|notice| wall.noticed(notice)), [1, 1, 0]);
        assert_all_ends(&wall, seconds(1_200));
    }
}
