//! `ratewall replay`.

use std::io;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use ratewall_shared::config::Config;
use ratewall_shared::message::{Reason, Refusal};
use ratewall_shared::text::printable;
use serde_json::json;

use super::args::Replay;
use super::{Output, report};
use crate::backend::{Backend, failure};

/// A replay that is over sooner shows no bar.
const QUIET: Duration = Duration::from_millis(500);

pub(super) fn run(job: &Replay, backend: &dyn Backend) -> Result<Output, Refusal> {
    let config = Config::load_for_replay(&job.file.config).map_err(|error| Reason::Invalid.because(error))?;
    let (start, mut bar) = (Instant::now(), None);
    let replayed = backend.replay(&config, &job.capture, job.write.as_deref(), &mut |read, total| {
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

/// Under any name, as `/dev/stdout` or a file that the shell has redirected it to.
pub(super) fn writes_to_stdout(job: &Replay) -> bool {
    let identity = |file: rustix::fs::Stat| (file.st_dev, file.st_ino);
    let written = job.write.as_ref().and_then(|path| rustix::fs::stat(path).ok()).map(identity);
    written.is_some() && written == rustix::fs::fstat(io::stdout()).ok().map(identity)
}

/// It draws on stderr, and only if that is a terminal.
fn progress_bar(total: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{wide_bar} {bytes} of {total_bytes}, {eta} left");
    ProgressBar::new(total).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}
