//! Which servers' replies cross the box, as all workers together have seen it.
//!
//! Anyone can forge a client that seems to have had an answer, but only a server can send from the inside. So silence
//! is believed only of a server that has never replied or has stopped, and its next reply ends that.

mod report;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use bytemuck::Zeroable;
use ratewall_base::{Address, Error, Seed, Table, Time};
pub(crate) use report::PathReport;

/// Time in steps of 134 ms, from 1, so that 0 is never, for 18 years. A busy server's entry is written once in each.
type Stamp = u32;
const STAMP_SHIFT: u32 = 27;

const fn steps(seconds: u64) -> Stamp {
    (seconds * 1_000_000_000).div_ceil(1 << STAMP_SHIFT) as Stamp
}

#[inline(always)]
fn stamp(now: Time) -> Stamp {
    ((now.as_nanos() >> STAMP_SHIFT) as Stamp).wrapping_add(1)
}

fn is_within(span: Stamp, then: Stamp, now: Stamp) -> bool {
    then != 0 && now.saturating_sub(then) <= span
}

/// How long a server that has replied must then be silent. The sweep visits each of its connections in that time.
const PATIENCE: Stamp = steps(2);
/// The patience doubles whenever a reply ends a belief, so that a quiet server cannot be made to flap.
const MOST_DOUBLINGS: u32 = 5;
/// After a silence, connections are watched for replies for this long, and the silence is remembered for this long.
const WATCH: Stamp = steps(10);
const MEMORY: Stamp = steps(24 * 3_600);

const REPLY_SLOTS: usize = 1 << 15;
const SUSPECT_SETS: usize = 1 << 10;
const SUSPECTS_PER_SET: usize = 4;

/// Servers that share a slot may seem to have replied later than they did, and never earlier.
#[derive(Zeroable)]
struct Replies {
    /// A part of the last server's hash, above its stamp.
    last: AtomicU64,
    /// The latest of all that it has displaced.
    displaced: AtomicU32,
}

/// A server of whose traffic one direction has gone missing. Workers that race for it lose a stamp at worst.
#[derive(Zeroable)]
#[repr(align(64))]
struct Suspect {
    hash: AtomicU64,
    address: [AtomicU64; 2],
    /// The first and the last silence since its last reply.
    first: AtomicU32,
    last: AtomicU32,
    /// The last at which a client had had an answer. A server that is down is silent too.
    answered: AtomicU32,
    doublings: AtomicU32,
    /// When it last acknowledged what never crossed.
    replies_only: AtomicU32,
}

impl Suspect {
    fn is_silent(&self, replied: Stamp, now: Stamp) -> bool {
        self.first.load(Relaxed) > replied && is_within(MEMORY, self.last.load(Relaxed), now)
    }

    fn span(&self) -> Stamp {
        self.last.load(Relaxed).saturating_sub(self.first.load(Relaxed))
    }

    fn has_outlasted_patience(&self) -> bool {
        self.span() >= PATIENCE << self.doublings.load(Relaxed)
    }

    fn is_one_way(&self, replied: Stamp, now: Stamp) -> bool {
        self.is_silent(replied, now) && (replied == 0 || self.has_outlasted_patience())
    }
}

/// Writes only what has changed, since every worker reads the cache line.
fn refresh(cell: &AtomicU32, now: Stamp) {
    if cell.load(Relaxed) < now {
        cell.store(now, Relaxed);
    }
}

pub(crate) struct Paths {
    seed: Seed,
    replies: Table<Replies>,
    suspects: Table<[Suspect; SUSPECTS_PER_SET]>,
    last_silence: AtomicU32,
}

impl Paths {
    pub(crate) fn new() -> Result<Arc<Self>, Error> {
        let (replies, suspects) = (Table::new(REPLY_SLOTS)?, Table::new(SUSPECT_SETS)?);
        Ok(Arc::new(Self { seed: Seed::random()?, replies, suspects, last_silence: AtomicU32::new(0) }))
    }

    #[inline(always)]
    fn hash(&self, server: Address) -> u64 {
        self.seed.mix(server.0 as u64, (server.0 >> 64) as u64)
    }

    fn last_reply(&self, hash: u64) -> Stamp {
        let slot = &self.replies[hash as usize % REPLY_SLOTS];
        let last = slot.last.load(Relaxed);
        if last >> 32 == hash >> 32 { last as Stamp } else { slot.displaced.load(Relaxed) }
    }

    fn suspect(&self, hash: u64) -> Option<&Suspect> {
        self.suspects[hash as usize % SUSPECT_SETS].iter().find(|each| each.hash.load(Relaxed) == hash)
    }

    /// A newcomer displaces the shortest-lived, so that a sweep of unused addresses pushes out no real server.
    fn add_suspect(&self, server: Address, now: Stamp) -> &Suspect {
        let hash = self.hash(server);
        self.suspect(hash).unwrap_or_else(|| {
            let worth = |each: &Suspect| {
                let last = each.last.load(Relaxed).max(each.replies_only.load(Relaxed));
                (is_within(MEMORY, last, now).then(|| each.span()), last)
            };
            let [first, rest @ ..] = &self.suspects[hash as usize % SUSPECT_SETS];
            let suspect = rest.iter().fold(first, |least, each| if worth(each) < worth(least) { each } else { least });
            let Suspect { first, last, answered, doublings, replies_only, address: [low, high], .. } = suspect;
            [first, last, answered, doublings, replies_only].into_iter().for_each(|cell| cell.store(0, Relaxed));
            low.store(server.0 as u64, Relaxed);
            high.store((server.0 >> 64) as u64, Relaxed);
            suspect.hash.store(hash, Relaxed);
            suspect
        })
    }
}

