//! Budgets that are read from one control and advanced in another.

use std::time::Duration;

use ratewall_shared::budgets::LimitBudgets;
use ratewall_shared::policy::Count;

use crate::workers::{SECOND, Workers, policy};

const HOUR: Duration = Duration::from_secs(3_600);

fn start(keys: &str) -> Workers {
    Workers::new(2, &policy(&format!("[[rule]]\nname = 'daily'\naction = 'drop'\n{keys}")))
}

/// How many of `offered` requests pass.
fn offer(workers: &mut Workers, client: usize, offered: usize) -> usize {
    (0..offered).filter(|n| workers.all[n % 2].offer(Count::Requests, client, 0, workers.now)).count()
}

fn read(workers: &Workers) -> Vec<LimitBudgets> {
    workers.control.budgets(Duration::from_secs(1), workers.now)
}

fn resume(keys: &str, saved: &[LimitBudgets], age: Duration) -> Workers {
    let workers = start(keys);
    assert_eq!(workers.control.advance(saved, age, 0), 0);
    workers
}

#[test]
fn spent_tokens_carry_over_and_refill_with_the_time_between() {
    for key in ["", "key = '$ip'"] {
        let rule = |rate: &str| format!("{key}\nrate = '{rate}'");
        let mut before = start(&rule("1000/day"));
        before.advance(500 * SECOND);
        assert_eq!(offer(&mut before, 0, 900), 900);
        let saved = read(&before);
        let left = |rate, age| offer(&mut resume(&rule(rate), &saved, age), 0, 3_000);
        let ages = [Duration::from_millis(1), HOUR, 30 * HOUR];
        assert_eq!(ages.map(|age| left("1000/day", age)), [100, 141, 1_000]);
        assert_eq!(["2000/day", "10/day"].map(|rate| left(rate, ages[0])), [1_100, 0]);
    }
}

#[test]
fn advancing_never_gives_tokens_back_and_skips_a_limit_that_counts_something_else() {
    let mut workers = start("key = '$ip'\nrate = '10/day'");
    offer(&mut workers, 0, 2);
    let saved = read(&workers);
    offer(&mut workers, 0, 5);
    workers.control.advance(&saved, Duration::ZERO, 0);
    assert_eq!(offer(&mut workers, 0, 10), 3);
    assert_eq!(read(&resume("key = '$ip'\nrate = '10/day'\ncount = 'connections'", &saved, HOUR)), []);
}

#[test]
fn an_average_goes_on_in_its_interval() {
    let rule = "key = '$ip'\nrate = '5/h'\naverage = { interval = '1h' }";
    let mut before = start(rule);
    assert_eq!([offer(&mut before, 0, 6), offer(&mut before, 1, 5)], [6, 5]);
    let passes = |age, client| offer(&mut resume(rule, &read(&before), age), client, 1) == 1;
    assert_eq!([HOUR / 2, HOUR * 3 / 2, HOUR * 3].map(|age| passes(age, 0)), [true, false, true]);
    assert!(passes(HOUR * 3 / 2, 1));
}

#[test]
fn a_smaller_table_keeps_those_that_have_spent_most() {
    let rule = "key = '$ip'\nrate = '100/day'";
    let mut before = start(rule);
    offer(&mut before, 0, 1);
    let mut saved = read(&before);
    let one = saved[0].budgets[0];
    let key = |n: u32| ratewall_shared::budgets::BudgetKey::Digest(n.into());
    saved[0].budgets =
        (1..=100).map(|n| ratewall_shared::budgets::Budget { key: key(n), spent: n.into(), ..one }).collect();
    let after = start(rule);
    assert_eq!(after.control.advance(&saved, Duration::ZERO, 0), 36);
    let kept = read(&after).remove(0).budgets;
    assert!(kept.len() == 64 && kept.iter().all(|budget| budget.spent > 36.5));
}

#[test]
fn only_the_long_budgets_that_have_changed_are_given_as_changed() {
    let changed = |workers: &Workers| workers.control.changed_budgets(Duration::from_secs(1), workers.now);
    for rule in ["rate = '5/day'", "rate = '1/s'\nblock_for = '1h'", "rate = '5/h'\naverage = { interval = '1h' }"] {
        let mut workers = start(&format!("key = '$ip'\n{rule}"));
        (0..3).for_each(|client| _ = offer(&mut workers, client, 2));
        assert_eq!(changed(&workers), read(&workers), "{rule}");
        assert_eq!(changed(&workers), [], "{rule}");
        offer(&mut workers, 1, 1);
        assert_eq!(changed(&workers)[0].budgets, [read(&workers)[0].budgets[1]], "{rule}");
    }

    let mut workers = start("rate = '5/day'");
    offer(&mut workers, 0, 5);
    assert_eq!(changed(&workers)[0].budgets, read(&workers)[0].budgets);
    assert_eq!((offer(&mut workers, 0, 100), changed(&workers)), (0, Vec::new()));

    let mut workers = start("rate = '3/3s'");
    offer(&mut workers, 0, 3);
    assert_eq!((read(&workers).len(), changed(&workers).len()), (1, 0));
}
