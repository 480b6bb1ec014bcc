//! The less usual parts of an HTTP message pass between a server and a client of either version.

use super::http2::{field, frames, open, summary};
use super::*;

/// A client that has sent `request`, and the server that has it.
pub(super) fn send<'a>(wall: &'a Wall, request: &[u8]) -> (Peer<'a>, Peer<'a>) {
    let mut client = connect(wall, client(1));
    let mut server = Peer::server(wall, &client.say(ACK, request), 1).expect("a SYN");
    client.hear(&server.say(SYN | ACK, b""));
    (client, server)
}

pub(super) fn bytes(peer: &Peer<'_>) -> Vec<u8> {
    let mut seen = std::collections::HashSet::new();
    let first_times = peer.heard.iter().filter(|segment| !segment.data.is_empty() && seen.insert(segment.seq));
    first_times.flat_map(|segment| segment.data.clone()).collect()
}

/// What a client gets for `request`, when the server says `response`.
pub(super) fn answered<'a>(wall: &'a Wall, request: &[u8], response: &str) -> Peer<'a> {
    let (mut client, mut server) = send(wall, request);
    client.hear(&server.say(ACK, response.as_bytes()));
    client.hear(&settle(wall));
    client
}

/// Both acknowledge all that they hear meanwhile.
fn wait(client: &mut Peer<'_>, server: &mut Peer<'_>, count: u32) {
    for _ in 0..count {
        server.hear(&client.say(ACK, b""));
        client.hear(&server.say(ACK, b""));
        client.wall.leap(seconds(1));
        let frames = client.wall.take();
        client.hear(&frames);
        server.hear(&frames);
    }
}

/// A PUT of two bytes that waits for a 100, and its body, in HTTP/1.1 and HTTP/2.
fn expecting() -> [(Vec<u8>, Vec<u8>); 2] {
    let http1 = b"POST / HTTP/1.1\r\nHost: a\r\nExpect: 100-Continue\r\nContent-Length: 2\r\n\r\n";
    let fields = [field("expect", "100-continue"), field("content-length", "2")].concat();
    [(http1.into(), b"up".into()), ([PREFACE, &open(1, &fields)].concat(), frame(0, 1, 1, b"up"))]
}

/// The statuses that a client has had, in either version.
fn statuses(client: &Peer<'_>) -> Vec<String> {
    if client.text().starts_with("HTTP/") {
        return String::from_utf8_lossy(&bytes(client))
            .split("HTTP/1.")
            .skip(1)
            .map(|rest| rest[2..5].to_owned())
            .collect();
    }
    let status =
        |block: &[u8]| if block[0] == 0x88 { "200".into() } else { String::from_utf8_lossy(&block[2..5]).into() };
    frames(client).iter().filter(|frame| frame.0 == 1).map(|frame| status(&frame.3)).collect()
}

#[test]
fn a_repeated_length_goes_on_once_and_two_that_differ_give_502() {
    let head = "HEAD / HTTP/1.1\r\nHost: a\r\n\r\n";
    for request in [get("/").into_bytes(), head.into(), [PREFACE, &nth_get(0, &[])].concat()] {
        for (length, status) in [("2\r\nContent-Length: 2", "200"), ("2, 2", "200"), ("2\r\nContent-Length: 3", "502")]
        {
            let (wall, body) = (start(""), if request == head.as_bytes() { "" } else { "ok" });
            let client =
                answered(&wall, &request, &format!("HTTP/1.1 200 OK\r\nContent-Length: {length}\r\n\r\n{body}"));
            assert_eq!(statuses(&client), [status], "{length}");
            if status == "200" && request.starts_with(PREFACE) {
                assert!(frames(&client).contains(&(1, 4, 1, b"\x88\x0f\x0d\x012".into())));
            } else if status == "200" {
                assert_eq!(client.text(), format!("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n{body}"));
            }
        }
    }
}

#[test]
fn it_is_the_server_that_asks_for_an_upload_or_refuses_it() {
    for (request, body) in expecting() {
        let wall = start("");
        let (mut client, mut server) = send(&wall, &request);
        wait(&mut client, &mut server, 2);
        assert!(server.text().contains("Expect: 100-continue\r\n") && statuses(&client).is_empty());
        client.hear(&server.say(ACK, b"HTTP/1.1 100 Continue\r\n\r\n"));
        wait(&mut client, &mut server, 3);
        server.hear(&client.say(ACK, &body));
        client.hear(&server.say(ACK, OK.as_bytes()));
        assert!(server.text().ends_with("\r\n\r\nup"));
        assert_eq!(statuses(&client), ["100", "200"]);

        let wall = start("");
        let (mut client, mut server) = send(&wall, &request);
        client.hear(&server.say(ACK, b"HTTP/1.1 403 No\r\nContent-Length: 0\r\n\r\n"));
        wait(&mut client, &mut server, 4);
        assert_eq!((statuses(&client), wall.stats().proxy.servers), (vec!["403".into()], 0));
        assert!(request.starts_with(PREFACE) || client.text().contains("Connection: close"));
    }
}

