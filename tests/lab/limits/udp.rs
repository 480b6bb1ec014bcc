//! UDP flows count as connections, and datagrams as bandwidth.

use std::net::{SocketAddr, UdpSocket};
use std::time::Instant;

use crate::harness::{Lab, client, client6, file_content, limit, server, server6};

const ECHO: SocketAddr = server(1, 5353);

on_one_and_two_workers!(flows_are_capped_and_end_when_idle, fragments_are_delivered_and_charged, a_flood_is_policed);

/// Sends `payload` there and back.
fn echo(client: &UdpSocket, server: &UdpSocket, payload: &[u8]) {
    let mut buffer = vec![0; 65_536];
    client.send_to(payload, server.local_addr().unwrap()).unwrap();
    let (len, sender) = server.recv_from(&mut buffer).expect("the datagram");
    assert!(sender == client.local_addr().unwrap() && buffer[..len] == *payload, "another datagram came from {sender}");
    server.send_to(payload, sender).unwrap();
    let len = client.recv(&mut buffer).expect("the reply");
    assert!(buffer[..len] == *payload);
}

fn flows_are_capped_and_end_when_idle(workers: usize) {
    let lab = Lab::new();
    let wall = lab.start(workers, "[options]\nudp_idle_timeout = '1h'\n[global]\nmax_connections = 3");
    let server = lab.server.udp(ECHO);
    let clients = [1, 2, 3, 4].map(|n| lab.client.udp(SocketAddr::new(client(n), 0)));
    for client in &clients[..3] {
        echo(client, &server, b"first");
    }
    clients[3].send_to(b"one too many", ECHO).unwrap();
    wall.stats_when(|stats| (stats.connections.active, stats.connections.refused_concurrency) == (3, 1));

    wall.set("options.udp_idle_timeout", "1s");
    for client in &clients[..3] {
        echo(client, &server, b"again");
    }
    wall.stats_when(|stats| stats.connections.active == 0);
    echo(&clients[3], &server, b"now there is room");
}

fn fragments_are_delivered_and_charged(workers: usize) {
    let lab = Lab::new();
    let wall = lab.start(workers, "[client]\nbandwidth_kbps = 100_000");
    for (from, to) in [(client(1), ECHO), (client6(1), server6(1, 5353))] {
        let server = lab.server.udp(to);
        // The kernel could choose one port twice, which would be one flow.
        for port in (0..8).map(|n| 20_000 + 1_271 * n) {
            echo(&lab.client.udp(SocketAddr::new(from, port)), &server, &file_content()[..3_000]);
        }
    }
    // 16 datagrams each way, in three fragments each.
    wall.stats_when(|stats| stats.connections.admitted == 16 && limit(stats, "client.bandwidth_kbps").matched == 96);
    wall.at_rest();
}

fn a_flood_is_policed(workers: usize) {
    const IP_LEN: u64 = 1_000;
    const BURST: u64 = 15_000;
    const BYTES_PER_SECOND: f64 = 10_000.0;
    let lab = Lab::new();
    let wall =
        lab.start(workers, "[options]\nbandwidth = 'police'\n[client]\nbandwidth_kbps = 80\nexempt = ['10.0.1.2/32']");
    let server = lab.server.udp(ECHO);
    // Resolves the server's link address, so that the kernel queues nothing.
    echo(&lab.client.udp(SocketAddr::new(client(2), 0)), &server, b"hello");

    let start = Instant::now();
    let clients = [(); 4].map(|()| lab.client.udp(SocketAddr::new(client(1), 0)));
    for client in clients.iter().cycle().take(100) {
        client.send_to(&[0; IP_LEN as usize - 28], ECHO).unwrap();
    }
    let stats = wall.stats_when(|stats| limit(stats, "client.bandwidth_kbps").matched == 100);
    let passed = 100 - stats.packets.dropped["bandwidth"];
    let most = BURST + (BYTES_PER_SECOND * start.elapsed().as_secs_f64()) as u64;
    assert!((BURST - IP_LEN..=most).contains(&(passed * IP_LEN)), "{passed} datagrams passed");
    for _ in 0..passed {
        server.recv(&mut [0; 1]).expect("each datagram that passed");
    }
}
