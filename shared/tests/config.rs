//! Config files as people write them: what they mean, and what is said of their faults.
#![cfg(test)]

use std::path::Path;
use std::time::Duration;

use ratewall_shared::config::schema::{Key, Kind, ROOT};
use ratewall_shared::config::{Config, ConfigError};
use ratewall_shared::policy::{Action, Average, Limit, MAX_NAMED_LIMITS, QuotaKind, Rate, Response, Until};
use ratewall_shared::text::TextFile;

const EXAMPLE: &str = include_str!("../../examples/ratewall.toml");
const RULE: &str = "[[rule]]\nname = 'r'\n";
const SERVICE: &str = "[[service]]\nname = 'web'\naddress = '192.0.2.1'\nport = 80\n";
const OVERRIDE: &str = "[[client.override]]\nnetwork = '192.0.2.0/24'\n";

fn parse(text: &str) -> Result<Config, ConfigError> {
    Config::parse(text, Path::new("conf/wall.toml"))
}

#[track_caller]
fn says(error: &ConfigError, line: usize, words: [&str; 2]) {
    let error = error.to_string();
    assert!(error.starts_with(&format!("conf/wall.toml:{line}: ")), "not on line {line}: {error}");
    assert!(words.iter().all(|word| error.contains(word)), "{words:?} are not all in: {error}");
}

#[track_caller]
fn refused(text: &str, line: usize, cause: &str, cure: &str) {
    says(&parse(text).expect_err(text), line, [cause, cure]);
}

#[track_caller]
fn warned(text: &str, line: usize, cause: &str, cure: &str) {
    let warnings = parse(text).unwrap().warnings;
    assert_eq!(warnings.len(), 1, "{warnings:?}");
    says(&warnings[0], line, [cause, cure]);
}

#[test]
fn bad_toml_has_a_line_a_cause_and_a_cure() {
    refused("[options]\n\nbandwidth = shape\n", 3, "not valid TOML", "in quotes");
    refused("[options]\nbandwidth = “shape”\n", 2, "not valid TOML", "curly quotes");
    refused("[options]\ndry_run\u{A0}= true\n", 2, "not valid TOML", "no-break");
    refused("[[url_rule]]\npattern = \"a\\.b\"\n", 2, "escape", "single quotes");
    refused("[global]\n[global]\n", 2, "duplicate", "keep one");
    refused("[global]\nmax_connections = 10,000\n", 2, "not valid TOML", "10_000");
}

#[test]
fn an_unknown_key_is_met_with_the_nearest() {
    refused("\n[global]\nrequest_per_second = 1\n", 3, "`request_per_second`", "`requests_per_second`");
    refused("[globals]\n", 1, "`globals`", "`global`");
    refused("[global]\ndry_run = true\n", 2, "`dry_run`", "belongs under options");
    refused(&format!("{RULE}when = {{ pth = 'a' }}\n"), 3, "rule.r.when", "`path`");
    refused("[[url_rule]]\nrate = '1/s'\n", 2, "`rate`", "belongs under rule");
    refused("[rule]\nrate = '1/s'\n", 1, "a table", "[[rule]]");
}

#[test]
fn a_bad_value_is_met_with_what_would_do() {
    refused("[global]\nmax_connections = -1\n", 2, "-1", "from 0 to");
    refused("[global]\nmax_connections = '5'\n", 2, "global.max_connections", "without quotes");
    assert!(parse("options.dry_run = 'yes'").unwrap_err().message.ends_with("write true or false"));
    refused("[dataplane]\nmtu = 16001\n", 2, "16001", "from 576 to 16");
    refused("[options]\nerror_response = 404\n", 2, "404", "\"429\"");
    refused("[log]\nsyslog = 'logs.example.com'\n", 2, "logs.example.com", "192.0.2.9:514");
    refused("[options]\nclient_repeat_delay = '9s'\n", 2, "9s", "from 10 to 86400");
    refused("[client]\nexempt = [\n'192.0.2.1',\n'192.0.2.300',\n]\n", 4, "192.0.2.300", "address or network");
    refused("[dataplane]\noutside = 'a'\ninside = 'a'\n", 3, "outside port too", "faces the servers");
    refused("[[service]]\nname = 'web'\nport = 80\n", 1, "`address` is missing", "add it");
    refused(&format!("{SERVICE}{}", SERVICE.replace("web", "b")), 7, "belongs to service web", "change");
}

