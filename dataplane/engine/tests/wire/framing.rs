//! Where requests start and end, however TCP cuts them up.

use std::ops::Range;

use crate::harness::*;

const POST: &str = "POST /b HTTP/1.1\r\nHost: example.com\r\nTransfer-Encoding: chunked\r\n\r\n\
                    13;x=y\r\nGET /x HTTP/1.1\r\n\r\n\r\n0\r\nTrailer: GET / HTTP/1.1\r\n\r\n";
const EXPECT: &str = "PUT / HTTP/1.1\r\nHost: example.com\r\nExpect: 100-continue\r\nContent-Length: 19\r\n\r\n";
const LIKE_A_REQUEST: &str = "GET /x HTTP/1.1\r\n\r\n";
const UPGRADE: &str = "GET /chat HTTP/1.1\r\nHost: example.com\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n";
const SWITCHING: &str = "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n";

fn pipeline() -> String {
    [&get("/a"), POST, &get("/c")].concat()
}

/// Ways to send `len` bytes: whole, a byte at a time, and cut at each byte in order, resent and reordered.
fn deliveries(len: usize) -> Vec<Vec<Range<usize>>> {
    let bytes = (0..len).map(|at| at..at + 1);
    let mut all = vec![std::iter::once(0..len).collect(), bytes.clone().collect(), bytes.rev().collect()];
    for cut in 1..len {
        all.push(vec![0..cut, cut..len]);
        all.push(vec![0..cut, 0..cut, cut..len, cut..len, 0..len]);
        all.push(vec![0..cut, cut / 2..len]);
        all.push(vec![cut..len, 0..cut]);
    }
    all
}

#[test]
fn a_pipeline_is_three_requests_however_it_arrives() {
    // With no limit, inspection only watches.
    for policy in [allow_requests(3) + "key = '$ip'", String::new()] {
        let wall = Wall::new(2, &policy);
        for (parts, number) in deliveries(pipeline().len()).into_iter().zip(1..) {
            let mut connection = wall.connect(client(number));
            connection.write(Outside, pipeline());
            parts.iter().for_each(|part| connection.transmit(Outside, part.clone()));
            assert_eq!(connection.server.text(), pipeline(), "{parts:?}");
            connection.send(Inside, OK.repeat(3));
            assert_eq!(connection.client.statuses(), [200; 3], "{parts:?}");
            assert_eq!(wall.stats().requests.seen, 3 * u64::from(number), "{parts:?}");
            connection.close();
        }
        assert_eq!(wall.active(), 0);
    }
}

#[test]
fn a_refusal_follows_the_responses_before_it_however_the_pipeline_arrives() {
    let wall = Wall::new(2, &(allow_requests(2) + "key = '$ip'"));
    for (parts, number) in deliveries(pipeline().len()).into_iter().zip(1..) {
        let mut connection = wall.connect(client(number));
        connection.write(Outside, pipeline());
        parts.iter().for_each(|part| connection.transmit(Outside, part.clone()));
        let heard = connection.server.text();
        assert!(heard.starts_with(&(get("/a") + POST)) && heard != pipeline(), "{parts:?}: {heard}");
        for earlier in [&[][..], &[200]] {
            assert_eq!(connection.client.statuses(), earlier, "{parts:?}");
            connection.send(Inside, OK);
        }
        assert_eq!(connection.client.statuses(), [200, 200, 429], "{parts:?}");
        assert!(connection.server.is_reset && connection.client.saw_fin, "{parts:?}");
        let requests = wall.stats().requests;
        assert_eq!((requests.admitted, requests.refused), (2 * u64::from(number), number.into()), "{parts:?}");
        connection.close();
        assert_eq!(wall.active(), 0, "{parts:?}");
    }
}

#[test]
fn a_refusal_waits_for_the_end_of_every_kind_of_response_however_it_arrives() {
    let exchanges = [
        ("GET", "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\nA: b\r\n\r\n"),
        ("HEAD", "HTTP/1.1 200 OK\r\nContent-Length: 50\r\n\r\n"),
        ("GET", "HTTP/1.1 304 Not Modified\r\nContent-Length: 50\r\n\r\n"),
        ("GET", "HTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.1 204 No Content\r\n\r\n"),
    ];
    for (method, response) in exchanges {
        let wall = Wall::new(1, &(allow_requests(1) + "key = '$ip'"));
        for (parts, number) in deliveries(response.len()).into_iter().zip(1..) {
            let mut connection = wall.connect(client(number));
            connection.send(Outside, format!("{method} / HTTP/1.1\r\n\r\n{}", get("/")));
            connection.write(Inside, response);
            parts.iter().for_each(|part| connection.transmit(Inside, part.clone()));
            let text = connection.client.text();
            assert!(text.starts_with(&format!("{response}HTTP/1.1 429 ")), "{parts:?}: {text}");
        }
    }
}

