//! `ratewall replay`.

use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use ratewall_shared::config::Config;
use ratewall_shared::message::Refusal;
use ratewall_shared::text::printable;
use serde_json::json;

use super::args::Replay;
use super::{Backend, Output, report};
use crate::daemon::failure;

/// A replay that is over sooner shows no bar.
const QUIET: Duration = Duration::from_millis(500);

pub(super) fn run(job: &Replay, config: &Config, backend: &dyn Backend) -> Result<Output, Refusal> {
    let (start, mut bar) = (Instant::now(), None);
    let replayed = backend.replay(config, &job.capture, job.write.as_deref(), &mut |read, total| {
        if bar.is_some() || start.elapsed() > QUIET {
            bar.get_or_insert_with(|| progress_bar(total)).set_position(read);
        }
    });
    bar.inspect(ProgressBar::finish_and_clear);
    let replayed = replayed.map_err(failure)?;

    let seconds = replayed.duration.as_secs_f64();
    let warnings: Vec<String> = config.warnings.iter().map(ToString::to_string).chain(replayed.warnings).collect();
    let capture = printable(&job.capture.to_string_lossy());
    let text = format!("{capture}: {seconds:.3} s of traffic\n\n{}", report::stats(&replayed.stats));
    let mut json = json!(replayed.stats);
    json["duration_seconds"] = json!(seconds);
    json["warnings"] = json!(warnings);
    Ok(Output { text, json, warnings })
}

/// It draws on stderr, and only if that is a terminal.
fn progress_bar(total: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{wide_bar} {bytes} of {total_bytes}, {eta} left");
    ProgressBar::new(total).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}
