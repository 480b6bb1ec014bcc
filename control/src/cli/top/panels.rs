//! The view as tables of printable text, for the screen and the snapshot alike.

use ratewall_shared::limit_summary::LimitSummary;
use ratewall_shared::text::printable;

use super::view::{Limit, Service, Total, View};
use crate::cli::describe::number;
use crate::cli::layout::Align::{self, Left, Right};
use crate::cli::layout::time;

/// As the statistics name them, and for people.
pub(super) const MEASURES: [(&str, &str); 4] = [
    ("requests_per_second", "requests/s"),
    ("connections_per_second", "peak connections/s"),
    ("connections", "total connections"),
    ("bandwidth_kbps", "bandwidth"),
];
pub(super) const WINDOWS: [u64; 3] = [30, 300, 1_800];

const BAR_WIDTH: usize = 16;
const NEARLY_FULL: f64 = 0.8;

pub(super) struct Panel {
    pub(super) title: String,
    pub(super) columns: &'static [(&'static str, Align)],
    pub(super) rows: Vec<Row>,
}

pub(super) struct Row {
    pub(super) cells: Vec<String>,
    pub(super) tone: Tone,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Tone {
    Calm,
    Warning,
    Refusing,
}

fn row<const N: usize>(tone: Tone, cells: [&str; N]) -> Row {
    Row { cells: cells.map(printable).to_vec(), tone }
}

fn tone(refused: Option<f64>, share: Option<f64>) -> Tone {
    match (refused, share) {
        (Some(refused), _) if refused > 0.0 => Tone::Refusing,
        (_, Some(NEARLY_FULL..)) => Tone::Warning,
        _ => Tone::Calm,
    }
}

pub(super) fn totals(view: &View) -> Panel {
    let line = |name, total: &Total, show: fn(Option<f64>) -> String| {
        let share = total.now.zip(total.limit).map(|(now, limit)| now / limit);
        let refused = total.refused_per_second;
        row(tone(refused, share), [name, &show(total.now), &show(total.limit), &figure(refused), &bar(share)])
    };
    let mut packets = line("packets/s", &view.packets_per_second, figure);
    if let Some((reason, _)) = view.dropped_per_second.iter().max_by(|a, b| a.1.total_cmp(b.1)) {
        packets.cells[4] = printable(&format!("most: {reason}"));
    }
    let mut throughput = line("bandwidth", &view.bandwidth_kbps, bandwidth);
    if view.top_clients.is_empty() {
        throughput.cells[4] = "not measured".to_owned();
    }
    Panel {
        title: "The box".to_owned(),
        columns: &[("", Left), ("now", Right), ("limit", Right), ("refused/s", Right), ("", Left)],
        rows: vec![
            line("open connections", &view.connections, figure),
            line("connections/s", &view.connections_per_second, figure),
            line("requests/s", &view.requests_per_second, figure),
            throughput,
            packets,
        ],
    }
}

pub(super) fn top_clients(view: &View, measure: usize, window: usize) -> Panel {
    let ((measure, words), window) = (MEASURES[measure], WINDOWS[window]);
    let show = if measure == "bandwidth_kbps" { bandwidth } else { figure };
    let list = view.top_clients.iter().find(|list| list.measure == measure && list.window_seconds == window);
    let note = match list {
        None => " (off: options.top_clients)".to_owned(),
        Some(list) if list.error > 0.0 => format!(" (±{})", show(Some(list.error))),
        Some(_) => String::new(),
    };
    let rows = list.iter().flat_map(|list| &list.clients).map(|each| {
        let (admitted, blocked) = (Some(each.admitted), Some(each.blocked));
        row(tone(blocked, None), [&each.client, &show(admitted), &show(blocked)])
    });
    Panel {
        title: format!("Top clients by {words} over {}{note}", time(window as f64)),
        columns: &[("client", Left), ("admitted", Right), ("blocked", Right)],
        rows: rows.collect(),
    }
}

pub(super) fn others(view: &View) -> [Panel; 4] {
    [limited(view), limits(view), services(view), workers(view)]
}

fn limited(view: &View) -> Panel {
    let line = |client, limit: &str, seconds, enforced| {
        let wait = if seconds > 0.0 { time(seconds) } else { "-".to_owned() };
        let (tone, note) = if enforced { (Tone::Refusing, "") } else { (Tone::Warning, "only reported") };
        row(tone, [client, limit, &wait, note])
    };
    let blocks = view.blocks.iter().map(|b| line(&b.network, "(blocked)", b.remaining_seconds, b.enforced));
    let clients = view.limited.clients.iter().map(|c| line(&c.client, &c.limit, c.wait_seconds, c.enforced));
    Panel {
        title: if view.limited.complete { "Limited now" } else { "Limited now (too many to list all)" }.to_owned(),
        columns: &[("client", Left), ("limit", Left), ("wait", Right), ("", Left)],
        rows: blocks.chain(clients).collect(),
    }
}

fn limits(view: &View) -> Panel {
    let mut limits: Vec<&Limit> = view.limits.iter().collect();
    // Those that bite come first, and otherwise keep their places, so that rows do not dance.
    limits.sort_by_key(|limit| tone(limit.exceeded_per_second, None) == Tone::Calm);
    let rows = limits.into_iter().map(|limit| {
        let reports = limit.allowed.as_ref().is_some_and(|allowed| !allowed.enforced);
        let tone = match tone(limit.exceeded_per_second, None) {
            Tone::Refusing if reports => Tone::Warning,
            tone => tone,
        };
        let allowed = limit.allowed.as_ref().map(limit_text).unwrap_or_default();
        row(tone, [&limit.name, &allowed, &figure(limit.matched_per_second), &figure(limit.exceeded_per_second)])
    });
    Panel {
        title: "Limits and rules".to_owned(),
        columns: &[("name", Left), ("allows", Left), ("matched/s", Right), ("exceeded/s", Right)],
        rows: rows.collect(),
    }
}

fn limit_text(limit: &LimitSummary) -> String {
    let rate = limit.per_second.map(|rate| {
        if limit.count == "bytes" {
            return bandwidth(Some(rate / 125.0));
        }
        let units = [(1.0, "s"), (60.0, "min"), (3_600.0, "h")];
        let (seconds, unit) = units.into_iter().find(|(seconds, _)| rate * seconds >= 1.0).unwrap_or((86_400.0, "day"));
        format!("{}/{unit}", figure(Some(rate * seconds)))
    });
    let cap = limit.concurrent.map(|most| format!("{} open", figure(Some(most as f64))));
    let meter = rate.into_iter().chain(cap).collect::<Vec<_>>().join(", ");
    let meter = if meter.is_empty() { "a script" } else { &meter };
    format!("{meter}{}{}", if limit.keyed { " each" } else { "" }, if limit.enforced { "" } else { " (reports)" })
}

fn services(view: &View) -> Panel {
    fn add(rows: &mut Vec<Row>, all: &[Service], indent: &str) {
        for each in all {
            let state = each.state.as_deref().unwrap_or_default();
            let tone = if state == "down" { Tone::Refusing } else { tone(each.refused_per_second, None) };
            let open = Some(each.connections as f64);
            let [open, connections, requests, refused] =
                [open, each.connections_per_second, each.requests_per_second, each.refused_per_second].map(figure);
            let (name, bandwidth) = (format!("{indent}{}", each.name), bandwidth(each.bandwidth_kbps));
            rows.push(row(tone, [&name, state, &open, &connections, &requests, &bandwidth, &refused]));
            add(rows, &each.members, &format!("{indent}  "));
        }
    }
    let mut rows = Vec::new();
    add(&mut rows, &view.services, "");
    let columns = &[
        ("name", Left),
        ("state", Left),
        ("open", Right),
        ("conn/s", Right),
        ("req/s", Right),
        ("bandwidth", Right),
        ("refused/s", Right),
    ];
    Panel { title: "Services".to_owned(), columns, rows }
}

fn workers(view: &View) -> Panel {
    let rows = view.workers.iter().map(|worker| {
        let (core, packets) = (format!("core {}", worker.core), figure(worker.packets_per_second));
        row(tone(None, worker.busy), [&core, &packets, &number(worker.flows), &bar(worker.busy)])
    });
    Panel {
        title: "Workers".to_owned(),
        columns: &[("worker", Left), ("packets/s", Right), ("flows", Right), ("busy", Left)],
        rows: rows.collect(),
    }
}

fn bar(share: Option<f64>) -> String {
    let Some(share) = share else { return String::new() };
    let full = ((share * BAR_WIDTH as f64).round() as usize).min(BAR_WIDTH);
    format!("{:>3.0}% {}{}", share * 100.0, "█".repeat(full), "░".repeat(BAR_WIDTH - full))
}

fn figure(value: Option<f64>) -> String {
    match value {
        None => "-".to_owned(),
        Some(value @ 1e9..) => format!("{:.2}G", value / 1e9),
        Some(value @ 1e6..) => format!("{:.2}M", value / 1e6),
        Some(value @ 10.0..) => number(value.round() as u64),
        Some(value) if value > 0.0 && value < 0.05 => "<0.1".to_owned(),
        Some(value) => ((value * 10.0).round() / 10.0).to_string(),
    }
}

fn bandwidth(kbps: Option<f64>) -> String {
    let Some(kbps) = kbps else { return figure(None) };
    let (size, prefix) = [(1e6, "G"), (1e3, "M")].into_iter().find(|(size, _)| kbps >= *size).unwrap_or((1.0, "k"));
    format!("{} {prefix}bit/s", figure(Some(kbps / size)))
}
