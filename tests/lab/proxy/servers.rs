//! The proxy towards its servers: what they are told, which is chosen, and what happens when they fail.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::Instant;

use crate::harness::h2::H2;
use crate::harness::http::{self, Response, head};
use crate::harness::pool::{POOL, backend, backend6, per_server, server_of, server_table, sub, tally};
use crate::harness::proxy::{
    ECDSA, NO_CHECKS, SECURE, SECURE6, VERSIONS, accept_at_any, clear, fetch, files_of, read_head, secure, status,
};
use crate::harness::{FILE_LEN, Lab, assert_one_bucket, client, client6, service};

const OK: &[u8] = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";

fn secure_on_both_ip_versions() -> String {
    let (head, server) = (service(SECURE6, "tcp").replace("'web'", "'secure6'"), server_table(backend6(1), ""));
    format!("{}{head}tls = {}\n{NO_CHECKS}\n{server}", secure(""), files_of("site"))
}

#[test]
fn servers_are_told_the_client_and_the_scheme() {
    let lab = Lab::new().with_origins(1);
    let options = "[options]\nsyn_cookies = 'always'\n[client]\ntrusted_proxies = '10.0.1.9'\n";
    let wall = lab.start_proxy(2, &[options, &secure_on_both_ip_versions(), &clear("", &[1])].concat());
    let got = |response: &Response, names: &[&str]| -> Vec<String> {
        names.iter().map(|name| response.header(name).unwrap_or_default().to_owned()).collect()
    };
    for version in VERSIONS {
        for (from, to, own) in [(client(2), SECURE, "10.0.0.250"), (client6(2), SECURE6, "fd00::fa")] {
            let from = from.to_string();
            let response = fetch(lab.https(to, version, "/file").args(["--interface", &from])).unwrap();
            let names = ["got-for", "got-proto", "got-host", "peer"];
            assert_eq!(got(&response, &names), [&from, "https", "lab.test", own]);
            assert_eq!(response.body.len(), FILE_LEN);
        }
    }
    let crumbs = fetch(lab.https(SECURE, "--http2", "/").args(["-H", "Cookie: a=1", "-H", "Cookie: b=2"])).unwrap();
    assert_eq!(crumbs.header("got-cookie"), Some("a=1; b=2"));

    let lines = "X-Forwarded-For: 192.0.2.1\r\nX-Forwarded-For: 192.0.2.2\r\nX-Forwarded-Proto: https\r\n\
        Connection: Hop, Upgrade\r\nHop: 1\r\nUpgrade: h2c\r\n";
    for (n, scheme) in [(2, "http"), (9, "https")] {
        let response = http::exchange(&mut lab.connect(client(n), POOL), &head("GET", "/", lines)).unwrap();
        let chain = format!("192.0.2.1, 192.0.2.2, {}", client(n));
        assert_eq!(got(&response, &["got-for", "got-proto", "got-hop"]), [&chain, scheme, ""]);
    }
    for (request, expected) in [
        ("GET / HTTP/1.0\r\n\r\n", 200),
        ("GET / HTTP/1.1\r\n\r\n", 400),
        (&head("GET", "/", "Host: other.test\r\n"), 400),
        (&head("POST", "/", "Content-Length: 1\r\nContent-Length: 2\r\n"), 400),
        (&head("CONNECT", "lab.test:80", ""), 501),
        ("nonsense\r\n\r\n", 400),
    ] {
        assert_eq!(lab.status(client(1), POOL, request), expected, "{request}");
    }
    wall.stats_when(|stats| stats.connections.cookies_returned == 13);
    wall.clients_gone();
}

#[test]
fn it_needs_no_address_of_its_own() {
    let lab = Lab::new().with_origins(1);
    lab.certify("site", ECDSA, "lab.test");
    let wall = lab.start(2, &secure_on_both_ip_versions());
    wall.servers_found();
    for to in [SECURE, SECURE6].repeat(4) {
        let response = fetch(&mut lab.https(to, "--http2", "/")).unwrap();
        assert_eq!((response.status, response.header("peer")), (200, Some(&*to.ip().to_string())));
    }
    wall.clients_gone();
}

