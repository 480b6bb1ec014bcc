//! Policing and shaping.

use std::net::IpAddr;
use std::time::Duration;

use ratewall_engine::{Side, Sizes};

use crate::harness::*;

const POLICE: &str = "[options]\nbandwidth = 'police'\n";
const ETHERNET: usize = 14;

/// Each millisecond, offers so many packets of such a size on each path. Returns the IP bytes that
/// each gets through in a second, once the burst is spent.
fn throughput<const N: usize>(wall: &Wall, offers: [(Path, usize, usize); N]) -> [usize; N] {
    let frames = offers.map(|(path, _, size)| path.udp(Outside, size));
    for _ in 0..2 {
        wall.take();
        for _ in 0..1_000 {
            for (frame, (_, count, _)) in frames.iter().zip(offers) {
                wall.send_burst(Outside, vec![frame.clone(); count]);
            }
            wall.advance(millis(1));
        }
    }
    let seen = wall.take();
    frames.map(|frame| seen.iter().filter(|seen| seen.frame == frame).count() * (frame.len() - ETHERNET))
}

#[track_caller]
fn assert_near(actual: usize, expected: usize, tolerance: f64) {
    assert!(actual.abs_diff(expected) as f64 <= expected as f64 * tolerance, "{actual} is not near {expected}");
}

#[test]
fn twice_the_rate_is_held_to_a_thousandth_at_3_40_and_100_gbit() {
    const PACKET: usize = 9_000;
    for (gigabits, workers) in [(3, 1), (40, 2), (100, 4)] {
        let (rate, kbps) = (gigabits * 125_000_000, gigabits * 1_000_000);
        let rule = format!("[[rule]]\ncount = 'bytes'\nrate = '{gigabits}Gbit/s'\nburst = 1_000_000\naction = 'drop'");
        // The first has leases, and a burst of 250 ms that takes few packets only at the lowest rate.
        let global = (gigabits == 3).then(|| (format!("{POLICE}[global]\nbandwidth_kbps = {kbps}"), rate / 4));
        for (policy, burst) in global.into_iter().chain([(rule, 1_000_000)]) {
            let wall = Wall::new(workers, &policy);
            let frames: Vec<_> = (0..8).map(|n| wall.path(client(n)).udp(Outside, PACKET)).collect();
            let gap = Duration::from_nanos((frames.len() * PACKET * 8 / (2 * gigabits)) as u64);
            let (rounds, mut passed) = (5_000, 0);
            for _ in 0..rounds {
                wall.advance(gap);
                wall.send_burst(Outside, frames.clone());
                passed += wall.take().len() * PACKET;
            }
            let allowed = burst + rate * (gap * (rounds - 1)).as_nanos() as usize / 1_000_000_000;
            assert!(passed <= allowed, "{passed} is more than {allowed}: {policy}");
            assert_near(passed, allowed, 0.001);
        }
    }
}

#[test]
fn a_limit_holds_at_every_level_shaped_or_policed() {
    let service = "[[service]]\nname = 'web'\naddress = '192.0.2.10'\nport = 80\nprotocol = 'udp'";
    for (workers, mode) in [(1, ""), (4, ""), (4, POLICE)] {
        for level in ["[global]", "[client]", service] {
            let wall = Wall::new(workers, &format!("{mode}{level}\nbandwidth_kbps = 16_000"));
            let passed = throughput(&wall, [(); 4].map(|()| (wall.path(client(1)), 1, 1_000)));
            assert_near(passed.iter().sum(), 2_000_000, 0.002);
            wall.advance(seconds(1));
            assert_eq!(wall.stats().packets.held, 0);
        }
    }
}

#[test]
fn both_directions_are_added_in_ip_bytes() {
    // The policer's smallest burst is 15,000 bytes.
    let wall = Wall::new(2, &format!("{POLICE}[client]\nbandwidth_kbps = 16"));
    let path = Path { tags: QINQ, ..wall.path(client(1)) };
    let crossing = [Outside, Inside].repeat(100).into_iter().filter(|&from| wall.crosses(from, path.udp(from, 150)));
    assert_eq!(crossing.count(), 100);
}

#[test]
fn packets_that_a_client_limit_drops_cost_the_box_nothing() {
    let wall = Wall::new(2, &format!("{POLICE}[global]\nbandwidth_kbps = 16_000\n[client]\nbandwidth_kbps = 8_000"));
    let [greedy, modest] = throughput(&wall, [(wall.path(client(1)), 20, 1_000), (wall.path(client(2)), 1, 900)]);
    assert_near(greedy, 1_000_000, 0.002);
    assert_eq!(modest, 900_000);
}

#[test]
fn the_shaper_shares_bytes_evenly_whatever_flows_offer() {
    let wall = Wall::new(1, "[global]\nbandwidth_kbps = 12_000");
    let offers = [(10, 1_500), (1, 1_000), (8, 100)].map(|(count, size)| (wall.path(client(1)), count, size));
    throughput(&wall, offers).into_iter().for_each(|bytes| assert_near(bytes, 500_000, 0.01));
}

