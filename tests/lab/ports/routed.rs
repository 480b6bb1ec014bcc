//! Routed and one-arm mode, between real kernels.

use std::io::ErrorKind;
use std::net::SocketAddr;

use smoltcp::wire::{IpProtocol, Ipv4Packet};

use crate::harness::pool::{POOL, POOL6, dual_stack_pools, pool};
use crate::harness::raw::{CLIENT_MAC, SERVER_MAC};
use crate::harness::{
    Driver, Lab, Namespace, WEB, WEB6, Wall, allowed_cores, client, client6, file_content, http, is_real_root, run,
    server, wait_for,
};

on_one_and_two_workers!(
    traffic_is_routed_and_limited,
    pools_and_the_proxy_reach_servers_behind_a_router,
    one_arm_needs_one_port_and_no_change_to_the_servers,
);

/// Clients and servers are behind routers, which are their own namespaces.
const ROUTED: &str = "mode = 'routed'
    outside_address = ['198.51.100.2/24', 'fd01::2/64']
    address = ['192.0.2.1/24', 'fd02::1/64']
    gateway = ['198.51.100.1', 'fd01::1']
    route = [{ network = '10.0.0.0/25', via = '192.0.2.2' }, { network = 'fd00::/64', via = 'fd02::2' }]
";

fn routed_lab(lab: Lab) -> Lab {
    let route = |host: &Namespace, [own, own6]: [&str; 2], [via, via6]: [&str; 2]| {
        host.ip(&format!(
            "address add {own}/24 dev eth0
            address add {own6}/64 dev eth0 nodad
            route add 10.0.0.0/23 via {via}
            route add fd00::/62 via {via6}
            route add default via {via}
            route add ::/0 via {via6}"
        ));
    };
    route(&lab.client, ["198.51.100.1", "fd01::1"], ["198.51.100.2", "fd01::2"]);
    route(&lab.server, ["192.0.2.2", "fd02::2"], ["192.0.2.1", "fd02::1"]);
    lab
}

fn ping(from: &Namespace, words: &[&str]) -> String {
    let output = from.command("ping").args(["-n", "-c1", "-W10"]).args(words).output().unwrap();
    String::from_utf8(output.stdout).unwrap()
}

fn traffic_is_routed_and_limited(workers: usize) {
    let lab = routed_lab(Lab::new().with_nginx());
    let rule = "[[rule]]\nwhen = { path = '^/once' }\nkey = '$ip'\nrate = '1/day'\nstatus = 429";
    let wall = lab.start(workers, &format!("{ROUTED}[options]\nsyn_cookies = 'always'\n{rule}"));
    for (from, to, own) in [(client(1), WEB, "198.51.100.2"), (client6(1), WEB6, "fd01::2")] {
        let response = http::exchange(&mut lab.connect(from, to), &http::head("GET", "/file", "")).unwrap();
        assert!(response.body == file_content(), "the download from {to} differs");
        assert_eq!([(); 2].map(|()| lab.get(from, to, "/once") == 429), [false, true]);
        let server = to.ip().to_string();
        assert!(ping(&lab.client, &["-s3000", &server]).contains("ttl=63"));
        assert!(ping(&lab.client, &["-t1", &server]).contains(&format!("From {own} ")));
        assert!(ping(&lab.client, &[own]).contains("ttl=64") && ping(&lab.server, &[own]).contains("ttl=64"));
    }
    let absent = SocketAddr::from(([192, 0, 2, 77], 80));
    wall.set("options.syn_cookies", "off");
    assert_eq!(lab.try_connect(client(1), absent).unwrap_err().kind(), ErrorKind::HostUnreachable);

    wall.set("dataplane.gateway", "198.51.100.9");
    wait_for("the cure", || wall.process.log().contains("the router 198.51.100.9 does not answer ARP"));
    wall.set("dataplane.gateway", "198.51.100.1");
    assert_eq!(lab.get(client(1), WEB, "/"), 200);
    wall.edit_config("mode = 'routed'", "mode = 'wire'");
    ["outside_address", "gateway", "route ="].iter().for_each(|key| wall.edit_config(key, "#"));
    let refusal = wall.command(&["reload"]).output().unwrap();
    assert!(!refusal.status.success() && String::from_utf8_lossy(&refusal.stderr).contains("restart"));
    wall.at_rest();
}

fn pools_and_the_proxy_reach_servers_behind_a_router(workers: usize) {
    let lab = routed_lab(Lab::new().with_backends(2));
    let wall = lab.start(workers, ROUTED);
    let mut config = std::fs::read_to_string(&wall.config).unwrap();
    config += &dual_stack_pools("tcp", "# how");
    for (how, seen) in [("", None), ("proxy = true", Some(())), ("source_nat = true", Some(()))] {
        lab.write("ratewall.toml", config.replace("# how", how));
        run(&mut wall.command(&["reload"]));
        wall.servers_found();
        for (from, to, own) in [(client(1), POOL, "192.0.2.1"), (client6(1), POOL6, "fd02::1")] {
            let response = http::exchange(&mut lab.connect(from, to), &http::head("GET", "/", "")).unwrap();
            assert_eq!(response.header("peer"), Some(&*seen.map_or(from.to_string(), |()| own.into())), "{how}");
            lab.begin_download(from, to).finish();
        }
    }
    wall.at_rest();
}