#[test]
fn connections_to_a_server_are_reused_until_it_closes_them() {
    let lab = Lab::new();
    let _origins = [lab.origin(1, ""), lab.origin(2, "keepalive_timeout 100ms;")];
    let server = lab.manual_server(3);
    let subs = sub("brief", "when = { path = '^/brief' }", 2) + &sub("manual_server", "", 3);
    let wall = lab.start_proxy(1, &(secure("") + &clear("", &[]) + &subs));
    let mut stream = lab.connect(client(1), POOL);
    for opened in 1..=3 {
        assert_eq!([(); 5].map(|()| http::get(&mut stream, "/brief")), [200; 5]);
        wall.stats_when(|stats| stats.proxy.server_connections >= opened && stats.proxy.servers == 0);
    }

    // The server closes just as a request arrives. Only one that is safe to repeat is sent again.
    stream.write_all(head("GET", "/first", "").as_bytes()).unwrap();
    let (mut upstream, _) = server.accept();
    upstream.write_all(OK).unwrap();
    assert_eq!(Response::read(&mut stream).unwrap().status, 200);
    for (method, expected) in [("GET", 200), ("POST", 502)] {
        stream.write_all(head(method, "/again", "").as_bytes()).unwrap();
        let request = read_head(&mut upstream);
        upstream.shutdown(std::net::Shutdown::Both).unwrap();
        if expected == 200 {
            let repeated;
            (upstream, repeated) = server.accept();
            assert_eq!(repeated, request);
            upstream.write_all(OK).unwrap();
        }
        assert_eq!(Response::read(&mut stream).unwrap().status, expected);
    }
    drop(stream);

    let before = wall.stats_when(|stats| stats.proxy.bad_gateways == 1).proxy.server_connections;
    assert_eq!(lab.h2load("-n1000 -c2 -m4", &format!("https://{SECURE}/")), [1_000, 0, 0, 0]);
    assert_eq!(VERSIONS.map(|version| status(&mut lab.https(SECURE, version, "/"))), [200; 2]);
    let opened = wall.stats_when(|stats| stats.requests.seen == 1_020).proxy.server_connections - before;
    assert!((1..=16).contains(&opened), "{opened} connections for 8 requests at a time");
    wall.clients_gone();
}

#[test]
fn a_login_keeps_its_server_connection_for_its_client_alone() {
    let lab = Lab::new();
    let servers = [1, 2].map(|n| lab.manual_server(n));
    let _wall = lab.start_proxy(1, &clear("", &[1, 2]));
    let accept = || accept_at_any(&servers).0;
    let answer = |far: &mut TcpStream, near: &mut TcpStream, lines: &str| {
        far.write_all(format!("HTTP/1.1 200 OK\r\n{lines}Content-Length: 0\r\n\r\n").as_bytes()).unwrap();
        assert_eq!(Response::read(near).unwrap().status, 200);
    };
    let signs = [
        ("Authorization: NTLM alice\r\n", ""),
        ("Authorization: negotiate bob\r\n", ""),
        ("", "WWW-Authenticate: Basic\r\nWWW-Authenticate: Bearer, Negotiate\r\n"),
        ("Proxy-Authorization: NTLM carol\r\n", ""),
    ];
    // Each needs a new connection, although those before it are idle.
    let mut logins = signs.map(|(request, response)| {
        let mut near = lab.connect(client(1), POOL);
        near.write_all(head("GET", "/", request).as_bytes()).unwrap();
        let mut far = accept();
        answer(&mut far, &mut near, response);
        (near, far)
    });
    for (near, far) in &mut logins {
        for _ in &servers {
            near.write_all(head("GET", "/", "").as_bytes()).unwrap();
            read_head(far);
            answer(far, near, "");
        }
    }
    for (near, mut far) in logins {
        drop(near);
        assert_eq!(far.read(&mut [0]).map_err(|error| error.kind()), Err(ErrorKind::ConnectionReset));
    }
}

