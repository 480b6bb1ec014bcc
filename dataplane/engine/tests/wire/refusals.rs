//! What the client and the server hear when a request is refused.

use crate::harness::*;

/// A wall that refuses every request from now on.
fn spent(policy: &str) -> Wall {
    let wall = Wall::new(2, policy);
    assert_eq!(wall.served(client(9), &get("/"), 1), 1);
    wall
}

#[track_caller]
fn assert_whole_429(connection: &Connection<'_>) {
    let (client, text) = (&connection.client, connection.client.text());
    let (_, body) = text.split_once("\r\n\r\n").expect("a whole head");
    assert_eq!((client.statuses(), client.header("Content-Length")), (vec![429], Some(body.len().to_string())));
    assert!(client.saw_fin && !client.is_reset);
}

#[test]
fn each_action_reaches_the_client_and_the_server_gets_no_request() {
    let rule = |action| format!("[[rule]]\nrate = '1/day'\n{action}");
    let global = |response| format!("[options]\nerror_response = '{response}'\n[global]\nrequests_per_second = 1");
    let cases = [
        (global("close"), Outcome::Closed),
        (global("429"), Outcome::Status(429)),
        (global("503"), Outcome::Status(503)),
        (rule("action = 'reset'"), Outcome::Reset),
        (rule("action = 'drop'"), Outcome::Silence),
        (rule("location = 'https://example.com/'"), Outcome::Status(302)),
    ];
    for (policy, outcome) in cases {
        let wall = spent(&policy);
        let mut connection = wall.connect(client(1));
        assert_eq!(connection.request(&get("/")), outcome, "{policy}");
        assert!(connection.server.is_reset && connection.server.received.is_empty(), "{policy}");
        connection.close();
        assert_eq!(wall.active(), 0, "{policy}");
    }
}

#[test]
fn a_429_names_its_limit() {
    let wall = spent("[[rule]]\nname = 'login'\nrate = '6/min'\nburst = 1\nstatus = 429");
    let mut connection = wall.connect(client(1));
    connection.request(&get("/"));
    assert_whole_429(&connection);
    let headers = ["Connection", "RateLimit-Policy", "RateLimit"].map(|name| connection.client.header(name).unwrap());
    assert_eq!(headers, ["close", "\"login\";q=6;w=60", "\"login\";r=0;t=10"]);
}

#[test]
fn a_client_that_writes_10_mb_before_it_reads_gets_the_429() {
    let wall = spent(&allow_requests(1));
    let mut connection = wall.connect(client(1));
    connection.client.losses = 1;
    let upload = [b"POST / HTTP/1.1\r\nContent-Length: 10000000\r\n\r\n", &vec![b'x'; 10_000_000][..]].concat();
    connection.send(Outside, &upload);
    assert_eq!(connection.client.acknowledged, upload.len());
    wall.advance(millis(300));
    connection.deliver();
    assert_whole_429(&connection);
    assert!(connection.server.received.is_empty());
}

#[test]
fn a_page_larger_than_a_window_survives_a_lost_packet() {
    let wall = spent(&format!("{}body = '{}'", allow_requests(1), "x".repeat(100_000)));
    let mut connection = wall.connect(client(1));
    connection.client.losses = 1;
    assert_eq!(connection.request(&get("/")), Outcome::Silence);
    wall.advance(millis(300));
    connection.deliver();
    assert_whole_429(&connection);
}

#[test]
fn a_client_that_vanishes_in_a_refusal_is_forgotten() {
    let wall = spent(&allow_requests(1));
    let mut connection = wall.connect(client(1));
    connection.client.losses = usize::MAX;
    connection.request(&get("/"));
    wall.advance(seconds(60));
    assert_eq!((wall.active(), wall.stats().tables.flows), (0, 0));
}

#[test]
fn our_own_segments_carry_the_flows_tags() {
    for address in both_versions() {
        for tags in [&[], VLAN, QINQ] {
            let wall =
                spent(&(allow_requests(1) + "[[rule]]\ncount = 'connections'\nconcurrent = 1\naction = 'reset'"));
            let path = || Path { tags, ..wall.path(address) };
            let (mut first, mut second) = (wall.connect_on(path()), Connection::new(&wall, path()));
            assert!(!second.handshake() && second.client.is_reset);
            first.request(&get("/"));
            assert_whole_429(&first);
            assert!(first.server.is_reset);
            assert_eq!(wall.take(), [], "frames that neither end would take");
        }
    }
}

#[test]
fn replies_on_another_queue_change_nothing() {
    let run = |workers, queues| {
        let wall = Wall::new(workers, &format!("[client]\nmax_connections = 6\n{}", allow_requests(8)));
        wall.set_arrival(Arrival::On(queues));
        let mut open: Vec<_> = both_versions().into_iter().flat_map(|address| wall.connect_many(address, 9)).collect();
        let outcomes: Vec<_> = open.iter_mut().map(|connection| connection.request(&get("/"))).collect();
        open.iter_mut().for_each(Connection::close);
        let stats = wall.stats();
        assert_eq!(stats.packets.handed_over > 0, workers > 1);
        (outcomes, stats.connections, stats.requests, stats.limits, stats.packets.sent, stats.packets.dropped)
    };
    let alone = run(1, [0, 0]);
    assert_eq!((alone.1.admitted, alone.1.active, alone.2.refused), (12, 0, 4));
    assert_eq!(run(2, [0, 1]), alone);
    assert_eq!(run(4, [3, 1]), alone);
}
