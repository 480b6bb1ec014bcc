//! Where one HTTP/1 message ends and the next begins.

use super::messages::{answered, send};
use super::*;

const CHUNKED: &str = "POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n";

#[test]
fn a_request_that_could_be_read_in_two_ways_is_refused() {
    let with = |lines: &str| format!("POST / HTTP/1.1\r\nHost: a\r\n{lines}\r\n\r\n");
    let lengths = ["", "+1", "-1", "0x1", "1 1", "1, 2", "9223372036854775808"];
    let codings = ["gzip", "chunked, gzip", "chunked, chunked", "chunked\r\nTransfer-Encoding: chunked", "é, chunked"];
    let lines = ["Transfer-Encoding : chunked", "A: b\r\n c", "A: b\rc", ": a"];
    let chunks = [
        "\r\n",
        "g\r\n",
        "+1\r\n",
        "1\na",
        "1;a\nb\r\n",
        "1;\r\r\n",
        "1\r\nab\r\n",
        "10000000000000000\r\n",
        "0\r\n\n",
    ];
    let malformed = (lengths.map(|length| with(&format!("Content-Length: {length}"))).into_iter())
        .chain(codings.map(|codings| with(&format!("Transfer-Encoding: {codings}"))))
        .chain(lines.map(with))
        .chain(chunks.map(|chunk| [CHUNKED, chunk].concat()))
        .chain([CHUNKED.replace("1.1", "1.0"), get("/").replace("1.1", "1.2"), get(" /"), "\x16\x03\x01".into()])
        .chain([format!("{CHUNKED}1;{}", "a".repeat(17_000))]);
    let large =
        [(get(&"/".repeat(70_000)), 414), (with(&"a".repeat(140_000)), 431), (with(&"a: b\r\n".repeat(500)), 431)];
    for (request, status) in malformed.map(|request| (request, 400)).chain(large) {
        let wall = start("");
        let mut client = connect(&wall, client(1));
        if let Some(mut server) = Peer::server(&wall, &client.write(request.as_bytes()), 1) {
            client.hear(&server.say(SYN | ACK, b""));
            assert!(!server.text().ends_with("0\r\n\r\n"));
        }
        let (text, is_closed) = (client.text(), client.heard.iter().any(|segment| segment.has(FIN)));
        assert!(text.starts_with(&format!("HTTP/1.1 {status}")) && is_closed, "{request:.99?}: {text}");
    }
}

#[test]
fn a_server_gets_the_transfer_codings_in_one_line() {
    let wall = start("");
    let (_, server) = send(&wall, CHUNKED.replace("chunked", "gzip\r\nTransfer-Encoding: chunked").as_bytes());
    assert!(server.text().contains("Transfer-Encoding: gzip, chunked\r\n"), "{}", server.text());
}

#[test]
fn pipelined_requests_are_told_apart_however_they_are_cut() {
    let sized = "\r\nPUT /2 HTTP/1.1\nHost: a\nContent-Length: 3\n\nGET";
    let requests = [CHUNKED, "1 ;a=b\r\nu\r\n01\r\np\r\n0\r\n\r\n", sized, &get("/3")].concat();
    for size in [1, 2, 7, requests.len()] {
        let wall = start("");
        let (mut client, mut server) = send(&wall, get("/").as_bytes());
        client.hear(&server.say(ACK, OK.as_bytes()));
        requests.as_bytes().chunks(size).for_each(|part| server.hear(&client.say(ACK, part)));
        for end in ["p\r\n0\r\n\r\n", "\r\n\r\nGET", "http\r\n\r\n"] {
            assert!(server.text().ends_with(end), "{size}: {}", server.text());
            client.hear(&server.say(ACK, OK.as_bytes()));
        }
        assert_eq!((client.text().matches("200 OK").count(), wall.stats().requests.seen), (4, 4));
    }
}

#[test]
fn a_response_is_framed_as_its_client_can_read_it() {
    let [sized, chunked, coded] = [
        "Content-Length: 2\r\n\r\nok",
        "Transfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n",
        "Transfer-Encoding: gzip, chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n",
    ];
    let (old, both) = ("GET / HTTP/1.0\r\nConnection: keep-alive", "Transfer-Encoding: chunked\r\nContent-Length: 1");
    let closing = "Content-Length: 2\r\nConnection: close\r\n\r\nok";
    for (request, response, expected) in [
        ("GET / HTTP/1.1", chunked, chunked),
        ("GET / HTTP/1.1", coded, coded),
        ("GET / HTTP/1.1", &format!("Content-Length: 1\r\n{chunked}"), chunked),
        ("GET / HTTP/1.1", &format!("Content-Length: 3\r\n{coded}"), coded),
        ("GET / HTTP/1.1", &format!("Content-Length: 1\r\nConnection: transfer-encoding\r\n{chunked}"), chunked),
        ("GET / HTTP/1.1\r\nConnection: close", sized, closing),
        (&format!("PUT / HTTP/1.1\r\nHost: a\r\n{both}\r\n\r\n0"), sized, closing),
        ("HEAD / HTTP/1.1", "Transfer-Encoding: chunked\r\n\r\n", "\r\n"),
        ("GET / HTTP/1.0", sized, closing),
        (old, sized, "Content-Length: 2\r\nConnection: keep-alive\r\n\r\nok"),
        (old, chunked, "Connection: close\r\n\r\nok"),
    ] {
        let (wall, request) = (start(""), format!("{request}\r\nHost: a\r\n\r\n"));
        let client = answered(&wall, request.as_bytes(), &format!("HTTP/1.1 200 Fine\r\n{response}"));
        assert_eq!(client.text()[9..], format!("200 Fine\r\n{expected}"), "{request}");
        assert_eq!(client.heard.iter().any(|segment| segment.has(FIN)), expected.contains("close"), "{request}");
    }
}
