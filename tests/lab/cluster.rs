//! Several ratewalls that share their limits through real Redis servers.

mod outages;
mod sharing;
mod stores;

use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crate::harness::redis::Node;
use crate::harness::{WEB, client, eventually, run};

/// Each client's budget lasts for a whole test, so what is left of it can be counted.
const HOURLY: &str = "[[rule]]\nname = 'hourly'\nkey = '$ip'\nrate = '10/h'\nstatus = 429\n";

/// Nodes take a second of silence for an outage, and a stall of the whole machine can make one.
const SPOILING_STALL: Duration = Duration::from_millis(500);

/// They mostly wait, so they run side by side. `RATEWALL_CASE` chooses those with that text in their names.
#[test]
fn cases() {
    macro_rules! named {
        ($($case:path),+ $(,)?) => { [$((stringify!($case), $case as fn())),+] };
    }
    let cases = named![
        sharing::three_nodes_hold_a_rate_however_the_load_falls,
        sharing::a_slow_limit_is_one_and_a_newcomer_finds_it_spent,
        sharing::bandwidth_and_a_cap_are_shared_and_a_dead_nodes_places_come_back,
        sharing::blocks_reach_the_other_node_and_differences_are_shown,
        outages::nodes_keep_to_their_shares_while_redis_is_down_or_slow,
        outages::an_emptied_redis_is_told_again_and_a_node_that_is_cut_off_comes_back,
        stores::a_wrong_password_is_reported_and_never_shown,
        stores::the_password_follows_a_reload,
        stores::a_policy_that_evicts_is_reported_without_config,
        stores::nodes_follow_a_sentinel_through_a_failover,
        stores::a_redis_cluster_serves,
    ];
    let wanted = std::env::var("RATEWALL_CASE").unwrap_or_default();
    let start = |(name, case): (&'static str, fn())| thread::Builder::new().name(name.into()).spawn(case).unwrap();
    let mut left: Vec<_> = cases.into_iter().filter(|(name, _)| name.contains(&wanted)).collect();
    assert!(!left.is_empty(), "no case has {wanted:?} in its name");
    for _ in 0..3 {
        let running: Vec<_> = left.iter().copied().map(start).collect();
        let stall = longest_stall_until(|| running.iter().all(JoinHandle::is_finished));
        left =
            left.into_iter().zip(running).filter_map(|(case, thread)| thread.join().is_err().then_some(case)).collect();
        if left.is_empty() || stall < SPOILING_STALL {
            break;
        }
        eprintln!("the machine stood still for {stall:?}, so the cases that failed run again");
    }
    assert!(left.is_empty(), "{:#?}", left.iter().map(|(name, _)| name).collect::<Vec<_>>());
}

fn longest_stall_until(is_over: impl Fn() -> bool) -> Duration {
    let mut longest = Duration::ZERO;
    while !is_over() {
        let start = Instant::now();
        thread::sleep(Duration::from_millis(20));
        longest = longest.max(start.elapsed());
    }
    longest
}

impl Node {
    /// How many requests of client `n` pass before one is refused.
    #[track_caller]
    fn spend(&self, n: u8) -> usize {
        (0..50).take_while(|_| self.lab.get(client(n), WEB, "/") == 200).count()
    }

    /// Waits for what `explain` says of a request of client `n`, which spends nothing.
    #[track_caller]
    fn wait_for_verdict(&self, n: u8, verdict: &str) {
        eventually(|| {
            thread::sleep(Duration::from_millis(250));
            let said = run(&mut self.wall.command(&["explain", &client(n).to_string(), "http://10.0.0.1/", "--json"]));
            said.contains(&format!("\"verdict\": \"{verdict}\"")).then_some(()).ok_or(said)
        });
    }

    #[track_caller]
    fn order(&self, line: &str) -> String {
        run(&mut self.wall.command(&line.split(' ').collect::<Vec<_>>()))
    }
}

/// Client `n` has all of its `HOURLY` budget on one node, and then none on the other.
#[track_caller]
fn assert_shared(first: &Node, second: &Node, n: u8) {
    assert_eq!(first.spend(n), 10);
    second.wait_for_verdict(n, "refuse");
    assert_eq!(second.spend(n), 0);
}
