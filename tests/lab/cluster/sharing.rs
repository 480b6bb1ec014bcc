//! Each kind of limit, while all is well.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::harness::http::{self, head};
use crate::harness::redis::{Node, Site};
use crate::harness::{PATIENCE, WEB, client, eventually, wait_for};

/// Requests go out together at this interval, which lets the workers sleep. It is out of step with the exchanges.
const BEAT: f64 = 0.073;

/// Offers requests at a steady pace until `end`, and gives how many were admitted.
fn offer(node: &Node, path: &str, per_second: f64, [start, end]: [Instant; 2]) -> usize {
    node.lab.client.enter(|| {
        let (mut open, mut admitted) = (None, 0);
        let turns =
            (0..).map(|turn| start + Duration::from_secs_f64((f64::from(turn) / per_second / BEAT).floor() * BEAT));
        for due in turns.take_while(|due| *due < end && Instant::now() < end) {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            let mut stream = open.take().unwrap_or_else(|| TcpStream::connect_timeout(&WEB, PATIENCE).unwrap());
            stream.set_read_timeout(Some(PATIENCE)).unwrap();
            if http::get(&mut stream, path) == 200 {
                (open, admitted) = (Some(stream), admitted + 1);
            }
        }
        admitted
    })
}

pub(super) fn three_nodes_hold_a_rate_however_the_load_falls() {
    const LIMIT: f64 = 20.0;
    let splits: [(_, &[f64]); 3] = [("even", &[1.0 / 3.0; 3]), ("skewed", &[0.9, 0.05, 0.05]), ("one", &[1.0])];
    // The usual burst of a second's worth would take up two thirds of the 5% by itself.
    let rule = |name| {
        format!("[[rule]]\nname = '{name}'\nwhen.path = '^/{name}'\nrate = '{LIMIT}/s'\nburst = 10\nstatus = 429\n")
    };
    let site = Site::new();
    let _redis = site.redis(6379, "");
    let nodes: [_; 3] = site.nodes(&(site.settings(&[6379]) + &splits.map(|(name, _)| rule(name)).concat()));
    let start = Instant::now();
    let span = [start, start + Duration::from_secs(30)];
    thread::scope(|scope| {
        let loads = splits.map(|(name, parts)| {
            let load = |(node, part)| scope.spawn(move || offer(node, &format!("/{name}"), 3.0 * LIMIT * part, span));
            (name, nodes.iter().zip(parts.iter().copied()).map(load).collect::<Vec<_>>())
        });
        for (name, loads) in loads {
            let admitted: Vec<usize> = loads.into_iter().map(|load| load.join().unwrap()).collect();
            let (total, elapsed) = (admitted.iter().sum::<usize>() as f64, start.elapsed().as_secs_f64());
            let outcome = format!("{name}: {admitted:?} in {elapsed:.2} s is {:.3} of the limit", total / LIMIT / 30.0);
            println!("{outcome}");
            assert!((0.95 * LIMIT * 30.0..=1.05 * LIMIT * elapsed).contains(&total), "{outcome}");
            assert!(admitted.iter().all(|&count| count > 0), "{outcome}");
        }
    });
}

pub(super) fn a_slow_limit_is_one_and_a_newcomer_finds_it_spent() {
    let site = Site::new();
    let _redis = site.redis(6379, "");
    // A key of text, whose digest must be the same everywhere.
    let config = site.settings(&[6379]) + "[[rule]]\nname = 'slow'\nkey = '$ip:$port'\nrate = '20/h'\nstatus = 429";
    let nodes: [_; 3] = site.nodes(&config);
    let mut admitted = 0;
    for _ in 0..10 {
        admitted += nodes.iter().filter(|node| node.lab.get(client(1), WEB, "/") == 200).count();
        thread::sleep(Duration::from_millis(500));
    }
    println!("20/h: {admitted}");
    assert!((20..=23).contains(&admitted), "{admitted}");
    drop(nodes);
    let newcomer = site.node(&config);
    newcomer.overview_when(|seen| seen.health.connected);
    assert_eq!([newcomer.spend(1), newcomer.spend(2)], [0, 20]);
}

