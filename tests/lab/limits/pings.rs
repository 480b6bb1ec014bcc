//! A kernel's answers to pings, under a limit and a block.

use std::io::Read;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use socket2::{Domain, Protocol, Socket, Type};

use crate::harness::{Lab, WEB, client, run};

on_one_and_two_workers!(pings_meet_a_rule_and_a_block);

fn is_answered(lab: &Lab, from: IpAddr) -> bool {
    let mut socket = lab.client.enter(|| Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::ICMPV4)).unwrap());
    socket.bind(&SocketAddr::new(from, 0).into()).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(2))).unwrap();
    socket.send_to(&[8, 0, 0xf7, 0xff, 0, 0, 0, 0], &WEB.into()).unwrap();
    socket.read(&mut [0; 100]).is_ok()
}

fn pings_meet_a_rule_and_a_block(workers: usize) {
    let lab = Lab::new();
    let rule = "[[rule]]\ncount = 'packets'\nkey = '$ip'\nrate = '6/h'\naction = 'drop'\nwhen.protocol = 'icmp'";
    let wall = lab.start(workers, rule);
    // Each reply counts too.
    assert_eq!([0; 4].map(|_| is_answered(&lab, client(1))), [true, true, true, false]);
    run(&mut wall.command(&["block", "10.0.1.2"]));
    assert_eq!([2, 3].map(|n| is_answered(&lab, client(n))), [false, true]);
    wall.stats_when(|stats| stats.packets.dropped["blocked"] == 1 && stats.packets.dropped["bandwidth"] == 1);
}
