//! Where a capture differs from live traffic, and the verdicts must not.

use ratewall_shared::config::Config;
use ratewall_shared::stats::Stats;

use crate::files::PLAIN;
use crate::traffic::{ACK, Connection, FIN, GET, OK, Packet, SYN, visit};
use crate::{ms, play};

const ONE: &str = "[[rule]]\nrate = '1/day'\n";
const DRY_RUN: &str = "[options]\ndry_run = true\n";

fn stats(toml: &str, packets: &[Packet]) -> Stats {
    play(&Config::parse(toml, "a.toml".as_ref()).unwrap().policy, &PLAIN.pcap(packets)).stats
}

fn unopened(port: u16, server_port: u16) -> Connection {
    Connection::already_open(ms(0), &format!("192.0.2.1:{port}"), &format!("192.0.2.2:{server_port}"))
}

fn opened() -> Connection {
    Connection::open(ms(0), "192.0.2.1:5000", "192.0.2.2:80")
}

#[track_caller]
fn assert_all_pass(toml: &str, packets: &[Packet], requests: u64) {
    let stats = stats(toml, packets);
    let outcome = (stats.requests.seen, stats.packets.sent, stats.notices["lost_framing"]);
    assert_eq!(outcome, (requests, packets.len() as u64, 0), "{:?}", stats.packets.dropped);
}

#[test]
fn a_request_in_a_syn_is_read_if_the_server_took_it() {
    let (start, rest) = GET.split_at(9);
    let whole = |port| unopened(port, 80).client(SYN, GET).server(SYN | ACK, b"").server(ACK, OK).client(ACK, b"");
    let begun = |port| unopened(port, 80).client(SYN, start).server(SYN | ACK, b"").client(ACK, rest).server(ACK, OK);
    let declined = |port| {
        let unopened = unopened(port, 80).client(SYN, GET).resending(GET.len());
        unopened.server(SYN | ACK, b"").client(ACK, GET).server(ACK, OK)
    };
    for visit in [&whole as &dyn Fn(u16) -> Connection, &begun, &declined] {
        let packets = [visit(5_000).close(), visit(5_001).close()].concat();
        assert_all_pass(ONE, &visit(5_000).close(), 1);
        assert_all_pass(&format!("{DRY_RUN}{ONE}"), &packets, 2);
        let requests = stats(ONE, &packets).requests;
        assert_eq!((requests.admitted, requests.refused), (1, 1));
    }
    let mut unanswered = unopened(5_000, 80).client(SYN, GET).packets;
    unanswered.push(Packet::udp(ms(4_500), "192.0.2.1:53", "192.0.2.2:53", 9));
    assert_all_pass(ONE, &unanswered, 0);
}

#[test]
fn so_is_a_hello() {
    let hello = &include_bytes!("../../../../fuzz/seeds/hello/openssl")[5..];
    for server_port in [443, 80] {
        let visit = |port| unopened(port, server_port).client(SYN, hello).server(SYN | ACK, b"").close();
        let counts =
            stats(&format!("{ONE}count = 'connections'\nkey = '$sni'"), &[visit(5_000), visit(5_001)].concat());
        assert_eq!((counts.connections.admitted, counts.connections.refused_rate), (1, 1));
    }
}

#[test]
fn a_stale_checksum_after_a_right_one_changes_nothing() {
    let mut packets = visit(0, ms(0));
    packets[0].fill_in_checksums();
    assert_all_pass(ONE, &packets, 1);
    assert_eq!(stats(ONE, &packets).connections.active, 0);
}

#[test]
fn a_resend_that_differs_is_refused_unless_a_checksum_explains_it() {
    let other = b"GET / HTTP/1.1\r\nHost: b.test\r\n\r\n";
    let mut packets = opened().client(ACK, other).resending(GET.len()).client(ACK, GET).server(ACK, OK).close();
    packets.iter_mut().for_each(Packet::fill_in_checksums);
    assert_eq!(stats(ONE, &packets).packets.dropped["ambiguous_http"], 1);
    packets[3].ip[37] ^= 1;
    assert_all_pass(ONE, &packets, 1);
}

#[test]
fn what_shares_a_segment_with_a_switch_of_protocol_passes() {
    let upgrade: &[u8] = b"GET / HTTP/1.1\r\nUpgrade: websocket\r\n\r\n";
    for (head, rest, response, requests) in [
        (upgrade, &b"\x81\x01a"[..], &b"HTTP/1.1 101 Switching Protocols\r\n\r\n"[..], 1),
        (b"CONNECT a.test:443 HTTP/1.1\r\n\r\n", b"\x16\x03\x01", b"HTTP/1.1 200 OK\r\n\r\n", 1),
        (upgrade, GET, OK, 2),
    ] {
        let packets = opened().client(ACK, &[head, rest].concat()).server(ACK, response).close();
        ["[[rule]]\nrate = '2/day'", DRY_RUN].iter().for_each(|toml| assert_all_pass(toml, &packets, requests));
    }
}

#[test]
fn segments_out_of_order_are_read_in_a_dry_run() {
    let mut packets = opened().client(ACK, &GET[..9]).client(ACK, &GET[9..]).server(ACK, OK).close();
    packets.swap(3, 4);
    assert_all_pass(&format!("{DRY_RUN}{ONE}"), &packets, 1);
}

#[test]
fn a_capture_of_one_direction_frees_slots_and_limits_requests() {
    let visit = |port| unopened(port, 80).client(SYN, b"").server(SYN | ACK, b"").client(ACK, GET).server(ACK, OK);
    let mut packets: Vec<_> = (5_000..5_005).flat_map(|port| visit(port).client(FIN | ACK, b"").packets).collect();
    packets.retain(|packet| packet.ip[15] == 1);
    let stats = stats("[global]\nmax_connections = 1\n[[rule]]\nrate = '2/day'", &packets);
    assert_eq!((stats.connections.admitted, stats.requests.admitted, stats.requests.refused), (5, 2, 3));
}
