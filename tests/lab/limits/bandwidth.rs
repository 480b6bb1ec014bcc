//! Kernel TCP under bandwidth limits, measured by iperf3 and by a client that fetches pages.

use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use serde_json::Value;
use socket2::SockRef;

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
    streams: usize,
}

impl Transfer {
    /// From client `n`, to an iperf3 server of its own.
    fn new(n: u8, direction: Direction) -> Self {
        Self { from: client(n), to: server(1, 5200 + u16::from(n)), direction, congestion_control: "cubic", streams: 1 }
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
        command.args(["--congestion", transfer.congestion_control, "--parallel", &transfer.streams.to_string()]);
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
fn nine_streams_get_no_more_of_a_full_limit_than_one() {
    let transfers = [Transfer { streams: 9, ..Transfer::new(1, Direction::Down) }, Transfer::new(2, Direction::Down)];
    for workers in [1, 2, 4] {
        let lab = Lab::alone();
        let _wall = lab.start(workers, "[global]\nbandwidth_kbps = 10_000");
        reaches("42% of the limit for each client", || {
            let kbps: Vec<f64> = measure(&lab, &transfers, 4).iter().map(|seconds| mean(seconds)).collect();
            println!("{workers} workers: {kbps:.0?} kbit/s");
            kbps.iter().all(|&kbps| kbps >= 4_200.0)
        });
    }
}

/// Asks for one page after another for three seconds. Gives the kbit/s of payload, and the longest wait for any.
fn fetch_pages(mut client: TcpStream, mut server: TcpStream, page: usize) -> (f64, Duration) {
    server.set_nodelay(true).unwrap();
    thread::spawn(move || while server.read_exact(&mut [0; 80]).is_ok() && server.write_all(&vec![0; page]).is_ok() {});
    let (start, mut buffer) = (Instant::now(), vec![0; page]);
    let (mut received, mut last, mut longest_wait) = (0, Duration::ZERO, Duration::ZERO);
    while last < Duration::from_secs(3) || received % page != 0 {
        if received % page == 0 {
            client.write_all(&[0; 80]).unwrap();
        }
        let len = client.read(&mut buffer).unwrap();
        assert_ne!(len, 0, "the server has closed");
        let now = start.elapsed();
        (received, longest_wait, last) = (received + len, longest_wait.max(now - last), now);
    }
    (received as f64 * 8e-3 / last.as_secs_f64(), longest_wait)
}

#[test]
fn pages_on_a_kept_alive_connection_fill_a_shaped_limit() {
    // In kbit/s and bytes: pages that fit a lasting queue, only a new one, and neither.
    let sizes = [(1_600, 3_000), (10_000, 20_000), (1_600, 20_000), (800, 12_000), (800, 30_000), (1_600, 100_000)];
    let lab = Lab::alone();
    let listener = lab.server.enter(|| TcpListener::bind(server(1, 7000))).unwrap();
    let choose = |name: &str| SockRef::from(&listener).set_tcp_congestion(name.as_bytes());
    // Every kernel has the first.
    let controls = ["reno", "cubic", "bbr"].into_iter().filter(|&name| name == "reno" || choose(name).is_ok());
    let cases: Vec<_> = controls.flat_map(|name| sizes.map(|(kbps, page)| (name, kbps, page))).collect();
    let _wall = lab.start(2, &client_limits(&cases.iter().map(|case| case.1).collect::<Vec<_>>()));
    reaches("80% of each limit, with no wait of 700 ms", || {
        let connect = |(n, &(name, ..)): (u8, &(&str, u32, usize))| {
            choose(name).unwrap();
            (lab.connect(client(n), server(1, 7000)), listener.accept().unwrap().0)
        };
        let ends: Vec<_> = (1..).zip(&cases).map(connect).collect();
        let fetch = |((client, server), &(_, _, page)): (_, &(&str, u32, usize))| {
            thread::spawn(move || fetch_pages(client, server, page))
        };
        let running: Vec<_> = ends.into_iter().zip(&cases).map(fetch).collect();
        running.into_iter().zip(&cases).fold(true, |all, (thread, (name, limit, page))| {
            let (kbps, wait) = thread.join().unwrap();
            let share = kbps / f64::from(*limit);
            println!("{name}, pages of {page}: {:.1}% of {limit} kbit/s, waiting up to {wait:.0?}", share * 100.0);
            all & (share >= 0.8 && wait < Duration::from_millis(700))
        })
    });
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
