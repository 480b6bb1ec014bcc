//! Decides which excesses are worth a line in the log.

use hashbrown::{HashMap, HashSet};

use crate::Address;
use crate::events::Sighting;
use crate::meter::{Ticks, ticks};

const SECOND: Ticks = ticks(1_000_000_000);
/// In each spell, this many clients get a line of their own.
const LINES: usize = 100;
const SPELL: Ticks = 10 * SECOND;
const MAX_CLIENTS: usize = 100_000;
const FIRST_BANDWIDTH_SPELL: Ticks = 10 * SECOND;
const LATER_BANDWIDTH_SPELL: Ticks = 60 * SECOND;

/// Something to log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LogEvent {
    Complaint(String),
    /// `enforced` is false under a dry run or "report".
    ClientLimited {
        client: String,
        limit: String,
        enforced: bool,
    },
    /// Clients that got no line of their own. At least so many, since counting stops at 100,000.
    MoreLimited {
        clients: usize,
        seconds: u64,
    },
    BandwidthExceeded {
        seconds: u64,
    },
}

#[derive(Default)]
pub(crate) struct Journal {
    /// Clients that have had their line, and when each was last limited.
    logged: HashMap<Address, Ticks>,
    spell: Option<Spell>,
    bandwidth: Option<BandwidthSpell>,
}

struct Spell {
    end: Ticks,
    lines: usize,
    passed_over: HashSet<Address>,
}

#[derive(Clone, Copy)]
struct BandwidthSpell {
    start: Ticks,
    length: Ticks,
    last_excess: Ticks,
}

impl Journal {
    /// Whether the client gets a line now. One that is passed over gets it later, if it is still limited.
    pub(crate) fn is_news(&mut self, &Sighting { client, at, wait, .. }: &Sighting, repeat_delay: Ticks) -> bool {
        if let Some(last) = self.logged.get_mut(&client).filter(|last| at < last.saturating_add(repeat_delay)) {
            *last = (*last).max(at + wait);
            return false;
        }
        let spell = self.spell.get_or_insert_with(|| Spell { end: at + SPELL, lines: 0, passed_over: HashSet::new() });
        if spell.lines == LINES {
            spell.passed_over.extend((spell.passed_over.len() < MAX_CLIENTS).then_some(client));
            return false;
        }
        spell.lines += 1;
        if self.logged.len() >= MAX_CLIENTS {
            let mut all: Vec<_> = self.logged.drain().collect();
            self.logged.extend(all.select_nth_unstable_by_key(MAX_CLIENTS / 2, |&(_, last)| last).2.iter().copied());
        }
        self.logged.insert(client, at + wait);
        true
    }

    pub(crate) fn bandwidth_exceeded(&mut self, at: Ticks) {
        let first = BandwidthSpell { start: at, length: FIRST_BANDWIDTH_SPELL, last_excess: at };
        let spell = self.bandwidth.get_or_insert(first);
        spell.last_excess = spell.last_excess.max(at);
    }

    /// The summaries of spells that have ended.
    pub(crate) fn due(&mut self, now: Ticks) -> Vec<LogEvent> {
        let mut notes = Vec::new();
        if let Some(spell) = self.spell.take_if(|spell| now >= spell.end).filter(|spell| !spell.passed_over.is_empty())
        {
            notes.push(LogEvent::MoreLimited { clients: spell.passed_over.len(), seconds: SPELL / SECOND });
        }
        if let Some(spell) = self.bandwidth.take_if(|spell| now >= spell.start + spell.length)
            && spell.last_excess >= spell.start
        {
            notes.push(LogEvent::BandwidthExceeded { seconds: spell.length / SECOND });
            let lasts = now < spell.last_excess + FIRST_BANDWIDTH_SPELL;
            self.bandwidth = lasts.then_some(BandwidthSpell { start: now, length: LATER_BANDWIDTH_SPELL, ..spell });
        }
        notes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_news(journal: &mut Journal, client: u32, second: u64) -> bool {
        journal.is_news(&Sighting { client: Address::v4(client), space: 0, at: second * SECOND, wait: 0 }, 60 * SECOND)
    }

    #[test]
    fn a_flood_is_summarised_and_whoever_stays_limited_is_named_later() {
        let mut journal = Journal::default();
        assert_eq!((0..150_000).filter(|&client| is_news(&mut journal, client, 0)).count(), 100);
        assert_eq!(journal.due(9 * SECOND), []);
        assert_eq!(journal.due(10 * SECOND), [LogEvent::MoreLimited { clients: 100_000, seconds: 10 }]);
        assert_eq!([0, 500].map(|client| is_news(&mut journal, client, 10)), [false, true]);
    }

    #[test]
    fn a_full_journal_forgets_those_limited_longest_ago() {
        let mut journal = Journal::default();
        assert!(is_news(&mut journal, 0, 0));
        for client in 1..250_000 {
            let second = u64::from(client) / 5;
            journal.due(second * SECOND);
            assert!(is_news(&mut journal, client, second) && !is_news(&mut journal, 0, second));
        }
        assert!(journal.logged.len() <= MAX_CLIENTS);
    }

    #[test]
    fn bandwidth_is_logged_after_10_s_and_then_each_minute_while_it_lasts() {
        let (mut journal, mut lines) = (Journal::default(), Vec::new());
        for second in 0..600 {
            if (5..100).contains(&second) || second == 200 || second == 215 {
                journal.bandwidth_exceeded(second * SECOND);
            }
            lines.extend(journal.due(second * SECOND).into_iter().map(|note| (second, note)));
        }
        let expected = [(15, 10), (75, 60), (135, 60), (210, 10), (225, 10)];
        assert_eq!(lines, expected.map(|(at, seconds)| (at, LogEvent::BandwidthExceeded { seconds })));
    }
}
