//! `start` on real DPDK ports. One test, since a process can start DPDK only once.

mod common;

use std::fs;

use common::{SERVER, client, cores, dropped, udp, wait_for};
use ratewall_shared::dataplane::{Hugepages, Settings};
use ratewall_shared::policy::Policy;

fn write_capture(frames: &[Vec<u8>]) -> Vec<u8> {
    let mut file = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, 1].map(u32::to_le_bytes).concat();
    for frame in frames {
        file.extend([0, 0, frame.len() as u32, frame.len() as u32].map(u32::to_le_bytes).concat());
        file.extend(frame);
    }
    file
}

#[test]
fn three_workers_carry_jumbo_frames_over_one_queue_and_count_longer_ones() {
    let directory = tempfile::tempdir().unwrap();
    let [input, output] = ["in.pcap", "out.pcap"].map(|name| directory.path().join(name));
    let datagram = |flow, ip_len: usize| udp(client(flow), SERVER, &vec![7; ip_len - 28]);
    let mut fitting: Vec<_> = (0..300).map(|flow| datagram(flow, 9000 - flow * 29)).collect();
    // One fits in an mbuf and one takes a chain of them.
    let too_long = [datagram(0, 9100), datagram(0, 30_000)];
    fs::write(&input, write_capture(&[&fitting[..5], &too_long, &fitting[5..]].concat())).unwrap();

    let ours = cores();
    let settings = Settings {
        outside: Some(format!("net_pcap0,rx_pcap={}", input.display())),
        inside: Some(format!("net_pcap1,tx_pcap={}", output.display())),
        cores: vec![ours[0]; 3],
        max_flows: 10_000,
        max_keys: 10_000,
        hugepages: Hugepages::Off,
        mtu: Some(9000),
        mbufs: Some(6000),
        ..Settings::default()
    };
    let mut running = ratewall_worker::start(&settings, &Policy::default()).unwrap();
    if ours.len() > 1 {
        assert_eq!(cores(), ours[1..], "the control thread keeps off the workers' core");
    }
    let stats = wait_for(&mut running, |stats| stats.packets.sent == 300);
    assert_eq!((stats.packets.received, dropped(&stats, "oversize")), (302, 2));
    assert!(stats.workers.iter().all(|worker| worker.flows > 0 && worker.core == ours[0]));
    assert_eq!(stats.mbufs.map(|mbufs| (mbufs.total, mbufs.in_use)), Some((6000, 0)));
    drop(running);

    let output = fs::read(output).unwrap();
    let mut sent: Vec<_> =
        pcap_parser::parse_pcap(&output).unwrap().1.blocks.iter().map(|record| record.data).collect();
    sent.sort();
    fitting.sort();
    assert!(sent == fitting, "frames changed on the way");
}
