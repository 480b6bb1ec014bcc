//! The proxy's TCP against Linux's, over paths that delay, lose and reorder segments, or limit their size.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;
use std::{fs, thread};

use ratewall_relay::Path;

use crate::harness::http::{Response, head};
use crate::harness::path::tcp_info;
use crate::harness::pool::{POOL, POOL6, backend6, server_table};
use crate::harness::proxy::{NO_CHECKS, SECURE, SECURE6, VERSIONS, clear, files_of, secure};
use crate::harness::{Lab, Namespace, PATIENCE, client, file_content, run, service};

const LEN: usize = 300_000;
/// Of an IPv4 and a TCP header, with timestamps. IPv6 takes 20 more.
const HEADERS: u32 = 52;

fn clean() -> Path {
    Path { round_trip: Duration::from_millis(10), ..Path::default() }
}

/// Writes the file that `/uploads/short` serves.
fn short_file(lab: &Lab) -> Vec<u8> {
    let content = file_content()[..LEN].to_vec();
    fs::create_dir(lab.path("uploads")).unwrap();
    lab.write("uploads/short", &content);
    content
}

fn service6(address: SocketAddr, keys: &str) -> String {
    let head = service(address, "tcp").replace("'web'", "'web6'");
    format!("{head}{keys}\n{NO_CHECKS}\n{}", server_table(backend6(1), ""))
}

#[test]
fn transfers_arrive_whole_despite_loss_reordering_and_duplicates() {
    let lab = Lab::new().with_origins(1);
    let path = lab.lay_path(Path { loss: 0.02, reordering: 0.02, duplication: 0.02, ..clean() });
    let content = short_file(&lab);
    let _wall = lab.start_proxy(2, &(secure("") + &service6(SECURE6, &format!("tls = {}", files_of("site")))));
    let (lab, content) = (&lab, &content);
    thread::scope(|scope| {
        for (n, (to, version)) in [SECURE, SECURE6].into_iter().flat_map(|to| VERSIONS.map(|v| (to, v))).enumerate() {
            scope.spawn(move || {
                let copy = lab.path(&format!("down{n}"));
                run(lab.https(to, version, "/uploads/short").args(["--fail", "--output"]).arg(&copy));
                assert!(fs::read(copy).unwrap() == *content, "{to} {version}: the download differs");
            });
            scope.spawn(move || {
                let (copy, original) = (format!("uploads/up{n}"), lab.path("uploads/short"));
                run(lab.https(to, version, &format!("/{copy}")).args(["--fail", "--upload-file"]).arg(original));
                assert!(fs::read(lab.path(&copy)).unwrap() == *content, "{to} {version}: the upload differs");
            });
        }
    });
    for counts in path.finish() {
        assert!(counts.lost > 0 && counts.reordered > 0 && counts.duplicated > 0, "{counts:?}");
    }
}

/// Downloads over IPv4 and IPv6 through a router with an MTU of 1,400, and gives the size of the packets that came.
fn packets_through_a_narrow_link(lab: &Lab) -> [u32; 2] {
    let _path = lab.lay_path(clean());
    let host = lab.host_behind_narrow_link(1_400);
    let content = short_file(lab);
    let _wall = lab.start_proxy(1, &(clear("", &[1]) + &service6(POOL6, "proxy = true")));
    let (host, content) = (&host, &content);
    thread::scope(|scope| {
        [(POOL, HEADERS), (POOL6, HEADERS + 20)]
            .map(|(to, headers)| scope.spawn(move || segment_size_of_download(host, to, content) + headers))
            .map(|thread| thread.join().unwrap())
    })
}

fn segment_size_of_download(host: &Namespace, to: SocketAddr, content: &[u8]) -> u32 {
    let mut stream = host.enter(|| TcpStream::connect_timeout(&to, PATIENCE)).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(head("GET", "/uploads/short", "").as_bytes()).unwrap();
    assert_eq!(Response::read_head(&mut stream).expect("a response").status, 200);
    assert_receives(&stream, content);
    tcp_info(&stream).tcpi_rcv_mss
}

#[track_caller]
fn assert_receives(mut stream: &TcpStream, content: &[u8]) {
    let mut body = vec![0; content.len()];
    stream.read_exact(&mut body).expect("the whole body");
    assert!(body == content, "the body differs");
}

#[test]
fn segments_shrink_to_the_mtu_that_a_router_reports_and_no_further() {
    assert_eq!(packets_through_a_narrow_link(&Lab::new().with_origins(1)), [1_400; 2]);
}

#[test]
fn a_download_crosses_a_narrow_link_whose_icmp_is_filtered() {
    let lab = Lab::new().with_origins(1);
    run(lab.client.command("nft").arg(
        "add table inet lab; add chain inet lab out { type filter hook output priority 0; }; \
         add rule inet lab out icmp type destination-unreachable counter drop; \
         add rule inet lab out icmpv6 type packet-too-big counter drop",
    ));
    packets_through_a_narrow_link(&lab);
    let rules = run(lab.client.command("nft").arg("list ruleset"));
    assert!(rules.matches("counter packets").count() == 2 && !rules.contains("packets 0 "), "{rules}");
}

/// Sends a body each way, and gives what the client's and the server's kernels then know of their connections.
fn exchange_bodies(mtu: u16) -> [libc::tcp_info; 2] {
    let lab = Lab::new();
    let _path = lab.lay_path(clean());
    lab.set_mtu(mtu);
    let server = lab.manual_server(1);
    let _wall = lab.start_proxy(1, &clear("", &[1]));
    let (content, length) = (&file_content()[..LEN], format!("Content-Length: {LEN}\r\n"));
    let carry = |mut sender: &TcpStream, receiver: &TcpStream| {
        thread::scope(|scope| {
            scope.spawn(move || sender.write_all(content).unwrap());
            assert_receives(receiver, content);
        });
    };
    let mut near = lab.connect(client(1), POOL);
    near.write_all(head("PUT", "/", &length).as_bytes()).unwrap();
    let (far, _) = server.accept();
    carry(&near, &far);
    (&far).write_all(format!("HTTP/1.1 200 OK\r\n{length}\r\n").as_bytes()).unwrap();
    assert_eq!(Response::read_head(&mut near).expect("a response").status, 200);
    carry(&far, &near);
    [&near, &far].map(tcp_info)
}

#[test]
fn jumbo_segments_go_both_ways_with_clients_and_servers() {
    for info in exchange_bodies(9_000) {
        assert_eq!([info.tcpi_snd_mss, info.tcpi_rcv_mss], [9_000 - HEADERS; 2]);
    }
}

#[test]
fn timestamps_sack_and_window_scaling_are_agreed_with_clients_and_servers() {
    /// `TCPI_OPT_TIMESTAMPS`, `TCPI_OPT_SACK` and `TCPI_OPT_WSCALE`.
    const OPTIONS: u8 = 0b111;
    assert_eq!(exchange_bodies(1_500).map(|info| info.tcpi_options & OPTIONS), [OPTIONS; 2]);
}
