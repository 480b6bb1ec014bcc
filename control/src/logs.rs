//! The log: to stderr and syslog, as text or JSON. Whoever logs never waits for either.

mod sink;
mod summary;
mod syslog;

use std::io::{self, Write};
use std::time::{Duration, Instant};

use ratewall_shared::config::Log;
use ratewall_shared::text::printable;
use sink::Sink;
pub(crate) use summary::Summary;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, Registry, fmt};

/// How long an exit waits for lines that are still queued.
const FLUSH_PATIENCE: Duration = Duration::from_secs(1);

/// Flushes when it is dropped.
pub(crate) struct Logs(Vec<Sink>);

/// Starts the process's one log. `json` overrides the format.
pub(crate) fn start(settings: &Log, json: bool) -> io::Result<Logs> {
    let mut sinks = Vec::new();
    let mut layers: Vec<Box<dyn Layer<Registry> + Send + Sync>> = Vec::new();
    let mut add = |sink: Sink, needs_heading: bool| {
        let layer = fmt::layer().with_writer(sink.clone()).with_target(false).log_internal_errors(false);
        layers.push(match json || settings.json {
            true => layer.json().flatten_event(true).boxed(),
            false if needs_heading => layer.boxed(),
            false => layer.without_time().with_level(false).boxed(),
        });
        sinks.push(sink);
    };
    if settings.stderr {
        add(Sink::start("stderr", |_, line| io::stderr().write_all(line.as_bytes()))?, true);
    }
    if let Some(sender) = syslog::Sender::new(settings)? {
        add(Sink::start("syslog", move |level, line| sender.send(level, line))?, false);
    }
    Registry::default().with(layers).with(LevelFilter::INFO).try_init().map_err(io::Error::other)?;
    log_panics(sinks.clone(), std::env::var_os("RUST_BACKTRACE").is_some_and(|value| value != "0"));
    Ok(Logs(sinks))
}

/// The panic may be caught on a forwarding core, so the hook only queues its line. Rust's own report waits for
/// stderr, and is left out unless `with_backtrace`.
fn log_panics(sinks: Vec<Sink>, with_backtrace: bool) {
    let print = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        let (thread, what) = (std::thread::current(), printable(&panic.to_string()));
        tracing::error!("thread {} {what}", thread.name().unwrap_or("without a name"));
        // "…destructor during cleanup" or "…function that cannot unwind": Rust aborts as soon as we return.
        if panic.payload_as_str().is_some_and(|message| message.starts_with("panic in a ")) {
            flush(&sinks);
        }
        if with_backtrace {
            print(panic);
        }
    }));
}

fn flush(sinks: &[Sink]) {
    let deadline = Instant::now() + FLUSH_PATIENCE;
    sinks.iter().for_each(|sink| sink.flush(deadline));
}

impl Drop for Logs {
    fn drop(&mut self) {
        flush(&self.0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_is_one_line_of_the_log() {
        let (sender, lines) = std::sync::mpsc::channel();
        let sink = Sink::start("test", move |_, line| sender.send(line.to_owned()).map_err(io::Error::other));
        let sink = sink.unwrap();
        log_panics(vec![sink.clone()], true);
        let log = Registry::default().with(fmt::layer().with_writer(sink));
        let worker = std::thread::Builder::new().name("worker-7".into());
        let worker = worker.spawn(|| tracing::subscriber::with_default(log, || panic!("out of\nbounds")));
        assert!(worker.unwrap().join().is_err());
        let line = lines.recv_timeout(Duration::from_secs(60)).unwrap();
        assert!(["ERROR", "thread worker-7 panicked at", "bounds"].iter().all(|word| line.contains(word)), "{line}");
        assert_eq!(line.lines().count(), 1);
    }
}
