//! Opening, closing and resetting (RFC 9293 section 3.5 and 3.6, RFC 5961).

use ratewall_base::Time;
use ratewall_tcp::{Config, Socket, State};

use crate::script::{CONFIG, Script};

#[test]
fn a_syn_ack_has_only_the_options_that_were_offered() {
    for (offer, has_all) in [("", false), ("scale 2 sackOK ts 77:0", true)] {
        let mut script = Script::new(Socket::listen(Config { mtu: 9_000, ..CONFIG }));
        let answer = script.receive(&format!("S -1:-1 {offer}")).sends(&["S -1:-1 ack 0"]).last.expect("a SYN-ACK");
        let echoes = answer.timestamp.is_some_and(|stamps| stamps.tsecr == 77);
        assert_eq!([answer.window_scale.is_some(), answer.sack_permitted, echoes], [has_all; 3]);
        assert_eq!(answer.max_seg_size, Some(8_960));
    }
}

#[test]
fn segments_fit_both_links_and_their_options() {
    let cases = [
        (1_500, false, "", 536),
        (1_500, true, "", 1_220),
        (1_500, false, "mss 8960", 1_460),
        (9_000, true, "mss 8960 ts 1:0", 8_928),
        (1_500, false, "mss 1", 128),
    ];
    for (mtu, is_ipv6, options, len) in cases {
        let first = Script::open_with(Config { mtu, is_ipv6, ..CONFIG }, options).write(20_000).take().remove(0);
        assert_eq!(first, format!("0:{len}"), "{options}");
    }
}

#[test]
fn only_its_timer_repeats_a_syn_ack() {
    let mut script = Script::new(Socket::listen(CONFIG));
    script.receive("S -1:-1").sends(&["S -1:-1 ack 0"]).receive("S -1:-1").receive("ack 7").receive("0:9 ack 7");
    script.sleeps(1_000).sends(&["S -1:-1 ack 0"]).sleeps(2_000).sends(&["S -1:-1 ack 0"]);
    assert_eq!(script.socket.state(), State::SynReceived);
    script.receive("0:9 ack 0");
    assert_eq!((script.socket.state(), script.socket.unread()), (State::Established, 9));
}

#[test]
fn a_server_that_remembers_an_old_connection_is_reset_and_asked_again() {
    let mut script = Script::new(Socket::connect(CONFIG));
    script.sends(&["S -1:-1"]).receive("ack 9000").sends(&["R 9000:9000"]).receive("R ack 1");
    script.sleeps(200).sends(&["S -1:-1"]).receive("S -1:-1 ack 0").write(5).sends(&["0:5"]);
}

#[test]
fn a_refusal_closes() {
    let mut script = Script::new(Socket::connect(CONFIG));
    script.sends(&["S -1:-1"]).receive("R ack 0").sends(&[]);
    assert_eq!(script.socket.state(), State::Closed);
}

#[test]
fn either_end_may_close_first_and_the_other_go_on_sending() {
    let mut script = Script::open();
    script.receive("F 0:5 ack 0").sends(&["ack 6"]).write(1_000).socket.close();
    script.sends(&["F 0:1000 ack 6"]).receive("ack 1000").sleeps(300).sends(&["F 1000:1000 ack 6"]).receive("ack 1001");
    assert_eq!((script.socket.state(), script.socket.deadline(true)), (State::Closed, Time::NEVER));

    let mut script = Script::open();
    script.socket.close();
    script.sends(&["F 0:0 ack 0"]).receive("0:5 ack 1").sleeps(2).sends(&["ack 5"]);
    script.receive("F 5:9 ack 1").sends(&["ack 10"]);
    assert_eq!(
        (script.socket.state(), script.socket.unread(), script.socket.has_received_all()),
        (State::Closed, 9, true)
    );
}

#[test]
fn a_blind_reset_syn_or_acknowledgement_is_challenged_twice_a_second() {
    for forged in ["R 5:5", "S 70:70", "ack 1", "ack -900000", "900000:900000 ack 0"] {
        let mut script = Script::open();
        script.receive(forged).sends(&["ack 0"]).wait(499).receive(forged).sends(&[]);
        script.wait(1).receive(forged).sends(&["ack 0"]);
        assert_eq!(script.socket.state(), State::Established, "{forged}");
    }
    Script::open().receive("R 900000:900000").sends(&[]).receive("0:5 ack 1").sends(&["ack 0"]);
}

#[test]
fn what_came_before_a_reset_can_be_read_and_is_not_whole() {
    let mut script = Script::open();
    script.write(10).receive("0:5 ack 0").receive("R 5:5").sends(&[]);
    let socket = &script.socket;
    assert_eq!(
        (socket.state(), socket.unread(), socket.has_received_all(), socket.queued()),
        (State::Closed, 5, false, 0)
    );
}

#[test]
fn our_reset_has_the_number_that_the_peer_expects() {
    let mut script = Script::open();
    script.write(20_000).sends_run(0..10_000).socket.abort();
    script.sends(&["R 10000:10000 ack 0"]).wait(9_000).sends(&[]);
}