#[test]
fn ports_that_make_neither_pairs_nor_a_bond_are_refused() {
    let routed = "mode = 'routed'\noutside_address = '192.0.2.2/24'\naddress = '10.0.0.2/24'";
    for (outside, inside, line, cause, cure) in [
        ("['a', 'b']", "'c'", 3, "the outside has 2 and the inside 1", "as many"),
        ("['a', 'b']", "{ bond = ['c', 'd'], mode = 'lacp' }", 3, "a bond counted as one", "as many"),
        ("['a', 'b']", &format!("['c', 'd']\n{routed}"), 2, "routed mode", "use a bond"),
        ("['a', 'a']", "['c', 'd']", 2, "listed twice", "each once"),
        ("['a', 'b']", "['c', 'a']", 3, "outside port too", "faces the servers"),
        ("[]", "'c'", 2, "empty", "fill it"),
        ("['1', '2', '3', '4', '5', '6', '7', '8', '9']", "'c'", 2, "too many", "at most 8"),
        ("{ bond = ['a', 'b'] }", "'c'", 2, "`mode` is missing", "active-backup"),
        ("{ bond = ['a', 'b'], mode = 'xor' }", "'c'", 2, "xor", "lacp"),
        ("{ mode = 'lacp' }", "'c'", 2, "`bond` is missing", "eth1"),
    ] {
        refused(&format!("[dataplane]\noutside = {outside}\ninside = {inside}\n"), line, cause, cure);
    }
}

#[test]
fn a_rule_that_cannot_work_is_refused() {
    refused(RULE, 1, "limits nothing", "`rate`");
    refused(&format!("{RULE}rate = '10Mbit/s'\n"), 3, "10Mbit/s", "count = \"bytes\"");
    for (keys, cause, cure) in [
        ("key = '$addr'", "$addr", "$ip"),
        ("key = '$uri'\ncount = 'bytes'", "needs a request", "$flow"),
        ("when.path = '('", "unclosed group", "correct it"),
        ("when.service = 'web'", "no service `web`", "[[service]]"),
        ("when.port = '90-80'", "90-80", "rising range"),
        ("unless = {}", "always skip", "remove it"),
        ("burst = 40_000_000", "400 days", "lower it"),
        ("when.country = 'DE'", "need a database", "options.country_database"),
        ("key = '$country'", "need a database", "options.country_database"),
        ("when.path = 'a'\ncount = 'connections'", "only a request", "count = \"requests\""),
        ("action = 'redirect'", "needs a `location`", "add one"),
        ("statuses = 404", "which responses are failures", "count = \"failures\""),
        ("statuses = '6xx'\ncount = 'failures'", "6xx", "200 to 599"),
        ("statuses = '504-500'\ncount = 'failures'", "504-500", "\"500-504\""),
        ("statuses = []\ncount = 'scans'", "empty", "fill it"),
        ("concurrent = 1\ncount = 'failures'", "stay open", "`rate`"),
        ("average = {}\ncount = 'scans'", "are averaged", "remove this"),
        ("burst = 1\naverage = {}", "has no bucket", "remove this"),
        ("average.continue = 'quiet'", "quiet", "\"silence\""),
        ("block_for = 0", "0", "from 1 to"),
        ("block_for = 5\ncount = 'packets'\naction = 'delay'", "nothing is blocked", "\"drop\""),
        ("action = 'delay'\naverage = {}", "by a bucket", "remove `average`"),
        ("action = 'delay'\ncount = 'failures'", "counts failures", "\"respond\""),
        ("max_delay = '61s'", "61s", "1 ms to 60 seconds"),
        ("max_delay = 0", "0", "1 ms to 60 seconds"),
        ("max_delay = 1\naction = 'drop'", "no use for this", "\"delay\""),
        ("max_delay = 1\ncount = 'packets'", "counts requests", "remove this"),
        ("key = '$uri'\ncount = 'scans'", "judged by client", "$ip"),
        ("action = 'drop'\ncount = 'scans'", "scans with no key", "\"reset\""),
        ("status = 429\ncount = 'scans'", "already answered", "key = \"$ip\""),
        ("bad_cost = 5\ncount = 'scans'", "with no key", "key = \"$ip\""),
        ("bad_cost = 5", "only scans", "count = \"scans\""),
        ("status = 302", "is a redirect", "`location`"),
        ("status = 429\naction = 'drop'", "no use for this", "\"respond\""),
        ("location = \"/a\\r\\nSet-Cookie: b\"", "/a\\r\\nSet-Cookie", "one line"),
    ] {
        refused(&format!("{RULE}rate = '1/s'\n{keys}\n"), 4, cause, cure);
    }
}

