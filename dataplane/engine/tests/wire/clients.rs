//! Who the client is, and which limit is theirs.

use crate::harness::*;

#[test]
fn an_ipv6_client_is_its_64() {
    for policy in ["[client]\nrequests_per_second = 5".to_owned(), allow_requests(5) + "key = '$ip'"] {
        let wall = Wall::new(4, &policy);
        let served = |address: &str| wall.served(ip(address), &get("/"), 1);
        assert_eq!((1..=20).map(|n| served(&format!("2001:db8:0:2:{n}::{n}"))).sum::<usize>(), 5);
        assert_eq!(served("2001:db8:0:3::1"), 1);
    }
}

#[test]
fn behind_a_trusted_proxy_the_client_is_the_rightmost_untrusted_address() {
    let (proxy, stranger) = ("203.0.113.1", "198.51.100.9");
    let cases = [
        (proxy, "", proxy),
        (proxy, "X-Forwarded-For: 10.0.0.7\r\n", "10.0.0.7"),
        (proxy, "x-forwarded-for:10.0.0.7:4711\r\n", "10.0.0.7"),
        (proxy, "X-Forwarded-For: 2001:db8:7::1\r\n", "2001:db8:7::2"),
        (proxy, "X-Forwarded-For: [2001:db8:7::1]\r\n", "2001:db8:7::1"),
        (proxy, "X-Forwarded-For: [2001:db8:7::1]:4711\r\n", "2001:db8:7::1"),
        (proxy, "X-Forwarded-For: ::ffff:10.0.0.7\r\n", "10.0.0.7"),
        (proxy, "X-Forwarded-For: 10.0.0.6, 10.0.0.7, 203.0.113.2\r\n", "10.0.0.7"),
        (proxy, "X-Forwarded-For: 10.0.0.6\r\nX-Forwarded-For: 10.0.0.7\r\n", "10.0.0.7"),
        (proxy, "X-Forwarded-For: 10.0.0.7\r\nAccept: */*\r\nX-Forwarded-For: 203.0.113.2\r\n", "10.0.0.7"),
        (proxy, "X-Forwarded-For: 10.0.0.6, unknown\r\n", proxy),
        (stranger, "X-Forwarded-For: 10.0.0.6\r\n", stranger),
    ];
    for limit in ["requests_per_second = 1".to_owned(), allow_requests(1) + "key = '$ip'"] {
        for (peer, headers, charged) in cases {
            let wall = Wall::new(2, &format!("[client]\ntrusted_proxies = ['203.0.113.0/24']\n{limit}"));
            assert_eq!(wall.served(ip(peer), &format!("GET / HTTP/1.1\r\n{headers}\r\n"), 2), 1, "{headers}");
            assert_eq!(wall.served(ip(charged), &get("/"), 1), 0, "{headers}");
            for spared in [peer, "10.0.0.6"].into_iter().filter(|&other| other != charged) {
                assert_eq!(wall.served(ip(spared), &get("/"), 1), 1, "{spared} after {headers}");
            }
        }
    }
}

#[test]
fn an_address_beats_any_network_and_among_networks_the_lowest_applies() {
    let mut overrides = [
        ("10.0.0.0/8", 6),
        ("10.1.0.0/16", 3),
        ("10.1.1.0/24", 5),
        ("10.1.1.1", 8),
        ("10.1.1.2", 0),
        ("10.2.0.0/16", 0),
    ];
    let expected = [
        ("11.0.0.1", 4),
        ("10.0.0.1", 6),
        ("10.0.0.2", 6),
        ("10.1.1.9", 3),
        ("10.1.1.1", 8),
        ("10.1.1.2", 3),
        ("10.2.0.1", 6),
    ];
    for key in ["max_connections", "connections_per_second", "requests_per_second"] {
        overrides.reverse();
        let entries =
            overrides.map(|(network, limit)| format!("[[client.override]]\nnetwork = '{network}'\n{key} = {limit}\n"));
        let wall = Wall::new(2, &format!("[client]\n{key} = 4\n{}", entries.concat()));
        for (address, limit) in expected {
            let mut open = wall.connect_many(ip(address), 10);
            open.retain_mut(|connection| connection.request(&get("/")) == Outcome::Status(200));
            assert_eq!(open.len(), limit, "{key} of {address}");
        }
    }
}

#[test]
fn a_client_limit_spans_all_services() {
    let wall = Wall::new(2, "[client]\nmax_connections = 2");
    let admitted = [22, 80, 443].map(|port| Connection::open(&wall, wall.path(client(1)).to_port(port)).is_some());
    assert_eq!(admitted, [true, true, false]);
}

#[test]
fn the_exempt_are_free_of_client_limits_and_rules_but_not_of_global_ones() {
    let limits = "[global]\nmax_connections = 6\nrequests_per_second = 10\n\
                  [client]\nmax_connections = 1\nrequests_per_second = 1\nexempt = ['10.0.0.0/28']\n\
                  [[url_rule]]\nname = 'all'\npattern = '.'\nlimit = 1\n";
    let wall = Wall::new(2, &(limits.to_owned() + &allow_requests(1)));
    assert_eq!(wall.served(client(16), &get("/"), 3), 1);
    assert_eq!(wall.served(client(15), &get("/"), 20), 9);
    assert_eq!(wall.connect_many(client(15), 20).len(), 6);
}

