//! A lone client may use all of the proxy's connections and time, and is the one that loses when another needs some.

use std::net::IpAddr;

use ratewall_engine::Sizes;

use super::*;

/// Two addresses of one client, and another client.
fn neighbours() -> [[IpAddr; 3]; 2] {
    [[1, 1, 2].map(client), ["2001:db8:1::1", "2001:db8:1::2", "2001:db8:2::1"].map(ip)]
}

/// The servers that have accepted the connections in `frames`.
fn accept_all<'a>(wall: &'a Wall, frames: &[Seen]) -> Vec<Peer<'a>> {
    let servers = frames.chunks(1).filter_map(|frame| Peer::server(wall, frame, 1));
    let accept = |mut server: Peer<'a>| {
        server.say(SYN | ACK, b"");
        let frames = settle(wall);
        server.hear(&frames);
        server
    };
    servers.map(accept).collect()
}

/// Gives the servers that its requests reach.
fn poll<'a>(client: &mut Peer<'a>, streams: u32, more: &[u8]) -> Vec<Peer<'a>> {
    let requests: Vec<u8> = (0..streams).flat_map(|n| nth_get(n, more)).collect();
    let frames = [client.write(&[PREFACE, &requests].concat()), settle(client.wall)].concat();
    client.hear(&frames);
    accept_all(client.wall, &frames)
}

/// The status of a GET, which a server answers if it gets there on a new connection. That is then closed.
fn status(mut client: Peer<'_>, headers: &str) -> String {
    let frames = client.say(ACK, format!("GET / HTTP/1.1\r\nHost: a\r\n{headers}\r\n").as_bytes());
    let frames = [frames, settle(client.wall)].concat();
    client.hear(&frames);
    for mut server in accept_all(client.wall, &frames) {
        client.hear(&server.say(ACK, b"HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 0\r\n\r\n"));
    }
    client.hear(&settle(client.wall));
    client.say(RST, b"");
    client.text().get(9..12).unwrap_or_default().to_owned()
}

#[test]
fn long_polls_give_up_a_connection_to_the_servers_for_another_client() {
    for [first, second, other] in neighbours() {
        let wall = start("max_proxied_connections = 4");
        let mut hog = connect(&wall, first);
        assert_eq!(poll(&mut hog, 8, &[]).len(), 8);
        assert_eq!((status(connect(&wall, second), ""), wall.noticed("proxy_servers_full")), ("503".into(), 1));
        let mut modest = connect(&wall, other);
        let frames = modest.say(ACK, get("/").as_bytes());
        hog.hear(&frames);
        assert_eq!((accept_all(&wall, &frames).len(), hog.text().matches("503 Service").count()), (1, 1));
        let stats = wall.stats();
        assert_eq!([stats.proxy.servers, stats.proxy.bad_gateways, wall.noticed("proxy_servers_full")], [8, 0, 2]);
        assert_all_ends(&wall, seconds(3_600));
    }
}

#[test]
fn clients_that_want_it_all_end_up_with_equal_shares() {
    let wall = start("max_proxied_connections = 6");
    let reached = [1, 2, 3].map(|n| poll(&mut connect(&wall, client(n)), 20, &[]).len());
    assert_eq!((reached, wall.stats().proxy.servers), ([12, 6, 4], 12));
}

#[test]
fn behind_a_trusted_proxy_it_is_the_forwarded_client_that_gives_way() {
    let wall = start("max_proxied_connections = 4\n[client]\ntrusted_proxies = ['10.0.0.1/32']");
    let forwarded = [&[0, 15][..], b"x-forwarded-for", &[8], b"10.9.0.1"].concat();
    assert_eq!(poll(&mut connect(&wall, client(1)), 8, &forwarded).len(), 8);
    let statuses = [1, 2].map(|n| status(connect(&wall, client(1)), &format!("X-Forwarded-For: 10.9.0.{n}\r\n")));
    assert_eq!(statuses, ["503", "200"]);
}

#[test]
fn idle_connections_make_room_and_only_those_with_a_login_are_a_loss() {
    for (scheme, losses) in [("Basic", 0), ("NTLM", 1)] {
        let wall = start("max_proxied_connections = 4");
        let challenge = format!("HTTP/1.1 401 Who\r\nWWW-Authenticate: {scheme}\r\nContent-Length: 0\r\n\r\n");
        for mut server in poll(&mut connect(&wall, client(1)), 8, &[]) {
            server.say(ACK, challenge.as_bytes());
        }
        // Its service has another server.
        assert_eq!(status(connect(&wall, both_versions()[1]), ""), "200");
        assert_eq!((wall.stats().proxy.servers, wall.noticed("proxy_servers_full")), (7, losses));
    }
}

#[test]
fn long_polls_give_up_a_source_port_for_another_client() {
    // Each has 625 ports.
    let wall = start_proxy(Sizes { workers: 64, max_flows: 1_024, ..SIZES }, &parse_policy(&config("")));
    let on_first_worker = |address| loop {
        let before = wall.stats().workers[0].flows;
        let mut client = Peer::client(&wall, wall.path(address), 1, USUAL);
        if wall.stats().workers[0].flows > before {
            client.say(ACK, b"");
            return client;
        }
        client.say(RST, b"");
    };
    let mut hog = [1; 5].map(|n| on_first_worker(client(n)));
    let [same, other] = [1, 2].map(|n| on_first_worker(client(n)));
    let mut ports = std::collections::HashSet::new();
    for connection in &mut hog {
        let requests: Vec<u8> = (0..128).flat_map(|n| nth_get(n, &[])).collect();
        let frames = [connection.write(&[PREFACE, &requests].concat()), settle(&wall)].concat();
        ports.extend(frames.chunks(1).filter_map(|frame| Some(Peer::server(&wall, frame, 1)?.path.outside)));
    }
    assert_eq!(ports.len(), 625);
    assert_eq!([same, other].map(|client| status(client, "")), ["503", "200"]);
}

