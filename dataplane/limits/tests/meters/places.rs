//! Caps so large that workers keep the places of closed connections. They are exact all the same.

use ratewall_limits::FlowLimits;
use ratewall_shared::stats::Stats;

use crate::workers::{SERVICE, Worker, Workers, policy};

const CAP: usize = 900;

fn caps(cap: usize) -> [String; 2] {
    [format!("[global]\nmax_connections = {cap}\n{SERVICE}"), format!("{SERVICE}max_connections = {cap}")]
}

fn open(worker: &mut Worker, attempts: usize) -> Vec<FlowLimits> {
    (0..attempts).filter_map(|_| worker.open(0, 0)).collect()
}

fn churn(worker: &mut Worker, connections: usize) {
    open(worker, connections).into_iter().for_each(|flow| worker.close(flow, 0));
}

fn active(workers: &Workers) -> usize {
    let mut stats = Stats::default();
    workers.control.fill_stats(&mut stats);
    stats.services[0].active as usize
}

#[test]
fn one_worker_gets_the_whole_cap_while_the_others_are_idle() {
    for toml in caps(CAP) {
        let mut workers = Workers::new(4, &policy(&toml));
        workers.all.iter_mut().for_each(|worker| churn(worker, 50));
        assert_eq!(open(&mut workers.all[0], CAP + 1).len(), CAP);
        assert!(workers.all.iter_mut().all(|worker| open(worker, 1).is_empty()));
    }
}

#[test]
fn kept_places_are_not_shown_as_open_and_a_refusal_loses_none() {
    let mut workers = Workers::new(4, &policy(&format!("[client]\nmax_connections = 20\n{SERVICE}")));
    workers.all.iter_mut().for_each(|worker| churn(worker, 20));
    assert_eq!(open(&mut workers.all[0], 5).len() + open(&mut workers.all[1], 30).len(), 20);
    assert_eq!(active(&workers), 20);
}

#[test]
fn a_reload_that_lowers_a_cap_finds_no_place_kept() {
    for (before, after) in caps(CAP).into_iter().zip(caps(10)) {
        let mut workers = Workers::new(4, &policy(&before));
        workers.all.iter_mut().for_each(|worker| churn(worker, 50));
        workers.reload(&policy(&after));
        assert_eq!(open(&mut workers.all[0], 11).len(), 10);
    }
}

#[test]
fn racing_workers_neither_lose_nor_gain_a_place() {
    for toml in caps(CAP) {
        let mut workers = Workers::new(4, &policy(&toml));
        std::thread::scope(|scope| {
            for worker in &mut workers.all {
                scope.spawn(move || (0..100).for_each(|round| churn(worker, [30, 800][round % 2])));
            }
        });
        assert_eq!(open(&mut workers.all[0], CAP + 1).len(), CAP);
        assert_eq!(active(&workers), CAP);
    }
}
