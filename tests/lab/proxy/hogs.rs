//! One client cannot take the proxy's memory or its connections to servers from the others.

use std::fs;

use crate::harness::pool::{POOL, backend, server_table};
use crate::harness::proxy::clear;
use crate::harness::{Lab, Wall, client, eventually};

/// `/slow` goes to server 2, and the rest to server 1.
fn start(lab: &Lab, workers: usize, options: &str) -> Wall {
    let slow = server_table(backend(2), "").replace("service.server", "service.sub.server");
    let sub = format!("[[service.sub]]\nname = 'slow'\nwhen = {{ path = '^/slow' }}\n{slow}");
    lab.start_proxy(workers, &format!("[options]\n{options}\n{}{sub}", clear("", &[1])))
}

fn kilobytes(text: &str, field: &str) -> usize {
    let line = text.lines().find_map(|line| line.strip_prefix(field)).unwrap();
    line.trim().trim_end_matches(" kB").parse().unwrap()
}

/// In MB, without the fixed tables. Those alone ask for hugepages, so a few flows make all 16 MB of their index resident.
fn megabytes(wall: &Wall, field: &str) -> usize {
    let [mappings, status] = ["smaps", "status"].map(|name| fs::read_to_string(wall.process.proc(name)).unwrap());
    let asks_for_hugepages =
        |mapping: &&str| mapping.lines().any(|line| line.starts_with("VmFlags:") && line.contains(" hg"));
    let tables: usize =
        mappings.split("\nSize:").filter(asks_for_hugepages).map(|table| kilobytes(table, "Rss:")).sum();
    (kilobytes(&status, field) - tables) / 1_000
}

/// How much the process grows under the hog, in MB. Others must be served meanwhile, and the memory must come back.
fn growth_under_cookies(options: &str, connections: usize) -> usize {
    let lab = Lab::new();
    let _servers = (lab.origin(1, ""), lab.silent_server(2));
    let wall = start(&lab, 1, options);
    // Packet buffers take their memory when they are first used.
    assert_eq!(lab.h2load("-n5", &format!("http://{POOL}/file")), [5, 0, 0, 0]);
    let before = megabytes(&wall, "VmRSS:");
    let hog = lab.cookie_hog(client(1), POOL, "/slow", connections);
    // Memory goes on growing after the last request is seen, as the heads are copied for the server.
    wall.stats_when(|stats| stats.notices["proxy_memory_full"] > 0);
    let mut last = (0, 0);
    while std::mem::replace(&mut last, (wall.stats().requests.seen, megabytes(&wall, "VmHWM:"))) != last {
        std::thread::sleep(std::time::Duration::from_secs(1));
    }
    assert_eq!([2, 3, 4].map(|n| lab.get(client(n), POOL, "/")), [200; 3]);
    drop(hog);
    wall.clients_gone();
    let growth = megabytes(&wall, "VmHWM:") - before;
    println!("memory grew by {growth} MB");
    let kept = eventually(|| match megabytes(&wall, "VmRSS:").saturating_sub(before) {
        kept @ ..10 => Ok(kept),
        kept => Err(format!("{kept} MB stay")),
    });
    println!("{kept} MB stay");
    growth
}

#[test]
fn headers_that_hpack_multiplies_are_bounded_on_each_connection() {
    assert!(growth_under_cookies("", 20) < 150);
}

#[test]
fn memory_stays_within_its_budget_and_comes_back() {
    // Delayed requests need no connection to a server, so the hog would hold 120 MB.
    let rule = "[[rule]]\nwhen = { path = '^/slow' }\nrate = '50/s'\naction = 'delay'\nmax_delay = '60s'";
    // The budget is 67 MB. One read may decode 12 MB more, and the allocator has some overhead.
    assert!(growth_under_cookies(&format!("max_proxied_connections = 64\n{rule}"), 60) < 100);
}

on_one_and_two_workers!(long_polls_give_way_to_other_clients);

fn long_polls_give_way_to_other_clients(workers: usize) {
    let lab = Lab::new();
    let _servers = (lab.origin(1, ""), lab.silent_server(2));
    let wall = start(&lab, workers, "max_proxied_connections = 500");
    // Enough to fill each worker, however they fall.
    let connections = [8, 40][workers - 1];
    let hog = lab.long_poll_hog(client(1), POOL, "/slow", connections);
    wall.stats_when(|stats| stats.requests.seen == 128 * connections as u64 && stats.proxy.servers > 500);
    let served = (2..22).filter(|&n| lab.get(client(n), POOL, "/") == 200).count();
    assert_eq!(served, 20);
    wall.stats_when(|stats| stats.notices["proxy_servers_full"] > 0);
    drop(hog);
    wall.clients_gone();
}
