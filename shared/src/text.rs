//! Text files as editors save them, and users' text made safe to print.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

/// The largest config file.
pub const MAX_FILE: u64 = 64 << 20;

#[derive(Debug, thiserror::Error)]
pub enum TextError {
    #[error("cannot be read: {0}; check the path and its permissions")]
    Unreadable(#[from] io::Error),
    #[error("is larger than {} MiB; check that this is the right file, and move long lists to files of their own", MAX_FILE >> 20)]
    TooLarge,
    #[error("this line is not UTF-8 or UTF-16 text; save the file as UTF-8")]
    Undecodable { line: usize },
}

impl TextError {
    /// `None` where the fault lies with the file as a whole.
    pub(crate) fn line(&self) -> Option<usize> {
        if let Self::Undecodable { line } = self { Some(*line) } else { None }
    }
}

/// A file's text with no byte-order mark and `\n` line ends, and how it was stored.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TextFile {
    pub text: String,
    pub format: Format,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Format {
    encoding: Encoding,
    byte_order_mark: bool,
    line_end: &'static str,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Encoding {
    Utf8,
    Utf16Le,
    Utf16Be,
}

impl TextFile {
    pub fn read(path: &Path) -> Result<Self, TextError> {
        let mut bytes = Vec::new();
        File::open(path)?.take(MAX_FILE + 1).read_to_end(&mut bytes)?;
        if bytes.len() as u64 > MAX_FILE {
            return Err(TextError::TooLarge);
        }
        Self::decode(&bytes)
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, TextError> {
        // Without a mark, UTF-16 shows by the zero half of its first ASCII character.
        let encoding = match (bytes, bytes.iter().take(256).position(|&byte| byte == 0)) {
            ([0xFF, 0xFE, ..], _) => Encoding::Utf16Le,
            ([0xFE, 0xFF, ..], _) | (_, Some(0)) => Encoding::Utf16Be,
            (_, Some(1)) => Encoding::Utf16Le,
            _ => Encoding::Utf8,
        };
        let stored = match encoding {
            Encoding::Utf8 => Cow::Borrowed(str::from_utf8(bytes).map_err(|e| undecodable(&bytes[..e.valid_up_to()]))?),
            Encoding::Utf16Le => Cow::Owned(utf16(bytes, u16::from_le_bytes)?),
            Encoding::Utf16Be => Cow::Owned(utf16(bytes, u16::from_be_bytes)?),
        };
        let line_end = match stored.find(['\r', '\n']).map(|at| &stored.as_bytes()[at..]) {
            Some([b'\r', b'\n', ..]) => "\r\n",
            Some([b'\r', ..]) => "\r",
            _ => "\n",
        };
        let format = Format { encoding, byte_order_mark: stored.starts_with('\u{FEFF}'), line_end };
        Ok(Self { text: normalise(&stored).into_owned(), format })
    }

    /// The bytes to save, in the format that the file was read in.
    pub fn encode(&self) -> Vec<u8> {
        let mark = if self.format.byte_order_mark { "\u{FEFF}" } else { "" };
        let stored = mark.to_owned() + &self.text.replace('\n', self.format.line_end);
        match self.format.encoding {
            Encoding::Utf8 => stored.into_bytes(),
            Encoding::Utf16Le => stored.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            Encoding::Utf16Be => stored.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        }
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, TextError> {
    let (pairs, odd) = bytes.as_chunks();
    let mut text = String::with_capacity(pairs.len());
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(character.map_err(|_| undecodable(text.as_bytes()))?);
    }
    if odd.is_empty() { Ok(text) } else { Err(undecodable(text.as_bytes())) }
}

fn undecodable(before: &[u8]) -> TextError {
    TextError::Undecodable { line: line_after(before) }
}

/// The number of the line on which `before` ends.
pub(crate) fn line_after(before: &[u8]) -> usize {
    1 + before.iter().filter(|&&byte| byte == b'\n').count()
}

pub(crate) fn normalise(text: &str) -> Cow<'_, str> {
    let text = text.trim_start_matches('\u{FEFF}');
    if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n").into() } else { text.into() }
}

/// A PEM file as its parser needs it; `None` if it is no text. The parser passes over a block whose first line is not
/// exact, so files joined with `cat` would silently lose a certificate to a byte-order mark or a missing line end.
pub fn pem(bytes: &[u8]) -> Option<String> {
    // Only the comments between blocks can be in a legacy code page.
    let legacy = || Some(String::from_utf8_lossy(bytes).into_owned()).filter(|text| text.contains("-----BEGIN"));
    let text = TextFile::decode(bytes).ok().map(|file| file.text).or_else(legacy)?;
    let text = text.replace('\u{FEFF}', "").replace("----------BEGIN", "-----\n-----BEGIN");
    Some(text.split('\n').map(str::trim).collect::<Vec<_>>().join("\n"))
}

/// `text` with control characters written as escapes, so that it cannot steer a terminal or forge a log line.
pub fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() || matches!(character, '\u{202A}'..='\u{202E}' | '\u{2066}'..='\u{2069}') {
            safe.extend(character.escape_default());
        } else {
            safe.push(character);
        }
    }
    safe
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_format_reads_clean_and_is_written_back_as_it_was() {
        let clean = "# café 🦀\na = 1\n";
        for mark in ["", "\u{FEFF}"] {
            for line_end in ["\n", "\r\n", "\r"] {
                let stored = mark.to_owned() + &clean.replace('\n', line_end);
                let little = stored.encode_utf16().flat_map(u16::to_le_bytes).collect();
                let big = stored.encode_utf16().flat_map(u16::to_be_bytes).collect();
                for bytes in [stored.into_bytes(), little, big] {
                    let file = TextFile::decode(&bytes).unwrap();
                    assert_eq!(file.text, clean);
                    assert_eq!(file.encode(), bytes);
                }
            }
        }
    }

    #[test]
    fn a_legacy_code_page_or_a_cut_is_refused_with_its_line() {
        assert!(matches!(TextFile::decode(b"a\n# caf\xE9\n"), Err(TextError::Undecodable { line: 2 })));
        assert!(matches!(TextFile::decode(b"\xFF\xFEa\0\n\0b"), Err(TextError::Undecodable { line: 2 })));
    }

    #[test]
    fn pem_blocks_survive_being_joined_indented_and_commented() {
        let block = "-----BEGIN A-----\nAAAA\n-----END A-----\n";
        let both = block.repeat(2);
        for stored in [
            format!("\u{FEFF}{block}").repeat(2).replace('\n', "\r\n"),
            format!("{}{block}", block.trim_end()),
            both.replace('\n', " \n  "),
        ] {
            assert_eq!(pem(stored.as_bytes()).unwrap(), both, "{stored:?}");
        }
        assert!(pem(&[b"caf\xE9\n".as_slice(), block.as_bytes()].concat()).unwrap().ends_with(block));
        assert_eq!(pem(b"\x30\x82\x01\x7F"), None);
    }

    #[test]
    fn control_characters_are_escaped() {
        assert_eq!(printable("é\x1b[2J\n"), r"é\u{1b}[2J\n");
    }
}
