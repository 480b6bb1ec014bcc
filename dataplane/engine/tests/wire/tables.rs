//! Full tables.

use ratewall_engine::Sizes;

use crate::harness::*;

#[test]
fn a_download_survives_a_full_flow_table_which_then_empties() {
    for (workers, overflow) in [(1, "pass"), (1, "drop"), (4, "pass"), (4, "drop")] {
        let policy =
            format!("[options]\noverflow = '{overflow}'\n[client]\nmax_connections = 5\n{}", allow_requests(1));
        let wall = Wall::with_sizes(Sizes { workers, max_flows: 1_000, ..SIZES }, &policy);
        let mut download = wall.connect(client(9_999));
        download.send(Outside, get("/"));
        download.send(Inside, "HTTP/1.1 200 OK\r\nContent-Length: 200000\r\n\r\n");
        let mut passed = 0;
        for number in 0..2_000 {
            let path = wall.path(client(number));
            let syn = Connection::new(&wall, path).syn(Outside);
            let frame = if number % 2 == 0 { path.tcp(Outside, &syn) } else { path.udp(Outside, 100) };
            passed += u64::from(wall.crosses(Outside, frame));
            download.send(Inside, [b'x'; 100]);
        }
        assert!(download.client.received.ends_with(&[b'x'; 200_000]));
        assert_eq!(download.request(&get("/")), Outcome::Status(429));

        let stats = wall.stats();
        assert!(stats.tables.flow_overflows > 0);
        assert_eq!(stats.tables.flows + stats.tables.flow_overflows, 2_001);
        // A TCP connection may take the place of UDP that has had no answer, so fewer are refused than overflow.
        let refused = stats.connections.refused_overflow;
        assert_eq!((passed + refused, refused >= 500), (2_000, overflow == "drop"));

        wall.advance(seconds(400));
        let stats = wall.stats();
        assert_eq!((stats.tables.flows, stats.connections.active), (0, 0));
        assert!(stats.tables.keys < 10, "{} keys are left", stats.tables.keys);
    }
}

#[test]
fn a_full_key_table_forgets_idle_keys_before_limited_ones() {
    let policy = "[[rule]]\nkey = '$ip'\nrate = '1/s'\nburst = 100\nstatus = 429";
    let wall = Wall::with_sizes(Sizes { max_keys: 64, ..SIZES }, policy);
    assert_eq!(wall.served(client(1), &get("/"), 110), 100);
    assert!((2..300).all(|number| wall.served(client(number), &get("/"), 1) == 1));
    assert!(wall.stats().tables.key_overflows > 0);
    wall.advance(seconds(10));
    assert_eq!(wall.served(client(1), &get("/"), 110), 10);
    assert_eq!(wall.served(client(999), &get("/"), 110), 100);
}

#[test]
fn a_rule_that_only_reports_does_not_hide_an_enforced_one_that_has_no_room() {
    for key in ["$uri", "$segment{1}"] {
        let rule =
            |action| format!("[[rule]]\nname = '{action}'\nkey = '{key}'\nrate = '1/day'\naction = '{action}'\n");
        for (rules, passes) in [(rule("respond") + &rule("report"), false), (rule("report"), true)] {
            let wall =
                Wall::with_sizes(Sizes { max_keys: 64, ..SIZES }, &format!("options.overflow = 'drop'\n{rules}"));
            let served: Vec<_> =
                (0..200).map(|number| wall.served(client(1), &get(&format!("/{number}")), 1)).collect();
            assert_eq!((served[0], &served[150..]), (1, &[usize::from(passes); 50][..]), "{rules}");
        }
    }
}

#[test]
fn an_idle_key_stays_until_its_bucket_has_refilled() {
    let wall = Wall::new(2, &(allow_requests(1) + "key = '$ip'"));
    let before = wall.stats().tables.keys;
    assert_eq!(wall.served(client(1), &get("/"), 1), 1);
    wall.advance(seconds(86_000));
    assert_eq!(wall.served(client(1), &get("/"), 1), 0);
    wall.advance(seconds(1_000));
    assert_eq!(wall.stats().tables.keys, before);
}
