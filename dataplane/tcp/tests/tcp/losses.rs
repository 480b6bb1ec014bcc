//! Finding and repairing losses. The path takes 100 ms, so a timeout is 300 ms.

use crate::script::{CONFIG, Script};

/// With its first window in flight, and `more` to send.
fn sending(options: &str, more: usize) -> Script {
    let mut script = Script::open_with(CONFIG, &format!("scale 7 {options}"));
    script.write(10_000 + more).sends_run(0..10_000);
    script
}

const SACK: &str = "mss 1000 sackOK";
const STAMPS: &str = "mss 1012 sackOK ts 1:0";

#[test]
fn several_holes_are_filled_in_one_round_trip() {
    let mut script = sending(SACK, 0);
    script.wait(100).receive("ack 1000 sack 6000:10000,4000:5000,2000:3000");
    script.sends(&["1000:2000", "3000:4000", "5000:6000"]).wait(100).receive("ack 10000").wait(5_000).sends(&[]);
}

/// RFC 6937 section 3.1, with CUBIC's 0.7.
#[test]
fn recovery_sends_in_proportion_and_ends_at_seven_tenths() {
    let mut script = sending(SACK, 50_000);
    script.wait(100).receive("ack 0 sack 1000:4000");
    assert_eq!(script.take(), ["0:1000", "10000:11000", "11000:12000"]);
    let sent = (5..=10).map(|n| script.receive(&format!("ack 0 sack 1000:{n}000")).take().len());
    assert_eq!(sent.collect::<Vec<_>>(), [1; 6]);
    // Three segments were delivered before the loss was known, so the window was 13.
    script.wait(100).receive("ack 18000").sends_run(18_000..27_000);
}

/// RFC 8985 section 6.2.
#[test]
fn an_overtaken_segment_gets_a_quarter_of_a_round_trip() {
    let mut script = sending(SACK, 0);
    script.wait(100).receive("ack 8000 sack 9000:10000").sleeps(25).sends(&["8000:9000"]);
    let mut script = sending(SACK, 0);
    script.wait(100).receive("ack 8000 sack 9000:10000").wait(24).sends(&[]).receive("ack 10000");
    // From now on, three later segments are no proof either.
    script.write(5_000).sends_run(10_000..15_000).wait(100).receive("ack 10000 sack 11000:15000");
    script.sleeps(25).sends(&["10000:11000"]);
}

/// RFC 8985 section 3.4.
#[test]
fn a_lost_tail_and_a_lost_resend_need_no_timeout() {
    let mut script = sending(SACK, 0);
    script.wait(100).receive("ack 7000").sleeps(200).sends(&["9000:10000"]);
    script.wait(100).receive("ack 7000 sack 9000:10000").sends(&["7000:8000"]);
    script.sleeps(200).sends(&["8000:9000"]).wait(100).receive("ack 7000 sack 8000:10000").sends(&["7000:8000"]);
}

#[test]
fn a_probe_is_new_data_if_there_is_any() {
    sending(SACK, 5_000).sleeps(200).sends(&["10000:11000"]).sleeps(300).sends(&["0:1000"]);
}

/// RFC 8985 section 7.4.
#[test]
fn a_probe_that_repaired_a_loss_reduces_the_window() {
    for (sack, window) in [("", 14), (" sack 9000:10000", 20)] {
        let mut script = sending(SACK, 0);
        script.wait(100).receive("ack 8000").sleeps(200).sends(&["9000:10000"]);
        script.wait(100).receive(&format!("ack 10000{sack}")).write(1_000).sends_run(10_000..11_000);
        assert_eq!(script.wait(100).receive("ack 11000").write(60_000).take().len(), window);
    }
}

/// RFC 6298 section 5.
#[test]
fn timeouts_double_and_start_again_from_one_segment() {
    let mut script = sending("mss 1000", 0);
    script.sleeps(300).sends(&["0:1000"]).sleeps(600).sends(&["0:1000"]).wait(100).receive("ack 1000");
    script.sends_run(1_000..3_000).wait(100).receive("ack 3000").sends_run(3_000..7_000);
}

/// RFC 2018 section 8.
#[test]
fn what_a_peer_has_thrown_away_is_sent_again() {
    let mut script = sending(SACK, 0);
    script.wait(100).receive("ack 0 sack 1000:10000").sends(&["0:1000"]).wait(100).receive("ack 1000");
    assert_eq!(script.wait(300).sends(&[]).wait(300).take(), ["1000:2000"]);
}

/// RFC 3522.
#[test]
fn a_timeout_is_undone_if_the_first_copy_is_echoed() {
    for (echo, expected) in [(100, "11000:12000"), (600, "2000:3000")] {
        let mut script = sending(STAMPS, 50_000);
        script.sleeps(200).sends(&["10000:11000"]).sleeps(300).sends(&["0:1000"]);
        assert_eq!(script.wait(100).receive(&format!("ack 2000 ts 2:{echo}")).take()[0], expected);
    }
}

/// RFC 3708.
#[test]
fn a_recovery_is_undone_if_all_that_was_resent_arrived_twice() {
    for (sack, window) in [("", 13), (" sack 0:1000", 19)] {
        let mut script = sending(SACK, 0);
        script.wait(100).receive("ack 0 sack 1000:10000").sends(&["0:1000"]).wait(10).receive("ack 10000");
        assert_eq!(script.wait(90).receive(&format!("ack 10000{sack}")).write(60_000).take().len(), window);
    }
}

/// RFC 6582.
#[test]
fn without_sack_three_duplicates_and_each_partial_acknowledgement_resend() {
    let mut script = sending("mss 1000", 0);
    script.wait(100).receive("ack 0").receive("ack 0").sends(&[]).receive("ack 0").sends(&["0:1000"]);
    (0..5).for_each(|_| _ = script.receive("ack 0").sends(&[]));
    script.wait(100).receive("ack 4000").sends(&["4000:5000"]).wait(100).receive("ack 10000").wait(5_000).sends(&[]);
}

#[test]
fn acknowledgements_in_pieces_earn_no_more_than_whole_ones() {
    let mut script = sending(SACK, 50_000);
    script.wait(100);
    (1..=100).for_each(|n| _ = script.receive(&format!("ack {}", n * 10 + 5)));
    script.sends_run(10_000..12_000);
}
