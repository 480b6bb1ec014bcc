//! The bytes of a capture, unpacked on the way if they are gzipped.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, ErrorKind, Read};
use std::path::Path;
use std::rc::Rc;

use flate2::read::MultiGzDecoder;

use super::{MAX_RECORD, Stop};

const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];
const BUFFER: usize = 256 << 10;

pub(super) struct Input {
    stream: BufReader<Box<dyn Read>>,
    record: Vec<u8>,
    bytes_read: Rc<Cell<u64>>,
    size: u64,
}

impl Input {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        let file = File::open(path)?;
        let size = file.metadata()?.len();
        let bytes_read = Rc::new(Cell::new(0));
        let mut file = Counted { file, bytes_read: Rc::clone(&bytes_read) };

        // Read and put back, as a pipe cannot seek.
        let mut magic = Vec::new();
        file.by_ref().take(2).read_to_end(&mut magic)?;
        let gzipped = magic == GZIP_MAGIC;
        let whole = Cursor::new(magic).chain(file);
        let stream: Box<dyn Read> = if gzipped { Box::new(MultiGzDecoder::new(whole)) } else { Box::new(whole) };
        Ok(Self { stream: BufReader::with_capacity(BUFFER, stream), record: Vec::new(), bytes_read, size })
    }

    /// The first bytes of a record: the one place where a file may properly end.
    pub(super) fn begin_record<const N: usize>(&mut self) -> Result<[u8; N], Stop> {
        if self.stream.fill_buf()?.is_empty() { Err(Stop::End) } else { self.array() }
    }

    pub(super) fn array<const N: usize>(&mut self) -> Result<[u8; N], Stop> {
        let mut bytes = [0; N];
        self.stream.read_exact(&mut bytes)?;
        Ok(bytes)
    }

    /// Reads `len` bytes, which `loaded` then gives.
    pub(super) fn load(&mut self, len: usize) -> Result<(), Stop> {
        if len > MAX_RECORD {
            return Err(Stop::Damaged(format!("a record claims {len} bytes, and the most is {MAX_RECORD}")));
        }
        self.record.resize(len, 0);
        Ok(self.stream.read_exact(&mut self.record)?)
    }

    pub(super) fn loaded(&self) -> &[u8] {
        &self.record
    }

    pub(super) fn bytes_read(&self) -> u64 {
        self.bytes_read.get()
    }

    pub(super) fn size(&self) -> u64 {
        self.size
    }
}

impl From<io::Error> for Stop {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::UnexpectedEof => Self::Cut,
            ErrorKind::InvalidInput | ErrorKind::InvalidData => Self::Damaged(format!("gzip: {error}")),
            _ => Self::Unreadable(error),
        }
    }
}

struct Counted {
    file: File,
    bytes_read: Rc<Cell<u64>>,
}

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.file.read(buffer)?;
        self.bytes_read.set(self.bytes_read.get() + len as u64);
        Ok(len)
    }
}
