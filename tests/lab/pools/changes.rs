//! Changing a pool in use: no request fails, and a server that is drained finishes what it has.

use std::net::SocketAddr;
use std::time::Duration;

use socket2::SockRef;

use crate::harness::http::{self, Response};
use crate::harness::pool::{POOL, backend, per_server, pool, server_of, server_table, tally};
use crate::harness::{Lab, Wall, client, eventually, run};

on_one_and_two_workers!(
    changes_under_load_fail_no_request,
    drained_servers_finish_their_downloads,
    a_reused_source_port_goes_to_a_live_server,
);

#[track_caller]
fn change(wall: &Wall, old: &str, new: &str) {
    wall.edit_config(old, new);
    run(&mut wall.command(&["reload"]));
}

fn changes_under_load_fail_no_request(workers: usize) {
    let lab = Lab::new();
    let [first, _second, _third] = [1, 2, 3].map(|n| lab.backend(n));
    let wall = lab.start_pool(workers, &pool("", &["", ""]));
    let command = |verb, n, keys: &[&str]| {
        run(&mut wall.command(&[&["service", "server", verb, "web", &backend(n).to_string()], keys].concat()));
    };
    let wrk = lab.wrk(POOL, 16);
    let gets_connections = |place: usize| {
        let count = |stats: &_| per_server(stats, |server| server.connections)[place];
        let before = count(&wall.stats());
        wall.stats_when(|stats| count(stats) > before + 4);
    };
    gets_connections(0);

    command("add", 3, &[]);
    gets_connections(2);
    command("set", 2, &["weight=3000"]);
    gets_connections(1);
    command("disable", 1, &[]);
    wall.stats_when(|stats| stats.services[0].servers[0].active == 0);
    // Once drained, it can be taken away.
    drop(first);
    gets_connections(2);
    command("remove", 2, &[]);
    gets_connections(1);

    let report = wrk.finish();
    assert!(report.responses > 500 && report.refused == 0 && report.socket_errors.is_none(), "{report:?}");
    wall.stats_when(|stats| stats.connections.active == 0 && stats.connections.attempted == stats.connections.admitted);
    wall.servers_hold(&[0, 0]);
    wall.at_rest();
}

fn drained_servers_finish_their_downloads(workers: usize) {
    let lab = Lab::new().with_backends(3);
    let wall = lab.start_pool(workers, &pool("", &["enabled = true", "", ""]));
    let downloads = [1, 2, 3].map(|n| lab.begin_download(client(n), POOL));
    assert_eq!(tally(downloads.each_ref().map(|download| download.server)), [1, 1, 1]);

    change(&wall, "enabled = true", "enabled = false");
    change(&wall, &server_table(backend(2), ""), "");
    wall.servers_become(&["disabled", "up"]);
    assert_eq!(tally((1..=6).map(|n| lab.served_by(client(n)))), [0, 0, 6]);
    wall.servers_hold(&[1, 1]);

    for download in downloads {
        let server = download.server;
        assert_eq!(server_of(&mut download.finish()), server, "an open connection takes further requests");
    }
    wall.stats_when(|stats| stats.connections.active == 0 && stats.services[0].active == 0);
    wall.servers_hold(&[0, 0]);
}

fn a_reused_source_port_goes_to_a_live_server(workers: usize) {
    let lab = Lab::new().with_backends(2);
    let wall = lab.start_pool(workers, &pool("", &["enabled = true", "enabled = false"]));
    let from = SocketAddr::new(client(1), 20_000);
    let connect = || eventually(|| lab.try_connect_from_port(from, POOL).map_err(|error| error.to_string()));
    let swap_servers = || {
        wall.edit_config("enabled = true", "enabled = was");
        wall.edit_config("enabled = false", "enabled = true");
        change(&wall, "enabled = was", "enabled = false");
        wall.servers_found();
    };

    // The server closes first, so that the client's port is free at once.
    let mut stream = connect();
    assert_eq!(server_of(&mut stream), 1);
    swap_servers();
    http::exchange(&mut stream, &http::head("GET", "/", "Connection: close\r\n")).unwrap();
    assert!(Response::read(&mut stream).is_none());
    drop(stream);

    let mut stream = connect();
    assert_eq!(server_of(&mut stream), 2);
    swap_servers();
    SockRef::from(&stream).set_linger(Some(Duration::ZERO)).unwrap();
    drop(stream);

    let mut stream = connect();
    assert_eq!(server_of(&mut stream), 1);
    let stats = wall.stats_when(|stats| stats.connections.admitted == 3 && stats.connections.active == 1);
    assert_eq!((stats.connections.attempted, per_server(&stats, |server| server.connections)), (3, vec![2, 1]));
}
