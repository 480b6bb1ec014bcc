//! Runs a capture through the engine, on the capture's own time.

mod capture;
mod clock;
mod error;
mod headers;
mod link;
mod offload;
mod player;
mod sides;
mod writer;

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use ratewall_shared::dataplane::Settings;
use ratewall_shared::policy::Policy;
use ratewall_shared::stats::Stats;

use crate::capture::{Capture, Stop};
use crate::clock::Clock;
pub use crate::error::Error;
use crate::headers::Headers;
use crate::player::Player;
use crate::sides::Sides;
use crate::writer::Writer;

const PACKETS_BETWEEN_PROGRESS_CALLS: u64 = 1024;

#[derive(Clone, Copy, Debug)]
pub struct Job<'a> {
    pub policy: &'a Policy,
    /// Only the table sizes matter.
    pub settings: &'a Settings,
    pub capture: &'a Path,
    /// Where to write a pcap of what would have passed.
    pub write: Option<&'a Path>,
}

#[derive(Clone, Debug)]
pub struct Report {
    pub stats: Stats,
    /// What about the capture makes the results less than exact.
    pub warnings: Vec<String>,
    /// The time that the capture spans.
    pub duration: Duration,
}

/// Works out what `job.policy` would have done to a capture.
///
/// `progress` gets the bytes read from the file so far, and its size (0 for a pipe).
pub fn replay(job: Job<'_>, progress: &mut dyn FnMut(u64, u64)) -> Result<Report, Error> {
    let mut capture = Capture::open(job.capture)?;
    let mut player = Player::new(job.policy, job.settings)?;
    let mut writer = Writer::new(job.write, job.capture)?;
    let mut sides = Sides::new(job.policy, job.settings.max_flows);
    let mut clock = Clock::new(job.policy);
    let mut counts = PacketCounts::default();

    let stop = loop {
        if counts.packets % PACKETS_BETWEEN_PROGRESS_CALLS == 0 {
            progress(capture.bytes_read(), capture.size());
        }
        let record = match capture.next_record() {
            Ok(record) => record,
            Err(stop) => break stop,
        };
        counts.packets += 1;
        let Some(frame) = link::to_ethernet(&record) else {
            *counts.skipped.entry(record.link_type).or_default() += 1;
            continue;
        };
        counts.snapped += u64::from(frame.missing > 0);
        let now = clock.advance(frame.timestamp);
        let headers = Headers::parse(&frame.bytes);
        let side = sides.of(headers.as_ref(), now);
        player.advance(now, &mut writer)?;
        offload::fill_in_length(frame, headers.as_ref(), |frame| player.offer(side, frame));
        player.flush(&mut writer)?;
    };

    let mut warnings = Vec::new();
    let done = counts.packets;
    match stop {
        Stop::End if done == 0 => warnings.push("the capture holds no packets".to_owned()),
        Stop::End => {}
        Stop::Cut => warnings.push(format!("the capture is cut off after packet {done}; results go up to the cut")),
        Stop::Damaged(cause) => {
            warnings.push(format!("the capture is damaged after packet {done} ({cause}); results go up to there"));
        }
        Stop::Unreadable(cause) => return Err(Error::Read { path: job.capture.to_owned(), cause }),
    }
    warnings.extend(counts.warnings(job.capture)?);
    warnings.extend(clock.warnings());

    let stats = player.finish(clock.elapsed(), &mut writer, &mut warnings)?;
    writer.finish()?;
    progress(capture.bytes_read(), capture.size());
    Ok(Report { stats, warnings, duration: clock.elapsed() })
}

#[derive(Default)]
struct PacketCounts {
    packets: u64,
    snapped: u64,
    /// Packets that could not be made into Ethernet frames, by link type.
    skipped: BTreeMap<u16, u64>,
}

impl PacketCounts {
    /// Fails when nothing could be replayed, since a report of zeros would read as "nothing refused".
    fn warnings(&self, path: &Path) -> Result<Vec<String>, Error> {
        let mut warnings: Vec<String> = self
            .skipped
            .iter()
            .map(|(link_type, count)| format!("{count} packets of link type {link_type} could not be decoded"))
            .collect();
        if self.packets > 0 && self.skipped.values().sum::<u64>() == self.packets {
            return Err(Error::NotACapture {
                path: path.to_owned(),
                cause: warnings.join(", "),
                cure: "capture on an Ethernet, loopback or raw IP interface, or with `tcpdump -i any`",
            });
        }
        if self.snapped > 0 {
            warnings.push(format!(
                "{} packets were cut short by the snap length, so requests in them may be missed; \
                 capture whole packets with `tcpdump -s 0`",
                self.snapped
            ));
        }
        Ok(warnings)
    }
}
