//! Every container gives the same result, and a bad one gives a reason.

use std::fs;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use ratewall_replay::{Error, Job, replay};
use ratewall_shared::policy::Policy;

use crate::files::{Format, PLAIN, gzip};
use crate::traffic::{Packet, visits};
use crate::{ms, play, requests_per_second, settings, try_play};

/// At two requests a second, the third and the sixth are refused.
fn sample() -> Vec<Packet> {
    visits([0, 125, 250, 2_000, 2_125, 2_250].map(ms))
}

#[test]
fn every_container_and_link_type_reads_alike() {
    let big_endian = Format { big_endian: true, ..PLAIN };
    let sample = sample();
    let plain = PLAIN.pcap(&sample);
    let mut files = vec![
        big_endian.pcap(&sample),
        Format { nanoseconds: true, ..PLAIN }.pcap(&sample),
        Format { nanoseconds: true, ..big_endian }.pcap(&sample),
        PLAIN.pcapng(&sample),
        [big_endian.pcapng(&sample[..20]), PLAIN.pcapng(&sample[20..])].concat(),
        gzip(&plain),
        gzip(&big_endian.pcapng(&sample)),
        [gzip(&plain[..1_000]), gzip(&plain[1_000..])].concat(),
    ];
    files.extend([0, 1, 12, 101, 108, 113, 276].map(|link_type| Format { link_type, ..PLAIN }.pcap(&sample)));
    for (n, file) in files.iter().enumerate() {
        let report = play(&requests_per_second(2), file);
        let (connections, requests) = (report.stats.connections, report.stats.requests);
        assert_eq!((connections.admitted, requests.seen, requests.refused), (6, 6, 2), "file {n}");
        assert_eq!(
            (report.stats.packets.received, report.duration, report.warnings),
            (48, ms(2_250), vec![]),
            "file {n}"
        );
    }
}

#[test]
fn a_cut_anywhere_gives_the_packets_before_it() {
    let sample = &sample()[..4];
    for encode in [Format::pcap, Format::pcapng] {
        let ends: Vec<usize> = (0..=4).map(|packets| encode(PLAIN, &sample[..packets]).len()).collect();
        let file = encode(PLAIN, sample);
        for cut in (ends[1]..file.len()).filter(|cut| cut % 7 == 0 || ends.contains(cut)) {
            let report = play(&Policy::default(), &file[..cut]);
            assert_eq!(report.stats.packets.received as usize, ends[1..].iter().filter(|&&end| end <= cut).count());
            assert_eq!(report.warnings.iter().any(|warning| warning.contains("cut off")), !ends.contains(&cut));
        }
    }
}

#[test]
fn a_cut_gzip_gives_the_packets_before_the_cut() {
    let file = gzip(&PLAIN.pcap(&visits((0..200).map(ms))));
    for (cut, expected) in [(file.len() / 2, 600..=1_000), (file.len() - 4, 1_600..=1_600)] {
        let report = play(&Policy::default(), &file[..cut]);
        assert!(expected.contains(&report.stats.packets.received), "{:?}", report.stats.packets);
        assert!(report.warnings[0].contains("cut off"), "{:?}", report.warnings);
    }
}

#[test]
fn a_damaged_tail_gives_the_packets_before_it() {
    for tail in [[0; 64], [0xff; 64]] {
        for file in [PLAIN.pcap(&sample()), PLAIN.pcapng(&sample())] {
            let report = play(&Policy::default(), &[&file[..], &tail].concat());
            assert_eq!(report.stats.packets.received, 48);
            assert!(report.warnings[0].contains("damaged after packet 48"), "{:?}", report.warnings);
        }
    }
}

#[test]
fn what_is_not_a_capture_gets_a_cause_and_a_cure() {
    let wireless = Format { link_type: 105, ..PLAIN }.pcap(&sample());
    for (file, cause, cure) in [
        (&b""[..], "empty", "tcpdump"),
        (b"12:00:00.000000 IP 192.0.2.1 > 192.0.2.2", "text", "tcpdump"),
        (&gzip(b"[global]\n"), "text", "tcpdump"),
        (b"\x28\xb5\x2f\xfd....", "zstd", "unzstd"),
        (b"\x00\x01\x02\x03....", "no pcap or pcapng header", "editcap"),
        (&PLAIN.pcap(&[])[..10], "inside its file header", "again"),
        (&wireless, "link type 105", "tcpdump -i any"),
    ] {
        let message = try_play(&Policy::default(), file).unwrap_err().to_string();
        assert!(message.contains(cause) && message.contains(cure), "{message}");
    }
    assert_eq!(play(&Policy::default(), &PLAIN.pcap(&[])).warnings, ["the capture holds no packets"]);
}

#[test]
fn the_input_is_never_overwritten_under_any_name() {
    let directory = tempfile::tempdir().unwrap();
    let [capture, hard_link, symlink] = ["in", "hard", "soft"].map(|name| directory.path().join(name));
    let content = PLAIN.pcap(&sample());
    fs::write(&capture, &content).unwrap();
    fs::hard_link(&capture, &hard_link).unwrap();
    std::os::unix::fs::symlink(&capture, &symlink).unwrap();
    for output in [&capture, &hard_link, &symlink] {
        let job = Job { policy: &Policy::default(), settings: &settings(), capture: &capture, write: Some(output) };
        assert!(matches!(replay(job, &mut |_, _| ()), Err(Error::WouldOverwrite { .. })));
        assert_eq!(fs::read(&capture).unwrap(), content);
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 200, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    /// `try_play` checks the balance.
    #[test]
    fn damage_never_panics_or_unbalances_the_counters(
        pcapng: bool,
        damage in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 1..20),
    ) {
        let mut file = if pcapng { PLAIN.pcapng(&sample()) } else { PLAIN.pcap(&sample()) };
        for (at, byte) in damage {
            *at.get_mut(&mut file) = byte;
        }
        let result = try_play(&requests_per_second(2), &file);
        prop_assert!(matches!(result, Ok(_) | Err(Error::NotACapture { .. })), "{result:?}");
    }
}

#[test]
fn files_joined_with_cat_give_the_first_and_the_cure() {
    let report = play(&Policy::default(), &PLAIN.pcap(&visits([ms(0)])).repeat(2));
    assert_eq!(report.stats.requests.seen, 1);
    assert!(report.warnings[0].contains("mergecap"), "{:?}", report.warnings);
}
