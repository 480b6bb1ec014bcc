//! The top clients, kept on the control thread from the workers' samples.

mod summary;
#[cfg(test)]
mod tests;
mod window;

use std::sync::atomic::Ordering::Relaxed;

use ratewall_base::{Address, Time};
use ratewall_shared::stats::{TopClient, TopList};
use summary::{Figures, Summary};
use window::{Merge, Window};

use super::sampler::{STREAMS, Sample, Samples, Stream};

const LISTED: usize = 10;
const SECOND: u64 = 1_000_000_000;
/// The stated error allows for this many standard deviations of sampling.
const DEVIATIONS: f64 = 4.0;
/// A client with fewer to its name may be a light one that chance picked a few times, and is not shown.
const DEVIATIONS_TO_SHOW: f64 = 3.0;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Coverage {
    /// Samples, over moving windows.
    Live,
    /// Every event, from the start.
    Whole,
}

impl Coverage {
    fn windows(self) -> &'static [Option<u64>] {
        match self {
            Self::Live => &[Some(30), Some(300), Some(1_800)],
            Self::Whole => &[None],
        }
    }

    /// The clients that a summary keeps.
    fn keep(self) -> usize {
        match self {
            Self::Live => 400,
            Self::Whole => 10_000,
        }
    }
}

struct Measure {
    name: &'static str,
    stream: Stream,
    merge: Merge,
    /// For a mean: what one event or byte a second is in its unit.
    per_second: Option<f64>,
}

static MEASURES: [Measure; 4] = [
    Measure {
        name: "connections_per_second",
        stream: Stream::Connections,
        merge: Summary::keep_peaks,
        per_second: None,
    },
    Measure { name: "requests_per_second", stream: Stream::Requests, merge: Summary::add_all, per_second: Some(1.0) },
    Measure { name: "connections", stream: Stream::Connections, merge: Summary::add_all, per_second: None },
    Measure { name: "bandwidth_kbps", stream: Stream::Bytes, merge: Summary::add_all, per_second: Some(0.008) },
];

pub(crate) struct Top {
    pub(crate) coverage: Coverage,
    windows: Vec<(&'static Measure, Window)>,
    /// The second under way, and its summary by stream.
    second: u64,
    current: [Summary; STREAMS],
    /// The start or the last reset, and the last collection.
    since: Time,
    pub(crate) now: Time,
}

impl Top {
    pub(crate) fn new(coverage: Coverage, now: Time) -> Self {
        let keep = coverage.keep();
        let windows = MEASURES.iter().flat_map(|measure| {
            coverage.windows().iter().map(move |&seconds| (measure, Window::new(seconds, measure.merge, keep)))
        });
        let current = std::array::from_fn(|_| Summary::new(keep));
        let mut top = Self { coverage, windows: windows.collect(), second: 0, current, since: now, now };
        top.advance(now.as_nanos() / SECOND);
        top
    }

    /// Forgets all, with the samples that still wait.
    pub(crate) fn reset(&mut self, samples: &Samples) {
        self.collect(samples, self.now);
        *self = Self::new(self.coverage, self.now);
    }

    pub(crate) fn collect(&mut self, samples: &Samples, now: Time) {
        std::iter::from_fn(|| samples.queue.pop()).take(samples.queue.len()).for_each(|sample| self.add(&sample));
        for (summary, lost) in self.current.iter_mut().zip(&samples.lost) {
            summary.lost += lost.swap(0, Relaxed) as f64;
        }
        self.now = self.now.max(now);
        self.advance(self.now.as_nanos() / SECOND);
    }

    fn add(&mut self, sample: &Sample) {
        self.advance(sample.second.into());
        let weight = sample.weight() as f64;
        let (admitted, blocked) = if sample.admitted { (weight, 0.0) } else { (0.0, weight) };
        // Horvitz and Thompson's estimate, which is 0 for a sample that stands only for itself.
        let variance = weight * (weight - f64::from(sample.size));
        self.current[sample.stream as usize].add(sample.client, &Figures { admitted, blocked, variance, missed: 0.0 });
    }

    fn advance(&mut self, second: u64) {
        if second > self.second {
            self.second = second;
            let finished = self.current.each_mut().map(Summary::take);
            for (measure, window) in &mut self.windows {
                window.advance(&finished[measure.stream as usize], second);
            }
        }
    }

    pub(crate) fn lists(&self, name_of: impl Fn(Address) -> String) -> Vec<TopList> {
        let current = self.current.clone().map(Summary::trimmed);
        let list = |(measure, window): &(&Measure, Window)| {
            let covered = (self.now - self.since.max((window.first_second() * SECOND).into())).max(SECOND);
            let scale = measure.per_second.map_or(1.0, |unit| unit * SECOND as f64 / covered as f64);
            let summary = window.summary(&current[measure.stream as usize]);
            let heaviest = summary.heaviest(LISTED);
            let deviation = heaviest.iter().map(|(_, figures)| figures.variance.sqrt()).fold(0.0, f64::max);
            let shown = heaviest.iter().filter(|(_, each)| each.total() > DEVIATIONS_TO_SHOW * each.variance.sqrt());
            let clients = shown.map(|(client, figures)| TopClient {
                client: name_of(*client),
                admitted: figures.admitted * scale,
                blocked: figures.blocked * scale,
            });
            TopList {
                measure: measure.name.to_owned(),
                window_seconds: window.seconds.unwrap_or(covered.div_ceil(SECOND)),
                clients: clients.collect(),
                error: (summary.floor + summary.lost + DEVIATIONS * deviation) * scale,
            }
        };
        self.windows.iter().map(list).collect()
    }
}
