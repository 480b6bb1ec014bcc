//! Rules on the client's VLAN.

use crate::harness::peer::{Peer, USUAL, config, start_proxy};
use crate::harness::*;

const UNTAGGED: &[u8] = &[];
const PRIORITY_ONLY: &[u8] = &[0x81, 0, 0x60, 0];
const OTHER: &[u8] = &[0x81, 0, 0, 20];
/// Its outer tag is that of `VLAN`.
const STACKED: &[u8] = &[0x88, 0xa8, 0, 7, 0x81, 0, 0, 20];

fn on(wall: &Wall, tags: &'static [u8]) -> Path {
    Path { tags, ..wall.path(client(1)) }
}

/// Whether one more of what a rule counts gets through.
fn passes(wall: &Wall, count: &str, tags: &'static [u8]) -> bool {
    match count {
        "connections" => Connection::open(wall, on(wall, tags)).is_some(),
        "requests" => wall.connect_on(on(wall, tags)).request(&get("/?a=1")) == Outcome::Status(200),
        _ => wall.crosses(Outside, on(wall, tags).udp(Outside, 1_400)),
    }
}

/// Each lets one through.
fn rules() -> [(&'static str, String); 4] {
    [("connections", 1), ("requests", 1), ("packets", 1), ("bytes", 2_000)].map(|(count, burst)| {
        let rate = if count == "bytes" { "1kbit/s" } else { "1/day" };
        (count, format!("[[rule]]\ncount = '{count}'\nrate = '{rate}'\nburst = {burst}\naction = 'drop'\n"))
    })
}

#[test]
fn a_condition_matches_the_outer_tag_and_0_matches_none() {
    let all = [UNTAGGED, PRIORITY_ONLY, VLAN, OTHER, STACKED, QINQ];
    for (count, rule) in rules() {
        for (condition, matched) in [
            ("when.vlan = 7", &[VLAN, STACKED][..]),
            ("when.vlan = [20, 100]", &[OTHER, QINQ]),
            ("when.vlan = 0", &[UNTAGGED, PRIORITY_ONLY]),
            ("unless.vlan = [0, 7]", &[OTHER, QINQ]),
        ] {
            let wall = Wall::new(2, &format!("{rule}{condition}"));
            assert!(passes(&wall, count, matched[0]));
            for tags in all {
                assert_eq!(passes(&wall, count, tags), !matched.contains(&tags), "{count} {condition} {tags:?}");
            }
        }
    }
}

#[test]
fn a_key_gives_each_vlan_a_budget() {
    let with_argument = ("requests", "$arg{'a'}$vlan");
    for (count, key) in rules().map(|(count, _)| (count, "$vlan")).into_iter().chain([with_argument]) {
        let (_, rule) = rules().into_iter().find(|(each, _)| *each == count).unwrap();
        let wall = Wall::new(2, &format!("{rule}key = \"{key}\""));
        let passed = [UNTAGGED, VLAN, OTHER, PRIORITY_ONLY, STACKED, OTHER].map(|tags| passes(&wall, count, tags));
        assert_eq!(passed, [true, true, true, false, false, false], "{count} {key}");
    }
}

#[test]
fn a_key_on_the_port_is_not_taken_for_one_on_the_vlan() {
    let wall = Wall::new(1, "[[rule]]\nkey = '$port'\nrate = '99/s'\n[[rule]]\nkey = '$vlan'\nrate = '1/day'");
    assert_eq!([VLAN, OTHER, VLAN].map(|tags| passes(&wall, "requests", tags)), [true, true, false]);
}

#[test]
fn an_open_connection_meets_a_rule_that_a_reload_brings() {
    let wall = Wall::new(1, &allow_requests(9));
    let mut connections = [VLAN, OTHER].map(|tags| wall.connect_on(on(&wall, tags)));
    wall.reload("[[rule]]\nwhen.vlan = 7\nrate = '1/day'\nstatus = 429");
    let second = |connection: &mut Connection<'_>| [(); 2].map(|()| connection.request(&get("/")))[1];
    assert_eq!(connections.each_mut().map(second), [Outcome::Status(429), Outcome::Status(200)]);
}

#[test]
fn pooled_and_proxied_connections_keep_their_vlan() {
    let policy = config("[[rule]]\nwhen.vlan = 7\nrate = '1/day'\nstatus = 429");
    let wall = start_proxy(SIZES, &parse_policy(&policy));
    let is_refused = |tags| {
        let mut client = Peer::client(&wall, on(&wall, tags), 1, USUAL);
        client.say(ACK, b"");
        client.say(ACK, get("/").as_bytes());
        client.text().starts_with("HTTP/1.1 429")
    };
    assert_eq!([VLAN, OTHER, VLAN].map(is_refused), [false, false, true]);

    let policy = config("[[rule]]\nwhen.vlan = 7\ncount = 'connections'\nrate = '1/day'").replace("proxy = true", "");
    let wall = start_proxy(SIZES, &parse_policy(&policy));
    let _clients = [VLAN, OTHER, VLAN].map(|tags| Peer::client(&wall, on(&wall, tags), 1, USUAL));
    assert_eq!((wall.active(), wall.dropped("connection_rate")), (2, 1));
}
