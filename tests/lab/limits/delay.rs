//! Requests that wait for their turn.

use std::fs;
use std::io::Write;
use std::time::{Duration, Instant};

use crate::harness::http::{Response, head};
use crate::harness::{Lab, WEB, WEB6, client, file_content, run};

on_one_and_two_workers!(
    curl_is_paced_and_never_refused,
    a_wait_longer_than_tcps_resend_is_charged_once,
    a_delayed_upload_arrives_intact,
    a_request_that_would_wait_too_long_is_refused,
);

fn pace(rate: &str, max_delay: &str) -> String {
    let rule = format!("name = 'pace'\nrate = '{rate}'\nburst = 1\naction = 'delay'\nmax_delay = '{max_delay}'");
    format!("[options]\nerror_response = '429'\n[[rule]]\n{rule}")
}

fn curl_is_paced_and_never_refused(workers: usize) {
    let lab = Lab::new().with_nginx();
    let wall = lab.start(workers, &pace("20/s", "5s"));
    let start = Instant::now();
    for web in [WEB, WEB6] {
        assert_eq!(run(lab.curl(web, "/").args(vec![format!("http://{web}/"); 5])), "hello".repeat(6));
    }
    assert!(start.elapsed() >= Duration::from_millis(11 * 50), "{:?}", start.elapsed());
    let stats = wall.stats_when(|stats| stats.requests.admitted == 12);
    assert!((1..=11).contains(&stats.requests.delayed) && stats.requests.refused == 0);
    assert!(run(&mut wall.command(&["stats"])).contains(" delayed"));
    wall.at_rest();
}

fn a_wait_longer_than_tcps_resend_is_charged_once(workers: usize) {
    let lab = Lab::new();
    let nginx = lab.nginx();
    let wall = lab.start(workers, &pace("1/s", "5s"));
    let start = Instant::now();
    assert_eq!(run(lab.curl(WEB, "/1").args([2, 3].map(|n| format!("http://{WEB}/{n}")))), "hello".repeat(3));
    assert!(start.elapsed() >= Duration::from_secs(2), "{:?}", start.elapsed());
    let stats = wall.stats_when(|stats| stats.connections.active == 0 && stats.requests.admitted >= 3);
    assert_eq!((stats.requests.seen, stats.requests.delayed), (3, 2));
    assert!(stats.packets.dropped["delay_duplicate"] > 0, "the kernel never resent");
    assert_eq!(nginx.served(), ["GET /1 200", "GET /2 200", "GET /3 200"]);
    wall.at_rest();
}

fn a_delayed_upload_arrives_intact(workers: usize) {
    let lab = Lab::new().with_nginx();
    let wall = lab.start(workers, &pace("1/s", "5s"));
    let body = &file_content()[..1_000_000];
    let data = format!("@{}", lab.write("body", body).display());
    let start = Instant::now();
    assert_eq!(lab.get(client(1), WEB, "/"), 200);
    // With no Expect, the body follows the head at once.
    run(lab.curl(WEB, "/posted").args(["--fail", "--header", "Expect:", "--data-binary", &data]));
    assert!(start.elapsed() >= Duration::from_secs(1), "{:?}", start.elapsed());
    assert!(fs::read(lab.path("uploads/posted")).unwrap() == body);
    wall.stats_when(|stats| (stats.requests.seen, stats.requests.delayed) == (2, 1));
    wall.at_rest();
}

fn a_request_that_would_wait_too_long_is_refused(workers: usize) {
    let lab = Lab::new().with_nginx();
    let wall = lab.start(workers, &pace("1/s", "2s"));
    let mut streams = [1, 2, 3, 4, 5, 6].map(|n| lab.connect(client(n), WEB));
    let start = Instant::now();
    for stream in &mut streams {
        stream.write_all(head("GET", "/", "").as_bytes()).unwrap();
    }
    let mut statuses = streams.each_mut().map(|stream| Response::read(stream).unwrap().status);
    statuses.sort_unstable();
    assert_eq!(statuses, [200, 200, 200, 429, 429, 429]);
    assert!(start.elapsed() >= Duration::from_secs(2), "{:?}", start.elapsed());
    wall.stats_when(|stats| (stats.requests.admitted, stats.requests.delayed, stats.requests.refused) == (3, 2, 3));
    wall.at_rest();
}