#[test]
fn a_client_with_every_connection_loses_an_idle_one_when_another_has_proved_its_address() {
    for [first, second, other] in neighbours() {
        let wall = start("max_proxied_connections = 4");
        let (mut busy, mut server) = requested(&wall, wall.path(first));
        let idle = [first; 3].map(|address| connect(&wall, address));
        assert!(Peer::client(&wall, wall.path(second), 1, USUAL).heard.is_empty());
        let mut newcomer = Peer::client(&wall, wall.path(other), 1, USUAL);
        assert_eq!((wall.stats().proxy.clients, wall.noticed("proxy_clients_full")), (5, 0));
        let frames = newcomer.say(ACK, b"");
        let is_reset = |peer: &Peer<'_>| {
            frames.iter().filter_map(|seen| seen.segment_on_any_link(&peer.path)).any(|segment| segment.has(RST))
        };
        assert_eq!(idle.each_ref().map(is_reset), [true, false, false]);
        assert_eq!((wall.stats().proxy.clients, wall.active(), wall.noticed("proxy_clients_full")), (4, 4, 1));
        assert_eq!(status(newcomer, ""), "200");
        busy.hear(&server.say(ACK, OK.as_bytes()));
        assert!(busy.text().starts_with("HTTP/1.1 200"));
        assert_all_ends(&wall, seconds(3_600));
    }
}

#[test]
fn handshakes_that_end_together_take_no_more_than_an_equal_share() {
    let wall = start("max_proxied_connections = 4");
    let _first = [1; 4].map(|n| connect(&wall, client(n)));
    let mut second = [2; 4].map(|n| Peer::client(&wall, wall.path(client(n)), 1, USUAL));
    second.iter_mut().for_each(|peer| drop(peer.say(ACK, b"")));
    assert_eq!(second.map(|peer| status(peer, "")), ["200", "200", "", ""]);
}

/// One round of the proxy, with these segments before it.
fn round<'a>(wall: &Wall, segments: impl IntoIterator<Item = (&'a Peer<'a>, &'a [u8])>) -> Vec<Seen> {
    let frames = segments.into_iter().map(|(peer, data)| peer.path.tcp(Outside, &peer.next(ACK, data)));
    wall.send_burst(Outside, frames.collect());
    wall.take()
}

#[test]
fn a_round_decodes_little_of_what_one_client_has_sent_and_serves_the_next() {
    let wall = start("");
    let (mut hog, modest) = ([1; 30].map(|n| connect(&wall, client(n))), connect(&wall, client(2)));
    hog.iter_mut().for_each(|peer| drop(peer.say(ACK, PREFACE)));
    // A frame of no known kind, and a ping whose answer shows that it has been read.
    let noise = [frame(99, 0, 0, &[0; 8_800]), frame(6, 0, 0, b"pingpong")].concat();
    let request = get("/");
    let frames = round(&wall, hog.iter().map(|peer| (peer, &noise[..])).chain([(&modest, request.as_bytes())]));
    assert!(Peer::server(&wall, &frames, 1).is_some());
    let answers = |frames: &[Seen]| frames.iter().filter(|seen| seen.frame.ends_with(b"pingpong")).count();
    assert_eq!([answers(&frames), answers(&settle(&wall))], [4, 26]);
}

#[test]
fn one_connection_is_read_a_part_at_a_time() {
    let wall = start("");
    let mut hog = connect(&wall, client(1));
    hog.say(ACK, PREFACE);
    let noise = [frame(99, 0, 0, &[0; 1_000]), frame(6, 0, 0, b"pingpong")].concat();
    let at = |n: usize| Segment { seq: hog.seq + (n * noise.len()) as u32, ..hog.next(ACK, &noise) };
    // The first comes last, and makes them all readable at once.
    (1..60).for_each(|n| hog.send(&at(n), u16::MAX, &[]));
    hog.say(ACK, &noise);
    assert_eq!(hog.text().matches("pingpong").count(), (32 << 10) / noise.len());
}

#[test]
fn a_round_sends_for_each_client_however_many_downloads_one_has() {
    let wall = start("");
    let download = |n| {
        let (mut client, mut server) = requested(&wall, wall.path(client(n)));
        // It never ends, so the next request needs another connection.
        client.hear(&server.say(ACK, b"HTTP/1.1 200 OK\r\nContent-Length: 9000000\r\n\r\n"));
        (0..40).for_each(|_| client.hear(&server.say(ACK, &[b'x'; 1_400])));
        client
    };
    let (hog, mut modest) = ([1; 30].map(download), download(2));
    let frames = round(&wall, hog.iter().chain([&modest]).map(|peer| (peer, &[][..])));
    modest.heard.clear();
    modest.hear(&frames);
    assert!(modest.heard.len() >= 10 && frames.len() < 150, "{} of {}", modest.heard.len(), frames.len());
}