#[test]
fn a_refusal_during_a_gap_in_a_response_follows_once_the_gap_is_filled() {
    let wall = Wall::new(1, &allow_requests(1));
    let mut connection = wall.connect(client(1));
    connection.send(Outside, get("/"));
    connection.write(Inside, OK);
    connection.transmit(Inside, 10..OK.len());
    connection.send(Outside, get("/"));
    connection.transmit(Inside, 0..10);
    assert_eq!(connection.client.statuses(), [200, 429]);
}

#[test]
fn an_admitted_expect_is_counted_once() {
    let wall = Wall::new(2, &allow_requests(2));
    let mut connection = wall.connect(client(1));
    connection.send(Outside, EXPECT);
    connection.send(Inside, "HTTP/1.1 100 Continue\r\n\r\n");
    assert_eq!(connection.request(LIKE_A_REQUEST), Outcome::Status(200));
    assert_eq!(wall.stats().requests.seen, 1);
    assert_eq!([(); 2].map(|()| connection.request(&get("/"))), [200, 429].map(Outcome::Status));
}

#[test]
fn a_refused_expect_is_answered_without_its_body() {
    let wall = Wall::new(2, &allow_requests(1));
    assert_eq!(wall.served(client(1), &get("/"), 1), 1);
    assert_eq!(wall.request(client(1), EXPECT), Outcome::Status(429));
}

#[test]
fn an_expect_answered_401_gets_it_intact() {
    let wall = Wall::new(2, &allow_requests(1));
    let unauthorized = "HTTP/1.1 401 Unauthorized\r\nConnection: close\r\nContent-Length: 2\r\n\r\nno";
    let mut connection = wall.connect(client(1));
    connection.send(Outside, EXPECT);
    connection.send(Inside, unauthorized);
    connection.close();
    assert_eq!(connection.client.text(), unauthorized);
    assert_eq!((wall.stats().requests.seen, wall.active()), (1, 0));
}

#[test]
fn a_websocket_is_one_request_and_still_meets_bandwidth_limits() {
    let wall = Wall::new(
        2,
        &format!("[options]\nbandwidth = 'police'\n[client]\nbandwidth_kbps = 8000\n{}", allow_requests(1)),
    );
    let mut connection = wall.connect(client(1));
    connection.send(Outside, UPGRADE);
    connection.send(Inside, SWITCHING);
    (0..1_000).for_each(|_| connection.send(Outside, LIKE_A_REQUEST));
    assert_eq!(connection.server.text(), UPGRADE.to_owned() + &LIKE_A_REQUEST.repeat(1_000));
    assert_eq!((wall.stats().requests.seen, wall.dropped("bandwidth")), (1, 0));
    connection.send(Inside, vec![0; 500_000]);
    assert!(wall.dropped("bandwidth") > 0 && connection.client.received.len() < 250_000);
}

#[test]
fn an_upgrade_that_the_server_declines_hides_no_request() {
    let wall = Wall::new(2, &allow_requests(1));
    let mut connection = wall.connect(client(1));
    connection.send(Outside, UPGRADE.to_owned() + &get("/"));
    assert_eq!(connection.server.text(), UPGRADE);
    connection.send(Inside, OK);
    assert_eq!(connection.client.statuses(), [200, 429]);
    assert_eq!(connection.server.text(), UPGRADE);
}

#[test]
fn conflicting_lengths_reset_both_ends() {
    let wall = Wall::new(1, &allow_requests(9));
    let mut connection = wall.connect(client(1));
    let request = "POST / HTTP/1.1\r\nContent-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n";
    assert_eq!(connection.request(request), Outcome::Reset);
    assert!(connection.server.is_reset && connection.server.received.is_empty());
    assert_eq!((wall.noticed("conflicting_length"), wall.active()), (1, 0));
}

#[test]
fn a_keep_alive_with_a_garbage_byte_does_not_change_a_head() {
    let wall = Wall::new(1, &allow_requests(9));
    let mut connection = wall.connect(client(1));
    let range = connection.write(Outside, "GET / HT");
    let start = connection.segment(Outside, range);
    connection.inject(Outside, &start);
    connection.inject(Outside, &Segment { seq: start.seq.wrapping_add(7), data: vec![0], ..start });
    assert!(!connection.client.is_reset && !connection.server.is_reset);
    assert_eq!(wall.noticed("changed_retransmission"), 0);
}

#[test]
fn a_retransmission_that_changes_a_head_resets_both_ends() {
    let wall = Wall::new(1, &allow_requests(9));
    let mut connection = wall.connect(client(1));
    let range = connection.write(Outside, get("/first"));
    let first = connection.segment(Outside, range);
    connection.server.losses = 1;
    connection.inject(Outside, &first);
    connection.inject(Outside, &Segment { data: get("/login").into(), ..first });
    assert!(connection.client.is_reset && connection.server.is_reset && connection.server.received.is_empty());
    assert_eq!(wall.noticed("changed_retransmission"), 1);
}
