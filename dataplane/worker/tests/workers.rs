//! The poll loop on in-memory ports.

mod common;

use std::sync::atomic::Ordering;
use std::thread;
use std::time::{Duration, Instant};

use common::{Bench, POISON, SERVER, Shape, client, dropped, udp};
use ratewall_engine::{HeapPool, Side};
use ratewall_shared::dataplane::Dataplane;
use ratewall_shared::policy::Policy;

const WORKER_COUNTS: [usize; 3] = [1, 2, 4];

fn capped(max_connections: u64) -> Policy {
    let mut policy = Policy::default();
    policy.global.max_connections = max_connections;
    policy
}

/// Sends datagrams both ways, with replies on another queue than their requests.
fn assert_transparent(shape: Shape) {
    const FLOWS: usize = 64;
    let mut bench = Bench::start(shape, &Policy::default(), || HeapPool);
    for side in Side::BOTH {
        let frame = |flow, serial: u8| match side {
            Side::Outside => udp(client(flow), SERVER, &[serial]),
            Side::Inside => udp(SERVER, client(flow), &[serial]),
        };
        for serial in 0..20 {
            for flow in 0..FLOWS {
                bench.offer(side, flow + side as usize, frame(flow, serial));
            }
        }
        bench.settle();
        let sent = bench.sent(side.other());
        assert_eq!(sent.len(), 20 * FLOWS);
        for flow in 0..FLOWS {
            let expected: Vec<_> = (0..20).map(|serial| frame(flow, serial)).collect();
            assert!(sent.iter().filter(|frame| expected.contains(frame)).eq(&expected));
        }
    }
    let stats = bench.settle();
    assert_eq!(stats.connections.admitted, FLOWS as u64);
    assert_eq!(stats.packets.handed_over > 0, shape.sizes.workers > 1);
    assert_eq!(stats.workers.len(), shape.sizes.workers);
}

#[test]
fn frames_cross_once_unchanged_and_in_order_whichever_queue_they_arrive_on() {
    for workers in WORKER_COUNTS {
        assert_transparent(Shape::workers(workers));
    }
}

#[test]
fn workers_without_a_transmit_queue_send_through_one_that_has() {
    for (workers, tx_queues) in [(2, 1), (4, 1), (4, 3)] {
        assert_transparent(Shape { tx_queues, ..Shape::workers(workers) });
    }
}

#[test]
fn a_cap_is_exact_however_flows_fall_on_queues() {
    for workers in WORKER_COUNTS {
        for (cap, spread) in [(10, 0), (10, 1), (1, 0), (1, 1)] {
            let mut bench = Bench::start(Shape::workers(workers), &capped(cap), || HeapPool);
            for flow in 0..40 {
                bench.offer(Side::Outside, flow * spread, udp(client(flow), SERVER, b"?"));
            }
            assert_eq!(bench.settle().connections.refused_concurrency, 40 - cap);
            assert_eq!(bench.sent(Side::Inside).len() as u64, cap);
        }
    }
}

#[test]
fn a_policy_binds_when_apply_returns_and_swapping_loses_nothing() {
    for workers in WORKER_COUNTS {
        let mut bench = Bench::start(Shape::workers(workers), &capped(100), || HeapPool);
        for cap in 100..110 {
            for packet in 0..200 {
                bench.offer(Side::Outside, packet, udp(client(packet % 8), SERVER, b"?"));
            }
            bench.workers.apply(&capped(cap)).unwrap();
        }
        assert_eq!(bench.settle().packets.sent, 2000);

        bench.workers.apply(&capped(5)).unwrap();
        for flow in 0..40 {
            bench.offer(Side::Outside, flow, udp(client(flow), SERVER, b"?"));
        }
        let stats = bench.settle();
        assert_eq!((stats.packets.sent, stats.connections.refused_concurrency), (2008, 32));
    }
}

#[test]
fn what_a_blocked_port_refuses_is_counted_and_a_reset_clears_the_count() {
    let mut bench = Bench::start(Shape::workers(2), &Policy::default(), || HeapPool);
    bench.tx_blocked.store(true, Ordering::Relaxed);
    for flow in 0..100 {
        bench.offer(Side::Outside, flow, udp(client(flow), SERVER, b"?"));
    }
    assert_eq!(dropped(&bench.settle(), "tx_full"), 100);

    bench.workers.reset_stats();
    let stats = bench.workers.stats();
    assert_eq!((stats.packets.received, dropped(&stats, "tx_full")), (0, 0));
    assert_eq!(stats.connections.active, 100);
}

#[test]
fn a_worker_that_dies_fails_the_dataplane() {
    let mut bench = Bench::start(Shape::workers(2), &Policy::default(), || HeapPool);
    assert_eq!(bench.workers.tick(), Ok(()));
    bench.offer(Side::Outside, 1, POISON.to_vec());
    let deadline = Instant::now() + Duration::from_secs(60);
    while bench.workers.tick().is_ok() && Instant::now() < deadline {
        thread::sleep(Duration::from_millis(2));
    }
    assert!(bench.workers.tick().unwrap_err().starts_with("worker 1 "));
    assert!(bench.workers.apply(&capped(1)).is_err());
}

#[test]
fn only_rounds_that_move_packets_are_busy() {
    let mut bench = Bench::start(Shape::workers(1), &Policy::default(), || HeapPool);
    let mut later =
        |than: u64| common::wait_for(&mut bench.workers, |stats| stats.workers[0].elapsed_ns > than + 5_000_000);
    assert_eq!(later(0).workers[0].busy_ns, 0);
    bench.offer(Side::Outside, 0, udp(client(1), SERVER, b"x"));
    let settled = bench.settle().workers[0].elapsed_ns;
    let mut later =
        |than: u64| common::wait_for(&mut bench.workers, |stats| stats.workers[0].elapsed_ns > than + 5_000_000);
    let worked = later(settled).workers.remove(0);
    assert!(worked.busy_ns > 0 && worked.busy_ns < worked.elapsed_ns, "{worked:?}");
    assert_eq!(later(worked.elapsed_ns).workers[0].busy_ns, worked.busy_ns);
}