#[test]
fn the_shaper_shares_evenly_however_flows_fall_on_workers() {
    for (workers, level) in [(2, "global"), (4, "global"), (4, "client")] {
        let wall = Wall::new(workers, &format!("[{level}]\nbandwidth_kbps = 16_000"));
        let passed = throughput(&wall, [1_500, 1_500, 1_000, 700, 1_500].map(|size| (wall.path(client(1)), 1, size)));
        assert!(wall.stats().workers.iter().all(|worker| worker.flows < 5));
        passed.into_iter().for_each(|bytes| assert_near(bytes, 400_000, 0.05));
        assert_near(passed.iter().sum(), 2_000_000, 0.002);
    }
}

/// A UDP flow whose server has answered.
fn answered(wall: &Wall, client: IpAddr) -> Path {
    let path = wall.path(client);
    Side::BOTH.into_iter().for_each(|from| wall.send(from, path.udp(from, 48)));
    path
}

#[test]
fn a_full_limit_is_shared_by_client_and_then_by_flow() {
    // The first client is nine addresses of one /64.
    let address = |n| if n < 9 { ip(&format!("2001:db8:1::{n}")) } else { client(1 + u16::from(n > 9)) };
    for workers in WORKERS {
        let wall = Wall::new(workers, "[global]\nbandwidth_kbps = 10_800");
        let passed: [_; 12] = throughput(&wall, std::array::from_fn(|n| (answered(&wall, address(n)), 1, 1_000)));
        assert!(wall.stats().workers.iter().all(|worker| worker.flows > 0));
        for flows in [&passed[..9], &passed[9..10], &passed[10..]] {
            assert_near(flows.iter().sum(), 450_000, 0.03);
            flows.iter().for_each(|&bytes| assert_near(bytes, 450_000 / flows.len(), 0.08));
        }
        assert_near(passed.iter().sum(), 1_350_000, 0.002);
    }
}

#[test]
fn a_limit_on_each_client_or_flow_leaves_a_full_limit_shared_by_client() {
    let by_flow = "[[rule]]\ncount = 'bytes'\nkey = '$flow'\nrate = '5Mbit/s'\nburst = 30_000";
    for (workers, inner) in WORKERS.into_iter().flat_map(|n| [(n, "[client]\nbandwidth_kbps = 5_000"), (n, by_flow)]) {
        let wall = Wall::new(workers, &format!("[global]\nbandwidth_kbps = 8_000\n{inner}"));
        let offer = |n| (answered(&wall, client(1 + u16::from(n == 9))), 1, 1_000);
        let passed: [_; 10] = throughput(&wall, std::array::from_fn(offer));
        assert_near(passed[9], 500_000, 0.03);
    }
}

#[test]
fn a_client_whose_flows_would_fill_the_buffers_leaves_another_its_half() {
    for workers in WORKERS {
        let sizes = Sizes { workers, max_held: 128, ..SIZES };
        let wall = Wall::with_sizes(sizes, "[global]\nbandwidth_kbps = 8_000");
        let offer = |n| (answered(&wall, client(1 + u16::from(n == 60))), 1, 1_000);
        let passed: [_; 61] = throughput(&wall, std::array::from_fn(offer));
        assert_near(passed[60], 500_000, 0.03);
    }
}

#[test]
fn udp_that_gets_no_answer_is_shared_by_client_too() {
    let wall = Wall::new(1, "[global]\nbandwidth_kbps = 9_600");
    let offers = [1, 2, 2, 2, 2].map(|n| (wall.path(client(n)), 1, 1_000));
    assert_near(throughput(&wall, offers)[0], 600_000, 0.01);
}

/// At 1,600 kbit/s, with the bucket's burst spent.
fn slow_connection(wall: &Wall) -> Connection<'_> {
    let connection = wall.connect_on(wall.path(client(1)).to_port(22));
    wall.send_burst(Outside, vec![wall.path(client(1)).udp(Outside, 1_000); 9]);
    connection
}

fn run(wall: &Wall, connection: &mut Connection<'_>, milliseconds: u64) {
    for _ in 0..milliseconds {
        wall.advance(millis(1));
        connection.deliver();
    }
}

#[test]
fn a_page_that_is_sent_at_once_loses_nothing_and_is_acknowledged_as_it_arrives() {
    let wall = Wall::new(1, "[client]\nbandwidth_kbps = 1_600");
    let mut connection = slow_connection(&wall);
    connection.send(Inside, [1; 35_000]);
    run(&wall, &mut connection, 100);
    let (received, acknowledged) = (connection.client.received.len(), connection.server.acknowledged);
    assert!(received > 15_000 && received - acknowledged <= 1_400, "{acknowledged} of {received}");
    run(&wall, &mut connection, 200);
    assert_eq!((connection.server.acknowledged, wall.dropped("shaper_full")), (35_000, 0));
}

