//! Paths on which one direction goes round the box, and senders who would have it believe in one.

use std::net::{IpAddr, SocketAddr};

use ratewall_engine::LogEvent;
use ratewall_shared::stats::Direction::{self, Replies, Requests};

use crate::harness::*;

const ALWAYS: &str = "[options]\nsyn_cookies = 'always'\n";
const OTHER: &str = "192.0.2.11";

/// The web server's replies go round it.
fn one_way(workers: usize, toml: &str) -> Wall {
    let wall = Wall::new(workers, toml);
    wall.set_detours(&[(Inside, WEB.ip()), (Inside, ip("2001:db8::10"))]);
    wall
}

fn to_other(wall: &Wall, client: IpAddr) -> Path {
    Path { inside: SocketAddr::new(ip(OTHER), 80), ..wall.path(client) }
}

fn listed(wall: &Wall) -> Vec<(IpAddr, Direction)> {
    wall.notes();
    wall.stats().one_way_paths.iter().map(|path| (path.server, path.crosses)).collect()
}

fn log(wall: &Wall) -> Vec<String> {
    let line = |note| if let LogEvent::Complaint(line) = note { Some(line) } else { None };
    wall.notes().into_iter().filter_map(line).collect()
}

/// A SYN and a request, from a sender who hears nothing. No server gets them. Says whether the SYN crossed.
fn forge(wall: &Wall, path: Path) -> bool {
    let has_crossed = wall.crosses(Outside, path.tcp(Outside, &Segment { seq: 7, flags: SYN, ..Segment::default() }));
    wall.crosses(Outside, path.tcp(Outside, &Segment { seq: 8, ack: 1_234, flags: ACK, data: get("/").into() }));
    has_crossed
}

fn is_served(wall: &Wall, path: Path) -> bool {
    Connection::open(wall, path).is_some_and(|mut connection| {
        let is_served = connection.request(&get("/")) == Outcome::Status(200);
        connection.close();
        is_served
    })
}

#[test]
fn requests_are_limited_from_the_first_and_the_operator_is_told() {
    for (workers, address) in WORKERS.into_iter().zip(both_versions().into_iter().cycle()) {
        let wall = one_way(workers, &allow_requests(4));
        let mut kept = wall.connect(address);
        assert_eq!([(); 2].map(|()| kept.request(&get("/"))), [Outcome::Status(200); 2]);
        assert_eq!([(); 4].map(|()| wall.request(address, &get("/"))), [200, 200, 429, 429].map(Outcome::Status));
        assert_eq!(kept.request(&get("/refused")), Outcome::Status(429));
        assert!(kept.server.is_reset && !kept.server.text().contains("refused"));
        kept.close();

        wall.advance(seconds(1));
        let server = kept.path.inside.ip();
        assert!(matches!(&log(&wall)[..], [line] if line.contains(&format!("replies of {server} go round"))));
        assert_eq!((listed(&wall), wall.noticed("one_way_connection")), (vec![(server, Requests)], 5));
        wall.advance(seconds(30));
        assert_eq!((log(&wall).len(), wall.noticed("lost_framing")), (0, 0));
        wall.assert_nothing_is_left();
    }
}

#[test]
fn a_cap_holds_and_a_fin_a_rst_or_silence_frees_a_slot() {
    for port in [80, 443] {
        let wall = one_way(2, "[global]\nmax_connections = 3");
        let open = || Connection::open(&wall, wall.path(client(1)).to_port(port));
        for round in 0..9 {
            let mut connection = open().expect("a free slot");
            assert_eq!(connection.request(&get("/")), Outcome::Status(200));
            match round % 3 {
                0 => connection.close(),
                1 => connection.reset(Outside),
                _ => [Inside, Outside].into_iter().for_each(|side| connection.finish(side)),
            }
            assert_eq!(wall.active(), 0);
            let mut next = connection.successor();
            assert!(next.handshake() && wall.active() == 1, "the same ports serve again");
            next.close();
        }
        let mut kept: Vec<_> = (0..5).filter_map(|_| open()).collect();
        wall.advance(seconds(50));
        assert_eq!((kept.len(), wall.active()), (3, 3));
        wall.advance(seconds(11));
        assert_eq!((wall.active(), kept[0].request(&get("/"))), (0, Outcome::Status(200)));
    }
}

