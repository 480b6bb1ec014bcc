//! Replays captures that the tests write themselves.

#![allow(clippy::unwrap_used, reason = "a panic in a helper is a failed test")]

mod agreement;
mod files;
mod formats;
mod traffic;
mod verdicts;

use std::fs;
use std::time::Duration;

use ratewall_replay::{Error, Job, Report, replay};
use ratewall_shared::dataplane::Settings;
use ratewall_shared::policy::{Policy, Quota};

fn settings() -> Settings {
    Settings { max_flows: 1_000, max_keys: 1_000, ..Settings::default() }
}

/// The report, and the pcap of what passed.
fn try_play(policy: &Policy, capture: &[u8]) -> Result<(Report, Vec<u8>), Error> {
    let directory = tempfile::tempdir().unwrap();
    let (input, output) = (directory.path().join("in"), directory.path().join("out"));
    fs::write(&input, capture).unwrap();
    let job = Job { policy, settings: &settings(), capture: &input, write: Some(&output) };
    let report = replay(job, &mut |read, size| assert!(read <= size && size == capture.len() as u64))?;

    let packets = &report.stats.packets;
    assert_eq!(packets.received, packets.sent + packets.dropped.values().sum::<u64>(), "{packets:?}");
    assert_eq!((packets.generated, packets.held), (0, 0));
    Ok((report, fs::read(output).unwrap()))
}

fn play(policy: &Policy, capture: &[u8]) -> Report {
    try_play(policy, capture).unwrap().0
}

fn global(quota: Quota) -> Policy {
    Policy { global: quota, ..Policy::default() }
}

fn requests_per_second(requests_per_second: u64) -> Policy {
    global(Quota { requests_per_second, ..Quota::default() })
}

fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}
