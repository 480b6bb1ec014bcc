//! Request limits on proxied services, on HTTP/1.1 and HTTP/2.

use std::io::{ErrorKind, Read, Write};
use std::time::{Duration, Instant};

use crate::harness::h2::{ENHANCE_YOUR_CALM, H2};
use crate::harness::http::{self, Response, head};
use crate::harness::pool::POOL;
use crate::harness::proxy::{SECURE, VERSIONS, clear, fetch, secure, status};
use crate::harness::{Lab, WEB, client, file_content, limit, run, wait_for};

/// A rule for the paths that begin with its name.
fn rule(name: &str, keys: &str) -> String {
    format!("[[rule]]\nname = '{name}'\nwhen = {{ path = '^/{name}' }}\n{keys}\n")
}

#[track_caller]
fn assert_429(outcome: Result<String, u32>) {
    assert!(outcome.as_ref().is_ok_and(|page| page.contains("429")), "{outcome:?}");
}

#[test]
fn one_budget_serves_inline_and_proxied_requests() {
    let lab = Lab::new();
    let _servers = (lab.nginx(), lab.origin(1, ""));
    let wall = lab.start_proxy(2, &(secure("") + &clear("", &[1]) + &rule("all", "rate = '100/day'\nstatus = 429")));
    assert_eq!([(); 10].map(|()| lab.get(client(1), WEB, "/all")), [200; 10]);
    assert_eq!(lab.h2load("--h1 -n20 -c4", &format!("https://{SECURE}/all")), [20, 0, 0, 0]);
    assert_eq!(lab.h2load("-n20 -c4 -m5", &format!("http://{POOL}/all")), [20, 0, 0, 0]);
    assert_eq!(lab.h2load("-n400 -c8 -m10", &format!("https://{SECURE}/all")), [50, 0, 350, 0]);
    assert_eq!(lab.get(client(1), WEB, "/all"), 429);
    for target in ["/all?x=1", "//all", "/%61ll", "/a/../all", "http://lab.test/all"] {
        assert_eq!(lab.get(client(1), POOL, target), 429, "{target}");
    }
    let stats = wall.stats_when(|stats| stats.requests.seen == 456);
    assert_eq!((stats.requests.admitted, limit(&stats, "all").exceeded), (100, 356));
    wall.clients_gone();
}

#[test]
fn each_action_ends_an_http1_connection_or_one_http2_stream() {
    let lab = Lab::new();
    let origin = lab.origin(1, "");
    let page = &file_content()[..200_000];
    lab.write("sorry.bin", page);
    let actions = [
        ("respond", "status = 503\nbody_file = 'sorry.bin'\ncontent_type = 'image/png'"),
        ("moved", "location = 'https://spare.test'\nkeep_path = true\nstatus = 307"),
        ("report", "action = 'report'"),
        ("reset", "action = 'reset'"),
        ("close", "action = 'close'"),
        ("drop", "action = 'drop'"),
    ];
    let rules = actions.map(|(name, action)| rule(name, &format!("rate = '1/h'\n{action}"))).concat();
    let wall = lab.start_proxy(2, &(secure("") + &clear("", &[1]) + &rules));
    assert_eq!(actions.map(|(name, _)| lab.get(client(1), POOL, &format!("/{name}"))), [200; 6]);

    for version in VERSIONS {
        let response = fetch(&mut lab.https(SECURE, version, "/respond")).unwrap();
        assert_eq!((response.status, response.header("content-type")), (503, Some("image/png")));
        assert!(response.body == page && response.header("retry-after").is_some());
        let response = fetch(lab.https(SECURE, version, "/respond").arg("--head")).unwrap();
        assert_eq!((response.header("content-length"), response.body.len()), (Some("200000"), 0));
        let response = fetch(&mut lab.https(SECURE, version, "/moved/a%20b?c")).unwrap();
        assert_eq!((response.status, response.header("location")), (307, Some("https://spare.test/moved/a%20b?c")));
        assert_eq!(status(&mut lab.https(SECURE, version, "/report")), 200);
    }
    let mut h2 = H2::new(lab.connect(client(1), POOL));
    for (id, target, expected) in
        [(1, "/reset", Err(ErrorKind::ConnectionReset)), (3, "/close", Ok(0)), (5, "/drop", Err(ErrorKind::WouldBlock))]
    {
        assert_eq!(h2.get(id, target), Err(ENHANCE_YOUR_CALM), "{target}");
        let mut stream = lab.connect(client(1), POOL);
        if target == "/drop" {
            stream.set_read_timeout(Some(Duration::from_millis(700))).unwrap();
        }
        stream.write_all(head("GET", target, "").as_bytes()).unwrap();
        assert_eq!(stream.read(&mut [0]).map_err(|error| error.kind()), expected, "{target}");
    }
    assert_eq!(h2.get(7, "/").unwrap(), "hello");
    drop(h2);
    wall.stats_when(|stats| stats.requests.refused == 12);
    wait_for("nginx's log", || origin.served().len() == 9);
    wall.clients_gone();
}

