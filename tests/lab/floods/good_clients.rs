//! Good clients beside each kind of flood and hog: 99 of 100 complete, and a download keeps over half of its rate.

use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use ratewall_shared::stats::Stats;

use crate::harness::forged::Forged;
use crate::harness::http::head;
use crate::harness::pool::{POOL, backend};
use crate::harness::proxy::{SECURE, VERSIONS, clear, secure};
use crate::harness::{Lab, PATIENCE, WEB, client, reaches, server};

const GOOD_CLIENTS: u8 = 100;
/// The good clients start one after another over this time, and the download lasts as long.
const DURATION: Duration = Duration::from_secs(3);
/// Time for two resent SYNs.
const DEADLINE: Duration = Duration::from_secs(5);
const DOWNLOAD_KBPS: u64 = 20_000;
const ENDLESS: SocketAddr = server(1, 9_000);

fn hog() -> IpAddr {
    client(40)
}

/// True while the good clients are at work, and for `PATIENCE` at most.
struct Running<'a>(&'a AtomicBool, Instant);

impl Running<'_> {
    fn goes_on(&self) -> bool {
        !self.0.load(Relaxed) && self.1.elapsed() < PATIENCE
    }

    fn wait(&self) {
        while self.goes_on() {
            thread::sleep(Duration::from_millis(10));
        }
    }
}

/// `has_bitten` says from the statistics that the attack is under way.
fn good_clients_beside(
    workers: usize,
    policy: &str,
    attack: impl Fn(&Lab, &Running<'_>) + Sync,
    has_bitten: fn(&Stats) -> bool,
) {
    let lab = Lab::alone();
    lab.answer_forged_packets();
    let _servers = (lab.nginx(), lab.origin(1, ""), lab.silent_server(2));
    let own_limit = format!("[[client.override]]\nnetwork = '{}'\nbandwidth_kbps = {DOWNLOAD_KBPS}\n", client(1));
    let wall = lab.start_proxy(workers, &format!("{policy}\n{own_limit}{}{}", secure(""), clear("", &[2])));
    let endless = lab.server.enter(|| TcpListener::bind(ENDLESS)).unwrap();
    reaches("99 good clients and half of the download's rate", || {
        let (download, is_over) = (open_download(&lab, &endless, client(1)), AtomicBool::new(false));
        thread::scope(|scope| {
            scope.spawn(|| attack(&lab, &Running(&is_over, Instant::now())));
            wall.stats_when(has_bitten);
            let kbps = scope.spawn(|| kbps_of(download));
            let completed = complete_good_clients(&lab);
            let kbps = kbps.join().unwrap();
            is_over.store(true, Relaxed);
            eprintln!("{completed} of {GOOD_CLIENTS} completed, and the download had {kbps} of {DOWNLOAD_KBPS} kbit/s");
            completed >= 99 && kbps > DOWNLOAD_KBPS / 2
        })
    });
}

/// Its server starts to send at the client's first byte, and ends with the connection.
fn open_download(lab: &Lab, listener: &TcpListener, from: IpAddr) -> TcpStream {
    let (stream, mut sender) = (lab.connect(from, listener.local_addr().unwrap()), listener.accept().unwrap().0);
    thread::spawn(move || {
        let mut result = sender.read_exact(&mut [0]);
        while result.is_ok() {
            result = sender.write_all(&[0; 16_384]);
        }
    });
    stream
}

fn kbps_of(mut download: TcpStream) -> u64 {
    download.write_all(b"go").unwrap();
    let (start, mut bytes) = (Instant::now(), 0);
    while start.elapsed() < DURATION {
        bytes += download.read(&mut [0; 65_536]).unwrap() as u64;
    }
    8 * bytes / start.elapsed().as_millis() as u64
}

/// Each has a head of 2.5 kB. A fifth of them speak HTTPS, in both versions.
fn complete_good_clients(lab: &Lab) -> usize {
    let cookie = format!("Cookie: {}", "c".repeat(2_500));
    let is_served = |number: u8| {
        let (from, start) = (client(2 + number % 30), Instant::now());
        let is_ok = if number.is_multiple_of(5) {
            let mut curl = lab.https(SECURE, VERSIONS[usize::from(number % 2)], "/");
            curl.args(["--fail", "--max-time", "5", "--header", &cookie, "--interface", &from.to_string()]);
            curl.output().unwrap().stdout == b"hello"
        } else {
            let (request, mut status) = (head("GET", "/", &format!("{cookie}\r\n")), [0; 12]);
            let exchange = |mut stream: TcpStream| {
                stream.set_read_timeout(Some(DEADLINE))?;
                stream.write_all(request.as_bytes())?;
                stream.read_exact(&mut status)
            };
            lab.try_connect(from, WEB).and_then(exchange).is_ok() && &status == b"HTTP/1.1 200"
        };
        is_ok && start.elapsed() < DEADLINE
    };
    thread::scope(|scope| {
        let start = |number| {
            thread::sleep(DURATION / u32::from(GOOD_CLIENTS));
            scope.spawn(move || is_served(number))
        };
        let clients: Vec<_> = (0..GOOD_CLIENTS).map(start).collect();
        clients.into_iter().map(|each| each.join().unwrap()).filter(|&is_served| is_served).count()
    })
}

fn flood(kind: Forged, to: SocketAddr, per_second: u32) -> impl Fn(&Lab, &Running<'_>) + Sync {
    move |lab, running| {
        let (port, mut sent) = (lab.client.raw_port(), 0);
        while running.goes_on() {
            let due = (running.1.elapsed().as_secs_f64() * f64::from(per_second)) as u32;
            (std::mem::replace(&mut sent, due)..due).for_each(|number| port.send(&kind.frame(number, to)));
            thread::sleep(Duration::from_millis(2));
        }
    }
}

fn is_flooded(stats: &Stats) -> bool {
    stats.packets.received > 1_000
}

#[test]
fn forged_syns_at_a_closed_port() {
    let policy = "[global]\nconnections_per_second = 200";
    good_clients_beside(2, policy, flood(Forged::Syn, server(1, 81), 5_000), is_flooded);
}

#[test]
fn forged_syns_at_the_proxy() {
    let policy = "[options]\nmax_proxied_connections = 1_000";
    good_clients_beside(2, policy, flood(Forged::Syn, SECURE, 5_000), is_flooded);
}

#[test]
fn forged_syns_under_a_cap() {
    good_clients_beside(2, "[global]\nmax_connections = 200", flood(Forged::Syn, WEB, 5_000), is_flooded);
}

#[test]
fn forged_acks_under_a_bandwidth_limit() {
    for mode in ["shape", "police"] {
        let policy = format!("[options]\nbandwidth = '{mode}'\n[global]\nbandwidth_kbps = {DOWNLOAD_KBPS}");
        good_clients_beside(2, &policy, flood(Forged::Ack, WEB, 10_000), is_flooded);
    }
}

#[test]
fn forged_udp_under_connection_limits() {
    let policy = "[global]\nconnections_per_second = 200\nmax_connections = 200";
    good_clients_beside(2, policy, flood(Forged::Udp, server(1, 53), 5_000), is_flooded);
}

#[test]
fn unfinished_heads() {
    let policy = "max_flows = 10_000\n[options]\nhttp_ports = [80, 8081]\n[client]\nrequests_per_second = 1_000";
    let leave_heads = |lab: &Lab, running: &Running<'_>| {
        let streams: Vec<_> = (0..150).map(|_| lab.connect(hog(), backend(2))).collect();
        for mut stream in &streams {
            stream.set_nonblocking(true).unwrap();
            let _ = stream.write(format!("GET / HTTP/1.1\r\nCookie: {}", "c".repeat(30_000)).as_bytes());
        }
        running.wait();
    };
    good_clients_beside(1, policy, leave_heads, |stats| stats.packets.dropped["inspection_full"] > 0);
}

