//! Each policy in `examples/` does what its comment says.

mod keys;

use std::net::IpAddr;

use crate::harness::*;

fn example(name: &str) -> Wall {
    let path = format!("{}/../../examples/{name}.toml", env!("CARGO_MANIFEST_DIR"));
    Wall::new(2, &std::fs::read_to_string(path).expect("an example of that name"))
}

fn with_header(target: &str, header: &str) -> String {
    format!("GET {target} HTTP/1.1\r\n{header}\r\n\r\n")
}

/// Whether `request` reaches the server, which answers it with `status`, and whether the client is then reset.
fn exchange(wall: &Wall, client: IpAddr, request: &str, status: u16) -> (bool, bool) {
    let mut connection = wall.connect(client);
    connection.send(Outside, request);
    let arrived = connection.server.text() == request;
    if arrived {
        connection.send(Inside, format!("HTTP/1.1 {status} X\r\nContent-Length: 0\r\n\r\n"));
    }
    let is_reset = connection.client.is_reset;
    connection.close();
    (arrived, is_reset)
}

/// How many of `attempts` requests reach a server that answers each with `status`.
fn answered(wall: &Wall, client: IpAddr, request: &str, status: u16, attempts: usize) -> usize {
    (0..attempts).filter(|_| exchange(wall, client, request, status).0).count()
}

/// Gives `client` a history of success.
fn browse(wall: &Wall, client: IpAddr) {
    for _ in 0..20 {
        assert_eq!(wall.served(client, &get("/"), 1), 1);
        wall.advance(seconds(2));
    }
}

#[test]
fn kemp_s3() {
    let wall = example("kemp-s3");
    let s3 = |target| with_header(target, "Host: s3.example.com");
    assert_eq!(wall.served(client(1), &s3("/bucket1/a"), 3), 3);
    assert_eq!(wall.served(client(2), &s3("/bucket2?list-type=2"), 9), 2);
    assert_eq!(wall.request(client(3), &s3("/bucket1")), Outcome::Status(503));
    assert_eq!(wall.request(client(3), &s3("/bucket1;a/b")), Outcome::Status(503));
    assert_eq!(wall.served(client(1), &s3("/bucket10/a"), 30), 20);
    assert_eq!(wall.served(client(1), &get("/"), 30), 30);
}

#[test]
fn avi_client_connections() {
    let wall = example("avi-client-connections");
    assert_eq!([1, 2].map(|n| wall.connect_many(client(n), 30).len()), [20, 20]);
    wall.advance(seconds(1));
    assert_eq!(wall.connect_many(client(1), 30).len(), 10);
}

#[test]
fn avi_client_requests() {
    let wall = example("avi-client-requests");
    assert_eq!([(1, "/a"), (1, "/b"), (2, "/a")].map(|(n, url)| wall.served(client(n), &get(url), 15)), [15, 5, 15]);
    assert_eq!(wall.request(client(1), &get("/c")), Outcome::Status(429));
}

/// As docs/products.md has it.
#[test]
fn a_first_period_admits_the_burst_and_the_rate() {
    for (keys, most) in
        [("rate = '100/30s'", 199), ("rate = '100/30s'\nburst = 1", 100), ("rate = '50/30s'\nburst = 51", 100)]
    {
        let wall = Wall::new(1, &format!("[[rule]]\nstatus = 429\n{keys}"));
        let step = |step| {
            let served = wall.served(client(1), &get("/"), if step == 0 { 101 } else { 1 });
            wall.advance(millis(100));
            served
        };
        assert_eq!((0..300).map(step).sum::<usize>(), most, "{keys}");
    }
}

#[test]
fn avi_url_requests() {
    let wall = example("avi-url-requests");
    assert_eq!([(1, "/a"), (1, "/b"), (2, "/a")].map(|(n, url)| wall.served(client(n), &get(url), 15)), [15, 15, 5]);
    let mut late = wall.connect(client(3));
    assert_eq!(late.request(&get("/a?b=c")), Outcome::Status(302));
    assert_eq!(late.client.header("Location").as_deref(), Some("https://waiting.example.com/a?b=c"));
}

#[test]
fn avi_client_url_requests() {
    let wall = example("avi-client-url-requests");
    assert_eq!([(1, "/a"), (1, "/b"), (2, "/a")].map(|(n, url)| wall.served(client(n), &get(url), 9)), [5; 3]);
    assert_eq!(wall.request(client(1), &get("/a?again")), Outcome::Closed);
}

#[test]
fn avi_client_failures() {
    let wall = example("avi-client-failures");
    assert_eq!(wall.served(client(1), &get("/"), 30), 30);
    assert_eq!(answered(&wall, client(1), &get("/a"), 404, 30), 11);
    assert_eq!(wall.served(client(2), &get("/a"), 1), 1);
    wall.advance(seconds(58));
    assert_eq!(wall.request(client(1), &get("/")), Outcome::Status(429));
    wall.advance(seconds(3));
    assert_eq!(wall.served(client(1), &get("/"), 1), 1);
}

#[test]
fn avi_url_failures() {
    let wall = example("avi-url-failures");
    assert_eq!(answered(&wall, client(1), &get("/a"), 404, 30), 30);
    assert_eq!((1..30).map(|n| answered(&wall, client(n), &get("/a"), 500, 1)).sum::<usize>(), 11);
    wall.advance(seconds(28));
    assert_eq!(["/a", "/b"].map(|url| wall.request(client(99), &get(url))), [503, 200].map(Outcome::Status));
    wall.advance(seconds(3));
    assert_eq!(wall.served(client(99), &get("/a"), 1), 1);
}

