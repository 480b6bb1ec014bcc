//! SIGTERM amid proxied requests.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::process::{Child, Stdio};

use crate::harness::pool::backend;
use crate::harness::proxy::{ManualServer, SECURE, VERSIONS, fetch, secure, status};
use crate::harness::{Lab, Wall, allowed_cores, wait_for};

const COULD_NOT_CONNECT: i32 = 7;
const CONNECTION_RESET: i32 = 56;

/// A curl whose request has reached the server.
fn request(lab: &Lab, server: &ManualServer, version: &str) -> (Child, TcpStream) {
    let mut curl = lab.https(SECURE, version, "/");
    let curl = curl.arg("--verbose").stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    (curl, server.accept().0)
}

fn begin_drain(wall: &mut Wall) {
    wall.process.signal(libc::SIGTERM);
    wait_for("the drain", || wall.process.log().contains("draining proxied connections"));
}

/// Nothing on a machine with one core.
fn proxy_cores() -> String {
    allowed_cores().get(1).map(|core| format!("proxy_cores = [{core}]")).unwrap_or_default()
}

#[test]
fn requests_finish_while_new_ones_are_refused_and_inline_traffic_goes_on() {
    for cores in [String::new(), proxy_cores()] {
        let lab = Lab::new();
        let (server, _origin) = (lab.manual_server(1), lab.origin(2, ""));
        let rule = "[[rule]]\nkey = '$ip'\ncount = 'requests'\nrate = '3/day'\nburst = 3\naction = 'respond'";
        let policy =
            format!("{cores}\n[options]\nproxy_drain_timeout = '1h'\nhttp_ports = [8081]\n{rule}\n{}", secure(""));
        let mut wall = lab.start_proxy(1, &policy);
        let requests = VERSIONS.map(|version| request(&lab, &server, version));
        begin_drain(&mut wall);

        assert_eq!(fetch(&mut lab.https(SECURE, "--http2", "/")).unwrap_err(), COULD_NOT_CONNECT);
        assert_eq!(wall.stats().packets.dropped["draining"], 1);
        // This spends the last of the budget.
        let inline = || {
            let mut curl = lab.client.command("curl");
            status(
                curl.args(["-q", "--silent", "--noproxy", "*", "--max-time", "60"])
                    .arg(format!("http://{}/", backend(2))),
            )
        };
        assert_eq!(inline(), 200);

        for ((curl, mut stream), version) in requests.into_iter().zip(VERSIONS) {
            stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\ndone").unwrap();
            let output = curl.wait_with_output().unwrap();
            let said = String::from_utf8_lossy(&output.stderr);
            assert!(output.status.success() && output.stdout == b"done", "{said}");
            assert!(version == "--http2" || said.contains("< Connection: close"), "{said}");
        }
        assert_eq!(wall.process.wait().code(), Some(0));
        assert!(!wall.process.log().contains("resetting"));
        let _wall = lab.start_again();
        assert_eq!(inline(), 429);
    }
}

#[test]
fn what_is_left_is_reset_when_the_time_is_up_or_at_a_second_signal() {
    for (cores, timeout, mode) in [(String::new(), "0s", "police"), (proxy_cores(), "1h", "shape")] {
        let lab = Lab::new();
        let server = lab.manual_server(1);
        let options = format!("[options]\nproxy_drain_timeout = '{timeout}'\nbandwidth = '{mode}'");
        let mut wall = lab.start_proxy(1, &format!("{cores}\n{options}\n{}", secure("bandwidth_kbps = 200")));
        let mut downloads = VERSIONS.map(|version| request(&lab, &server, version));
        for (_, stream) in &mut downloads {
            stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 9000000\r\n\r\n").unwrap();
            stream.write_all(&[b'x'; 60_000]).unwrap();
        }
        wall.stats_when(|stats| stats.limits.iter().any(|limit| limit.exceeded > 0));
        begin_drain(&mut wall);
        if timeout != "0s" {
            wall.process.signal(libc::SIGINT);
        }
        assert_eq!(wall.process.wait().code(), Some(0));
        assert!(wall.process.log().contains("resetting proxied connections"));
        for (curl, mut stream) in downloads {
            let output = curl.wait_with_output().unwrap();
            assert_eq!(output.status.code(), Some(CONNECTION_RESET), "{}", String::from_utf8_lossy(&output.stderr));
            assert_eq!(stream.read(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionReset);
        }
    }
}
