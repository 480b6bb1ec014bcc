//! TLS and HTTP/2 to servers, and the health checks that use them.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;

use crate::harness::h2::H2;
use crate::harness::http::{self, Response, head};
use crate::harness::pool::{OWN_ADDRESSES, POOL, backend, pool};
use crate::harness::proxy::{ECDSA, NO_CHECKS, SECURE, clear, fetch, secure};
use crate::harness::{Lab, Nginx, PATIENCE, Wall, allowed_cores, client, run, wait_for};

const TLS: &str = "server_tls = { ca_file = 'ca.pem', name = 'app.internal' }";
const HTTP2: &str = "server_protocol = 'http2'";

on_one_and_two_workers!(checks_speak_as_requests_do);

/// Server 1, with `flags` on its `listen`. Its certificate "app" is from the CA "ca".
fn origin(lab: &Lab, flags: &str, directives: &str) -> Nginx {
    lab.certify("ca", ECDSA, "ca.test");
    lab.certify("app", &format!("{ECDSA} -CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE"), "app.internal");
    let directives = format!(
        "listen {} {flags}; ssl_certificate app.pem; ssl_certificate_key app.key; ssl_protocols TLSv1.2 TLSv1.3;
        add_header Got '$server_protocol $ssl_server_name $ssl_session_reused $host'; add_header Conn $connection;
        location = /health {{ if (-f $document_root/sick) {{ return 503; }} return 204; }}
        {directives}",
        backend(1)
    );
    lab.nginx_with("origin", &directives)
}

#[track_caller]
fn get(lab: &Lab, path: &str) -> Response {
    fetch(lab.curl(POOL, path).args(["-H", "Host: lab.test"])).unwrap()
}

#[track_caller]
fn reload(wall: &Wall, old: &str, new: &str) {
    wall.edit_config(old, new);
    run(&mut wall.command(&["reload"]));
}

#[test]
fn bodies_cross_intact_by_each_transport() {
    for (flags, keys, got) in [
        ("ssl", TLS.to_owned(), "HTTP/1.1 app.internal . lab.test"),
        ("ssl http2", format!("{TLS}\n{HTTP2}"), "HTTP/2.0 app.internal . lab.test"),
        ("http2", HTTP2.to_owned(), "HTTP/2.0   lab.test"),
    ] {
        let lab = Lab::new();
        let _origin = origin(&lab, flags, "");
        let wall = lab.start_pool(1, &clear(&keys, &[1]));
        assert_eq!(get(&lab, "/").header("got"), Some(got));
        lab.assert_transfers_intact(POOL);
        assert_eq!(wall.clients_gone().proxy.bad_gateways, 0);
    }
}

#[test]
fn sessions_resume_also_after_a_reload() {
    let lab = Lab::new();
    let _origin = origin(&lab, "ssl", "keepalive_timeout 0;");
    let wall = lab.start_pool(1, &clear(TLS, &[1]));
    let is_resumed = || get(&lab, "/").header("got").unwrap().contains(" r ");
    assert_eq!([is_resumed(), is_resumed()], [false, true]);
    reload(&wall, "proxy = true", "max_connections = 99");
    assert!(is_resumed());
}

#[test]
fn a_server_that_cannot_be_verified_gets_no_request_and_the_log_says_why() {
    let lab = Lab::new();
    let origin = origin(&lab, "ssl", "");
    lab.certify("other", ECDSA, "app.internal");
    for (keys, why) in [
        ("server_tls = { ca_file = 'other.pem', name = 'app.internal' }", "other.pem; put its CA's certificate"),
        ("server_tls = { name = 'app.internal' }", "does not lead to the system's CA certificates"),
        ("server_tls = { ca_file = 'ca.pem' }", "set `server_tls.name`"),
        (&format!("{TLS}\n{HTTP2}"), "does not speak HTTP/2"),
        (HTTP2, "add `server_tls`"),
    ] {
        let wall = lab.start_pool(1, &clear(keys, &[1]));
        assert_eq!(get(&lab, "/").status, 502, "{keys}");
        wall.stats_when(|stats| stats.notices["server_handshake_failed"] == 1);
        wait_for(why, || wall.process.log().contains(why));
    }
    assert!(origin.served().iter().all(|line| line.ends_with(" 400")), "{:?}", origin.served());
}

