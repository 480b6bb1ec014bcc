//! Servers, sub-services and health checks in the config file.
#![cfg(test)]

use std::time::Duration;

use ratewall_shared::config::{Config, ConfigError};
use ratewall_shared::policy::{Check, Health, MAX_NAMED_LIMITS, Pool, Schedule};

const OWN: &str = "dataplane.address = '192.0.2.250/24'\n";
const WEB: &str = "[[service]]\nname = 'web'\naddress = '192.0.2.10'\nport = 80\n";
const SERVER: &str = "[[service.server]]\naddress = '192.0.2.101'\n";
const SUB: &str = "[[service.sub]]\nname = 'blue'\n";

fn parse(text: &str) -> Result<Config, ConfigError> {
    Config::parse(text, "a.toml".as_ref())
}

fn pool(keys: &str) -> Pool {
    parse(&format!("{OWN}{WEB}{keys}")).unwrap().policy.services.remove(0).pool
}

/// The fault must be on the last line.
#[track_caller]
fn refused(text: &str, words: &str) {
    let error = parse(text).expect_err(text);
    assert!(error.message.contains(words) && error.line == Some(text.lines().count()), "{text}\n{error}");
}

#[test]
fn a_server_takes_its_defaults_from_its_service() {
    let tcp = pool(SERVER);
    let server = &tcp.servers[0];
    assert_eq!((&*server.endpoint.to_string(), server.weight, server.enabled), ("192.0.2.101:80", 1000, true));
    assert_eq!((tcp.schedule, tcp.health.check), (Schedule::RoundRobin, Check::Tcp));
    assert_eq!(pool(&format!("protocol = 'udp'\n{SERVER}")).health.check, Check::Link);
}

#[test]
fn a_sub_service_inherits_key_by_key_and_gets_the_lower_of_each_pair() {
    let pool = pool(&format!(
        "schedule = 'persistent'\nhealth = {{ path = '/up', interval = '50ms', port = 81, timeout = 7 }}\n{SUB}\
         health = {{ host = 'blue', fall = 1 }}\nmax_connections = 9\nrotation_max_connections = 20\n\
         rotation_connections_per_second = 4"
    ));
    let sub = &pool.subs[0];
    let check = Check::Http { path: "/up".to_owned(), host: Some("blue".to_owned()) };
    let (interval, timeout) = (Duration::from_millis(50), Duration::from_secs(7));
    assert_eq!(sub.pool.health, Health { check, port: Some(81), interval, timeout, rise: 2, fall: 1 });
    assert_eq!(sub.pool.schedule, Schedule::Persistent);
    assert_eq!((sub.quota.max_connections, sub.quota.connections_per_second), (9, 4));
}

#[test]
fn with_no_address_of_our_own_only_the_link_is_checked() {
    for own in ["", "dataplane.address = '2001:db8::250/64'\n"] {
        let config = parse(&format!("{own}{WEB}{SERVER}")).unwrap();
        assert_eq!(config.policy.services[0].pool.health.check, Check::Link);
        assert!(config.warnings[0].message.contains("give dataplane.address an IPv4 address"));
        assert_eq!(parse(&format!("{own}{WEB}health.check = 'link'\n{SERVER}")).unwrap().warnings, []);
        refused(&format!("{own}{WEB}health.check = 'tcp'"), "needs an address to come from");
    }
}

#[test]
fn our_own_addresses_are_hosts_with_a_prefix() {
    let both = parse("[dataplane]\naddress = ['192.0.2.0/31', '2001:db8::1/64']\nvlan = 7").unwrap().policy.presence;
    assert_eq!((both.addresses.len(), both.vlan), (2, Some(7)));
    for address in ["192.0.2.1", "192.0.2.0/24", "192.0.2.255/24", "ff02::1/64"] {
        refused(&format!("dataplane.address = '{address}'"), "192.0.2.250/24");
    }
    refused("dataplane.address = ['192.0.2.1/24', '192.0.2.1/8']", "twice");
    refused("dataplane.vlan = 4095", "1 to 4094");
}

