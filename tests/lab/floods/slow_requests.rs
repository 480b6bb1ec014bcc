//! Requests that arrive too slowly, or whose head is too large.

use std::io::{ErrorKind, Read, Write};

use crate::harness::http::{self, Response, head};
use crate::harness::{Lab, Process, WEB, WEB6, client, client6};

const POLICY: &str = "[client]\nrequests_per_second = 1_000
[options]\nrequest_head_timeout = '1s'\nrequest_body_timeout = '1s'\nrequest_body_min_bytes = 1_000\n";

#[test]
fn an_unfinished_head_gets_a_408_and_an_unfinished_body_a_reset() {
    let lab = Lab::new().with_nginx();
    for cookies in ["off", "always"] {
        let wall = lab.start(2, &format!("{POLICY}syn_cookies = '{cookies}'"));
        let mut idle = lab.connect(client(1), WEB);
        assert_eq!(http::get(&mut idle, "/"), 200);
        let mut heads = [lab.connect(client(1), WEB), lab.connect(client6(1), WEB6)];
        heads.iter_mut().for_each(|stream| stream.write_all(b"GET / HTTP/1.1\r\nHost: a\r\n").unwrap());
        let mut body = lab.connect(client(1), WEB);
        body.write_all((head("PUT", "/uploads/slow", "Content-Length: 9000\r\n") + "some").as_bytes()).unwrap();

        for mut stream in heads {
            assert_eq!(Response::read(&mut stream).unwrap().status, 408);
            assert!(Response::read(&mut stream).is_none());
        }
        assert_eq!(body.read(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionReset);
        assert_eq!(http::get(&mut idle, "/"), 200);
        wall.stats_when(|stats| stats.connections.active == 1);
        wall.stop();
    }
}

#[test]
fn a_head_of_128_kib_gets_a_431() {
    let lab = Lab::new();
    let nginx = lab.nginx_with("roomy", "listen 80; large_client_header_buffers 4 256k;");
    let _wall = lab.start(1, "[client]\nrequests_per_second = 1_000");
    let status = |kib: usize| {
        let padding = format!("X-Padding: {}\r\n", "x".repeat(kib << 10));
        lab.status(client(1), WEB, &head("GET", &format!("/{kib}"), &padding))
    };
    assert_eq!([128, 200, 127].map(status), [431, 431, 200]);
    assert!(nginx.served().iter().all(|line| line == "GET /127 200" || !line.ends_with(" 200")));
}

#[test]
fn slowhttptest_loses_every_connection() {
    const CONNECTIONS: u64 = 50;
    let lab = Lab::new().with_nginx();
    let wall = lab.start(2, POLICY);
    let attack = |mode: &str, target: &str| {
        let mut command = lab.client.command("slowhttptest");
        command.args([mode, "-c", &CONNECTIONS.to_string(), "-r", "100", "-i", "1", "-x", "10", "-l", "60"]);
        Process::spawn(command.arg("-u").arg(format!("http://{WEB}{target}")), lab.path(&format!("slow{mode}.log")))
    };
    for mut attack in [attack("-H", "/"), attack("-B", "/posted")] {
        assert_eq!(lab.get(client(2), WEB, "/"), 200);
        attack.wait();
        assert!(attack.log().contains("No open connections left"), "is slowhttptest installed? Run scripts/setup");
    }
    let stats = wall.stats_when(|stats| stats.connections.active == 0);
    assert!(["head_timeout", "body_timeout"].iter().all(|notice| stats.notices[*notice] >= CONNECTIONS), "{stats:?}");
}
