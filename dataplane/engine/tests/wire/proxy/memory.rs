//! One budget holds all that the proxy keeps, whoever holds most loses first, and it all comes back.

use super::*;

const BUDGET: usize = 64 << 20;

/// With the smallest budget. Each request but the first waits, and needs no server meanwhile.
fn start_delaying(rate: &str) -> Wall {
    let rule = format!("when = {{ path = '^/$' }}\nrate = '{rate}'\nburst = 1\naction = 'delay'\nmax_delay = '60s'");
    start(&format!("max_proxied_connections = 64\n[[rule]]\n{rule}"))
}

/// HPACK for `count` cookies of 3,900 bytes. The first request puts that in the table.
fn cookies(n: u32, count: usize) -> Vec<u8> {
    let literal = if n == 0 { [&[0x60, 127, 0xbd, 29][..], &[b'c'; 3_900]].concat() } else { vec![0xbe] };
    [literal, vec![0xbe; count - 1]].concat()
}

/// Each has the proxy hold megabytes for one connection.
fn burdens() -> [(&'static str, Vec<u8>); 3] {
    let post = |n: u32| frame(1, 4, 2 * n + 1, &[0x83, 0x86, 0x84, 1, 1, b'a']);
    // h2 keeps these until the body is read, and shows them to nobody. Entry 19 is an empty `accept`.
    let trailers = |n: u32| [post(n), frame(1, 5, 2 * n + 1, &[0x80 | 19; 3_000])].concat();
    [
        ("cookies", (0..17).flat_map(|n| nth_get(n, &cookies(n, 30))).collect()),
        ("empty fields", (0..17).flat_map(|n| nth_get(n, &[0x80 | 19; 3_000])).collect()),
        ("trailers", (0..17).flat_map(trailers).collect()),
    ]
}

#[test]
fn whoever_holds_most_memory_loses_and_the_others_notice_nothing() {
    for (name, burden) in burdens() {
        let wall = start_delaying("100/s");
        let (mut modest, mut server) = requested(&wall, wall.path(client(2)));
        let mut peak = 0;
        for number in 1..=40 {
            let mut hog = connect(&wall, ip(&format!("2001:db8:1::{number}")));
            for part in [PREFACE, &burden].concat().chunks(8_900) {
                hog.say(ACK, part);
                settle(&wall);
                peak = peak.max(wall.proxy_memory());
            }
            if wall.noticed("proxy_memory_full") > 2 {
                break;
            }
        }
        assert!((BUDGET / 10 * 9..=BUDGET).contains(&peak), "{name}: {peak}");
        assert!(wall.noticed("proxy_memory_full") > 0, "{name}");
        modest.hear(&server.say(ACK, OK.as_bytes()));
        assert!(modest.text().starts_with("HTTP/1.1 200"), "{name}");
        // A newcomer gets the full buffers, and so may send more than the small ones hold.
        let mut newcomer = connect(&wall, client(3));
        newcomer.send(&Segment { seq: newcomer.seq + 40_000, ..newcomer.next(ACK, b"a") }, u16::MAX, &[]);
        newcomer.write(&[b'a'; 40_000]);
        assert_eq!(newcomer.heard.last().map(|segment| segment.ack), Some(40_003), "{name}");
        assert_all_ends(&wall, seconds(3_600));
    }
}

#[test]
fn of_one_clients_connections_the_largest_goes_first() {
    let wall = start_delaying("100/s");
    let (mut small, mut server) = requested(&wall, wall.path(client(1)));
    let burden = [PREFACE, &burdens()[0].1].concat();
    for _ in 0..40 {
        connect(&wall, client(1)).write(&burden);
        settle(&wall);
    }
    small.hear(&server.say(ACK, OK.as_bytes()));
    assert!(wall.noticed("proxy_memory_full") > 0 && small.text().starts_with("HTTP/1.1 200"));
}

#[test]
fn a_connection_may_have_every_stream_wait_with_large_cookies_but_not_with_huge_ones() {
    for (count, refused) in [(4, 0), (30, 128 - 17)] {
        let wall = start("");
        let requests: Vec<u8> = (0..128).flat_map(|n| nth_get(n, &cookies(n, count))).collect();
        connect(&wall, client(1)).write(&[PREFACE, &requests].concat());
        settle(&wall);
        assert_eq!((wall.noticed("proxy_memory_full"), wall.stats().proxy.servers), (refused, 128 - refused));
    }
}

#[test]
fn delayed_requests_count_and_cancelled_ones_leave_nothing() {
    let wall = start_delaying("1/s");
    let mut client = connect(&wall, client(1));
    client.write(&[PREFACE, &nth_get(0, &cookies(0, 1))].concat());
    let before = wall.proxy_memory();
    client.write(&(1..=15).flat_map(|n| nth_get(n, &cookies(n, 30))).collect::<Vec<_>>());
    settle(&wall);
    assert_eq!(wall.stats().requests.delayed, 15);
    assert!(wall.proxy_memory() > before + 15 * 117_000);
    client.write(&(1..=15).flat_map(|n| frame(3, 0, 2 * n + 1, &[0, 0, 0, 8])).collect::<Vec<_>>());
    settle(&wall);
    assert!(wall.proxy_memory() < before + 50_000);
    client.say(RST, b"");
    // Before their delays would have ended.
    assert_all_ends(&wall, seconds(8));
}

#[test]
fn idle_connections_to_servers_go_before_any_client_does() {
    let wall = start("");
    // Each large head leaves its server's connection with a large buffer.
    let mut servers = Vec::new();
    let mut gone = [1; 7].map(|n| connect(&wall, client(n)));
    for client in &mut gone {
        let frames = [client.write(&[PREFACE, &burdens()[0].1].concat()), settle(&wall)].concat();
        servers.extend(frames.chunks(1).filter_map(|frame| Peer::server(&wall, frame, 1)));
    }
    for server in &mut servers {
        server.say(SYN | ACK, b"");
        while !server.text().ends_with("\r\n\r\n") {
            assert_ne!(server.say(ACK, b""), []);
        }
        server.say(ACK, OK.as_bytes());
    }
    gone.iter_mut().for_each(|client| drop(client.say(RST, b"")));
    let mut open = servers.len() as u64;
    assert_eq!(wall.stats().proxy.servers, open);
    hoard_and_lower_the_budget(&wall, 58);
    settle(&wall);
    open -= wall.stats().proxy.servers;
    assert!(open > 0 && wall.noticed("proxy_memory_full") == 0, "{open} closed");
}

#[test]
fn bytes_out_of_order_count_for_the_memory_that_they_take() {
    let wall = start("");
    let client = connect(&wall, client(1));
    (1..=15).for_each(|n| client.send(&Segment { seq: client.seq + n * 4_096, ..client.next(ACK, b"a") }, 9, &[]));
    assert!(wall.proxy_memory() > 15 * 4_096);
}

#[test]
fn a_connection_header_cannot_name_thousands_of_others() {
    for (names, is_refused) in [(2_000, false), (2_100, true)] {
        let wall = start("");
        let mut client = connect(&wall, client(1));
        client.write(format!("GET / HTTP/1.1\r\nHost: a\r\nConnection: {}\r\n\r\n", "a,".repeat(names)).as_bytes());
        assert_eq!(
            (client.text().starts_with("HTTP/1.1 431"), wall.stats().proxy.servers == 0),
            (is_refused, is_refused)
        );
    }
}
