//! A request's body, in memory that goes back to the system with it.

use std::io;
use std::ops::Deref;

use memmap2::MmapMut;

pub(super) const MAX_BODY: usize = 1 << 20;
/// The allocator keeps what a crowd of large bodies took, so those get a mapping each. Only what is written takes memory.
const MAX_ON_HEAP: usize = 16 << 10;

pub(super) enum Body {
    Small(Vec<u8>),
    Large { map: MmapMut, length: usize },
}

impl Body {
    /// The caller keeps it within `MAX_BODY`.
    pub(super) fn append(&mut self, piece: &[u8]) -> io::Result<()> {
        match self {
            Self::Small(bytes) if bytes.len() + piece.len() <= MAX_ON_HEAP => bytes.extend_from_slice(piece),
            Self::Small(bytes) => {
                let mut large = Self::Large { map: MmapMut::map_anon(MAX_BODY)?, length: 0 };
                large.append(bytes)?;
                large.append(piece)?;
                *self = large;
            }
            Self::Large { map, length } => {
                map[*length..][..piece.len()].copy_from_slice(piece);
                *length += piece.len();
            }
        }
        Ok(())
    }
}

impl Deref for Body {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Small(bytes) => bytes,
            Self::Large { map, length } => &map[..*length],
        }
    }
}
