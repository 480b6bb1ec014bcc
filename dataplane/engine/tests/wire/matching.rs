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
fn path_parameters_are_no_way_round_a_rule_or_its_key() {
    let spellings = ["/a/login;jsessionid=0A1B", "/a;v=1/login;", "/b/..;/a/login", "/;/a/.;x/login;u=%2Fb?c;d"];
    let policies = [
        once("r", "when = { path = '^/a/login$' }"),
        once("r", "when = { glob = '/a/login' }\nkey = '$uri'"),
        once("r", "key = '$segment{2}'"),
        once("r", "unless = { path = '^/b/' }"),
        url_rule("lax", "url", "^/b/", 100) + &url_rule("r", "url", r"^/a/login($|\?)", 1),
        url_rule("r", "url", "^/b/", 1) + "negate = true\n",
    ];
    for policy in policies {
        let wall = Wall::new(1, &policy);
        let mut connection = wall.connect(client(1));
        assert_eq!(connection.request(&get(spellings[0])), Outcome::Status(200));
        assert_eq!(connection.server.text(), get(spellings[0]));
        for target in spellings.into_iter().chain(["/a/login"]) {
            assert_eq!(wall.served(client(1), &get(target), 1), 0, "{target} under {policy}");
        }
        assert_eq!(wall.served(client(1), &get("/b/c"), 1), 1, "{policy}");
    }
}

#[test]
fn a_server_that_takes_a_semicolon_for_text_is_covered_too() {
    for (keys, limited, free) in [
        ("when.path = ';jsessionid='", "/a;jsessionid=1", "/a;b"),
        ("when.path = '^/a;v=1$'", "/a;v=1", "/a"),
        ("when.path = '^/api/'", "/api/..;/b", "/b;/api/"),
        ("when.path = '^/login$'", "/b;%2F..%2Flogin", "/login%3Bb"),
        ("unless.path = ';v=1'", "/a;v=2", "/a;v=1"),
        ("unless.glob = '*.css'", "/login;.css", "/a;b/c.css"),
        ("unless = { path = '^/a', method = 'GET' }", "/b;a", "/a;b"),
    ] {
        let wall = Wall::new(1, &once("r", keys));
        assert_eq!([limited, free].map(|target| wall.served(client(1), &get(target), 3)), [1, 3], "{keys}");
    }
    // Each reads as /login to one kind of server, and as something new to the other.
    let wall = Wall::new(1, &once("r", "key = '$uri'"));
    let targets = ["/1;%2F..%2Flogin", "/2;%2F..%2Flogin", "/login;%2F..%2F3"];
    assert_eq!(targets.map(|target| wall.served(client(1), &get(target), 1)), [1, 0, 0]);
}

#[test]
fn a_pattern_on_a_kind_of_script_takes_in_path_info() {
    for (policy, served) in [
        (once("r", "when.glob = '*.pl'"), [1, 3]),
        (once("r", "when.glob = ['*.plan', '*.pl']"), [1, 3]),
        (once("r", r"when.path = '\.(cgi|pl)$'"), [1, 3]),
        (url_rule("r", "url", r"\.pl(\?|$)", 1), [1, 3]),
        (once("r", "when.glob = '/cgi-bin/a.pl'"), [3, 3]),
        (once("r", "unless.glob = '*.pl'"), [1, 0]),
    ] {
        let wall = Wall::new(1, &policy);
        let targets = ["/cgi-bin/a.pl/path/info", "/cgi-bin/a.plan/b"];
        assert_eq!(targets.map(|target| wall.served(client(1), &get(target), 3)), served, "{policy}");
    }
}

#[test]
fn no_spelling_of_a_query_parameter_has_a_fresh_bucket() {
    let wall = Wall::new(2, &once("r", "key = \"$arg{'api_key'}\""));
    let served = |query: &str| wall.served(client(1), &get(&format!("/?{query}")), 1);
    assert_eq!(served("api_key=a+b&api_key=a%20b"), 1);
    for query in [
        "api_key=a+b&page=2",
        "page=3&api%5Fkey=%61%20b#c",
        "api_key=a+b&api_key=new",
        "api_key=new&api_key=a+b",
        "api_key=new&API_KEY=a+b",
        "api_key=new&api.key=a+b",
        "api_key=a+b;page=2",
        "page=2;api_key=a+b",
    ] {
        assert_eq!(served(query), 0, "{query}");
    }
    let limits = wall.explain(client(1), "/?api_key=new&api_key=new&api_key=a+b").limits;
    let keys: Vec<_> = limits.iter().map(|limit| (limit.key.as_deref().unwrap(), limit.exceeded)).collect();
    assert_eq!(keys, [("new", false), ("a b", true)]);
    assert_eq!(["api_key=new", "api_key=a%2Bb", "api_key=A+b", "api_key=a%2520b"].map(served), [1; 4]);
    assert_eq!(["my_api_key=c", "api_key", "api_key=&c", "API_KEY=d"].map(served), [1, 0, 0, 0]);

    let many = |first: usize, count| (first..first + count).map(|n| format!("api_key={n}&")).collect::<String>();
    assert_eq!((served(&many(0, 16)), served("api_key=9"), wall.noticed("work_overrun")), (1, 0, 0));
    assert_eq!((served(&many(100, 17)), wall.noticed("work_overrun")), (0, 1));

    let wall = Wall::new(1, &once("r", "key = \"$arg{'a'}$arg{'b'}\""));
    let targets = ["/?a=1&b=2", "/?a=12", "/?a=0&a=1&b=2&b=3"];
    assert_eq!(targets.map(|target| wall.served(client(1), &get(target), 1)), [1, 1, 0]);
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

const SERVERS: [&str; 4] = ["192.0.2.101", "192.0.2.102", "192.0.2.103", "192.0.2.104"];

/// A sub-service with one of `SERVERS` for each condition.
fn routed(conditions: &[&str]) -> Wall {
    let sub = |(when, server)| {
        format!("[[service.sub]]\nname = '{server}'\n{when}\n[[service.sub.server]]\naddress = '{server}'\n")
    };
    let service = "[dataplane]\naddress = '192.0.2.250/24'\n\
        [[service]]\naddress = '192.0.2.10'\nport = 80\nhealth = { check = 'link' }\n";
    let wall = Wall::new(1, &(service.to_owned() + &conditions.iter().zip(SERVERS).map(sub).collect::<String>()));
    Servers::bring_up(&wall, &SERVERS[..conditions.len()]);
    wall
}

fn route(wall: &Wall, target: &str) -> Option<usize> {
    let server = wall.explain(client(1), target).next_server?;
    SERVERS.iter().position(|each| ip(each) == server.ip())
}

#[test]
fn a_costly_request_does_not_fall_through_to_a_later_route() {
    let wall = routed(&[&format!("when = {{ query = '{SELECT}' }}"), ""]);
    assert_eq!(["/?select+from", "/", &costly(1)].map(|target| route(&wall, target)), [Some(0), Some(1), None]);
}

#[test]
fn path_parameters_are_no_way_round_a_route() {
    let wall = routed(&["when.path = ';old'", "when.path = '^/static/'", "when.path = '^/login$'", ""]);
    let targets = ["/login;jsessionid=1", "/static/..;/login", "/static/..;/a", "/login;old", "/a;b"];
    assert_eq!(targets.map(|target| route(&wall, target)), [2, 2, 1, 0, 3].map(Some));
}
