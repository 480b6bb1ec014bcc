//! The meters of several workers: against an exact model on a virtual clock, and under racing threads.

mod carried;
mod fast_path;
mod leased;
mod model;
mod places;
mod races;
mod unleased;
mod workers;

use proptest::test_runner::{Config, RngSeed};

/// The same cases on every run.
fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_time: 5_000,
        ..Config::default()
    }
}
