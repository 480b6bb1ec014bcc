//! Frames from a free list, as mbufs are.

use std::cell::RefCell;

use ratewall_engine::{Frame, FramePool};

const ROOM: usize = 1_536;

#[repr(C, align(64))]
struct Contents {
    bytes: [u8; ROOM],
    len: usize,
    is_verified: bool,
}

pub(crate) struct Buffer(Box<Contents>);

thread_local! {
    static SPARE: RefCell<Vec<Buffer>> = const { RefCell::new(Vec::new()) };
}

impl Buffer {
    /// Adds a frame for each of `items`. `write` fills one, and returns its length.
    #[inline]
    pub(crate) fn fill<T: Copy>(
        frames: &mut Vec<Self>,
        items: &[T],
        is_verified: bool,
        write: impl Fn(T, &mut [u8]) -> usize,
    ) {
        SPARE.with_borrow_mut(|spare| {
            frames.extend(items.iter().map(|&item| {
                let mut buffer = Self::take(spare);
                buffer.0.len = write(item, &mut buffer.0.bytes);
                buffer.0.is_verified = is_verified;
                buffer
            }));
        });
    }

    pub(crate) fn free(frames: &mut Vec<Self>) {
        if !frames.is_empty() {
            SPARE.with_borrow_mut(|spare| spare.append(frames));
        }
    }

    fn take(spare: &mut Vec<Self>) -> Self {
        spare.pop().unwrap_or_else(|| Self(Box::new(Contents { bytes: [0; ROOM], len: 0, is_verified: false })))
    }
}

impl Frame for Buffer {
    #[inline]
    fn bytes(&self) -> &[u8] {
        &self.0.bytes[..self.0.len]
    }

    #[inline]
    fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.0.bytes[..self.0.len]
    }

    fn truncate(&mut self, len: usize) {
        self.0.len = self.0.len.min(len);
    }

    #[inline]
    fn checksum_verified(&self) -> bool {
        self.0.is_verified
    }
}

pub(crate) struct Buffers;

impl FramePool for Buffers {
    type Frame = Buffer;

    fn frame(&mut self, bytes: &[u8]) -> Option<Buffer> {
        let mut buffer = SPARE.with_borrow_mut(Buffer::take);
        buffer.0.bytes.get_mut(..bytes.len())?.copy_from_slice(bytes);
        buffer.0.len = bytes.len();
        Some(buffer)
    }
}