#[test]
fn a_meter_needs_a_rate_that_fits_it() {
    refused(&format!("{RULE}count = 'scans'\n"), 1, "limits nothing", "`rate`");
    refused(&format!("{RULE}concurrent = 1\naction = 'delay'\n"), 4, "by a bucket", "add a `rate`");
    refused(&format!("{RULE}concurrent = 1\naverage = {{}}\n"), 4, "needs a `rate`", "add one");
    refused(&format!("{RULE}rate = '1/min'\naverage = {{}}\n"), 4, "less than one in 30s", "lengthen");
}

#[test]
fn a_limiter_has_a_rate_a_name_of_its_own_and_a_script() {
    refused("[[limiter]]\nrate = '1/s'\n", 1, "`name` is missing", "add it");
    refused("[[limiter]]\nname = 'r'\n", 1, "`rate` is missing", "add it");
    let limiter = "[[limiter]]\nname = 'r'\nrate = '1/s'\n";
    refused(&format!("{RULE}rate = '1/s'\n{limiter}"), 5, "has this name", "new one");
    warned(limiter, 1, "no rule has one", "`script`");
}

#[test]
fn each_meter_has_its_defaults() {
    let limit = |keys| parse(&format!("{RULE}rate = '5/min'\n{keys}")).unwrap().policy.rules.remove(0).limit;
    let (seconds, stock) = (Duration::from_secs, |status| Action::Respond(Response::stock(status)));
    let Limit { statuses, block_for, .. } = limit("count = 'failures'\nkey = '$uri'\nwhen.path = 'a'");
    assert_eq!((statuses, block_for), (vec![400..=499, 500..=599], Some(seconds(60))));
    let Limit { statuses, action, .. } = limit("count = 'scans'\nstatuses = ['4XX', 404, '500-504']");
    assert_eq!((statuses, action), (vec![400..=499, 404..=404, 500..=504], Action::Reset));
    let Limit { bad_cost, block_for, action, .. } = limit("count = 'scans'\nkey = '$ip'");
    assert_eq!((bad_cost, block_for, action), (10, None, Action::Close));
    let Limit { average, action, .. } = limit("average = {}");
    assert_eq!((average, action), (Some(Average { interval: seconds(30), until: Until::Threshold }), stock(503)));
    assert_eq!(limit("average = {}\naction = 'respond'").action, stock(503));
    assert_eq!(limit("average = {}\ncount = 'connections'").action, Action::Drop);
    assert_eq!(limit("block_for = '1h'\ncount = 'packets'").action, Action::Drop);
    for (keys, wait, past_it) in [
        ("action = 'delay'", Some(seconds(5)), Action::Close),
        ("max_delay = '2s'\nstatus = 503", Some(seconds(2)), stock(503)),
        ("action = 'delay'\ndry_run = true", None, Action::Report),
    ] {
        assert_eq!((limit(keys).max_delay, limit(keys).action), (wait, past_it), "{keys}");
    }
}

