//! Blocks reach the dataplane with every policy, until they end.

use std::net::Ipv4Addr;
use std::time::{Duration, SystemTime};

use ratewall_shared::explain::{LimitStatus, Limited};
use ratewall_shared::message::{Edit, ExplainArgs, Reason, Reply, Request};

use crate::{Rig, key};

const FILE: &str = "[client]\nipv6_prefix = 56\nexempt = '192.0.2.0/28'\ntrusted_proxies = '203.0.113.8/30'\n";

fn block(networks: &str, duration: &str, confirmed: bool) -> Request {
    let networks = networks.split_whitespace().map(str::to_owned).collect();
    Request::Block { networks, duration: duration.to_owned(), confirmed }
}

fn unblock(networks: &str) -> Request {
    Request::Unblock { networks: networks.split(' ').map(str::to_owned).collect() }
}

impl Rig {
    /// Gives the warnings.
    #[track_caller]
    fn carries_out(&self, request: &Request) -> String {
        match self.controller.handle(request) {
            Reply::Blocks { warnings, .. } | Reply::Done { warnings } => warnings.join("\n"),
            other => panic!("{other:?}"),
        }
    }

    #[track_caller]
    fn turns_down(&self, request: &Request, reason: Reason, words: &str) {
        let before = self.policy().blocks;
        let Reply::Refused(refusal) = self.controller.handle(request) else { panic!("accepted") };
        assert!(refusal.reason == reason && refusal.message.contains(words), "{refusal:?}");
        assert_eq!(self.policy().blocks, before);
    }

    fn blocked(&self) -> String {
        self.policy().blocks.iter().map(ToString::to_string).collect::<Vec<_>>().join(" ")
    }

    fn tick_in(&self, minutes: u64) {
        self.controller.tick(SystemTime::now() + Duration::from_secs(minutes * 60)).unwrap();
    }
}

#[test]
fn blocks_outlast_changes_stay_out_of_the_file_and_end_on_time() {
    let rig = Rig::new(FILE);
    rig.carries_out(&block("198.51.100.1 198.51.100.2", "1h", false));
    rig.carries_out(&block("198.51.100.1", "10min", false));
    assert_eq!(rig.text(), FILE);
    let edits = vec![Edit::Set { key: key("global.max_connections"), value: 5.into() }];
    for request in [Request::Reload, Request::Change { edits, confirmed: false }] {
        rig.carries_out(&request);
        assert_eq!(rig.blocked(), "198.51.100.1/32 198.51.100.2/32");
    }
    let changed = rig.policy().global;
    for (minutes, left) in [(9, "198.51.100.1/32 198.51.100.2/32"), (11, "198.51.100.2/32"), (61, "")] {
        rig.tick_in(minutes);
        assert_eq!(rig.blocked(), left);
    }
    assert_eq!(rig.policy().global, changed);
}

#[test]
fn every_spelling_of_a_network_can_be_blocked_and_unblocked() {
    let rig = Rig::new(FILE);
    for (written, meant) in [
        ("2001:db8:0:1234::1", "2001:db8:0:1200::/56"),
        ("2001:db8::1/128", "2001:db8::1/128"),
        ("::ffff:198.51.100.1", "198.51.100.1/32"),
        ("::ffff:198.51.100.0/120", "198.51.100.0/24"),
        ("198.51.100.9/24", "198.51.100.0/24"),
    ] {
        let warnings = rig.carries_out(&block(written, "60", false));
        assert_eq!(warnings.contains("means all of"), written.ends_with(".9/24"));
        assert_eq!(rig.blocked(), meant);
        rig.carries_out(&unblock(written));
        assert_eq!(rig.blocked(), "");
    }
}

