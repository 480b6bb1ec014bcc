//! Judges the answer to an HTTP health check, however it is cut up.

#[derive(Clone, Copy)]
pub(super) enum StatusLine {
    /// Gathering as far as the byte after the code: `HTTP/1.1 200 `.
    Start { text: [u8; 13], len: usize },
    /// Passing over an interim (1xx) response.
    Interim { is_line_empty: bool },
}

impl StatusLine {
    pub(super) const NEW: Self = Self::Start { text: [0; 13], len: 0 };

    /// Whether the status is 2xx or 3xx, once that is known. Feed it nothing after that.
    pub(super) fn feed(&mut self, data: &[u8]) -> Option<bool> {
        data.iter().find_map(|&byte| self.step(byte))
    }

    fn step(&mut self, byte: u8) -> Option<bool> {
        match self {
            Self::Start { text, len } => {
                *text.get_mut(*len)? = byte;
                *len += 1;
                if *len == text.len() {
                    match text.strip_prefix(b"HTTP/1.") {
                        Some([b'0'..=b'9', b' ', class, b'0'..=b'9', b'0'..=b'9', b' ' | b'\r' | b'\n']) => match class
                        {
                            b'1' => *self = Self::Interim { is_line_empty: byte == b'\n' },
                            _ => return Some(matches!(class, b'2' | b'3')),
                        },
                        _ => return Some(false),
                    }
                }
            }
            Self::Interim { is_line_empty: true } if byte == b'\n' => *self = Self::NEW,
            Self::Interim { .. } if byte == b'\r' => {}
            Self::Interim { is_line_empty } => *is_line_empty = byte == b'\n',
        }
        None
    }
}
