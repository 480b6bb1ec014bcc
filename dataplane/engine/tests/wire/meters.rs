//! Meters other than the plain bucket: averages, requests in progress, failures and `block_for`.

use std::net::IpAddr;

use crate::harness::peer::{Peer, USUAL, config, start_proxy};
use crate::harness::{
    ACK, Inside, Outcome, Outside, SIZES, SYN, WORKERS, Wall, client, get, millis, parse_policy, seconds,
};

/// How many of `count` requests are served, spread evenly over one interval of 10 s.
fn interval(wall: &Wall, count: u64) -> usize {
    let step = |_| (wall.served(client(1), &get("/"), 1), wall.advance(millis(10_000 / count))).0;
    (0..count).map(step).sum()
}

fn average(until: &str) -> String {
    format!("[[rule]]\nname = 'a'\nkey = '$ip'\nrate = '1/s'\naverage = {{ interval = '10s', continue = '{until}' }}")
}

#[test]
fn an_average_counts_a_refused_connection_once_however_often_it_is_resent() {
    for (connections, is_let_go) in [(10, true), (11, false)] {
        let wall = Wall::new(2, &(average("threshold") + "\ncount = 'connections'"));
        assert_eq!(wall.connect_many(client(1), 20).len(), 20);
        wall.advance(seconds(10));
        for _ in 0..connections {
            let mut connection = crate::harness::Connection::new(&wall, wall.path(client(1)));
            assert!((0..5).all(|_| !connection.handshake()));
        }
        wall.advance(seconds(10));
        assert_eq!(wall.try_connect(client(1)).is_some(), is_let_go);
    }
}

#[test]
fn an_average_refuses_until_an_interval_is_at_or_under_the_rate() {
    for workers in WORKERS {
        let wall = Wall::new(workers, &average("threshold"));
        wall.advance(millis(3_456));
        // Each interval is judged by the one before it, refused requests included.
        assert_eq!([10, 20, 20, 10, 5].map(|count| interval(&wall, count)), [10, 20, 0, 0, 5]);
        assert_eq!(wall.tally("a"), (65, 30));
    }
}

#[test]
fn under_silence_only_an_interval_with_no_request_ends_the_refusal() {
    let wall = Wall::new(2, &average("silence"));
    assert_eq!([20, 1, 1].map(|count| interval(&wall, count)), [20, 0, 0]);
    let mut connection = wall.connect(client(1));
    assert_eq!(connection.request(&get("/")), Outcome::Status(503));
    assert_eq!(connection.client.header("Retry-After").as_deref(), Some("20"));
    assert_eq!(wall.served(client(2), &get("/"), 1), 1);
    wall.advance(seconds(20));
    assert_eq!(interval(&wall, 10), 10);
}

#[test]
fn a_request_is_in_progress_until_its_response_has_ended() {
    for workers in WORKERS {
        let wall = Wall::new(workers, "[[rule]]\nname = 'two'\nkey = '$ip'\nconcurrent = 2\nstatus = 503");
        let mut slow = wall.connect_many(client(1), 2);
        slow.iter_mut().for_each(|connection| connection.send(Outside, get("/")));
        slow[0].send(Inside, "HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\nab");
        assert_eq!([1, 2].map(|number| wall.served(client(number), &get("/"), 1)), [0, 1]);
        slow[0].send(Inside, "cd");
        assert_eq!(wall.served(client(1), &get("/"), 3), 3);
    }
}

#[test]
fn a_request_that_switches_protocols_is_in_progress_until_its_connection_ends() {
    let rule = "[[rule]]\nname = 'one'\nkey = '$ip'\nconcurrent = 1\nstatus = 503";
    let upgrade = "GET / HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n";
    let switching = "HTTP/1.1 101 Go\r\nUpgrade: websocket\r\n\r\n";
    for (request, response) in [(upgrade, switching), ("CONNECT a:1 HTTP/1.1\r\n\r\n", "HTTP/1.1 200 OK\r\n\r\n")] {
        let wall = Wall::new(2, rule);
        let mut tunnel = wall.connect(client(1));
        tunnel.send(Outside, request);
        tunnel.send(Inside, response);
        wall.reload(rule);
        tunnel.send(Outside, "frame");
        assert_eq!([1, 2].map(|number| wall.served(client(number), &get("/"), 1)), [0, 1]);
        tunnel.close();
        assert_eq!(wall.served(client(1), &get("/"), 2), 2);
    }

    let wall = start_proxy(SIZES, &parse_policy(&config(rule)));
    let connect = || Peer::client(&wall, wall.path(client(1)), 1, USUAL);
    let mut server = Peer::server(&wall, &connect().say(ACK, upgrade.as_bytes()), 1).expect("a SYN");
    server.say(SYN | ACK, b"");
    server.say(ACK, switching.as_bytes());
    let mut second = connect();
    second.say(ACK, get("/").as_bytes());
    assert!(second.text().starts_with("HTTP/1.1 503"));
}