/// What a server has left unanswered, as far as the box can see.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Silence {
    /// A SYN of ours.
    ToSyn,
    /// A client that goes on as if it had been answered.
    ToAnsweredClient,
}

/// One worker's view of the paths. While no server is suspect, two flags answer every question.
pub(crate) struct PathWatch {
    paths: Arc<Paths>,
    has_suspects: bool,
    is_watching: bool,
}

impl PathWatch {
    pub(crate) fn new(paths: Arc<Paths>) -> Self {
        Self { paths, has_suspects: false, is_watching: false }
    }

    pub(crate) fn tick(&mut self, is_wanted: bool, now: Time) {
        let last = if is_wanted { self.paths.last_silence.load(Relaxed) } else { 0 };
        [self.has_suspects, self.is_watching] = [MEMORY, WATCH].map(|span| is_within(span, last, stamp(now)));
    }

    #[inline(always)]
    pub(crate) fn has_suspects(&self) -> bool {
        self.has_suspects
    }

    /// Whether some server has been silent just now, so that the sweep should look at each connection's.
    #[inline(always)]
    pub(crate) fn is_watching(&self) -> bool {
        self.is_watching
    }

    #[inline(always)]
    pub(crate) fn note_reply(&self, server: Address, now: Time) {
        let hash = self.paths.hash(server);
        let (slot, word) = (&self.paths.replies[hash as usize % REPLY_SLOTS], hash >> 32 << 32 | u64::from(stamp(now)));
        let last = slot.last.load(Relaxed);
        if last != word {
            if last >> 32 != hash >> 32 {
                slot.displaced.fetch_max(last as Stamp, Relaxed);
            }
            slot.last.store(word, Relaxed);
        }
    }

    pub(crate) fn note_silence(&mut self, server: Address, silence: Silence, now: Time) {
        let (paths, now) = (&*self.paths, stamp(now));
        let (suspect, replied) = (paths.add_suspect(server, now), paths.last_reply(paths.hash(server)));
        if !suspect.is_silent(replied, now) && suspect.first.load(Relaxed) != now {
            let doublings = suspect.doublings.load(Relaxed) + u32::from(suspect.has_outlasted_patience());
            let is_recent = is_within(MEMORY, suspect.last.load(Relaxed), now);
            suspect.doublings.store(if is_recent { doublings.min(MOST_DOUBLINGS) } else { 0 }, Relaxed);
            suspect.first.store(now, Relaxed);
        }
        refresh(&suspect.last, now);
        if silence == Silence::ToAnsweredClient {
            refresh(&suspect.answered, now);
        }
        refresh(&paths.last_silence, now);
        (self.has_suspects, self.is_watching) = (true, true);
    }

    pub(crate) fn note_replies_only(&self, server: Address, now: Time) {
        refresh(&self.paths.add_suspect(server, stamp(now)).replies_only, stamp(now));
    }

    /// Whether it has been silent since its last reply, however briefly.
    pub(crate) fn is_suspect(&self, server: Address, now: Time) -> bool {
        self.judge(server, now, Suspect::is_silent)
    }

    /// Whether its replies, if it sends any, are believed to go round the box.
    #[inline(always)]
    pub(crate) fn is_one_way(&self, server: impl FnOnce() -> Address, now: Time) -> bool {
        self.has_suspects && self.judge(server(), now, Suspect::is_one_way)
    }

    #[cold]
    #[inline(never)]
    fn judge(&self, server: Address, now: Time, test: fn(&Suspect, Stamp, Stamp) -> bool) -> bool {
        let hash = self.paths.hash(server);
        self.paths.suspect(hash).is_some_and(|suspect| test(suspect, self.paths.last_reply(hash), stamp(now)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> Time {
        Time::from(seconds * 1_000_000_000)
    }

    #[test]
    fn no_number_of_other_servers_hides_a_reply_or_displaces_a_lasting_belief() {
        Seed::fix_for_this_thread();
        let (mut watch, [replying, silent]) = (PathWatch::new(Paths::new().unwrap()), [1, 2].map(Address::v4));
        watch.note_reply(replying, at(0));
        [0, 5].into_iter().for_each(|second| watch.note_silence(silent, Silence::ToSyn, at(second)));
        (3..50_000).for_each(|other| watch.note_silence(Address::v4(other), Silence::ToSyn, at(6)));
        assert!(watch.is_one_way(|| silent, at(6)));
        (3..300_000).for_each(|other| watch.note_reply(Address::v4(other), at(6)));
        watch.note_silence(replying, Silence::ToSyn, at(7));
        assert!(!watch.is_one_way(|| replying, at(7)));
    }

    #[test]
    fn each_belief_that_a_reply_ends_doubles_the_patience() {
        let (mut watch, server, mut now) = (PathWatch::new(Paths::new().unwrap()), Address::v4(1), 0);
        for patience in [2, 4, 8, 16, 32, 64, 64] {
            watch.note_reply(server, at(now));
            let start = now + 1;
            while !watch.is_one_way(|| server, at(now)) {
                now += 1;
                watch.note_silence(server, Silence::ToSyn, at(now));
            }
            assert!((patience..=patience + 1).contains(&(now - start)), "{} s, not {patience}", now - start);
        }
    }
}
