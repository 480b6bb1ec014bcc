//! Acknowledgements, windows and timestamps, as the receiver makes them.

use crate::script::{CONFIG, Script};

#[test]
fn every_second_segment_is_acknowledged_at_once_and_an_answer_carries_the_rest() {
    let mut script = Script::open();
    script.receive("0:1000 ack 0").sends(&[]).receive("1000:2000 ack 0").sends(&["ack 2000"]);
    script.receive("2000:3000 ack 0").sleeps(2).sends(&["ack 3000"]);
    script.receive("3000:3100 ack 0").write(5).sends(&["0:5 ack 3100"]).wait(50).sends(&[]);
}

/// RFC 2018 section 7, case 3.
#[test]
fn sack_blocks_begin_with_the_newest() {
    let mut script = Script::open();
    script.receive("0:500 ack 0").receive("1000:1500 ack 0").sends(&["ack 500 sack 1000:1500"]);
    script.receive("2000:2500 ack 0").sends(&["ack 500 sack 2000:2500,1000:1500"]);
    script.receive("3000:3500 ack 0").sends(&["ack 500 sack 3000:3500,2000:2500,1000:1500"]);
    script.receive("1500:2000 ack 0").sends(&["ack 500 sack 1000:2500,3000:3500"]);
    script.receive("500:1000 ack 0").sends(&["ack 2500 sack 3000:3500"]);
    assert!(script.socket.peek().concat().into_iter().eq((0..2_500).map(|offset| offset as u8)));
}

/// RFC 2883 section 4.1.
#[test]
fn a_duplicate_is_reported_once() {
    let mut script = Script::open();
    script.receive("0:500 ack 0").receive("500:1000 ack 0").sends(&["ack 1000"]);
    script.receive("0:500 ack 0").sends(&["ack 1000 sack 0:500"]);
    script.receive("500:1000 ack 0").sends(&["ack 1000 sack 500:1000"]);
    script.receive("1500:2000 ack 0").sends(&["ack 1000 sack 1500:2000"]);
    script.receive("2000:2500 ack 0").sends(&["ack 1000 sack 1500:2500"]);
    script.receive("2000:2500 ack 0").sends(&["ack 1000 sack 2000:2500,1500:2500"]);
}

#[test]
fn a_fin_waits_for_what_came_before_it_and_nothing_comes_after() {
    let mut script = Script::open();
    script.receive("F 10:20 ack 0").sends(&["ack 0 sack 10:21"]).receive("20:30 ack 0").take();
    assert!(!script.socket.has_received_all());
    script.receive("0:10 ack 0").sends(&["ack 21"]).receive("21:30 ack 0").sends(&["ack 21"]);
    assert_eq!((script.socket.has_received_all(), script.socket.unread()), (true, 20));
}

#[test]
fn the_window_closes_on_a_slow_reader_and_does_not_open_by_slivers() {
    let mut script = Script::open();
    (0..140).for_each(|n| drop(script.receive(&format!("{}:{} ack 0", n * 1_000, n * 1_000 + 1_000)).take()));
    assert_eq!((script.window(), script.socket.unread()), (0, 128 << 10));
    script.socket.consume(500, script.now);
    script.sends(&[]).socket.consume(2_060, 0.into());
    assert_eq!(script.sends(&["ack 131072"]).window(), 2_560);
}

#[test]
fn the_window_grows_with_what_is_read_in_a_round_trip_up_to_the_limit() {
    for (pause, limit, expected) in [(0, 1 << 24, 2_000_000), (0, 300_000, 300_000), (30, 1 << 24, 128 << 10)] {
        let mut script = Script::open();
        script.socket.set_buffer_limit(limit);
        for n in 0..1_000 {
            script.wait(pause).receive(&format!("{}:{} ack 0", n * 1_000, n * 1_000 + 1_000));
            script.socket.consume(1_000, script.now);
            script.take();
        }
        assert!(script.window().abs_diff(expected) < 3_000, "{} for {expected}", script.window());
    }
}

#[test]
fn scattered_bytes_cannot_make_runs_without_end() {
    let mut script = Script::open();
    (1..=128).for_each(|n| drop(script.receive(&format!("{}:{} ack 0", 2 * n, 2 * n + 1)).take()));
    assert!(!script.receive("900:901 ack 0").take()[0].contains("900"));
    assert!(script.receive("257:260 ack 0").take()[0].starts_with("ack 0 sack 256:260"));
}

/// RFC 7323 sections 4.3 and 5.3.
#[test]
fn the_echo_is_of_the_oldest_unacknowledged_segment_and_stale_ones_are_refused() {
    let echo = |script: &mut Script| script.last.and_then(|last| last.timestamp).map(|stamps| stamps.tsecr);
    let mut script = Script::open_with(CONFIG, "sackOK ts 1:0");
    assert_eq!(
        echo(script.receive("0:600 ack 0 ts 2:0").receive("600:1200 ack 0 ts 3:0").sends(&["ack 1200"])),
        Some(2)
    );
    assert_eq!(echo(script.receive("1300:1400 ack 0 ts 5:0").sends(&["ack 1200 sack 1300:1400"])), Some(2));
    assert_eq!(echo(script.receive("1200:1300 ack 0 ts 6:0").sends(&["ack 1400"])), Some(6));
    script.receive("1400:1500 ack 0 ts 4:0").sends(&["ack 1400"]);
    script.wait(25 * 86_400_000).receive("1400:1500 ack 0 ts 4:0").sleeps(2).sends(&["ack 1500"]);
}
