//! Fast limits, of which workers lease batches: never above burst + rate × T, and at least 99% of rate × T.

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::TestRng;
use ratewall_shared::policy::{Count, Policy, Rate};

use crate::model::Bucket;
use crate::workers::{COUNTS, MILLISECOND, PUBLISH_NS, SECOND, SERVICE, Workers, policy, tokens, with_rules};

const OVERLOAD_NS: u64 = 100 * MILLISECOND;

#[derive(Clone, Copy, Debug)]
enum Level {
    Global,
    Service,
    Rule,
}

/// How the load falls on the workers.
#[derive(Clone, Copy, Debug)]
enum Spread {
    Even,
    OnOne,
    /// The others get just enough to take leases, and then sit on them.
    Trickle,
    /// All on one, which changes after so many nanoseconds.
    Moving(u64),
}

/// A limit of about `per_second`, and its bucket as the manual gives it.
fn limit(level: Level, count: Count, per_second: u64) -> (Policy, Rate) {
    let rate = Rate::per_second(per_second);
    let (setting, rate) = match (level, count) {
        (Level::Rule, _) | (_, Count::Packets) => {
            // Close to the smallest burst that is leased from.
            let rate = Rate { burst: per_second / 38, ..rate };
            return (with_rules("", count, &[(rate, false)]), rate);
        }
        (_, Count::Bytes) => {
            let kbps = per_second / 125;
            (format!("bandwidth_kbps = {kbps}"), Rate { count: kbps * 125, burst: kbps * 125 / 4, ..rate })
        }
        _ => (format!("{}_per_second = {per_second}", count.word()), rate),
    };
    let table = if matches!(level, Level::Global) { "[global]\n" } else { SERVICE };
    (policy(&format!("[options]\nbandwidth = 'police'\n{table}{setting}")), rate)
}

/// Traffic at one limit. All that passes is spent from the model, which panics if it is overdrawn.
struct Load {
    workers: Workers,
    model: Bucket,
    count: Count,
    rate: Rate,
    random: TestRng,
}

impl Load {
    /// The tokens that were offered, and whether they passed.
    fn offer(&mut self, worker: usize) -> (u64, bool) {
        // Larger packets at the highest rates keep their number down.
        let largest = (self.rate.count / 100_000).clamp(1_500, 65_535) as u32;
        let bytes = 64 + self.random.next_u32() % (largest - 63);
        let (tokens, now) = (tokens(self.count, bytes), self.workers.now);
        let passed = self.workers.all[worker].offer(self.count, 0, bytes, now);
        if passed {
            self.model.spend(tokens, now);
        }
        (tokens.into(), passed)
    }

    /// The worst case for the burst: every worker holds a lease beside a bucket that has refilled.
    fn take_the_burst(&mut self) {
        let size = self.workers.all.len();
        (0..size).for_each(|worker| assert!(self.offer(worker).1));
        self.workers.advance(MILLISECOND);
        (0..size).for_each(|worker| while self.offer(worker).1 {});
    }

    /// Offers `factor` times the rate, and returns the tokens that pass.
    fn overload(&mut self, factor: u64, spread: Spread) -> u64 {
        let (start, size) = (self.workers.now, self.workers.all.len() as u64);
        let (mut offered, mut admitted) = (0, 0);
        while self.workers.now < start + OVERLOAD_NS {
            let random = self.random.next_u64();
            let worker = match spread {
                Spread::Even => random,
                Spread::Trickle if random.is_multiple_of(2_000) => random / 2_000,
                Spread::OnOne | Spread::Trickle => 0,
                Spread::Moving(ns) => self.workers.now / ns,
            };
            let (tokens, passed) = self.offer((worker % size) as usize);
            offered += tokens;
            admitted += if passed { tokens } else { 0 };
            let due = u128::from(offered) * u128::from(SECOND) / u128::from(self.rate.count * factor);
            self.workers.advance(start + due as u64 - self.workers.now);
        }
        admitted
    }
}

/// From the lowest rate that four workers lease from; for bandwidth, up to 100 Gbit/s.
fn fast_rate(count: Count) -> BoxedStrategy<u64> {
    match count {
        Count::Bytes => prop_oneof![66_000_000..250_000_000_u64, 250_000_000..=12_500_000_000_u64].boxed(),
        _ => (130_000..300_000_u64).boxed(),
    }
}

fn spread() -> impl Strategy<Value = Spread> {
    let moving = (50_000..2 * PUBLISH_NS).prop_map(Spread::Moving);
    prop_oneof![Just(Spread::Even), Just(Spread::OnOne), Just(Spread::Trickle), moving]
}

