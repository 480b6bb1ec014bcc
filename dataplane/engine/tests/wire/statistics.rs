//! Top clients, counts of traffic, and what is logged of limited clients.

use ratewall_engine::LogEvent;
use ratewall_shared::stats::{TopList, Traffic};

use crate::harness::*;

const SERVICE: &str = "[[service]]\nname = 'dns'\naddress = '192.0.2.10'\nport = 53\nprotocol = 'udp'\n";

fn list(wall: &Wall, measure: &str) -> TopList {
    wall.notes();
    let mut lists = wall.stats().top_clients.into_iter();
    lists.find(|list| list.measure == measure && list.window_seconds == 30).expect("such a list")
}

#[track_caller]
fn assert_top(wall: &Wall, measure: &str, expected: &[(&str, f64, f64)]) {
    let TopList { clients, error, .. } = list(wall, measure);
    let rounded = |figure: f64| (figure * 1e6).round() / 1e6;
    let found: Vec<_> =
        clients.iter().map(|each| (&*each.client, rounded(each.admitted), rounded(each.blocked))).collect();
    assert_eq!((&found[..], error), (expected, 0.0), "{measure}");
}

#[test]
fn the_busiest_second_and_the_total_rank_clients_differently() {
    for workers in WORKERS {
        let wall = Wall::new(workers, "[client]\nconnections_per_second = 5");
        wall.connect_many(client(1), 8);
        for second in 0..10 {
            wall.connect_many(ip(&format!("2001:db8:1::{second}")), 2);
            wall.advance(seconds(1));
        }
        let (bursty, steady) = (("10.0.0.1", 5.0, 3.0), "2001:db8:1::/64");
        assert_top(&wall, "connections_per_second", &[bursty, (steady, 2.0, 0.0)]);
        assert_top(&wall, "connections", &[(steady, 20.0, 0.0), bursty]);
        wall.reset_stats();
        assert!(wall.stats().top_clients.iter().all(|list| list.clients.is_empty()));
        assert_eq!(wall.stats().traffic, Traffic::default());
    }
}

#[test]
fn a_request_counts_for_the_forwarded_client() {
    let wall = Wall::new(2, "[client]\ntrusted_proxies = ['203.0.113.1']\nrequests_per_second = 4");
    wall.served(ip("203.0.113.1"), "GET / HTTP/1.1\r\nX-Forwarded-For: 10.0.0.7\r\n\r\n", 6);
    wall.advance(seconds(2));
    assert_top(&wall, "requests_per_second", &[("10.0.0.7", 2.0, 1.0)]);
    assert_top(&wall, "connections", &[("203.0.113.1", 6.0, 0.0)]);
}

#[test]
fn each_byte_counts_once_as_passed_or_dropped() {
    for mode in ["police", "shape"] {
        let wall = Wall::new(2, &format!("[options]\nbandwidth = '{mode}'\n[client]\nbandwidth_kbps = 800\n{SERVICE}"));
        let path = wall.path(client(1)).to_port(53);
        wall.send(Outside, path.udp(Outside, 1_000));
        (0..499).for_each(|_| wall.send(Inside, path.udp(Inside, 1_000)));
        wall.advance(seconds(8));
        let packets = wall.take().len() as u64;
        assert!((2..500).contains(&packets));
        assert_top(&wall, "bandwidth_kbps", &[("10.0.0.1", packets as f64, 500.0 - packets as f64)]);
        let (stats, traffic) = (wall.stats(), Traffic { packets, bytes_in: 1_000, bytes_out: 1_000 * (packets - 1) });
        assert_eq!([stats.traffic, stats.services[0].traffic], [traffic; 2]);
    }
}

#[test]
fn a_server_has_the_traffic_that_it_was_given() {
    let server = |host| format!("[[service.server]]\naddress = '192.0.2.{host}'\nport = 53\n");
    let wall =
        Wall::new(2, &format!("[dataplane]\naddress = ['192.0.2.250/24']\n{SERVICE}{}{}", server(101), server(102)));
    Servers::bring_up(&wall, &["192.0.2.101", "192.0.2.102"]);
    for size in [100, 300] {
        wall.send(Outside, wall.path(client(1)).to_port(53).udp(Outside, size));
    }
    let service = wall.stats().services.remove(0);
    let mut bytes: Vec<_> = service.servers.iter().map(|server| server.traffic.bytes_in).collect();
    bytes.sort_unstable();
    assert_eq!((service.traffic.bytes_in, bytes), (400, vec![100, 300]));
}

#[test]
fn the_switch_works_while_running() {
    let wall = Wall::new(2, "[options]\ntop_clients = false");
    wall.served(client(1), &get("/"), 3);
    assert_eq!((wall.stats().top_clients, wall.stats().traffic), (vec![], Traffic::default()));
    wall.reload("");
    wall.served(client(2), &get("/"), 3);
    assert_top(&wall, "connections", &[("10.0.0.2", 3.0, 0.0)]);
}

#[test]
fn a_client_is_logged_again_only_after_going_unlimited_for_the_delay() {
    let wall = Wall::new(2, "[options]\nclient_repeat_delay = '20s'\n[client]\nconnections_per_second = 1");
    let limited = || LogEvent::ClientLimited {
        client: "10.0.0.1".into(),
        limit: "client.connections_per_second".into(),
        enforced: true,
    };
    for (pause, is_logged) in [(0, true), (15, false), (15, false), (19, false), (22, true)] {
        wall.advance(seconds(pause));
        wall.connect_many(client(1), 5);
        assert_eq!(wall.notes(), Vec::from_iter(is_logged.then(limited)), "after {pause} s");
    }
}

#[test]
fn exceeding_bandwidth_is_logged() {
    let wall = Wall::new(1, "[global]\nbandwidth_kbps = 800");
    let path = wall.path(client(1));
    (0..200).for_each(|_| wall.send(Outside, path.udp(Outside, 1_000)));
    assert!(matches!(wall.notes()[..], [LogEvent::ClientLimited { .. }]));
    wall.advance(seconds(10));
    assert_eq!(wall.notes(), [LogEvent::BandwidthExceeded { seconds: 10 }]);
}
