//! HTTP framing: a conversation gives the same requests and verdicts however it is cut into segments.
//!
//! An input's parts, between `||`, are the cuts, and then what the client and the server say in turn. Each byte
//! of the cuts is one segment: its length, whether it overlaps the one before, and whether it overtakes that.

use std::ops::Range;
use std::sync::LazyLock;

use ratewall_engine::Side;
use ratewall_shared::policy::Policy;

use super::{SMALL, parts};
use crate::harness::*;

/// The second rule refuses a request for a URL that was asked for before. The others report what they are shown.
const RULES: &str = "
    [[rule]]
    key = '$method $urlhost $protocol $browser'
    rate = '1/day'
    action = 'report'
    [[rule]]
    key = '$url'
    rate = '1/day'
    status = 429
    [[rule]]
    concurrent = 2
    action = 'report'
    [[rule]]
    count = 'failures'
    rate = '1/day'
    action = 'report'";

static POLICY: LazyLock<Policy> = LazyLock::new(|| parse_policy(RULES));

/// Fewer than a connection may have waiting, since nothing here is resent.
const MOST_CUTS: usize = 100;

struct Run<'a> {
    wall: &'a Wall,
    connection: Connection<'a>,
    cuts: &'a [u8],
}

#[derive(Debug, PartialEq)]
struct Verdicts {
    admitted: u64,
    refused: u64,
    /// Matched and exceeded, for each rule.
    tallies: Vec<(u64, u64)>,
    is_reset: bool,
    notices: Vec<String>,
    is_waiting: bool,
}

impl Run<'_> {
    fn say(&mut self, from: Side, text: &[u8]) -> Verdicts {
        for range in cut(self.connection.write(from, text), self.cuts) {
            self.connection.transmit(from, range);
        }
        let stats = self.wall.stats();
        Verdicts {
            admitted: stats.requests.admitted,
            refused: stats.requests.refused,
            tallies: stats.limits.iter().map(|limit| (limit.matched, limit.exceeded)).collect(),
            is_reset: self.connection.client.is_reset,
            notices: stats.notices.into_iter().filter(|(_, count)| *count > 0).map(|(name, _)| name).collect(),
            is_waiting: stats.packets.held > 0,
        }
    }
}

pub(super) fn cut(whole: Range<usize>, cuts: &[u8]) -> Vec<Range<usize>> {
    let (mut ranges, mut start) = (Vec::new(), whole.start);
    let mut cuts = cuts.iter().cycle().take(MOST_CUTS);
    while start < whole.end {
        let (len, overlaps, overtakes) = cuts
            .next()
            .map_or((8_000, false, false), |cut| (1 + usize::from(cut % 32), cut & 0x20 != 0, cut & 0x80 != 0));
        let end = whole.end.min(start + len);
        let range = if overlaps { start.saturating_sub(3).max(whole.start) } else { start }..end;
        ranges.insert(ranges.len().saturating_sub(overtakes.into()), range);
        start = end;
    }
    ranges
}

/// What looks like a status line counts, even in a body.
fn most_final_responses(text: &[u8]) -> u64 {
    let is_final = |at: &usize| text[*at..].starts_with(b"HTTP/1.") && !text[*at..].starts_with(b"HTTP/1.1 1");
    (0..text.len()).filter(is_final).count() as u64
}

pub(crate) fn check(input: &[u8]) {
    let parts = parts(input);
    let walls = [(); 2].map(|()| Wall::with_policy(SMALL, &POLICY));
    let [mut whole, mut pieces] = [(&walls[0], &[][..]), (&walls[1], parts[0])].map(|(wall, cuts)| Run {
        wall,
        connection: wall.connect(client(1)),
        cuts,
    });
    let (mut is_comparable, mut said_by_server) = (true, Vec::new());
    for (text, from) in parts[1..].iter().zip(Side::BOTH.into_iter().cycle()) {
        let [expected, found] = [whole.say(from, text), pieces.say(from, text)];
        if !is_comparable {
            continue;
        }
        if from == Inside {
            said_by_server.extend_from_slice(text);
        }
        // A response that nobody asked for may be to an unread HEAD. The engine guesses by where its segment ends.
        if from == Inside && most_final_responses(&said_by_server) > expected.admitted {
            is_comparable = false;
            continue;
        }
        // After a response that cannot be read, the engine looks for a segment that starts with a head.
        if from == Inside && !expected.notices.is_empty() {
            assert_ne!(found.notices, [""; 0]);
            is_comparable = false;
            continue;
        }
        assert_eq!(found, expected);
        // Real servers answer neither a request that still waits nor one that is refused, but these may.
        is_comparable = !expected.is_reset && !expected.is_waiting && expected.refused == 0;
        if expected.refused == 0 && !expected.is_reset {
            assert_eq!(pieces.connection.server.received, whole.connection.server.received);
            assert_eq!(pieces.connection.client.received, whole.connection.client.received);
        }
    }
}
