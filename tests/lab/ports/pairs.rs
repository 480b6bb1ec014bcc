//! Two pairs of ports, and a port alone.

use std::io::Write;

use ratewall_shared::stats::LinkState::{self, Down, HeldDown, Up};

use crate::harness::pool::{OWN_ADDRESSES, POOL, pool};
use crate::harness::proxy::clear;
use crate::harness::raw::{CLIENT_MAC, SERVER_MAC};
use crate::harness::{Lab, WEB, Wall, client, http, limit, run, wait_for};

const PAIRS: &str = "outside = ['outside', 'outside2']\ninside = ['inside', 'inside2']";

/// The second pair is between each host's eth1.
fn lab() -> Lab {
    let lab = Lab::new();
    for (port, host) in [("outside2", &lab.client), ("inside2", &lab.server)] {
        lab.wall.cable(port, host, "eth1");
        ["all", "eth0", "eth1"].iter().for_each(|name| host.sysctl(&format!("ipv4/conf/{name}/rp_filter"), "0"));
    }
    lab
}

#[track_caller]
fn links_become(wall: &Wall, links: &[LinkState]) {
    wall.stats_when(|stats| stats.ports.iter().map(|port| &port.link).eq(links));
}

/// Its last byte is `pair`.
fn datagram(port: u8, pair: u8) -> Vec<u8> {
    let ip = [8, 0, 0x45, 0, 1, 0xf4, 0, 0, 0, 0, 64, 17, 0x62, 0xe7, 10, 0, 1, 9, 10, 0, 1, 10];
    [&SERVER_MAC[..], &CLIENT_MAC, &ip, &[40, port, 0, 9, 1, 0xe0, 0, 0], &[pair; 472]].concat()
}

#[test]
fn frames_keep_their_pair_when_they_are_shaped_or_handed_over_and_so_do_lacpdus() {
    let lab = lab();
    let wall = lab.start_with_ports(PAIRS, 2, "[global]\nbandwidth_kbps = 200");
    let [clients, servers] = [&lab.client, &lab.server].map(|host| [c"eth0", c"eth1"].map(|end| host.raw_port_on(end)));
    // A switch would now send everything for the server by the first pair.
    servers[0].send(&[&CLIENT_MAC[..], &SERVER_MAC, &[0x88, 0xb5], &[0; 46]].concat());
    assert_eq!(clients[0].receive()[6..12], SERVER_MAC);
    for (port, pair) in (0..100).zip([0, 1].into_iter().cycle()) {
        clients[usize::from(pair)].send(&datagram(port, pair));
    }
    wall.stats_when(|stats| limit(stats, "global.bandwidth_kbps").exceeded > 0);
    assert!(wall.at_rest().packets.handed_over > 0);
    for pair in [0, 1] {
        let lacpdu = [&[1, 0x80, 0xc2, 0, 0, 2][..], &CLIENT_MAC, &[0x88, 9, 1], &[pair; 109]].concat();
        clients[usize::from(pair)].send(&lacpdu);
        let arrived = std::iter::repeat_with(|| servers[usize::from(pair)].receive());
        let labels: Vec<u8> = arrived.take_while(|frame| *frame != lacpdu).map(|frame| frame[513]).collect();
        assert!(!labels.is_empty() && labels.iter().all(|&label| label == pair), "{labels:?}");
    }
}

#[test]
fn a_flow_may_return_by_another_pair_and_both_pairs_spend_one_budget() {
    let lab = lab().with_nginx();
    lab.client.ip("address add 10.8.0.1/24 dev eth1");
    lab.server.ip(&format!("address add 10.8.0.2/24 dev eth1\nroute add {} via 10.8.0.1", client(1)));
    let wall = lab.start_with_ports(PAIRS, 2, "[[rule]]\nwhen.path = '^/few'\nrate = '3/h'\nstatus = 429");
    lab.assert_transfers_intact(WEB);
    assert_eq!([(); 2].map(|()| lab.get(client(1), WEB, "/few")), [200, 200]);
    lab.client.ip(&format!("route add {} via 10.8.0.2", WEB.ip()));
    assert_eq!([(); 2].map(|()| lab.get(client(2), WEB, "/few")), [200, 429]);
    wall.set("options.syn_cookies", "always");
    assert_eq!(["/", "/few"].map(|path| lab.get(client(2), WEB, path)), [200, 429]);
    let stats = wall.at_rest();
    assert!(stats.one_way_paths.is_empty() && stats.connections.cookies_returned == 2);
}

