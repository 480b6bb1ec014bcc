//! Rules on the server name of TLS that we do not end, and HTTP/2 that we cannot read.

use std::net::SocketAddr;

use crate::harness::{
    Connection, Inside, Outcome, Outside, Path, Segment, WORKERS, Wall, allow_requests, client, get, hello,
    hello_message, records, seconds,
};

const ONE_EACH: &str = "key = '$sni'\nrate = '1/day'\naction = 'reset'";
const PREFACE: &str = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

fn rule(keys: &str) -> String {
    format!("[[rule]]\nname = 'names'\ncount = 'connections'\n{keys}\n")
}

fn connect(wall: &Wall, port: u16) -> Connection<'_> {
    let path = wall.path(client(1));
    wall.connect_on(Path { inside: SocketAddr::new(path.inside.ip(), port), ..path })
}

fn say<'a>(wall: &'a Wall, port: u16, bytes: &[u8]) -> Connection<'a> {
    let mut connection = connect(wall, port);
    connection.send(Outside, bytes);
    connection
}

fn passes(wall: &Wall, bytes: &[u8]) -> bool {
    say(wall, 443, bytes).server.received == bytes
}

#[test]
fn names_are_compared_as_hosts_and_a_refusal_counts_in_place_of_an_admission() {
    for workers in WORKERS {
        let wall = Wall::new(workers, &rule(ONE_EACH));
        let names = ["a.example", "b.example", "A.Example.", "b.example"];
        assert_eq!(names.map(|name| passes(&wall, &hello(name))), [true, true, false, false]);
        let nameless = records(&hello_message(&[], 0), 512);
        assert_eq!([passes(&wall, &nameless), passes(&wall, &hello(""))], [true, false]);
        let counts = wall.stats().connections;
        assert_eq!((counts.attempted, counts.admitted, counts.refused_rate, counts.active), (6, 3, 3, 3));
        assert_eq!(wall.tally("names"), (6, 3));
    }
}

#[test]
fn a_refusal_resets_the_server_and_resets_or_silences_the_client() {
    for (action, is_reset) in [("reset", true), ("drop", false)] {
        let wall = Wall::new(1, &rule(&ONE_EACH.replace("reset", action)));
        assert!(passes(&wall, &hello("a")));
        let mut refused = say(&wall, 443, &hello("a"));
        refused.transmit(Outside, 1_400..hello("a").len());
        assert_eq!((refused.server.received.len(), refused.server.is_reset), (1_400, true));
        assert_eq!((refused.client.is_reset, wall.dropped("connection_rate")), (is_reset, 1));
    }
}

#[test]
fn a_hello_is_read_however_it_is_cut_ordered_and_resent() {
    for (port, record, step) in [(443, 1, 97), (443, 50, 1), (8443, 300, 40), (80, 7, 33)] {
        for order in 0..3 {
            let wall = Wall::new(1, &rule(ONE_EACH));
            let bytes = [vec![21, 3, 1, 0, 2, 1, 90], records(&hello_message(&["a"], 100), record)].concat();
            let mut ranges: Vec<_> = (0..bytes.len()).step_by(step).map(|at| at..bytes.len().min(at + step)).collect();
            match order {
                0 => {}
                1 => ranges.reverse(),
                _ => ranges.rotate_left(2),
            }
            for is_admitted in [true, false] {
                let mut connection = connect(&wall, port);
                connection.write(Outside, &bytes);
                ranges
                    .iter()
                    .flat_map(|range| [range; 2])
                    .for_each(|range| connection.transmit(Outside, range.clone()));
                let outcome = (connection.server.received == bytes, !connection.server.is_reset);
                assert_eq!(outcome, (is_admitted, is_admitted), "{port} {record} {step} {order}");
            }
            assert_eq!((wall.tally("names"), wall.stats().packets.held), ((2, 1), 0));
        }
    }
}

#[test]
fn conditions_choose_the_names_and_the_ports() {
    let keys = "when = { sni = { glob = '*.example' }, port = 443 }\nunless.sni = '^free\\.'\nrate = '1/day'";
    let wall = Wall::new(1, &rule(keys));
    let names = ["a.EXAMPLE.", "b.example", "free.example", "a.example.org"];
    assert_eq!(names.map(|name| passes(&wall, &hello(name))), [true, false, true, true]);
    assert_eq!(say(&wall, 444, &hello("a.example")).server.received, hello("a.example"));
    let standing = |name| wall.explain_hello(client(1), name).limits.first().map(|limit| limit.exceeded);
    assert_eq!(["C.example", "free.example"].map(standing), [Some(true), None]);
}

#[test]
fn a_block_outlasts_the_bucket_and_a_dry_run_only_counts() {
    let keys = "key = '$ip $sni'\nrate = '1/s'\nblock_for = '1min'";
    let wall = Wall::new(1, &rule(keys));
    assert_eq!([(); 2].map(|()| passes(&wall, &hello("a"))), [true, false]);
    wall.advance(seconds(5));
    assert_eq!(["a", "b"].map(|name| passes(&wall, &hello(name))), [false, true]);

    let wall = Wall::new(1, &format!("[options]\ndry_run = true\n{}", rule(keys)));
    assert!([hello("a"), hello("a"), records(&hello_message(&["a", "b"], 0), 512)].iter().all(|it| passes(&wall, it)));
    assert_eq!((wall.tally("names"), wall.stats().connections.admitted), ((2, 1), 3));
}

