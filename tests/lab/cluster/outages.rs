//! Redis is down, slow, emptied or out of one node's reach.

use std::net::TcpStream;

use super::{HOURLY, assert_shared};
use crate::harness::http::{self, head};
use crate::harness::redis::{Node, Site};

fn config(site: &Site) -> String {
    format!("{}nodes = 2\n[metrics]\nlisten = '127.0.0.1:9464'\n{HOURLY}", site.settings(&[6379]))
}

impl Node {
    #[track_caller]
    fn assert_metric(&self, line: &str) {
        let mut stream = self.lab.wall.enter(|| TcpStream::connect("127.0.0.1:9464")).unwrap();
        let scrape =
            String::from_utf8(http::exchange(&mut stream, &head("GET", "/metrics", "")).unwrap().body).unwrap();
        assert!(scrape.contains(&format!("\nratewall_cluster_{line}\n")), "{scrape}");
    }

    fn logged(&self, words: &str) -> u64 {
        self.wall.process.log().matches(words).count() as u64
    }

    /// It says so once, and client `n` gets half of its budget.
    #[track_caller]
    fn assert_alone(&self, n: u8) {
        let outages = self.overview_when(|seen| !seen.health.connected && seen.fault.is_some()).health.outages;
        assert_eq!(self.spend(n), 5);
        // Long enough for several more tries.
        std::thread::sleep(std::time::Duration::from_millis(1_200));
        self.assert_metric("connected 0");
        self.assert_metric(&format!("outages_total {outages}"));
        assert_eq!([self.logged("is out of reach"), self.logged("Redis is back") + 1], [outages; 2]);
    }

    #[track_caller]
    fn assert_back(&self) {
        self.wait_for_members(2);
        self.assert_metric("connected 1");
    }
}

pub(super) fn nodes_keep_to_their_shares_while_redis_is_down_or_slow() {
    let site = Site::new();
    let [a, b] = [(); 2].map(|()| site.node(&config(&site)));
    a.assert_alone(1);
    a.order("block 10.0.1.9");
    let mut redis = site.redis(6379, "");
    [&a, &b].into_iter().for_each(Node::assert_back);
    b.wait_for_verdict(9, "refuse");
    assert_shared(&a, &b, 2);

    redis.signal(libc::SIGSTOP);
    b.assert_alone(3);
    assert_eq!(b.spend(2), 0);
    redis.signal(libc::SIGCONT);
    [&a, &b].into_iter().for_each(Node::assert_back);
    assert_shared(&b, &a, 4);

    drop(redis);
    a.assert_alone(5);
    let _redis = site.redis(6379, "");
    [&a, &b].into_iter().for_each(Node::assert_back);
    assert_shared(&a, &b, 6);
    assert_eq!([a.spend(4), b.spend(4)], [0, 0]);
}

pub(super) fn an_emptied_redis_is_told_again_and_a_node_that_is_cut_off_comes_back() {
    let site = Site::new();
    let _redis = site.redis(6379, "");
    let a = site.node(&config(&site));
    a.wait_for_members(1);
    assert_eq!(a.spend(1), 10);
    a.order("block 10.0.1.9");
    crate::harness::wait_for("the block in Redis", || site.ask(6379, "HLEN {ratewall:1}blocks") == "1\n");
    site.ask(6379, "FLUSHALL");
    a.overview_when(|seen| seen.health.emptied > 0);
    let b = site.node(&config(&site));
    b.wait_for_verdict(1, "refuse");
    b.wait_for_verdict(9, "refuse");
    a.assert_metric("emptied_total 1");
    assert_eq!(a.logged("has been emptied"), 1);

    site.set_cut(&b, true);
    b.assert_alone(2);
    a.wait_for_members(1);
    assert_eq!(a.spend(3), 10);
    a.order("unblock 10.0.1.9");
    site.set_cut(&b, false);
    [&a, &b].into_iter().for_each(Node::assert_back);
    b.wait_for_verdict(3, "refuse");
    b.wait_for_verdict(9, "pass");
    assert_shared(&b, &a, 4);
}
