//! `ratewall block` and `unblock` on real connections.

use std::io::{ErrorKind, Read, Write};
use std::time::Duration;

use crate::harness::http::{self, Response, head};
use crate::harness::{FILE_LEN, Lab, NEIGHBOUR6, WEB, WEB6, client, client6, limit, run};

on_one_and_two_workers!(
    a_block_cuts_a_download_refuses_connections_and_ends,
    a_block_beats_exempt_and_holds_a_whole_ipv6_client_until_unblocked,
    a_block_reaches_behind_a_trusted_proxy,
    a_dry_run_only_reports_a_block,
);

fn a_block_cuts_a_download_refuses_connections_and_ends(workers: usize) {
    let lab = Lab::new().with_nginx();
    // So that the file cannot all be in the client's buffer before the block.
    lab.client.sysctl("ipv4/tcp_rmem", "4096 65536 65536");
    let wall = lab.start(workers, "");
    let [mut download, mut bystander] = [1, 2].map(|n| lab.connect(client(n), WEB));
    download.write_all(head("GET", "/file", "").as_bytes()).unwrap();
    assert_eq!(Response::read_head(&mut download).unwrap().status, 200);

    run(&mut wall.command(&["block", "10.0.1.1"]));
    let mut body = Vec::new();
    download.set_read_timeout(Some(Duration::from_millis(500))).unwrap();
    let end = download.read_to_end(&mut body).unwrap_err();
    assert!(matches!(end.kind(), ErrorKind::WouldBlock | ErrorKind::ConnectionReset), "{end}");
    assert!(body.len() < FILE_LEN);
    assert_eq!(http::get(&mut bystander, "/"), 200);
    assert!(lab.connect_all(&wall, [client(1); 4], WEB).is_empty());
    let stats = wall.stats_when(|stats| stats.connections.refused_blocked >= 4 && stats.connections.active == 1);
    assert!(stats.packets.dropped["blocked"] >= 4 && limit(&stats, "client.block").exceeded >= 4);
    assert!(run(&mut wall.command(&["stats"])).contains("refused by a block"));

    // The kernel resends its SYN until the block has ended.
    run(&mut wall.command(&["block", "10.0.1.1", "--for", "1s"]));
    assert_eq!(lab.get(client(1), WEB, "/"), 200);
    assert!(!run(&mut wall.command(&["limited"])).contains("Blocked"));
    wall.at_rest();
}

fn a_block_beats_exempt_and_holds_a_whole_ipv6_client_until_unblocked(workers: usize) {
    let lab = Lab::new().with_nginx();
    let wall = lab.start(workers, "[client]\nexempt = 'fd00::/48'");
    run(&mut wall.command(&["block", &client6(1).to_string()]));
    wall.set("global.max_connections", 100);
    run(&mut wall.command(&["reload"]));
    let open = lab.connect_all(&wall, [client6(1), client6(2), NEIGHBOUR6], WEB6);
    assert_eq!(open.iter().map(|stream| stream.local_addr().unwrap().ip()).collect::<Vec<_>>(), [NEIGHBOUR6]);

    run(&mut wall.command(&["unblock", &client6(1).to_string()]));
    assert_eq!(lab.get(client6(2), WEB6, "/"), 200);
}

fn a_block_reaches_behind_a_trusted_proxy(workers: usize) {
    let lab = Lab::new();
    let nginx = lab.nginx();
    let wall = lab.start(workers, "[client]\ntrusted_proxies = '10.0.1.1'");
    let request = |target, from| head("GET", target, &format!("X-Forwarded-For: {from}\r\n"));
    let mut kept_alive = lab.connect(client(1), WEB);
    assert_eq!(http::exchange(&mut kept_alive, &request("/before", "198.51.100.7")).unwrap().status, 200);

    run(&mut wall.command(&["block", "198.51.100.7"]));
    for mut stream in [kept_alive, lab.connect(client(1), WEB)] {
        let answer = http::exchange(&mut stream, &request("/blocked", "198.51.100.7"));
        assert_eq!(answer.unwrap().status, 403);
    }
    assert_eq!(lab.status(client(1), WEB, &request("/other", "198.51.100.8")), 200);
    wall.stats_when(|stats| stats.requests.refused == 2);
    assert_eq!(nginx.served(), ["GET /before 200", "GET /other 200"]);
}

fn a_dry_run_only_reports_a_block(workers: usize) {
    let lab = Lab::new().with_nginx();
    let wall = lab.start(workers, "[options]\ndry_run = true");
    let mut open = lab.connect(client(1), WEB);
    run(&mut wall.command(&["block", "10.0.1.0/24"]));
    assert_eq!((http::get(&mut open, "/"), lab.get(client(2), WEB, "/")), (200, 200));
    let stats = wall.stats_when(|stats| limit(stats, "client.block").exceeded > 0);
    assert_eq!(stats.connections.refused_blocked, 0);
}
