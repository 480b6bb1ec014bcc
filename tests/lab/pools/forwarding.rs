//! Packets through a pool: the service's address outside, a server's inside, and the client's own on both sides.

use std::fs;
use std::io::ErrorKind;
use std::net::{SocketAddr, TcpStream};
use std::thread;

use crate::harness::pool::{POOL, POOL6, backend, backend6, dual_stack_pools, per_server, pool, server_of, tally};
use crate::harness::{Lab, PATIENCE, client, client6, file_content, http, run, server};

on_one_and_two_workers!(
    tcp_arrives_intact_from_the_clients_own_address,
    datagrams_and_their_fragments_follow_their_flow,
    a_server_learns_the_path_mtu,
    downloads_go_on_across_a_restart,
    running_downloads_outlive_a_restart_under_round_robin,
    servers_are_found_with_no_address_of_our_own,
);

fn tcp_arrives_intact_from_the_clients_own_address(workers: usize) {
    let lab = Lab::new().with_backends(2);
    let wall = lab.start_pool(workers, &dual_stack_pools("tcp", ""));
    for (name, clients, to) in [("four", [1, 2, 3, 4].map(client), POOL), ("six", [1, 2, 3, 4].map(client6), POOL6)] {
        for from in clients {
            let response = http::exchange(&mut lab.connect(from, to), &http::head("GET", "/", "")).unwrap();
            assert_eq!(response.header("peer"), Some(&*from.to_string()));
        }
        lab.begin_download(clients[0], to).finish();
        let upload = format!("uploads/{name}");
        run(lab.curl(to, &format!("/{upload}")).args(["--fail", "--upload-file"]).arg(lab.path("file")));
        assert!(fs::read(lab.path(&upload)).unwrap() == file_content(), "the upload to {to} differs");
    }
    wall.stats_when(|stats| per_server(stats, |server| server.connections) == [3; 4] && stats.connections.active == 0);
    wall.servers_hold(&[0; 4]);

    assert_eq!(lab.get(client(1), backend(1), "/"), 200, "a server is still there at its own address");
    assert_eq!(lab.try_connect(client(1), server(100, 81)).unwrap_err().kind(), ErrorKind::ConnectionRefused);
    wall.at_rest();
}

fn datagrams_and_their_fragments_follow_their_flow(workers: usize) {
    const CLIENTS: u8 = 8;
    let lab = Lab::new();
    let wall = lab.start_pool(workers, &dual_stack_pools("udp", ""));
    let content = file_content();
    let payloads = [&content[..20], &content[..3_000], &content[3_000..6_000]];
    for (from, to, at) in [(client as fn(_) -> _, POOL, backend as fn(_) -> _), (client6, POOL6, backend6)] {
        thread::scope(|scope| {
            for n in [1, 2] {
                let socket = lab.server.udp(at(n));
                // Echoes its half of the datagrams, with its number and the sender after each.
                scope.spawn(move || {
                    let mut buffer = [0; 4_000];
                    for _ in 0..usize::from(CLIENTS) * payloads.len() / 2 {
                        let (len, sender) = socket.recv_from(&mut buffer).expect("a datagram");
                        let reply = [&buffer[..len], sender.to_string().as_bytes(), &[n]].concat();
                        socket.send_to(&reply, sender).unwrap();
                    }
                });
            }
            let flow = |n: u8| {
                let socket = lab.client.udp(SocketAddr::new(from(n), 0));
                let own = socket.local_addr().unwrap().to_string();
                let mut buffer = [0; 4_000];
                // Some flows open with a whole datagram, and some with fragments.
                let answered = [0, 1, 2].map(|turn| {
                    let payload = payloads[(usize::from(n) + turn) % payloads.len()];
                    socket.send_to(payload, to).unwrap();
                    let (len, sender) = socket.recv_from(&mut buffer).expect("the reply");
                    assert_eq!(sender, to);
                    assert!(buffer[..len - 1] == [payload, own.as_bytes()].concat(), "the reply to {own} differs");
                    buffer[len - 1]
                });
                assert_eq!(answered, [answered[0]; 3], "a flow stays with its server");
                answered[0]
            };
            assert_eq!(tally((1..=CLIENTS).map(flow)), [4, 4, 0]);
        });
    }
    wall.servers_hold(&[4; 4]);
    wall.at_rest();
}

fn a_server_learns_the_path_mtu(workers: usize) {
    let lab = Lab::new();
    let far = lab.host_behind_narrow_link(1_300);
    let _servers = [1, 2].map(|n| lab.backend(n));
    let _wall = lab.start_pool(workers, &dual_stack_pools("tcp", ""));
    lab.server.sysctl("ipv4/tcp_mtu_probing", "0");
    for to in [POOL, POOL6] {
        let mut stream = far.enter(|| TcpStream::connect_timeout(&to, PATIENCE)).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        assert!(http::exchange(&mut stream, &http::head("GET", "/file", "")).unwrap().body == file_content());
        let far_address = stream.local_addr().unwrap().ip().to_string();
        let route = run(lab.server.command("ip").args(["route", "get", &far_address]));
        assert!(route.contains("mtu 1300"), "{route}");
    }
}

fn downloads_go_on_across_a_restart(workers: usize) {
    let lab = Lab::new().with_backends(2);
    let wall = lab.start_pool(workers, &pool("schedule = 'persistent'", &["", ""]));
    let downloads = [1, 2, 3, 4].map(|n| lab.begin_download(client(n), POOL));
    let before = downloads.each_ref().map(|download| download.server);
    assert!(before.contains(&1) && before.contains(&2), "{before:?}");

    wall.stop();
    let wall = lab.start_again();
    let _open = downloads.map(|download| download.finish());
    wall.stats_when(|stats| stats.connections.adopted == 4);
    wall.servers_found();
    assert_eq!([1, 2, 3, 4].map(|n| lab.served_by(client(n))), before, "persistence outlives the process");
}

/// Nothing tells the new process which server a client had, but the servers' own packets.
fn running_downloads_outlive_a_restart_under_round_robin(workers: usize) {
    let lab = Lab::new().with_backends(2);
    let wall = lab.start_pool(workers, &pool("bandwidth_kbps = 8_000", &["", ""]));
    let mut streams = [1, 2, 3, 4].map(|n| lab.connect(client(n), POOL));
    let _wall = thread::scope(|scope| {
        for stream in &mut streams {
            scope.spawn(|| {
                assert!(http::exchange(stream, &http::head("GET", "/file", "")).unwrap().body == file_content());
            });
        }
        wall.stats_when(|stats| stats.packets.sent > 500);
        wall.edit_config("bandwidth_kbps = 8_000", "");
        wall.stop();
        let wall = lab.start_again();
        wall.stats_when(|stats| stats.connections.adopted == 4);
        wall
    });
}

fn servers_are_found_with_no_address_of_our_own(workers: usize) {
    let lab = Lab::new().with_backends(2);
    let wall = lab.start(workers, &dual_stack_pools("tcp", ""));
    wall.servers_become(&["up"; 4]);
    for (from, to) in [(client(1), POOL), (client6(1), POOL6)] {
        assert_eq!(tally([(); 4].map(|()| server_of(&mut lab.connect(from, to)))), [2, 2, 0]);
    }

    wall.edit_config("name = 'web'\n", "name = 'web'\nhealth = { check = 'tcp' }\n");
    let refusal = wall.command(&["reload"]).output().unwrap();
    let message = String::from_utf8_lossy(&refusal.stderr);
    assert!(!refusal.status.success() && message.contains("dataplane.address"), "{message}");
}
