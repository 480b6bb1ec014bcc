//! Which requests are refused: each level, URL rules, rules and trusted proxies.

use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use crate::harness::http::{self, head};
use crate::harness::{Lab, OTHER_WEB, WEB, WEB6, assert_one_bucket, client, client6, limit, server, service};

const ANSWER_429: &str = "[options]\nerror_response = '429'\n";

on_one_and_two_workers!(global_rate, client_rate, service_rate, url_rules, trusted_proxies, wrk_gets_the_rate);

/// How many of these requests, each on its own connection, were admitted.
fn admitted(lab: &Lab, from: impl IntoIterator<Item = IpAddr>, to: SocketAddr, request: &str) -> usize {
    let statuses: Vec<u16> = from.into_iter().map(|from| lab.status(from, to, request)).collect();
    assert!(statuses.iter().all(|status| [200, 429].contains(status)), "{statuses:?}");
    statuses.iter().filter(|&&status| status == 200).count()
}

fn index() -> String {
    head("GET", "/", "")
}

fn global_rate(workers: usize) {
    let lab = Lab::new();
    let nginx = lab.nginx();
    let wall = lab.start(workers, &format!("{ANSWER_429}[global]\nrequests_per_second = 5"));
    let start = Instant::now();
    let passed = admitted(&lab, (1..=30).map(client), WEB, &index());
    assert_one_bucket(passed, 5, start);

    let stats = wall.stats_when(|stats| stats.requests.seen == 30 && stats.connections.active == 0);
    assert_eq!((stats.requests.admitted as usize, stats.requests.refused as usize), (passed, 30 - passed));
    assert_eq!(limit(&stats, "global.requests_per_second").exceeded, stats.requests.refused);
    assert_eq!(nginx.served().len(), passed, "the server saw a refused request");
    assert_eq!(admitted(&lab, [client(1); 10], server(1, 8000), &index()), 10, "port 8000 is not inspected");
    wall.at_rest();
}

fn client_rate(workers: usize) {
    let lab = Lab::new().with_nginx();
    let _wall = lab.start(workers, &format!("{ANSWER_429}[client]\nrequests_per_second = 3\nexempt = ['10.0.1.3/32']"));
    let one_network: Vec<IpAddr> = (1..=20).map(client6).collect();
    for (from, to) in [(vec![client(1); 20], WEB), (vec![client(2); 20], WEB), (one_network, WEB6)] {
        let start = Instant::now();
        assert_one_bucket(admitted(&lab, from, to, &index()), 3, start);
    }
    assert_eq!(admitted(&lab, [client(3); 20], WEB, &index()), 20);
}

fn service_rate(workers: usize) {
    let lab = Lab::new().with_nginx();
    let web = server(1, 8000);
    let wall = lab.start(workers, &format!("{ANSWER_429}{}http = true\nrequests_per_second = 4", service(web, "tcp")));
    let start = Instant::now();
    let passed = admitted(&lab, (1..=20).map(client), web, &index());
    assert_one_bucket(passed, 4, start);
    assert_eq!(admitted(&lab, (1..=20).map(client), OTHER_WEB, &index()), 20);
    wall.stats_when(|stats| stats.services[0].blocked_request_rate as usize == 20 - passed);
}

fn url_rules(workers: usize) {
    let lab = Lab::new().with_nginx();
    let rules = r"
        [[url_rule]]
        name = 'roomy'
        match = 'url'
        pattern = '/^\/bucket1$/'
        limit = 1000
        [[url_rule]]
        name = 'buckets'
        match = 'url'
        pattern = '/^\/bucket/'
        limit = 2
        [[url_rule]]
        name = 'robots'
        match = 'user-agent'
        pattern = 'robot'
        limit = 3
        [[url_rule]]
        name = 'writes'
        match = 'method'
        negate = true
        pattern = '^GET$'
        limit = 4
        [[url_rule]]
        name = 's3'
        match = 'host'
        pattern = '/^s3\.example\.com$/'
        limit = 5";
    let wall = lab.start(workers, &format!("{ANSWER_429}{rules}"));
    for request in [head("GET", "/bucket1", ""), index()] {
        assert_eq!(admitted(&lab, (1..=20).map(client), WEB, &request), 20);
    }
    for (request, rate) in [
        (head("GET", "/bucket2", ""), 2),
        (head("GET", "/", "User-Agent: a robot/1.0\r\n"), 3),
        (head("DELETE", "/", ""), 4),
        (index().replace("lab.test", "S3.Example.com.:80"), 5),
    ] {
        let start = Instant::now();
        assert_one_bucket(admitted(&lab, (1..=20).map(client), WEB, &request), rate, start);
    }
    let stats = wall.stats_when(|stats| stats.requests.seen == 120);
    assert_eq!((stats.requests.matched_url_rule, stats.requests.refused_by_url_rule), (100, stats.requests.refused));
    assert!(["roomy", "buckets", "robots", "writes", "s3"].iter().all(|name| limit(&stats, name).matched == 20));
}

