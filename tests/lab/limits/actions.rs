//! What each action of a rule looks like to a real client.

use std::io::{ErrorKind, Read, Write};
use std::time::Duration;

use crate::harness::http::{Response, head};
use crate::harness::{Lab, WEB, WEB6, Wall, client, file_content, run, server, wait_for};

on_one_and_two_workers!(
    a_long_page_arrives_whole_and_head_gets_only_its_length,
    a_redirect_keeps_the_path_and_query,
    reset_close_and_drop_each_end_a_request_in_their_own_way,
);

/// Every further request meets `action`.
fn spent(lab: &Lab, workers: usize, action: &str) -> Wall {
    let wall = lab.start(workers, &format!("[[rule]]\nname = 'once'\nrate = '1/h'\n{action}"));
    assert_eq!(lab.get(client(1), WEB, "/"), 200);
    wall
}

fn a_long_page_arrives_whole_and_head_gets_only_its_length(workers: usize) {
    let lab = Lab::new().with_nginx();
    let page = &file_content()[..200_000];
    lab.write("sorry.bin", page);
    let wall = spent(&lab, workers, "status = 503\nbody_file = 'sorry.bin'\ncontent_type = 'image/png'");
    let fetch = |web| {
        let output = lab.curl(web, "/").arg("--include").output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        let response = Response::parse(&output.stdout);
        assert_eq!((response.status, response.header("content-type")), (503, Some("image/png")));
        assert!(response.body == page, "{} bytes", response.body.len());
    };
    fetch(WEB);
    fetch(WEB6);

    let mut stream = lab.connect(client(1), WEB);
    stream.write_all(head("HEAD", "/", "").as_bytes()).unwrap();
    let response = Response::read_head(&mut stream).unwrap();
    assert_eq!((response.status, response.header("content-length")), (503, Some("200000")));
    assert_eq!(stream.read(&mut [0]).unwrap(), 0);
    drop(stream);

    let lose_a_segment = "add table ip lab; add chain ip lab input { type filter hook input priority 0; }; \
        add rule ip lab input tcp sport 80 ip length > 100 numgen inc mod 1000 == 20 counter drop";
    run(lab.client.command("nft").arg(lose_a_segment));
    fetch(WEB);
    let rules = run(lab.client.command("nft").arg("list ruleset"));
    assert!(rules.contains("counter packets 1 "), "not one segment was lost: {rules}");
    wall.stats_when(|stats| stats.requests.refused == 4 && stats.connections.active == 0);
    wall.at_rest();
}

fn a_redirect_keeps_the_path_and_query(workers: usize) {
    let lab = Lab::new();
    let nginx = lab.nginx();
    let spare = server(2, 8000);
    let _wall = spent(&lab, workers, &format!("location = 'http://{spare}'\nkeep_path = true\nstatus = 307"));
    let target = "/a%20b/c?d=%0D%0A&e";
    let output = run(lab.curl(WEB, target).args(["--include", "--location"]));
    let redirect = Response::parse(output.as_bytes());
    assert_eq!((redirect.status, redirect.header("location")), (307, Some(&*format!("http://{spare}{target}"))));
    assert!(output.ends_with("hello"), "{output}");
    wait_for("nginx's log", || nginx.served() == ["GET / 200".into(), format!("GET {target} 200")]);
}

fn reset_close_and_drop_each_end_a_request_in_their_own_way(workers: usize) {
    let lab = Lab::new();
    let nginx = lab.nginx();
    let wall = spent(&lab, workers, "");
    for (action, expected) in
        [("reset", Err(ErrorKind::ConnectionReset)), ("close", Ok(0)), ("drop", Err(ErrorKind::WouldBlock))]
    {
        wall.set("rule.once.action", action);
        let mut stream = lab.connect(client(1), WEB);
        if action == "drop" {
            // Long enough for two resends.
            stream.set_read_timeout(Some(Duration::from_secs(1))).unwrap();
        }
        stream.write_all(head("GET", "/refused", "").as_bytes()).unwrap();
        assert_eq!(stream.read(&mut [0]).map_err(|error| error.kind()), expected, "{action}");
    }
    wall.stats_when(|stats| (stats.requests.seen, stats.requests.refused) == (4, 3));
    assert_eq!(nginx.served(), ["GET / 200"]);
    wall.at_rest();
}
