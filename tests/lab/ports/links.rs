//! Lost links, and the ports' own counters.

use std::net::UdpSocket;

use ratewall_shared::stats::LinkState::{self, Down, HeldDown, Up};

use crate::harness::{Lab, Namespace, WEB, Wall, client, run, wait_for};

const PASS_ON: &str = "pass_link_loss = true";

#[track_caller]
fn links_become(wall: &Wall, links: [LinkState; 2]) {
    wall.stats_when(|stats| stats.ports.iter().map(|port| port.link).eq(links));
}

fn has_carrier(host: &Namespace) -> bool {
    run(host.command("ip").args(["link", "show", "eth0"])).contains("LOWER_UP")
}

#[test]
fn a_lost_link_is_counted_and_by_default_not_passed_on() {
    let lab = Lab::new();
    let wall = lab.start(1, "");
    links_become(&wall, [Up, Up]);
    lab.client.ip("link set dev eth0 down");
    links_become(&wall, [Down, Up]);
    assert!(has_carrier(&lab.server));
    assert!(run(&mut wall.command(&["stats"])).contains("Port outside link down, 1 link losses\n"));
    wait_for("the log", || wall.process.log().contains("the outside link is down"));
}

#[test]
fn a_lost_link_is_passed_on_either_way_and_traffic_returns_with_it() {
    let lab = Lab::new().with_nginx();
    let wall = lab.start(2, PASS_ON);
    links_become(&wall, [Up, Up]);
    for (pulled, other, links) in
        [(&lab.client, &lab.server, [Down, HeldDown]), (&lab.server, &lab.client, [HeldDown, Down])]
    {
        pulled.ip("link set dev eth0 down");
        links_become(&wall, links);
        assert!(!has_carrier(other));
        pulled.ip("link set dev eth0 up");
        links_become(&wall, [Up, Up]);
        assert_eq!(lab.get(client(1), WEB, "/"), 200);
    }
    assert!(wall.stats().ports.iter().all(|port| port.link_losses == 1));
}

#[test]
fn a_held_link_outlasts_neither_a_stop_nor_a_kill_and_restart() {
    let lab = Lab::new();
    let mut wall = lab.start(1, PASS_ON);
    let pull = |wall: &Wall| {
        links_become(wall, [Up, Up]);
        lab.client.ip("link set dev eth0 down");
        links_become(wall, [Down, HeldDown]);
    };
    pull(&wall);
    wall.process.signal(libc::SIGKILL);
    wall.process.wait();
    lab.client.ip("link set dev eth0 up");
    let wall = lab.start_again();
    pull(&wall);
    wall.stop();
    assert!(has_carrier(&lab.server));
}

#[test]
fn frames_that_a_full_ring_lost_are_counted_for_their_port() {
    let lab = Lab::new();
    let mut wall = lab.start(1, "");
    lab.client.ip("neighbour add 10.0.9.9 lladdr 02:00:00:00:09:09 dev eth0");
    wall.process.signal(libc::SIGSTOP);
    let socket = lab.client.enter(|| UdpSocket::bind((client(1), 0)).unwrap());
    for _ in 0..30_000 {
        socket.send_to(b"x", "10.0.9.9:9").unwrap();
    }
    wall.process.signal(libc::SIGCONT);
    let stats = wall.stats_when(|stats| stats.ports[0].missed > 0);
    assert_eq!((stats.notices["missed_by_port"], stats.ports[1].missed), (stats.ports[0].missed, 0));
    run(&mut wall.command(&["reset-stats"]));
    assert!(wall.stats().ports[0].missed < stats.ports[0].missed);
}
