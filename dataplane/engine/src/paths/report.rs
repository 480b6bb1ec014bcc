//! The one-way paths for the statistics and the log, on the control thread.

use std::sync::atomic::Ordering::Relaxed;

use ratewall_base::{Address, Time};
use ratewall_shared::stats::{Direction, OneWayPath};

use super::{Paths, Stamp, Suspect, is_within, stamp, steps};

/// An answer that a forged ACK has overtaken comes in less than this.
const SETTLED: Stamp = 2;
/// A path is listed for this long after its last connection. Nothing but time ends one that only replies take.
const LISTED: Stamp = steps(3_600);
const LISTED_FOR_REPLIES: Stamp = steps(60);
const MOST_LISTED: usize = 100;
/// A sweep of unused addresses must not fill the log.
const MOST_LINES: usize = 20;
const LINES_PERIOD: Stamp = steps(600);

#[derive(Default)]
pub(crate) struct PathReport {
    listed: Vec<OneWayPath>,
    reviewed_at: Stamp,
    period: Stamp,
    lines: usize,
}

impl PathReport {
    pub(crate) fn listed(&self) -> &[OneWayPath] {
        &self.listed
    }

    /// Brings the list up to date, and gives a line for each change.
    pub(crate) fn review(&mut self, paths: &Paths, now: Time) -> Vec<String> {
        let now = stamp(now);
        if std::mem::replace(&mut self.reviewed_at, now) == now {
            return Vec::new();
        }
        let mut found: Vec<_> = paths.suspects.iter().flatten().filter_map(|each| describe(paths, each, now)).collect();
        // Those that are listed stay so, and then come the longest-lived.
        found.sort_by_cached_key(|(path, span)| (!self.listed.contains(path), std::cmp::Reverse(*span)));
        let mut listed: Vec<_> = found.into_iter().take(MOST_LISTED).map(|(path, _)| path).collect();
        listed.sort_by_key(|path| path.server);
        listed.dedup();

        let begun = listed.iter().filter(|path| !self.listed.contains(path));
        let ended = self.listed.iter().filter(|path| !listed.contains(path));
        let lines = begun.map(|path| format!("{path}. {}", OneWayPath::CURE));
        let lines = lines.chain(ended.map(|path| format!("the one-way path of {} is seen no more", path.server)));
        if std::mem::replace(&mut self.period, now / LINES_PERIOD) != self.period {
            self.lines = 0;
        }
        let lines: Vec<_> = lines.take(MOST_LINES - self.lines).collect();
        self.lines += lines.len();
        self.listed = listed;
        lines
    }
}

fn describe(paths: &Paths, suspect: &Suspect, now: Stamp) -> Option<(OneWayPath, Stamp)> {
    let hash = Some(suspect.hash.load(Relaxed)).filter(|&hash| hash != 0)?;
    let [low, high] = suspect.address.each_ref().map(|half| u128::from(half.load(Relaxed)));
    // A worker may be writing another server into it.
    let server = Some(Address(high << 64 | low)).filter(|&server| paths.hash(server) == hash)?;
    let (first, answered) = (suspect.first.load(Relaxed), suspect.answered.load(Relaxed));
    let is_current = answered >= first && is_within(LISTED, answered, now) && now > first + SETTLED;
    let crosses = if is_current && suspect.is_one_way(paths.last_reply(hash), now) {
        Direction::Requests
    } else if is_within(LISTED_FOR_REPLIES, suspect.replies_only.load(Relaxed), now) {
        Direction::Replies
    } else {
        return None;
    };
    Some((OneWayPath { server: server.into(), crosses }, suspect.span()))
}
