//! HTTP/2 frame by frame: what RFC 9113 and RFC 7541 ask of a server, and what a client can make it hold.

use super::messages::{bytes, send};
use super::*;

pub(super) fn field(name: &str, value: &str) -> Vec<u8> {
    [&[0, name.len() as u8], name.as_bytes(), &[value.len() as u8], value.as_bytes()].concat()
}

/// A POST of / whose body is still to come.
pub(super) fn open(stream: u32, more: &[u8]) -> Vec<u8> {
    frame(1, 4, stream, &[&[0x83, 0x86, 0x84, 1, 1, b'a'], more].concat())
}

/// The kind, flags, stream and payload of each whole frame that a client has heard.
pub(super) fn frames(client: &Peer<'_>) -> Vec<(u8, u8, u32, Vec<u8>)> {
    let (bytes, mut frames) = (bytes(client), Vec::new());
    let mut rest = &bytes[..];
    while let Some(head) = rest.split_off(..9)
        && let Some(payload) = rest.split_off(..number(&head[..3]) as usize)
    {
        frames.push((head[3], head[4], number(&head[5..]), payload.to_vec()));
    }
    frames
}

fn number(bytes: &[u8]) -> u32 {
    bytes.iter().fold(0, |sum, &byte| sum << 8 | u32::from(byte))
}

/// The resets, GOAWAYs and answers to pings that it has heard.
pub(super) fn summary(client: &Peer<'_>) -> String {
    let describe = |(kind, _, stream, payload): (u8, u8, u32, Vec<u8>)| match kind {
        3 => Some(format!("reset {stream} with {}", number(&payload))),
        6 => Some("pong".into()),
        7 => Some(format!("away with {}", number(&payload[4..]))),
        _ => None,
    };
    frames(client).into_iter().filter_map(describe).collect::<Vec<_>>().join(", ")
}

fn setting(name: u8, value: u32) -> Vec<u8> {
    frame(4, 0, 0, &[&[0, name][..], &value.to_be_bytes()].concat())
}

fn update(stream: u32, more: u32) -> Vec<u8> {
    frame(8, 0, stream, &more.to_be_bytes())
}

/// Each is sent on a new connection, with a ping behind it.
#[track_caller]
fn assert_all_give(expected: &str, cases: &[&[Vec<u8>]]) {
    let wall = start("");
    for (index, case) in cases.iter().enumerate() {
        let mut client = connect(&wall, client(1));
        for part in [PREFACE, &case.concat(), &frame(6, 0, 0, b"pingpong")].concat().chunks(8_900) {
            client.say(ACK, part);
            client.hear(&settle(&wall));
        }
        assert_eq!(summary(&client), expected, "case {index}");
        client.say(RST, b"");
    }
    assert_all_ends(&wall, seconds(60));
}

const MAX: u32 = u32::MAX >> 1;
const GET: &[u8] = &[0x82, 0x86, 0x84, 1, 1, b'a'];

#[test]
fn what_is_unknown_or_unusual_is_taken() {
    let padded = [&[2, 0, 0, 0, 0, 9], GET, &[0, 0]].concat();
    assert_all_give(
        "pong",
        &[
            &[frame(99, 0xff, 5, b"new"), setting(99, 1), frame(6, 1, 0, b"pingpong"), frame(7, 0, 0, &[0xff; 9])],
            &[frame(2, 0, 9, &[0, 0, 0, 1, 0]), frame(1, 0x2d, 1 << 31 | 1, &padded), update(1, 1)],
            &[frame(1, 1, 1, &GET[..4]), frame(9, 0, 1, &[]), frame(9, 4, 1, &GET[4..])],
            &[open(1, &field("te", "trailers")), frame(0, 8, 1, &[1, 7, 0]), frame(0, 1, 1, &[0; 16_384])],
            &[open(1, &[]), frame(3, 0, 1, &[0xff; 4]), update(1, 1), frame(3, 0, 1, &[0; 4])],
            &[frame(1, 5, 1, &[&[0x20, 0x3f, 0xe1, 0x1f], GET].concat())],
        ],
    );
}