#[test]
fn delays_failures_scripts_and_blocks_apply_to_the_client_behind_a_trusted_proxy() {
    let lab = Lab::new().with_origins(1);
    lab.write("plan.lua", "if spend('plans', request.ip) then return { status = 402, body = request.protocol } end");
    let policy = [
        "[client]\ntrusted_proxies = '10.0.1.1'\n[[limiter]]\nname = 'plans'\nrate = '1/h'\n",
        &secure(""),
        &rule("wait", "rate = '20/s'\nburst = 1\naction = 'delay'"),
        &rule("private", "key = '$ip'\ncount = 'failures'\nstatuses = [401]\nrate = '3/h'\nstatus = 429"),
        &rule("plan", "script = 'plan.lua'"),
    ];
    let wall = lab.start_proxy(2, &policy.concat());
    for (n, (version, load, protocol)) in
        (1..).zip([("--http1.1", "--h1 -n8 -c8", "HTTP/1.1"), ("--http2", "-n8 -c1 -m8", "HTTP/2.0")])
    {
        let start = Instant::now();
        assert_eq!(lab.h2load(load, &format!("https://{SECURE}/wait")), [8, 0, 0, 0]);
        assert!(start.elapsed() >= Duration::from_millis(350), "{:?}", start.elapsed());

        let (guest, other) = (format!("198.51.100.{n}"), format!("203.0.113.{n}"));
        let get = |via: u8, from: &str, target| {
            let flags = ["--interface", &client(via).to_string(), "--header", &format!("X-Forwarded-For: {from}")];
            fetch(lab.https(SECURE, version, target).args(flags)).unwrap()
        };
        let guesses = [(); 5].map(|()| get(1, &guest, "/private").status);
        assert_eq!((&guesses[..3], guesses[4]), (&[401; 3][..], 429));
        assert_eq!((get(1, &other, "/private").status, get(2, &guest, "/private").status), (401, 401));

        assert_eq!((get(1, &guest, "/plan").status, get(1, &other, "/plan").status), (200, 200));
        let refusal = get(1, &guest, "/plan");
        assert_eq!((refusal.status, &*refusal.body), (402, protocol.as_bytes()));

        run(&mut wall.command(&["block", &guest]));
        assert_eq!((get(1, &guest, "/").status, get(1, &other, "/").status), (403, 200));
    }
    assert!(wall.clients_gone().requests.delayed > 0);

    let _open = lab.connect(client(3), SECURE);
    wall.stats_when(|stats| stats.proxy.clients == 1);
    run(&mut wall.command(&["block", &client(3).to_string()]));
    assert!(lab.connect_all(&wall, [client(3); 2], SECURE).is_empty());
    wall.clients_gone();
}

