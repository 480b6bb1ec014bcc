//! Frames, whoever owns their memory.

/// One contiguous Ethernet frame. Dropping it frees it.
pub trait Frame: Sized + Send {
    fn bytes(&self) -> &[u8];
    fn bytes_mut(&mut self) -> &mut [u8];
    fn truncate(&mut self, len: usize);

    /// Drops that many bytes from its front, or if `by` is negative adds some of any value. False if it cannot.
    #[doc(hidden)]
    fn move_start(&mut self, by: isize) -> bool {
        by == 0
    }

    /// Whether the port found its IP and TCP checksums good.
    fn checksum_verified(&self) -> bool {
        false
    }
}

pub trait FramePool {
    type Frame: Frame;

    /// A new frame with a copy of `bytes`, if there is one to be had.
    fn frame(&mut self, bytes: &[u8]) -> Option<Self::Frame>;
}

impl Frame for Vec<u8> {
    #[inline]
    fn bytes(&self) -> &[u8] {
        self
    }

    #[inline]
    fn bytes_mut(&mut self) -> &mut [u8] {
        self
    }

    fn truncate(&mut self, len: usize) {
        Vec::truncate(self, len);
    }

    fn move_start(&mut self, by: isize) -> bool {
        let (dropped, added) = (by.max(0).unsigned_abs(), by.min(0).unsigned_abs());
        (dropped <= self.len()).then(|| drop(self.splice(..dropped, std::iter::repeat_n(0, added)))).is_some()
    }
}

/// Frames on the heap, for replay and tests.
#[derive(Clone, Copy, Debug, Default)]
pub struct HeapPool;

impl FramePool for HeapPool {
    type Frame = Vec<u8>;

    fn frame(&mut self, bytes: &[u8]) -> Option<Vec<u8>> {
        Some(bytes.to_vec())
    }
}
