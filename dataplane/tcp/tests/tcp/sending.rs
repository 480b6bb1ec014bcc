//! Windows and segment sizes, as the sender keeps to them.

use ratewall_base::Time;
use ratewall_tcp::Config;

use crate::script::{CONFIG, Script};

/// RFC 6928, and RFC 2861 section 3.
#[test]
fn the_window_starts_at_ten_segments_doubles_and_is_forgotten_in_silence() {
    let mut script = Script::open();
    script.write(30_000).sends_run(0..10_000).wait(100).receive("ack 10000").sends_run(10_000..30_000);
    script.wait(100).receive("ack 30000").wait(5_000).write(30_000).sends_run(30_000..40_000);
}

#[test]
fn a_window_that_is_not_filled_does_not_grow() {
    let mut script = Script::open();
    for n in 1..=20 {
        script.write(2_000).take();
        script.wait(100).receive(&format!("ack {}", n * 2_000));
    }
    script.write(30_000).sends_run(40_000..50_000);
}

#[test]
fn a_closed_window_is_probed_ever_more_slowly_and_a_sliver_waits() {
    let mut script = Script::open_with(CONFIG, "mss 1000");
    script
        .receive("0:1 ack 0")
        .receive("ack 0 win 1100")
        .write(5_000)
        .sends(&["0:1000 ack 1"])
        .wait(100)
        .receive("ack 1000 win 0");
    for wait in [300, 600, 1_200] {
        assert_eq!(
            script.sleeps(wait).sends(&["ack 1"]).last.map(|probe| probe.seq_number.0 as u32),
            Some(Script::seq(999))
        );
    }
    script.receive("ack 1000 win 100").sends(&["1000:1100 ack 1"]);
}

#[test]
fn without_room_for_data_only_acknowledgements_go() {
    let mut script = Script::open();
    script.write(5).receive("0:2000 ack 0").receive("2000:4000 ack 0");
    assert_eq!(script.socket.poll_transmit(false, script.now).map(|sent| sent.payload.concat().len()), Some(0));
    assert_eq!([false, true].map(|has_room| script.socket.deadline(has_room)), [Time::NEVER, Time::ZERO]);
}

#[test]
fn a_writer_is_held_to_the_buffer_limit() {
    let mut script = Script::open();
    assert_eq!(script.socket.room(), 64 << 10);
    script.socket.set_buffer_limit(3_000);
    assert_eq!(script.write(3_000).sends_run(0..3_000).socket.write(b"more"), 0);
    assert_eq!(script.receive("ack 1000").socket.room(), 1_000);
}

/// RFC 1191, and RFC 5927 section 4.1.
#[test]
fn a_routers_error_shortens_segments_at_once_if_it_quotes_one_in_flight() {
    let mut script = Script::open();
    script.write(2_000).sends_run(0..2_000).socket.handle_too_big(840, Some(Script::seq(2_000)));
    script.sends(&[]).socket.handle_too_big(840, Some(Script::seq(0)));
    script.sends(&["0:800", "800:1600", "1600:2000"]).socket.handle_too_big(1_400, Some(Script::seq(0)));
    script.sends(&[]).socket.handle_too_big(68, Some(Script::seq(0)));
    assert_eq!(script.take()[0], "0:536");
}

#[test]
fn segments_that_vanish_without_an_error_are_tried_shorter() {
    let mut script = Script::open_with(Config { mtu: 9_000, ..CONFIG }, "mss 8960");
    script.write(8_960).sends(&["0:8960"]).sleeps(300).sends(&["0:8960"]).sleeps(600).sends(&["0:1460"]);
    script.sleeps(1_200).sends(&["0:1240"]).sleeps(2_400).sends(&["0:1240"]);
}