#[test]
fn a_self_signed_certificate_is_trusted_by_itself_while_it_is_in_date() {
    let lab = Lab::new();
    lab.certify("new", ECDSA, "lab.test");
    lab.certify_in_the_past("old");
    for (name, status) in [("new", 200), ("old", 502)] {
        let files = format!("listen {} ssl; ssl_certificate {name}.pem; ssl_certificate_key {name}.key;", backend(1));
        let _origin = lab.nginx_with("origin", &files);
        let keys = format!("server_tls = {{ ca_file = '{name}.pem', name = 'lab.test' }}");
        let wall = lab.start_pool(1, &clear(&keys, &[1]));
        assert_eq!(get(&lab, "/").status, status);
        reload(&wall, "name = 'lab.test'", "name = 'other.test'");
        assert_eq!(get(&lab, "/").status, 502);
        reload(&wall, "name = 'other.test'", "verify = false");
        assert_eq!(get(&lab, "/").status, 200);
    }
}

#[test]
fn an_idle_connection_serves_only_the_settings_that_made_it() {
    let lab = Lab::new();
    let _origin = origin(&lab, "ssl http2", "");
    let wall = lab.start_proxy(1, &[secure("server_tls = { verify = false }"), clear(TLS, &[1])].concat());
    let unverified = || fetch(&mut lab.https(SECURE, "--http1.1", "/")).unwrap();
    let conn = |response: Response| response.header("conn").unwrap().to_owned();
    let mut stream = lab.connect(client(1), POOL);
    let mut verified = || http::exchange(&mut stream, &head("GET", "/", "")).unwrap();
    assert_ne!(conn(unverified()), conn(verified()));
    reload(&wall, "proxy = true", HTTP2);
    assert!(verified().header("got").unwrap().starts_with("HTTP/2.0"));
    fs::copy(lab.path("site.pem"), lab.path("ca.pem")).unwrap();
    run(&mut wall.command(&["reload"]));
    assert_eq!((verified().status, unverified().status), (502, 200));
}

fn checks_speak_as_requests_do(workers: usize) {
    let health = "health = { path = '/health', interval = '100ms', timeout = '5s', fall = 1, rise = 1 }";
    for (flags, keys) in
        [("ssl", TLS.to_owned()), ("http2", HTTP2.to_owned()), ("ssl http2", format!("{TLS}\n{HTTP2}"))]
    {
        let lab = Lab::new();
        let origin = origin(&lab, flags, "");
        let wall = lab.start_pool(workers, &clear(&keys, &[1]).replace(NO_CHECKS, health));
        let sickness = lab.write("sick", "");
        wall.servers_become(&["down"]);
        fs::remove_file(sickness).unwrap();
        wall.servers_become(&["up"]);
        assert!(origin.served().iter().all(|line| line.starts_with("GET /health")), "{:?}", origin.served());
        drop(origin);
        wall.servers_become(&["down"]);
    }
}

#[test]
fn the_default_check_verifies_the_certificate_also_from_a_proxy_core() {
    let lab = Lab::new();
    let _origin = origin(&lab, "ssl", "");
    let [first, second, ..] = allowed_cores()[..] else { return crate::harness::skip("it needs two cores") };
    let service = clear(TLS, &[1]).replace(NO_CHECKS, "health = { interval = '100ms', timeout = '5s' }");
    let ports = "outside = 'outside'\ninside = 'inside'\nhugepages = 'off'";
    lab.configure(&format!("{ports}\ncores = [{first}]\nproxy_cores = [{second}]\n{OWN_ADDRESSES}{service}"));
    let wall = lab.start_again();
    wall.servers_become(&["up"]);
    reload(&wall, "app.internal", "other.internal");
    wall.servers_become(&["down"]);
    wait_for("the cause", || wall.process.log().contains("not valid for name"));
}

#[test]
fn a_pool_that_passes_tls_through_can_be_checked_by_https() {
    let lab = Lab::new();
    let _origin = origin(&lab, "ssl", "");
    let health = "health = { check = 'https', path = '/health', interval = '100ms', timeout = '5s' }";
    let wall = lab.start_pool(2, &pool(health, &[""]));
    lab.write("sick", "");
    wall.servers_become(&["down"]);
}

