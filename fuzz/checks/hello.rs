//! A ClientHello gets the same verdict however it is cut into segments.
//!
//! An input is the cuts, as for `http`, then `||`, and then what the client says.

use std::sync::LazyLock;

use ratewall_shared::policy::Policy;

use super::http::cut;
use super::{SMALL, parts};
use crate::harness::*;

const RULES: &str =
    "[options]\nhttp_ports = []\n[[rule]]\nname = 'names'\ncount = 'connections'\nkey = '$sni'\nrate = '1/day'";

static POLICY: LazyLock<Policy> = LazyLock::new(|| parse_policy(RULES));

pub(crate) fn check(input: &[u8]) {
    let cuts = parts(input)[0];
    let text = input.get(cuts.len() + 2..).unwrap_or_default();
    let wall = Wall::with_policy(SMALL, &POLICY);
    let mut attempted = 0;
    let mut say = |cuts| {
        let mut connection = wall.connect(client(1));
        for range in cut(connection.write(Outside, text), cuts) {
            connection.transmit(Outside, range);
        }
        // A flaw in an unfinished hello may only be found once there are bytes enough to finish it.
        let stats = wall.stats();
        let has_passed = stats.connections.attempted > attempted && connection.server.received == text;
        connection.reset(Outside);
        attempted = wall.stats().connections.attempted;
        (has_passed, (stats.limits[0].matched, stats.limits[0].exceeded))
    };
    // If the whole has a name, then the pieces have the same one, and find its budget spent.
    match say(&[]) {
        (has_passed, (0, 0)) => assert_eq!(say(cuts), (has_passed, (0, 0))),
        whole => assert_eq!([whole, say(cuts)], [(true, (1, 0)), (false, (2, 1))]),
    }
    assert_eq!(attempted, 2);
}
