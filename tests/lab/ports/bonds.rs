//! Bonds, against a bridge and against another ratewall. The appliance test has them meet Linux's bonding driver.

use ratewall_shared::stats::LinkState;
use ratewall_shared::stats::MemberState::{self, Active, Down, NoPartner, Standby};

use crate::harness::pool::backend;
use crate::harness::raw::{CLIENT_MAC, SERVER_MAC};
use crate::harness::{Lab, Wall, client, http, run, wait_for};

/// Returns whether the bond is up.
#[track_caller]
fn members_become(wall: &Wall, states: [MemberState; 2]) -> bool {
    let stats = wall.stats_when(|stats| {
        stats.ports.iter().flat_map(|port| &port.bond).flat_map(|bond| &bond.members).map(|each| each.state).eq(states)
    });
    stats.ports.iter().all(|port| port.link == LinkState::Up)
}

fn frames_sent(lab: &Lab, port: &str) -> u64 {
    let json = run(lab.wall.command("ip").args(["-json", "-stats", "link", "show", "dev", port]));
    serde_json::from_str::<serde_json::Value>(&json).unwrap()[0]["stats64"]["tx"]["packets"].as_u64().unwrap()
}

#[test]
fn a_failover_keeps_connections_and_tells_the_switch_of_a_silent_server() {
    let lab = Lab::new().with_backends(1);
    lab.wall.ip("link add name switch up type bridge\nlink set dev outside master switch");
    for (member, port) in [("m1", "s1"), ("m2", "s2")] {
        lab.wall.cable(member, &lab.wall, port);
        lab.wall.ip(&format!("link set dev {port} master switch"));
    }
    let wall =
        lab.start_with_ports("outside = { bond = ['m1', 'm2'], mode = 'active-backup' }\ninside = 'inside'", 2, "");
    assert!(members_become(&wall, [Active, Standby]));
    let download = lab.begin_download(client(1), backend(1));
    let is_learned_on = |port| {
        let table = run(lab.wall.command("bridge").args(["fdb", "show", "br", "switch"]));
        table.contains(&format!("02:00:00:00:00:05 dev {port} "))
    };
    lab.server.raw_port().send(&[&CLIENT_MAC[..], &SERVER_MAC, &[0x88, 0xb5], &[0; 46]].concat());
    wait_for("the switch to learn", || is_learned_on("s1"));

    lab.wall.ip("link set dev s1 down");
    assert!(members_become(&wall, [Down, Active]));
    wait_for("the announcement", || is_learned_on("s2"));
    let mut connection = download.finish();
    lab.wall.ip("link set dev s1 up");
    members_become(&wall, [Standby, Active]);
    lab.wall.ip("link delete m2");
    members_become(&wall, [Active, Down]);
    assert_eq!(http::get(&mut connection, "/"), 200);
    // The client's broadcasts came by both members.
    assert!(wall.at_rest().packets.dropped["inactive_member"] > 0);
    assert_eq!(wall.stats().ports[0].link_losses, 0);
}

#[test]
fn a_one_arm_box_answers_through_a_bond() {
    let lab = Lab::new();
    let ports = "outside = { bond = ['outside'], mode = 'active-backup' }";
    let _wall = lab.start_with_ports(ports, 2, "mode = 'routed'\noutside_address = '10.0.0.250/16'");
    run(lab.client.command("ping").args(["-n", "-c1", "-w20", "10.0.0.250"]));
}

#[test]
fn an_lacp_bond_is_down_without_a_partner_and_outlasts_either_member() {
    let near = Lab::new();
    let far = near.another().with_backends(1);
    ["m1", "m2"].iter().for_each(|member| near.wall.cable(member, &far.wall, member));
    let bond = "{ bond = ['m1', 'm2'], mode = 'lacp' }";
    let wall = near.start_with_ports(&format!("outside = 'outside'\ninside = {bond}"), 2, "");
    assert!(!members_become(&wall, [NoPartner; 2]));
    let doctor = run(near.wall.command(env!("CARGO_BIN_EXE_ratewall")).args(["doctor", "--config"]).arg(&wall.config));
    assert!(doctor.contains("warning bonds      the inside bond's member m2 hears no LACP partner"), "{doctor}");

    let partner = far.start_with_ports(&format!("outside = {bond}\ninside = 'inside'"), 1, "");
    let both_become = |states| assert!(members_become(&wall, states) && members_become(&partner, states));
    both_become([Active; 2]);
    assert!(run(&mut wall.command(&["stats"])).contains("lacp bond, link up\n  member     m1 (link up, partner "));
    let mut connections: Vec<_> = (1..=24).map(|n| near.connect(client(n), backend(1))).collect();
    for (member, states) in [("m1", [Down, Active]), ("m2", [Active, Down])] {
        let sent = || frames_sent(&near, member);
        let before = sent();
        assert!((0..100).all(|_| near.get(client(1), backend(1), "/") == 200));
        assert!(sent() > before + 100, "{member} carries no share of the flows");

        let download = near.begin_download(client(1), backend(1));
        far.wall.ip(&format!("link set dev {member} down"));
        download.finish();
        both_become(states);
        assert!(connections.iter_mut().all(|connection| http::get(connection, "/") == 200));
        far.wall.ip(&format!("link set dev {member} up"));
        both_become([Active; 2]);
    }
    assert!(wall.at_rest().packets.dropped["lacp"] > 0);
    partner.kill();
    assert!(!members_become(&wall, [NoPartner; 2]));
}