#[test]
fn no_limit_may_be_above_a_global_one_that_is_set() {
    for key in QuotaKind::ALL.map(QuotaKind::key) {
        for table in ["[client]\n", OVERRIDE, SERVICE] {
            let file = |global, own| format!("[global]\n{key} = {global}\n{table}{key} = {own}\n");
            refused(&file(100, 101), 3 + table.lines().count(), &format!("above global.{key} (100)"), "lower this");
            parse(&file(100, 100)).unwrap();
            parse(&file(0, 100_000_000)).unwrap();
        }
    }
}

#[test]
fn bandwidth_is_off_or_at_least_16_kbps() {
    for table in ["[global]\n", "[client]\n", OVERRIDE, SERVICE] {
        refused(&format!("{table}bandwidth_kbps = 15\n"), 1 + table.lines().count(), "15", "at least 16, or 0");
        for kbps in [0, 16, 99_999_999] {
            parse(&format!("{table}bandwidth_kbps = {kbps}\n")).unwrap();
        }
    }
}

#[test]
fn url_rule_names_are_unique_words() {
    let rule = |name| format!("[[url_rule]]\nname = '{name}'\npattern = '/^\\/a$/'\n");
    refused(&rule("1st"), 2, "not a name", "do not start with a digit");
    refused(&rule("a-b"), 2, "not a name", "underscores");
    refused(&rule("a").repeat(2), 5, "has this name", "new one");
    assert_eq!(parse(&rule("_a1")).unwrap().policy.url_rules[0].pattern.as_regex(), r"^\/a$");
}

#[test]
fn what_is_probably_not_meant_is_a_warning() {
    warned(&format!("[client]\nmax_connections = 5\n{OVERRIDE}max_connections = 6\n"), 5, "default (5)", "lower it");
    warned("[client]\nexempt = '192.0.2.9/24'\n", 2, "all of 192.0.2.0/24", "192.0.2.9 for one address");
    warned("[client]\nmax_connections = 5\ntrusted_proxies = '192.0.2.1'\n", 3, "users share", "client.exempt");
    warned(&(SERVICE.replace("80", "443") + "requests_per_second = 1\n"), 5, "never applies", "http = true");
}

#[test]
fn a_limit_on_requests_that_cannot_be_seen_is_a_warning() {
    let (https, rule) = (SERVICE.replace("80", "443"), format!("{RULE}rate = '1/s'\nwhen.service = 'web'\n"));
    warned(&format!("{https}{rule}"), 8, "never applies to service web", "`tls`");
    warned(&format!("{https}http = true\n"), 5, "usually carries TLS", "`tls`");
    let two = format!("{https}{}", https.replace("web", "shop").replace(".1'", ".2'"));
    for (limit, name) in [
        ("[global]\nrequests_per_second = 9\n[client]\nrequests_per_second = 1", "global.requests_per_second"),
        ("[client]\nrequests_per_second = 1", "client.requests_per_second"),
        ("[[url_rule]]\nname = 'u'\npattern = 'a'\nlimit = 1", "URL rules"),
    ] {
        warned(&format!("{two}{limit}"), 4, name, "`tls`");
    }
    for quiet in [format!("{SERVICE}{rule}"), format!("{https}{rule}count = 'connections'")] {
        assert_eq!(parse(&quiet).unwrap().warnings, []);
    }
}

