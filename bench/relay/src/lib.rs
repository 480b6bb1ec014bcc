//! An emulated Internet path between two interfaces: a bottleneck with a queue, delay, loss, reordering and duplicates.
//!
//! It stands in for netem, which not every kernel has. Frames enter the queue at the time that the kernel received them,
//! so a relay that is woken late sends late, but drops nothing more for it.

mod link;
mod port;

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, SystemTime};

use link::Link;
pub use link::{Counts, Path};
use port::{BATCH, Port};

/// A frame that leaves this long after its time counts as late.
pub const LATE: Duration = Duration::from_millis(2);
/// The pause between rounds, in which batches gather: six full frames at 300 Mbit/s.
const PAUSE: Duration = Duration::from_micros(250);
/// How soon an idle relay sees that it should stop.
const LONGEST_WAIT: Duration = Duration::from_millis(20);

/// From the client. Down is the other direction.
const UP: usize = 0;
const DOWN: usize = 1;

#[derive(Debug)]
pub struct Report {
    /// For each path: up, and down.
    pub counts: Vec<[Counts; 2]>,
    /// Frames that the relay dropped without meaning to.
    pub missed: u64,
}

struct InFlight {
    frame: Vec<u8>,
    path: Option<usize>,
}

pub struct Relay {
    /// By the direction that they receive.
    ports: [Port; 2],
    paths: Vec<Path>,
    links: Vec<[Link; 2]>,
    /// For each direction, by the time to leave and then by arrival.
    in_flight: [BTreeMap<(Duration, u64), InFlight>; 2],
    arrivals: u64,
}

impl Relay {
    /// `near` faces the clients. A TCP segment takes the first path that fits it, and all else crosses at once.
    pub fn open(near: &str, far: &str, paths: Vec<Path>) -> io::Result<Self> {
        let links = paths.iter().map(|&path| [UP, DOWN].map(|direction| Link::new(path, direction))).collect();
        Ok(Self {
            ports: [Port::open(near)?, Port::open(far)?],
            paths,
            links,
            in_flight: Default::default(),
            arrivals: 0,
        })
    }

    pub fn run(mut self, stop: &AtomicBool) -> Report {
        while !stop.load(Ordering::Relaxed) {
            let mut is_behind = false;
            for direction in [UP, DOWN] {
                is_behind |= self.receive(direction) == BATCH;
                is_behind |= self.send(direction) == BATCH;
            }
            if !is_behind {
                self.rest();
            }
        }
        let counts = self.links.iter().map(|links| links.each_ref().map(|link| link.counts)).collect();
        Report { counts, missed: self.ports.into_iter().map(Port::missed).sum() }
    }

    fn receive(&mut self, direction: usize) -> usize {
        self.ports[direction].receive(|time, frame| {
            let taken = segment(frame).and_then(|(ports, has_data)| {
                let fits = |path: &Path| path.port.is_none_or(|port| port == ports[direction]);
                Some((self.paths.iter().position(fits)?, has_data))
            });
            let fate = match taken {
                Some((path, has_data)) => self.links[path][direction].carry(time, frame.len(), has_data),
                None => Some((time, 1)),
            };
            let Some((due, copies)) = fate else { return };
            for _ in 0..copies {
                self.arrivals += 1;
                let entry = InFlight { frame: frame.to_vec(), path: taken.map(|(path, _)| path) };
                self.in_flight[direction].insert((due, self.arrivals), entry);
            }
        })
    }

    fn send(&mut self, direction: usize) -> usize {
        let (now, mut frames) = (now(), Vec::new());
        while frames.len() < BATCH
            && let Some(first) = self.in_flight[direction].first_entry().filter(|first| first.key().0 <= now)
        {
            let ((due, _), InFlight { frame, path }) = first.remove_entry();
            if let Some(path) = path {
                self.links[path][direction].counts.late += u64::from(now - due > LATE);
            }
            frames.push(frame);
        }
        self.ports[1 - direction].send(&frames);
        frames.len()
    }

    fn rest(&self) {
        thread::sleep(PAUSE);
        let next = self.in_flight.iter().filter_map(|frames| Some(frames.first_key_value()?.0.0)).min();
        let timeout = next.map_or(LONGEST_WAIT, |due| due.saturating_sub(now()).min(LONGEST_WAIT));
        if !timeout.is_zero() {
            port::wait(&self.ports, timeout);
        }
    }
}

/// On the clock of the kernel's stamps.
fn now() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// A TCP segment's source and destination ports, and whether it has data.
fn segment(frame: &[u8]) -> Option<([u16; 2], bool)> {
    const TCP: u8 = 6;
    let byte = |at: usize| frame.get(at).copied();
    let word = |at: usize| Some(u16::from_be_bytes([byte(at)?, byte(at + 1)?]));
    let (start, end) = match word(12)? {
        0x0800 if byte(23)? == TCP => (14 + 4 * usize::from(byte(14)? & 15), 14 + usize::from(word(16)?)),
        0x86dd if byte(20)? == TCP => (54, 54 + usize::from(word(18)?)),
        _ => return None,
    };
    Some(([word(start)?, word(start + 2)?], end > start + 4 * usize::from(byte(start + 12)? >> 4)))
}