proptest! {
    #![proptest_config(crate::seeded(48))]

    #[test]
    fn overload_gets_the_rate_and_no_more_however_it_is_spread(
        (count, per_second) in select(&COUNTS[..]).prop_flat_map(|count| (Just(count), fast_rate(count))),
        level in select(&[Level::Global, Level::Service, Level::Rule][..]),
        size in 1..=4_usize,
        spread in spread(),
        factor in 2..5_u64,
        random in Just(()).prop_perturb(|(), random| random),
    ) {
        let (policy, rate) = limit(level, count, per_second);
        let mut load = Load { workers: Workers::new(size, &policy), model: Bucket::new(rate), count, rate, random };
        load.take_the_burst();
        let (admitted, allowed) = (load.overload(factor, spread), rate.count / (SECOND / OVERLOAD_NS));
        prop_assert!(admitted * 100 >= allowed * 99, "{admitted} of {allowed}");
    }
}

#[test]
fn many_workers_lease_from_slower_limits_and_stay_as_accurate() {
    let spreads = [Spread::Even, Spread::OnOne, Spread::Trickle, Spread::Moving(MILLISECOND)];
    for (count, per_second) in [(Count::Bytes, 55_000_000), (Count::Requests, 103_000)] {
        let (policy, rate) = limit(Level::Global, count, per_second);
        for spread in spreads {
            let random = TestRng::deterministic_rng(Default::default());
            let mut load = Load { workers: Workers::new(32, &policy), model: Bucket::new(rate), count, rate, random };
            load.take_the_burst();
            let admitted: u64 = (0..5).map(|_| load.overload(2, spread)).sum();
            assert!(admitted * 100 >= rate.count / 2 * 99, "{count:?}, {spread:?}: {admitted}");
        }

        // While all but one sit on a lease, that one gets all but 2% of the burst.
        let mut workers = Workers::new(32, &policy);
        workers.all.iter_mut().for_each(|worker| assert!(worker.offer(count, 0, 64, 0)));
        let passed = (0..).take_while(|_| workers.all[0].offer(count, 0, 1_000, 0)).count() as u64;
        assert!(passed * u64::from(tokens(count, 1_000)) * 100 >= rate.burst * 98, "{count:?}: {passed}");
        assert!(workers.all[1].offer(count, 0, 1_000, 0), "{count:?} are not leased");
    }
}

/// Also shows that the rates above are leased from at all.
#[test]
fn a_lease_is_its_workers_own_until_that_publishes() {
    for count in COUNTS {
        let per_second = if count == Count::Bytes { 66_000_000 } else { 130_000 };
        let mut workers = Workers::new(4, &limit(Level::Rule, count, per_second).0);
        let [holder, other, ..] = &mut workers.all[..] else { unreachable!() };
        assert!(holder.offer(count, 0, 500, 0));
        assert!((0..per_second).any(|_| !other.offer(count, 0, 500, 0)));
        assert!(holder.offer(count, 0, 500, 0), "{count:?} are not leased");
        holder.publish();
        assert!(other.offer(count, 0, 500, 0) && other.offer(count, 0, 500, 0), "{count:?} are not given back");
    }
}

#[test]
fn what_a_client_is_refused_costs_a_leased_limit_nothing() {
    let quotas = [
        (Count::Connections, "connections_per_second", 130_000, 1_000),
        (Count::Requests, "requests_per_second", 130_000, 1_000),
        (Count::Bytes, "bandwidth_kbps", 1_040_000, 8_000),
    ];
    for (count, key, global, client) in quotas {
        let toml = format!(
            "[options]\nbandwidth = 'police'\n[global]\n{key} = {global}\n\
             [[client.override]]\nnetwork = '10.0.0.1/32'\n{key} = {client}"
        );
        let burst = if count == Count::Bytes { 32_500 } else { 130_000 };
        let mut workers = Workers::new(4, &policy(&toml));
        let mut passed =
            |client| (0..burst).filter(|turn| workers.all[turn % 4].offer(count, client, 1_000, 0)).count();
        let (abusive, other) = (passed(0), passed(1));
        assert_eq!(abusive, burst / 130, "{count:?}");
        // Less the 250 µs that are set aside for leases, and a packet for each worker.
        assert!((burst - 37..=burst).contains(&(abusive + other)), "{count:?}: {abusive} + {other} of {burst}");
    }
}