#[test]
fn a_frame_out_of_place_ends_the_connection() {
    let begun = || frame(1, 1, 1, GET);
    assert_all_give(
        "away with 1",
        &[
            &[frame(0, 1, 0, b"a")],
            &[frame(0, 1, 1, b"a")],
            &[frame(1, 5, 0, GET)],
            &[frame(1, 5, 2, GET)],
            &[nth_get(2, &[]), nth_get(1, &[])],
            &[frame(1, 13, 1, &[9, 0x82])],
            &[open(1, &[]), frame(0, 9, 1, &[5, 0])],
            &[frame(2, 0, 0, &[0, 0, 0, 1, 0])],
            &[frame(2, 0, 1, &[0, 0, 0, 1, 0])],
            &[frame(3, 0, 0, &[0; 4])],
            &[frame(3, 0, 1, &[0; 4])],
            &[frame(4, 0, 1, &[])],
            &[setting(2, 2)],
            &[setting(5, 16_383)],
            &[setting(5, 1 << 24)],
            &[open(1, &[]), frame(5, 4, 1, &[0, 0, 0, 2])],
            &[frame(6, 0, 1, b"pingpong")],
            &[frame(7, 0, 1, &[0; 8])],
            &[update(0, 0)],
            &[update(1, 1)],
            &[nth_get(0, &[]), frame(9, 4, 1, &[])],
            &[begun()],
            &[begun(), frame(99, 0, 1, &[])],
            &[begun(), frame(9, 4, 3, &[])],
        ],
    );
    let sizes = [(2, 0, 1, 4), (3, 0, 1, 3), (4, 0, 0, 5), (4, 1, 0, 6), (6, 0, 0, 7), (8, 0, 0, 3), (0, 0, 1, 16_385)];
    for (kind, flags, stream, len) in sizes {
        assert_all_give("away with 6", &[&[open(1, &[]), frame(kind, flags, stream, &vec![0; len])]]);
    }
    assert_all_give(
        "away with 3",
        &[&[update(0, MAX)], &[setting(4, MAX + 1)], &[open(1, &[]), update(1, 1), setting(4, MAX)]],
    );
    assert_all_give("away with 5", &[&[open(1, &[]), frame(3, 0, 1, &[0; 4]), open(1, &[])]]);
    for bad in [&[0x80][..], &[0xbe], &[0x7e, 0], &[0x20], &[0x40], &[1, 2, b'a'], &[1, 0x81, 0x18], &[0xff; 9]] {
        assert_all_give("away with 9", &[&[nth_get(0, bad)]]);
    }
    assert_all_give("away with 9", &[&[frame(1, 5, 1, &[&[0x3f, 0xe2, 0x1f], GET].concat())]]);
    assert_all_give("away with 11", &[&[begun(), frame(9, 0, 1, &[0x90; 16_384]).repeat(10)]]);
}

#[test]
fn a_malformed_request_costs_only_its_stream() {
    let fields = [
        ("Upper", "a"),
        ("", "a"),
        ("a b", "a"),
        ("a", "b\r\nc: d"),
        (":other", "a"),
        (":status", "200"),
        (":path", "/"),
        ("connection", "close"),
        ("transfer-encoding", "chunked"),
        ("te", "gzip"),
        ("content-length", "1"),
        ("content-length", "a"),
    ];
    let with_length = || open(1, &field("content-length", "2"));
    let blocks = [
        vec![0x86, 0x84],
        vec![0x82, 0x84],
        vec![0x82, 0x86],
        vec![0x82, 0x86, 4, 0],
        vec![0x82, 0x86, 0x90, 0x84],
        vec![0x82, 0x86, 4, 1, b'a'],
        vec![0x82, 0x86, 0x84, 1, 3, b'a', b'/', b'b'],
        [&field(":method", "GET /")[..], &GET[1..]].concat(),
    ];
    let heads = fields.map(|(name, value)| nth_get(0, &field(name, value))).into_iter();
    heads
        .chain(blocks.map(|block| frame(1, 5, 1, &block)))
        .for_each(|head| assert_all_give("reset 1 with 1, pong", &[&[head]]));
    assert_all_give(
        "reset 1 with 1, pong",
        &[
            &[frame(1, 0x25, 1, &[&[0, 0, 0, 1, 0], GET].concat())],
            &[with_length(), frame(0, 1, 1, b"a")],
            &[with_length(), frame(0, 0, 1, b"abc"), frame(0, 0, 1, b"on its way"), frame(1, 5, 1, &[0x90])],
            &[with_length(), frame(1, 5, 1, &[0x90])],
            &[open(1, &[]), frame(1, 4, 1, &[0x90])],
            &[open(1, &[]), frame(1, 5, 1, &[0x82])],
            &[open(1, &[]), update(1, 0)],
        ],
    );
    let (data, cancel) = (|| frame(0, 0, 1, b"a"), frame(3, 0, 1, &[0; 4]));
    assert_all_give(
        "reset 1 with 5, pong",
        &[&[nth_get(0, &[]), data()], &[nth_get(0, &[]), nth_get(0, &[])], &[open(1, &[]), cancel, data()]],
    );
    let flood = frame(0, 0, 1, &[0; 16_384]).repeat(17);
    assert_all_give("reset 1 with 3, pong", &[&[open(1, &[]), update(1, MAX)], &[open(1, &[]), flood]]);
    assert_all_give("reset 257 with 7, pong", &[&(0..129).map(|n| nth_get(n, &[])).collect::<Vec<_>>()]);
}

