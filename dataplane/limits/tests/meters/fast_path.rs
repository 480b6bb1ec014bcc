//! The fast path for packets, against lists of claims.

use proptest::prelude::*;
use ratewall_shared::policy::Count;
use ratewall_shared::stats::Stats;

use crate::seeded;
use crate::workers::{CLIENTS, MILLISECOND, Worker, Workers, policy};

const LEVELS: [&str; 3] =
    ["[options]\nbandwidth = 'police'\n", "[client]\nbandwidth_kbps = 200\n", "[global]\nbandwidth_kbps = 900_000\n"];
const RULES: [&str; 7] = [
    "count = 'bytes'\nkey = '$flow'\nrate = '300kbit/s'\nburst = 9_000",
    "count = 'bytes'\nkey = '$ip'\nrate = '400kbit/s'\nburst = 6_000\naction = 'drop'",
    "count = 'packets'\nkey = '$ip'\nrate = '60/s'\nburst = 8",
    "count = 'packets'\nrate = '150/s'\nburst = 20",
    "count = 'packets'\nkey = '$flow'\nrate = '900/s'",
    "count = 'packets'\nrate = '1000000/s'",
    "count = 'packets'\nkey = '$ip'\nrate = '90/s'\nburst = 12\nblock_for = '1s'",
];

proptest! {
    #![proptest_config(seeded(100))]

    #[test]
    fn both_give_the_same_verdicts_and_counts(
        levels in prop::sample::subsequence(&LEVELS[..], 0..=3),
        rules in prop::sample::subsequence(&RULES[..], 0..=5),
        packets in prop::collection::vec((0..2_usize, 0..CLIENTS, 40..1_500_u32, 0..4 * MILLISECOND), 300),
    ) {
        let rules: String = rules.iter().map(|rule| format!("[[rule]]\n{rule}\n")).collect();
        let [fast, slow] = [false, true].map(|skips_fast_path| {
            let mut workers = Workers::new(2, &policy(&(levels.concat() + &rules)));
            workers.all.iter_mut().for_each(|worker| worker.skips_fast_path = skips_fast_path);
            let offer = |&(worker, client, bytes, gap): &(usize, _, _, _)| {
                workers.advance(gap);
                workers.all[worker].offer(Count::Bytes, client, bytes, workers.now)
            };
            let (verdicts, mut stats) = (packets.iter().map(offer).collect::<Vec<_>>(), Stats::default());
            workers.all.iter_mut().for_each(Worker::publish);
            workers.control.fill_stats(&mut stats);
            (verdicts, stats.limits.iter().map(|limit| (limit.matched, limit.exceeded)).collect::<Vec<_>>())
        });
        prop_assert_eq!(fast, slow);
    }
}