#[test]
fn a_doubtful_block_is_refused_whole_or_warned_of() {
    let rig = Rig::new(FILE);
    rig.turns_down(&block("198.51.100.1 evil\x1b[2J", "1h", true), Reason::Invalid, r"`evil\u{1b}[2J` is not");
    rig.turns_down(&block("", "1h", true), Reason::Invalid, "no address");
    for duration in ["", "0", "-5s", "401day", "1month", "99999999999999999999week"] {
        rig.turns_down(&block("198.51.100.1", duration, true), Reason::Invalid, "1s to 400day");
    }
    for (network, words) in
        [("203.0.113.0/24", "proxy"), ("203.0.113.9", "proxy"), ("10.0.0.0/15", "/16"), ("2001:db8::/31", "/32")]
    {
        rig.turns_down(&block(network, "1h", false), Reason::NeedsConfirmation, words);
        rig.carries_out(&block(network, "1h", true));
    }
    assert_eq!(rig.carries_out(&block("10.0.0.0/16 2001:db8::/32 203.0.113.12", "1h", false)), "");
    assert!(rig.carries_out(&block("192.0.2.1", "1h", false)).contains("the block wins"));
    rig.turns_down(&unblock("192.0.2.1 10.1.0.1"), Reason::NotFound, "part of 10.0.0.0/15");
    assert_eq!(rig.carries_out(&unblock("10.0.0.0/16")), "10.0.0.0/16 is still blocked as part of 10.0.0.0/15");
}

#[test]
fn what_the_dataplane_refuses_is_not_kept_and_a_lifting_is_tried_again() {
    let rig = Rig::new(FILE);
    rig.carries_out(&block("198.51.100.1", "30s", false));
    rig.record.lock().unwrap().objection = Some("not now".into());
    rig.turns_down(&block("198.51.100.2", "1h", false), Reason::Invalid, "not now");
    rig.tick_in(1);
    rig.record.lock().unwrap().objection = None;
    assert_eq!(rig.blocked(), "198.51.100.1/32");
    rig.tick_in(2);
    assert_eq!(rig.blocked(), "");
}

#[test]
fn the_stated_number_of_blocks_fits() {
    let rig = Rig::new(FILE);
    let networks = (0..250_000).map(|n| Ipv4Addr::from(0x0A00_0000 + n).to_string()).collect();
    rig.carries_out(&Request::Block { networks, duration: "1h".into(), confirmed: false });
    rig.carries_out(&block("10.0.0.1", "2h", false));
    assert_eq!(rig.policy().blocks.len(), 250_000);
    rig.turns_down(&block("198.51.100.1", "1h", false), Reason::Invalid, "the most is 250000");
}

#[test]
fn limited_and_explain_tell_how_long_a_block_has_left() {
    let rig = Rig::new("[options]\ndry_run = true\n");
    assert!(rig.carries_out(&block("198.51.100.0/24", "1h", false)).contains("only reported"));
    let client = Limited { client: "192.0.2.1".into(), limit: "login".into(), wait_seconds: 2.0, enforced: false };
    rig.record.lock().unwrap().limited.clients = vec![client.clone()];
    let Reply::Limited { list, blocks } = rig.controller.handle(&Request::Limited) else { panic!() };
    assert_eq!(list.clients, [client]);
    assert_eq!((blocks.len(), blocks[0].network.as_str(), blocks[0].enforced), (1, "198.51.100.0/24", false));
    assert!((3_500.0..=3_600.0).contains(&blocks[0].remaining_seconds));

    let status = LimitStatus { name: "client.block".into(), exceeded: true, ..LimitStatus::default() };
    rig.record.lock().unwrap().explanation.limits = vec![status];
    let request = Request::Explain(ExplainArgs { client: "198.51.100.7".into(), ..ExplainArgs::default() });
    let Reply::Explained { explanation, .. } = rig.controller.handle(&request) else { panic!() };
    assert_eq!(explanation.limits[0].key.as_deref(), Some("198.51.100.0/24"));
    assert!((3_500.0..=3_600.0).contains(&explanation.limits[0].wait_seconds));
}

#[test]
fn a_translated_address_is_blocked_without_its_neighbours() {
    let rig = Rig::new(format!("{FILE}nat64_prefixes = '2001:db8:64::/96'"));
    rig.carries_out(&block("64:ff9b::198.51.100.1 2001:db8:64::198.51.100.2 64:ff9b:1::3", "1h", false));
    assert_eq!(rig.blocked(), "198.51.100.1/32 198.51.100.2/32 64:ff9b:1::3/128");
    rig.carries_out(&unblock("64:ff9b::198.51.100.1 198.51.100.2 64:ff9b:1::3"));
    assert_eq!(rig.blocked(), "");
}
