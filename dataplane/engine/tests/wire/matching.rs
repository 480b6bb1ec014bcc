//! Which requests a rule applies to.

use crate::harness::*;

fn url_rule(name: &str, field: &str, pattern: &str, limit: u64) -> String {
    format!("[[url_rule]]\nname = '{name}'\nmatch = '{field}'\npattern = '{pattern}'\nlimit = {limit}\n")
}

#[test]
fn every_spelling_of_a_path_shares_its_bucket() {
    let wall = Wall::new(2, &(allow_requests(5) + "when = { path = '^/login$' }\nkey = '$uri'"));
    let spellings = ["/login?x=1", "//login", "/%6Cogin", "/a/../login", "http://example.com/login"];
    for target in spellings {
        let mut connection = wall.connect(client(1));
        assert_eq!(connection.request(&get(target)), Outcome::Status(200));
        assert_eq!(connection.server.text(), get(target));
    }
    for target in spellings.into_iter().chain(["/login", "/./login", "/a/%2e%2e/login", "/../login"]) {
        assert_eq!(wall.request(client(1), &get(target)), Outcome::Status(429), "{target}");
    }
    assert_eq!(wall.served(client(1), &get("/loginhelp"), 9), 9);
    assert_eq!(wall.tally("requests"), (14, 9));
}

#[test]
fn a_host_is_matched_without_port_case_or_final_dot() {
    let wall = Wall::new(1, &url_rule("s3", "host", r"/^s3\.example\.com$/", 1));
    let served =
        |target: &str, host: &str| wall.served(client(1), &format!("GET {target} HTTP/1.1\r\nHost: {host}\r\n\r\n"), 1);
    assert_eq!(served("/", "s3.example.com"), 1);
    assert_eq!(["S3.Example.COM", "s3.example.com:80", "s3.example.com.:80"].map(|host| served("/", host)), [0; 3]);
    assert_eq!(served("http://s3.example.com/", "other.example"), 0);
    assert_eq!(served("/", "s3.example.com.other.example"), 1);
}

#[test]
fn the_first_enabled_url_rule_that_matches_applies_alone() {
    let (off, narrow, wide) =
        (url_rule("off", "url", ".", 0), url_rule("narrow", "url", "^/a/b", 5), url_rule("wide", "url", "^/a", 2));
    let wall = Wall::new(2, &format!("{off}{narrow}{wide}"));
    assert_eq!(["/a/b", "/a/c", "/z"].map(|target| wall.served(client(1), &get(target), 9)), [5, 2, 9]);
    let requests = wall.stats().requests;
    assert_eq!((requests.matched_url_rule, requests.refused_by_url_rule), (18, 11));

    wall.reload(&format!("{wide}{narrow}"));
    wall.advance(seconds(1));
    assert_eq!(["/a/b", "/a/c"].map(|target| wall.served(client(1), &get(target), 9)), [2, 0]);
}

#[test]
fn url_rules_on_different_fields_keep_their_order_and_can_be_negated() {
    let rules = [
        url_rule("bots", "user-agent", "bot", 1),
        url_rule("writes", "method", "^GET$", 2) + "negate = true\n",
        url_rule("search", "url", r"\?q=", 3),
    ];
    let wall = Wall::new(2, &rules.concat());
    let served = |request: &str| wall.served(client(1), request, 9);
    assert_eq!(served("DELETE /?q=1 HTTP/1.1\r\nUser-Agent: a bot\r\n\r\n"), 1);
    assert_eq!(served("DELETE /?q=1 HTTP/1.1\r\n\r\n"), 2);
    assert_eq!(served(&get("/?q=1")), 3);
    assert_eq!(served(&get("/")), 9);
}

#[test]
fn a_request_that_another_limit_refuses_is_not_put_down_to_a_url_rule() {
    let wall = Wall::new(1, &("[client]\nrequests_per_second = 1\n".to_owned() + &url_rule("all", "url", ".", 1)));
    assert_eq!([1, 1, 2].map(|n| wall.served(client(n), &get("/"), 1)), [1, 0, 0]);
    let requests = wall.stats().requests;
    assert_eq!((requests.refused, requests.refused_by_url_rule), (2, 1));
}