#[test]
fn avi_client_url_failures() {
    let wall = example("avi-client-url-failures");
    assert_eq!(answered(&wall, client(1), &get("/a"), 403, 30), 6);
    assert_eq!([(1, "/a"), (1, "/b"), (2, "/a")].map(|(n, url)| wall.served(client(n), &get(url), 1)), [0, 1, 1]);
}

#[test]
fn avi_client_scans() {
    let wall = example("avi-client-scans");
    let (regular, scanner) = (client(1), client(2));
    browse(&wall, regular);
    let minute = || -> usize {
        let second = |_| {
            wall.advance(seconds(1));
            assert_eq!(wall.served(regular, &get("/"), 3), 3);
            answered(&wall, scanner, &get("/guess"), 404, 3)
        };
        (0..60).map(second).sum()
    };
    assert!(minute() > 10, "a stranger has the whole rate at first");
    let later = minute();
    assert!((9..=11).contains(&later), "{later} guesses in a minute");
}

#[test]
fn avi_all_scans() {
    let wall = example("avi-all-scans");
    browse(&wall, client(1));
    let resets: Vec<bool> = (100..130).map(|n| exchange(&wall, client(n), &get("/guess"), 404).1).collect();
    assert_eq!(resets, [[false; 10], [false; 10], [true; 10]].concat());
    assert_eq!(exchange(&wall, client(1), &get("/typo"), 404), (true, false));
    assert_eq!(wall.served(client(2), &get("/"), 1), 1);
}

#[test]
fn sun_client() {
    let wall = example("sun-client");
    assert_eq!([(1, 301), (2, 300)].map(|(n, count)| wall.served(client(n), &get("/"), count)), [301, 300]);
    wall.advance(seconds(31));
    assert_eq!([1, 2].map(|n| wall.request(client(n), &get("/"))), [503, 200].map(Outcome::Status));
    wall.advance(seconds(30));
    assert_eq!(wall.served(client(1), &get("/"), 1), 1);
}

#[test]
fn sun_perl() {
    let wall = example("sun-perl");
    assert_eq!(wall.served(client(1), &get("/a.pl"), 301), 301);
    wall.advance(seconds(1));
    for _ in 0..3 {
        wall.advance(seconds(30));
        assert_eq!(["/b.pl?c", "/a.html"].map(|url| wall.served(client(1), &get(url), 1)), [0, 1]);
    }
    wall.advance(seconds(60));
    assert_eq!(wall.served(client(1), &get("/a.pl"), 1), 1);
}

#[test]
fn sun_all_clients() {
    let wall = example("sun-all-clients");
    assert_eq!((1..=31).map(|n| wall.served(client(n), &get("/a.pl"), 10)).sum::<usize>(), 310);
    wall.advance(seconds(31));
    assert_eq!(
        ["/a.pl", "/cgi-bin/a.pl/path/info", "/"].map(|url| wall.request(client(99), &get(url))),
        [503, 503, 200].map(Outcome::Status)
    );
}

#[test]
fn sun_perl_jsp() {
    let wall = example("sun-perl-jsp");
    assert_eq!(["/a.pl", "/a.jsp"].map(|url| wall.served(client(1), &get(url), 200)), [200, 200]);
    wall.advance(seconds(31));
    let served = [(1, "/a.pl"), (1, "/a.jsp"), (2, "/a.jsp")].map(|(n, url)| wall.served(client(n), &get(url), 1));
    assert_eq!(served, [1, 0, 1]);
    assert_eq!(["/a.jsp;jsessionid=1", "/a.jsp/b"].map(|url| wall.served(client(1), &get(url), 1)), [0, 0]);
}

#[test]
fn sun_in_progress() {
    let wall = example("sun-in-progress");
    let mut waiting = wall.connect_many(client(1), 2);
    waiting.iter_mut().for_each(|connection| connection.send(Outside, get("/slow")));
    assert_eq!([1, 2].map(|n| wall.request(client(n), &get("/"))), [503, 200].map(Outcome::Status));
    waiting[0].send(Inside, OK);
    assert_eq!(wall.served(client(1), &get("/"), 5), 5);
}

#[test]
fn login() {
    let wall = example("login");
    let login = "POST /login HTTP/1.1\r\nContent-Length: 0\r\n\r\n";
    assert_eq!(answered(&wall, client(1), login, 401, 30), 6);
    assert_eq!(wall.served(client(2), login, 30), 20);
    wall.advance(seconds(14 * 60));
    let mut locked_out = wall.connect(client(1));
    assert_eq!(locked_out.request(login), Outcome::Status(429));
    assert!(locked_out.client.text().ends_with("Try again in 15 minutes.\n"));
    assert_eq!(wall.served(client(1), &get("/login"), 1), 1);
    wall.advance(seconds(62));
    assert_eq!(wall.served(client(1), login, 1), 1);
}

#[test]
fn api_tiers() {
    let wall = example("api-tiers");
    let call = |key: &str| with_header("/api/a", &format!("X-Api-Key: {key}"));
    let served = ["pro_a", "free_a", "free_b", "other"].map(|key| wall.served(client(1), &call(key), 110));
    assert_eq!(served, [100, 20, 20, 5]);
    assert_eq!(wall.request(client(2), &call("free_a")), Outcome::Status(429));
    assert_eq!(["/api/a", "/"].map(|url| wall.served(client(2), &get(url), 9)), [5, 9]);
    assert_eq!((0..30).map(|n| answered(&wall, client(3), &call(&format!("pro_{n}")), 401, 1)).sum::<usize>(), 11);
}