#[test]
fn a_silent_servers_100_is_sent_for_it_and_only_then_can_a_body_be_late() {
    for (request, _) in expecting() {
        let wall = start("request_body_timeout = '2s'");
        let (mut client, mut server) = send(&wall, &request);
        wait(&mut client, &mut server, 4);
        assert_eq!(statuses(&client), ["100"]);
        wait(&mut client, &mut server, 3);
        assert_eq!(statuses(&client), ["100", "408"]);
    }
}

#[test]
fn sixteen_interim_responses_pass_but_none_to_http_1_0() {
    let hints = "HTTP/1.1 103 Early Hints\r\nLink: </a.css>\r\nKeep-Alive: 1\r\n\r\n";
    let requests = [get("/").into_bytes(), [PREFACE, &nth_get(0, &[])].concat(), b"GET / HTTP/1.0\r\n\r\n".into()];
    for (request, count) in requests.into_iter().zip([16, 16, 0]) {
        let wall = start("");
        let (mut client, mut server) = send(&wall, &request);
        client.hear(&server.say(ACK, hints.as_bytes()));
        assert_eq!((client.text().contains("</a.css>"), client.text().contains("live")), (count > 0, false));
        client.hear(&server.say(ACK, (hints.repeat(20) + OK).as_bytes()));
        assert_eq!(statuses(&client), [vec!["103"; count], vec!["200"]].concat());
    }
}

#[test]
fn trailers_pass_both_ways_unannounced_but_not_those_that_belong_in_a_head() {
    let http1 =
        "POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nup\r\n0\r\nX-Sum: 1\r\nHost: b\r\n\r\n";
    let trailers = frame(1, 5, 1, &[field("x-sum", "1"), field("x-forwarded-for", "b")].concat());
    for request in [http1.into(), [PREFACE, &open(1, &[]), &frame(0, 0, 1, b"up"), &trailers].concat()] {
        let wall = start("");
        let (mut client, mut server) = send(&wall, &request);
        assert!(server.text().ends_with("\r\n\r\n2\r\nup\r\n0\r\nX-Sum: 1\r\n\r\n"), "{}", server.text());
        let body = "2\r\nok\r\n0\r\nX-Sum: 2\r\n\r\n";
        client
            .hear(&server.say(ACK, format!("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n{body}").as_bytes()));
        let end = if request.starts_with(PREFACE) { frame(1, 5, 1, &field("x-sum", "2")) } else { body.into() };
        assert!(bytes(&client).ends_with(&end), "{}", client.text());
        // The server's connection is still in step.
        server.heard.clear();
        server.hear(&connect(&wall, super::client(2)).say(ACK, get("/").as_bytes()));
        assert!(server.text().starts_with("GET / HTTP/1.1\r\n"));
    }
}

#[test]
fn a_server_learns_that_the_client_takes_trailers() {
    let http1 = b"GET / HTTP/1.1\r\nHost: a\r\nConnection: te\r\nTE: gzip, trailers\r\n\r\n";
    for request in [http1.into(), [PREFACE, &nth_get(0, &field("te", "trailers"))].concat()] {
        let text = send(&start(""), &request).1.text();
        assert!(text.contains("\r\nTe: trailers\r\nConnection: TE\r\n"), "{text}");
    }
}

#[test]
fn a_426_keeps_its_upgrade_where_that_is_allowed() {
    let response = "HTTP/1.1 426 No\r\nConnection: upgrade\r\nUpgrade: a\r\nUpgrade: b\r\nContent-Length: 0\r\n\r\n";
    let text = answered(&start(""), get("/").as_bytes(), response).text();
    assert!(text.contains("\r\nUpgrade: a, b\r\n") && text.contains("\r\nConnection: Upgrade\r\n"), "{text}");
    let text = answered(&start(""), &[PREFACE, &nth_get(0, &[])].concat(), response).text();
    assert!(text.contains("426") && !text.contains("pgrade"), "{text}");
}

