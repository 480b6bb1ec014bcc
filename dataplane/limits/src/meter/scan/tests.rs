use super::Reputation::{Bad, Good, Unknown};
use super::*;

const SECOND: Ticks = Ticks::from_secs(1);

#[derive(Default)]
struct World {
    clients: [AtomicU64; 8],
    site: AtomicU64,
    now: Ticks,
}

impl World {
    /// Each second, one response to each of `failing` and of `succeeding`. Returns how many counted as scanning.
    fn run(&mut self, seconds: u32, failing: &[usize], succeeding: &[usize]) -> usize {
        let mut scans = 0;
        for _ in 0..seconds {
            self.now = self.now + SECOND;
            for (group, failed) in [(failing, true), (succeeding, false)] {
                scans += group.iter().filter(|&&at| record(&self.clients[at], &self.site, failed, self.now)).count();
            }
        }
        scans
    }

    fn class(&self, client: usize) -> Reputation {
        reputation(&self.clients[client], &self.site, self.now)
    }
}

#[test]
fn a_client_moves_through_all_classes_and_back() {
    // Also where the site's stamps wrap, and near the clock's end.
    for now in [Ticks::ZERO, Ticks(((1 << 19) - 40) << SECOND_BITS), Ticks::from_nanos(u64::MAX) - SECOND * 1_000] {
        let mut world = World { now, ..World::default() };
        let mut classes = vec![world.class(0)];
        for second in 0..240 {
            match second {
                30..110 => world.run(1, &[0], &[1, 2]),
                _ => world.run(1, &[], &[0, 1, 2]),
            };
            classes.push(world.class(0));
        }
        classes.dedup();
        assert_eq!(classes, [Unknown, Good, Unknown, Bad, Unknown, Good]);
    }
}

#[test]
fn the_word_reads_as_a_time_that_holds_only_bad_clients() {
    let mut world = World::default();
    world.run(100, &[0], &[1]);
    let [bad, good] = [0, 1].map(|client| world.clients[client].load(Relaxed));
    assert!(good.abs_diff(world.now.0) < 2 * SECOND.0);
    assert!(bad.abs_diff(world.now.0 + 600 * SECOND.0) < 2 * SECOND.0);
    world.run(595, &[], &[]);
    assert_eq!(world.class(0), Bad);
    world.run(10, &[], &[]);
    assert_eq!(world.class(0), Unknown);
}

#[test]
fn the_first_to_meet_an_outage_is_reset_even_if_absent() {
    let mut world = World::default();
    assert_eq!(world.run(80, &[0], &[]), 80);
    assert_eq!(world.class(0), Bad);
    assert_eq!(world.run(10, &[1, 2, 3], &[]), 1);
    assert_eq!(world.class(0), Unknown);
}

#[test]
fn one_health_check_that_still_passes_does_not_hide_an_outage() {
    let mut world = World::default();
    world.run(30, &[], &[0, 1, 2, 3, 4, 5]);
    assert_eq!(world.run(1_000, &[1, 2, 3, 4, 5], &[0]), 0);
    assert!((0..6).all(|client| world.class(client) == Good));
}

#[test]
fn a_good_client_that_turns_scanner_on_an_idle_site_is_caught() {
    let mut world = World::default();
    world.run(30, &[], &[0]);
    world.run(120, &[0], &[]);
    assert_eq!(world.class(0), Bad);
}

#[test]
fn scanners_on_different_hours_do_not_add_up_to_an_outage() {
    let mut world = World::default();
    for client in 0..8 {
        assert_eq!(world.run(80, &[client], &[]), 80);
        world.run(3_600, &[], &[]);
    }
}

#[test]
fn the_site_word_is_written_a_few_times_a_second() {
    let clients: Vec<AtomicU64> = (0..5_000).map(|_| 0.into()).collect();
    let (site, mut writes) = (AtomicU64::new(0), 0);
    // 10,000 responses a second for a minute, the second half of it an outage.
    for step in 0..600_000 {
        let before = site.load(Relaxed);
        record(&clients[step % clients.len()], &site, step >= 300_000, SECOND * step as u64 / 10_000);
        writes += u32::from(site.load(Relaxed) != before);
    }
    assert!((1..600).contains(&writes), "{writes}");
}
