//! Servers that die, sicken and come back.

use std::fs;

use crate::harness::pool::{OWN_ADDRESSES, POOL, POOL6, backend, dual_stack_pools, pool, server_of, tally};
use crate::harness::{Lab, client, client6, run};

on_one_and_two_workers!(a_tcp_check_follows_a_killed_server, an_http_check_follows_a_sick_or_killed_server);

/// A dead server's kernel refuses at once, so the timeout can be long enough for a busy machine.
fn health(check: &str) -> String {
    format!("health = {{ {check}, interval = '100ms', timeout = '5s', rise = 2, fall = 2 }}")
}

/// Who serves the next four connections, which is the same over IPv4 and IPv6.
#[track_caller]
fn assert_shares(lab: &Lab, shares: [usize; 3]) {
    assert_eq!(tally((1..=4).map(|n| lab.served_by(client(n)))), shares);
    assert_eq!(tally((1..=4).map(|n| server_of(&mut lab.connect(client6(n), POOL6)))), shares);
}

fn a_tcp_check_follows_a_killed_server(workers: usize) {
    let lab = Lab::new();
    let [first, second] = [1, 2].map(|n| lab.backend(n));
    let wall = lab.start_pool(workers, &dual_stack_pools("tcp", &health("check = 'tcp'")));
    assert_shares(&lab, [2, 2, 0]);

    drop(first);
    wall.servers_become(&["down", "up", "down", "up"]);
    assert_shares(&lab, [0, 4, 0]);

    drop(second);
    wall.servers_become(&["down"; 4]);
    lab.assert_pool_resets(client(1));
    wall.stats_when(|stats| stats.connections.refused_no_server == 1);

    let _back = [1, 2].map(|n| lab.backend(n));
    wall.servers_become(&["up"; 4]);
    assert_shares(&lab, [2, 2, 0]);
    wall.stats_when(|stats| (stats.connections.attempted, stats.connections.active) == (25, 0));
}

fn an_http_check_follows_a_sick_or_killed_server(workers: usize) {
    let lab = Lab::new();
    let [first, second] = [1, 2].map(|n| lab.backend(n));
    let wall = lab.start_pool(workers, &dual_stack_pools("tcp", &health("check = 'http', path = '/health'")));
    let mut on_both = [1, 2].map(|n| lab.connect(client(n), POOL));

    let sickness = lab.write("sick1", "");
    wall.servers_become(&["down", "up", "down", "up"]);
    assert!(first.served().contains(&"GET /health 503".to_owned()));
    assert_shares(&lab, [0, 4, 0]);
    assert_eq!(tally(on_both.each_mut().map(server_of)), [1, 1, 0], "a failed check cuts no open connection");

    fs::remove_file(sickness).unwrap();
    drop(second);
    wall.servers_become(&["up", "down", "up", "down"]);
    assert_shares(&lab, [4, 0, 0]);

    let _back = lab.backend(2);
    wall.servers_become(&["up"; 4]);
    assert_shares(&lab, [2, 2, 0]);
}

#[test]
fn a_link_check_finds_a_host_that_comes_late() {
    let lab = Lab::new().with_backends(2);
    let change_address = |verb| lab.server.ip(&format!("address {verb} {}/16 dev eth0", backend(2).ip()));
    change_address("delete");
    let health = "health = { check = 'link', interval = '100ms', timeout = '100ms' }";
    let wall = lab.start(2, &format!("{OWN_ADDRESSES}{}", pool(health, &["", ""])));
    wall.servers_become(&["up", "down"]);

    change_address("add");
    wall.servers_become(&["up", "up"]);
    // With so short a timeout, a busy machine could fail a good server.
    wall.edit_config(health, "health = { check = 'link' }");
    run(&mut wall.command(&["reload"]));
    wall.servers_become(&["up", "up"]);
    assert_eq!(tally((1..=4).map(|n| lab.served_by(client(n)))), [2, 2, 0]);
}
