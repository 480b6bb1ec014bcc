//! Kernel TCP under bandwidth limits, measured by iperf3.

use std::net::{IpAddr, SocketAddr};

use serde_json::Value;

use crate::harness::{Lab, Process, client, client6, reaches, server, server6, service};

/// A loss holds back up to 200 ms of data, which a shorter measurement would show as a miss.
const SHAPED_SECONDS: usize = 6;
const POLICED_SECONDS: usize = 3;

#[derive(Clone, Copy, Debug)]
enum Direction {
    Up,
    Down,
}

#[derive(Clone, Copy, Debug)]
struct Transfer {
    from: IpAddr,
    to: SocketAddr,
    direction: Direction,
    congestion_control: &'static str,
}

impl Transfer {
    /// From client `n`, to an iperf3 server of its own.
    fn new(n: u8, direction: Direction) -> Self {
        Self { from: client(n), to: server(1, 5200 + u16::from(n)), direction, congestion_control: "cubic" }
    }
}

/// Runs the transfers at once, and gives the kbit/s of payload that each received in each second.
/// The first second, with slow start and the bucket's burst in it, is left out.
fn measure(lab: &Lab, transfers: &[Transfer], seconds: usize) -> Vec<Vec<f64>> {
    let spawn = |transfer: &Transfer| {
        let port = transfer.to.port().to_string();
        let mut command = lab.server.command("iperf3");
        command.args(["--server", "--one-off", "--json", "--port", &port]);
        let mut server = Process::spawn(&mut command, lab.path(&format!("iperf3-server-{port}")));
        let listening = format!(":{:04X} ", transfer.to.port());
        server.wait_until_ready(|_| {
            lab.server.enter(|| std::fs::read_to_string("/proc/thread-self/net/tcp6")).unwrap().contains(&listening)
        });

        let mut command = lab.client.command("iperf3");
        command.args([
            "--client",
            &transfer.to.ip().to_string(),
            "--port",
            &port,
            "--bind",
            &transfer.from.to_string(),
        ]);
        // iperf3 counts whole blocks, so they must be small beside a second at 1 Mbit/s.
        command.args(["--json", "--length", "2K", "--time", &seconds.to_string()]);
        command.args(["--congestion", transfer.congestion_control]);
        if matches!(transfer.direction, Direction::Down) {
            command.arg("--reverse");
        }
        let client = Process::spawn(&mut command, lab.path(&format!("iperf3-client-{port}")));
        match transfer.direction {
            Direction::Up => (client, server),
            Direction::Down => (server, client),
        }
    };
    let running: Vec<_> = transfers.iter().map(spawn).collect();
    let rates = |(_sender, mut receiver): (Process, Process)| {
        assert!(receiver.wait().success());
        let report: Value = serde_json::from_str(&receiver.log()).unwrap();
        (1..seconds)
            .map(|second| report["intervals"][second]["sum"]["bits_per_second"].as_f64().unwrap() / 1e3)
            .collect()
    };
    running.into_iter().map(rates).collect()
}

fn mean(seconds: &[f64]) -> f64 {
    seconds.iter().sum::<f64>() / seconds.len() as f64
}

/// The limit counts headers and acknowledgements too, so payload can reach about 95% of it.
fn fills(kbps: f64, limit: u32, what: impl std::fmt::Debug) -> bool {
    let share = kbps / f64::from(limit);
    println!("{what:?}: {:.1}% of {limit} kbit/s", share * 100.0);
    assert!(share <= 1.0, "{what:?} went over its limit");
    share >= 0.88
}

/// Gives clients 1, 2, 3, ... a limit each.
fn client_limits(kbps: &[u32]) -> String {
    let entry = |(n, kbps)| format!("[[client.override]]\nnetwork = '{}/32'\nbandwidth_kbps = {kbps}\n", client(n));
    (1..).zip(kbps).map(entry).collect()
}

on_one_and_two_workers!(tcp_fills_a_shaped_client_limit, flows_share_global_and_service_limits);

fn tcp_fills_a_shaped_client_limit(workers: usize) {
    let limits = [1_000, 1_000, 10_000, 10_000, 100_000, 100_000];
    let directions = [Direction::Up, Direction::Down].into_iter().cycle();
    let transfers: Vec<_> = (1..=6).zip(directions).map(|(n, direction)| Transfer::new(n, direction)).collect();
    let lab = Lab::alone();
    let wall = lab.start(workers, &client_limits(&limits));
    reaches("88% of each limit", || {
        let measured = measure(&lab, &transfers, SHAPED_SECONDS).into_iter().zip(limits).zip(&transfers);
        measured.filter(|((seconds, limit), transfer)| !fills(mean(seconds), *limit, transfer)).count() == 0
    });
    wall.at_rest();
}

fn flows_share_global_and_service_limits(workers: usize) {
    let served = Transfer::new(1, Direction::Down);
    let over_ipv6 = Transfer { from: client6(3), to: server6(1, 5203), ..Transfer::new(3, Direction::Down) };
    let lab = Lab::alone();
    let policy = format!("[global]\nbandwidth_kbps = 20_000\n{}bandwidth_kbps = 2_000", service(served.to, "tcp"));
    let wall = lab.start(workers, &policy);

    let transfers = [served, Transfer::new(2, Direction::Up), over_ipv6];
    reaches("88% of each limit", || {
        let kbps: Vec<f64> = measure(&lab, &transfers, SHAPED_SECONDS).iter().map(|seconds| mean(seconds)).collect();
        assert!(kbps[1].min(kbps[2]) > kbps[1].max(kbps[2]) / 2.0, "unfair shares: {kbps:?}");
        fills(kbps[0], 2_000, "the service") & fills(kbps.iter().sum(), 20_000, "all three together")
    });
    wall.at_rest();
}

#[test]
fn policed_tcp_does_not_stall() {
    let limits = [1_000, 1_000, 10_000, 10_000];
    let directions = [Direction::Up, Direction::Down].into_iter().cycle();
    let transfers: Vec<_> = (1..=4).zip(directions).map(|(n, direction)| Transfer::new(n, direction)).collect();
    let lab = Lab::alone();
    let wall = lab.start(2, &format!("[options]\nbandwidth = 'police'\n{}", client_limits(&limits)));
    reaches("70% of each limit, and 30% in every second", || {
        let measured = measure(&lab, &transfers, POLICED_SECONDS).into_iter().zip(limits).zip(&transfers);
        let stalled = measured.filter(|((seconds, limit), transfer)| {
            let shares: Vec<f64> = seconds.iter().map(|kbps| kbps / f64::from(*limit)).collect();
            println!("{transfer:?}: {shares:.2?} of {limit} kbit/s");
            // The bucket holds a quarter of a second, which a short measurement may gain or lose whole.
            assert!(mean(&shares) <= 1.125, "{transfer:?} went over its limit");
            mean(&shares) < 0.7 || shares.iter().any(|&share| share <= 0.3)
        });
        stalled.count() == 0
    });
    assert!(wall.at_rest().packets.dropped["bandwidth"] > 0);
}
