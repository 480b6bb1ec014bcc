//! The limits of servers and sub-services, and the other limits on a service that has a pool.

use std::net::{SocketAddr, TcpStream};
use std::time::Instant;

use crate::harness::http::{self, Response};
use crate::harness::pool::{
    POOL, POOL6, backend, dual_stack_pools, per_server, pool, server_of, server_table, sub, tally,
};
use crate::harness::{FILE_LEN, Lab, assert_one_bucket, client, client6, limit, run, service, wait_for};

on_one_and_two_workers!(
    a_full_server_is_skipped_until_it_has_room,
    a_server_over_its_rate_is_skipped,
    datagrams_for_a_full_pool_are_dropped,
    fail_on_rate_limit_answers_instead_of_choosing_again,
    a_full_sub_service_leaves_the_rotation,
    a_sub_service_limits_its_own_requests_and_bandwidth,
    requests_and_bandwidth_are_limited_as_without_a_pool,
);

/// 2 MB take half a second.
const BANDWIDTH: &str = "bandwidth_kbps = 32_000";

/// A busy machine only slows a download, so only its least time is checked.
#[track_caller]
fn assert_download_is_shaped(stream: &mut TcpStream) {
    let start = Instant::now();
    assert_eq!(http::exchange(stream, &http::head("GET", "/file", "")).unwrap().body.len(), FILE_LEN);
    // The bucket starts with at most a quarter of a second in it.
    assert!(start.elapsed().as_secs_f64() > 0.25, "{:?}", start.elapsed());
}

fn a_full_server_is_skipped_until_it_has_room(workers: usize) {
    let lab = Lab::new().with_backends(2);
    // On a busy machine the burst can turn cookies on, and a refusal then comes after the handshake.
    let servers = pool("", &["max_connections = 2", "max_connections = 8"]);
    let wall = lab.start_pool(workers, &format!("[options]\nsyn_cookies = 'off'\n{servers}"));
    let mut open = lab.connect_all(&wall, (1..=40).map(client), POOL);
    assert_eq!(tally(open.iter_mut().map(server_of)), [2, 8, 0]);
    lab.assert_pool_resets(client(1));
    let stats = wall.stats_when(|stats| stats.services[0].blocked_concurrency == 31);
    assert!(stats.services[0].servers[0].skipped_concurrency > 0);

    for (server, left) in [(1, [1, 8]), (2, [2, 7]), (1, [1, 8])] {
        let leaving = open.iter_mut().position(|stream| server_of(stream) == server).unwrap();
        open.remove(leaving);
        wall.servers_hold(&left);
        let mut next = lab.connect(client(1), POOL);
        assert_eq!(server_of(&mut next), server);
        open.push(next);
        lab.assert_pool_resets(client(2));
    }
    drop(open);
    wall.servers_hold(&[0, 0]);
    wall.at_rest();
}

fn a_server_over_its_rate_is_skipped(workers: usize) {
    let lab = Lab::new().with_backends(2);
    let wall = lab.start_pool(workers, &pool("", &["connections_per_second = 3", ""]));
    let start = Instant::now();
    let mut open: Vec<_> = (1..=40).map(|n| lab.connect(client(n), POOL)).collect();
    assert_one_bucket(tally(open.iter_mut().map(server_of))[0], 3, start);
    let stats = wall.stats_when(|stats| stats.connections.admitted == 40);
    assert!(stats.services[0].servers[0].skipped_connection_rate > 0 && stats.connections.refused_rate == 0);
}

fn datagrams_for_a_full_pool_are_dropped(workers: usize) {
    let lab = Lab::new();
    let socket = lab.server.udp(backend(1));
    let wall = lab.start_pool(workers, &(service(POOL, "udp") + &server_table(backend(1), "max_connections = 1")));
    let [first, second] = [1, 2].map(|n| lab.client.udp(SocketAddr::new(client(n), 0)));
    let next_sender = || socket.recv_from(&mut [0; 16]).expect("a datagram").1.ip();
    first.send_to(b"opens", POOL).unwrap();
    assert_eq!(next_sender(), client(1));
    second.send_to(b"one too many", POOL).unwrap();
    wall.stats_when(|stats| stats.connections.refused_concurrency == 1);
    first.send_to(b"goes on", POOL).unwrap();
    assert_eq!(next_sender(), client(1));
}

