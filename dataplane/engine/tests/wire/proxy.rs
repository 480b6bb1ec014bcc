//! The proxy's TCP, against peers that keep to no rule. Real clients and servers meet it in the lab.

mod cores;
mod drain;
mod hogs;
mod http1;
mod http2;
mod leaks;
mod memory;
mod messages;
mod panics;

use ratewall_engine::Side;

use crate::harness::peer::*;
use crate::harness::*;
use crate::simulation::dice::Dice;

fn start(options: &str) -> Wall {
    start_proxy(SIZES, &parse_policy(&config(options)))
}

/// The IPv4 service's server speaks HTTP/2.
fn start_with_http2_server(options: &str) -> Wall {
    start_proxy(
        SIZES,
        &parse_policy(&config(options).replacen("proxy = true", "proxy = true\nserver_protocol = 'http2'", 1)),
    )
}

fn connect(wall: &Wall, address: std::net::IpAddr) -> Peer<'_> {
    let mut client = Peer::client(wall, wall.path(address), 1, USUAL);
    client.say(ACK, b"");
    client
}

/// Polls until the proxy has no more to do at this time, and gives all that came out.
fn settle(wall: &Wall) -> Vec<Seen> {
    wall.advance(std::time::Duration::from_micros(2));
    wall.take()
}

const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

/// HTTP/2's `n`th request, a GET of /, with `more` HPACK.
fn nth_get(n: u32, more: &[u8]) -> Vec<u8> {
    frame(1, 5, 2 * n + 1, &[&[0x82, 0x86, 0x84, 1, 1, b'a'], more].concat())
}

/// A client whose GET has reached its server.
fn requested(wall: &Wall, path: Path) -> (Peer<'_>, Peer<'_>) {
    let mut client = Peer::client(wall, path, 1, USUAL);
    client.say(ACK, b"");
    let mut server = Peer::server(wall, &client.say(ACK, get("/").as_bytes()), 1).expect("a SYN");
    server.say(SYN | ACK, b"");
    assert!(server.text().starts_with("GET / HTTP/1.1\r\n"), "{:?}", server.heard);
    (client, server)
}