#[test]
fn a_response_keeps_to_its_window_as_settings_move_it() {
    let wall = start("");
    let (mut client, mut server) = send(&wall, &[PREFACE, &setting(4, 3), &setting(1, 0), &nth_get(0, &[])].concat());
    client.hear(&server.say(ACK, b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n123456789"));
    [setting(4, 1), update(1, 2), update(1, 1), setting(4, 3), update(1, 9)]
        .iter()
        .for_each(|next| drop(client.say(ACK, next)));
    let heard: Vec<_> =
        frames(&client).into_iter().filter(|frame| frame.0 < 2).map(|frame| (frame.1, frame.3)).collect();
    let expected = [(4, &b"\x20\x88\x0f\x0d\x019"[..]), (0, b"123"), (0, b"4"), (0, b"56"), (1, b"789")];
    assert_eq!(heard, expected.map(|(flags, payload)| (flags, payload.to_vec())));
}

#[test]
fn the_length_of_a_chunked_response_is_not_passed_on() {
    let wall = start("");
    let (mut client, mut server) = send(&wall, &[PREFACE, &nth_get(0, &[])].concat());
    client.hear(&server.say(ACK, b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n"));
    assert_eq!(frames(&client).into_iter().find(|frame| frame.0 == 1), Some((1, 4, 1, vec![0x88])));
}

#[test]
fn a_large_head_is_continued() {
    let wall = start("");
    let (mut client, mut server) = send(&wall, &[PREFACE, &nth_get(0, &[])].concat());
    client.hear(&server.write(format!("HTTP/1.1 204 OK\r\nA: {}\r\n\r\n", "a".repeat(40_000)).as_bytes()));
    (0..9).for_each(|_| drop(client.say(ACK, b"")));
    let heard: Vec<_> =
        frames(&client).into_iter().filter(|frame| frame.2 == 1).map(|frame| (frame.0, frame.1)).collect();
    assert_eq!(heard, [(1, 1), (9, 0), (9, 4)]);
}

#[test]
fn the_answers_to_pings_do_not_pile_up() {
    let wall = start("");
    let mut client = connect(&wall, client(1));
    client.say(ACK, PREFACE);
    let pings = frame(6, 0, 0, b"pingpong").repeat(500);
    for _ in 0..600 {
        // It acknowledges nothing, and sends again what was not taken.
        client.send(&client.next(ACK, &pings), 0, &[]);
        let ack = client.ack;
        client.hear(&wall.take());
        client.ack = ack;
    }
    assert!((100_000..4_500_000).contains(&client.seq), "{} bytes were taken", client.seq);
}

#[test]
fn an_idle_connection_holds_no_more_for_having_been_busy() {
    let wall = start("");
    let cookie = [&[0x60, 127, 0xe9, 6][..], &[b'c'; 1_000]].concat();
    let (mut client, mut server) = send(&wall, &[PREFACE, &nth_get(0, &cookie)].concat());
    for n in 1..=12 {
        client.hear(&server.say(ACK, format!("HTTP/1.1 200 OK\r\nContent-Length: 4000\r\n\r\n{:4000}", "").as_bytes()));
        server.hear(&client.say(ACK, &if n < 12 { nth_get(n, &[0xbe]) } else { Vec::new() }));
    }
    (0..10).for_each(|_| wall.leap(seconds(1)));
    assert_eq!((wall.stats().requests.admitted, wall.stats().proxy.clients), (12, 1));
    assert!(wall.proxy_memory() < 8_000, "{} bytes", wall.proxy_memory());
}

#[test]
fn arbitrary_frames_cause_no_panic_and_leave_nothing() {
    let (wall, dice) = (start(""), &mut Dice::new(1));
    for _ in 0..200 {
        let (mut client, mut server) = send(&wall, &[PREFACE, &setting(4, 9), &open(1, &[]), &open(3, &[])].concat());
        for next in (5..45).step_by(2) {
            let stream = dice.pick(&[1, 1, 3, 3, next - 2]);
            let mut bytes = match dice.within(0..9) {
                0 => nth_get(next / 2, &[0x40, 1, b'a', 0x81, 0x1f, 0xbe]),
                1 => open(next, &field("expect", "100-continue")),
                2 | 3 => frame(0, dice.pick(&[0, 0, 8, 1]), stream, &vec![0; dice.pick(&[1, 1, 8_000])]),
                4 => update(dice.pick(&[0, stream]), dice.pick(&[1, 70_000])),
                5 => setting(4, dice.pick(&[0, 5, 70_000])),
                6 => dice.pick(&[&frame(3, 0, stream, &[0; 4]), &frame(1, 5, stream, &[0x90])]).clone(),
                _ => {
                    client.hear(&server.say(ACK, &any_bytes(dice, Inside)));
                    continue;
                }
            };
            if dice.chance(10) {
                let at = dice.within(0..bytes.len().min(20) as u64) as usize;
                bytes[at] ^= 1 << dice.within(0..8);
            }
            server.hear(&client.say(ACK, &bytes));
        }
        client.say(RST, b"");
        assert_all_ends(&wall, seconds(20));
        wall.take();
    }
    assert_eq!(wall.noticed("proxy_panic"), 0);
}