#[test]
fn address_from_chooses_the_one_header_that_is_believed() {
    for (name, headers, charged) in [
        ("forwarded", "Forwarded: for=10.0.0.7", Some("10.0.0.7")),
        ("Forwarded", "forwarded: by=10.0.0.6;For=\"[2001:db8:7::1]:4711\";proto=https", Some("2001:db8:7::1")),
        ("forwarded", "Forwarded: for=10.0.0.6\r\nForwarded: for=\"10.0.0.7:_a\" , for=203.0.113.2", Some("10.0.0.7")),
        ("forwarded", "Forwarded: for=10.0.0.6;a=\", for=10.0.0.7", Some("10.0.0.7")),
        ("forwarded", "Forwarded: for=10.0.0.7;host=\"a\\\",for=10.0.0.6;b=\\\"\"", Some("10.0.0.7")),
        ("forwarded", "Forwarded: for=10.0.0.6, for=_hidden", None),
        ("forwarded", "Forwarded: for=10.0.0.6, proto=https", None),
        ("forwarded", "X-Forwarded-For: 10.0.0.6", None),
        ("X-Real-IP", "X-Forwarded-For: 10.0.0.6\r\nX-Real-Ip: 10.0.0.7", Some("10.0.0.7")),
        ("x-real-ip", "X-Real-IP: 10.0.0.6\r\nX-Real-IP: 64:ff9b::10.0.0.7", Some("10.0.0.7")),
        ("viewer", "Viewer: 2001:db8:7:0:0:0:0:1:46532", Some("2001:db8:7::1")),
        ("x-forwarded-for", "X-Real-IP: 10.0.0.6", None),
    ] {
        let proxies = "trusted_proxies = '203.0.113.0/24'\nexempt = '203.0.113.0/24'";
        let wall = Wall::new(1, &format!("[client]\n{proxies}\naddress_from = '{name}'\nrequests_per_second = 1"));
        let served = wall.served(ip("203.0.113.1"), &format!("GET / HTTP/1.1\r\n{headers}\r\n\r\n"), 2);
        assert_eq!(
            (served, wall.noticed("unnamed_client")),
            if charged.is_some() { (1, 0) } else { (2, 2) },
            "{headers}"
        );
        let is_spent = |address: &&str| wall.served(ip(address), &get("/"), 1) == 0;
        assert_eq!(["10.0.0.6", "10.0.0.7", "2001:db8:7::1"].into_iter().find(is_spent), charged, "{headers}");
    }
}

/// 198.51.100.`host`, in each form that IPv6 has for it. The last two come through relays.
fn ipv6_forms(host: u8) -> [std::net::IpAddr; 5] {
    [
        format!("64:ff9b::198.51.100.{host}"),
        format!("2001:db8:64:c633:64:{host:x}00::"),
        format!("::ffff:0:198.51.100.{host}"),
        format!("2001:0:c000:201:0:1:39cc:9b{:02x}", !host),
        format!("2002:c633:64{host:02x}:1::1"),
    ]
    .map(|text| ip(&text))
}

const NAT64: &str = "[client]\nnat64_prefixes = '2001:db8:64::/48'\n";

#[test]
fn an_ipv6_address_that_stands_for_an_ipv4_host_is_that_client() {
    let rules = ["key = '$ip'", "key = '$ip $method'", "key = '$ip'\nwhen.client = '198.51.100.0/24'"];
    let of_all = "[[client.override]]\nnetwork = '64:ff9b::/96'\nrequests_per_second = 1";
    let limits = ["requests_per_second = 1".to_owned(), format!("requests_per_second = 1\n{of_all}")];
    for limit in rules.map(|keys| allow_requests(1) + keys).into_iter().chain(limits) {
        for form in 0..5 {
            let wall = Wall::new(2, &format!("{NAT64}{limit}"));
            assert_eq!([7, 8].map(|host| wall.served(ipv6_forms(host)[form], &get("/"), 2)), [1, 1], "{limit} {form}");
            assert_eq!(wall.served(ip("198.51.100.7"), &get("/"), 1), 0);
            assert_eq!(wall.explain(ipv6_forms(7)[form], "/").client, "198.51.100.7");
            let mut limited: Vec<_> = wall.limited().into_iter().map(|(client, _)| client).collect();
            limited.sort();
            assert_eq!(limited, ["198.51.100.7", "198.51.100.8"]);
        }
    }
}

#[test]
fn under_the_local_use_prefix_each_address_is_a_client() {
    let wall = Wall::new(1, "[client]\nrequests_per_second = 1");
    assert_eq!(["64:ff9b:1::a00:1", "64:ff9b:1::a00:2"].map(|address| wall.served(ip(address), &get("/"), 2)), [1, 1]);
    assert_eq!(wall.explain(ip("64:ff9b:1::a00:1"), "/").client, "64:ff9b:1::a00:1");
}

#[test]
fn lists_hold_a_host_in_either_form_but_a_relay_exempts_nobody() {
    let wall = Wall::new(1, "");
    let lists = "exempt = ['198.51.100.1', '64:ff9b::198.51.100.2', '198.51.100.5']\nrequests_per_second = 1\n\
                 [[client.override]]\nnetwork = '198.51.100.3'\nrequests_per_second = 2";
    wall.reload_with_blocks(&format!("{NAT64}{lists}"), &["198.51.100.4/32", "64:ff9b::198.51.100.5/128"]);
    let served = |address| {
        wall.advance(seconds(2));
        wall.try_connect(address).map_or(0, |_| wall.served(address, &get("/"), 3))
    };
    let expected = [[3, 3, 3, 1, 1], [3, 1, 1, 1, 1], [2; 5], [0; 5], [0, 3, 3, 1, 1]];
    assert_eq!([1, 2, 3, 4, 5].map(|host| ipv6_forms(host).map(served)), expected);
}
