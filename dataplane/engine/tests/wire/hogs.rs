//! Clients that try to take all of something that others need too.

use ratewall_engine::Sizes;

use crate::harness::*;

const ROOMY: &str = "[client]\nrequests_per_second = 100_000\n";

fn head(len: usize) -> String {
    format!("GET / HTTP/1.1\r\nHost: example.com\r\nCookie: {}", "c".repeat(len))
}

/// Opens `count` connections, and leaves a head of 30 kB unfinished on each.
fn leave_heads(wall: &Wall, addresses: impl Iterator<Item = std::net::IpAddr>) -> Vec<Connection<'_>> {
    let leave = |address| {
        let mut connection = wall.connect(address);
        connection.send(Outside, head(30_000));
        connection
    };
    addresses.map(leave).collect()
}

fn serves_long_heads(wall: &Wall) -> usize {
    wall.served(client(9_999), &(head(2_500) + "\r\n\r\n"), 10)
}

#[test]
fn one_clients_unfinished_heads_leave_room_for_anothers() {
    let one_network = |number| ip(&format!("2001:db8:1::{number:x}"));
    for addresses in [vec![client(1); 200], (1..=200).map(one_network).collect()] {
        let wall = Wall::new(1, ROOMY);
        let _hog = leave_heads(&wall, addresses.into_iter());
        assert!(wall.dropped("inspection_full") > 0);
        assert_eq!(serves_long_heads(&wall), 10);
        wall.advance(seconds(1));
        assert_eq!(wall.noticed("inspection_evicted"), 0);
    }
}

#[test]
fn when_many_clients_fill_inspection_those_that_hold_most_lose_their_heads() {
    for (policy, is_enforced) in [(ROOMY.to_owned(), true), (format!("[options]\ndry_run = true\n{ROOMY}"), false)] {
        let wall = Wall::new(1, &policy);
        let mut modest = wall.connect(client(9_000));
        modest.send(Outside, head(2_500));
        let mut hogs = leave_heads(&wall, (0..300).map(|number| client(number / 5)));
        wall.advance(millis(300));
        hogs.iter_mut().for_each(Connection::deliver);
        let (evicted, reset) = (wall.noticed("inspection_evicted"), hogs.iter().filter(|hog| hog.client.is_reset));
        assert!((1..30).contains(&evicted), "{evicted}");
        assert_eq!(reset.count() as u64, if is_enforced { evicted } else { 0 });
        assert_eq!(serves_long_heads(&wall), 10);
        assert_eq!(modest.request("\r\n\r\n"), Outcome::Status(200));
        assert_eq!(wall.stats().requests.seen, 11);
    }
}

#[test]
fn unfinished_hellos_count_against_their_client_too() {
    let wall = Wall::new(1, "[[rule]]\nname = 'names'\ncount = 'connections'\nkey = '$sni'\nrate = '1000/s'");
    let connect = |address| wall.connect_on(wall.path(address).to_port(443));
    let endless = records(&[&[1, 1, 0, 0][..], &[0; 30_000]].concat(), 16_000);
    (0..200).for_each(|_| connect(client(1)).send(Outside, &endless));
    assert!(wall.dropped("inspection_full") > 0);
    let (mut good, hello) = (connect(client(2)), hello("example.com"));
    hello.chunks(20).for_each(|part| good.send(Outside, part));
    assert_eq!(good.server.received, hello);
}

/// Whether a request whose halves arrive the wrong way round gets through with no resending.
fn is_reordered_request_served(wall: &Wall) -> bool {
    let mut connection = wall.connect(client(9_999));
    let all = connection.write(Outside, get("/"));
    connection.transmit(Outside, 10..all.end);
    connection.transmit(Outside, 0..10);
    connection.server.text() == get("/")
}

#[test]
fn one_clients_segments_behind_gaps_leave_room_for_anothers() {
    let wall = Wall::with_sizes(Sizes { max_held: 512, ..SIZES }, ROOMY);
    for mut hog in wall.connect_many(client(1), 100) {
        hog.write(Outside, head(100));
        (1..10).for_each(|at| hog.transmit(Outside, at..at + 1));
    }
    assert_eq!(wall.stats().packets.held, 64);
    assert!(is_reordered_request_served(&wall));
}

#[test]
fn forged_fragments_keep_out_neither_reordered_segments_nor_a_good_clients_fragments() {
    let wall = Wall::with_sizes(Sizes { max_held: 512, ..SIZES }, ROOMY);
    for number in 0..1_000 {
        wall.send(Outside, wall.path(client(number)).udp_fragments(Outside, 100, number, 48).remove(1));
    }
    assert!(is_reordered_request_served(&wall));
    let mut good = wall.connect(client(9_999));
    let all = good.write(Outside, get("/"));
    let segment = good.segment(Outside, all);
    wall.send_burst(Outside, good.path.tcp_fragments(Outside, &segment, 1, 24));
    good.deliver();
    assert_eq!(good.server.text(), get("/"));
}

#[test]
fn one_clients_delayed_requests_leave_room_for_anothers() {
    let rule = "[[rule]]\nname = 'slow'\nkey = '$ip'\nrate = '10/s'\nburst = 1\naction = 'delay'\nmax_delay = '60s'";
    for is_abandoned in [false, true] {
        let wall = Wall::with_sizes(Sizes { max_held: 512, ..SIZES }, rule);
        for mut hog in wall.connect_many(client(1), 200) {
            hog.send(Outside, get("/"));
            if is_abandoned {
                hog.reset(Outside);
            }
        }
        let mut good = wall.connect(client(2));
        assert_eq!([(); 2].map(|()| good.request(&get("/"))), [Outcome::Status(200), Outcome::Silence]);
        wall.advance(millis(150));
        good.deliver();
        assert_eq!(good.server.text(), get("/").repeat(2));
    }
}

#[test]
fn one_clients_unread_refusals_leave_room_for_anothers_and_are_resent_a_few_at_a_time() {
    let wall = Wall::with_sizes(Sizes { max_flows: 2_000, ..SIZES }, &allow_requests(1));
    assert_eq!(wall.served(client(1), &get("/"), 1), 1);
    for mut hog in wall.connect_many(client(1), 1_500) {
        hog.client.losses = usize::MAX;
        hog.send(Outside, get("/"));
    }
    assert_eq!(wall.request(client(2), &get("/")), Outcome::Status(429));
    wall.take();
    let resent = [250, 20, 20, 20, 20].map(|wait| (wall.leap(millis(wait)), wall.take().len()).1);
    assert_eq!(resent, [256, 256, 256, 232, 0]);
}

#[test]
fn a_deep_pipeline_is_read_no_faster_than_it_is_answered() {
    let wall = Wall::new(1, ROOMY);
    let (mut connection, request) = (wall.connect(client(1)), get("/"));
    let all = connection.write(Outside, request.repeat(400));
    let starts: Vec<_> = all.step_by(request.len()).collect();
    starts.iter().rev().for_each(|&start| connection.transmit(Outside, start..start + request.len()));
    assert_eq!((wall.stats().requests.seen, connection.server.received.len()), (128, 128 * request.len()));
    (0..400).for_each(|_| connection.send(Inside, OK));
    assert_eq!((wall.stats().requests.seen, connection.server.text()), (400, request.repeat(400)));
    assert_eq!(wall.stats().packets.held, 0);
}