#[test]
fn a_server_that_could_not_be_reached_is_refused() {
    for (address, words) in [
        ("2001:db8::1", "give the server's IPv4 address"),
        ("198.51.100.1", "outside 192.0.2.0/24, and no gateway"),
        ("192.0.2.10", "as service web"),
        ("192.0.2.250", "ratewall's own"),
        ("192.0.2.101", "twice"),
        ("192.0.2.102:80", "no port"),
        ("192.0.2.255", "own IP address"),
    ] {
        refused(&format!("{OWN}{WEB}{SERVER}[[service.server]]\naddress = '{address}'"), words);
    }
}

#[test]
fn bad_keys_of_a_pool_have_a_line_and_a_cure() {
    for (keys, words) in [
        (format!("{SERVER}weight = 0"), "1 to 65535"),
        (format!("{SUB}when = {{ path = '(' }}"), "bad regular expression"),
        ("sub = [{ name = 'a', when = { path = 'a' } }]\nproxy = false".to_owned(), "`when` need it"),
        ("protocol = 'udp'\nproxy = true".to_owned(), "only read on TCP"),
        ("proxy = true\nhttp = false".to_owned(), "speaks HTTP"),
        (format!("{SUB}{SUB}"), "another sub-service"),
        (format!("protocol = 'udp'\n{SUB}requests_per_second = 6"), "only read on TCP"),
        ("schedule = 'random'".to_owned(), "\"least_connections\""),
        ("health.path = \"/a\\r\\nX: y\"".to_owned(), "percent-encode"),
        ("health.host = 'a b'".to_owned(), "a host name"),
        ("health.interval = '1ms'".to_owned(), "10 ms to 1 day"),
    ] {
        refused(&format!("{OWN}{WEB}{keys}"), words);
    }
}

#[test]
fn a_limit_above_its_services_is_only_a_warning() {
    let config = parse(&format!("{OWN}{WEB}max_connections = 5\n{SUB}max_connections = 6\nenabled = false")).unwrap();
    assert!(config.warnings[0].message.contains("above its service's (5)"), "{:?}", config.warnings);
}

#[test]
fn no_name_can_stand_for_another_limit() {
    let other = |name| format!("[[service]]\nname = '{name}'\naddress = '192.0.2.11'\nport = 80\n");
    for text in [
        format!("{WEB}{SUB}{}", other("web.sub.blue")),
        format!("{}{WEB}{SERVER}", other("web.server.192.0.2.101:80")),
        format!("{WEB}{SUB}server = [{{ address = '192.0.2.9' }}]\n[[service.sub]]\nname = 'blue.server.192.0.2.9:80'"),
    ] {
        assert!(parse(&text).expect_err(&text).message.contains("would both be named"), "{text}");
    }
    assert!(parse(&format!("{WEB}{SUB}{}", other("web.server"))).is_ok());
    refused("[[rule]]\nrate = '1/s'\nname = 'client.block'", "built-in");
}

#[test]
fn servers_count_toward_the_size_limit() {
    let servers = |count| (1..=count).map(|port| format!("{SERVER}port = {port}\n")).collect::<String>();
    assert_eq!(pool(&servers(MAX_NAMED_LIMITS - 1)).servers.len(), MAX_NAMED_LIMITS - 1);
    assert!(parse(&format!("{WEB}{}", servers(MAX_NAMED_LIMITS))).unwrap_err().message.contains("more than 30000"));
}

#[test]
fn a_route_or_the_flag_makes_a_service_proxied() {
    let is_proxied = |keys: &str| parse(&format!("{OWN}{WEB}{keys}")).unwrap().policy.services[0].is_proxied;
    let routed = format!("{SUB}when = {{ path = '^/a' }}");
    assert_eq!([&routed, "proxy = true", "proxy = false", SUB].map(is_proxied), [true, true, false, false]);
    assert!(parse(&format!("{OWN}{WEB}proxy = true")).unwrap().warnings[0].message.contains("502"));
}