fn trusted_proxies(workers: usize) {
    let lab = Lab::new().with_nginx();
    let _wall = lab.start(
        workers,
        "[client]\ntrusted_proxies = ['10.0.1.8/31']
        [[rule]]\nname = 'once'\nkey = '$ip'\nrate = '1/h'\nstatus = 429",
    );
    let (proxy, stranger) = (client(8), client(1));
    for (from, forwarded_for, expected) in [
        (proxy, &["192.0.2.1"][..], 200),
        (proxy, &["192.0.2.2"], 200),
        (proxy, &["192.0.2.1:4711"], 429),
        (proxy, &["192.0.2.77, 192.0.2.2, 10.0.1.9"], 429),
        (proxy, &["192.0.2.78", "192.0.2.1"], 429),
        (proxy, &["[2001:db8::1]:4711"], 200),
        (proxy, &["2001:db8::2"], 429),
        (proxy, &[], 200),
        (proxy, &[], 429),
        (stranger, &["192.0.2.3"], 200),
        (stranger, &["192.0.2.4"], 429),
        (proxy, &["192.0.2.3"], 200),
    ] {
        let headers: String = forwarded_for.iter().map(|value| format!("X-Forwarded-For: {value}\r\n")).collect();
        assert_eq!(lab.status(from, WEB, &head("GET", "/", &headers)), expected, "{forwarded_for:?} from {from}");
    }
}

fn wrk_gets_the_rate(workers: usize) {
    let lab = Lab::new();
    let nginx = lab.nginx();
    let wall = lab.start(workers, &format!("{ANSWER_429}[global]\nrequests_per_second = 200"));
    let start = Instant::now();
    let wrk = lab.wrk(WEB, 8);
    wall.stats_when(|stats| stats.requests.admitted >= 300 && stats.requests.refused >= 300);
    let report = wrk.finish();
    assert_one_bucket(nginx.served().len(), 200, start);
    assert!(report.refused > 0 && report.socket_errors.is_none(), "{report:?}");
    wall.stats_when(|stats| stats.connections.active == 0);
    wall.at_rest();
}

#[test]
fn every_spelling_of_a_path_shares_its_bucket() {
    let lab = Lab::new().with_nginx();
    let _wall = lab.start(1, "[[rule]]\nname = 'login'\nwhen = { path = '^/login$' }\nrate = '1/h'\nstatus = 429");
    assert_eq!(lab.get(client(1), WEB, "/login"), 200);
    for target in ["/login?x=1", "//login", "/%6Cogin", "/a/../login", "http://lab.test/login"] {
        assert_eq!(lab.get(client(1), WEB, target), 429, "{target}");
    }
    assert_eq!(lab.get(client(1), WEB, "/loginhelp"), 200);
}

#[test]
fn a_flow_key_gives_each_connection_its_own_bucket() {
    let lab = Lab::new().with_nginx();
    let _wall = lab.start(2, "[[rule]]\nname = 'each'\nkey = '$flow'\nrate = '2/h'\nstatus = 429");
    for _ in 0..4 {
        let mut stream = lab.connect(client(1), WEB);
        assert_eq!([(); 3].map(|()| http::get(&mut stream, "/")), [200, 200, 429]);
    }
}

#[test]
fn a_dry_run_counts_and_refuses_nothing() {
    let lab = Lab::new().with_nginx();
    let wall = lab.start(1, "[options]\ndry_run = true\n[[rule]]\nname = 'few'\nrate = '2/h'\nstatus = 429");
    assert_eq!(admitted(&lab, [client(1); 5], WEB, &index()), 5);
    let stats = wall.stats_when(|stats| stats.requests.seen == 5);
    assert_eq!((limit(&stats, "few").exceeded, stats.requests.refused), (3, 0));
}