#[test]
fn a_request_rule_on_a_port_that_is_not_inspected_is_a_warning() {
    let rule = |ports| format!("{RULE}rate = '1/s'\nwhen.port = {ports}\n");
    warned(&rule("[80, 3000]"), 4, "never applies to port 3000", "options.http_ports");
    warned(&rule("'50-53'"), 4, "never applies to ports 50-53", "count connections");
    warned(&rule("443"), 4, "never applies to port 443", "`tls`");
    let service = SERVICE.replace("80", "3000");
    warned(&(rule("3000") + &service), 4, "never applies to port 3000", "options.http_ports");
    for quiet in [
        rule("'8000-8099'"),
        rule("3000") + "count = 'connections'",
        rule("3000") + "[options]\nhttp_ports = 3000",
        rule("3000") + &service + "http = true",
    ] {
        assert_eq!(parse(&quiet).unwrap().warnings, []);
    }
}

#[test]
fn slashes_around_a_pattern_go_where_they_could_not_be_text() {
    let rule = |condition| format!("{RULE}rate = '1/s'\nwhen.{condition}\n");
    for (condition, regex) in [
        (r"path = '/^\/x$/'", r"^\/x$"),
        (r"path = '/\.pl$/'", r"\.pl$"),
        (r"path = [{ regex = '/^\/x/' }]", r"^\/x"),
        (r"host = '/a\.com/'", r"a\.com"),
        ("method = '/GET|PUT/'", "^(?:GET|PUT)$"),
        ("header.X = '/^a/'", "^a"),
        ("path = '/api/'", "/api/"),
        (r"path = '/us\$/'", r"/us\$/"),
        ("user_agent = '/curl/i'", "/curl/i"),
    ] {
        assert_eq!(parse(&rule(condition)).unwrap().policy.rules[0].when.text[0].1.as_regex(), regex);
    }
    for condition in [r"path = '/^\/x/i'", "path = '/x$/i'", "path = '/^x'", "host = '/a/i'"] {
        refused(&rule(condition), 4, "can never match", "(?i)");
    }
    for keys in [r"pattern = '/^\/x/i'", "pattern = '/x$/i'", "pattern = '/get/i'\nmatch = 'method'"] {
        refused(&format!("[[url_rule]]\n{keys}"), 2, "can never match", "(?i)");
    }
}

#[test]
fn no_host_or_method_has_a_comma() {
    refused(&format!("{RULE}rate = '1/s'\nwhen.method = 'GET,POST'"), 4, "can never match", "'a|b'");
    refused("[[url_rule]]\nmatch = 'host'\npattern = 'a.com, b.com'", 3, "can never match", "'a|b'");
    parse(&format!("{RULE}rate = '1/s'\nwhen = {{ host = '^[^,]{{1,3}}$', path = 'a,b' }}")).unwrap();
}

#[test]
fn a_key_with_no_variable_is_a_warning_and_no_key() {
    for (key, cause, cure) in [
        ("ip", "one bucket", "\"$ip\"?"),
        ("perl:ip:uri", "one bucket", "\"perl:$ip:$uri\"?"),
        ("headers{'x-ip'}", "one bucket", "\"$headers{'x-ip'}\"?"),
        ("zip", "no variable", "such as $ip"),
        (":", "no variable", "in a shell"),
        ("", "is empty", "'key=$ip'"),
    ] {
        let text = format!("{RULE}rate = '1/s'\nkey = \"{key}\"");
        warned(&text, 4, cause, cure);
        assert_eq!(parse(&text).unwrap().policy.rules[0].key, None);
    }
}

#[test]
fn a_url_rule_is_off_in_silence_only_at_a_written_0() {
    let rule = "[[url_rule]]\nname = 'u'\npattern = '/x'\n";
    warned(rule, 1, "it is off", "`limit`");
    assert_eq!(parse(&format!("{rule}limit = 0")).unwrap().warnings, []);
}

#[test]
fn listeners_and_redis_default_to_loopback() {
    let config = parse("[metrics]\n[api]\npassword_file = 'p'\n[cluster]\nnode = 'a'").unwrap();
    assert_eq!(config.api.unwrap().listen.to_string(), "127.0.0.1:8443");
    assert_eq!(config.metrics.unwrap().to_string(), "127.0.0.1:9464");
    assert_eq!(config.cluster.unwrap().redis[0].0, "redis://127.0.0.1:6379");
    refused("[api]", 1, "no credential", "password_file");
}

