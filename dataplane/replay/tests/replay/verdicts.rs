//! Sides, time, offloads and what is written.

use std::time::Duration;

use ratewall_shared::config::Config;
use ratewall_shared::policy::{BandwidthMode, Policy, Quota};

use crate::files::{ETHERNET, Format, PLAIN, link_frame, written_records};
use crate::traffic::{ACK, Connection, GET, OK, Packet, visit, visits};
use crate::{global, ms, play, requests_per_second, try_play};

fn bandwidth(bandwidth_kbps: u64, mode: BandwidthMode) -> Policy {
    let mut policy = global(Quota { bandwidth_kbps, ..Quota::default() });
    policy.options.bandwidth = mode;
    policy
}

#[test]
fn the_output_lacks_the_rest_of_a_refused_connection() {
    let packets = visits([0, 1, 2].map(ms));
    let by_connections = global(Quota { connections_per_second: 2, ..Quota::default() });
    // The third visit loses everything, or everything after its handshake.
    for (policy, passed) in [(Policy::default(), 24), (by_connections, 16), (requests_per_second(2), 19)] {
        let (_, output) = try_play(&policy, &PLAIN.pcap(&packets)).unwrap();
        let expected: Vec<_> =
            packets[..passed].iter().map(|packet| (packet.time, link_frame(ETHERNET, packet))).collect();
        assert_eq!(written_records(&output), expected);
        assert_eq!(play(&Policy::default(), &output).stats.packets.received as usize, passed);
    }
}

#[test]
fn a_hello_is_put_to_the_rules_on_names() {
    let rule = "[[rule]]\ncount = 'connections'\nwhen.sni = '^www.example.com$'\nrate = '1/day'";
    let policy = Config::parse(rule, "a.toml".as_ref()).unwrap().policy;
    // A fuzzing seed, less its cuts.
    let (start, rest) = include_bytes!("../../../../fuzz/seeds/hello/openssl")[5..].split_at(100);
    let visit = |port| Connection::open(ms(port), &format!("192.0.2.1:{port}"), "192.0.2.2:443");
    let packets = [5_000, 6_000].map(|port| visit(port).client(ACK, start).client(ACK, rest).close());
    let counts = play(&policy, &PLAIN.pcap(&packets.concat())).stats.connections;
    assert_eq!((counts.attempted, counts.admitted, counts.refused_rate), (2, 1, 1));
}

#[test]
fn whoever_opens_a_flow_is_the_client() {
    let (a, b) = ("192.0.2.1:80", "192.0.2.2:8080");
    let packets = [
        Connection::open(ms(0), a, b).client(ACK, GET).server(ACK, OK).close(),
        Connection::open(ms(100_000), b, a).client(ACK, GET).server(ACK, OK).close(),
        vec![Packet::udp(ms(100_001), a, b, 10), Packet::udp(ms(100_002), b, a, 10)],
        vec![Packet::udp(ms(200_000), b, a, 10), Packet::udp(ms(200_001), a, b, 10)],
    ];
    let stats = play(&requests_per_second(100), &PLAIN.pcap(&packets.concat())).stats;
    assert_eq!((stats.connections.admitted, stats.requests.seen), (4, 2));
}

#[test]
fn a_connection_older_than_the_capture_is_read_from_its_next_request() {
    // The client has the lower port, so only `http_ports` tells the two apart.
    let connection =
        Connection::already_open(ms(0), "192.0.2.1:1025", "192.0.2.2:8080").server(ACK, b"the end of a page");
    let packets = connection.client(ACK, GET).server(ACK, OK).client(ACK, GET).server(ACK, OK).close();
    let stats = play(&requests_per_second(100), &PLAIN.pcap(&packets)).stats;
    assert_eq!((stats.connections.attempted, stats.connections.adopted, stats.requests.seen), (0, 1, 2));
}

#[test]
fn the_fragments_of_a_reply_follow_their_flow() {
    let (client, server) = ("192.0.2.1:5000", "192.0.2.2:53");
    let reply = Packet::udp(ms(1), server, client, 3_000);
    let fragment = |(n, piece): (usize, &[u8])| {
        let mut ip = [&reply.ip[..20], piece].concat();
        ip[2..4].copy_from_slice(&(20 + piece.len() as u16).to_be_bytes());
        ip[6..8].copy_from_slice(&((u16::from(n < 2) << 13) | (n as u16 * 185)).to_be_bytes());
        Packet { ip, ..reply }
    };
    let mut packets = vec![Packet::udp(ms(0), client, server, 10)];
    packets.extend(reply.ip[20..].chunks(1_480).enumerate().map(fragment).rev());
    let stats = play(&bandwidth(100_000, BandwidthMode::Police), &PLAIN.pcap(&packets)).stats;
    assert_eq!((stats.connections.attempted, stats.limits[0].matched, stats.packets.sent), (1, 4, 4));
}

#[test]
fn segments_captured_before_offload_are_framed() {
    for (client, server, length_at) in
        [("192.0.2.1:5000", "192.0.2.2:80", 2), ("[2001:db8::1]:5000", "[2001:db8::2]:80", 4)]
    {
        for (len, segments) in [(30_000, 1), (150_000, 3)] {
            let head = format!("POST / HTTP/1.1\r\nHost: a.test\r\nContent-Length: {len}\r\n\r\n");
            let post = [head.as_bytes(), &vec![b'x'; len]].concat();
            let connection =
                Connection::open(ms(0), client, server).server(ACK, b"").client(ACK, &post).server(ACK, OK);
            let mut packets = connection.client(ACK, GET).server(ACK, OK).close();
            packets[4].ip[length_at..length_at + 2].fill(0);
            let stats = play(&requests_per_second(100), &PLAIN.pcap(&packets)).stats;
            assert_eq!((stats.requests.seen, stats.packets.sent), (2, 10 + segments), "{len} bytes from {client}");
        }
    }
}

