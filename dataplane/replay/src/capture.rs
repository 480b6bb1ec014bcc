//! Reads a capture file record by record, whatever its container.
//!
//! No crate reads all that this does. pcap-file 3 lacks the "modified" format, and gives up on a file whose interface
//! name is not UTF-8. pcap-parser 0.17 misreads a big-endian time offset, and says neither what is damaged nor why a
//! read failed.

mod input;
mod pcap;
mod pcapng;

use std::io;
use std::path::Path;

use crate::Error;
use input::Input;

/// The largest record or block. Past it, a length is taken for damage.
const MAX_RECORD: usize = 16 << 20;
const NANOS_PER_SECOND: u64 = 1_000_000_000;

pub(crate) struct Record<'a> {
    pub(crate) link_type: u16,
    /// Nanoseconds since 1970.
    pub(crate) timestamp: u64,
    pub(crate) bytes: &'a [u8],
    /// The length before any snap length cut it.
    pub(crate) original_len: usize,
}

/// Why there is no next record.
pub(crate) enum Stop {
    End,
    Cut,
    Damaged(String),
    Unreadable(io::Error),
}

pub(crate) struct Capture {
    input: Input,
    format: Format,
}

enum Format {
    Pcap(pcap::Reader),
    Pcapng(pcapng::Reader),
}

impl Capture {
    pub(crate) fn open(path: &Path) -> Result<Self, Error> {
        let unreadable = |cause| Error::Read { path: path.to_owned(), cause };
        let refuse = |cause: &str, cure| Error::NotACapture { path: path.to_owned(), cause: cause.to_owned(), cure };
        let no_header = |stop| match stop {
            Stop::End => refuse("it is empty", "record one with `tcpdump -i INTERFACE -w FILE`"),
            Stop::Cut => refuse("it ends inside its file header", "copy or record it again"),
            Stop::Damaged(cause) => refuse(&cause, "copy or record it again"),
            Stop::Unreadable(cause) => unreadable(cause),
        };

        let mut input = Input::open(path).map_err(unreadable)?;
        let magic = input.begin_record().map_err(no_header)?;
        let format = if magic == pcapng::SECTION_HEADER {
            Format::Pcapng(pcapng::Reader::open(&mut input).map_err(no_header)?)
        } else if let Some(dialect) = pcap::Dialect::of(magic) {
            Format::Pcap(pcap::Reader::open(dialect, &mut input).map_err(no_header)?)
        } else {
            let (cause, cure) = diagnose(magic);
            return Err(refuse(cause, cure));
        };
        Ok(Self { input, format })
    }

    pub(crate) fn next_record(&mut self) -> Result<Record<'_>, Stop> {
        match &mut self.format {
            Format::Pcap(reader) => reader.next_record(&mut self.input),
            Format::Pcapng(reader) => reader.next_record(&mut self.input),
        }
    }

    pub(crate) fn bytes_read(&self) -> u64 {
        self.input.bytes_read()
    }

    pub(crate) fn size(&self) -> u64 {
        self.input.size()
    }
}

/// The cause and the cure for a file that starts like neither pcap nor pcapng.
fn diagnose(magic: [u8; 4]) -> (&'static str, &'static str) {
    match &magic {
        [0x28, 0xb5, 0x2f, 0xfd] => ("it is compressed with zstd", "unpack it with `unzstd`"),
        [0xfd, b'7', b'z', b'X'] => ("it is compressed with xz", "unpack it with `unxz`"),
        [b'B', b'Z', b'h', _] => ("it is compressed with bzip2", "unpack it with `bunzip2`"),
        [0x04, 0x22, 0x4d, 0x18] => ("it is compressed with lz4", "unpack it with `unlz4`"),
        [0x1f, 0x8b, ..] => ("it is gzipped twice", "unpack it once with `gunzip`"),
        b"PK\x03\x04" => ("it is a zip archive", "take the capture out with `unzip`"),
        _ if magic.iter().all(|byte| byte.is_ascii_graphic() || byte.is_ascii_whitespace()) => {
            ("it starts with text, not with a pcap or pcapng header", "record one with `tcpdump -i INTERFACE -w FILE`")
        }
        _ => ("it has no pcap or pcapng header", "convert other capture formats with `editcap -F pcapng IN OUT`"),
    }
}

#[derive(Clone, Copy)]
enum ByteOrder {
    Little,
    Big,
}

impl ByteOrder {
    /// The `N` bytes at `at`, most significant first.
    fn field<const N: usize>(self, bytes: &[u8], at: usize) -> Result<[u8; N], Stop> {
        let field = bytes.get(at..).and_then(<[u8]>::first_chunk);
        let mut field = *field.ok_or_else(|| Stop::Damaged("a block is too short for its fields".to_owned()))?;
        if matches!(self, Self::Little) {
            field.reverse();
        }
        Ok(field)
    }

    fn u16(self, bytes: &[u8], at: usize) -> Result<u16, Stop> {
        self.field(bytes, at).map(u16::from_be_bytes)
    }

    fn u32(self, bytes: &[u8], at: usize) -> Result<u32, Stop> {
        self.field(bytes, at).map(u32::from_be_bytes)
    }
}
