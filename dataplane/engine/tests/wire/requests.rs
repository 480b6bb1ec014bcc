//! Rates on requests, and the waits that refusals name.

use crate::harness::*;

fn rule(name: &str, rate: &str) -> String {
    format!("[[rule]]\nname = '{name}'\nkey = '$ip'\nrate = '{rate}'\nstatus = 429\n")
}

#[test]
fn six_a_minute() {
    for workers in WORKERS {
        let wall = Wall::new(workers, &rule("slow", "6/min"));
        assert_eq!(wall.served(client(1), &get("/"), 10), 6);
        let a_second_later = |_| {
            wall.advance(seconds(1));
            wall.served(client(1), &get("/"), 1)
        };
        assert_eq!((0..59).map(a_second_later).sum::<usize>(), 5);
        wall.advance(seconds(3_600));
        assert_eq!(wall.served(client(1), &get("/"), 10), 6);
        assert_eq!(wall.tally("slow"), (79, 62));
    }
}

#[test]
fn a_rate_that_does_not_divide_a_second_still_refills_in_one() {
    for rate in [3, 7, 11] {
        let wall = Wall::new(1, &format!("[client]\nrequests_per_second = {rate}"));
        for _ in 0..20 {
            assert_eq!(wall.served(client(1), &get("/"), rate + 1), rate);
            wall.advance(seconds(1));
        }
    }
}

#[test]
fn retry_after_is_the_longest_wait_rounded_up() {
    let cases = [
        (rule("a", "1/2s"), 1_800, 1),
        (rule("a", "1/2s"), 800, 2),
        (rule("a", "1/s") + &rule("b", "1/30s"), 0, 30),
        (rule("b", "1/30s") + &rule("a", "1/s"), 0, 30),
    ];
    for (policy, elapsed, wait) in cases {
        let wall = Wall::new(2, &policy);
        assert_eq!(wall.served(client(1), &get("/"), 1), 1);
        wall.advance(millis(elapsed));
        let mut refused = wall.connect(client(1));
        assert_eq!(refused.request(&get("/")), Outcome::Status(429));
        assert_eq!(refused.client.header("Retry-After"), Some(wait.to_string()), "{policy}");
        wall.advance(seconds(wait));
        assert_eq!(wall.served(client(1), &get("/"), 1), 1, "{policy}");
    }
}

#[test]
fn one_client_cannot_drain_the_global_budget() {
    for workers in WORKERS {
        let wall = Wall::new(workers, "[global]\nrequests_per_second = 10\n[client]\nrequests_per_second = 2");
        assert_eq!(wall.served(client(1), &get("/"), 50), 2);
        assert_eq!((2..30).map(|n| wall.served(client(n), &get("/"), 1)).sum::<usize>(), 8);
    }
}

#[test]
fn a_global_refusal_costs_the_client_nothing() {
    let wall = Wall::new(2, &format!("[global]\nrequests_per_second = 3\n{}", rule("daily", "3/day")));
    assert_eq!(wall.served(client(1), &get("/"), 3), 3);
    assert_eq!(wall.served(client(2), &get("/"), 10), 0);
    wall.advance(seconds(1));
    assert_eq!(wall.served(client(2), &get("/"), 10), 3);
}

#[test]
fn each_flow_can_have_a_bucket_of_its_own() {
    let wall = Wall::new(2, &(allow_requests(2) + "key = '$flow'"));
    for _ in 0..3 {
        let mut connection = wall.connect(client(1));
        assert_eq!([(); 2].map(|()| connection.request(&get("/"))), [Outcome::Status(200); 2]);
        wall.reload(&(allow_requests(2) + "key = '$flow'"));
        assert_eq!(connection.request(&get("/")), Outcome::Status(429));
        connection.close();
    }
}

#[test]
fn a_dry_run_counts_and_refuses_nothing() {
    let wall =
        Wall::new(2, &format!("[options]\ndry_run = true\n[global]\nmax_connections = 1\n{}", allow_requests(2)));
    assert_eq!(wall.served(client(1), &get("/"), 5), 5);
    assert_eq!(wall.tally("requests"), (5, 3));
    assert_eq!(wall.connect_many(client(1), 3).len(), 3);
    assert_eq!(wall.tally("global.max_connections").1, 2);
}

#[test]
fn traffic_that_is_not_http_is_left_alone() {
    let wall = Wall::new(1, &allow_requests(1));
    assert_eq!(wall.served(client(1), &get("/"), 2), 1);
    for greeting in ["SSH-2.0-OpenSSH_9.2\r\n", "\x16\x03\x01\x02\x00\x01"] {
        let mut connection = wall.connect(client(1));
        connection.send(Outside, greeting);
        assert_eq!(connection.server.text(), greeting);
    }
    assert_eq!(wall.connect_on(wall.path(client(1)).to_port(22)).request(&get("/")), Outcome::Status(200));
}
