//! The proxy on workers of its own.

use ratewall_engine::Sizes;

use super::*;

/// Forwarding workers and proxy workers.
const SHAPES: [(usize, usize); 3] = [(1, 1), (3, 2), (2, 3)];

fn start_apart((workers, proxy_workers): (usize, usize), toml: &str) -> Wall {
    start_proxy_apart(Sizes { workers, ..SIZES }, proxy_workers, &parse_policy(toml))
}

/// The same services, with their pools inline.
fn inline() -> String {
    config("").replace("proxy = true\n", "")
}

/// On the forwarding workers, and on the others.
fn flows(wall: &Wall, forwarding: usize) -> [u64; 2] {
    let workers = wall.stats().workers;
    [&workers[..forwarding], &workers[forwarding..]].map(|kind| kind.iter().map(|worker| worker.flows).sum())
}

#[track_caller]
fn answer(server: &mut Peer<'_>, client: &mut Peer<'_>) {
    client.hear(&server.say(ACK, OK.as_bytes()));
    assert!(client.text().starts_with("HTTP/1.1 200"), "{:?}", client.heard);
}

#[test]
fn proxied_connections_are_spread_over_the_proxy_workers_and_no_others() {
    for (shape, address) in SHAPES.into_iter().flat_map(|shape| both_versions().map(|address| (shape, address))) {
        let wall = start_apart(shape, &config(""));
        let mut pairs: Vec<_> = (0..12).map(|_| requested(&wall, wall.path(address))).collect();
        pairs.iter_mut().for_each(|(client, server)| answer(server, client));
        assert_eq!(flows(&wall, shape.0), [0, 12]);
        assert!(wall.stats().workers[shape.0..].iter().all(|worker| worker.flows > 0 && worker.received > 0));
        pairs.iter_mut().for_each(|(client, _)| drop(client.say(ACK | RST, b"")));
        assert_all_ends(&wall, seconds(60));
    }
}

#[test]
fn inline_traffic_never_reaches_a_proxy_worker_and_shares_its_limits() {
    for shape in SHAPES {
        let wall = start_apart(shape, &config("[client]\nmax_connections = 2"));
        let elsewhere = || Path { inside: (ip("192.0.2.11"), 80).into(), ..wall.path(client(1)) };
        assert_eq!(wall.connect_on(elsewhere()).request(&get("/")), Outcome::Status(200));
        assert!(wall.stats().workers[shape.0..].iter().all(|worker| worker.received == 0));

        requested(&wall, wall.path(client(1)));
        assert!(Connection::open(&wall, elsewhere()).is_none());
        assert!(Peer::client(&wall, wall.path(client(1)), 1, USUAL).heard.is_empty());
        assert_eq!(flows(&wall, shape.0), [1, 1]);
    }
}

#[test]
fn a_cookie_comes_back_to_the_worker_that_issued_it() {
    for shape in SHAPES {
        let wall = start_apart(shape, &config("syn_cookies = 'always'"));
        let (mut client, mut server) = requested(&wall, wall.path(client(1)));
        answer(&mut server, &mut client);
        assert_eq!((wall.stats().connections.cookies_returned, flows(&wall, shape.0)), (1, [0, 1]));
    }
}

#[test]
fn a_request_in_fragments_reaches_the_proxy() {
    for (shape, address) in SHAPES.into_iter().flat_map(|shape| both_versions().map(|address| (shape, address))) {
        let wall = start_apart(shape, &config(""));
        let client = connect(&wall, address);
        let fragments = client.path.tcp_fragments(Outside, &client.next(ACK, get("/").as_bytes()), 1, 24);
        fragments.into_iter().rev().for_each(|fragment| wall.send(Outside, fragment));
        assert!(Peer::server(&wall, &wall.take(), 1).is_some(), "{shape:?} {address}");
    }
}

#[test]
fn a_proxied_connection_outlives_the_proxying_of_its_service() {
    for shape in SHAPES {
        let wall = start_apart(shape, &config(""));
        let (mut old, mut server) = requested(&wall, wall.path(client(1)));
        wall.reload(&inline());
        answer(&mut server, &mut old);
        // The proxy still hears its client, and has no route left for it.
        old.say(ACK, get("/").as_bytes());
        assert!(old.text().contains("HTTP/1.1 502"), "{}", old.text());

        // A new connection is inline, and so is one that neither kind of worker knows.
        for flags in [SYN, ACK] {
            wall.send(Outside, wall.path(client(2)).tcp(Outside, &Segment { flags, ..Segment::default() }));
            assert!(matches!(wall.take()[..], [Seen { to: Inside, .. }]));
        }
        assert_eq!(flows(&wall, shape.0), [2, 1]);
    }
}

#[test]
fn an_inline_connection_stays_inline_when_its_service_is_proxied() {
    for shape in SHAPES {
        let wall = start_apart(shape, &inline());
        let old = wall.path(client(1));
        let syn = || wall.send(Outside, old.tcp(Outside, &Segment { flags: SYN, ..Segment::default() }));
        syn();
        let before = wall.take();
        wall.reload(&config(""));
        syn();
        assert!(before.len() == 1 && wall.take() == before);

        let (mut client, mut server) = requested(&wall, wall.path(client(2)));
        answer(&mut server, &mut client);
        assert_eq!(flows(&wall, shape.0), [1, 1]);
    }
}
