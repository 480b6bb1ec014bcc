//! Frames of every kind and size, and VLAN tags. Tagged traffic is written by hand, so that the
//! kernel needs no 802.1Q support.

use std::fs;
use std::net::Ipv4Addr;

use smoltcp::wire::{IpProtocol, Ipv4Packet, TcpPacket, TcpSeqNumber};

use crate::harness::http::{Response, head};
use crate::harness::raw::{CLIENT_MAC, RawPort, SERVER_MAC};
use crate::harness::{Driver, Lab, Process, WEB, client, file_content, run, server, service, wait_for};

const UNTAGGED: &[u8] = &[];
const DOT1Q: &[u8] = &[0x81, 0x00, 0xa0, 0x07];
const PRIORITY_ONLY: &[u8] = &[0x81, 0x00, 0x00, 0x00];
const QINQ: &[u8] = &[0x88, 0xa8, 0x00, 0x64, 0x81, 0x00, 0x00, 0x07];
const TAGGINGS: [&[u8]; 4] = [UNTAGGED, DOT1Q, PRIORITY_ONLY, QINQ];

on_one_and_two_workers!(any_frame_crosses_unchanged, refusals_carry_the_tags);

fn frame(tags: &[u8], ethertype: u16, len: usize) -> Vec<u8> {
    let mut frame = [&SERVER_MAC, &CLIENT_MAC, tags, &ethertype.to_be_bytes()].concat();
    frame.extend((0..len - frame.len()).map(|n| n as u8));
    frame
}

#[track_caller]
fn assert_cross_unchanged(lab: &Lab, frames: &[Vec<u8>]) {
    let (client, server) = (lab.client.raw_port(), lab.server.raw_port());
    for frame in frames {
        for (from, to) in [(&client, &server), (&server, &client)] {
            from.send(frame);
            let came = to.receive();
            let (sent_len, came_len) = (frame.len(), came.len());
            assert!(
                came == *frame,
                "{sent_len} bytes {:02x?} became {came_len} bytes {:02x?}",
                &frame[12..24],
                &came[12..24]
            );
        }
    }
}

fn any_frame_crosses_unchanged(workers: usize) {
    const LLDP: u16 = 0x88cc;
    let lab = Lab::new();
    let _wall = lab.start(workers, "");
    // The IP ones are not valid IP: with no limits, that is not for a wire to judge.
    let kinds = [LLDP, 0x0806, 0x8847, 0x0800, 0x86dd, 46];
    let mut frames: Vec<_> =
        TAGGINGS.iter().flat_map(|tags| kinds.map(|kind| frame(tags, kind, 60 + tags.len()))).collect();
    frames.extend([frame(UNTAGGED, LLDP, 1_514), frame(DOT1Q, LLDP, 1_518)]);
    assert_cross_unchanged(&lab, &frames);
}

#[test]
fn jumbo_frames_cross_whole() {
    let lab = Lab::new();
    lab.set_mtu(9_000);
    let _nginx = lab.nginx();
    let _wall = lab.start(1, "[client]\nrequests_per_second = 100");
    assert_cross_unchanged(&lab, &[frame(UNTAGGED, 0x88b5, 9_014), frame(DOT1Q, 0x88b5, 9_018)]);
    run(lab.curl(WEB, "/file").args(["--fail", "--output"]).arg(lab.path("copy")));
    assert!(fs::read(lab.path("copy")).unwrap() == file_content());
}

#[test]
fn a_frame_too_big_for_the_ports_is_counted_and_never_cut() {
    let lab = Lab::new();
    let wall = lab.start(1, "");
    lab.set_mtu(9_000);
    let (client, server) = (lab.client.raw_port(), lab.server.raw_port());
    let (jumbo, small) = (frame(UNTAGGED, 0x88b5, 9_014), frame(UNTAGGED, 0x88b5, 60));
    client.send(&jumbo);
    client.send(&small);
    assert_eq!(server.receive().len(), small.len());
    wall.stats_when(|stats| stats.packets.dropped.get("oversize") == Some(&1));
    wait_for("the cure in the log", || wall.process.log().to_lowercase().contains("mtu"));
}

