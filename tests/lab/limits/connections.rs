//! Concurrent connections and connections a second, at each level.

use std::io::ErrorKind;
use std::iter::repeat_n;
use std::time::{Duration, Instant};

use socket2::SockRef;

use crate::harness::{
    Lab, NEIGHBOUR6, OTHER_WEB, WEB, WEB6, assert_one_bucket, client, client6, http, limit, server, service,
};

on_one_and_two_workers!(client_cap, service_cap, global_rate, client_rate, service_rate, every_ending_frees_the_slot);

#[test]
fn a_global_cap_is_exact_on_any_number_of_workers() {
    for workers in [1, 2, 4] {
        let lab = Lab::new().with_nginx();
        let wall = lab.start(workers, "[global]\nmax_connections = 10");
        let mut open = lab.connect_all(&wall, (1..=40).map(client), WEB);
        assert_eq!(open.len(), 10, "on {workers} workers");
        assert!(open.iter_mut().all(|stream| http::get(stream, "/") == 200));
        let stats = wall.stats().connections;
        assert!(stats.active == 10 && stats.refused_concurrency >= 30 && stats.refused_rate == 0, "{stats:?}");

        drop(open);
        wall.stats_when(|stats| stats.connections.active == 0);
        wall.set("global.max_connections", 1);
        assert_eq!(lab.connect_all(&wall, repeat_n(client(1), 40), WEB).len(), 1, "on {workers} workers");
        assert_eq!(wall.at_rest().packets.generated, 0, "a global limit refuses in silence");
    }
}

fn client_cap(workers: usize) {
    let lab = Lab::new().with_nginx();
    let wall = lab.start(
        workers,
        "[client]\nmax_connections = 5\nexempt = ['10.0.1.4/32']
        [[client.override]]\nnetwork = '10.0.1.3/32'\nmax_connections = 2",
    );
    let open = [1, 2, 3, 4].map(|n| lab.connect_all(&wall, repeat_n(client(n), 12), WEB));
    assert_eq!(open.each_ref().map(Vec::len), [5, 5, 2, 12]);
    assert!(lab.connect_all(&wall, [client(1)], OTHER_WEB).is_empty(), "a client's limit spans all servers");

    let one_network = lab.connect_all(&wall, (1..=20).map(client6), WEB6);
    assert_eq!((one_network.len(), lab.connect_all(&wall, [NEIGHBOUR6], WEB6).len()), (5, 1));
}

fn service_cap(workers: usize) {
    let lab = Lab::new().with_nginx();
    let wall = lab.start(workers, &format!("{}max_connections = 3", service(WEB, "tcp")));
    let mut open = Vec::from([1, 2, 3].map(|n| lab.connect(client(n), WEB)));
    assert_eq!(lab.try_connect(client(4), WEB).unwrap_err().kind(), ErrorKind::ConnectionRefused);
    assert_eq!(lab.get(client(4), OTHER_WEB, "/"), 200);
    wall.stats_when(|stats| (stats.services[0].active, stats.services[0].blocked_concurrency) == (3, 1));

    open.pop();
    wall.stats_when(|stats| stats.services[0].active == 2);
    assert_eq!(lab.get(client(4), WEB, "/"), 200);
}

fn global_rate(workers: usize) {
    let lab = Lab::new().with_nginx();
    let wall = lab.start(workers, "[global]\nconnections_per_second = 5");
    let start = Instant::now();
    assert_one_bucket(lab.connect_all(&wall, (1..=40).map(client), WEB).len(), 5, start);
    assert!(limit(&wall.at_rest(), "global.connections_per_second").exceeded > 0);
    // The kernel resends the SYN until the bucket has room.
    assert_eq!(lab.get(client(1), WEB, "/"), 200);
}

fn client_rate(workers: usize) {
    let lab = Lab::new().with_nginx();
    let wall = lab.start(workers, "[client]\nconnections_per_second = 3");
    for from in [client(1), client(2)] {
        let start = Instant::now();
        assert_one_bucket(lab.connect_all(&wall, repeat_n(from, 30), WEB).len(), 3, start);
    }
    let stats = wall.at_rest().connections;
    assert!(stats.refused_rate > 0 && stats.attempted == stats.admitted + stats.refused_rate, "{stats:?}");
}

fn service_rate(workers: usize) {
    let lab = Lab::new().with_nginx();
    let wall = lab.start(workers, &format!("{}connections_per_second = 4", service(WEB6, "tcp")));
    let start = Instant::now();
    assert_one_bucket(lab.connect_all(&wall, (1..=30).map(client6), WEB6).len(), 4, start);
    assert_eq!(lab.connect_all(&wall, (1..=30).map(client), WEB).len(), 30);
    assert!(wall.at_rest().services[0].blocked_connection_rate > 0);
}

fn every_ending_frees_the_slot(workers: usize) {
    let lab = Lab::new().with_nginx();
    let wall = lab.start(workers, "[global]\nmax_connections = 1");
    // Each step needs the slot that the one before it held.
    let freed =
        |admitted| wall.stats_when(|stats| (stats.connections.admitted, stats.connections.active) == (admitted, 0));

    assert_eq!(lab.get(client(1), WEB, "/"), 200);
    freed(1);

    let mut closed_by_server = lab.connect(client(1), WEB);
    http::exchange(&mut closed_by_server, &http::head("GET", "/", "Connection: close\r\n")).unwrap();
    assert!(http::Response::read(&mut closed_by_server).is_none());
    drop(closed_by_server);
    freed(2);

    let reset_by_client = lab.connect(client(1), WEB);
    SockRef::from(&reset_by_client).set_linger(Some(Duration::ZERO)).unwrap();
    drop(reset_by_client);
    freed(3);

    assert_eq!(lab.try_connect(client(1), server(1, 81)).unwrap_err().kind(), ErrorKind::ConnectionRefused);
    freed(4);
    assert_eq!(lab.connect_all(&wall, (1..=5).map(client), WEB).len(), 1);
}
