//! One destination of the log, behind a bounded queue and a thread of its own.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread;
use std::time::{Duration, Instant};

use ratewall_shared::notices::PANIC_IN_LOG;
use tracing::{Level, Metadata};
use tracing_subscriber::fmt::MakeWriter;

const MAX_LINES: usize = 1_024;
const LONGEST_LINE: usize = 16 * 1_024;
const PAUSE_AFTER_PANIC: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(super) struct Sink {
    queue: SyncSender<(Level, String)>,
    counts: Arc<Counts>,
}

#[derive(Default)]
struct Counts {
    /// Queued or being written.
    waiting: AtomicUsize,
    lost: AtomicUsize,
}

impl Sink {
    pub(super) fn start(
        name: &'static str,
        mut write: impl FnMut(Level, &str) -> io::Result<()> + Send + 'static,
    ) -> io::Result<Self> {
        let (queue, lines) = sync_channel::<(Level, String)>(MAX_LINES);
        let sink = Self { queue, counts: Arc::default() };
        let counts = Arc::clone(&sink.counts);
        thread::Builder::new().name(format!("log-{name}")).spawn(move || {
            let mut is_failing = false;
            for (level, line) in lines {
                let outcome = PANIC_IN_LOG.catch(|| write(level, &line)).unwrap_or_else(|| {
                    // The panic's own line comes this way too, and may set off the next.
                    thread::sleep(PAUSE_AFTER_PANIC);
                    Err(io::Error::other("a panic"))
                });
                match &outcome {
                    Err(error) => {
                        counts.lost.fetch_add(1, SeqCst);
                        if !is_failing {
                            tracing::warn!("cannot log to {name}: {error}; check what reads it, and [log]");
                        }
                    }
                    // Only once it has caught up is there surely room to say so.
                    Ok(()) if counts.waiting.load(SeqCst) == 1 => match counts.lost.swap(0, SeqCst) {
                        0 => {}
                        lines => tracing::warn!(lines, to = name, "log lines lost"),
                    },
                    Ok(()) => {}
                }
                is_failing = outcome.is_err();
                counts.waiting.fetch_sub(1, SeqCst);
            }
        })?;
        Ok(sink)
    }

    fn offer(&self, level: Level, line: &[u8]) {
        let mut text = String::from_utf8_lossy(&line[..line.len().min(LONGEST_LINE)]).into_owned();
        text.extend((line.len() > LONGEST_LINE).then_some('\n'));
        self.counts.waiting.fetch_add(1, SeqCst);
        if self.queue.try_send((level, text)).is_err() {
            self.counts.lost.fetch_add(1, SeqCst);
            self.counts.waiting.fetch_sub(1, SeqCst);
        }
    }

    pub(super) fn flush(&self, deadline: Instant) {
        while self.counts.waiting.load(SeqCst) > 0 && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(1));
        }
    }
}

/// The formatter writes each event in one call.
pub(super) struct Line<'a>(&'a Sink, Level);

impl Write for Line<'_> {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.0.offer(self.1, line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl<'a> MakeWriter<'a> for Sink {
    type Writer = Line<'a>;

    fn make_writer(&'a self) -> Line<'a> {
        Line(self, Level::INFO)
    }

    fn make_writer_for(&'a self, event: &Metadata<'_>) -> Line<'a> {
        Line(self, *event.level())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_costs_one_line() {
        let (writer, reader) = sync_channel(2);
        let sink = Sink::start("test", move |_, line| {
            assert_ne!(line, "bad");
            writer.send(line.to_owned()).map_err(io::Error::other)
        });
        sink.into_iter().for_each(|sink| [b"bad", b"end"].iter().for_each(|line| sink.offer(Level::INFO, *line)));
        assert_eq!((reader.iter().collect::<Vec<_>>(), PANIC_IN_LOG.count()), (vec!["end".to_owned()], 1));
    }

    #[test]
    fn a_stalled_reader_costs_lines_but_no_waiting_and_no_memory() {
        let (writer, reader) = sync_channel(0);
        let sink = Sink::start("test", move |_, line| writer.send(line.len()).map_err(io::Error::other)).unwrap();
        (0..5_000).for_each(|_| sink.offer(Level::INFO, &[b'x'; 2 * LONGEST_LINE]));
        let [waiting, lost] = [&sink.counts.waiting, &sink.counts.lost].map(|count| count.load(SeqCst));
        assert!(waiting <= MAX_LINES + 1 && waiting + lost == 5_000, "{waiting} and {lost}");
        sink.flush(Instant::now());

        drop(sink);
        assert_eq!(reader.iter().collect::<Vec<_>>(), vec![LONGEST_LINE + 1; waiting]);
    }
}
