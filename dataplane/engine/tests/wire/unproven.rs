//! Traffic that anyone could have forged yields to traffic from proven addresses, and is not starved by it.

use std::net::{IpAddr, Ipv4Addr};

use ratewall_engine::Sizes;

use crate::harness::*;

const PACKET: usize = 1_240;

fn forged(number: u32) -> IpAddr {
    Ipv4Addr::from_bits(0xc612_0000 + number).into()
}

fn junk(flags: u8) -> Segment {
    Segment { seq: 7, ack: 5, flags, data: vec![0; PACKET - 40] }
}

/// Each millisecond, `forge` gives so many frames and a download sends so many. Returns the packets of each that pass in
/// the second second.
fn compete(wall: &Wall, [forged, proven]: [u32; 2], forge: impl Fn(u32) -> Vec<u8>) -> [usize; 2] {
    let mut downloads: Vec<_> = (0..4).map(|_| wall.connect_on(wall.path(client(1)).to_port(22))).collect();
    let frames = downloads.iter_mut().map(|download| {
        let range = download.write(Inside, [b'x'; PACKET - 40]);
        let segment = download.segment(Inside, range);
        download.path.tcp(Inside, &segment)
    });
    let frames: Vec<_> = frames.collect();
    for step in 0..2_000 {
        if step == 1_000 {
            wall.take();
        }
        wall.send_burst(Outside, (step * forged..(step + 1) * forged).map(&forge).collect());
        wall.send_burst(Inside, (step * proven..(step + 1) * proven).map(|n| frames[n as usize % 4].clone()).collect());
        wall.advance(millis(1));
    }
    let seen = wall.take();
    [Inside, Outside].map(|to| seen.iter().filter(|seen| seen.to == to && seen.frame.len() > PACKET).count())
}

#[test]
fn forged_packets_of_any_kind_get_an_eighth_of_a_full_bandwidth_limit() {
    let rule = "[[rule]]\ncount = 'packets'\nrate = '2000/s'\nburst = 500\naction = 'drop'";
    let shaped = format!("[global]\nbandwidth_kbps = {}", 2 * 8 * PACKET);
    let policed = format!("[options]\nbandwidth = 'police'\n{shaped}");
    for (workers, policy) in [(1, &*shaped), (2, &shaped), (4, &policed), (1, rule)] {
        for kind in ["ack", "syn-ack", "udp", "one udp flow", "on a forged handshake"] {
            let wall = Wall::new(workers, policy);
            let fixed = wall.path(forged(0));
            wall.send(Outside, fixed.tcp(Outside, &Segment { flags: SYN, ..Segment::default() }));
            let [forged, proven] = compete(&wall, [6, 2], |number| match kind {
                "ack" => wall.path(forged(number)).tcp(Outside, &junk(ACK)),
                "syn-ack" => wall.path(forged(number)).tcp(Outside, &junk(SYN | ACK)),
                "udp" => wall.path(forged(number)).udp(Outside, PACKET),
                "one udp flow" => fixed.udp(Outside, PACKET),
                _ => fixed.tcp(Outside, &junk(ACK)),
            });
            assert!(forged <= 330 && proven >= 1_700, "{forged} {kind} and {proven} proven, on {workers}: {policy}");
        }
    }
}

#[test]
fn a_flood_does_not_ride_on_the_leases_of_a_fast_limit() {
    let wall = Wall::new(1, "[options]\nbandwidth = 'police'\n[global]\nbandwidth_kbps = 200_000");
    let flood = wall.path(forged(0)).udp(Outside, PACKET);
    let [forged, proven] = compete(&wall, [60, 15], |_| flood.clone());
    assert!(proven == 15_000 && (4_800..=5_200).contains(&forged), "{forged} and {proven}");
}

