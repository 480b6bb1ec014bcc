//! The proxy on its way to a stop.

use ratewall_shared::dataplane::Drain;

use super::*;

const GOAWAY: &str = "\0\0\x08\x07\0\0\0\0\0";

fn got(peer: &Peer<'_>, frames: &[Seen], flag: u8) -> bool {
    let own = frames.iter().filter(|seen| seen.to == peer.side);
    own.filter_map(|seen| seen.segment_on_any_link(&peer.path)).any(|segment| segment.has(flag))
}

fn open(wall: &Wall) -> [u64; 2] {
    let proxy = wall.stats().proxy;
    [proxy.clients, proxy.servers]
}

#[test]
fn a_new_connection_is_reset_with_or_without_a_cookie() {
    for cookies in ["off", "always"] {
        let wall = start(&format!("syn_cookies = '{cookies}'"));
        wall.drain_proxy(Drain::Finish);
        let mut client = Peer::client(&wall, wall.path(client(1)), 1, USUAL);
        let frames = client.say(ACK, b"");
        assert!(got(&client, &frames, RST));
        assert_eq!((wall.dropped("draining"), open(&wall)), (1, [0, 0]));
    }
}

#[test]
fn a_request_that_is_on_its_way_is_answered_and_a_silent_client_is_not_waited_for() {
    let wall = start("");
    let [mut late, mut silent] = [1, 2].map(|n| connect(&wall, client(n)));
    wall.drain_proxy(Drain::Finish);
    wall.advance(millis(300));
    let mut server = Peer::server(&wall, &late.say(ACK, get("/").as_bytes()), 1).expect("a SYN");
    server.say(SYN | ACK, b"");
    late.hear(&server.say(ACK, OK.as_bytes()));
    assert!(late.text().starts_with("HTTP/1.1 200") && late.text().contains("Connection: close\r\n"));
    // Neither closes its own half.
    for _ in 0..25 {
        wall.advance(millis(100));
        let frames = wall.take();
        for client in [&mut late, &mut silent] {
            assert!(!got(client, &frames, RST));
            client.hear(&frames);
            if got(client, &frames, FIN) {
                client.say(ACK, b"");
            }
        }
    }
    assert!([late, silent].iter().all(|client| client.heard.iter().any(|segment| segment.has(FIN))));
    assert_eq!(open(&wall), [0, 0]);
}

#[test]
fn an_http2_request_outlasts_the_goaway_however_slow_its_server() {
    let wall = start("");
    let mut client = connect(&wall, client(1));
    let mut server = Peer::server(&wall, &client.say(ACK, &[PREFACE, &nth_get(0, &[])].concat()), 1).expect("a SYN");
    server.say(SYN | ACK, b"");
    server.say(ACK, b"");
    client.say(ACK, b"");
    wall.drain_proxy(Drain::Finish);
    client.hear(&settle(&wall));
    assert!(client.text().contains(GOAWAY), "{:?}", client.text());
    client.say(ACK, b"");
    wall.advance(seconds(30));
    client.hear(&server.say(ACK, b"HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\ndone"));
    assert!(client.text().ends_with("done"), "{:?}", client.text());
}

#[test]
fn an_http2_client_that_does_not_answer_its_goaway_is_not_waited_for() {
    let wall = start("");
    let mut client = connect(&wall, client(1));
    client.say(ACK, PREFACE);
    wall.drain_proxy(Drain::Finish);
    for _ in 0..45 {
        client.say(ACK, b"");
        wall.advance(millis(100));
        client.hear(&wall.take());
    }
    assert!(client.text().contains(GOAWAY), "{:?}", client.text());
    assert_eq!(open(&wall), [0, 0]);
}

#[test]
fn what_is_left_is_reset_on_both_sides_a_few_at_a_time() {
    for proxy_workers in [0, 2] {
        let wall = start_proxy_apart(SIZES, proxy_workers, &parse_policy(&config("")));
        let pairs: Vec<_> = (0..200).map(|n| requested(&wall, wall.path(client(n)))).collect();
        wall.drain_proxy(Drain::Reset);
        wall.leap(millis(1));
        assert_eq!(open(&wall), [200 - 64 * proxy_workers.max(1) as u64; 2]);
        wall.advance(millis(10));
        let frames = wall.take();
        assert!(pairs.iter().all(|(client, server)| got(client, &frames, RST) && got(server, &frames, RST)));
        assert_eq!(open(&wall), [0, 0]);
        wall.assert_nothing_is_left();
    }
}

#[test]
fn the_last_reset_passes_a_bandwidth_limit() {
    for mode in ["shape", "police"] {
        let wall = start(&format!("bandwidth = '{mode}'\n[client]\nbandwidth_kbps = 16"));
        let (mut client, mut server) = requested(&wall, wall.path(client(1)));
        long_response(&mut server, &mut client, 40);
        // These take what the download has left.
        (0..200).for_each(|_| drop(client.say(ACK, b"")));
        wall.drain_proxy(Drain::Reset);
        wall.advance(millis(2));
        assert!(got(&client, &wall.take(), RST), "{mode}");
        wall.assert_nothing_is_left();
    }
}
