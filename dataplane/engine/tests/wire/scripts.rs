//! Rules that a Lua script decides.

use std::fs;
use std::path::PathBuf;

use ratewall_shared::config::Config;

use crate::harness::*;

/// Holds three tokens, and does not refill while a test runs.
const LIMITER: &str = "[[limiter]]\nname = 'three'\nrate = '1/day'\nburst = 3\n";

/// A rule that runs `source`. Tests run side by side, so each needs its own `name`.
fn rule(name: &str, source: &str) -> String {
    let file = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join(format!("wire-{name}.lua"));
    fs::write(&file, source).expect("room for a script");
    format!("[[rule]]\nname = '{name}'\nscript = '{}'\n", file.display())
}

fn with_key(path: &str, key: &str) -> String {
    format!("GET {path} HTTP/1.1\r\nHost: example.com\r\nX-Api-Key: {key}\r\n\r\n")
}

#[test]
fn the_example_gives_each_api_key_the_budget_of_its_tier() {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../../examples/api-tiers-script.lua");
    let policy = include_str!("../../../../examples/api-tiers-script.toml").replace("api-tiers-script.lua", script);
    for workers in WORKERS {
        let wall = Wall::new(workers, &policy);
        assert_eq!(wall.served(client(1), &with_key("/api/items", "example-gold-key"), 210), 200);
        assert_eq!(wall.served(client(1), &with_key("/api/items", "example-silver-key"), 60), 50);
        assert_eq!(wall.served(client(2), &with_key("/api/items", "example-silver-key"), 1), 0);
        assert_eq!(wall.served(client(1), &with_key("/api/search", "example-other-silver-key"), 20), 10);
        let made_up = (0..20).map(|key| wall.served(client(1), &with_key("/api/items", &key.to_string()), 1));
        assert_eq!(made_up.sum::<usize>(), 10);
        assert_eq!(wall.served(client(1), &get("/index.html"), 20), 20);

        let mut connection = wall.connect(client(1));
        assert_eq!(connection.request(&get("/api/items")), Outcome::Status(429));
        let headers = ["Content-Type", "Retry-After"].map(|name| connection.client.header(name).unwrap());
        assert_eq!(headers, ["application/json", "6"]);
        assert!(connection.client.text().ends_with(r#""tier": "anonymous", "retry_after": 6}"#));

        wall.advance(seconds(6));
        assert_eq!(wall.served(client(1), &get("/api/items"), 5), 1);
        assert_eq!(wall.stats().requests.script_failures, 0);
    }
}

#[test]
fn each_action_reaches_the_client() {
    let source = "local answers = { teapot = { status = 418 }, moved = { location = '/new', status = 301 } }
        return answers[request.query] or request.query";
    let wall = Wall::new(2, &format!("[options]\nerror_response = '503'\n{}", rule("actions", source)));
    let cases = [
        ("pass", Outcome::Status(200)),
        ("refuse", Outcome::Status(503)),
        ("drop", Outcome::Silence),
        ("reset", Outcome::Reset),
        ("close", Outcome::Closed),
        ("teapot", Outcome::Status(418)),
        ("moved", Outcome::Status(301)),
    ];
    for (query, outcome) in cases {
        let mut connection = wall.connect(client(1));
        assert_eq!(connection.request(&get(&format!("/?{query}"))), outcome, "{query}");
        assert_eq!(connection.server.received.is_empty(), query != "pass", "{query}");
    }
    assert_eq!(wall.tally("actions"), (7, 6));
}

#[test]
fn a_script_reads_the_request_as_the_server_will() {
    let source = "return { body = table.concat({ request.ip, request.port, request.method, request.host, request.path,
        request.query, request.protocol, request.header('X-A'), request.cookie('id'), request.header('none') }, '|') }";
    let wall = Wall::new(1, &rule("echo", source));
    let mut connection = wall.connect(client(1));
    connection.request("GET /a/../%62?c=d HTTP/1.1\r\nHost: Example.COM:80\r\nx-a: e\r\nCookie: x=y; id=f\r\n\r\n");
    let text = connection.client.text();
    assert!(text.ends_with("\r\n\r\n10.0.0.1|80|GET|example.com|/b|c=d|HTTP/1.1|e|f|"), "{text}");
}

#[test]
fn a_failing_script_lets_the_request_pass_is_counted_and_spends_nothing() {
    let source = "local exceeded = spend('three', '')
        if request.path == '/loop' then while true do end end
        if request.path == '/memory' then local text = 'x' while true do text = text .. text end end
        if request.path == '/typo' then spend('tree', '') end
        if request.path == '/answer' then return { status = 42 } end
        return exceeded";
    let wall = Wall::new(1, &format!("{LIMITER}{}", rule("failing", source)));
    for path in ["/loop", "/memory", "/typo", "/answer"] {
        assert_eq!(wall.served(client(1), &get(path), 2), 2, "{path}");
    }
    assert_eq!(wall.served(client(1), &get("/"), 5), 3);
    assert_eq!(wall.stats().requests.script_failures, 8);
}

#[test]
fn the_operator_can_have_a_failing_script_refuse() {
    let source = "if request.path == '/loop' then while true do end end assert(request.path == '/')";
    let policy = format!("[options]\nerror_response = '503'\nscript_failure = 'refuse'\n{}", rule("strict", source));
    for (more, status) in [("", 503), ("dry_run = true", 200)] {
        let wall = Wall::new(1, &format!("{policy}{more}"));
        let outcomes = ["/loop", "/error", "/"].map(|path| wall.request(client(1), &get(path)));
        assert_eq!(outcomes, [status, status, 200].map(Outcome::Status));
        assert_eq!((wall.stats().requests.script_failures, wall.tally("strict")), (2, (3, 2)));
    }
}