#[test]
fn open_connections_keep_their_names_over_reloads() {
    let cap = rule("key = '$sni'\nconcurrent = 2");
    let wall = Wall::new(2, &cap);
    let (mut first, mut second) = (say(&wall, 443, &hello("a")), connect(&wall, 443));
    let whole = second.write(Outside, hello("a"));
    second.transmit(Outside, 0..100);
    wall.reload(&cap);
    second.transmit(Outside, 100..whole.end);
    wall.reload("");
    wall.reload(&cap);
    assert_eq!((second.server.received.len(), passes(&wall, &hello("a"))), (whole.end, false));
    first.close();
    assert_eq!([(); 2].map(|()| passes(&wall, &hello("a"))), [true, false]);
    wall.leap(seconds(4_000));
    wall.assert_nothing_is_left();
}

#[test]
fn traffic_is_metered_by_name_also_after_a_reload() {
    for meter in ["count = 'bytes'\nrate = '8kbit/s'\nburst = 9_000", "count = 'packets'\nrate = '1/day'\nburst = 14"] {
        let policy = format!("[[rule]]\nname = 'slow'\nwhen.sni = '^slow$'\naction = 'drop'\n{meter}");
        let wall = Wall::new(1, &policy);
        let mut connections = ["slow", "fast"].map(|name| say(&wall, 443, &hello(name)));
        wall.reload(&policy);
        connections.iter_mut().for_each(|connection| connection.send(Inside, [0; 28_000]));
        let [slow, fast] = connections.map(|connection| connection.client.received.len());
        assert!((1_400..9_000).contains(&slow) && fast == 28_000, "{slow} and {fast}");
    }
}

#[test]
fn other_protocols_pass_at_once_and_http_is_still_read() {
    let wall = Wall::new(1, &(rule(ONE_EACH) + &allow_requests(1)));
    for _ in 0..2 {
        let mut mail = connect(&wall, 25);
        mail.send(Inside, "220 hello\r\n");
        let whole = mail.write(Outside, "EHLO example\r\n");
        mail.transmit(Outside, 5..whole.end);
        assert_eq!((mail.client.text().as_str(), wall.stats().packets.held), ("220 hello\r\n", 0));
        mail.transmit(Outside, 0..5);
        assert_eq!(mail.server.text(), "EHLO example\r\n");
        assert!(passes(&wall, &[22, 0, 0, 1, 1, 2, 3]));
    }
    assert_eq!([(); 2].map(|()| wall.request(client(1), &get("/"))), [200, 429].map(Outcome::Status));
    connect(&wall, 443).close();
    assert_eq!((wall.tally("names"), wall.stats().connections.admitted), ((0, 0), 7));
}

#[test]
fn a_hello_that_a_server_could_read_otherwise_is_reset() {
    let wall = Wall::new(1, &rule(ONE_EACH));
    for names in [&["a", "b"][..], &[&"a".repeat(256)]] {
        assert!(say(&wall, 443, &records(&hello_message(names, 0), 512)).client.is_reset);
    }
    let [good, other] = ["a", "b"].map(|name| records(&hello_message(&[name], 0), 512));
    let mut connection = connect(&wall, 443);
    let whole = connection.write(Outside, good);
    connection.server.losses = 1;
    connection.transmit(Outside, whole.clone());
    let changed = Segment { data: other, ..connection.segment(Outside, whole) };
    connection.inject(Outside, &changed);
    assert!(connection.server.is_reset && connection.server.received.is_empty());
    let counts =
        [wall.noticed("malformed_hello"), wall.noticed("changed_retransmission"), wall.dropped("ambiguous_tls")];
    assert_eq!(counts, [2, 1, 3]);
}

#[test]
fn an_unfinished_hello_times_out_and_a_silent_client_does_not() {
    let wall = Wall::new(1, &rule(ONE_EACH));
    let _connections = [say(&wall, 443, &hello("a")[..100]), connect(&wall, 443)];
    wall.advance(seconds(62));
    assert_eq!((wall.noticed("hello_timeout"), wall.active()), (1, 1));
}

#[test]
fn cleartext_http2_is_counted_and_can_be_refused() {
    let refuse = "cleartext_http2 = 'refuse'";
    for (options, is_refused) in [("", false), (refuse, true), (&format!("{refuse}\ndry_run = true"), false)] {
        let wall = Wall::new(1, &format!("[options]\n{options}"));
        let mut direct = say(&wall, 80, &PREFACE.as_bytes()[..9]);
        direct.send(Outside, &PREFACE[9..]);
        assert_eq!(direct.server.text() == PREFACE, !is_refused);
        let [upgraded, socket] = ["H2C", "websocket"].map(|name| {
            let mut connection = say(&wall, 80, format!("GET / HTTP/1.1\r\nUpgrade: {name}\r\n\r\n").as_bytes());
            connection.send(Inside, format!("HTTP/1.1 101 Switching Protocols\r\nupgrade: {name}\r\n\r\n"));
            connection
        });
        assert_eq!((upgraded.client.received.is_empty(), socket.client.statuses()), (is_refused, vec![101]));
        assert_eq!([direct, upgraded].map(|each| [each.client.is_reset, each.server.is_reset]), [[is_refused; 2]; 2]);
        let counts = [wall.noticed("cleartext_http2"), wall.noticed("not_http"), wall.dropped("cleartext_http2")];
        assert_eq!(counts, [2, 0, if is_refused { 2 } else { 0 }]);
        // An offer that the server passes over is an ordinary request.
        assert_eq!(wall.request(client(1), "GET / HTTP/1.1\r\nUpgrade: h2c\r\n\r\n"), Outcome::Status(200));
    }
}