#[test]
fn our_own_answers_have_a_date() {
    let wall = start("[[rule]]\nrate = '1/day'\nstatus = 429");
    requested(&wall, wall.path(client(1)));
    let connect_method = frame(1, 5, 1, &[field(":method", "CONNECT"), field(":authority", "a:1")].concat());
    for (request, status) in [
        (get("/").into_bytes(), "429"),
        ([PREFACE, &nth_get(0, &[])].concat(), "429"),
        ([PREFACE, &connect_method].concat(), "501"),
        (b"nonsense\r\n\r\n".into(), "400"),
        (b"PROXY TCP4 nonsense\r\n".into(), "400"),
    ] {
        let mut client = connect(&wall, client(1));
        client.say(ACK, &request);
        assert!(statuses(&client) == [status] && client.text().contains(" GMT"), "{}", client.text());
    }
}

/// A GET in HTTP/1.1 and in HTTP/2.
fn gets(target: &[u8]) -> [Vec<u8>; 2] {
    let block = [&[0x82, 0x86, 1, 1, b'a', 4, target.len() as u8], target].concat();
    [[b"GET ", target, b" HTTP/1.1\r\nHost: a\r\n\r\n"].concat(), [PREFACE, &frame(1, 5, 1, &block)].concat()]
}

#[test]
fn a_target_reaches_its_server_byte_for_byte() {
    let wall = start("");
    let (_, mut server) = send(&wall, get("/").as_bytes());
    server.say(ACK, OK.as_bytes());
    let odd = (b'!'..=b'~').filter(|byte| byte.is_ascii_punctuation() && *byte != b'#').chain([0x80, 0xe9, 0xff]);
    for part in odd.map(|byte| vec![byte]).chain(["é".into(), "%22\"é".into()]) {
        for target in [&b"/"[..], b"/?"].map(|start| [start, &part].concat()) {
            let absolute = [b"GET http://a", &target[..], b" HTTP/1.1\r\n\r\n"].concat();
            for request in gets(&target).into_iter().chain([absolute]) {
                let mut client = connect(&wall, client(1));
                server.heard.clear();
                server.hear(&client.say(ACK, &request));
                let start = [b"GET ", &target[..], b" HTTP/1.1\r\nHost: a\r\n"].concat();
                assert!(bytes(&server).starts_with(&start), "{}: {}", request.escape_ascii(), server.text());
                server.say(ACK, OK.as_bytes());
                client.say(RST, b"");
            }
        }
    }
}

#[test]
fn a_target_with_a_space_or_a_control_goes_nowhere() {
    let wall = start("");
    for byte in (0..=b' ').chain([0x7f]) {
        for request in gets(&[b'/', b'<', byte, b'a']) {
            let mut client = connect(&wall, client(1));
            assert!(Peer::server(&wall, &client.say(ACK, &request), 1).is_none());
            assert!(client.text().starts_with("HTTP/1.1 400") || summary(&client) == "reset 1 with 1", "{byte}");
        }
    }
}

#[test]
fn a_rule_sees_an_odd_target_as_it_was_sent() {
    let wall = start("[[rule]]\nwhen = { path = '^/<a>$' }\nrate = '1/day'\nstatus = 429");
    send(&wall, &gets(b"/<a>")[0]);
    for request in gets(b"/<a>?q={\"a\":1}") {
        let mut client = connect(&wall, client(1));
        client.say(ACK, &request);
        assert_eq!(statuses(&client), ["429"]);
    }
}

#[test]
fn a_client_that_half_closes_waits_for_its_server_as_long_as_any() {
    for request in gets(b"/") {
        for (response, status) in [(OK, "200"), ("", "504")] {
            let wall = start("server_timeout = '90s'");
            let (mut client, mut server) = send(&wall, &request);
            client.say(ACK | FIN, b"");
            wait(&mut client, &mut server, 85);
            client.hear(&server.say(ACK, response.as_bytes()));
            wait(&mut client, &mut server, 7);
            assert_eq!(statuses(&client), [status]);
            assert_all_ends(&wall, seconds(60));
        }
    }
}

#[test]
fn an_http2_servers_hints_100_and_length_pass_too() {
    for (request, body) in expecting() {
        let wall = start_with_http2_server("request_body_timeout = '1s'");
        let (mut client, mut server) = send(&wall, &request);
        server.say(ACK, &[frame(4, 0, 0, &[]), frame(4, 1, 0, &[])].concat());
        wait(&mut client, &mut server, 2);
        let interim = ["103", "100"].map(|status| frame(1, 4, 1, &field(":status", status)));
        client.hear(&server.say(ACK, &interim.concat()));
        server.hear(&client.say(ACK, &body));
        assert!(bytes(&server).ends_with(&frame(0, 1, 1, b"up")));
        client.hear(&server.say(ACK, &[frame(1, 4, 1, b"\x88\x0f\x0d\x012"), frame(0, 1, 1, b"ok")].concat()));
        assert_eq!(statuses(&client), ["103", "100", "200"]);
        assert!(client.text().ends_with("ok"), "{}", client.text());
    }
}