#[test]
fn the_scripts_of_a_request_share_its_work_and_one_that_overruns_leaves_some_for_the_others() {
    let endless = |number| rule(&format!("endless{number}"), "while request.path == '/loop' do end");
    let wall = Wall::new(1, &(endless(0) + &rule("after", "return { status = 403 }")));
    assert_eq!(wall.request(client(1), &get("/loop")), Outcome::Status(403));

    let wall = Wall::new(1, &(0..20).map(endless).collect::<String>());
    assert_eq!(wall.request(client(1), &get("/loop")), Outcome::Closed);
    assert_eq!((wall.stats().requests.script_failures, wall.noticed("work_overrun")), (2, 1));
}

#[test]
fn a_header_cannot_be_hidden_from_a_script_behind_many_others() {
    let source = "return request.cookie('plan') == 'free' and { status = 403 }";
    let wall = Wall::new(1, &rule("hidden", source));
    let request = |others| format!("GET / HTTP/1.1\r\nCookie: {}plan=free\r\n\r\n", ";".repeat(others));
    assert_eq!(
        [500, 100_000].map(|others| wall.request(client(1), &request(others))),
        [Outcome::Status(403), Outcome::Closed]
    );
    assert_eq!((wall.noticed("work_overrun"), wall.stats().requests.script_failures), (1, 0));
}

#[test]
fn a_script_runs_only_for_requests_that_its_rule_matches() {
    let wall = Wall::new(2, &format!("{}when = {{ path = '^/api' }}", rule("narrow", "error('ran')")));
    assert_eq!(wall.served(client(1), &get("/"), 3) + wall.served(client(1), &get("/api"), 2), 5);
    assert_eq!(wall.stats().requests.script_failures, 2);
}

#[test]
fn a_refused_request_gets_its_tokens_back() {
    let script = rule("refund", "return spend('three', '') or request.path == '/script'");
    let other = "[[rule]]\nwhen = { path = '^/other' }\nrate = '1/day'\nburst = 1\n";
    for policy in [format!("{LIMITER}{script}{other}"), format!("{LIMITER}{other}{script}")] {
        let wall = Wall::new(2, &policy);
        assert_eq!(wall.served(client(1), &get("/script"), 5), 0);
        assert_eq!(wall.served(client(1), &get("/other"), 5), 1);
        assert_eq!(wall.served(client(1), &get("/"), 5), 2);
    }
}

#[test]
fn a_spend_beyond_the_burst_fits_a_full_bucket_and_leaves_a_debt() {
    let source = "return spend('three', request.path, request.query)";
    let wall = Wall::new(1, &format!("{LIMITER}{}", rule("extremes", source)));
    for (target, served) in [("/a?0", 5), ("/a?4", 1), ("/b?1e30", 1), ("/b?1", 0)] {
        assert_eq!(wall.served(client(1), &get(target), 5), served, "{target}");
    }
    for served in [0, 1] {
        wall.advance(seconds(86_401));
        assert_eq!(wall.served(client(1), &get("/a?1"), 5), served);
    }
    assert_eq!(wall.stats().requests.script_failures, 0);
}

#[test]
fn retry_after_is_the_longest_wait() {
    let limiter = |name: &str| format!("[[limiter]]\nname = '{name}'\nrate = '1/{name}'\nburst = 1\n");
    let source = "local a, b, c = spend('min', ''), spend('hour', ''), spend('s', '') return a and { status = 429 }";
    let wall = Wall::new(1, &(["s", "min", "hour"].map(limiter).concat() + &rule("longest", source)));
    assert_eq!(wall.served(client(1), &get("/"), 1), 1);
    let mut connection = wall.connect(client(1));
    connection.request(&get("/"));
    assert_eq!(connection.client.header("Retry-After").as_deref(), Some("3600"));
}

#[test]
fn a_reload_takes_the_new_script_and_keeps_what_was_spent() {
    let wall = Wall::new(2, &format!("{LIMITER}{}", rule("reload", "return spend('three', request.ip)")));
    assert_eq!(wall.served(client(1), &get("/"), 2), 2);
    wall.reload(&format!("{LIMITER}{}", rule("reload", "return spend('three', request.ip) and 'reset'")));
    assert_eq!([(); 2].map(|()| wall.request(client(1), &get("/"))), [Outcome::Status(200), Outcome::Reset]);
}

#[test]
fn a_dry_run_counts_what_the_script_would_refuse() {
    let wall = Wall::new(2, &format!("{LIMITER}{}dry_run = true", rule("dry", "return spend('three', '')")));
    assert_eq!(wall.served(client(1), &get("/"), 5), 5);
    assert_eq!(wall.tally("dry"), (5, 2));
}

#[test]
fn check_fails_on_a_script_that_does_not_compile() {
    let check = |source| {
        let config = Config::parse(&rule("broken", source), "test.toml".as_ref()).unwrap();
        ratewall_engine::check(&config.policy).map_err(|error| error.to_string())
    };
    assert_eq!(check("local fine\nif fine then end"), Ok(()));
    let error = check("local fine\nif then end").unwrap_err();
    assert!(error.contains("wire-broken.lua:2: unexpected symbol near 'then'"), "{error}");
}
