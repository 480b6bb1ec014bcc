//! The log: to stderr and syslog, as text or JSON. Whoever logs never waits for either.

mod outlet;
mod summary;
mod syslog;

use std::io::{self, Write};
use std::time::{Duration, Instant};

use outlet::Outlet;
use ratewall_shared::config::Log;
pub(crate) use summary::Summary;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, Registry, fmt};

/// How long an exit waits for lines that are still queued.
const FLUSH_PATIENCE: Duration = Duration::from_secs(1);

/// Flushes when it is dropped.
pub(crate) struct Logs(Vec<Outlet>);

/// Starts the process's one log. `json` overrides the format.
pub(crate) fn start(settings: &Log, json: bool) -> io::Result<Logs> {
    let mut outlets = Vec::new();
    let mut layers: Vec<Box<dyn Layer<Registry> + Send + Sync>> = Vec::new();
    let mut add = |outlet: Outlet, needs_heading: bool| {
        let layer = fmt::layer().with_writer(outlet.clone()).with_target(false).log_internal_errors(false);
        layers.push(match json || settings.json {
            true => layer.json().flatten_event(true).boxed(),
            false if needs_heading => layer.boxed(),
            false => layer.without_time().with_level(false).boxed(),
        });
        outlets.push(outlet);
    };
    if settings.stderr {
        add(Outlet::start("stderr", |_, line| io::stderr().write_all(line.as_bytes()))?, true);
    }
    if let Some(sender) = syslog::Sender::new(settings)? {
        add(Outlet::start("syslog", move |level, line| sender.send(level, line))?, false);
    }
    Registry::default().with(layers).with(LevelFilter::INFO).try_init().map_err(io::Error::other)?;
    Ok(Logs(outlets))
}

impl Drop for Logs {
    fn drop(&mut self) {
        let deadline = Instant::now() + FLUSH_PATIENCE;
        self.0.iter().for_each(|outlet| outlet.flush(deadline));
    }
}
