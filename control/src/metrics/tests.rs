//! The metrics and the files in `examples/monitoring`, judged by the real promtool.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::process::{Command, Stdio};

use ratewall_shared::config::Config;
use ratewall_shared::limit_summary::LimitSummary;
use serde_json::{Value, json};

use super::families::render;

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");
const AWKWARD: &str = "a\"} 1\nratewall_forged{b=\"\\é";

const POLICY: &str = "
[global]
max_connections = 1000
bandwidth_kbps = 8000
[client]
requests_per_second = 50
[[client.override]]
network = '198.51.100.0/24'
requests_per_second = 20
[[rule]]
name = 'login'
key = '$ip'
rate = '30/min'
action = 'report'
[[service]]
name = 'web'
address = '192.0.2.10'
port = 80
[[service.sub]]
name = 'blue'
[[service.sub.server]]
address = '192.0.2.101'
max_connections = 7
";

fn scrape() -> String {
    let server = json!({ "endpoint": "192.0.2.101:80", "state": "down", "traffic": { "bytes_out": 9 } });
    let member = json!({ "side": "inside", "name": "eth1", "state": "standby", "xstats": { "rx": 14 } });
    let stats = json!({
        "connections": { "refused_rate": 3 },
        "packets": { "sent": u64::MAX, "dropped": { "tx_full": 2 } },
        "proxy": { "servers": 4, "resumed_handshakes": 5, "gateway_timeouts": 6 },
        "certificates": [
            { "used_by": "service", "service": "web", "file": AWKWARD, "expires_at": 1 },
            { "used_by": "api", "file": "a.pem", "expires_at": 1_580_515_200 },
        ],
        "notices": { "not_http": 1 },
        "limits": [{ "name": "login", "matched": 5, "exceeded": 4 }, { "name": AWKWARD }],
        "services": [
            { "name": "web", "active": 6, "subs": [{ "name": "blue", "active": 6, "servers": [server] }] },
            { "name": AWKWARD, "servers": [server] },
        ],
        "workers": [{ "core": 2, "busy_ns": 1_500_000_000 }, { "core": 2 }],
        "cluster": { "nodes": 4, "share": 0.25, "outages": 2 },
        "mbufs": { "total": 8 },
        "ports": [
            { "side": "outside", "link": "up", "missed": 11, "xstats": { AWKWARD: 12 } },
            { "side": "inside", "link": "held_down" },
            { "side": "outside", "pair": 2, "missed": 13 },
            { "side": "inside", "pair": 2, "bond": { "mode": "lacp", "members": [member] } },
        ],
        "top_clients": [{ "measure": "connections", "clients": [{ "client": "198.51.100.7" }] }],
    });
    let policy = Config::parse(POLICY, "a.toml".as_ref()).unwrap().policy;
    render(&serde_json::from_value(stats).unwrap(), &LimitSummary::all(&policy))
}

#[track_caller]
fn promtool(arguments: &[&str], input: Stdio) {
    let output = Command::new("promtool").args(arguments).current_dir(ROOT).stdin(input).output();
    let output = output.expect("promtool is missing; run scripts/setup");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&[output.stdout, output.stderr].concat()));
}

fn read(path: &str) -> String {
    fs::read_to_string(format!("{ROOT}/{path}")).unwrap()
}

fn names_in(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| word.starts_with("ratewall_") && !word.ends_with('_')).collect()
}

fn sampled(scrape: &str) -> BTreeSet<&str> {
    scrape.lines().filter(|line| !line.starts_with('#')).filter_map(|line| line.split(['{', ' ']).next()).collect()
}

#[test]
fn promtool_accepts_the_metrics_and_no_series_repeats() {
    let (file, scrape) = (tempfile::NamedTempFile::new().unwrap(), scrape());
    fs::write(&file, &scrape).unwrap();
    promtool(&["check", "metrics"], File::open(&file).unwrap().into());
    let mut seen = BTreeSet::new();
    for line in scrape.lines().filter(|line| !line.starts_with('#')) {
        assert!(seen.insert(line.rsplit_once(' ').unwrap().0), "{line}");
    }
}