#[test]
fn paths_that_are_costly_to_match() {
    let rule =
        |n| format!("[[rule]]\nname = 'r{n}'\nwhen = {{ path = {{ glob = '*/word{n}/*.php' }} }}\nrate = '1000/s'\n");
    let request = head("GET", &(0..800).map(|n| format!("/word{n}")).collect::<String>(), "");
    let ask = |lab: &Lab, running: &Running<'_>| {
        while running.goes_on() {
            let mut stream = lab.connect(hog(), WEB);
            let _ = stream.write_all(request.as_bytes()).and_then(|()| stream.read(&mut [0; 1_024]));
            thread::sleep(Duration::from_millis(50));
        }
    };
    good_clients_beside(1, &(0..1_000).map(rule).collect::<String>(), ask, |stats| stats.requests.seen > 0);
}

#[test]
fn cookies_that_grow_in_the_proxy() {
    let ask = |lab: &Lab, running: &Running<'_>| {
        let _connections = lab.cookie_hog(hog(), POOL, "/slow", 20);
        running.wait();
    };
    good_clients_beside(1, "", ask, |stats| stats.requests.seen >= 100);
}

#[test]
fn long_polls() {
    let ask = |lab: &Lab, running: &Running<'_>| {
        let _connections = lab.long_poll_hog(hog(), POOL, "/slow", 8);
        running.wait();
    };
    good_clients_beside(1, "[options]\nmax_proxied_connections = 500", ask, |stats| stats.requests.seen >= 1_000);
}

#[test]
fn nine_streams_under_a_shaped_limit() {
    let download = |lab: &Lab, running: &Running<'_>| {
        let listener = lab.server.enter(|| TcpListener::bind(server(1, 0))).unwrap();
        thread::scope(|scope| {
            for mut stream in [(); 9].map(|()| open_download(lab, &listener, hog())) {
                stream.write_all(b"go").unwrap();
                scope.spawn(move || while running.goes_on() && stream.read(&mut [0; 65_536]).is_ok() {});
            }
        });
    };
    let policy = format!("[global]\nbandwidth_kbps = {}", 2 * DOWNLOAD_KBPS);
    good_clients_beside(1, &policy, download, |stats| stats.packets.held > 0);
}