#[test]
fn each_request_finds_its_sub_service_and_meets_its_limits() {
    let lab = Lab::new().with_origins(3);
    let subs = [
        sub("api", "when = { host = '^api\\.' }\nrequests_per_second = 3", 1),
        sub("files", "when = { path = '^/file' }\nbandwidth_kbps = 32_000", 2),
        sub("pages", "when = { path = '^/$' }", 3),
    ];
    let wall = lab.start_proxy(2, &format!("[options]\nerror_response = '429'\n{}{}", clear("", &[]), subs.concat()));
    let mut stream = lab.connect(client(1), POOL);
    assert_eq!(server_of(&mut stream), 3);
    let start = Instant::now();
    let file = http::exchange(&mut stream, &head("GET", "/file", "")).unwrap();
    assert_eq!((file.header("backend"), file.body.len()), (Some("2"), FILE_LEN));
    assert!(start.elapsed().as_secs_f64() > 0.4, "{:?}", start.elapsed());

    let (start, api) = (Instant::now(), "GET /file HTTP/1.1\r\nHost: API.test:80\r\nRange: bytes=0-0\r\n\r\n");
    let responses = (0..40).map(|_| http::exchange(&mut stream, api).unwrap());
    assert_one_bucket(responses.take_while(|response| response.header("backend") == Some("1")).count(), 3, start);
    assert_eq!((lab.served_by(client(1)), lab.get(client(1), POOL, "/nowhere")), (3, 404));
    drop(stream);
    wall.stats_when(|stats| stats.services[0].subs[0].blocked_request_rate == 1);
    wall.clients_gone();
}

#[test]
fn a_servers_cap_counts_requests_in_progress() {
    let lab = Lab::new();
    let servers = [1, 2].map(|n| lab.manual_server(n));
    let members = server_table(backend(1), "max_connections = 1") + &server_table(backend(2), "max_connections = 2");
    let wall = lab.start_proxy(2, &(clear("", &[]) + &members));
    let mut h2 = H2::new(lab.connect(client(1), POOL));
    [1, 3, 5, 7].into_iter().for_each(|id| h2.request(id, "GET", "/"));
    assert!(h2.outcome(7).unwrap().contains("503"));
    let mut held = [0, 1, 1].map(|n| servers[n].accept().0);
    wall.servers_hold(&[1, 2]);
    assert_eq!([2, 3, 4, 5].map(|n| lab.get(client(n), POOL, "/")), [503; 4]);
    held.iter_mut().for_each(|stream| stream.write_all(OK).unwrap());
    assert_eq!([1, 3, 5].map(|id| h2.outcome(id).unwrap()), ["ok"; 3]);
    assert_eq!(per_server(&wall.servers_hold(&[0, 0]), |server| server.connections), [1, 2]);
}

#[test]
fn a_dead_server_is_passed_over_and_the_last_gives_502_or_504() {
    let lab = Lab::new();
    let [first, second] = [1, 2].map(|n| lab.origin(n, ""));
    let wall = lab.start_proxy(2, &(secure("") + &clear("", &[1, 2])));
    let mut stream = lab.connect(client(1), POOL);
    assert_eq!(tally((0..10).map(|_| server_of(&mut stream))), [5, 5, 0]);
    drop(first);
    assert_eq!(tally((0..10).map(|_| server_of(&mut stream))), [0, 10, 0]);
    for n in 0..4 {
        let put = head("PUT", &format!("/uploads/{n}"), "Content-Length: 2\r\n") + "ok";
        assert_eq!(http::exchange(&mut stream, &put).unwrap().status, 201);
    }
    drop(second);
    assert_eq!(http::get(&mut stream, "/"), 502);
    drop(stream);
    assert_eq!(VERSIONS.map(|version| status(&mut lab.https(SECURE, version, "/"))), [502; 2]);

    let server = lab.manual_server(1);
    for version in VERSIONS {
        let answered = |answer: &'static str| {
            std::thread::scope(|scope| {
                scope.spawn(|| server.accept().0.write_all(answer.as_bytes()).unwrap());
                fetch(&mut lab.https(SECURE, version, "/")).map(|response| (response.status, response.body))
            })
        };
        assert_eq!(answered("not HTTP\r\n\r\n").unwrap().0, 502);
        assert_eq!(answered("HTTP/1.0 200 OK\r\n\r\nto the close"), Ok((200, b"to the close".into())));
        assert!(answered("HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\ncut").is_err());
        assert!(answered("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n3\r\ncut\r\n").is_err());
    }
    wall.set("options.server_timeout", "1s");
    assert_eq!(status(&mut lab.https(SECURE, "--http2", "/")), 504);
    wall.stats_when(|stats| (stats.proxy.bad_gateways, stats.proxy.gateway_timeouts, stats.proxy.servers) == (5, 1, 0));
    wall.clients_gone();
}

