//! Requests that take too long to arrive.

use crate::harness::{Connection, Inside, Outcome, Outside, Wall, client, get, seconds};

const LIMITED: &str = "[client]\nmax_connections = 10\n";
const POST: &str = "POST / HTTP/1.1\r\nContent-Length: 1000\r\n\r\n";

/// Sends `piece` every 10 s, and says after how many seconds the server was reset.
fn trickle(wall: &Wall, connection: &mut Connection<'_>, piece: &str) -> Option<u64> {
    (1..=20).map(|step| step * 10).find(|_| {
        connection.send(Outside, piece);
        wall.advance(seconds(10));
        connection.deliver();
        connection.server.is_reset
    })
}

#[test]
fn a_head_that_trickles_or_stops_gets_a_408() {
    for piece in ["X: y\r\n", ""] {
        let wall = Wall::new(2, LIMITED);
        let mut connection = wall.connect(client(1));
        connection.send(Outside, "GET / HTTP/1.1\r\n");
        assert_eq!(trickle(&wall, &mut connection, piece), Some(70));
        assert_eq!((connection.client.statuses(), wall.noticed("head_timeout")), (vec![408], 1));
    }
}

#[test]
fn a_body_is_cut_off_only_if_it_grows_too_little() {
    let strict = "[options]\nrequest_body_timeout = '25s'\nrequest_body_min_bytes = 10";
    for (policy, piece, end) in [(LIMITED, "x", None), (LIMITED, "", Some(70)), (strict, "x", Some(30))] {
        let wall = Wall::new(1, policy);
        let mut connection = wall.connect(client(1));
        connection.send(Outside, POST);
        assert_eq!((trickle(&wall, &mut connection, piece), connection.client.is_reset), (end, end.is_some()));
        assert_eq!(wall.active(), u64::from(end.is_none()));
    }
}

#[test]
fn neither_another_protocol_nor_a_body_whose_response_streams_is_cut_off() {
    for (opening, answer) in [("PING ", "PONG "), (POST, "HTTP/1.1 200 OK\r\n\r\n")] {
        let wall = Wall::new(1, LIMITED);
        let mut connection = wall.connect(client(1));
        connection.send(Outside, opening);
        connection.send(Inside, answer);
        for _ in 0..10 {
            wall.advance(seconds(20));
            connection.send(Inside, "more");
        }
        assert_eq!((connection.client.text(), wall.active()), (answer.to_owned() + &"more".repeat(10), 1));
    }
}

#[test]
fn the_time_between_requests_does_not_count() {
    let wall = Wall::new(1, LIMITED);
    let mut connection = wall.connect(client(1));
    for _ in 0..3 {
        connection.send(Outside, "GET / HTTP/1.1\r\n");
        wall.advance(seconds(50));
        assert_eq!(connection.request("\r\n"), Outcome::Status(200));
        wall.advance(seconds(100));
    }
    assert_eq!(connection.request(&get("/")), Outcome::Status(200));
}

#[test]
fn an_empty_policy_a_dry_run_and_off_end_nothing() {
    let with = |option| format!("{LIMITED}[options]\n{option}");
    for policy in [String::new(), with("dry_run = true"), with("request_head_timeout = 'off'")] {
        let wall = Wall::new(1, &policy);
        let mut connection = wall.connect(client(1));
        connection.send(Outside, "GET / HTTP/1.1\r\n");
        assert_eq!(trickle(&wall, &mut connection, "X: y\r\n"), None);
    }
}