#[test]
fn a_burst_that_is_too_long_keeps_its_end_which_tells_of_the_loss() {
    let wall = Wall::new(1, "[client]\nbandwidth_kbps = 1_600");
    let mut connection = slow_connection(&wall);
    connection.send(Inside, [1; 280_000]);
    connection.finish(Inside);
    wall.advance(seconds(1));
    let segments: Vec<_> = wall.take().iter().filter_map(|seen| seen.segment(&connection.path)).collect();
    assert!(segments.len() > 20 && segments.last().unwrap().has(FIN));
    assert!(segments.windows(2).all(|pair| pair[0].seq.wrapping_add(pair[0].data.len() as u32) == pair[1].seq));
    assert!(wall.dropped("shaper_full") > 100 && wall.dropped("shaper_timeout") == 0);
}

#[test]
fn a_resent_segment_outlasts_the_new_ones_that_fill_its_queue() {
    let wall = Wall::new(1, "[client]\nbandwidth_kbps = 64");
    let mut connection = wall.connect_on(wall.path(client(1)).to_port(22));
    connection.send(Inside, [1; 14_000]);
    let gap = connection.client.received.len();
    assert!(gap < 14_000 && wall.dropped("shaper_full") > 0);
    connection.transmit(Inside, gap..gap + 1_400);
    connection.send(Inside, [1; 14_000]);
    run(&wall, &mut connection, 300);
    assert_eq!(connection.client.received.len(), gap + 1_400);
}

#[test]
fn a_segment_that_is_resent_while_it_waits_takes_no_bandwidth() {
    let wall = Wall::new(1, "[client]\nbandwidth_kbps = 16");
    let mut connection = wall.connect_on(wall.path(client(1)).to_port(22));
    connection.send(Inside, [1; 4_200]);
    (0..3).for_each(|_| connection.transmit(Inside, 2_800..4_200));
    assert_eq!(wall.dropped("delay_duplicate"), 3);
    run(&wall, &mut connection, 2_000);
    assert_eq!((connection.server.acknowledged, wall.stats().packets.held), (4_200, 0));
}

#[test]
fn a_lasting_queue_holds_a_tenth_of_a_second() {
    let wall = Wall::new(1, "[client]\nbandwidth_kbps = 8_000");
    throughput(&wall, [(wall.path(client(1)), 2, 1_000)]);
    assert_near(wall.stats().packets.held as usize, 100, 0.02);
}

#[test]
fn a_flow_gets_the_whole_limit_once_those_on_other_workers_have_gone() {
    let wall = Wall::new(4, "[global]\nbandwidth_kbps = 8_000");
    let offers = [(); 6].map(|()| (wall.path(client(1)), 1, 1_500));
    throughput(&wall, offers);
    assert_near(throughput(&wall, [offers[0]])[0], 1_000_000, 0.002);
}

#[test]
fn a_light_flow_loses_nothing_beside_a_flood() {
    for workers in WORKERS {
        let wall = Wall::new(workers, "[global]\nbandwidth_kbps = 8_000");
        let offers = [(5, 1_500), (5, 1_500), (1, 100)].map(|(count, size)| (wall.path(client(1)), count, size));
        assert_near(throughput(&wall, offers)[2], 100_000, 0.02);
    }
}

#[test]
fn shaped_packets_keep_their_order_and_a_close_waits_its_turn() {
    let wall = Wall::new(2, "[client]\nbandwidth_kbps = 1_000");
    let mut connection = wall.connect_on(wall.path(client(1)).to_port(22));
    connection.send(Inside, [1; 14_000]);
    connection.finish(Inside);
    assert!(wall.stats().packets.held > 0);
    wall.advance(millis(200));
    let segments: Vec<_> =
        wall.take().iter().filter_map(|seen| seen.segment(&connection.path).filter(|_| seen.to == Outside)).collect();
    assert!(segments.windows(2).all(|pair| pair[0].seq.wrapping_add(pair[0].data.len() as u32) == pair[1].seq));
    assert_eq!(
        connection.client.received.len() + segments.iter().map(|segment| segment.data.len()).sum::<usize>(),
        14_000
    );
    assert!(segments.last().unwrap().has(FIN));
}

#[test]
fn the_shaper_keeps_within_its_share_of_the_buffers() {
    let wall = Wall::with_sizes(Sizes { max_held: 64, ..SIZES }, "[global]\nbandwidth_kbps = 100");
    (0..200).for_each(|n| wall.send_burst(Outside, vec![wall.path(client(n)).udp(Outside, 1_000); 4]));
    assert!((1..=64).contains(&wall.stats().packets.held) && wall.dropped("shaper_full") > 0);
    wall.advance(seconds(5));
    assert_eq!(wall.stats().packets.held, 0);
}
