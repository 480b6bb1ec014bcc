//! Limits too slow for leases give the model's verdicts, alone and together.

use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use ratewall_shared::policy::{Count, Rate};

use crate::model::Bucket;
use crate::workers::{CLIENTS, COUNTS, SERVICE, Workers, tokens, with_rules};

/// From 1 a day to 30,000 a second, or from 16 kbit/s to 128 Mbit/s.
fn slow_rate(count: Count) -> impl Strategy<Value = Rate> {
    let (counts, periods, bursts) = match count {
        Count::Bytes => (2_000..=16_000_000_u64, vec![1], 1_500..20_000_u64),
        _ => (1..=30_000, vec![1, 1, 7, 60, 3_600, 86_400], 1..20),
    };
    (counts, 0..15_u32, select(periods), bursts).prop_map(move |(many, halvings, seconds, burst)| Rate {
        count: (many >> halvings).max(if count == Count::Bytes { 2_000 } else { 1 }),
        period: Duration::from_secs(seconds),
        burst,
    })
}

#[derive(Clone, Copy, Debug)]
enum Pause {
    None,
    /// Until the model has room, give or take so many nanoseconds: where verdicts are closest.
    UntilRoom(i64),
    /// This many hundredths of the time in which the first rule earns what is offered.
    Earning(u64),
}

#[derive(Clone, Copy, Debug)]
struct Step {
    pause: Pause,
    worker: usize,
    client: usize,
    bytes: u32,
    /// Picks an open connection to close first, if there are that many.
    close: usize,
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let pause = prop_oneof![
        12 => Just(Pause::None),
        4 => select(vec![-1_100, -20, -1, 0, 1, 20]).prop_map(Pause::UntilRoom),
        4 => (0..200_u64).prop_map(Pause::Earning),
        1 => (0..3_000_u64).prop_map(Pause::Earning),
    ];
    let step = (pause, 0..12_usize, 0..CLIENTS, 40..=1_500_u32, 0..12_usize);
    vec(step.prop_map(|(pause, worker, client, bytes, close)| Step { pause, worker, client, bytes, close }), 100..300)
}

fn rules(count: Count) -> impl Strategy<Value = Vec<(Rate, bool)>> {
    vec((slow_rate(count), any::<bool>()), 1..=3)
}

/// Each rule's buckets: one for all, or one for each client.
struct Model {
    rules: Vec<Vec<Bucket>>,
    first: Rate,
}

impl Model {
    fn new(rules: &[(Rate, bool)]) -> Self {
        let buckets = |&(rate, is_keyed)| vec![Bucket::new(rate); if is_keyed { CLIENTS } else { 1 }];
        Self { rules: rules.iter().map(buckets).collect(), first: rules[0].0 }
    }

    fn buckets(&mut self, client: usize) -> impl Iterator<Item = &mut Bucket> {
        self.rules.iter_mut().map(move |buckets| {
            let index = client % buckets.len();
            &mut buckets[index]
        })
    }

    fn pause_ns(&mut self, step: &Step, tokens: u32, now: u64) -> u64 {
        match step.pause {
            Pause::None => 0,
            Pause::UntilRoom(offset) => {
                let waits = self.buckets(step.client).map(|bucket| bucket.wait(tokens, now));
                waits.fold(0, u64::max).saturating_add_signed(offset)
            }
            Pause::Earning(percent) => {
                self.first.period.as_nanos() as u64 * u64::from(tokens) / self.first.count * percent / 100
            }
        }
    }

    /// Only what passes is spent here, so a meter that charged for a refusal soon refuses without cause.
    fn follow(&mut self, passed: bool, client: usize, tokens: u32, now: u64) {
        if passed {
            self.buckets(client).for_each(|bucket| bucket.spend(tokens, now));
        } else {
            let has_cause = self.buckets(client).any(|bucket| bucket.may_refuse(tokens, now));
            assert!(has_cause, "client {client} was refused {tokens} at {now} ns, with room in {:?}", self.rules);
        }
    }
}

proptest! {
    #![proptest_config(crate::seeded(200))]

    #[test]
    fn rates_give_the_verdicts_of_exact_buckets(
        (count, rules) in select(&COUNTS[..]).prop_flat_map(|count| (Just(count), rules(count))),
        size in 1..=4_usize,
        steps in steps(),
    ) {
        let (mut workers, mut model) = (Workers::new(size, &with_rules("", count, &rules)), Model::new(&rules));
        for step in steps {
            let tokens = tokens(count, step.bytes);
            workers.advance(model.pause_ns(&step, tokens, workers.now));
            let passed = workers.all[step.worker % size].offer(count, step.client, step.bytes, workers.now);
            model.follow(passed, step.client, tokens, workers.now);
        }
    }

    #[test]
    fn caps_are_exact_and_neither_caps_nor_rates_pay_for_a_refusal(
        rules in rules(Count::Connections),
        (global, service, each) in (1..10_usize, 1..10_usize, 1..5_usize),
        size in 1..=4_usize,
        steps in steps(),
    ) {
        // The service has a cap only where that is the tighter one.
        let (total, each) = (global.min(service), each.min(global));
        let service = if service < global { service } else { 0 };
        let caps = [("[global]\n", global), ("[client]\n", each), (SERVICE, service)];
        let caps = caps.map(|(table, cap)| format!("{table}max_connections = {cap}\n")).concat();
        let mut workers = Workers::new(size, &with_rules(&caps, Count::Connections, &rules));
        let mut model = Model::new(&rules);
        let mut open = Vec::new();
        for step in steps {
            workers.advance(model.pause_ns(&step, 1, workers.now));
            let (worker, now) = (step.worker % size, workers.now);
            if step.close < open.len() {
                let (owner, _, flow): (usize, _, _) = open.swap_remove(step.close);
                workers.all[owner].close(flow, now);
            }
            let of_client = open.iter().filter(|(_, client, _)| *client == step.client).count();
            let flow = workers.all[worker].open(step.client, now);
            if open.len() == total || of_client == each {
                prop_assert!(flow.is_none(), "admitted beside {} open, {of_client} of them its own", open.len());
            } else {
                model.follow(flow.is_some(), step.client, 1, now);
            }
            open.extend(flow.map(|flow| (worker, step.client, flow)));
        }
    }
}
