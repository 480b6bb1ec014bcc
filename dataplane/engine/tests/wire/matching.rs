//! Which requests a rule applies to.

use crate::harness::*;
use crate::simulation::dice::Dice;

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

/// A rule that lets one request through.
fn once(name: &str, keys: &str) -> String {
    format!("[[rule]]\nname = '{name}'\nrate = '1/day'\nstatus = 429\n{keys}\n")
}

const ANSWER_503: &str = "[options]\nerror_response = '503'\n";
const SELECT: &str = "(?i)select.{0,100}from";

/// A query that leads `SELECT` to a new state at nearly every byte.
fn costly(seed: u64) -> String {
    let mut dice = Dice::new(seed);
    format!(
        "/?{}from",
        (0..3_000).map(|_| format!("select{}", "+".repeat(dice.within(0..8) as usize))).collect::<String>()
    )
}

#[test]
fn ordinary_paths_keep_to_their_globs_beside_paths_that_are_made_of_all_of_them() {
    let rule = |number| once(&format!("r{number}"), &format!("when = {{ glob = '*/w{number}x/*.php' }}"));
    let policy = ANSWER_503.to_owned() + &(0..1_000).map(rule).collect::<String>();
    let hostile = get(&format!("{}/a.php", (0..1_000).map(|number| format!("/w{number}x")).collect::<String>()));
    let wall = Wall::new(1, &policy);
    for number in 0..20 {
        if number == 10 {
            wall.reload(&policy);
        }
        assert_eq!(wall.served(client(1), &get(&format!("/blog/w{number}x/index.php")), 3), 1);
        assert_eq!(wall.request(client(2), &hostile), Outcome::Status(503));
        assert_eq!(wall.served(client(1), &get(&format!("/blog/w{number}x/index.html")), 3), 3);
        assert_eq!(wall.tally(&format!("r{number}")), (3, 2));
    }
    assert_eq!((wall.noticed("work_overrun"), wall.tally("r999")), (20, (0, 0)));
}

#[test]
fn a_costly_request_is_no_way_round_a_rule() {
    let policies = [
        once("when", &format!("when = {{ query = '{SELECT}' }}")),
        once("unless", &format!("unless = {{ query = '{SELECT}' }}")),
        url_rule("plain", "url", SELECT, 1_000),
        url_rule("negated", "url", SELECT, 1_000) + "negate = true\n",
        once("trial", &format!("dry_run = true\nwhen = {{ query = '{SELECT}' }}")) + &once("other", ""),
    ];
    for policy in policies {
        let wall = Wall::new(1, &format!("{ANSWER_503}{policy}"));
        let mut connection = wall.connect(client(1));
        assert_eq!(connection.request(&get(&costly(1))), Outcome::Status(503), "{policy}");
        assert_eq!((wall.noticed("work_overrun"), wall.stats().requests.refused), (1, 1));
        let explained = wall.explain(client(1), &costly(1)).limits;
        assert!(matches!(&explained[..], [limit] if limit.name == "work_overrun" && limit.exceeded), "{explained:?}");
    }
}

#[test]
fn a_costly_request_passes_where_no_rule_could_refuse_it() {
    let when = format!("when = {{ query = '{SELECT}' }}");
    let policies = [
        once("trial", &format!("dry_run = true\n{when}")),
        once("elsewhere", &when.replace(" }", ", port = 8080 }")),
        once("exempting", &format!("{when}\nunless = {{ client = '{}' }}", client(1))),
    ];
    for policy in policies {
        let wall = Wall::new(1, &policy);
        assert_eq!([1, 2].map(|seed| wall.served(client(1), &get(&costly(seed)), 1)), [1, 1], "{policy}");
        assert_eq!(wall.noticed("work_overrun"), 2);
    }
}

#[test]
fn a_long_header_is_hashed_once_for_rules_with_the_same_key_and_not_without_end_for_others() {
    let request = |value: &str| format!("GET / HTTP/1.1\r\nX-Key: {}\r\n\r\n", value.repeat(60_000));
    let rule = |number, key: &str| once(&format!("r{number}"), &format!("key = \"{key}$headers{{'X-Key'}}\""));
    let wall = Wall::new(1, &(0..100).map(|number| rule(number, &format!("{number}:"))).collect::<String>());
    assert_eq!(["a", "a", "b"].map(|value| wall.served(client(1), &request(value), 1)), [1, 0, 1]);
    assert_eq!((wall.noticed("work_overrun"), wall.tally("r99")), (0, (3, 1)));

    let rules: String = (0..100).map(|number| rule(number, &format!("$cookie{{'c{number}'}}"))).collect();
    let wall = Wall::new(1, &format!("{ANSWER_503}{rules}"));
    assert_eq!(wall.request(client(1), &request("a")), Outcome::Status(503));
    assert_eq!(wall.served(client(1), &get("/"), 2), 1);
    assert_eq!((wall.noticed("work_overrun"), wall.stats().tables.key_overflows), (1, 0));
}

#[test]
fn a_costly_server_name_is_no_way_round_a_rule() {
    let patterns: Vec<_> = (1..=200).map(|count| format!("'a.{{{count}}}b.{{9}}c'")).collect();
    let keys = format!("count = 'connections'\nrate = '9/s'\nwhen = {{ sni = [{}] }}", patterns.join(","));
    let wall = Wall::new(1, &format!("[[rule]]\n{keys}"));
    let passes = |name: &str| {
        let mut connection = wall.connect(client(1));
        connection.send(Outside, hello(name));
        connection.server.received == hello(name)
    };
    let name = "a".repeat(250) + "bc";
    assert_eq!([passes("abc.example"), passes(&name), passes("abc.example")], [true, false, true]);
    assert_eq!((wall.noticed("work_overrun"), wall.stats().connections.refused_rate), (1, 1));
    assert!(wall.explain_hello(client(1), &name).limits.iter().any(|limit| limit.exceeded));
}

#[test]
fn a_costly_request_does_not_fall_through_to_a_later_route() {
    let servers = ["192.0.2.101", "192.0.2.102"];
    let sub = |name, when: &str, server| {
        format!("[[service.sub]]\nname = '{name}'\n{when}\n[[service.sub.server]]\naddress = '{server}'\n")
    };
    let service = "[dataplane]\naddress = '192.0.2.250/24'\n\
        [[service]]\naddress = '192.0.2.10'\nport = 80\nhealth = { check = 'link' }\n";
    let subs = sub("strict", &format!("when = {{ query = '{SELECT}' }}"), servers[0]) + &sub("rest", "", servers[1]);
    let wall = Wall::new(1, &format!("{service}{subs}"));
    Servers::bring_up(&wall, &servers);
    let server = |target: &str| wall.explain(client(1), target).next_server.map(|server| server.ip());
    assert_eq!(["/?select+from", "/", &costly(1)].map(server), [Some(ip(servers[0])), Some(ip(servers[1])), None]);
}
