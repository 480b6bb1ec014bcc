//! Limits see through MPLS labels and other wrappers of the link layer, as through VLAN tags.

use ratewall_engine::Side;

use crate::harness::*;

/// Wraps a plain frame. Each direction has its own label, session or tag.
type Wrapper = fn(&[u8], u8) -> Vec<u8>;

fn around(frame: &[u8], header: &[u8], from: usize) -> Vec<u8> {
    [&frame[..12], header, &frame[from..]].concat()
}

fn ip_len(frame: &[u8]) -> u16 {
    let field = |at: usize| u16::from_be_bytes([frame[at], frame[at + 1]]);
    if frame[12] == 0x08 { field(16) } else { 40 + field(18) }
}

const WRAPPERS: [(&str, Wrapper); 10] = [
    ("a label", |frame, id| around(frame, &[0x88, 0x47, 0, id, 1, 64], 14)),
    ("a tag and two labels", |frame, id| around(frame, &[0x81, 0, 0, 7, 0x88, 0x47, 0, id, 0, 64, 0, 9, 1, 64], 14)),
    ("a pseudowire", |frame, id| around(frame, &[0x88, 0x47, 0, id, 1, 64, 0, 0, 0, 0], 0)),
    ("one with no control word", |frame, id| around(frame, &[0x88, 0x47, 0, id, 1, 64], 0)),
    ("one whose first address looks like IP", |frame, id| around(frame, &[0x88, 0x47, 0, id, 1, 64, 0x45], 1)),
    ("PPPoE", |frame, id| {
        let ([high, low], protocol) = ((ip_len(frame) + 2).to_be_bytes(), if frame[12] == 0x08 { 0x21 } else { 0x57 });
        around(frame, &[0x88, 0x64, 0x11, 0, 0, id, high, low, 0, protocol], 14)
    }),
    ("SNAP", |frame, _| {
        around(frame, &[&(ip_len(frame) + 8).to_be_bytes()[..], &[0xaa, 0xaa, 3, 0, 0, 0]].concat(), 12)
    }),
    ("a backbone", |frame, id| around(frame, &[0x88, 0xa8, 0, 5, 0x88, 0xe7, 0, 0, 0, id], 0)),
    ("VN-Tag", |frame, id| around(frame, &[0x89, 0x26, 0, id, 0, 0], 12)),
    ("an E-tag", |frame, id| around(frame, &[0x89, 0x3f, 0, 0, 0, id, 0, 0], 12)),
];

fn segment(seq: u32, ack: u32, flags: u8, data: &str) -> Segment {
    Segment { seq, ack, flags, data: data.into() }
}

/// What came out for `to`. Each frame must be wrapped just as that side's are.
fn arrivals(frames: &[Seen], wrap: Wrapper, path: &Path, to: Side) -> Vec<Segment> {
    let plain = path.tcp(to.other(), &Segment::default());
    let header_len = wrap(&plain, 0).len() - plain.len() + 14;
    let unwrap = |seen: &Seen| {
        let frame = [&plain[..14], &seen.frame[header_len..]].concat();
        assert_eq!(wrap(&frame, 20 + to.other() as u8), seen.frame);
        Seen { to, frame }.segment(path).expect("a segment")
    };
    frames.iter().filter(|seen| seen.to == to).map(unwrap).collect()
}

#[test]
fn requests_are_limited_and_our_answer_takes_the_label_of_its_own_direction() {
    for ((name, wrap), client) in WRAPPERS.into_iter().flat_map(|each| both_versions().map(|client| (each, client))) {
        let wall = Wall::new(2, &format!("[options]\nsyn_cookies = 'always'\n{}", allow_requests(1)));
        let (path, request) = (wall.path(client), get("/"));
        let send = |from: Side, segment: Segment| wall.send(from, wrap(&path.tcp(from, &segment), 20 + from as u8));
        let (second, answered) = (1 + request.len() as u32, 1 + OK.len() as u32);
        send(Outside, segment(0, 0, SYN, ""));
        send(Inside, segment(0, 1, SYN | ACK, ""));
        send(Outside, segment(1, 1, ACK, &request));
        send(Inside, segment(1, second, ACK, OK));
        assert_eq!(Side::BOTH.map(|to| wall.take_if(|seen| seen.to == to).len()), [2, 2], "{name}");

        send(Outside, segment(second, answered, ACK, &request));
        let frames = wall.take();
        let [to_client, to_server] = Side::BOTH.map(|to| arrivals(&frames, wrap, &path, to));
        assert!(to_client.iter().any(|each| each.data.starts_with(b"HTTP/1.1 429")), "{name}");
        assert!(!to_server.is_empty() && to_server.iter().all(|each| each.has(RST)), "{name}");
    }
}

#[test]
fn bandwidth_is_the_ip_packets_whatever_is_around_them() {
    let passed = |wrap: Wrapper| {
        let wall = Wall::new(1, "[options]\nbandwidth = 'police'\n[client]\nbandwidth_kbps = 100");
        let frame = wrap(&wall.path(client(1)).udp(Outside, 100), 20);
        (0..500).filter(|_| wall.crosses(Outside, frame.clone())).count()
    };
    let plain = passed(|frame, _| frame.to_vec());
    assert!(plain < 200);
    assert_eq!(WRAPPERS.map(|(_, wrap)| passed(wrap)), [plain; WRAPPERS.len()]);
}

#[test]
fn a_refusal_with_no_label_for_the_way_back_is_silent_and_counted() {
    let wall = Wall::new(1, "[[service]]\naddress = '192.0.2.10'\nport = 80\nhttp = false\nmax_connections = 1");
    let syn = || WRAPPERS[0].1(&wall.path(client(1)).tcp(Outside, &segment(0, 0, SYN, "")), 20);
    assert!(wall.crosses(Outside, syn()));
    wall.send(Outside, syn());
    assert_eq!((wall.take(), wall.noticed("no_return_label")), (vec![], 1));
}

#[test]
fn what_cannot_be_read_passes_with_a_notice() {
    let wall = Wall::new(1, "[client]\nbandwidth_kbps = 100");
    let path = wall.path(client(1));
    let frame = path.udp(Outside, 100);
    let deep = [&[0x88, 0x47][..], &[0, 9, 0, 64].repeat(16), &[0, 9, 1, 64]].concat();
    assert!(
        wall.crosses(Outside, around(&frame, &[0x88, 0xe5], 14)) && wall.crosses(Outside, around(&frame, &deep, 14))
    );
    assert!(wall.crosses(Outside, around(&frame, &[0x88, 0xcc], 14)));
    assert!(wall.crosses(Outside, path.to_port(4_789).udp(Outside, 100)));
    assert_eq!((wall.noticed("unread_link_layer"), wall.noticed("tunnel")), (2, 1));
}

#[test]
fn no_cut_or_changed_byte_of_a_wrapper_does_harm() {
    let wall = Wall::new(2, &allow_requests(1));
    for (_, wrap) in WRAPPERS {
        let frame = wrap(&wall.path(client(1)).tcp(Outside, &segment(0, 0, SYN, "")), 20);
        crate::host::mutations(&frame).for_each(|frame| wall.send(Outside, frame));
    }
    assert!(wall.stats().packets.sent > 1_000);
}