#[test]
fn default_veth_offloads_are_counted_and_the_cure_is_logged() {
    let lab = Lab::new();
    lab.enable_offloads();
    let _nginx = lab.nginx();
    let wall = lab.start(1, "");
    let _curl = Process::spawn(&mut lab.curl(WEB, "/"), lab.path("curl.log"));
    wall.stats_when(|stats| stats.notices.get("unfinished_checksum").is_some_and(|&count| count > 0));
    wait_for("the cure in the log", || wall.process.log().contains("ethtool -K"));
}

#[test]
fn ports_as_a_boot_leaves_them_down_and_merging_carry_a_download() {
    for driver in [Driver::Kernel, Driver::AfPacket] {
        let lab = Lab::new().with_nginx();
        for port in ["outside", "inside"] {
            run(lab.wall.command("ethtool").args(["-K", port, "gro", "on"]));
            lab.wall.ip(&format!("link set dev {port} down"));
        }
        let wall = lab.start_on(driver, 1, "");
        assert_eq!(wall.process.log().matches("turned off rx-gro,").count(), 2);
        run(lab.curl(WEB, "/file").args(["--fail", "--output"]).arg(lab.path("copy")));
        assert!(fs::read(lab.path("copy")).unwrap() == file_content());
        assert_eq!(wall.stats().packets.dropped.get("oversize").unwrap_or(&0), &0);
    }
}

#[test]
fn ipv4_fragments_in_any_order_are_delivered() {
    let lab = Lab::new();
    let wall = lab.start(2, "[client]\nbandwidth_kbps = 100_000");
    let (from, to) = (lab.client.raw_port(), lab.server.raw_port());
    for (id, order) in (1..).zip([[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]]) {
        let header = [4_000 + id, 5_353, 3_008, 0].map(u16::to_be_bytes);
        let datagram = [header.as_flattened(), &file_content()[..3_000]].concat();
        let fragment = |(n, piece): (usize, &[u8])| {
            let packet = ipv4(CLIENT_IP, Ipv4Addr::new(10, 0, 0, 1), IpProtocol::Udp, piece, |ip| {
                ip.set_ident(id);
                ip.set_more_frags(n < 2);
                ip.set_frag_offset(n as u16 * 1_480);
            });
            [&SERVER_MAC[..], &CLIENT_MAC, &[8, 0], &packet].concat()
        };
        let mut fragments: Vec<_> = datagram.chunks(1_480).enumerate().map(fragment).collect();
        order.iter().for_each(|&n| from.send(&fragments[n]));
        let mut came = [(); 3].map(|()| to.receive());
        came.sort();
        fragments.sort();
        assert!(fragments == came, "in the order {order:?}");
    }
    wall.stats_when(|stats| stats.connections.admitted == 6 && stats.limits[0].matched == 18);
}

const CLIENT_IP: Ipv4Addr = Ipv4Addr::new(10, 0, 1, 1);
const SYN: u8 = 0x02;
const RST: u8 = 0x04;
const ACK: u8 = 0x10;

fn ipv4(
    from: Ipv4Addr,
    to: Ipv4Addr,
    protocol: IpProtocol,
    payload: &[u8],
    adjust: impl FnOnce(&mut Ipv4Packet<Vec<u8>>),
) -> Vec<u8> {
    let mut ip = Ipv4Packet::new_unchecked([&[0x45], &[0; 19][..], payload].concat());
    ip.set_total_len(20 + payload.len() as u16);
    ip.set_hop_limit(64);
    ip.set_next_header(protocol);
    ip.set_src_addr(from);
    ip.set_dst_addr(to);
    adjust(&mut ip);
    ip.fill_checksum();
    ip.into_inner()
}