#[test]
fn keys_about_servers_make_a_service_proxied_and_their_faults_are_explained() {
    for keys in ["server_protocol = 'http2'\n", "server_tls = { verify = false }\n"] {
        let config = parse(&format!("{OWN}{WEB}{keys}{SERVER}")).unwrap();
        assert!(config.policy.services[0].is_proxied);
        assert_eq!(config.warnings.iter().any(|each| each.message.contains("pose as")), keys.contains("verify"));
        refused(&format!("{WEB}{keys}proxy = false"), "needs it");
        refused(&format!("{WEB}{keys}http = false"), "remove this, or `server_");
        refused(&format!("{WEB}protocol = 'udp'\n{keys}"), "only read on TCP");
    }
    refused(&format!("{WEB}server_protocol = 'h3'"), "\"http1\", \"http2\"");
    refused(&format!("{WEB}server_timeout = 0"), "from 1 to 86400");
    refused(&format!("{WEB}server_tls = {{ name = 'app:443' }}"), "with no port");
    refused(&format!("{WEB}server_tls = {{ ca_file = 'Cargo.toml' }}"), "Cargo.toml: no whole certificate");
    let inline = parse(&format!("{OWN}{WEB}server_timeout = 5\n{SERVER}")).unwrap();
    assert!(inline.warnings[0].message.contains("set proxy = true"));
}

#[test]
fn a_check_speaks_as_requests_do_unless_it_goes_to_another_port() {
    const BOTH: &str = "server_tls = { verify = false }\nserver_protocol = 'http2'\n";
    for (keys, health, tls_and_http2) in [
        (BOTH, "", (true, true)),
        (BOTH, "path = '/up', port = 80", (true, true)),
        (BOTH, "path = '/up', port = 81", (false, false)),
        (BOTH, "check = 'https', port = 81", (true, false)),
        (BOTH, "check = 'link'", (false, false)),
        ("server_protocol = 'http2'\n", "", (false, false)),
        ("server_protocol = 'http2'\n", "path = '/up'", (false, true)),
        ("", "check = 'https'", (true, false)),
    ] {
        let pool = pool(&format!("{keys}health = {{ {health} }}\n{SERVER}"));
        let transport = pool.check_transport(&pool.servers[0]);
        assert_eq!((transport.tls.is_some(), transport.is_http2), tls_and_http2, "{keys}{health}");
    }
    let sub = pool(&format!("health = {{ check = 'https' }}\n{SUB}health = {{ path = '/up' }}")).subs.remove(0);
    assert_eq!(sub.pool.check_word(), "https");
}

#[test]
fn source_nat_is_the_default_in_one_arm_and_needs_an_address() {
    assert!(!pool(SERVER).upstream.source_nat && pool(&format!("source_nat = true\n{SERVER}")).upstream.source_nat);
    let one_arm = |keys: &str| {
        let text = format!("dataplane.mode = 'routed'\ndataplane.outside = 'eth0'\n{OWN}{WEB}{keys}{SERVER}");
        parse(&text).unwrap().policy.services[0].pool.upstream.source_nat
    };
    assert_eq!(["", "source_nat = false\n", "proxy = true\n"].map(one_arm), [true, false, false]);
    let servers = "server = [{ address = '192.0.2.101' }]";
    refused(&format!("dataplane.address = '2001:db8::250/64'\n{WEB}{servers}\nsource_nat = true"), "an IPv4 address");
    for (keys, words) in [("source_nat = true", "no server"), ("proxy = true\nsource_nat = false", "always see")] {
        let warnings = format!("{:?}", parse(&format!("{OWN}{WEB}{keys}")).unwrap().warnings);
        assert!(warnings.contains(words), "{warnings}");
    }
}

#[test]
fn a_vlan_is_a_number_that_a_tag_can_have() {
    for wrong in ["4095", "-1", "'blue'", "[20, 5000]"] {
        refused(&format!("[[rule]]\nrate = '1/s'\nwhen.vlan = {wrong}"), "0 for untagged");
    }
}
