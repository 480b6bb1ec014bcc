//! What an operator under attack uses: manual blocks, the list of who is limited, and `explain`.

use crate::harness::{Inside, Outcome, Outside, WORKERS, Wall, client, get, ip, seconds};

#[test]
fn a_block_cuts_open_flows_and_refuses_new_ones_even_if_exempt() {
    const POLICY: &str = "[client]\nexempt = ['10.0.0.0/8']";
    for workers in WORKERS {
        let wall = Wall::new(workers, POLICY);
        let (mut open, udp) = (wall.connect(client(1)), wall.path(client(1)));
        assert!(wall.crosses(Outside, udp.udp(Outside, 100)));
        wall.reload_with_blocks(POLICY, &["10.0.0.1/32"]);
        assert_eq!(open.request(&get("/")), Outcome::Silence);
        assert!(!wall.crosses(Outside, udp.udp(Outside, 100)) && !wall.crosses(Inside, udp.udp(Inside, 100)));
        assert!(wall.try_connect(client(1)).is_none());
        assert_eq!(wall.served(client(2), &get("/"), 1), 1);
        wall.advance(seconds(1));
        assert_eq!((wall.active(), wall.stats().connections.refused_blocked), (0, 1));
        assert_eq!((open.request(&get("/")), open.server.is_reset), (Outcome::Silence, true));
        wall.reload(POLICY);
        assert_eq!(wall.served(client(1), &get("/"), 1), 1);
    }
}

#[test]
fn behind_a_trusted_proxy_only_the_blocked_client_is_refused() {
    let wall = Wall::new(1, "");
    wall.reload_with_blocks("[client]\ntrusted_proxies = ['10.0.0.1']", &["198.51.100.0/24"]);
    let from = |hop| wall.request(client(1), &format!("GET / HTTP/1.1\r\nX-Forwarded-For: {hop}\r\n\r\n"));
    assert_eq!(["198.51.100.7", "198.51.101.7"].map(from), [403, 200].map(Outcome::Status));
}

#[test]
fn a_client_is_listed_for_as_long_as_it_is_limited() {
    let policy = "[options]\nbandwidth = 'police'\n[client]\nmax_connections = 1\nbandwidth_kbps = 16\n\
        [[rule]]\nname = 'slow'\nkey = '$ip'\nrate = '1/min'\nstatus = 429";
    let wall = Wall::new(2, policy);
    assert_eq!(wall.served(ip("2001:db8:1::1"), &get("/"), 2), 1);
    assert_eq!(wall.connect_many(client(1), 2).len(), 1);
    let udp = wall.path(client(2));
    wall.send_burst(Outside, vec![udp.udp(Outside, 1_500); 20]);
    assert_eq!(wall.served(client(3), &get("/"), 1), 1);
    let listed = |client: &str, limit: &str| (client.to_owned(), limit.to_owned());
    let slow = listed("2001:db8:1::/64", "slow");
    let brief = [listed("10.0.0.2", "client.bandwidth_kbps"), listed("10.0.0.1", "client.max_connections")];
    assert_eq!(wall.limited(), [&[slow.clone()][..], &brief].concat());
    wall.advance(seconds(5));
    assert_eq!(wall.limited(), [slow]);
    wall.advance(seconds(55));
    assert_eq!(wall.limited(), []);
}

#[test]
fn explain_shows_each_limit_with_its_key_and_spends_nothing() {
    let policy = "[client]\nmax_connections = 4\n\
        [[rule]]\nname = 'login'\nwhen = { path = '^/login$' }\nkey = 'u:$ip:$uri'\nrate = '3/min'\nstatus = 429";
    let wall = Wall::new(2, policy);
    let mut open = wall.connect(client(1));
    open.request(&get("/login"));
    for _ in 0..5 {
        let [cap, login] = &wall.explain(client(1), "//login?x").limits[..] else { panic!("not two limits") };
        assert_eq!((cap.open, cap.concurrent, cap.key.as_deref()), (Some(1), Some(4), Some("10.0.0.1")));
        assert_eq!((login.left, login.exceeded, login.key.as_deref()), (Some(2), false, Some("u:10.0.0.1:/login")));
    }
    assert_eq!(wall.explain(client(1), "/other").limits.len(), 1);
    assert_eq!(wall.served(client(1), &get("/login"), 3), 2);
    let login = wall.explain(client(1), "/login").limits.remove(1);
    assert_eq!((login.left, login.exceeded, login.wait_seconds.round()), (Some(0), true, 20.0));
    assert_eq!(wall.tally("login"), (4, 1));
}
