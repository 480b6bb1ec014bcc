//! What a refused client really receives.

use std::io::{Read, Write};
use std::thread;
use std::time::Duration;

use crate::harness::http::{self, Response, head};
use crate::harness::{Lab, WEB, WEB6, client, client6, file_content, run};

on_one_and_two_workers!(
    curl_gets_each_error_response,
    a_refusal_follows_earlier_responses,
    a_refused_upload_reads_its_429
);

fn budget(requests: u32) -> String {
    format!("[[rule]]\nname = 'budget'\nrate = '{requests}/h'\nstatus = 429")
}

fn curl_gets_each_error_response(workers: usize) {
    const EMPTY_REPLY: i32 = 52;
    let lab = Lab::new().with_nginx();
    let wall = lab.start(workers, "[global]\nrequests_per_second = 1");
    let first_refusal = |web| {
        let mut outputs = (0..20).map(|_| lab.curl(web, "/").arg("--include").output().unwrap());
        outputs.find(|output| !output.stdout.starts_with(b"HTTP/1.1 200")).expect("a refusal")
    };

    for web in [WEB, WEB6] {
        let closed = first_refusal(web);
        assert_eq!((closed.status.code(), closed.stdout.len()), (Some(EMPTY_REPLY), 0), "{closed:?}");
    }
    for (status, web) in [(429, WEB), (429, WEB6), (503, WEB), (503, WEB6)] {
        wall.set("options.error_response", status);
        let output = first_refusal(web);
        assert!(output.status.success(), "{output:?}");
        let response = Response::parse(&output.stdout);
        assert_eq!(response.status, status);
        assert_eq!((response.header("retry-after"), response.header("connection")), (Some("1"), Some("close")));
        assert!(response.header("ratelimit").is_some() && response.header("ratelimit-policy").is_some());
        assert!(String::from_utf8(response.body).unwrap().contains(&status.to_string()));
    }
    wall.stats_when(|stats| stats.requests.refused == 6 && stats.connections.active == 0);
    wall.at_rest();
}

#[test]
fn a_retry_passes_after_the_time_it_was_told() {
    let lab = Lab::new().with_nginx();
    let _wall = lab.start(1, "[[rule]]\nname = 'slow'\nrate = '1/s'\nstatus = 429");
    let mut stream = lab.connect(client6(1), WEB6);
    stream.write_all(head("GET", "/", "").repeat(2).as_bytes()).unwrap();
    let [first, second] = [(); 2].map(|()| Response::read(&mut stream).unwrap());
    assert_eq!((first.status, second.status), (200, 429));
    thread::sleep(Duration::from_secs(second.header("retry-after").unwrap().parse().unwrap()));
    assert_eq!(lab.get(client6(1), WEB6, "/"), 200);
}

fn a_refusal_follows_earlier_responses(workers: usize) {
    let lab = Lab::new();
    let nginx = lab.nginx();
    let wall = lab.start(workers, &budget(2));
    let decoy = head("GET", "/decoy", "");
    let post = head("POST", "/post", "Transfer-Encoding: chunked\r\n");
    let post = format!("{post}{:x}\r\n{decoy}\r\n0\r\nTrailer: yes\r\n\r\n", decoy.len());
    let mut stream = lab.connect(client(1), WEB);
    stream.write_all([head("GET", "/file", ""), post, head("GET", "/third", "")].concat().as_bytes()).unwrap();

    let responses = [(); 3].map(|()| Response::read(&mut stream).unwrap());
    assert_eq!(responses.each_ref().map(|response| response.status), [200, 200, 429]);
    assert!(responses[0].body == file_content());
    assert!(Response::read(&mut stream).is_none());
    assert_eq!(nginx.served(), ["GET /file 200", "POST /post 200"]);
    wall.stats_when(|stats| (stats.requests.seen, stats.requests.refused) == (3, 1));
}

fn a_refused_upload_reads_its_429(workers: usize) {
    const LEN: usize = 10_000_000;
    let lab = Lab::new();
    let nginx = lab.nginx();
    let wall = lab.start(workers, &budget(1));
    assert_eq!(lab.get(client(1), WEB, "/"), 200);
    // Only a segment with data is longer than 100 bytes, and the limit matches just the first.
    let lose_first_answer = "add table ip lab; add chain ip lab input { type filter hook input priority 0; }; \
        add rule ip lab input tcp sport 80 ip length > 100 limit rate 1/hour burst 1 packets counter drop";
    run(lab.client.command("nft").arg(lose_first_answer));

    let mut stream = lab.connect(client(1), WEB);
    stream.write_all(head("POST", "/big", &format!("Content-Length: {LEN}\r\n")).as_bytes()).unwrap();
    stream.write_all(&vec![b'x'; LEN]).expect("the upload is taken to its end");
    let response = Response::read(&mut stream).unwrap();
    assert!(response.status == 429 && !response.body.is_empty(), "{response:?}");
    assert_eq!(stream.read(&mut [0]).unwrap(), 0);
    drop(stream);

    assert!(run(lab.client.command("nft").arg("list ruleset")).contains("counter packets 1 "), "nothing was lost");
    assert_eq!(nginx.served(), ["GET / 200"]);
    wall.stats_when(|stats| stats.requests.refused == 1 && stats.connections.active == 0);
    wall.at_rest();
}

#[test]
fn expect_100_continue_is_admitted_answered_early_or_refused() {
    let lab = Lab::new().with_nginx();
    let wall = lab.start(1, &budget(2));
    let put = |target| head("PUT", target, "Content-Length: 5\r\nExpect: 100-continue\r\n");

    let mut admitted = lab.connect(client(1), WEB);
    assert_eq!(http::exchange(&mut admitted, &put("/uploads/a")).unwrap().status, 100);
    assert_eq!(http::exchange(&mut admitted, "hello").unwrap().status, 201);

    let unauthorized = http::exchange(&mut lab.connect(client(1), WEB), &put("/private")).unwrap();
    assert_eq!(unauthorized.status, 401);
    assert!(unauthorized.body.ends_with(b"</html>\r\n"));

    // On the first connection again, and with no body sent: the 429 must not wait for one.
    assert_eq!(http::exchange(&mut admitted, &put("/uploads/b")).unwrap().status, 429);
    wall.stats_when(|stats| (stats.requests.seen, stats.requests.admitted, stats.requests.refused) == (3, 2, 1));
}

#[test]
fn a_head_sent_byte_by_byte_is_refused_before_the_server_has_it() {
    let lab = Lab::new();
    let nginx = lab.nginx();
    let _wall = lab.start(1, &budget(1));
    let mut stream = lab.connect(client(1), WEB);
    for (target, expected) in [("/first", 200), ("/second", 429)] {
        for byte in head("GET", target, "").bytes() {
            stream.write_all(&[byte]).unwrap();
        }
        assert_eq!(Response::read(&mut stream).unwrap().status, expected);
    }
    assert_eq!(lab.get(client(1), crate::harness::server(1, 8000), "/last"), 200);
    assert!(!nginx.served().contains(&"GET /second 200".to_owned()));
}