#[test]
fn a_connection_that_was_forgotten_is_read_from_its_next_request() {
    let wall = one_way(2, &allow_requests(2));
    let mut connection = wall.connect(client(1));
    for status in [200, 200, 429] {
        assert_eq!(connection.request(&get("/")), Outcome::Status(status));
        wall.advance(seconds(100));
    }
}

#[test]
fn uploads_losses_upgrades_and_long_talks_come_to_no_harm() {
    let policy = "[[rule]]\nname = 'one'\nkey = '$ip'\nconcurrent = 1\nstatus = 429";
    let wall = one_way(1, &format!("[options]\nrequest_body_timeout = '5s'\n{policy}"));
    let mut connection = wall.connect(client(1));
    assert!((0..300).all(|_| connection.request(&get("/")) == Outcome::Status(200)));

    let chunks = format!("10\r\n{:16}\r\n", "").repeat(20_000);
    connection.send(Outside, format!("POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n{chunks}"));
    // Its server may have closed its window.
    wall.advance(seconds(20));
    assert_eq!(connection.request("0\r\n\r\n"), Outcome::Status(200));

    let head = connection.write(Outside, get("/late"));
    connection.transmit(Outside, head.start + 9..head.end);
    connection.transmit(Outside, head.start..head.start + 9);
    assert_eq!(connection.request(""), Outcome::Status(200));

    connection.send(Outside, "GET / HTTP/1.1\r\nUpgrade: websocket\r\n\r\n");
    connection.send(Inside, "HTTP/1.1 101 Switching Protocols\r\n\r\n");
    connection.send(Outside, b"\x81\x01a");
    assert!(connection.server.received.ends_with(b"\x81\x01a"));
    let packets = wall.stats().packets;
    assert_eq!((wall.tally("one"), packets.generated, packets.sent), ((303, 0), 0, packets.received));
}

#[test]
fn behind_pipelined_requests_a_refusal_is_a_reset_and_corrupts_no_response() {
    let wall = one_way(1, &allow_requests(1));
    let (mut connection, len) = (wall.connect(client(1)), get("/").len());
    connection.send(Outside, get("/").repeat(2));
    connection.transmit(Outside, len..2 * len);
    assert_eq!((connection.server.text(), connection.client.is_reset), (get("/"), false));
    OK.as_bytes().chunks(9).for_each(|part| connection.send(Inside, part));
    connection.transmit(Outside, len..2 * len);
    assert_eq!((&*connection.client.text(), connection.client.is_reset, connection.server.is_reset), (OK, true, true));
}

#[test]
fn server_names_are_limited_and_an_admitted_hello_never_times_out() {
    let wall = one_way(1, "[[rule]]\ncount = 'connections'\nkey = '$sni'\nrate = '1/day'\naction = 'reset'");
    let mut both = [(); 2].map(|()| wall.connect_on(wall.path(client(1)).to_port(443)));
    both.iter_mut().for_each(|connection| connection.send(Outside, hello("example.com")));
    assert_eq!(both.each_ref().map(|each| each.client.is_reset), [false, true]);
    for _ in 0..4 {
        wall.advance(seconds(30));
        both[0].send(Outside, "more");
    }
    assert_eq!((both[0].server.received.len(), wall.noticed("hello_timeout")), (hello("example.com").len() + 16, 0));
}

#[test]
fn cookies_cost_one_connection_and_then_spare_only_that_server() {
    let wall = one_way(4, &format!("{ALWAYS}{}", allow_requests(20)));
    let mut first = wall.connect(client(1));
    wall.advance(millis(400));
    first.deliver();
    assert!(first.client.is_reset, "it is told at once, so that it can try again");
    for _ in 0..10 {
        assert!(is_served(&wall, wall.path(client(1))) && is_served(&wall, to_other(&wall, client(1))));
    }
    assert_eq!(wall.request(client(1), &get("/")), Outcome::Status(429));
    wall.advance(seconds(1));
    assert_eq!((wall.stats().connections.cookies_issued, listed(&wall)), (11, vec![(WEB.ip(), Requests)]));
}

