//! A new policy keeps spent budgets and open counts, and binds at once.

use crate::harness::*;

const HOURLY: &str = "[[rule]]\nname = 'hourly'\nkey = '$ip'\nrate = '5/h'\nstatus = 429\n";
const THREE: &str = "[[rule]]\nname = 'three'\ncount = 'connections'\nkey = '$ip'\nconcurrent = 3\n";

#[test]
fn budgets_and_slots_outlive_reloads() {
    for workers in WORKERS {
        for cap in [THREE, "[client]\nmax_connections = 3\n", "[global]\nmax_connections = 3\n"] {
            let wall = Wall::new(workers, &[HOURLY, cap].concat());
            assert_eq!(wall.served(client(1), &get("/"), 6), 5);
            let mut open = wall.connect_many(client(1), 3);
            for policy in [[HOURLY, cap], [cap, HOURLY]] {
                wall.reload(&policy.concat());
                assert!(wall.try_connect(client(1)).is_none(), "{cap}");
                open.remove(0).close();
                assert_eq!(wall.request(client(1), &get("/")), Outcome::Status(429));
                open.extend(wall.connect_many(client(1), 5));
                assert_eq!((open.len(), wall.active()), (3, 3), "{cap}");
            }
        }
    }
}

#[test]
fn a_lowered_or_new_cap_keeps_what_is_open_and_admits_nothing_until_there_is_room() {
    for workers in WORKERS {
        for (level, before) in [("global", 10), ("client", 10), ("global", 0), ("client", 0)] {
            let wall = Wall::new(workers, &format!("[{level}]\nmax_connections = {before}"));
            let mut open = wall.connect_many(client(1), 8);
            wall.reload(&format!("[{level}]\nmax_connections = 5"));
            assert!(open.iter_mut().all(|connection| connection.request(&get("/")) == Outcome::Status(200)));
            while open.len() >= 5 {
                assert!(wall.try_connect(client(1)).is_none(), "{level}, from {before}, with {} open", open.len());
                open.remove(0).close();
            }
            assert_eq!(wall.connect_many(client(1), 5).len(), 1);
        }
    }
}

#[test]
fn a_lowered_rate_binds_a_known_client_at_once() {
    let wall = Wall::new(2, "[client]\nrequests_per_second = 100");
    assert_eq!(wall.served(client(1), &get("/"), 2), 2);
    wall.reload("[client]\nrequests_per_second = 5");
    assert_eq!(wall.served(client(1), &get("/"), 10), 3);
}

#[test]
fn changed_figures_hold_from_the_reload_and_not_from_a_keys_next_request() {
    let cases = [
        ("rate = '1000/day'", "rate = '5/s'\nblock_for = '10min'", 4),
        ("rate = '100/day'", "rate = '100/day'\nburst = 10", 865),
        ("rate = '5/s'\nblock_for = '1day'", "rate = '5/s'\nblock_for = '2s'", 4),
        ("rate = '5/s'\naverage.interval = '30s'", "rate = '5/s'\naverage.interval = '5s'", 56),
    ];
    for (before, after, pause) in cases {
        let rule = |meter| format!("[[rule]]\nname = 'r'\nkey = '$ip'\nstatus = 429\n{meter}");
        let wall = Wall::new(2, &rule(before));
        wall.served(client(1), &get("/"), 50);
        wall.reload(&rule(after));
        wall.leap(seconds(pause));
        assert_eq!(wall.request(client(1), &get("/")), Outcome::Status(200), "{before} to {after}");
    }
}

#[test]
fn a_new_request_limit_binds_an_open_connection() {
    let wall = Wall::new(2, "");
    let mut connection = wall.connect(client(1));
    assert_eq!(connection.request(&get("/")), Outcome::Status(200));
    wall.reload(&allow_requests(1));
    assert_eq!([(); 2].map(|()| connection.request(&get("/"))), [200, 429].map(Outcome::Status));
}

#[test]
fn an_idle_connection_keeps_its_slot_through_hundreds_of_reloads() {
    let wall = Wall::new(2, THREE);
    let mut open = wall.connect_many(client(1), 3);
    (0..300).for_each(|_| wall.reload(THREE));
    assert!(wall.try_connect(client(1)).is_none());
    open.iter_mut().for_each(Connection::close);
    assert_eq!(wall.connect_many(client(1), 5).len(), 3);
}

#[test]
fn lifting_a_bandwidth_limit_loses_no_queued_packet() {
    let wall = Wall::new(2, "[client]\nbandwidth_kbps = 100");
    let mut connection = wall.connect_on(wall.path(client(1)).to_port(22));
    connection.send(Inside, [7; 8_000]);
    assert!(wall.stats().packets.held > 0);
    wall.reload("");
    wall.advance(millis(60));
    connection.deliver();
    assert_eq!(connection.client.received, [7; 8_000]);
}

#[test]
fn timers_that_fire_in_the_middle_of_a_reload_meet_the_new_policy() {
    let unrelated = "[[service]]\nname = 'old'\naddress = '192.0.2.9'\nport = 80\n";
    let web = "[[service]]\nname = 'web'\naddress = '192.0.2.10'\nport = 80\nbandwidth_kbps = 100_000\n";
    let names = "[[rule]]\nname = 'names'\ncount = 'connections'\nkey = '$sni'\nrate = '9/s'\naction = 'report'\n";
    let policy = |first| format!("[options]\nrequest_head_timeout = '2s'\n{first}{web}{names}");
    let wall = Wall::new(1, &policy(unrelated));
    let (mut slow_hello, mut gap) = (wall.connect(client(1)), wall.connect(client(2)));
    slow_hello.send(Outside, &hello("example.com")[..20]);
    gap.request(&get("/"));
    gap.write(Outside, get("/lost"));
    gap.send(Outside, get("/early"));
    let others = wall.connect_many(client(3), 500);

    wall.begin_reload(&parse_policy(&policy("")));
    wall.leap(seconds(4));
    assert_eq!((wall.noticed("hello_timeout"), wall.noticed("lost_framing")), (1, 1));
    assert_eq!(wall.stats().requests.seen, 2);
    assert_eq!(wall.active(), others.len() as u64 + 2);
}