/// The clients, the servers and one port of ours are on one switch.
fn start_one_arm(lab: &Lab, workers: usize, policy: &str) -> Wall {
    lab.wall.ip("link add name switch up type bridge mcast_snooping 0
        link add name cable up type veth peer name arm
        link set dev arm up
        link set dev outside master switch
        link set dev inside master switch
        link set dev cable master switch");
    let cores: Vec<usize> = allowed_cores().into_iter().cycle().take(workers).collect();
    let own = "address = ['10.0.0.100/16', 'fd00::fa/48']";
    lab.configure(&format!("outside = 'arm'\nmode = 'routed'\ncores = {cores:?}\nhugepages = 'off'\n{own}\n{policy}"));
    lab.start_again()
}

fn one_arm_needs_one_port_and_no_change_to_the_servers(workers: usize) {
    let lab = Lab::new().with_backends(2);
    let proxied = pool("proxy = true", &[""]).replace("'web'", "'proxied'").replace("port = 80\n", "port = 8000\n");
    let rule = "[[rule]]\nwhen = { path = '^/once' }\nkey = '$ip'\nrate = '1/day'\nstatus = 429";
    let wall = start_one_arm(&lab, workers, &format!("{}{proxied}{rule}", dual_stack_pools("tcp", "")));
    wall.servers_found();
    let services = [
        (client(1), POOL, "10.0.0.100"),
        (client6(1), POOL6, "fd00::fa"),
        (client(2), server(100, 8_000), "10.0.0.100"),
    ];
    for (from, to, own) in services {
        let response = http::exchange(&mut lab.connect(from, to), &http::head("GET", "/", "")).unwrap();
        assert_eq!(response.header("peer"), Some(own));
        lab.begin_download(from, to).finish();
        assert_eq!([(); 2].map(|()| lab.get(from, to, "/once") == 429), [false, true]);
        assert!(ping(&lab.client, &[own]).contains("ttl=64"));
    }
    assert_eq!(wall.at_rest().ports.len(), 1);
}

/// Written by hand, so that the kernel needs no 802.1Q support. The router has `SERVER_MAC`, and both hosts `CLIENT_MAC`.
#[test]
fn a_tag_is_added_and_removed_in_the_ports_own_buffers() {
    let own = "mode = 'routed'\nmac = '02:00:00:00:00:05'\noutside_address = '198.51.100.1/24'\naddress = '192.0.2.1/24 vlan 7'";
    let hosts = [([198, 51, 100, 9], &[][..]), ([192, 0, 2, 9], &[0x81, 0, 0, 7][..])];
    let datagram = |from: [u8; 4], to: [u8; 4], len: u16, hop_limit| {
        let mut packet = Ipv4Packet::new_unchecked((0..len).map(|n| n as u8).collect::<Vec<_>>());
        packet.set_version(4);
        packet.set_header_len(20);
        packet.set_total_len(len);
        packet.clear_flags();
        packet.set_frag_offset(0);
        packet.set_hop_limit(hop_limit);
        packet.set_next_header(IpProtocol::Udp);
        packet.set_src_addr(from.into());
        packet.set_dst_addr(to.into());
        packet.fill_checksum();
        [vec![8, 0], packet.into_inner()].concat()
    };
    for driver in [Some(Driver::Kernel), is_real_root().then_some(Driver::AfXdp)].into_iter().flatten() {
        let lab = Lab::new();
        lab.set_mtu(1_504);
        let (wall, ports) = (lab.start_on(driver, 1, own), [&lab.client, &lab.server].map(Namespace::raw_port));
        for (port, (address, tag)) in ports.iter().zip(hosts) {
            let arp = [&[8, 6, 0, 1, 8, 0, 6, 4, 0, 1][..], &CLIENT_MAC, &address, &[0; 6], &address].concat();
            port.send(&[&[0xff; 6], &CLIENT_MAC, tag, &arp].concat());
        }
        wall.stats_when(|stats| stats.packets.received >= 2);
        for (from, to, len) in [60, 1_500].into_iter().flat_map(|len| [(0, 1, len), (1, 0, len)]) {
            let packet = |hop_limit| datagram(hosts[from].0, hosts[to].0, len, hop_limit);
            ports[from].send(&[&SERVER_MAC, &CLIENT_MAC, hosts[from].1, &packet(9)].concat());
            let arrived = std::iter::repeat_with(|| ports[to].receive()).find(|frame| frame.starts_with(&CLIENT_MAC));
            assert_eq!(arrived, Some([&CLIENT_MAC, &SERVER_MAC, hosts[to].1, &packet(8)].concat()));
        }
    }
}