#[test]
fn streams_share_a_connection_up_to_the_servers_limit_and_outlive_its_goaway() {
    let lab = Lab::new();
    let _origin = origin(&lab, "http2", "http2_max_concurrent_streams 10; keepalive_requests 95;");
    let wall = lab.start_pool(1, &clear(HTTP2, &[1]));
    let body = lab.write("body", "x".repeat(3_000));
    let arguments = format!("-n 600 -c 1 -m 30 -d {}", body.display());
    assert_eq!(lab.h2load(&arguments, &format!("http://{POOL}/")), [600, 0, 0, 0]);
    assert!((7..=20).contains(&wall.clients_gone().proxy.server_connections));
}

#[test]
fn a_client_that_takes_nothing_holds_up_no_other_stream() {
    let lab = Lab::new();
    let _origin = origin(&lab, "http2", "");
    lab.write("file", "x".repeat(2_000_000));
    let _wall = lab.start_pool(1, &clear(HTTP2, &[1]));
    let mut stalled = H2::new(lab.connect(client(1), POOL));
    (0..20).for_each(|n| stalled.request(2 * n + 1, "GET", "/file"));
    assert_eq!(stalled.get(41, "/health"), Ok(String::new()));
    assert_eq!(get(&lab, "/file").body.len(), 2_000_000);
    assert_eq!(stalled.get(43, "/health"), Ok(String::new()));
}

/// Reads HTTP/2 frames up to the next of this type, and gives its stream.
#[track_caller]
fn next_frame(stream: &mut TcpStream, kind: u8) -> u8 {
    loop {
        let mut head = [0; 9];
        stream.read_exact(&mut head).unwrap();
        stream.read_exact(&mut vec![0; usize::from(head[1]) << 8 | usize::from(head[2])]).unwrap();
        if head[3] == kind {
            return head[8];
        }
    }
}

#[test]
fn a_slow_server_or_upload_costs_only_its_own_stream() {
    let lab = Lab::new();
    let listener = lab.manual_server(1);
    let service = clear(&format!("{HTTP2}\nserver_timeout = 1"), &[1]);
    let _wall = lab.start_pool(1, &format!("[options]\nrequest_body_timeout = 1\n{service}"));
    let mut client = H2::new(lab.connect(client(1), POOL));
    client.request(1, "GET", "/");
    client.flush();
    let mut server = listener.accept().0;
    server.set_read_timeout(Some(PATIENCE)).unwrap();
    server.read_exact(&mut [0; b"SM\r\n\r\n".len()]).unwrap();
    server.write_all(b"\0\0\0\x04\0\0\0\0\0").unwrap();
    // Requests that wait for a connection to open may leave in any order.
    assert_eq!(next_frame(&mut server, 1), 1);
    [(3, "GET"), (5, "POST")].into_iter().for_each(|(id, method)| client.request(id, method, "/"));
    client.flush();
    assert_eq!([(); 2].map(|()| next_frame(&mut server, 1)), [3, 5]);
    server.write_all(b"\0\0\x01\x01\x04\0\0\0\x01\x88").unwrap();
    assert_eq!(client.outcome(3).unwrap(), "504 Gateway Timeout\n");
    assert_eq!(client.outcome(5).unwrap(), "408 Request Timeout\n");
    assert_eq!(next_frame(&mut server, 3) + next_frame(&mut server, 3), 3 + 5, "both are reset");
    server.write_all(b"\0\0\x02\0\x01\0\0\0\x01ok").unwrap();
    assert_eq!(client.outcome(1).unwrap(), "ok");
}

#[test]
fn a_service_has_its_own_server_timeout_and_a_silent_handshake_ends() {
    let lab = Lab::new();
    let _silent = lab.manual_server(1);
    let wall = lab.start_pool(1, &clear("server_timeout = 1", &[1]));
    assert_eq!(lab.status(client(1), POOL, &head("GET", "/", "")), 504);
    reload(&wall, "server_timeout = 1", "server_tls = { verify = false }");
    assert_eq!(lab.status(client(1), POOL, &head("GET", "/", "")), 504);
    wait_for("the cause", || wall.process.log().contains("fell silent"));
}