#[test]
fn values_and_labels_are_right_and_name_no_client() {
    let scrape = scrape();
    for line in [
        r#"connections_refused_total{reason="rate"} 3"#,
        r#"proxy_connections_active{peer="server"} 4"#,
        r#"proxy_handshakes_total{result="resumed"} 5"#,
        r#"proxy_errors_total{status="504"} 6"#,
        r#"certificate_expiry_timestamp_seconds{used_by="api",file="a.pem"} 1580515200"#,
        "packets_sent_total 18446744073709551615",
        r#"limit_exceeded_total{limit="login"} 4"#,
        r#"limit_matched_total{limit="a\"} 1\nratewall_forged{b=\"\\é"} 0"#,
        r#"limit_allowed_per_second{limit="login",scope="rule",count="requests",keyed="true"} 0.5"#,
        r#"limit_enforced{limit="login",scope="rule",count="requests",keyed="true"} 0"#,
        r#"limit_allowed_per_second{limit="global.bandwidth_kbps",scope="global",count="bytes",keyed="false"} 1000000"#,
        concat!(
            r#"limit_allowed_concurrent{limit="service.web.sub.blue.server.192.0.2.101:80.max_connections","#,
            r#"scope="server",service="web",count="connections",keyed="false"} 7"#
        ),
        r#"sub_connections_active{service="web",sub="blue"} 6"#,
        r#"server_state{service="web",sub="blue",server="192.0.2.101:80",state="down"} 1"#,
        r#"server_state{service="web",sub="blue",server="192.0.2.101:80",state="up"} 0"#,
        r#"server_bytes_total{service="web",sub="blue",server="192.0.2.101:80",direction="out"} 9"#,
        "cluster_connected 0",
        "cluster_share_ratio 0.25",
        "cluster_outages_total 2",
        r#"port_missed_total{port="outside"} 11"#,
        r#"port_xstat_total{port="outside",name="a\"} 1\nratewall_forged{b=\"\\é"} 12"#,
        r#"port_missed_total{port="outside",pair="2"} 13"#,
        r#"port_xstat_total{port="inside",pair="2",member="eth1",name="rx"} 14"#,
        r#"bond_member_active{port="inside",member="eth1"} 0"#,
        r#"bond_member_usable{port="inside",member="eth1"} 1"#,
        r#"port_link_up{port="inside"} 0"#,
        r#"worker_busy_seconds_total{worker="0",core="2"} 1.5"#,
    ] {
        assert!(scrape.contains(&format!("\nratewall_{line}\n")), "{line} is not in:\n{scrape}");
    }
    assert!(!scrape.contains("198.51.100."), "{scrape}");
}

#[test]
fn without_a_cluster_there_are_no_metrics_of_one() {
    assert!(!render(&Default::default(), &[]).contains("cluster"));
}

#[test]
fn the_manual_lists_exactly_the_metrics_that_exist() {
    assert_eq!(names_in(&read("docs/metrics.md")), sampled(&scrape()));
}

#[test]
fn the_examples_use_only_metrics_that_exist() {
    let scrape = scrape();
    for file in ["alerts.yml", "alerts-test.yml", "dashboard.json"] {
        let text = read(&format!("examples/monitoring/{file}"));
        let used = names_in(&text);
        assert!(!used.is_empty(), "{file}");
        assert_eq!(&used - &sampled(&scrape), BTreeSet::new(), "{file}");
    }
}

#[test]
fn the_alerts_are_valid_and_fire_when_they_should() {
    promtool(&["check", "rules", "examples/monitoring/alerts.yml"], Stdio::null());
    promtool(&["test", "rules", "examples/monitoring/alerts-test.yml"], Stdio::null());
}

#[test]
fn the_dashboards_queries_are_valid() {
    let dashboard: Value = serde_json::from_str(&read("examples/monitoring/dashboard.json")).unwrap();
    let targets = dashboard["panels"].as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap());
    let queries = targets.map(|target| target["expr"].as_str().unwrap().replace("$__rate_interval", "1m"));
    let rules: Vec<_> =
        queries.enumerate().map(|(at, expr)| json!({ "record": format!("q{at}"), "expr": expr })).collect();
    assert!(!rules.is_empty());
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, json!({ "groups": [{ "name": "dashboard", "rules": rules }] }).to_string()).unwrap();
    promtool(&["check", "rules", file.path().to_str().unwrap()], Stdio::null());
}