#[test]
fn unproven_traffic_keeps_its_share_beside_a_full_download_and_has_all_that_is_left() {
    for mode in ["shape", "police"] {
        for (offers, least) in [([1, 4], 240), ([4, 1], 950), ([4, 0], 1_980)] {
            let wall = Wall::new(1, &format!("[options]\nbandwidth = '{mode}'\n[global]\nbandwidth_kbps = 19_840"));
            let datagram = wall.path(client(2)).udp(Outside, PACKET);
            let [unproven, proven] = compete(&wall, offers, |_| datagram.clone());
            assert!(unproven >= least && unproven + proven >= 1_950, "{unproven} and {proven} of {offers:?}, {mode}");
        }
    }
}

#[test]
fn udp_whose_client_speaks_again_after_an_answer_is_proven() {
    let wall = Wall::new(1, "[global]\nbandwidth_kbps = 19_840");
    let path = wall.path(client(2));
    [Outside, Inside].into_iter().for_each(|from| wall.send(from, path.udp(from, 60)));
    let [udp, tcp] = compete(&wall, [4, 4], |_| path.udp(Outside, PACKET));
    assert!(udp >= 390 && tcp >= 950, "{udp} and {tcp}");
}

#[test]
fn forged_udp_and_acks_leave_connection_limits_and_keys_to_tcp() {
    let rule = "[[rule]]\ncount = 'connections'\nconcurrent = 100\nrate = '500/s'";
    let keys = "[options]\noverflow = 'drop'\n[client]\nmax_connections = 5";
    let global = ["connections_per_second = 200", "max_connections = 100"].map(|limit| format!("[global]\n{limit}"));
    for (policy, is_udp) in [(&*global[0], true), (&global[1], true), (rule, true), (keys, true), (keys, false)] {
        for workers in WORKERS {
            let wall = Wall::with_sizes(Sizes { workers, max_keys: 1_000, max_flows: 100_000, ..SIZES }, policy);
            for step in 0..300 {
                let paths = (step * 40..(step + 1) * 40).map(|number| wall.path(forged(number)));
                let forge = |path: Path| if is_udp { path.udp(Outside, 60) } else { path.tcp(Outside, &junk(ACK)) };
                wall.send_burst(Outside, paths.map(forge).collect());
                wall.take();
                let connection = wall.try_connect(client(step as u16));
                // The first to be refused starts the contention, and resends its SYN a second later.
                assert!(connection.is_some() || step < 50, "step {step} on {workers}: {policy}");
                wall.advance(millis(10));
                connection.into_iter().for_each(|mut connection| connection.close());
                wall.advance(millis(10));
            }
        }
    }
}

#[test]
fn a_cap_is_all_there_for_udp_again_once_tcp_no_longer_wants_it() {
    let wall = Wall::new(2, "[global]\nmax_connections = 100");
    let open_udp = || (0..200).filter(|&n| wall.crosses(Outside, wall.path(forged(n)).udp(Outside, 60))).count();
    assert_eq!(open_udp(), 100);
    assert!(wall.try_connect(client(1)).is_none());
    wall.advance(millis(300));
    assert_eq!((wall.active(), wall.noticed("unproven_evicted"), open_udp()), (75, 25, 0));
    wall.advance(seconds(5));
    assert_eq!(open_udp(), 25);
}

#[test]
fn a_worker_that_is_behind_queues_little_of_a_flood_and_still_passes_the_limits_rate() {
    // Bursts of 31 show that the worker keeps up.
    let [calm, behind] = [31, 32].map(|burst| {
        let wall = Wall::new(1, "[global]\nbandwidth_kbps = 8_000");
        let paths: Vec<_> = (0..2_000).map(|number| wall.path(client(number))).collect();
        let mut datagrams = paths.iter().cycle().map(|path| path.udp(Outside, 100));
        let mut flood = |bursts| {
            for _ in 0..bursts {
                wall.send_burst(Outside, datagrams.by_ref().take(burst).collect());
                wall.leap(millis(1));
            }
            wall.take().len()
        };
        flood(1_500);
        // 10,000 a second.
        let passed = flood(500);
        assert!((4_900..=5_100).contains(&passed), "{passed}");
        wall.stats().packets.held
    });
    assert!(calm > 500 && behind < 10, "{calm} and {behind} packets wait");
}
