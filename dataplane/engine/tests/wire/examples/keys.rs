//! Whom a rule takes a request to be from: countries, list files and the variables of a key.

#[path = "../../../../../shared/tests/support/mmdb.rs"]
mod mmdb;

use std::path::PathBuf;

use crate::harness::*;

/// A file for a policy to name.
struct Scratch(PathBuf);

impl Scratch {
    fn new(name: &str, bytes: impl AsRef<[u8]>) -> Self {
        let path = PathBuf::from(format!("{}/{}-{name}", env!("CARGO_TARGET_TMPDIR"), std::process::id()));
        std::fs::write(&path, bytes).expect("a scratch file");
        Self(path)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.0);
    }
}

#[test]
fn countries_match_and_make_keys() {
    let networks = [("10.0.1.0/24", "DE"), ("2001:db8:1::/48", "DE"), ("10.0.2.0/24", "FR")];
    let file =
        Scratch::new("geo.mmdb", mmdb::database(&networks.map(|(network, code)| (network, mmdb::country(code)))));
    let options = format!("options.country_database = {:?}\nclient.trusted_proxies = '10.9.9.9'\n", file.0);
    let clients = ["10.0.1.1", "2001:db8:1::1", "10.0.2.1", "10.0.3.1", "10.0.4.1"].map(ip);
    for (keys, served) in [
        ("when.country = 'DE'", [2, 0, 3, 3, 3]),
        ("unless.country = ['DE', 'FR']", [3, 3, 3, 2, 0]),
        ("key = '$country'", [2, 0, 2, 2, 0]),
    ] {
        let policy = format!("{options}{}{keys}", allow_requests(2));
        let wall = Wall::new(2, &policy);
        assert_eq!(clients.map(|client| wall.served(client, &get("/"), 3)), served, "{keys}");

        let wall = Wall::new(2, &policy);
        let forwarded = clients.map(|client| format!("GET / HTTP/1.1\r\nX-Forwarded-For: {client}\r\n\r\n"));
        assert_eq!(forwarded.map(|request| wall.served(ip("10.9.9.9"), &request, 3)), served, "by proxy: {keys}");

        let wall = Wall::new(2, &policy.replace("status = 429", "count = 'connections'"));
        assert_eq!(clients.map(|client| wall.connect_many(client, 3).len()), served, "connections: {keys}");
    }
}

#[test]
fn a_list_file_matches_and_is_read_again_on_reload() {
    let file = Scratch::new("list.txt", "\u{FEFF}# Noisy\r\n\r\n10.0.0.1\r\n2001:db8:1::/48 ; ticket 7\r\n");
    let policy = format!("{}key = '$ip'\nwhen.client_file = {:?}", allow_requests(1), file.0);
    let wall = Wall::new(2, &policy);
    let served = || ["10.0.0.1", "2001:db8:1::1", "10.0.0.2"].map(|client| wall.served(ip(client), &get("/"), 3));
    assert_eq!(served(), [1, 1, 3]);
    for (list, expected) in [("10.0.0.1-10.0.0.2", [0, 3, 1]), ("# Nobody", [3, 3, 3])] {
        std::fs::write(&file.0, list).expect("a scratch file");
        wall.reload(&policy);
        assert_eq!(served(), expected, "{list}");
    }
}

#[test]
fn distinct_keys_never_share_a_bucket() {
    let line = |line: &str| format!("{line}\r\nHost: example.com\r\n\r\n");
    let header = |header: &str| format!("GET / HTTP/1.1\r\n{header}\r\n\r\n");
    let long = |last| header(&format!("A: {}{last}", "a".repeat(20_000)));
    let cases = [
        ("$method", ["GET / HTTP/1.1", "PUT / HTTP/1.1"].map(line).to_vec()),
        ("$protocol", ["GET / HTTP/1.1", "GET / HTTP/1.0"].map(line).to_vec()),
        ("$uri", ["/a", "/A", "/a/", "/a%3Fb"].map(get).to_vec()),
        ("$query", ["/", "/?a", "/?a=", "/?a&b", "/?a%26b"].map(get).to_vec()),
        ("$url", ["/a", "/a?b", "/a%3Fb", "/ab"].map(get).to_vec()),
        ("$uri$query", ["/a?b", "/ab", "/?ab"].map(get).to_vec()),
        ("$segment{2}", ["/a", "/a/b", "/a/c/b"].map(get).to_vec()),
        ("$segment{1}$segment{2}", ["/a/b", "/ab"].map(get).to_vec()),
        ("$auth_type", ["Authorization: Basic YTpw", "Authorization: Bearer YTpw", "A: b"].map(header).to_vec()),
        ("$urlhost", ["Host: a.example", "Host: b.example", "A: b"].map(header).to_vec()),
        ("$browser", ["User-Agent: a", "User-Agent: A", "A: b"].map(header).to_vec()),
        ("$referer", ["Referer: a", "Referer: b", "A: b"].map(header).to_vec()),
        ("$auth_user", ["Authorization: Basic YTpw", "Authorization: Basic Yjpw", "A: b"].map(header).to_vec()),
        ("$cookie{'id'}", ["Cookie: id=1", "Cookie: a=1; id=2", "Cookie: aid=1"].map(header).to_vec()),
        ("$headers{'a'}:$headers{'b'}", ["A: x:y\r\nB: z", "A: x\r\nB: y:z", "A: x", "B: x"].map(header).to_vec()),
        ("$headers{'a'}", ["1", "2"].map(long).to_vec()),
    ];
    for (key, requests) in cases {
        let wall = Wall::new(2, &format!("{}key = \"{key}\"", allow_requests(1)));
        // The second client finds each bucket spent, since the key does not name the client.
        for (number, expected) in [(1, 1), (2, 0)] {
            for (index, request) in requests.iter().enumerate() {
                assert_eq!(wall.served(client(number), request, 2), expected, "{key}, request {index}");
            }
        }
    }
}

#[test]
fn the_variables_of_a_connection_tell_connections_apart() {
    let service = |name, port| format!("[[service]]\nname = '{name}'\naddress = '{}'\nport = {port}\n", WEB.ip());
    for (key, served) in [
        ("$ip", [1, 0, 1, 0]),
        ("$port", [1, 0, 0, 1]),
        ("$service", [1, 0, 0, 1]),
        ("${ip}_$port", [1, 0, 1, 1]),
        ("$flow", [1, 1, 1, 1]),
    ] {
        let wall =
            Wall::new(2, &format!("{}{}{}key = '{key}'", service("a", 80), service("b", 8080), allow_requests(1)));
        let found = [(1, 80), (1, 80), (2, 80), (1, 8080)].map(|(number, port)| {
            let mut connection = wall.connect_on(wall.path(client(number)).to_port(port));
            (0..2).take_while(|_| connection.request(&get("/")) == Outcome::Status(200)).count()
        });
        assert_eq!(found, served, "{key}");
    }
}