#[test]
fn a_short_snap_length_warns_and_is_charged_in_full() {
    let packets = vec![Packet::udp(ms(0), "192.0.2.1:5000", "192.0.2.2:53", 972); 40];
    let policy = bandwidth(80, BandwidthMode::Police);
    let [whole, snapped] =
        [PLAIN, Format { snap_len: 96, ..PLAIN }].map(|format| play(&policy, &format.pcap(&packets)));
    assert_eq!((whole.stats.packets.sent, snapped.stats.packets.sent), (15, 15));
    assert!(snapped.warnings[0].starts_with("40 packets were cut short"), "{:?}", snapped.warnings);
}

#[test]
fn shaped_packets_are_written_when_they_would_have_left() {
    // 1,000 bytes take a millisecond, and the bucket holds 50 of them.
    let packets = vec![Packet::udp(ms(0), "192.0.2.1:5000", "192.0.2.2:53", 972); 60];
    let (report, output) = try_play(&bandwidth(8_000, BandwidthMode::Shape), &PLAIN.pcap(&packets)).unwrap();
    let delays: Vec<Duration> = written_records(&output).iter().map(|(time, _)| *time - packets[0].time).collect();
    assert_eq!((delays.len(), delays[0], report.stats.connections.active), (60, Duration::ZERO, 1));
    assert!(delays.is_sorted() && (ms(9)..=ms(12)).contains(&delays[59]), "{delays:?}");
}

#[test]
fn time_runs_on_after_a_step_backwards() {
    let report = play(&requests_per_second(1), &PLAIN.pcap(&visits([60_000, 62_000, 0, 2_000, 1_990, 4_000].map(ms))));
    // The step itself and the packets that are 10 ms out of order take no time, so those two are refused.
    assert_eq!((report.stats.requests.admitted, report.stats.requests.refused, report.duration), (4, 2, ms(6_000)));
    assert!(report.warnings.len() == 1 && report.warnings[0].contains("backwards"), "{:?}", report.warnings);
}

#[test]
fn years_of_silence_refill_buckets_and_free_slots() {
    let policy = global(Quota { max_connections: 1, requests_per_second: 1, ..Quota::default() });
    // No visit closes its connection, so each needs the one before it to have expired.
    let unclosed = |n: u16| visit(n, Duration::from_secs(u64::from(n) * 2 * 365 * 86_400))[..5].to_vec();
    let report = play(&policy, &PLAIN.pcap(&(0..30).flat_map(unclosed).collect::<Vec<_>>()));
    assert_eq!((report.stats.requests.admitted, report.stats.connections.active), (30, 1));
    assert!(report.warnings[0].contains("jumps"), "{:?}", report.warnings);
    assert_eq!(report.duration, Duration::from_secs(58 * 365 * 86_400));
}

#[test]
fn a_slow_bucket_sees_all_of_a_silence_until_time_runs_out() {
    let policy = Config::parse("[[rule]]\nrate = '1/300day'", "test.toml".as_ref()).unwrap().policy;
    let on_days =
        |days: &[u64]| play(&policy, &PLAIN.pcap(&visits(days.iter().map(|day| Duration::from_secs(day * 86_400)))));
    let report = on_days(&[0, 299, 301, 1_000]);
    assert_eq!((report.stats.requests.admitted, report.stats.requests.refused), (3, 1));
    let report = on_days(&[0, 1, 2, 3, 4, 5, 6, 7, 8, 9].map(|year| year * 365));
    assert_eq!((report.stats.requests.admitted, report.warnings.len()), (8, 1));
    assert!(report.warnings[0].contains("stopped after 6 years"), "{:?}", report.warnings);
}

#[test]
fn top_clients_are_exact_over_the_whole_capture() {
    let datagram = |at, client| Packet::udp(at, client, "192.0.2.9:53", 72);
    let mut packets = vec![datagram(ms(0), "10.0.0.1:5000"); 50_000];
    packets.push(datagram(ms(40_000_000), "10.0.0.2:5000"));
    let stats = play(&Policy::default(), &PLAIN.pcap(&packets)).stats;
    assert_eq!(stats.traffic.packets, 50_001);
    assert!(stats.top_clients.iter().all(|list| (list.window_seconds, list.error) == (40_000, 0.0)));
    let list = stats.top_clients.iter().find(|list| list.measure == "bandwidth_kbps").unwrap();
    let kbps = stats.traffic.bytes_in as f64 / 50_001.0 * 50_000.0 * 0.008 / 40_000.0;
    assert_eq!((list.clients.len(), &*list.clients[0].client), (2, "10.0.0.1"));
    assert!((list.clients[0].admitted - kbps).abs() < 1e-9, "{list:?}");
}

#[test]
fn a_rule_on_a_vlan_meets_the_captures_outer_tag() {
    let admitted = [5, 7].map(|vlan| {
        let rule = format!("[[rule]]\ncount = 'connections'\nwhen.vlan = {vlan}\nrate = '1/day'");
        let policy = Config::parse(&rule, "a.toml".as_ref()).unwrap().policy;
        play(&policy, &PLAIN.pcap(&visits([0, 1, 2].map(ms)))).stats.connections.admitted
    });
    assert_eq!(admitted, [1, 3]);
}
