//! A ClientHello gets the same verdict however it is cut into segments.
//!
//! An input is the cuts, as for `http`, then `||`, and then what the client says.

use ratewall_engine::Sizes;

use super::http::cut;
use super::parts;
use crate::harness::*;

const POLICY: &str =
    "[options]\nhttp_ports = []\n[[rule]]\nname = 'names'\ncount = 'connections'\nkey = '$sni'\nrate = '1/day'";

pub(crate) fn check(input: &[u8]) {
    let cuts = parts(input)[0];
    let text = input.get(cuts.len() + 2..).unwrap_or_default();
    let wall = Wall::with_sizes(Sizes { max_flows: 1_024, ..SIZES }, POLICY);
    let say = |cuts| {
        let (attempted, mut connection) = (wall.stats().connections.attempted, wall.connect(client(1)));
        for range in cut(connection.write(Outside, text), cuts) {
            connection.transmit(Outside, range);
        }
        // A flaw in an unfinished hello may only be found once there are bytes enough to finish it.
        let is_decided = wall.stats().connections.attempted > attempted;
        let (has_passed, tally) = (is_decided && connection.server.received == text, wall.tally("names"));
        connection.reset(Outside);
        (has_passed, tally)
    };
    // If the whole has a name, then the pieces have the same one, and find its budget spent.
    match say(&[]) {
        (has_passed, (0, 0)) => assert_eq!(say(cuts), (has_passed, (0, 0))),
        whole => assert_eq!([whole, say(cuts)], [(true, (1, 0)), (false, (2, 1))]),
    }
    assert_eq!(wall.stats().connections.attempted, 2);
}
