//! Packet sockets on a veth pair, in a network namespace of the test's own.

#![allow(clippy::unwrap_used)]

use std::io::{Write, stderr};
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, thread};

use ratewall_base::FramePool;
use ratewall_dpdk::kernel::{Interface, PacketSocket};
use ratewall_dpdk::{Eal, Mempool, PoolConfig};

const INSIDE_NAMESPACE: &str = "RATEWALL_TEST_IN_NAMESPACE";
const MAX_FRAME: usize = 1522;
const LAB: &str = "echo 1 > /proc/sys/net/ipv6/conf/default/disable_ipv6
    ip link add near mtu 9000 type veth peer name far mtu 9000 &&
    ip link set near up && ip link set far up && exec \"$0\" --nocapture";

fn frame(headers: &[u8], len: usize) -> Vec<u8> {
    let mut frame = [&[2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1], headers].concat();
    frame.resize(len, 0x5a);
    frame
}

/// Half of a UDP datagram, with a valid IPv4 header, which a kernel could reassemble.
fn fragment(flags_and_offset: u16) -> Vec<u8> {
    let mut words = [0x4500, 1020, 1, flags_and_offset, 0x4011, 0, 0xc000, 0x0201, 0xc000, 0x0202];
    let sum: u32 = words.iter().copied().map(u32::from).sum();
    words[5] = !((sum + (sum >> 16)) as u16);
    frame(&[&[8, 0], words.map(u16::to_be_bytes).as_flattened()].concat(), 14 + 1020)
}

#[test]
fn frames_cross_a_kernel_interface_whole_or_are_counted() {
    if env::var_os(INSIDE_NAMESPACE).is_some() {
        return in_namespace();
    }
    let unshare = || {
        let mut command = Command::new("unshare");
        command.arg("-Urn").env("PATH", env::var("PATH").unwrap() + ":/usr/sbin:/sbin");
        command
    };
    if !unshare().arg("true").status().is_ok_and(|status| status.success()) {
        assert!(env::var_os("CI").is_none(), "this test needs user namespaces");
        return writeln!(stderr(), "SKIPPED: `unshare -Urn` does not work here").unwrap();
    }
    let mut lab = unshare();
    lab.args(["sh", "-c", LAB]).arg(env::current_exe().unwrap()).env(INSIDE_NAMESPACE, "1");
    let output = lab.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

fn in_namespace() {
    let args = ["--no-huge", "--no-shconf", "--no-pci", "--no-telemetry", "-m64"].map(String::from);
    let eal = Eal::init(&[core_affinity::get_core_ids().unwrap()[0].id], &args).unwrap();
    let config = PoolConfig { mbufs: 64, room: 10_000, cache: 0, dma: false };
    let mut pool = Mempool::new(eal, config, None).unwrap();
    let open = |name, count, max_frame| {
        let interface = Interface::find(name).unwrap().unwrap();
        PacketSocket::open(&interface, count, max_frame, pool).unwrap().0
    };
    let mut near = open("near", 2, MAX_FRAME);
    let (mut host, mut far) = (open("near", 1, MAX_FRAME), open("far", 1, MAX_FRAME));

    let mut fitting = vec![
        frame(&[0x88, 0xb5], 60),
        frame(&[0x81, 0x00, 0x00, 0x00, 0x88, 0xb5], 64),
        frame(&[0x81, 0x00, 0xb0, 0x07, 0x88, 0xb5], 1518),
        frame(&[0x88, 0xa8, 0x00, 0x64, 0x81, 0x00, 0x00, 0x07, 0x88, 0xb5], MAX_FRAME),
        fragment(0x2000),
        fragment(1000 / 8),
    ];
    let long = [MAX_FRAME + 1, 9014, 9500].map(|len| frame(&[0x88, 0xb5], len));
    let mut send = |socket: &mut PacketSocket, frames: &[Vec<u8>]| {
        socket.send(&mut frames.iter().map(|bytes| pool.frame(bytes).unwrap()).collect())
    };
    // Neither of these may come back in: one is our own, the other the host's.
    assert_eq!(send(&mut near[0], &fitting[..1]), (1, 0));
    assert_eq!(send(&mut host[0], &fitting[..1]), (1, 0));
    assert_eq!(send(&mut far[0], &[&long[..], &fitting].concat()), (8, 1));

    let (mut frames, mut too_long) = (Vec::new(), 0);
    let deadline = Instant::now() + Duration::from_secs(30);
    while frames.len() + too_long < 8 && Instant::now() < deadline {
        thread::sleep(Duration::from_millis(5));
        too_long += near.iter_mut().map(|socket| socket.receive(&mut frames)).sum::<usize>();
    }
    let mut received: Vec<_> = frames.drain(..).map(|frame| frame.bytes().to_vec()).collect();
    received.sort();
    fitting.sort();
    assert_eq!((received, too_long), (fitting, 2));
    assert_eq!(pool.in_use(), 0);
}
