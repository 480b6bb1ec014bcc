//! Decides which limited clients are worth a line in the log.

use hashbrown::{HashMap, HashSet};
use ratewall_base::Address;

use super::events::ExceededEvent;
use crate::ticks::Ticks;

/// In each window, this many clients get a line of their own.
const LINES: usize = 100;
const WINDOW: Ticks = Ticks::from_secs(10);
const MAX_CLIENTS: usize = 100_000;
const FIRST_BANDWIDTH_WINDOW: Ticks = Ticks::from_secs(10);
const LATER_BANDWIDTH_WINDOW: Ticks = Ticks::from_secs(60);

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
pub(crate) struct LogThrottle {
    /// Clients that have had their line, and when each was last limited.
    logged: HashMap<Address, Ticks>,
    window: Option<LogWindow>,
    bandwidth: Option<BandwidthWindow>,
}

struct LogWindow {
    end: Ticks,
    lines: usize,
    passed_over: HashSet<Address>,
}

#[derive(Clone, Copy)]
struct BandwidthWindow {
    start: Ticks,
    length: Ticks,
    last_excess: Ticks,
}

impl LogThrottle {
    /// Whether the client gets a line now. One that is passed over gets it later, if it is still limited.
    pub(crate) fn is_news(
        &mut self,
        &ExceededEvent { client, at, wait, .. }: &ExceededEvent,
        repeat_delay: Ticks,
    ) -> bool {
        if let Some(last) = self.logged.get_mut(&client).filter(|last| at.0 < last.0.saturating_add(repeat_delay.0)) {
            *last = (*last).max(at + wait);
            return false;
        }
        let window =
            self.window.get_or_insert_with(|| LogWindow { end: at + WINDOW, lines: 0, passed_over: HashSet::new() });
        if window.lines == LINES {
            window.passed_over.extend((window.passed_over.len() < MAX_CLIENTS).then_some(client));
            return false;
        }
        window.lines += 1;
        if self.logged.len() >= MAX_CLIENTS {
            let mut all: Vec<_> = self.logged.drain().collect();
            self.logged.extend(all.select_nth_unstable_by_key(MAX_CLIENTS / 2, |&(_, last)| last).2.iter().copied());
        }
        self.logged.insert(client, at + wait);
        true
    }

    pub(crate) fn bandwidth_exceeded(&mut self, at: Ticks) {
        let first = BandwidthWindow { start: at, length: FIRST_BANDWIDTH_WINDOW, last_excess: at };
        let window = self.bandwidth.get_or_insert(first);
        window.last_excess = window.last_excess.max(at);
    }

    /// The summaries of windows that have ended.
    pub(crate) fn due(&mut self, now: Ticks) -> Vec<LogEvent> {
        let mut log = Vec::new();
        if let Some(window) =
            self.window.take_if(|window| now >= window.end).filter(|window| !window.passed_over.is_empty())
        {
            log.push(LogEvent::MoreLimited {
                clients: window.passed_over.len(),
                seconds: WINDOW.as_duration().as_secs(),
            });
        }
        if let Some(window) = self.bandwidth.take_if(|window| now >= window.start + window.length)
            && window.last_excess >= window.start
        {
            log.push(LogEvent::BandwidthExceeded { seconds: window.length.as_duration().as_secs() });
            let lasts = now < window.last_excess + FIRST_BANDWIDTH_WINDOW;
            self.bandwidth = lasts.then_some(BandwidthWindow { start: now, length: LATER_BANDWIDTH_WINDOW, ..window });
        }
        log
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_news(throttle: &mut LogThrottle, client: u32, second: u64) -> bool {
        throttle.is_news(
            &ExceededEvent {
                client: Address::v4(client),
                limit_id: Default::default(),
                at: Ticks::from_secs(second),
                wait: Ticks::ZERO,
            },
            Ticks::from_secs(60),
        )
    }

    #[test]
    fn a_flood_is_summarised_and_whoever_stays_limited_is_named_later() {
        let mut throttle = LogThrottle::default();
        assert_eq!((0..150_000).filter(|&client| is_news(&mut throttle, client, 0)).count(), 100);
        assert_eq!(throttle.due(Ticks::from_secs(9)), []);
        assert_eq!(throttle.due(Ticks::from_secs(10)), [LogEvent::MoreLimited { clients: 100_000, seconds: 10 }]);
        assert_eq!([0, 500].map(|client| is_news(&mut throttle, client, 10)), [false, true]);
    }

    #[test]
    fn a_full_throttle_forgets_those_limited_longest_ago() {
        let mut throttle = LogThrottle::default();
        assert!(is_news(&mut throttle, 0, 0));
        for client in 1..250_000 {
            let second = u64::from(client) / 5;
            throttle.due(Ticks::from_secs(second));
            assert!(is_news(&mut throttle, client, second) && !is_news(&mut throttle, 0, second));
        }
        assert!(throttle.logged.len() <= MAX_CLIENTS);
    }

    #[test]
    fn bandwidth_is_logged_after_10_s_and_then_each_minute_while_it_lasts() {
        let (mut throttle, mut lines) = (LogThrottle::default(), Vec::new());
        for second in 0..600 {
            if (5..100).contains(&second) || second == 200 || second == 215 {
                throttle.bandwidth_exceeded(Ticks::from_secs(second));
            }
            lines.extend(throttle.due(Ticks::from_secs(second)).into_iter().map(|line| (second, line)));
        }
        let expected = [(15, 10), (75, 60), (135, 60), (210, 10), (225, 10)];
        assert_eq!(lines, expected.map(|(at, seconds)| (at, LogEvent::BandwidthExceeded { seconds })));
    }
}
