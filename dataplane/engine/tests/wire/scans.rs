//! Scan rules, with a key and without. The classifier's own figures come from `ratewall-limits`.

use crate::harness::*;

const RULE: &str = "[[rule]]\nname = 'scans'\ncount = 'scans'\n";
const BY_CLIENT: &str = "key = '$ip'\nstatus = 429\n";
/// Unused in tuning.
const SEED: u64 = 2_000_000;

/// One request, which the server answers with `status` if it gets it.
fn ask(wall: &Wall, who: u16, status: u16) -> Outcome {
    let mut connection = wall.connect(client(who));
    connection.send(Outside, get("/"));
    if connection.server.text() == get("/") && !connection.server.is_reset {
        connection.send(Inside, format!("HTTP/1.1 {status} X\r\nContent-Length: 0\r\n\r\n"));
    }
    let outcome = match connection.client.statuses().first() {
        _ if connection.client.is_reset => Outcome::Reset,
        Some(&status) => Outcome::Status(status),
        None => Outcome::Silence,
    };
    connection.close();
    outcome
}

fn answered(wall: &Wall, who: u16, status: u16, attempts: usize) -> usize {
    (0..attempts).filter(|_| ask(wall, who, status) == Outcome::Status(status)).count()
}

/// Each second, client 1 is served and client 2 gets `status`.
fn keep_asking(wall: &Wall, status: u16, times: usize) {
    for _ in 0..times {
        assert_eq!(answered(wall, 1, 200, 1) + answered(wall, 2, status, 1), 2);
        wall.advance(seconds(1));
    }
}

#[test]
fn good_clients_pass_unknown_ones_get_the_rate_and_bad_ones_less() {
    for workers in WORKERS {
        let wall = Wall::new(workers, &format!("{RULE}{BY_CLIENT}rate = '20/s'\nbad_cost = 5"));
        assert_eq!(answered(&wall, 1, 200, 100), 100);
        assert_eq!(answered(&wall, 3, 404, 100), 20);
        keep_asking(&wall, 404, 40);
        assert_eq!(answered(&wall, 2, 404, 100), 4);
        wall.advance(seconds(1));
        keep_asking(&wall, 200, 60);
        assert_eq!(answered(&wall, 2, 200, 100), 100);
    }
}

#[test]
fn only_the_listed_statuses_are_failures() {
    let wall = Wall::new(1, &format!("{RULE}{BY_CLIENT}rate = '20/s'\nstatuses = [404]"));
    assert_eq!(answered(&wall, 1, 401, 100), 100);
    assert_eq!(answered(&wall, 2, 404, 100), 20);
}

#[test]
fn with_no_key_whoever_fails_past_the_rate_is_reset_unless_good() {
    for workers in WORKERS {
        let wall = Wall::new(workers, &format!("{RULE}rate = '1/day'\nburst = 10"));
        assert_eq!(answered(&wall, 1, 200, 20), 20);
        assert_eq!((100..110).map(|scanner| answered(&wall, scanner, 404, 1)).sum::<usize>(), 10);
        assert_eq!(ask(&wall, 110, 404), Outcome::Reset);
        assert_eq!(ask(&wall, 111, 200), Outcome::Status(200));
        assert_eq!(ask(&wall, 1, 404), Outcome::Status(404));
    }
}

/// Five minutes of 20 browsers. Returns, for them and for the scanners, each one's requests and how many were stopped.
fn simulate(rule: &str, scanners: u16, is_deploy_broken: bool) -> [Vec<(usize, usize)>; 2] {
    const BROWSERS: u16 = 20;
    let wall = Wall::new(2, &format!("{RULE}{rule}rate = '5/s'\nburst = 100"));
    let mut state = SEED;
    let mut chance = |percent: u64| {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (state >> 33) % 100 < percent
    };
    let mut counts = vec![(0, 0); usize::from(BROWSERS + scanners)];
    for second in 0..300 {
        let is_broken = is_deploy_broken && (100..200).contains(&second);
        for (who, (sent, stopped)) in (0..).zip(&mut counts) {
            let (requests, failing) = match who < BROWSERS {
                true => (if chance(3) { 31 } else { 0 }, if is_broken { 100 } else { 2 }),
                false => (if (100..200).contains(&second) { 5 } else { 0 }, 90),
            };
            for _ in 0..requests {
                *sent += 1;
                *stopped += 1 - answered(&wall, who, if chance(failing) { 404 } else { 200 }, 1);
            }
        }
        wall.advance(seconds(1));
    }
    let scanners = counts.split_off(BROWSERS.into());
    [counts, scanners]
}

#[test]
fn simulated_traffic_gives_the_documented_figures() {
    let mut rows = Vec::new();
    for (form, rule) in [("key", BY_CLIENT), ("no key", "")] {
        for (event, scanners, is_deploy_broken) in [("5 scanners", 5, false), ("broken deploy", 0, true)] {
            let [browsers, scanners] = simulate(rule, scanners, is_deploy_broken);
            let [of_browsers, of_scanners] = [&browsers, &scanners]
                .map(|counts| counts.iter().fold((0, 0), |sum, (sent, stopped)| (sum.0 + sent, sum.1 + stopped)));
            let row = format!(
                "| {form} | {event} | {} of {} | {} of {} |",
                of_scanners.1, of_scanners.0, of_browsers.1, of_browsers.0
            );
            println!("{row}");
            assert!(2 * of_scanners.1 >= of_scanners.0, "{scanners:?}");
            assert!(1_000 * of_browsers.1 <= of_browsers.0, "{browsers:?}");
            rows.push(row);
        }
    }
    for row in rows {
        assert!(include_str!("../../../../docs/scans.md").contains(&row), "docs/scans.md lacks {row}");
    }
}