#[test]
fn what_could_never_be_listened_on_is_refused() {
    let socket = |length| format!("control.socket = '{}'", "s".repeat(length - "conf/".len()));
    parse(&socket(107)).unwrap();
    refused(&socket(108), 1, "107 bytes", "shorter");
    let both = |api, metrics| format!("api.listen = '{api}'\napi.password_file = 'p'\nmetrics.listen = '{metrics}'");
    for (api, metrics) in [("[::1]:9", "[::1]:9"), ("0.0.0.0:9", "127.0.0.1:9"), ("127.0.0.1:9", "[::]:9")] {
        refused(&both(api, metrics), 1, "taken by metrics.listen", "another port");
    }
    for (api, metrics) in [("[::]:8", "[::]:9"), ("127.0.0.2:9", "127.0.0.1:9"), ("0.0.0.0:9", "[::1]:9")] {
        parse(&both(api, metrics)).unwrap();
    }
}

#[test]
fn a_server_name_is_for_rules_on_tcp_connections() {
    refused(&format!("{RULE}when.sni = 'a'\nrate = '1/s'"), 3, "rules on connections", "`host`");
    refused(&format!("{RULE}key = '$sni'\nrate = '1/s'"), 3, "rules on connections", "$urlhost");
    let udp = "when = { sni = 'a', protocol = 'udp' }\ncount = 'packets'\nrate = '1/s'";
    refused(&format!("{RULE}{udp}"), 3, "only read on TCP", "remove `protocol`");
    for (when, count, cause, cure) in [
        ("protocol = 'icmp'", "connections", "ICMP has no connections", "count = \"packets\""),
        ("protocol = 47, port = 80", "packets", "not GRE", "remove `port`"),
        ("protocol = 256", "packets", "a name such as", "0 to 255"),
    ] {
        refused(&format!("{RULE}when = {{ {when} }}\ncount = '{count}'\nrate = '1/s'"), 3, cause, cure);
    }
}

#[test]
fn a_rule_takes_its_burst_and_action_from_what_it_has() {
    let limit = |keys| parse(&format!("{RULE}rate = '5/min'\n{keys}")).unwrap().policy.rules.remove(0).limit;
    assert_eq!(limit("").rate, Some(Rate { count: 5, period: Duration::from_secs(60), burst: 5 }));
    assert_eq!(limit("").action, Action::Close);
    assert_eq!(limit("[options]\nerror_response = 503").action, Action::Respond(Response::stock(503)));
    assert_eq!(limit("status = 403").action, Action::Respond(Response::stock(403)));
    assert_eq!(limit("status = 403\naction = 'report'").action, Action::Report);
    assert_eq!(limit("count = 'connections'").action, Action::Drop);
    assert_eq!(limit("count = 'packets'").action, Action::Delay);
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    for text in [EXAMPLE.to_owned(), format!("{EXAMPLE}brust = 1\n")] {
        let windows = format!("\u{FEFF}{}", text.replace('\n', "\r\n"));
        let little = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big = windows.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [windows.into_bytes(), little, big] {
            assert_eq!(parse(&TextFile::decode(&bytes).unwrap().text), parse(&text));
        }
    }
}

#[test]
fn a_relative_socket_is_beside_the_file() {
    assert_eq!(parse("control.socket = 'a.sock'").unwrap().socket, Path::new("conf/a.sock"));
}

#[test]
fn the_most_rules_fit_and_one_more_is_named() {
    let rules = |count| "[[rule]]\nconcurrent = 1\n".repeat(count);
    assert_eq!(parse(&rules(MAX_NAMED_LIMITS)).unwrap().policy.rules.len(), MAX_NAMED_LIMITS);
    refused(&rules(MAX_NAMED_LIMITS + 1), 2 * MAX_NAMED_LIMITS + 1, "more than 30000", "merge rules");
}

