//! The keys that place the box in the network.

use ratewall_shared::config::Config;
use ratewall_shared::policy::Mode;

const ROUTED: &str =
    "[dataplane]\nmode = 'routed'\ninside = 'b'\noutside_address = '198.51.100.2/24'\naddress = '192.0.2.1/24'\n";
const POOL: &str = "[[service]]\naddress = '203.0.113.10'\nport = 80\nserver = [{ address = '10.8.0.1' }]";

fn parse(text: &str) -> Result<Config, String> {
    Config::parse(text, "test.toml".as_ref()).map_err(|error| error.to_string())
}

#[test]
fn routed_with_no_inside_port_is_one_arm() {
    for (text, mode) in [("", Mode::Wire), (ROUTED, Mode::Routed), (&ROUTED.replace("inside = 'b'", ""), Mode::OneArm)]
    {
        assert_eq!(
            parse(text).map(|config| (config.dataplane.mode, config.policy.presence.placement.mode)),
            Ok((mode, mode))
        );
    }
}

#[test]
fn a_server_may_be_behind_a_router_on_the_inside() {
    assert_eq!(
        parse(&format!("{ROUTED}route = [{{ network = '10.8.0.0/16', via = '192.0.2.2' }}]\n{POOL}")).map(drop),
        Ok(())
    );
}

#[test]
fn a_placement_that_cannot_work_is_refused_with_its_cure() {
    let route = |network: &str, via: &str| format!("{ROUTED}route = [{{ network = '{network}', via = '{via}' }}]");
    for (text, words) in [
        ("dataplane.gateway = '192.0.2.1'".into(), "add mode = \"routed\""),
        ("dataplane.mode = 'routed'".into(), "as in address ="),
        (ROUTED.replace("outside_address", "#"), "as in outside_address ="),
        (ROUTED.replace("192.0.2.1/24", "198.51.100.9/16"), "overlaps"),
        (ROUTED.replace("192.0.2.1/24", "192.0.2.1/24 vlan 4095"), "192.0.2.1/24 vlan 20"),
        (format!("{ROUTED}gateway = '203.0.113.1'"), "no host on a network"),
        (format!("{ROUTED}gateway = '198.51.100.2'"), "ratewall's own"),
        (format!("{ROUTED}gateway = 'fe80::1'"), "fe80::2/64"),
        (format!("{ROUTED}gateway = ['198.51.100.1', '192.0.2.2']"), "one of each"),
        (format!("{ROUTED}mac = '01:00:5e:00:00:01'"), "one station"),
        (route("2001:db8::/32", "192.0.2.2"), "another IP version"),
        (route("192.0.2.0/24", "192.0.2.2"), "needs no route"),
        (format!("{ROUTED}{POOL}"), "no route leads here"),
        (format!("{ROUTED}gateway = '198.51.100.1'\n{POOL}"), "out of the outside port"),
        (format!("dataplane.address = ['203.0.113.2/24 vlan 2', '10.8.0.2/24 vlan 3']\n{POOL}"), "another VLAN"),
    ] {
        let error = parse(&text).map(drop).expect_err(&text);
        assert!(error.contains(words), "{text}: {error}");
    }
}

#[test]
fn a_service_that_would_do_nothing_where_it_is_placed_draws_a_warning() {
    let behind = format!("{ROUTED}route = [{{ network = '10.8.0.0/16', via = '192.0.2.2' }}]\n{POOL}\nname = 'a'\n");
    let plain = "[[service]]\nname = 'a'\naddress = '192.0.2.10'\nport = 80\nmax_connections = 5";
    for (text, words) in [
        (format!("{behind}protocol = 'udp'"), Some("while that router answers")),
        (format!("{behind}protocol = 'udp'\nhealth = {{ check = 'tcp', port = 53 }}"), None),
        (format!("{behind}protocol = 'udp'\nhealth.check = 'link'"), None),
        (format!("{}protocol = 'udp'", behind.replace("10.8.0.1", "192.0.2.9")), None),
        (behind.clone(), None),
        (format!("{}{plain}", ROUTED.replace("inside = 'b'", "")), Some("limits nothing")),
        (format!("{ROUTED}{plain}"), None),
    ] {
        let warnings = parse(&text).expect(&text).warnings;
        assert_eq!(warnings.len(), words.iter().len(), "{text}: {warnings:?}");
        assert!(words.is_none_or(|words| warnings[0].message.contains(words)), "{warnings:?}");
    }
}
