//! The screen, on ratatui's test backend.

use ratatui::Terminal;
use ratatui::backend::TestBackend;
use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};
use ratewall_shared::config::Config;
use ratewall_shared::explain::{Limited, LimitedList};
use ratewall_shared::limit_summary::LimitSummary;
use ratewall_shared::message::Reason;
use serde_json::json;

use super::screen::Screen;
use super::view::{Sample, View};

const POLICY: &str = "
[global]
requests_per_second = 200
bandwidth_kbps = 8000
[[rule]]
name = 'login'
key = '$ip'
rate = '5/min'
";

/// After `n` seconds of steady traffic.
fn sample(n: u64) -> Sample {
    let top = |measure, window, client| {
        let clients = json!([{ "client": client, "admitted": 2500.0, "blocked": 0.25 }]);
        json!({ "measure": measure, "window_seconds": window, "clients": clients })
    };
    let server = json!({ "endpoint": "192.0.2.101:80", "state": "down", "active": 3, "connections": 4 * n });
    let stats = json!({
        "uptime_seconds": n,
        "requests": { "admitted": 100 * n, "refused": 7 * n },
        "traffic": { "bytes_in": 50_000 * n, "bytes_out": 200_000 * n },
        "limits": [{ "name": "\u{1b}[2J\n漢字".repeat(40) }, { "name": "login", "matched": 9 * n, "exceeded": 7 * n }],
        "services": [{ "name": "web", "servers": [server] }],
        "workers": [{ "core": 2, "busy_ns": 250 * n, "elapsed_ns": 1000 * n, "received": 1_500_000 * n }],
        "top_clients": [
            top("requests_per_second", 30, "198.51.100.1"),
            top("bandwidth_kbps", 30, "198.51.100.2"),
            top("bandwidth_kbps", 300, "198.51.100.3"),
        ],
    });
    let limited =
        |n| Limited { client: format!("10.0.0.{n}"), limit: "login".into(), wait_seconds: 12.0, enforced: true };
    Sample {
        stats: serde_json::from_value(stats).unwrap(),
        summaries: LimitSummary::all(&Config::parse(POLICY, "a.toml".as_ref()).unwrap().policy),
        limited: LimitedList { clients: (1..=50).map(limited).collect(), complete: true },
        blocks: Vec::new(),
    }
}

fn running() -> Screen {
    let mut screen = Screen::new(sample(10));
    screen.take(Ok(sample(12)));
    screen
}

/// With each run of spaces as one.
fn text(screen: &mut Screen, width: u16, height: u16) -> String {
    let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
    terminal.draw(|frame| screen.draw(frame)).unwrap();
    let lines = terminal.backend().buffer().content.chunks(width.max(1).into());
    let lines = lines.map(|cells| cells.iter().map(|cell| cell.symbol()).collect::<String>());
    let lines = lines.inspect(|line| assert!(!line.contains(char::is_control), "{line:?}"));
    lines.map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ") + "\n").collect()
}

#[track_caller]
fn shows(screen: &mut Screen, words: &str) {
    let text = text(screen, 80, 24);
    assert!(text.contains(words), "{words} is not in:\n{text}");
}

fn press(screen: &mut Screen, keys: &str) {
    keys.chars().for_each(|key| assert!(screen.press(KeyCode::Char(key).into())));
}

#[test]
fn every_panel_shows_on_a_plain_terminal_a_wide_one_and_in_a_snapshot() {
    let snapshot = super::snapshot(&View::between(Some(&sample(10)), &sample(12)));
    assert!(!snapshot.contains('\u{1b}'));
    let snapshot = snapshot.split_whitespace().collect::<Vec<_>>().join(" ");
    for text in [text(&mut running(), 80, 24), text(&mut running(), 160, 40), snapshot] {
        for words in [
            "requests/s 100 200 7 50% ████████░",
            "bandwidth 2 Mbit/s 8 Mbit/s - 25%",
            "198.51.100.1 2,500 0.3",
            "10.0.0.1 login 12s",
            "login 5/min each 9 7",
            "web 0 0 0 0 kbit/s 0",
            "core 2 1.50M 0 25% ████░",
        ] {
            assert!(text.contains(words), "{words} is not in:\n{text}");
        }
    }
}

#[test]
fn keys_choose_the_list_and_the_panel_and_quit() {
    let screen = &mut running();
    press(screen, "mmm");
    shows(screen, "198.51.100.2 2.5 Mbit/s");
    press(screen, "w");
    shows(screen, "by bandwidth over 5min");
    shows(screen, "198.51.100.3");
    press(screen, "mww");
    shows(screen, "198.51.100.1");
    press(screen, "4");
    shows(screen, "192.0.2.101:80 down 3 4");
    press(screen, "3");
    shows(screen, r"\u{1b}[2J\n漢");
    press(screen, "2");
    shows(screen, "(29 more)");
    (0..9).for_each(|_| assert!(screen.press(KeyCode::PageDown.into())));
    shows(screen, "10.0.0.50 ");
    screen.press(KeyCode::Up.into());
    shows(screen, "(1 more)");
    assert!(!screen.press(KeyCode::Char('q').into()));
    assert!(!screen.press(KeyEvent::new(KeyCode::Char('c'), KeyModifiers::CONTROL)));
}

#[test]
fn any_size_draws_and_no_number_is_cut() {
    let screen = &mut running();
    for keys in ["0", "2", "3"] {
        press(screen, keys);
        for width in [0, 1, 2, 7, 20, 23, 26, 40, 149, 150, 500] {
            for height in [0, 1, 2, 3, 4, 9, 10, 15, 24] {
                let text = text(screen, width, height);
                let mut figures = text.lines().filter_map(|line| line.strip_prefix("198.51.100.1 "));
                assert!(figures.all(|rest| rest.starts_with("2,500")), "{text}");
            }
        }
    }
}

#[test]
fn a_restart_or_a_reset_makes_up_no_rate() {
    let screen = &mut running();
    screen.take(Err(Reason::Failed.because("cannot reach ratewall")));
    shows(screen, "old figures, trying again: cannot reach ratewall");
    screen.take(Ok(sample(20)));
    shows(screen, "ratewall up 20s");
    shows(screen, "requests/s - 200 -");
    // Too quick for a poll to fail.
    screen.take(Ok(sample(1)));
    shows(screen, "requests/s - 200 -");
    screen.take(Ok(sample(2)));
    shows(screen, "requests/s 100 200 7");
    let mut reset = sample(3);
    reset.stats.requests.admitted = 40;
    screen.take(Ok(reset));
    shows(screen, "requests/s 40 200 7");
    screen.overdue();
    shows(screen, "ratewall does not answer");
}

#[test]
fn bandwidth_that_is_not_measured_is_not_shown_as_zero() {
    let screen = &mut running();
    let mut off = sample(12);
    off.stats.uptime_seconds += 1.0;
    off.stats.top_clients.clear();
    screen.take(Ok(off));
    shows(screen, "bandwidth - 8 Mbit/s - not measured");
    assert!(!text(screen, 160, 40).contains("0 kbit/s"));
}
