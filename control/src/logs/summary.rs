//! The periodic line of statistics, with the totals under Kemp LoadMaster's names.

use std::time::Duration;

use ratewall_shared::stats::Stats;

#[derive(Default)]
pub(crate) struct Summary {
    /// The time and the counts of the last line, or of when it was switched on.
    last: Option<(Duration, [u64; 4])>,
}

impl Summary {
    /// Logs a line if one is due. With no `interval`, none ever is.
    pub(crate) fn tick(&mut self, now: Duration, interval: Option<Duration>, stats: impl FnOnce() -> Stats) {
        let Some(interval) = interval else { return self.last = None };
        // By the interval's number, so that late ticks do not add up to a drift.
        let number = |time: Duration| time.as_millis() / interval.as_millis().max(1);
        if self.last.is_some_and(|(at, _)| number(at) == number(now)) {
            return;
        }
        let Stats { connections, requests, .. } = stats();
        let refused = connections.attempted.saturating_sub(connections.admitted);
        let counts = [connections.admitted, refused, requests.admitted, requests.refused];
        let Some((since, before)) = self.last.replace((now, counts)) else { return };
        let was_reset = counts.iter().zip(&before).any(|(count, before)| count < before);
        let rate = |at: usize| {
            let growth = counts[at] - if was_reset { 0 } else { before[at] };
            (growth as f64 / (now - since).as_secs_f64() * 10.0).round() / 10.0
        };
        tracing::info!(
            connections_admitted_per_second = rate(0),
            connections_refused_per_second = rate(1),
            requests_admitted_per_second = rate(2),
            requests_refused_per_second = rate(3),
            curconns = connections.active,
            totconns = connections.attempted,
            totreqs = requests.admitted,
            totrulereq = requests.matched_url_rule,
            totblocked = connections.refused_rate,
            totrblocked = requests.refused.saturating_sub(requests.refused_by_url_rule),
            totruleblock = requests.refused_by_url_rule,
            totmaxblocked = connections.refused_concurrency,
            "statistics"
        );
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use ratewall_shared::stats::{Connections, Requests};
    use serde_json::{Value, json};

    use super::*;

    fn stats_after(seconds: u64) -> Stats {
        let [attempted, admitted, refused_rate, refused_concurrency] = [10, 7, 2, 1].map(|rate| rate * seconds);
        let connections =
            Connections { active: 4, attempted, admitted, refused_rate, refused_concurrency, ..Connections::default() };
        let [admitted, refused, matched_url_rule, refused_by_url_rule] = [20, 8, 6, 3].map(|rate| rate * seconds);
        let requests = Requests { admitted, refused, matched_url_rule, refused_by_url_rule, ..Requests::default() };
        Stats { connections, requests, ..Stats::default() }
    }

    #[test]
    fn each_interval_has_a_line_with_its_rates_and_the_totals() {
        let log = tempfile::NamedTempFile::new().unwrap();
        let subscriber = tracing_subscriber::fmt().with_writer(log.reopen().unwrap()).json().finish();
        tracing::subscriber::with_default(subscriber, || {
            let mut summary = Summary::default();
            // Reset at 12 s, and switched off at 17 s.
            for second in 0..30 {
                let interval = (second < 17).then_some(Duration::from_secs(5));
                summary.tick(Duration::from_secs(second), interval, || stats_after(second % 12));
            }
        });
        let text = fs::read_to_string(log.path()).unwrap();
        let lines: Vec<_> =
            text.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()["fields"].take()).collect();
        let second = json!({
            "message": "statistics",
            "connections_admitted_per_second": 7.0, "connections_refused_per_second": 3.0,
            "requests_admitted_per_second": 20.0, "requests_refused_per_second": 8.0,
            "curconns": 4, "totconns": 100, "totreqs": 200, "totrulereq": 60,
            "totblocked": 20, "totrblocked": 50, "totruleblock": 30, "totmaxblocked": 10,
        });
        assert_eq!((lines.len(), &lines[1]), (3, &second));
        assert_eq!(lines[2]["requests_admitted_per_second"], 12.0);
    }
}