/// One end of a hand-written TCP connection.
struct End<'a> {
    port: &'a RawPort,
    tags: &'a [u8],
    local: ([u8; 6], Ipv4Addr, u16),
    remote: ([u8; 6], Ipv4Addr, u16),
}

impl End<'_> {
    fn send(&self, flags: u8, sequence: i32, acknowledged: i32, payload: &[u8]) {
        let mut tcp = TcpPacket::new_unchecked([&[0; 12][..], &[0x50, flags], &[0; 6], payload].concat());
        tcp.set_src_port(self.local.2);
        tcp.set_dst_port(self.remote.2);
        tcp.set_seq_number(TcpSeqNumber(sequence));
        tcp.set_ack_number(TcpSeqNumber(acknowledged));
        tcp.set_window_len(60_000);
        tcp.fill_checksum(&self.local.1.into(), &self.remote.1.into());
        let packet = ipv4(self.local.1, self.remote.1, IpProtocol::Tcp, &tcp.into_inner(), |_| ());
        self.port.send(&[&self.remote.0, &self.local.0, self.tags, &[8, 0], &packet].concat());
    }

    /// The payload of this connection's next segment that `wanted` picks by flags and payload.
    #[track_caller]
    fn expect(&self, wanted: impl Fn(u8, &[u8]) -> bool) -> Vec<u8> {
        loop {
            let frame = self.port.receive();
            let ip_at = (12..).step_by(4).find(|&at| frame[at..at + 2] == [8, 0]).unwrap() + 2;
            let ip = Ipv4Packet::new_checked(&frame[ip_at..]).unwrap();
            let tcp = TcpPacket::new_checked(ip.payload()).unwrap();
            if (tcp.src_port(), tcp.dst_port()) != (self.remote.2, self.local.2) {
                continue;
            }
            assert_eq!(frame[..ip_at - 2], [&self.local.0, &self.remote.0, self.tags].concat());
            assert!(ip.verify_checksum() && tcp.verify_checksum(&self.remote.1.into(), &self.local.1.into()));
            if wanted(ip.payload()[13], tcp.payload()) {
                return tcp.payload().to_vec();
            }
        }
    }
}

fn refusals_carry_the_tags(workers: usize) {
    let lab = Lab::new().with_nginx();
    let full = server(1, 8000);
    let rule = "[[rule]]\nname = 'once'\nrate = '1/h'\nstatus = 429";
    let _wall = lab.start(workers, &format!("{}max_connections = 1\n{rule}", service(full, "tcp")));
    assert_eq!(lab.get(client(2), WEB, "/"), 200);
    let _only_slot = lab.connect(client(2), full);

    let (client_port, server_port) = (lab.client.raw_port(), lab.server.raw_port());
    for (source_port, tags) in (40_000..).zip(TAGGINGS) {
        let (local, remote) = ((CLIENT_MAC, CLIENT_IP, source_port), (SERVER_MAC, Ipv4Addr::new(10, 0, 0, 1), 80));
        let client = End { port: &client_port, tags, local, remote };
        let server = End { port: &server_port, tags, local: remote, remote: local };
        client.send(SYN, 100, 0, b"");
        server.expect(|flags, _| flags == SYN);
        server.send(SYN | ACK, 500, 101, b"");
        client.expect(|flags, _| flags == SYN | ACK);
        client.send(ACK, 101, 501, b"");
        client.send(ACK, 101, 501, head("GET", "/", "").as_bytes());
        assert_eq!(Response::parse(&client.expect(|_, payload| !payload.is_empty())).status, 429);
        server.expect(|flags, _| flags & RST != 0);

        let over_the_cap = End { remote: (remote.0, remote.1, full.port()), ..client };
        over_the_cap.send(SYN, 100, 0, b"");
        over_the_cap.expect(|flags, _| flags & RST != 0);
    }
}