fn fail_on_rate_limit_answers_instead_of_choosing_again(workers: usize) {
    let lab = Lab::new();
    let servers = [1, 2].map(|n| lab.backend(n));
    let options = "[options]\nfail_on_rate_limit = true\nerror_response = '429'\n";
    let pool = pool("schedule = 'persistent'", &["max_connections = 1"; 2]);
    let wall = lab.start_pool(workers, &format!("{options}{pool}"));
    let mut held = lab.connect(client(1), POOL);
    let own_server = server_of(&mut held);
    let curl = || {
        let output = run(lab.curl(POOL, "/refused").args(["--include", "--interface", &client(1).to_string()]));
        Response::parse(output.as_bytes())
    };
    for status in [429, 503] {
        wall.set("options.error_response", status);
        let response = curl();
        assert!(response.status == status && response.header("retry-after").is_some(), "{response:?}");
    }
    wall.set("options.error_response", "close");
    lab.assert_pool_resets(client(1));
    assert!(servers.iter().flat_map(|server| server.served()).all(|line| !line.contains("/refused")));

    wall.set("options.fail_on_rate_limit", false);
    assert_ne!(lab.served_by(client(1)), own_server);
    drop(held);
    wall.servers_hold(&[0, 0]);
    assert_eq!(lab.served_by(client(1)), own_server);
    wall.at_rest();
}

fn a_full_sub_service_leaves_the_rotation(workers: usize) {
    let lab = Lab::new().with_backends(2);
    let subs = sub("small", "weight = 3\nmax_connections = 3", 1) + &sub("large", "weight = 1", 2);
    let wall = lab.start_pool(workers, &(pool("max_connections = 10", &[]) + &subs));
    let mut open: Vec<_> = (1..=4).map(|n| lab.connect(client(n), POOL)).collect();
    assert_eq!(tally(open.iter_mut().map(server_of)), [3, 1, 0]);

    open.extend(lab.connect_all(&wall, (1..=20).map(client), POOL));
    assert_eq!(tally(open.iter_mut().map(server_of)), [3, 7, 0], "the service's own cap covers both");
    let stats = wall.servers_hold(&[3, 7]);
    let subs: Vec<_> = stats.services[0].subs.iter().map(|sub| (&*sub.name, sub.active)).collect();
    assert_eq!(subs, [("small", 3), ("large", 7)]);
    assert!(stats.services[0].subs[0].blocked_concurrency > 0);
}

fn a_sub_service_limits_its_own_requests_and_bandwidth(workers: usize) {
    let lab = Lab::new().with_backends(2);
    let subs = sub("limited", &format!("requests_per_second = 3\n{BANDWIDTH}"), 1) + &sub("free", "", 2);
    let wall = lab.start_pool(workers, &format!("[options]\nerror_response = '429'\n{}{subs}", pool("", &[])));
    let start = Instant::now();
    let [mut limited, mut free] = [1, 2].map(|n| lab.connect(client(n), POOL));
    if server_of(&mut limited) == 2 {
        (limited, free) = (free, limited);
        assert_eq!(server_of(&mut limited), 1);
    }
    assert_download_is_shaped(&mut limited);
    let admitted = (0..40).take_while(|_| http::get(&mut limited, "/") == 200).count();
    assert_one_bucket(2 + admitted, 3, start);
    assert_eq!([(); 20].map(|()| server_of(&mut free)), [2; 20]);

    let stats = wall.stats_when(|stats| stats.services[0].subs[0].blocked_request_rate == 1);
    assert!(limit(&stats, "service.web.sub.limited.bandwidth_kbps").matched > 1_000);
}

fn requests_and_bandwidth_are_limited_as_without_a_pool(workers: usize) {
    let lab = Lab::new();
    let servers = [1, 2].map(|n| lab.backend(n));
    let rule = "[[rule]]\nname = 'twice'\nwhen = { path = '^/twice$' }\nkey = '$service'\nrate = '2/h'\nstatus = 429\n";
    let wall = lab.start_pool(workers, &(dual_stack_pools("tcp", BANDWIDTH) + rule));
    for (from, to) in [(client(1), POOL), (client6(1), POOL6)] {
        let mut stream = lab.connect(from, to);
        assert_download_is_shaped(&mut stream);
        assert_eq!([(); 3].map(|()| http::get(&mut stream, "/twice")), [200, 200, 429]);
        assert!(Response::read(&mut stream).is_none());
        assert_eq!(lab.get(from, to, "/twice"), 429, "the limit spans the servers");
    }
    let stats = wall.stats_when(|stats| stats.requests.refused == 4 && stats.connections.active == 0);
    assert_eq!(per_server(&stats, |server| server.connections), [1; 4]);
    assert_eq!(servers.iter().flat_map(|server| server.served()).filter(|line| line.contains("/twice")).count(), 4);
    // The servers' ends of the refused connections were closed too.
    let still_open = || run(lab.server.command("ss").args(["--no-header", "--tcp", "state", "established"]));
    wait_for("the servers' sockets to close", || still_open().is_empty());
    wall.at_rest();
}
