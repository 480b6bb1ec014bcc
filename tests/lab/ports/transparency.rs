//! With an empty policy, ratewall is a piece of wire.

use crate::harness::{Driver, Lab, WEB, WEB6, Wall, client, is_real_root};

on_one_and_two_workers!(transfers_arrive_intact, load_meets_no_error, af_packet_carries_and_limits_traffic);

fn transfers_arrive_intact(workers: usize) {
    let lab = Lab::new().with_nginx();
    assert_transfers_intact(&lab, &lab.start(workers, ""));
}

fn assert_transfers_intact(lab: &Lab, wall: &Wall) {
    lab.assert_transfers_intact(WEB);
    lab.assert_transfers_intact(WEB6);
    wall.stats_when(|stats| stats.connections.admitted == 4 && stats.connections.active == 0);
    let stats = wall.at_rest();
    assert_eq!((stats.connections.attempted, stats.packets.generated), (4, 0));
}

fn load_meets_no_error(workers: usize) {
    let lab = Lab::new().with_nginx();
    let wall = lab.start(workers, "");
    let wrk = lab.wrk(WEB, 32);
    wall.stats_when(|stats| stats.packets.received > 10_000);
    let report = wrk.finish();
    assert!(report.responses > 1_000 && report.refused == 0 && report.socket_errors.is_none(), "{report:?}");

    wall.stats_when(|stats| stats.connections.active == 0);
    let stats = wall.at_rest();
    assert_eq!(stats.packets.received, stats.packets.sent);
    assert_eq!(stats.workers.len(), workers);
    assert!(stats.workers.iter().all(|worker| worker.received > 0), "a worker had nothing to do");
}

#[test]
fn af_xdp_carries_and_limits_traffic() {
    if is_real_root() {
        assert_carries_and_limits(Driver::AfXdp, 1);
    }
}

fn af_packet_carries_and_limits_traffic(workers: usize) {
    assert_carries_and_limits(Driver::AfPacket, workers);
}

fn assert_carries_and_limits(driver: Driver, workers: usize) {
    let lab = Lab::new().with_nginx();
    let policy = "[[rule]]\nname = 'once'\nwhen = { path = '^/once$' }\nrate = '1/h'\nstatus = 429";
    let wall = lab.start_on(driver, workers, policy);
    assert_transfers_intact(&lab, &wall);
    assert_eq!([(); 2].map(|()| lab.get(client(1), WEB, "/once")), [200, 429]);
    wall.stop();
}

#[test]
fn connections_from_the_inside_are_not_limited() {
    let lab = Lab::new();
    let wall = lab.start(1, "[global]\nmax_connections = 1\nconnections_per_second = 1");
    let listener = lab.client.enter(|| std::net::TcpListener::bind((client(1), 80))).unwrap();
    let to = listener.local_addr().unwrap();
    let connect = || std::net::TcpStream::connect_timeout(&to, crate::harness::PATIENCE).unwrap();
    let _open = lab.server.enter(|| [(); 5].map(|()| connect()));
    let stats = wall.stats_when(|stats| stats.packets.sent >= 15);
    assert_eq!((stats.connections.attempted, stats.connections.active), (0, 0));
}