#[test]
fn pools_and_the_proxy_find_a_server_behind_another_pair_than_the_client() {
    let lab = lab().with_backends(1);
    lab.client.ip("link set dev eth0 address 02:00:00:00:01:01");
    lab.server.ip(&format!("neighbour add {} lladdr 02:00:00:00:01:01 dev eth0", client(1)));
    // The client is on the first pair and the server on the second, and no host hears the other two ports.
    lab.client.ip("link set dev eth1 down");
    lab.server.ip("link set dev eth1 arp off");
    let crossed = "outside = ['outside', 'outside2']\ninside = ['inside2', 'inside']";
    for service in [pool("", &[""]), clear("", &[1])] {
        let wall = lab.start_with_ports(crossed, 2, &format!("{OWN_ADDRESSES}{service}"));
        wall.servers_found();
        lab.begin_download(client(1), POOL).finish();
        wall.at_rest();
        wall.stop();
    }
}

#[test]
fn our_own_frames_leave_a_pair_whose_link_is_down() {
    let lab = lab().with_backends(1);
    lab.server.ip("link set dev eth0 address 02:00:00:00:00:01\nlink set dev eth1 address 02:00:00:00:00:01");
    lab.server.ip("link set dev eth1 down");
    let wall = lab.start_with_ports(PAIRS, 1, &format!("{OWN_ADDRESSES}{}", clear("", &[1])));
    wall.servers_found();
    assert_eq!(lab.served_by(client(1)), 1);
    lab.wall.ip("link set dev inside down");
    lab.server.ip("link set dev eth1 up\nroute add 10.0.0.250 dev eth1");
    links_become(&wall, &[Up, Down, Up, Up]);
    assert_eq!(lab.served_by(client(1)), 1);
    lab.server.ip("link set dev eth1 down");
    links_become(&wall, &[Up, Down, Up, Down]);
    let mut waiting = lab.connect(client(1), POOL);
    waiting.write_all(http::head("GET", "/", "").as_bytes()).unwrap();
    wall.stats_when(|stats| stats.packets.dropped["no_link"] > 0);
}

#[test]
fn each_pair_passes_on_its_own_loss_and_one_that_is_gone_leaves_the_other_running() {
    let lab = lab().with_nginx();
    let mut wall = lab.start_with_ports(PAIRS, 1, "pass_link_loss = true");
    links_become(&wall, &[Up; 4]);
    lab.client.ip("link set dev eth1 down");
    links_become(&wall, &[Up, Up, Down, HeldDown]);
    assert!(run(&mut wall.command(&["stats"])).contains("Port inside  pair 2, inside2, link held down\n"));
    lab.client.ip("link set dev eth1 up");
    links_become(&wall, &[Up; 4]);
    lab.server.ip("link delete eth1");
    links_become(&wall, &[Up, Up, HeldDown, Down]);
    wait_for("the log", || wall.process.log().contains("\"inside2\" is gone"));
    assert_eq!(lab.get(client(1), WEB, "/"), 200);
    lab.server.ip("link delete eth0");
    assert_eq!(wall.process.wait().code(), Some(1));
}

#[test]
fn a_one_arm_box_has_the_outside_port_alone() {
    let lab = Lab::new();
    let ports = "outside = 'outside'\nmode = 'routed'\noutside_address = '10.0.0.250/16'";
    let wall = lab.start_with_ports(ports, 2, "pass_link_loss = true");
    links_become(&wall, &[Up]);
    run(lab.wall.command(env!("CARGO_BIN_EXE_ratewall")).args(["doctor", "--config"]).arg(&wall.config));
    run(&mut wall.command(&["reload"]));
    lab.client.ip("link set dev eth0 down");
    links_become(&wall, &[Down]);
    wall.stop();
}