#[test]
fn a_request_is_in_progress_until_it_is_answered_or_given_up() {
    let lab = Lab::new();
    let server = lab.manual_server(1);
    let wall = lab.start_proxy(2, &(clear("", &[1]) + &rule("work", "concurrent = 2\nstatus = 429")));
    let (mut h1, mut h2) = (lab.connect(client(1), POOL), H2::new(lab.connect(client(2), POOL)));
    h1.write_all(head("GET", "/work", "").as_bytes()).unwrap();
    let (mut first, _) = server.accept();
    h2.request(1, "GET", "/work");
    h2.flush();
    let (mut second, _) = server.accept();
    assert_429(h2.get(3, "/work"));

    first.write_all(b"HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 2\r\n\r\no").unwrap();
    assert_eq!(Response::read_head(&mut h1).unwrap().status, 200);
    assert_eq!(lab.get(client(3), POOL, "/work"), 429, "half a response is still in progress");
    first.write_all(b"k").unwrap();
    wall.servers_hold(&[1]);
    h2.cancel(1);
    h2.flush();
    assert!(!matches!(second.read(&mut [0]).map_err(|error| error.kind()), Ok(1) | Err(ErrorKind::WouldBlock)));
    wall.servers_hold(&[0]);

    [5, 7].into_iter().for_each(|id| h2.request(id, "GET", "/work"));
    h2.flush();
    let _both_places_were_free = [server.accept(), server.accept()];
    drop((h1, h2));
    wall.clients_gone();
}

#[test]
fn a_refused_stream_ends_alone_and_cancelled_ones_count() {
    let lab = Lab::new();
    let origin = lab.origin(1, "");
    let rules = rule("post", "rate = '2/h'\nstatus = 429") + &rule("rapid", "rate = '300/day'\nstatus = 429");
    let wall = lab.start_proxy(2, &(clear("", &[1]) + &rules));
    let mut h2 = H2::new(lab.connect(client(1), POOL));
    for id in [1, 3, 5] {
        h2.request(id, "POST", "/post");
        h2.data(id, &[7; 5_000], id != 5);
    }
    assert_429(h2.outcome(5));
    h2.data(5, &[7; 5_000], false);
    assert_eq!([h2.outcome(1), h2.outcome(3), h2.get(7, "/")].map(Result::unwrap), ["hello"; 3]);
    wait_for("nginx's log", || origin.served() == ["POST /post 200", "POST /post 200", "GET / 200"]);

    for id in (9..).step_by(2).take(300) {
        h2.request(id, "GET", "/rapid");
        h2.cancel(id);
    }
    h2.flush();
    wall.stats_when(|stats| limit(stats, "rapid").matched == 300);
    assert_429(h2.get(1_001, "/rapid"));
    drop(h2);
    wall.clients_gone();
}

#[test]
fn a_refused_upload_gets_its_whole_answer() {
    let lab = Lab::new();
    let origin = lab.origin(1, "");
    let wall = lab.start_proxy(2, &(secure("") + &clear("", &[1]) + &rule("uploads", "rate = '1/h'\nstatus = 429")));
    let expecting = head("PUT", "/uploads/a", "Expect: 100-continue\r\nContent-Length: 2\r\n");
    let mut stream = lab.connect(client(1), POOL);
    assert_eq!(http::exchange(&mut stream, &expecting).unwrap().status, 100);
    assert_eq!(http::exchange(&mut stream, "ok").unwrap().status, 201);
    assert_eq!(http::exchange(&mut stream, &expecting).unwrap().status, 429);

    let body = file_content().repeat(5);
    stream = lab.connect(client(1), POOL);
    let start = head("POST", "/uploads/b", &format!("Content-Length: {}\r\n", body.len()));
    stream.write_all(&[start.as_bytes(), &body].concat()).unwrap();
    assert_eq!(Response::read(&mut stream).unwrap().status, 429);
    drop(stream);
    let file = format!("@{}", lab.write("body", body).display());
    for version in VERSIONS {
        let flags = ["--header", "Expect:", "--data-binary", &file];
        assert_eq!(status(lab.https(SECURE, version, "/uploads/c").args(flags)), 429, "{version}");
    }
    assert_eq!(origin.served(), ["PUT /uploads/a 201"]);
    for version in VERSIONS {
        let flags = ["--header", "Expect:", "--data-binary", &file];
        assert_eq!(status(lab.https(SECURE, version, "/private").args(flags)), 401, "the server's own, {version}");
    }
    wall.clients_gone();
}
