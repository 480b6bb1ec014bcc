//! A small pool of real mbufs, pushed many times over through the ways that a frame can end.

mod common;

use std::net::SocketAddrV4;
use std::sync::atomic::Ordering;

use common::{Bench, MAX_FRAME, SERVER, Shape, client, cores, dropped, tcp, udp};
use ratewall_dpdk::{Eal, Mempool, PoolConfig};
use ratewall_engine::{Side, Sizes};
use ratewall_shared::dataplane::Dataplane;
use ratewall_shared::policy::{BandwidthMode, ErrorResponse, Overflow, Policy, Quota};
use smoltcp::wire::TcpControl;

const MBUFS: usize = 512;
const GET: &[u8] = b"GET / HTTP/1.1\r\nHost: a\r\n\r\n";

type Traffic = Vec<(Side, Vec<u8>)>;

/// Datagrams from one client, each on a flow of its own if `new_flows`.
fn datagrams(count: usize, new_flows: bool, len: usize) -> Traffic {
    let from = |serial| SocketAddrV4::new(*client(0).ip(), if new_flows { serial } else { 1 });
    let datagram = |serial| (Side::Outside, udp(from(serial as u16), SERVER, &vec![0; len]));
    (1..=count).map(datagram).collect()
}

/// Connections that each shake hands and then send what `script` makes with `segment(seq, data)`.
fn connections(script: impl Fn(&dyn Fn(usize, &[u8]) -> Vec<u8>) -> Vec<Vec<u8>>) -> Traffic {
    let mut traffic = Vec::new();
    for number in 0..100 {
        let (up, down) = ((client(number), SERVER), (SERVER, client(number)));
        traffic.push((Side::Outside, tcp(up, TcpControl::Syn, -1, None, b"")));
        traffic.push((Side::Inside, tcp(down, TcpControl::Syn, -1, Some(0), b"")));
        let segment = |seq, data: &[u8]| tcp(up, TcpControl::None, seq as i32, Some(0), data);
        traffic.push((Side::Outside, segment(0, b"")));
        traffic.extend(script(&segment).into_iter().map(|frame| (Side::Outside, frame)));
    }
    traffic
}

fn limited(change: impl FnOnce(&mut Quota), bandwidth: BandwidthMode) -> Policy {
    let mut policy = Policy::default();
    policy.options.overflow = Overflow::Drop;
    policy.options.error_response = ErrorResponse::TooManyRequests;
    policy.options.bandwidth = bandwidth;
    change(&mut policy.global);
    policy
}

/// The reasons that some traffic must bring out, the policy, and the traffic.
fn scenarios() -> Vec<(&'static [&'static str], Policy, Traffic)> {
    use BandwidthMode::{Police, Shape};
    let requests = || limited(|quota| quota.requests_per_second = 1, Shape);
    let bandwidth = |mode| limited(|quota| quota.bandwidth_kbps = 100, mode);
    let (flows, bulk) = (|| datagrams(2000, true, 10), || datagrams(1000, false, 1000));
    let damaged = |mut frame: Vec<u8>| {
        *frame.last_mut().expect("a frame") ^= 1;
        frame
    };
    vec![
        (&["connection_rate"], limited(|quota| quota.connections_per_second = 1, Shape), flows()),
        (&["connection_concurrency"], limited(|quota| quota.max_connections = 1, Shape), flows()),
        (&["table_full"], limited(|_| (), Shape), flows()),
        (&["bandwidth"], bandwidth(Police), bulk()),
        (&["shaper_full"], bandwidth(Shape), bulk()),
        (&["oversize"], Policy::default(), datagrams(100, false, MAX_FRAME)),
        (
            &["request_refused", "refused_connection"],
            requests(),
            connections(|segment| vec![segment(0, GET), segment(GET.len(), GET)]),
        ),
        (&["bad_checksum"], requests(), connections(|segment| vec![damaged(segment(0, GET))])),
        (&["out_of_window"], requests(), connections(|segment| vec![segment(1 << 30, GET)])),
        (
            &["inspection_full"],
            requests(),
            connections(|segment| vec![segment(0, b"GET /"), segment(9, b"x"), segment(19, b"x")]),
        ),
    ]
}

#[test]
fn every_mbuf_comes_back_and_the_counters_balance() {
    let args = ["--no-huge", "--no-shconf", "--no-pci", "--no-telemetry", "-m64"].map(String::from);
    let eal = Eal::init(&cores(), &args).unwrap();
    let config = PoolConfig { mbufs: MBUFS, room: 2048, cache: 8, dma: false };
    let pool = Mempool::new(eal, config, None).unwrap();
    let sizes = Sizes { workers: 2, max_flows: 500, max_keys: 500, max_held: 32 };
    let shape = Shape { sizes, tx_queues: 2, handoff_backlog: 64, eal: Some(eal) };
    let mut received = 0;

    for (reasons, policy, traffic) in scenarios() {
        let mut bench = Bench::start(shape, &policy, || pool);
        for (serial, (side, frame)) in traffic.into_iter().enumerate() {
            // One at a time, so that a reply on another queue cannot overtake its request.
            bench.offer(side, serial, frame);
            if reasons != ["shaper_full"] {
                bench.wait_for(|_| true);
            }
            bench.tx_blocked.store(serial % 50 >= 40, Ordering::Relaxed);
        }
        let stats = bench.wait_for(|_| true);
        for reason in reasons {
            assert!(dropped(&stats, reason) > 0, "no {reason} in {:?}", stats.packets);
        }
        received += stats.packets.received;
        // Whatever is still shaped or waiting for a gap to fill comes back at the stop.
        drop(bench);
        assert_eq!(pool.in_use(), 0, "after {reasons:?}");
    }

    let cramped = Shape { tx_queues: 1, handoff_backlog: 1, ..shape };
    let mut bench = Bench::start(cramped, &Policy::default(), || pool);
    bench.tx_blocked.store(true, Ordering::Relaxed);
    for (serial, (side, frame)) in datagrams(10 * MBUFS, true, 10).into_iter().enumerate() {
        bench.offer(side, serial, frame);
    }
    let stats = bench.settle();
    assert!(dropped(&stats, "handoff_full") > 0 && dropped(&stats, "tx_full") > 0, "{stats:?}");
    assert_eq!(pool.in_use(), 0, "at rest, with the workers still running");
    assert_eq!(bench.workers.tick(), Ok(()));
    assert!(received >= 10 * MBUFS as u64);
}
