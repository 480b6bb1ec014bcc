//! curl's less usual requests and answers, over TLS in both versions.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use crate::harness::proxy::{ManualServer, SECURE, VERSIONS, secure};
use crate::harness::{Lab, run};

const OK: &str = "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 2\r\nContent-Length: 2\r\n\r\nok";

/// The heads, trailers and body that curl gets, and how much it uploaded. `serve` is given the request's head.
fn converse(curl: &mut Command, server: &ManualServer, serve: impl FnOnce(&mut TcpStream, String) + Send) -> String {
    std::thread::scope(|scope| {
        let _stays_open = scope.spawn(|| {
            let (mut stream, head) = server.accept();
            serve(&mut stream, head);
            stream
        });
        run(curl.args(["--globoff", "--dump-header", "-", "--write-out", " %{size_upload}"])).to_lowercase()
    })
}

#[test]
fn curl_gets_hints_trailers_and_the_servers_word_on_its_upload() {
    let lab = Lab::new();
    let server = lab.manual_server(1);
    let wall = lab.start_proxy(1, &secure(""));
    lab.write("upload", "u".repeat(2_000_000));
    for version in VERSIONS {
        let heard = converse(&mut lab.https(SECURE, version, "/<s>?q={\"a\":1}"), &server, |stream, head| {
            assert!(head.starts_with("get /<s>?q={\"a\":1} http/1.1\r\n"), "{head}");
            let hints = "HTTP/1.1 103 Early Hints\r\nLink: </a.css>\r\n\r\n";
            let rest = "Connection: close\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\nX-Sum: 1\r\n\r\n";
            write!(stream, "{hints}HTTP/1.1 200 OK\r\n{rest}").unwrap();
        });
        assert!([" 103", "link: </a.css>", " 200", "x-sum: 1"].iter().all(|part| heard.contains(part)), "{heard}");

        let upload = || {
            let mut curl = lab.https(SECURE, version, "/up");
            curl.args(["-H", "Expect: 100-continue", "--expect100-timeout", "60", "-T"]).arg(lab.path("upload"));
            curl
        };
        let heard = converse(&mut upload(), &server, |stream, _| {
            stream.write_all(b"HTTP/1.1 403 No\r\nConnection: close\r\nContent-Length: 0\r\n\r\n").unwrap();
        });
        // On HTTP/2, curl 7.88 sends a little after it has read the refusal.
        let is_spared = heard.ends_with(" 0") || (version == "--http2" && !heard.ends_with(" 2000000"));
        assert!(heard.contains(" 403") && !heard.contains(" 100 ") && is_spared, "{heard}");
        let heard = converse(&mut upload(), &server, |stream, head| {
            assert!(head.contains("expect: 100-continue"), "{head}");
            stream.write_all(b"HTTP/1.1 100 Continue\r\nFrom-Server: 1\r\n\r\n").unwrap();
            stream.read_exact(&mut vec![0; 2_000_000]).unwrap();
            stream.write_all(OK.as_bytes()).unwrap();
        });
        assert!(heard.contains("from-server: 1") && heard.ends_with("ok 2000000"), "{heard}");
    }
    wall.clients_gone();
}