#[test]
fn the_defaults_that_get_shows_are_those_in_force() {
    let mut text = "api.password_file = 'p'\n".to_owned();
    for table in ROOT {
        let Kind::Table(keys) = table.kind else { continue };
        text.extend(keys.iter().filter_map(|key| Some(format!("{}.{} = {}\n", table.name, key.name, key.default?))));
    }
    assert!(text.contains("options.http_ports"));
    assert_eq!(parse(&text).unwrap(), parse("[cluster]\n[metrics]\n[api]\npassword_file = 'p'").unwrap());
}

#[test]
fn every_key_is_in_the_manual() {
    fn check(keys: &[Key]) {
        for key in keys {
            let manual = include_str!("../../docs/configuration.md");
            assert!(["`", "]"].iter().any(|end| manual.contains(&format!("{}{end}", key.name))), "{}", key.name);
            if let Kind::Table(inner) | Kind::Entries(inner) = key.kind {
                check(inner);
            }
        }
    }
    check(ROOT);
}

#[test]
fn a_cluster_is_read_and_its_faults_are_explained() {
    use ratewall_shared::cluster::Scope;

    const CLUSTER: &str = "[cluster]\nredis = 'redis://db'\n";
    let config = parse(&format!("{CLUSTER}password_file = 'p'\n[global]\nscope = 'node'")).unwrap();
    let cluster = config.cluster.unwrap();
    assert_eq!((&*cluster.name, cluster.nodes, cluster.password_file), ("ratewall", 1, Some("conf/p".into())));
    assert_eq!((config.policy.global_reach, config.policy.client.reach), (Scope::Node, Scope::Cluster));
    refused("[cluster]\nredis = []\n", 2, "empty", "fill it");
    refused("[cluster]\nredis = 'db:6379'\n", 2, "no Redis URL", "redis://HOST:PORT");
    refused(&format!("{CLUSTER}name = 'a{{b}}'\n"), 3, "cluster.name", "no space or brace");
    refused(&format!("{CLUSTER}nodes = 0\n"), 3, "cluster.nodes", "from 1 to 10000");
    refused(&format!("{CLUSTER}ca_file = 'ca.pem'\n"), 3, "for TLS", "rediss://");
    refused(&format!("{CLUSTER}key = 'a.key'\n"), 3, "goes with `certificate`", "add that");
    refused("[client]\nscope = 'box'\n", 2, "client.scope", "\"cluster\", \"node\"");
}

#[test]
fn a_password_in_a_redis_url_is_never_shown() {
    for url in [
        "redis://:hush@db",
        "rediss://me:hush@hush@db:1/2",
        "redis://:hush?hush@db",
        "unix:///a.sock?pass=hush",
        "unix:///a.sock?pass=hush@hush",
        "http://:hush@db",
    ] {
        let shown = format!("{:?}", parse(&format!("[cluster]\nredis = '{url}'")));
        assert!(!shown.contains("hush"), "{shown}");
    }
    for misplaced in ["cluster = 'redis://:hush@db'", "[cluster]\nnodes = 'redis://:hush@db'"] {
        assert!(!parse(misplaced).unwrap_err().message.contains("hush"));
    }
}