/// The status that the client gets, when the server would answer `status`.
fn attempt(wall: &Wall, client: IpAddr, target: &str, status: u16) -> u16 {
    let mut connection = wall.connect(client);
    connection.send(Outside, get(target));
    if !connection.server.is_reset {
        connection
            .send(Inside, format!("HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 {status} X\r\nContent-Length: 0\r\n\r\n"));
    }
    connection.close();
    *connection.client.statuses().last().expect("a response")
}

const FAILURES: &str = "[[rule]]\nname = 'f'\ncount = 'failures'\nkey = '$ip'\nrate = '2/min'\nstatus = 429\n";

#[test]
fn failures_over_the_rate_block_every_request_for_a_period() {
    for workers in WORKERS {
        let wall = Wall::new(workers, FAILURES);
        let answers = [404, 200, 200, 200, 500, 302, 401, 200].map(|status| attempt(&wall, client(1), "/", status));
        assert_eq!(answers, [404, 200, 200, 200, 500, 302, 401, 429]);
        assert_eq!(attempt(&wall, client(2), "/", 200), 200);
        wall.advance(seconds(59));
        // Our own refusals are no failures, so they do not lengthen the block.
        assert_eq!([(); 5].map(|()| attempt(&wall, client(1), "/", 200)), [429; 5]);
        wall.advance(seconds(1));
        assert_eq!([404, 404, 200].map(|status| attempt(&wall, client(1), "/", status)), [404, 404, 200]);
    }
}

#[test]
fn each_pipelined_failure_counts_against_its_own_url_even_across_a_reload() {
    let policy = FAILURES.replace("$ip", "$uri").replace("2/min", "1/min") + "statuses = [404]\n";
    let wall = Wall::new(2, &policy);
    let mut connection = wall.connect(client(1));
    connection.send(Outside, ["/gone", "/broken", "/gone", "/broken"].map(get).concat());
    wall.reload(&format!("[[rule]]\nname = 'first'\nrate = '1000/s'\n{policy}"));
    let answer = |status| format!("HTTP/1.1 {status} X\r\nContent-Length: 0\r\n\r\n");
    connection.send(Inside, [404, 500, 404, 500].map(answer).concat());
    assert_eq!(["/gone", "/broken"].map(|target| attempt(&wall, client(2), target, 200)), [429, 200]);
}

#[test]
fn block_for_outlasts_the_bucket_and_the_idle_timeout() {
    let policy = "[[rule]]\nname = 'b'\nkey = '$ip'\nrate = '2/s'\nblock_for = '1h'\nstatus = 429";
    let wall = Wall::new(2, policy);
    assert_eq!(wall.served(client(1), &get("/"), 3), 2);
    wall.advance(seconds(3_000));
    wall.reload(policy);
    let mut connection = wall.connect(client(1));
    assert_eq!(connection.request(&get("/")), Outcome::Status(429));
    assert_eq!(connection.client.header("Retry-After").as_deref(), Some("600"));
    wall.advance(seconds(600));
    assert_eq!(wall.served(client(1), &get("/"), 2), 2);
}

#[test]
fn block_for_works_on_connections_and_packets_too() {
    let rule = |count| format!("[[rule]]\nname = 'b'\ncount = '{count}'\nkey = '$ip'\nrate = '2/s'\nblock_for = '10s'");
    for count in ["connections", "packets"] {
        let wall = Wall::new(2, &rule(count));
        let crosses = || wall.crosses(Outside, wall.path(client(1)).udp(Outside, 100));
        assert_eq!([(); 3].map(|()| crosses()), [true, true, false], "{count}");
        assert_eq!([9, 1].map(|wait| (wall.advance(seconds(wait)), crosses()).1), [false, true], "{count}");
    }
}

#[test]
fn a_rule_on_a_dry_run_counts_what_it_would_have_refused() {
    let wall = Wall::new(1, &format!("{FAILURES}dry_run = true"));
    assert_eq!([404; 5].map(|status| attempt(&wall, client(1), "/", status)), [404; 5]);
    assert_eq!((wall.tally("f"), wall.stats().requests.refused), ((5, 2), 0));
}