#[test]
fn a_websocket_is_one_request_and_carries_frames_both_ways() {
    let lab = Lab::new();
    let server = lab.manual_server(1);
    let wall = lab.start_proxy(2, &(clear("", &[1]) + "[[rule]]\nconcurrent = 1\nstatus = 429"));
    let mut near = lab.connect(client(1), POOL);
    let upgrade = "Connection: Upgrade\r\nUpgrade: websocket\r\n";
    near.write_all((head("GET", "/chat", upgrade) + "early").as_bytes()).unwrap();
    let (mut far, request) = server.accept();
    assert!(request.contains("upgrade: websocket") && request.contains("connection: upgrade"), "{request}");
    far.write_all(format!("HTTP/1.1 101 Switching Protocols\r\n{upgrade}\r\nfirst").as_bytes()).unwrap();
    let response = Response::read_head(&mut near).unwrap();
    assert_eq!((response.status, response.header("upgrade")), (101, Some("websocket")));
    let expect = |stream: &mut TcpStream, expected: &[u8]| {
        let mut got = vec![0; expected.len()];
        stream.read_exact(&mut got).unwrap();
        assert!(got == expected);
    };
    expect(&mut near, b"first");
    expect(&mut far, b"early");
    let frames: Vec<u8> = (0..100).flat_map(|n| [0x82, 0x81, 0, 0, 0, 0, n]).collect();
    for _ in 0..10 {
        near.write_all(&frames).unwrap();
        expect(&mut far, &frames);
        far.write_all(&frames).unwrap();
        expect(&mut near, &frames);
    }
    assert_eq!(lab.get(client(2), POOL, "/"), 429);
    near.shutdown(std::net::Shutdown::Write).unwrap();
    assert_eq!(far.read(&mut [0]).unwrap(), 0);
    far.write_all(b"last").unwrap();
    drop(far);
    expect(&mut near, b"last");
    assert_eq!(near.read(&mut [0]).unwrap(), 0);
    wall.stats_when(|stats| (stats.requests.seen, stats.proxy.servers) == (2, 0));
    wall.clients_gone();
}

#[test]
fn slow_heads_slow_bodies_and_idle_connections_are_ended() {
    let lab = Lab::new().with_origins(1);
    let options = "[options]\nrequest_head_timeout = '2s'\nrequest_body_timeout = '2s'\nproxy_idle_timeout = '3s'\n";
    let wall = lab.start_proxy(2, &[options, &secure(""), &clear("", &[1])].concat());
    let start = Instant::now();
    let [mut idle, silent, mut slow_head, mut slow_body] = [(); 4].map(|()| lab.connect(client(1), POOL));
    let (no_hello, mut h2) = (lab.connect(client(1), SECURE), H2::new(lab.connect(client(1), POOL)));
    slow_head.write_all(b"GET / HTTP/1.1\r\nHo").unwrap();
    slow_body.write_all((head("PUT", "/uploads/a", "Content-Length: 9\r\n") + "a").as_bytes()).unwrap();
    h2.request(1, "PUT", "/uploads/b");
    h2.flush();
    assert_eq!(http::get(&mut idle, "/"), 200);

    assert_eq!(Response::read(&mut slow_body).unwrap().status, 408);
    assert!(start.elapsed().as_secs() >= 2);
    assert!(h2.outcome(1).unwrap().contains("408"));
    assert_eq!(Response::read(&mut slow_head).unwrap().status, 408);
    for (name, mut stream) in [("head", slow_head), ("hello", no_hello), ("silent", silent), ("idle", idle)] {
        assert_eq!(stream.read(&mut [0]).map_err(|error| error.kind()), Ok(0), "{name}");
    }
    assert!(start.elapsed().as_secs() >= 3);
    h2.await_goaway();
    drop((h2, slow_body));
    let stats = wall.stats_when(|stats| stats.proxy.servers == 0);
    assert_eq!((stats.notices["head_timeout"], stats.notices["body_timeout"]), (2, 2));
    wall.clients_gone();
}