#[test]
fn a_flood_at_another_server_brings_out_cookies_for_that_one_alone() {
    let wall = one_way(1, "[global]\nmax_connections = 5000");
    let syn = Segment { seq: 7, flags: SYN, ..Segment::default() };
    for step in 0..40 {
        assert!(is_served(&wall, wall.path(client(1))));
        (0..100).for_each(|n| wall.send(Outside, to_other(&wall, client(2 + step * 100 + n)).tcp(Outside, &syn)));
        wall.take();
        wall.advance(millis(20));
    }
    assert!(wall.stats().connections.cookies_issued > 2_000);
}

#[test]
fn a_path_may_start_and_end_while_connections_are_open() {
    let wall = Wall::new(2, &format!("[global]\nmax_connections = 4\n{}", allow_requests(300)));
    let [mut talking, mut closing] = [(); 2].map(|()| wall.connect(client(1)));
    wall.advance(seconds(1));
    wall.set_detours(&[(Inside, WEB.ip())]);
    assert_eq!([&mut talking, &mut closing].map(|each| each.request(&get("/"))), [Outcome::Status(200); 2]);
    closing.close();
    let request = talking.write(Outside, get("/"));
    for _ in 0..15 {
        talking.transmit(Outside, request.clone());
        assert!(is_served(&wall, wall.path(client(2))));
        wall.advance(millis(200));
    }
    assert_eq!((talking.request(""), wall.active()), (Outcome::Status(200), 1));
    assert_eq!(listed(&wall), [(WEB.ip(), Requests)]);
    let seen = wall.stats().requests.seen;
    assert!(talking.request(&get("/")) == Outcome::Status(200) && is_served(&wall, wall.path(client(2))));

    wall.set_detours(&[]);
    assert_eq!([(); 2].map(|()| talking.request(&get("/"))), [Outcome::Status(200); 2]);
    assert_eq!(wall.stats().requests.seen, seen + 4);
    wall.advance(millis(200));
    assert_eq!(log(&wall), ["the one-way path of 192.0.2.10 is seen no more"]);
    talking.close();
    assert_eq!((wall.active(), listed(&wall)), (0, vec![]));
}

#[test]
fn where_only_some_replies_go_round_those_connections_pass_and_are_noticed() {
    let wall = Wall::new(2, &format!("[global]\nmax_connections = 2\n{}", allow_requests(300)));
    for _ in 0..20 {
        for detours in [&[][..], &[(Inside, WEB.ip())]] {
            wall.set_detours(detours);
            assert!(is_served(&wall, wall.path(client(1))));
            wall.advance(millis(200));
        }
    }
    wall.advance(seconds(2));
    assert_eq!((wall.noticed("unseen_handshake"), wall.active(), listed(&wall)), (20, 0, vec![]));
}

#[test]
fn forged_handshakes_change_nothing_for_a_server_whose_replies_cross() {
    for workers in WORKERS {
        // It answers new connections, or only the one that it has. The forged SYNs it ignores.
        for takes_connections in [true, false] {
            let rule = "[[rule]]\nkey = '$ip'\nrate = '1/day'\nstatus = 429";
            let wall = Wall::new(workers, rule);
            let mut download = wall.connect(client(1));
            download.send(Inside, "HTTP/1.1 200 OK\r\n\r\n");
            for step in 0..30 {
                assert!(forge(&wall, wall.path(client(2))) && forge(&wall, wall.path(client(2)).to_port(8080)));
                match takes_connections {
                    true => assert!(is_served(&wall, wall.path(client(10 + step)))),
                    false => download.send(Inside, "more"),
                }
                wall.advance(millis(400));
                assert_eq!(listed(&wall), []);
            }
            assert_eq!((wall.noticed("one_way_connection"), wall.served(client(2), &get("/"), 2)), (0, 1));
            wall.reload(&format!("{ALWAYS}{rule}"));
            assert!(!forge(&wall, wall.path(client(2))));
        }
    }
}

