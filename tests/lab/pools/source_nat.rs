//! Pools whose servers see ratewall's address.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};

use crate::harness::pool::{POOL, POOL6, backend, backend6, dual_stack_pools, pool};
use crate::harness::{Lab, PATIENCE, client, client6, file_content, http, run};

on_one_and_two_workers!(
    servers_see_our_address_and_limits_see_the_clients,
    datagrams_and_their_fragments_come_back,
    a_server_learns_the_path_mtu_towards_us,
);

const ON: &str = "source_nat = true";
const OWN: [&str; 2] = ["10.0.0.250", "fd00::fa"];

fn servers_see_our_address_and_limits_see_the_clients(workers: usize) {
    let lab = Lab::new().with_backends(2);
    let rule = "[[rule]]\nwhen.path = '^/login'\nkey = '$ip'\nrate = '1/h'\nstatus = 429";
    let wall = lab.start_pool(workers, &(dual_stack_pools("tcp", ON) + rule));
    for (from, to, own) in [(client(1), POOL, OWN[0]), (client6(1), POOL6, OWN[1])] {
        for _ in 0..4 {
            let response = http::exchange(&mut lab.connect(from, to), &http::head("GET", "/", "")).unwrap();
            assert_eq!(response.header("peer"), Some(own));
        }
        lab.begin_download(from, to).finish();
        assert_eq!([(); 2].map(|()| lab.get(from, to, "/login") == 429), [false, true]);
    }
    assert_ne!(lab.get(client(2), POOL, "/login"), 429);
    wall.servers_hold(&[0; 4]);
}

fn datagrams_and_their_fragments_come_back(workers: usize) {
    let lab = Lab::new();
    let _wall = lab.start_pool(workers, &dual_stack_pools("udp", ON));
    let (content, mut buffer) = (file_content(), [0; 4_000]);
    for (from, to, at, own) in [(client(1), POOL, backend as fn(_) -> _, OWN[0]), (client6(1), POOL6, backend6, OWN[1])]
    {
        let servers = [1, 2].map(|n| lab.server.udp(at(n)));
        for (server, len) in servers.iter().cycle().zip([20, 3_000, 3_000, 20]) {
            let socket = lab.client.udp(SocketAddr::new(from, 0));
            socket.send_to(&content[..len], to).unwrap();
            let (got, sender) = server.recv_from(&mut buffer).expect("a datagram");
            assert_eq!(sender.ip().to_string(), own);
            server.send_to(&buffer[..got], sender).unwrap();
            assert_eq!(socket.recv_from(&mut buffer).expect("the reply"), (len, to));
            assert!(buffer[..len] == content[..len]);
        }
    }
}

fn a_server_learns_the_path_mtu_towards_us(workers: usize) {
    let lab = Lab::new();
    let far = lab.host_behind_narrow_link(1_300);
    let _servers = [1, 2].map(|n| lab.backend(n));
    let _wall = lab.start_pool(workers, &dual_stack_pools("tcp", ON));
    lab.server.sysctl("ipv4/tcp_mtu_probing", "0");
    for (to, own) in [POOL, POOL6].into_iter().zip(OWN) {
        let mut stream = far.enter(|| TcpStream::connect_timeout(&to, PATIENCE)).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        assert!(http::exchange(&mut stream, &http::head("GET", "/file", "")).unwrap().body == file_content());
        let route = run(lab.server.command("ip").args(["route", "get", own]));
        assert!(route.contains("mtu 1300"), "{route}");
    }
}

#[test]
fn a_connection_from_before_a_restart_is_reset() {
    let lab = Lab::new().with_backends(1);
    let wall = lab.start_pool(1, &pool(ON, &[""]));
    let mut stream = lab.connect(client(1), POOL);
    wall.stop();
    let wall = lab.start_again();
    wall.servers_found();
    stream.write_all(b"GET / HTTP/1.0\r\n\r\n").unwrap();
    assert_eq!(stream.read(&mut [0]).expect_err("a reset").kind(), ErrorKind::ConnectionReset);
    assert_eq!(lab.served_by(client(1)), 1);
}
