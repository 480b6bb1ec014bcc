//! `ratewall top`: a live view on a terminal, and one snapshot anywhere else.

mod panels;
mod screen;
mod terminal;
#[cfg(test)]
mod tests;
mod view;

use std::io::{self, IsTerminal};
use std::path::Path;
use std::thread;
use std::time::Duration;

use ratewall_shared::message::{Reason, Refusal, Reply, Request};
use serde_json::{Value, json};

use super::{Output, layout};
use crate::socket::{call, unexpected};
use panels::Panel;
use view::{Sample, View};

const INTERVAL: Duration = Duration::from_secs(1);

pub(super) fn run(socket: &Path, json: bool) -> Result<Output, Refusal> {
    let first = sample(socket)?;
    let is_dumb = std::env::var_os("TERM").is_some_and(|name| name == "dumb");
    if !json && !is_dumb && io::stdin().is_terminal() && io::stdout().is_terminal() {
        terminal::run(socket, first)
            .map_err(|error| Reason::Failed.because(format!("the terminal failed: {error}")))?;
        return Ok(Output { text: String::new(), json: Value::Null, warnings: Vec::new() });
    }
    thread::sleep(INTERVAL);
    let view = View::between(Some(&first), &sample(socket)?);
    Ok(Output { text: snapshot(&view), json: json!(view), warnings: Vec::new() })
}

fn sample(socket: &Path) -> Result<Sample, Refusal> {
    let ask = |request| call(socket, &request);
    match (ask(Request::Stats)?, ask(Request::Allowances)?, ask(Request::Limited)?) {
        (Reply::Stats(stats), Reply::Allowances(summaries), Reply::Limited { list, blocks }) => {
            Ok(Sample { stats: *stats, summaries, limited: list, blocks })
        }
        _ => Err(unexpected()),
    }
}

fn snapshot(view: &View) -> String {
    let clients = (0..panels::MEASURES.len()).map(|measure| panels::top_clients(view, measure, 0));
    let all = [panels::totals(view)].into_iter().chain(clients).chain(panels::others(view));
    let text = |Panel { title, columns, rows }| {
        format!("{title}\n{}", layout::table(columns, rows.into_iter().map(|row| row.cells)))
    };
    all.filter(|panel| !panel.rows.is_empty()).map(text).collect::<Vec<_>>().join("\n")
}
