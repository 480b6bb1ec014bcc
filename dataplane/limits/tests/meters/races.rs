//! Real threads at the same meters, with the clock stopped.

use std::sync::Barrier;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use ratewall_shared::policy::{Count, Rate};
use ratewall_shared::stats::Stats;

use crate::workers::{COUNTS, SECOND, SERVICE, Worker, Workers, policy, tokens, with_rules};

const THREADS: usize = 4;
const NOW: u64 = SECOND;
const BYTES: u32 = 100;
const BURST: usize = 50_000;

/// Counts the steps during which another thread began one. On a busy machine, a short race may have none.
#[derive(Default)]
struct Track {
    last_thread: AtomicUsize,
    overlaps: AtomicUsize,
}

impl Track {
    /// Repeats `round` until its threads have overlapped plenty or `patience` ends, but in any case until they have
    /// overlapped at all. Preemption sees to that even on one core.
    fn repeat(patience: Duration, round: impl Fn(&Self)) {
        let (track, start) = (Self::default(), Instant::now());
        while track.overlaps.load(Relaxed) < if start.elapsed() < patience { 20_000 } else { 10 } {
            assert!(start.elapsed() < Duration::from_secs(60), "the threads have not overlapped");
            round(&track);
        }
    }

    /// Has every worker take `steps` on a thread of its own, and adds up what they return.
    fn race(&self, workers: &mut Workers, steps: usize, step: impl Fn(&mut Worker, usize) -> usize + Sync) -> usize {
        let start = &Barrier::new(workers.all.len());
        let run = &|thread, worker: &mut Worker| {
            start.wait();
            let tracked = |number| {
                self.last_thread.store(thread, Relaxed);
                let count = step(worker, number);
                if self.last_thread.load(Relaxed) != thread {
                    self.overlaps.fetch_add(1, Relaxed);
                }
                count
            };
            (0..steps).map(tracked).sum::<usize>()
        };
        std::thread::scope(|scope| {
            let spawn = |(thread, worker)| scope.spawn(move || run(thread, worker));
            let threads: Vec<_> = workers.all.iter_mut().enumerate().map(spawn).collect();
            threads.into_iter().map(|thread| thread.join().expect("no panic")).sum()
        })
    }
}

fn passing(worker: &mut Worker, count: Count, attempts: usize) -> usize {
    (0..attempts).filter(|_| worker.offer(count, 0, BYTES, NOW)).count()
}

/// A rate of `per_second` connections, requests or packets, with room for `BURST` of them.
fn rate(count: Count, per_second: u64) -> Rate {
    let each = u64::from(tokens(count, BYTES));
    Rate { burst: BURST as u64 * each, ..Rate::per_second(per_second * each) }
}

#[test]
fn a_cap_is_never_exceeded_and_returns_to_zero() {
    const CAP: usize = 3;
    let caps = [
        format!("[global]\nmax_connections = {CAP}\n{SERVICE}"),
        format!("[client]\nmax_connections = {CAP}\n{SERVICE}"),
        format!("[global]\nmax_connections = {}\n{SERVICE}max_connections = {CAP}", CAP + 1),
        format!("{SERVICE}[[rule]]\ncount = 'connections'\nkey = '$ip'\nconcurrent = {CAP}"),
    ];
    for toml in caps {
        Track::repeat(Duration::from_secs(1), |track| {
            let mut workers = Workers::new(THREADS, &policy(&toml));
            // All contend for the last place.
            let held: Vec<_> = (1..CAP).map(|_| workers.all[0].open(0, NOW).expect("room")).collect();
            let inside = AtomicUsize::new(held.len());
            let admitted = track.race(&mut workers, 20_000, |worker, _| {
                let Some(flow) = worker.open(0, NOW) else { return 0 };
                assert!(inside.fetch_add(1, SeqCst) < CAP, "over the cap: {toml}");
                (0..4).for_each(|_| std::hint::spin_loop());
                inside.fetch_sub(1, SeqCst);
                worker.close(flow, NOW);
                1
            });
            assert!(admitted > 0, "{toml}");
            held.into_iter().for_each(|flow| workers.all[0].close(flow, NOW));

            let mut stats = Stats::default();
            workers.control.fill_stats(&mut stats);
            assert_eq!(stats.services[0].active, 0, "{toml}");
            assert_eq!((0..2 * CAP).filter_map(|turn| workers.all[turn % THREADS].open(0, NOW)).count(), CAP, "{toml}");
        });
    }
}

#[test]
fn a_bucket_admits_exactly_its_burst() {
    for count in COUNTS {
        for is_keyed in [false, true] {
            Track::repeat(Duration::from_millis(200), |track| {
                let mut workers = Workers::new(THREADS, &with_rules("", count, &[(rate(count, 1_000), is_keyed)]));
                let admitted = track.race(&mut workers, BURST / 3, |worker, _| passing(worker, count, 1));
                assert_eq!(admitted, BURST, "{count:?}, keyed: {is_keyed}");
            });
        }
    }
}

#[test]
fn a_leased_bucket_admits_its_burst_less_what_is_set_aside_for_leases() {
    /// 250 µs of the rate.
    const SET_ASIDE: usize = 250;
    for count in COUNTS {
        Track::repeat(Duration::from_millis(200), |track| {
            let mut workers = Workers::new(THREADS, &with_rules("", count, &[(rate(count, 1_000_000), false)]));
            let raced = track.race(&mut workers, BURST / 3, |worker, step| {
                if step % 100 == 0 {
                    worker.publish();
                }
                passing(worker, count, 1)
            });
            workers.all.iter_mut().for_each(Worker::publish);
            assert_eq!(raced + passing(&mut workers.all[0], count, BURST), BURST - SET_ASIDE, "{count:?}");
        });
    }
}

/// A client's bucket is charged before the box's cap is taken, so losing the race for the cap means a refund.
#[test]
fn losing_a_race_for_one_limit_costs_nothing_in_another() {
    let toml = format!("[global]\nmax_connections = 1\n[client]\nconnections_per_second = {BURST}");
    Track::repeat(Duration::from_secs(2), |track| {
        let mut workers = Workers::new(THREADS, &policy(&toml));
        let raced = track.race(&mut workers, BURST / THREADS, |worker, _| passing(worker, Count::Connections, 1));
        assert_eq!(raced + passing(&mut workers.all[0], Count::Connections, BURST + 1), BURST);
    });
}