#[test]
fn what_would_take_too_much_memory_is_refused_before_it_is_parsed() {
    for item in ["{a=1},", "\n[a.b]", "{a.a.a.a=1},"] {
        let error = parse(&format!("x = [{}]", item.repeat(480_000))).unwrap_err();
        assert!(error.message.contains("too many values") && error.message.contains("client_file"), "{error}");
    }
    let long = "a".repeat(6_000_000);
    let rule = |keys: &str| format!("{RULE}rate = '1/s'\n{keys}");
    refused(&format!("[[url_rule]]\npattern = '{long}'"), 2, "over 1 MiB", "a list of shorter ones");
    for when in [format!("path = '{long}'"), format!("glob = '{}'", "?".repeat(40_000))] {
        refused(&rule(&format!("when = {{ {when} }}")), 4, "over 1 MiB", "a list of shorter ones");
    }
    let globs = format!("'{}',", "?".repeat(30_000)).repeat(25);
    refused(&rule(&format!("when = {{ glob = [{globs}] }}")), 4, "over 16 MiB", "shorten");
    for (start, class) in [(r"\pL", r"\w"), ("(?u)", r"[\d]"), ("(?i)", "[a-é]")] {
        let pattern = format!("when = {{ path = '{start}{}' }}", class.repeat(5_001));
        refused(&rule(&pattern), 4, "uses Unicode, and has over 5000 classes", "correct it");
    }
    assert!(parse(&rule(&format!("when = {{ path = '{}' }}", r"\w".repeat(5_001)))).is_ok());
    refused(&rule(&format!("key = '{}'", "$ip".repeat(400))), 4, "too long", "1024 bytes");
    assert!(parse(&format!("{long} = 1")).unwrap_err().message.len() < 2_100);
}

#[test]
fn each_side_has_its_own_link_settings() {
    use ratewall_shared::dataplane::{Fec, LinkSettings};
    let text = "[dataplane]\noutside_speed = '2.5g'\noutside_autoneg = false\ninside_speed = 'auto'\ninside_fec = 'rs'";
    let outside = LinkSettings { speed_mbps: Some(2_500), is_forced: true, fec: None };
    let inside = LinkSettings { fec: Some(Fec::Rs), ..LinkSettings::default() };
    assert_eq!(parse(text).unwrap().dataplane.links, [outside, inside]);
    refused("[dataplane]\noutside_speed = '1G'\ninside_autoneg = false\n", 3, "needs a speed", "inside_speed =");
    refused("[dataplane]\ninside_speed = 25000\n", 2, "25000", "\"25G\"");
}

#[test]
fn proxy_cores_are_apart_from_the_others_and_have_work() {
    let parse = |keys: &str| Config::parse(&format!("[dataplane]\n{keys}"), "test.toml".as_ref());
    let both = parse("cores = [1, 2]\nproxy_cores = [3, 2]").unwrap_err();
    assert!(both.line == Some(3) && both.message.contains("core 2 is in dataplane.cores too"), "{both}");
    assert!(parse(&format!("proxy_cores = {:?}", [1; 64])).unwrap_err().message.contains("at most 64"));

    let idle = parse("proxy_cores = [3]").unwrap();
    assert!(matches!(&idle.warnings[..], [only] if only.message.contains("no service is proxied")));
    let service = "[[service]]\nname = 'a'\naddress = '192.0.2.10'\nport = 80\nproxy = true\nserver = [{ address = '192.0.2.101' }]";
    let used = parse(&format!("address = '192.0.2.250/24'\nproxy_cores = [3]\n{service}")).unwrap();
    assert_eq!((used.dataplane.proxy_cores, used.warnings), (vec![3], Vec::new()));
}

#[test]
fn clients_are_named_by_one_header_and_translated_under_a_prefix_of_a_known_length() {
    refused("[client]\naddress_from = 'X-Real-IP:'\n", 2, "not allowed", "name of one header");
    warned("[client]\naddress_from = 'forwarded'\n", 2, "does nothing", "client.trusted_proxies");
    let client = parse("[client]\ntrusted_proxies = '::1'\naddress_from = 'proxy_protocol'").unwrap().policy.client;
    assert_eq!(client.address_from.header(), None);
    refused("[client]\nnat64_prefixes = '2001:db8::/80'\n", 2, "not allowed", "64 or 96 bits");
    refused(&format!("[client]\nnat64_prefixes = [{}]\n", "'::/96',".repeat(17)), 2, "17 prefixes", "at most 16");
}