/// The bytes that one client receives between two times.
fn download(node: &Node, [start, end]: [Instant; 2]) -> usize {
    let (mut stream, mut buffer, mut bytes) = (node.lab.connect(client(1), WEB), vec![0; 1 << 16], 0);
    stream.write_all(head("GET", "/file", "").repeat(4).as_bytes()).unwrap();
    while Instant::now() < end {
        let count = stream.read(&mut buffer).unwrap();
        assert!(count > 0);
        bytes += if (start..end).contains(&Instant::now()) { count } else { 0 };
    }
    bytes
}

pub(super) fn bandwidth_and_a_cap_are_shared_and_a_dead_nodes_places_come_back() {
    let site = Site::new();
    let _redis = site.redis(6379, "");
    let [a, b] = site.nodes(&(site.settings(&[6379]) + "[global]\nbandwidth_kbps = 2_000"));
    let span = [2, 7].map(|seconds| Instant::now() + Duration::from_secs(seconds));
    let bytes = thread::scope(|scope| {
        [&a, &b].map(|node| scope.spawn(move || download(node, span))).map(|load| load.join().unwrap())
    });
    // Headers count against the limit too.
    let parts = bytes.map(|bytes| bytes as f64 / (5.0 * 250_000.0));
    println!("bandwidth: {parts:.3?} of the limit");
    assert!((0.75..=1.1).contains(&(parts[0] + parts[1])) && parts.iter().all(|&part| part > 0.15), "{parts:?}");

    for node in [&a, &b] {
        node.wall.stats_when(|stats| stats.connections.active == 0);
        node.wall.set("client.max_connections", 10);
    }
    let _held = [(); 7].map(|()| a.lab.connect(client(2), WEB));
    let counts = |node: &Node, open: u32| {
        eventually(|| {
            thread::sleep(Duration::from_millis(200));
            let said = node.order("explain 10.0.1.2 --json");
            said.contains(&format!("\"open\": {open},")).then_some(()).ok_or(said)
        });
    };
    counts(&b, 7);
    let rest = b.lab.connect_all(&b.wall, [client(2); 6], WEB);
    assert_eq!(rest.len(), 3);
    a.wall.kill();
    let killed = Instant::now();
    counts(&b, 3);
    println!("a dead node's places came back in {:.1?}", killed.elapsed());
    assert_eq!(b.lab.connect_all(&b.wall, [client(2); 9], WEB).len(), 7);
    b.wait_for_members(1);
}

pub(super) fn blocks_reach_the_other_node_and_differences_are_shown() {
    let site = Site::new();
    let _redis = site.redis(6379, "");
    let rule = "[[rule]]\nname = 'strict'\nkey = '$ip'\nrate = '1/s'\nblock_for = '1h'\nstatus = 429";
    let [a, b] = site.nodes(&(site.settings(&[6379]) + rule));
    assert!(a.spend(1) < 50);
    // The bucket is full again by then, so only the block can refuse.
    thread::sleep(Duration::from_secs(2));
    b.wait_for_verdict(1, "refuse");
    assert_eq!([1, 2].map(|n| b.lab.get(client(n), WEB, "/")), [429, 200]);

    // More than one batch.
    let many: String = (0..1_200).map(|n| format!("10.0.{}.{} ", 100 + n / 250, n % 250)).collect();
    a.order(&format!("block {many}10.0.1.3"));
    b.wait_for_verdict(3, "refuse");
    assert!(b.lab.connect_all(&b.wall, [client(3)], WEB).is_empty());
    wait_for("all of the blocks", || {
        thread::sleep(Duration::from_millis(200));
        b.order("limited --json").matches("\"network\"").count() == 1_201
    });
    b.order("unblock 10.0.1.3");
    a.wait_for_verdict(3, "pass");
    assert_eq!(a.lab.get(client(3), WEB, "/"), 200);

    // A default that is written out is no difference.
    b.wall.set("global.scope", "cluster");
    b.wall.set("rule.strict.rate", "2/s");
    a.overview_when(|seen| seen.members.iter().any(|member| !member.differences.is_empty()));
    let (text, json) = (a.order("cluster"), serde_json::from_str::<Value>(&a.order("cluster --json")).unwrap());
    println!("{text}");
    assert!(text.contains("n1 of ratewall") && text.contains("differs in rule.strict\n"), "{text}");
    let other = &json["members"][1];
    assert_eq!(json!([other["node"], other["share"], other["differences"]]), json!(["n2", 0.5, ["rule.strict"]]));
    assert!(a.order("stats").contains("\nCluster      "));
    b.wall.stop();
    a.wait_for_members(1);
}
