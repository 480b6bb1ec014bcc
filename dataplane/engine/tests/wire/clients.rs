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
