//! Each kind of limit under overload, while all is well.

use ratewall_limits::{FlowLimits, TrafficVerdict};

use super::{Cluster, MILLISECOND, assert_near, rule};

#[test]
fn three_nodes_hold_one_rate_however_the_load_falls() {
    let (even, skewed, on_one) = ([1.0 / 3.0; 3], [0.9, 0.05, 0.05], [1.0, 0.0, 0.0]);
    let cases: [(_, _, &[_]); 3] =
        [("global", 1_000.0, &[even, on_one]), ("client", 50.0, &[skewed]), ("client", 5.0, &[even])];
    for (table, limit, splits) in cases {
        for &split in splits {
            let mut cluster = Cluster::new(3, &format!("[{table}]\nconnections_per_second = {limit}"));
            let admitted = cluster.offer(&split.map(|part| 3.0 * limit * part), 30);
            // The burst is one second's worth.
            assert_near(&format!("{table} {limit} {admitted:?}"), admitted.iter().sum(), 30.0 * limit, 0.99..=1.05);
            for (&count, part) in admitted.iter().zip(split).filter(|&(_, part)| part > 0.0) {
                assert!((0.3..=2.0).contains(&(count as f64 / (part * 30.0 * limit))), "{admitted:?}");
            }
        }
    }
}

#[test]
fn a_hundred_nodes_hold_one_rate() {
    let mut cluster = Cluster::new(100, "[global]\nconnections_per_second = 2_000");
    let rates: Vec<f64> = (1..=100).map(|rank| 6_000.0 / 5.187 / f64::from(rank)).collect();
    let seconds = std::env::var("RATEWALL_SECONDS").map_or(3, |seconds| seconds.parse().unwrap());
    let allowed = 2_000.0 * (seconds + 1) as f64;
    assert_near("100 nodes, with the burst", cluster.offer(&rates, seconds).iter().sum(), allowed, 0.95..=1.05);
}

#[test]
fn bandwidth_is_shared_and_a_new_node_gets_its_part() {
    for table in ["global", "client"] {
        let mut cluster = Cluster::new(3, &format!("[{table}]\nbandwidth_kbps = 200_000"));
        let (flows, mut bytes) = ([0, 1, 2].map(|node| cluster.open(node, 0).unwrap()), [0; 3]);
        cluster.run(10_000, |cluster| {
            let now = cluster.now();
            for node in 0..if now < 3_000 * MILLISECOND { 1 } else { 3 } {
                while cluster.nodes[node].limiter.for_flow(&mut { flows[node] }).unwrap().charge(
                    1_500,
                    || ratewall_limits::Origin::Proven,
                    now,
                ) == TrafficVerdict::Pass
                {
                    bytes[node] += 1_500;
                }
            }
        });
        assert_near(&format!("{table} bandwidth {bytes:?}"), bytes.iter().sum(), 250e6, 0.97..=1.04);
        assert!(bytes.iter().all(|&bytes| bytes > 30_000_000), "{bytes:?}");
    }
}

#[test]
fn a_block_reaches_every_node() {
    let mut cluster = Cluster::new(3, &rule("rate = '5/s'\nkey = '$ip'\nblock_for = '5s'"));
    assert_eq!((0..6).filter(|_| cluster.passes(0, 0)).count(), 5);
    cluster.wait(3_000);
    assert!(!cluster.passes(1, 0) && cluster.passes(1, 1));
    cluster.wait(2_200);
    assert!(cluster.passes(1, 0) && cluster.passes(2, 0));
}

#[test]
fn a_client_that_is_over_its_limit_only_in_sum_is_blocked() {
    let mut cluster = Cluster::new(3, &rule("rate = '10/s'\nkey = '$ip'\nblock_for = '1h'"));
    let admitted: usize = cluster.offer(&[7.0; 3], 3).iter().sum();
    assert!((10..=40).contains(&admitted), "{admitted}");
    assert_eq!(cluster.offer(&[7.0; 3], 1), [0; 3]);
}

#[test]
fn ten_nodes_that_each_see_little_of_a_client_hold_its_rate() {
    let mut cluster = Cluster::new(10, "[client]\nconnections_per_second = 10");
    assert_near("ten nodes, with the burst", cluster.offer(&[3.0; 10], 15).iter().sum(), 160.0, 0.95..=1.05);
}

#[test]
fn an_average_counts_every_node() {
    let mut cluster = Cluster::new(3, &rule("rate = '10/s'\naverage = { interval = '3s' }"));
    cluster.offer(&[8.0; 3], 4);
    assert_eq!(cluster.offer(&[8.0; 3], 3), [0; 3]);
}

#[test]
fn a_limit_of_node_scope_is_not_shared() {
    let mut cluster = Cluster::new(2, &rule("rate = '3/h'\nscope = 'node'"));
    assert_eq!((cluster.offer(&[10.0; 2], 3), cluster.reports), (vec![3, 3], 0));
}

#[test]
fn a_cap_is_shared_and_a_dead_nodes_places_come_back() {
    for table in ["global", "client"] {
        let mut cluster = Cluster::new(3, &format!("[{table}]\nmax_connections = 10"));
        let fill = |cluster: &mut Cluster, node, most| {
            let flows: Vec<FlowLimits> = (0..most).filter_map(|_| cluster.open(node, 0)).collect();
            cluster.wait(1_000);
            flows
        };
        let mut held = [(0, 1), (1, 6), (2, 9)].map(|(node, most)| fill(&mut cluster, node, most));
        assert_eq!(held.each_ref().map(Vec::len), [1, 6, 3]);
        cluster.close(2, held[2].remove(0));
        cluster.wait(200);
        assert_eq!(fill(&mut cluster, 0, 9).len(), 1);
        cluster.nodes[1].is_cut_off = true;
        cluster.wait(3_200);
        assert_eq!(fill(&mut cluster, 0, 9).len(), 6);
    }
}

#[test]
fn a_cap_under_churn_stays_near_it_and_starves_no_node() {
    let mut cluster = Cluster::new(3, "[global]\nmax_connections = 100");
    let (mut open, mut admitted, mut counts) =
        (std::collections::VecDeque::<(u64, usize, FlowLimits)>::new(), [0; 3], Vec::new());
    cluster.run(12_000, |cluster| {
        let now = cluster.now();
        while let Some(&(_, node, flow)) = open.front().filter(|(end, ..)| *end <= now) {
            open.pop_front();
            cluster.close(node, flow);
        }
        for (node, admitted) in admitted.iter_mut().enumerate().take(if now < 2_000 * MILLISECOND { 1 } else { 3 }) {
            if let Some(flow) = (cluster.some(0.25) > 0).then(|| cluster.open(node, 0)).flatten() {
                open.push_back((now + 500 * MILLISECOND, node, flow));
                *admitted += 1;
            }
        }
        counts.extend((now > 3_000 * MILLISECOND).then_some(open.len()));
    });
    assert_near(&format!("mean open {admitted:?}"), counts.iter().sum(), 100.0 * counts.len() as f64, 0.9..=1.05);
    assert_near("most open", counts.into_iter().max().unwrap(), 100.0, 0.95..=1.2);
    assert!(admitted.iter().all(|&count| count > 400), "{admitted:?}");
}

#[test]
fn a_flood_of_refusals_is_not_reported_in_every_exchange() {
    let mut cluster = Cluster::new(3, "[client]\nconnections_per_second = 5");
    assert_near("flooded, with the burst", cluster.offer(&[200.0; 3], 10).iter().sum(), 55.0, 0.9..=1.1);
    // Of 600 exchanges.
    assert!(cluster.reports < 200, "{}", cluster.reports);
}
