//! Long bodies through the proxy: whole, in bounded memory, under loss and under a bandwidth limit.

use std::fs;
use std::io::{Read, Write};
use std::process::Stdio;
use std::thread;
use std::time::{Duration, Instant};

use crate::harness::http::{Response, head};
use crate::harness::pool::POOL;
use crate::harness::proxy::{SECURE, VERSIONS, clear, secure};
use crate::harness::{Lab, Wall, client, file_content, reaches, run};

/// Writes the file that `/uploads/long` serves, in which no stretch repeats.
fn long_file(lab: &Lab, megabytes: usize) -> Vec<u8> {
    let mut content = file_content().repeat(megabytes / 2);
    content.chunks_mut(1_000).zip(0u32..).for_each(|(part, n)| part[..4].copy_from_slice(&n.to_be_bytes()));
    fs::create_dir(lab.path("uploads")).unwrap();
    lab.write("uploads/long", &content);
    content
}

fn report(what: &str, len: usize, start: Instant) {
    println!("{what}: {:.0} Mbit/s", len as f64 * 8e-6 / start.elapsed().as_secs_f64());
}

/// `pause` is called with the transfer under way, and nothing being read.
fn download(lab: &Lab, version: &str, content: &[u8], pause: impl FnOnce()) {
    let mut curl = lab.https(SECURE, version, "/uploads/long").stdout(Stdio::piped()).spawn().unwrap();
    let (mut output, mut got) = (curl.stdout.take().unwrap(), vec![0]);
    output.read_exact(&mut got).unwrap();
    pause();
    let start = Instant::now();
    output.read_to_end(&mut got).unwrap();
    report(&format!("{version} down"), got.len(), start);
    assert!(curl.wait().unwrap().success() && got == content, "{version}: the download differs");
}

fn upload(lab: &Lab, version: &str, content: &[u8]) {
    let start = Instant::now();
    run(lab.https(SECURE, version, "/uploads/copy").args(["--fail", "--upload-file"]).arg(lab.path("uploads/long")));
    report(&format!("{version} up"), content.len(), start);
    assert!(fs::read(lab.path("uploads/copy")).unwrap() == content, "{version}: the upload differs");
    fs::remove_file(lab.path("uploads/copy")).unwrap();
}

fn peak_megabytes(wall: &Wall) -> usize {
    let status = fs::read_to_string(wall.process.proc("status")).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.trim().trim_end_matches(" kB").parse::<usize>().unwrap() / 1_000
}

#[test]
fn a_hundred_megabytes_arrive_intact_and_wait_at_the_server_for_a_slow_reader() {
    let lab = Lab::new();
    let origin = lab.origin(1, "");
    let content = long_file(&lab, 100);
    let wall = lab.start_proxy(1, &secure(""));
    // Packet buffers take their memory when they are first used.
    assert_eq!(lab.h2load("-n5", &format!("https://{SECURE}/file")), [5, 0, 0, 0]);
    let before = peak_megabytes(&wall);
    for (done, version) in VERSIONS.into_iter().enumerate() {
        download(&lab, version, &content, || {
            let mut last = 0;
            while std::mem::replace(&mut last, wall.stats().packets.received) + 10 < last {
                thread::sleep(Duration::from_millis(200));
            }
            assert_eq!(origin.served().len(), 5 + 2 * done, "the server has sent it all");
        });
        upload(&lab, version, &content);
    }
    let growth = peak_megabytes(&wall) - before;
    println!("memory grew by {growth} MB");
    assert!(growth < 20, "memory grew by {growth} MB");
    wall.clients_gone();
}

#[test]
fn transfers_survive_one_percent_loss_each_way() {
    let lab = Lab::new().with_origins(1);
    let content = long_file(&lab, 4);
    let wall = lab.start_proxy(2, &secure(""));
    // On the way out, the drop is at the port: TCP would be told of an earlier one, and send again at once.
    let lose = "meta l4proto tcp numgen random mod 100 == 0 counter drop";
    run(lab.client.command("nft").arg(format!(
        "add table netdev lab; add chain netdev lab in {{ type filter hook ingress device eth0 priority 0; }}; \
         add chain netdev lab out {{ type filter hook egress device eth0 priority 0; }}; \
         add rule netdev lab in {lose}; add rule netdev lab out {lose}"
    )));
    for version in VERSIONS {
        download(&lab, version, &content, || {});
        upload(&lab, version, &content);
    }
    let rules = run(lab.client.command("nft").arg("list ruleset"));
    assert!(rules.matches("counter packets").count() == 2 && !rules.contains("packets 0 "), "{rules}");
    wall.clients_gone();
}

/// The kbit/s at which `stream` gives bytes over two seconds, after the bucket's burst and slow start.
fn kbps(mut stream: impl Read) -> f64 {
    let mut read_for = |seconds: f64| {
        let (start, mut total) = (Instant::now(), 0);
        while start.elapsed().as_secs_f64() < seconds {
            total += Some(stream.read(&mut [0; 1 << 16]).unwrap()).filter(|&len| len > 0).expect("more");
        }
        total as f64 * 8e-3 / start.elapsed().as_secs_f64()
    };
    read_for(0.7);
    read_for(4.0)
}

#[test]
fn transfers_fill_a_shaped_limit() {
    reaches("88% of each limit", || {
        let shares = shares_of_shaped_limits();
        // What waited behind a lost segment is read late, and may fall into the measurement.
        assert!(shares.iter().all(|&share| share <= 1.1), "{shares:?}");
        shares.iter().all(|&share| share >= 0.88)
    });
}

fn shares_of_shaped_limits() -> Vec<f64> {
    let limits = [1_000, 20_000, 4_000, 20_000];
    let entry = |(n, kbps)| format!("[[client.override]]\nnetwork = '{}/32'\nbandwidth_kbps = {kbps}\n", client(n));
    let lab = Lab::alone();
    let server = lab.manual_server(1);
    let _wall = lab.start_proxy(2, &((1..).zip(limits).map(entry).collect::<String>() + &clear("", &[1])));
    let endless = "Content-Length: 1000000000\r\n";
    let transfers = [1, 2, 3, 4].map(|n| {
        let (mut near, is_down) = (lab.connect(client(n), POOL), n <= 2);
        near.write_all(if is_down { head("GET", "/", "") } else { head("PUT", "/", endless) }.as_bytes()).unwrap();
        let (mut far, _) = server.accept();
        if !is_down {
            return (near, far);
        }
        far.write_all(format!("HTTP/1.1 200 OK\r\n{endless}\r\n").as_bytes()).unwrap();
        Response::read_head(&mut near).unwrap();
        (far, near)
    });
    let rates = thread::scope(|scope| {
        let measuring = transfers.each_ref().map(|(sender, receiver)| {
            scope.spawn(move || std::io::copy(&mut std::io::repeat(7).take(20_000_000), &mut &*sender));
            scope.spawn(move || (kbps(receiver), sender.shutdown(std::net::Shutdown::Both)).0)
        });
        measuring.map(|thread| thread.join().unwrap())
    });
    let shares: Vec<f64> = rates.iter().zip(limits).map(|(kbps, limit)| kbps / f64::from(limit)).collect();
    println!("{shares:.3?} of {limits:?} kbit/s: two down, then two up");
    shares
}
