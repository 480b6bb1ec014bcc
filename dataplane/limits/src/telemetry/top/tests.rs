use super::*;
use crate::telemetry::sampler::{Sampler, budget};

struct Rig {
    top: Top,
    samples: Samples,
    sampler: Sampler,
}

impl Rig {
    fn new(budget: u64) -> Self {
        Self { top: Top::new(Coverage::Live, Time::ZERO), samples: Samples::new(1), sampler: Sampler::new(budget, 7) }
    }

    fn connect(&mut self, client: u32, admitted: bool, now: u64) {
        self.sampler.tick(now.into());
        if self.sampler.is_due(1) {
            let (count, second) = (self.sampler.pick(1, now.into()), (now / SECOND) as u32);
            let (client, stream) = (Address(client.into()), Stream::Connections);
            self.samples.push(Sample { client, second, count, size: 1, stream, admitted });
        }
    }

    fn list(&mut self, measure: &str, seconds: u64, now: u64) -> TopList {
        self.top.collect(&self.samples, now.into());
        let mut lists = self.top.lists(|client| client.0.to_string()).into_iter();
        lists.find(|list| list.measure == measure && list.window_seconds == seconds).expect("such a list")
    }

    /// In 20 s, a million clients connect once. Between them, client n of `heavy` connects 4,000 n times, of which
    /// a quarter are blocked.
    fn crowd(&mut self, heavy: u32) {
        for light in 0..1_000_000 {
            let now = u64::from(light) * 20_000;
            self.connect(1_000 + light, true, now);
            for client in (1..=heavy).filter(|&client| light % 250 < client) {
                self.connect(client, light / 250 % 4 != 0, now);
            }
            if light % 5_000 == 0 {
                self.top.collect(&self.samples, now.into());
            }
        }
    }
}

#[test]
fn heavy_clients_stand_out_of_a_million_light_ones_within_the_stated_error() {
    const ALL: f64 = 1_220_000.0;
    for (budget, most_error) in [(u64::MAX, ALL / 400.0), (budget(1), ALL / 200.0)] {
        let mut rig = Rig::new(budget);
        rig.crowd(10);
        for (measure, share) in [("connections", 1.0), ("connections_per_second", 0.05)] {
            for seconds in [30, 300, 1_800] {
                let list = rig.list(measure, seconds, 20 * SECOND);
                assert!(list.error > 0.0 && list.error <= most_error * f64::sqrt(share), "{list:?}");
                assert_eq!(list.clients.len(), 10);
                for (client, rank) in list.clients.iter().zip((1..=10).rev()) {
                    let number: f64 = client.client.parse().expect("a number");
                    assert!(number == f64::from(rank) || (share < 1.0 && number <= 10.0), "{list:?}");
                    assert!((client.admitted - 3_000.0 * number * share).abs() <= list.error, "{list:?}");
                    assert!((client.blocked - 1_000.0 * number * share).abs() <= list.error, "{list:?}");
                }
            }
        }
        assert!(rig.top.current.iter().all(|summary| summary.clients.len() <= 1_600));
    }
}

#[test]
fn a_light_client_that_chance_picked_is_not_shown_as_heavy() {
    let mut rig = Rig::new(budget(1));
    rig.crowd(1);
    let list = rig.list("connections", 30, 20 * SECOND);
    assert!(list.clients[1..].iter().all(|client| client.admitted == 1.0), "{list:?}");
}

#[test]
fn each_window_forgets_in_its_own_time() {
    let mut rig = Rig::new(budget(1));
    rig.connect(1, true, 0);
    for (now, remembered) in [(29, 3), (30, 2), (299, 2), (300, 1), (1_799, 1), (1_800, 0)] {
        let lists = [30, 300, 1_800].map(|seconds| rig.list("connections", seconds, now * SECOND));
        assert_eq!(lists.iter().map(|list| list.clients.len()).sum::<usize>(), remembered, "at {now}");
    }
}

#[test]
fn what_a_full_queue_loses_is_in_the_error() {
    let mut rig = Rig::new(u64::MAX);
    (0..50_000).for_each(|_| rig.connect(1, true, 0));
    let list = rig.list("connections", 30, 0);
    assert_eq!((list.clients[0].admitted, list.error), (32_000.0, 18_000.0));
}
