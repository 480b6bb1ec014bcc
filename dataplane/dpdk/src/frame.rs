//! Mbufs as the engine's frames.

use ratewall_base::{Frame, FramePool};

use crate::{Mbuf, Mempool};

impl Frame for Mbuf {
    #[inline]
    fn bytes(&self) -> &[u8] {
        Mbuf::bytes(self)
    }

    #[inline]
    fn bytes_mut(&mut self) -> &mut [u8] {
        Mbuf::bytes_mut(self)
    }

    #[inline]
    fn truncate(&mut self, len: usize) {
        Mbuf::truncate(self, len);
    }

    #[inline]
    fn checksum_verified(&self) -> bool {
        Mbuf::checksum_verified(self)
    }

    #[inline]
    fn move_start(&mut self, by: isize) -> bool {
        Mbuf::move_start(self, by)
    }
}

impl FramePool for Mempool {
    type Frame = Mbuf;

    fn frame(&mut self, bytes: &[u8]) -> Option<Mbuf> {
        self.join(&[bytes])
    }
}
