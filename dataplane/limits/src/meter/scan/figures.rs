//! The figures of `docs/scans.md`, which must hold each row as it is printed here.

use super::simulation::{Fate, Group, Scenario};

/// Tuning has seen seeds below this only. After more tuning, move it up.
const FIRST_SEED: u64 = 3_000_000;
const END: f64 = 600.0;

fn browsers(count: usize) -> Group {
    Group { count, scans: false, page: 31, pause: 30.0, arrives: 0.0..30.0, stays: END }
}

fn callers(count: usize, pause: f64) -> Group {
    Group { page: 1, pause, ..browsers(count) }
}

fn scanners(count: usize, per_second: f64) -> Group {
    Group { count, scans: true, page: 1, pause: 1.0 / per_second, arrives: 120.0..400.0, stays: 120.0 }
}

fn site(groups: &[Group]) -> Scenario {
    let groups = groups.to_vec();
    Scenario {
        groups,
        seconds: END,
        failure_rate: 0.02,
        hit_rate: 0.1,
        outage: 0.0..0.0,
        outage_rate: 1.0,
        assets_only: false,
    }
}

fn big_site(others: &[Group]) -> Scenario {
    let visitors = Group { arrives: 0.0..END, stays: 120.0, ..browsers(600) };
    let passers_by = Group { arrives: 0.0..END, stays: 0.0, ..callers(300, 1.0) };
    site(&[&[visitors, passers_by, callers(50, 2.0)], others].concat())
}

fn deploy(scenario: Scenario) -> Scenario {
    Scenario { outage: 200.0..400.0, ..scenario }
}

fn from_the_start(scenario: Scenario) -> Scenario {
    Scenario { outage: 0.0..400.0, ..scenario }
}

fn assets(scenario: Scenario) -> Scenario {
    Scenario { assets_only: true, ..scenario }
}

fn count(fates: &[Fate], is_so: impl Fn(&Fate) -> bool) -> usize {
    fates.iter().filter(|fate| is_so(fate)).count()
}

fn percent(fates: &[Fate], part: impl Fn(&Fate) -> u32, whole: impl Fn(&Fate) -> u32) -> u32 {
    100 * fates.iter().map(part).sum::<u32>() / fates.iter().map(whole).sum::<u32>()
}

/// Prints a row. Returns it, with the fates of scanners and of others under the rule with a key.
fn row(name: &str, scenario: &Scenario, runs: u64) -> (String, Vec<Fate>, Vec<Fate>) {
    let run = |has_key| -> (Vec<_>, Vec<_>) {
        (FIRST_SEED..FIRST_SEED + runs).flat_map(|seed| scenario.run(seed, has_key)).partition(|fate| fate.scans)
    };
    let ((scanners, others), (keyless_scanners, keyless_others)) = (run(true), run(false));
    let mut row = format!("| {name} | {runs} |");
    let mut after: Vec<u32> = scanners.iter().filter_map(|fate| fate.bad_after).collect();
    after.sort_unstable();
    if !scanners.is_empty() {
        let (median, most) = (after.get(after.len() / 2).unwrap_or(&0), after.last().unwrap_or(&0));
        let refused = percent(&scanners, |fate| fate.sent - fate.served, |fate| fate.sent);
        let reset = percent(&keyless_scanners, |fate| fate.resets, |fate| fate.failures);
        row += &format!(" {} of {} | {median}, {most} | {refused}% | {reset}% |", after.len(), scanners.len());
    }
    let (bad, refused) =
        (count(&others, |fate| fate.bad_after.is_some()), count(&others, |fate| fate.served < fate.sent));
    row += &format!(" {} | {bad} | {refused} | {} |", others.len(), count(&keyless_others, |fate| fate.resets > 0));
    println!("{row}");
    (row, scanners, others)
}

fn check(cases: &[(&str, Scenario, u64)]) {
    let rows: Vec<_> = cases.iter().map(|(name, scenario, runs)| row(name, scenario, *runs)).collect();
    for (row, scanners, others) in rows {
        assert!(100 * count(&scanners, |fate| fate.bad_after.is_some()) >= 90 * scanners.len(), "missed: {row}");
        assert_eq!(count(&others, |fate| fate.bad_after.is_some() || fate.served < fate.sent), 0, "harmed: {row}");
        assert!(include_str!("../../../../../docs/scans.md").contains(&row), "docs/scans.md lacks {row}");
    }
}

#[test]
fn scanners_are_caught() {
    let mixed = [scanners(10, 50.0), scanners(10, 5.0), scanners(10, 0.5)];
    let early = Group { arrives: 100.0..140.0, stays: 400.0, ..scanners(10, 5.0) };
    let together = Group { arrives: 240.0..241.0, stays: 60.0, ..scanners(4, 200.0) };
    check(&[
        ("big site; scanners at 50, 5 and 0.5/s", big_site(&mixed), 5),
        ("as the first row, but 30% of ordinary requests fail", Scenario { failure_rate: 0.3, ..big_site(&mixed) }, 5),
        ("as the first row, but 30% of guesses hit", Scenario { hit_rate: 0.3, ..big_site(&mixed) }, 5),
        ("big site; scanners at 5/s, then a broken deploy", deploy(big_site(&[early])), 5),
        (
            "big site; a broken deploy, then scanners at 5/s",
            Scenario { outage: 30.0..100.0, ..big_site(&[scanners(10, 5.0)]) },
            5,
        ),
        ("idle site; 1 scanner at 5/s", site(&[scanners(1, 5.0)]), 50),
        ("10 callers, a request in 20 s; 4 scanners at 200/s", site(&[callers(10, 20.0), together]), 10),
        ("10 browsers; 500 scanners at 0.5/s", site(&[browsers(10), scanners(500, 0.5)]), 5),
    ]);
}

#[test]
fn a_broken_deploy_makes_nobody_bad() {
    check(&[
        ("big site", deploy(big_site(&[])), 5),
        ("big site, no history", from_the_start(big_site(&[])), 5),
        ("big site, assets only", assets(deploy(big_site(&[]))), 5),
        ("big site, 60% of requests", Scenario { outage_rate: 0.6, ..deploy(big_site(&[])) }, 5),
        ("big site where 30% fail anyway", Scenario { failure_rate: 0.3, ..deploy(big_site(&[])) }, 5),
        ("20 browsers", deploy(site(&[browsers(20)])), 20),
        ("20 browsers, no history", from_the_start(site(&[browsers(20)])), 20),
        ("5 browsers", deploy(site(&[browsers(5)])), 100),
        ("5 browsers, no history", from_the_start(site(&[browsers(5)])), 100),
        ("5 browsers, assets only", assets(deploy(site(&[browsers(5)]))), 100),
        ("5 browsers, assets only, no history", assets(from_the_start(site(&[browsers(5)]))), 100),
        ("5 callers", deploy(site(&[callers(5, 2.0)])), 100),
        ("5 callers, no history", from_the_start(site(&[callers(5, 2.0)])), 100),
    ]);
}