#[test]
fn an_ack_that_overtakes_the_first_answer_of_all_gains_nothing() {
    let wall = Wall::new(2, &format!("[global]\nmax_connections = 1\n{}", allow_requests(1)));
    let mut cheat = Connection::new(&wall, wall.path(client(1)));
    let blind =
        Segment { ack: 5, data: b"POST / HTTP/1.1\r\nContent-Length: 999".into(), ..cheat.bare(Outside, FIN | ACK) };
    assert!([cheat.syn(Outside), blind].iter().all(|each| wall.crosses(Outside, cheat.path.tcp(Outside, each))));
    assert!(cheat.handshake() && wall.active() == 1);
    assert_eq!([(); 2].map(|()| cheat.request(&get("/"))), [200, 429].map(Outcome::Status));
    wall.advance(seconds(1));
    assert_eq!(listed(&wall), []);
}

#[test]
fn a_client_that_acknowledges_what_was_never_sent_stays_under_strict_inspection() {
    let wall = Wall::new(1, &allow_requests(1));
    let mut cheat = wall.connect(client(1));
    let honest = cheat.bare(Outside, ACK);
    let data = b"POST / HTTP/1.1\r\nContent-Length: 999\r\n\r\n".into();
    let decoy = Segment { ack: honest.ack.wrapping_add(9), data, ..honest };
    for step in 0..20 {
        cheat.inject(Outside, &decoy);
        // The server answers every other probe.
        if step % 2 == 1 {
            cheat.inject(Inside, &cheat.bare(Inside, ACK));
        }
        wall.advance(millis(700));
    }
    assert_eq!((wall.dropped("out_of_window"), listed(&wall)), (20, vec![]));
    assert_eq!([(); 2].map(|()| cheat.request(&get("/"))), [200, 429].map(Outcome::Status));
}

#[test]
fn forged_handshakes_with_silent_addresses_leave_room_for_proven_clients() {
    for limit in ["max_connections = 50", "connections_per_second = 100"] {
        for addresses in [1, 5_000] {
            let wall = Wall::new(1, &format!("[global]\n{limit}"));
            for step in 0..100 {
                for number in step * 50..(step + 1) * 50 {
                    let inside = SocketAddr::new(client(20_000 + number % addresses), 80);
                    forge(&wall, Path { inside, ..wall.path(client(1_000 + number)) });
                }
                assert!(is_served(&wall, wall.path(client(step))) || step < 50, "{limit}, {addresses}, step {step}");
                wall.advance(millis(20));
            }
            assert!(log(&wall).iter().filter(|line| line.contains("one-way")).count() <= 20);
        }
    }
}

#[test]
fn switched_off_it_believes_in_no_path_and_still_frees_slots() {
    let wall =
        one_way(1, &format!("[options]\none_way_paths = false\n[global]\nmax_connections = 1\n{}", allow_requests(1)));
    assert_eq!(wall.served(client(1), &get("/"), 3), 3);
    wall.advance(seconds(2));
    assert_eq!((wall.noticed("unseen_handshake"), listed(&wall)), (3, vec![]));
}

#[test]
fn replies_that_cross_alone_pass_and_are_reported() {
    let wall = Wall::new(2, &format!("{ALWAYS}[global]\nmax_connections = 1\n{}", allow_requests(1)));
    wall.set_detours(&[(Outside, WEB.ip())]);
    assert_eq!(wall.served(client(1), &get("/"), 5), 5);
    assert!(is_served(&wall, to_other(&wall, client(1))));
    wall.advance(seconds(1));
    assert!(matches!(&log(&wall)[..], [line] if line.contains("only the replies of 192.0.2.10 cross")));
    assert_eq!((wall.noticed("replies_only_connection"), listed(&wall)), (5, vec![(WEB.ip(), Replies)]));
    wall.advance(seconds(70));
    assert_eq!(listed(&wall), []);
    wall.assert_nothing_is_left();
}

#[test]
fn the_answers_to_forged_syns_are_not_taken_for_replies_that_cross_alone() {
    let wall = Wall::new(1, "");
    let path = wall.path(client(1));
    for (from, seq, flags) in [(Outside, 7, SYN), (Outside, 8, RST), (Inside, 9, SYN | ACK), (Inside, 10, ACK)] {
        assert!(wall.crosses(from, path.tcp(from, &Segment { seq, ack: 8, flags, data: Vec::new() })));
    }
    wall.advance(seconds(1));
    assert_eq!(listed(&wall), []);
}