fn long_response(server: &mut Peer<'_>, client: &mut Peer<'_>, segments: usize) {
    client
        .hear(&server.say(ACK, format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", segments * 1_400).as_bytes()));
    (0..segments).for_each(|_| client.hear(&server.say(ACK, &[b'x'; 1_400])));
}

#[test]
fn answers_carry_the_clients_tags() {
    for (tags, address) in [VLAN, QINQ].into_iter().flat_map(|tags| both_versions().map(|address| (tags, address))) {
        let wall = start("");
        let (mut client, mut server) = requested(&wall, Path { tags, ..wall.path(address) });
        client.hear(&server.say(ACK, OK.as_bytes()));
        assert!(client.text().starts_with("HTTP/1.1 200"), "{:?}", client.heard);
        client.say(ACK | FIN, b"");
        client.say(ACK, b"");
        assert_all_ends(&wall, seconds(60));
    }
}

#[test]
fn a_download_goes_on_while_an_earlier_service_is_removed() {
    let wall = start("[[service]]\nname = 'old'\naddress = '192.0.2.9'\nport = 80");
    let (mut client, mut server) = requested(&wall, wall.path(both_versions()[1]));
    let others = (0..500).map(|_| Path { inside: (ip("192.0.2.9"), 53).into(), ..wall.path(ip("10.9.9.9")) });
    wall.send_burst(Outside, others.map(|path| path.udp(Outside, 60)).collect());
    wall.take();

    wall.begin_reload(&parse_policy(&config("")));
    client.hear(&server.say(ACK, OK.as_bytes()));
    assert!(client.text().starts_with("HTTP/1.1 200"), "{:?}", client.heard);
}

#[test]
fn forged_syns_leave_slots_for_good_clients_and_lose_their_own_within_two_seconds() {
    let wall = start("max_proxied_connections = 200");
    for step in 0..100 {
        let forged = (0..20).map(|number| wall.path(client(1_000 + 20 * step + number)));
        wall.send_burst(
            Outside,
            forged.map(|path| path.tcp(Outside, &Segment { flags: SYN, ..Segment::default() })).collect(),
        );
        wall.take();
        let mut good = Peer::client(&wall, wall.path(client(step)), 1, USUAL);
        good.say(ACK, b"");
        good.say(ACK, b"nonsense\r\n\r\n");
        assert!(good.text().starts_with("HTTP/1.1 400"), "step {step}: {:?}", good.heard);
        good.say(ACK | RST, b"");
        wall.advance(millis(20));
    }
    assert_eq!(wall.stats().proxy.clients, 0);
}

#[test]
fn the_first_window_is_ten_segments() {
    for address in both_versions() {
        let wall = start("");
        let (mut client, mut server) = requested(&wall, wall.path(address));
        long_response(&mut server, &mut client, 40);
        assert!(client.text().starts_with("HTTP/1.1 200") && (13_000..15_000).contains(&client.text().len()));
    }
}

#[test]
fn segments_shrink_when_a_router_finds_one_too_big() {
    let versions = [(client(1), [3, 4], 40), (both_versions()[1], [2, 0], 60)];
    for (proxy_workers, (address, kind, headers)) in [0, 2].into_iter().flat_map(|n| versions.map(|each| (n, each))) {
        let wall = start_proxy_apart(SIZES, proxy_workers, &parse_policy(&config("")));
        let path = wall.path(address);
        let (mut client, mut server) = requested(&wall, path);
        long_response(&mut server, &mut client, 40);
        client.say(ACK, b"");
        let big = client.heard.iter().find(|segment| segment.data.len() == 1_500 - headers).expect("a full segment");
        let quote = &path.tcp(Inside, big)[14..14 + headers];
        let error = icmp(address, path.inside.ip(), 60, &[&kind[..], &[0, 0, 0, 0, 5, 0], quote].concat());
        wall.send(Outside, [&path.tcp(Outside, big)[..12], &error].concat());
        client.heard.clear();
        wall.advance(seconds(1));
        client.hear(&wall.take());
        assert_eq!(client.heard.iter().map(|segment| segment.data.len()).max(), Some(1_280 - headers));
    }
}

#[test]
fn segments_to_a_server_shrink_when_a_router_finds_one_too_big() {
    for proxy_workers in [0, 2] {
        let wall = start_proxy_apart(SIZES, proxy_workers, &parse_policy(&config("")));
        let request = format!("GET / HTTP/1.1\r\nHost: a\r\nCookie: {}\r\n\r\n", "c".repeat(3_000));
        let mut server = Peer::server(&wall, &connect(&wall, client(1)).write(request.as_bytes()), 1).expect("a SYN");
        let big =
            server.say(SYN | ACK, b"").into_iter().find(|seen| seen.frame.len() == 1_514).expect("a full segment");
        let message = [&[3, 4, 0, 0, 0, 0, 5, 120][..], &big.frame[14..54]].concat();
        let error = icmp(ip("192.0.2.2"), server.path.outside.ip(), 60, &message);
        wall.send(Inside, [&big.frame[6..12], &big.frame[..6], &error].concat());
        assert_eq!(wall.take().iter().map(|seen| seen.frame.len()).max(), Some(1_414));
    }
}

#[test]
fn a_last_fin_that_comes_with_data_is_acknowledged() {
    let wall = start("");
    let mut client = Peer::client(&wall, wall.path(client(1)), 1, USUAL);
    client.say(ACK, b"nonsense\r\n\r\n");
    client.say(ACK, b"");
    assert!(client.heard.iter().any(|segment| segment.has(FIN)));
    client.say(ACK | FIN, b"goodbye");
    wall.advance(millis(50));
    client.hear(&wall.take());
    assert_eq!(client.heard.last().map(|segment| segment.ack), Some(client.seq));
}

#[test]
fn an_acknowledgement_of_what_was_never_sent_skips_nothing() {
    let wall = start("");
    let (mut client, mut server) = requested(&wall, wall.path(client(1)));
    long_response(&mut server, &mut client, 20);
    client.send(&Segment { ack: client.ack.wrapping_add(10_000), ..client.next(ACK, b"") }, u16::MAX, &[]);
    client.hear(&wall.take());
    (0..20).for_each(|_| drop(client.say(ACK, b"")));
    assert_eq!(client.text().split_once("\r\n\r\n").map(|(_, body)| body.len()), Some(28_000));
}

#[test]
fn data_beyond_the_buffer_is_not_taken_after_a_wrong_acknowledgement() {
    let wall = start("");
    let mut client = Peer::client(&wall, wall.path(client(1)), 1, USUAL);
    client.send(&Segment { ack: client.ack.wrapping_sub(1), ..client.next(ACK, b"") }, u16::MAX, &[]);
    client.send(&Segment { seq: 300_000, ..client.next(ACK, b"far") }, u16::MAX, &[]);
    assert!(Peer::server(&wall, &client.say(ACK, get("/").as_bytes()), 1).is_some());
}

#[test]
fn a_head_that_trickles_gets_a_408_and_cannot_linger() {
    let wall = start("request_head_timeout = '5s'");
    let mut client = Peer::client(&wall, wall.path(client(1)), 1, USUAL);
    client.say(ACK, b"GET /");
    for second in 1..=17 {
        wall.advance(seconds(1));
        client.hear(&wall.take());
        assert!(second == 5 || client.text().starts_with("HTTP/1.1 408") == (second > 5), "at {second} s");
        client.say(ACK, b"a");
    }
    assert_eq!(wall.stats().proxy.clients, 0);
}

/// HTTP/2's preface, with streams' windows of `window`, and a request for / with that first byte of HPACK.
fn http2(window: u8, method: u8, flags: u8) -> Vec<u8> {
    let settings = [0, 0, 6, 4, 0, 0, 0, 0, 0, 0, 4, 0, 0, 0, window];
    let request = [0, 0, 6, 1, flags, 0, 0, 0, 1, method, 0x86, 0x84, 1, 1, b'a'];
    [&b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"[..], &settings, &request].concat()
}

#[test]
fn a_closed_http2_window_cannot_hold_a_server_for_ever_but_a_slow_server_may_take_its_time() {
    for (window, is_stalled) in [(0, true), (255, false)] {
        let wall = start("");
        let mut client = Peer::client(&wall, wall.path(client(1)), 1, USUAL);
        let mut server = Peer::server(&wall, &client.say(ACK, &http2(window, 0x82, 5)), 1).expect("a SYN");
        server.say(SYN | ACK, b"");
        client.hear(&server.say(ACK, b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nsome"));
        client.say(ACK, b"");
        (0..29).for_each(|_| wall.leap(seconds(10)));
        assert_eq!(wall.stats().services[0].servers[0].active, 1);
        (0..4).for_each(|_| wall.leap(seconds(10)));
        assert_eq!(wall.stats().services[0].servers[0].active, u64::from(!is_stalled));
        assert_eq!(wall.noticed("stalled_transfer"), u64::from(is_stalled));
    }
}

#[test]
fn an_answered_http2_upload_is_reset_only_if_the_client_does_not_end_it() {
    let wall = start("[[rule]]\nrate = '1/day'\nstatus = 429");
    requested(&wall, wall.path(client(1)));
    let mut client = Peer::client(&wall, wall.path(client(1)), 1, USUAL);
    client.say(ACK, &http2(255, 0x83, 4));
    let reset = "\0\0\x04\x03\0\0\0\0\x01\0\0\0\0";
    for is_reset in [false, true] {
        client.say(ACK, b"");
        wall.advance(millis(1_500));
        client.hear(&wall.take());
        assert_eq!((client.text().contains("429"), client.text().contains(reset)), (true, is_reset));
    }
}

#[test]
fn only_a_login_keeps_an_idle_server_connection() {
    for (scheme, kept) in [("NTLM", 1), ("Basic", 0)] {
        let wall = start("");
        let (mut client, mut server) = requested(&wall, wall.path(client(1)));
        let challenge = format!("HTTP/1.1 401 Who\r\nWWW-Authenticate: {scheme}\r\nContent-Length: 0\r\n\r\n");
        client.hear(&server.say(ACK, challenge.as_bytes()));
        client.say(ACK, b"");
        (0..20).for_each(|_| wall.leap(seconds(1)));
        assert_eq!(wall.stats().proxy.servers, kept);
        assert_all_ends(&wall, seconds(600));
    }
}

#[test]
fn a_client_that_has_closed_is_answered_unless_its_server_is_silent_for_long() {
    let (stream, tunnel) = ("HTTP/1.1 200 OK\r\n\r\n", "HTTP/1.1 101 Go\r\nUpgrade: websocket\r\n\r\n");
    for response in ["", stream, tunnel] {
        let wall = start("");
        let mut client = Peer::client(&wall, wall.path(client(1)), 1, USUAL);
        let request = b"GET / HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n";
        let mut server = Peer::server(&wall, &client.say(ACK, request), 1).expect("a SYN");
        server.say(SYN | ACK, b"");
        server.hear(&client.say(ACK | FIN, b""));
        for part in [response, "a", "b", "end"].into_iter().filter(|_| !response.is_empty()) {
            (0..4).for_each(|_| wall.leap(seconds(10)));
            client.hear(&server.say(ACK, part.as_bytes()));
            client.say(ACK, b"");
        }
        assert_eq!(client.text().contains("end"), !response.is_empty());
        (0..13).for_each(|_| wall.leap(seconds(5)));
        let (stats, left) = (wall.stats(), u64::from(response == tunnel));
        assert_eq!([stats.proxy.servers, stats.services[0].servers[0].active], [left; 2], "{response}");
    }
}

/// A download whose server has sent all that the proxy will take.
fn backed_up<'a>(wall: &'a Wall, request: &[u8]) -> Peer<'a> {
    let mut client = Peer::client(wall, wall.path(client(1)), 1, USUAL);
    let mut server = Peer::server(wall, &client.say(ACK, request), 1).expect("a SYN");
    server.say(SYN | ACK, b"");
    client.hear(&server.say(ACK, b"HTTP/1.1 200 OK\r\nContent-Length: 9000000\r\n\r\n"));
    (0..80).for_each(|_| client.hear(&server.say(ACK, &[b'x'; 8_900])));
    client
}

/// Clients fill that many MiB of TCP buffers in equal parts, so no one is to blame. The budget then falls to 64 MiB.
fn hoard_and_lower_the_budget(wall: &Wall, mebibytes: u32) {
    for number in 0..8 * mebibytes {
        let hoarder = connect(wall, ip(&format!("10.7.{}.{}", number / 8, number % 8)));
        // A byte behind a gap stays in its buffer, and takes 16 KiB.
        let stray = |n: u32| Segment { seq: hoarder.seq + n * 16_384 - 1, ..hoarder.next(ACK, b"a") };
        (1..=8).for_each(|n| hoarder.send(&stray(n), u16::MAX, &[]));
    }
    wall.reload(&config("max_proxied_connections = 64"));
}

/// Lets stream 1 have 100 bytes more.
const WINDOW_UPDATE: &[u8] = &[0, 0, 4, 8, 0, 0, 0, 0, 1, 0, 0, 0, 100];

#[test]
fn a_lack_of_memory_ends_the_downloads_that_have_stopped_and_not_the_slow_ones() {
    let wall = start("");
    let requests = [get("/").into_bytes(), http2(255, 0x82, 5)];
    let [mut slow, mut slow_http2] = requests.each_ref().map(|request| backed_up(&wall, request));
    let [_stopped, mut stopped_http2] = requests.each_ref().map(|request| backed_up(&wall, request));
    hoard_and_lower_the_budget(&wall, 54);
    for _ in 0..12 {
        wall.leap(seconds(1));
        let resent = wall.take();
        [&mut stopped_http2, &mut slow].into_iter().for_each(|client| client.hear(&resent));
        stopped_http2.say(ACK, b"");
        slow.send(&slow.next(ACK, b""), 8, &[]);
        slow.hear(&wall.take());
        slow_http2.say(ACK, WINDOW_UPDATE);
    }
    assert_eq!((wall.stats().services[0].servers[0].active, wall.noticed("stalled_transfer")), (2, 2));
}

#[test]
fn a_paused_http2_stream_is_reset_alone() {
    let wall = start("");
    let mut client = backed_up(&wall, &http2(255, 0x82, 5));
    let second = [0, 0, 6, 1, 5, 0, 0, 0, 3, 0x82, 0x86, 0x84, 1, 1, b'a'];
    let mut server = Peer::server(&wall, &client.say(ACK, &second), 1).expect("a SYN");
    server.say(SYN | ACK, b"");
    client.hear(&server.say(ACK, b"HTTP/1.1 200 OK\r\n\r\n"));
    for part in ["a"; 32].into_iter().chain(["end"]) {
        client.say(ACK, b"");
        wall.leap(seconds(10));
        client.hear(&server.say(ACK, part.as_bytes()));
    }
    let cancel = "\0\0\x04\x03\0\0\0\0\x01\0\0\0\x08";
    assert!(client.text().contains(cancel) && client.text().ends_with("end"), "{:?}", client.text());
    let stats = wall.stats();
    assert_eq!([stats.services[0].servers[0].active, stats.proxy.servers, wall.noticed("stalled_transfer")], [1; 3]);
}

#[test]
fn an_early_answer_to_an_upload_outlives_its_servers_reset() {
    let put = |version| format!("PUT / HTTP/{version}\r\nHost: a\r\nContent-Length: 90000\r\n\r\n").into_bytes();
    // A DATA frame, which does for HTTP/1 too.
    let upload = [&[0, 0x20, 0, 0, 0, 0, 0, 0, 1][..], &[b'x'; 0x2000]].concat();
    let post = [http2(255, 0x83, 4), vec![0, 0, 0, 4, 1, 0, 0, 0, 0]].concat();
    let chunked = "Transfer-Encoding: chunked\r\n\r\n1\r\nb\r\n1\r\ni\r\n4\r\ngger\r\n0\r\n\r\n";
    for (version, request) in [("1.0", put("1.0")), ("1.1", put("1.1")), ("2", post)] {
        for (rest, is_whole) in [(chunked, true), ("\r\nbigger", false)] {
            let wall = start("");
            let mut client = Peer::client(&wall, wall.path(client(1)), 1, USUAL);
            let mut server = Peer::server(&wall, &client.say(ACK, &request), 1).expect("a SYN");
            server.say(SYN | ACK, b"");
            // More than the server acknowledges, so that some is still to be written.
            (0..10).for_each(|_| drop(client.say(ACK, &upload)));
            let answer = server.next(ACK, format!("HTTP/1.1 413 No\r\n{rest}").as_bytes());
            let reset = Segment { seq: answer.seq + answer.data.len() as u32, ..server.next(RST, b"") };
            wall.send_burst(Inside, [answer, reset].map(|segment| server.path.tcp(Inside, &segment)).into());
            client.hear(&wall.take());
            client.say(ACK, b"");
            wall.advance(millis(100));
            client.hear(&wall.take());
            let (text, has_fin) = (client.text(), client.heard.iter().any(|segment| segment.has(FIN)));
            let seems_whole = match version {
                "1.0" => has_fin,
                "1.1" => text.ends_with("0\r\n\r\n"),
                _ => text.contains("\0\x01\0\0\0\x01"),
            };
            assert_eq!((text.contains("gger"), seems_whole), (true, is_whole), "{version}: {text:?}");
        }
    }
}

#[test]
fn a_syn_on_an_open_connection_is_challenged_and_only_a_reset_ends_that() {
    for options in ["", "syn_cookies = 'always'"] {
        for (address, seq) in both_versions().into_iter().zip([5_000, 1 << 31]) {
            let wall = start(options);
            let path = wall.path(address);
            let (mut old, mut server) = requested(&wall, path);
            old.hear(&server.say(ACK, OK.as_bytes()));
            old.say(ACK, b"");
            let heard = Peer::client(&wall, path, seq, USUAL).heard;
            let heard: Vec<_> = heard.iter().map(|segment| (segment.flags, segment.seq, segment.ack)).collect();
            assert_eq!((heard, wall.stats().proxy.clients), (vec![(ACK, old.ack, old.seq)], 1), "{options}");
            old.say(RST, b"");
            let mut new = Peer::client(&wall, path, seq, USUAL);
            new.say(ACK, b"");
            server.hear(&new.say(ACK, get("/").as_bytes()));
            new.hear(&server.say(ACK, OK.as_bytes()));
            assert!(new.text().starts_with("HTTP/1.1 200"), "{options}: {:?}", new.heard);
        }
    }
}

/// Near `number`, or at a distance where windows and comparisons change.
fn stray(dice: &mut Dice, number: u32) -> u32 {
    let edge = dice.pick(&[0, 0, 0, 0, 1_460, 1 << 14, 1 << 16, 1 << 17, 1 << 18, 1 << 19, 1 << 30, 1 << 31]);
    let spread = dice.pick(&[0, 0, 2, 3_000, 300_000, 1 << 31]);
    number.wrapping_add(edge).wrapping_add(dice.within(0..2 * spread + 1) as u32).wrapping_sub(spread as u32)
}

fn any_options(dice: &mut Dice, ack: u32) -> Vec<u8> {
    match dice.within(0..5) {
        0 => vec![2, 4, dice.pick(&[0, 0, 5, 255]), dice.roll() as u8, 1, 3, 3, dice.pick(&[0, 7, 14, 15, 255])],
        1 => [[1, 1, 5, 10], stray(dice, ack).to_be_bytes(), stray(dice, ack).to_be_bytes()].concat(),
        2 => (0..4 * dice.within(0..11)).map(|_| dice.within(0..12) as u8).collect(),
        3 => USUAL.into(),
        _ => Vec::new(),
    }
}

fn any_bytes(dice: &mut Dice, side: Side) -> Vec<u8> {
    let requests = [
        "GET / HTTP/1.1\r\nHost: a\r\n\r\n",
        "PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: 90000\r\n\r\n",
        "PUT / HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nTransfer-Encoding: chunked\r\n\r\nfff\r\n",
        "GET / HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n",
    ];
    let responses = [
        OK,
        "HTTP/1.1 200 OK\r\n\r\n",
        "HTTP/1.1 200 OK\r\nContent-Length: 90000\r\n\r\n",
        "HTTP/1.1 101 Go\r\nUpgrade: websocket\r\n\r\n",
        "HTTP/1.1 100 Go\r\n\r\n",
    ];
    match side {
        Outside if dice.chance(20) => http2(dice.pick(&[0, 255]), dice.pick(&[0x82, 0x83]), dice.pick(&[4, 5])),
        Outside => dice.pick(&requests).into(),
        Inside => dice.pick(&responses).into(),
    }
}

fn misbehave(dice: &mut Dice, peer: &mut Peer<'_>, is_first: bool) -> Vec<Seen> {
    let data = match dice.within(0..8) {
        0 => any_bytes(dice, peer.side),
        1..4 => vec![dice.roll() as u8; dice.pick(&[1, 100, 1_400, 1_400, 8_900])],
        _ => Vec::new(),
    };
    if is_first && dice.chance(70) {
        let opening = if peer.side == Inside { peer.say(SYN | ACK, b"") } else { Vec::new() };
        return [opening, peer.say(ACK, &any_bytes(dice, peer.side))].concat();
    }
    if dice.chance(45) {
        return peer.say(if dice.chance(3) { ACK | FIN } else { ACK }, &data);
    }
    let flags = if dice.chance(85) { ACK } else { dice.roll() as u8 & if dice.chance(80) { !RST } else { 0xff } };
    let seq = if dice.chance(40) { peer.seq } else { stray(dice, peer.seq) };
    let ack = if dice.chance(60) { peer.ack } else { stray(dice, peer.ack) };
    let window = dice.pick(&[0, 1, 500, u16::MAX, u16::MAX]);
    peer.send(&Segment { seq, ack, flags, data }, window, &any_options(dice, peer.ack));
    peer.wall.take()
}

#[test]
fn arbitrary_segments_from_both_sides_cause_no_panic_and_leave_nothing() {
    let seeds = std::env::var("PROXY_SEEDS").map_or(30, |count| count.parse().expect("a number"));
    let (mut requests, mut answers) = (0, 0);
    for seed in 0..seeds {
        println!("seed {seed}");
        let dice = &mut Dice::new(seed);
        let wall = start(dice.pick(&["", "syn_cookies = 'always'", "[client]\nbandwidth_kbps = 2_000"]));
        for _ in 0..20 {
            let (path, options) = (wall.path(dice.pick(&both_versions())), any_options(dice, 0));
            let options = if dice.chance(50) { USUAL } else { &options };
            let mut peers = vec![(Peer::client(&wall, path, stray(dice, 0), options), true)];
            for _ in 0..dice.within(1..150) {
                let chosen = if dice.chance(50) { 0 } else { peers.len() - 1 };
                let (peer, is_first) = &mut peers[chosen];
                let mut frames = misbehave(dice, peer, std::mem::take(is_first));
                if dice.chance(15) {
                    wall.leap(millis(dice.pick(&[1, 3, 3, 250, 250, 1_500])));
                    frames.extend(wall.take());
                }
                peers.iter_mut().for_each(|(peer, _)| peer.hear(&frames));
                peers.extend(Peer::server(&wall, &frames, stray(dice, 0)).map(|server| (server, true)));
            }
            answers += usize::from(peers[0].0.text().contains("HTTP/1.1 200"));
        }
        requests += wall.stats().requests.seen;
        assert_all_ends(&wall, seconds(3 * 3_600));
    }
    assert!(requests > 5 * seeds && answers > seeds as usize, "too shallow: {requests} requests, {answers} answers");
}
