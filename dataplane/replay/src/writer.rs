//! Writes what would have passed, as an Ethernet pcap with nanosecond timestamps.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::Error;
use crate::link::{self, Captured};

const MAGIC_NANOSECONDS: u32 = 0xa1b2_3c4d;
/// 2.4, as two little-endian halves.
const VERSION: u32 = 4 << 16 | 2;
/// The most that libpcap reads in one Ethernet record.
const SNAP_LEN: usize = 262_144;

/// Discards everything when there is no file to write.
pub(crate) struct Writer(Option<(PathBuf, BufWriter<File>)>);

impl Writer {
    pub(crate) fn new(path: Option<&Path>, capture: &Path) -> Result<Self, Error> {
        let Some(path) = path else { return Ok(Self(None)) };
        let identity = |path| fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
        if identity(path).is_some_and(|output| Some(output) == identity(capture)) {
            return Err(Error::WouldOverwrite { path: path.to_owned() });
        }
        let file = File::create(path).map_err(|cause| Error::Write { path: path.to_owned(), cause })?;
        let mut writer = Self(Some((path.to_owned(), BufWriter::with_capacity(256 << 10, file))));
        let header = [MAGIC_NANOSECONDS, VERSION, 0, 0, SNAP_LEN as u32, link::ETHERNET.into()];
        writer.with_file(|file| file.write_all(header.map(u32::to_le_bytes).as_flattened()))?;
        Ok(writer)
    }

    /// `delay` is how long the engine held the frame.
    pub(crate) fn write(&mut self, frame: &Captured, delay: u64) -> Result<(), Error> {
        self.with_file(|file| {
            let time = frame.timestamp.saturating_add(delay);
            let kept = &frame.bytes[..frame.bytes.len().min(SNAP_LEN)];
            let original_len = frame.bytes.len() + frame.missing;
            let header = [time / 1_000_000_000, time % 1_000_000_000, kept.len() as u64, original_len as u64];
            file.write_all(header.map(|field| u32::try_from(field).unwrap_or(u32::MAX).to_le_bytes()).as_flattened())?;
            file.write_all(kept)
        })
    }

    pub(crate) fn finish(mut self) -> Result<(), Error> {
        self.with_file(Write::flush)
    }

    fn with_file(&mut self, act: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>) -> Result<(), Error> {
        let Some((path, file)) = &mut self.0 else { return Ok(()) };
        act(file).map_err(|cause| Error::Write { path: path.clone(), cause })
    }
}
